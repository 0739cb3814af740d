"""Ensembles at stations that took no part in making them."""

from collections.abc import Mapping
from typing import Any

import dask
import numpy as np
import xarray as xr

from gpep_dask.methods.ensemble.api import ensemble
from gpep_dask.methods.regression.api import steps_within
from gpep_dask.methods.regression.checks import Predictors, Variables, pose
from gpep_dask.methods.regression.given_units import prepare_arguments
from gpep_dask.methods.regression.parameters import estimator_parameters, field_parameters
from gpep_dask.methods.regression.problem import Problem
from gpep_dask.methods.regression.settings import Correlation
from gpep_dask.numerics.hashing import key_of
from gpep_dask.numerics.lazy import in_one_task
from gpep_dask.numerics.sphere import nearest, unit_vectors
from gpep_dask.numerics.steps import step_numbers
from gpep_dask.preparation.arguments import GivenUnits
from gpep_dask.verification.folds import Validation, withheld_sets
from gpep_dask.verification.summary import CASE_FIELDS, score_cases, summarise

AREA_STATIONS = 5
TOTAL_STEPS = 8
JOINT_SCORES = ("area_spread_error_ratio", "total_spread_error_ratio")

_SOURCE = "ensemble"
_TIME_BLOCK = 128
_SCORES_WITH_UNITS = ["crps", "rmse", "bias", "CRPS", "ME", "MAE", "RMSE"]


def cross_validate(
    stations: xr.Dataset,
    variables: Variables,
    *,
    target: xr.Dataset | None = None,
    estimator: Any = None,
    predictors: Predictors | None = None,
    correlation: Correlation | Mapping[str, Any] | None = None,
    validation: Validation | Mapping[str, Any] | None = None,
    time: slice = slice(None),
    seed: int = 0,
) -> xr.Dataset:
    """Withhold stations, refit everything without them, draw members there and score those, lazily.

    Parameters
    ----------
    stations, variables, estimator, predictors, correlation, time, seed
        As for `regress`.
    target
        Needed only for the terrain predictors `slope_north` and `slope_east`.
    validation
        A `Validation`, or its keys.

    Returns
    -------
    xarray.Dataset
        `scores` by variable, rank histograms, reliability curves and `station_scores`.
    """
    stations, variables, predictors, given = prepare_arguments(stations, target, variables, predictors)
    problem = pose(stations, target, variables, estimator, predictors, correlation, seed)
    scores = validate_problem(
        problem, steps_within(stations, time), Validation.parse(validation or {}, "validation")
    )
    return _in_given_units(scores, given)


def _in_given_units(scores: xr.Dataset, given: Mapping[str, GivenUnits]) -> xr.Dataset:
    scales = [given[name].to_working()[0] if name in given else 1.0 for name in scores["variable"].values]
    scale = xr.DataArray(scales, dims="variable")
    for key, dim in (("scores", "score"), ("station_scores", "metric")) if given else ():
        scores[key] = scores[key] / scale.where(scores[dim].isin(_SCORES_WITH_UNITS), 1.0)
    return scores


def validate_problem(problem: Problem, period: slice, settings: Validation) -> xr.Dataset:
    """As `cross_validate`, over some positions in the record."""
    stations, recipe = problem.stations, problem.recipe
    thresholds = {
        name: variable.event_threshold for name, variable in recipe.variables.items() if variable.drawn
    }
    places = xr.Dataset(coords={name: stations[name].variable for name in ("station", "lat", "lon")})
    pieces = []
    for held in withheld_sets(places["lat"].values, places["lon"].values, settings, recipe.seed):
        members = _members_at(problem, held, period, settings.members)
        observed = problem.among(held).reports(period, _TIME_BLOCK)
        steps = step_numbers(observed["time"].values, recipe.step_length)
        positions = unit_vectors(places["lat"].values[held], places["lon"].values[held])
        areas = nearest(positions, positions, AREA_STATIONS)[0]
        for name, threshold in thresholds.items():
            blocks = zip(
                members[name].data.to_delayed(False).ravel(),
                observed[f"{name}_observed"].data.to_delayed(False).ravel(),
                strict=True,
            )
            for number, (drawn, seen) in enumerate(blocks):
                rows = slice(number * _TIME_BLOCK, (number + 1) * _TIME_BLOCK)
                scored = dask.delayed(_score_block)(
                    drawn, seen, threshold, steps[rows], areas, key_of(recipe.seed, name, held[0], number)
                )
                pieces.append((name, rows, held, scored))
    template = _gather([], thresholds, places, 1)
    return in_one_task(_gather, template, pieces, thresholds, places, stations["time"][period].size)


