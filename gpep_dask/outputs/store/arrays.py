"""xarray variables as Zarr arrays that xarray reads back with no help."""

from collections.abc import Mapping, Sequence
from typing import Any

import numcodecs
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from gpep_dask.numerics.steps import is_time, seconds
from gpep_dask.outputs.settings import Storage

# So that a missing object always means an unwritten block.
_WRITE_ALL: Any = {"write_empty_chunks": True}
_CHUNK_EDGES = {"member": 1, "time": 32, "point": 4096}
_SPACE_EDGE = 80
_SMALLEST_CHUNK = 30_000


def stored_dtype(variable: xr.Variable, *, is_coordinate: bool = False) -> np.dtype:
    """float32 for floats, unless they are coordinates or their encoding asks for float64."""
    if variable.dtype.kind != "f":
        return variable.dtype
    wanted = variable.encoding.get("dtype")
    exact = is_coordinate or (wanted is not None and np.dtype(wanted) == np.float64)
    return np.dtype(np.float64 if exact else np.float32)


def chunk_shape(dims: Sequence[Any], block: Sequence[int]) -> tuple[int, ...]:
    """Divisors of a block that serve a map and a point's series alike, without getting tiny."""
    chunk = list(block)
    for axis, (dim, size) in enumerate(zip(dims, block, strict=True)):
        edge = _CHUNK_EDGES.get(dim, _SPACE_EDGE)
        divisor = next(n for n in range(min(edge, size), 0, -1) if size % n == 0)
        if 4 * divisor >= edge and np.prod(chunk) // size * divisor >= _SMALLEST_CHUNK:
            chunk[axis] = divisor
    return tuple(chunk)


def create_array(
    root: zarr.Group,
    path: str,
    dims: Sequence[Any],
    shape: Sequence[int],
    block: Sequence[int],
    dtype: Any,
    attrs: Mapping[Any, Any],
    storage: Storage,
) -> zarr.Array:
    """An empty array in which no object spans two blocks, and nothing unwritten reads as zero."""
    block = tuple(max(size, 1) for size in block)
    chunks, attrs = chunk_shape(dims, block), plain_attributes(attrs)
    kind = np.dtype(dtype).kind
    fill: Any = np.nan if kind == "f" else None
    if kind in "iu":
        fill = np.iinfo(dtype).min if kind == "i" else np.iinfo(dtype).max
    layout: dict[str, Any]
    if root.metadata.zarr_format == 2:
        attrs["_ARRAY_DIMENSIONS"] = list(dims)
        layout = {"compressors": numcodecs.Blosc(storage.compression, 3)}
        if kind != "f" and "block_shape" not in attrs:
            fill = None  # xarray would turn the integers to floats
    else:
        codec = BloscCodec(cname=storage.compression, clevel=3, shuffle="shuffle")
        layout = {
            "compressors": codec,
            "dimension_names": list(dims),
            "shards": block if chunks != block else None,
        }
    return root.create_array(
        path,
        shape=tuple(shape),
        chunks=chunks,
        dtype=dtype,
        fill_value=fill,
        attributes=attrs,
        overwrite=True,
        config=_WRITE_ALL,
        **layout,
    )


def write_whole(
    root: zarr.Group, path: str, variable: xr.Variable, storage: Storage, *, is_coordinate: bool
) -> None:
    """Write a variable that is in memory."""
    values, attrs, dtype = (
        variable.values,
        dict(variable.attrs),
        stored_dtype(variable, is_coordinate=is_coordinate),
    )
    if is_time(variable):
        calendar = xr.DataArray(values.ravel()).dt.calendar
        attrs = {"standard_name": "time", **attrs, "units": "seconds since 1970-01-01", "calendar": calendar}
        values, dtype = seconds(values.ravel()).reshape(values.shape), np.dtype(np.int64)
    elif dtype.kind in "OSUT":
        values, dtype = np.frompyfunc(_text, 1, 1)(values.astype(object)), str  # type: ignore[assignment]
    block = [min(size, 1024) if values.ndim > 1 else size for size in values.shape]
    create_array(root, path, variable.dims, values.shape, block, dtype, attrs, storage)[...] = values


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def for_writing(root: zarr.Group, path: str) -> zarr.Array:
    """An existing array, set to store blocks that are all missing too."""
    array = root[path]
    assert isinstance(array, zarr.Array)
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, _WRITE_ALL))


def resize_along(group: zarr.Group, dim: str, size: int) -> None:
    """Give a dimension another length in every array of a group that has it."""
    for _, array in group.arrays():
        dims: Any = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
        if dim in (dims or ()):
            array.resize(tuple(size if one == dim else n for one, n in zip(dims, array.shape, strict=True)))


def rounded(values: np.ndarray, bits: int) -> np.ndarray:
    """A copy with so many mantissa bits."""
    rounder = numcodecs.BitRound(bits)
    return np.asarray(rounder.decode(rounder.encode(values.copy()))).reshape(values.shape)


def plain_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as JSON holds them."""
    return {
        str(key): value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key, value in attrs.items()
    }
