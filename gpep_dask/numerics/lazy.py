"""Glue between dask and labelled block functions."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

BOX = np.dtype([("value", object)])
"""Not plain objects: xarray computes the first element of those, to see whether it is a date."""


def box(value: Any, shape: tuple[int, ...] = ()) -> np.ndarray:
    """An array of `shape` that holds `value` everywhere, at no cost."""
    holder = np.empty((), BOX)
    holder["value"][()] = value
    return np.broadcast_to(holder, shape)


def unbox(array: xr.DataArray | np.ndarray) -> Any:
    """The value in a `box`."""
    return np.asarray(array)["value"].flat[0]


def as_argument(value: Any) -> Any:
    """An xarray object as one key of the graph, and anything else as it is.

    dask would optimise the object's graph alone, renaming its tasks, so that each use computed them again.
    """
    if not isinstance(value, xr.Dataset | xr.DataArray) or not dask.is_dask_collection(value):
        return value
    name, (finalise, extra) = f"gather-{tokenize(value)}", value.__dask_postcompute__()
    task = Task(name, finalise, _references(value.__dask_keys__()), *(DataNode(None, one) for one in extra))
    sources: list[Any] = [value]
    return Delayed(name, HighLevelGraph.from_collections(name, {name: task}, sources))


def _references(keys: Any) -> Any:
    return List(*map(_references, keys)) if isinstance(keys, list) else TaskRef(keys)


def shared(value: Any) -> xr.DataArray:
    """`value` as an argument of ``map_blocks``: one key in the graph, sent once to each worker.

    A dask collection arrives computed.
    """
    value = as_argument(value)
    lazy = value if dask.is_dask_collection(value) else dask.delayed(value, traverse=False, pure=True)
    return xr.DataArray(da.from_delayed(dask.delayed(box, pure=True)(lazy), (), meta=np.empty((), BOX)))


def in_one_task(
    function: Callable[..., Mapping[Any, Any]], template: xr.Dataset, *arguments: Any
) -> xr.Dataset:
    """A lazy `template` whose variables are the entries of ``function(*arguments)``."""
    result = dask.delayed(function, pure=True)(*map(as_argument, arguments))
    entry = dask.delayed(_entry, pure=True)
    return template.copy(
        data={
            name: da.from_delayed(entry(result, name, array.dtype), array.shape, array.dtype)
            for name, array in template.data_vars.items()
        }
    )


def _entry(result: Mapping[Any, Any], name: str, dtype: np.dtype) -> np.ndarray:
    return np.asarray(result[name], dtype)


def blank(chunks: Mapping[Any, tuple[int, ...]], dtype: Any = np.float32, **attrs: Any) -> xr.Variable:
    """A variable for a ``map_blocks`` template, on the dimensions of `chunks` in their order."""
    return xr.Variable(tuple(chunks), _empty(tuple(map(tuple, chunks.values())), dtype), attrs)


@lru_cache(maxsize=8)  # a template has many fields of one layout
def _empty(chunks: tuple[tuple[int, ...], ...], dtype: Any) -> da.Array:
    return da.empty(tuple(map(sum, chunks)), chunks=chunks, dtype=dtype)
