"""Zarr on a file system, without a change of thread for each small file of metadata."""

from pathlib import PurePosixPath

from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import LocalStore

_METADATA = {"zarr.json", ".zarray", ".zattrs", ".zgroup"}


class DiskStore(LocalStore):
    """Laying out and consolidating a store read metadata a thousand times, and wait for each."""

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if byte_range is not None or PurePosixPath(key).name not in _METADATA:
            return await super().get(key, prototype, byte_range)
        try:
            content = (self.root / key).read_bytes()
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return None
        return (prototype or default_buffer_prototype()).buffer.from_bytes(content)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        # Each new array offers its groups' metadata, which zarr would write in full before it looks.
        if not (self.root / key).exists():
            await super().set_if_not_exists(key, value)
