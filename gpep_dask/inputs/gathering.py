"""The reports of all files as one dataset: in memory, or staged as Zarr if there are many."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import cache as once
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpep_dask.errors import InputError, warn
from gpep_dask.inputs import cache
from gpep_dask.inputs.files import stem
from gpep_dask.inputs.names import missing_role
from gpep_dask.inputs.notices import collected_warnings, condensed
from gpep_dask.inputs.records import COORDINATES, SITE, Duplicates, Records, Reports
from gpep_dask.inputs.sites import located, numbered_by_position, with_list
from gpep_dask.inputs.source import StationSource
from gpep_dask.inputs.staging import publish_staged, write_staged
from gpep_dask.preparation.times import shown
from gpep_dask.preparation.units import convert_units, parse_units
from gpep_dask.preparation.variables import PROVIDER
from gpep_dask.spelling import match

OTHERS = "others"
"""The attribute that lists all that the files offer."""

HELD_CELLS = 30_000_000
"""Beyond this many steps times stations times variables, the result is staged."""
MOST_CELLS = 20_000_000_000
MOST_WHOLE_ROWS = 10_000_000
"""Of rows without dates or without ids, which must be seen together."""


def gather(
    parts: Iterable[Reports],
    source: StationSource,
    series: Sequence[str],
    entry: Path,
    *,
    needs_positions: bool,
) -> xr.Dataset:
    """A column outside `series` that never changes at a station is taken to describe the station.

    Many reports are left at `entry` in the cache, and read from there as they are needed.
    """
    caught: list[warnings.WarningMessage] = []
    try:
        with collected_warnings() as caught, ExitStack() as stack:
            scratch = once(lambda: stack.enter_context(cache.scratch_folder()))
            gathering = _Gathering(source, Records(series, scratch), needs_positions)
            for part in parts:
                gathering.add(part)
            stations = gathering.stations()
            if "time" not in stations.dims:
                return stations
            names = [name for name in gathering.records.names if name not in stations]
            cells = stations.sizes["time"] * stations.sizes["station"] * len(names)
            if not gathering.records.is_on_disk and cells <= HELD_CELLS:
                stations = stations.assign({name: gathering.variable(name, stations) for name in names})
                return (
                    stations[list(dict.fromkeys([*gathering.records.names, *stations]))]
                    if names
                    else stations
                )
            _check_size(stations, cells, source.label)
            gathering.records.spill()
            folder, attrs = scratch() / "staged", {name: gathering.attrs[name] for name in names}
            write_staged(folder, stations, attrs, partial(gathering.blocks, stations))
            return publish_staged(folder, entry, condensed(caught))
    finally:
        for message in condensed(caught):
            warn(message)


def _check_size(stations: xr.Dataset, cells: int, label: str) -> None:
    if cells > MOST_CELLS:
        raise InputError(
            f"{label} has {stations.sizes['station']} stations at {stations.sizes['time']} distinct "
            "times, which "
            f"makes {cells:.2g} values; the limit is {MOST_CELLS:.0g}. Put the reports on common steps, "
            "or give fewer stations, years or variables."
        )


class _Gathering:
    def __init__(self, source: StationSource, records: Records, needs_positions: bool) -> None:
        self.records, self._source, self._needs_positions = records, source, needs_positions
        self._whole: list[Reports] = []
        self.attrs: dict[str, dict[str, Any]] = {}
        self._offered: dict[str, None] = {}
        self._first: Reports | None = None
        self._columns = np.zeros(0, int)

    def add(self, part: Reports) -> None:
        self._harmonise(part)
        self._offered |= dict.fromkeys(part.others)
        self._first = self._first or Reports(pd.DataFrame(), part.label, others=part.others)
        if "station" not in part.rows and "lat" not in part.rows:
            part.rows["station"] = stem(part.label)
        if "time" in part.rows and "station" in part.rows:
            self.records.add(part.rows, part.label)
            return
        self._whole.append(part)
        if sum(len(one.rows) for one in self._whole) > MOST_WHOLE_ROWS:
            role = "station" if "time" in part.rows else "time"
            error = missing_role(role, part.others, self._source, part.label)
            raise InputError(f"{error} Without it, the limit is {MOST_WHOLE_ROWS:,} rows.")

    def _harmonise(self, part: Reports) -> None:
        """Give a file the spelling and the units of the files before it."""
        for name in [name for name in part.rows.columns if name not in COORDINATES or name == "elev"]:
            known = match(name, self.attrs) or name
            known, own = name if known in part.rows else known, part.attrs.get(name, {})
            if name == "elev" and parse_units(own.get("units", "")) is None:
                own = {"units": "m"}
            attrs = self.attrs.setdefault(known, dict(own))
            if ("units" in own) != ("units" in attrs):
                warn(
                    f"{part.label}: only some files state the units of {name!r}; the others are taken to "
                    "share them."
                )
            if "units" in own and attrs.setdefault("units", own["units"]) != own["units"]:
                values = xr.DataArray(part.rows[name].to_numpy(float), name=name, attrs=own)
                part.rows[name] = convert_units(values, attrs["units"]).values
            if known != name:
                part.rows = part.rows.rename(columns={name: known})

    def stations(self) -> xr.Dataset:
        """The coordinates, and all that has no time."""
        lists, undated = self._sort_whole()
        sites = self.records.sites() if self.records.count else self._undated_rows(undated)
        if lists:
            sites = with_list(sites, pd.concat([part.rows for part in lists]), self._source.label)
        sites = self._located(sites.drop(columns=["file", "variable"], errors="ignore"))
        codes, ids = pd.factorize(sites["station"])
        first = sites.drop(columns="station").groupby(codes).first()
        coords = {name: ("station", first[name].to_numpy(float)) for name in SITE[1:] if name in first}
        stations = xr.Dataset(coords={"station": np.array(ids, object), **coords})
        for name in first.columns.drop(list(SITE), errors="ignore"):
            values, duplicates = sites[name].to_numpy(float), Duplicates()
            known = np.isfinite(values)
            stations[name] = (
                "station",
                duplicates.placed(values[known], codes[known], len(ids), ids.__getitem__),
            )
            if not self.records.count:
                duplicates.report(name, self._source.label)
        if self.records.count:
            stations = self._with_times(stations, sites.index.to_numpy(), codes)
        for name in set(self.attrs) & set(stations.variables):
            stations[name].attrs = self.attrs[name]
        return stations.assign_attrs({OTHERS: list(self._offered)})

    def _sort_whole(self) -> tuple[list[Reports], list[Reports]]:
        """The station lists, and the reports without dates. Those with dates get ids and join the records."""
        if anonymous := [part for part in self._whole if "time" in part.rows]:
            rows = pd.concat([part.rows for part in anonymous], ignore_index=True)
            self.records.add(numbered_by_position(rows, self._source.label), anonymous[0].label)
        undated = [part for part in self._whole if "time" not in part.rows]
        needs_list = (
            self.records.count or self._source.folder or any("lat" not in part.rows for part in undated)
        )
        lists = [part for part in undated if needs_list and {"lat", "station"} <= set(part.rows)]
        lists = undated[:1] if self._source.folder else lists
        undated = [part for part in undated if not any(part is one for one in lists)]
        if undated and self.records.count:
            # Beside reports that lack positions, a table without dates is meant as their list.
            is_list = not lists and "lat" not in self.records.sites()
            role = ("station" if "lat" in undated[0].rows else "lat") if is_list else "time"
            raise missing_role(role, undated[0].others, self._source, undated[0].label)
        if not undated and not self.records.count:
            raise InputError(
                f"{self._source.label} holds no reports. Check the files and the variables' names."
            )
        return lists, undated

    def _undated_rows(self, parts: list[Reports]) -> pd.DataFrame:
        rows = pd.concat([part.rows.assign(file=part.label) for part in parts], ignore_index=True)
        if not all("station" in part.rows for part in parts):
            rows = numbered_by_position(rows, self._source.label)
        return rows.astype({"station": object})

    def _located(self, sites: pd.DataFrame) -> pd.DataFrame:
        if "lat" in sites and "lon" in sites and sites["lat"].notna().any():
            return located(sites, self._source.label)
        assert self._first is not None
        provider = next((attrs[PROVIDER] for attrs in self.attrs.values() if PROVIDER in attrs), None)
        if provider is None:
            error = missing_role("lat", self._first.others, self._source, self._first.label)
            raise InputError(f"{error} Or add a station list with lat and lon to the path.")
        message = (
            f"{self._first.label} is from {provider} and gives no positions. Add a station list to the path."
        )
        if self._needs_positions:
            raise InputError(message)
        warn(message)
        return sites.assign(lat=np.nan, lon=np.nan)

    def _with_times(self, stations: xr.Dataset, sites: np.ndarray, codes: np.ndarray) -> xr.Dataset:
        self._columns = np.full(self.records.site_count, -1)
        self._columns[sites] = codes
        for name, by_site in self.records.constants().items():
            values = pd.Series(by_site[sites]).groupby(codes)
            is_fixed = (values.nunique() == 1).all() and values.first().nunique() > 1
            if name not in stations and is_fixed and self.records.count > stations.sizes["station"]:
                stations[name] = "station", values.first().to_numpy()
        return stations.assign_coords(time=self.records.times_of(sites).astype("datetime64[s]"))

    def blocks(self, stations: xr.Dataset, name: str, length: int) -> Iterator[tuple[slice, np.ndarray]]:
        """The values of one name, so many steps at a time."""
        ids, dates, duplicates = stations["station"].values, stations["time"].values, Duplicates()
        clock = dates.astype("datetime64[s]").view(np.int64)
        for start in range(0, clock.size, length):
            steps = pd.Index(clock[start : start + length])
            cells, values = [np.zeros(0, int)], [np.zeros(0, np.float32)]
            for times, entries in self.records.between(name, steps[0], steps[-1]):
                columns = self._columns[entries["site"]]
                kept = slice(None) if columns.min(initial=0) >= 0 else columns >= 0
                cells.append(steps.get_indexer(times[kept]) * ids.size + columns[kept])
                values.append(entries["value"][kept])

            def describe(cell: int, start: int = start) -> str:
                return f"{ids[cell % ids.size]} {shown(dates[start + cell // ids.size])}"

            block = duplicates.placed(
                np.concatenate(values), np.concatenate(cells), steps.size * ids.size, describe
            )
            yield slice(start, start + steps.size), block.reshape(steps.size, ids.size)
        duplicates.report(name, self._source.label)

    def variable(self, name: str, stations: xr.Dataset) -> xr.Variable:
        """All values of one name, in memory."""
        ((_, values),) = self.blocks(stations, name, stations.sizes["time"])
        return xr.Variable(("time", "station"), values, self.attrs[name])
