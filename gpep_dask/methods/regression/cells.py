"""Between a tile of the target and the lists of its cells that estimators work on."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from gpep_dask.methods.regression.sites import POSITION
from gpep_dask.numerics.compiled import kernel
from gpep_dask.numerics.layout import spatial_dims


class Cells:
    """The cells of a tile that are `active`."""

    def __init__(self, tile: xr.Dataset) -> None:
        self._tile, self._sizes = tile, {dim: tile.sizes[dim] for dim in spatial_dims(tile)}
        self._active = np.flatnonzero(tile["active"].values)
        self.columns = {str(key): self._column(tile[key].variable) for key in [*POSITION, *tile.data_vars]}
        """The tile's variables as ``(cell,)``, or ``(cell, month)``."""

    def __len__(self) -> int:
        return self._active.size

    def _column(self, variable: xr.Variable) -> np.ndarray:
        months = {dim: size for dim, size in variable.sizes.items() if dim not in self._sizes}
        return variable.set_dims(self._sizes | months).values.reshape(-1, *months.values())[self._active]

    def dataset(self, fields: Mapping[str, np.ndarray | None], axis: xr.Variable) -> xr.Dataset:
        """Fields ``(cell, step)`` on the tile, with `axis` first. None, like inactive cells, gives NaN."""
        tile, dims = self._tile, (*axis.dims, *self._sizes)
        result = xr.Dataset(
            coords={dims[0]: axis, **{dim: tile[dim].variable for dim in self._sizes if dim in tile.xindexes}}
        )
        for name, field in fields.items():
            values = np.full((axis.size, tile["active"].size), np.nan, np.float32)
            if field is not None:
                _scatter(np.ascontiguousarray(field, np.float32), self._active, values)
            result[name] = dims, values.reshape(-1, *self._sizes.values())
        return result


@kernel
def _scatter(by_cell: np.ndarray, cells: np.ndarray, by_step: np.ndarray) -> None:
    """Transpose in strips that stay in the cache."""
    for first in range(0, cells.size, 32):
        for step in range(len(by_step)):
            for i in range(first, min(first + 32, cells.size)):
                by_step[step, cells[i]] = by_cell[i, step]
