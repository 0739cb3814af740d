"""Which station each report belongs to: ids, station lists, positions and moves."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from gpep_dask.errors import InputError, examples, warn
from gpep_dask.inputs.files import stem
from gpep_dask.numerics.sphere import distance_km, unit_vectors

_MOVED_KM, _MOVED_METRES = 1.0, 50.0
_POSITION = ("lat", "lon", "elev")


def loose_id(station: str) -> str:
    """An id without what spreadsheets and portals add or drop: case, leading zeros, a prefix, a hyphen."""
    bare = station.casefold().removeprefix("ghcnd:")
    return bare.replace("-", "").lstrip("0") if re.fullmatch(r"\d+|\d{6}-\d{5}", bare) else bare


def id_lookup(known: Iterable[str]) -> dict[str, str]:
    """Each known id under itself, and under its loose form where that is its alone."""
    loose = {station: loose_id(station) for station in known}
    uses = Counter(loose.values())
    return {form: station for station, form in loose.items() if uses[form] == 1} | {one: one for one in loose}


def with_list(sites: pd.DataFrame, listing: pd.DataFrame, label: str) -> pd.DataFrame:
    """Attach a station list, whose ids, order and positions win over the files' own. The index is kept."""
    listing = listing.drop(columns="variable", errors="ignore").astype({"station": object})
    if (repeated := listing["station"].duplicated()).any():
        warn(
            f"{label} lists {repeated.sum()} station(s) twice ({examples(listing['station'][repeated])}); "
            "the first entry counts."
        )
    listing = listing[~repeated.to_numpy()]
    known = id_lookup(listing["station"])
    alone = sites.groupby("file")["station"].transform("nunique") == 1
    ids = pd.Series(
        [
            known.get(station)
            or known.get(loose_id(station))
            or (known.get(stem(file)) if is_alone else None)
            for station, file, is_alone in zip(sites["station"], sites["file"], alone, strict=True)
        ],
        sites.index,
        object,
    )
    unlisted = sites["station"][ids.isna()].unique()
    if ids.isna().all():
        raise InputError(
            f"{label}: no station with reports ({examples(unlisted)}) is in the station list "
            f"({examples(listing['station'])}). Give the list that belongs to them, or set names.station "
            "to the column of ids."
        )
    if len(unlisted):
        warn(
            f"{label}: {len(unlisted)} station(s) with reports are not in the list and are left out "
            f"({examples(unlisted)})."
        )
    own = sites.drop(columns=listing.columns, errors="ignore").assign(station=ids).dropna(subset="station")
    return listing.merge(own.rename_axis("site").reset_index(), on="station").set_index("site")


def located(sites: pd.DataFrame, label: str) -> pd.DataFrame:
    """Fill a station's position from its other rows, drop what has none, and tell its sites apart."""
    sites = sites.copy()
    for name in _POSITION:
        if name in sites and sites[name].isna().any():
            sites[name] = sites[name].groupby(sites["station"]).ffill().groupby(sites["station"]).bfill()
    if (lost := sites["lat"].isna() | sites["lon"].isna()).any():
        ids = sites["station"][lost].unique()
        warn(f"{label}: {len(ids)} station(s) without a position were dropped ({examples(ids)}).")
    sites = sites[~lost]
    return sites.assign(station=_split_moved(sites, label))


def numbered_by_position(rows: pd.DataFrame, label: str) -> pd.DataFrame:
    """Give ids to rows without any. Rows at one place and time are different instruments."""
    if (lost := rows["lat"].isna() | rows["lon"].isna()).any():
        warn(f"{label}: {lost.sum()} row(s) without a position were dropped.")
    rows = rows[~lost]
    keys = [rows[name] for name in ("lat", "lon", "time", "variable") if name in rows]
    instrument = rows.groupby(keys, observed=True).cumcount()
    numbers = rows.groupby([rows["lat"], rows["lon"], instrument], sort=False).ngroup().to_numpy()
    ids = [str(number + 1) for number in range(numbers.max(initial=-1) + 1)]
    # Heights differ from row to row without making another station.
    heights = {"elev": rows["elev"].groupby(numbers).transform("first")} if "elev" in rows else {}
    return rows.assign(station=pd.Categorical.from_codes(numbers, ids), **heights)


def _split_moved(rows: pd.DataFrame, label: str) -> np.ndarray:
    columns = ["station", *(name for name in _POSITION if name in rows)]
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
