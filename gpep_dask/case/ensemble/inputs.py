"""Reading and checking what an ensemble case names."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from gpep_dask.case.ensemble.climatology import describe_climatology, read_sources, read_terrain
from gpep_dask.case.ensemble.schema import EnsembleCase, Predictor
from gpep_dask.errors import InputError, examples, warn
from gpep_dask.inputs.grids import read_grid
from gpep_dask.inputs.names import require
from gpep_dask.inputs.stations import read_stations
from gpep_dask.methods.ensemble.api import check_derived, check_support
from gpep_dask.methods.regression.checks import has_elevation, pose, with_heights
from gpep_dask.methods.regression.climatology.sources import Sources
from gpep_dask.methods.regression.problem import Problem
from gpep_dask.methods.regression.settings import Interpolation, Variable
from gpep_dask.methods.regression.sites import POSITION
from gpep_dask.numerics.slopes import SLOPES
from gpep_dask.preparation import quality
from gpep_dask.preparation.aggregation import prepare_predictor
from gpep_dask.preparation.checks.checker import Checker
from gpep_dask.preparation.formulas import needed_names
from gpep_dask.preparation.reports import prepare_reports, reports_as_read
from gpep_dask.preparation.times import describe_times, period_slice, shown
from gpep_dask.preparation.variables import derive

_BUILT_IN = (*POSITION, "elev", *SLOPES)


@dataclass(frozen=True)
class Inputs:
    """A case's data, checked."""

    problem: Problem
    target: xr.Dataset
    period: slice
    """Positions in the station record."""
    raw: xr.Dataset
    """The station variables as the files have them, unless the case has a longer step."""
    summary: list[str]
    checker: Checker
    as_read: Callable[[], xr.Dataset | None]
    """The variables with their impossible values, if they are on the files' own steps."""

    @property
    def times(self) -> xr.DataArray:
        """The dates to compute."""
        return self.problem.stations["time"][self.period]


def read_inputs(case: EnsembleCase) -> Inputs:
    """Read everything, reporting what had to be repaired."""
    label = case.stations.label
    origins = {name: variable.expression or name for name, variable in case.variables.items()}
    named = [
        key
        for variable in case.variables.values()
        for key in variable.predictors or ()
        if key not in _BUILT_IN
    ]
    columns = {key: case.predictors.get(key, Predictor()) for key in [*case.predictors, *named]}
    columns = {key: one for key, one in columns.items() if one.path is None}
    at_stations = {key: one.stations or key for key, one in columns.items()}
    raw = read_stations(
        case.stations,
        needed_names(origins.values()),
        [name for name in at_stations.values() if name not in _BUILT_IN[:3]],
    )
    period_slice(raw, None, None, label)
    target = read_grid(case.target, [one.target or key for key, one in columns.items()])
    target = target.drop_dims(["time", "member"], errors="ignore")
    target = target.assign(
        {
            key: target[one.target or key].variable.to_base_variable()
            for key, one in columns.items()
            if key not in POSITION
        }
    )
    quality.check_distances(raw, target, label)
    terrain = read_terrain(case)
    target, dem = with_heights(target, terrain), target if terrain is None else terrain

    checked = quality.with_elevations(
        quality.without_crossed_extremes(raw, label, keep=case.stations.keep_crossed), dem, label
    )
    steps = case.time.length, case.time.day_ends
    stations = xr.Dataset(
        {
            name: prepare_reports(checked, name, origins[name], label, variable.kind, variable.units, *steps)
            for name, variable in case.variables.items()
        }
    )
    period = period_slice(stations, case.time.start, case.time.end, label)
    for key, name in at_stations.items():
        if key not in POSITION:
            stations = stations.drop_vars(key, errors="ignore").assign(
                {key: checked[require(name, checked.variables, label)].variable}
            )
    summary = quality.describe_stations(stations.isel(time=period), origins, label)
    summary.append(quality.describe_grid(target, "target", case.target.label))

    problem = _pose(case, stations, target, read_sources(case, dem))
    check_support(case.ensemble.support, problem.recipe.regional)
    summary += _check_predictors(case, problem, stations["time"].values[period])
    summary += describe_climatology(case, problem, target)
    drawn = [name for name, variable in case.variables.items() if variable.drawn]
    check_derived(case.ensemble.derived, drawn)
    if case.ensemble.members and not drawn:
        raise InputError("No variable is drawn, so there can be no members. Set ensemble.members = 0.")
    kinds = {name: variable.kind for name, variable in case.variables.items()}
    checker = case.quality.checker(kinds, stations["station"].values, dem)
    wanted = {name: (origins[name], one.kind, one.units) for name, one in case.variables.items()}
    as_read = partial(reports_as_read, raw, wanted, label, case.time.length)
    return Inputs(
        problem, target, period, stations[list(origins)] if case.time.step else raw, summary, checker, as_read
    )


