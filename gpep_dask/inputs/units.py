"""Unit conversion, with water as depth or mass and as an amount or a rate."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from cf_units import Unit

from gpep_dask.errors import InputError
from gpep_dask.inputs.names import match, plain
from gpep_dask.numerics.steps import MONTHLY, step_length

_SPELLINGS = {
    "degC": "c degc degreesc degreec celsius degreescelsius degreecelsius centigrade ºc oc",
    "degF": "f degf degreesf fahrenheit degreesfahrenheit ºf",
    "K": "k kelvin degk degreesk degreeskelvin",
    "inch": "in inch inches",
    "m": "masl mamsl mofwaterequivalent metres meters gpm",
    "0.1 mm": "tenthsofmm",
    "0.1 degC": "tenthsofdegreesc",
}
_WATER_DENSITY = Unit("1000 kg m-3")
_PER_MONTH = re.compile(r"\s*(/\s*|per\s+)(month|mon|mo)$|\s+(month|mon)\^?-1$", re.IGNORECASE)


def parse_units(text: str) -> Unit | None:
    """None if the text is no unit."""
    for standard, spellings in _SPELLINGS.items():
        if plain(text) in spellings.split():
            return Unit(standard)
    try:
        unit = Unit(re.sub(r"/hr?$", "/hour", text.strip().lower() if text.isupper() else text.strip()))
    except ValueError:
        return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit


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
            data[found].attrs["units"] = text
    return data


def convert_units(
    array: xr.DataArray, to: str, *, step: int | None = None, difference: bool = False
) -> xr.DataArray:
    """`array` in other units. Amounts are per step of its time axis, or of `step` seconds.

    A `difference` of temperatures is scaled but not shifted.
    """
    given = str(array.attrs["units"])
    if given == to:
        return array
    if step is None:
        step = step_length(array["time"].values) if "time" in array.dims else 86400
    # A calendar month is no fixed unit: on monthly steps, "per month" means per step.
    parsed: list[Any] = [
        parse_units(_PER_MONTH.sub("", text) if step == MONTHLY else text) for text in (given, to)
    ]
    source, target = parsed
    for density in (0, -1, 1) if source is not None and target is not None else ():
        for time in (0, 1, -1):
            unit = source * _WATER_DENSITY**density * Unit("s") ** time if density or time else source
            if unit.is_convertible(target):
                offset, scale = (
                    unit.convert(0.0, target),
                    (unit.convert(1e6, target) - unit.convert(0.0, target)) / 1e6,
                )
                seconds = (
                    array["time"].dt.days_in_month * 86400.0 if time and step == MONTHLY else float(step)
                )
                return _scaled(
                    array, scale * seconds**time if time else scale, 0 if difference else offset
                ).assign_attrs(units=to)
    raise InputError(
        f"Cannot convert {array.name!r} from {given!r} to {to!r}. "
        "If the file's units are wrong, set units for it."
    )


def _scaled(array: xr.DataArray, scale: float | xr.DataArray, offset: float) -> xr.DataArray:
    if np.allclose(scale, 1, rtol=1e-12, atol=0) and not offset:
        return array
    return (array.astype(np.float64) * scale + offset).astype(np.float32).rename(array.name)


def elevation_in_metres(elevation: xr.DataArray) -> xr.DataArray:
    """From any length or from geopotential. Impossible heights, which are sentinels, become NaN."""
    unit = parse_units(str(elevation.attrs.get("units", "m")))
    if unit is not None and unit.is_convertible("m2 s-2"):
        elevation = elevation / 9.80665
    elif unit is not None and unit.is_convertible("m") and unit != Unit("m"):
        elevation = elevation * unit.convert(1.0, "m")
    valid = elevation.where((elevation > -500) & (elevation < 8900))
    return valid.drop_attrs(deep=False).assign_attrs(units="m", standard_name="surface_altitude")
