"""Writing a computed block into its arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import zarr

from gpep_dask.outputs import page_cache
from gpep_dask.outputs.store.arrays import for_writing, rounded
from gpep_dask.outputs.store.shards import Shards

_LARGEST_CACHED = 100_000_000  # bytes of one array of the product


class Target(NamedTuple):
    """An array, and how its blocks are written."""

    array: zarr.Array
    shards: Shards | None
    keep_bits: int | None
    stays_cached: bool

    @classmethod
    def at(cls, root: zarr.Group, path: str, keep_bits: int | None) -> "Target":
        """Arrays in groups, such as the fit's, are read again by later stages."""
        array = for_writing(root, path)
        return cls(array, Shards.of(array), keep_bits, "/" in path or array.nbytes <= _LARGEST_CACHED)


def write_block(targets: Sequence[Target], region: tuple[slice, ...], *blocks: np.ndarray) -> None:
    """Write one block of several arrays, each rounded to its number of mantissa bits."""
    for (array, shards, keep_bits, stays_cached), block in zip(targets, blocks, strict=True):
        values = np.asarray(block, array.dtype)
        if keep_bits is not None and values.dtype == np.float32:
            values = rounded(values, keep_bits)
        if shards is None or not shards.is_one(region, values.shape):
            array[region] = values
            continue
        path = shards.write(region, values)
        if not stays_cached:
            page_cache.release(path)
