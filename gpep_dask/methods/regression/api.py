"""The public function."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from gpep_dask.calls import repeatable
from gpep_dask.errors import InputError
from gpep_dask.methods.regression.checks import Predictors, Variables, pose, with_heights
from gpep_dask.methods.regression.given_units import fit_in_given_units, prepare_arguments, prepare_sources
from gpep_dask.methods.regression.parameters import estimator_parameters, field_parameters
from gpep_dask.methods.regression.settings import Correlation, Estimator
from gpep_dask.numerics.layout import spatial_chunks


@repeatable(estimator=Estimator)
def regress(
    stations: xr.Dataset,
    target: xr.Dataset,
    variables: Variables,
    *,
    estimator: Any = None,
    predictors: Predictors | None = None,
    terrain: xr.Dataset | None = None,
    climatology: Mapping[str, xr.DataArray] | None = None,
    climatology_stations: xr.Dataset | None = None,
    correlation: Correlation | Mapping[str, Any] | None = None,
    time: slice = slice(None),
    seed: int = 0,
    chunks: Mapping[str, int] | None = None,
) -> xr.Dataset:
    """Estimate each variable's distribution at every cell and step, lazily.

    Parameters
    ----------
    stations
        As from `open_stations`.
    target
        As from `open_grid`. Cells stay empty where its `mask` is not positive or its `elev` is missing.
    variables
        By name in `stations`: a `Variable`, its keys, or just its kind.
    estimator
        An `Estimator`, its keys, its name, or any object with `fit` and `predict`.
    predictors
        Gridded products by name, each optionally paired with an `Interpolation`.
    terrain
        The DEM from which kriging's climatology learns the lie of the land, and which gives stations and
        points the elevations that they lack. Default: the target.
    climatology
        Normals to interpolate about, by variable: one field or twelve, on any grid or points. A coordinate
        `elev` gives the heights that they hold for. Default: learnt from the stations and the terrain.
    climatology_stations
        More stations, of any period, that inform only the climatology.
    correlation
        Where the random fields' correlations come from.
    time
        The dates to estimate. Parameters are always learnt from the whole record.
    seed
        Seeds scikit-learn estimators.
    chunks
        Block lengths by dimension. They do not change the result.

    Returns
    -------
    xarray.Dataset
        `<var>` in the stations' units, `<var>_mu` and `<var>_sigma` in model space, `<var>_poe`,
        kriging's `<var>_climatology`, and the further fields and parameters that `ensemble` needs.

    Raises
    ------
    InputError
        If a variable or a predictor is missing from the stations or the target, a setting is unknown or out
        of range, or `time` holds none of the stations' dates.

    See Also
    --------
    ensemble : Draw members from the fit.
    quality_control : Check the reports first; this function does not.
    cross_validate : Score the same settings at withheld stations.

    References
    ----------
    Clark and Slater (2006), J. Hydrometeorol. 7, 3-22; Tang et al. (2024), Geosci. Model Dev. 17, 1153-1173.

    Examples
    --------
    With the files of ``gpep-dask demo ensemble --output demo``:

    >>> import gpep_dask
    >>> stations = gpep_dask.open_stations("demo/stations.csv")
    >>> dem = gpep_dask.open_grid("demo/dem.nc")
    >>> days = slice("2021-03-01", "2021-03-05")
    >>> variables = {"prcp": "precipitation"}
    >>> fit = gpep_dask.regress(stations, dem, variables, estimator="local-regression", time=days)
    >>> dict(fit["prcp_poe"].sizes)
    {'time': 5, 'lat': 80, 'lon': 100}
    >>> chance_of_rain = fit["prcp_poe"].sel(time="2021-03-02").compute()
    >>> bool(0 <= chance_of_rain.min() < chance_of_rain.max() <= 1)
    True
    """
    target, dem = with_heights(target, terrain), target if terrain is None else terrain
    stations, variables, predictors, given = prepare_arguments(stations, dem, variables, predictors)
    sources = prepare_sources(variables, dem, climatology, climatology_stations)
    problem = pose(stations, target, variables, estimator, predictors, correlation, seed, sources=sources)
    parameters = estimator_parameters(problem)
    observations = problem.observations(
        steps_within(stations, time), (chunks or {}).get("time", problem.time_block)
    )
    tiles = spatial_chunks(target, problem.tile(target), chunks)
    normals = problem.normals(target, parameters, tiles)
    fit = problem.fit(target, problem.withheld(observations, parameters), parameters, normals, tiles)
    parts = [fit, normals, parameters, field_parameters(problem, parameters)]
    return fit_in_given_units(xr.merge(parts, compat="override", join="exact"), given)


def steps_within(stations: xr.Dataset, time: slice) -> slice:
    """The positions in the record of a slice of dates."""
    index = stations.indexes["time"]
    start, stop, _ = index.slice_indexer(time.start, time.stop).indices(len(index))
    if start >= stop:
        raise InputError(
            f"The stations cover {index[0]} to {index[-1]}, and nothing from {time.start} to {time.stop}. "
            "Choose dates within the record."
        )
    return slice(start, stop)
