"""Looking at data of any size without loading it whole."""

import numpy as np
import xarray as xr

SMALL_BYTES = 4_000_000
"""Data up to this size is loaded at once; larger data is read by the tasks that need it."""

_GRID_DIMS = ("lat", "lon", "y", "x")
_VALUES_PER_BLOCK = 2_000_000
_SAMPLED_VALUES = 400_000
_SAMPLED_RUNS = 8


def computable(array: xr.DataArray) -> xr.DataArray:
    """`array` such that arithmetic on it does not load a large file."""
    if array.chunks is not None or array.nbytes <= SMALL_BYTES or array.variable._in_memory:
        return array
    if not set(array.dims) <= {"member", "time", "station", "point", *_GRID_DIMS}:  # as the file names them
        return array.chunk(
            {
                dim: 128 if dim == array.dims[0] and array.ndim != 2 else 1024 if array.ndim < 3 else 256
                for dim in array.dims
            }
        )
    side = 1024 if "time" not in array.dims else 256
    return array.chunk(
        {dim: 128 if dim == "time" else side if dim in _GRID_DIMS else -1 for dim in array.dims}
    )


def time_blocks(array: xr.DataArray) -> list[slice]:
    """Runs of steps that are each small enough to load."""
    steps = array.sizes.get("time", 1)
    length = max(1, _VALUES_PER_BLOCK * steps // max(array.size, 1))
    return [slice(start, start + length) for start in range(0, steps, length)]


def loaded(array: xr.DataArray, steps: slice = slice(None)) -> xr.DataArray:
    """Some steps in memory, read without a cluster."""
    return array.isel(time=steps, missing_dims="ignore").compute(scheduler="synchronous")


def thinned(array: xr.DataArray, places: int) -> xr.DataArray:
    """Every step of about so many places."""
    dims = [dim for dim in array.dims if dim != "time" and array.sizes[dim] > 1]
    side = max(1, int(places ** (1 / max(len(dims), 1))))
    return array.isel({dim: slice(None, None, -(-array.sizes[dim] // side)) for dim in dims})


def sample_of(array: xr.DataArray) -> np.ndarray:
    """Valid values from all over the record."""
    steps = array.sizes.get("time", 1)
    if array.size <= _SAMPLED_VALUES:
        runs = [slice(None)]
    else:
        length = min(16, -(-steps // _SAMPLED_RUNS))
        starts = np.unique(np.linspace(0, steps - length, _SAMPLED_RUNS).astype(int))
        runs = [slice(start, start + length) for start in starts]
        array = thinned(array, _SAMPLED_VALUES // (len(runs) * length))
    values = np.concatenate([loaded(array, run).values.ravel() for run in runs])
    return values[np.isfinite(values)]
