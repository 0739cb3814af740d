"""All the work for one block of stations or cells."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.methods.regression.gridded import Gridded
from gpep_dask.methods.regression.kriging.model import KrigingModel, parameter_sizes
from gpep_dask.methods.regression.learners import Learner
from gpep_dask.methods.regression.local import LocalModel
from gpep_dask.methods.regression.settings import KRIGING, Ecdf, Estimator, Variable
from gpep_dask.methods.regression.sites import Estimate, Model, Network, Sites
from gpep_dask.methods.regression.transforms import NormalScores, Transform, transform_of
from gpep_dask.numerics.compiled import kernel
from gpep_dask.numerics.lanes import padded, to_lanes
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.lazy import unbox
from gpep_dask.numerics.sphere import unit_vectors
from gpep_dask.numerics.steps import month_numbers, step_numbers

POSITION = ("lat", "lon")


@dataclass(frozen=True)
class Recipe:
    """The checked settings of a fit. Every variable lists its predictors."""

    variables: Mapping[str, Variable]
    estimator: Estimator
    regressor: Learner | None
    classifier: Learner | None
    step_length: int
    seed: int

    def fields(self, name: str) -> list[str]:
        """The suffixes of a variable's fields in a fit."""
        variable = self.variables[name]
        return (
            ["", "_mu", "_sigma"]
            + ["_poe"] * (variable.event_threshold is not None)
            + ["_max"] * variable.cap
        )


class Block:
    """The stations over some steps, ready for any variable's model."""

    def __init__(self, recipe: Recipe, stations: xr.Dataset, parameters: Mapping[Any, Any]) -> None:
        self.recipe, self.stations, self.parameters = recipe, stations, parameters
        self.times = stations["time"].values
        self._months = np.resize(month_numbers(self.times) % 12, padded(self.times.size))

    def network(self, name: str) -> Network:
        """A variable's reports. A station that lacks one of its static predictors is silent."""
        columns = {
            predictor: self.stations[f"predictor_{predictor}"].transpose("station", ...).values
            for predictor in self.recipe.variables[name].predictors or ()
            if predictor not in POSITION
        }
        sites = self.sites(
            name, self.stations["station_lat"].values, self.stations["station_lon"].values, columns
        )
        values = to_lanes(self.stations[f"{name}_observed"].values.T)
        values[np.isnan(sites.static).any(axis=1)] = np.nan
        return Network(sites, values, step_numbers(self.times, self.recipe.step_length))

    def sites(self, name: str, lat: np.ndarray, lon: np.ndarray, columns: Mapping[str, np.ndarray]) -> Sites:
        """Places with a variable's predictors, which `columns` holds as ``(site,)`` or ``(site, step)``."""
        columns = {"lat": lat, "lon": lon, **columns}
        used = {key: self._scores(key, columns[key]) for key in self.recipe.variables[name].predictors or ()}
        static = {key: values for key, values in used.items() if values.ndim == 1}
        dynamic = [values for values in used.values() if values.ndim == 2]
        return Sites(
            positions=unit_vectors(lat, lon),
            elevation=np.nan_to_num(static.get("elev", 0 * lat)).astype(np.float64),
            static=np.array([*static.values()], np.float64).reshape(len(static), lat.size).T.copy(),
            is_longitude=np.array([key == "lon" for key in static], bool),
            dynamic=to_lanes(np.reshape(dynamic, (len(dynamic), lat.size, self.times.size))),
        )

    def transform(self, name: str, sites: Sites) -> Transform:
        """A variable's transform at some sites."""
        return transform_of(name, self.recipe.variables[name], self.parameters, sites.positions, self._months)

    def model(self, name: str) -> Model:
        """A variable's estimator."""
        recipe = self.recipe
        if recipe.estimator.name == KRIGING:
            return self.kriging(name)
        return LocalModel(
            recipe.variables[name],
            recipe.estimator,
            lambda sites: self.transform(name, sites),
            recipe.regressor,
            recipe.classifier,
        )

    def kriging(self, name: str) -> KrigingModel:
        """A variable's kriging estimator, with whatever parameters are known yet."""
        variable, prefix = self.recipe.variables[name], f"{name}_kriging_"
        keys = (key for key in ("noise", *parameter_sizes(variable)) if prefix + key in self.parameters)
        learnt = {key: np.asarray(self.parameters[prefix + key]) for key in keys}
        if learnt:
            learnt["noise"] = learnt["noise"][self.stations["station_number"].values]
        return KrigingModel(
            variable, self.recipe.estimator.neighbours, lambda sites: self.transform(name, sites), learnt
        )

    def _scores(self, predictor: str, values: np.ndarray) -> np.ndarray:
        tables = self.parameters.get(f"predictor_{predictor}_ecdf")
        if tables is None:
            return values
        columns = values.reshape(len(values), -1)
        months = self._months[: columns.shape[1]] * (values.ndim - 1)
        return (
            NormalScores(Ecdf(), np.asarray(tables), np.empty(0), np.empty(0), months)
            .forward(columns)
            .reshape(values.shape)
        )


