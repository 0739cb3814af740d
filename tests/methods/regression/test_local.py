import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from gpep_dask import Interpolation, regress
from tests import networks
from tests.methods.regression import twins

LOCAL = {"name": "local-regression"}
TARGET = networks.as_points(networks.grid(2, 2))


def features_of(sites):
    return np.column_stack([sites[name].values for name in ("lat", "lon", "elev")])


@settings(max_examples=8)
@given(
    seed=st.integers(0, 1000),
    gaps=st.sampled_from([0, 0.1, 0.4]),
    most=st.integers(14, 30),
    radius=st.sampled_from([25.0, 100.0]),
)
def test_estimates_and_probabilities_equal_scikit_learn(seed, gaps, most, radius):
    network = networks.with_gaps(networks.stations(50, 18, seed, t=networks.temperature), gaps, seed)
    estimator = LOCAL | {"neighbours": most, "min_neighbours": 12, "radius": radius}
    fit = regress(network, TARGET, {"t": {"threshold": 10}}, estimator=estimator)[["t", "t_poe"]].compute()
    features = features_of(network)
    for step in (0, 7, 17):
        values = network["t"].values[step]
        for cell, place in enumerate(features_of(TARGET)):
            rows, weights = twins.neighbours(
                network, np.isfinite(values), place, most=most, fewest=12, radius=radius
            )
            expected = twins.linear(features[rows], values[rows], weights, place)[0]
            assert fit["t"].values[step, cell] == pytest.approx(expected, abs=1e-3)
            expected = twins.logistic(features[rows], values[rows] > 10, weights, place)
            assert fit["t_poe"].values[step, cell] == pytest.approx(expected, abs=1e-3)


def test_probabilities_converge_where_one_or_two_stations_differ():
    network, estimator = networks.stations(35, 48), LOCAL | {"weights": "1"}
    random, target = np.random.default_rng(0), networks.as_points(networks.grid(1, 1))
    for name in "abcde":
        network[name], target[name] = ("station", random.standard_t(2, 35)), ("point", random.normal(size=1))
    names = ["lat", "lon", "elev", *"abcde"]
    features, place = (np.column_stack([one[name] for name in names]) for one in (network, target))
    scores = random.normal(size=(48, 8)) @ (features / features.std(axis=0)).T
    wet = scores.argsort(axis=1).argsort(axis=1) < np.resize([1, 2, 3, 33], 48)[:, None]
    network["v"] = ("time", "station"), 1.0 * wet
    fit = regress(network, target, {"v": {"threshold": 0, "predictors": names}}, estimator=estimator)
    expected = [twins.logistic(features, events, np.ones(35), place[0]) for events in wet]
    np.testing.assert_allclose(special.logit(fit["v_poe"][:, 0]), special.logit(expected), atol=0.01)


@pytest.mark.parametrize("uncertainty", ["leave-one-out", "residuals", "k-fold"])
def test_each_kind_of_sigma_equals_its_definition(uncertainty):
    network = networks.with_gaps(networks.stations(t=networks.temperature), 0.15)
    estimator = LOCAL | {"neighbours": 20, "uncertainty": uncertainty, "folds": 4}
    found = regress(network, TARGET, {"t": "temperature"}, estimator=estimator)["t_sigma"].values
    values = network["t"].values[3]
    for cell, place in enumerate(features_of(TARGET)):
        chosen = twins.neighbours(network, np.isfinite(values), place, most=20)
        expected = twins.sigma(network, features_of(network), values, *chosen, uncertainty, 4, most=20)
        assert found[3, cell] == pytest.approx(expected, abs=1e-3)


def test_a_weight_formula_is_used():
    network = networks.stations(10, t=networks.temperature)
    estimator = LOCAL | {"weights": "1 / dist**2"}
    fit = regress(network, TARGET, {"t": {"predictors": []}}, estimator=estimator)
    weights = networks.haversine(45.1, 10.1, network["lat"].values, network["lon"].values) ** -2
    np.testing.assert_allclose(fit["t"][:, 0], network["t"].values @ weights / weights.sum(), rtol=1e-5)


@pytest.mark.parametrize("late", [False, True])
def test_box_cox_before_or_after_the_fit(late):
    network = networks.stations(12, prcp=networks.rain)
    variable = {"kind": "precipitation", "predictors": [], "transform_after_fit": late}
    fit = regress(network, TARGET, {"prcp": variable}, estimator=LOCAL | {"weights": "1"})
    amounts = network["prcp"].values
    roots = amounts.mean(axis=1) ** 0.25 if late else (amounts**0.25).mean(axis=1)
    np.testing.assert_allclose(fit["prcp_mu"][:, 0], 4 * (roots - 1), atol=1e-4)
    np.testing.assert_allclose(fit["prcp"][:, 0], roots**4, atol=1e-4)


@pytest.mark.parametrize(("name", "tolerance"), [("local-regression", 1e-3), ("kriging", 0.1)])
def test_a_dynamic_predictor_is_interpolated_in_space_and_time(name, tolerance):
    times = xr.date_range("2001-01-01", periods=11, freq="2D")
    axes = {"time": times, "lat": np.linspace(46.1, 44.9, 13), "lon": np.linspace(9.9, 11.1, 13)}
    model = xr.DataArray(np.random.default_rng(0).normal(size=(11, 13, 13)), axes)
    network, target = networks.stations(60), networks.grid()
    network["t"] = 5 + 2 * model.interp(time=network["time"], lat=network["lat"], lon=network["lon"]).variable
    fit = regress(network, target, {"t": "temperature"}, estimator=name, predictors={"model": model})
    expected = 5 + 2 * model.interp(time=network["time"], lat=target["lat"], lon=target["lon"])
    np.testing.assert_allclose(fit["t"], expected, atol=tolerance)


def test_a_dynamic_predictor_is_dropped_where_it_is_constant_or_missing():
    network = networks.stations(t=networks.temperature)
    values = np.ones((10, 2, 2))
    values[3] = np.nan
    model = xr.DataArray(values, {"time": network["time"].values[:10], "lat": [44, 47], "lon": [9, 12]})
    predictors = {"model": (model, Interpolation(transform="boxcox"))}
    with_it, without = (
        regress(network, TARGET, {"t": "temperature"}, estimator=LOCAL, predictors=given)["t"]
        for given in (predictors, None)
    )
    np.testing.assert_allclose(with_it, without, atol=1e-4)
