"""Objects that were written and are gone. A reader would take them for missing values."""

import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpep_dask.outputs.store.folder import Folder

_CHUNK_KEY = {2: re.compile(r"\d+(\.\d+)*"), 3: re.compile(r"c(/\d+)*")}


def read_metadata(folder: Folder, path: str) -> dict[str, Any] | None:
    """An array's own description, in either Zarr format; None if it is gone or damaged."""
    for name in ("zarr.json", ".zarray"):
        try:
            return dict(json.loads(folder.system.cat_file(f"{folder.path}/{path}/{name}")))
        except (FileNotFoundError, NotADirectoryError, ValueError):
            continue
    return None


def is_intact(folder: Folder, path: str) -> bool:
    """Whether an array has its description and all of its objects."""
    metadata = read_metadata(folder, path)
    return metadata is not None and bool(_present(folder, path, metadata, metadata["shape"]).all())


def intact_blocks(
    folder: Folder, path: str, metadata: dict[str, Any], shape: Sequence[int], block: Sequence[int]
) -> np.ndarray:
    """For each block of an array, whether all of its objects are there. Format 2 has several to a block."""
    present = _present(folder, path, metadata, shape)
    for axis, (length, edge) in enumerate(zip(block, _object_shape(metadata), strict=True)):
        present = np.logical_and.reduceat(present, np.arange(0, present.shape[axis], length // edge), axis)
    return present


def _object_shape(metadata: dict[str, Any]) -> list[int]:
    return list(
        metadata["chunks"] if "chunks" in metadata else metadata["chunk_grid"]["configuration"]["chunk_shape"]
    )


def _present(folder: Folder, path: str, metadata: dict[str, Any], shape: Sequence[int]) -> np.ndarray:
    grid = [-(-size // edge) for size, edge in zip(shape, _object_shape(metadata), strict=True)]
    present = np.zeros(grid, bool)
    for key in filter(_CHUNK_KEY[metadata["zarr_format"]].fullmatch, folder.objects(path)):
        index = tuple(map(int, re.findall(r"\d+", key)))[: len(grid)]  # format 2 calls a scalar's object 0
        if len(index) == len(grid) and all(i < count for i, count in zip(index, grid, strict=True)):
            present[index] = True
    return present
