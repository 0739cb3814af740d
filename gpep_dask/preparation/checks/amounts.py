"""Checks of precipitation, in mm per step, against the neighbours. Roots of amounts are compared."""

import numpy as np

from gpep_dask.preparation.checks.window import (
    FEWEST_NEIGHBOURS,
    Window,
    run_totals,
    running_mean,
    running_sum,
    shifted,
)

DOUBT, FAULT = 6.0, 11.0
"""Limits of the score: a report's excess over its wettest neighbour, over the usual such excess."""

_NEAR = 6
_SHIFT_SPELLS = 6
_SHIFT_GAIN, _SHIFT_CORRELATION, _SHIFT_SIGNIFICANT = 0.4, 0.55, 3.5
_SCALE_SPELLS, _SCALE_FACTOR, _FEWEST_WET, _SCALE_STRIDE = 4, 4.5, 8, 8
_WETNESS_CLASSES = np.array([0, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.4, 2, 2.8, 4, 5.6], np.float32)
_DRY_RUN_EVIDENCE, _FEWEST_MISSED = 13.0, 8
_LONE_ZERO_CHANCE = 0.03
_LONGEST_TOTAL, _MARGIN_MM = 31, 5.0
_USUAL_DAILY_EXCESS = 0.9


def wetness(window: Window, roots: np.ndarray) -> np.ndarray:
    """The neighbours' mean, in which the nearest count most."""
    known, totals, weights = np.isfinite(roots), np.zeros_like(roots), np.zeros_like(roots)
    roots = np.nan_to_num(roots)
    for rank, column in enumerate(window.neighbours.T):
        weight = np.float32((rank + 2) ** -2.0)
        totals += weight * roots[column]
        weights += weight * known[column]
    enough = window.around(known.view(np.uint8)) >= FEWEST_NEIGHBOURS
    return np.where(enough, totals / weights, np.nan)


def lateness(window: Window, roots: np.ndarray, around: np.ndarray) -> np.ndarray:
    """1 in periods when a gauge follows its neighbours a step later, -1 a step earlier, and otherwise 0."""
    length = _SHIFT_SPELLS * window.clock.spell
    on_time = _running_correlation(roots, around, length)
    # Wet hours come in spells, and so say less each than wet days do.
    cases = running_sum(np.isfinite(roots) & (np.fmax(roots, around) > 0.3), length) / window.clock.cycle**0.5
    result, best = np.zeros(roots.shape, np.int8), np.maximum(on_time + _SHIFT_GAIN, _SHIFT_CORRELATION)
    for steps in (1, -1):
        moved = _running_correlation(roots, shifted(around, steps), length)
        gain = (np.arctanh(moved) - np.arctanh(on_time)) * np.sqrt(cases)
        better = (
            (moved > best) & (gain > _SHIFT_SIGNIFICANT) & (running_sum(roots > 0, length) > _FEWEST_WET / 2)
        )
        result[better], best = steps, np.where(better, moved, best)
    return result


def _running_correlation(a: np.ndarray, b: np.ndarray, length: float) -> np.ndarray:
    unknown = np.isnan(a + b)
    a, b = np.where(unknown, 0, a), np.where(unknown, 0, b)
    count = running_sum(~unknown, length)
    sum_a, sum_b, aa, bb, ab = (running_sum(one, length) for one in (a, b, a * a, b * b, a * b))
    spread = np.maximum(count * aa - sum_a**2, 1e-2) * np.maximum(count * bb - sum_b**2, 1e-2)
    return np.clip((count * ab - sum_a * sum_b) / np.sqrt(spread), -0.98, 0.98)


