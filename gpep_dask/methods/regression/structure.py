"""The random fields' parameters: those given, and estimates of the rest."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError
from gpep_dask.methods.regression import error_correlations as errors
from gpep_dask.methods.regression.blocks import Block, Recipe
from gpep_dask.methods.regression.climatology.stored import REGIONS
from gpep_dask.methods.regression.settings import Correlation, Variable
from gpep_dask.numerics import correlations as observed
from gpep_dask.numerics.hashing import key_of
from gpep_dask.numerics.regions import Regions
from gpep_dask.numerics.sphere import unit_vectors
from gpep_dask.numerics.steps import step_numbers

FIELD_PARAMETERS = {
    "length": {"long_name": "correlation length", "units": "km"},
    "local_share": {"long_name": "share of the variance that has the local length", "units": "1"},
    "local_length": {"long_name": "local correlation length", "units": "km"},
    "persistence": {"long_name": "share of the variance that is constant in time", "units": "1"},
    "lag1": {"long_name": "lag-1 correlation of the part that varies", "units": "1"},
}

DEPARTURES, GAUGE_SHARE = "regional_departures", "gauge_share"
"""Further parameters of regional kriging: as in `Covariance.regions`; the mean of `<var>_noise_share`."""

_SMALLEST_EIGENVALUE = 0.01
# In station spacings, below which the network cannot see. The longer makes fields less speckled.
_LOCAL_LENGTH, _REGIONAL_LOCAL_LENGTH = 0.25, 0.5
_REGION_STATIONS = 60  # at which a region's own estimate counts for half
_GROUP_REPORTS = 100_000


def parents_first(variables: Mapping[str, Variable]) -> list[str]:
    """The drawn variables, each after the one that it is linked to."""
    ordered: list[str] = []
    waiting = [name for name, variable in variables.items() if variable.drawn]
    while waiting:
        ready = [name for name in waiting if variables[name].link in (None, *ordered)]
        if not ready:
            raise InputError(
                f"variables.{waiting[0]}.link = {variables[waiting[0]].link!r} leads in a circle or to no "
                "drawn variable. Link it to another variable that is drawn and does not link back."
            )
        ordered.append(ready[0])
        waiting.remove(ready[0])
    return ordered


def check_matrix(settings: Correlation, drawn: list[str]) -> None:
    """Refuse a given matrix that is no correlation matrix of the drawn variables."""
    rows = settings.matrix
    if rows is None:
        return
    if len(rows) != len(drawn) or any(len(row) != len(drawn) for row in rows):
        raise InputError(f"correlation.matrix needs a row and a column for each of: {', '.join(drawn)}.")
    matrix = np.array(rows)
    if not np.allclose(matrix, matrix.T) or not np.allclose(np.diag(matrix), 1):
        raise InputError("correlation.matrix must be symmetric, with ones on its diagonal.")
    if np.linalg.eigvalsh(matrix)[0] < -1e-9:
        raise InputError(
            "correlation.matrix is not positive semi-definite: no variables can have these correlations "
            "together. Weaken the largest ones."
        )


def from_observations(record: xr.Dataset, recipe: Recipe, settings: Correlation) -> dict[str, Any]:
    """Parameters from the observed series."""
    steps = step_numbers(record["time"].values, recipe.step_length)
    positions = unit_vectors(record["station_lat"].values, record["station_lon"].values)

    def series(name: str) -> np.ndarray:
        values = record[f"{name}_observed"].values.T
        return (
            observed.anomalies(values, steps, settings.window) if recipe.variables[name].anomalies else values
        )

    def length(name: str) -> float:
        threshold = recipe.variables[name].length_threshold
        above = (-np.inf if threshold is None else threshold) < record[f"{name}_observed"].values.T
        return observed.correlation_length(np.where(above, series(name), np.nan), positions)

    return _assemble(
        recipe.variables,
        settings,
        spatial=lambda name: (length(name), 0.0, 1.0),
        temporal=lambda name: (0.0, observed.network_mean(observed.lag1_correlations(series(name), steps))),
        cross=lambda a, b: observed.network_mean(observed.station_correlations(series(a), series(b))),
    )


class Errors(NamedTuple):
    """What one variable's errors at withheld stations say of its random field."""

    alone: errors.Scores
    in_space: tuple[float, float, float]
    """NaN if the variable has its `length`."""
    in_time: tuple[float, float]
    regional: dict[str, Any]
    """`DEPARTURES` and `GAUGE_SHARE`, where the estimator has regions."""


def errors_of(name: str, sample: xr.Dataset, parameters: Mapping[Any, Any], recipe: Recipe) -> Errors:
    """By withholding the stations of a `sample`."""
    withheld, regional = _Withheld(Block(recipe, sample, parameters), name), {}
    estimated = recipe.variables[name].length is None
    if recipe.regional:
        regions = Regions(np.asarray(parameters[REGIONS]))
        departures = withheld.by_region(regions) if estimated else np.zeros((len(regions), 3))
        regional = {DEPARTURES: departures, GAUGE_SHARE: withheld.gauge_share}
    in_space = withheld.in_space if estimated else (np.nan, np.nan, np.nan)
    return Errors(withheld.alone, in_space, withheld.in_time, regional)


def joined_errors(found: Mapping[str, Errors], recipe: Recipe, settings: Correlation) -> dict[str, Any]:
    """Parameters from each drawn variable's `errors_of`."""
    result = _assemble(
        recipe.variables,
        settings,
        spatial=lambda name: found[name].in_space,
        temporal=lambda name: found[name].in_time,
        cross=lambda a, b: errors.cross_correlation(found[a].alone, found[b].alone),
    )
    return result | {
        f"{name}_{key}": value for name, one in found.items() for key, value in one.regional.items()
    }


