"""Scores of the analysis and of the background at stations that the analysis has not seen."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr

from gpep_dask.case.ensi_gap.inputs import Inputs, read_inputs
from gpep_dask.case.ensi_gap.networks import Networks
from gpep_dask.case.ensi_gap.observations import Reports
from gpep_dask.case.ensi_gap.schema import CaseVariable, EnsiGapCase
from gpep_dask.errors import InputError
from gpep_dask.methods.ensi_gap.background import NO_CELL, nearest_cells
from gpep_dask.methods.ensi_gap.distributions import Gamma, Normal, distribution_of
from gpep_dask.methods.ensi_gap.observations import heights_of
from gpep_dask.methods.ensi_gap.problem import Problem
from gpep_dask.methods.ensi_gap.products import parameter_names, result_name
from gpep_dask.verification.folds import withheld_sets
from gpep_dask.verification.summary import score_cases, summarise

Cases = dict[str, np.ndarray]

_SEARCHED = ("eps2", "nu", "length")


def validate(case: EnsiGapCase) -> xr.Dataset:
    """Each fold chooses its parameters without the stations that it scores.

    With a search, its best settings are a further source, and `search_crps` holds every trial.
    """
    inputs = read_inputs(case)
    trials = {name: Trial(inputs, name) for name in case.variables}
    cases, searches, first = {}, [], 0
    count = sum(one.sites.sizes["station"] for one in trials.values())
    for name, trial in trials.items():
        sources = {"analysis": trial.analysis(case.variables[name])}
        sources["background"] = trial.background(np.isfinite(sources["analysis"]["crps"]))
        if any(dict(case.validation.search).values()):
            search, best = _search(trial, case, name)
            sources[" ".join(f"{key}={getattr(best, key):g}" for key in _SEARCHED)] = trial.analysis(best)
            searches.append(search)
        # The result lists every variable's stations in turn, so the others' are missing for this one.
        padding = (0, 0), (first, count - first - trial.sites.sizes["station"])
        cases[name] = {
            source: {key: np.pad(values, padding, constant_values=np.nan) for key, values in fields.items()}
            for source, fields in sources.items()
        }
        first += trial.sites.sizes["station"]
    stations = xr.concat([one.sites for one in trials.values()], "station")
    result = summarise(cases, {name: one.threshold for name, one in trials.items()}, stations)
    units = [inputs.background[name].attrs.get("units", "") for name in trials]
    result = result.assign_coords(units=("variable", np.array(units, object)))
    return result.assign(search_crps=xr.concat(searches, "variable", join="outer")) if searches else result


class Trial:
    """One variable's folds."""

    def __init__(self, inputs: Inputs, name: str) -> None:
        self._inputs, self._name = inputs, name
        case, times = inputs.case, inputs.problem.times
        self._steps = {} if times is None else {"time": times}
        self._reports = [one for one in inputs.reports if one.name == name]
        self._checker = inputs.checker(Networks(inputs.reports, times, inputs.prefixed))
        self._rows = [_withholdable_rows(one, inputs) for one in self._reports]
        if not any(rows.size for rows in self._rows):
            raise InputError(
                f"No station that reports {name} can be withheld. Check stations and validation.only."
            )
        is_alone = sum(one.withholdable is not None for one in inputs.reports) == 1
        parts = [
            self._observed(reports.data[name][..., rows], "" if is_alone else f"{name}/{reports.key}/")
            for reports, rows in zip(self._reports, self._rows, strict=True)
            if reports.withholdable is not None
        ]
        observed = xr.concat(parts, "station")
        self.sites, self.observed = observed.to_dataset()[["lat", "lon", "elev"]], observed.values
        lat, lon, elev = (observed[key].values for key in ("lat", "lon", "elev"))
        self._folds = withheld_sets(lat, lon, case.validation, case.seed, elev)
        self.uniform = np.random.default_rng(case.seed).random(observed.shape)
        self.threshold = case.validation.threshold if case.variables[name].is_precipitation else None

    def _observed(self, values: xr.DataArray, prefix: str) -> xr.DataArray:
        values = values.reindex(self._steps) if "time" in values.dims else values.expand_dims("time")
        ids = np.array([f"{prefix}{one}" for one in values["station"].values], object)
        heights = "station", heights_of(values.to_dataset(), ["station"])
        values = values.drop_vars(set(values.coords) - {"lat", "lon"})
        return values.assign_coords(station=ids, elev=heights).transpose("time", "station")

    def _problem(self, variable: CaseVariable, withheld: np.ndarray) -> Problem:
        """The analysis at the `withheld` of `sites`, without their reports."""
        rest, first = [], 0
        for reports, rows in zip(self._reports, self._rows, strict=True):
            gone = rows[np.isin(first + np.arange(rows.size), withheld)]
            data, first = reports.data, first + rows.size
            kept = data.isel(station=~np.isin(np.arange(data.sizes["station"]), gone)) if gone.size else data
            rest.append(replace(reports, data=kept))
        # The withheld reports take no part in checking the others.
        networks = Networks(rest, self._steps.get("time"), self._inputs.prefixed)
        checks = self._checker.settings.is_on and networks.stations.sizes.get("station")
        checker = replace(self._checker, kinds={self._name: variable.kind})
        sources = networks.sources(checker.verdicts(networks.stations) if checks else None)
        target = self.sites.isel(station=withheld).drop_vars("station").rename(station="point")
        settings = self._inputs.case.ensi_gap.model_copy(update={"idi": False})
        return Problem(sources, self._inputs.background, {self._name: variable}, settings, target)

    def distribution(self, variable: CaseVariable) -> Gamma | Normal:
        """The analysis at each withheld report."""
        keys = parameter_names(variable, self._inputs.case.ensi_gap)
        names = {key: result_name(self._name, key) for key in keys}
        fields = {key: np.full(self.uniform.shape, np.nan) for key in names}
        for fold in self._folds:
            found = self._problem(variable, fold).results()[list(names.values())].compute()
            for key, name in names.items():
                fields[key][:, fold] = found[name].values
        return distribution_of(fields)

    def analysis(self, variable: CaseVariable) -> Cases:
        """The scores of each withheld report."""
        return score_distributions(
            self.distribution(variable),
            self.observed,
            self.threshold,
            self.uniform,
            self._inputs.case.ensi_gap.wet_threshold / 2,
        )

    def background(self, scored: np.ndarray) -> Cases:
        """The same of the background's own members, where `scored`."""
        problem = self._problem(self._inputs.case.variables[self._name], np.arange(scored.shape[1]))
        members = np.sort(problem.background_at_target(self._name).compute(), axis=0)
        counts = np.isfinite(members).sum(axis=0) * scored
        cases: Cases = {}
        for count in np.unique(counts):  # sorting put each place's missing members last
            found = score_cases(members[: count or 1], self.observed, self.threshold, self.uniform)
            for key, values in found.items():
                cases[key] = np.where((counts == count) & scored, values, cases.get(key, np.nan))
        return cases


