"""NetCDF files written whole or not at all, in bounded memory."""

from collections.abc import Callable
from pathlib import Path

import netCDF4
import xarray as xr

from gpep_dask.errors import InputError

_MADE_FROM = "gpep_dask_made_from"


def write_netcdf(path: Path, build: Callable[[], xr.Dataset], stamp: str | None = None) -> str:
    """Write what `build` returns, unless the file is there and was made from the same `stamp`."""
    if stamp is not None and _stamp_of(path) == stamp:
        return str(path)
    data = build().copy()
    data.attrs = {
        key: str(value) if isinstance(value, bool | dict) else value for key, value in data.attrs.items()
    } | ({_MADE_FROM: stamp} if stamp else {})
    for variable in data.variables.values():
        variable.encoding = {
            key: value
            for key, value in variable.encoding.items()
            if key in ("units", "calendar", "_FillValue", "char_dim_name")
        }
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {path.parent}: {error.strerror}. Choose another place."
        ) from None
    draft = path.with_name(f".{path.name}.partial")
    try:
        # The NetCDF library is not safe under threads.
        data.to_netcdf(draft, engine="netcdf4", compute=False).compute(scheduler="synchronous")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return str(path)


def _stamp_of(path: Path) -> str | None:
    try:
        with netCDF4.Dataset(path) as file:
            return getattr(file, _MADE_FROM, None)
    except OSError:
        return None
