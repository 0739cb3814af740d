"""Tiles of cells, and gathering from other tiles what a tile is conditioned on."""

from collections.abc import Mapping, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from gpep_dask.methods.correction.blocks import Cells
from gpep_dask.methods.correction.ordering import ancestors, earlier_neighbours, max_min_order
from gpep_dask.numerics.cells import positions
from gpep_dask.numerics.layout import spatial_chunks, spatial_dims
from gpep_dask.numerics.sphere import unit_vectors

TILE = 16


class Tiling:
    """The tiles of a grid or of points, and the conditioning order of all cells."""

    def __init__(self, grid: xr.Dataset, neighbours: int, chunks: Mapping[str, int] | None) -> None:
        self.dims, self.chunks = spatial_dims(grid), spatial_chunks(grid, TILE, chunks)
        places = np.nan_to_num(unit_vectors(*positions(grid)))
        numbers = np.arange(places[..., 0].size).reshape(places.shape[:-1])
        order = max_min_order(places.reshape(-1, 3)) if neighbours else numbers.ravel()
        self._turn, self._parents = (
            np.argsort(order),
            earlier_neighbours(places.reshape(-1, 3), order, neighbours),
        )
        layout = da.from_array(numbers, tuple(self.chunks.values()), name=False)
        self.counts = layout.numblocks
        self.tiles = [numbers[part] for part in da.core.slices_from_chunks(layout.chunks)]
        self._tile_of, self._row_of = np.empty((2, numbers.size), int)
        for number, tile in enumerate(self.tiles):
            self._tile_of[tile.ravel()], self._row_of[tile.ravel()] = number, np.arange(tile.size)

    def cells(self, tile: np.ndarray, *, all_ancestors: bool) -> Cells:
        """A tile with its neighbours, for training, or with all their ancestors, for applying."""
        own = tile.ravel()
        ids = (
            ancestors(own, self._parents)
            if all_ancestors
            else np.setdiff1d(np.append(own, self._parents[own]), [-1])
        )
        ids = ids[np.argsort(self._turn[ids])]
        row = {cell: i for i, cell in enumerate(ids.tolist())}
        parents = np.array(
            [[row.get(parent, -1) for parent in one] for one in self._parents[ids].tolist()], int
        )
        return Cells(ids, parents, np.array([row[cell] for cell in own.tolist()]))

    def blocks(self, variables: Sequence[xr.Variable]) -> list[Any]:
        """Per tile, one delayed list of the variables as ``(cell, ...)``."""
        arrays = [
            one.to_base_variable()
            .chunk({dim: self.chunks.get(str(dim), -1) for dim in one.dims})
            .transpose(*self.dims, ...)
            .data
            for one in variables
        ]
        tiles = zip(*(array.to_delayed(optimize_graph=False).ravel() for array in arrays), strict=True)
        return [dask.delayed(_flatten, pure=True)(list(tile), len(self.dims)) for tile in tiles]

    def gather(self, blocks: list[Any], cells: Cells, columns: np.ndarray | int) -> Any:
        """A delayed list of each variable at some cells and at `columns` of its second axis."""
        groups = [
            np.flatnonzero(self._tile_of[cells.ids] == tile) for tile in np.unique(self._tile_of[cells.ids])
        ]
        take = dask.delayed(_take, pure=True)
        pieces = [
            take(blocks[self._tile_of[cells.ids[group[0]]]], self._row_of[cells.ids[group]], columns)
            for group in groups
        ]
        return dask.delayed(_join, pure=True)(pieces, np.argsort(np.concatenate(groups)))

    def assemble(self, tiles: list[da.Array]) -> da.Array:
        """One array from each tile's, whose last axes are the tile's."""
        columns = self.counts[-1]
        rows = [
            da.concatenate(tiles[start : start + columns], axis=-1) for start in range(0, len(tiles), columns)
        ]
        return da.concatenate(rows, axis=-2) if len(self.dims) == 2 else rows[0]


def _flatten(arrays: list[np.ndarray], spatial: int) -> list[np.ndarray]:
    return [array.reshape(-1, *array.shape[spatial:]) for array in arrays]


def _take(arrays: list[np.ndarray], rows: np.ndarray, columns: np.ndarray | int) -> list[np.ndarray]:
    return [array[rows][:, columns] for array in arrays]


def _join(pieces: list[list[np.ndarray]], order: np.ndarray) -> list[np.ndarray]:
    return [np.concatenate(parts)[order] for parts in zip(*pieces, strict=True)]
