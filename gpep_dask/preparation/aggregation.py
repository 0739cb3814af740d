"""Finer series summed or averaged to a longer step."""

import re

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, examples, warn
from gpep_dask.numerics.steps import month_numbers, seconds
from gpep_dask.preparation.accumulations import ACCUMULATED, without_accumulation
from gpep_dask.preparation.blocks import computable, sample_of
from gpep_dask.preparation.stamps import own_steps
from gpep_dask.preparation.times import (
    BOUNDS_ATTRS,
    DAY,
    HOUR,
    INTERVAL_END,
    Step,
    has_bounds,
    has_dates,
)
from gpep_dask.preparation.units import parse_units, stated_units
from gpep_dask.preparation.variables import is_sentinel, with_remark, without_sentinels
from gpep_dask.spelling import plain

_LEAST_COVER = 0.8
_PRECIPITATION = re.compile(r"^(tp|pr|rr\d*|apcp.*|ppt|sf|cp|lsp)$|prec|prcp|rain|snowfall")
_EXTREMES = {"max": re.compile(r"^tx$|max"), "min": re.compile(r"^tn$|min(?!ute)")}
_VERBS = {"sum": "summed", "mean": "averaged", "max": "reduced to maxima", "min": "reduced to minima"}


def statistic_of(name: str, kind: str) -> str:
    """How a variable's short steps combine into a long one."""
    if kind == "temperature":
        return next((word for word, names in _EXTREMES.items() if names.search(plain(name))), "mean")
    return "sum" if kind == "precipitation" else "mean"