def _members_at(problem: Problem, held: np.ndarray, period: slice, members: int) -> xr.Dataset:
    rest = problem.among(np.setdiff1d(np.arange(problem.stations.sizes["station"]), held))
    points = problem.stations.isel(station=held)
    target = xr.Dataset(
        {key: ("point", points[key].values) for key in problem.columns},
        {name: ("point", points[name].values) for name in ("lat", "lon")},
    )
    parameters = estimator_parameters(rest)
    fit = rest.fit(
        target,
        rest.withheld(rest.observations(period, _TIME_BLOCK), parameters),
        parameters,
        {"point": held.size},
    )
    fit = fit.merge(parameters).merge(field_parameters(rest, parameters))
    seed = int(key_of(problem.recipe.seed, held[0]))
    return ensemble(
        fit, members, seed=seed, chunks={"member": members, "time": _TIME_BLOCK, "point": held.size}
    )


def _score_block(
    members: np.ndarray,
    observed: np.ndarray,
    threshold: float | None,
    steps: np.ndarray,
    areas: np.ndarray,
    key: np.uint64,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each case's scores, and the summed variance and squared error of area means and of totals."""
    cases = score_cases(members, observed, threshold, np.random.default_rng(key).random(observed.shape))
    starts = np.arange(0, steps.size - TOTAL_STEPS + 1, TOTAL_STEPS // 2)
    runs = starts[steps[starts + TOTAL_STEPS - 1] - steps[starts] == TOTAL_STEPS - 1, None] + np.arange(
        TOTAL_STEPS
    )
    errors = np.where(np.isnan(cases["crps"]), np.nan, members - observed)
    sums = []
    for combined in (errors[:, :, areas].mean(axis=-1), errors[:, runs].sum(axis=2)):
        variance = combined.var(axis=0, ddof=min(1, len(members) - 1), dtype=float)
        sums.append([np.nansum(variance), np.nansum(combined.mean(axis=0) ** 2 - variance / len(members))])
    return cases, np.array(sums)


def _gather(
    pieces: list, thresholds: Mapping[str, float | None], places: xr.Dataset, steps: int
) -> xr.Dataset:
    shape = (steps, places.sizes["station"])
    cases = {
        name: {field: np.full(shape, np.nan, np.float32) for field in CASE_FIELDS} for name in thresholds
    }
    joint = {name: np.zeros((len(JOINT_SCORES), 2)) for name in thresholds}
    for name, rows, held, (scored, sums) in pieces:
        joint[name] += sums
        for field, values in scored.items():
            cases[name][field][rows, held] = values
    summary = summarise({name: {_SOURCE: one} for name, one in cases.items()}, thresholds, places)
    with np.errstate(all="ignore"):
        ratios = [[np.sqrt(one[:, 0] / one[:, 1])] for one in joint.values()]
    extra = xr.DataArray(ratios, {"score": np.array(JOINT_SCORES, object)}, ("variable", "source", "score"))
    return summary.drop_dims("score").assign(
        scores=xr.concat(
            [summary["scores"], extra.assign_coords(summary["scores"].isel(score=0, drop=True).coords)],
            "score",
        )
    )
