"""Some members, dates and places of a product."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, examples
from gpep_dask.numerics.cells import positions
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.steps import is_time
from gpep_dask.preparation.times import period_slice


@dataclass(frozen=True)
class Selection:
    """None selects everything."""

    members: Sequence[int] | None = None
    start: str | None = None
    end: str | None = None
    bbox: Sequence[float] | None = None
    """West, south, east and north, in degrees."""

    def __post_init__(self) -> None:
        box = self.bbox
        if box is not None and not (
            len(box) == 4 and np.isfinite(box).all() and -90 <= box[1] <= box[3] <= 90
        ):
            raise InputError(
                f"The box {tuple(box)} is not west, south, east and north in degrees, in that order."
            )

    def of(self, data: xr.Dataset, label: str) -> xr.Dataset:
        """The part of a product, which must not be empty."""
        if self.members is not None:
            held = data["member"].values.tolist() if "member" in data.dims else []
            if absent := [number for number in self.members if number not in held]:
                holds = f"its members are {held[0]} to {held[-1]}" if held else "it has none"
                raise InputError(
                    f"{label} has no member {examples(absent)}: {holds}. Choose among those it has."
                )
            data = data.sel(member=list(self.members))
        if self.start or self.end:
            if "time" not in data.indexes:
                raise InputError(f"{label} has no dates to choose among. Leave the period out.")
            data = data.isel(time=period_slice(data, self.start, self.end, label))
        return data.isel(self.window(data, label))

    def of_group(self, data: xr.Dataset) -> xr.Dataset:
        """The part of any other group, as far as it has members, dates or places. It may be empty."""
        if self.members is not None and "member" in data.dims:
            data = data.sel(member=[one for one in self.members if one in data.indexes["member"]])
        for dim in ("time", "month", "year") if self.start or self.end else ():
            if dim in data.indexes and is_time(data[dim].variable):
                data = data.sel({dim: slice(self.start, self.end)})
        return data.isel(self._inside(data))

    def window(self, data: xr.Dataset, label: str) -> dict[str, slice | np.ndarray]:
        """The rows and columns around the cells whose centres are in the box, or those points or basins."""
        window = self._inside(data)
        if any(isinstance(part, np.ndarray) and not part.size for part in window.values()):
            raise InputError(
                f"No cell, point or basin of {label} has its centre in the box {tuple(self.bbox or ())}. "
                "Give west, south, east and north in degrees."
            )
        return window

    def _inside(self, data: xr.Dataset) -> dict[str, slice | np.ndarray]:
        if self.bbox is None:
            return {}
        if "lat" in data.coords:
            dims, (lat, lon) = spatial_dims(data), positions(data)
        elif kind := next((one for one in ("basin", "station") if f"{one}_lat" in data.coords), None):
            dims, lat, lon = (kind,), data[f"{kind}_lat"].values, data[f"{kind}_lon"].values
        else:
            return {}
        west, south, east, north = self.bbox
        width = east - west if east >= west else (east - west) % 360  # a box may cross the antimeridian
        found = np.nonzero((lat >= south) & (lat <= north) & ((lon - west) % 360 <= width))
        if len(dims) == 1 or not found[0].size:
            return dict(zip(dims, found, strict=True))
        return {dim: slice(one.min(), one.max() + 1) for dim, one in zip(dims, found, strict=True)}
