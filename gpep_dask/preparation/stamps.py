"""Times that stray from a record's steps, which would otherwise pass for much shorter steps."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpep_dask.errors import examples, warn
from gpep_dask.numerics.steps import seconds
from gpep_dask.preparation.blocks import computable, loaded
from gpep_dask.preparation.times import DAY, HOUR, Step, has_dates, shown

_INSPECTED_VALUES = 20_000_000
_MOST_CONFLICTS = 0.01
_CLOCK_SLIP = 3 * HOUR


def commonest(values: np.ndarray) -> int:
    """The most frequent of some whole numbers; of several, the least."""
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def own_steps(values: xr.DataArray) -> np.ndarray:
    """Each station's usual seconds between reports; 0 with fewer than three reports."""
    head = loaded(values, slice(max(_INSPECTED_VALUES // values.sizes["station"], 100)))
    clock = seconds(head["time"].values)
    reported = head.notnull().transpose("station", "time").values
    return np.array([commonest(np.diff(clock[one])) if one.sum() > 2 else 0 for one in reported])


def on_regular_steps(data: xr.Dataset, label: str) -> xr.Dataset:
    """Move stray times to the step they belong to, unless some series really is that fine."""
    if not has_dates(data) or data.sizes["time"] < 3 or data["time"].dtype.kind != "M":
        return data
    clock = seconds(data["time"].values)
    gaps = np.diff(clock)
    if gaps.min() <= 0 or gaps.min() >= DAY:
        return data
    series = [name for name, one in data.data_vars.items() if set(one.dims) == {"time", "station"}]
    step, weights = commonest(gaps), np.ones(clock.size)
    is_held = all(data[name].variable._in_memory for name in series)
    # Reports on disk are looked at only if the axis itself is uneven, and those in dask never.
    if series and (is_held or (step > gaps.min() and not any(data[name].chunks for name in series))):
        own = np.concatenate([own_steps(data[name]) for name in series])
        step = commonest(own[own > 0]) if own.any() else 0
        if ((own > 0) & (own < 0.75 * step)).any():
            return data
        weights = np.sum([data[name].count("station") for name in series], axis=0) if is_held else weights
    else:
        series = []
    if step >= 28 * DAY:
        months = pd.Series(weights).groupby(data["time"].values.astype("datetime64[M]"))
        moved, usual = clock[months.transform("idxmax")], Step(months=1)
    elif gaps.min() < step and not DAY % step:
        phase = int(pd.Series(weights).groupby(clock % step).sum().idxmax())
        moved, usual = _on_lattice(clock, step, phase), Step(step)
    else:
        return data
    stray = moved != clock
    regular = _merged(data, series, moved) if series or np.unique(moved).size == moved.size else None
    if regular is None or not stray.any():
        return data
    warn(
        f"{label}: {stray.sum()} time(s) lie off its {usual} steps "
        f"({examples(map(shown, data['time'].values[stray]))}). Each counts for the step it belongs to."
    )
    return regular


def _on_lattice(clock: np.ndarray, step: int, phase: int) -> np.ndarray:
    nearest = (clock - phase + step // 2) // step * step + phase
    if step != DAY:
        return nearest
    # A daily reading at another hour keeps its date; only a slip of the clock crosses midnight.
    return np.where(np.abs(nearest - clock) <= _CLOCK_SLIP, nearest, clock // DAY * DAY + phase)


def _merged(data: xr.Dataset, series: list, moved: np.ndarray) -> xr.Dataset | None:
    """None if many reports would fall on others, which shows that they are no strays."""
    steps, first = np.unique(moved, return_index=True)
    times = steps.astype("datetime64[s]").astype(data["time"].dtype)
    result = data.isel(time=first).assign_coords(time=times)
    counts = np.diff(first, append=moved.size)
    for name in series:
        values = computable(data[name]).variable.to_base_variable()
        # The first, second and later time of each step, with the last repeated where it has fewer.
        layers: list[Any] = [
            values.isel(time=first + np.minimum(rank, counts - 1)) for rank in range(counts.max())
        ]
        merged, least = reduce(np.fmax, layers), reduce(np.fmin, layers)
        shared = {"time": counts > 1}
        conflicts, reports = (
            int(one.isel(shared).sum().compute(scheduler="synchronous"))
            for one in (merged > least, merged.notnull())
        )
        if conflicts > max(1, _MOST_CONFLICTS * reports):
            return None
        if conflicts:
            warn(f"{name}: {conflicts} step(s) with two reports that disagree count as missing.")
        result[name] = merged.dims, merged.where(merged == least).data, values.attrs
    return result
