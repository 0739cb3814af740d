"""The names and CF attributes of an analysis's fields."""

from typing import Any

from gpep_dask.methods.ensi_gap.settings import PARAMETERS, AnalysedVariable, EnsiGap
from gpep_dask.numerics.naming import exceedance_name, quantile_name

DIAGNOSTICS = (
    "background",
    "mu",
    "sigma",
    "ensemble_variance",
    "unexplained_variance",
    "regime",
    "scale_length",
)
TRANSFORM = ("transform_shape", "transform_rate")
CHOICE = (*PARAMETERS, "choice_cases", "choice_crps", "choice_coverage")
OTHER_FIELDS = (*TRANSFORM, *CHOICE, "observations", "site_background", "members")

# Each field's meaning, and its units in terms of the values': None for those of the analysis's own space.
_MEANINGS = {
    "mean": ("mean of the analysis", "{value}"),
    "median": ("median of the analysis", "{value}"),
    "shape": ("gamma shape of the analysis, missing for a point mass", "1"),
    "rate": ("gamma rate of the analysis, missing for a point mass", "{inverse}"),
    "dry": ("probability of no precipitation, up to which level the quantiles are zero", "1"),
    "sd": ("standard deviation of the analysis", "{difference}"),
    "members": ("member drawn from the analysis", "{value}"),
    "background": ("mean of the background", "{value}"),
    "mu": ("mean in the space of the analysis", None),
    "sigma": ("standard deviation in the space of the analysis", None),
    "ensemble_variance": ("local background error variance that the ensemble explains", None),
    "unexplained_variance": ("local background error variance beyond the ensemble's", None),
    "regime": ("variance regime", None),
    "scale_length": ("length of the scale matrix", "km"),
    "idi": ("integral data influence", "1"),
    "transform_shape": ("gamma shape of the anamorphosis", "1"),
    "transform_rate": ("gamma rate of the anamorphosis", "{inverse}"),
    "observations": ("number of observations used", "1"),
    "site_background": ("background at the observations", "{value}"),
    "eps2": ("eps2 of the analysis", "1"),
    "nu": ("nu of the analysis", "1"),
    "length": ("localisation length of the analysis", "km"),
    "scale_max": ("greatest length of the scale matrix", "km"),
    "variance_length": ("length of the local estimates of variance", "km"),
    "choice_cases": ("reports left out in turn to choose the parameters", "1"),
    "choice_crps": ("CRPS at the reports that chose the parameters", "{difference}"),
    "choice_coverage": ("coverage of the central 90 % at the reports that chose the parameters", "1"),
}
_REGIMES = {"flag_values": [0, 1, 2, 3], "flag_meanings": "out_of_reach underdispersive adequate perfect"}


def parameter_names(variable: AnalysedVariable, settings: EnsiGap) -> tuple[str, ...]:
    """The fields that define the distribution."""
    if not variable.is_precipitation:
        return "mean", "sd"
    return ("mean", "shape", "rate", "dry") if settings.dry_mass else ("mean", "shape", "rate")


def product_names(variable: AnalysedVariable, settings: EnsiGap) -> list[str]:
    """A variable's main fields."""
    chosen = [*map(quantile_name, variable.quantiles), *map(exceedance_name, variable.thresholds)]
    return [*parameter_names(variable, settings), "median", *dict.fromkeys(chosen)]


def field_names(variable: AnalysedVariable, settings: EnsiGap) -> list[str]:
    """All of a variable's fields in space."""
    return [*product_names(variable, settings), *DIAGNOSTICS, *(["idi"] if settings.idi else [])]


def result_name(variable: str, field: str) -> str:
    """The name of a field in the results."""
    return variable if field == "mean" else f"{variable}_{field}"


def field_attributes(name: str, field: str, variable: AnalysedVariable, units: str | None) -> dict[str, Any]:
    """Those of one field, given the units of the values."""
    meanings = dict(_MEANINGS)
    for level in variable.quantiles:
        meanings[quantile_name(level)] = f"{level:g} quantile of the analysis", "{value}"
    for value in variable.thresholds:
        meanings[exceedance_name(value)] = f"probability of more than {value:g}", "1"
    meaning, pattern = meanings[field]
    attrs: dict[str, Any] = {"long_name": f"{name}: {meaning}"} | (_REGIMES if field == "regime" else {})
    if pattern and (units or "{" not in pattern):
        inverse = f"{units}-1" if str(units).isalpha() else f"1/({units})"
        attrs["units"] = pattern.format(
            value=units, inverse=inverse, difference="K" if units == "degC" else units
        )
    return attrs
