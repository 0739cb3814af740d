"""Digests of inputs, by which a store knows what it was made from."""

import hashlib
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.numerics.steps import seconds

_MOST_VALUES = 200_000_000
_VALUES_PER_READ = 8_000_000
_MOST_READS = 1.5  # of one block, about; beyond that, a temporary file is quicker


def digest(data: xr.Dataset | xr.DataArray) -> str:
    """A hash of positions, times and values. Of a very large variable, steps are sampled evenly."""
    data = data.to_dataset(name="values") if isinstance(data, xr.DataArray) else data
    total = hashlib.blake2b(digest_size=12)
    for name in sorted(map(str, data.variables)):
        variable = data[name].variable.to_base_variable()
        total.update(f"{name}{variable.shape}".encode())
        if name == "time":
            total.update(seconds(np.atleast_1d(variable.values)).tobytes())
        elif variable.dtype.kind in "fiub" and variable.ndim and variable.size:
            for values in _pieces(variable):
                values[np.isnan(values)] = np.nan  # whatever its bits
                total.update(values.data)
    return total.hexdigest()


def _pieces(variable: xr.Variable) -> Iterator[np.ndarray]:
    """Copies of the sampled rows, some at a time. The cuts are part of the digest."""
    dim = "time" if "time" in variable.dims else variable.dims[0]
    sampled = variable.isel({dim: slice(None, None, 1 + variable.size // _MOST_VALUES)})
    count = min(sampled.sizes[dim], 1 + min(variable.size, _MOST_VALUES) // _VALUES_PER_READ)
    cuts = [slice(part[0], part[-1] + 1) for part in np.array_split(np.arange(sampled.sizes[dim]), count)]
    if sampled.chunks is not None and max(sampled.chunksizes[dim]) > _MOST_READS * cuts[0].stop:
        for rows in _across_blocks(sampled.transpose(dim, ...).data, cuts):
            yield np.ascontiguousarray(np.moveaxis(rows, 0, sampled.get_axis_num(dim)))
    else:
        for cut in cuts:
            yield np.array(sampled.isel({dim: cut}).compute(scheduler="synchronous"), np.float32, order="C")


def _across_blocks(array: Any, cuts: list[slice]) -> Iterator[np.ndarray]:
    """Rows of a dask array whose blocks hold long records, which would each be read again for every cut.

    The blocks are computed once, into a temporary file.
    """
    from dask import compute, delayed
    from dask.array.core import slices_from_chunks

    regions = slices_from_chunks(array.chunks)
    with tempfile.TemporaryFile() as file:

        def append(block: np.ndarray) -> int:
            start = file.tell()
            file.write(np.ascontiguousarray(block, np.float32).data)
            return start

        starts = compute(*map(delayed(append), array.to_delayed().flat), scheduler="synchronous")
        for cut in cuts:
            rows = np.empty((cut.stop - cut.start, *array.shape[1:]), np.float32)
            for start, (own, *place) in zip(starts, regions, strict=True):
                first, stop = max(own.start, cut.start), min(own.stop, cut.stop)
                if first < stop:
                    part = rows[first - cut.start : stop - cut.start, *place]
                    file.seek(start + (first - own.start) * part[0].nbytes)
                    part[:] = np.frombuffer(file.read(part.nbytes), np.float32).reshape(part.shape)
            yield rows
