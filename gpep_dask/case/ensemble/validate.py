"""`validate` for an ensemble case."""

import numpy as np
import xarray as xr

from gpep_dask.case.ensemble.inputs import read_inputs
from gpep_dask.case.ensemble.schema import EnsembleCase
from gpep_dask.verification.cross_validation import validate_problem


def validate(case: EnsembleCase) -> xr.Dataset:
    """Refit without some stations, draw members there, and score them."""
    inputs = read_inputs(case)
    scores = validate_problem(inputs.problem, inputs.period, case.validation, inputs.checker).compute()
    units = [inputs.problem.stations[name].attrs.get("units", "") for name in scores["variable"].values]
    return scores.assign_coords(units=("variable", np.array(units, object)))
