"""The estimator of Clark and Slater (2006) and Tang et al. (2024), with its scikit-learn variants."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpep_dask.methods.regression.design import Predictors
from gpep_dask.methods.regression.learners import Learner
from gpep_dask.methods.regression.linear import regress_linear, residual_spread
from gpep_dask.methods.regression.logistic import regress_logistic
from gpep_dask.methods.regression.neighbourhoods import Neighbours, Search, collect
from gpep_dask.methods.regression.settings import Estimator, Variable
from gpep_dask.methods.regression.sites import Estimate, Network, Sites
from gpep_dask.methods.regression.spread import spread_and_largest
from gpep_dask.methods.regression.transforms import Transform
from gpep_dask.numerics.expression import Expression

_SHORTEST_KM = 1e-3  # so that a formula may divide by the distance


def weighted_search(estimator: Estimator) -> Search:
    """The estimator's neighbours and weight formula."""
    formula = Expression(estimator.weights)

    def weigh(distances: np.ndarray, farthest: np.ndarray, _full: np.ndarray) -> np.ndarray:
        maxdist = np.maximum(estimator.radius, farthest + 1)
        return formula.evaluate({"dist": np.maximum(distances, _SHORTEST_KM), "maxdist": maxdist})

    return Search(
        estimator.min_neighbours or estimator.neighbours, estimator.neighbours, estimator.radius, weigh
    )


@dataclass(frozen=True)
class LocalModel:
    """mu by regression, poe by classification, sigma from the neighbours' errors."""

    variable: Variable
    estimator: Estimator
    transform_at: Callable[[Sites], Transform]
    regressor: Learner | None
    """None for the compiled one, and likewise the classifier."""
    classifier: Learner | None

    def withhold(self, network: Network) -> tuple[Estimate, np.ndarray]:
        """Leave-one-out estimates (k-fold for a global learner), and their errors in model space."""
        stations, own = network.sites, np.arange(len(network.sites))
        fields = self._fit(network, None, stations, own)
        errors = self._finish(fields, stations).mu - self.transform_at(stations).forward(network.values)
        if self.estimator.uncertainty == "leave-one-out":
            values = self._regressed(network)
            batches = weighted_search(self.estimator).batches(
                stations.positions, np.isfinite(values), stations.positions, own
            )
            fields[2:] = collect(
                batches, fields[2:].shape, lambda batch: spread_and_largest(batch, errors, values)
            )
        return self._finish(fields, stations), errors

    def predict(self, network: Network, errors: np.ndarray, targets: Sites) -> Estimate:
        """The distribution at each target."""
        return self._finish(self._fit(network, errors, targets, None), targets)

    def _regressed(self, network: Network) -> np.ndarray:
        if self.variable.transform_after_fit:
            return network.values
        return self.transform_at(network.sites).forward(network.values)

    def _fit(
        self, network: Network, errors: np.ndarray | None, targets: Sites, own: np.ndarray | None
    ) -> np.ndarray:
        """The regressed value, poe, sigma and the neighbours' largest value."""
        estimator, threshold = self.estimator, self.variable.event_threshold
        values = self._regressed(network)
        events = None if threshold is None else network.events(threshold)
        known_errors = np.zeros_like(values) if errors is None else errors
        predictors = Predictors.between(network.sites, targets)
        learners = [(0, self.regressor, values), (1, self.classifier, events)]

        def fit_batch(batch: Neighbours) -> np.ndarray:
            fields = np.zeros((4, *batch.rows.shape), np.float32)
            if self.regressor is None:
                fields[0] = regress_linear(batch, predictors, values)
            if events is not None and self.classifier is None:
                fields[1] = regress_logistic(batch, predictors, events, estimator.ridge)
            for field, learner, response in learners:
                if learner and learner.local and response is not None:
                    fields[field] = learner.fit_locally(batch, network, response, targets)
            fields[2:] = spread_and_largest(batch, known_errors, values)
            if estimator.uncertainty != "leave-one-out":
                folds = estimator.folds if estimator.uncertainty == "k-fold" else 0
                in_model_space = self.transform_at(network.sites).forward(network.values)
                fields[2] = residual_spread(batch, predictors, in_model_space, folds)
            return fields

        batches = weighted_search(estimator).batches(
            network.sites.positions, np.isfinite(values), targets.positions, own
        )
        fields = collect(batches, (4, len(targets), values.shape[1]), fit_batch)
        for field, learner, response in learners:
            if learner and not learner.local and response is not None:
                fields[field] = (
                    learner.fit_globally(network, response, targets)
                    if own is None
                    else learner.cross_predict(network, response, estimator.folds)
                )
        return fields

    def _finish(self, fields: np.ndarray, targets: Sites) -> Estimate:
        regressed, poe, sigma, largest = fields
        transform, bounds = self.transform_at(targets), self.variable.bounds
        if self.variable.transform_after_fit:
            value = np.clip(regressed, *bounds)
            mu, largest = transform.forward(value), transform.forward(largest)
        else:
            low, high = (_transformed_bound(transform, bound, regressed) for bound in bounds)
            mu = np.clip(regressed, low, high)
            value = np.clip(transform.inverse(mu), *bounds)
        return Estimate(mu, sigma, None if self.variable.event_threshold is None else poe, value, largest)


def _transformed_bound(transform: Transform, bound: float, like: np.ndarray) -> np.ndarray | float:
    return bound if np.isinf(bound) else transform.forward(np.full_like(like, bound))
