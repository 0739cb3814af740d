"""A case's variables, taken from a file's own by name or formula and put in working units."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, warn
from gpep_dask.preparation import guesses
from gpep_dask.preparation.accumulations import ACCUMULATED, AT_START, FIRST_UNKNOWN, without_accumulation
from gpep_dask.preparation.blocks import computable, sample_of
from gpep_dask.preparation.formulas import Structure, formula_of
from gpep_dask.preparation.times import BOUNDS_ATTRS, Step
from gpep_dask.preparation.units import (
    DECLARED,
    RATIO,
    changes_values,
    conversion,
    convert_units,
    parse_units,
    scaled,
    stated_units,
)

AS_IS = "as-is"
WORKING_UNITS = {
    "precipitation": "mm",
    "swe": "mm",
    "temperature": "degC",
    "temperature-range": "degC",
    "dew-point": "degC",
    "humidity": "%",
    "wind-speed": "m s-1",
    "pressure": "hPa",
    "shortwave": "W m-2",
}
SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0, -32768.0)

REMARK = "understood_as"
"""The attribute that says how a variable was understood."""
PROVIDER, FILE_SCALE, UNITS_INFERRED = "provider", "file_scale", "units_inferred"
"""Attributes from a reader: whose format it is, the factor it applied, and what it told the units from."""

_CARRIED = (*BOUNDS_ATTRS, ACCUMULATED, AT_START)


def derive(
    data: xr.Dataset, text: str, label: str, kind: str = "generic", units: str | None = None
) -> xr.DataArray:
    """Evaluate `text` in `units` (default: those of the `kind`), as float32.

    Inputs are converted first, unless the formula's own factors and constants do that. Data of unknown
    units is taken as it is, with a warning if it looks like other units.
    """
    formula, units = formula_of(text), units or WORKING_UNITS.get(kind)
    if not formula.names:
        raise InputError(f"The formula {text!r} for {label} reads no variable. Name one.")
    inputs = {name: without_sentinels(computable(data[name])) for name in formula.names}
    inputs = {name: with_fraction_stated(one, kind, label) for name, one in inputs.items()}
    structure, remarks = Structure.of(formula), [_origin_of_units(one) for one in inputs.values()]
    to = None if units == AS_IS else units
    if to and structure.carries(_scales(inputs, to), is_temperature=guesses.is_temperature(kind)):
        differences = (
            structure.differences(is_range=kind == "temperature-range")
            if guesses.is_temperature(kind)
            else ()
        )
        inputs = {name: with_guessed_kelvin(one, kind, label) for name, one in inputs.items()}
        remarks = [_origin_of_units(one) for one in inputs.values()]
        for name, one in inputs.items():
            if (given := str(one.attrs.get("units", "")).strip(" -")) and parse_units(given) is None:
                warn(
                    f"{label}: the units of {name!r}, {given!r}, are not understood, so it is taken as "
                    f"{to}. Set units for it."
                )
        is_known = all(stated_units(inputs[name]) for name, weight in structure.weights.items() if weight)
        inputs = {
            name: convert_units(one, to, difference=name in differences)
            if stated_units(one) and (structure.weights[name] or structure.is_plain)
            else one
            for name, one in inputs.items()
        }
    elif to:
        inputs = _as_the_formula_expects(inputs, structure, to)
        is_known, remarks = False, [*remarks, f"the formula is taken to give {to}"]
    else:
        inputs = _as_the_formula_expects(inputs, structure, None)
        known = {one.attrs.get("units") for one in inputs.values()} if structure.is_plain else set()
        to, is_known = known.pop() if len(known) == 1 else None, True
    first = inputs[formula.names[0]]
    attrs = {key: first.attrs[key] for key in _CARRIED if key in first.attrs} | ({"units": to} if to else {})
    result = xr.DataArray(formula.evaluate(inputs)).astype(np.float32).drop_attrs(deep=False)
    result = result.assign_attrs(attrs | {REMARK: "; ".join(dict.fromkeys(remarks))})
    if kind == "precipitation":
        result = without_accumulation(result.rename(text), label)
        result = (
            with_remark(result, "a running total, differenced") if FIRST_UNKNOWN in result.attrs else result
        )
    if not is_known and to == WORKING_UNITS.get(kind):
        check_assumed_units(result, text, kind, label)
    return result


def with_remark(values: xr.DataArray, remark: str) -> xr.DataArray:
    """Add to what `check` says of a variable."""
    return values.assign_attrs({REMARK: "; ".join(filter(None, (values.attrs.get(REMARK), remark)))})


def without_sentinels(array: xr.DataArray) -> xr.DataArray:
    """Fill values that the file does not declare."""
    values = array.astype(np.result_type(array.dtype, np.float32))
    return values.where(~is_sentinel(values)).assign_attrs(array.attrs)


def is_sentinel(values: Any) -> Any:
    """For NumPy's or xarray's arrays."""
    sentinels = np.array(SENTINELS, np.result_type(values.dtype, np.float32))
    is_listed = values.isin(sentinels) if isinstance(values, xr.DataArray) else np.isin(values, sentinels)
    return is_listed | (abs(values) >= 1e19)


def with_guessed_kelvin(array: xr.DataArray, kind: str, label: str) -> xr.DataArray:
    """Temperatures without units that can only be kelvin, labelled so."""
    if not guesses.is_temperature(kind) or stated_units(array) or not guesses.is_kelvin(sample_of(array)):
        return array
    warn(
        f"{label}: {array.name!r} has no units and is far above 100, so it is taken as kelvin. "
        "Set units to confirm."
    )
    return array.assign_attrs({"units": "K", UNITS_INFERRED: "the values"})


def with_fraction_stated(array: xr.DataArray, kind: str, label: str) -> xr.DataArray:
    """Units of ``1`` say nothing of other kinds, but make a relative humidity a fraction."""
    units = str(array.attrs.get("units", "")).strip()
    if kind == "humidity" and re.match(r"k?g\b.*kg", units):
        raise InputError(
            f"{label}: {array.name!r} is a specific humidity ({units}), and the kind is a relative one. "
            'Give a dew point or a relative humidity, or set kind = "generic".'
        )
    if kind != "humidity" or not units:
        return array
    return array.assign_attrs({"units": "1" if units == "fraction" else units, RATIO: 1})


def check_assumed_units(
    values: xr.DataArray, name: str, kind: str, label: str, *, refuse: bool = True
) -> bool:
    """Whether values pass for the working units. If not, warn, or `refuse` those that cannot be."""
    doubt = guesses.doubt(sample_of(values), kind, Step.of(values))
    if doubt is None:
        if ending := guesses.units_in_name(name, kind):
            warn(
                f"{label}: {name!r} has no stated units, and is taken as {WORKING_UNITS[kind]} though its "
                f"name ends in {ending!r}. Set units for it."
            )
        return True
    found = f"{label}: {name!r} has no stated units and {doubt.evidence}"
    remedy = f"It looks like {doubt.units}. Set units for it."
    if doubt.is_impossible and refuse:
        raise InputError(f"{found}, which is impossible in {WORKING_UNITS[kind]}. {remedy}")
    warn(f"{found}, which is unlikely in {WORKING_UNITS[kind]}, but is taken as it is. {remedy}")
    return False


def _scales(inputs: dict[str, xr.DataArray], to: str) -> dict[str, float]:
    """What the file's own numbers must be multiplied by."""
    scales = {}
    for name, one in inputs.items():
        try:
            scale, _ = conversion(stated_units(one) or to, to, Step.of(one))
        except InputError:
            continue  # a formula may well turn one quantity into another
        scale = float(scale) * one.attrs.get(FILE_SCALE, 1)
        scales[name] = scale if changes_values(scale, 0) else 1.0
    return scales


