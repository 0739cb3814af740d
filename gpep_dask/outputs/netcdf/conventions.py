"""What CF asks of a file beyond what a store's group holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.numerics.cells import with_grid_mapping
from gpep_dask.numerics.layout import POSITION_ATTRS
from gpep_dask.numerics.steps import is_time

_TYPED_AS_THE_VALUES = ("flag_values", "flag_masks", "valid_range", "valid_min", "valid_max")


def as_cf(data: xr.Dataset, title: str, root: Mapping[Any, Any]) -> xr.Dataset:
    """A group as a file of its own, given the attributes of the store's `root`."""
    data = with_grid_mapping(data).drop_encoding()
    history = f"Exported from a store of gpep-dask {root['gpep_dask_version']}"
    data.attrs = {"Conventions": root["Conventions"], "title": title, "history": history, **data.attrs}
    for name, variable in data.variables.items():
        variable.attrs = _described(str(name), variable, is_coordinate=name in data.coords)
        if name in data.dims or (name in data.coords and not variable.isnull().any()):
            variable.encoding["_FillValue"] = None
        if name in data.dims and variable.dtype.kind in "OUT" and not is_time(variable):
            # CF's coordinates are numbers. As characters, labels pass, and xarray still indexes by them.
            variable.encoding |= {"dtype": "S1", "char_dim_name": f"{name}_characters"}
    # Stations, basins and bare rows and columns may follow time only if it is the record dimension.
    series = [
        one
        for one in data.data_vars.values()
        if one.dims and one.dims[-1] not in {"lon", "x"} & {*data.coords}
    ]
    records = {
        dim for one in series for dim in one.dims[:-1] if dim in data.coords and is_time(data[dim].variable)
    }
    for field in data.data_vars.values():
        if records & {*field.dims} and field.chunks:  # or every step would be a chunk
            field.encoding["chunksizes"] = tuple(max(sizes) for sizes in field.chunks)
    data.encoding["unlimited_dims"] = records
    return data


def _described(name: str, variable: xr.Variable, *, is_coordinate: bool) -> dict[Any, Any]:
    attrs = dict(variable.attrs)
    for position in {*name.split("_")} & {*POSITION_ATTRS} if is_coordinate else ():
        attrs = POSITION_ATTRS[position] | attrs
    if name in ("x", "y") and variable.dims == (name,):
        attrs["axis"] = name.upper()
    if name == "member":
        attrs = {"standard_name": "realization", "units": "1", **attrs}
    if not {"long_name", "standard_name"} & {*attrs}:
        attrs["long_name"] = name.replace("_", " ")
    # JSON, in which a store keeps attributes, has only one type of number.
    return attrs | {key: np.array(attrs[key], variable.dtype) for key in _TYPED_AS_THE_VALUES if key in attrs}
