"""The public function of EnSI-GAP."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.calls import repeatable
from gpep_dask.errors import InputError
from gpep_dask.methods.ensi_gap.observations import on_background_steps
from gpep_dask.methods.ensi_gap.problem import Problem
from gpep_dask.methods.ensi_gap.products import field_attributes, result_name
from gpep_dask.methods.ensi_gap.settings import AnalysedVariable, AnalysisMembers, EnsiGap
from gpep_dask.numerics.cells import without_coords
from gpep_dask.numerics.naming import exceedance_name
from gpep_dask.preparation.accumulations import from_first_known
from gpep_dask.preparation.arguments import GivenUnits, prepare_dataset, restore_units

_ANALYSIS_SPACE = {"_mu": None, "_sigma": 1, "_ensemble_variance": 2, "_unexplained_variance": 2}


@repeatable(settings=EnsiGap)
def ensi_gap(
    stations: xr.Dataset | Sequence[xr.Dataset],
    background: xr.Dataset,
    variables: Mapping[str, str | Mapping[str, Any]],
    *,
    target: xr.Dataset | None = None,
    settings: EnsiGap | Mapping[str, Any] | None = None,
    members: int | Mapping[str, Any] = 0,
    seed: int = 0,
    diagnostics: bool = False,
    chunks: Mapping[str, int] | None = None,
) -> xr.Dataset:
    """Merge an ensemble forecast with observations, lazily.

    Each point gets a statistical interpolation of its nearest observations. The background's error
    covariance is the localised ensemble's, plus a scale matrix wherever the innovations show that the
    ensemble is too narrow. Precipitation is analysed in Gaussian space, and comes back as a gamma
    distribution (Lussana et al. 2021, doi:10.5194/npg-28-61-2021).

    Parameters
    ----------
    stations
        One or more sets of observations: stations as from `open_stations`, or grids such as radar. A
        variable `error_factor` in one scales its error variance. Those without a background are left out.
    background
        A grid or points as from `open_grid`, with or without `member`. Results and `thresholds` are in
        its units. If it has `elev`, temperatures are moved between its heights and those of the stations
        and the target.
    variables
        The kind of each variable, ``"precipitation"``, ``"temperature"`` or ``"generic"``, or a
        mapping of `kind`, `quantiles`, `thresholds`, `eps2`, `nu` and `length`.
    target
        Other cells or points to analyse, each with the background of the nearest cell.
    settings
        An `EnsiGap`, or its keys. Parameters that are not set are chosen from the stations.
    members
        How many members to draw from the analysis, or a mapping of `members`, `length` and `lag1`.
    seed
        Of those members.
    diagnostics
        Also return the parameters, the transform, the variances, the regime and D.
    chunks
        Block lengths by dimension. They do not change the result.

    Returns
    -------
    xarray.Dataset
        The mean `<var>`, `<var>_median` and `idi`, with `<var>_shape` and `<var>_rate` for precipitation
        (missing for a point mass) and its probability of zero `<var>_dry`, and `<var>_sd` otherwise.

    Raises
    ------
    InputError
        If the background or the observations lack a variable, the background has dimensions beyond member,
        time and space, or a setting is unknown or out of range.

    See Also
    --------
    regress : Grid stations without a forecast.
    quality_control : Check the reports first; this function does not.

    Examples
    --------
    With the files of ``gpep-dask demo ensi-gap --output demo``:

    >>> import gpep_dask
    >>> gauges = gpep_dask.open_stations("demo/observations.csv").rename(value="prcp")
    >>> forecast = gpep_dask.open_grid("demo/forecast.nc").rename(RR1="prcp")
    >>> variables = {"prcp": {"kind": "precipitation", "thresholds": [1]}}
    >>> analysis = gpep_dask.ensi_gap(gauges, forecast, variables, settings={"choose": False})
    >>> sorted(analysis)
    ['idi', 'prcp', 'prcp_dry', 'prcp_median', 'prcp_poe_1', 'prcp_rate', 'prcp_shape']
    >>> chance_of_1_mm = analysis["prcp_poe_1"].compute()
    >>> round(float(chance_of_1_mm.min()), 1), round(float(chance_of_1_mm.max()), 1)
    (0.0, 1.0)
    """
    if not isinstance(variables, Mapping) or not variables:
        raise InputError(
            f'variables must give kinds by name, as {{"prcp": "precipitation"}}, not {variables!r}.'
        )
    parsed = {name: AnalysedVariable.parse(one, f"variables.{name}") for name, one in variables.items()}
    drawn = AnalysisMembers.parse(
        members if isinstance(members, Mapping) else {"members": members}, "members"
    )
    kinds = {name: one.kind for name, one in parsed.items()}
    sources = [stations] if isinstance(stations, xr.Dataset) else list(stations)
    prepared, given = prepare_dataset(background, kinds, "background", sources[0] if sources else None)
    prepared = from_first_known(prepared)
    sources = [
        on_background_steps(prepare_dataset(one, kinds, "stations", background)[0], prepared, parsed)
        for one in sources
    ]
    working = parsed | {
        name: parsed[name].model_copy(
            update={"thresholds": list(map(units.setting, parsed[name].thresholds))}
        )
        for name, units in given.items()
    }
    problem = Problem(sources, prepared, working, EnsiGap.parse(settings or {}, "settings"), target, chunks)
    analysis = problem.results()
    result = analysis if diagnostics else analysis[problem.products]
    if drawn.members:
        numbers = np.arange(1, drawn.members + 1)
        result = result.assign(without_coords(problem.members(analysis, numbers, drawn, seed)))
        result = result.assign_coords(member=numbers)
    for name, units in given.items():
        result = _in_given_units(result, name, parsed, working[name], units)
    return result


def _in_given_units(
    result: xr.Dataset,
    name: str,
    variables: Mapping[str, AnalysedVariable],
    working: AnalysedVariable,
    units: GivenUnits,
) -> xr.Dataset:
    variable = variables[name]
    for used, asked in dict(zip(working.thresholds, variable.thresholds, strict=True)).items():
        old, new = (result_name(name, exceedance_name(value)) for value in (used, asked))
        result = result.rename({old: new})
        result[new].attrs = field_attributes(name, exceedance_name(asked), variable, units.units)
    return restore_units(
        result, variables, {name: units}, {} if variable.is_precipitation else _ANALYSIS_SPACE
    )
