"""Reading the terrain, normals and further stations that an ensemble case names for its climatology."""

import numpy as np
import xarray as xr

from gpep_dask.case.ensemble.schema import CaseVariable, EnsembleCase, GivenNormals
from gpep_dask.errors import InputError, examples, warn
from gpep_dask.inputs.grids import read_grid
from gpep_dask.inputs.source import Source, StationSource
from gpep_dask.inputs.stations import read_stations
from gpep_dask.methods.regression.climatology.priors import prior_of
from gpep_dask.methods.regression.climatology.sources import Normals, Sources
from gpep_dask.methods.regression.problem import Problem
from gpep_dask.numerics.relief import is_dem
from gpep_dask.numerics.sampling import Locator
from gpep_dask.preparation import quality
from gpep_dask.preparation.formulas import needed_names
from gpep_dask.preparation.reports import prepare_reports
from gpep_dask.preparation.variables import derive
from gpep_dask.spelling import match


def read_terrain(case: EnsembleCase) -> xr.Dataset | None:
    """The DEM at `terrain.path`, if there is one."""
    if case.terrain.path is None:
        return None
    terrain = read_grid(case.terrain, []).drop_dims(["time", "member"], errors="ignore")
    if not is_dem(terrain):
        raise InputError(
            f"{case.terrain.label} is given as the terrain, but holds no elevation on a grid. "
            "Give a DEM, and set terrain.names.elev if its variable has an unusual name."
        )
    return terrain


def read_sources(case: EnsembleCase, terrain: xr.Dataset) -> Sources:
    """`terrain` is the DEM, or else the target."""
    normals = {
        name: _read_normals(name, variable, variable.climatology)
        for name, variable in case.variables.items()
        if isinstance(variable.climatology, GivenNormals)
    }
    further = case.climatology.stations
    return Sources(terrain, normals, None if further is None else _read_further(case, further, terrain))


def _read_normals(name: str, variable: CaseVariable, source: GivenNormals) -> Normals:
    text = source.expression or name
    grid = read_grid(source, needed_names([text]))
    kind, units = ("generic", None) if prior_of(variable).ratio else (variable.kind, variable.units)
    try:
        return Normals.of(name, derive(grid, text, source.label, kind, units), grid.get("elev"))
    except InputError as error:
        raise InputError(f"{source.label}: {error}") from None


def _read_further(case: EnsembleCase, source: StationSource, terrain: xr.Dataset) -> xr.Dataset:
    """Each variable by its `from`, or else by its own name. The file need not have them all."""
    label, held = source.label, read_stations(source)
    origins = {}
    for name, variable in case.variables.items():
        for text in (name, variable.expression or name):
            if all(match(one, held.variables) for one in needed_names([text])):
                origins[name] = text
    if not origins:
        raise InputError(
            f"{label} is given as climatology.stations, but has none of the case's variables, only: "
            f"{examples(held.data_vars, 8)}. Name its columns as in {case.stations.label}."
        )
    found = {one: held[match(one, held.variables)].variable for one in needed_names(origins.values())}
    raw = quality.without_crossed_extremes(held.assign(found), label, keep=source.keep_crossed)
    raw = quality.with_elevations(raw, terrain, label)
    variables = {name: case.variables[name] for name in origins}
    return raw.drop_vars([name for name in raw.data_vars if "time" in raw[name].dims]).assign(
        {
            name: prepare_reports(raw, name, origins[name], label, one.kind, one.units)
            for name, one in variables.items()
        }
    )


def describe_climatology(case: EnsembleCase, problem: Problem, target: xr.Dataset) -> list[str]:
    """What each variable is interpolated about. Warns of what the files do not cover."""
    sources, lines = problem.climatology, []
    learnt = "learnt from the stations" + (" and the terrain" if problem.uses_relief else ", without a DEM")
    if case.terrain.path is not None and sources.terrain is not None:
        _check_cover(sources.terrain, case.terrain, "the terrain", problem.stations, target)
        lines.append(quality.describe_grid(sources.terrain, "terrain", case.terrain.label))
    if sources.stations is not None and case.climatology.stations is not None:
        further, label = sources.stations, case.climatology.stations.label
        lines += quality.describe_stations(
            further, {name: name for name in case.variables if name in further}, label
        )
        for key in problem.columns:
            lacking = (
                np.isnan(further[key].values)
                if key in further.variables
                else np.ones(further.sizes["station"], bool)
            )
            quality.report_silent(further, lacking, key, label)
    for name in problem.recipe.with_climatology:
        source = case.variables[name].climatology
        if isinstance(source, GivenNormals):
            _check_cover(
                sources.normals[name].values.source,
                source,
                f"the normals of {name}",
                problem.stations,
                target,
            )
        given = f"{source.label}, adjusted to the stations" if isinstance(source, GivenNormals) else learnt
        lines.append(f"climatology of {name}: {given}")
    return lines


def _check_cover(
    grid: xr.Dataset | xr.DataArray, source: Source, role: str, stations: xr.Dataset, target: xr.Dataset
) -> None:
    locator = Locator(grid)

    def outside(places: xr.Dataset) -> float:
        lat, lon = (one.values.ravel() for one in xr.broadcast(places["lat"], places["lon"]))
        located = np.isfinite(lat + lon)
        return float(
            np.mean(np.diff(locator.stencil(lat[located], lon[located], linear=False).weights.indptr) == 0)
        )

    thinned = target.isel({dim: slice(None, None, 1 + size // 300) for dim, size in target.sizes.items()})
    shares = {"stations": outside(stations), "target": outside(thinned)}
    if shares["stations"] == 1:
        raise InputError(
            f"{source.label} is given as {role}, but covers no station. "
            "Check its coordinates, or leave it out."
        )
    for what, share in shares.items():
        if share:
            warn(
                f"{source.label} does not cover {max(share, 0.01):.0%} of the {what}. "
                f"There, the nearest stations stand in for {role}."
            )
