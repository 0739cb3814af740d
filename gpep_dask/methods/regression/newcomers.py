"""Stations that join a network after kriging's parameters were learnt. They come last."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.methods.regression.climatology.sources import Reader
from gpep_dask.methods.regression.climatology.stored import (
    NORMAL_STATION,
    learnt_key,
    places_of,
    station_columns,
    surface_of,
)
from gpep_dask.methods.regression.problem import Problem
from gpep_dask.methods.regression.sites import POSITION
from gpep_dask.numerics.lazy import in_one_task, shared, unbox
from gpep_dask.numerics.relief import Relief

_KNOWN = "stations_learnt_from"


def with_newcomers(parameters: xr.Dataset, problem: Problem) -> xr.Dataset:
    """Lazy `parameters` in which each newcomer has the usual noise, and the climatology of its place."""
    noises = [key for name in problem.recipe.variables if (key := f"{name}_kriging_noise") in parameters]
    known = parameters[noises[0]].size if noises else problem.stations.sizes["station"]
    added, parameters = problem.stations.sizes["station"] - known, parameters.chunk()
    if not added:
        return parameters
    # The climatology's further stations are numbered after the network's, so newcomers come after those.
    first = parameters.sizes.get(NORMAL_STATION, known)
    padding = {str(parameters[key].dims[0]): (0, first + added - known) for key in noises}
    longer = parameters.drop_vars(noises).assign(
        parameters[noises].pad(padding, constant_values=1.0).chunk(-1)
    )
    if NORMAL_STATION in parameters.dims:
        names = [key for key, one in parameters.data_vars.items() if NORMAL_STATION in one.dims]
        own = {
            key: problem.stations[key].values[known:].astype(float) for key in (*POSITION, *problem.columns)
        }
        own["number"] = first + np.arange(added)
        template = parameters[names].pad({NORMAL_STATION: (0, added)})
        reader = shared(problem.climatology_reader).data
        grown = in_one_task(_with_normals, template, parameters, own, reader, problem.relief)
        longer = longer.drop_vars(names).assign(grown.data_vars)
    return longer.assign_attrs({_KNOWN: (known, first)})


def numbered_for(parameters: xr.Dataset, problem: Problem) -> Problem:
    """The problem, with its newcomers numbered as `with_newcomers` has placed them in the `parameters`."""
    numbers = np.arange(problem.stations.sizes["station"])
    known, first = parameters.attrs.get(_KNOWN, (0, 0))
    numbers[known:] += first - known
    return problem.with_stations(problem.stations.assign_coords(station_number=("station", numbers)))


def _with_normals(
    parameters: xr.Dataset, own: dict[str, np.ndarray], boxed: np.ndarray, relief: Relief | None
) -> Mapping[str, Any]:
    reader: Reader = unbox(boxed)
    stations = station_columns(parameters)
    columns = reader.read(own, relief, stations)
    rows = {f"{NORMAL_STATION}_{key}": values for key, values in columns.items()}
    for name, variable in reader.variables.items():
        climate = surface_of(name, variable, parameters).at(places_of(name, variable, columns, stations))
        rows[learnt_key(name, "withheld")] = climate
        rows[learnt_key(name, "noise")] = np.ones(len(own["lat"]))
        rows |= {learnt_key(name, key): np.full_like(climate[0], np.nan) for key in ("normals", "errors")}
    return {
        key: np.concatenate([parameters[key].values, added], parameters[key].dims.index(NORMAL_STATION))
        for key, added in rows.items()
    }
