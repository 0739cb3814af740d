"""Zarr in a bucket, where a name such as `run[1].zarr` stands for itself alone."""

import asyncio
import glob
from contextlib import suppress

from zarr.storage import FsspecStore

_DELETED_AT_ONCE = 64


class BucketStore(FsspecStore):
    """zarr deletes with fsspec's `rm`, which takes a path for a pattern and removes what that matches."""

    async def delete(self, key: str) -> None:
        self._check_writable()
        await self._delete_object(f"{self.path}/{key}")

    async def delete_dir(self, prefix: str) -> None:
        folder = f"{self.path}/{prefix}".rstrip("/")
        if not glob.has_magic(folder):  # then `rm` is safe, and deletes in bulk
            return await super().delete_dir(prefix)
        self._check_writable()
        paths = await self.fs._find(folder)
        for start in range(0, len(paths), _DELETED_AT_ONCE):
            await asyncio.gather(*map(self._delete_object, paths[start : start + _DELETED_AT_ONCE]))

    async def clear(self) -> None:
        await self.delete_dir("")

    async def _delete_object(self, path: str) -> None:
        with suppress(FileNotFoundError):
            await self.fs._rm_file(path)
