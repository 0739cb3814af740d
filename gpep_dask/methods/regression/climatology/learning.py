"""The climatology's parameters, lazily, from the whole record and any further stations."""

from collections.abc import Mapping
from typing import Any

import dask
import numpy as np
import xarray as xr

from gpep_dask.methods.regression.climatology import normals
from gpep_dask.methods.regression.climatology.priors import prior_of
from gpep_dask.methods.regression.climatology.sources import Reader
from gpep_dask.methods.regression.climatology.stored import (
    NORMAL_STATION,
    RELIEF,
    given_key,
    learnt_key,
    places_of,
    station_columns,
)
from gpep_dask.methods.regression.climatology.surface import Surface
from gpep_dask.methods.regression.kriging import tails
from gpep_dask.methods.regression.kriging.covariance import SHAPE_PARAMETERS
from gpep_dask.methods.regression.kriging.editions import EDITIONS
from gpep_dask.methods.regression.problem import Problem
from gpep_dask.methods.regression.settings import Variable
from gpep_dask.methods.regression.sites import POSITION
from gpep_dask.numerics.lazy import in_one_task
from gpep_dask.numerics.regions import Regions
from gpep_dask.numerics.relief import FEATURES, Relief
from gpep_dask.numerics.seasons import MONTHS
from gpep_dask.numerics.sphere import nearest, unit_vectors
from gpep_dask.numerics.steps import MONTHLY, month_numbers, step_length

SAME_PLACE_KM = 0.1
_REPORTS_PER_TASK = 4_000_000


def climatology_parameters(problem: Problem, regions: Regions) -> xr.Dataset:
    """Each variable's extremes and, where it has a climatology, the stations' normals and their model."""
    own, rows = _stations_of(problem)
    count = own["lat"].size
    places = _places(problem, own) if problem.recipe.with_climatology else xr.Dataset()
    parameters, positions = places.copy(), unit_vectors(own["lat"], own["lon"])
    records = [(problem.stations, np.arange(problem.stations.sizes["station"]))]
    if problem.climatology.stations is not None:
        records.append((problem.climatology.stations, rows))
    # `write` knows a store by its tasks' arguments, and those of the second edition do not name it.
    edition = [] if problem.recipe.estimator.edition == 2 else [problem.recipe.estimator.edition]
    for name, variable in problem.recipe.variables.items():
        parts = [
            (where, part)
            for record, where in records
            if name in record
            for part in _months(record, name, variable, problem.recipe.step_length)
        ]
        shapes: dict[str, dict[str, int]] = {
            f"{name}_kriging_extremes": {
                "tail": 2,
                "tail_term": 3,
                "kriging_region": len(regions),
                "month": MONTHS,
            }
        }
        if name in problem.recipe.with_climatology:
            by_month = {NORMAL_STATION: count, "month": MONTHS}
            terms = len(SHAPE_PARAMETERS) + len(variable.predictors or ())
            shapes |= {
                learnt_key(name, "normals"): by_month,
                learnt_key(name, "errors"): by_month,
                learnt_key(name, "withheld"): {"climate_term": 3, **by_month},
                learnt_key(name, "noise"): {NORMAL_STATION: count},
                learnt_key(name, "covariance"): {
                    "kriging_region": len(regions),
                    f"{name}_covariance_term": terms,
                },
                learnt_key(name, "usual_variance"): {"kriging_region": len(regions)},
            }
        template = xr.Dataset(
            {key: (tuple(dims), np.zeros(tuple(dims.values()))) for key, dims in shapes.items()}
        )
        used = places if name in problem.recipe.with_climatology else None
        arguments = (name, variable, parts, positions, regions, used, *edition)
        parameters.update(in_one_task(learn_climatology, template, *arguments))
    return parameters


