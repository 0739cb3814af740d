"""Scores of probabilistic estimates. Members lie along the first axis, and missing values give NaN."""

import numpy as np


def crps(members: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The fair CRPS (Ferro 2014): unbiased for the distribution that the members were drawn from."""
    count = len(members)
    error = np.abs(members - observed).mean(axis=0, dtype=np.float64)
    if count == 1:
        return error
    pair_weights = (2.0 * np.arange(count) - count + 1) / (count * (count - 1))
    return error - np.tensordot(pair_weights, np.sort(members, axis=0), axes=1)


def relative_rank(members: np.ndarray, observed: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """The observation's rank among the members on a scale of 0 to 1: uniform if they are calibrated.

    `uniform` holds a random number for each observation, which places it within its rank and its ties.
    """
    below, tied = (members < observed).sum(axis=0), (members == observed).sum(axis=0)
    rank = (below + uniform * (tied + 1)) / (len(members) + 1)
    return np.where(np.isnan(observed) | np.isnan(members).any(axis=0), np.nan, rank)


def coverage(ranks: np.ndarray, level: float) -> float:
    """The share of relative ranks inside the central interval of probability `level`."""
    ranks = ranks[np.isfinite(ranks)]
    return float(np.mean(np.abs(ranks - 0.5) <= level / 2)) if ranks.size else np.nan


def reliability(probability: np.ndarray, happened: np.ndarray, bins: int = 10) -> tuple[np.ndarray, ...]:
    """Mean probability, observed frequency and count in each of `bins` equal ranges of probability."""
    which = np.minimum(probability * bins, bins - 1).astype(int)
    count = np.bincount(which, minlength=bins)
    divisor = np.where(count > 0, count, np.nan)
    return (
        np.bincount(which, probability, bins) / divisor,
        np.bincount(which, happened, bins) / divisor,
        count,
    )


def equitable_threat_score(expected: np.ndarray, happened: np.ndarray) -> float:
    """Gilbert's skill score of two boolean arrays."""
    by_chance = expected.sum() * happened.sum() / max(expected.size, 1)
    possible = (expected | happened).sum() - by_chance
    return float(((expected & happened).sum() - by_chance) / possible) if possible > 0 else np.nan
