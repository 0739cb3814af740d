"""Unit conversion, with water as depth or mass and as an amount or a rate."""

import re
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import xarray as xr
from cf_units import Unit

from gpep_dask.errors import InputError
from gpep_dask.preparation.times import DAY, Step
from gpep_dask.spelling import match, plain

DECLARED = "units_declared"
"""The attribute of a variable whose units the user gave."""
RATIO = "is_ratio"
"""The attribute of a variable for which ``1`` and ``%`` are real units."""

_SPELLINGS = {
    "degC": "c degc degreesc degreec celsius degreescelsius degreecelsius centigrade ºc oc",
    "degF": "f degf degreesf degreef fahrenheit degreesfahrenheit ºf",
    "K": "k kelvin degk degreesk degreeskelvin",
    "inch": "in inch inches",
    "m": "masl mamsl mofwaterequivalent metres meters metersmsl gpm",
    "mm": "mmwe mmh2o lm2",
    "hPa": "hpa mb mbar millibar millibars",
    "knot": "kn kt kts knots",
    "mile/hour": "mph",
    "km/hour": "kmh kph",
    "percent": "percent pct",
    "W m-2": "wm2 wm²",
}
_FRACTION = re.compile(r"(?:(0\.0*1)|1/(10+)|(tenths?)|hundredths?)\s*(?:of\s+(?:an?\s+)?)?([^\d\s].*)", re.I)
_PERIODS = {
    "minute": "min mins minute minutes",
    "hour": "h hr hrs hour hours",
    "day": "d day days",
    "month": "mo mon month months",
    "year": "a y yr year years annum",
}
_PERIOD_NAMES = {word: period for period, words in _PERIODS.items() for word in words.split()}
_PERIOD = rf"\(?(\d+(?:\.\d+)?)?[ -]?({'|'.join(_PERIOD_NAMES)})\)?"
_RATES = [
    re.compile(form, re.I)
    for form in (rf"(.+?)\s*(?:/|\bper\b)\s*{_PERIOD}", rf"(.+?)[ .*]{_PERIOD}(?:\^|\*\*)?-1")
]
_WATER_DENSITY = Unit("1000 kg m-3")


def _as_rate(text: str) -> tuple[str, str, str] | None:
    """``mm/3h`` as its amount, count and period. UDUNITS would read a third of a millimetre-hour."""
    found = next(filter(None, (form.fullmatch(text.strip()) for form in _RATES)), None)
    return None if found is None else (found[1], found[2] or "1", _PERIOD_NAMES[found[3].lower()])


@lru_cache(maxsize=1024)
def parse_units(text: str) -> Unit | None:
    """None if the text is no unit."""
    text = text.strip()
    if rate := _as_rate(text):
        amount = parse_units(rate[0])
        return None if amount is None else amount / Unit(f"{rate[1]} {rate[2]}")
    for standard, spellings in _SPELLINGS.items():
        if plain(text) in spellings.split():
            return Unit(standard)
    if (part := _FRACTION.fullmatch(text)) and (whole := parse_units(part[4])) is not None:
        factor = float(part[1]) if part[1] else 1 / int(part[2]) if part[2] else 0.1 if part[3] else 0.01
        return _fraction_of(whole, factor)
    try:
        unit = Unit(text.lower() if text.isupper() else text)
    except ValueError:
        return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit


def _fraction_of(unit: Unit, factor: float) -> Unit:
    if not unit.is_convertible("K"):
        return Unit(f"{factor:g}") * unit
    # UDUNITS forgets a temperature scale's zero when it is multiplied.
    zero = unit.convert(0.0, "K")
    size = factor * (unit.convert(1.0, "K") - zero)
    return Unit(f"({size:.12g} K) @ {zero / size:.12g}")


def stated_units(array: xr.DataArray) -> str | None:
    """Its units, if they name a physical quantity, or are those of a `RATIO`."""
    text = str(array.attrs.get("units", ""))
    unit = parse_units(text)
    return None if unit is None or (unit.is_dimensionless() and RATIO not in array.attrs) else text