def _by_suffix(estimate: Estimate) -> dict[str, Any]:
    return {
        "": estimate.value,
        "_mu": estimate.mu,
        "_sigma": estimate.sigma,
        "_poe": estimate.poe,
        "_max": estimate.largest,
    }


def sample_predictors(stations: xr.Dataset, gridded: xr.DataArray) -> xr.Dataset:
    """The gridded predictors that change in time, at the stations."""
    lat, lon, times = (stations[name].values for name in ("station_lat", "station_lon", "time"))
    sampled = {
        f"predictor_{name}": (("time", "station"), source.at(lat, lon, times).T)
        for name, source in unbox(gridded).items()
        if not source.static
    }
    return xr.Dataset(sampled, {"time": times})


def withhold_stations(stations: xr.Dataset, parameters: xr.DataArray, recipe: Recipe) -> xr.Dataset:
    """Each report's estimate from the other stations, and its error."""
    block = Block(recipe, stations, unbox(parameters))
    result = xr.Dataset(coords={"time": block.times})
    for name in recipe.variables:
        network = block.network(name)
        estimate, errors = block.model(name).withhold(network)
        fields = _by_suffix(estimate) | {"_error": errors}
        for suffix in [*recipe.fields(name), "_error"]:
            values = np.where(np.isnan(network.values), np.nan, fields[suffix])[:, : block.times.size]
            result[name + suffix] = ("time", "station"), values.T.astype(np.float32)
    return result


def fit_cells(
    tile: xr.Dataset, stations: xr.Dataset, parameters: xr.DataArray, gridded: xr.DataArray, recipe: Recipe
) -> xr.Dataset:
    """Every variable's distribution in one tile over some steps."""
    block, dims = Block(recipe, stations, unbox(parameters)), spatial_dims(tile)
    sizes = {dim: tile.sizes[dim] for dim in dims}
    active = np.flatnonzero(tile["active"].values)
    columns = {
        str(key): tile[key].variable.set_dims(sizes).values.ravel()[active]
        for key in [*POSITION, *tile.data_vars]
    }
    sources: Mapping[str, Gridded] = unbox(gridded) if active.size else {}
    columns |= {
        key: source.at(columns["lat"], columns["lon"], block.times) for key, source in sources.items()
    }
    result = xr.Dataset(coords={"time": block.times, **{dim: tile[dim].variable for dim in tile.xindexes}})
    for name in recipe.variables:
        fields = {}
        if active.size:
            targets = block.sites(name, columns["lat"], columns["lon"], columns)
            errors = to_lanes(stations[f"{name}_error"].values.T)
            fields = _by_suffix(block.model(name).predict(block.network(name), errors, targets))
        for suffix in recipe.fields(name):
            values = np.full((block.times.size, tile["active"].size), np.nan, np.float32)
            if fields:
                _scatter(fields[suffix].astype(np.float32, copy=False), active, values)
            result[name + suffix] = ("time", *dims), values.reshape(-1, *sizes.values())
    return result


@kernel
def _scatter(by_cell: np.ndarray, cells: np.ndarray, by_step: np.ndarray) -> None:
    """Transpose in strips that stay in the cache."""
    for first in range(0, cells.size, 32):
        for step in range(len(by_step)):
            for i in range(first, min(first + 32, cells.size)):
                by_step[step, cells[i]] = by_cell[i, step]
