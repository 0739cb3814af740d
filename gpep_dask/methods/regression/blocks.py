"""All the work for one block of stations or cells."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.methods.regression.cells import Cells
from gpep_dask.methods.regression.climatology import stored
from gpep_dask.methods.regression.climatology.fields import climate_of, predictor_key
from gpep_dask.methods.regression.climatology.priors import prior_of
from gpep_dask.methods.regression.gridded import Gridded
from gpep_dask.methods.regression.kriging.distribution import further_fields
from gpep_dask.methods.regression.kriging.editions import EDITIONS
from gpep_dask.methods.regression.kriging.first_edition.model import FirstEdition
from gpep_dask.methods.regression.kriging.model import KrigingModel
from gpep_dask.methods.regression.learners import Learner
from gpep_dask.methods.regression.local import LocalFit, LocalModel, fit_together
from gpep_dask.methods.regression.settings import KRIGING, Ecdf, Estimator, Variable
from gpep_dask.methods.regression.sites import POSITION, Estimate, Model, Network, Sites
from gpep_dask.methods.regression.transforms import NormalScores, Transform, transform_of
from gpep_dask.numerics.lanes import padded, to_lanes
from gpep_dask.numerics.lazy import unbox
from gpep_dask.numerics.regions import Regions
from gpep_dask.numerics.seasons import calendar_positions, month_weights
from gpep_dask.numerics.steps import month_numbers, step_numbers


@dataclass(frozen=True)
class Recipe:
    """The checked settings of a fit. Every variable lists its predictors."""

    variables: Mapping[str, Variable]
    estimator: Estimator
    regressor: Learner | None
    classifier: Learner | None
    step_length: int
    seed: int
    cell_km: float = 0.0
    """The side of the target's cells; 0 for points."""
    lasting: bool = True
    """Whether the random fields may have a part that lasts. Correlations from observations have none."""

    @property
    def regional(self) -> bool:
        """Whether the estimator is the kriging that has regions, seasons and a climatology."""
        return self.estimator.name == KRIGING and self.estimator.edition > 1

    @property
    def with_climatology(self) -> list[str]:
        """The variables that are interpolated about one."""
        return [name for name, variable in self.variables.items() if self.regional and variable.climatology]

    def fields(self, name: str) -> list[str]:
        """The suffixes of a variable's fields in a fit."""
        variable = self.variables[name]
        return (
            ["", "_mu", "_sigma"]
            + ["_poe"] * (variable.event_threshold is not None)
            + ["_max"] * variable.cap
            + (further_fields(variable, self.lasting) if self.regional else [])
        )


