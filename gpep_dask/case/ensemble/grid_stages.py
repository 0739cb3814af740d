"""The stages of an ensemble case that work on the target."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from gpep_dask.case.blocks import WORKSPACE_BYTES, chosen_lengths
from gpep_dask.case.ensemble.cells import GRID_GROUP, as_points, whole_grid
from gpep_dask.case.ensemble.inputs import Inputs
from gpep_dask.case.ensemble.schema import EnsembleCase
from gpep_dask.case.ensemble.station_stages import StationStages
from gpep_dask.case.ensemble.stored import draw, fitted_within
from gpep_dask.case.reductions.plan import Reductions
from gpep_dask.case.reductions.product import Part, Product, on_land
from gpep_dask.errors import InputError
from gpep_dask.execution.job import Axis, Groups, Stage, StoredGroups, Window
from gpep_dask.inputs.digest import digest
from gpep_dask.methods.ensemble import fields
from gpep_dask.methods.ensemble.api import MEMBER_ATTRS
from gpep_dask.numerics.expression import Expression
from gpep_dask.numerics.layout import count_blocks, spatial_chunks, spatial_dims
from gpep_dask.numerics.seasons import MONTHS


class GridStages:
    """The climatology, the fit, the members and what they are reduced to. Making it reads the basins."""

    def __init__(self, case: EnsembleCase, inputs: Inputs, stations: StationStages) -> None:
        self.case, self.inputs, self.stations = case, inputs, stations
        options, self._fitted = case.ensemble, inputs.target
        if case.netcdf and options.members and not options.keep_grid:
            raise InputError(
                "GPEP's and GMET's files hold members on the grid. Leave ensemble.keep_grid true."
            )
        self._numbers = options.first_member + np.arange(options.members)
        self._reductions = None
        if case.basins is not None or case.statistics is not None:
            self._reductions = reductions = Reductions(case, self._product(), self._member_axes())
            if reductions.basins is not None and not options.keep_grid and not reductions.need_every_cell:
                self._fitted = as_points(inputs.target, reductions.basins.weights.filled_cells)

    @property
    def summary(self) -> list[str]:
        """What was understood of the basins and statistics."""
        lines = [] if self._reductions is None else self._reductions.summary
        return lines + ["only the basins' cells are fitted and drawn"] * self._is_partial

    def learning(self) -> list[Stage]:
        """The climatology, if any variable has one."""
        monthly, tiles = 3 * MONTHS * len(self.inputs.problem.recipe.with_climatology), self._fit_tiles()
        size = 2 * WORKSPACE_BYTES + 8 * monthly * math.prod(tiles.values())
        stage = Stage(
            "climatology", self._climatology, {}, self._count(tiles), 4 * monthly * self._cells, size
        )
        return [self._marked(stage)] if monthly else []

    def estimating(self) -> list[Stage]:
        """The fit, the members drawn from it, and their reductions."""
        time, arrays, tiles = self.stations.time, self.stations.arrays, self._fit_tiles()
        fit = Stage(
            "fit",
            self._fit,
            {"time": time},
            self._count(tiles),
            4 * arrays * time.labels.size * self._cells,
            self.stations.task_bytes
            + 10 * arrays * min(time.block, time.labels.size) * math.prod(tiles.values()),
        )
        if not self.case.ensemble.members:
            return [self._marked(fit)]
        members = self._member_stage()
        reduced = (
            []
            if self._reductions is None
            else self._reductions.stages(members.axes, members.tiles, members.task_bytes)
        )
        return [
            self._marked(fit),
            members if self.case.ensemble.keep_grid else self._number_stage(),
            *reduced,
        ]

    @property
    def _is_partial(self) -> bool:
        return self._fitted is not self.inputs.target

    def _marked(self, stage: Stage) -> Stage:
        """A fit of some cells is of no use to other basins."""
        return (
            replace(stage, settings={"fitted cells": digest(self._fitted["point"])})
            if self._is_partial
            else stage
        )

    @property
    def _cells(self) -> int:
        return math.prod(self._fitted.sizes[dim] for dim in spatial_dims(self._fitted))

    def _fit_tiles(self, cells: xr.Dataset | None = None) -> dict[str, int]:
        cells = self._fitted if cells is None else cells
        return self._tiles(cells, self.inputs.problem.tile(cells))

    def _tiles(self, cells: xr.Dataset, default: int) -> dict[str, int]:
        return spatial_chunks(cells, default, chosen_lengths(self.case.chunks, cells))

    def _count(self, tiles: Mapping[str, int]) -> int:
        return count_blocks(self._fitted.sizes, tiles)

    def _member_axes(self) -> dict[str, Axis]:
        tile = math.prod(self._tiles(self._fitted, fields.TILE).values())
        steps = self.case.chunks.time or fields.TIME_BLOCK
        block = self.case.chunks.member or fields.member_block(tile, steps)
        numbers = xr.DataArray(self._numbers, dims="member", attrs=MEMBER_ATTRS)
        return {"member": Axis(numbers, block), "time": Axis(self.inputs.times, steps)}

    def _member_stage(self) -> Stage:
        options, axes, tiles = self.case.ensemble, self._member_axes(), self._tiles(self._fitted, fields.TILE)
        blocks, steps = {dim: axis.block for dim, axis in axes.items()}, self.inputs.times.size
        drawn = sum(variable.drawn for variable in self.case.variables.values())
        outputs = drawn * (1 + options.random_fields) + len(options.derived)
        cells, length = math.prod(tiles.values()), min(blocks["time"], steps)
        at_once = min(blocks["member"], fields.members_at_once(cells, length))
        return Stage(
            "members",
            lambda stored, window: {"": self._draw(stored, Part([], window, blocks))},
            axes,
            self._count(tiles),
            4 * outputs * options.members * steps * self._cells,
            WORKSPACE_BYTES + 4 * cells * length * (blocks["member"] * outputs + (9 + at_once) * drawn),
            shared_along="member",
        )

    def _number_stage(self) -> Stage:
        """Members that are not kept leave only their numbers."""
        numbers = xr.DataArray(self._numbers, dims="member", attrs=MEMBER_ATTRS)
        return Stage(
            "members",
            lambda *_: {"": xr.Dataset(coords={"member": numbers})},
            {"member": Axis(numbers, numbers.size)},
            redo_with_more_members=True,
        )

    def _product(self) -> Product:
        variables, options = self.case.variables, self.case.ensemble
        totals = [name for name, one in variables.items() if one.kind == "precipitation"]
        for name, text in options.derived.items():  # such as the part that falls as snow
            totals += [name] if set(Expression(text).names) & set(totals) else []
        names = [*(name for name, one in variables.items() if one.drawn), *options.derived]
        return Product(
            on_land(self.inputs.target),
            self.case.target.label,
            ensembles={name: name for name in names if options.members},
            totals=totals,
            draw=None
            if options.keep_grid
            else lambda stored, part: self._draw(stored, part)[list(part.names)],
        )

    def _draw(self, stored: StoredGroups, part: Part) -> xr.Dataset:
        fit = stored.open_unchunked("fit").isel(time=part.window["time"])
        return draw(
            fit,
            fitted_within(stored, fit, self.inputs.target),
            self._numbers[part.window.get("member", slice(None))].tolist(),
            self.case.ensemble,
            self.case.seed,
            {**part.chunks, **self._tiles(fit, part.tile or fields.TILE)},
        )

    def _cells_to_fit(self, stored: StoredGroups) -> xr.Dataset:
        """A fit that was begun on every cell, before the case had basins, goes on so."""
        target = self.inputs.target
        return target if set(spatial_dims(target)) <= set(stored.open_unchunked("fit").dims) else self._fitted

    def _climatology(self, stored: StoredGroups, _window: Window) -> Groups:
        cells = self._cells_to_fit(stored)
        return {
            "fit": self.inputs.problem.normals(
                cells, self.stations.parameters(stored), self._fit_tiles(cells)
            )
        }

    def _fit(self, stored: StoredGroups, window: Window) -> Groups:
        problem, cells = self.inputs.problem, self._cells_to_fit(stored)
        withheld = stored.open_unchunked("stations").isel(window).chunk(time=self.stations.time.block)
        fit, space = stored.open_unchunked("fit"), {*spatial_dims(cells)}
        normals = [name for name, field in fit.data_vars.items() if set(field.dims) == {"month", *space}]
        parameters = self.stations.parameters(stored)
        groups = {"fit": problem.fit(cells, withheld, parameters, fit[normals], self._fit_tiles(cells))}
        return (
            groups if cells is self.inputs.target else {**groups, GRID_GROUP: whole_grid(self.inputs.target)}
        )
