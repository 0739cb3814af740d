"""The model and the chains' segments as groups of a store."""

from collections.abc import Mapping
from typing import Any

import dask
import numpy as np
import xarray as xr

from gpep_dask.methods.fusion.model import Arrays

Shapes = Mapping[str, tuple[tuple[int, ...], type]]

_SHAPE = "_shape"


def template_of(shapes: Shapes) -> xr.Dataset:
    """Variables of those shapes and types, each on dimensions of its own."""
    return xr.Dataset(
        {
            key: xr.Variable(
                [f"{key}_axis{i}" for i in range(len(shape))],
                np.broadcast_to(dtype(0), shape),
                encoding={"dtype": np.dtype(dtype)},
            )
            for key, (shape, dtype) in shapes.items()
        }
    )


def padded_template(largest: Shapes) -> xr.Dataset:
    """For arrays whose shapes only a task will know: a store is laid out before any task runs."""
    return template_of(
        {**largest, **{key + _SHAPE: ((len(shape),), np.int64) for key, (shape, _) in largest.items()}}
    )


def padded(arrays: Arrays, largest: Shapes) -> Arrays:
    """The entries of a `padded_template`."""
    result = {}
    for key, array in arrays.items():
        result[key] = np.pad(
            array, [(0, most - size) for size, most in zip(array.shape, largest[key][0], strict=True)]
        )
        result[key + _SHAPE] = np.array(array.shape)
    return result


def unpadded(data: xr.Dataset) -> xr.Dataset:
    """A stored group without its padding, if it has any. Only the shapes are read."""
    keys = [str(key) for key in data.data_vars if f"{key}{_SHAPE}" in data]
    ends = {
        dim: slice(int(size))
        for key in keys
        for dim, size in zip(data[key].dims, data[key + _SHAPE].values, strict=True)
    }
    return data.drop_vars([key + _SHAPE for key in keys]).isel(ends)


def read_later(data: xr.Dataset) -> Any:
    """Stored arrays, read by the task that needs them."""
    return dask.delayed(_as_arrays, pure=True)(data)


def _as_arrays(data: xr.Dataset) -> Arrays:
    return {str(key): np.ascontiguousarray(array.values) for key, array in data.data_vars.items()}
