"""The analysis as a distribution at each point: gamma for precipitation, normal otherwise."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy import special

from gpep_dask.methods.ensi_gap.anamorphosis import TRACE, Identity, gamma_at_score
from gpep_dask.methods.ensi_gap.curves import best_matches

QUANTILE_LEVELS = (np.arange(400) + 0.5) / 400

_SCORES = special.ndtri(QUANTILE_LEVELS)
_LOG_SHAPES = np.linspace(np.log(1e-3), np.log(1e6), 512)
"""Of the tabulated gamma distributions, from nearly always zero to nearly a point mass."""
_FITS_AT_ONCE = 32
"""Their quantiles stay in the processor's cache."""
_NEGLIGIBLE_RANGE = 6e-3
"""Of the quantiles, relative to their median: that of the largest shape."""


@dataclass(frozen=True)
class Normal:
    """Normal distributions; point masses where `sd` is 0."""

    mean: np.ndarray
    sd: np.ndarray

    def at_score(self, score: np.ndarray | float) -> np.ndarray:
        """The quantile at a standard normal score."""
        return self.mean + self.sd * score

    def exceedance(self, value: np.ndarray | float) -> np.ndarray:
        """The probability of more than `value`."""
        with np.errstate(all="ignore"):
            return np.where(self.sd == 0, self.mean > value, special.ndtr((self.mean - value) / self.sd))

    def rank(self, observed: np.ndarray, uniform: np.ndarray, trace: float) -> np.ndarray:
        """The probability of less than `observed`; `uniform` where a point mass hits it."""
        return np.where(
            (self.sd == 0) & np.isclose(self.mean, observed), uniform, 1 - self.exceedance(observed)
        )

    def crps(self, observed: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score, exactly (Gneiting et al. 2005)."""
        with np.errstate(all="ignore"):
            z = (observed - self.mean) / self.sd
            twice_density = np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2)
            unit = z * (2 * special.ndtr(z) - 1) + twice_density - 1 / np.sqrt(np.pi)
            return np.where(self.sd == 0, np.abs(observed - self.mean), self.sd * unit)


@dataclass(frozen=True)
class Gamma:
    """Gamma distributions; point masses at `mean` where `shape` and `rate` are NaN."""

    mean: np.ndarray
    shape: np.ndarray
    rate: np.ndarray

    @classmethod
    def fit(
        cls, mu: np.ndarray, sigma: np.ndarray, transform: Identity, upper: np.ndarray | None = None
    ) -> Self:
        """By least squares on 400 back-transformed quantiles of normal distributions (section 2.3).

        `upper` replaces `sigma` above the median.
        """
        upper = sigma if upper is None else upper
        half = _SCORES.size // 2
        ends = np.array([mu - sigma * _SCORES[-1], mu, mu + upper * _SCORES[-1]])
        # A point mass lies at the median. Where there is a spread, the fit's mean replaces it.
        lowest, mean, highest = np.maximum(transform.inverse(ends), 0)
        has_spread = highest - lowest > np.maximum(TRACE, _NEGLIGIBLE_RANGE * mean)
        shape = np.full(mu.shape, np.nan)
        fitted = np.flatnonzero(has_spread)
        for start in range(0, fitted.size, _FITS_AT_ONCE):
            part = fitted[start : start + _FITS_AT_ONCE]
            offsets = np.hstack([sigma[part, None] * _SCORES[:half], upper[part, None] * _SCORES[half:]])
            amounts = transform.inverse(mu[part, None] + offsets)
            rows, mean[part] = best_matches(np.maximum(amounts, 0, out=amounts), *_gamma_curves()).T
            shape[part] = np.exp(np.interp(rows, np.arange(_LOG_SHAPES.size), _LOG_SHAPES))
        return cls(mean, shape, shape / mean)

    @property
    def sd(self) -> np.ndarray:
        """The standard deviation."""
        return np.where(np.isnan(self.shape), 0 * self.mean, np.sqrt(self.shape) / self.rate)

    def at_score(self, score: np.ndarray | float) -> np.ndarray:
        """The quantile at a standard normal score."""
        return np.where(np.isnan(self.shape), self.mean, gamma_at_score(self.shape, score) / self.rate)

    def exceedance(self, value: np.ndarray | float) -> np.ndarray:
        """The probability of more than `value`."""
        spread = special.gammaincc(self.shape, np.maximum(value, 0) * self.rate)
        # An amount equal to the value must not exceed it by the rounding of the transform.
        return np.where(np.isnan(self.shape), np.heaviside(self.mean * (1 - 1e-6) - value, 0), spread)

    def rank(self, observed: np.ndarray, uniform: np.ndarray, trace: float) -> np.ndarray:
        """The probability of less than `observed`.

        A gauge reports all amounts up to `trace` as zero, so `uniform` spreads a zero over their probability,
        as it does a hit over that of a point mass.
        """
        below = 1 - self.exceedance(np.where(observed == 0, trace, observed))
        is_hit = np.isnan(self.shape) & np.isclose(self.mean, observed)
        return np.where(is_hit, uniform, np.where(observed == 0, uniform * below, below))

    def crps(self, observed: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score, exactly (Scheuerer and Möller 2015)."""
        below, below_next = (special.gammainc(self.shape + more, observed * self.rate) for more in (0, 1))
        spread = observed * (2 * below - 1) - self.mean * (2 * below_next - 1)
        spread -= 1 / (self.rate * special.beta(0.5, self.shape))
        return np.where(np.isnan(self.shape), np.abs(observed - self.mean), spread)


@dataclass(frozen=True)
class CensoredGamma(Gamma):
    """Gamma distributions whose quantiles are zero up to the level `dry`. Mean and sd are the gamma's."""

    dry: np.ndarray

    @classmethod
    def of(
        cls, gamma: Gamma, mu: np.ndarray, sigma: np.ndarray, transform: Identity, upper: np.ndarray
    ) -> Self:
        """With the probability that the arguments of `Gamma.fit` give to scores that come back as zero."""
        margin = transform.forward(np.zeros(1)) - mu
        with np.errstate(all="ignore"):
            dry = special.ndtr(margin / np.where(margin > 0, upper, sigma))
        of_point_mass = np.heaviside(-gamma.mean, 1)
        return cls(**vars(gamma), dry=np.where(np.isnan(gamma.shape), of_point_mass, np.nan_to_num(dry)))

    def at_score(self, score: np.ndarray | float) -> np.ndarray:
        """The quantile at a standard normal score."""
        return np.where(special.ndtr(score) <= self.dry, 0, super().at_score(score))

    def exceedance(self, value: np.ndarray | float) -> np.ndarray:
        """The probability of more than `value`."""
        return np.minimum(super().exceedance(value), 1 - self.dry * np.greater_equal(value, 0))

    def crps(self, observed: np.ndarray) -> np.ndarray:
        """The gamma's, with its integral changed below the amount c at which its distribution G is `dry`:

        the integral from 0 to c of (dry² - G²), less that from `observed` to c of 2 (dry - G).
        """
        shape, scaled = self.shape, observed * self.rate
        edge = special.gammaincinv(shape, self.dry)
        mean_below = special.gammainc(shape + 1, edge)  # as a share of the mean
        squares = self.mean * mean_below**2
        squares += special.gammainc(2 * shape + 1, 2 * edge) / (self.rate * special.beta(0.5, shape))
        gap = observed * (special.gammainc(shape, scaled) - self.dry)
        gap += self.mean * (mean_below - special.gammainc(shape + 1, scaled))
        return super().crps(observed) + np.where(np.isnan(shape), 0, squares - 2 * gap * (scaled < edge))


def distribution_of(fields: Mapping[str, np.ndarray]) -> Gamma | Normal:
    """From `mean` with `shape`, `rate` and perhaps `dry`, or with `sd`."""
    kind = CensoredGamma if "dry" in fields else Gamma if "shape" in fields else Normal
    return kind(**{name: np.asarray(fields[name], float) for name in kind.__dataclass_fields__})


@cache
def _gamma_curves() -> tuple[np.ndarray, np.ndarray]:
    """The quantiles of gamma distributions of mean 1, scaled to unit length, and their lengths."""
    shapes = np.exp(_LOG_SHAPES)[:, None]
    curves = special.gammaincinv(shapes, QUANTILE_LEVELS) / shapes
    curves[curves < 1e-30] = 0  # their products would be denormal numbers, which are slow
    norms = np.linalg.norm(curves, axis=1)
    return curves / norms[:, None], norms
