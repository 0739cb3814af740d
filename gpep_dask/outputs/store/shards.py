"""Whole shards on a local disk, in the layout of Zarr's sharding codec.

zarr joins a shard's chunks in memory and then writes them. Writing each as soon as it is compressed, while it
is still in the processor's cache, takes half the time.
"""

import uuid
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
import zarr
from zarr.storage import LocalStore

_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_ABSENT = np.iinfo(np.uint64).max


@dataclass(frozen=True)
class Shards:
    """The files of one array of floats."""

    folder: Path
    shape: tuple[int, ...]
    shard: tuple[int, ...]
    chunk: tuple[int, ...]
    compressor: numcodecs.Blosc

    @classmethod
    def of(cls, array: zarr.Array) -> "Shards | None":
        """None unless the array is local and laid out exactly as this module writes."""
        store, described = array.store_path.store, array.metadata.to_dict()
        if not (isinstance(store, LocalStore) and array.shards and array.dtype == np.dtype("<f4")):
            return None
        codecs: Any = described["codecs"]
        layout = codecs[0]["configuration"]
        if (
            len(codecs) > 1
            or not np.isnan(array.fill_value)
            or described["chunk_key_encoding"] != {"name": "default", "configuration": {"separator": "/"}}
            or [*layout["index_codecs"], layout["index_location"]] != [_BYTES, {"name": "crc32c"}, "end"]
            or [layout["codecs"][0], *(one["name"] for one in layout["codecs"][1:])] != [_BYTES, "blosc"]
        ):
            return None
        blosc = layout["codecs"][1]["configuration"]
        compressor = numcodecs.Blosc(blosc["cname"], blosc["clevel"], numcodecs.Blosc.SHUFFLE)
        return cls(store.root / array.path, array.shape, array.shards, array.chunks, compressor)

    def is_one(self, region: tuple[slice, ...], shape: tuple[int, ...]) -> bool:
        """Whether values of this `shape`, in `region`, are exactly one shard's part of the array."""
        return len(shape) == len(region) and all(
            part.start % side == 0
            and length == min(side, size - part.start) == min(part.stop, size) - part.start
            for part, length, side, size in zip(region, shape, self.shard, self.shape, strict=True)
        )

    def write(self, region: tuple[slice, ...], values: np.ndarray) -> Path:
        """Replace the shard of a `region` in one step, and return its file."""
        numbers = (str(part.start // side) for part, side in zip(region, self.shard, strict=True))
        path = self.folder.joinpath("c", *numbers)
        path.parent.mkdir(parents=True, exist_ok=True)
        # Unlike `drafted`, a name of its own: a worker that was given up may still be writing this block.
        draft = path.with_suffix(f".{uuid.uuid4().hex}.partial")
        index = np.full((*np.floor_divide(self.shard, self.chunk), 2), _ABSENT, "<u8")
        counts = [ceil(size / side) for size, side in zip(values.shape, self.chunk, strict=True)]
        try:
            with draft.open("wb") as file:
                for place in np.ndindex(*counts):
                    index[place] = file.tell(), file.write(self.compressor.encode(self._chunk(values, place)))
                file.write(index.tobytes() + google_crc32c.value(index.tobytes()).to_bytes(4, "little"))
            return draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def _chunk(self, values: np.ndarray, place: tuple[int, ...]) -> np.ndarray:
        part = values[tuple(slice(i * n, (i + 1) * n) for i, n in zip(place, self.chunk, strict=True))]
        if part.shape == self.chunk:
            return np.ascontiguousarray(part)
        padded = np.full(self.chunk, np.nan, values.dtype)
        padded[tuple(map(slice, part.shape))] = part
        return padded
