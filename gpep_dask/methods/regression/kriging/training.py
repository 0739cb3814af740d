"""The calibration's coefficients, from a sample of leave-one-out cases."""

from typing import Any

import numpy as np

from gpep_dask.methods.regression.kriging import calibration
from gpep_dask.methods.regression.kriging.anomalies import Anomalies
from gpep_dask.methods.regression.kriging.calibration import Cases, Term
from gpep_dask.methods.regression.kriging.editions import Edition
from gpep_dask.methods.regression.kriging.features import Features, event_chance, prior_coefficients
from gpep_dask.numerics.regions import Regions
from gpep_dask.numerics.seasons import season_weights

_MOST_CASES = 30_000
_HEAVY_LEVELS = [0.998, 0.9993]
_LOG_ODDS_UNIT = 3.0  # a change of this costs about as much likelihood as a deviation does in a mean
_WITHOUT_UNITS = ("constant", "kriging")


def calibrate(
    anomalies: Anomalies, features: Features, regions: Regions, edition: Edition
) -> dict[str, np.ndarray]:
    """Each term's table, from the features at the network's own stations."""
    variable, network = anomalies.variable, anomalies.network
    stations, steps, chances = _choose_cases(anomalies, features)
    seasons = season_weights(network.calendar).T[steps]
    cases = Cases(regions.weights(network.sites.positions)[stations], seasons, 1 / chances)

    def sampled(field: Any) -> np.ndarray:
        return np.broadcast_to(field, network.values.shape)[stations, steps].astype(float)

    def term(key: str, unit: float | None, **sizes: float) -> Term:
        priors = prior_coefficients(variable)[key]
        start = np.array([value * sizes.get(name, 1) for name, value in priors.items()])
        return Term(np.array([sampled(features.terms[key][name]) for name in priors]), start, unit)

    spreads = features.terms["variance"]
    size = sampled(spreads["broad"] + spreads["normal"]).sum() / max(stations.size, 1) + 1e-12
    location, variance = (
        term("location", np.sqrt(size)),
        term("variance", None, **dict.fromkeys(_WITHOUT_UNITS, size)),
    )
    forward = anomalies.transform_at(network.sites).forward
    if not variable.occurrence:
        location = location._replace(least=0.7)
        tables = calibration.fit_normal(
            location, variance, sampled(forward(network.values) - features.base), cases
        )
        return {"location": tables[0], "variance": tables[1]}

    events, odds = sampled(network.events(variable.event_threshold or 0)), term("probability", _LOG_ODDS_UNIT)
    probability = calibration.fit_probability(odds, events, cases, edition)
    parts = zip(
        prior_coefficients(variable)["probability"], cases.parts(probability, odds.features), strict=True
    )
    poe, factor = event_chance(dict(parts))
    factor = factor * sampled(features.factor)
    if variable.transform == "boxcox":
        amounts = calibration.Amounts(events * sampled(network.values), poe, factor)
        reports = network.values[np.isfinite(network.values)]
        heavy = np.quantile(reports, _HEAVY_LEVELS) if reports.size else np.zeros(0)
        tables = calibration.fit_amounts(
            location, variance, amounts, heavy, variable.exponent, cases, edition
        )
    else:
        scaled = network.values.copy()
        scaled[stations, steps] /= factor
        wet = events > 0
        location, variance = (one._replace(features=one.features[:, wet]) for one in (location, variance))
        tables = calibration.fit_normal(location, variance, sampled(forward(scaled))[wet], cases.take(wet))
    return {"probability": probability, "location": tables[0], "variance": tables[1]}


def _choose_cases(anomalies: Anomalies, features: Features) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their stations and steps, and the chance that each had of being chosen."""
    values = anomalies.network.values
    usable = np.isfinite(values + features.kriged.variance + features.climate.normal)
    interest = np.ones(usable.sum())
    if anomalies.variable.occurrence:
        usable &= features.wet_share > 0
        # Heavy rain is rare and decides the score, so more of it is sampled.
        amounts = np.maximum(values[usable], 0)
        interest = 0.3 + np.sqrt(amounts * amounts.size / (amounts.sum() + 1e-9)) + features.wet_share[usable]
    chances = np.minimum(interest * _MOST_CASES / max(interest.sum(), 1), 1)
    chosen = np.random.default_rng(0).random(chances.size) < chances
    stations, steps = np.nonzero(usable)
    return stations[chosen], steps[chosen], chances[chosen]
