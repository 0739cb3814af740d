"""Statistics over the members of an ensemble."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.calls import repeatable
from gpep_dask.errors import InputError, suggestion, warn
from gpep_dask.methods.reductions.periods import Periods
from gpep_dask.methods.reductions.settings import Statistics
from gpep_dask.numerics.naming import exceedance_name, quantile_name
from gpep_dask.preparation.times import describe_times, has_dates
from gpep_dask.preparation.units import parse_units


@repeatable()
def member_statistics(
    members: xr.Dataset, settings: Statistics | Mapping[str, Any] | None = None
) -> xr.Dataset:
    """The mean, standard deviation, quantiles and exceedance probabilities over `member`, lazily.

    The deviation divides by one less than the number of members, and quantiles interpolate linearly between
    the sorted members, as ``numpy.quantile`` does. Where any member is missing, so is every statistic.

    Parameters
    ----------
    members
        On a grid, at points or by basin.
    settings
        A `Statistics`, or its keys. For months or years, `totals` must name the variables to sum.

    Returns
    -------
    xarray.Dataset
        `<var>_mean`, `<var>_sd`, quantiles as `<var>_q95` and probabilities as `<var>_poe_10`. Those of whole
        months and years are named as `<var>_monthly_mean` and `<var>_yearly_q5`, along `month` and `year`.

    Raises
    ------
    InputError
        If no variable has members, the settings name an unknown variable, or months or years are asked for
        without dates or without `totals`.

    See Also
    --------
    ensemble : Draw the members.
    basin_means : Take this first, for the statistics of basins.

    Examples
    --------
    >>> import xarray as xr
    >>> import gpep_dask
    >>> members = xr.Dataset({"prcp": ("member", [0.0, 2.0, 4.0, 10.0])})
    >>> settings = {"quantiles": [0.5], "thresholds": {"prcp": [1]}}
    >>> statistics = gpep_dask.member_statistics(members, settings)
    >>> {name: round(float(value), 2) for name, value in statistics.items()}
    {'prcp_mean': 4.0, 'prcp_sd': 4.32, 'prcp_q50': 3.0, 'prcp_poe_1': 0.75}
    """
    chosen = Statistics.parse(settings or {}, "settings")
    drawn = [str(name) for name, one in getattr(members, "data_vars", {}).items() if "member" in one.dims]
    if not drawn:
        raise InputError(
            "Statistics need a Dataset with a `member` dimension, as from ensemble or open_members."
        )
    members = members[chosen_variables(chosen, drawn)]
    result = xr.Dataset()
    for period in dict.fromkeys(chosen.periods):
        if period == "step":
            whole = {"member": -1} | ({"time": "auto"} if "time" in members.dims else {})
            result.update(of_steps(members.chunk(whole), chosen))
        elif chosen.totals is None:
            raise InputError(
                'Say which variables are summed over a period, such as totals = ["prcp"], or [] for none.'
            )
        elif periods := whole_periods(members.coords.get("time"), period, chosen):
            result.update(of_periods(members.isel(time=periods.positions), periods, chosen, chosen.totals))
    return result


def chosen_variables(settings: Statistics, available: Sequence[str]) -> list[str]:
    """Those to summarise, once every name in the settings is known."""
    chosen = list(dict.fromkeys(settings.variables or available))
    exceeded = [name for period in settings.periods for name in settings.thresholds_of(period)]
    for names, known in (([*chosen, *(settings.totals or ())], available), (exceeded, chosen)):
        for name in names:
            if name not in known:
                raise InputError(
                    f"The statistics name {name!r}, which they do not cover. {suggestion(name, known)}"
                )
    return chosen


def whole_periods(time: xr.DataArray | None, period: str, settings: Statistics) -> Periods | None:
    """The whole months or years, with a warning of the others; None if there are none."""
    if time is None or not has_dates(time):
        raise InputError(f'The members have no dates. Take "{period}" out of the statistics\' periods.')
    periods = Periods.of(time, period, settings.year_starts)
    if periods.incomplete:
        warn(
            f"{describe_times(time.values)}: {len(periods.steps)} {period}(s) are whole. "
            f"The statistics leave out the other {periods.incomplete}."
        )
    return periods if periods.steps else None


def of_steps(members: xr.Dataset, settings: Statistics) -> xr.Dataset:
    """The statistics of every variable at each step."""
    fields: dict[str, xr.Variable] = {}
    for name, values in members.data_vars.items():
        fields |= _summarised(values, str(name), str(name), settings, settings.thresholds.get(str(name), []))
    return xr.Dataset(fields, members.drop_dims("member").coords)


def of_periods(
    members: xr.Dataset, periods: Periods, settings: Statistics, totals: Collection[str]
) -> xr.Dataset:
    """The statistics of each member's totals or means, given the steps at `periods.positions`."""
    period = str(periods.labels.dims[0])
    fields: dict[str, xr.Variable] = {}
    for name in map(str, members.data_vars):
        combined = periods.combine(members[name], is_total=name in totals)
        meaning = f"{period}ly {'total' if name in totals else 'mean'} of {name}"
        thresholds = settings.thresholds_of(period).get(name, [])
        fields |= _summarised(combined, f"{name}_{period}ly", meaning, settings, thresholds)
    coords = members.drop_dims(["member", "time"]).coords
    return xr.Dataset(fields, coords).assign_coords({period: periods.labels.variable})


def _summarised(
    values: xr.DataArray, prefix: str, meaning: str, settings: Statistics, thresholds: list[float]
) -> dict[str, xr.Variable]:
    units = {"units": values.attrs["units"]} if "units" in values.attrs else {}
    spread = {"units": "K"} if parse_units(units.get("units", "1")) == parse_units("degC") else units
    described = [
        ("mean", "mean of the members", units),
        ("sd", "standard deviation of the members", spread),
        *((quantile_name(one), f"{one:g} quantile of the members", units) for one in settings.quantiles),
        *((exceedance_name(one), f"share of members above {one:g}", {"units": "1"}) for one in thresholds),
    ]
    variable = values.variable.transpose("member", ...).chunk({"member": -1})
    stacked = variable.data.map_blocks(
        _statistics,
        quantiles=settings.quantiles,
        thresholds=thresholds,
        chunks=((len(described),), *variable.data.chunks[1:]),
        meta=np.empty((0,) * variable.ndim, np.float32),
    )
    mapping = {"grid_mapping": "crs"} if "crs" in values.coords else {}
    return {
        f"{prefix}_{suffix}": xr.Variable(
            variable.dims[1:], field, {"long_name": f"{meaning}: {text}", **attrs, **mapping}
        )
        for (suffix, text, attrs), field in zip(described, stacked, strict=True)
        if {"mean": settings.mean, "sd": settings.deviation}.get(suffix, True)
    }


def _statistics(members: np.ndarray, quantiles: list[float], thresholds: list[float]) -> np.ndarray:
    """The mean, the deviation, the quantiles and the exceedances, in place of the first axis."""
    count, ordered = len(members), np.sort(members, axis=0) if quantiles else members
    mean = sum(members, np.zeros(members.shape[1:])) / count
    squares = sum(np.square(member - mean) for member in members)
    fields = [mean, np.sqrt(squares / (count - 1)) if count > 1 else np.full_like(mean, np.nan)]
    for level in quantiles:
        rank, share = divmod(level * (count - 1), 1)
        below, above = ordered[int(rank)].astype(float), ordered[min(int(rank) + 1, count - 1)]
        fields.append(below + share * (above - below))
    fields += [(members > value).mean(axis=0) for value in thresholds]
    return np.where(np.isnan(mean), np.nan, fields).astype(np.float32)
