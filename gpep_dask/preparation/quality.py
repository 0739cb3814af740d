"""Faults in station records: each is counted, shown, and repaired by a stated policy."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, examples, warn
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.sampling import sample
from gpep_dask.numerics.sphere import nearest, unit_vectors
from gpep_dask.preparation.blocks import computable
from gpep_dask.preparation.guesses import limits
from gpep_dask.preparation.times import Step, describe_times, shown
from gpep_dask.preparation.variables import PROVIDER, REMARK, WORKING_UNITS
from gpep_dask.spelling import plain

FAR_KM = 500.0
KEEP_CROSSED = "keep_crossed"
"""The attribute of stations whose crossed extremes are to stay."""

_MINIMUM, _MAXIMUM = ("min", "tn"), ("max", "tx")


def _report(faulty: xr.DataArray, stations: xr.Dataset | xr.DataArray, message: str) -> bool:
    """Warn with `message`, in which {} takes the count and examples."""
    count = int(faulty.sum().compute(scheduler="synchronous"))
    if count:
        first = (
            np.flatnonzero(faulty.any("station").compute(scheduler="synchronous").values)[:4]
            if "time" in faulty.dims
            else None
        )
        part = faulty if first is None else faulty.isel(time=first).transpose("time", "station")
        places = np.argwhere(part.compute(scheduler="synchronous").values)
        ids = stations["station"].values
        named = (
            f"{ids[place[-1]]}" + ("" if first is None else f" {shown(part['time'].values[place[0]])}")
            for place in places
        )
        warn(message.format(f"{count} ({examples(named)})"))
    return bool(count)


def without_crossed_extremes(
    stations: xr.Dataset, label: str, *, keep: bool = False, report: bool = True
) -> xr.Dataset:
    """Where a minimum temperature is above the maximum, both count as missing, unless `keep`."""
    keep = keep or bool(stations.attrs.get(KEEP_CROSSED))
    policy = "They are kept." if keep else "Both count as missing."
    for low in map(str, stations.data_vars):
        partners = {
            plain(low).replace(a, b) for a, b in zip(_MINIMUM, _MAXIMUM, strict=True) if a in plain(low)
        }
        for high in (str(name) for name in stations.data_vars if plain(name) in partners):
            lows, highs = (computable(stations[name]) for name in (low, high))
            crossed = (lows > highs) & (highs > -99) & (lows.attrs.get("units") == highs.attrs.get("units"))
            message = f"{label}: reports with {low} above {high}: {{}}. {policy}"
            if (not report or _report(crossed, stations, message)) and not keep:
                stations = stations.assign({low: lows.where(~crossed), high: highs.where(~crossed)})
    return stations


def without_impossible(
    values: xr.DataArray,
    name: str,
    kind: str,
    label: str,
    *,
    limited: bool | None = None,
    report: bool = True,
) -> xr.DataArray:
    """Negative amounts count as missing. So does what no instrument has measured in such a step, if the
    values are `limited`, as by default those in working units are."""
    if kind == "generic":
        return values
    limited = values.attrs.get("units") == WORKING_UNITS[kind] if limited is None else limited
    low, high = limits(kind, Step.of(values)) if limited else (-np.inf, np.inf)
    low = 0 if kind in ("precipitation", "swe") else low
    # Rounding in gridded and packed data leaves amounts just below zero.
    impossible = (values < low - 1e-3) | (values > high)
    message = f"{label}: {name} values outside {low:g} to {high:g}: {{}}. They count as missing."
    return values.where(~impossible) if not report or _report(impossible, values, message) else values


def check_distances(stations: xr.Dataset, target: xr.Dataset, label: str) -> None:
    """Refuse stations that are all far from the target, and report those that are."""
    dims = spatial_dims(target)
    most = 400 if len(dims) == 2 else 160_000
    thinned = target.coords.to_dataset().isel(
        {dim: slice(None, None, 1 + target.sizes[dim] // most) for dim in dims}
    )
    cells = unit_vectors(*(one.values for one in xr.broadcast(thinned["lat"], thinned["lon"]))).reshape(-1, 3)
    cells = cells[np.isfinite(cells).all(axis=1)]
    lat, lon = stations["lat"].values, stations["lon"].values

    def distances(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        return nearest(cells, unit_vectors(lat, lon), 1)[1][:, 0]

    away = distances(lat, lon)
    if not (far := away > FAR_KM).any():
        return
    causes = {
        "latitude and longitude are swapped": (lon, lat),
        "the longitudes have the wrong sign": (lat, -lon),
    }
    cause = next(
        (text for text, (a, b) in causes.items() if np.median(distances(a[far], b[far])) < FAR_KM / 5), None
    )
    if far.all():
        raise InputError(
            f"Every station of {label} is at least {away.min():.0f} km from the target"
            + (f": it seems that {cause}. " if cause else ". ")
            + "Correct the positions, or set names.lat and names.lon, or crs."
        )
    hint = f" It seems that {cause}." if cause else ""
    _report(
        xr.DataArray(far, dims="station"),
        stations,
        f"{label}: stations more than {FAR_KM:g} km from the target: {{}}. "
        f"They are kept, and matter only where no nearer ones report.{hint}",
    )


def with_elevations(stations: xr.Dataset, target: xr.Dataset, label: str) -> xr.Dataset:
    """Missing and sentinel elevations are read from the target's, if that is a grid."""
    heights = (
        stations["elev"].values.copy()
        if "elev" in stations.variables
        else np.full(stations.sizes["station"], np.nan)
    )
    unknown = np.isnan(heights)
    if not unknown.any() or "elev" not in target or target["elev"].ndim != 2:
        return stations
    heights[unknown] = sample(
        target["elev"], stations["lat"].values[unknown], stations["lon"].values[unknown]
    )
    filled = xr.DataArray(unknown & np.isfinite(heights), dims="station")
    _report(filled, stations, f"{label}: stations without a valid elevation that take the target's: {{}}.")
    return stations.assign_coords(elev=("station", heights, {"units": "m"}))


