"""From kriged values to a distribution, fitted on leave-one-out cases by region and season.

The log odds of an event and the location are linear, and the variance is a positive sum, in their features.
Each has a table of coefficients ``(region, season, feature)``, of which a case uses a smooth blend. Regions
and seasons with few cases keep to the coefficients of the whole record.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr, ndtri

from gpep_dask.methods.regression.kriging.editions import Edition
from gpep_dask.methods.regression.transforms import BoxCox

_LEVELS = (np.arange(20, dtype=np.float32) + 0.5) / 20
_SCORES = ndtri(_LEVELS) / ndtri(_LEVELS).std()  # so few quantiles would otherwise be too narrow
_NORMAL_PRIOR_CASES = 4.0
_POOLING_CASES = 400.0  # at which a region or season goes half its own way
_BIAS_PENALTY = 10.0
_SPREAD_PENALTY = 0.2
_COVERAGE = 0.9
_TUNING_ALLOWANCE = 0.005  # the cases that chose the parameters are covered a little too easily

Loss = Callable[..., tuple[float, list[np.ndarray]]]
"""From each term's value at the cases, to the loss and its gradient by each."""


class Term(NamedTuple):
    """A linear predictor."""

    features: np.ndarray
    """``(feature, case)``."""
    start: np.ndarray
    """The prior coefficients."""
    unit: float | None = None
    """How large an error in it is; None if the coefficients are positive, and change by factors."""
    least: float = 0.01
    """In units: how large a feature may be elsewhere, however small it is at the cases."""


