"""What is learnt once from the station record and shared by all steps.

The whole record decides these, not the period being run, so that periods can be run apart and joined.
A large record is represented by a fixed sample, which bounds the cost.
"""

from typing import Any

import dask
import numpy as np
import xarray as xr

from gpep_dask.methods.regression import structure
from gpep_dask.methods.regression.blocks import Block, Recipe
from gpep_dask.methods.regression.climatology.learning import climatology_parameters
from gpep_dask.methods.regression.climatology.stored import REGIONS
from gpep_dask.methods.regression.kriging.first_edition.model import parameter_sizes
from gpep_dask.methods.regression.kriging.model import parameter_shapes
from gpep_dask.methods.regression.problem import Problem, evenly_scattered
from gpep_dask.methods.regression.settings import KRIGING, Ecdf
from gpep_dask.methods.regression.transforms import ECDF_SCORES, ecdf_tables
from gpep_dask.numerics.lazy import as_argument, in_one_task
from gpep_dask.numerics.regions import Regions
from gpep_dask.numerics.sphere import nearest, unit_vectors
from gpep_dask.numerics.steps import month_numbers

_MOST_STATIONS = 1200
_CLUSTERS = 6
_SMALLEST_PATCH = 100
_MOST_REPORTS = 100_000
_MOST_SERIES_VALUES = 10_000_000
_RUN = 16  # consecutive steps, which lag correlations need
_READ_BLOCK = 512


def estimator_parameters(problem: Problem) -> xr.Dataset:
    """What the estimator itself needs: the tables of empirical transforms, and kriging's tuning."""
    parameters = xr.Dataset()
    for name, variable in problem.recipe.variables.items():
        if variable.transform == "ecdf":
            record = _series(problem) if variable.ecdf.pooled else problem.reports(slice(None), _READ_BLOCK)
            parameters.update(_tables(f"{name}_ecdf", record[f"{name}_observed"], variable.ecdf))
            if not variable.ecdf.pooled:
                parameters.update(
                    {
                        f"ecdf_{key}": ("ecdf_station", record[f"station_{key}"].values)
                        for key in ("lat", "lon")
                    }
                )
    for key, source in problem.gridded.items():
        if source.settings.transform == "ecdf":
            parameters.update(_tables(f"predictor_{key}_ecdf", _sample(problem)[f"predictor_{key}"], Ecdf()))
    if problem.recipe.regional:
        regions = Regions.of(_positions(problem))
        parameters[REGIONS] = ("kriging_region", "region_term"), regions.table
        parameters.update(climatology_parameters(problem, regions))
    if problem.recipe.estimator.name == KRIGING:
        sample, tables = _sample(problem), parameters.copy()
        for name in problem.recipe.variables:
            parameters.update(_kriging(name, problem, sample, tables))
    return _in_full_precision(parameters)


def _kriging(name: str, problem: Problem, sample: xr.Dataset, tables: xr.Dataset) -> xr.Dataset:
    numbers = int(problem.stations["station_number"].max()) + 1
    variable = problem.recipe.variables[name]
    shapes = (
        parameter_shapes(variable, tables.sizes["kriging_region"])
        if problem.recipe.regional
        else {key: {"term": size} for key, size in parameter_sizes(variable).items()}
    )
    template = xr.Dataset()
    for key, shape in (shapes | {"noise": {"term": numbers}}).items():
        dims = [f"{name}_{key}_term" if dim == "term" else dim for dim in shape]
        template[f"{name}_kriging_{key}"] = dims, np.zeros(tuple(shape.values()))
    return in_one_task(tune_kriging, template, name, problem.recipe, sample, tables, numbers)


def tune_kriging(
    name: str, recipe: Recipe, sample: xr.Dataset, tables: xr.Dataset, numbers: int
) -> dict[str, Any]:
    """One variable's kriging parameters. Stations outside the sample get the usual noise."""
    block = Block(recipe, sample, tables)
    learnt, noise = block.kriging(name).learn(block.network(name)), np.ones(numbers)
    noise[sample["station_number"].values] = learnt["noise"]
    return {f"{name}_kriging_{key}": values for key, values in (learnt | {"noise": noise}).items()}


