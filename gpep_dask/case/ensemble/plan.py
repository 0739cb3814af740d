"""An ensemble case as stages of a job."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.case.ensemble.files import write_files
from gpep_dask.case.ensemble.inputs import Inputs, read_inputs
from gpep_dask.case.ensemble.schema import EnsembleCase
from gpep_dask.execution.job import Axis, Groups, Job, Stage, StoredGroups, Window
from gpep_dask.inputs.digest import digest
from gpep_dask.methods.ensemble import fields
from gpep_dask.methods.ensemble.api import MEMBER_ATTRS, ensemble
from gpep_dask.methods.regression.parameters import estimator_parameters, field_parameters
from gpep_dask.methods.regression.settings import Estimator
from gpep_dask.numerics.layout import spatial_chunks, spatial_dims
from gpep_dask.numerics.seasons import MONTHS
from gpep_dask.verification.station_metrics import station_metrics

_WORKSPACE_BYTES = 100_000_000


def plan(case: EnsembleCase) -> Job:
    """Read and check the inputs."""
    inputs = read_inputs(case)
    files = partial(write_files, case, inputs) if case.netcdf else None
    return Job(
        _Stages(case, inputs).all(),
        _settings(case, inputs),
        partial(_fingerprint, inputs),
        inputs.summary,
        files,
    )


def _settings(case: EnsembleCase, inputs: Inputs) -> dict[str, Any]:
    """Only what differs from the defaults, so that a key added later does not orphan a store."""
    problem = inputs.problem
    chosen = {key: getattr(case.estimator, key) for key in case.estimator.model_fields_set - {"edition"}}
    settings = case.model_copy(update={"estimator": Estimator(**chosen)}).model_dump(
        mode="json",
        include={"seed", "estimator", "correlation", "ensemble"},
        exclude_defaults=True,
    )
    settings["estimator"] = settings.get("estimator", {}) | {"name": str(case.estimator.name)}
    if problem.recipe.regional:  # the first edition is recorded by its absence, whatever the default
        settings["estimator"]["edition"] = case.estimator.edition
    if terrain := case.terrain.model_dump(include={"slopes", "smoothing"}, exclude_defaults=True):
        settings["terrain"] = terrain
    settings["ensemble"] = {
        key: value for key, value in settings.get("ensemble", {}).items() if key != "members"
    }
    return settings | {
        "method": case.method,
        "variables": {
            name: one.model_dump(mode="json", exclude_defaults=True)
            for name, one in problem.recipe.variables.items()
        },
        "order of variables": list(case.variables),
        "predictors": {
            key: one.settings.model_dump(exclude_defaults=True) for key, one in problem.gridded.items()
        },
    }


def _fingerprint(inputs: Inputs, lengths: Mapping[str, int]) -> dict[str, str]:
    problem = inputs.problem
    stations = problem.stations.isel(time=inputs.period).isel(time=slice(lengths["time"]))
    gridded = {key: one for key, one in problem.gridded.items() if not one.from_terrain}
    sources = problem.climatology
    further = {
        "terrain": None if sources.terrain is inputs.target else sources.terrain,
        "climatology.stations": sources.stations,
    }
    for name, normals in sources.normals.items():
        further[f"climatology of {name}"] = normals.values.source.to_dataset(name="values")
        if normals.heights is not None:
            further[f"heights of the climatology of {name}"] = normals.heights.source.to_dataset(
                name="values"
            )
    return {
        **{key: digest(data) for key, data in further.items() if data is not None},
        "stations": digest(stations),
        "target": digest(inputs.target),
        **{f"predictor {key}": digest(one.used_for(stations["time"].values)) for key, one in gridded.items()},
    }


@dataclass(frozen=True)
class _Stages:
    case: EnsembleCase
    inputs: Inputs

    @property
    def _time_block(self) -> int:
        return self.case.chunks.time or self.inputs.problem.time_block

    def _tiles(self, default: int) -> dict[str, int]:
        side, dims = self.case.chunks.space, spatial_dims(self.inputs.target)
        return spatial_chunks(
            self.inputs.target, default, dict.fromkeys(dims, side ** (3 - len(dims))) if side else None
        )

    def _count(self, tiles: Mapping[str, int]) -> int:
        return math.prod(-(-self.inputs.target.sizes[dim] // size) for dim, size in tiles.items())

    def all(self) -> list[Stage]:
        problem, times = self.inputs.problem, self.inputs.times
        recipe, tiles = problem.recipe, self._tiles(problem.tile(self.inputs.target))
        time = {"time": Axis(times, self._time_block)}
        arrays = sum(len(recipe.fields(name)) for name in recipe.variables) + len(problem.gridded)
        steps, stations = min(self._time_block, times.size), problem.stations.sizes["station"]
        cells = math.prod(self.inputs.target.sizes[dim] for dim in tiles)
        station_bytes = _WORKSPACE_BYTES + 12 * arrays * steps * stations
        stages = [
            Stage("parameters", self._parameters, task_bytes=3 * _WORKSPACE_BYTES),
            Stage("stations", self._stations, time, 1, 6 * arrays * times.size * stations, station_bytes),
            Stage("metrics", self._metrics, task_bytes=2 * _WORKSPACE_BYTES, redo_when_extended=True),
            Stage(
                "fit",
                self._fit,
                time,
                self._count(tiles),
                4 * arrays * times.size * cells,
                station_bytes + 10 * arrays * steps * math.prod(tiles.values()),
            ),
        ]
        if monthly := 3 * MONTHS * len(recipe.with_climatology):
            size = 2 * _WORKSPACE_BYTES + 8 * monthly * math.prod(tiles.values())
            stages.insert(
                1, Stage("climatology", self._climatology, {}, self._count(tiles), 4 * monthly * cells, size)
            )
        return [*stages, self._member_stage(cells)] if self.case.ensemble.members else stages

    def _member_stage(self, cells: int) -> Stage:
        options, times, tiles = self.case.ensemble, self.inputs.times, self._tiles(fields.TILE)
        tile, steps = math.prod(tiles.values()), self.case.chunks.time or fields.TIME_BLOCK
        block = self.case.chunks.member or fields.member_block(tile, steps)
        numbers = xr.DataArray(
            options.first_member + np.arange(options.members), dims="member", attrs=MEMBER_ATTRS
        )
        drawn = sum(variable.drawn for variable in self.case.variables.values())
        outputs = drawn * (1 + options.random_fields) + len(options.derived)

        def build(stored: StoredGroups, window: Window) -> Groups:
            members = ensemble(
                stored.open_unchunked("fit").isel(time=window["time"]),
                numbers.values[window["member"]].tolist(),
                seed=self.case.seed,
                derived=options.derived,
                keep_fields=options.random_fields,
                support=options.support,
                chunks={"member": block, "time": steps, **tiles},
            )
            return {"": members}

        axes = {"member": Axis(numbers, block), "time": Axis(times, steps)}
        task_bytes = _WORKSPACE_BYTES + 4 * tile * min(steps, times.size) * (block * outputs + 10 * drawn)
        return Stage(
            "members",
            build,
            axes,
            self._count(tiles),
            4 * outputs * options.members * times.size * cells,
            task_bytes,
        )

    def _parameters(self, _stored: StoredGroups, _window: Window) -> Groups:
        parameters = estimator_parameters(self.inputs.problem)
        return {"fit": parameters.merge(field_parameters(self.inputs.problem, parameters))}

    def _stored_parameters(self, stored: StoredGroups) -> xr.Dataset:
        return (
            stored.open_unchunked("fit")
            .drop_dims(["time", *spatial_dims(self.inputs.target)], errors="ignore")
            .chunk()
        )

    def _climatology(self, stored: StoredGroups, _window: Window) -> Groups:
        problem, target = self.inputs.problem, self.inputs.target
        return {
            "fit": problem.normals(target, self._stored_parameters(stored), self._tiles(problem.tile(target)))
        }

    def _stations(self, stored: StoredGroups, window: Window) -> Groups:
        problem, first = self.inputs.problem, self.inputs.period.start
        observations = problem.observations(
            slice(first + window["time"].start, first + window["time"].stop), self._time_block
        )
        withheld = problem.withheld(observations, self._stored_parameters(stored))
        labels = {"station": problem.stations["station"].variable}
        if "elev" in problem.stations.variables:
            labels["station_elev"] = problem.stations["elev"].variable
        return {"stations": withheld.assign_coords(labels)}

    def _metrics(self, stored: StoredGroups, _window: Window) -> Groups:
        thresholds = {name: variable.event_threshold for name, variable in self.case.variables.items()}
        return {"stations": station_metrics(stored.open_unchunked("stations"), thresholds)}

    def _fit(self, stored: StoredGroups, window: Window) -> Groups:
        problem = self.inputs.problem
        withheld = stored.open_unchunked("stations").isel(window).chunk(time=self._time_block)
        fit, space = stored.open_unchunked("fit"), {*spatial_dims(self.inputs.target)}
        normals = [name for name, field in fit.data_vars.items() if set(field.dims) == {"month", *space}]
        return {
            "fit": problem.fit(
                self.inputs.target,
                withheld,
                self._stored_parameters(stored),
                fit[normals],
                self._tiles(problem.tile(self.inputs.target)),
            )
        }
