"""Each method's diagnostics, from the groups beside the product."""

from collections.abc import Iterator, Mapping

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from gpep_dask.outputs.report import figures
from gpep_dask.outputs.report.verification import station_map
from gpep_dask.preparation.times import shown

_MOST_MAPS = 12
_SHOWN_LAST = ("time", "season", "member")
_REPEATS_PRODUCT = ("_mu", "_max", "_tail_low", "_tail_high", "_noise_share")


def diagnostic_parts(groups: Mapping[str, xr.Dataset]) -> Iterator[tuple[str, Figure | pd.DataFrame]]:
    """Maps of what lies on a grid, scores of the stations, and a table of single numbers."""
    for group, data in groups.items():
        data = _with_plain_positions(data)
        last = data.isel({dim: -1 for dim in _SHOWN_LAST if dim in data.dims})
        when = "".join(f", {dim} {shown(last[dim].values)}" for dim in _SHOWN_LAST if dim in last.coords)
        if "lat" in data.coords:
            space = set(figures.space_of(data))
            fields = {
                str(name): one
                for name, one in last.data_vars.items()
                if set(one.dims) == space and not str(name).endswith(_REPEATS_PRODUCT)
            }
            if fields:
                yield group + when, figures.maps(dict(list(fields.items())[:_MOST_MAPS]), signed=False)
        if biases := _training_biases(data):
            yield "model minus reference in training, mean of the months", figures.maps(biases, signed=True)
        if "strength" in data and "dependence" in data.dims:
            yield data["strength"].attrs["long_name"], data["strength"].astype(float).to_series().unstack()
        scored = [
            str(name).removesuffix("_metrics") for name in data.data_vars if str(name).endswith("_metrics")
        ]
        if scored:
            errors = {
                name: station_map(data[f"{name}_metrics"].sel(metric="MAE"), figures.units_of(data[name]))
                for name in scored
            }
            yield "mean absolute error of each station's estimate from the others", figures.maps(errors)
        numbers = {
            name: [float(one), one.attrs.get("units", ""), one.attrs.get("long_name", "")]
            for name, one in data.data_vars.items()
            if not one.dims and one.dtype.kind in "fi"
        }
        if numbers:
            yield f"{group}: parameters", pd.DataFrame(numbers, ["value", "units", "meaning"]).T


def statistics_parts(statistics: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    """Maps of the last of the longest periods that there are statistics of."""
    dim = next((one for one in ("year", "month", "time") if one in statistics.dims), None)
    names = [str(name) for name, one in statistics.data_vars.items() if dim is None or dim in one.dims]
    last = statistics.isel({dim: -1} if dim else {})
    when = f" for the {'step' if dim == 'time' else dim} of {shown(last[dim].values)}" if dim else ""
    yield f"Over the members{when}", figures.maps({name: last[name] for name in names[:_MOST_MAPS]})


def _training_biases(fit: xr.Dataset) -> dict[str, xr.DataArray]:
    """Of a trained correction: in the mean, and in the share of dry steps."""
    biases = {}
    for name in (str(key).removesuffix("_quantiles") for key in fit if str(key).endswith("_quantiles")):
        part = figures.thinned(fit[[f"{name}_dry", f"{name}_quantiles"]].isel(level=slice(2, None, 5)))
        dry, quantiles = part[f"{name}_dry"], part[f"{name}_quantiles"]
        fields = {name: ((1 - dry) * quantiles.mean("level"), quantiles.attrs)}
        fields |= {f"{name}, dry share": (dry, {"units": "1"})} if (dry > 0).any() else {}
        for title, (field, attrs) in fields.items():
            bias = field.isel(source=0, drop=True) - field.isel(source=1, drop=True)
            biases[title] = bias.mean("month").assign_attrs(attrs)
    return biases


def _with_plain_positions(data: xr.Dataset) -> xr.Dataset:
    """A group on a grid of its own names its dimensions after itself, as in ``lat_era5``."""
    plain = {
        name: str(name).partition("_")[0]
        for name in (*data.coords, *data.dims)
        if str(name).startswith(("lat_", "lon_", "y_", "x_", "point_"))
    }
    return data.rename(plain) if {"lat", "lon"} <= set(plain.values()) and "lat" not in data.coords else data
