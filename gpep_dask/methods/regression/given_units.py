"""Python calls in any units: the estimators work in mm and degC, and the caller sees the units passed."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from gpep_dask.errors import InputError, suggestion
from gpep_dask.methods.regression.checks import Predictors, Variables
from gpep_dask.methods.regression.climatology.priors import prior_of
from gpep_dask.methods.regression.climatology.sources import Normals, Sources
from gpep_dask.methods.regression.settings import Variable
from gpep_dask.preparation import quality
from gpep_dask.preparation.aggregation import prepare_predictor
from gpep_dask.preparation.arguments import GivenUnits, prepare_dataset, prepare_field
from gpep_dask.preparation.times import has_dates
from gpep_dask.preparation.units import scaled

_GIVEN = "given_units"
_LABEL = "stations"
_VALUED_SETTINGS = ("min", "max", "threshold", "smallest_event", "length_threshold")
_MODEL_SPACE = {
    "_mu": True,
    "_max": True,
    "_tail_low": True,
    "_tail_high": True,
    "_sigma": False,
}  # is a location


def prepare_arguments(
    stations: xr.Dataset, target: xr.Dataset | None, variables: Variables, predictors: Predictors | None
) -> tuple[xr.Dataset, dict[str, Variable], Predictors, dict[str, GivenUnits]]:
    """Stations, variables and predictors as a case would prepare them, and the units to go back to."""
    parsed = {name: Variable.parse(one, f"variables.{name}") for name, one in variables.items()}
    stations, given = prepare_dataset(stations, {name: one.kind for name, one in parsed.items()}, _LABEL)
    if target is not None and {"station", "lat", "lon"} <= {*stations.dims, *stations.variables}:
        stations = quality.with_elevations(stations, target, _LABEL)
    prepared: dict[str, Any] = dict(predictors or {})
    for name, one in prepared.items() if has_dates(stations) else ():
        field, *settings = one if isinstance(one, tuple) else (one,)
        field = prepare_predictor(field, stations["time"].values, name, inspect=field.chunks is None)
        prepared[name] = (field, *settings) if settings else field
    parsed |= {name: _in_working_units(parsed[name], units) for name, units in given.items()}
    return stations, parsed, prepared, given


def prepare_sources(
    variables: Mapping[str, Variable],
    terrain: xr.Dataset | None,
    normals: Mapping[str, xr.DataArray] | None,
    stations: xr.Dataset | None,
) -> Sources:
    """The climatology's inputs as a case would prepare them."""
    if unknown := [name for name in normals or {} if name not in variables]:
        raise InputError(
            f"climatology has {unknown[0]!r}, which is no variable. {suggestion(unknown[0], variables)}"
        )
    given = {}
    for name, field in (normals or {}).items():
        kind = "generic" if prior_of(variables[name]).ratio else variables[name].kind  # a ratio has no units
        given[name] = Normals.of(
            name, prepare_field(field, kind, f"climatology of {name}")[0], field.coords.get("elev")
        )
    if stations is not None:
        kinds = {name: one.kind for name, one in variables.items()}
        stations = prepare_dataset(stations, kinds, "climatology_stations")[0]
        stations = (
            stations
            if terrain is None
            else quality.with_elevations(stations, terrain, "climatology_stations")
        )
    return Sources(terrain, given, stations)


def _in_working_units(variable: Variable, units: GivenUnits) -> Variable:
    """What the caller set is in the data's units. Defaults are in working units already."""
    update: dict[str, Any] = {
        key: units.setting(value)
        for key in _VALUED_SETTINGS
        if key in variable.model_fields_set and (value := getattr(variable, key)) is not None
    }
    if "smallest" in variable.ecdf.model_fields_set:
        update["ecdf"] = variable.ecdf.model_copy(update={"smallest": units.setting(variable.ecdf.smallest)})
    return variable.model_copy(update=update)


def fit_in_given_units(fit: xr.Dataset, given: Mapping[str, GivenUnits]) -> xr.Dataset:
    """A fit as if it had been made in the caller's units."""
    fit = fit.copy()
    for name, units in given.items():
        fit[name] = units.restored(fit[name])
        fit.update(_model_space(fit, name, units, to_working=False))
        if f"{name}_climatology" in fit:
            fit.update(_climatology(fit, name, units))
        fit[f"{name}_mu"].attrs[_GIVEN] = units.dumps()
    return fit


def _climatology(fit: xr.Dataset, name: str, units: GivenUnits) -> dict[str, xr.DataArray]:
    """A rate per month has no one length of step, so its normals stay amounts."""
    normal, deviation = f"{name}_climatology", f"{name}_climatology_sd"
    if units.step.months and units.is_rate:
        return {}
    restored = {normal: units.restored(fit[normal])}
    if fit[deviation].attrs.get("units") != "1":
        restored[deviation] = units.restored(fit[deviation], 1)
    return restored


def fit_in_working_units(fit: xr.Dataset) -> tuple[xr.Dataset, dict[str, GivenUnits]]:
    """Undo `fit_in_given_units` in the fields that members are drawn from."""
    given = {
        str(key).removesuffix("_mu"): GivenUnits.loads(one.attrs[_GIVEN])
        for key, one in fit.data_vars.items()
        if _GIVEN in one.attrs
    }
    for name, units in given.items():
        fit = fit.assign(_model_space(fit, name, units, to_working=True))
    return fit, given


def _model_space(
    fit: xr.Dataset, name: str, units: GivenUnits, *, to_working: bool
) -> dict[str, xr.DataArray]:
    """A change of units is a change of scale and origin under Box-Cox too, and none in normal scores."""
    variable = Variable.model_validate_json(fit[f"{name}_mu"].attrs["settings"])
    scale, offset = units.to_working(fit[f"{name}_mu"])
    if variable.transform == "ecdf" or (variable.transform == "boxcox" and offset):
        return {}
    if variable.transform == "boxcox":
        scale = scale ** (1 / variable.exponent)
        offset = variable.exponent * (scale - 1)
    if not to_working:
        scale, offset = 1 / scale, -offset / scale
    label = {"units": units.units} if variable.transform == "none" and not to_working else {}
    return {
        key: scaled(fit[key], scale, offset if is_location else 0).assign_attrs(label)
        for suffix, is_location in _MODEL_SPACE.items()
        if (key := name + suffix) in fit
    }