class Block:
    """The stations over some steps, ready for any variable's model."""

    def __init__(self, recipe: Recipe, stations: xr.Dataset, parameters: Mapping[Any, Any]) -> None:
        self.recipe, self.stations, self.parameters = recipe, stations, parameters
        self.times = stations["time"].values
        self._months = np.resize(month_numbers(self.times) % 12, padded(self.times.size))
        self._calendar = np.resize(calendar_positions(self.times, recipe.step_length), self._months.size)

    def network(self, name: str) -> Network:
        """A variable's reports. A station that lacks one of its static predictors is silent."""
        predictors = [key for key in self.recipe.variables[name].predictors or () if key not in POSITION]
        columns = {
            key: self.stations[f"predictor_{key}"].transpose("station", ...).values for key in predictors
        }
        columns |= {key: self.stations[f"station_{key}"].values for key in POSITION}
        climate = normals = None
        if name in self.recipe.with_climatology:
            rows, known = self._normal_rows, stored.station_columns(self.parameters)
            columns |= {predictor_key(key): known[key][rows] for key in predictors}
            climate = np.asarray(self.parameters[stored.learnt_key(name, "withheld")])[:, rows]
            normals = np.asarray(self.parameters[stored.learnt_key(name, "normals")])[rows]
            # A station that had not yet reported when the normals were learnt takes its neighbours'.
            normals = np.where(np.isnan(normals), climate[0], normals)
        sites = self._sites(name, columns, climate)
        values = to_lanes(self.stations[f"{name}_observed"].values.T)
        values[np.isnan(sites.static).any(axis=1)] = np.nan
        return Network(
            sites, values, step_numbers(self.times, self.recipe.step_length), self._calendar, normals
        )

    def cells(self, name: str, columns: Mapping[str, np.ndarray]) -> Sites:
        """Targets, from their positions, predictors and climatology."""
        learnt = name in self.recipe.with_climatology
        return self._sites(
            name, columns, climate_of(name, self.recipe.variables[name], columns) if learnt else None
        )

    def together(self, name: str, network: Network, stations: np.ndarray) -> Sites:
        """Some stations as targets, with the climatology that the others give them."""
        sites = network.sites.take(stations)
        if sites.climate is None:
            return sites
        surface = stored.surface_of(name, self.recipe.variables[name], self.parameters)
        return replace(sites, climate=surface.without(self._normal_rows[stations]))

    @property
    def _normal_rows(self) -> np.ndarray:
        return stored.station_rows(self.parameters, self.stations["station_number"].values)

    def _sites(self, name: str, columns: Mapping[str, np.ndarray], climate: np.ndarray | None) -> Sites:
        variable, used = self.recipe.variables[name], {}
        for key in variable.predictors or ():
            used[key] = self._scores(key, columns[key])
            untouched = used[key] is columns[key]
            if climate is not None and used[key].ndim == 2 and untouched and not prior_of(variable).ratio:
                # Anomalies follow the predictor's anomalies; its means have gone into the normals.
                used[key] = used[key] - columns[predictor_key(key)] @ month_weights(
                    self._calendar[: self.times.size]
                )
        return replace(Sites.of(columns["lat"], columns["lon"], used, self.times.size), climate=climate)

    def transform(self, name: str, sites: Sites) -> Transform:
        """A variable's transform at some sites."""
        return transform_of(name, self.recipe.variables[name], self.parameters, sites.positions, self._months)

    def model(self, name: str) -> Model:
        """A variable's estimator."""
        return self.kriging(name) if self.recipe.estimator.name == KRIGING else self._local(name)

    def predict(self, columns: Mapping[str, np.ndarray]) -> Iterator[Estimate]:
        """Each variable's distribution at some cells, given the stations' errors."""
        arguments = {
            name: (
                self.network(name),
                to_lanes(self.stations[f"{name}_error"].values.T),
                self.cells(name, columns),
            )
            for name in self.recipe.variables
        }
        if self.recipe.estimator.name == KRIGING:
            return (self.kriging(name).predict(*one) for name, one in arguments.items())
        fits = [LocalFit(self._local(name), *one) for name, one in arguments.items()]
        fit_together(fits, None)
        return (fits.pop(0).estimate() for _ in arguments)  # each is freed once it has been used

    def _local(self, name: str) -> LocalModel:
        recipe = self.recipe
        return LocalModel(
            recipe.variables[name],
            recipe.estimator,
            lambda sites: self.transform(name, sites),
            recipe.regressor,
            recipe.classifier,
        )

    def kriging(self, name: str) -> KrigingModel | FirstEdition:
        """A variable's kriging estimator, with whatever parameters are known yet."""
        recipe, prefix = self.recipe, f"{name}_kriging_"
        learnt = {
            key.removeprefix(prefix): np.asarray(self.parameters[key])
            for key in self.parameters
            if key.startswith(prefix)
        }
        if "noise" in learnt:
            learnt["noise"] = learnt["noise"][self.stations["station_number"].values]
        common = (
            recipe.variables[name],
            recipe.estimator.neighbours,
            lambda sites: self.transform(name, sites),
        )
        if not recipe.regional:
            return FirstEdition(*common, learnt)
        regions = Regions(np.asarray(self.parameters[stored.REGIONS]))
        return KrigingModel(*common, regions, learnt, EDITIONS[recipe.estimator.edition], recipe.cell_km)

    def _scores(self, predictor: str, values: np.ndarray) -> np.ndarray:
        if (key := f"predictor_{predictor}_ecdf") not in self.parameters:
            return values
        tables, columns = self.parameters[key], values.reshape(len(values), -1)
        months = self._months[: columns.shape[1]] * (values.ndim - 1)
        return (
            NormalScores(Ecdf(), np.asarray(tables), np.empty(0), np.empty(0), months)
            .forward(columns)
            .reshape(values.shape)
        )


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
    variables: dict[str, Any] = {}
    for name in recipe.variables:
        network = block.network(name)
        estimate, errors = block.model(name).withhold(network)
        fields = estimate.fields | {"_error": errors}
        for suffix in [*recipe.fields(name), "_error"]:
            values = np.where(np.isnan(network.values), np.nan, fields[suffix])[:, : block.times.size]
            variables[name + suffix] = ("time", "station"), values.T.astype(np.float32)
    return xr.Dataset(variables, {"time": block.times})


def fit_cells(
    tile: xr.Dataset, stations: xr.Dataset, parameters: xr.DataArray, gridded: xr.DataArray, recipe: Recipe
) -> xr.Dataset:
    """Every variable's distribution in one tile over some steps."""
    block, cells = Block(recipe, stations, unbox(parameters)), Cells(tile)
    sources: Mapping[str, Gridded] = unbox(gridded) if len(cells) else {}
    lat, lon = (cells.columns[key] for key in POSITION)
    columns = cells.columns | {key: source.at(lat, lon, block.times) for key, source in sources.items()}
    time = xr.Variable("time", block.times)
    variables: dict[str, xr.Variable] = {}
    estimates = block.predict(columns) if len(cells) else None
    for name in recipe.variables:
        fields = next(estimates).fields if estimates else {}
        variables |= {name + suffix: cells.spread(fields.get(suffix), time) for suffix in recipe.fields(name)}
    return cells.joined(variables, time)