def with_declared_units(data: xr.Dataset, units: str | Mapping[str, str] | None, label: str) -> xr.Dataset:
    """Apply a source's `units`: one text stands for every variable but elevation and mask."""
    if isinstance(units, str):
        units = {str(name): units for name in data.data_vars if name not in ("elev", "mask")}
    data = data.copy()
    for name, text in (units or {}).items():
        if parse_units(text) is None:
            raise InputError(
                f'units = {text!r} for {label} is not a unit. Write it as CF does, such as "mm/day".'
            )
        if found := match(name, data.variables):
            data[found].attrs |= {"units": text, DECLARED: 1}
    return data


def conversion(
    given: str, to: str, step: Step, array: xr.DataArray | None = None
) -> tuple[float | xr.DataArray, float]:
    """Scale and offset. Amounts are per step, and months have their length at the times of `array`."""
    (source, source_period), (target, target_period) = (_per_step(text, step) for text in (given, to))
    for density in (0, -1, 1) if source is not None and target is not None else ():
        for time in (0, 1, -1):
            unit = source * _WATER_DENSITY**density * Unit("s") ** time if density or time else source
            if unit.is_convertible(target):
                offset = unit.convert(0.0, target)
                scale = (unit.convert(1e6, target) - offset) / 1e6
                seconds = step.lengths(array) if step else source_period or target_period or DAY
                return scale * seconds**time if time else scale, offset
    name = "values" if array is None or array.name is None else repr(array.name)
    raise InputError(
        f"Cannot convert {name} from {given!r} to {to!r}. If the file's units are wrong, set units for it."
    )


def _per_step(text: str, step: Step) -> tuple[Unit, float | None]:
    """The unit, and the seconds of a rate's own period, which stand in where the step is unknown."""
    rate = _as_rate(text)
    if rate is None:
        return parse_units(text), None
    # Calendar months and years are no fixed units: on steps of their kind, "per month" means per step.
    if rate[1] == "1" and ((rate[2] == "month" and step.months) or (rate[2], step.months) == ("year", 12)):
        return parse_units(rate[0]), None
    return parse_units(text), Unit(rate[2]).convert(float(rate[1]), "s")


def convert_units(
    array: xr.DataArray, to: str, *, step: Step | None = None, difference: bool = False
) -> xr.DataArray:
    """`array` in other units. Amounts are per step of its time axis, or per `step`.

    A `difference` of temperatures is scaled but not shifted.
    """
    given = str(array.attrs["units"])
    if given == to:
        return array
    scale, offset = conversion(given, to, Step.of(array) if step is None else step, array)
    return scaled(array, scale, 0 if difference else offset).assign_attrs(units=to)


def changes_values(scale: float | xr.DataArray, offset: float) -> bool:
    """Whether a conversion is more than another spelling."""
    return bool(np.any(offset)) or not np.allclose(scale, 1, rtol=1e-9, atol=0)


def scaled(array: xr.DataArray, scale: float | xr.DataArray, offset: float = 0) -> xr.DataArray:
    """``array * scale + offset``, rounded to float32 once."""
    if not changes_values(scale, offset):
        return array
    result = (array.astype(np.float64) * scale + offset).astype(np.float32)
    return result.rename(array.name).drop_attrs(deep=False).assign_attrs(array.attrs)


def in_metres(height: xr.DataArray) -> xr.DataArray:
    """From any length or from geopotential."""
    unit = parse_units(str(height.attrs.get("units", "m")))
    if unit is not None and unit.is_convertible("m2 s-2"):
        return height / 9.80665
    if unit is not None and unit.is_convertible("m") and unit != Unit("m"):
        return height * unit.convert(1.0, "m")
    return height


def elevation_in_metres(elevation: xr.DataArray) -> xr.DataArray:
    """As `in_metres`. Heights that no land has become NaN."""
    elevation = in_metres(elevation)
    valid = elevation.where((elevation > -500) & (elevation < 8900))
    return valid.drop_attrs(deep=False).assign_attrs(units="m", standard_name="surface_altitude")
