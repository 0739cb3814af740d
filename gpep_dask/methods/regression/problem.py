"""A checked fit, and the lazy pieces that it is computed in."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gpep_dask.methods.regression import blocks
from gpep_dask.methods.regression.attributes import field_attributes
from gpep_dask.methods.regression.blocks import Recipe
from gpep_dask.methods.regression.climatology import fields as climatology_fields
from gpep_dask.methods.regression.climatology.sources import Reader, Sources
from gpep_dask.methods.regression.gridded import Gridded
from gpep_dask.methods.regression.settings import Correlation
from gpep_dask.methods.regression.sites import POSITION
from gpep_dask.numerics.cells import spatial_coords
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.lazy import blank, in_one_task, shared, unbox
from gpep_dask.numerics.relief import is_dem, lazy_relief

_MOST_PREDICTOR_STEPS = 732


def evenly_scattered(count: int) -> np.ndarray:
    """Shares of a record. Multiples of the golden ratio never fall in step with the seasons."""
    return (0.5 + np.arange(count) * 0.6180339887498949) % 1


@dataclass(frozen=True)
class Problem:
    """Stations, predictors and settings. Nothing here computes."""

    stations: xr.Dataset
    """The whole record."""
    gridded: Mapping[str, Gridded]
    recipe: Recipe
    correlation: Correlation
    climatology: Sources = field(default_factory=Sources)

    @property
    def columns(self) -> list[str]:
        """The predictors that stations and target hold themselves."""
        used = dict.fromkeys(
            key for variable in self.recipe.variables.values() for key in variable.predictors or ()
        )
        return [key for key in used if key not in POSITION and key not in self.gridded]

    @property
    def time_block(self) -> int:
        """Long blocks amortise the neighbour search; scikit-learn's steps are slow enough alone."""
        return 16 if self.recipe.regressor or self.recipe.classifier else 128

    @property
    def covered_steps(self) -> np.ndarray:
        """The positions in the record that every predictor reaches; all, if there are none such."""
        times = self.stations["time"].values
        covered = np.all(
            [np.ones(times.size, bool), *(one.covers(times) for one in self.gridded.values())], axis=0
        )
        return np.flatnonzero(covered) if covered.any() else np.arange(times.size)

    @property
    def climatology_reader(self) -> Reader:
        """For the variables that have a climatology."""
        variables = {name: self.recipe.variables[name] for name in self.recipe.with_climatology}
        steps = self.covered_steps
        if steps.size > _MOST_PREDICTOR_STEPS:
            steps = np.unique(steps[(evenly_scattered(_MOST_PREDICTOR_STEPS) * steps.size).astype(int)])
        return Reader(variables, self.gridded, self.climatology.normals, self.stations["time"].values[steps])

    @property
    def uses_relief(self) -> bool:
        """Whether there is a DEM, and a climatology that depends on elevation."""
        variables, terrain = self.recipe.variables, self.climatology.terrain
        used = any("elev" in (variables[name].predictors or ()) for name in self.recipe.with_climatology)
        return used and terrain is not None and is_dem(terrain)

    @property
    def relief(self) -> Any:
        """A delayed `Relief`, or None."""
        terrain = self.climatology.terrain
        return lazy_relief(terrain["elev"]) if self.uses_relief and terrain is not None else None

    def tile(self, target: xr.Dataset) -> int:
        """Cells along a tile's side. Each tile refits a global learner, and each cell a local one."""
        if learners := [learner for learner in (self.recipe.regressor, self.recipe.classifier) if learner]:
            return 32 if any(learner.local for learner in learners) else 512
        cells = np.prod([target.sizes[dim] for dim in spatial_dims(target)])
        return 160 if cells > 500_000 else 80  # a few large tasks would leave workers idle

    def among(self, stations: np.ndarray) -> "Problem":
        """The same with some of the stations, which keep their numbers."""
        return replace(self, stations=self.stations.isel(station=stations))

    def with_stations(self, stations: xr.Dataset) -> "Problem":
        """The same with other reports. Stations that have no numbers are counted."""
        if "station_number" not in stations.coords:
            stations = stations.assign_coords(
                station_number=("station", np.arange(stations.sizes["station"]))
            )
        return replace(self, stations=stations)

    def reports(self, steps: slice | np.ndarray, time_block: int) -> xr.Dataset:
        """Observations within their bounds, at some positions in the record."""
        part = self.stations[list(self.recipe.variables)].isel(time=steps)
        part = (
            part.reset_coords(drop=True)
            .drop_vars("station", errors="ignore")
            .chunk(time=time_block, station=-1)
        )
        result = xr.Dataset(
            coords={f"station_{name}": self.stations[name].variable.astype(float) for name in POSITION}
        )
        result.coords["station_number"] = self.stations["station_number"].variable
        for name, variable in self.recipe.variables.items():
            values = part[name].transpose("time", "station")
            result[f"{name}_observed"] = values.copy(
                data=values.data.map_blocks(_bounded, variable.bounds, dtype=np.float32)
            )
        return result

    def observations(self, steps: slice | np.ndarray, time_block: int) -> xr.Dataset:
        """`reports`, and every predictor at the stations."""
        result = self.reports(steps, time_block)
        lat, lon = (result[f"station_{name}"].values for name in POSITION)
        static = {key: source for key, source in self.gridded.items() if source.static}
        template = xr.Dataset({f"predictor_{key}": ("station", lat) for key in static})
        result.update(in_one_task(_sample_static, template, shared(static).data, lat, lon))
        result.update({f"predictor_{key}": self.stations[key].variable.astype(float) for key in self.columns})
        for key in [*static, *self.columns]:
            result[f"predictor_{key}"].encoding = {"dtype": "float64"}
        if dynamic := [key for key in self.gridded if key not in static]:
            chunks = {dim: result.chunksizes[dim] for dim in ("time", "station")}
            template = xr.Dataset(
                {f"predictor_{key}": blank(chunks) for key in dynamic}, {"time": result["time"]}
            )
            clock = result.coords.to_dataset().assign(clock=blank({"time": chunks["time"]}))
            result.update(
                xr.map_blocks(blocks.sample_predictors, clock, [shared(self.gridded)], template=template)
            )
        return result

    def withheld(self, observations: xr.Dataset, parameters: xr.Dataset) -> xr.Dataset:
        """`observations`, with each one's estimate from the other stations."""
        template = self._template(
            {dim: observations.chunksizes[dim] for dim in ("time", "station")}, "_error"
        )
        estimates = xr.map_blocks(
            blocks.withhold_stations,
            observations,
            [shared(parameters)],
            {"recipe": self.recipe},
            template.assign_coords(time=observations["time"]),
        )
        return observations.assign(estimates.data_vars)

    def normals(self, target: xr.Dataset, parameters: xr.Dataset, chunks: Mapping[str, int]) -> xr.Dataset:
        """The climatology on `target`; empty if no variable has one."""
        if not self.recipe.with_climatology:
            return xr.Dataset()
        tiles, reader = self._tiles(target, chunks), self.climatology_reader
        described = {
            climatology_fields.predictor_key(key): {"long_name": f"monthly mean of {key}"}
            for key, source in self.gridded.items()
            if not source.static
        }
        for name, variable in reader.variables.items():
            described |= climatology_fields.attributes(name, variable, self.stations[name].attrs)
        sizes = {"month": climatology_fields.MONTH.shape, **tiles["active"].chunksizes}
        template = xr.Dataset(
            {key: blank(sizes, **attrs) for key, attrs in described.items()},
            {"month": climatology_fields.MONTH, **{dim: tiles[dim].variable for dim in tiles.xindexes}},
        )
        arguments = [shared(parameters), shared(reader), shared(self.relief)]
        return _placed(
            xr.map_blocks(climatology_fields.climatology_cells, tiles, arguments, template=template), target
        )

    def fit(
        self,
        target: xr.Dataset,
        withheld: xr.Dataset,
        parameters: xr.Dataset,
        normals: xr.Dataset,
        chunks: Mapping[str, int],
    ) -> xr.Dataset:
        """The distributions on `target` over the steps, and in the time blocks, of `withheld`."""
        monthly = {
            name: one.variable.chunk({"month": -1, **chunks}) for name, one in normals.data_vars.items()
        }
        tiles = self._tiles(target, chunks).assign(monthly)
        needed = [f"{name}_{suffix}" for name in self.recipe.variables for suffix in ("observed", "error")]
        stations = withheld[needed + [f"predictor_{key}" for key in [*self.columns, *self.gridded]]]
        stations = stations.drop_vars("station", errors="ignore").chunk(station=-1)
        template = self._template({"time": stations.chunksizes["time"], **tiles["active"].chunksizes})
        indexes = {str(dim): tiles[dim].variable for dim in tiles.xindexes}
        fit = xr.map_blocks(
            blocks.fit_cells,
            tiles,
            [stations, shared(parameters), shared(self.gridded)],
            {"recipe": self.recipe},
            template.assign_coords({"time": stations["time"].variable} | indexes),
        )
        return _placed(fit, target)

    def _tiles(self, target: xr.Dataset, chunks: Mapping[str, int]) -> xr.Dataset:
        dims = spatial_dims(target)
        known = [name for name in dict.fromkeys([*self.columns, "elev", "mask"]) if name in target.variables]
        tiles = xr.Dataset(
            {name: target[name].variable for name in known},
            {name: target[name].variable for name in POSITION},
        ).chunk(chunks)
        everywhere = da.ones(
            [target.sizes[dim] for dim in dims], chunks=[chunks[dim] for dim in dims], dtype=bool
        )
        active = xr.Variable(dims, everywhere)
        # Sorted, or dask's token of the result would differ between processes.
        for name in sorted({*POSITION, "elev"} & set(tiles.variables) - set(dims)):
            active = active & tiles[name].variable.notnull()
        if "mask" in tiles:
            active = active & (tiles["mask"].variable > 0)
        return tiles.drop_vars(set(known) - set(self.columns)).assign(active=active)

    def _template(self, chunks: Mapping[Any, tuple[int, ...]], *extra: str) -> xr.Dataset:
        return xr.Dataset(
            {
                name + suffix: blank(
                    chunks, **field_attributes(name, suffix, self.recipe, self.stations[name].attrs)
                )
                for name in self.recipe.variables
                for suffix in [*self.recipe.fields(name), *extra]
            }
        )


def _placed(fields: xr.Dataset, target: xr.Dataset) -> xr.Dataset:
    fields = fields.assign_coords(spatial_coords(target))
    if "crs" in fields.coords:
        for one in fields.data_vars.values():
            one.attrs["grid_mapping"] = "crs"
    return fields


def _bounded(values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    return np.where(np.isfinite(values), np.clip(values, *bounds), np.nan).astype(np.float32)


def _sample_static(sources: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> dict[str, np.ndarray]:
    return {f"predictor_{key}": source.at(lat, lon, np.empty(0)) for key, source in unbox(sources).items()}
