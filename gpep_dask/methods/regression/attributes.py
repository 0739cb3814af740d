"""CF attributes of a fit's fields, which also carry all that drawing members needs to know."""

from collections.abc import Mapping
from typing import Any

from gpep_dask.methods.regression.blocks import Recipe
from gpep_dask.methods.regression.settings import Variable

_LONG_NAMES = {
    "": "estimate of {}",
    "_mu": "location of {} in model space",
    "_sigma": "standard deviation of {} in model space",
    "_max": "largest {} among the neighbours, in model space",
    "_lasting_share": "share of the variance of {}'s random field that is the climatology's error",
    "_noise_share": "share of the variance of {} that a cell's mean does not have",
    "_tail_low": "lower end of the distribution of {}, in model space",
    "_tail_high": "upper end of the distribution of {}, in model space",
    "_error": "error of {} as the estimator spreads it",
}


def field_attributes(name: str, suffix: str, recipe: Recipe, observed: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes of ``name + suffix``, given those of the observations."""
    variable = recipe.variables[name]
    if suffix == "_poe":
        return {"long_name": f"probability of {name} above {variable.event_threshold:g}", "units": "1"}
    attrs: dict[str, Any] = {"long_name": _LONG_NAMES[suffix].format(name)}
    if suffix.endswith(("_error", "_share")) or (suffix and variable.transform != "none"):
        attrs["units"] = "1"
    elif "units" in observed:
        attrs["units"] = observed["units"]
    if suffix == "_mu":
        attrs["settings"] = variable.model_dump_json(include=set(Variable.model_fields))
        attrs["step_seconds"] = recipe.step_length
    return attrs
