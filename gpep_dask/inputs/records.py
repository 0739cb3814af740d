"""Rows of reports, from any layout, gathered into ``(time, station)`` arrays."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from gpep_dask.errors import examples, warn
from gpep_dask.numerics.sphere import distance_km, unit_vectors

_MOVED_KM, _MOVED_METRES = 1.0, 50.0
_COORDINATES = ("lat", "lon", "elev")


def gather(rows: pd.DataFrame, units: Mapping[str, str], series: Collection[str], label: str) -> xr.Dataset:
    """From rows with `lat`, `lon` and optionally `station`, `time` and `elev`; other columns are values,
    but for `variable`, which tells rows of one place and time apart.

    A column outside `series` that never changes at a station is taken to describe the station.
    """
    rows = _located(rows.reset_index(drop=True), label)
    rows["station"] = _identify_by_position(rows) if "station" not in rows else _split_moved(rows, label)
    codes, ids = pd.factorize(rows["station"])
    stations = rows.drop(columns=["station", "time", "variable"], errors="ignore").groupby(codes)
    first = stations.first()
    coords = {
        "station": np.array(ids, object),
        **{name: ("station", first[name].to_numpy(float)) for name in _COORDINATES if name in rows},
    }
    result = xr.Dataset(coords=coords)
    steps, times = pd.factorize(rows["time"], sort=True) if "time" in rows else (0 * codes, None)
    if times is not None:
        result = result.assign_coords(time=np.asarray(times))
    for name in first.columns.drop(list(_COORDINATES), errors="ignore"):
        values = rows[name].to_numpy(float)
        fixed = (
            name not in series
            and len(rows) > len(ids)
            and first[name].nunique() > 1
            and (values == first[name].to_numpy()[codes]).all()
        )
        if times is None or fixed:
            result[name] = (
                "station",
                _without_conflicts(values, codes, len(ids), rows, name, label)
                if times is None
                else first[name].to_numpy(float),
            )
        else:
            cells = _without_conflicts(
                values, steps * len(ids) + codes, len(times) * len(ids), rows, name, label
            )
            result[name] = ("time", "station"), cells.reshape(len(times), -1).astype(np.float32)
    for name in set(units) & set(map(str, result.variables)) - {"time", "station"}:
        result[name].attrs["units"] = units[name]
    return result


def _located(rows: pd.DataFrame, label: str) -> pd.DataFrame:
    """Fill a station's position from its other rows, and drop rows that have none."""
    if "station" in rows:
        for name in _COORDINATES:
            if name in rows and rows[name].isna().any():
                rows[name] = rows[name].groupby(rows["station"]).ffill().groupby(rows["station"]).bfill()
    lost = rows["lat"].isna() | rows["lon"].isna()
    if lost.any():
        which = f" (station {examples(rows['station'][lost].unique())})" if "station" in rows else ""
        warn(f"{label}: {lost.sum()} row(s) without a position were dropped{which}.")
    return rows[~lost].copy()


def _identify_by_position(rows: pd.DataFrame) -> np.ndarray:
    """Number the places; rows at one place and time are different instruments."""
    keys = [rows[name] for name in ("lat", "lon", "time", "variable") if name in rows]
    instrument = rows.groupby(keys).cumcount()
    return (
        (rows.groupby([rows["lat"], rows["lon"], instrument], sort=False).ngroup() + 1).astype(str).to_numpy()
    )


def _split_moved(rows: pd.DataFrame, label: str) -> np.ndarray:
    columns = ["station", *(name for name in _COORDINATES if name in rows)]
    place = rows.groupby(columns, sort=False, dropna=False).ngroup().to_numpy()
    places = rows[columns].iloc[np.unique(place, return_index=True)[1]].reset_index(drop=True)
    ids, moved = places["station"].to_numpy(object).copy(), []
    for station, group in places[places["station"].duplicated(keep=False)].groupby("station", sort=False):
        positions = unit_vectors(group["lat"], group["lon"])
        heights = group["elev"].to_numpy() if "elev" in group else np.zeros(len(group))
        sites: list[int] = []
        for i, row in enumerate(group.index):
            near = [
                k
                for k, j in enumerate(sites)
                if distance_km(positions[i], positions[j]) <= _MOVED_KM
                and not abs(heights[i] - heights[j]) > _MOVED_METRES
            ]
            sites += [] if near else [i]
            site = near[0] if near else len(sites) - 1
            ids[row] = f"{station}#{site + 1}" if site else station
        moved += [station] * (len(sites) > 1)
    if moved:
        warn(
            f"{label}: {len(moved)} station(s) move by more than {_MOVED_KM:g} km or {_MOVED_METRES:g} m "
            "in height "
            f"({examples(moved)}). Each site counts as a station of its own, named like {moved[0]}#2."
        )
    return ids[place]


def _without_conflicts(
    values: np.ndarray, cells: np.ndarray, size: int, rows: pd.DataFrame, name: str, label: str
) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(values))
    result = np.full(size, np.nan)
    result[cells[known]] = values[known]
    repeated = known[pd.Index(cells[known]).duplicated()]
    if repeated.size:
        conflicts = np.unique(cells[known][result[cells[known]] != values[known]])
        result[conflicts] = np.nan
        shown = rows.iloc[repeated[:4]]
        where = shown["station"] + (" " + shown["time"].astype(str) if "time" in shown else "")
        warn(
            f"{label}, {name!r}: {repeated.size} duplicate report(s) ({examples(where)}). "
            "Equal ones count once; "
            f"{conflicts.size} that disagree count as missing."
        )
    return result
