import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

from gpep_dask import InputError, InputWarning, fuse
from gpep_dask.methods.fusion import problem
from gpep_dask.methods.fusion.anchoring import Anchored
from gpep_dask.methods.fusion.calibration import FACTOR_PRIOR
from gpep_dask.methods.fusion.posterior import Posterior
from gpep_dask.numerics.cells import positions
from gpep_dask.numerics.sphere import EARTH_RADIUS_KM, unit_vectors
from tests import networks

SHORT = {"sweeps": 30, "chains": 2, "segments": 2}
MONTHS = 18


def world():
    """Two products that are too dry and share a smooth error, gauges with noise of 4 mm, and the truth."""
    random, target = np.random.default_rng(0), networks.grid(12, 12)
    cells = np.indices((12, 12)).reshape(2, -1).T

    def field(length):
        return random.normal(size=(MONTHS, 144)) @ np.linalg.cholesky(np.exp(-cdist(cells, cells) / length)).T

    axes = {"time": xr.date_range("2001", periods=MONTHS, freq="MS"), **target["elev"].coords}
    truth, shared_error = (
        xr.DataArray(one.reshape(MONTHS, 12, 12), axes, ("time", "lat", "lon"), attrs={"units": "mm"})
        for one in (random.uniform(100, 160, (MONTHS, 1)) + 20 * field(5), 8 * field(8))
    )
    seen = truth + shared_error
    products = {"a": seen - 30 + random.normal(0, 3, seen.shape), "b": seen.coarsen(lat=2, lon=2).mean() - 15}
    at_cells = truth.stack(station=("lat", "lon")).reset_index("station")
    gauges = at_cells + random.normal(0, 4, at_cells.shape)
    return products, target, gauges.isel(station=random.permutation(144)), truth


def test_gauges_remove_the_bias_that_all_products_share_with_honest_deviations(forbid_compute):
    products, target, gauges, truth = world()
    used, unseen = gauges[:, :40].copy(), gauges[:, 40:]
    used[5] = np.nan
    with forbid_compute():
        lazy = [
            fuse(products, target, stations=used, settings=SHORT | {"draws": 20}, chunks=chunks)
            for chunks in ({}, {"lat": 5, "time": 7})
        ]
    result = lazy[0].compute()
    xr.testing.assert_allclose(lazy[1].compute(), result, rtol=1e-4)
    errors, unanchored = (
        one["prcp"] - truth for one in (result, fuse(products, target, settings=SHORT).compute())
    )
    assert abs(errors.mean()) < 1 and abs(errors[5].mean()) < 12 and unanchored.mean() < -25
    assert errors.std() < unanchored.std()
    assert [float(result[f"{key}_discrepancy"].mean()) for key in "ab"] == pytest.approx([-30, -15], abs=1.5)
    assert result["prcp_sd"][5].mean() > 1.3 * result["prcp_sd"][4].mean()
    assert (result["prcp_predictive_sd"] > result["prcp_sd"]).all()
    at_gauges = result.sel(lat=unseen["lat"], lon=unseen["lon"])
    assert 0.85 < (abs(at_gauges["prcp"] - unseen) < 1.645 * at_gauges["prcp_predictive_sd"]).mean() < 0.95
    assert float(result["prcp_draws"].std("member").mean()) == pytest.approx(
        float(result["prcp_sd"].mean()), rel=0.1
    )


def test_the_anchored_surface_equals_dense_kriging():
    _, target, gauges, _ = world()
    gauges, heights = gauges[:, :30].assign_coords(elev=("station", np.zeros(30))), np.zeros(144)
    draws = np.random.default_rng(1).normal(100, 5, (MONTHS, 3, 1, 1))
    basis = np.stack(np.indices((12, 12)), -1).reshape(144, 2).astype("f4") / 100
    flat = target.assign(elev=0 * target["elev"])
    surface = Posterior(flat, np.ones((12, 12), bool), basis, np.zeros(2), np.array([0.0, 1.0]), draws, False)
    anchored = Anchored(surface, gauges, 0)
    known, (lat, lon) = anchored.calibration, (one.ravel() for one in positions(target))
    found = anchored.at(lat, lon, heights, 0)(3)

    lat, lon = np.append(gauges["lat"], lat), np.append(gauges["lon"], lon)
    products = surface.design(lat, lon, np.zeros(lat.size)) @ draws[3, :, 0, 0]
    month, places = anchored._months[3], EARTH_RADIUS_KM * unit_vectors(lat, lon)
    trend = np.column_stack([np.ones(lat.size), np.zeros(lat.size), products - products[:30].mean()])
    prior = products + trend @ known.loadings(month) @ known.means
    covariance = trend @ known.trend_covariance(month) @ trend.T
    covariance += known.sds[3] ** 2 * np.exp(-cdist(places, places) / known.length)
    inverse, misses = (
        np.linalg.inv(covariance[:30, :30] + known.sds[4] ** 2 * np.eye(30)),
        gauges.values[3] - prior[:30],
    )
    gain = covariance[30:, :30] @ inverse
    factor = (FACTOR_PRIOR + misses @ inverse @ misses) / (FACTOR_PRIOR + 28)
    np.testing.assert_allclose(found.mean, prior[30:] + gain @ misses, rtol=1e-5)
    variance = factor * np.diag(covariance[30:, 30:] - gain @ covariance[:30, 30:])
    np.testing.assert_allclose(found.sd**2, variance, rtol=1e-3)


def test_one_product_and_one_dry_gauge_are_enough_and_no_gauge_is_not():
    products, target, gauges, _ = world()
    far = gauges[:, :2].assign_coords(lat=gauges["lat"][:2] + np.array([0, 20]))
    with pytest.warns(InputWarning, match="1 of 2 gauges"):
        result = fuse({"b": products["b"]}, target, stations=0 * far, settings=SHORT)["prcp"].compute()
    assert result.notnull().all() and result.mean() < 0.5 * products["b"].mean()
    with pytest.raises(InputError, match="No gauge on the target"):
        fuse(products, target, stations=far[:, 1:])
    with pytest.raises(InputError, match="needs gauges"):
        fuse(products, target, settings={"anchor": "stations"})
    assert "prcp_predictive_sd" not in fuse(
        {"stations": products["a"], **products}, target, settings={"anchor": "stations"}
    )


def test_a_product_of_many_cells_is_modelled_in_blocks(monkeypatch):
    monkeypatch.setattr(problem, "MOST_DENSE_CELLS", 0)
    products, target, _, _ = world()
    settings = SHORT | {"max_cells": 40, "anchor": "b"}
    blocked, whole = (
        fuse(products, target, settings=settings | {"coarsen": coarsen})["a_discrepancy"].values
        for coarsen in (True, False)
    )
    assert blocked.shape == whole.shape and (blocked[:, ::2] == blocked[:, 1::2]).all()
    assert whole.mean() < -12 and blocked.mean() == pytest.approx(whole.mean(), abs=1.5)
