"""SPCDE's conditional distributions, on normal scores.

A linear regression for each source, censored where a variable can be zero, takes the bulk of the
dependence. SPQR, shared by model and reference with the source as an input, learns the distribution of
what is left. Twenty splines alone could not resolve the narrow conditionals of neighbouring cells, and with
little data the network stays near uniform, which leaves a Gaussian copula.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from gpep_dask.methods.correction.settings import Correction
from gpep_dask.methods.correction.spqr import Spqr, cdf, mixture, quantile
from gpep_dask.numerics.compiled import kernel

_RIDGE = 1.0
_SMALLEST_SPREAD = 0.02  # a duplicated cell leaves no residual at all
_WIDEST_SCORE = 5.0


class Cases(NamedTuple):
    """One source's training rows. A response of minus infinity lies somewhere below `edge`."""

    features: np.ndarray
    response: np.ndarray
    edge: np.ndarray
    season: np.ndarray


def conditioning_set(variable: int, settings: Correction) -> np.ndarray:
    """Rows of (0 for the cell itself or 1 + its neighbour, variable, lag), as in the paper's Algorithm 2."""
    terms = [(0, earlier, 1) for earlier in range(variable + 1) if settings.lag]
    terms += [(0, earlier, 0) for earlier in range(variable)]
    terms += [
        (1 + neighbour, earlier, 0)
        for neighbour in range(settings.neighbours)
        for earlier in range(variable + 1)
    ]
    return np.array(terms, np.int64).reshape(-1, 3)


def spqr_of(variable: int, settings: Correction) -> Spqr:
    """A variable's network takes its conditioning set, the source and the season."""
    return Spqr(len(conditioning_set(variable, settings)) + 2, settings)


def mean_below(edge: np.ndarray) -> np.ndarray:
    """Of a standard normal value below `edge`: what a zero counts as when others are conditioned on it."""
    edge = np.maximum(edge, -30)
    return -np.exp(-(edge**2) / 2 - log_ndtr(edge)) / np.sqrt(2 * np.pi)


def as_features(scores: np.ndarray, edge: np.ndarray) -> np.ndarray:
    """Scores with zeros at their mean and missing values at 0."""
    return np.nan_to_num(np.where(np.isneginf(scores), mean_below(edge), scores))


def train(sources: list[Cases], spqr: Spqr, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each source's (slopes..., intercept, spread), and the network."""
    lines, inputs, responses = [], [], []
    for source, cases in enumerate(sources):
        design = np.column_stack([cases.features, np.ones(len(cases.features))])
        lines.append(line := _tobit(design, cases).astype(np.float32))
        dry = np.isneginf(cases.response)
        residual = ndtr((np.where(dry, cases.edge, cases.response) - design @ line[:-1]) / line[-1])
        responses.append(np.where(dry, random.random(dry.size), 1) * residual)
        inputs.append(np.column_stack([cases.features, np.full(dry.size, 2 * source - 1), cases.season]))
    return np.array(lines), spqr.train(np.concatenate(inputs), np.concatenate(responses), random)


def _tobit(design: np.ndarray, cases: Cases) -> np.ndarray:
    """By expectation-maximisation. Neighbouring months count less."""
    dry, weights = np.isneginf(cases.response), 1 / (1 + np.abs(cases.season))
    solver = np.linalg.solve(
        (design.T * weights) @ design + _RIDGE * np.eye(design.shape[1]), design.T * weights
    )
    filled, hidden = np.where(dry, mean_below(cases.edge), cases.response), np.zeros(dry.size)
    for _ in range(40 if dry.any() else 1):
        line = solver @ filled
        mean = design @ line
        squares = weights @ ((filled - mean) ** 2 + hidden)
        spread = (
            max(np.sqrt(squares / max(weights.sum() - line.size / 2, 1)), _SMALLEST_SPREAD)
            if dry.size > line.size
            else 1.0
        )
        bound = (cases.edge[dry] - mean[dry]) / spread
        shift = mean_below(bound)
        filled[dry], hidden[dry] = (
            mean[dry] + spread * shift,
            spread**2 * np.maximum(1 + bound * shift - shift**2, 0),
        )
    return np.append(line, spread)


@kernel
def _normal_cdf(score: float) -> float:
    return 0.5 * math.erfc(-score / math.sqrt(2.0))


@kernel
def _normal_quantile(probability: float) -> float:
    low, high = -_WIDEST_SCORE, _WIDEST_SCORE
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (middle, high) if _normal_cdf(middle) < probability else (low, middle)
    below = _normal_cdf(low)
    return low + (high - low) * min(max((probability - below) / (_normal_cdf(high) - below), 0.0), 1.0)


@kernel
def calibrate(
    scores: np.ndarray,
    uniform: np.ndarray,
    features: np.ndarray,
    reads: np.ndarray,
    own: int,
    starts: np.ndarray,
    edges: np.ndarray,
    dry_feature: float,
    lines: np.ndarray,
    network: np.ndarray,
    sizes: np.ndarray,
    integrals: np.ndarray,
) -> np.ndarray:
    """One series' corrected scores: ``Q(F(score | model's set, model) | corrected set, reference)``.

    `features` is ``(model or corrected, series, step)``, and `reads` holds the (series, lag) of the
    conditioning set. The corrected features of series `own` are filled in on the way. A step that `starts`
    a run has nothing before it, and passes unchanged.
    """
    result, inputs = np.full(scores.size, np.nan), np.zeros((2, sizes[0]), np.float32)
    inputs[0, -2], inputs[1, -2] = -1, 1
    means = np.zeros(2)
    for step in range(scores.size):
        if np.isnan(scores[step]):
            continue
        corrected = features[0, own, step]
        if not starts[step]:
            for source in range(2):
                means[source] = lines[source, -2]
                for i in range(len(reads)):
                    inputs[source, i] = features[source, reads[i, 0], step - reads[i, 1]]
                    means[source] += lines[source, i] * inputs[source, i]
            weights, dry = mixture(network, sizes, inputs), np.isinf(scores[step])
            residual = _normal_cdf(((edges[0] if dry else scores[step]) - means[0]) / lines[0, -1])
            probability = cdf(integrals, weights[0], residual) * (uniform[step] if dry else 1.0)
            corrected = means[1] + lines[1, -1] * _normal_quantile(
                quantile(integrals, weights[1], probability)
            )
        result[step] = corrected
        features[1, own, step] = (
            min(max(corrected, -_WIDEST_SCORE), _WIDEST_SCORE) if corrected > edges[1] else dry_feature
        )
    return result
