"""The background in tiles: its values at other places, and the sums that its transform is fitted to."""

from collections.abc import Mapping

import dask.array as da
import numpy as np
import xarray as xr

from gpep_dask.methods.ensi_gap.anamorphosis import fit_anamorphosis, member_sums
from gpep_dask.methods.ensi_gap.settings import EnsiGap
from gpep_dask.numerics.cells import positions
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.lazy import unbox
from gpep_dask.numerics.sampling import Locator
from gpep_dask.numerics.sphere import distance_km, unit_vectors
from gpep_dask.numerics.tiles import Tiles, boxed_blocks, cells_first, one_each

NO_CELL = -1

_PLACES_AT_ONCE = 100_000


def nearest_cells(grid: xr.Dataset, lat: np.ndarray, lon: np.ndarray, max_offset: float | None) -> np.ndarray:
    """The flat index of the cell of each place, or `NO_CELL`."""
    cells, shape = np.full(lat.shape, NO_CELL), [grid.sizes[dim] for dim in spatial_dims(grid)]
    locator, centres = Locator(grid), [] if max_offset is None else positions(grid)
    located = np.flatnonzero(np.isfinite(lat + lon))
    for start in range(0, located.size, _PLACES_AT_ONCE):
        places = located[start : start + _PLACES_AT_ONCE]
        stencil = locator.stencil(lat.flat[places], lon.flat[places], linear=False)
        places, window = places[np.diff(stencil.weights.indptr) > 0], stencil.window.values()
        within = np.unravel_index(stencil.weights.indices, [part.stop - part.start for part in window])
        found = np.ravel_multi_index([i + part.start for i, part in zip(within, window, strict=True)], shape)
        if max_offset is not None:
            ends = (
                unit_vectors(*(one.flat[found] for one in centres)),
                unit_vectors(lat.flat[places], lon.flat[places]),
            )
            found[distance_km(*ends) > max_offset] = NO_CELL
        cells.flat[places] = found
    return cells


def at_cells(background: da.Array, tiles: Tiles, cells: np.ndarray, places: Tiles) -> da.Array:
    """From ``(member, step, space)`` in `tiles` to ``(member, step, *cells.shape)`` in the tiles `places`."""
    own, space = "ab"[: len(tiles.dims)], places.index
    wanted = [cells.flat[part.ravel()].reshape(part.shape) for part in places.cells()]
    held = boxed_blocks(_by_cell, "t" + own, background, "mt" + own)
    # A place without a cell reads one that its tile needs anyway.
    read = [np.where(one == NO_CELL, max(one.max(), 0), one).ravel() for one in wanted]
    return da.blockwise(
        _by_place, "mt" + space, tiles.gather(held, read, places.counts), "t" + space,
        one_each([one == NO_CELL for one in wanted], places.counts), space,
        new_axes={"m": background.shape[0]}, align_arrays=False,
        adjust_chunks={"t": background.chunks[1], **dict(zip(space, places.chunks, strict=True))},
        meta=np.empty((0,) * (2 + len(space)), np.result_type(background.dtype, np.float32)),
    )  # fmt: skip


def transforms(background: da.Array, settings: EnsiGap) -> da.Array:
    """``(shape and rate, step)`` of the anamorphosis, which is that of the whole domain."""
    space = "ab"[: background.ndim - 2]
    sums = boxed_blocks(_tile_sums, "t" + space, background, "mt" + space, threshold=settings.wet_threshold)
    return da.blockwise(
        _fitted, "pt", sums, "t" + space, settings=settings, new_axes={"p": 2},
        adjust_chunks={"t": background.chunks[1]}, concatenate=True, meta=np.empty((0, 0)),
    )  # fmt: skip


def _by_cell(block: np.ndarray) -> Mapping[str, np.ndarray]:
    return {"values": cells_first(block, block.ndim - 2)}


def _by_place(held: np.ndarray, outside: np.ndarray) -> np.ndarray:
    values, missing = np.moveaxis(unbox(held)["values"], 0, -1), unbox(outside)
    return np.where(missing, np.float32(np.nan), values.reshape(*values.shape[:2], *missing.shape))


def _tile_sums(block: np.ndarray, threshold: float) -> np.ndarray:
    return np.array([member_sums(step.reshape(len(step), -1), threshold) for step in block.swapaxes(0, 1)])


def _fitted(sums: np.ndarray, settings: EnsiGap) -> np.ndarray:
    fits = (fit_anamorphosis(step, settings) for step in np.sum(list(sums["value"].flat), axis=0))
    return np.array([(one.shape, one.rate) for one in fits]).T
