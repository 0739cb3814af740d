import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gpep_dask import InputError, InputWarning, tier
from tests.methods.tier.landscapes import hills, noisy_stations, ridge, stations_on

PRCP, TEMP = {"prcp": "precipitation"}, {"temp": "temperature"}
SHARP = {"dem_filter_passes": 0, "filter_size": 3, "filter_spread": 1}


def solve(stations, grid, variables=PRCP | TEMP, **options):
    return tier(stations, grid, variables, diagnostics=True, **options).compute(scheduler="synchronous")


@pytest.fixture(scope="module")
def case():
    return noisy_stations(hills()), hills()


@pytest.mark.parametrize("intercept", [False, True])
def test_recovers_a_planted_lapse_rate(intercept):
    stations = stations_on(ridge(), temp=lambda at: 20 - 0.0072 * at["elev"])
    result = solve(stations, ridge(), TEMP, settings={"regression_intercept": intercept})
    np.testing.assert_allclose(result["temp_final_slope"], -7.2, atol=1e-4)
    np.testing.assert_allclose(result["temp"], 20 - 0.0072 * result["smooth_elev"], atol=1e-4)
    assert result["temp_slope_uncertainty"].max() < 1e-4


def test_recovers_an_inversion():
    def profile(at):
        return 0.008 * at["elev"].clip(max=1100) - 0.006 * (at["elev"] - 1100).clip(min=0)

    settings = SHARP | {"layer_search_length": 50, "inversion_height": 600}
    result = solve(stations_on(ridge(), 500, temp=profile), ridge(), TEMP, settings=settings)
    low, high = result["elev"] < 800, result["elev"] > 1500
    assert set(result["inversion_layer"].values[low]) == {1} and set(
        result["inversion_layer"].values[high]
    ) == {2}
    assert np.median(result["temp_final_slope"].values[low]) == pytest.approx(8, abs=0.01)
    assert np.median(result["temp_final_slope"].values[high]) == pytest.approx(-6, abs=0.01)
    assert abs(result["temp"] - profile(result)).values[low | high].mean() < 0.05


def test_recovers_a_rain_shadow():
    def rain(at):
        return xr.where(at["lon"] < 11.22, 100 + 0.12 * at["elev"], 20 + 0.015 * at["elev"])

    stations = stations_on(ridge(), 300, prcp=rain)
    off_the_crest = stations.isel(station=stations["elev"] < 2500)
    # So narrow a filter would set off feathering, which reshapes the slopes on purpose.
    result = solve(off_the_crest, ridge(), PRCP, settings=SHARP | {"max_grad": 100})
    west, east = result.isel(lon=slice(17)), result.isel(lon=slice(24, None))
    assert (west["facet"] == 4).all() and (east["facet"] == 2).all()
    for side, slope in ((west, 120), (east, 15)):
        np.testing.assert_allclose(side["prcp_slope"], slope, rtol=1e-5)
        assert abs(side["prcp"] / rain(side) - 1).mean() < 0.01


def test_the_regression_intercept_puts_the_first_pass_on_the_line():
    """Across the crest the base estimate mixes both sides, but the facet's own line does not."""
    stations = stations_on(ridge(), 300, temp=lambda at: 20 - 0.006 * at["elev"] + 5 * (at["lon"] > 11.17))
    errors = []
    for intercept in (False, True):
        west = solve(stations, ridge(), TEMP, settings=SHARP | {"regression_intercept": intercept}).isel(
            lon=18
        )
        errors.append(abs(west["temp_raw"] - (20 - 0.006 * west["elev"])).median())
    assert errors[1] < 1e-4 < 0.1 < errors[0]


@pytest.mark.parametrize("legacy", [False, True])
def test_is_lazy_and_the_same_for_any_chunks(case, legacy, forbid_compute):
    stations, grid = case
    settings = {"legacy": legacy, "filter_size": 6, "cov_window": 4, "max_grad": 0.3}
    with forbid_compute():
        lazy = tier(
            stations.chunk(), grid.chunk(lat=5), PRCP | TEMP,
            settings=settings, diagnostics=True, chunks={"lat": 11, "lon": 20},
        )  # fmt: skip
    xr.testing.assert_identical(lazy.compute(), solve(*case, settings=settings))


def test_the_direction_of_the_axes_does_not_matter(case):
    stations, grid = case
    settings, flip = {"filter_size": 4, "max_grad": 0.3}, dict.fromkeys(("lat", "lon"), slice(None, None, -1))
    flipped = solve(stations, grid.isel(flip).transpose("lon", "lat"), settings=settings)
    xr.testing.assert_allclose(flipped.isel(flip), solve(*case, settings=settings), atol=1e-5)


