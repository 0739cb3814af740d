"""What a Python caller passes, prepared as a case's inputs are, and results back in the caller's units."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError
from gpep_dask.preparation import quality
from gpep_dask.preparation.accumulations import without_accumulation
from gpep_dask.preparation.blocks import computable
from gpep_dask.preparation.stamps import on_regular_steps
from gpep_dask.preparation.times import Step
from gpep_dask.preparation.units import (
    changes_values,
    conversion,
    convert_units,
    elevation_in_metres,
    parse_units,
    scaled,
    stated_units,
)
from gpep_dask.preparation.variables import (
    REMARK,
    WORKING_UNITS,
    check_assumed_units,
    with_fraction_stated,
    with_guessed_kelvin,
    without_sentinels,
)


@dataclass(frozen=True)
class GivenUnits:
    """The units in which a variable was passed, where they are not those that methods work in."""

    units: str
    kind: str
    step: Step

    def dumps(self) -> str:
        """As an attribute."""
        return json.dumps([self.units, self.kind, self.step.seconds, self.step.months])

    @classmethod
    def loads(cls, text: str) -> Self:
        """From `dumps`."""
        units, kind, *step = json.loads(text)
        return cls(units, kind, Step(*step))

    @property
    def is_rate(self) -> bool:
        """Whether an amount depends on the length of its step."""
        scales = [conversion(self.units, WORKING_UNITS[self.kind], Step(length))[0] for length in (1, 2)]
        return bool(scales[0] != scales[1])

    def to_working(self, array: xr.DataArray | None = None) -> tuple[Any, float]:
        """Scale and offset, at the times of `array`."""
        scale, offset = conversion(self.units, WORKING_UNITS[self.kind], self.step, array)
        return scale, 0 if self.kind == "temperature-range" else offset

    def setting(self, value: float) -> float:
        """A threshold or bound in working units, rounded as the data are."""
        scale, offset = self.to_working()
        return float(np.float32(float(np.float32(value)) * scale + offset))

    def restored(self, field: xr.DataArray, power: int | None = None) -> xr.DataArray:
        """A value in the given units; with a `power`, a difference (1), variance (2) or rate (-1)."""
        scale, offset = self.to_working(field)
        result = scaled(field, scale ** -(power or 1), -offset / scale if offset and not power else 0)
        label = {2: f"({self.units})2", -1: f"1/({self.units})"}.get(power or 1, self.units)
        return result.assign_attrs(units=label) if "units" in field.attrs else result


def prepare_field(
    array: xr.DataArray, kind: str, label: str, *, are_reports: bool = False, beside: str | None = None
) -> tuple[xr.DataArray, GivenUnits | None]:
    """One variable in working units. Lazy data is repaired without being looked at, so without warnings.

    `beside` are the units of the data that this is compared with.
    """
    if array.dtype.kind not in "fiu":
        return array, None
    inspect, given = array.chunks is None, None
    values = without_sentinels(computable(array))
    if kind not in WORKING_UNITS:
        return values, None
    values = with_fraction_stated(values, kind, label)
    values = with_guessed_kelvin(values, kind, label) if inspect else values
    if not stated_units(values) and beside and _is_like(beside, kind, inspect):
        values = values.assign_attrs(units=beside)
    units = stated_units(values)
    if units:
        given = GivenUnits(units, kind, Step.of(values))
        if changes_values(*given.to_working(values)):
            values = convert_units(values, WORKING_UNITS[kind], difference=kind == "temperature-range")
        else:
            given = None
    if kind == "precipitation":
        values = without_accumulation(values, label, inspect=inspect)
    # Methods that are linear serve any units, so values that look like others lose nothing.
    is_known = bool(units) or (
        inspect and check_assumed_units(values, str(array.name), kind, label, refuse=False)
    )
    if are_reports:
        values = quality.without_impossible(
            values, str(array.name), kind, label, limited=is_known, report=inspect
        )
    return values, given


def _is_like(units: str, kind: str, inspected: bool) -> bool:
    """Whether temperatures without units share their counterpart's: kelvin shows, but degF does not."""
    return kind == "temperature" and (not inspected or parse_units(units) == parse_units("degF"))


def in_units(array: xr.DataArray, kind: str, units: str | None, label: str) -> xr.DataArray:
    """As `prepare_field`, for a method that works in any `units`; None keeps those of the array."""
    if REMARK in array.attrs and units in (None, array.attrs.get("units")):  # a case has prepared it
        return array
    inspect, values = array.chunks is None, without_sentinels(computable(array))
    if units and parse_units(units):
        values = with_guessed_kelvin(values, kind, label) if inspect else values
        values = convert_units(values, units) if stated_units(values) else values
    if kind == "precipitation":
        if inspect and not units and not stated_units(values):
            check_assumed_units(values, str(array.name), kind, label, refuse=False)
        values = without_accumulation(values, label, inspect=inspect)
    return values.astype(np.float32)


def in_one_unit(fields: Mapping[str, xr.DataArray], kind: str) -> dict[str, xr.DataArray]:
    """Prepared fields under one spelling of their units."""
    if kind not in WORKING_UNITS:
        return dict(fields)
    return {
        key: one.assign_attrs(units=WORKING_UNITS[kind]) if stated_units(one) else one
        for key, one in fields.items()
    }


def prepare_dataset(
    data: xr.Dataset, kinds: Mapping[str, str], label: str, beside: xr.Dataset | None = None
) -> tuple[xr.Dataset, dict[str, GivenUnits]]:
    """Stations or a grid, and the units of those variables that had to be converted."""
    names = [name for name in kinds if name in data.data_vars]
    data = on_regular_steps(data, label)
    given: dict[str, GivenUnits] = {}
    are_reports = "station" in data.dims
    in_memory = "lat" in data.coords and data["lat"].chunks is None
    if are_reports and in_memory and data["lat"].size and np.isnan(data["lat"].values).all():
        raise InputError(f"The {label} have no positions. Open them together with their station list.")
    if are_reports and "elev" in data.variables and data["elev"].dtype.kind in "fiu":
        data = data.copy()
        data["elev"] = elevation_in_metres(data["elev"]).variable
    if are_reports and all(data[name].dtype.kind in "fiu" for name in names):
        lazy = any(data[name].chunks for name in names)
        data = data.assign(quality.without_crossed_extremes(data[names], label, report=not lazy).data_vars)
    for name in names:
        other = stated_units(beside[name]) if beside is not None and name in beside else None
        values, units = prepare_field(data[name], kinds[name], label, are_reports=are_reports, beside=other)
        data = data.assign({name: values.variable})
        given |= {name: units} if units else {}
    return data, given


def restore_units(
    result: xr.Dataset,
    names: Mapping[str, Any],
    given: Mapping[str, GivenUnits],
    powers: Mapping[str, int | None],
) -> xr.Dataset:
    """The fields of `result` that belong to a variable among `names`, in its `given` units.

    `powers` are by suffix, for the fields whose units do not tell what they are.
    """
    restored = {}
    for key, field in result.data_vars.items():
        name = max((one for one in names if f"{key}_".startswith(f"{one}_")), key=len, default="")
        if name not in given:
            continue
        suffix, units = str(key).removeprefix(name), field.attrs.get("units", "")
        by_units = {WORKING_UNITS[given[name].kind]: None, "K": 1, "mm-1": -1}
        if suffix in powers or units in by_units:
            restored[key] = given[name].restored(
                field, powers[suffix] if suffix in powers else by_units[units]
            )
        elif units == "mm km-1":
            restored[key] = given[name].restored(field, 1).assign_attrs(units=f"{given[name].units} km-1")
    return result.assign(restored)
