"""What the reductions need to know of a method's product."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.execution.job import StoredGroups
from gpep_dask.numerics.cells import spatial_coords
from gpep_dask.numerics.layout import spatial_chunks


@dataclass(frozen=True)
class Part:
    """Some variables, steps and members, and the blocks to have them in."""

    names: Sequence[str]
    window: Mapping[str, slice | np.ndarray]
    """Positions along `member` and `time`."""
    chunks: Mapping[str, int | tuple[int, ...]]
    """Along the same."""
    tile: int | None = None
    """Cells along a tile's side; default: the product's own."""


@dataclass(frozen=True)
class Product:
    """Only values are averaged: the mean of cells' spreads or quantiles is not their basin's."""

    grid: xr.Dataset
    """Its cells, with `elev` if known, and a `mask` of those that get values."""
    label: str
    fields: Sequence[str] = ()
    """The variables without members."""
    ensembles: Mapping[str, str] = field(default_factory=dict)
    """By variable, the name under which its members are stored."""
    totals: Sequence[str] = ()
    """The variables that add up in time."""
    draw: Callable[[StoredGroups, Part], xr.Dataset] | None = None
    """Gives members that are not stored."""

    def read(self, stored: StoredGroups, part: Part) -> xr.Dataset:
        """Lazily."""
        if self.draw is not None:
            return self.draw(stored, part)
        data = stored.open_unchunked("")[list(part.names)]
        first = data[part.names[0]]
        blocks: dict[Any, Any] = dict(zip(first.dims, first.encoding["blocks"], strict=True))
        tiles = spatial_chunks(data, part.tile) if part.tile else {}
        chunks = {dim: size for dim, size in {**blocks, **tiles, **part.chunks}.items() if dim in data.dims}
        return data.isel(part.window, missing_dims="ignore").chunk(chunks)


def with_values(grid: xr.Dataset, filled: xr.Variable | None) -> xr.Dataset:
    """A `Product.grid`. None stands for every cell."""
    coords = {name: one for name, one in spatial_coords(grid).items() if name not in ("elev", "mask")}
    cells = xr.Dataset({"elev": grid["elev"].variable} if "elev" in grid.variables else {}, coords)
    everywhere = xr.ones_like(cells["lat"].variable.to_base_variable(), bool)
    return cells.assign(mask=everywhere if filled is None else filled)


def on_land(target: xr.Dataset) -> xr.Dataset:
    """The `Product.grid` of a target whose cells need an elevation, if any has one, and a positive `mask`."""
    filled = target["elev"].variable.notnull() if "elev" in target.variables else None
    if "mask" in target.variables:
        filled = (target["mask"].variable > 0) & (True if filled is None else filled)
    return with_values(target, filled)


def where_given(grid: xr.Dataset, name: str) -> xr.Dataset:
    """The `Product.grid` of a field on its own cells, judged by its last step."""
    last = grid[name].variable.isel(member=0, time=-1, missing_dims="ignore").notnull()
    return with_values(grid, last if last.any() else None)
