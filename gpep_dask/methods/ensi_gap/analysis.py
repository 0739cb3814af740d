"""The analysis of one tile (Lussana et al. 2021, section 2.2)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from gpep_dask.methods.ensi_gap.distributions import CensoredGamma, Gamma, Normal
from gpep_dask.methods.ensi_gap.kernels import solve_points
from gpep_dask.methods.ensi_gap.neighbours import compact_groups, nearest_sets, weighted_means
from gpep_dask.methods.ensi_gap.network import Network, earth_centred, mean_and_anomalies
from gpep_dask.methods.ensi_gap.pairs import features
from gpep_dask.methods.ensi_gap.products import field_names
from gpep_dask.methods.ensi_gap.settings import AnalysedVariable, EnsiGap
from gpep_dask.numerics.naming import exceedance_name, quantile_name

OUT_OF_REACH, UNDERDISPERSIVE, ADEQUATE, PERFECT = range(4)
"""A point's regime: no observation is near, the ensemble is too narrow, it is wide enough, or it has neither
spread nor errors."""

_POINTS_AT_ONCE = 2048
"""Their tables of some hundred neighbours each then take a few megabytes."""
_UPPER_ALLOWANCE = 10.0
"""The upper tail narrows where reports above the background make up under 1 / this of the variance."""
_REACH_EXPONENT = 18.0
"""An observation is out of reach where both of its correlations are below exp(-this)."""


class Prior(NamedTuple):
    """The error variances at some points before their analysis."""

    anomalies: np.ndarray
    """``(point, member)``."""
    variance: np.ndarray
    """The ensemble's, which is the sum of their squares."""
    unexplained: np.ndarray
    """The background's beyond the ensemble's."""
    noise: np.ndarray
    """That of an observation with an error factor of 1."""


class Neighbourhoods:
    """Some points' nearest observations, with what depends on their layout alone."""

    def __init__(
        self, points: np.ndarray, network: Network, settings: EnsiGap, without: np.ndarray | None = None
    ) -> None:
        """`without` is for each point the site that it lies at, and must not use."""
        self.network, self._points, self._settings = network, points, settings
        self._exponential = settings.scale_function == "exponential"
        self.scale, self.idi = np.full(len(points), settings.scale_max), np.zeros(len(points))
        self.in_reach = np.zeros(len(points), bool)
        if not network.tree.n:
            return
        more = int(without is not None)  # one more is found, to make up for the one left out
        self._index, squared, at_rank = nearest_sets(
            network.tree, points, settings.max_observations + more, settings.scale_neighbour + more
        )
        if without is not None:
            others = self._index != without[:, None]
            self._index, squared = (one[others].reshape(len(points), -1) for one in (self._index, squared))
        self.scale = np.sqrt(at_rank).clip(settings.scale_min, settings.scale_max)
        closest, width = squared.min(axis=1), 2 * settings.length**2
        scaled = np.sqrt(closest) / self.scale if self._exponential else closest / (2 * self.scale**2)
        self.in_reach = np.minimum(closest / width, scaled) < _REACH_EXPONENT
        # Gaussian weights, in place. Relative to the closest site's, they cannot all underflow.
        squared -= closest[:, None]
        squared *= -1 / (2 * (settings.variance_length or settings.length) ** 2)
        self._weights = np.exp(squared, out=squared)
        if settings.idi:
            ones, no_members = np.ones(len(points)), np.zeros((len(points), 0))
            prior = Prior(no_members, variance=0 * ones, unexplained=ones, noise=settings.eps2 * ones)
            self.idi, _ = self.solve(self.in_reach, prior, network.uniform)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Each point's localised mean of a quantity at the observations."""
        if not self.in_reach.any():
            return np.zeros(len(self._points))
        return self.in_reach * weighted_means(values, self._index, self._weights)

    def solve(self, needed: np.ndarray, prior: Prior, network: Network) -> np.ndarray:
        """The increment and the drop in variance of each point; 0 where not `needed`."""
        result = np.zeros((len(needed), 2))
        if needed.any():
            spreads = np.sqrt(prior.variance)
            result[needed] = solve_points(
                points=features(self._points[needed], prior.anomalies[needed], spreads[needed]),
                parameters=np.column_stack([prior.unexplained, prior.noise, self.scale, spreads])[needed],
                neighbours=self._index[needed],
                sites=network.features,
                reports=network.reports,
                length=self._settings.length,
                exponential=self._exponential,
            )
        return result.T


