"""The public function of EnSI-GAP."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError
from gpep_dask.methods.ensi_gap.problem import Problem
from gpep_dask.methods.ensi_gap.settings import AnalysedVariable, AnalysisMembers, EnsiGap
from gpep_dask.numerics.cells import without_coords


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
        A grid or points as from `open_grid`, with or without `member`, in the observations' units.
    variables
        The kind of each variable, ``"precipitation"`` (in mm), ``"temperature"`` or ``"generic"``, or a
        mapping of `kind`, `quantiles`, `thresholds`, `eps2`, `nu` and `length`.
    target
        Other cells or points to analyse, each with the background of the nearest cell.
    settings
        An `EnsiGap`, or its keys.
    members
        How many members to draw from the analysis, or a mapping of `members`, `length` and `lag1`.
    seed
        Of those members.
    diagnostics
        Also return the transform, the variances, the regime and D.
    chunks
        Block lengths by dimension. They do not change the result.

    Returns
    -------
    xarray.Dataset
        The mean `<var>`, `<var>_median` and `idi`, with `<var>_shape` and `<var>_rate` for precipitation
        (missing for a point mass) and `<var>_sd` otherwise.
    """
    if not isinstance(variables, Mapping) or not variables:
        raise InputError(
            f'variables must give kinds by name, as {{"prcp": "precipitation"}}, not {variables!r}.'
        )
    parsed = {name: AnalysedVariable.parse(one, f"variables.{name}") for name, one in variables.items()}
    drawn = AnalysisMembers.parse(
        members if isinstance(members, Mapping) else {"members": members}, "members"
    )
    sources = [stations] if isinstance(stations, xr.Dataset) else list(stations)
    problem = Problem(sources, background, parsed, EnsiGap.parse(settings or {}, "settings"), target, chunks)
    analysis = problem.analysis()
    result = analysis if diagnostics else analysis[problem.products]
    if not drawn.members:
        return result
    numbers = np.arange(1, drawn.members + 1)
    return result.assign(without_coords(problem.members(analysis, numbers, drawn, seed))).assign_coords(
        member=numbers
    )
