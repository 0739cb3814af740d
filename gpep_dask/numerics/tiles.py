"""A domain in tiles, for block functions that also need cells of other tiles.

What a tile holds travels as a `box`, in a dask array with one element for each tile.
"""

import gc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from math import prod
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from gpep_dask.numerics.lazy import BOX, box, unbox


@contextmanager
def _without_collection() -> Iterator[None]:
    """The garbage collector would search a growing graph again and again, for most of the time taken."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Tiles:
    """The tiles of a grid or of points, row by row."""

    def __init__(self, sizes: Mapping[str, int], lengths: Mapping[str, int]) -> None:
        self.lengths, self.dims, self.shape = dict(lengths), tuple(sizes), tuple(sizes.values())
        self.chunks = da.core.normalize_chunks(tuple(lengths[dim] for dim in sizes), self.shape)
        self.counts = tuple(map(len, self.chunks))
        self.index = "yx"[: len(sizes)]
        """For ``blockwise``."""

    def cells(self) -> list[np.ndarray]:
        """The flat indices of each tile's cells, in the tile's shape."""
        numbers = np.arange(np.prod(self.shape)).reshape(self.shape)
        return [numbers[part] for part in da.core.slices_from_chunks(self.chunks)]

    @_without_collection()
    def gather(self, held: da.Array, wanted: Sequence[np.ndarray], counts: tuple[int, ...]) -> da.Array:
        """For each list of flat indices in `wanted`, those cells of `held`; `counts` arranges the lists.

        `held` is ``(..., tiles)``, and its boxes are mappings of arrays that have the tile's cells first.
        Only the wanted cells leave a tile.
        """
        name, leading = f"gather-cells-{tokenize(held, list(wanted), counts)}", held.shape[: -len(self.dims)]
        tasks: dict[Any, Task] = {}
        for place, cells in zip(np.ndindex(counts), wanted, strict=True):
            sources, order = self._sources(cells)
            for lead in product(*map(range, leading)):
                pieces = []
                for number, (tile, rows) in enumerate(sources):
                    key = (f"take-{name}", *lead, *place, number)
                    tasks[key] = Task(key, _take, TaskRef((held.name, *lead, *tile)), rows)
                    pieces.append(TaskRef(key))
                key = (name, *lead, *place)
                tasks[key] = Task(key, _join, order, len(key) - 1, *pieces)
        return _boxes(name, tasks, (*leading, *counts), [held])

    def _sources(self, cells: np.ndarray) -> tuple[list[tuple[list[int], np.ndarray]], np.ndarray]:
        """The tiles that hold `cells` with their rows there, and what puts those rows back in order."""
        tiles, rows = np.zeros((2, cells.size), int)
        for index, lengths in zip(np.unravel_index(cells, self.shape), self.chunks, strict=True):
            tile, within = np.divmod(index, lengths[0])
            tiles, rows = tiles * len(lengths) + tile, rows * np.array(lengths)[tile] + within
        by_tile = np.argsort(tiles, kind="stable")
        found, starts = np.unique(tiles[by_tile], return_index=True)
        places = np.column_stack(np.unravel_index(found, self.counts)).tolist()
        return list(zip(places, np.split(rows[by_tile], starts[1:]), strict=True)), np.argsort(by_tile)


def one_each(values: Sequence[Any], counts: tuple[int, ...]) -> da.Array:
    """An array of `counts` blocks, each a box with one of `values`."""
    name, ones = f"one-each-{tokenize(list(values), counts)}", (1,) * len(counts)
    keys = ((name, *place) for place in np.ndindex(counts))
    tasks = {key: DataNode(key, box(value, ones)) for key, value in zip(keys, values, strict=True)}
    return _boxes(name, tasks, counts, [])


def boxed_blocks(function: Any, index: str, *pairs: Any, **options: Any) -> da.Array:
    """``blockwise`` for a function that returns any object, which is boxed."""
    return da.blockwise(
        _Boxing(function, len(index)),
        index,
        *pairs,
        adjust_chunks=dict.fromkeys(index, 1),
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0,) * len(index), BOX),
        token=function.__name__,
        **options,
    )


def cells_first(block: np.ndarray, spatial: int) -> np.ndarray:
    """From ``(..., space)`` to ``(cell, ...)``."""
    return np.moveaxis(block.reshape(*block.shape[:-spatial], prod(block.shape[-spatial:])), -1, 0)


class _Boxing:
    def __init__(self, function: Any, ndim: int) -> None:
        self._function, self._shape = function, (1,) * ndim

    def __call__(self, *blocks: Any, **options: Any) -> np.ndarray:
        return box(self._function(*blocks, **options), self._shape)


def _boxes(name: str, tasks: Mapping[Any, Any], shape: tuple[int, ...], sources: list[Any]) -> da.Array:
    graph = HighLevelGraph.from_collections(name, tasks, sources)
    return da.Array(graph, name, tuple((1,) * n for n in shape), meta=np.empty((0,) * len(shape), BOX))


def _take(held: np.ndarray, rows: np.ndarray) -> dict[Any, np.ndarray]:
    return {key: array[rows] for key, array in unbox(held).items()}


def _join(order: np.ndarray, ndim: int, *pieces: Mapping[Any, np.ndarray]) -> np.ndarray:
    return box({key: np.concatenate([one[key] for one in pieces])[order] for key in pieces[0]}, (1,) * ndim)