def from_errors(
    sample: xr.Dataset, parameters: Mapping[Any, Any], recipe: Recipe, settings: Correlation
) -> dict[str, Any]:
    """Both of those in one task, by which `write` knows the stores of earlier estimators."""
    found = {name: errors_of(name, sample, parameters, recipe) for name in parents_first(recipe.variables)}
    return joined_errors(found, recipe, settings)


class _Withheld:
    """One variable's scores at stations withheld alone and in random groups."""

    def __init__(self, block: Block, name: str) -> None:
        self._recipe, self._model, self.network = block.recipe, block.model(name), block.network(name)
        self._block, self._name, variable = block, name, block.recipe.variables[name]
        self._observed = block.transform(name, self.network.sites).forward(self.network.values)
        self._events = self.network.events(variable.event_threshold or 0) if variable.occurrence else None
        estimate, self._errors = self._model.withhold(self.network)
        if "_lasting_share" not in block.recipe.fields(name):
            estimate = replace(estimate, further={**estimate.further, "_lasting_share": 0 * estimate.mu})
        self.alone = errors.standardise(estimate, self._observed, self._events)
        self._local = _REGIONAL_LOCAL_LENGTH if block.recipe.regional else _LOCAL_LENGTH
        self._accumulates = block.recipe.regional and variable.kind == "swe"
        shares = np.nan_to_num(estimate.further.get("_noise_share", 0.0)) * self.alone.information
        self.gauge_share = float(shares.sum() / max(self.alone.information.sum(), 1e-9))

    @property
    def in_time(self) -> tuple[float, float]:
        persistence, lag1 = errors.temporal_structure(self.alone, self.network.steps)
        if self._accumulates:
            lag1 = max(lag1, errors.quiet_lag1(self.alone, self.network.steps))
        return persistence, lag1

    @cached_property
    def in_space(self) -> tuple[float, float, float]:
        return errors.spatial_structure(self._groups, self.network.sites.positions, self._local)

    def by_region(self, regions: Regions) -> np.ndarray:
        """Departures from `in_space`, as in `Covariance.regions`. Few stations tell only their spacing."""
        departures, positions = np.zeros((len(regions), 3)), self.network.sites.positions
        length, share, local_length = self.in_space
        for row, own in zip(departures, regions.members(positions), strict=True):
            if len(regions) > 1 and own.size > 2:
                found = errors.spatial_structure(errors.among(self._groups, own), positions[own], self._local)
                spacing, trust = np.log(found[2] / local_length), own.size / (own.size + _REGION_STATIONS)
                row[:] = (
                    trust * np.log(found[0] / length) + (1 - trust) * spacing,
                    trust * (found[1] - share),
                    spacing,
                )
        return departures

    @cached_property
    def _groups(self) -> list[tuple[np.ndarray, errors.Scores]]:
        slow = self._recipe.regressor or self._recipe.classifier
        repeats, folds = (1, 5) if slow else (6, 10)
        if self._recipe.regional:
            repeats = int(np.clip(_GROUP_REPORTS // self.network.values.size, 2, repeats))
        generator = np.random.default_rng(key_of("groups"))
        groups = []
        for _ in range(repeats):
            order = generator.permutation(np.flatnonzero(np.isfinite(self.network.values).any(axis=1)))
            for stations in np.array_split(order, np.clip(order.size // 3, 1, folds)) if order.size else ():
                estimate = self._model.predict(
                    self.network.without(stations),
                    self._errors,
                    self._block.together(self._name, self.network, stations),
                )
                events = None if self._events is None else self._events[stations]
                groups.append((stations, errors.standardise(estimate, self._observed[stations], events)))
        return groups


def _assemble(
    variables: Mapping[str, Variable],
    settings: Correlation,
    spatial: Callable[[str], tuple[float, float, float]],
    temporal: Callable[[str], tuple[float, float]],
    cross: Callable[[str, str], float],
) -> dict[str, Any]:
    result: dict[str, Any] = {"correlation": _matrix(variables, settings, cross)}
    for name in parents_first(variables):
        length, lag1 = variables[name].length, variables[name].lag1
        in_space = spatial(name) if length is None else (length, 0.0, 1.0)
        in_time = temporal(name) if lag1 is None else (0.0, lag1)
        result |= {
            f"{name}_{key}": value for key, value in zip(FIELD_PARAMETERS, (*in_space, *in_time), strict=True)
        }
    return result


def _matrix(
    variables: Mapping[str, Variable], settings: Correlation, cross: Callable[[str, str], float]
) -> np.ndarray:
    if settings.matrix is not None:
        return np.array(settings.matrix)
    drawn = [name for name, variable in variables.items() if variable.drawn]
    matrix = np.eye(len(drawn))
    if settings.source == "errors" and not any(variables[name].link for name in drawn):
        for i, j in combinations(range(len(drawn)), 2):
            matrix[i, j] = matrix[j, i] = cross(drawn[i], drawn[j])
        # Estimates made pair by pair need not be consistent: shrink them until they are.
        shortfall = max(0.0, _SMALLEST_EIGENVALUE - np.linalg.eigvalsh(matrix).min(initial=1.0))
        return (matrix + shortfall * np.eye(len(drawn))) / (1 + shortfall)
    for name in parents_first(variables):
        link, given = variables[name].link, variables[name].link_correlation
        if link is not None:
            child = drawn.index(name)
            matrix[child] = matrix[:, child] = (cross(name, link) if given is None else given) * matrix[
                drawn.index(link)
            ]
            matrix[child, child] = 1
    return matrix
