"""Quality control finds planted faults, and leaves planted extremes."""

import numpy as np
import pytest
import xarray as xr

import gpep_dask
from gpep_dask.preparation.checks.flags import FIRST_FAULT, Flag
from gpep_dask.preparation.checks.window import quantiles, run_totals, running_mean
from tests import networks

pytestmark = pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")

KINDS = {"prcp": "precipitation", "tair": "temperature"}


def weather(network):
    regional = 4 * networks.gaussian_field(network, 3000, 5, 0.7)
    return np.round(networks.temperature(network) / 2 - 0.00325 * network["elev"].values + regional, 1)


def rain(network):
    return np.round(6 * np.maximum(networks.gaussian_field(network, 250, 2), 0) ** 1.5, 1)


@pytest.fixture
def network():
    return networks.stations(40, 400, prcp=rain, tair=weather)


def check(stations, name, **options):
    found = gpep_dask.quality_control(stations, {name: KINDS.get(name, name)}, **options).compute()
    return found[f"{name}_flag"].values, found[name].values


def others(flags, *place):
    rest = flags.copy()
    rest[place] = 0
    return rest


@pytest.mark.parametrize("name", KINDS)
def test_a_clean_network_is_left_as_it_is(network, name):
    network = networks.with_gaps(network, 0.1)
    flags, used = check(network, name)
    assert (flags > 0).mean() < 5e-4
    np.testing.assert_array_equal(used[flags == 0], network[name].values[flags == 0])


def test_a_bad_report_does_not_condemn_its_neighbours(network):
    nearest = np.argsort(networks.haversine(network["lat"].values, network["lon"].values, 45.5, 10.5))[:2]
    network["tair"][100:103, nearest] += np.array([13, -30])
    flags, used = check(network, "tair")
    assert (flags[100:103, nearest] >= FIRST_FAULT).all() and np.isnan(used[100:103, nearest]).all()
    assert not others(flags, slice(100, 103), nearest).any()


def test_disagreement_is_judged_against_the_stations_usual(network):
    network["tair"][:, 3] += np.random.default_rng(0).normal(0, 3.5, 400)
    network["tair"][200, [3, 20]] = weather(network)[200, [3, 20]] + 9
    flags, _ = check(network, "tair")
    assert flags[200, 3] == 0 and flags[200, 20] == Flag.DISAGREES_WITH_NEIGHBOURS


def test_a_cold_pool_and_a_summit_are_no_faults(network):
    network["tair"][:, 5] -= 8 * (np.sin(np.arange(400) / 6) > 0.3)
    network["elev"][6] += 1800
    network["tair"][:, 6] -= 0.0065 * 1800
    dem = networks.grid(30, 30)
    flags, used = check(network, "tair", terrain=dem)
    assert (flags < FIRST_FAULT).all() and not flags[:, 6].any()
    assert abs(used - network["tair"].values)[:, 5].mean() < 0.2


