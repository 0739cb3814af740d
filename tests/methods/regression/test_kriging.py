from unittest import mock

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from gpep_dask import cross_validate, ensemble, regress
from gpep_dask.case.ensemble.synthetic import Mountains
from gpep_dask.methods.regression.kriging import kernels, trends
from gpep_dask.methods.regression.kriging.covariance import Kriging
from gpep_dask.methods.regression.settings import Estimator
from gpep_dask.methods.regression.sites import Sites
from tests import networks
from tests.methods.regression import twins


def sites_of(data):
    static = np.column_stack([data[name].values for name in ("lat", "lon", "elev")])
    return Sites.of(*static.T[:2], dict(zip(("lat", "lon", "elev"), static.T, strict=True)), 16)


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), gaps=st.sampled_from([0, 0.3]), most=st.sampled_from([8, 20, 50]))
def test_the_kernel_equals_a_dense_solution(seed, gaps, most):
    network = networks.with_gaps(networks.stations(40, 16, seed, t=networks.temperature), gaps, seed)
    stations, targets = sites_of(network), sites_of(networks.as_points(networks.grid(2, 2)))
    values, parameters = network["t"].values.T.copy(), np.array([40, 900, 0.1, 1.5, 0.7, 0.002])
    kriging = Kriging(stations, values[None], most)
    fields = kriging.at(targets, kriging.batches(targets, None), parameters, np.ones(40), values)
    for cell, step in np.ndindex(4, 16):
        expected = twins.kriged(stations.static, values[:, step], targets.static[cell], parameters, most)
        found = fields.responses[0, kernels.KRIGED, cell, step], fields.variance[cell, step]
        assert found == pytest.approx(expected, abs=1e-3)


def test_a_transect_has_no_step_where_the_neighbours_change():
    network = networks.stations(60, 16, t=networks.temperature, prcp=networks.rain)
    line = networks.grid(1, 4000)
    variables = {"t": "temperature", "prcp": "precipitation"}
    fit = regress(network, line, variables, estimator={"neighbours": 10}, chunks={"lon": 1000})
    for name, field in fit[["t_mu", "t_sigma", "prcp"]].compute().items():
        # Points 16 m apart: a station that entered with any weight would show as a jump.
        assert abs(field.diff("lon")).max() < 0.01 * (field.max() - field.min()), name


def test_kriging_is_calibrated_and_beats_local_regression():
    network = Mountains(80, 80, 0.02, seed=5).stations(150, 96, gaps=0.1)
    variables, validation = {"prcp": "precipitation", "tmin": "temperature"}, {"members": 60, "folds": 4}
    kriging, local = (
        cross_validate(network, variables, estimator=name, validation=validation)["scores"]
        .squeeze()
        .to_pandas()
        for name in ("kriging", "local-regression")
    )
    assert (kriging["crps"] < 0.95 * local["crps"]).all()
    assert abs(kriging.loc["prcp", "relative_bias"]) < 0.05
    assert 0.87 <= kriging.loc["tmin", "coverage_90"] <= 0.93
    joint = kriging[["area_spread_error_ratio", "total_spread_error_ratio"]]
    np.testing.assert_allclose(joint, 1, atol=0.25)


def test_a_lazy_ensemble_tunes_each_variable_once():
    network = networks.stations(t=networks.temperature)
    with mock.patch.object(trends, "tune", wraps=trends.tune) as tune:
        ensemble(regress(network, networks.grid(), {"t": "temperature"}), 2).compute()
    assert tune.call_count == 2  # the normals, and the anomalies


def test_errors_that_stay_with_a_place_become_persistent_members():
    random = np.random.default_rng(0)
    network = networks.stations(150, 160, t=random.normal(0, 1, 150) + random.normal(0, 1, (160, 150)))
    network["u"] = -network["t"] + random.normal(0, np.sqrt(2), (160, 150))
    fit = regress(network, networks.grid(2, 2), {"t": "temperature", "u": "temperature"}).compute()
    passing = (1 - fit["t_lasting_share"].mean()) * (1 - fit["t_persistence"])
    assert passing == pytest.approx(0.5, abs=0.1)
    assert fit["t_lag1"] == pytest.approx(0, abs=0.1)
    assert fit["correlation"].loc["t", "u"] == pytest.approx(-np.sqrt(0.5), abs=0.05)


def test_an_erratic_thermometer_counts_for_less_than_in_the_second_edition():
    truth = networks.stations(60, 96, t=networks.temperature)
    network = truth.copy(deep=True)
    network["t"][:, 0] += np.random.default_rng(0).normal(0, 4, 96)
    beside = xr.Dataset(coords={key: ("point", truth[key].values[:1]) for key in ("lat", "lon", "elev")})
    second, third = (
        abs(
            regress(network, beside, {"t": "temperature"}, estimator=one)["t"][:, 0] - truth["t"][:, 0]
        ).mean()
        for one in ({"edition": 2}, {})
    )
    assert third < 0.7 * second


def test_rounding_does_not_move_the_calibration_of_a_short_record():
    network = networks.with_gaps(networks.stations(30, 16, prcp=networks.rain), 0.05)
    plain, rounded = (
        regress(network * np.float32(factor), networks.grid(6, 6), {"prcp": "precipitation"})["prcp_mu"]
        for factor in (1, 1 + 3e-7)
    )
    np.testing.assert_allclose(plain, rounded, atol=5e-3)


def test_kriging_editions_do_not_change_what_write_knows_another_estimator_by():
    def token(name, **keys):
        return dask.base.tokenize(Estimator(name=name, **keys))

    assert token("local-regression") == token("local-regression", edition=2)
    assert token("kriging") != token("kriging", edition=2)
