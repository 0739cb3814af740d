import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gpep_dask import InputWarning
from gpep_dask.case.ensemble.inputs import read_inputs
from gpep_dask.case.load import load_case
from gpep_dask.methods.ensi_gap.observations import on_background_steps
from gpep_dask.methods.ensi_gap.settings import AnalysedVariable
from gpep_dask.preparation.accumulations import from_first_known, with_declared_accumulation
from gpep_dask.preparation.aggregation import prepare_predictor
from gpep_dask.preparation.reports import prepare_reports
from gpep_dask.preparation.stamps import on_regular_steps
from gpep_dask.preparation.times import Step
from gpep_dask.preparation.variables import derive
from tests import cases, networks

pytestmark = pytest.mark.filterwarnings("error::gpep_dask.InputWarning")
DAYS = pd.date_range("2001-01-01", periods=3).values


def hourly(values, start="2001-01-01 01:00", units="mm"):
    values = np.asarray(values, float).reshape(len(values), -1)
    coords = {
        "time": pd.date_range(start, periods=len(values), freq="h"),
        "station": list("AB")[: values.shape[1]],
    }
    return xr.Dataset({"v": (("time", "station"), values, {"units": units})}, coords)


@pytest.mark.parametrize(("frequency", "units"), [("D", "mm/day"), ("MS", "mm/month")])
def test_a_report_stamped_an_hour_late_keeps_the_step(frequency, units):
    rows = networks.stations(3, 6, frequency=frequency, rain=9.0).to_dataframe().reset_index()
    rows.loc[4, "time"] += pd.Timedelta("1h")
    stray = rows.set_index(["time", "station"])[["rain"]].to_xarray()
    stray["rain"].attrs["units"] = units
    with pytest.warns(InputWarning, match=r"1 time\(s\) lie off its \w+ly steps \(2001-\S+ 01:00"):
        found = derive(on_regular_steps(stray, "file"), "rain", "file", "precipitation")
    np.testing.assert_allclose(found, np.full((6, 3), 9))


def test_a_network_with_some_finer_stations_keeps_its_times():
    data = hourly(np.ones((12, 2)))
    data["v"][np.arange(12) % 3 > 0, 0] = np.nan
    assert on_regular_steps(data, "file") is data


@pytest.mark.parametrize(
    ("day_ends", "expected"),
    [(None, [1, 110, 0]), (7, [np.nan, 11, 100, np.nan]), (30, [np.nan, 11, 100, np.nan])],
)
def test_hours_are_summed_into_days_that_end_as_asked(day_ends, expected):
    rain = np.zeros(72)
    rain[[23, 26, 40]] = 1, 10, 100  # at 00:00, 03:00 and 17:00 of the second day
    found = prepare_reports(hourly(rain), "v", "v", "file", "precipitation", None, Step.parse("1D"), day_ends)
    np.testing.assert_array_equal(found.squeeze(), expected)
    assert found["time"][int(day_ends == 30)] == DAYS[0]


@pytest.mark.parametrize(("name", "expected"), [("tmean", 11.5), ("tmax", 23), ("tmin", 0)])
def test_temperatures_are_averaged_and_extremes_kept(name, expected):
    data = hourly(np.arange(48) % 24, "2001-01-01", "degC")
    found = prepare_reports(data, name, "v", "file", "temperature", None, Step.parse("day"))
    assert found.squeeze().values.tolist() == [expected] * 2


def test_a_sum_needs_every_hour_and_daily_stations_keep_their_dates():
    data = hourly(np.ones((73, 2)), "2001-01-01")
    data["v"][30, 0] = np.nan
    data["v"][:, 1] = np.where(np.arange(73) % 24, np.nan, np.arange(73))
    found = prepare_reports(data, "v", "v", "file", "precipitation", None, Step.parse("1D"))
    np.testing.assert_array_equal(found.T, [[24, np.nan, 24], [0, 24, 48]])
    with pytest.warns(InputWarning, match=r"1 station\(s\) report less often.*\(B\).*time.step"):
        prepare_reports(data, "v", "v", "file", "precipitation")


def test_days_are_summed_into_months():
    data = networks.stations(2, 70, rain=1.5)
    found = prepare_reports(data, "rain", "rain", "file", "precipitation", None, Step.parse("month"))
    np.testing.assert_array_equal(found[:, 0], [46.5, 42, np.nan])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("name", "units", "expected"), [("tp", "m", 48), ("t2m", "K", 2)])
def test_a_finer_predictor_is_put_on_the_stations_steps(name, units, expected, lazy):
    field = hourly(np.full(73, 2), "2001-01-01", units)["v"].rename(name)
    found = prepare_predictor(field.chunk(time=10) if lazy else field, DAYS, "file")
    assert found.squeeze().values.tolist() == [expected] * 3 and (found["time"] == DAYS).all()


def test_a_predictor_on_disk_loses_its_sentinels(tmp_path):
    hourly([1, -9999, 3]).to_netcdf(tmp_path / "predictor.nc")
    with xr.open_dataset(tmp_path / "predictor.nc", cache=False) as data:
        found = prepare_predictor(data["v"], data["time"].values, "file")
        np.testing.assert_array_equal(found.squeeze(), [1, np.nan, 3])


def test_finer_observations_are_summed_to_the_background():
    background = xr.Dataset(coords={"time": pd.date_range("2001-01-01 03:00", periods=2, freq="3h")})
    found = on_background_steps(hourly(range(6)), background, {"v": AnalysedVariable(kind="precipitation")})
    assert found["v"].squeeze().values.tolist() == [3, 12]


def test_a_case_takes_its_step_from_hourly_stations(tmp_path):
    hours = networks.stations(8, 49, frequency="h", prcp=0.5, tmin=3.0, tmax=5.0)
    case = cases.write_case(tmp_path, hours.to_dataframe().reset_index())
    stations = read_inputs(load_case(case, ["time.step=1D"])).problem.stations
    assert (
        stations["prcp"].shape == (2, 8) and (stations["prcp"] == 12).all() and (stations["tmean"] == 4).all()
    )


def test_totals_that_reset_each_day_lose_no_hour():
    rain = np.zeros((3, 24))
    rain[0, 20:], rain[1, 5], rain[2, :3] = 2, 0.1, 3  # no total falls from the second day to the third
    with pytest.warns(InputWarning, match="rises through each day and resets"):
        found = derive(hourly(rain.cumsum(axis=1).ravel()), "v", "file", "precipitation")
    np.testing.assert_allclose(
        from_first_known(found.to_dataset(name="v"))["v"].squeeze(), rain.ravel(), 1e-5
    )


def test_a_declared_total_is_differenced_through_its_resets_and_ordinary_rain_is_left_alone():
    data = hourly([1, 3, 3, 7, 2, 4], "2001-01-01 03:00")
    found = derive(with_declared_accumulation(data, True), "v", "file", "precipitation")
    assert from_first_known(found.to_dataset(name="v"))["v"].squeeze().values.tolist() == [2, 0, 4, 2, 2]
    showers = hourly([0, 1, 2, 3, 0, 2, 0], "2001-01-01 21:00")
    np.testing.assert_array_equal(derive(showers, "v", "file", "precipitation"), showers["v"])


def test_a_total_that_never_falls_is_questioned():
    with pytest.warns(InputWarning, match=r"never falls.*accumulated"):
        derive(hourly([1, 2, 2, 5, 5, 5, 6, 6]), "v", "file", "precipitation")
