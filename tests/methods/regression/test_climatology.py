import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

from gpep_dask import InputError, ensemble, regress
from gpep_dask.methods.regression.climatology import normals
from gpep_dask.methods.regression.climatology.priors import Prior
from gpep_dask.numerics.relief import FEATURES, lazy_relief
from gpep_dask.numerics.sphere import unit_vectors
from tests import networks

QUICK = {"length": 20, "lag1": 0}  # skips estimating the random fields
TEMPERATURE, RAIN = {"t": {"kind": "temperature", **QUICK}}, {"prcp": {"kind": "precipitation", **QUICK}}


def bump(places, lat=45.5, lon=10.5, km=12):
    return np.exp(-((networks.haversine(places["lat"], places["lon"], lat, lon) / km) ** 2))


def storms(network, seed=2):
    return 6 * np.maximum(networks.gaussian_field(network, 300, seed), 0)


def test_mountains_get_their_rain_from_gauges_in_the_valleys():
    random = np.random.default_rng(1)
    axes = {"lat": np.linspace(44, 47, 100), "lon": np.linspace(9, 13, 100)}
    ranges = gaussian_filter(random.normal(size=(100, 100)), 3)
    dem = xr.Dataset({"elev": (("lat", "lon"), 450 * ranges / ranges.std())}, axes)
    wetness = np.exp(8e-4 * dem["elev"])
    dem["elev"] = dem["elev"] + 1500 + 500 * (dem["lon"] - 9)  # a plateau is high, but no wetter
    rows, columns = random.permutation(np.argwhere(wetness.values < 1.2))[:120].T
    cells = {"lat": xr.DataArray(rows, dims="station"), "lon": xr.DataArray(columns, dims="station")}
    network = networks.stations(120, 96).assign_coords(dem.isel(cells).reset_coords().data_vars)
    rain = storms(network)
    network["prcp"] = ("time", "station"), rain * wetness.isel(cells).values * random.lognormal(0, 0.1, 120)
    points, truth = networks.as_points(dem), rain.sum(axis=0).mean() * wetness.values.ravel()
    peaks = np.flatnonzero(wetness.values.ravel() > 1.8)[::10]
    totals = [
        regress(network, points.isel(point=peaks), RAIN, terrain=dem, estimator=one)["prcp"]
        .sum("time")
        .values
        for one in ({}, {"edition": 1})
    ]
    shortfall, without = (1 - one.mean() / truth[peaks].mean() for one in totals)
    assert abs(shortfall) < 0.2 and without > 2 * shortfall


@pytest.mark.parametrize("ratio", [False, True])
def test_a_station_that_saw_only_part_of_the_record_gets_the_normal_of_all_of_it(ratio):
    network, random = networks.stations(30, 730), np.random.default_rng(0)
    weather, own = (
        random.uniform(0, 2, (730, 1)) + 2 * (np.arange(730) >= 365)[:, None],
        random.uniform(1, 2, 30),
    )
    truth = weather * own if ratio else weather + own
    reports = truth.copy()
    reports[365:, 0], reports[weather[:, 0] % 2 < 1, 1] = np.nan, np.nan
    months = (network["time"].dt.year * 12 + network["time"].dt.month - 1).values
    positions = unit_vectors(network["lat"].values, network["lon"].values)
    table = normals.reduce_months(reports, months, np.ones(730), positions, ratio)
    found, _ = normals.station_normals(table, positions, np.zeros((30, 12)), Prior(ratio))
    expected = np.array([truth[months % 12 == month].mean(axis=0) for month in range(12)]).T
    assert np.all(abs(np.nanmean(reports, axis=0) - truth.mean(axis=0))[:2] > 0.4)
    np.testing.assert_allclose(np.exp(found) if ratio else found, expected, rtol=0.03)


def test_given_normals_bring_what_no_station_sees():
    network, target = networks.stations(50, 40), networks.grid()
    network = network.isel(station=(bump(network) < 0.02).values)
    lapse = -0.0055 * network["elev"].values
    network["t"] = ("time", "station"), 20 + lapse + 2 * networks.gaussian_field(network, 3000)
    network["t"].attrs["units"] = "degC"
    network["prcp"] = ("time", "station"), storms(network)
    fine = xr.Dataset(coords={"lat": np.linspace(44.9, 46.1, 61), "lon": np.linspace(9.9, 11.1, 61)})
    # In other units and for another period, on another grid whose cells are all at one height.
    warmth = (70 - 9 * bump(fine)).assign_coords(elev=0 * bump(fine) + 800).assign_attrs(units="degF")
    wetness = (100 + 150 * bump(fine)).expand_dims(month=np.arange(1, 13))
    fit = regress(network, target, TEMPERATURE | RAIN, climatology={"t": warmth, "prcp": wetness})
    weather = float((network["t"] - lapse).mean())
    expected = weather - 0.0055 * target["elev"] - 5 * bump(target)
    np.testing.assert_allclose(fit["t"].mean("time"), expected, atol=0.3)
    ratio = fit["prcp"].mean("time") / network["prcp"].mean() / (1 + 1.5 * bump(target))
    assert ratio.values[4, 5] == pytest.approx(1, abs=0.15)


