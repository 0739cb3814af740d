"""NetCDF files written whole or not at all, in bounded memory."""

from collections.abc import Callable
from pathlib import Path

import netCDF4
import xarray as xr

from gpep_dask.outputs import page_cache
from gpep_dask.outputs.files import drafted

_MADE_FROM = "gpep_dask_made_from"
_LOADED_BYTES = 50_000_000
_LARGEST_CACHED = 10_000_000


def write_netcdf(path: Path, build: Callable[[], xr.Dataset], stamp: str | None = None) -> str:
    """Write what `build` returns, unless the file is there and was made from the same `stamp`."""
    if stamp is not None and _stamp_of(path) == stamp:
        return str(path)
    data = build().copy().assign_attrs({_MADE_FROM: stamp} if stamp else {})
    for variable in data.variables.values():
        variable.encoding = {
            key: value
            for key, value in variable.encoding.items()
            if key in ("units", "calendar", "_FillValue", "char_dim_name")
        }
    return write_as_encoded(path, data)


def write_as_encoded(path: Path, data: xr.Dataset) -> str:
    """Write a dataset whose encodings are meant for NetCDF."""
    texts = {key: str(value) for key, value in data.attrs.items() if isinstance(value, bool | dict)}
    with drafted(path) as draft:
        # The NetCDF library is not safe under threads.
        if data.nbytes <= _LOADED_BYTES:  # sooner than by way of a graph
            data.compute(scheduler="synchronous").assign_attrs(texts).to_netcdf(draft, engine="netcdf4")
        else:
            lazy = data.assign_attrs(texts).to_netcdf(draft, engine="netcdf4", compute=False)
            lazy.compute(scheduler="synchronous")
    if data.nbytes > _LARGEST_CACHED:
        page_cache.release(path)
    return str(path)


def _stamp_of(path: Path) -> str | None:
    try:
        with netCDF4.Dataset(path) as file:
            return getattr(file, _MADE_FROM, None)
    except OSError:
        return None