def test_a_convective_cell_is_kept_and_a_false_downpour_is_not(network):
    dry = np.flatnonzero((network["prcp"].rolling(time=3, center=True).max().max("station") == 0).values)
    days = dry[[0, len(dry) // 2, -1]]
    network["prcp"].values[days, [1, 2, 3]] = [20, 45, 400]
    flags, used = check(network, "prcp")
    assert list(flags[days, [1, 2, 3]]) == [0, Flag.DOUBTFUL, Flag.ISOLATED_RAIN]
    assert used[days[0], 1] == 20 and 30 < used[days[1], 2] < 45


def test_a_storm_far_beyond_the_record_is_kept(network):
    apart = networks.haversine(network["lat"].values, network["lon"].values, 45.5, 10.5)
    network["prcp"][150] = 300 * np.exp(-apart / 25)
    assert not check(network, "prcp")[0][150].any()


@pytest.mark.parametrize(
    ("name", "fault", "steps", "flag"),
    [
        ("tair", lambda x: x * 1.8 + 32, slice(100, 200), Flag.WRONG_UNITS),
        ("tair", lambda x: x[0], slice(100, 115), Flag.STUCK),
        ("tair", lambda x: np.tile(x[:30], 2), slice(100, 160), Flag.REPEATED_MONTH),
        ("tair", lambda x: x + 35, slice(100, 101), Flag.SPIKE),
        ("prcp", lambda x: x * 10, slice(None), Flag.WRONG_UNITS),
        ("prcp", lambda x: x / 25.4, slice(None), Flag.WRONG_UNITS),
        ("prcp", lambda x: x * 0, slice(100, 200), Flag.FALSE_ZERO),
        ("prcp", lambda x: x * 0 + 2.5, slice(100, 115), Flag.STUCK),
        ("prcp", lambda x: np.tile(x[:30], 2), slice(100, 160), Flag.REPEATED_MONTH),
    ],
)
def test_a_faulty_period_is_named(network, name, fault, steps, flag):
    network[name][steps, 7] = fault(network[name].values[steps, 7])
    flags, _ = check(network, name)
    assert (flags[steps, 7] == flag).mean() > 0.9
    assert (others(flags, slice(None), 7) > 0).mean() < 5e-4
    assert np.count_nonzero(others(flags, steps, 7)[:, 7]) <= 30


@pytest.mark.parametrize(("steps", "flag"), [(1, Flag.READ_LATE), (-1, Flag.READ_EARLY)])
def test_a_gauge_that_is_read_a_step_apart_is_moved(network, steps, flag):
    truth = network["prcp"].values[:, 7].copy()
    network["prcp"][:, 7] = np.roll(truth, steps)
    flags, used = check(network, "prcp")
    assert (flags[:, 7] == flag).all()
    np.testing.assert_array_equal(used[1:-1, 7], truth[1:-1])


def test_a_total_of_several_days_is_removed(network):
    values = network["prcp"].values
    last = 3 + np.argmax(values[:-3, 7] + values[1:-2, 7] + values[2:-1, 7] - 9 * values[3:, 7])
    values[last, 7], values[last - 3 : last, 7] = values[last - 3 : last + 1, 7].sum(), np.nan
    assert check(network, "prcp")[0][last, 7] == Flag.TOTAL_OF_SEVERAL_STEPS


@pytest.mark.parametrize("name", KINDS)
def test_a_station_in_the_wrong_region_is_found(network, name):
    far = networks.stations(20, 400, 1, west=20.0, prcp=rain, tair=weather).isel(time=slice(None, None, -1))
    far = far.assign_coords(time=network["time"], station=[f"F{i}" for i in range(20)])
    both = xr.concat([network, far], "station")
    both["lon"][-1], both["elev"][-1] = 10.5, far["elev"][-1]
    flags, _ = check(both, name)
    assert (flags[:, -1] == Flag.WRONG_POSITION).mean() > 0.95 and (flags[:, :-1] > 0).mean() < 1e-3


def test_a_height_in_feet_is_found_beside_the_dem(network):
    station = int(np.argmin(networks.haversine(network["lat"].values, network["lon"].values, 45.5, 10.5)))
    network["elev"][station] += 900
    assert (check(network, "tair", terrain=networks.grid(30, 30))[0][:, station] == Flag.WRONG_HEIGHT).all()


def test_a_single_step_is_checked_against_its_neighbours_alone(network):
    step = network.isel(time=10, drop=True).copy(deep=True)
    step["tair"][4] += 20
    assert list(np.flatnonzero(check(step, "tair")[0])) == [4]


@pytest.mark.parametrize("count", [1, 2, 4])
def test_a_few_stations_are_checked_against_their_own_records(network, count):
    few = network.isel(station=slice(count))
    few["tair"][50:70, 0] = 3.0
    assert (check(few, "tair")[0][50:70, 0] == Flag.STUCK).all() and not check(few, "prcp")[0].any()


def test_an_idealised_network_that_never_changes_is_not_stuck():
    steady = networks.stations(20, 80, tair=lambda one: 20 - 0.0065 * one["elev"].values, prcp=2.0)
    assert not check(steady, "tair")[0].any() and not check(steady, "prcp")[0].any()


def test_a_snowpack_may_rest_but_not_jump_and_return():
    pack = networks.stations(8, 200, swe=np.minimum(np.arange(200), 120)[:, None] * 4.0)
    pack["swe"][60, 2] += 900
    assert np.argwhere(check(pack, "swe")[0]).tolist() == [[60, 2]]


def test_neither_chunks_nor_units_change_the_verdicts(network, forbid_compute):
    network["tair"].values[::37, 3] += np.linspace(4, 20, 11)
    flags, used = check(network, "tair")
    with forbid_compute():
        lazy = gpep_dask.quality_control(network.chunk(time=23, station=7), {"tair": "temperature"})
    np.testing.assert_array_equal(lazy["tair"], used)
    other = network.assign(tair=(network["tair"] * 1.8 + 32).assign_attrs(units="degF"))
    same_flags, in_fahrenheit = check(other, "tair")
    assert {Flag.DOUBTFUL, Flag.DISAGREES_WITH_NEIGHBOURS} <= set(flags.ravel())
    np.testing.assert_array_equal(same_flags, flags)
    np.testing.assert_allclose(in_fahrenheit, used * 1.8 + 32, atol=1e-3)


def test_flagging_changes_no_value(network):
    network["tair"][100, 7] += 30
    flags, used = check(network, "tair", quality={"action": "flag"})
    assert flags[100, 7] >= FIRST_FAULT
    np.testing.assert_array_equal(used, network["tair"])


def test_the_array_operations_equal_their_slow_twins():
    random = np.random.default_rng(0)
    values = np.where(random.random((6, 30)) < 0.3, np.nan, random.normal(size=(6, 30))).astype("f4")
    np.testing.assert_allclose(
        quantiles(values, 0.1, 0.5), np.nanquantile(values, [0.1, 0.5], axis=1), atol=1e-6
    )
    slow = xr.DataArray(values).rolling(dim_1=7, center=True, min_periods=1).mean()
    np.testing.assert_allclose(running_mean(values, 7), slow, atol=1e-5)
    starts = np.array([[0, 0, 1, 0], [0, 1, 1, 0]], bool)
    assert run_totals(starts, np.arange(8).reshape(2, 4)).tolist() == [[1, 1, 5, 5], [4, 5, 13, 13]]


def test_ghents_stuck_sensors_are_found(real_data):
    stations = gpep_dask.open_stations(real_data / "ghent-vlinder-2022/stations.nc")
    stuck = check(stations, "tair")[0] == Flag.STUCK
    same = (stations["tair"].rolling(time=12).max() == stations["tair"].rolling(time=12).min()).transpose(
        "time", ...
    )
    assert stuck[same.values].all() and (stuck.sum(axis=0) >= 25).all()


def test_amsterdams_false_zeros_are_found(real_data):
    stations = gpep_dask.open_stations(real_data / "amsterdam-pws-2017/stations.nc")
    flags, values = check(stations, "prcp")[0], stations["prcp"].transpose("time", ...).values
    raining = np.nanmedian(values, axis=1, keepdims=True) >= 1
    assert (flags[raining & (values == 0)] == Flag.FALSE_ZERO).mean() > 0.5
    assert (flags[raining & (values > 0)] > 0).mean() < 0.01
