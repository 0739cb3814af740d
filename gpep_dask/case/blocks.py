"""Reading a large grid in the blocks that a method works in."""

from collections.abc import Mapping

import xarray as xr

from gpep_dask.inputs.digest import digest
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.preparation.blocks import SMALL_BYTES

_BAND_BYTES = 32_000_000
_DIGESTED_BYTES = 800_000_000


def read_in_blocks(grid: xr.Dataset, lengths: Mapping[str, int | tuple[int, ...]]) -> xr.Dataset:
    """Call it before any arithmetic, so that a task reads its own block and no more. Other axes are whole."""
    if grid.nbytes <= SMALL_BYTES:
        return grid
    return grid.assign(
        {
            name: values.variable.chunk({dim: lengths.get(str(dim), -1) for dim in values.dims})
            for name, values in grid.data_vars.items()
        }
    )


def digest_in_bands(grid: xr.Dataset) -> str:
    """As `digest`, which reads whole steps, for a grid of which one step may be too much to hold."""
    dim, size = spatial_dims(grid)[0], sum(values.nbytes for values in grid.data_vars.values())
    rows = max(_BAND_BYTES * grid.sizes.get("time", 1) * grid.sizes[dim] // size, 1)
    if rows < grid.sizes[dim]:
        grid = grid.isel(time=slice(None, None, 1 + size // _DIGESTED_BYTES), missing_dims="ignore")
    return "-".join(
        digest(grid.isel({dim: slice(start, start + rows)})) for start in range(0, grid.sizes[dim], rows)
    )
