"""What values without units look like."""

import re
from dataclasses import dataclass

import numpy as np

from gpep_dask.preparation.times import DAY, HOUR, Step

_TEMPERATURES = (-95.0, 70.0)
_MOST_WATER = 30_000.0
_IMPOSSIBLE_SHARE = 0.1
_FEWEST_WET = 20
# Hygrometers read a little above saturation, and pyranometers a little below zero at night.
_FORCING = {
    "humidity": (0.0, 110.0),
    "wind-speed": (0.0, 115.0),
    "pressure": (300.0, 1090.0),
    "shortwave": (-20.0, 1600.0),
}
_MOST_DAILY_SUNSHINE = 560.0  # above the atmosphere, at a pole's midsummer


def is_temperature(kind: str) -> bool:
    """Whether it is measured in degrees."""
    return kind.startswith("temperature") or kind == "dew-point"


def limits(kind: str, step: Step) -> tuple[float, float]:
    """What has been measured on Earth, in the kind's working units."""
    if is_temperature(kind):
        return _TEMPERATURES
    if kind == "shortwave" and step.mean_seconds >= DAY:
        return _FORCING[kind][0], _MOST_DAILY_SUNSHINE
    if kind in _FORCING:
        return _FORCING[kind]
    if kind != "precipitation" or not step:
        return 0.0, _MOST_WATER
    # Jennings's envelope of the world's record rainfalls.
    return 0.0, float(f"{min(422 * (step.mean_seconds / HOUR) ** 0.475, _MOST_WATER):.2g}")


def is_kelvin(values: np.ndarray) -> bool:
    """Whole numbers may as well be tenths of a degree, so those must fit closely."""
    if not values.size:
        return False
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
    least, most = (255, 315) if _are_whole(values) else (180, 340)
    return bool(least <= low and high <= most and middle > 215)


def units_in_name(name: str, kind: str) -> str | None:
    """The ending of a name such as ``rain_in``, if it suggests other than the working units."""
    endings = "f|degf|fahrenheit|tenths" if is_temperature(kind) else "in|inch|inches|cm|m|tenths"
    endings = "kt|kts|knots|mph|kmh|kph|pa|kpa|inhg|mj|tenths" if kind in _FORCING else endings
    found = re.fullmatch(rf"\w+_({endings})", name, re.IGNORECASE)
    return found[1] if found else None


@dataclass(frozen=True)
class Doubt:
    """Why values are probably not in the working units."""

    units: str
    evidence: str
    is_impossible: bool


def doubt(values: np.ndarray, kind: str, step: Step) -> Doubt | None:
    """None if the valid `values` pass for the working units."""
    if not values.size:
        return None
    low, high = limits(kind, step)
    if is_temperature(kind) or kind in _FORCING:
        units = _other_forcing(values, kind, step) if kind in _FORCING else _other_temperature(values, kind)
        impossible = np.mean((values < low) | (values > high)) > _IMPOSSIBLE_SHARE and values.size > 1
    else:
        wet = values[values > 0]
        units = _other_amount(wet, step) if kind == "precipitation" else None
        impossible = np.sum(wet > high) > max(1, _IMPOSSIBLE_SHARE * wet.size)
    if not units and not impossible:
        return None
    return Doubt(
        units or "other units", f"runs from {values.min():.4g} to {values.max():.4g}", bool(impossible)
    )


def _are_whole(values: np.ndarray, parts: int = 1) -> bool:
    return bool(np.allclose(values * parts, np.round(values * parts), rtol=0, atol=1e-3))


def _other_temperature(values: np.ndarray, kind: str) -> str | None:
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    if (high > 125 or low < -70) and _are_whole(values):
        return '"0.1 degC"'
    is_hot = {"temperature-range": middle > 24, "dew-point": high > 32}.get(kind, middle > 42 or high > 50)
    return '"degF"' if is_hot and high <= 125 else None


def _other_forcing(values: np.ndarray, kind: str, step: Step) -> str | None:
    middle, high = np.quantile(values, [0.5, 0.99])
    if kind == "humidity":
        return 'a fraction, "1"' if high <= 1.1 else None
    if kind == "wind-speed":
        return '"km/h", "knot" or "0.1 m/s"' if middle > 9 else None
    if kind == "pressure":
        scales = {'"Pa"': 0.01, '"0.1 hPa"': 0.1, '"kPa"': 10, '"inHg"': 33.86}
        return next((units for units, scale in scales.items() if 450 < scale * middle < 1090), None)
    return '"MJ m-2"' if step.seconds == DAY and high < 40 else None


def _other_amount(wet: np.ndarray, step: Step) -> str | None:
    if wet.size < _FEWEST_WET:
        return None
    days = step.mean_seconds / DAY
    if wet.max() < 0.005 or (wet.max() < 0.2 and days >= 1):
        return '"m" or "kg m-2 s-1"'
    if days != 1:
        return '"0.1 mm"' if 0 < days < 1 and _are_whole(wet) and wet.mean() > 8 + 20 * days else None
    if _are_whole(wet) and wet.mean() > 25:
        return '"0.1 mm"'
    # Gauges in inches are read to hundredths, and those in millimetres to tenths.
    is_inches = wet.mean() < 1 and wet.max() < 15 and _are_whole(wet, 100) and not _are_whole(wet, 10)
    return '"in"' if is_inches else None
