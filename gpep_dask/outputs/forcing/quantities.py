"""Which of a product's variables stands for each quantity that a model needs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, examples, suggestion
from gpep_dask.numerics.expression import Expression
from gpep_dask.preparation.aggregation import statistic_of
from gpep_dask.preparation.times import Step
from gpep_dask.preparation.units import convert_units, stated_units
from gpep_dask.preparation.variables import WORKING_UNITS, with_fraction_stated

KINDS = {
    "precipitation": "precipitation",
    **dict.fromkeys(("tmin", "tmax", "tmean"), "temperature"),
    "trange": "temperature-range",
    **{kind: kind for kind in ("dew-point", "humidity", "wind-speed", "pressure", "shortwave")},
}
"""Each quantity's kind, whose working units it is given in."""


class Quantities:
    """Found by the variables' kinds, and among temperatures by their names, unless `chosen` names them."""

    def __init__(
        self, data: xr.Dataset, case: Mapping[str, Any], chosen: Mapping[str, str], label: str
    ) -> None:
        self.data, self.label, self.step = data, label, Step.of(data)
        self.used: dict[str, str] = {}
        """The variables that have been asked for, by quantity."""
        kinds = {name: one.get("kind") for name, one in case.get("variables", {}).items()}
        for name, text in case.get("ensemble", {}).get("derived", {}).items():
            if {kinds.get(one) for one in Expression(text).names} <= {"temperature", "temperature-range"}:
                kinds[name] = "temperature"
        self._candidates: dict[str, list[str]] = {quantity: [] for quantity in KINDS}
        for name in map(str, data.data_vars):
            if name not in chosen.values():
                for quantity in (one for one, kind in KINDS.items() if kind == kinds.get(name)):
                    if kinds[name] != "temperature" or quantity == f"t{statistic_of(name, 'temperature')}":
                        self._candidates[quantity].append(name)
        for quantity, name in chosen.items():
            for word, known in ((quantity, KINDS), (name, data.data_vars)):
                if word not in known:
                    raise InputError(
                        f"--use {quantity}={name}: there is no {word!r}. {suggestion(word, known)}"
                    )
            self._candidates[quantity] = [name]

    def has(self, *quantities: str) -> bool:
        """Whether some variable stands for each."""
        return all(self._candidates[one] for one in quantities)

    def __getitem__(self, quantity: str) -> xr.DataArray:
        names = self._candidates[quantity]
        if len(names) != 1:
            found = f"several variables ({examples(names)})" if names else "no variable"
            raise InputError(
                f"{self.label} has {found} for {quantity}. Choose one with --use {quantity}=VARIABLE, or add "
                f'one of kind = "{KINDS[quantity]}" to the case.'
            )
        self.used[quantity], kind = names[0], KINDS[quantity]
        values = with_fraction_stated(self.data[names[0]], kind, self.label)
        if not stated_units(values):
            return values
        return convert_units(values, WORKING_UNITS[kind], step=self.step, difference=quantity == "trange")

    def extremes(self) -> tuple[xr.DataArray, xr.DataArray]:
        """The lowest and highest temperature of each step."""
        if not self.has("tmin", "tmax") and self.has("tmean", "trange"):
            return self["tmean"] - self["trange"] / 2, self["tmean"] + self["trange"] / 2
        return self["tmin"], self["tmax"]

    def temperature(self) -> xr.DataArray:
        """The mean of each step."""
        if not self.has("tmean") and self.has("tmin", "tmax"):
            return (self["tmin"] + self["tmax"]) / 2
        return self["tmean"]

    def vapour_pressure(self) -> xr.DataArray | None:
        """In Pa, no more than saturated air holds at the step's mean temperature."""
        if self.has("dew-point"):
            return _saturation_pressure(np.minimum(self["dew-point"], self.temperature()))
        return (
            self["humidity"] / 100 * _saturation_pressure(self.temperature())
            if self.has("humidity")
            else None
        )


def _saturation_pressure(celsius: Any) -> Any:
    """Magnus's formula over water, in Pa."""
    return 610.94 * np.exp(17.625 * celsius / (celsius + 243.04))