@dataclass(frozen=True)
class Cases:
    """Where the cases lie, and how many reports each stands for."""

    regions: np.ndarray
    """``(case, region)`` weights."""
    seasons: np.ndarray
    """``(case, season)`` weights."""
    weights: np.ndarray

    def take(self, rows: np.ndarray) -> "Cases":
        """Some of them."""
        return Cases(self.regions[rows], self.seasons[rows], self.weights[rows])

    @property
    def blend(self) -> np.ndarray:
        """``(case, region and season)``."""
        product = self.regions[:, :, None] * self.seasons[:, None]
        return product.reshape(len(product), self.regions.shape[1] * self.seasons.shape[1])

    def parts(self, table: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Each feature's part in a term, as ``(feature, case)``."""
        return (self.blend @ table.reshape(-1, len(features))).T * features


def _fit(terms: list[Term], cases: Cases, loss: Loss, prior_cases: float) -> list[np.ndarray]:
    """Each term's table: its start, plus departures of the whole, each region, each season and each pair."""
    from scipy.optimize import minimize

    regions, seasons, count = cases.regions.shape[1], cases.seasons.shape[1], cases.weights.size
    if count < 5:
        return [np.tile(term.start, (regions, seasons, 1)) for term in terms]
    blend, shares = cases.blend, cases.weights / cases.weights.sum()
    pairs = np.eye(regions * seasons).reshape(-1, regions, seasons)
    effects = np.hstack([np.ones((len(pairs), 1)), pairs.sum(axis=2), pairs.sum(axis=1), np.eye(len(pairs))])
    pull = np.append(prior_cases, np.full(effects.shape[1] - 1, _POOLING_CASES))[:, None] / count
    # In these units the loss curves about equally in all directions, so that the search is short.
    step = 1 / np.sqrt((shares @ np.square(blend @ effects))[:, None] + pull)
    axes = [_whitening(term, shares) for term in terms]
    splits = np.cumsum([term.start.size for term in terms])

    def tables(theta: np.ndarray) -> list[np.ndarray]:
        departures = np.split(effects @ (step * theta), splits[:-1], axis=1)
        return [
            term.start * np.exp(np.clip(one @ axis, -12, 12))
            if term.unit is None
            else term.start + one @ axis
            for term, one, axis in zip(terms, departures, axes, strict=True)
        ]

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        theta = flat.reshape(len(step), -1)
        current = tables(theta)
        values = (
            np.einsum("kc,kc->c", table.T @ blend.T, term.features)
            for term, table in zip(terms, current, strict=True)
        )
        total, slopes = loss(*values)
        gradients = [
            (((term.features * slope) @ blend).T * (table if term.unit is None else 1)) @ axis.T
            for term, table, slope, axis in zip(terms, current, slopes, axes, strict=True)
        ]
        force = pull * np.square(step) * theta
        return total + np.sum(force * theta) / 2, (step * (effects.T @ np.hstack(gradients)) + force).ravel()

    options = {"maxiter": 60, "ftol": 1e-7}
    best = minimize(
        objective, np.zeros(len(step) * splits[-1]), jac=True, method="L-BFGS-B", options=options
    ).x
    return [table.reshape(regions, seasons, -1) for table in tables(best.reshape(len(step), -1))]


def _whitening(term: Term, shares: np.ndarray) -> np.ndarray:
    """Rows of coefficients that each change the term by about one unit, independently of the others."""
    if term.unit is None:
        return 2.5 * np.eye(term.start.size)
    moments = (term.features * shares) @ term.features.T
    return term.unit * np.linalg.inv(
        np.linalg.cholesky(moments + np.diag(0.01 * np.diag(moments) + (term.least * term.unit) ** 2 + 1e-12))
    )


def fit_probability(odds: Term, events: np.ndarray, cases: Cases, edition: Edition) -> np.ndarray:
    """By likelihood."""
    shares = cases.weights / cases.weights.sum()

    def loss(logits: np.ndarray) -> tuple[float, list[np.ndarray]]:
        return shares @ (np.logaddexp(0, logits) - events * logits), [shares * (expit(logits) - events)]

    return _fit([odds], cases, loss, edition.prior_cases)[0]


def fit_normal(location: Term, variance: Term, observed: np.ndarray, cases: Cases) -> list[np.ndarray]:
    """By CRPS, and then widened until nine in ten cases lie within the 90 % interval."""

    def loss(mu: np.ndarray, square: np.ndarray) -> tuple[float, list[np.ndarray]]:
        sigma = np.sqrt(square + 1e-12)
        z = (observed - mu) / sigma
        tilt, width = 2 * ndtr(z) - 1, (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi)
        crps = cases.weights @ (sigma * (z * tilt + width)) + 1e-9
        return np.log(crps), [-tilt * cases.weights / crps, width / (2 * sigma) * cases.weights / crps]

    locations, variances = _fit([location, variance], cases, loss, _NORMAL_PRIOR_CASES)
    if observed.size < 100:
        return [locations, variances]
    # Errors have heavier tails than the normal of least CRPS, whose intervals cover too little.
    sigma = np.sqrt(cases.parts(variances, variance.features).sum(axis=0) + 1e-12)
    scores = np.abs(observed - cases.parts(locations, location.features).sum(axis=0)) / sigma
    shares = cases.blend.T + _POOLING_CASES / observed.size
    reached = [
        np.quantile(scores, _COVERAGE + _TUNING_ALLOWANCE, weights=one * cases.weights, method="inverted_cdf")
        for one in shares
    ]
    widening = np.clip(np.array(reached) / ndtri((1 + _COVERAGE) / 2), 0.5, 2)
    return [locations, variances * np.square(widening).reshape(*variances.shape[:2], 1)]


class Amounts(NamedTuple):
    """At each case."""

    observed: np.ndarray
    poe: np.ndarray
    factor: np.ndarray
    """What takes the fitted distribution's amounts to the observed scale."""


def fit_amounts(
    location: Term,
    variance: Term,
    amounts: Amounts,
    heavy: np.ndarray,
    exponent: float,
    cases: Cases,
    edition: Edition,
) -> list[np.ndarray]:
    """Of a Box-Cox root, with the rest of the probability at zero: by the CRPS of the amounts.

    CRPS alone would leave them dry, and says little of storms. So their mean is held close to the observed
    one in each region and season, their variance to the squared error, and their frequency above each of
    the `heavy` amounts to the observed one.
    """
    poe, observed, weights = amounts.poe, amounts.observed / amounts.factor, cases.weights * amounts.factor
    levels = (1 - poe[:, None] * (1 - _LEVELS)).astype(np.float32)
    share, seen = poe / _LEVELS.size, observed.astype(np.float32)[:, None]
    limits = BoxCox(exponent).forward(heavy[:, None] / amounts.factor)
    passed = (amounts.observed > heavy[:, None]) @ cases.weights
    at_zero = weights @ (observed * (1 - poe) ** 2) + 1e-9
    blend = cases.blend + _POOLING_CASES / max(observed.size, 1)
    totals = (weights * observed) @ blend + 1e-9

    def loss(mu: np.ndarray, square: np.ndarray) -> tuple[float, list[np.ndarray]]:
        sigma = np.sqrt(square + 1e-12)
        centre, width = ((one / exponent).astype(np.float32)[:, None] for one in (mu + exponent, sigma))
        roots = np.maximum(centre + width * _SCORES, np.float32(1e-6))
        slopes = roots * roots * roots if exponent == 4 else roots ** np.float32(exponent - 1)
        quantiles = slopes * roots
        tilts = (quantiles > seen) - levels
        means = share * quantiles.sum(axis=1)
        crps = abs(2 * (weights * share) @ np.einsum("cq,cq->c", tilts, quantiles - seen) + at_zero)
        biases = (weights * means) @ blend / totals - 1
        spread = abs(weights @ (share * np.einsum("cq,cq->c", quantiles, quantiles) - means**2)) + 1e-9
        error = weights @ np.square(means - observed) + 1e-9
        misfit = np.log(spread / error / edition.spread_allowance)
        total = (
            np.log(crps) + _BIAS_PENALTY * np.average(biases**2, weights=totals) + _SPREAD_PENALTY * misfit**2
        )

        # Half the derivative by each quantile, per unit of its weight.
        pull = 2 * _SPREAD_PENALTY * misfit
        by_mean = _BIAS_PENALTY * (blend @ biases) / totals.sum() - pull * (
            means / spread + (means - observed) / error
        )
        change = (
            tilts / np.float32(crps)
            + np.float32(pull / spread) * quantiles
            + by_mean.astype(np.float32)[:, None]
        )
        by_centre, by_width = ((slopes * change) @ np.column_stack([np.ones_like(_SCORES), _SCORES])).T
        tail, by_mu, by_square = _exceedance_misfit(mu, sigma, limits, cases.weights * poe, passed)
        return total + edition.tail_penalty * tail, [
            2 * weights * share * by_centre + edition.tail_penalty * by_mu,
            weights * share * by_width / sigma + edition.tail_penalty * by_square,
        ]

    return _fit([location, variance], replace(cases, weights=weights), loss, edition.prior_cases)


def _exceedance_misfit(
    mu: np.ndarray, sigma: np.ndarray, limits: np.ndarray, weights: np.ndarray, passed: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """A penalty on passing `limits` other than `passed` times, and its gradient by mean and variance."""
    z = (mu - limits) / sigma
    expected = ndtr(z) @ weights + 1
    misfits = np.log(expected / (passed + 1))
    slopes = (2 * misfits / expected)[:, None] * weights * np.exp(-z * z / 2) / (np.sqrt(2 * np.pi) * sigma)
    return (
        float(misfits @ misfits),
        slopes.sum(axis=0),
        -(slopes * z).sum(axis=0) / (2 * sigma),
    )
