"""A case's variables, taken from a file's own by name or formula and put in working units."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from gpep_dask.errors import warn
from gpep_dask.inputs.datasets import computable
from gpep_dask.inputs.numbers import SENTINELS
from gpep_dask.inputs.units import convert_units, parse_units
from gpep_dask.numerics.expression import Expression

AS_IS = "as-is"
WORKING_UNITS = {"precipitation": "mm", "swe": "mm", "temperature": "degC", "temperature-range": "degC"}

_OPERATORS = set("+*/()`<>") | {" - "}


def formula_of(text: str) -> Expression:
    """A formula, or a name as it stands in the file, spaces and dots included."""
    is_name = not any(symbol in text for symbol in _OPERATORS) and not all(
        part.isidentifier() for part in text.split("-")
    )
    return Expression(f"`{text}`" if is_name else text)


def needed_names(texts: Iterable[str]) -> list[str]:
    """All that some formulas read."""
    return list(dict.fromkeys(name for text in texts for name in formula_of(text).names))


def derive(
    data: xr.Dataset, text: str, label: str, kind: str = "generic", units: str | None = None
) -> xr.DataArray:
    """Evaluate `text` in `units` (default: those of the `kind`), as float32.

    Inputs are converted first if the formula is a mean, sum or difference of them. Any other is taken to
    do its own conversion. Data of unknown units is taken as it is, but for temperatures that must be kelvin.
    """
    formula, units = formula_of(text), units or WORKING_UNITS.get(kind)
    inputs = {name: _without_sentinels(computable(data[name])) for name in formula.names}
    probe = float(formula.evaluate(dict.fromkeys(inputs, 7.3)))
    keeps_units = bool(np.isclose(probe, [0, 7.3, 7.3 * len(inputs)]).any())
    if keeps_units and units not in (None, AS_IS):
        lone_range = kind == "temperature-range" and probe != 0
        inputs = {name: _converted(one, str(units), kind, lone_range, label) for name, one in inputs.items()}
    result = xr.DataArray(formula.evaluate(inputs))
    known = {one.attrs.get("units") for one in inputs.values()} if keeps_units else set()
    stated = units if units not in (None, AS_IS) else known.pop() if len(known) == 1 else None
    return result.astype(np.float32).drop_attrs(deep=False).assign_attrs({"units": stated} if stated else {})


def _without_sentinels(array: xr.DataArray) -> xr.DataArray:
    """Fill values that the file does not declare."""
    values = array.astype(np.result_type(array.dtype, np.float32))
    return values.where(~values.isin(np.array(SENTINELS, values.dtype)) & (abs(values) < 1e19)).assign_attrs(
        array.attrs
    )


def _converted(array: xr.DataArray, units: str, kind: str, difference: bool, label: str) -> xr.DataArray:
    stated = parse_units(str(array.attrs.get("units", "")))
    if stated is None or stated.is_dimensionless():
        start = array.isel(time=slice(128), missing_dims="ignore")
        if (
            not kind.startswith("temperature")
            or not float(start.mean().compute(scheduler="synchronous")) > 150
        ):
            return array
        warn(
            f"{label}: {array.name!r} has no units and is far above 100, so it is taken as kelvin. "
            "Set units to confirm."
        )
        array = array.assign_attrs(units="K")
    return convert_units(array, units, difference=difference)
