"""Which blocks of which stages are finished."""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpep_dask.outputs.store.arrays import chunk_shape
from gpep_dask.outputs.store.folder import Folder

_NAME = "progress.json"
_MOST_OBJECTS_LISTED = 500_000


@dataclass
class Blocks:
    """Arrays with one shape and block size, whose blocks are written together."""

    paths: list[str]
    dims: list[str]
    shape: list[int]
    block: list[int]
    done: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))

    @property
    def grid(self) -> tuple[int, ...]:
        """The blocks along each dimension."""
        return tuple(-(-size // length) for size, length in zip(self.shape, self.block, strict=True))

    def region(self, index: tuple[int, ...]) -> tuple[slice, ...]:
        """Where a block lies."""
        return tuple(
            slice(i * n, min((i + 1) * n, size))
            for i, n, size in zip(index, self.block, self.shape, strict=True)
        )

    def grow(self, lengths: Mapping[str, int]) -> None:
        """Lengthen some dimensions. A last block that was short is then unfinished."""
        shape = [lengths.get(dim, size) for dim, size in zip(self.dims, self.shape, strict=True)]
        kept = tuple(
            slice(count if new == old else old // n)
            for count, new, old, n in zip(self.grid, shape, self.shape, self.block, strict=True)
        )
        before, self.shape = self.done, shape
        self.done = np.zeros(self.grid, bool)
        self.done[kept] = before[kept]


@dataclass
class StageRecord:
    """A stage whose arrays exist."""

    axes: dict[str, int]
    """The block length along each extendable dimension."""
    whole: list[str]
    """The arrays that were written at once."""
    blocks: list[Blocks]

    @property
    def counts(self) -> tuple[int, int]:
        """Finished blocks, and all."""
        return sum(int(one.done.sum()) for one in self.blocks), sum(one.done.size for one in self.blocks)

    @property
    def paths(self) -> list[str]:
        """All of its arrays."""
        return self.whole + [path for one in self.blocks for path in one.paths]


def read_ledger(folder: Folder) -> dict[str, StageRecord]:
    """The records by stage. A block whose object has vanished counts as unfinished."""
    ledger = {}
    for name, record in (folder.read(_NAME) or {}).items():
        ledger[name] = StageRecord(
            record["axes"], record["whole"], [_decode(one) for one in record["blocks"]]
        )
    sets = [blocks for record in ledger.values() for blocks in record.blocks]
    if sets and sum(int(blocks.done.sum()) * len(blocks.paths) for blocks in sets) <= _MOST_OBJECTS_LISTED:
        found = folder.system.find(folder.path, detail=True)
        objects = {name.removeprefix(f"{folder.path}/") for name, about in found.items() if about["size"]}
        for blocks in sets:
            _forget_missing(blocks, objects)
    return ledger


def write_ledger(folder: Folder, ledger: Mapping[str, StageRecord]) -> None:
    """Record the blocks. Call it only after their data is stored."""
    folder.write(
        _NAME,
        {
            name: {**vars(record), "blocks": [_encode(one) for one in record.blocks]}
            for name, record in ledger.items()
        },
    )


def _encode(blocks: Blocks) -> dict[str, Any]:
    return {
        **vars(blocks),
        "done": base64.b64encode(zlib.compress(np.packbits(blocks.done.ravel()).tobytes(), 1)).decode(),
    }


def _decode(record: Mapping[str, Any]) -> Blocks:
    blocks = Blocks(record["paths"], record["dims"], record["shape"], record["block"])
    packed = np.frombuffer(zlib.decompress(base64.b64decode(record["done"])), np.uint8)
    blocks.done = np.unpackbits(packed, count=int(np.prod(blocks.grid))).astype(bool).reshape(blocks.grid)
    return blocks


def _forget_missing(blocks: Blocks, objects: set[str]) -> None:
    sharded = "zarr.json" in objects
    per_block = (
        [1] * len(blocks.block)
        if sharded
        else np.floor_divide(blocks.block, chunk_shape(blocks.dims, blocks.block))
    )
    for index in map(tuple, np.argwhere(blocks.done)):
        numbers = [str(int(i * n)) for i, n in zip(index, per_block, strict=True)]
        key = "/".join(["c", *numbers]) if sharded else ".".join(numbers) or "0"
        blocks.done[index] = all(f"{path}/{key}" in objects for path in blocks.paths)
