"""The order of the checks, and what becomes of each report."""

from dataclasses import dataclass

import numpy as np

from gpep_dask.preparation.checks import amounts, levels, own_record
from gpep_dask.preparation.checks.flags import Flag
from gpep_dask.preparation.checks.levels import Scale
from gpep_dask.preparation.checks.position import wrong_position
from gpep_dask.preparation.checks.window import FEWEST_NEIGHBOURS, Window

_FAHRENHEIT, _KELVIN, _TENTHS = (1 / 1.8, -32 / 1.8), (1.0, -273.15), (0.1, 0.0)
_SCALES = {
    "temperature": Scale(1.0, 0.0065, (_FAHRENHEIT, _KELVIN, _TENTHS)),
    "temperature-range": Scale(1.4, 0.0, ((1 / 1.8, 0.0), _TENTHS)),
    "dew-point": Scale(1.3, 0.002, (_FAHRENHEIT, _KELVIN, _TENTHS)),
    "humidity": Scale(5.0, 0.0, ((100.0, 0.0),)),
    "wind-speed": Scale(1.5),
    "pressure": Scale(1.5, 0.11, (_TENTHS, (0.01, 0.0), (10.0, 0.0))),
}
_RESTING = {
    "precipitation": (0.0,),
    "humidity": (100.0,),
    "wind-speed": (0.0,),
    "shortwave": (0.0,),
    "generic": (0.0, 1.0, 100.0),
}
_SMALLEST_SPIKE = 10.0  # in a `Scale.degree`
_SMALLEST_SWE_SPIKE = 100.0


@dataclass
class Verdicts:
    """The reports that are still in, and why the others are not."""

    values: np.ndarray
    flags: np.ndarray
    protected: np.ndarray
    """The reports that the user keeps, whatever the checks say."""

    @classmethod
    def blank(cls, stations: int, steps: int) -> "Verdicts":
        """Without any report."""
        shape = stations, steps
        return cls(np.full(shape, np.nan, np.float32), np.zeros(shape, np.int8), np.zeros(shape, bool))

    def reject(self, failed: np.ndarray, flag: Flag) -> None:
        """Later checks do not see these reports."""
        failed = failed & np.isfinite(self.values) & ~self.protected
        self.flags[failed], self.values[failed] = flag, np.nan

    def weigh(self, expected: np.ndarray, score: np.ndarray, doubt: float, power: float = 1) -> None:
        """Move doubtful reports towards the neighbours' estimate, as a larger error variance would.

        With a `power` of 2, `expected` is a root, and roots are moved.
        """
        doubtful = (score > doubt) & np.isfinite(self.values) & ~self.protected
        own, centre = self.values[doubtful] ** (1 / power), expected[doubtful]
        self.values[doubtful] = (centre + (own - centre) * (doubt / score[doubtful]) ** (1 / power)) ** power
        self.flags[doubtful] = Flag.DOUBTFUL

    def during(self, steps: slice) -> "Verdicts":
        """A view of some steps."""
        return Verdicts(self.values[:, steps], self.flags[:, steps], self.protected[:, steps])


def judge(window: Window, verdicts: Verdicts, kind: str, hours: float, steps: slice) -> None:
    """Check the reports at `steps`. Those beyond serve only to find repeated months."""
    with np.errstate(all="ignore"):
        verdicts.reject(own_record.repeated_months(window, verdicts.values), Flag.REPEATED_MONTH)
        verdicts = verdicts.during(steps)
        if kind == "swe":
            verdicts.reject(own_record.spikes(window, verdicts.values, _SMALLEST_SWE_SPIKE), Flag.SPIKE)
            return
        verdicts.reject(own_record.stuck(window, verdicts.values, _RESTING.get(kind, ())), Flag.STUCK)
        has_neighbours = len(window.positions) > FEWEST_NEIGHBOURS
        if kind == "precipitation" and has_neighbours:
            _judge_amounts(window, verdicts, hours)
        elif scale := _SCALES.get(kind):
            if has_neighbours:
                _judge_levels(window, verdicts, scale)
            else:
                _judge_spikes(window, verdicts, scale)


