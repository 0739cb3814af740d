"""Checks that a model's forcing must pass, and its members one by one."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError
from gpep_dask.numerics.steps import seconds
from gpep_dask.preparation.times import Step, describe_times, shown


def require_unbroken(data: xr.Dataset, step: Step, label: str, program: str) -> None:
    """Real dates at a fixed step, none absent."""
    times = data["time"].values
    if times.dtype.kind != "M":
        raise InputError(
            f"{label} is on the calendar {data['time'].dt.calendar!r}, and {program} needs real dates. "
            "Export plain NetCDF, and convert its calendar."
        )
    if (jumps := np.flatnonzero(np.diff(seconds(times)) != step.seconds)).size:
        raise InputError(
            f"{label} ({describe_times(times)}) has a gap after {shown(times[jumps[0]])}, and {program} "
            "needs every step. Choose a period without one, with --start and --end."
        )


def filled_places(data: xr.Dataset, label: str, program: str) -> xr.DataArray:
    """Where there are values. Both programs would run on through a missing one, so that is refused."""
    missing = data.isnull().to_dataarray().any("variable")
    empty = missing.all("time")
    found = xr.Dataset({"empty": empty, "gaps": (missing & ~empty).any(empty.dims)}).compute()
    if found["empty"].all():
        raise InputError(
            f"{label} has no place with all the values that {program} needs. Choose another part."
        )
    if found["gaps"].any():
        raise InputError(
            f"{label} has missing values at {int(found['gaps'].sum())} step(s), first on "
            f"{shown(data['time'].values[found['gaps'].values][0])}, which {program} cannot take. "
            "Choose a period without any, with --start and --end."
        )
    return ~found["empty"]


def each_member(data: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """With the ending of its files' names."""
    if "member" not in data.dims:
        yield "", data
    for member in data["member"].values if "member" in data.dims else ():
        yield f"_{member:03}", data.sel(member=member, drop=True)
