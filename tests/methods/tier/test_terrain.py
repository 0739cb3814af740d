import numpy as np
import pytest
import xarray as xr

from gpep_dask import Tier
from gpep_dask.methods.tier.facets import find_facets
from gpep_dask.methods.tier.filters import gaussian, window_covariance
from gpep_dask.methods.tier.geometry import Frame
from gpep_dask.methods.tier.terrain import describe_terrain
from tests.methods.tier.landscapes import ridge


def terrain(grid, **settings):
    return describe_terrain(grid, Frame.of(grid), Tier(**settings))


@pytest.mark.parametrize(
    ("north", "east", "facet"), [(-1, 0, 1), (0, -1, 2), (1, 0, 3), (0, 1, 4), (0.1, 0.1, 5)]
)
def test_a_plane_faces_downhill(north, east, facet):
    grid = ridge()
    km = (grid["lat"] - 40) * 111.195, (grid["lon"] - 10) * 111.195 * np.cos(np.radians(40))
    found = terrain(grid.assign(elev=3000 + 10 * (north * km[0] + east * km[1])), dem_filter_passes=0)
    assert (found["facet"] == facet).all()
    np.testing.assert_allclose(found["gradient_n_s"], north / 100, rtol=1e-4, atol=1e-12)
    np.testing.assert_allclose(found["gradient_w_e"][0], east / 100, rtol=1e-4, atol=1e-12)


def test_small_facets_and_narrow_flats_join_a_neighbour():
    northward = np.where(np.arange(20) < 10, 0.01, -0.01)[:, None] + np.zeros(20)
    northward[3:5, 3:5], northward[10] = -0.01, 0
    found = find_facets(northward, 0 * northward, 1.0, Tier(small_facet=5, small_flat=0))
    assert (found[:11] == 3).all() and (found[11:] == 1).all()


def test_without_ocean_the_coast_is_nowhere():
    assert (terrain(ridge())["dist_to_coast"] == 0).all()


@pytest.mark.parametrize(
    ("lowered", "settings", "mask"),
    [(650, {}, -1), (0, {}, 0), (0, {"missing_is_ocean": True}, -1), (650, {"missing_is_ocean": False}, 0)],
)
def test_a_gap_at_the_border_is_ocean_if_its_shore_is_low(lowered, settings, mask):
    grid = (ridge() - lowered).where(ridge()["lon"] > 10.1)
    found = terrain(grid, **settings)
    assert (found["mask"][:, :2] == mask).all() and (found["mask"][:, 2:] == 1).all()
    assert found["dist_to_coast"][0, 5] == pytest.approx(
        -mask * 0.24 * 111.12 * np.cos(np.radians(40)), rel=1e-5
    )


def test_beyond_the_mountains_of_a_cut_out_region_is_no_ocean():
    grid = ridge() - 650
    found = terrain(grid.where((grid["lon"] > 10.1) & (grid["lon"] < 11.2) & (grid["lat"] < 40.9)))
    assert (found["mask"][:, :2] == -1).all() and (found["mask"][:, 20:] == 0).all()
    assert found["smooth_elev"][10, 19] > 1600


def test_a_void_is_no_ocean_and_digs_no_pit():
    holed = ridge()
    holed["elev"][10, 12] = np.nan
    found, whole = terrain(holed), terrain(ridge())
    assert found["mask"][10, 12] == 0 and np.isnan(found["smooth_elev"]).sum() == 1
    assert np.nanmax(abs(found["smooth_elev"] - whole["smooth_elev"])) < 10
    assert np.nanmax(found["dist_to_coast"]) == 0


def test_a_stated_spacing_is_used_only_for_square_cells():
    stated = ridge().assign(dx=xr.DataArray(2500.0, attrs={"units": "m"}))
    assert Frame.of(stated).cell_km == 2.5
    assert Frame.of(stated.assign(dy=4000.0)).cell_km == pytest.approx(0.045 * 111.195, rel=1e-5)


def test_an_even_filter_reaches_further_north_and_east():
    spike = np.zeros((9, 9))
    spike[4, 4] = 1
    smoothed = gaussian(spike, 4, 1.5, "nearest")
    assert np.flatnonzero(smoothed.sum(axis=0)).tolist() == [2, 3, 4, 5]
    assert smoothed.sum() == pytest.approx(1)


def test_the_window_covariance_skips_gaps_and_stops_at_the_border():
    first, second = np.random.default_rng(0).normal(size=(2, 7, 7))
    first[1, 1] = np.nan
    pairs = np.array([first[:3, :4].ravel(), second[:3, :4].ravel()])
    assert window_covariance(first, second, 2)[0, 1] == pytest.approx(
        np.cov(np.delete(pairs, 5, axis=1))[0, 1]
    )
