"""`validate` for an ensemble case."""

import xarray as xr

from gpep_dask.case.ensemble.inputs import read_inputs
from gpep_dask.case.ensemble.schema import EnsembleCase
from gpep_dask.verification.cross_validation import validate_problem


def validate(case: EnsembleCase) -> xr.Dataset:
    """Refit without some stations, draw members there, and score them."""
    inputs = read_inputs(case)
    return validate_problem(inputs.problem, inputs.period, case.validation).compute()
