import numpy as np
import pytest
import xarray as xr
from scipy import stats

from gpep_dask import InputError, ensemble, regress
from gpep_dask.methods.ensemble import blocks
from tests import networks

GIVEN = {"length": 8, "lag1": 0.5}


def fit_of(variables, frequency="D", steps=31, **options):
    columns = {name: networks.rain if name == "prcp" else networks.temperature for name in variables}
    network = networks.stations(40, steps, frequency=frequency, **columns)
    return regress(
        network, networks.grid(12, 12), variables, estimator="local-regression", **options
    ).compute()


@pytest.mark.parametrize("exponent", [4, 3])
def test_members_equal_the_equations_applied_to_their_fields(exponent):
    rain = {"kind": "precipitation", "exponent": exponent, "max": 15, **GIVEN}
    fit = fit_of({"prcp": rain, "t": GIVEN})
    members = ensemble(fit, 2, keep_fields=True).compute().astype(float)
    expected = fit["t_mu"].values + fit["t_sigma"].values * members["t_rnd"].clip(-3.99, 3.99)
    np.testing.assert_allclose(members["t"], expected, atol=1e-4)
    poe, level = fit["prcp_poe"].values.astype(float), stats.norm.cdf(members["prcp_rnd"])
    stretched = stats.norm.ppf(np.clip((level - 1 + poe) / np.maximum(poe, 1e-30), 3e-5, 1 - 3e-5))
    roots = np.maximum((fit["prcp_mu"].values + fit["prcp_sigma"].values * stretched) / exponent + 1, 0)
    expected = np.where(level > 1 - poe, np.clip(roots**exponent, 0.1, 15), 0)
    np.testing.assert_allclose(members["prcp"], expected, atol=2e-3)


@pytest.mark.parametrize("at_once", [2, 5])
def test_members_that_are_drawn_together_equal_those_drawn_alone(monkeypatch, at_once):
    fit = fit_of({"prcp": {"kind": "precipitation", **GIVEN}, "t": GIVEN | {"lag1": 0.9}})
    alone = ensemble(fit, 5, keep_fields=True, chunks={"member": 1}).compute()
    monkeypatch.setattr("gpep_dask.methods.ensemble.fields.members_at_once", lambda *_: at_once)
    xr.testing.assert_identical(ensemble(fit, 5, keep_fields=True, chunks={"member": 5}).compute(), alone)


def test_members_are_wet_as_often_as_the_probability_says():
    fit = fit_of({"prcp": {"kind": "precipitation", **GIVEN}})
    frequency, poe = (ensemble(fit, 200)["prcp"] > 0).mean("member").values, fit["prcp_poe"].values
    for low in np.arange(0, 1, 0.2):
        chosen = (poe >= low) & (poe <= low + 0.2)
        assert frequency[chosen].mean() == pytest.approx(poe[chosen].mean(), abs=0.01)


def field_correlations(fit, names):
    members = ensemble(fit, 60, keep_fields=True).compute()
    fields = np.array([members[f"{name}_rnd"].values.ravel() for name in names])
    return fields @ fields.T / fields.shape[1]


def test_linked_variables_have_their_cross_correlation():
    fit = fit_of(
        {"child": {**GIVEN, "link": "parent", "link_correlation": -0.6}, "parent": GIVEN, "free": GIVEN}
    )
    expected = [[1, -0.6, 0], [-0.6, 1, 0], [0, 0, 1]]
    np.testing.assert_allclose(field_correlations(fit, ["child", "parent", "free"]), expected, atol=0.03)


def test_a_full_correlation_matrix_holds():
    matrix = [[1, 0.5, -0.3], [0.5, 1, 0.4], [-0.3, 0.4, 1]]
    fit = fit_of(dict.fromkeys("abc", GIVEN), correlation={"matrix": matrix})
    np.testing.assert_allclose(field_correlations(fit, "abc"), matrix, atol=0.03)


def test_an_impossible_matrix_is_refused():
    with pytest.raises(InputError, match="positive semi-definite"):
        fit_of(dict.fromkeys("abc", GIVEN), correlation={"matrix": [[1, 1, -1], [1, 1, 1], [-1, 1, 1]]})


@pytest.mark.parametrize("frequency", ["h", "D", "MS"])
def test_lags_count_steps_and_respect_a_gap(frequency):
    fit = fit_of({"t": GIVEN}, frequency, 24).drop_isel(time=np.arange(2, 24, 3))
    fields = ensemble(fit, 100, keep_fields=True)["t_rnd"].values
    assert np.mean(fields[:, ::2] * fields[:, 1::2]) == pytest.approx(0.5, abs=0.03)
    assert np.mean(fields[:, 1:-1:2] * fields[:, 2::2]) == pytest.approx(0.25, abs=0.03)


def test_the_cap_holds_members_near_the_largest_neighbour():
    fit = fit_of({"prcp": {"kind": "precipitation", "cap": True}})
    ceiling = np.maximum(((fit["prcp_max"] + 0.2 * fit["prcp_sigma"]) / 4 + 1) ** 4, 0.1)
    excess = (ensemble(fit, 30)["prcp"] - ceiling).values
    assert excess.max() == pytest.approx(0, abs=1e-4)


def test_derived_extremes_never_cross():
    network = networks.stations(t=networks.temperature, span=networks.rain)
    fit = regress(network, networks.grid(), {"t": "temperature", "span": "temperature-range"})
    members = ensemble(fit, 10, derived={"low": "t - span / 2", "high": "t + span / 2"}).compute()
    assert (members["low"] <= members["high"]).all()
    np.testing.assert_allclose(members["high"] - members["low"], members["span"], atol=1e-4)


@pytest.mark.parametrize("estimator", ["local-regression", "kriging"])
def test_some_days_run_alone_equal_those_days_of_the_month(estimator):
    network = networks.with_gaps(networks.stations(40, 31, t=networks.temperature, prcp=networks.rain), 0.1)
    variables, days = {"t": "temperature", "prcp": "precipitation"}, slice("2001-01-10", "2001-01-20")
    month = ensemble(regress(network, networks.grid(), variables, estimator=estimator), 3)
    fit = regress(network, networks.grid(), variables, estimator=estimator, time=days, chunks={"lat": 4})
    alone = ensemble(fit, 3, chunks={"member": 1, "time": 4, "lon": 5})
    xr.testing.assert_equal(alone.compute(), month.sel(time=days).compute())


def test_members_drawn_a_step_at_a_time_are_the_same(monkeypatch):
    """So are those of a large tile, where a step's spare lanes hold the next step's cells."""
    fit = fit_of({"prcp": {"kind": "precipitation", "cap": True, **GIVEN}, "t": GIVEN})
    fit = fit.isel(lat=slice(3), lon=slice(3))
    together = ensemble(fit, 2).compute()
    monkeypatch.setattr(blocks, "_VALUES_PER_STRIP", 1)
    xr.testing.assert_identical(ensemble(fit, 2).compute(), together)
