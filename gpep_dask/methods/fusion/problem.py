"""Checked products and gauges on a common monthly axis."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, suggestion, warn
from gpep_dask.methods.fusion.basis import MOST_DENSE_CELLS
from gpep_dask.methods.fusion.model import coarsened, shared_grid, side_for
from gpep_dask.methods.fusion.settings import STATIONS, Fusion
from gpep_dask.numerics.cells import positions
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.sampling import Locator, sample
from gpep_dask.numerics.steps import MONTHLY, month_numbers, step_length


def by_month(values: xr.DataArray, *, totals: bool) -> xr.DataArray:
    """Totals of complete months or means of nearly complete ones, stamped on the first of the month."""
    step = step_length(values["time"].values) if values.sizes["time"] > 1 else MONTHLY
    months, first, steps = np.unique(
        month_numbers(values["time"].values), return_index=True, return_counts=True
    )
    if step != MONTHLY:
        expected = values["time"].dt.days_in_month.values[first] * 86400 / step
        values = values.transpose("time", ...)
        if values.chunks is None:
            data = np.concatenate(
                [
                    _month(part, expected[[t]], totals)
                    for t, part in enumerate(np.split(values.values, first[1:]))
                ]
            )
        else:  # xarray's groupby would shuffle, which keeps much of the record in memory
            index, blocks = tuple(range(values.ndim)), values.data.rechunk({0: tuple(steps.tolist())})
            data = da.blockwise(
                _month, index, blocks, index, da.from_array(expected, 1), (0,), totals=totals,
                adjust_chunks={0: 1}, align_arrays=False, meta=np.empty((0,) * values.ndim),
            )  # fmt: skip
        values = values.isel(time=first).copy(data=data)
    return values.assign_coords(time=(months - 12 * 1970).astype("datetime64[M]").astype("datetime64[s]"))


def _month(values: np.ndarray, expected: np.ndarray, totals: bool) -> np.ndarray:
    """From one month's ``(step, ...)``, given the steps that it would have if complete."""
    counts = np.isfinite(values).sum(axis=0, keepdims=True)
    mean = np.nansum(values, axis=0, keepdims=True) / np.maximum(counts, 1).astype(np.float32)
    return np.where(
        counts >= (1 if totals else 0.8) * expected, mean * (expected if totals else np.ones(1)), np.nan
    )


@dataclass(frozen=True)
class Problem:
    """One variable's products, cut to the target."""

    name: str
    products: Mapping[str, xr.Dataset]
    target: xr.Dataset
    shared: xr.Dataset
    settings: Fusion
    """Its anchor is always a product: with gauges, the first."""
    attrs: Mapping[str, Any]
    gauges: xr.DataArray | None = None
    """``(month, station)``, if they are the anchor."""

    @classmethod
    def pose(
        cls,
        products: Mapping[str, xr.DataArray],
        target: xr.Dataset,
        name: str,
        kind: str,
        settings: Fusion,
        time: slice,
        stations: xr.DataArray | None = None,
    ) -> "Problem":
        """Check the arguments of `fuse`."""
        by_gauges = settings.anchor == STATIONS and STATIONS not in products
        anchor = next(iter(products), "") if by_gauges or not settings.anchor else settings.anchor
        if by_gauges and stations is None:
            raise InputError(f"fusion.anchor = {STATIONS!r} needs gauges. Give stations, or name a product.")
        if len(products) + by_gauges < 2 or anchor not in products:
            raise InputError(
                f"Fusion needs two or more products, or one and gauges, and fusion.anchor = {anchor!r} among "
                f"them. {suggestion(anchor, [*products, STATIONS])}"
            )
        units = {product.attrs["units"] for product in products.values() if "units" in product.attrs}
        if len(units) > 1:
            raise InputError(
                f"The products of {name} have different units ({', '.join(sorted(units))}). "
                "Convert them to one."
            )
        grids: dict[str, Any] = {"the target": target, **products}
        for key, grid in grids.items():
            if len(spatial_dims(grid)) != 2 or (grid is not target and "time" not in grid.coords):
                raise InputError(
                    "Fusion works on grids, and products need dates; "
                    f"{key} has the dimensions {tuple(grid.dims)}."
                )
        wet = kind == "precipitation"
        monthly = {key: _monthly(key, product, target, totals=wet) for key, product in products.items()}
        first, last = (
            pick(one["time"].values[end] for one in monthly.values()) for pick, end in ((min, 0), (max, -1))
        )
        axis = np.arange(first.astype("datetime64[M]"), last.astype("datetime64[M]") + 1).astype(
            "datetime64[s]"
        )
        aligned = {key: one.reindex(time=axis).sel(time=time) for key, one in monthly.items()}
        if not aligned[anchor].sizes["time"]:
            raise InputError(
                f"The products cover {axis[0]} to {axis[-1]}, and nothing from {time.start} to "
                f"{time.stop}. Choose a period within it."
            )
        settings = settings.model_copy(
            update={"anchor": anchor, "censor": wet if settings.censor is None else settings.censor}
        )
        if settings.draws > settings.chains * (settings.segments - 1) * settings.kept:
            raise InputError(
                "fusion.draws is more than the chains keep. Raise fusion.kept or fusion.segments."
            )
        gauges = None
        if by_gauges and stations is not None:
            gauges = _usable_gauges(
                monthly_gauges(stations, aligned[anchor]["time"].values, totals=wet), target
            )
        return cls(
            name,
            aligned,
            target,
            shared_grid(target, aligned, settings),
            settings,
            {"units": units.pop()} if units else {},
            gauges,
        )

    @property
    def times(self) -> np.ndarray:
        """The first of each month."""
        return next(iter(self.products.values()))["time"].values

    def side_of(self, key: str) -> int:
        """The cells along each side of the blocks in which a product is modelled."""
        most = max(self.settings.max_cells, MOST_DENSE_CELLS)
        return side_for(self.products[key], most) if self.settings.coarsen else 1

    @cached_property
    def modelled(self) -> dict[str, xr.Dataset]:
        """The products in those blocks."""
        return {
            key: one if self.side_of(key) == 1 else coarsened(one, self.side_of(key))
            for key, one in self.products.items()
        }