def test_gauges_of_another_period_and_step_show_a_wet_patch():
    network, target = networks.stations(60, 60), networks.grid()
    network = network.isel(station=(bump(network, km=25) < 0.05).values)
    network["prcp"] = ("time", "station"), storms(network)
    closed = networks.stations(80, 24, seed=3, frequency="MS")
    closed["time"] = xr.date_range("1950-01-01", periods=24, freq="MS")
    daily = float(network["prcp"].mean()) * (1 + 1.5 * bump(closed, km=25))
    closed["prcp"] = closed["time"].dt.days_in_month * daily
    alone, helped = (
        regress(network, target, RAIN, climatology_stations=one)["prcp"].mean("time").values
        / network["prcp"].values.mean()
        for one in (None, closed)
    )
    assert alone[4, 5] < 1.3
    assert helped[4, 5] == pytest.approx(2.5, rel=0.2) and helped[0, 0] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("climatology", [True, False])
def test_slopes_follow_the_network_at_each_step_and_then_the_lapse_rate(climatology):
    network = networks.stations(80, 32)
    lapses = np.where(np.arange(32) % 8, -0.0055, 0.003)  # an inversion every eighth day
    noise = np.random.default_rng(0).normal(0, 0.7, (32, 80))
    network["t"] = ("time", "station"), lapses[:, None] * (network["elev"].values - 1500) + noise
    heights = np.array([1300, 1900, 4000, 6000, 8000])
    mast = xr.Dataset(
        {"elev": ("point", heights)}, {"lat": ("point", [45.5] * 5), "lon": ("point", [10.5] * 5)}
    )
    fit = regress(network, mast, {"t": TEMPERATURE["t"] | {"climatology": climatology}}).compute()
    slopes = np.diff(fit["t"], axis=1) / np.diff(heights)
    np.testing.assert_allclose(slopes[:, 0], lapses, atol=0.002)
    np.testing.assert_allclose(slopes[:, -1], -0.0055, atol=0.0005)
    sigma = fit["t_sigma"].mean("time").values
    assert sigma[0] < sigma[1] < sigma[2] < 3 * sigma[0] and sigma[4] < 1.1 * sigma[3]


def test_a_flat_network_gives_a_mountain_the_physical_lapse_rate():
    network = networks.stations(40, 8, t=lambda one: 10 + networks.gaussian_field(one, 300))
    network = network.assign_coords(elev=("station", np.random.default_rng(0).uniform(0, 20, 40)))
    hill = xr.Dataset(
        {"elev": ("point", [10, 2010])}, {"lat": ("point", [45.5] * 2), "lon": ("point", [10.5] * 2)}
    )
    fit = regress(network, hill, TEMPERATURE).compute()
    np.testing.assert_allclose(fit["t"].diff("point"), -11, atol=0.7)
    assert fit["t_climatology_sd"][0, 1] > 1 > 3 * fit["t_climatology_sd"][0, 0]


def test_totals_at_ungauged_places_have_the_spread_of_their_errors():
    network, random = networks.stations(240, 180), np.random.default_rng(0)
    network = network.drop_vars("elev")
    rain = storms(network) * random.lognormal(0, 0.3, 240) * random.lognormal(0, 0.3, (180, 240))
    network["prcp"] = ("time", "station"), rain
    points = network.isel(station=slice(120)).drop_vars(["station"]).rename(station="point")
    fit = regress(network.isel(station=slice(120, None)), points.drop_dims("time"), {"prcp": "precipitation"})
    totals = np.log(ensemble(fit, 30)["prcp"].sum("time").values)
    errors = totals.mean(axis=0) - np.log(rain[:, :120].sum(axis=0))
    assert np.sqrt(totals.var(axis=0).mean() / np.mean(errors**2)) == pytest.approx(1, abs=0.2)


def test_the_relief_of_a_ridge_is_the_same_on_any_grid():
    def features(size, west):
        lat, lon = np.linspace(44, 47, size), np.linspace(-2, 2, size)
        heights = np.broadcast_to(1000 * np.exp(-((lon / 0.2) ** 2)), (size, size))
        dem = xr.DataArray(heights, {"lat": lat[::-1], "lon": (west + lon + 180) % 360 - 180})
        places = np.column_stack([[45.5] * 4, west + np.array([0, -0.3, 1.5, 9]), [1000, 105, 0, 700]])
        return dict(zip(FEATURES, lazy_relief(dem).compute().at(*places.T, places[:3]).T, strict=True))

    coarse, fine = features(120, 10), features(700, 180)
    for name in FEATURES:
        np.testing.assert_allclose(fine[name], coarse[name], atol=30, err_msg=name)
    crest, flank, plain, beyond = range(4)
    # Smoothing a Gaussian ridge of deviation s over r leaves s / hypot(s, r) of its height.
    assert coarse["above_range"][crest] == pytest.approx(
        1000 * (11 / np.hypot(11, 3) - 11 / np.hypot(11, 15)), abs=20
    )
    assert coarse["rise_east"][flank] > 200 and abs(coarse["rise_north"]).max() < 1
    assert coarse["valley_floor"][plain] == pytest.approx(500, abs=1) and coarse["valley_floor"][crest] < 50
    assert np.isfinite([coarse[name][beyond] for name in FEATURES]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"climatology": {"temp": networks.grid()["elev"]}}, "no variable"),
        ({"climatology": {"t": networks.grid()["elev"].expand_dims(month=[1, 2])}}, "each calendar month"),
        ({"climatology": {"t": networks.grid()["elev"]}, "estimator": "local-regression"}, "needs kriging"),
        ({"climatology_stations": networks.stations(u=1)}, "have none of: t"),
        ({"terrain": networks.as_points(networks.grid())}, "no `elev` on a grid"),
    ],
)
@pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")
def test_unusable_sources_are_refused_at_once(options, message):
    with pytest.raises(InputError, match=message):
        regress(networks.stations(t=networks.temperature), networks.grid(), TEMPERATURE, **options)
