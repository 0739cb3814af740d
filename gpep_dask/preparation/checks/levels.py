"""Checks of temperature and other smooth variables against the neighbours."""

from dataclasses import dataclass

import numpy as np

from gpep_dask.preparation.checks.window import FEWEST_NEIGHBOURS, Window, running_mean, running_sum, shifted


@dataclass(frozen=True)
class Scale:
    """What the checks know of a kind of variable, in its working units."""

    degree: float
    """The difference that matters as much as 1 K of temperature. All limits below are in these."""
    lapse: float = 0.0
    """The usual fall per metre of height."""
    other_units: tuple[tuple[float, float], ...] = ((0.1, 0.0),)
    """The factor and offset that would undo each common mistake."""


DOUBT, FAULT = 29.0, 55.0
"""Limits of the score: a report's error times that error over the station's usual one."""

_NEAR = 8
_SMALLEST_FAULT = 8.0
_LEAST_DEVIATION = 0.7
_GROSS = 14.0
_LAPSE_DOUBT = 0.6  # of the usual lapse rate: how far a step's may differ from it
_SHORTEST_HISTORY = 10
_WITHOUT_HISTORY = 1.3  # more latitude, as nothing is known of the site or of the steps around
_PRIOR_STEPS = 10.0
_ROUNDS = 3
_OTHER_UNITS, _SMALLEST_SWINGS = 10.0, 0.8
_OFF_THE_GROUND = 400.0
_OFF_LEVEL_BESIDE_DEM, _OFF_LEVEL = 2.5, 10.0


