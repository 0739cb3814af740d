"""The consensus and each product against gauges."""

import numpy as np
import xarray as xr

from gpep_dask.case.fusion.inputs import read_problems
from gpep_dask.case.fusion.schema import FusionCase
from gpep_dask.errors import InputError
from gpep_dask.inputs.stations import read_stations
from gpep_dask.methods.fusion.api import sample_lazily
from gpep_dask.methods.fusion.problem import Problem, by_month
from gpep_dask.numerics.sampling import sample
from gpep_dask.preparation import quality
from gpep_dask.preparation.formulas import needed_names
from gpep_dask.preparation.variables import derive
from gpep_dask.verification.summary import score_cases, summarise


def validate(case: FusionCase) -> xr.Dataset:
    """Score monthly values in the cell of each gauge, over the gauge-months that every source has."""
    source = case.stations
    if source is None:
        raise InputError("Fusion is validated against gauges. Add [stations] with their path to the case.")
    stations = read_stations(source, needed_names(source.origin(name) for name in case.variables))
    cases = {}
    for problem in read_problems(case)[0]:
        quality.check_distances(stations, problem.target, source.label)
        kind = case.variables[problem.name].kind
        values = quality.without_impossible(
            derive(stations, source.origin(problem.name), source.label, kind),
            problem.name,
            kind,
            source.label,
        )
        observed = (
            by_month(values, totals=kind == "precipitation")
            .reindex(time=problem.times)
            .transpose("time", "station")
            .values
        )
        cases[problem.name] = _cases(problem, case.seed, stations, observed)
    scores = summarise(cases, dict.fromkeys(cases), stations)
    # Each source is one value per case, and its error at a point is not what the posterior spread describes.
    return scores.drop_dims(["rank", "bin"]).drop_sel(
        score=["spread_error_ratio", "coverage_50", "coverage_90"]
    )


def _cases(
    problem: Problem, seed: int, stations: xr.Dataset, observed: np.ndarray
) -> dict[str, dict[str, np.ndarray]]:
    fields = {"consensus": sample_lazily(problem, seed, {})[""][problem.name]}
    fields |= {key: product["values"] for key, product in problem.products.items()}
    estimates = {
        key: sample(field, stations["lat"].values, stations["lon"].values, linear=False)
        for key, field in fields.items()
    }
    estimates["mean of products"] = np.mean([estimates[key] for key in problem.products], axis=0)
    observed = observed + 0 * sum(estimates.values())
    if np.isnan(observed).all():
        raise InputError(
            "No gauge has a complete month inside the target and all products. Check their places and dates."
        )
    return {
        key: score_cases(values[None], observed, None, np.full(observed.shape, 0.5))
        for key, values in estimates.items()
    }
