"""NetCDF files that tasks read, opened so that dask's tokens are the same in every process.

`write` knows its store by those tokens. They hash the open file's pickle, in which xarray puts random names
for the file's handle and for the library's locks.
"""

from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore
from xarray.backends.locks import CombinedLock
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK


class _LibraryLock(CombinedLock):
    """xarray's lock on the NetCDF library, of whichever process it is in."""

    def __init__(self) -> None:
        self.locks = NETCDF4_PYTHON_LOCK.locks  # type: ignore[attr-defined]

    def __reduce__(self) -> Any:
        return type(self), ()


def open_undecoded(path: str, state: str) -> xr.Dataset:
    """Lazily, and without indexes. `state` is a text that changes when the file does."""
    opener: Any = netCDF4.Dataset
    lock, path = _LibraryLock(), str(Path(path).absolute())
    handle = CachingFileManager(opener, path, mode="r", lock=lock, manager_id=state)
    store = NetCDF4DataStore(handle, mode="r", lock=lock)
    return xr.open_dataset(store, engine="store", decode_cf=False, cache=False, create_default_indexes=False)