def _monthly(key: str, product: xr.DataArray, target: xr.Dataset, *, totals: bool) -> xr.Dataset:
    outline = target.isel(
        {
            dim: np.unique(np.linspace(0, target.sizes[dim] - 1, 100).astype(int))
            for dim in spatial_dims(target)
        }
    )
    stencil = Locator(product).stencil(*(one.ravel() for one in positions(outline)), linear=True)
    if not stencil.weights.nnz:
        raise InputError(
            f"The product {key!r} does not overlap the target. Check its coordinates, or leave it out."
        )
    part = product.isel(
        {dim: slice(max(window.start - 1, 0), window.stop + 1) for dim, window in stencil.window.items()}
    )
    values = by_month(part.mean("member", keep_attrs=True) if "member" in part.dims else part, totals=totals)
    result = values.transpose("time", *spatial_dims(part)).astype(np.float32).to_dataset(name="values")
    return result.reset_coords("elev") if "elev" in result.coords else result


def monthly_gauges(values: xr.DataArray, times: np.ndarray, *, totals: bool) -> xr.DataArray:
    """``(month, station)`` on `times`."""
    if set(values.dims) != {"time", "station"}:
        raise InputError(
            f"Gauges need the dimensions time and station, not {values.dims}. Use open_stations."
        )
    return by_month(values, totals=totals).reindex(time=times).transpose("time", "station")


def _usable_gauges(gauges: xr.DataArray, target: xr.Dataset) -> xr.DataArray:
    """Those on the target, with its elevation where they state none."""
    lat, lon = gauges["lat"].values, gauges["lon"].values
    inside = np.diff(Locator(target).stencil(lat, lon, linear=False).weights.indptr) > 0
    if gauges.chunks is None:
        inside &= gauges.notnull().any("time").values
    if not inside.any():
        raise InputError(
            "No gauge on the target has a complete month in the products' period. Check places and dates."
        )
    if not inside.all():
        warn(
            f"{np.sum(~inside)} of {inside.size} gauges lie off the target or have no complete month, "
            "and are left out."
        )
    heights = gauges["elev"].values.astype(float) if "elev" in gauges.coords else np.full(lat.size, np.nan)
    if "elev" in target and np.isnan(heights).any():
        with dask.config.set(scheduler="synchronous"):
            heights = np.where(np.isnan(heights), sample(target["elev"], lat, lon, linear=False), heights)
    return gauges.assign_coords(elev=("station", heights)).isel(station=inside)
