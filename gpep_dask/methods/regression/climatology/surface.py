"""The stations' normals anywhere, with their uncertainty. The twelve months are kriged as steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpep_dask.methods.regression.climatology.priors import Prior
from gpep_dask.methods.regression.kriging import covariance
from gpep_dask.methods.regression.kriging.kernels import KRIGED, NEAR_MEAN
from gpep_dask.methods.regression.kriging.slopes import HEIGHT_SCALE, REACH, Trends
from gpep_dask.methods.regression.kriging.trends import Kriged, TrendKriging, levelled
from gpep_dask.methods.regression.sites import Sites
from gpep_dask.numerics.lanes import to_lanes
from gpep_dask.numerics.regions import Regions
from gpep_dask.numerics.relief import FEATURES
from gpep_dask.numerics.seasons import MONTHS

_NEIGHBOURS = 40
_TUNING = covariance.Tuning(reports=10_000, pull=1.5, steps=(1.0, 0.5))
_NEAR_SHARE = 0.2  # of the nearest stations' errors in the variance
_RELIEF_REACH = 2000.0  # metres, for a ratio
_MUCH_WETTER = 0.9  # than the neighbours, as a logarithm. From there a normal levels off, at twice that
_UPLIFTED = np.isin(FEATURES, ["above_range", "above_region"])


@dataclass(frozen=True)
class Places:
    """Sites whose steps are the months, and what else is known of them."""

    sites: Sites
    relief: np.ndarray
    """``(site, feature)``; no features without a DEM."""
    given: np.ndarray | None
    """``(site, month)``: normals from elsewhere, on the scale of the learnt ones; NaN where they lack."""

    def take(self, rows: np.ndarray) -> "Places":
        """Some of them."""
        return Places(
            self.sites.take(rows), self.relief[rows], None if self.given is None else self.given[rows]
        )

    @property
    def trends(self) -> np.ndarray:
        """``(trend, site, month)``: those of the sites, then the relief."""
        return np.concatenate([self.sites.trends, self._relief_trends])

    @property
    def _relief_trends(self) -> np.ndarray:
        return np.repeat(self.relief.T[..., None], self.sites.dynamic.shape[2], axis=2)

    def with_priors(self, prior: Prior) -> Trends:
        """The `trends` of stations. Given normals already hold the effect of terrain."""
        if self.given is not None:
            prior = replace(prior, lapse=0.0, uplift=0.0)
        spreads = covariance.predictor_spreads(self.sites)
        if not self.relief.shape[1]:
            return Trends.of(self.sites, spreads, prior.lapse, prior.ratio)
        own = Trends.of(self.sites, spreads, prior.lapse * (not prior.uplift), prior.ratio)
        reach = _RELIEF_REACH if prior.ratio else REACH * HEIGHT_SCALE
        return own.plus(self._relief_trends, prior.uplift * _UPLIFTED, HEIGHT_SCALE, reach)

    def expected(self, prior: Prior) -> np.ndarray:
        """``(station, month)``: how normals should differ between them, before any report is seen."""
        trends = self.with_priors(prior)
        expected = np.tensordot(trends.prior, np.nan_to_num(trends.values[..., :MONTHS]), 1)
        if self.given is None:
            return expected
        return np.where(
            np.isnan(self.given), np.ma.masked_invalid(self.given).mean(axis=0).filled(0), self.given
        )


@dataclass(frozen=True)
class Surface:
    """One variable's climatology.

    Results are ``(field, site, month)``: the normal, its variance, and the share of that which is a gauge's.
    """

    stations: Places
    normals: np.ndarray
    """``(station, month)``, as logarithms for a ratio."""
    prior: Prior
    regions: Regions
    learnt: Mapping[str, Any]
    """From `learn`."""

    def learn(self, days: np.ndarray, outlier: float) -> dict[str, np.ndarray]:
        """`TrendKriging.learnt`, and each station's standardised `errors` and its `withheld` result.

        `days` are what each station's normals rest on, and `outlier` is the `Edition`'s.
        """
        start, trends = covariance.first_guess(self.stations.sites), self.stations.trends
        # Normals vary over longer distances than weather, and more of that is each site's own.
        start *= [2, 1, 2] + [0.5] * (start.size - 3)
        noise = 1 + self.prior.site_days / np.maximum(days, self.prior.site_days)
        learnt = {"covariance": np.tile(start, (len(self.regions), 1)), "noise": noise}
        learnt["covariance"][:] = self._kriging(learnt).tuned(start, _TUNING, np.arange(days.size))

        kriging = self._kriging(learnt)
        plain = kriging.withheld(trends)
        squares = np.ma.masked_invalid(np.square(kriging.errors(plain))).mean(axis=1)
        excess = np.ma.filled(squares / (outlier**2 * np.ma.median(squares) + 1e-12) - 1, 0).clip(0, 100)
        noise = noise + np.nan_to_num(excess * plain.variance[:, 0] / plain.nugget[:, 0])
        learnt = learnt | {"noise": noise, "usual_variance": kriging.usual_variance(plain)}

        kriging = self._kriging(learnt)
        errors = kriging.errors(kriging.withheld(trends))
        withheld = self._result(kriging.withheld(trends, errors), self.stations)
        return learnt | {"errors": errors[:, :MONTHS], "withheld": withheld}

    def at(self, targets: Places) -> np.ndarray:
        """Anywhere."""
        errors = to_lanes(self.learnt["errors"])
        return self._result(self._kriging(self.learnt).at(targets.sites, targets.trends, errors), targets)

    def without(self, stations: np.ndarray) -> np.ndarray:
        """At some stations, from the others."""
        normals = self.normals.copy()
        normals[stations] = np.nan
        return replace(self, normals=normals).at(self.stations.take(stations))

    def _kriging(self, learnt: Mapping[str, Any]) -> TrendKriging:
        stations, given = self.stations, self.stations.given
        responses = to_lanes(np.array([self.normals] if given is None else [self.normals - given, given]))
        trends = stations.with_priors(self.prior)
        return TrendKriging(stations.sites, responses, trends, self.regions, _NEIGHBOURS, learnt)

    def _result(self, kriged: Kriged, targets: Places) -> np.ndarray:
        normal, nearby = kriged.responses[0][KRIGED] + kriged.shift, kriged.responses[0][NEAR_MEAN]
        if self.prior.ratio:
            beyond = np.maximum(normal - nearby - _MUCH_WETTER, 0)
            normal = normal - beyond + levelled(beyond, _MUCH_WETTER)
        errors = _NEAR_SHARE * kriged.near_error + (1 - _NEAR_SHARE) * kriged.broad_error
        variance = kriged.variance * errors
        if targets.given is None:  # stations that agree say little of the heights above them
            variance = np.hypot(variance, np.square(self.prior.doubt * kriged.height_gap))
        else:
            given = to_lanes(targets.given)
            normal = normal + np.where(np.isnan(given), kriged.responses[1][KRIGED], given)
        return np.array([normal, variance, kriged.nugget * errors / (variance + 1e-30)])[..., :MONTHS]
