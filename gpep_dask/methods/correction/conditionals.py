"""SPCDE's conditional distributions, on normal scores.

A linear regression for each source, censored where a variable can be zero, takes the bulk of the
dependence. SPQR, shared by model and reference with the source as an input, learns the distribution of
what is left. Twenty splines alone could not resolve the narrow conditionals of neighbouring cells, and with
little data the network stays near uniform, which leaves a Gaussian copula.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from gpep_dask.methods.correction.settings import Correction
from gpep_dask.methods.correction.spqr import Spqr, cdf, mixture, quantile
from gpep_dask.numerics.compiled import kernel

_RIDGE = 0.3  # a duplicated cell would otherwise leave no residual at all
_ROUNDS = 40
_SET_SCALE = 0.15  # small inputs are learnt last, so a short record teaches the commonest shapes first
_WIDEST_SCORE = 5.0


class Cases(NamedTuple):
    """One source's training rows: the conditioning set and, last, the response."""

    scores: np.ndarray
    """Minus infinity stands for a latent score somewhere below the edge."""
    edges: np.ndarray
    season: np.ndarray


def conditioning_set(variable: int, settings: Correction) -> np.ndarray:
    """Rows of (0 for the cell itself or 1 + its neighbour, variable, lag).

    This is the set of the paper's Algorithm 2 and the neighbours' step before, without which the model's
    persistence passes through its neighbours into the result.
    """
    terms = [(0, earlier, 1) for earlier in range(variable + 1) if settings.lag]
    terms += [(0, earlier, 0) for earlier in range(variable)]
    terms += [
        (1 + neighbour, earlier, lag)
        for neighbour in range(settings.neighbours)
        for earlier in range(variable + 1)
        for lag in range(1 + settings.lag)
    ]
    return np.array(terms, np.int64).reshape(-1, 3)


def spqr_of(variable: int, settings: Correction) -> Spqr:
    """A variable's network takes its conditioning set, the linear prediction, the source and the season."""
    return Spqr(len(conditioning_set(variable, settings)) + 3, settings)


def mean_below(edge: np.ndarray) -> np.ndarray:
    """Of a standard normal value below `edge`: what a zero counts as when others are conditioned on it."""
    edge = np.maximum(edge, -30)
    return -np.exp(-(edge**2) / 2 - log_ndtr(edge)) / np.sqrt(2 * np.pi)


def as_features(scores: np.ndarray, edge: np.ndarray) -> np.ndarray:
    """Scores with zeros at their mean and missing values at 0."""
    return np.nan_to_num(np.where(np.isneginf(scores), mean_below(edge), scores))


def train(sources: list[Cases], spqr: Spqr, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each source's (slopes..., intercept, spread), and the network.

    The reference is conditioned on latent scores, which correcting provides even for zeros. The model's
    are never known, so its zeros enter at their mean.
    """
    lines, inputs, responses = [], [], []
    for source, cases in enumerate(sources):
        hidden = np.isneginf(cases.scores)
        hidden[:, :-1] &= bool(source)
        latent, line = _regress_censored(cases, hidden, random)
        lines.append(line)
        mean = latent[:, :-1] @ line[:-2] + line[-2]
        responses.append(ndtr((latent[:, -1] - mean) / line[-1]))
        inputs.append(
            np.column_stack(
                [
                    _SET_SCALE * latent[:, :-1],
                    mean,
                    np.full(mean.size, 2 * source - 1),
                    _SET_SCALE * cases.season,
                ]
            )
        )
    return np.array(lines), spqr.train(np.concatenate(inputs), np.concatenate(responses), random)


def _regress_censored(
    cases: Cases, hidden: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """By stochastic expectation-maximisation of a joint normal. Returns the completed scores and the line."""
    latent, weights = as_features(cases.scores, cases.edges), 1 / (1 + np.abs(cases.season))
    size, rounds = latent.shape[1], _ROUNDS if hidden.any() else 1
    if len(latent) <= size + 1:
        return latent, np.append(np.zeros(size), 1).astype(np.float32)
    rows = [np.flatnonzero(column) for column in hidden.T]
    means, covariances = [], []
    for _ in range(rounds):
        means.append(np.average(latent, axis=0, weights=weights))
        latent -= means[-1]
        covariances.append(((latent.T * weights) @ latent + _RIDGE * np.eye(size)) / weights.sum())
        precision = np.linalg.inv(covariances[-1])
        for j in np.flatnonzero(hidden.any(axis=0)):
            spread = precision[j, j] ** -0.5
            centre = latent[rows[j], j] - latent[rows[j]] @ precision[j] * spread**2
            below = log_ndtr((cases.edges[rows[j], j] - means[-1][j] - centre) / spread)
            latent[rows[j], j] = centre + spread * ndtri_exp(below - random.exponential(size=below.size))
        latent += means[-1]
    mean, covariance = np.mean(means[rounds // 2 :], axis=0), np.mean(covariances[rounds // 2 :], axis=0)
    slopes = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    spread = np.sqrt(covariance[-1, -1] - slopes @ covariance[:-1, -1])
    return latent, np.array([*slopes, mean[-1] - slopes @ mean[:-1], spread], np.float32)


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
    edge: float,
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
                    feature = features[source, reads[i, 0], step - reads[i, 1]]
                    inputs[source, i] = _SET_SCALE * feature
                    means[source] += lines[source, i] * feature
                inputs[source, -3] = means[source]
            weights, dry = mixture(network, sizes, inputs), np.isinf(scores[step])
            residual = _normal_cdf(((edge if dry else scores[step]) - means[0]) / lines[0, -1])
            probability = cdf(integrals, weights[0], residual) * (uniform[step] if dry else 1.0)
            corrected = means[1] + lines[1, -1] * _normal_quantile(
                quantile(integrals, weights[1], probability)
            )
        result[step] = corrected
        features[1, own, step] = min(max(corrected, -_WIDEST_SCORE), _WIDEST_SCORE)
    return result
