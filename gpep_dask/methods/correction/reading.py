"""The values that each task needs in its month, from the tiles that hold them.

Cells are gathered once with their whole records, and only then cut into months. The other way round, every
tile that holds one of a task's cells would stay in memory until the last month.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
from dask.base import tokenize

from gpep_dask.methods.correction import blocks
from gpep_dask.methods.correction.recipe import Cells, Recipe
from gpep_dask.methods.correction.tiling import Tiling
from gpep_dask.numerics.axes import MEMBER, Indexed, boxed_blockwise
from gpep_dask.numerics.tiles import one_each

MONTH, PATCH = "k", "p"
"""Axes, beside `Tiling.index`."""


@dataclass(frozen=True)
class Tasks:
    """One task for each tile, or for each patch."""

    tiling: Tiling
    recipe: Recipe
    cells: list[Cells]
    are_patches: bool = False

    @property
    def index(self) -> str:
        """Their axes."""
        return PATCH if self.are_patches else self.tiling.index

    @property
    def boxed_cells(self) -> Indexed:
        """Each one's `Cells`."""
        return one_each(self.cells, self._counts), self.index

    def training_rows(self, months: da.Array, series: Sequence[Indexed]) -> Indexed:
        """Those of `blocks.training_rows` in each month."""
        return self._rows(blocks.training_rows, MONTH, months, [("", series)])

    def applying_rows(
        self, months: da.Array, series: Sequence[Indexed], parameters: Sequence[Indexed]
    ) -> Indexed:
        """Those of `blocks.applying_rows` in each month and member."""
        return self._rows(
            blocks.applying_rows, MONTH + MEMBER, months, [(MEMBER, series), (MONTH, parameters)]
        )

    @property
    def _counts(self) -> tuple[int, ...]:
        return (len(self.cells),) if self.are_patches else self.tiling.counts

    @property
    def _reads_other_tiles(self) -> bool:
        return self.are_patches or self.recipe.settings.neighbours > 0

    def _rows(
        self,
        function: Callable[..., Any],
        leading: str,
        months: da.Array,
        groups: Sequence[tuple[str, Sequence[Indexed]]],
    ) -> Indexed:
        """`groups` are arrays that are gathered together, with the axes along which they have blocks."""
        name = self._released_name(function, leading, months, [one for _, arrays in groups for one in arrays])
        gathered = (self._gathered(*group) for group in groups)
        axes = leading + self.index
        rows = boxed_blockwise(function, axes, (months, MONTH), *gathered, recipe=self.recipe, name=name)
        return rows, axes

    def _gathered(self, leading: str, arrays: Sequence[Indexed]) -> Indexed:
        tiling = self.tiling
        held = boxed_blockwise(blocks.by_cell, leading + tiling.index, *arrays, spatial=len(tiling.dims))
        if self._reads_other_tiles:
            held = tiling.gather(held, [one.ids for one in self.cells], self._counts)
        return held, leading + self.index

    def _released_name(
        self, function: Callable[..., Any], leading: str, months: da.Array, arrays: Sequence[Indexed]
    ) -> str:
        """The name that these values have when they are cut first, by which `write` knows its stores."""
        cut = boxed_blockwise(
            function, leading + self.tiling.index, (months, MONTH), *arrays, recipe=self.recipe
        )
        if not self._reads_other_tiles:
            return cut.name
        return f"gather-cells-{tokenize(cut, [one.ids for one in self.cells], self._counts)}"