def analyse_points(
    background: np.ndarray, anomalies: np.ndarray, around: Neighbourhoods, network: Network, settings: EnsiGap
) -> dict[str, np.ndarray]:
    """Equations 5 to 20, from the `mean_and_anomalies` of the transformed background.

    With <.> the localised mean over a point's observations, and d their innovations:

        explained = nu <the ensemble's variance>
        unexplained = max(nu <d²> / (1 + eps2) - explained, 0)
        noise = eps2 (explained + unexplained)
    """
    explained = settings.nu * around.mean(network.variances)
    empirical = settings.nu * around.mean(network.innovations**2) / (1 + settings.eps2)
    unexplained, total = np.maximum(empirical - explained, 0), np.maximum(empirical, explained)
    regime = np.select(
        [~around.in_reach, total == 0, unexplained > 0], [OUT_OF_REACH, PERFECT, UNDERDISPERSIVE], ADEQUATE
    )
    needed = (total > 0) & np.isfinite(background)
    own = (anomalies**2).sum(axis=1)
    increment, drop = around.solve(needed, Prior(anomalies, own, unexplained, settings.eps2 * total), network)
    upper = sigma = np.sqrt(np.maximum(np.where(regime == PERFECT, 0, own + unexplained - drop), 0))
    if settings.bound_tail and unexplained.any():
        # Dry gauges under a wet background widen both tails alike, and the upper one comes back as rain that
        # nothing shows. It keeps only the variance that reports above the background support, and room to
        # reach the background.
        above = settings.nu * around.mean(np.maximum(network.innovations, 0) ** 2) / (1 + settings.eps2)
        supported = unexplained * np.minimum(_UPPER_ALLOWANCE * above / np.where(total > 0, total, 1), 1)
        share = np.divide(own + supported, own + unexplained, out=np.ones_like(own), where=unexplained > 0)
        upper = np.minimum(sigma * np.sqrt(share) + np.maximum(-increment, 0) / 2, sigma)
    return {
        "mu": background + increment,
        "sigma": sigma,
        "upper_sigma": upper,
        "ensemble_variance": explained,
        "unexplained_variance": unexplained,
        "regime": regime,
        "scale_length": around.scale,
        "idi": around.idi,
    }


def analyse_tile(
    background: np.ndarray,
    lat: np.ndarray,
    lon: np.ndarray,
    networks: Sequence[Network],
    variable: AnalysedVariable,
    settings: EnsiGap,
) -> np.ndarray:
    """From ``(member, step, space)`` to ``(field_names, step, space)``; NaN where no member has a value."""
    names, members = field_names(variable, settings), background.reshape(*background.shape[:2], -1)
    result = np.full((len(names), len(networks), lat.size), np.nan, np.float32)
    known = np.isfinite(members).any(axis=0) & np.isfinite(lat + lon).ravel()
    cells = np.flatnonzero(known.any(axis=0))
    points = earth_centred(lat.flat[cells], lon.flat[cells])
    for group in compact_groups(points, _POINTS_AT_ONCE):
        batch, around = cells[group], None
        for step, network in enumerate(networks):
            if around is None or not network.is_laid_out_like(around.network):
                around = Neighbourhoods(points[group], network, settings)
            values = members[:, step, batch]
            prior = mean_and_anomalies(network.transform.forward(values), settings.ensemble)
            fields = analyse_points(*prior, around, network, settings)
            analysis = distribution_at(fields, network, variable)
            if isinstance(analysis, Gamma) and settings.dry_mass:
                analysis = CensoredGamma.of(
                    analysis, fields["mu"], fields["sigma"], network.transform, fields["upper_sigma"]
                )
            fields |= _products(analysis, variable)
            fields["background"] = mean_and_anomalies(values, use_ensemble=False)[0]
            result[:, step, batch] = np.where(known[step, batch], [fields[name] for name in names], np.nan)
    return result.reshape(len(names), len(networks), *lat.shape)


def distribution_at(
    fields: Mapping[str, np.ndarray], network: Network, variable: AnalysedVariable
) -> Gamma | Normal:
    """From the results of `analyse_points`."""
    if variable.is_precipitation:
        return Gamma.fit(fields["mu"], fields["sigma"], network.transform, fields["upper_sigma"])
    return Normal(fields["mu"], fields["sigma"])


def _products(analysis: Gamma | Normal, variable: AnalysedVariable) -> dict[str, np.ndarray]:
    return {
        **vars(analysis),
        "median": analysis.at_score(0.0),
        **{quantile_name(level): analysis.at_score(special.ndtri(level)) for level in variable.quantiles},
        **{exceedance_name(value): analysis.exceedance(value) for value in variable.thresholds},
    }
