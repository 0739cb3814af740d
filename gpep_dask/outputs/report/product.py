"""The product's maps and time series, for any method."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpep_dask.numerics.cells import positions
from gpep_dask.outputs.report import figures
from gpep_dask.preparation.times import shown

_SPREADS = ("_sd", "_uncertainty", "_sigma")
_MOST_MEMBERS = 20
_MOST_STEPS = 366


def main_variables(product: xr.Dataset) -> list[str]:
    """The variables that are not a further field of another."""
    names = [str(name) for name, array in product.data_vars.items() if "lat" in array.coords]
    return [
        name for name in names if name != "idi" and not any(name.startswith(f"{other}_") for other in names)
    ]


def product_figures(product: xr.Dataset, name: str, stations: Sequence[np.ndarray]) -> Iterator[Figure]:
    """Mean, spread and sample members at a telling step, and the series near the middle of the domain."""
    product = product.isel(member=slice(_MOST_MEMBERS), time=slice(-_MOST_STEPS, None), missing_dims="ignore")
    place, step, when = _central_cell(product[name]), {}, ""
    if product.sizes.get("time", 0) > 1:
        centre, spread, members = _distribution(product.isel(place), name)
        step = {"time": int(np.argmax(np.nan_to_num(centre.values, nan=-np.inf)))}
    elif "time" in product.dims:
        step = {"time": 0}
    if step:
        when = f", {shown(product['time'].values[step['time']])}"
    yield _maps(figures.thinned(product.isel(step)), name, when, stations)
    if product.sizes.get("time", 0) > 1:
        bands: dict[str, Any] = {}
        if members is not None:
            bands = {
                f"middle {share} % of members": np.percentile(
                    members, [50 - share / 2, 50 + share / 2], axis=0
                )
                for share in (90, 50)
            }
        elif spread is not None:
            bands = {"± 1 spread": (centre - spread, centre + spread)}
        yield figures.series(
            centre, bands, f"{name} at {float(centre['lat']):.3f} °N, {float(centre['lon']):.3f} °E"
        )


def _central_cell(array: xr.DataArray) -> dict[Any, int]:
    """The cell with a value that is nearest the middle."""
    dims = figures.space_of(array)
    index = {dim: (dim, np.arange(array.sizes[dim])) for dim in dims}
    first = array.isel({dim: 0 for dim in array.dims if dim not in dims})
    field = figures.thinned(first.assign_coords({f"{dim}_index": value for dim, value in index.items()}))
    lat, lon = positions(field)
    away = np.hypot(lat - np.nanmean(lat), lon - np.nanmean(lon)) + 1e3 * np.isnan(
        field.transpose(*dims).values
    )
    nearest = np.unravel_index(np.nanargmin(away), away.shape)
    return {dim: int(field[f"{dim}_index"][i]) for dim, i in zip(dims, nearest, strict=True)}


def _distribution(
    part: xr.Dataset, name: str
) -> tuple[xr.DataArray, xr.DataArray | None, xr.DataArray | None]:
    """The mean, the spread and the members, as far as the store has them."""
    values = part[name].load()
    drawn = [
        key
        for key in part.data_vars
        if "member" in part[key].dims and key in (name, f"{name}_members", f"{name}_draws")
    ]
    members = part[drawn[0]].load() if drawn else None
    if "member" in values.dims:
        spread = values.std("member", skipna=False, keep_attrs=True)
        return values.mean("member", skipna=False, keep_attrs=True), spread, members
    if f"{name}_shape" in part:
        return (
            values,
            values.copy(
                data=np.nan_to_num(np.sqrt(part[f"{name}_shape"].values) / part[f"{name}_rate"].values)
                + 0 * values.values
            ),
            members,
        )
    stored = next((part[name + suffix].load() for suffix in _SPREADS if name + suffix in part), None)
    return values, stored, members


def _maps(part: xr.Dataset, name: str, when: str, stations: Sequence[np.ndarray]) -> Figure:
    centre, spread, members = _distribution(part, name)
    samples = (
        [] if members is None else [members.isel(member=i) for i in range(min(2, members.sizes["member"]))]
    )
    figure, axes = figures.panels(1 + (spread is not None) + len(samples), 2.7)
    scale = figures.colours([centre, *samples])
    figures.draw_map(
        axes.pop(0), centre, f"{name}{when}" if members is None else f"mean{when}", scale, stations
    )
    if spread is not None:
        figures.draw_map(axes.pop(0), spread, "spread", figures.colours([spread]) | {"cmap": "cividis"})
    for one, sample in zip(axes, samples, strict=True):
        figures.draw_map(one, sample, f"member {sample['member'].item()}", scale)
    return figure
