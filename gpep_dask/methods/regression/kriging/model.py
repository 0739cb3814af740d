"""The kriging estimator: how its parameters are learnt, and its two passes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpep_dask.methods.regression.kriging import covariance
from gpep_dask.methods.regression.kriging.anomalies import Anomalies
from gpep_dask.methods.regression.kriging.distribution import distribution
from gpep_dask.methods.regression.kriging.editions import Edition
from gpep_dask.methods.regression.kriging.features import features_of, prior_coefficients
from gpep_dask.methods.regression.kriging.training import calibrate
from gpep_dask.methods.regression.kriging.trends import Kriged
from gpep_dask.methods.regression.settings import Variable
from gpep_dask.methods.regression.sites import Estimate, Network, Sites
from gpep_dask.methods.regression.transforms import Transform
from gpep_dask.numerics.lanes import padded
from gpep_dask.numerics.regions import Regions
from gpep_dask.numerics.seasons import SEASONS

_TARGET_STEPS = 150_000  # at a time, so that the temporary fields stay in the cache
_TUNING_REPORTS, _FEWEST_REGION_REPORTS = 30_000, 4000
_TUNING_STATIONS = 100  # of a region, about


def parameter_shapes(variable: Variable, regions: int) -> dict[str, dict[str, int]]:
    """The dimensions of what `KrigingModel.learn` gives, but for `noise`, which has one value per station."""
    by_region = {"kriging_region": regions}
    return {
        "covariance": by_region | {"term": len(covariance.SHAPE_PARAMETERS) + len(variable.predictors or ())},
        "spreads": {"term": len(variable.predictors or ()) + 1},
        "usual_variance": by_region,
        **{
            key: by_region | {"kriging_season": len(SEASONS), "term": len(features)}
            for key, features in prior_coefficients(variable).items()
        },
    }


@dataclass(frozen=True)
class KrigingModel:
    """Kriging about a climatology, calibrated by region and season on leave-one-out errors."""

    variable: Variable
    neighbours: int
    transform_at: Callable[[Sites], Transform]
    regions: Regions
    parameters: Mapping[str, Any]
    """From `learn`, and the `extremes` of `tails.learn_extremes`."""
    edition: Edition
    cell_km: float = 0.0

    def withhold(self, network: Network) -> tuple[Estimate, np.ndarray]:
        """Leave-one-out estimates, and their errors over the kriging deviation."""
        anomalies = self._anomalies(network)
        kriged, errors = self._leave_one_out(anomalies, self.parameters)
        return self._distribution(anomalies, kriged, network.sites), errors

    def predict(self, network: Network, errors: np.ndarray, targets: Sites) -> Estimate:
        """The distribution at each target."""
        anomalies, parts = self._anomalies(network), []
        kriging = anomalies.kriging(self.regions, self.neighbours, self.parameters)
        pieces = min(1 + len(targets) * network.values.shape[1] // _TARGET_STEPS, len(targets))
        for rows in np.array_split(np.arange(len(targets)), pieces):
            part = targets.take(rows)
            parts.append(
                self._distribution(anomalies, kriging.at(part, anomalies.trends(part), errors), part)
            )
        return Estimate.joined(parts)

    def learn(self, network: Network) -> dict[str, np.ndarray]:
        """The parameters, from a network's leave-one-out predictions."""
        anomalies, learnt = self._anomalies(network), self._tune(network)
        kriging = anomalies.kriging(self.regions, self.neighbours, learnt)
        plain = kriging.withheld(anomalies.trends(network.sites))
        learnt = learnt | {"usual_variance": kriging.usual_variance(plain)}
        if self.variable.occurrence or network.steps.size >= self.edition.noise_steps:
            learnt["noise"] = covariance.station_noise(
                kriging.errors(plain), plain.variance, plain.nugget[:, 0]
            )
        kriged, _ = self._leave_one_out(anomalies, learnt)
        features = features_of(anomalies, kriged, network.sites)
        return learnt | calibrate(anomalies, features, self.regions, self.edition)

    def _anomalies(self, network: Network) -> Anomalies:
        return Anomalies(self.variable, network, self.transform_at)

    def _tune(self, network: Network) -> dict[str, np.ndarray]:
        """Each region's covariance, on steps from all seasons."""
        sites, members = network.sites, self.regions.members(network.sites.positions)
        guesses = [covariance.first_guess(sites.take(own) if own.size > 3 else sites) for own in members]
        learnt = {"covariance": np.array(guesses), "noise": np.ones(len(sites))}
        learnt["spreads"] = self._anomalies(network).spreads()
        reports = max(_TUNING_REPORTS // len(members), _FEWEST_REGION_REPORTS)
        steps = padded(reports // int(np.clip(len(sites) // len(members), 1, _TUNING_STATIONS)))
        thinned = self._anomalies(network.thinned(steps, only_wet=self.variable.occurrence))
        kriging = thinned.kriging(self.regions, self.neighbours, learnt)
        tuning = covariance.Tuning(reports, pull=0.1, steps=(1.0, 0.5, 0.25), fewest_stations=60)
        tuned = [kriging.tuned(guess, tuning, own) for guess, own in zip(guesses, members, strict=True)]
        return learnt | {"covariance": np.array(tuned)}

    def _leave_one_out(self, anomalies: Anomalies, learnt: Mapping[str, Any]) -> tuple[Kriged, np.ndarray]:
        """The errors of a first pass give the spread in a second."""
        kriging = anomalies.kriging(self.regions, self.neighbours, learnt)
        trends = anomalies.trends(anomalies.network.sites)
        errors = kriging.errors(kriging.withheld(trends))
        return kriging.withheld(trends, errors), errors

    def _distribution(self, anomalies: Anomalies, kriged: Kriged, sites: Sites) -> Estimate:
        features = features_of(anomalies, kriged, sites)
        return distribution(anomalies, features, sites, self.regions, self.parameters, self.cell_km)
