"""The stages that average a product over basins."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import shapely
import xarray as xr

from gpep_dask.case.reductions.outlines import outlines
from gpep_dask.case.reductions.product import Part, Product
from gpep_dask.case.reductions.schema import Basins
from gpep_dask.execution.folding import folded
from gpep_dask.execution.job import Axis, Groups, Stage, StoredGroups, Window
from gpep_dask.inputs.basins import read_basins
from gpep_dask.methods.reductions.basins import BASIN_BLOCK, Averager
from gpep_dask.methods.reductions.weights import weigh


class BasinStages:
    """Making it reads the polygons and weighs them."""

    def __init__(self, source: Basins, product: Product) -> None:
        self._source, self._product = source, product
        self._polygons = read_basins(source)
        self.weights = weigh(self._polygons, product.grid, source.bands, source.label, product.label)
        self.count: int = self.weights.areas.shape[0]
        self._averager = Averager(self.weights)

    @property
    def summary(self) -> str:
        """What was understood, for `check`."""
        areas, about = self.weights.coords["basin_area"].values, self._polygons.attrs
        named = f"named by {about['id_field']}, " if about["id_field"] else ""
        bands = "" if self._source.bands is None else f" in {self.count} elevation bands"
        return (
            f"basins: {self._polygons.size}{bands} in {self._source.label}, {named}in {about['source_crs']}; "
            f"{areas.min():.4g} to {areas.max():.5g} km2, on {self.weights.filled_cells.size:,} cells"
        )

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The same polygons in another file or format give the same."""
        # To about a decimetre, as libraries project with different rounding.
        points = np.round(shapely.get_coordinates(shapely.normalize(self._polygons.values)), 6) + 0.0
        names = "\0".join(self._polygons["basin"].values).encode()
        digests = {
            key: hashlib.blake2b(content, digest_size=6).hexdigest()
            for key, content in (("polygons", points.tobytes()), ("ids", names))
        }
        return {"basins": digests | ({} if self._source.bands is None else {"bands": self._source.bands})}

    def stages(self, axes: Mapping[str, Axis], tiles: int, task_bytes: int) -> list[Stage]:
        """One for the variables without members, and one for those with."""
        steps = {dim: axis for dim, axis in axes.items() if dim == "time"}
        parts = [(self._product.fields, steps), (list(self._product.ensembles.values()), axes)]
        return [
            Stage(
                name,
                partial(self._means, names, own),
                own,
                max(tiles, -(-self.count // BASIN_BLOCK)),
                4 * len(names) * self.count * math.prod(axis.labels.size for axis in own.values()),
                task_bytes,
                settings=self.settings,
            )
            for name, (names, own) in zip(
                ("basins", "basin members"), [one for one in parts if one[0]], strict=False
            )
        ]

    @cached_property
    def _outlines(self) -> xr.Dataset:
        return outlines(self._polygons)

    def _means(
        self, names: Sequence[str], axes: Mapping[str, Axis], stored: StoredGroups, window: Window
    ) -> Groups:
        data = self._product.read(stored, Part(names, window, {dim: one.block for dim, one in axes.items()}))
        # Folded, a block of members never leaves the task that draws or reads it.
        return {"basins": self._averager.means(data, folded), "basins/outlines": self._outlines}
