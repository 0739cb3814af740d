"""The place that a store lives in, and the small files that it keeps beside the Zarr data."""

import glob
import hashlib
import json
import os
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from gpep_dask.errors import StoreError
from gpep_dask.locations import filesystem, is_url, is_web, redacted

if TYPE_CHECKING:  # slow to import, and `check` reads only the records
    import zarr

FORMAT_VERSION = 1
RECORDS = "_run"
MANIFEST = "manifest.json"
REQUESTS_AT_ONCE = 16


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """zarr warns of consolidated metadata in format 3, and of the records folder."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|Object at .* is not recognized")
        yield


class Folder:
    """A local folder or a bucket prefix. Its path must never reach a call that expands patterns."""

    def __init__(self, location: str | Path, options: Mapping[str, Any] | None = None) -> None:
        self.location = str(location).rstrip("/") if is_url(str(location)) else str(Path(location).absolute())
        self.label = redacted(self.location)
        # Workers write behind this process's back, so listings must not be cached.
        self.options = {**(options or {}), "use_listings_cache": False} if is_url(self.location) else None
        self.system, self.path = filesystem(self.location, self.options)

    def entries(self) -> list[str]:
        """The names at the top; a lone "." if this is a file."""
        if is_web(self.location):
            return [RECORDS] if self.system.exists(self.record_path(MANIFEST)) else []
        if not self.system.exists(self.path):
            return []
        if not self.system.isdir(self.path):
            return ["."]
        inside = (name.rstrip("/") for name in self.system.ls(self.path, detail=False))
        return [name.rpartition("/")[2] for name in inside if name != self.path]

    def objects(self, relative: str) -> Iterator[str]:
        """The files below a folder of the store that are not empty, by their paths from there."""
        top = f"{self.path}/{relative}"
        if self.options is not None:
            found = self.system.find(top, detail=True)
            yield from (name.removeprefix(f"{top}/") for name, about in found.items() if about["size"])
            return
        for folder, _, names in os.walk(top):
            for name in names:
                with suppress(FileNotFoundError):  # a live run's draft
                    if (path := Path(folder, name)).stat().st_size:
                        yield path.as_posix().removeprefix(f"{top}/")

    def record_path(self, name: str) -> str:
        """Where a record is kept."""
        return f"{self.path}/{RECORDS}/{name}"

    def read(self, name: str) -> Any:
        """A JSON record, or None if it is absent."""
        try:
            return json.loads(self.system.cat_file(self.record_path(name)))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError:
            raise StoreError(
                f"The record {RECORDS}/{name} of {self.label} is damaged. "
                "Restore it, or run with --overwrite."
            ) from None

    def write(self, name: str, record: Any) -> None:
        """Replace a JSON record in one step."""
        content, path = json.dumps(record).encode(), self.record_path(name)
        if self.options is not None:
            self.system.pipe_file(path, content)
            return
        draft = Path(f"{path}.partial")
        draft.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(content)
        draft.replace(path)

    def remove(self, relative: str) -> None:
        """Delete a file or a folder in the store, if it is there."""
        path = f"{self.path}/{relative}"
        if self.options is not None and glob.has_magic(path):  # `rm` would remove what the pattern matches
            with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
                list(pool.map(self.system.rm_file, self.system.find(path)))
        elif self.system.exists(path):
            self.system.rm(path, recursive=True)

    def remove_drafts(self) -> None:
        """Delete the half-written chunks that killed writers left. A bucket has none."""
        if self.options is None:
            for folder, _, names in os.walk(self.path):
                for name in names if Path(folder) != Path(self.path, RECORDS) else ():
                    if name.endswith(".partial"):
                        Path(folder, name).unlink(missing_ok=True)

    def root(self, mode: Any = "r+", zarr_format: Any = None) -> "zarr.Group":
        """The root group, as it is now and not as last consolidated."""
        import zarr

        from gpep_dask.outputs.store.bucket import BucketStore
        from gpep_dask.outputs.store.disk import DiskStore

        store: Any
        if self.options is None:
            store = DiskStore(self.location, read_only=mode == "r")
        else:
            store = BucketStore.from_url(self.location, self.options, read_only=mode == "r")
        return zarr.open_group(store, mode=mode, zarr_format=zarr_format, use_consolidated=False)

    def consolidate(self) -> None:
        """Gather all metadata at the root, for readers."""
        import zarr

        with quiet_zarr():
            zarr.consolidate_metadata(self.root().store)

    def open(self, group: str, chunks: Mapping[str, int] | None = None) -> xr.Dataset:
        """A group backed by dask: in `chunks`, and otherwise in the blocks that it was written in."""
        data = self.open_unchunked(group)
        blocks: dict[Any, int] = {}
        for array in data.data_vars.values():
            blocks |= zip(array.dims, array.encoding.get("blocks", ()), strict=False)
        sizes = {**blocks, **{dim: size for dim, size in (chunks or {}).items() if dim in data.dims}}
        # Before 2026.9, xarray calls lazy text `object` but computes another type, which NetCDF refuses.
        texts = {
            name: one.compute().astype(object)
            for name, one in data.variables.items()
            if one.dtype == object and name not in data.indexes
        }
        return data.chunk(sizes).assign(texts)

    def open_unchunked(self, group: str) -> xr.Dataset:
        """A group that is read only where it is indexed."""
        options: dict[str, Any] = {"storage_options": self.options} if self.options else {}
        data = xr.open_dataset(
            self.location, engine="zarr", group=group or None, cache=False, decode_timedelta=False, **options
        )
        for variable in data.variables.values():
            blocks = variable.attrs.pop("block_shape", ())
            variable.encoding = {"blocks": blocks} | ({"dtype": "float64"} if variable.dtype == float else {})
        return data

    def groups(self) -> list[str]:
        """The root and every group below it."""
        import zarr

        with quiet_zarr():
            nodes = zarr.open_group(self.location, mode="r", storage_options=self.options).members(None)
        return ["", *sorted(name for name, node in nodes if isinstance(node, zarr.Group))]

    def identity(self) -> str:
        """Changes with the store's settings, inputs or dates, but not with further members."""
        manifest = self.read(MANIFEST)
        parts = manifest["settings"], manifest["inputs"], manifest["spans"].get("time")
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()
