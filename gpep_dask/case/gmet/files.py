"""The NetCDF files that GMET writes, with its names, variables and dimension order."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.case.ensemble.inputs import Inputs
from gpep_dask.case.ensemble.schema import EnsembleCase, NetcdfFiles
from gpep_dask.errors import InputError
from gpep_dask.execution.job import StoredGroups
from gpep_dask.numerics.cells import positions
from gpep_dask.numerics.steps import seconds

_DIMS = ("time", "y", "x")
_TRANSFORMED = "transformed precip"
_FIT_FIELDS = {
    "pcp": ("prcp", "_mu", _TRANSFORMED), "pop": ("prcp", "_poe", "unitless"),
    "pcp_error": ("prcp", "_sigma", _TRANSFORMED),
    "tmean": ("tmean", "", "deg_C"), "tmean_error": ("tmean", "_sigma", "deg_C"),
    "trange": ("trange", "", "deg_C"), "trange_error": ("trange", "_sigma", "deg_C"),
}  # fmt: skip
_MEMBER_FIELDS = {"pcp": ("prcp", "mm"), "t_mean": ("tmean", "deg_C"), "t_range": ("trange", "deg_C")}


def gmet_files(
    case: EnsembleCase, options: NetcdfFiles, inputs: Inputs, stored: StoredGroups
) -> dict[str, Callable[[], xr.Dataset]]:
    """How to build each file, by path."""
    fit = stored.open("fit")
    if (
        not {"prcp_max", "prcp_2", "tmean_2", "trange_2"} <= set(fit)
        or "elev" not in inputs.target
        or fit["prcp"].ndim != 3
    ):
        raise InputError(
            'netcdf.layout = "gmet" needs a DEM and the variables of a converted GMET case. '
            "Use `export` instead."
        )
    builders: dict[str, Callable[[], xr.Dataset]] = {options.path: partial(_regression, fit, inputs.target)}
    if case.ensemble.members and options.members:
        first, count = options.member_steps or (1, fit.sizes["time"])
        members = stored.open("", {"member": 1}).isel(time=slice(first - 1, first - 1 + count))
        for number in members["member"].values:
            builders[f"{options.members}.{number:03}.nc"] = partial(
                _member, members.sel(member=number), inputs.target
            )
    return builders


def _frame(data: xr.Dataset, target: xr.Dataset, dtype: type) -> xr.Dataset:
    lat, lon = positions(target)
    grids = {
        "latitude": (lat, "degrees_north"),
        "longitude": (lon, "degrees_east"),
        "elevation": (target["elev"].values, "meters"),
    }
    time = (
        "time",
        seconds(data["time"].values).astype(float),
        {"units": "seconds since 1970-01-01 00:00:00.0 0:00"},
    )
    return xr.Dataset(
        {
            name: (_DIMS[1:], values.astype(dtype), {"units": units})
            for name, (values, units) in grids.items()
        },
        {"time": time},
    )


def _field(array: xr.DataArray, units: str) -> tuple[Any, ...]:
    return _DIMS, array.data, {"long_name": array.attrs["long_name"], "units": units}


def _regression(fit: xr.Dataset, target: xr.Dataset) -> xr.Dataset:
    result = _frame(fit, target, np.float32)
    for name, value in {
        "auto_corr": fit["tmean_lag1"],
        "tp_corr": fit["correlation"].loc["prcp", "trange"],
    }.items():
        result[name] = "time", np.full(fit.sizes["time"], value.values, np.float32), {"units": "unitless"}
    for variant in ("", "_2"):
        for name, (ours, suffix, units) in _FIT_FIELDS.items():
            result[name + variant] = _field(fit[ours + variant + suffix], units)
    return result.assign(obs_max_pcp=_field(fit["prcp_max"].astype(float), _TRANSFORMED))


def _member(member: xr.Dataset, target: xr.Dataset) -> xr.Dataset:
    fields = {name: _field(member[ours], units) for name, (ours, units) in _MEMBER_FIELDS.items()}
    return _frame(member, target, np.float64).assign(fields)
