import numpy as np
import pytest
import xarray as xr

from gpep_dask import random_fields
from gpep_dask.numerics.ancestry import find_ancestry
from gpep_dask.numerics.vecchia import Covariance, conditional_weights
from tests import networks

GRID = networks.grid(24, 24)
DAYS = xr.date_range("2001-01-01", periods=200).values


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]


@pytest.mark.parametrize("length", [5, 50, 800])
@pytest.mark.parametrize("scattered", [False, True])
def test_the_implied_covariance_is_the_exponential(length, scattered):
    places = networks.stations(576) if scattered else GRID
    lat, lon = (one.values for one in xr.broadcast(places["lat"], places["lon"]))
    ancestry = find_ancestry(lat, lon, np.arange(576))
    weights, factor = conditional_weights(ancestry, Covariance(length)), np.zeros((577, 576))
    for point, parents in enumerate(ancestry.parents):
        factor[point] = weights[point, :-1] @ factor[parents]
        factor[point, point] = weights[point, -1]
    distances = networks.haversine(lat.reshape(-1, 1), lon.reshape(-1, 1), lat.ravel(), lon.ravel())
    covariance = factor[ancestry.wanted] @ factor[ancestry.wanted].T
    np.testing.assert_allclose(covariance, np.exp(-distances / length), atol=0.02)


def test_drawn_fields_have_their_moments_also_across_block_edges():
    chunks = {"lat": 12, "lon": 12, "time": 100, "member": 20}
    fields = random_fields(GRID, DAYS, 40, length=20, lag1=0.6, chunks=chunks).values
    assert fields.mean() == pytest.approx(0, abs=0.02)
    assert fields.var() == pytest.approx(1, abs=0.02)
    assert (fields > 2.326).mean() == pytest.approx(0.01, abs=0.001)
    step = networks.haversine(45, 10, 45 + 0.8 / 23, 10)
    for first, second in ((4, 5), (11, 12), (9, 14), (2, 20)):
        expected = np.exp(-(second - first) * step / 20)
        assert correlation(fields[:, :, first], fields[:, :, second]) == pytest.approx(expected, abs=0.02)
    assert correlation(fields[:, :-1], fields[:, 1:]) == pytest.approx(0.6, abs=0.01)
    assert correlation(fields[:, :-2], fields[:, 2:]) == pytest.approx(0.36, abs=0.01)
    assert correlation(fields[:, 99], fields[:, 100]) == pytest.approx(0.6, abs=0.06)
    assert correlation(fields[:-1], fields[1:]) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("target", [networks.grid(70, 60), networks.as_points(networks.grid(30, 30))])
def test_any_part_drawn_alone_equals_that_part_of_the_whole(target):
    whole = random_fields(target, DAYS[:40], 3, length=30, lag1=0.9)
    chunks = {"lat": 27, "lon": 31, "point": 400, "time": 7}
    part = random_fields(target, DAYS[9:20], [3], length=30, lag1=0.9, chunks=chunks)
    np.testing.assert_array_equal(part, whole[2:, 9:20])


def test_seeds_and_names_give_other_fields():
    first, reseeded, renamed = (
        random_fields(GRID, DAYS, length=5, **options) for options in ({}, {"seed": 1}, {"name": "other"})
    )
    assert abs(correlation(first, reseeded)) < 0.03 and abs(correlation(first, renamed)) < 0.03
