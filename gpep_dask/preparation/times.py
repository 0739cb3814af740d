"""Steps and periods, and how to describe them."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, warn
from gpep_dask.numerics.steps import MONTHLY, month_numbers, step_length, step_numbers

HOUR, DAY, MEAN_MONTH = 3600, 86400, 2_629_746

BOUNDS_ATTRS = INTERVAL, INTERVAL_END, SPACING = "interval_seconds", "interval_ends_after", "interval_spacing"
"""Attributes from a file's time bounds: the seconds that a value covers, those from its stamp to their end,
and the step of the axis that they were true of."""

_STEP_WORDS = {
    "min minute minutes": (60, 0),
    "h hour hours hourly": (HOUR, 0),
    "d day days daily": (DAY, 0),
    "ms month months monthly": (0, 1),
    "y ys year years yearly": (0, 12),
}


@dataclass(frozen=True)
class Step:
    """The time that one value covers: seconds or calendar months. With neither, it is unknown."""

    seconds: int = 0
    months: int = 0

    @classmethod
    def of(cls, data: xr.DataArray | xr.Dataset) -> Self:
        """From time bounds, or else from the time axis."""
        if has_bounds(data):
            interval = int(data.attrs[INTERVAL])
            return cls(interval) if interval < 28 * DAY else cls(months=round(interval / MEAN_MONTH))
        if not has_dates(data) or data.sizes["time"] < 2:
            return cls()
        length = step_length(times := data["time"].values)
        return cls(months=int(np.diff(month_numbers(times)).min())) if length == MONTHLY else cls(length)

    @classmethod
    def parse(cls, text: str) -> Self:
        """From ``10min``, ``3h``, ``1D``, ``daily``, ``month`` and the like."""
        found = re.fullmatch(r"([1-9]\d*)? ?([a-z]+)", text.strip().lower())
        for words, (length, months) in _STEP_WORDS.items():
            if found and found[2] in words.split() and not (months and int(found[1] or 1) > 1):
                return cls(length * int(found[1] or 1), months * int(found[1] or 1))
        raise InputError(f'{text!r} is no step. Write it as "10min", "3h", "1D", "month" or "year"')

    def __bool__(self) -> bool:
        return bool(self.seconds or self.months)

    @property
    def mean_seconds(self) -> int:
        """Its length, with months at their mean."""
        return self.seconds or self.months * MEAN_MONTH

    def lengths(self, array: xr.DataArray | None) -> float | xr.DataArray:
        """The seconds of each step of `array`."""
        if self.months not in (1, 12) or array is None or "time" not in array.coords:
            return float(self.mean_seconds)
        dates = array["time"].dt
        return (dates.days_in_month if self.months == 1 else dates.days_in_year) * float(DAY)

    def __str__(self) -> str:
        if self.months:
            return {1: "monthly", 12: "yearly"}.get(self.months, f"{self.months}-month")
        return {DAY: "daily", HOUR: "hourly"}.get(self.seconds, f"{self.seconds / HOUR:g}-hour")


def has_bounds(data: xr.DataArray | xr.Dataset) -> bool:
    """Whether time bounds describe it. Attributes outlive resampling, after which they no longer do."""
    if INTERVAL not in data.attrs:
        return False
    return (
        not has_dates(data)
        or data.sizes["time"] < 2
        or data.attrs.get(SPACING) in (None, step_length(data["time"].values))
    )


def has_dates(data: xr.DataArray | xr.Dataset) -> bool:
    """Whether it has a time axis of dates."""
    return "time" in data.dims and data["time"].dtype.kind in "MO"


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
    name = Step(months=1) if length == MONTHLY else Step(length)
    absent = steps[-1] - steps[0] + 1 - steps.size
    return f"{shown(times[0])} to {shown(times[-1])}, {steps.size} {name} step(s)" + (
        f", {absent} absent" if absent > 0 else ""
    )