def _judge_spikes(window: Window, verdicts: Verdicts, scale: Scale) -> None:
    verdicts.reject(own_record.spikes(window, verdicts.values, _SMALLEST_SPIKE * scale.degree), Flag.SPIKE)


def _judge_levels(window: Window, verdicts: Verdicts, scale: Scale) -> None:
    values = verdicts.values
    median = levels.from_neighbours(window, values, scale)[0]
    verdicts.reject(levels.wrong_units(window, values, median, scale), Flag.WRONG_UNITS)
    _judge_spikes(window, verdicts, scale)
    verdicts.reject(wrong_position(window, values), Flag.WRONG_POSITION)
    if scale.lapse:
        verdicts.reject(levels.wrong_height(window, values, median, scale), Flag.WRONG_HEIGHT)
    expected, score = levels.disagreement(window, values, scale)
    verdicts.reject(score > levels.FAULT, Flag.DISAGREES_WITH_NEIGHBOURS)
    verdicts.weigh(expected, score, levels.DOUBT)


def _judge_amounts(window: Window, verdicts: Verdicts, hours: float) -> None:
    np.maximum(verdicts.values, 0, out=verdicts.values)
    verdicts.reject(amounts.wrong_scale(window, verdicts.values), Flag.WRONG_UNITS)
    roots = np.sqrt(verdicts.values)
    late = amounts.lateness(window, roots, amounts.wetness(window, roots)) * ~verdicts.protected
    stations, steps = np.nonzero(late * np.isfinite(roots))
    places = steps - late[stations, steps]
    verdicts.flags[stations, steps] = np.where(places < steps, Flag.READ_LATE, Flag.READ_EARLY)
    on_time = Verdicts(verdicts.values.copy(), np.zeros_like(verdicts.flags), verdicts.protected)
    on_time.values[stations, steps] = np.nan
    # Where a period begins, the report that was on time keeps its step.
    free = (places >= 0) & (places < roots.shape[1])
    free[free] = np.isnan(on_time.values[stations[free], places[free]])
    stations, steps, places = stations[free], steps[free], places[free]
    on_time.values[stations, places] = verdicts.values[stations, steps]

    _judge_timely_amounts(window, on_time, hours)
    # Flags stay with the reports as they were read.
    moved = on_time.flags[stations, places]
    on_time.flags[stations, places] = Flag.PASSED
    on_time.flags[stations, steps] = moved
    np.copyto(verdicts.flags, on_time.flags, where=on_time.flags != Flag.PASSED)
    verdicts.values[:] = on_time.values


def _judge_timely_amounts(window: Window, verdicts: Verdicts, hours: float) -> None:
    values = verdicts.values
    wettest, score = amounts.isolation(window, np.sqrt(values), hours)
    verdicts.reject(
        wrong_position(window, np.sqrt(np.where(score > amounts.DOUBT, np.nan, values))), Flag.WRONG_POSITION
    )
    for _ in range(2):  # gauges that are stuck make their neighbours' zeros look usual
        around = amounts.wetness(window, np.sqrt(np.where(score > amounts.DOUBT, np.nan, values)))
        chance = amounts.chance_of_rain(window, values, around)
        failed = amounts.dry_runs(window, values, chance)
        verdicts.reject(failed, Flag.FALSE_ZERO)
        if not failed.any():
            break
    verdicts.reject(amounts.totals(values, around, chance), Flag.TOTAL_OF_SEVERAL_STEPS)
    verdicts.reject(amounts.lone_zeros(values, chance), Flag.FALSE_ZERO)
    verdicts.reject(score > amounts.FAULT, Flag.ISOLATED_RAIN)
    verdicts.weigh(wettest, score, amounts.DOUBT, power=2)