def _withholdable_rows(reports: Reports, inputs: Inputs) -> np.ndarray:
    """The stations that may be withheld and have a background; none of a grid."""
    if reports.withholdable is None:
        return np.zeros(0, int)
    lat, lon = reports.data["lat"].values, reports.data["lon"].values
    inside = nearest_cells(inputs.background, lat, lon, inputs.case.ensi_gap.max_offset) != NO_CELL
    return np.flatnonzero(reports.withholdable & inside)


def score_distributions(
    analysis: Gamma | Normal, observed: np.ndarray, threshold: float | None, uniform: np.ndarray, trace: float
) -> Cases:
    """What `score_cases` gives for members, in closed form."""
    fields = {
        "observed": observed,
        "mean": analysis.mean,
        "variance": analysis.sd**2,
        "crps": analysis.crps(observed),
        "rank": analysis.rank(observed, uniform, trace),
        "probability": np.nan * observed if threshold is None else analysis.exceedance(threshold),
    }
    return {name: np.where(np.isnan(fields["crps"]), np.nan, values) for name, values in fields.items()}


def _search(trial: Trial, case: EnsiGapCase, name: str) -> tuple[xr.DataArray, CaseVariable]:
    """The mean CRPS of every combination, and the variable with the best one."""
    own = case.variables[name].applied_to(case.ensi_gap)
    grid: Mapping[str, list[float]] = {
        key: sorted(set(getattr(case.validation.search, key))) or [getattr(own, key)] for key in _SEARCHED
    }
    candidates = [
        case.variables[name].model_copy(update=dict(zip(grid, values, strict=True)))
        for values in product(*grid.values())
    ]
    crps = np.array([np.nanmean(trial.analysis(one)["crps"]) for one in candidates])
    table = xr.DataArray(crps.reshape([len(values) for values in grid.values()]), grid, list(grid))
    return table, candidates[int(crps.argmin())]
