import numpy as np
import pytest
import xarray as xr

from gpep_dask import InputError, ensemble, regress
from tests import networks

VARIABLES = {"t": "temperature", "prcp": "precipitation"}


@pytest.fixture(params=["local-regression", "kriging"])
def run(request):
    def fit_and_draw(network, target=None, **options):
        target = networks.grid() if target is None else target
        fit = regress(network, target, VARIABLES, estimator=request.param, **options).compute()
        return fit, ensemble(fit, 3).compute()

    return fit_and_draw


def network_of(count=40, **options):
    return networks.stations(count, t=networks.temperature, prcp=networks.rain, **options)


def assert_sane(network, fit, members):
    known = fit.drop_dims("normal_station", errors="ignore")  # a lone station has no estimate from others
    assert all(np.isfinite(data[name]).all() for data in (known, members) for name in data.data_vars)
    assert network["t"].min() - 12 < fit["t"].min() and fit["t"].max() < network["t"].max() + 12
    assert ((fit["prcp_poe"] >= 0) & (fit["prcp_poe"] <= 1)).all()
    assert members["prcp"].min() >= 0


def test_flat_terrain(run):
    network = network_of().assign_coords(elev=("station", np.full(40, 1500.0)))
    assert_sane(network, *run(network, xr.full_like(networks.grid(), 1500)))


def test_every_station_twice(run):
    network = xr.concat([network_of(20)] * 2, "station")
    assert_sane(network, *run(network))


def test_stations_in_a_line(run):
    network = network_of()
    network = network.assign_coords(lon=network["lat"] - 35)
    assert_sane(network, *run(network))


@pytest.mark.parametrize("count", [1, 2, 3])
def test_fewer_stations_than_predictors(run, count):
    network = network_of(count)
    assert_sane(network, *run(network))


def test_a_single_step(run):
    network = network_of(steps=1)
    assert_sane(network, *run(network))


def test_a_dry_day_stays_dry_and_a_silent_day_is_missing(run):
    network = network_of()
    network["prcp"][4], network["prcp"][9] = 0, np.nan
    fit, members = run(network)
    assert not fit["prcp"][4].any() and not fit["prcp_poe"][4].any() and not members["prcp"][:, 4].any()
    assert fit["prcp"][9].isnull().all() and members["prcp"][:, 9].isnull().all()
    assert members.drop_isel(time=9).notnull().all().to_array().all()
    assert members["t"].notnull().all()


def test_a_record_without_any_rain(run):
    _, members = run(network_of().assign(prcp=lambda data: 0 * data["prcp"]))
    assert (members["prcp"] == 0).all()


@pytest.mark.parametrize("west", [179.5, -0.5, 250])
def test_the_longitude_convention_does_not_matter(run, west):
    expected, _ = run(network_of())
    network, target = network_of(west=west), networks.grid(west=west)
    network = network.assign_coords(lon=(network["lon"] + 180) % 360 - 180)
    fit, members = run(network, target.assign_coords(lon=target["lon"] % 360))
    assert_sane(network, fit, members)
    for name in ("t", "t_sigma", "prcp_poe"):
        np.testing.assert_allclose(fit[name], expected[name], atol=2e-3)


def test_grids_points_masks_and_chunks_agree(run):
    network, target = networks.with_gaps(network_of(), 0.2), networks.grid()
    expected, _ = run(network)
    lat, lon = (one.values for one in xr.broadcast(target["lat"], target["lon"]))
    curvilinear = xr.Dataset(
        {"elev": (("y", "x"), target["elev"].values), "mask": (("y", "x"), lat > 45.35)},
        {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)},
    )
    masked, members = run(network, curvilinear, terrain=target, chunks={"y": 2, "x": 6, "time": 7})
    points, _ = run(network, networks.as_points(target), terrain=target, chunks={"point": 40})
    assert members["t"].dims == ("member", "time", "y", "x")
    assert (members["t"].notnull() == curvilinear["mask"]).all()
    for name in ("t", "t_sigma", "prcp", "prcp_poe"):
        np.testing.assert_allclose(masked[name], expected[name].where(lat > 45.35), atol=1e-5)
        np.testing.assert_allclose(points[name], expected[name].values.reshape(20, -1), atol=1e-5)


def test_regress_and_ensemble_compute_nothing(forbid_compute):
    with forbid_compute():
        members = ensemble(
            regress(
                network_of().chunk(time=5).assign_coords(network_of().coords),
                networks.grid().chunk(),
                VARIABLES,
            ),
            2,
        )
    assert members["prcp"].chunks is not None


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"snow": "swe"}, "no 'snow' in the stations"),
        ({"t": {"predictors": ["aspect"]}}, "no 'aspect'"),
        ({"t": {"link": "prcp"}, "prcp": {"link": "t"}}, "circle"),
        ({"t": {"min": 5, "max": 1}}, "below max"),
        ({}, "No variable"),
    ],
)
def test_bad_settings_are_refused_at_once(variables, message):
    with pytest.raises(InputError, match=message):
        regress(network_of(), networks.grid(), variables)


def test_a_cell_without_a_position_stays_empty_even_in_the_middle(run):
    target = networks.grid()
    lat, lon = (one.values.copy() for one in xr.broadcast(target["lat"], target["lon"]))
    lat[4, 5] = lon[4, 5] = np.nan
    places = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    _, members = run(network_of(), xr.Dataset({"elev": (("y", "x"), target["elev"].values)}, places))
    assert (members["t"].isnull() == np.isnan(lat)).all()
