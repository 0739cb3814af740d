import numpy as np
import pytest
import xarray as xr

from gpep_dask.numerics import correlations
from gpep_dask.numerics.autoregression import plan_bridge
from gpep_dask.numerics.sphere import unit_vectors
from gpep_dask.numerics.steps import step_length, step_numbers
from tests import networks


@pytest.mark.parametrize("lag1", [0, 0.3, -0.6, 0.85, 0.999, 1])
def test_a_bridge_has_exactly_the_autoregressive_covariance(lag1):
    steps = np.array([-3, -1, 0, 1, 2, 7, 127, 128, 129, 11000, 11001])
    bridge = plan_bridge(steps, lag1)
    weights = np.eye(len(bridge.nodes), dtype=np.float32)
    bridge.correlate(weights)
    covariance = weights[bridge.rows] @ weights[bridge.rows].T
    np.testing.assert_allclose(covariance, float(lag1) ** np.abs(steps[:, None] - steps), atol=1e-5)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("frequency", ["h", "D", "MS"])
def test_step_numbers_show_a_gap(calendar, frequency):
    times = xr.date_range("2000-02-01", periods=40, freq=frequency, calendar=calendar).values
    times = np.delete(times, [5, 6])
    assert np.diff(step_numbers(times, step_length(times))).tolist() == [1] * 4 + [3] + [1] * 32


def test_lags_do_not_cross_a_gap():
    # Each pair repeats its value, and the next pair has the opposite sign.
    values, steps = np.repeat([1.0, -1] * 5, 2)[None], np.arange(30).reshape(10, 3)[:, :2].ravel()
    assert correlations.lag1_correlations(values, steps) == pytest.approx(1)


def test_pair_correlations_equal_those_of_pandas():
    series = networks.with_gaps(networks.stations(8, 50, t=networks.temperature), 0.3)["t"]
    np.testing.assert_allclose(correlations.pair_correlations(series.values.T), series.to_pandas().corr())


def test_a_planted_correlation_length_is_recovered():
    network = networks.stations(50, 3000)
    positions = unit_vectors(network["lat"], network["lon"])
    length = correlations.correlation_length(networks.gaussian_field(network, 35).T, positions)
    assert length == pytest.approx(35, rel=0.05)