def to_steps(
    values: xr.DataArray, times: np.ndarray, step: Step, statistic: str, day_ends: float | None = None
) -> xr.DataArray:
    """`values` over the steps at `times`. Sums need every part of a step, and other statistics most.

    Amounts of less than a day are stamped at their end, unless time bounds say otherwise.
    """
    own = Step.of(values)
    starts, ends = _windows(times, step, day_ends)
    clock = seconds(values["time"].values)
    if has_bounds(values):
        middles = clock + values.attrs[INTERVAL_END] - own.mean_seconds / 2
    elif own.mean_seconds >= DAY:
        middles = clock // DAY * DAY + DAY / 2
    else:
        middles = clock - (0.5 if statistic == "sum" else 0)
    first, stop = np.searchsorted(middles, starts), np.searchsorted(middles, ends)
    # Each step gathers its parts along a new axis, which serves arrays on disk, in memory and in dask alike.
    rows = first[:, None] + np.arange(max((stop - first).max(), 1))
    inside = xr.Variable(("time", "part"), rows < stop[:, None])
    source = computable(values).variable.to_base_variable().transpose("time", ...)
    taken = source.data[rows.clip(max=clock.size - 1).ravel()]
    if source.chunks is not None:
        taken = taken.rechunk({0: rows.shape[1] * max(1, 128 // rows.shape[1])})
    parts = xr.Variable(("time", "part", *source.dims[1:]), taken.reshape(*rows.shape, *source.shape[1:]))
    parts = parts.where(inside)
    count = parts.count("part")
    spacing = _spacings(values, own)
    needed = xr.Variable("time", ends - starts) // spacing * (1 if statistic == "sum" else _LEAST_COVER)
    if statistic in ("sum", "mean"):
        combined = parts.sum("part", dtype=np.float64) / (count.clip(min=1) if statistic == "mean" else 1)
    else:
        combined = getattr(parts.fillna(-np.inf if statistic == "max" else np.inf), statistic)("part")
    result = combined.where((count >= needed) & (count > 0)).astype(np.float32).transpose(*values.dims)
    attrs = {key: one for key, one in values.attrs.items() if key not in BOUNDS_ATTRS}
    coords = {name: one for name, one in values.coords.items() if "time" not in one.dims}
    return with_remark(
        xr.DataArray(result.data, coords | {"time": times}, values.dims, values.name, attrs),
        f"{own} values {_VERBS[statistic]} to {step} steps",
    )


def _spacings(values: xr.DataArray, own: Step) -> xr.Variable:
    """The seconds between reports, which may differ from station to station."""
    if "station" not in values.dims or not 0 < own.seconds < DAY:
        return xr.Variable((), own.mean_seconds)
    each = own_steps(values)
    return xr.Variable("station", np.where((each > 0) & (each <= DAY // 2), each, own.seconds))


def _windows(times: np.ndarray, step: Step, day_ends: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of each step, in seconds."""
    clock = seconds(times)
    if step.seconds % DAY:
        return clock - step.seconds, clock
    midnights, dates = clock // DAY * DAY, xr.DataArray(times).dt
    shift = 0 if day_ends is None else round(day_ends * HOUR) - DAY
    if step.months:
        starts = midnights - (dates.day.values - 1) * DAY + shift
        return starts, starts + np.asarray(step.lengths(xr.DataArray(clock, {"time": times}))).astype(int)
    # Days stamped at midnight or noon are calendar days; any other hour is the time of the reading.
    is_reading = (clock % (DAY // 2) != 0) & (day_ends is None)
    starts = np.where(is_reading, clock - step.seconds, midnights + shift)
    return starts, starts + step.seconds


def aggregated(
    values: xr.DataArray, step: Step | None, statistic: str, day_ends: float | None
) -> xr.DataArray:
    """A whole record on a longer `step`, if one is asked for."""
    own = Step.of(values)
    if not step or not own or own == step:
        return values
    if own.mean_seconds > step.mean_seconds:
        raise InputError(f"time.step is {step}, but {values.name!r} has {own} steps. Choose a longer step.")
    result = to_steps(values, _covering(values, step, statistic, day_ends), step, statistic, day_ends)
    return _with_daily_stations(result, values) if step == Step(DAY) and "station" in values.dims else result


def _covering(values: xr.DataArray, step: Step, statistic: str, day_ends: float | None) -> np.ndarray:
    """The stamps of the steps that the record reaches into."""
    own, times = Step.of(values), values["time"].values
    clock = seconds(times)
    if step.months:
        month = month_numbers(times[:1])[0] // step.months * step.months
        calendar = values["time"].dt.calendar if times.dtype.kind == "O" else "standard"
        count = (month_numbers(times[-1:])[0] - month) // step.months + 1
        start = f"{month // 12:04d}-{month % 12 + 1:02d}-01"
        return xr.date_range(start, periods=count, freq=f"{step.months}MS", calendar=calendar).values
    stamps = np.arange(clock[0] // step.seconds - 2, clock[-1] // step.seconds + 3) * step.seconds
    offsets = (stamps - clock[0]).astype("timedelta64[s]")
    dates = times[0] + (offsets if times.dtype.kind == "M" else offsets.astype(object))
    starts, ends = _windows(dates, step, day_ends)
    # The same for every statistic, so that a case's variables share their steps.
    margin = own.seconds if own.seconds < DAY else 0
    return dates[(ends > clock[0] + margin) & (starts < clock[-1] - margin + 1)]


def _with_daily_stations(result: xr.DataArray, values: xr.DataArray) -> xr.DataArray:
    """Stations that report once a day among finer ones keep their values and dates."""
    daily = xr.DataArray(own_steps(values) >= DAY, dims="station")
    if not daily.any():
        return result
    by_date = values.resample(time="1D").max().reindex(time=result["time"])
    return result.where(~daily, by_date)


def report_mixed_steps(values: xr.DataArray, label: str) -> None:
    """Amounts of several lengths are not comparable."""
    step = Step.of(values).seconds
    if not 0 < step < DAY or "station" not in values.dims:
        return
    if (longer := own_steps(values) > step).any():
        warn(
            f"{label}: {longer.sum()} station(s) report less often than its {Step(step)} steps "
            f"({examples(values['station'].values[longer])}), and each report counts for one such step. "
            "If they are totals of longer steps, set time.step to that length."
        )


def on_steps_of(
    values: xr.DataArray, times: np.ndarray | None, statistic: str, day_ends: float | None = None
) -> xr.DataArray:
    """`values` on the steps at `times`, if they are finer. Within a day, a state is sampled, not averaged."""
    if times is None or times.dtype.kind not in "MO" or not has_dates(values):
        return values
    axis = xr.DataArray(np.zeros(times.size), {"time": times})
    own, step = Step.of(values), Step.of(axis)
    if (
        not own.seconds
        or not step
        or own.seconds > step.mean_seconds
        or (own == step and (not has_bounds(values) or own.seconds < DAY))
        or (statistic != "sum" and step.mean_seconds < DAY)
    ):
        return values
    if values["time"].dt.calendar != axis["time"].dt.calendar:
        values = computable(values).convert_calendar(axis["time"].dt.calendar, align_on="date")
    starts, ends = _windows(times, step, day_ends)
    clock = seconds(values["time"].values)
    reached = (ends > clock[0]) & (starts <= clock[-1] - (own.seconds < DAY and statistic == "sum"))
    return to_steps(values, times[reached], step, statistic, day_ends) if reached.any() else values


def prepare_predictor(
    field: xr.DataArray, times: np.ndarray, label: str, day_ends: float | None = None, *, inspect: bool = True
) -> xr.DataArray:
    """A gridded predictor on the stations' steps: amounts are summed, and all else is averaged."""
    # A large file without sentinels stays outside dask, and is read window by window.
    if field.variable._in_memory or (inspect and is_sentinel(sample_of(field)).any()):
        field = without_sentinels(computable(field))
    if not has_dates(field):
        return field
    names = (field.name, *(field.attrs.get(key, "") for key in ("standard_name", "long_name")))
    unit = parse_units(stated_units(field) or "mm")
    is_amount = (
        "time: sum" in str(field.attrs.get("cell_methods"))
        or field.attrs.get("GRIB_stepType") == "accum"
        or (
            any(_PRECIPITATION.search(plain(str(name))) for name in names)
            and unit is not None
            and (unit.is_convertible("m") or unit.is_convertible("kg m-2"))
        )
    )
    if is_amount or field.attrs.get(ACCUMULATED):
        field, is_amount = without_accumulation(field, label, inspect=inspect), True
    return on_steps_of(field, times, "sum" if is_amount else "mean", day_ends)
