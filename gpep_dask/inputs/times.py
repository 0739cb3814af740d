"""Choosing and describing periods."""

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, warn
from gpep_dask.numerics.steps import MONTHLY, step_length, step_numbers


def period_slice(data: xr.Dataset | xr.DataArray, start: str | None, end: str | None, label: str) -> slice:
    """The positions from `start` to `end`, which may be partial dates and are included whole."""
    if "time" not in data.indexes:
        raise InputError(f'{label} has no recognisable dates. Set names.time = "..." for it.')
    index = data.indexes["time"]
    try:
        first, stop, _ = index.slice_indexer(start, end).indices(len(index))
        beyond = [
            bound and not len(index[index.slice_indexer(*ends)])
            for bound, ends in ((start, (None, start)), (end, (end, None)))
        ]
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"Cannot read the period {start} to {end} ({error}). Write dates as 2001, 2001-06 or 2001-06-30."
        ) from None
    covered = f"{label} covers {shown(index[0])} to {shown(index[-1])}"
    if first >= stop:
        raise InputError(
            f"{covered}, and nothing from {start or 'its start'} to {end or 'its end'}. "
            "Choose a period within it."
        )
    if any(beyond):
        warn(
            f"{covered}, which is only part of {start or 'its start'} to {end or 'its end'}; "
            "the rest is left out."
        )
    return slice(first, stop)


def shown(time: object) -> str:
    """A date, with its time of day if it has one."""
    return str(time).replace("T", " ").split(".")[0].removesuffix(" 00:00:00")


def describe_times(times: np.ndarray) -> str:
    """Period, step and gaps in a few words."""
    length = step_length(times)
    steps = step_numbers(times, length)
    name = {MONTHLY: "monthly", 86400: "daily", 3600: "hourly"}.get(length, f"{length / 3600:g}-hour")
    absent = steps[-1] - steps[0] + 1 - steps.size
    return f"{shown(times[0])} to {shown(times[-1])}, {steps.size} {name} step(s)" + (
        f", {absent} absent" if absent > 0 else ""
    )