def _pose(case: EnsembleCase, stations: xr.Dataset, target: xr.Dataset, sources: Sources) -> Problem:
    gridded = {
        key: (
            _read_predictor(key, one, stations["time"].values, case.time.day_ends),
            Interpolation(**one.model_dump(include=set(Interpolation.model_fields))),
        )
        for key, one in case.predictors.items()
        if one.path is not None
    }
    heights = has_elevation(stations, target)
    if not heights and any(variable.predictors is None for variable in case.variables.values()):
        warn(
            f"{case.stations.label} and {case.target.label} do not both have an elevation, so it is no "
            "predictor. If they do, set names.elev."
        )
    default = [*POSITION, *["elev"] * heights, *(SLOPES if case.terrain.slopes else ()), *case.predictors]
    variables = {
        name: Variable(
            **one.model_dump(include=set(Variable.model_fields))
            | {"climatology": one.climatology is not False}
            | {"predictors": default if one.predictors is None else one.predictors}
        )
        for name, one in case.variables.items()
    }
    return pose(
        stations,
        target,
        variables,
        case.estimator,
        gridded,
        case.correlation,
        case.seed,
        case.terrain.smoothing,
        sources=sources,
    )


def _read_predictor(key: str, source: Predictor, times: np.ndarray, day_ends: float | None) -> xr.DataArray:
    text = source.expression or key
    grid = read_grid(source, needed_names([text]))
    # Arithmetic would put a large file under dask; a plain name is read straight from it, window by window.
    field = grid[text] if text in grid else derive(grid, text, source.label).rename(text)
    return prepare_predictor(field, times, source.label, day_ends)


def _check_predictors(case: EnsembleCase, problem: Problem, times: np.ndarray) -> list[str]:
    stations, label = problem.stations, case.stations.label
    lat, lon = stations["lat"].values, stations["lon"].values
    lines = []
    for key in problem.columns:
        quality.report_silent(stations, np.isnan(stations[key].values), key, label)
    for key, source in problem.gridded.items():
        if key not in case.predictors:
            continue
        where = case.predictors[key].label
        if source.static:
            quality.report_silent(stations, np.isnan(source.at(lat, lon, times)), key, label)
            continue
        outside, uncovered = (
            np.diff(source.stencil(lat, lon).weights.indptr) == 0,
            times[~source.covers(times)],
        )
        if outside.all() or uncovered.size == times.size:
            lacking = "any station" if outside.all() else describe_times(times)
            raise InputError(
                f"The predictor {key!r} in {where} does not cover {lacking}. "
                "Give files that do, or leave it out."
            )
        if outside.any():
            warn(
                f"{outside.sum()} station(s) lie outside {where} "
                f"({examples(stations['station'].values[outside])}); fits that use them go without {key}."
            )
        if uncovered.size:
            warn(
                f"{where} does not cover {uncovered.size} step(s) ({examples(map(shown, uncovered))}); "
                f"those go without {key}."
            )
        lines.append(quality.describe_grid(source.source.to_dataset(name=key), "predictor", where))
    used = (
        f"  {name}: {', '.join(variable.predictors or ['none'])}"
        for name, variable in problem.recipe.variables.items()
    )
    return [*lines, f"estimator: {case.estimator.name}, with the predictors", *used]
