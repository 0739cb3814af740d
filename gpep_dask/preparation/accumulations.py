"""Running totals of precipitation, as amounts in each step."""

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, warn
from gpep_dask.numerics.steps import seconds
from gpep_dask.preparation.blocks import computable, loaded, thinned, time_blocks
from gpep_dask.preparation.times import DAY, Step, has_dates

ACCUMULATED = "accumulated"
"""The attribute that says whether a variable is a running total."""
AT_START = "total_at_start"
"""The attribute of a running total that is read at the start of each step, not at its end."""
FIRST_UNKNOWN = "first_step_unknown"
"""The attribute of amounts whose first step has no total before it."""

_INSPECTED_PLACES = 400
_LEAST_FALL = 0.05  # of the total; packing makes totals fall by less
_LEAST_RISES, _LEAST_STEPS = 2, 6
_MOST_RESETS = 0.2  # of the steps


def with_declared_accumulation(data: xr.Dataset, accumulated: bool | None) -> xr.Dataset:
    """Note a source's `accumulated` on its variables."""
    if accumulated is None:
        return data
    return data.assign(
        {name: one.assign_attrs({ACCUMULATED: int(accumulated)}) for name, one in data.items()}
    )


def without_accumulation(values: xr.DataArray, label: str, *, inspect: bool = True) -> xr.DataArray:
    """Difference a total that is declared as such or, if we may `inspect` it, that resets after 00 UTC."""
    declared = values.attrs.get(ACCUMULATED)
    if declared and values.sizes.get("time", 1) < 2:
        raise InputError(f"accumulated needs two steps or more, but {label} has one. Unset it.")
    step = Step.of(values).seconds if has_dates(values) else 0
    if not declared and (declared is not None or not inspect or not 0 < step < DAY // 2):
        return values
    clock = seconds(values["time"].values)
    after_midnight = (clock - step) % DAY == 0
    falls, rises, holds = _course(values, None if declared else after_midnight)
    if not declared:
        if not falls.any() and rises.sum() >= _LEAST_RISES and (rises | holds).sum() >= _LEAST_STEPS:
            warn(
                f"{label}: {values.name!r} never falls, like a running total. Set accumulated = true, or "
                "false."
            )
        if (falls & ~after_midnight).any() or not falls.any() or (rises | holds).sum() < _LEAST_RISES:
            return values
        warn(
            f"{label}: {values.name!r} rises through each day and resets after 00 UTC, so it is accumulated, "
            "and was differenced. Set accumulated = true to confirm it, or false."
        )
    elif falls.sum() > max(2, _MOST_RESETS * falls.size) and np.unique(np.diff(clock[falls])).size > 1:
        warn(f"{label}: {values.name!r} falls too often to be a running total, so it is taken as it is.")
        return values.assign_attrs({ACCUMULATED: 0})
    hours = np.unique(clock[falls] % DAY)
    # A wetter day after a drier one shows no fall, but resets all the same.
    is_daily = hours.size == 1 and 0 < step < DAY and (falls.sum() > 1 or after_midnight[falls].all())
    resets = clock % DAY == hours[0] if is_daily else falls
    return _differenced(values, resets, is_daily & (np.diff(clock, prepend=clock[0]) > step))


def _course(values: xr.DataArray, allowed: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps at which totals above zero fall, rise and hold. It stops at a fall that is not `allowed`."""
    places = thinned(values, _INSPECTED_PLACES)
    falls, rises, holds = np.zeros((3, values.sizes["time"]), bool)
    # Ordinary rain gives itself away within days, so those are read first.
    for block in [*([] if allowed is None else [slice(0, 48)]), *time_blocks(places)]:
        part = loaded(places, slice(block.start, block.stop + 1)).transpose("time", ...).values
        part = np.where(part < 0, np.nan, part).reshape(len(part), -1)
        change, steps = np.diff(part, axis=0), slice(block.start + 1, block.start + len(part))
        noise = 1e-4 * np.nansum(part, axis=1).max()
        falls[steps] = (
            -np.nansum(change.clip(max=0), axis=1) > _LEAST_FALL * np.nansum(part[:-1], axis=1) + noise
        )
        rises[steps], holds[steps] = (
            (one & (part[:-1] > 0)).any(axis=1) for one in (change > 0, change == 0)
        )
        if allowed is not None and (falls & ~allowed).any():
            break
    return falls, rises, holds


def _differenced(values: xr.DataArray, resets: np.ndarray, after_gap: np.ndarray) -> xr.DataArray:
    totals = computable(values)
    amounts = (totals - totals.shift(time=1)).clip(min=0)
    if resets.any():
        amounts = amounts.where(xr.DataArray(~after_gap, dims="time"))
        amounts = amounts.where(xr.DataArray(~resets, dims="time"), totals.clip(min=0))
    if values.attrs.get(AT_START):
        return amounts.shift(time=-1).assign_attrs(values.attrs | {ACCUMULATED: 0})
    return amounts.assign_attrs(values.attrs | {ACCUMULATED: 0, FIRST_UNKNOWN: int(not resets[0])})


def from_first_known(data: xr.Dataset) -> xr.Dataset:
    """Without a first step whose amounts differencing could not give."""
    unknown = any(one.attrs.get(FIRST_UNKNOWN) for one in data.values())
    return data.isel(time=slice(1, None)) if unknown else data
