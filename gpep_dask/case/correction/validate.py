"""The raw model and the three corrections against the reference, in years that trained nothing."""

import dask
import numpy as np
import xarray as xr

from gpep_dask.case.correction.inputs import read_inputs
from gpep_dask.case.correction.schema import CorrectionCase
from gpep_dask.errors import InputError, warn
from gpep_dask.methods.correction.api import apply_correction
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.overlap import onto_grid
from gpep_dask.verification.climate import SCORES, climate_scores

_METHODS = ("quantile-mapping", "cca", "spcde")
_MOST_CELLS = 400


def validate(case: CorrectionCase) -> xr.Dataset:
    """Score the years of `correction.apply` that the reference covers and training does not."""
    inputs = read_inputs(case)
    model, reference = inputs.model, inputs.reference
    if reference is None:
        raise InputError("Validation needs the observations. Add reference.path to the case.")
    trained, applied, observed = (
        set(data["time"].sel(time=period).dt.year.values.tolist())
        for data, period in ((reference, inputs.train), (model, inputs.apply), (reference, slice(None)))
    )
    years = sorted(applied & observed - trained)
    if not years:
        raise InputError(
            "No year of correction.apply has observations that training did not use. "
            "Shorten correction.train."
        )
    dims = spatial_dims(model)
    side = round(_MOST_CELLS ** (1 / len(dims)))
    middle = {dim: slice(start := max((model.sizes[dim] - side) // 2, 0), start + side) for dim in dims}
    if any(model.sizes[dim] > side for dim in dims):
        warn(
            f"Pairs of cells grow quadratically, so the scores are of the central {_MOST_CELLS} cells at "
            "most."
        )
    sources = {
        "model": model,
        **{name: apply_correction(inputs.fit(name), model, time=inputs.apply) for name in _METHODS},
    }
    sources["reference"] = xr.Dataset({name: onto_grid(reference[name], model) for name in case.variables})
    (parts,) = dask.compute(
        {
            name: data.isel({**middle, "time": data["time"].dt.year.isin(years).values})
            for name, data in sources.items()
        }
    )
    truth, wet = (
        parts.pop("reference"),
        {name: variable.kind == "precipitation" for name, variable in case.variables.items()},
    )
    table = np.stack(
        [climate_scores(data, truth, wet, inputs.settings.dry) for data in parts.values()], axis=1
    )
    labels = {"variable": wet, "source": parts, "score": SCORES}
    return xr.Dataset(
        {"scores": (tuple(labels), table)},
        {dim: np.array(list(names), object) for dim, names in labels.items()},
    )