def _as_the_formula_expects(
    inputs: dict[str, xr.DataArray], structure: Structure, to: str | None
) -> dict[str, xr.DataArray]:
    """A formula such as ``RR / 10`` scales the file's own numbers, so the reader's scaling is undone."""
    result = dict(inputs)
    for name, one in inputs.items():
        factor, weight = one.attrs.get(FILE_SCALE, 1), abs(structure.weights[name])
        if factor != 1 and weight and not structure.is_plain:
            scale = _scales({name: one}, to).get(name, factor) if to else factor
            if abs(np.log(weight / scale)) < abs(np.log(weight * factor / scale)):
                result[name] = scaled(one, 1 / factor)
    return result


def _origin_of_units(array: xr.DataArray) -> str:
    provider = f"{array.attrs[PROVIDER]} format, " if PROVIDER in array.attrs else ""
    return provider + _how_known(stated_units(array), array.attrs)


def _how_known(units: str | None, attrs: Mapping[Any, Any]) -> str:
    if units is None:
        return "units not stated, so assumed"
    if attrs.get(DECLARED):
        return f"declared as {units}"
    scale = f"{attrs[FILE_SCALE]:g} " if FILE_SCALE in attrs else ""
    if UNITS_INFERRED in attrs:
        return f"assumed to be {scale}{units} from {attrs[UNITS_INFERRED]}"
    return f"stated as {scale}{units} by the {'provider' if PROVIDER in attrs else 'file'}"