def wrong_scale(window: Window, values: np.ndarray) -> np.ndarray:
    """Periods whose totals and wet steps are both many times the neighbours' or a fraction of them.

    Mountains and rain shadows change how often it rains more than how hard.
    """
    length, wet = _SCALE_SPELLS * window.clock.spell, values > 0
    sizes = running_mean(np.log(np.where(wet, values, np.nan)), length)
    sizes[running_sum(wet, length) < _FEWEST_WET - 0.5] = np.nan
    signs = []
    for size in (sizes, np.log(running_mean(values, length) + 1e-6)):
        coarse = window.quantiles_around(size[:, ::_SCALE_STRIDE], 0.1, 0.5, 0.9)  # these change slowly
        low, middle, high = coarse[..., np.arange(size.shape[1]) // _SCALE_STRIDE]
        apart, beyond = size - middle, np.fmax(size - high, low - size)
        signs.append(np.sign(apart) * ((abs(apart) > np.log(_SCALE_FACTOR)) & (beyond > np.log(2))))
    return (signs[0] * signs[1] == 1) & np.isfinite(values)


def chance_of_rain(window: Window, values: np.ndarray, around: np.ndarray) -> np.ndarray:
    """How often this gauge and those near it are wet when their neighbours are as wet as now."""
    known, classes = np.isfinite(values + around), len(_WETNESS_CLASSES) + 1
    cells = (
        np.searchsorted(_WETNESS_CLASSES, np.nan_to_num(around)) + classes * np.arange(len(values))[:, None]
    )
    wet, all_ = (
        np.bincount(cells[counted], minlength=classes * len(values)).reshape(-1, classes)
        for counted in (known & (values > 0), known)
    )
    chances = (wet + window.around(wet)) / (all_ + window.around(all_) + 1)
    chances = np.maximum.accumulate(chances, axis=1)  # the wettest classes hold few cases
    return np.where(np.isnan(around), 0, chances.ravel()[cells])


def dry_runs(window: Window, values: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Runs of zeros through too much of the neighbours' rain, for how often the gauge misses it."""
    dry, wet = values == 0, values > 0
    chance = np.where(dry | wet, chance, 0)
    elsewhere = chance.sum(axis=1, keepdims=True) - run_totals(wet, chance * dry)
    readiness = np.minimum((wet.sum(axis=1, keepdims=True) + 5) / (elsewhere + 5), 1)
    # Only rain that covers the neighbourhood counts: a desert misses showers for months.
    evidence = run_totals(wet, -np.log1p(-readiness * chance) * (dry & (chance > 0.6)))
    # A blocked funnel drips now and then, which breaks the runs.
    missed, caught = (
        running_sum(one & (chance > 0.8), 2 * window.clock.spell) for one in (_dry_around(values), wet)
    )
    blocked = (missed > _FEWEST_MISSED - 0.5) & (missed > 2 * caught)
    return dry & ((evidence > _DRY_RUN_EVIDENCE) | blocked)


def lone_zeros(values: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Zeros in rain that hardly ever misses a gauge."""
    return _dry_around(values) & (chance > 1 - _LONE_ZERO_CHANCE)


def _dry_around(values: np.ndarray) -> np.ndarray:
    """The zeros whose rain was not just read a step apart."""
    return (values == 0) & (np.fmax(shifted(values, 1), shifted(values, -1)) == 0)


def totals(values: np.ndarray, around: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Reports that hold the rain of the empty steps before them, and the zeros among those steps."""
    wet, absent, amounts = values > 0, np.isnan(values), np.square(np.nan_to_num(around))
    # A run ends with a wet report, or with a zero that closes a gap.
    starts = (shifted(values, 1) > 0) | ((shifted(values, 1) == 0) & (shifted(absent.astype("f4"), 2) == 1))
    earlier = amounts * ~wet * (absent | (chance > 0.9))
    # One zero just before a report may mean no more than another hour of reading.
    unexplained = run_totals(starts, earlier * (absent.astype(int) + ~(shifted(values, -1) > 0)))
    missed = run_totals(starts, earlier)
    fits_whole = (values > (missed + amounts) / 2) & (values < 2.5 * (missed + amounts))
    too_much = (values > 3 * amounts + _MARGIN_MM) & (missed > 2 * amounts + _MARGIN_MM)
    is_short = run_totals(starts, absent) <= _LONGEST_TOTAL
    found = wet & fits_whole & too_much & (unexplained > missed / 3) & is_short
    return found | ((run_totals(starts, found) > 0) & (values == 0) & (earlier > 0))


def isolation(window: Window, roots: np.ndarray, hours: float) -> tuple[np.ndarray, np.ndarray]:
    """The root of the wettest neighbour's amount, and each report's score against `DOUBT` and `FAULT`."""
    nearby = np.fmax.reduce([roots, shifted(roots, 1), shifted(roots, -1)])
    prior, length = _USUAL_DAILY_EXCESS * (hours / 24) ** 0.1, 3 * window.clock.spell
    enough = window.reporting(roots, _NEAR) >= FEWEST_NEIGHBOURS
    score = np.zeros_like(roots)
    for _ in range(2):  # a false downpour hides another beside it
        wettest = np.where(enough, window.around(nearby, np.fmax, _NEAR), np.nan)
        excess = roots - wettest
        counted = np.where(excess > 0, np.minimum(excess, 4 * prior), np.nan)
        total, count = running_sum(counted, length), running_sum(excess > 0, length)
        near = (window.around(total) + 5 * prior) / (window.around(count) + 5)
        own = (total - np.nan_to_num(counted) + 5 * near) / (count - (excess > 0) + 5)
        score = excess / np.maximum(np.maximum(own, near), prior)
        if not (score > DOUBT).any():
            break
        trusted = np.where(score > DOUBT, np.nan, roots)
        nearby = np.fmax.reduce([trusted, shifted(trusted, 1), shifted(trusted, -1)])
    return wettest, score
