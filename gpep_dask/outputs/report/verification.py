"""Plots of a store's validation."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpep_dask.outputs.report import figures


def station_map(scores: xr.DataArray, units: str) -> xr.DataArray:
    """Scores on `station` as points."""
    places = {name: ("point", scores[f"station_{name}"].values) for name in ("lat", "lon")}
    return xr.DataArray(scores.values, places, "point", attrs={"units": units})


def validation_figures(validation: xr.Dataset, product: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    """For each variable: rank histogram, reliability and scores by station, as far as they are stored."""
    if "station_scores" not in validation:
        return
    for name in validation["variable"].values:
        scores = validation.sel(variable=name).load()
        units = (
            product[name].attrs.get("units", "units of the input")
            if name in product
            else "units of the input"
        )
        by_station = scores["station_scores"].isel(
            source=int(np.argmax(scores["source"].values != "background"))
        )
        metrics = [
            metric
            for metric in ("CRPS", "MAE")
            if metric in by_station["metric"] and by_station.sel(metric=metric).notnull().any()
        ][:1]
        plots = [
            plot
            for plot, key in ((_ranks, "rank_histogram"), (_reliability, "reliability_count"))
            if key in scores and scores[key].sum()
        ]
        figure, axes = figures.panels(len(plots) + len(metrics) + 1, 2.7)
        for plot in plots:
            plot(axes.pop(0), scores)
        for one, metric in zip(axes, [*metrics, "ME"], strict=True):
            field = station_map(by_station.sel(metric=metric), units)
            figures.draw_map(
                one,
                field,
                "bias by station" if metric == "ME" else f"{metric} by station",
                figures.colours([field], signed=metric == "ME"),
            )
        yield str(name), figure


def _ranks(axes: Any, scores: xr.Dataset) -> None:
    edges = np.linspace(0, 1, scores.sizes["rank"] + 1)
    for source in scores["source"].values:
        axes.stairs(
            scores["rank_histogram"].sel(source=source).values, edges, label=str(source), linewidth=1.5
        )
    axes.axhline(1 / scores.sizes["rank"], color=figures.GREY, linestyle=":", label="calibrated")
    axes.set(title="rank histogram", xlabel="relative rank of the observation", ylabel="share of cases")
    axes.legend(frameon=False, loc="lower center")


def _reliability(axes: Any, scores: xr.Dataset) -> None:
    for source in scores["source"].values:
        curve = scores.sel(source=source)
        axes.plot(curve["reliability_forecast"], curve["reliability_observed"], "o-", ms=3, label=str(source))
    axes.plot([0, 1], [0, 1], color=figures.GREY, linestyle=":", label="calibrated")
    axes.set(title="reliability", xlabel="probability of an event", ylabel="observed frequency")
    axes.legend(frameon=False)
