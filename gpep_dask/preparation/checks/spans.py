"""Checking a record span by span. Spans are fixed in the calendar, so chunks change nothing."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from gpep_dask.preparation.checks.flags import Flag
from gpep_dask.preparation.checks.judging import Verdicts, judge
from gpep_dask.preparation.checks.window import Clock, Window

VERDICT = np.dtype([("value", np.float32), ("flag", np.int8)])


@dataclass(frozen=True)
class Checks:
    """What is checked, and to what end."""

    kind: str
    hours: float
    """The length of a step."""
    to_working: tuple[float, float]
    """The scale and offset to the kind's working units."""
    acts: bool
    """Whether the verdicts change the values, or only flag them."""


class Ruling(NamedTuple):
    """A user's decision, by positions in the record."""

    station: int
    start: int
    stop: int
    keep: bool


@dataclass(frozen=True)
class Span:
    """Step numbers."""

    judged: range
    informing: range
    """Includes `judged`."""
    read: range
    """Includes `informing`."""


def spans_of(steps: np.ndarray, clock: Clock) -> Iterator[Span]:
    """Those that hold any of the rising `steps`. At the record's ends, they look further the other way."""
    first, end, length = int(steps[0]), int(steps[-1]) + 1, clock.span + 2 * clock.margin
    for start in (np.unique(steps // clock.span) * clock.span).tolist():
        low = max(min(start - clock.margin, end - length), first)
        informing, further = range(low, min(low + length, end)), max(clock.repeats, default=0)
        read = range(
            max(min(informing.start, start - clock.spell - further), first),
            min(max(informing.stop, start + clock.span + clock.spell + further), end),
        )
        yield Span(range(start, start + clock.span), informing, read)


def checked(
    values: da.Array,
    steps: np.ndarray,
    clock: Clock,
    network: Delayed,
    checks: Checks,
    rulings: Sequence[Ruling],
) -> da.Array:
    """A `VERDICT` for each of the `values`, which are ``(time, station)``. `network` gives a `Window`."""
    blocks = []
    for span in spans_of(steps, clock):
        first, stop = np.searchsorted(steps, [span.read.start, span.read.stop]).tolist()
        count = np.diff(np.searchsorted(steps, [span.judged.start, span.judged.stop])).item()
        within = [
            (one.station, max(one.start - first, 0), one.stop - first, one.keep)
            for one in rulings
            if one.start < stop and one.stop > first
        ]
        block = da.blockwise(
            check_span, "js", values[first:stop], "ts", steps=steps[first:stop], span=span, network=network,
            checks=checks, rulings=np.array(within, int).reshape(-1, 4),
            new_axes={"j": count}, concatenate=True, meta=np.empty((0, 0), VERDICT),
        )  # fmt: skip
        blocks.append(block)
    return da.concatenate(blocks)


def check_span(
    values: np.ndarray, steps: np.ndarray, span: Span, network: Window, checks: Checks, rulings: np.ndarray
) -> np.ndarray:
    """The verdicts at the judged steps, from the `values` at all that are read."""
    kept, removed = np.zeros((2, *values.shape), bool)
    for station, start, stop, keep in rulings:
        kept[start:stop, station], removed[start:stop, station] = keep, not keep
    result = np.zeros(values.shape, VERDICT)
    result["value"] = np.where(np.isfinite(values) & ~removed, values, np.nan)
    result["flag"][removed & np.isfinite(values)] = Flag.REMOVED_BY_USER
    informing = (steps >= span.informing.start) & (steps < span.informing.stop)
    if (stations := np.flatnonzero(np.isfinite(result["value"][informing]).any(axis=0))).size:
        (scale, offset), columns = checks.to_working, steps - span.read.start
        own = result["value"][:, stations]
        verdicts = Verdicts.blank(stations.size, len(span.read))
        verdicts.values[:, columns] = working = (own * scale + offset).T
        verdicts.protected[:, columns] = kept[:, stations].T
        inner = slice(span.informing.start - span.read.start, span.informing.stop - span.read.start)
        judge(network.among(stations), verdicts, checks.kind, checks.hours, inner)
        result["flag"][:, stations] += verdicts.flags[:, columns].T
        if checks.acts:
            used = verdicts.values[:, columns].T
            result["value"][:, stations] = np.where(used == working.T, own, (used - offset) / scale)
    return result[(steps >= span.judged.start) & (steps < span.judged.stop)]
