"""Rows of reports, from any layout and of any number, gathered into ``(time, station)`` arrays."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpep_dask.errors import examples, warn

SITE = ("station", "lat", "lon", "elev")
COORDINATES = (*SITE, "time", "variable")

HELD_VALUES = 8_000_000
"""Beyond this many, values wait on disk."""

_BLANK = ""  # holds the rows without any value, which still give their step
_ENTRY = np.dtype([("site", np.int32), ("value", np.float32)])


@dataclass
class Reports:
    """What a file, or part of one, holds."""

    rows: pd.DataFrame
    """Any of `COORDINATES`, and values. `variable` tells rows of one place and time apart."""
    label: str
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By column."""
    others: list[str] = field(default_factory=list)
    """The names of what was not read, for messages."""


@dataclass(frozen=True)
class _Run:
    """Values of one variable in a file on disk, in order of time."""

    path: Path
    times: np.ndarray
    offsets: np.ndarray

    def between(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        start, stop = np.searchsorted(self.times, [first, last + 1])
        count, offset = self.offsets[stop] - self.offsets[start], self.offsets[start] * _ENTRY.itemsize
        entries = np.fromfile(self.path, _ENTRY, count, offset=offset)
        return np.repeat(self.times[start:stop], np.diff(self.offsets[start : stop + 1])), entries


def group_rows(columns: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number among the distinct ones, in order of appearance, and the first row of each."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        own, distinct = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0] if len(distinct) > 1 else codes
    highest = np.maximum.accumulate(codes)
    return codes, np.flatnonzero(np.diff(highest, prepend=-1))


def _group_sites(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """As `group_rows`. A site's rows mostly follow each other, so only the first of each run is looked up."""
    is_start = np.zeros(columns[0].size, bool)
    is_start[0] = True
    for column in columns:
        is_start[1:] |= column[1:] != column[:-1]
    starts = np.flatnonzero(is_start)
    codes, first = group_rows([column[starts] for column in columns])
    return np.repeat(codes, np.diff(starts, append=is_start.size)), starts[first]


class Records:
    """Dated reports as they arrive, in a few bytes each. A site is an id with a position."""

    def __init__(self, series: Collection[str], scratch: Callable[[], Path]) -> None:
        self.count = 0
        self._times = np.zeros(0, np.int64)
        self._series, self._scratch = series, scratch
        self._sites: dict[tuple, int] = {}
        self._labels: list[str] = []
        self._columns: set[str] = set()
        self._constants: dict[str, dict[int, float] | None] = {}
        self._held: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
        self._held_count = 0
        self._runs: dict[str, list[_Run]] = {}

    @property
    def names(self) -> list[str]:
        """Of the values."""
        return [name for name in self._held if name != _BLANK]

    @property
    def site_count(self) -> int:
        """So far."""
        return len(self._sites)

    @property
    def is_on_disk(self) -> bool:
        """Whether there were too many to hold."""
        return bool(self._runs)

    def add(self, rows: pd.DataFrame, label: str) -> None:
        """Rows with `station` and `time`."""
        if not len(rows):
            return
        present = [name for name in SITE if name in rows]
        ids, spelled = pd.factorize(rows["station"].array, use_na_sentinel=False)
        places = {name: rows[name].to_numpy(float) for name in present[1:]}
        codes, first = _group_sites([ids, *places.values()])
        keys = [spelled[ids[first]].tolist()]
        for name in SITE[1:]:  # infinity stands in for NaN, which equals nothing
            place = places[name][first] if name in places else np.full(first.size, np.nan)
            keys.append(np.where(np.isnan(place), np.inf, place).tolist())
        numbers = np.array(
            [self._sites.setdefault(key, len(self._sites)) for key in zip(*keys, strict=True)], np.int32
        )
        self._labels += [label] * (len(self._sites) - len(self._labels))
        self._columns |= set(present)
        sites, times = numbers[codes], rows["time"].to_numpy("datetime64[s]").view(np.int64)
        if not _are_among(distinct := pd.unique(times), self._times):
            self._times = np.union1d(self._times, distinct)
        is_blank = np.ones(len(rows), bool)
        names = [name for name in rows.columns if name not in COORDINATES]
        self._constants |= dict.fromkeys(set(self._constants) - set(names))
        for name in names:
            values = rows[name].to_numpy(float)
            self._follow_constant(name, values, codes, first, numbers)
            known = np.isfinite(values)
            self._hold(name, times[known], sites[known], values[known])
            is_blank &= ~known
        self._hold(_BLANK, times[is_blank], sites[is_blank], np.nan)
        self.count += len(rows)
        if self._held_count > HELD_VALUES:
            self.spill()

    def _hold(self, name: str, times: np.ndarray, sites: np.ndarray, values: np.ndarray | float) -> None:
        entries = np.empty(sites.size, _ENTRY)
        entries["site"], entries["value"] = sites, values
        self._held.setdefault(name, []).append((times, entries))
        self._held_count += entries.size

    def _follow_constant(
        self, name: str, values: np.ndarray, codes: np.ndarray, first: np.ndarray, numbers: np.ndarray
    ) -> None:
        known = self._constants.setdefault(name, None if name in self._series or self.count else {})
        if known is not None:
            pairs = zip(numbers.tolist(), values[first].tolist(), strict=True)
            is_steady = (values == values[first][codes]).all()
            if not is_steady or any(known.setdefault(site, value) != value for site, value in pairs):
                self._constants[name] = None

    def spill(self) -> None:
        """Move the values that are held to disk."""
        for name, parts in self._held.items():
            if parts:
                codes, times = pd.factorize(np.concatenate([part[0] for part in parts]), sort=True)
                order = np.argsort(codes.astype(np.min_scalar_type(times.size)), kind="stable")
                path = self._scratch() / f"run-{sum(map(len, self._runs.values()))}"
                np.concatenate([part[1] for part in parts])[order].tofile(path)
                offsets = np.append(0, np.bincount(codes, minlength=times.size).cumsum())
                self._runs.setdefault(name, []).append(_Run(path, times, offsets))
                parts.clear()
        self._held_count = 0

    def sites(self) -> pd.DataFrame:
        """By number, each site's id, position and first file."""
        sites = pd.DataFrame(list(self._sites), columns=SITE)
        sites[list(SITE[1:])] = sites[list(SITE[1:])].replace(np.inf, np.nan)
        return sites[[name for name in SITE if name in self._columns]].assign(file=self._labels)

    def constants(self) -> dict[str, np.ndarray]:
        """By site, the columns that never change at one."""
        return {
            name: pd.Series(known).reindex(range(len(self._sites))).to_numpy()
            for name, known in self._constants.items()
            if known is not None
        }

    def times_of(self, sites: np.ndarray) -> np.ndarray:
        """The times at which some sites have rows, in seconds."""
        if sites.size == self.site_count:
            return self._times
        is_chosen = np.isin(np.arange(self.site_count), sites)
        parts = (part for name in self._held for part in self.between(name, self._times[0], self._times[-1]))
        return np.unique(
            np.concatenate([pd.unique(times[is_chosen[entries["site"]]]) for times, entries in parts])
        )

    def between(self, name: str, first: int, last: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Times, and entries of `site` and `value`, over a period."""
        for times, entries in self._held[name]:
            chosen = (times >= first) & (times <= last)
            yield (times, entries) if chosen.all() else (times[chosen], entries[chosen])
        for run in self._runs.get(name, ()):
            yield run.between(first, last)


def _are_among(values: np.ndarray, ordered: np.ndarray) -> bool:
    return bool(
        ordered.size
        and (ordered[np.searchsorted(ordered, values).clip(max=ordered.size - 1)] == values).all()
    )


class Duplicates:
    """Places values in an array, and keeps count of those that meet another."""

    def __init__(self) -> None:
        self.repeats = self.conflicts = 0
        self.where: list[str] = []

    def placed(
        self, values: np.ndarray, cells: np.ndarray, size: int, describe: Callable[[int], str]
    ) -> np.ndarray:
        """Equal values count once, and those that disagree as missing."""
        result = np.full(size, np.nan, values.dtype)
        result[cells] = values
        if np.count_nonzero(~np.isnan(result)) < cells.size:
            repeated, conflicts = (
                cells[pd.Index(cells).duplicated()],
                np.unique(cells[result[cells] != values]),
            )
            result[conflicts] = np.nan
            self.repeats, self.conflicts = self.repeats + repeated.size, self.conflicts + conflicts.size
            self.where += map(describe, repeated[:4].tolist())
        return result

    def report(self, name: str, label: str) -> None:
        """Warn, if there were any."""
        if self.repeats:
            warn(
                f"{label}, {name!r}: {self.repeats} duplicate report(s) ({examples(self.where)}). "
                f"Equal ones count once; {self.conflicts} that disagree count as missing."
            )
