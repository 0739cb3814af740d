"""Stations in NetCDF and Zarr: CF's time series layouts, and files of one station."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpep_dask.errors import InputError
from gpep_dask.inputs import datasets
from gpep_dask.inputs.conventions import as_stated
from gpep_dask.inputs.dates import NORMALS_YEAR
from gpep_dask.inputs.files import stem
from gpep_dask.inputs.gathering import OTHERS
from gpep_dask.inputs.names import find_roles, is_sensor_height
from gpep_dask.inputs.projection import find_crs, to_geographic
from gpep_dask.inputs.records import Reports
from gpep_dask.inputs.small_netcdf import UNREAD
from gpep_dask.inputs.source import Source
from gpep_dask.preparation.blocks import computable, time_blocks
from gpep_dask.preparation.times import BOUNDS_ATTRS
from gpep_dask.spelling import match


def read_station_file(
    data: xr.Dataset, source: Source, label: str, wanted: Sequence[str] | None
) -> xr.Dataset | Reports:
    """A dataset that stays on disk where it is ``(time, station)`` already, and rows otherwise."""
    roles = find_roles(datasets.attributes_by_name(data), source, wanted or ())
    fields = {
        role: data[name].variable.to_base_variable()
        for role, name in roles.items()
        if role in ("station", "time", "lat", "lon", "elev") and name in data.variables
    }
    if "lat" not in fields and {"x", "y"} <= set(roles) and (crs := find_crs(data, source)) is not None:
        fields["lat"], fields["lon"] = to_geographic(data[roles["x"]], data[roles["y"]], crs, label)
    for role, name in find_roles(
        {key: {} for key, value in data.attrs.items() if np.isscalar(value)}, source
    ).items():
        if role in ("lat", "lon", "elev") and role not in fields and not isinstance(data.attrs[name], str):
            fields[role], roles[role] = xr.Variable((), float(data.attrs[name])), name
    if "elev" in fields and is_sensor_height(
        roles["elev"], fields["elev"].values, fields["elev"].attrs, source
    ):
        del fields["elev"]
    if "time" not in fields and data.sizes.get(roles.get("month", "")) == 12:
        months = np.datetime64(f"{NORMALS_YEAR}-01") + np.argsort(np.argsort(data[roles["month"]].values))
        fields["time"] = xr.Variable(roles["month"], months.astype("datetime64[s]"))
    if "station" in fields:
        fields["station"] = _holding(fields["station"], datasets.as_text(fields["station"].values))
    used = [roles[role] for role in fields if role in roles]
    offered = [
        str(name)
        for name, one in data.variables.items()
        if name not in used and name not in data.dims and one.dtype.kind in "fiub"
    ]
    offered += data.encoding.get(UNREAD, [])
    chosen = offered if wanted is None else [found for name in wanted if (found := match(name, offered))]
    data = as_stated(data, chosen, roles.get("time"), source, label)
    if roles.get("time") in data.variables:
        dates = datasets.decode_time(data[roles["time"]].variable, label)
        fields["time"] = _holding(fields["time"], dates)
    values = {name: data[name].variable for name in chosen}
    place, clock = (fields[role].dims if role in fields else None for role in ("lat", "time"))
    if place is not None and (len(place) > 1 or fields.get("lon", fields["lat"]).dims != place):
        raise InputError(
            f"{label} is a grid, not stations. Correct the path, or set names.lat and names.lon."
        )
    ragged = any(
        {"sample_dimension", "instance_dimension"} & set(one.attrs) for one in data.variables.values()
    )
    if (
        place
        and "lon" in fields
        and data.sizes[place[0]] > 1
        and not ragged
        and (clock is None or (len(clock) == 1 and clock != place))
    ):
        return _orthogonal(fields, values, offered)
    return _as_rows(data, fields, values, label, offered)


def _holding(like: xr.Variable, values: np.ndarray) -> xr.Variable:
    """Without xarray's search for dates among them, which costs more than a small file's values."""
    return xr.Variable(like.dims, values.reshape(like.shape), fastpath=True)


def _orthogonal(
    fields: dict[str, xr.Variable], values: dict[str, xr.Variable], offered: list[str]
) -> xr.Dataset:
    place = fields["lat"].dims
    renamed = {place[0]: "station"} | ({fields["time"].dims[0]: "time"} if "time" in fields else {})
    coords = {
        role: (role if role in ("station", "time") else "station", one.values, one.attrs)
        for role, one in fields.items()
        if role == "time" or one.dims == place
    }
    coords.setdefault("station", ("station", datasets.as_text(np.arange(fields["lat"].size)), {}))
    arrays = {}
    for name, one in values.items():
        one = one.squeeze([dim for dim in one.dims if dim not in renamed and one.sizes[dim] == 1])
        if place[0] in one.dims and set(one.dims) <= set(renamed):
            one.dims, one.encoding = tuple(renamed[dim] for dim in one.dims), {}
            # A lazy transposition would read the file value by value.
            stored = one if one.dims[-1] == "station" else computable(xr.DataArray(one)).variable
            arrays[name] = stored.transpose(..., "station")
    return xr.Dataset(arrays, coords, {OTHERS: offered})


def _as_rows(
    data: xr.Dataset,
    fields: dict[str, xr.Variable],
    values: dict[str, xr.Variable],
    label: str,
    offered: list[str],
) -> Reports:
    """Spread what describes a station over its observations."""
    columns = {name: _squeezed(one) for name, one in (fields | values).items()}
    for name, one in data.variables.items():
        if "sample_dimension" in one.attrs:
            owner = {
                one.dims[0]: xr.Variable(
                    one.attrs["sample_dimension"], np.repeat(np.arange(one.size), one.values.astype(int))
                )
            }
        elif "instance_dimension" in one.attrs:
            owner = {one.attrs["instance_dimension"]: one.astype(int)}
        else:
            continue
        columns = {
            key: column.isel(owner, missing_dims="ignore") for key, column in columns.items() if key != name
        }
    sizes = {dim: size for role in fields for dim, size in columns[role].sizes.items()}
    rows = pd.DataFrame(
        {name: _spread(one, sizes) for name, one in columns.items() if set(one.dims) <= set(sizes)}
    )
    if "station" not in rows and ("lat" not in rows or not columns["lat"].dims):
        rows["station"] = stem(label)
    attrs = {name: _kept_attrs(one) for name, one in columns.items()}
    is_undated = "time" in rows and rows["time"].hasnans
    return Reports(rows.dropna(subset=["time"]) if is_undated else rows, label, attrs, offered)


def _squeezed(variable: xr.Variable) -> xr.Variable:
    """This and `_spread` leave xarray's indexing aside, which costs more than a small file's values."""
    if 1 not in variable.shape:
        return variable
    dims = [dim for dim, size in variable.sizes.items() if size != 1]
    return xr.Variable(dims, variable.values.squeeze(), variable.attrs, fastpath=True)


def _spread(variable: xr.Variable, sizes: dict[Any, int]) -> np.ndarray:
    """A value for each row."""
    if not variable.dims:
        return variable.values.repeat(prod(sizes.values()))
    return (variable if variable.dims == tuple(sizes) else variable.set_dims(sizes)).values.ravel()


def as_reports(found: xr.Dataset | Reports, label: str) -> Iterator[Reports]:
    """What `read_station_file` gives, as rows, a block of steps at a time."""
    if isinstance(found, Reports):
        yield found
        return
    attrs = {str(name): _kept_attrs(one) for name, one in found.variables.items()}
    largest = max([found["station"], *found.values()], key=lambda one: one.size)
    for steps in time_blocks(largest) if "time" in largest.dims else [slice(None)]:
        part = found.isel(time=steps, missing_dims="ignore")
        sizes = dict(part.sizes)
        rows = pd.DataFrame(
            {name: one.set_dims(sizes).values.ravel() for name, one in part.variables.items()}
        )
        yield Reports(rows, label, attrs, found.attrs[OTHERS])


def _kept_attrs(variable: xr.Variable) -> dict[str, Any]:
    kept = {key: variable.attrs[key] for key in BOUNDS_ATTRS if key in variable.attrs}
    return kept | ({"units": str(variable.attrs["units"])} if "units" in variable.attrs else {})