def _stations_of(problem: Problem) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns of all stations, and the row that each further station takes.

    One that stands where a station of the network does is that station, so that both are left out together.
    """
    keys, further = [*POSITION, *problem.columns], problem.climatology.stations
    own = {key: problem.stations[key].values.astype(float) for key in keys}
    numbers = problem.stations["station_number"].values
    if further is None:
        return own | {"number": numbers}, np.zeros(0, int)
    positions = (unit_vectors(one["lat"], one["lon"]) for one in (own, further))
    rows, km = (one[:, 0] for one in nearest(next(positions), next(positions), 1))
    new = np.flatnonzero(km > SAME_PLACE_KM)
    rows[new] = numbers.size + np.arange(new.size)
    added = {key: further[key].values[new] if key in further.variables else np.nan * new for key in keys}
    columns = {key: np.append(own[key], added[key]) for key in keys}
    return columns | {"number": np.append(numbers, numbers.max() + 1 + np.arange(new.size))}, rows


def _places(problem: Problem, own: dict[str, np.ndarray]) -> xr.Dataset:
    reader, relief = problem.climatology_reader, problem.relief
    further = {key: () if source.static else ("month",) for key, source in reader.predictors.items()}
    further |= {given_key(name): ("month",) for name in reader.normals}
    if relief is not None:
        further[RELIEF] = ("relief_feature",)
    sizes = {NORMAL_STATION: own["lat"].size, "month": MONTHS, "relief_feature": len(FEATURES)}
    dims = {key: (NORMAL_STATION, *more) for key, more in (dict.fromkeys(own, ()) | further).items()}
    template = xr.Dataset(
        {f"{NORMAL_STATION}_{key}": (one, np.zeros([sizes[dim] for dim in one])) for key, one in dims.items()}
    )
    return in_one_task(
        describe_stations, template, dask.delayed(reader, traverse=False, pure=True), own, relief
    )


def describe_stations(reader: Reader, own: dict[str, np.ndarray], relief: Relief | None) -> dict[str, Any]:
    """The stations' columns, by their names among the parameters."""
    return {f"{NORMAL_STATION}_{key}": values for key, values in reader.read(own, relief, None).items()}


def _months(record: xr.Dataset, name: str, variable: Variable, step: int) -> list[Any]:
    """Delayed `normals.Months`, of blocks of whole months, for a network with steps of length `step`."""
    times = record["time"].values
    lengths = np.unique(month_numbers(times), return_counts=True)[1]
    together = max(_REPORTS_PER_TASK // (lengths.max() * record.sizes["station"]), 1)
    sizes = np.add.reduceat(lengths, np.arange(0, lengths.size, together))
    values = (
        record[name]
        .variable.transpose("time", "station")
        .chunk({"time": tuple(sizes.tolist()), "station": -1})
    )
    positions = dask.delayed(unit_vectors(record["lat"].values, record["lon"].values), pure=True)
    steps = step_length(times), step
    return [
        dask.delayed(reduce_reports, pure=True)(block, dates, steps, positions, variable)
        for block, dates in zip(
            values.data.to_delayed().ravel(), np.split(times, np.cumsum(sizes)[:-1]), strict=True
        )
    ]


def reduce_reports(
    values: np.ndarray, times: np.ndarray, steps: tuple[int, int], positions: np.ndarray, variable: Variable
) -> normals.Months:
    """One block of a record, within bounds. `steps` are the lengths of its step and of the network's."""
    (low, high), ratio = variable.bounds, prior_of(variable).ratio
    own, wanted = (
        xr.DataArray(times).dt.days_in_month.values if step == MONTHLY else np.full(times.size, step / 86400)
        for step in steps
    )
    if variable.kind == "precipitation":
        values = values * (wanted / own)[:, None]
    bounded = np.where(np.isfinite(values), np.clip(values, max(low, 0) if ratio else low, high), np.nan)
    months = normals.reduce_months(bounded, month_numbers(times), own, positions, ratio)
    if steps[0] != steps[1]:  # its extremes are those of other steps
        return months._replace(lowest=np.nan * months.lowest, highest=np.nan * months.highest)
    return months


def learn_climatology(
    name: str,
    variable: Variable,
    parts: list[tuple[np.ndarray, normals.Months]],
    positions: np.ndarray,
    regions: Regions,
    places: Mapping[Any, Any] | None,
    edition: int = 2,
) -> dict[str, Any]:
    """One variable's parameters; without `places`, only its extremes."""
    table, learnt, own = normals.join_months(parts, len(positions)), {}, None
    if places is not None:
        columns = station_columns(places)
        stations, prior = places_of(name, variable, columns, columns), prior_of(variable)
        table.days[np.isnan(stations.sites.static).any(axis=1)] = 0
        own, days = normals.station_normals(table, positions, stations.expected(prior), prior)
        surface = Surface(stations, own, prior, regions, {})
        learnt = surface.learn(days, EDITIONS[edition].outlier) | {"normals": own}
    extremes = tails.learn_extremes(
        normals.records(table), own, regions.weights(positions), prior_of(variable).tail_scales
    )
    return {learnt_key(name, key): values for key, values in learnt.items()} | {
        f"{name}_kriging_extremes": extremes
    }
