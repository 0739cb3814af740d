"""The reports in a source's files, in order. Many small files are read in parallel."""

import os
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import xarray as xr
from dask.system import CPU_COUNT

from gpep_dask.errors import InputError, examples, warn
from gpep_dask.inputs import copies, datasets
from gpep_dask.inputs.files import TABLE_KINDS, kind_of, list_folder, state_of, stem, unpacked
from gpep_dask.inputs.notices import collected_warnings
from gpep_dask.inputs.records import Reports
from gpep_dask.inputs.sites import id_lookup, loose_id
from gpep_dask.inputs.source import StationSource
from gpep_dask.inputs.station_arrays import as_reports, read_station_file
from gpep_dask.inputs.station_tables import table_reports
from gpep_dask.inputs.tables import read_table, read_tables
from gpep_dask.locations import redacted

PARALLEL_FILES = 300
"""Fewer are read sooner than new processes start."""

_SMALL_FILE_BYTES, _BYTES_PER_ROUND = 8_000_000, 64_000_000
_MOST_PROCESSES = 8
_FILES_PER_COPY = 10  # at least
_MOST_FILES_WITH_WIDE_TABLES = 20

_Whole = tuple[list[Reports], list[Warning | str]]
"""A file's reports, and the warnings that reading it gave."""


@dataclass(frozen=True)
class StationFile:
    """One file, and the station that it is named after, if a list says so."""

    location: str
    size: int
    state: str
    station: str | None = None

    @property
    def unpacked_size(self) -> int:
        """Compressed files grow about tenfold."""
        return self.size * (10 if self.location.endswith((".gz", ".parquet")) else 1)


@dataclass(frozen=True)
class Reader:
    """How to read each file of a source."""

    source: StationSource
    wanted: Sequence[str] | None
    listed: Collection[str] = ()
    alone: bool = True

    def dataset_or_reports(self, location: str) -> xr.Dataset | Reports:
        """A NetCDF file or a Zarr store."""
        with datasets.open_dataset(location, self.source, self.wanted) as data:
            return read_station_file(data, self.source, redacted(location), self.wanted)

    def reports(self, file: StationFile) -> Iterator[Reports]:
        """Any file, in parts that fit in memory."""
        parts: Iterator[Reports]
        if kind_of(file.location, self.source) in TABLE_KINDS:
            tables = read_tables(file.location, self.source)
            parts = (table_reports(one, self.wanted, listed=self.listed, alone=self.alone) for one in tables)
        else:
            parts = as_reports(self.dataset_or_reports(file.location), redacted(file.location))
        for part in parts:
            if file.station is not None:
                part.rows["station"] = file.station
            yield part


def station_files(locations: list[str], source: StationSource) -> list[StationFile]:
    """The source's own files, and those in its `folder`."""
    named: list[tuple[str, str | None]] = [(location, None) for location in locations]
    named += [] if source.folder is None else _in_folder(source.folder, locations, source)
    return [StationFile(location, *state_of(location, source), station) for location, station in named]


def _in_folder(folder: str, locations: list[str], source: StationSource) -> list[tuple[str, str | None]]:
    is_table = kind_of(locations[0], source) in TABLE_KINDS
    with collected_warnings():  # the list is read again with the others
        rows = [table_reports(one, []).rows for one in read_tables(locations[0], source)] if is_table else []
    if not rows or "station" not in rows[0]:
        raise InputError(
            f"{source.label} must be a table of station ids, to go with a folder. Set names.station."
        )
    ids = list(dict.fromkeys(station for part in rows for station in part["station"].unique()))
    files = [
        one for file in list_folder(folder, source) if file not in locations for one in unpacked(file, source)
    ]
    by_stem = {stem(file): file for file in files}
    stems = id_lookup(by_stem)
    found = {station: stems.get(station) or stems.get(loose_id(station)) for station in ids}
    if absent := [station for station, name in found.items() if name is None]:
        message = (
            f"{len(absent)} station(s) of {source.label} have no file in {redacted(folder)} "
            f"({examples(absent)})"
        )
        if len(absent) < len(ids):
            warn(f"{message}; they are left out.")
        elif files and _names_its_station(files[0], source):
            return [(file, None) for file in files]
        else:
            raise InputError(
                f"{message}. Each file must be named after its station's id, or hold a column of ids."
            )
    return [(by_stem[name], station) for station, name in found.items() if name is not None]


def _names_its_station(location: str, source: StationSource) -> bool:
    return kind_of(location, source) in TABLE_KINDS and "station" in read_table(location, source).roles()


def read_reports(
    files: list[StationFile], source: StationSource, wanted: Sequence[str] | None
) -> Iterator[Reports]:
    """All reports, in parts that fit in memory."""
    own = [file for file in files if file.station is None]
    reader = Reader(source, wanted, _listed_ids(own, source), len(own) <= 2)
    for is_small, group in groupby(files, lambda file: file.size < _SMALL_FILE_BYTES):
        if len(run := list(group)) >= PARALLEL_FILES and is_small:
            yield from _in_parallel(reader, run)
        elif (processes := _copies_for(run)) > 1:
            yield from _with_warnings(copies.shared_map(partial(_read_whole, reader), run, processes))
        else:
            yield from (part for file in run for part in reader.reports(file))


def _listed_ids(files: list[StationFile], source: StationSource) -> set[str]:
    """The loose ids in any station list, by which a table with a column for each station is told."""
    ids: set[str] = set()
    for file in files if 1 < len(files) < _MOST_FILES_WITH_WIDE_TABLES else ():
        if file.size < _SMALL_FILE_BYTES and kind_of(file.location, source) in TABLE_KINDS:
            with collected_warnings():
                table = read_table(file.location, source)
            if column := table.roles().get("station"):
                ids |= set(map(loose_id, table.cells[column].unique()))
    return ids


def _in_parallel(reader: Reader, files: list[StationFile]) -> Iterator[Reports]:
    import joblib

    # Rounds bound what waits in memory.
    size = max(sum(file.unpacked_size for file in files), 1)
    length = max(_MOST_PROCESSES, _BYTES_PER_ROUND * len(files) // size)
    with joblib.Parallel(min(joblib.cpu_count(), _MOST_PROCESSES), return_as="generator") as pool:
        for start in range(0, len(files), length):
            yield from _with_warnings(
                pool(joblib.delayed(_read_whole)(reader, file) for file in files[start : start + length])
            )


def _copies_for(files: list[StationFile]) -> int:
    """How many copies of this process, itself included, are worth making for some files."""
    if not copies.are_safe() or sum(file.unpacked_size for file in files) > _BYTES_PER_ROUND:
        return 1
    # Copies would share their position in an open archive, and their connections to a server.
    if not all(os.path.isfile(file.location) for file in files):  # noqa: PTH113  Path fails on long URLs
        return 1
    return min(CPU_COUNT, _MOST_PROCESSES, len(files) // _FILES_PER_COPY)


def _with_warnings(results: Iterable[_Whole]) -> Iterator[Reports]:
    for parts, caught in results:
        for message in caught:
            warnings.warn(message, stacklevel=1)
        yield from parts


def _read_whole(reader: Reader, file: StationFile) -> _Whole:
    with collected_warnings() as caught:
        return list(reader.reports(file)), [one.message for one in caught]
