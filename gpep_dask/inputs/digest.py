"""Digests of inputs, by which a store knows what it was made from."""

import hashlib

import numpy as np
import xarray as xr

from gpep_dask.numerics.steps import seconds

_MOST_VALUES = 200_000_000
_VALUES_PER_READ = 8_000_000


def digest(data: xr.Dataset | xr.DataArray) -> str:
    """A hash of positions, times and values. Of a very large variable, steps are sampled evenly."""
    data = data.to_dataset(name="values") if isinstance(data, xr.DataArray) else data
    total = hashlib.blake2b(digest_size=12)
    for name in sorted(map(str, data.variables)):
        variable = data[name].variable.to_base_variable()
        total.update(f"{name}{variable.shape}".encode())
        if name == "time":
            total.update(seconds(np.atleast_1d(variable.values)).tobytes())
        elif variable.dtype.kind in "fiub" and variable.ndim and variable.size:
            dim = "time" if "time" in variable.dims else variable.dims[0]
            rows = np.arange(0, variable.sizes[dim], 1 + variable.size // _MOST_VALUES)
            for part in np.array_split(
                rows, min(rows.size, 1 + min(variable.size, _MOST_VALUES) // _VALUES_PER_READ)
            ):
                rows_read = slice(part[0], part[-1] + 1, 1 + variable.size // _MOST_VALUES)
                values = (
                    variable.isel({dim: rows_read}).compute(scheduler="synchronous").values.astype(np.float32)
                )
                total.update(np.where(np.isnan(values), np.float32(np.nan), values).tobytes())
    return total.hexdigest()
