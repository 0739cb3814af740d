"""scikit-learn regressors and classifiers as estimators."""

import copy
import difflib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from gpep_dask.errors import InputError
from gpep_dask.methods.regression.neighbourhoods import Neighbours
from gpep_dask.methods.regression.sites import Network, Sites
from gpep_dask.numerics.hashing import key_of
from gpep_dask.numerics.sphere import wrap_longitude

_INDEPENDENT_OUTPUTS = {"LinearRegression", "Ridge"}  # fitting many steps at once equals fitting each


@dataclass(frozen=True)
class Learner:
    """An unfitted model, copied and seeded for every fit."""

    prototype: Any
    classifies: bool
    local: bool
    seed: int

    @classmethod
    def make(
        cls, given: Any, arguments: Mapping[str, Any], *, classifies: bool, local: bool, seed: int
    ) -> "Learner":
        """From a scikit-learn class name or any object with `fit` and `predict`, tried once on dummy data."""
        key = "estimator.classifier" if classifies else "estimator.name"
        maker = (
            _find_class(given, "classifier" if classifies else "regressor", key)
            if isinstance(given, str)
            else given
        )
        features = np.random.default_rng(0).random((60, 8))
        try:
            learner = cls(maker(**arguments) if isinstance(maker, type) else maker, classifies, local, seed)
            response = 1.0 * (features[:, 0] > 0.5) if classifies else features[:, 0] + 1
            learner._fit_predict(features, response, np.ones(60) if local else None, features[:2], 0)
        except (TypeError, ValueError, AttributeError) as error:
            needs = " A local model must take sample_weight." if local else ""
            raise InputError(
                f"{key} = {given!r} cannot be fitted with the arguments {dict(arguments)}: {error}. "
                f"Correct them or choose another estimator.{needs}"
            ) from error
        return learner

    def fit_globally(self, network: Network, response: np.ndarray, targets: Sites) -> np.ndarray:
        """One model of all reporting stations per step."""
        result = np.full((len(targets), response.shape[1]), np.nan, np.float32)
        for step, number in enumerate(network.steps):
            stations = np.flatnonzero(np.isfinite(response[:, step]))
            if stations.size:
                known, wanted = _features(network.sites, stations, targets, slice(None), step)
                result[:, step] = self._fit_predict(known, response[stations, step], None, wanted, number)
        return result

    def cross_predict(self, network: Network, response: np.ndarray, folds: int) -> np.ndarray:
        """Each report predicted by a global model of the other folds."""
        result = np.full_like(response, np.nan)
        for step, number in enumerate(network.steps):
            generator = np.random.default_rng(key_of(self.seed, "folds", number))
            stations = generator.permutation(np.flatnonzero(np.isfinite(response[:, step])))
            for fold in range(min(folds, stations.size) if stations.size > 1 else 0):
                held, kept = stations[fold::folds], np.delete(stations, slice(fold, None, folds))
                known, wanted = _features(network.sites, kept, network.sites, held, step)
                result[held, step] = self._fit_predict(known, response[kept, step], None, wanted, number)
        return result

    def fit_locally(
        self, batch: Neighbours, network: Network, response: np.ndarray, targets: Sites
    ) -> np.ndarray:
        """One weighted model of the neighbours per target and step."""
        result = np.zeros(batch.rows.shape, np.float32)
        together = type(self.prototype).__name__ in _INDEPENDENT_OUTPUTS and not len(targets.dynamic)
        for i, (cell, candidates) in enumerate(zip(batch.targets, batch.candidates, strict=True)):
            weights = batch.table[batch.rows[i]] * batch.reports[candidates].T
            groups: dict[bytes | int, list[int]] = {}
            for step in np.flatnonzero(batch.rows[i]).tolist():
                groups.setdefault(weights[step].tobytes() if together else step, []).append(step)
            for steps in groups.values():
                weight = weights[steps[0]].astype(float)
                stations = candidates[weight > 0]
                known, wanted = _features(network.sites, stations, targets, [cell], steps[0])
                values = response[stations][:, steps if together else steps[0]]
                scaled = weight[weight > 0] / weight.max()
                result[i, steps] = self._fit_predict(
                    known, values, scaled, wanted, network.steps[steps[0]]
                ).ravel()
        return result

    def _fit_predict(
        self,
        known: np.ndarray,
        response: np.ndarray,
        weights: np.ndarray | None,
        wanted: np.ndarray,
        step: int,
    ) -> np.ndarray:
        mean = np.average(response.astype(float), axis=0, weights=weights)
        if (response == response[0]).all() or not known.shape[1]:
            return np.repeat(mean[None], len(wanted), axis=0)
        model = copy.deepcopy(self.prototype)
        for name, value in getattr(model, "get_params", dict)().items():
            if name.endswith("random_state") and value is None:
                model.set_params(**{name: int(key_of(self.seed, step) >> np.uint64(33))})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # convergence warnings would repeat for every step
            try:
                model.fit(
                    known, response.astype(float), **({} if weights is None else {"sample_weight": weights})
                )
                return self._predict(model, wanted)
            except ValueError:
                if len(known) >= 30:
                    raise
                return np.repeat(mean[None], len(wanted), axis=0)  # too few stations for this learner

    def _predict(self, model: Any, features: np.ndarray) -> np.ndarray:
        if not self.classifies:
            return np.asarray(model.predict(features))
        if hasattr(model, "predict_proba"):
            return np.asarray(model.predict_proba(features))[:, -1]
        if hasattr(model, "decision_function"):
            return expit(model.decision_function(features))
        return np.clip(model.predict(features), 0, 1)


def _find_class(name: str, role: str, key: str) -> type:
    from sklearn.utils import all_estimators

    classes = dict(all_estimators(role))
    module, _, class_name = name.removeprefix("sklearn.").rpartition(".")
    if class_name in classes and classes[class_name].__module__.startswith(f"sklearn.{module}"):
        return classes[class_name]
    built_in = ["local-logistic"] if role == "classifier" else ["kriging", "local-regression"]
    known = built_in + [f"{found.__module__.split('.')[1]}.{title}" for title, found in classes.items()]
    closest = difflib.get_close_matches(name, known, 1, cutoff=0)[0]
    raise InputError(
        f"{key} = {name!r} is neither built in nor a scikit-learn {role}. Did you mean {closest!r}?"
    )


def _features(
    stations: Sites, rows: np.ndarray, targets: Sites, target_rows: Any, step: int
) -> tuple[np.ndarray, np.ndarray]:
    """Predictors that vary over the stations and are known at all of them. A target's gaps get their mean."""
    known, wanted = (
        np.column_stack([sites.static[which], sites.dynamic[:, which, step].T])
        for sites, which in ((stations, rows), (targets, target_rows))
    )
    x, y, _ = stations.positions[rows].sum(axis=0)
    for column in np.flatnonzero(stations.is_longitude):
        for features in (known, wanted):
            features[:, column] = wrap_longitude(features[:, column], np.degrees(np.arctan2(y, x)))
    usable = np.ptp(known, axis=0) > 0
    known, wanted = known[:, usable], wanted[:, usable]
    return known, np.where(np.isnan(wanted), known.mean(axis=0), wanted)
