"""From what a caller passes to a `Problem`, or to an error that says what to change."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError
from gpep_dask.methods.regression.blocks import Recipe
from gpep_dask.methods.regression.climatology.sources import Sources
from gpep_dask.methods.regression.gridded import Gridded
from gpep_dask.methods.regression.learners import Learner
from gpep_dask.methods.regression.problem import Problem
from gpep_dask.methods.regression.settings import (
    KRIGING,
    LOCAL_LOGISTIC,
    LOCAL_REGRESSION,
    Correlation,
    Estimator,
    Interpolation,
    Variable,
)
from gpep_dask.methods.regression.sites import POSITION
from gpep_dask.methods.regression.structure import FIELD_PARAMETERS, check_matrix, parents_first
from gpep_dask.numerics.cells import cell_spacing, positions
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.relief import is_dem
from gpep_dask.numerics.sampling import sample
from gpep_dask.numerics.slopes import SLOPES, terrain_slopes
from gpep_dask.numerics.steps import seconds, step_length

Variables = Mapping[str, Variable | Mapping[str, Any] | str]
Predictors = Mapping[str, xr.DataArray | tuple[xr.DataArray, Interpolation]]

DEFAULT_SMOOTHING_KM = 10.0

_SUFFIXES = (
    "mu",
    "sigma",
    "poe",
    "max",
    "error",
    "observed",
    "metrics",
    "rnd",
    "ecdf",
    "kriging",
    *FIELD_PARAMETERS,
)
_REGIONAL_SUFFIXES = (
    "climatology",
    "climatology_sd",
    "lasting_share",
    "noise_share",
    "tail_low",
    "tail_high",
)
_NO_SOURCES = Sources()
_RESERVED = {
    "lat", "lon", "x", "y", "point", "time", "member", "station", "crs",
    "variable", "correlation", "fit", "stations", "validation", "elev",
}  # fmt: skip


def pose(
    stations: xr.Dataset,
    target: xr.Dataset | None,
    variables: Variables,
    estimator: Any = None,
    predictors: Predictors | None = None,
    correlation: Correlation | Mapping[str, Any] | None = None,
    seed: int = 0,
    smoothing: float = DEFAULT_SMOOTHING_KM,
    *,
    sources: Sources = _NO_SOURCES,
) -> Problem:
    """Check the arguments of `regress`. Without a target, the stations' own predictors decide."""
    _check_stations(stations, variables)
    sources = replace(sources, terrain=target) if sources.terrain is None else sources
    gridded = {
        name: Gridded(name, *given) if isinstance(given, tuple) else Gridded(name, given, Interpolation())
        for name, given in (predictors or {}).items()
    }
    default = [
        *POSITION,
        *(["elev"] if has_elevation(stations, target) and "elev" not in gridded else []),
        *gridded,
    ]
    checked = {}
    for name, given in variables.items():
        variable = Variable.parse(given, f"variables.{name}")
        listed = default if variable.predictors is None else list(dict.fromkeys(variable.predictors))
        checked[name] = variable.model_copy(update={"predictors": listed})
    used = dict.fromkeys(key for variable in checked.values() for key in variable.predictors or ())
    if slopes := [key for key in SLOPES if key in used and key not in gridded and key not in stations]:
        gridded |= slope_predictors(sources.terrain, smoothing, slopes)
    chosen = Estimator.parse({} if estimator is None else estimator, "estimator")
    settings = Correlation.parse(correlation or {}, "correlation")
    step, lasting = step_length(stations["time"].values), settings.source == "errors"
    recipe = Recipe(checked, chosen, *_learners(chosen, seed), step, seed, _cell_side(target), lasting)
    check_matrix(settings, sorted(parents_first(checked), key=list(checked).index))
    _check_sources(sources, recipe)
    numbered = stations.assign_coords(station_number=("station", np.arange(stations.sizes["station"])))
    problem = Problem(
        numbered, {key: gridded[key] for key in used if key in gridded}, recipe, settings, sources
    )
    for key in problem.columns:
        _check_column(key, stations, "stations", {"station"})
        if target is not None:
            _check_column(key, target, "target", set(spatial_dims(target)))
    return problem


def with_heights(target: xr.Dataset, terrain: xr.Dataset | None) -> xr.Dataset:
    """A target without elevations, or points that lack theirs, take the `terrain`'s."""
    if terrain is None:
        return target
    if not is_dem(terrain):
        raise InputError("The terrain holds no `elev` on a grid. Give a DEM, as from open_grid.")
    dims = spatial_dims(target)
    if "elev" in target.variables and (len(dims) == 2 or target["elev"].notnull().all()):
        return target
    lat, lon = positions(target)
    heights = xr.Variable(
        dims, sample(terrain["elev"], lat.ravel(), lon.ravel()).reshape(lat.shape), {"units": "m"}
    )
    return target.assign(
        elev=target["elev"].variable.fillna(heights) if "elev" in target.variables else heights
    )