def test_a_curvilinear_grid_across_the_date_line_gives_the_same(case):
    stations, grid = case
    lat, lon = (one.values for one in xr.broadcast(grid["lat"], (grid["lon"] + 169 + 180) % 360 - 180))
    moved = xr.Dataset(
        {name: (("y", "x"), grid[name].transpose("lat", "lon").values) for name in ("elev", "mask")},
        {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)},
    )
    result, expected = solve(stations.assign_coords(lon=stations["lon"] + 169), moved), solve(*case)
    for name in ("prcp", "temp"):
        np.testing.assert_allclose(result[name], expected[name], rtol=1e-5, atol=1e-5)


def test_each_step_of_a_series_with_gaps_equals_a_run_of_its_own(case):
    stations, grid = case
    reported = np.random.default_rng(2).random((5, 120)) < np.c_[[1, 1, 0.8, 0.15, 0]]
    gain = xr.DataArray([1, 2, 3, 4, 5.0], {"time": pd.date_range("2000-01-01", periods=5)})
    series = (gain * stations).where(xr.DataArray(reported, dims=("time", "station")))
    result = solve(series, grid, chunks={"time": 4})
    for step in (1, 2, 3):
        alone = solve(series.isel(time=step, station=reported[step], drop=True), grid)
        for name in ("prcp", "prcp_uncertainty", "temp", "temp_uncertainty"):
            np.testing.assert_array_equal(result[name][step], alone[name])
    assert result["prcp"][4].isnull().all() and result["temp_uncertainty"][4].isnull().all()


def test_a_dry_step_is_zero_with_no_valid_regression(case):
    result = solve(case[0] * 0, case[1], PRCP)
    assert result["prcp"].max() == result["prcp_uncertainty"].max() == result["prcp_valid"].max() == 0


def test_feathering_bounds_the_steps_between_neighbours(case):
    def largest_step(max_grad):
        result = solve(*case, PRCP, settings={"filter_size": 1, "max_grad": max_grad, "min_elev": 0})
        slopes = (result["prcp_final_slope"] / result["prcp_base"])[1:-1, 1:-1]
        return max(abs(slopes.diff(dim)).max() for dim in slopes.dims)

    assert largest_step(0.5) <= 0.5 / 5.003 < largest_step(100)


def test_a_facet_without_stations_takes_the_default_or_the_given_lapse_rates():
    stations = stations_on(ridge(), temp=lambda at: 20 - 0.007 * at["elev"])
    stations = stations.isel(station=stations["lon"] < 11)
    given = xr.full_like(ridge()["elev"], -3).where(ridge()["lat"] < 40.5, -30)
    for lapse_rates, south, north in ((None, -5, -5), ({"temp": given}, -3, -10)):
        east = solve(stations, ridge(), TEMP, lapse_rates=lapse_rates, settings=SHARP).isel(lon=-1)
        assert (east["temp_valid"] == 0).all() and np.isfinite(east["temp"] + east["temp_uncertainty"]).all()
        assert east["temp_final_slope"].values[[0, -1]].tolist() == [south, north]


def test_one_station_is_enough_with_a_warning():
    stations = stations_on(ridge(), 1, temp=lambda at: 0 * at["elev"] + 10)
    with pytest.warns(InputWarning, match="slope uncertainty is 0"):
        result = solve(stations, ridge(), TEMP)
    np.testing.assert_allclose(
        result["temp"], 10 - (result["smooth_elev"] - stations["elev"].item()) / 200, atol=1e-5
    )


def test_a_gauge_far_off_the_grid_keeps_its_own_elevation(case):
    stations, grid = case[0].copy(deep=True), case[1]
    stations["lat"].values[0], stations["elev"].values[:2] = 42, [3333, np.nan]
    result = solve(stations, grid)
    assert result["station_precipitation_elev"][0] == 3333
    assert result["station_temperature_elev"][1] == np.float32(case[0]["elev"][1])
    assert (result["prcp"].notnull() == (grid["mask"] == 1)).all()


def test_unusable_inputs_are_explained(case):
    stations, grid = case
    points = xr.Dataset(coords=stations.coords).rename(station="point")
    faults = {
        "Give a grid": (points, PRCP, {}),
        "names.elev": (grid.drop_vars("elev"), PRCP, {}),
        "Did you mean 'prcp'": (grid, {"prc": "precipitation"}, {}),
        "feathering never ends": (grid, PRCP, {"buffer_slope": 1}),
        "cannot serve both": (grid, PRCP | TEMP, {"default_slope": 1}),
        "no slope is valid": (grid, TEMP, {"min_slope": 0.25}),
        "settings.n_max_near": (grid, PRCP, {"n_max_near": 0}),
        "no land cell": (grid, PRCP, {"sea_level": 9000}),
    }
    for message, (target, variables, settings) in faults.items():
        with pytest.raises(InputError, match=message):
            solve(stations, target, variables, settings=settings)
