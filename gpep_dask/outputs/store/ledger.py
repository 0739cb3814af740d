"""Which blocks of which stages are finished."""

import base64
import zlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from gpep_dask.locations import is_web
from gpep_dask.outputs.store import losses
from gpep_dask.outputs.store.folder import REQUESTS_AT_ONCE, Folder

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
    lost: list[str] = field(default_factory=list)
    """Those of `whole` that lack an object, and are to be written again."""

    @property
    def complete(self) -> bool:
        """Whether nothing is left to write."""
        return not self.lost and all(one.done.all() for one in self.blocks)

    @property
    def counts(self) -> tuple[int, int]:
        """Finished blocks, and all."""
        return sum(int(one.done.sum()) for one in self.blocks), sum(one.done.size for one in self.blocks)

    @property
    def paths(self) -> list[str]:
        """All of its arrays."""
        return self.whole + [path for one in self.blocks for path in one.paths]


def recorded_ledger(folder: Folder) -> dict[str, StageRecord]:
    """The records by stage, as they were written."""
    return {
        name: StageRecord(record["axes"], record["whole"], [_decode(one) for one in record["blocks"]])
        for name, record in (folder.read(_NAME) or {}).items()
    }


def read_ledger(folder: Folder) -> dict[str, StageRecord]:
    """The records by stage. A block whose object has vanished counts as unfinished."""
    ledger = recorded_ledger(folder)
    if is_verifiable(folder, ledger):
        with ThreadPoolExecutor(1 if folder.options is None else REQUESTS_AT_ONCE) as pool:
            return {name: one for name, one in ledger.items() if _forget_missing(folder, one, pool)}
    return ledger


def is_verifiable(folder: Folder, ledger: Mapping[str, StageRecord]) -> bool:
    """Whether the store's objects can be listed, and are few enough for that."""
    written = sum(int(one.done.sum()) * len(one.paths) for stage in ledger.values() for one in stage.blocks)
    return written <= _MOST_OBJECTS_LISTED and not is_web(folder.location)


def write_ledger(folder: Folder, ledger: Mapping[str, StageRecord]) -> None:
    """Record the blocks. Call it only after their data is stored."""
    folder.write(
        _NAME,
        {
            name: {"axes": record.axes, "whole": record.whole, "blocks": list(map(_encode, record.blocks))}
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


def _forget_missing(folder: Folder, record: StageRecord, pool: ThreadPoolExecutor) -> bool:
    """Take what has vanished out of a record. False if that is a whole array of blocks."""
    for blocks in record.blocks:
        for intact in pool.map(partial(_intact_blocks, folder, blocks), blocks.paths):
            if intact is None:
                return False
            blocks.done &= intact
    whole = pool.map(partial(losses.is_intact, folder), record.whole)
    record.lost = [path for path, is_intact in zip(record.whole, whole, strict=True) if not is_intact]
    return True


def _intact_blocks(folder: Folder, blocks: Blocks, path: str) -> np.ndarray | None:
    metadata = losses.read_metadata(folder, path)
    if metadata is None:
        return None
    return losses.intact_blocks(folder, path, metadata, blocks.shape, blocks.block)
