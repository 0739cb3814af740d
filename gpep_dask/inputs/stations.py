"""Station records, in one form."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpep_dask.errors import InputError, examples, warn
from gpep_dask.inputs import datasets
from gpep_dask.inputs.files import find_files, kind_of, list_folder, stem
from gpep_dask.inputs.names import missing_role, require
from gpep_dask.inputs.records import gather
from gpep_dask.inputs.source import StationSource
from gpep_dask.inputs.station_arrays import read_station_file
from gpep_dask.inputs.station_tables import Reports, table_reports
from gpep_dask.inputs.tables import read_table
from gpep_dask.locations import redacted
from gpep_dask.numerics.layout import POSITION_ATTRS
from gpep_dask.preparation.accumulations import with_declared_accumulation
from gpep_dask.preparation.quality import KEEP_CROSSED
from gpep_dask.preparation.stamps import on_regular_steps
from gpep_dask.preparation.units import convert_units, elevation_in_metres, with_declared_units
from gpep_dask.spelling import match

_COORDINATES = ("station", "time", "lat", "lon", "elev", "variable")


def open_stations(
    path: str | os.PathLike | Sequence, variables: Sequence[str] | None = None, **options: Any
) -> xr.Dataset:
    """Open station records from long or wide tables, NetCDF, Zarr, or a list plus a folder of files.

    Parameters
    ----------
    path
        A path, URL, pattern or folder, or a list of them. A table with positions but no dates serves as
        the station list of the others.
    variables
        Those to read; default: all that are numeric.
    **options
        The keys of a source in a case file: `names`, `units`, `crs`, `folder` and so on.

    Returns
    -------
    xarray.Dataset
        On ``(time, station)``, or ``station`` alone if the files have no dates, with `lat`, `lon` and,
        where given, `elev` in metres. Missing values are NaN.
    """
    return read_stations(StationSource.parse({"path": path, **options}, "open_stations"), variables)


def read_stations(
    source: StationSource,
    variables: Sequence[str] | None = None,
    columns: Sequence[str] = (),
    *,
    as_points: bool = False,
) -> xr.Dataset:
    """As `open_stations`. `columns` describe the stations, such as static predictors."""
    variables = (
        None if variables is None else [name for name in variables if name not in ("lat", "lon", "elev")]
    )
    wanted = None if variables is None else [*variables, *columns]
    parts = _read_files(source, wanted)
    if len(parts) == 1 and isinstance(parts[0], xr.Dataset):
        stations, offered = parts[0].drop_attrs(deep=False), parts[0].attrs["others"]
        if (
            stations.indexes["station"].has_duplicates
            or stations["lat"].isnull().any()
            or stations["lon"].isnull().any()
        ):
            stations = _combine([_as_reports(parts[0], source.label)], source, variables or ())
    else:
        reports = [part if isinstance(part, Reports) else _as_reports(part, source.label) for part in parts]
        stations, offered = (
            _combine(reports, source, [] if as_points else variables or ()),
            [name for one in reports for name in one.others],
        )
    if wanted is not None:
        names = {
            name: match(name, stations.data_vars) or require(name, offered, source.label) for name in wanted
        }
        for name in [name for name, found in names.items() if found not in stations]:
            raise InputError(
                f"{name!r} in {source.label} is not one number per station and time. Choose another variable."
            )
        stations = stations.drop_vars(stations.data_vars).assign(
            {name: stations[found] for name, found in names.items()}
        )
    stations = with_declared_units(datasets.in_time_order(stations, source.label), source.units, source.label)
    stations = datasets.loaded_if_small(_with_checked_positions(stations, source))
    stations = with_declared_accumulation(on_regular_steps(stations, source.label), source.accumulated)
    return stations.assign_attrs({KEEP_CROSSED: 1} if source.keep_crossed else {})


def _read_files(source: StationSource, wanted: Sequence[str] | None) -> list[xr.Dataset | Reports]:
    files = find_files(source)
    tables = {file: read_table(file, source) for file in files if kind_of(file, source) in ("text", "xlsx")}
    listed = (
        [cell for table in tables.values() for cell in table.cells.head(100_000).to_numpy().ravel()]
        if 1 < len(tables) < 20
        else []
    )

    def read(file: str) -> xr.Dataset | Reports:
        if file in tables or kind_of(file, source) in ("text", "xlsx"):
            table = tables.get(file) or read_table(file, source)
            return table_reports(table, wanted, listed=set(listed), alone=len(files) <= 2)  # type: ignore[arg-type]
        with datasets.open_dataset(file, source) as data:
            return read_station_file(data, source, redacted(file), wanted)

    parts = [read(file) for file in files]
    if source.folder is None:
        return parts
    if not isinstance(parts[0], Reports) or "station" not in parts[0].rows:
        raise InputError(
            f"{source.label} must be a table of station ids, to go with a folder. Set names.station."
        )
    by_id = {stem(file).casefold(): file for file in list_folder(source.folder, source) if file not in files}
    ids = list(parts[0].rows["station"].unique())
    if absent := [name for name in ids if name.casefold() not in by_id]:
        message = (
            f"{len(absent)} station(s) of {source.label} have no file in {redacted(source.folder)} "
            f"({examples(absent)})"
        )
        if len(absent) == len(ids):
            raise InputError(f"{message}. Each file must be named after its station's id.")
        warn(f"{message}; they are left out.")
    for name in (name for name in ids if name.casefold() in by_id):
        part = read(by_id[name.casefold()])
        part = part if isinstance(part, Reports) else _as_reports(part, name)
        part.rows["station"] = name
        parts.append(part)
    return parts


def _as_reports(stations: xr.Dataset, label: str) -> Reports:
    sizes = dict(stations.sizes)
    rows = pd.DataFrame(
        {name: one.set_dims(sizes).values.ravel() for name, one in stations.variables.items()}
    )
    units = {
        str(name): one.attrs["units"] for name, one in stations.variables.items() if "units" in one.attrs
    }
    return Reports(rows, label, units, stations.attrs["others"])


def _combine(parts: list[Reports], source: StationSource, series: Sequence[str]) -> xr.Dataset:
    units: dict[str, str] = {}
    spellings: list[str] = []
    for part in parts:
        _harmonise(part, units, spellings)
    lists = [part for part in parts if "time" not in part.rows and {"lat", "station"} <= set(part.rows)]
    needs_list = any("time" in part.rows or "lat" not in part.rows for part in parts) or source.folder
    lists = parts[:1] if source.folder else lists if needs_list else []
    reports = [part for part in parts if not any(part is one for one in lists)]
    for part in reports:
        if "station" not in part.rows and "lat" not in part.rows:
            part.rows["station"] = stem(part.label)
        if "time" not in part.rows and any("time" in other.rows for other in reports):
            raise missing_role("time", part.others, source, part.label)
    if not all("station" in part.rows for part in reports):
        reports = [
            Reports(part.rows.drop(columns="station", errors="ignore"), part.label, others=part.others)
            for part in reports
        ]
    rows = pd.concat([part.rows for part in reports], ignore_index=True)
    if lists:
        rows = _with_list(rows, pd.concat([part.rows for part in lists]), source.label)
    if "lat" not in rows or rows["lat"].isna().all():
        error = missing_role("lat", parts[0].others, source, parts[0].label)
        raise InputError(f"{error} Or add a station list with lat and lon to the path.")
    return gather(rows, units, [match(name, rows.columns) or name for name in series], source.label)


def _harmonise(part: Reports, units: dict[str, str], spellings: list[str]) -> None:
    """Give a file the spelling and the units of the files before it."""
    for name in [name for name in part.rows.columns if name not in _COORDINATES or name == "elev"]:
        known = match(name, spellings) or name
        known = name if known in part.rows else known
        spellings += [known] * (known not in spellings)
        if name in part.units and units.setdefault(known, part.units[name]) != part.units[name]:
            values = xr.DataArray(
                part.rows[name].to_numpy(float), name=name, attrs={"units": part.units[name]}
            )
            part.rows[name] = convert_units(values, units[known]).values
        if known != name:
            part.rows = part.rows.rename(columns={name: known})


def _with_list(rows: pd.DataFrame, listing: pd.DataFrame, label: str) -> pd.DataFrame:
    """Attach a station list, whose order and positions win over the files' own."""
    listing = listing.drop(columns="variable", errors="ignore")
    if (repeated := listing["station"].duplicated()).any():
        warn(
            f"{label} lists {repeated.sum()} station(s) twice ({examples(listing['station'][repeated])}); "
            "the first entry counts."
        )
    if (unlisted := ~rows["station"].isin(listing["station"])).any():
        ids = rows["station"][unlisted].unique()
        warn(
            f"{label}: {len(ids)} station(s) with reports are not in the list and are left out "
            f"({examples(ids)})."
        )
    own = rows.drop(columns=[name for name in listing.columns if name != "station"], errors="ignore")
    return listing[~repeated].merge(own, on="station")


def _with_checked_positions(stations: xr.Dataset, source: StationSource) -> xr.Dataset:
    lat, lon = (stations[name].values.astype(float) for name in ("lat", "lon"))
    if not lat.size:
        raise InputError(f"{source.label} holds no station with a position. Check its ids and coordinates.")
    if (impossible := (np.abs(lat) > 90) | (np.abs(lon) > 360)).any():
        shown = (
            f"{name} at {a:g}, {b:g}"
            for name, a, b in zip(
                stations["station"].values[impossible], lat[impossible], lon[impossible], strict=True
            )
        )
        raise InputError(
            f"{source.label}: {impossible.sum()} station(s) have an impossible latitude or longitude "
            f"({examples(shown)}). "
            "If the two are swapped, set names.lat and names.lon; "
            "if they are projected, set names.x, names.y and crs."
        )
    coords = {"lat": ("station", lat, POSITION_ATTRS["lat"]), "lon": ("station", lon, POSITION_ATTRS["lon"])}
    stations = stations.assign_coords(coords)
    return (
        stations.assign_coords(elev=elevation_in_metres(stations["elev"].astype(float)).variable)
        if "elev" in stations.coords
        else stations
    )
