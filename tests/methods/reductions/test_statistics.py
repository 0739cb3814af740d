import numpy as np
import pytest
import xarray as xr

from gpep_dask import InputError, InputWarning, member_statistics


def ensemble(start="2001-01-20", steps=60, frequency="D", calendar="standard", units="mm"):
    random, shape = np.random.default_rng(0), (7, steps, 3)
    rain = np.round(np.maximum(random.normal(size=shape), 0) * 5).astype(np.float32)
    dims, time = (
        ("member", "time", "basin"),
        xr.date_range(start, periods=steps, freq=frequency, calendar=calendar),
    )
    return xr.Dataset(
        {"rain": (dims, rain, {"units": units}), "air": (dims, random.normal(size=shape), {"units": "degC"})},
        {"time": time, "member": np.arange(1, 8)},
    )


def test_steps_equal_numpys(forbid_compute):
    members = ensemble()
    members["rain"][2, 5, 1] = np.nan
    with forbid_compute():
        found = member_statistics(
            members.chunk(2), {"quantiles": [0, 0.125, 1], "thresholds": {"rain": [0, 2.5]}}
        )
    rain = members["rain"].values
    expected = {"mean": rain.mean(0), "sd": rain.std(0, ddof=1)}
    expected |= dict(zip(["q0", "q12p5", "q100"], np.quantile(rain, [0, 0.125, 1], axis=0), strict=True))
    expected |= {
        key: (rain > value).mean(0) + 0 * rain.sum(0) for key, value in (("poe_0", 0), ("poe_2p5", 2.5))
    }
    for key, values in expected.items():
        np.testing.assert_allclose(found[f"rain_{key}"], values, rtol=1e-6)
    assert "air_poe_0" not in found and found["air_sd"].attrs["units"] == "K"


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_each_member_is_summed_first_and_only_whole_periods_count(calendar):
    members = ensemble(steps=700, calendar=calendar).drop_isel(time=50)  # a day of March is absent
    settings = {"periods": ["month", "year"], "totals": ["rain"], "year_starts": 10}
    with pytest.warns(InputWarning, match="are whole"):
        found = member_statistics(members, settings | {"yearly_thresholds": {"rain": [730]}})
    assert found["month"].dt.month.values[:3].tolist() == [2, 4, 5] and "time" not in found.dims
    assert found["year"].dt.strftime("%Y-%m-%d").values.tolist() == ["2001-10-01"]
    year, april = members.sel(time=slice("2001-10", "2002-09")), members.sel(time="2001-04")
    np.testing.assert_allclose(
        found["rain_yearly_sd"][0], year["rain"].sum("time").std("member", ddof=1), 1e-5
    )
    np.testing.assert_allclose(
        found["rain_yearly_poe_730"][0], (year["rain"].sum("time") > 730).mean("member")
    )
    np.testing.assert_allclose(found["air_monthly_q50"][1], april["air"].mean("time").median("member"), 1e-5)


@pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")
def test_rates_hours_and_months_add_up_to_the_right_amounts():
    hours = ensemble("2001-02-01 01:00", 28 * 24, "h", units="mm/day")  # stamped at their ends
    found = member_statistics(hours, {"periods": ["month"], "totals": ["rain"]})["rain_monthly_mean"]
    np.testing.assert_allclose(found[0], hours["rain"].sum("time").mean("member") / 24, 1e-5)
    assert found.attrs["units"] == "mm"
    months = ensemble("2001-01-01", 12, "MS")
    found = member_statistics(months, {"periods": ["year"], "totals": []})["air_yearly_mean"]
    expected = months["air"].weighted(months["time"].dt.days_in_month).mean(["time", "member"])
    np.testing.assert_allclose(found[0], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"thresholds": {"rian": [1]}}, "Did you mean 'rain'"),
        ({"quantiles": [95]}, "less than or equal to 1"),
        ({"monthly_thresholds": {"rain": [1]}}, 'add "month" to periods'),
        ({"periods": ["month"]}, "which variables are summed"),
        ({"mean": False, "deviation": False, "quantiles": []}, "no statistic"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        member_statistics(ensemble(), settings)