def report_silent(stations: xr.Dataset, lacking: np.ndarray, predictor: str, label: str) -> None:
    """Report the stations that a missing static predictor takes out of the fit."""
    if lacking.all():
        raise InputError(
            f"No station of {label} has a value of the predictor {predictor!r}. "
            "Check its extent, or leave it out."
        )
    _report(
        xr.DataArray(lacking, dims="station"),
        stations,
        f"{label}: stations without {predictor}: {{}}. They are left out where it is a predictor.",
    )


def describe_stations(stations: xr.Dataset, origins: Mapping[str, str], label: str) -> list[str]:
    """What was understood of some variables, given the formula of each. One with no value is refused."""
    lat, lon = stations["lat"].values, stations["lon"].values
    period = f"; {describe_times(stations['time'].values)}" if "time" in stations.dims else ""
    lines = [
        f"stations: {lat.size} in {label}, at {lat.min():.2f} to {lat.max():.2f} N, {lon.min():.2f} to "
        f"{lon.max():.2f} E{period}"
    ]
    for name, origin in origins.items():
        values = stations[name]
        summary = xr.Dataset(
            {
                "steps": values.count("station"),
                "stations": values.count([dim for dim in values.dims if dim != "station"]),
                "low": values.fillna(np.inf).min(),
                "high": values.fillna(-np.inf).max(),
            }
        )
        summary = summary.compute(scheduler="synchronous")
        if not summary["steps"].any():
            raise InputError(
                f"{label} has no valid value of {name} (from {origin!r}) in the period. "
                "Check the column, its units and the dates."
            )
        if "time" in values.dims and (empty := values["time"].values[summary["steps"].values == 0]).size:
            warn(
                f"{label}: no station reports {name} at {empty.size} step(s) "
                f"({examples(map(shown, empty))}); the output is missing there."
            )
        lines.append(
            f"  {name} from {origin!r}: {summary['low']:.4g} to {summary['high']:.4g} "
            f"{values.attrs.get('units', '(units unknown)')}, "
            f"at {int((summary['stations'] > 0).sum())} stations, "
            f"{1 - summary['steps'].sum().item() / values.size:.1%} missing{_remark(values)}"
        )
    return lines


def describe_grid(grid: xr.Dataset, role: str, label: str) -> str:
    """A grid's layout, period and variables."""
    shape = " x ".join(
        f"{grid.sizes[dim]} {dim}" for dim in ("member", *spatial_dims(grid)) if dim in grid.dims
    )
    period = f"; {describe_times(grid['time'].values)}" if "time" in grid.indexes else ""
    held = ", ".join(
        (f"{name} [{one.attrs['units']}]" if "units" in one.attrs else str(name)) + _remark(one)
        for name, one in grid.data_vars.items()
    )
    return f"{role}: {shape} in {label}{period}; {held or 'positions only'}"


def _remark(values: xr.DataArray) -> str:
    remark = values.attrs.get(REMARK) or (
        f"{values.attrs[PROVIDER]} format" if PROVIDER in values.attrs else ""
    )
    return f" ({remark})" if remark else ""
