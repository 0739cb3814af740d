"""The digests by which an ensemble store notices revised reports."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import xarray as xr

from gpep_dask.case.ensemble.inputs import Inputs
from gpep_dask.case.revisions import (
    by_time,
    decision_digests,
    roster,
    site_keys,
    station_labels,
    step_digests,
)
from gpep_dask.execution.job import Revisable, StoredGroups
from gpep_dask.numerics.hashing import key_of

_READ_BLOCK = 512


def revisable(inputs: Inputs) -> Revisable:
    """Over the whole record, since parameters are learnt from all of it."""
    stations = inputs.problem.stations
    places = (one.values.tolist() for one in station_labels(stations).values())
    return Revisable(
        ["stations"],
        partial(_of_inputs, inputs),
        str(key_of(*places)),
        partial(roster, stations),
        stations["time"].dt.calendar,
        kept=["parameters", "climatology"],
        reach=int(inputs.checker.settings.is_on),  # a late gauge's report belongs to the step before
        stored_digests=partial(_of_store, inputs),
    )


def _of_inputs(inputs: Inputs) -> dict[int, int]:
    problem = inputs.problem
    reports = problem.reports(slice(None), _READ_BLOCK).assign_coords(station_labels(problem.stations))
    reports = reports.assign({f"predictor_{key}": problem.stations[key].variable for key in problem.columns})
    parts = _digests(inputs, reports)
    return by_time([*parts, (reports, decision_digests(inputs.checker, problem.stations))])


def _of_store(inputs: Inputs, stored: StoredGroups) -> dict[int, int] | None:
    return (
        by_time(_digests(inputs, stored.open_unchunked("stations")))
        if "stations" in stored.groups()
        else None
    )


def _digests(inputs: Inputs, reports: xr.Dataset) -> Iterable[tuple[xr.Dataset, np.ndarray]]:
    described = ["station_lat", "station_lon", *(f"predictor_{key}" for key in inputs.problem.columns)]
    for name in inputs.problem.recipe.variables:
        keys = site_keys(name, (reports[key].values for key in described))
        yield reports, step_digests(reports[f"{name}_observed"], keys)
