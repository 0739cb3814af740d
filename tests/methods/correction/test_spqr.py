import numpy as np
import pytest
from scipy import stats

from gpep_dask import Correction
from gpep_dask.methods.correction.ordering import earlier_neighbours, max_min_order
from gpep_dask.methods.correction.spqr import Spqr, cdf, loss_and_gradient, mixture, quantile


def test_the_gradient_equals_finite_differences():
    random, spqr = np.random.default_rng(0), Spqr(3, Correction(hidden=(4, 3), splines=5))
    network = random.normal(0, 0.5, spqr.weights).astype(np.float32)
    cases = random.normal(size=(20, 3)).astype(np.float32), spqr.densities(random.random(20))
    gradient = np.zeros_like(network)
    loss_and_gradient(network, spqr.sizes, *cases, gradient)
    steps = 1e-3 * np.eye(spqr.weights, dtype=np.float32)
    up, down = (
        np.array(
            [loss_and_gradient(network + sign * step, spqr.sizes, *cases, gradient[:0]) for step in steps]
        )
        for sign in (1, -1)
    )
    assert (abs(gradient) > 2e-3).sum() > 10
    np.testing.assert_allclose(gradient, (up - down) / 2e-3, atol=3e-4)


def test_a_network_learns_a_skewed_conditional_distribution():
    random, spqr = np.random.default_rng(0), Spqr(1, Correction())
    given = random.uniform(-1, 1, (8000, 1))
    network = spqr.train(given, random.beta(4 + 2 * given[:, 0], 4 - 2 * given[:, 0]), random)
    for value in (-0.8, 0.0, 0.7):
        weights = mixture(network, spqr.sizes, np.array([[value]], np.float32))[0]
        for level in (0.1, 0.5, 0.9):
            found = quantile(spqr.integrals, weights, level)
            assert found == pytest.approx(stats.beta.ppf(level, 4 + 2 * value, 4 - 2 * value), abs=0.03)
            assert cdf(spqr.integrals, weights, found) == pytest.approx(level)


def test_order_and_neighbours_equal_their_definitions():
    positions = np.random.default_rng(0).random((80, 3))
    distances, order = np.linalg.norm(positions[:, None] - positions, axis=2), max_min_order(positions)
    parents = earlier_neighbours(positions, order, 5)
    for turn in range(1, 80):
        cell, before = order[turn], order[:turn]
        assert cell == distances[before].min(axis=0).argmax()
        assert (
            parents[cell][parents[cell] >= 0].tolist()
            == before[distances[cell, before].argsort()][:5].tolist()
        )
