"""The digests by which an EnSI-GAP store notices revised reports."""

from functools import partial

import xarray as xr

from gpep_dask.case.ensi_gap.networks import Networks
from gpep_dask.case.revisions import by_time, decision_digests, roster, site_keys, step_digests
from gpep_dask.execution.job import Revisable
from gpep_dask.inputs.digest import digest
from gpep_dask.methods.ensi_gap.observations import ERROR_FACTOR, heights_of, site_positions
from gpep_dask.numerics.hashing import key_of
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.steps import seconds
from gpep_dask.preparation.checks.checker import Checker


def revisable(networks: Networks, checker: Checker) -> Revisable:
    """Of stations and radar alike, at the steps of the analysis."""
    places = [
        digest(one.data.coords.to_dataset().drop_dims("time", errors="ignore")) for one in networks.reports
    ]
    ids = networks.stations["station"].values.tolist() if checker.settings.is_on else []
    return Revisable(
        [one.title for one in networks.reports],
        partial(_digests, networks, checker),
        str(key_of(places, ids)),
        partial(roster, networks.stations) if checker.settings.is_on else lambda _: None,
        "standard" if networks.times is None else xr.DataArray(networks.times).dt.calendar,
        kept=["observations", "parameters"],
        reach=int(checker.settings.is_on),
    )


def _digests(networks: Networks, checker: Checker) -> dict[int, int]:
    parts = [(networks.stations, decision_digests(checker, networks.stations))] if checker.decisions else []
    for one in networks.reports:
        data, times = one.data, networks.times
        if times is not None and "time" in data.dims:
            data = data.isel(time=data.indexes["time"].isin(times))
        elif times is not None:
            data = data.expand_dims(time=times)
        if data.sizes.get("time", 1):
            dims = ["station"] if "station" in data.dims else spatial_dims(data)
            keys = site_keys(one.title, (*site_positions(data), heights_of(data, dims).ravel()))
            parts.append((data, step_digests(data[one.name].transpose(..., *dims), keys, data[ERROR_FACTOR])))
    analysed = {0} if networks.times is None else set(seconds(networks.times).tolist())
    return {time: found for time, found in by_time(parts).items() if time in analysed}
