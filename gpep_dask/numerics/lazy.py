"""Glue between dask and labelled block functions."""

from collections.abc import Callable, Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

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


def shared(value: Any) -> xr.DataArray:
    """`value` as an argument of ``map_blocks``: one key in the graph, sent once to each worker.

    A dask collection arrives computed.
    """
    lazy = value if dask.is_dask_collection(value) else dask.delayed(value, traverse=False, pure=True)
    return xr.DataArray(da.from_delayed(dask.delayed(box, pure=True)(lazy), (), meta=np.empty((), BOX)))


def in_one_task(
    function: Callable[..., Mapping[Any, Any]], template: xr.Dataset, *arguments: Any
) -> xr.Dataset:
    """A lazy `template` whose variables are the entries of ``function(*arguments)``."""
    result = dask.delayed(function, pure=True)(*arguments)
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
    sizes = tuple(chunks.values())
    return xr.Variable(tuple(chunks), da.empty(tuple(map(sum, sizes)), chunks=sizes, dtype=dtype), attrs)
