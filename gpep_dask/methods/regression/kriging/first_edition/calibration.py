"""From kriged values to a distribution, fitted on leave-one-out cases.

The event probability is a logistic regression. The location is linear, and the variance a positive sum,
in their features; both minimise the CRPS. Features are arrays ``(feature, case)``.
"""

import numpy as np
from scipy.special import expit, ndtri

_LEVELS = (np.arange(20) + 0.5) / 20
_SCORES = ndtri(_LEVELS)
_SCORES /= _SCORES.std()  # so few quantiles would otherwise be too narrow
_PRIOR_CASES = 2.0
_BIAS_PENALTY = 10.0
_COVERAGE = 0.9
_TUNING_ALLOWANCE = 0.01  # the cases that chose the parameters are covered a little too easily


def fit_probability(features: np.ndarray, events: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Logistic coefficients by Newton's method, with a ridge towards `prior`."""
    coefficients = prior.astype(float)
    for _ in range(25):
        probability = expit(coefficients @ features)
        gradient = features @ (events - probability) - _PRIOR_CASES * (coefficients - prior)
        hessian = (features * probability * (1 - probability)) @ features.T + _PRIOR_CASES * np.eye(
            prior.size
        )
        step = np.linalg.solve(hessian, gradient)
        coefficients += step / max(1.0, np.abs(step).max())
    return coefficients


def fit_distribution(
    location: np.ndarray,
    variance: np.ndarray,
    observed: np.ndarray,
    poe: np.ndarray | None,
    exponent: float | None,
    start: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients of the location features and of the variance features.

    With `exponent` the distribution is of a Box-Cox root and `observed` are amounts; their mean is then
    held close to the observed one. With `poe`, the rest of the probability lies at zero.
    """
    from scipy.optimize import minimize

    count, split = observed.size, start[0].size
    initial = np.concatenate([start[0], np.log(start[1])])
    if count < 5:
        return start
    chance = np.ones(count) if poe is None else poe
    levels = 1 - chance[:, None] * (1 - _LEVELS)
    mass, total = chance[:, None] / _LEVELS.size, np.abs(observed).sum() + 1e-9

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        weights = np.exp(theta[split:])
        sigma = np.sqrt(weights @ variance + 1e-12)
        quantiles, slope = (theta[:split] @ location)[:, None] + sigma[:, None] * _SCORES, 1.0
        if exponent:
            roots = np.maximum(quantiles / exponent + 1, 1e-9)
            slope = roots ** (exponent - 1)
            quantiles = slope * roots
        tilt = (quantiles > observed[:, None]) - levels
        crps = 2 * np.sum(mass * tilt * (quantiles - observed[:, None])) + observed @ (1 - chance) ** 2 + 1e-9
        bias = (np.sum(mass * quantiles) - observed.sum()) / total if exponent else 0.0
        change = mass * slope * (2 * tilt / crps + 2 * _BIAS_PENALTY * bias / total)
        gradient = np.concatenate(
            [location @ change.sum(axis=1), weights * (variance @ (change @ _SCORES / (2 * sigma)))]
        )
        pull = _PRIOR_CASES / count * (theta - initial) * np.where(np.arange(theta.size) < split, 1, 0.1)
        return np.log(abs(crps)) + _BIAS_PENALTY * bias**2 + pull @ (theta - initial) / 2, gradient + pull

    bounds = [(value - 8, value + 8) for value in initial]
    best = minimize(
        loss, initial, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 80, "ftol": 1e-8}
    ).x
    coefficients, weights = best[:split], np.exp(best[split:])
    if poe is None and not exponent and count >= 100:
        # Errors have heavier tails than the normal of least CRPS, whose intervals cover too little.
        scores = np.abs(observed - coefficients @ location) / np.sqrt(weights @ variance + 1e-12)
        weights *= (
            np.clip(np.quantile(scores, _COVERAGE + _TUNING_ALLOWANCE) / ndtri((1 + _COVERAGE) / 2), 0.5, 2)
            ** 2
        )
    return coefficients, weights
