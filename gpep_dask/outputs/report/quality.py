"""What quality control found: counts, a map, the worst stations, and examples beside their neighbours."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from gpep_dask.numerics.sphere import nearest, unit_vectors
from gpep_dask.outputs.flag_table import checked_variables
from gpep_dask.outputs.report import figures
from gpep_dask.outputs.report.verification import station_map
from gpep_dask.preparation.checks.checker import COUNTS, FLAG, REPORTED
from gpep_dask.preparation.checks.flags import MEANINGS

_WORST, _EXAMPLES, _NEIGHBOURS = 10, 8, 5
_STEPS_BEFORE, _STEPS_AFTER = 15, 25
_REASONS = [meaning.replace("_", " ") for meaning in MEANINGS]


def quality_parts(groups: Mapping[str, xr.Dataset]) -> Iterator[tuple[str, Figure | pd.DataFrame]]:
    """Nothing, if the reports were not checked."""
    stations = groups.get("stations", xr.Dataset())
    ids: Any = stations["station"].values if "station" in stations.dims else []
    counts = {
        name: pd.DataFrame(stations[name + COUNTS].values.astype(int), ids, _REASONS)
        for name in checked_variables(stations)
    }
    if not counts:
        return
    totals = pd.DataFrame({name: one.sum() for name, one in counts.items()})
    yield "Reports by verdict", totals[totals.any(axis=1)]
    shares = {name: 100 * (1 - one["passed"] / one.sum(axis=1)) for name, one in counts.items()}
    places = stations["station_lat"]
    maps = {name: station_map(places.copy(data=one.to_numpy()), "%") for name, one in shares.items()}
    yield "Share of each station's reports that are flagged", figures.maps(maps)
    for name, table in counts.items():
        flagged = table.drop(columns="passed")
        if not flagged.any(axis=None):
            continue
        worst = pd.DataFrame(
            {"flagged": flagged.sum(axis=1), "% of reports": shares[name], "mostly": flagged.idxmax(axis=1)}
        ).nlargest(_WORST, "flagged")
        yield f"{name}: the stations with most flags", worst[worst["flagged"] > 0]
        yield (
            f"{name}: flagged reports (orange) beside the nearest stations (grey)",
            _examples(stations, name, flagged),
        )


def _examples(stations: xr.Dataset, name: str, flagged: pd.DataFrame) -> Figure:
    """For each reason, the station that has it most."""
    reasons = flagged.sum().nlargest(_EXAMPLES)
    reasons = reasons[reasons > 0].index
    figure, panels = figures.panels(len(reasons), 2.4)
    positions = unit_vectors(stations["station_lat"].values, stations["station_lon"].values)
    for axes, reason in zip(panels, reasons, strict=True):
        station = int(flagged[reason].to_numpy().argmax())
        near = nearest(positions, positions[[station]], _NEIGHBOURS + 1)[0][0]
        near = [station, *near[near != station]]
        _draw_example(axes, stations[[name + REPORTED, name + FLAG]].isel(station=near), name, reason)
    return figure


def _draw_example(axes: Any, near: xr.Dataset, name: str, reason: str) -> None:
    """The first of the stations is the one that is flagged."""
    if "time" not in near.dims:
        near = near.expand_dims("time")
    has_reason = near[name + FLAG].isel(station=0).values == _REASONS.index(reason)
    first = int(has_reason.argmax())
    steps = slice(max(first - _STEPS_BEFORE, 0), first + _STEPS_AFTER)
    reports = near[name + REPORTED].isel(time=steps).load()
    times = figures.time_axis(reports) if "time" in reports.coords else np.zeros(1)
    values, marked = reports.values, has_reason[steps]
    axes.plot(times, values[:, 1:], ".-", color="#BBBBBB", linewidth=0.7, ms=2)
    axes.plot(times, values[:, 0], ".-", color=figures.BLUE, linewidth=1, ms=3)
    axes.plot(times[marked], values[marked, 0], "o", color=figures.ORANGE, ms=4)
    axes.set(title=f"{near['station'].values[0]}: {reason}", ylabel=figures.units_of(reports))
    axes.set_xticks(times[[0, -1]] if times.size > 1 else [])
