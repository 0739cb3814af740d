"""Where work on large inputs is kept, for as long as their files do not change."""

import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gpep_dask.errors import InputError

_VARIABLE = "GPEP_DASK_CACHE"
_RECEIPT = "complete"
_KEPT_UNUSED_SECONDS = 30 * 86400


def cache_folder() -> Path:
    """Workers read from it, so on a cluster it must be shared."""
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gpep-dask")
    return Path(os.environ.get(_VARIABLE) or usual).absolute()


def entry_for(*description: object) -> Path:
    """The folder for what is made from the things described."""
    return cache_folder() / f"input-{hashlib.blake2b(repr(description).encode(), digest_size=12).hexdigest()}"


def is_ready(entry: Path) -> bool:
    """Whether it is whole. A purge of old files would otherwise turn chunks into missing values."""
    receipt = entry / _RECEIPT
    if not receipt.is_file() or receipt.read_text() != _contents(entry):
        return False
    with suppress(OSError):
        entry.touch()
    return True


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A folder in the cache that is removed afterwards."""
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        _remove_unused()
        with tempfile.TemporaryDirectory(prefix="input-", dir=cache_folder()) as folder:
            yield Path(folder)
    except OSError as error:
        raise InputError(
            f"Cannot stage a large input in {cache_folder()}: {error}. Set {_VARIABLE} to a folder with room."
        ) from None


def publish(folder: Path, entry: Path) -> None:
    """Make a finished folder the entry, at once."""
    (folder / _RECEIPT).write_text(_contents(folder))
    if not is_ready(entry):  # another process may have been quicker
        shutil.rmtree(entry, ignore_errors=True)
        folder.rename(entry)


def _contents(folder: Path) -> str:
    sizes = [path.stat().st_size for path in folder.rglob("*") if path.is_file() and path.name != _RECEIPT]
    return f"{len(sizes)} files, {sum(sizes)} bytes"


def _remove_unused() -> None:
    for entry in cache_folder().glob("input-*"):
        with suppress(OSError):
            if entry.stat().st_mtime < time.time() - _KEPT_UNUSED_SECONDS:
                shutil.rmtree(entry)