def has_elevation(stations: xr.Dataset, target: xr.Dataset | None) -> bool:
    """Whether elevation can be a predictor."""
    known = "elev" in stations.variables and bool(np.isfinite(stations["elev"].values).any())
    return known and (target is None or "elev" in target.variables)


def slope_predictors(terrain: xr.Dataset | None, smoothing: float, names: list[str]) -> dict[str, Gridded]:
    """Slopes of a grid's elevation. Stations beyond its edge get the edge's."""
    if terrain is None or not is_dem(terrain):
        raise InputError(
            f"The predictor {names[0]!r} is computed from a DEM, but the target is not a grid with an "
            "elevation. Give one as the terrain, give stations and target a column of that name, or leave "
            "it out."
        )
    slopes = terrain_slopes(terrain["elev"], smoothing)
    return {name: Gridded(name, slopes[name], Interpolation(), from_terrain=True) for name in names}


def _cell_side(target: xr.Dataset | None) -> float:
    dims = () if target is None else spatial_dims(target)
    if target is None or len(dims) < 2 or min(target.sizes[dim] for dim in dims) < 2:
        return 0.0
    return float(np.nan_to_num(np.mean([cell_spacing(target, dim) for dim in dims])))


def _check_sources(sources: Sources, recipe: Recipe) -> None:
    for name in recipe.variables if recipe.regional else ():
        ours = (f"{other}_{end}" for other in recipe.variables for end in _REGIONAL_SUFFIXES)
        if name == "month" or name in ours:
            raise InputError(
                f"The name {name!r} is needed for something else in the output. Rename the variable."
            )
    unused = [name for name in sources.normals if name not in recipe.with_climatology]
    if unused or (sources.stations is not None and not recipe.with_climatology):
        raise InputError(
            f"A climatology's input is given, but {repr(unused[0]) if unused else 'each variable'} is "
            "interpolated without one. That needs kriging of estimator.edition 2 or later, and climatology "
            "not false. A store begun with the first edition keeps it. Leave the input out, or make normals "
            "a predictor."
        )
    if sources.stations is not None:
        held = [name for name in recipe.with_climatology if name in sources.stations]
        if not held:
            raise InputError(
                f"The climatology's stations have none of: {', '.join(recipe.with_climatology)}. "
                "Name their variables as in the other stations."
            )
        _check_stations(sources.stations, {name: recipe.variables[name] for name in held})


def _learners(estimator: Estimator, seed: int) -> tuple[Learner | None, Learner | None]:
    regressor = classifier = None
    if estimator.name not in (KRIGING, LOCAL_REGRESSION):
        local = estimator.scope == "local"
        regressor = Learner.make(
            estimator.name, estimator.arguments, classifies=False, local=local, seed=seed
        )
    if estimator.classifier != LOCAL_LOGISTIC:
        local, arguments = estimator.classifier_scope == "local", estimator.classifier_arguments
        classifier = Learner.make(estimator.classifier, arguments, classifies=True, local=local, seed=seed)
    return regressor, classifier


def _check_stations(stations: xr.Dataset, variables: Variables) -> None:
    if not variables:
        raise InputError('No variable was named. Give at least one, such as {"prcp": "precipitation"}.')
    for name in POSITION:
        _check_column(name, stations, "stations", {"station"})
        if not np.isfinite(stations[name].values).all():
            raise InputError(f"Some stations have no {name}. Give them one or leave them out.")
    for name in variables:
        if (
            name in _RESERVED
            or "/" in name
            or any(name == f"{other}_{end}" for other in variables for end in _SUFFIXES)
        ):
            raise InputError(
                f"The name {name!r} is needed for something else in the output. Rename the variable."
            )
        _check_column(name, stations, "stations", {"time", "station"})
    if "time" not in stations.coords or not stations.sizes["time"] or not stations.sizes["station"]:
        raise InputError(f"The stations have no dated reports (sizes: {dict(stations.sizes)}).")
    if (np.diff(seconds(stations["time"].values)) <= 0).any():
        raise InputError("The stations' times do not rise strictly. Sort them and merge duplicates.")


def _check_column(name: str, data: xr.Dataset, holder: str, dims: set[str]) -> None:
    if name not in data.variables:
        held = ", ".join(map(str, data.variables))
        raise InputError(f"There is no {name!r} in the {holder}, only: {held}. Correct the name or add it.")
    if set(data[name].dims) != dims or data[name].dtype.kind not in "fiub":
        raise InputError(
            f"{name!r} in the {holder} must be numbers on the dimensions {sorted(dims)}, "
            f"but is {data[name].dtype} on {list(data[name].dims)}."
        )