def from_neighbours(window: Window, values: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """The median of the neighbours at each station's height, and its deviation. Neither needs a history."""
    heights = _heights(window)
    cooling = (scale.lapse * heights).astype(np.float32)[:, None]
    low, middle, high = window.quantiles_around(values + cooling, 0.25, 0.5, 0.75, count=_NEAR)
    rise = abs(heights - np.median(heights[window.neighbours[:, :_NEAR]], axis=1))
    deviation = np.hypot((high - low) / 1.35, (_LAPSE_DOUBT * scale.lapse * rise).astype(np.float32)[:, None])
    return middle - cooling, np.hypot(deviation, np.float32(2 * scale.degree))


def wrong_units(window: Window, values: np.ndarray, expected: np.ndarray, scale: Scale) -> np.ndarray:
    """Periods that are far from the neighbours, and close to them once converted."""
    failed, error, length = np.zeros(values.shape, bool), abs(values - expected), window.clock.spell / 2
    far = running_mean(error, length) > _OTHER_UNITS * scale.degree
    rows = np.flatnonzero(far.any(axis=1))
    # A cold pool near freezing has the level of tenths, but not their swings.
    own, theirs = (
        running_mean(abs(one - shifted(one, 1)), 4 * length) for one in (values[rows], expected[rows])
    )
    for factor, offset in scale.other_units:
        converted = abs(values[rows] * factor + offset - expected[rows])
        better = np.where(np.isnan(converted), np.nan, converted < error[rows] / 3)
        period = far[rows] & (running_mean(better, length) > 0.6)
        period &= (factor == 1) | ~(factor * own < _SMALLEST_SWINGS * theirs)
        failed[rows] |= (running_sum(period, length) > 0.5) & (converted < error[rows])
    return failed


def wrong_height(window: Window, values: np.ndarray, expected: np.ndarray, scale: Scale) -> np.ndarray:
    """Stations whose level fits the DEM's height but not their own, or fits no height nearby."""
    errors = values - expected
    count = np.isfinite(errors).sum(axis=1)
    level = np.nansum(errors, axis=1) / count
    above_ground = window.heights - window.ground
    on_the_ground = level - scale.lapse * above_ground
    beside_dem = (abs(above_ground) > _OFF_THE_GROUND) & (abs(on_the_ground) < abs(level) / 2)
    beside_dem &= abs(level) > _OFF_LEVEL_BESIDE_DEM * scale.degree
    # Valleys, summits and coasts stand out for a season, so without the DEM's word it takes a year.
    others = level[window.neighbours]
    beyond = np.maximum(level - np.fmax.reduce(others, axis=1), np.fmin.reduce(others, axis=1) - level)
    off_level = np.minimum(beyond * 1.5, abs(level)) > _OFF_LEVEL * scale.degree
    off_level &= (count >= 10 * window.clock.spell) & ~(abs(above_ground) <= _OFF_THE_GROUND)
    failed = (beside_dem & (count >= _SHORTEST_HISTORY)) | (off_level & np.isfinite(window.heights))
    return failed[:, None] & np.isfinite(values)


def disagreement(window: Window, values: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """What the neighbours make of each report, and its score against `DOUBT` and `FAULT`.

    Each station's anomalies are regressed on its neighbours'. Reports that score highest among their
    neighbours are then set aside and the regression is repeated, so that they condemn no others.
    """
    median, deviation = from_neighbours(window, values, scale)
    departure = values - median
    gross = abs(departure - window.usual(departure, 3)) > _GROSS * scale.degree
    # The median is nearly complete, so gaps in a station's record do not move its mean.
    usual = window.usual(np.where(gross, np.nan, departure), 1.5) + window.usual(median, 1.5)
    anomalies, aside = values - usual, gross
    has_history = np.isfinite(anomalies) & (
        running_sum(np.isfinite(departure), 1.5 * window.clock.spell) > _SHORTEST_HISTORY * window.clock.cycle
    )
    for _ in range(_ROUNDS):
        trusted = np.where(aside, np.nan, anomalies)
        errors = _regression_errors(window, anomalies, trusted)
        score = _score(window, anomalies, errors, trusted, scale.degree)
        worst = score >= window.around(np.where(aside, 0, np.nan_to_num(score)), np.maximum)
        before, aside = aside, (score > DOUBT) & (worst | aside)
        if np.array_equal(before, aside):
            break
    errors = np.where(has_history, errors, departure)
    score = np.where(has_history, score, np.square(departure) / (_WITHOUT_HISTORY * deviation * scale.degree))
    is_small = abs(errors) < _SMALLEST_FAULT * scale.degree
    return values - errors, np.where(is_small, np.minimum(score, FAULT), score)


def _heights(window: Window) -> np.ndarray:
    """A station of unknown height is taken to be at its neighbours'."""
    known = np.where(np.isnan(window.heights), window.ground, window.heights)
    return np.nan_to_num(np.where(np.isnan(known), window.mean_around(known), known))


def _regression_errors(window: Window, anomalies: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """Of a ridge regression on the neighbours, each step left out of its own fit."""
    filled = np.where(np.isnan(trusted), np.nan_to_num(window.mean_around(trusted, _NEAR)), trusted)
    count = window.neighbours.shape[1]
    prior = 1 / np.arange(1, count + 1, dtype=np.float32)[:, None]
    prior /= prior.sum()
    errors = np.empty_like(anomalies)
    for rows in window.batches(anomalies.shape[1]):
        design, known = filled[window.neighbours[rows]], np.isfinite(trusted[rows])
        used = design * known[:, None]
        gram = used @ design.mT
        variance = np.trace(gram, axis1=1, axis2=2) / count / np.maximum(known.sum(axis=1), 1)
        ridge = (_PRIOR_STEPS * variance + 1e-6).astype(np.float32)[:, None, None]
        inverse = np.linalg.inv(gram + ridge * np.eye(count, dtype=np.float32))
        weights = inverse @ (used @ np.nan_to_num(trusted[rows])[..., None] + ridge * prior)
        leverage = ((inverse @ used) * used).sum(axis=1)
        errors[rows] = (anomalies[rows] - (weights.mT @ design)[:, 0]) / (1 - leverage)
    return np.where(window.reporting(trusted, _NEAR) >= FEWEST_NEIGHBOURS, errors, np.nan)


def _score(
    window: Window, anomalies: np.ndarray, errors: np.ndarray, trusted: np.ndarray, degree: float
) -> np.ndarray:
    size = np.where(np.isnan(trusted), np.nan, abs(errors)) / degree
    usual = np.fmax(1.25 * window.usual(size, 3), _LEAST_DEVIATION)
    # On a night of inversions, or as a front passes, the neighbours disagree among themselves too.
    unrest = np.nan_to_num(window.mean_around(np.minimum(np.square(size / usual), 9), _NEAR), nan=1)
    # Most of an error is excused if it was expected a step apart, as with another hour of reading.
    expected, sign = anomalies - errors, np.sign(errors)
    apart = (sign * (anomalies - shifted(expected, steps)) for steps in (1, -1))
    least = np.maximum(np.fmin.reduce([abs(errors), *apart]), 0)
    unexcused = (0.25 * abs(errors) + 0.75 * least) / degree
    score = abs(errors / degree) * unexcused / (usual * np.sqrt(0.6 + 0.4 * unrest))
    # An anomaly that some neighbour had then, or a step apart, is more likely to be weather.
    nearby = [trusted, shifted(trusted, 1), shifted(trusted, -1)]
    highest, lowest = (window.around(end.reduce(nearby), end, 6) for end in (np.fmax, np.fmin))
    return score + 1.5 * np.nan_to_num(np.where(errors > 0, anomalies - highest, lowest - anomalies)) / degree
