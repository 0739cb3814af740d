"""Checked products on a common monthly axis, and the lazy results of a sampler's draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, suggestion
from gpep_dask.methods.fusion import posterior
from gpep_dask.methods.fusion.model import shared_grid
from gpep_dask.methods.fusion.settings import Fusion
from gpep_dask.numerics.cells import positions, spatial_coords
from gpep_dask.numerics.layout import spatial_chunks, spatial_dims
from gpep_dask.numerics.lazy import blank, in_one_task, shared
from gpep_dask.numerics.sampling import Locator
from gpep_dask.numerics.steps import MONTHLY, month_numbers, step_length

TILE, MONTHS_PER_BLOCK = 200, 60


def by_month(values: xr.DataArray, *, totals: bool) -> xr.DataArray:
    """Totals of complete months or means of nearly complete ones, stamped on the first of the month."""
    step = step_length(values["time"].values) if values.sizes["time"] > 1 else MONTHLY
    numbers = month_numbers(values["time"].values)
    months, first = np.unique(numbers, return_index=True)
    if step != MONTHLY:
        grouped = values.assign_coords(time=numbers).groupby("time")
        expected = xr.DataArray(values["time"].dt.days_in_month.values[first] * 86400 / step, dims="time")
        mean = grouped.mean(keep_attrs=True).where(grouped.count() >= (1 if totals else 0.8) * expected)
        values = (mean * expected if totals else mean).assign_attrs(values.attrs)
    return values.assign_coords(time=(months - 12 * 1970).astype("datetime64[M]").astype("datetime64[s]"))


@dataclass(frozen=True)
class Problem:
    """One variable's products, cut to the target."""

    name: str
    products: Mapping[str, xr.Dataset]
    target: xr.Dataset
    shared: xr.Dataset
    settings: Fusion
    attrs: Mapping[str, Any]

    @classmethod
    def pose(
        cls,
        products: Mapping[str, xr.DataArray],
        target: xr.Dataset,
        name: str,
        kind: str,
        settings: Fusion,
        time: slice,
    ) -> "Problem":
        """Check the arguments of `fuse`."""
        anchor = settings.anchor or next(iter(products), "")
        if len(products) < 2 or anchor not in products:
            raise InputError(
                f"Fusion needs two or more products, and fusion.anchor = {anchor!r} among them. "
                f"{suggestion(anchor, products)}"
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
        return cls(
            name,
            aligned,
            target,
            shared_grid(target, aligned, settings),
            settings,
            {"units": units.pop()} if units else {},
        )

    @property
    def times(self) -> np.ndarray:
        """The first of each month."""
        return next(iter(self.products.values()))["time"].values

    def results(
        self, model: Any, chains: Sequence[Sequence[Any]], chunks: Mapping[str, int]
    ) -> dict[str, xr.Dataset]:
        """Lazy datasets by group, from a delayed model and each chain's delayed segments."""
        draws = [[segment["draws"] for segment in chain[1:]] for chain in chains]
        fitted = dask.delayed(posterior.Posterior.collect, pure=True)(
            self.shared, model, draws, self.settings.censor
        )
        groups = {"": self._consensus(fitted, chunks), "diagnostics": self._diagnostics(fitted)}
        for j, (key, product) in enumerate(self.products.items()):
            moments = [segment[f"moments_{j}"] for chain in chains for segment in chain[1:]]
            template = self._on_grid(
                product, key, {"mean": "time", "sd": "time", "seasonal": "season"}, self.attrs
            )
            fields = in_one_task(
                posterior.discrepancy, template, model, j, moments, month_numbers(self.times) % 12
            )
            groups[f"discrepancy/{key}"] = fields.rename(
                mean=self.name, sd=f"{self.name}_sd", seasonal=f"{self.name}_seasonal"
            )
        return groups

    def _consensus(self, fitted: Any, chunks: Mapping[str, int]) -> xr.Dataset:
        target, members = self.target, self.settings.draws
        dims = spatial_dims(target)
        heights = (
            target["elev"].variable
            if "elev" in target
            else xr.Variable(dims, np.zeros([target.sizes[dim] for dim in dims], np.float32))
        )
        heights = heights.where(target["mask"].variable > 0) if "mask" in target else heights
        tiles = xr.Dataset({"elev": heights}, {key: target[key].variable for key in ("lat", "lon")}).chunk(
            spatial_chunks(target, TILE, chunks)
        )
        months = xr.DataArray(np.arange(self.times.size), {"time": self.times}).chunk(
            chunks.get("time", MONTHS_PER_BLOCK)
        )
        layout = {**months.chunksizes, **tiles["elev"].chunksizes}
        attrs = {**self.attrs, **({"grid_mapping": "crs"} if "crs" in target.coords else {})}
        fields = {
            key: blank(layout, long_name=f"posterior {word} of {self.name}", **attrs)
            for key, word in (("mean", "mean"), ("sd", "standard deviation"))
        }
        if members:
            fields["draws"] = blank(
                {"member": (members,), **layout}, long_name=f"posterior draw of {self.name}", **attrs
            )
        template = xr.Dataset(fields, {"time": self.times, **{dim: tiles[dim] for dim in tiles.xindexes}})
        result = xr.map_blocks(
            posterior.rebuild_consensus, tiles, [months, shared(fitted)], {"members": members}, template
        )
        result = result.assign_coords(
            spatial_coords(target) | ({"member": np.arange(1, members + 1)} if members else {})
        )
        return result.rename({key: self.name if key == "mean" else f"{self.name}_{key}" for key in fields})

    def _diagnostics(self, fitted: Any) -> xr.Dataset:
        template = self._on_grid(self.shared, "shared", {"rhat": "time", "ess": "time"}, {"units": "1"})
        template["rhat_p99"] = (), 0.0, {"long_name": "99th percentile of split R-hat", "units": "1"}
        template["ess_p01"] = (
            (),
            0.0,
            {"long_name": "1st percentile of the effective sample size", "units": "1"},
        )
        return in_one_task(posterior.diagnose, template, fitted).rename(
            {key: f"{self.name}_{key}" for key in template}
        )

    def _on_grid(
        self, grid: xr.Dataset, label: str, leading: Mapping[str, str], attrs: Mapping[str, Any]
    ) -> xr.Dataset:
        """A template on a grid of its own, whose dimensions must not share names with the product's."""
        axes = {"time": self.times, "season": np.array(posterior.SEASONS, object)}
        dims = spatial_dims(grid)
        fields = {
            key: blank({dim: (axes[dim].size,), **{one: (grid.sizes[one],) for one in dims}}, **attrs)
            for key, dim in leading.items()
        }
        coords = {
            **{dim: axes[dim] for dim in leading.values()},
            **{key: grid[key].variable for key in ("lat", "lon")},
        }
        return xr.Dataset(fields, coords).rename({key: f"{key}_{label}" for key in {*dims, "lat", "lon"}})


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
