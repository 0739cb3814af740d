"""Ensembles at stations that took no part in making them."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import dask
import numpy as np
import xarray as xr

from gpep_dask.methods.ensemble.api import ensemble
from gpep_dask.methods.regression.api import steps_within
from gpep_dask.methods.regression.checks import Predictors, Variables, pose
from gpep_dask.methods.regression.climatology.learning import SAME_PLACE_KM
from gpep_dask.methods.regression.given_units import prepare_arguments, prepare_sources
from gpep_dask.methods.regression.parameters import estimator_parameters, field_parameters
from gpep_dask.methods.regression.problem import Problem
from gpep_dask.methods.regression.settings import Correlation
from gpep_dask.numerics.hashing import key_of
from gpep_dask.numerics.lazy import in_one_task
from gpep_dask.numerics.sphere import nearest, unit_vectors
from gpep_dask.numerics.steps import month_numbers, step_numbers
from gpep_dask.preparation.arguments import GivenUnits
from gpep_dask.verification import realism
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
    terrain: xr.Dataset | None = None,
    climatology: Mapping[str, xr.DataArray] | None = None,
    climatology_stations: xr.Dataset | None = None,
    correlation: Correlation | Mapping[str, Any] | None = None,
    validation: Validation | Mapping[str, Any] | None = None,
    time: slice = slice(None),
    seed: int = 0,
) -> xr.Dataset:
    """Withhold stations, refit everything without them, draw members there and score those, lazily.

    Parameters
    ----------
    stations, variables, estimator, predictors, terrain, climatology, correlation, time, seed
        As for `regress`.
    target
        The default `terrain`.
    climatology_stations
        As for `regress`. Where one stands at a withheld station, only its reports from before or after
        the network's record are used.
    validation
        A `Validation`, or its keys.

    Returns
    -------
    xarray.Dataset
        `scores` by variable, rank histograms, reliability curves and `station_scores`.
    """
    dem = target if terrain is None else terrain
    stations, variables, predictors, given = prepare_arguments(stations, dem, variables, predictors)
    sources = prepare_sources(variables, dem, climatology, climatology_stations)
    problem = pose(stations, target, variables, estimator, predictors, correlation, seed, sources=sources)
    scores = validate_problem(
        problem, steps_within(stations, time), Validation.parse(validation or {}, "validation")
    )
    return _in_given_units(scores, given)


def _in_given_units(scores: xr.Dataset, given: Mapping[str, GivenUnits]) -> xr.Dataset:
    if not given:
        return scores
    pairs = [given[name].to_working() if name in given else (1.0, 0.0) for name in scores["variable"].values]
    scale, offset = (xr.DataArray(list(one), dims="variable") for one in zip(*pairs, strict=True))
    for key, dim in (("scores", "score"), ("station_scores", "metric")):
        is_value = scores[dim].isin(realism.EXTREME_VALUES)
        has_units = is_value | scores[dim].isin(_SCORES_WITH_UNITS)
        scores[key] = (scores[key] - offset.where(is_value, 0.0)) / scale.where(has_units, 1.0)
    return scores


def validate_problem(problem: Problem, period: slice, settings: Validation) -> xr.Dataset:
    """As `cross_validate`, over some positions in the record."""
    stations, recipe = problem.stations, problem.recipe
    thresholds = {
        name: variable.event_threshold for name, variable in recipe.variables.items() if variable.drawn
    }
    places = xr.Dataset(coords={name: stations[name].variable for name in ("station", "lat", "lon")})
    places["elev"] = stations["elev"].variable if "elev" in stations.variables else np.nan * places["lat"]
    lat, lon, times = places["lat"].values, places["lon"].values, stations["time"].values[period]
    sets = withheld_sets(lat, lon, settings, recipe.seed, places["elev"].values)
    reports = [problem.among(held).reports(period, _TIME_BLOCK) for held in sets]
    observed = {name: [_blocks(one[f"{name}_observed"]) for one in reports] for name in thresholds}
    extremes = {
        name: dask.delayed(realism.extreme_threshold)([*chain(*folds)]) for name, folds in observed.items()
    }
    steps, pieces = step_numbers(times, recipe.step_length), []
    for fold, held in enumerate(sets):
        members = _members_at(problem, held, period, settings.members)
        positions = unit_vectors(lat[held], lon[held])
        areas = nearest(positions, positions, AREA_STATIONS)[0]
        for name, threshold in thresholds.items():
            for number, (drawn, seen) in enumerate(
                zip(_blocks(members[name]), observed[name][fold], strict=True)
            ):
                rows = slice(number * _TIME_BLOCK, (number + 1) * _TIME_BLOCK)
                scored = dask.delayed(_score_block)(
                    drawn, seen, threshold, steps[rows], areas, key_of(recipe.seed, name, held[0], number)
                )
                pieces.append(
                    (
                        name,
                        rows,
                        held,
                        scored,
                        dask.delayed(realism.tally_extremes)(drawn, seen, extremes[name]),
                    )
                )
    months = month_numbers(times) % 12
    return in_one_task(
        _gather, _gather([], thresholds, places, months[:1]), pieces, thresholds, places, months
    )


def _blocks(array: xr.DataArray) -> list[Any]:
    return list(array.data.to_delayed(False).ravel())


def _members_at(problem: Problem, held: np.ndarray, period: slice, members: int) -> xr.Dataset:
    rest, points = _without(problem, held), problem.stations.isel(station=held)
    target = xr.Dataset(
        {key: ("point", points[key].values) for key in problem.columns},
        {name: ("point", points[name].values) for name in ("lat", "lon")},
    )
    parameters, whole = estimator_parameters(rest), {"point": held.size}
    withheld = rest.withheld(rest.observations(period, _TIME_BLOCK), parameters)
    fit = rest.fit(target, withheld, parameters, rest.normals(target, parameters, whole), whole)
    fit = fit.merge(parameters).merge(field_parameters(rest, parameters))
    seed = int(key_of(problem.recipe.seed, held[0]))
    return ensemble(fit, members, seed=seed, chunks={"member": members, "time": _TIME_BLOCK, **whole})


def _without(problem: Problem, held: np.ndarray) -> Problem:
    """The climatology's further stations may repeat the withheld reports, so those go too."""
    stations, further = problem.stations, problem.climatology.stations
    rest = problem.among(np.setdiff1d(np.arange(stations.sizes["station"]), held))
    if further is None:
        return rest
    places = (
        unit_vectors(one["lat"].values, one["lon"].values) for one in (stations.isel(station=held), further)
    )
    same = xr.Variable("station", nearest(next(places), next(places), 1)[1][:, 0] <= SAME_PLACE_KM)
    months = month_numbers(further["time"].values)
    during = xr.Variable("time", np.isin(months, month_numbers(stations["time"].values)))
    kept = {
        name: further[name].variable.where(~(during & same))
        for name in problem.recipe.variables
        if name in further
    }
    return replace(rest, climatology=replace(problem.climatology, stations=further.assign(kept)))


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
    pieces: list, thresholds: Mapping[str, float | None], places: xr.Dataset, months: np.ndarray
) -> xr.Dataset:
    shape = (months.size, places.sizes["station"])
    cases = {
        name: {field: np.full(shape, np.nan, np.float32) for field in CASE_FIELDS} for name in thresholds
    }
    joint = {name: np.zeros((len(JOINT_SCORES), 2)) for name in thresholds}
    tallies: dict[str, list[np.ndarray]] = {name: [] for name in thresholds}
    for name, rows, held, (scored, sums), tally in pieces:
        joint[name] += sums
        tallies[name].append(tally)
        for field, values in scored.items():
            cases[name][field][rows, held] = values
    summary = summarise({name: {_SOURCE: one} for name, one in cases.items()}, thresholds, places)
    with np.errstate(all="ignore"):
        further = [
            dict(zip(JOINT_SCORES, np.sqrt(joint[name][:, 0] / joint[name][:, 1]), strict=True))
            | realism.coverage_by_stratum(cases[name]["rank"], months, places["elev"].values)
            | realism.extreme_scores(tallies[name])
            for name in thresholds
        ]
    extra = xr.DataArray(
        [[list(one.values())] for one in further],
        {"score": np.array(list(further[0]), object)},
        ("variable", "source", "score"),
    )
    return summary.drop_dims("score").assign(
        scores=xr.concat(
            [summary["scores"], extra.assign_coords(summary["scores"].isel(score=0, drop=True).coords)],
            "score",
        )
    )