def field_parameters(problem: Problem, parameters: xr.Dataset) -> xr.Dataset:
    """The correlations of the random fields, given the `estimator_parameters`."""
    drawn = np.array([name for name, variable in problem.recipe.variables.items() if variable.drawn], object)
    template = xr.Dataset(
        {
            f"{name}_{key}": ((), 0.0, attrs)
            for name in drawn
            for key, attrs in structure.FIELD_PARAMETERS.items()
        },
        {"variable": drawn, "linked_variable": drawn},
    )
    template["correlation"] = ("variable", "linked_variable"), np.eye(drawn.size), {"units": "1"}
    if problem.correlation.source == "errors":
        for name in drawn if problem.recipe.regional else ():
            template[f"{name}_{structure.DEPARTURES}"] = (
                ("kriging_region", "departure"),
                np.zeros((parameters.sizes["kriging_region"], 3)),
            )
            template[f"{name}_{structure.GAUGE_SHARE}"] = 0.0
        return _in_full_precision(_from_errors(template, problem, parameters))
    settings = (problem.recipe, problem.correlation)
    return _in_full_precision(in_one_task(structure.from_observations, template, _series(problem), *settings))


def _from_errors(template: xr.Dataset, problem: Problem, parameters: xr.Dataset) -> xr.Dataset:
    """In a task for each variable, except where `write` knows released stores by their single task."""
    recipe, sample = problem.recipe, _sample(problem)
    if not recipe.regional or recipe.estimator.edition == 2:
        return in_one_task(structure.from_errors, template, sample, parameters, recipe, problem.correlation)
    errors_of = dask.delayed(structure.errors_of, pure=True)
    inputs = as_argument(sample), as_argument(parameters)
    found = {name: errors_of(name, *inputs, recipe) for name in structure.parents_first(recipe.variables)}
    return in_one_task(structure.joined_errors, template, found, recipe, problem.correlation)


def _in_full_precision(parameters: xr.Dataset) -> xr.Dataset:
    """A run through a store must see the very numbers that a run in memory does."""
    for array in parameters.data_vars.values():
        array.encoding["dtype"] = array.dtype.name
    return parameters


def _series(problem: Problem) -> xr.Dataset:
    """The whole record at an even share of the stations."""
    sizes = problem.stations.sizes
    count = min(sizes["station"], _MOST_STATIONS, max(100, _MOST_SERIES_VALUES // sizes["time"]))
    stations = np.linspace(0, sizes["station"] - 1, count).round().astype(int)
    return problem.among(stations).reports(slice(None), _READ_BLOCK)


def _positions(problem: Problem) -> np.ndarray:
    return unit_vectors(problem.stations["lat"].values, problem.stations["lon"].values)


def _sample(problem: Problem) -> xr.Dataset:
    """Runs of steps spread over the record, at patches of the network that keep its density."""
    positions, regional = _positions(problem), problem.recipe.regional
    if len(positions) > _MOST_STATIONS and regional:
        centres = Regions.of(positions).table[:, :3]
        size = max(_MOST_STATIONS // len(centres), _SMALLEST_PATCH)
        problem = problem.among(np.unique(nearest(positions, centres, size)[0]))
    elif len(positions) > _MOST_STATIONS:
        centres = np.random.default_rng(0).choice(positions, _CLUSTERS, replace=False)
        problem = problem.among(np.unique(nearest(positions, centres, _MOST_STATIONS // _CLUSTERS)[0]))
    steps = problem.covered_steps
    slow = problem.recipe.regressor or problem.recipe.classifier
    reports, fewest = (2 * _MOST_REPORTS, 16) if regional else (_MOST_REPORTS, 12)  # enough for each season
    runs = 2 if slow else int(np.clip(reports // (_RUN * problem.stations.sizes["station"]), fewest, 96))
    if steps.size > runs * _RUN:
        places = evenly_scattered(runs) * (steps.size - _RUN + 1)
        steps = np.unique(steps[places.astype(int)[:, None] + np.arange(_RUN)])
    return problem.observations(steps, _READ_BLOCK // 4)


def _tables(name: str, values: xr.DataArray, settings: Ecdf) -> xr.Dataset:
    sites = "ecdf_pool" if settings.pooled else "ecdf_station"
    shape = (2, 1 if settings.pooled else values.sizes["station"], 12, ECDF_SCORES.size)
    dims = ("ecdf_direction", sites, "ecdf_month", "ecdf_score")
    template = xr.Dataset({name: (dims, np.empty(shape, np.float32))}, {"ecdf_score": ECDF_SCORES})
    return in_one_task(_tabulate, template, name, values, settings)


def _tabulate(name: str, values: xr.DataArray, settings: Ecdf) -> dict[str, Any]:
    months = month_numbers(values["time"].values) % 12 if "time" in values.dims else np.zeros(1)
    return {name: ecdf_tables(values.values.T.reshape(-1, months.size), months, settings)}
