"""What lets a store follow revised reports: a digest of each step, and a lasting order of the stations."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpep_dask.errors import StoreError, examples
from gpep_dask.execution.job import ROSTER, StoredGroups
from gpep_dask.numerics.hashing import key_of
from gpep_dask.numerics.steps import seconds
from gpep_dask.preparation.blocks import loaded, time_blocks
from gpep_dask.preparation.checks.checker import Checker

_PLACE = ("lat", "lon", "elev")
_ODD = np.uint64(0x9E3779B97F4A7C15)


def site_keys(name: str, columns: Iterable[np.ndarray]) -> np.ndarray:
    """A key for each site, from its position and whatever else is known of it."""
    keys = np.full(1, key_of(name))
    for column in columns:
        keys = _mixed(keys + _bits(column))
    return keys


def step_digests(values: xr.DataArray, keys: np.ndarray, weights: xr.DataArray | None = None) -> np.ndarray:
    """For each step, a sum over its reports, to which neither the sites' order nor silent sites matter."""
    digests = []
    for steps in time_blocks(values):
        block = loaded(values, steps)
        reports = _by_site(block, keys)
        hashed = _mixed(keys + _bits(reports))
        if weights is not None:
            hashed = _mixed(hashed + _bits(_by_site(loaded(weights, steps).broadcast_like(block), keys)))
        digests.append(np.where(np.isfinite(reports), hashed, 0).sum(axis=1, dtype=np.uint64))
    return np.concatenate(digests)


def decision_digests(checker: Checker, stations: xr.Dataset) -> np.ndarray:
    """The same of the user's decisions."""
    digests, ids = np.zeros(stations.sizes.get("time", 1), np.uint64), stations["station"].values
    for name in checker.kinds:
        for ruling in checker.rulings(stations, name):
            digests[ruling.start : ruling.stop] += key_of(name, ids[ruling.station], ruling.keep)
    return digests


def by_time(parts: Iterable[tuple[xr.Dataset, np.ndarray]]) -> dict[int, int]:
    """The digests of some datasets' steps, added up by their `seconds`. Undated reports are at 0."""
    total: dict[int, int] = {}
    for data, digests in parts:
        times = seconds(data["time"].values).tolist() if "time" in data.dims else [0]
        for time, digest in zip(times, digests.tolist(), strict=True):
            total[time] = (total.get(time, 0) + digest) % 2**64
    return total


def roster(stations: xr.Dataset, stored: StoredGroups) -> dict[str, list[Any]]:
    """The `station_labels` of the stations that the store has, as it has them, and then of any new ones.

    Stored parameters and blocks go by position. So a station that has left stays, without reports.
    """
    now = pd.DataFrame({key: one.values for key, one in station_labels(stations).items()})
    recorded = stored.read(ROSTER)
    if recorded is None and "stations" in stored.groups():  # from before stores had a roster
        group = stored.open_unchunked("stations")
        recorded = {key: group[key].values.tolist() for key in now if key in group.variables}
    if not recorded:
        return now.to_dict("list")
    before, position = pd.DataFrame(recorded), ["station_lat", "station_lon"]
    if before[position].equals(now[position]):  # at most their names have changed
        return now.to_dict("list")
    _refuse_shifted_ids(*(one.set_index("station")[position] for one in (before, now)))
    both = pd.concat([before, now])
    latest = both.drop_duplicates("station", keep="last").set_index("station")
    return latest.loc[both["station"].unique()].reset_index().to_dict("list")


def _refuse_shifted_ids(before: pd.DataFrame, now: pd.DataFrame) -> None:
    """Row numbers as ids shift when a station joins or leaves, and would give each another's climatology."""
    earlier, later = (dict(zip(one.index, one.itertuples(index=False), strict=True)) for one in (before, now))
    taken = set(earlier.values())
    if shifted := [
        name for name, place in later.items() if earlier.get(name, place) != place and place in taken
    ]:
        raise StoreError(
            f"The station(s) {examples(shifted)} now lie where the store has others, so their ids have "
            "shifted. An update needs lasting ids: give the stations such, or run with --overwrite."
        )


def in_stored_order(stations: xr.Dataset, stored: StoredGroups) -> xr.Dataset:
    """The stations of the store's `roster`."""
    listed = stored.read(ROSTER)
    if listed is None or listed["station"] == stations["station"].values.tolist():
        return stations
    flags = {name: 0 for name, one in stations.variables.items() if one.dtype.kind == "i"}
    ordered = stations.reindex(station=np.array(listed["station"], object), fill_value=flags)
    for name in (name for name in _PLACE if name in ordered.variables):
        ordered[name] = ordered[name].copy(data=np.array(listed[f"station_{name}"]))
    return ordered.assign(
        {name: one.variable.chunk({"station": -1}) for name, one in ordered.data_vars.items() if one.chunks}
    )


def station_labels(stations: xr.Dataset) -> Mapping[str, xr.Variable]:
    """The coordinates of the group `stations`."""
    places = {
        f"station_{name}": stations[name].variable.compute(scheduler="synchronous").astype(float)
        for name in _PLACE
        if name in stations.variables
    }
    return {"station": stations["station"].variable, **places}


def _by_site(block: xr.DataArray, keys: np.ndarray) -> np.ndarray:
    return block.transpose("time", ..., missing_dims="ignore").values.reshape(-1, keys.size)


def _bits(values: np.ndarray) -> np.ndarray:
    single = np.nan_to_num(np.asarray(values, np.float32), nan=-1e38) + np.float32(0)  # -0.0 becomes 0.0
    return single.view(np.uint32).astype(np.uint64)


def _mixed(values: np.ndarray) -> np.ndarray:
    for _ in range(2):
        values = (values ^ (values >> np.uint64(32))) * _ODD
    return values ^ (values >> np.uint64(29))
