"""The stages of an ensemble case that work on the target."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpep_dask.case.ensemble.inputs import Inputs
from gpep_dask.case.ensemble.schema import EnsembleCase
from gpep_dask.case.ensemble.station_stages import WORKSPACE_BYTES, StationStages
from gpep_dask.execution.job import Axis, Groups, Stage, StoredGroups, Window
from gpep_dask.methods.ensemble import fields
from gpep_dask.methods.ensemble.api import MEMBER_ATTRS, ensemble
from gpep_dask.numerics.layout import spatial_chunks, spatial_dims
from gpep_dask.numerics.seasons import MONTHS


@dataclass(frozen=True)
class GridStages:
    """The climatology, the fit and the members."""

    case: EnsembleCase
    inputs: Inputs
    stations: StationStages

    def learning(self) -> list[Stage]:
        """The climatology, if any variable has one."""
        monthly, tiles = 3 * MONTHS * len(self.inputs.problem.recipe.with_climatology), self._fit_tiles
        size = 2 * WORKSPACE_BYTES + 8 * monthly * math.prod(tiles.values())
        stage = Stage(
            "climatology", self._climatology, {}, self._count(tiles), 4 * monthly * self._cells, size
        )
        return [stage] if monthly else []

    def estimating(self) -> list[Stage]:
        """The fit, and the members drawn from it."""
        time, arrays, tiles = self.stations.time, self.stations.arrays, self._fit_tiles
        fit = Stage(
            "fit",
            self._fit,
            {"time": time},
            self._count(tiles),
            4 * arrays * time.labels.size * self._cells,
            self.stations.task_bytes
            + 10 * arrays * min(time.block, time.labels.size) * math.prod(tiles.values()),
        )
        return [fit, self._member_stage(self._cells)] if self.case.ensemble.members else [fit]

    @property
    def _cells(self) -> int:
        return math.prod(self.inputs.target.sizes[dim] for dim in spatial_dims(self.inputs.target))

    @property
    def _fit_tiles(self) -> dict[str, int]:
        return self._tiles(self.inputs.problem.tile(self.inputs.target))

    def _tiles(self, default: int) -> dict[str, int]:
        side, dims = self.case.chunks.space, spatial_dims(self.inputs.target)
        return spatial_chunks(
            self.inputs.target, default, dict.fromkeys(dims, side ** (3 - len(dims))) if side else None
        )

    def _count(self, tiles: Mapping[str, int]) -> int:
        return math.prod(-(-self.inputs.target.sizes[dim] // size) for dim, size in tiles.items())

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
        task_bytes = WORKSPACE_BYTES + 4 * tile * min(steps, times.size) * (block * outputs + 10 * drawn)
        return Stage(
            "members",
            build,
            axes,
            self._count(tiles),
            4 * outputs * options.members * times.size * cells,
            task_bytes,
        )

    def _climatology(self, stored: StoredGroups, _window: Window) -> Groups:
        problem, target = self.inputs.problem, self.inputs.target
        return {"fit": problem.normals(target, self.stations.parameters(stored), self._fit_tiles)}

    def _fit(self, stored: StoredGroups, window: Window) -> Groups:
        problem = self.inputs.problem
        withheld = stored.open_unchunked("stations").isel(window).chunk(time=self.stations.time.block)
        fit, space = stored.open_unchunked("fit"), {*spatial_dims(self.inputs.target)}
        normals = [name for name, field in fit.data_vars.items() if set(field.dims) == {"month", *space}]
        return {
            "fit": problem.fit(
                self.inputs.target,
                withheld,
                self.stations.parameters(stored),
                fit[normals],
                self._fit_tiles,
            )
        }
