import numpy as np
import pytest
import xarray as xr

from gpep_dask import InputError, InputWarning
from gpep_dask.preparation.reports import prepare_reports
from gpep_dask.preparation.variables import REMARK, derive

pytestmark = pytest.mark.filterwarnings("error::gpep_dask.InputWarning")


def series(frequency="D", **columns):
    """Each column is its values and its units."""
    data = xr.Dataset(
        {
            name: (("time", "station"), np.resize(values, max(np.size(values), 2))[:, None] * 1.0)
            for name, (values, _) in columns.items()
        },
        {"station": ["A"]},
    )
    for name, (_, units) in columns.items():
        data[name].attrs = {"units": units} if units else {}
    return data.assign_coords(time=xr.date_range("2001-01-01", periods=data.sizes["time"], freq=frequency))


@pytest.mark.parametrize(
    ("units", "frequency", "expected"),
    [
        ("mm/3h", "3h", 9),
        ("mm 3h-1", "3h", 9),
        ("mm (3 hr)-1", "3h", 9),
        ("mm per 3 hours", "h", 3),
        ("kg m-2/6h", "6h", 9),
        ("mm/10min", "10min", 9),
        ("mm/24h", "D", 9),
        ("in/day", "D", 228.6),
        ("mm/year", "YS", 9),
        ("mm a-1", "YS", 9),
        ("mm/day", "YS", 9 * 365),
        ("mm/month", "MS", 9),
        ("0.1 mm", "D", 0.9),
        ("1/10 mm", "D", 0.9),
        ("hundredths of an inch", "D", 2.286),
    ],
)
def test_amounts_over_a_stated_period(units, frequency, expected):
    assert derive(series(frequency, p=(9, units)), "p", "file", "precipitation")[0] == pytest.approx(expected)


@pytest.mark.parametrize("units", ["mm/year", "mm/month", "mm/h"])
def test_without_steps_a_rate_is_taken_over_its_own_period(units):
    assert derive(
        series(p=(9, units)).isel(time=0, drop=True), "p", "file", "precipitation"
    ) == pytest.approx(9)


@pytest.mark.parametrize(
    ("formula", "kind", "columns", "expected"),
    [
        ("tmin + dtr", "temperature", {"tmin": (50, "degF"), "dtr": (18, "degF")}, 20),
        ("dtr + tmin", "temperature", {"tmin": (283.15, "K"), "dtr": (18, "degF")}, 20),
        ("t - r / 2", "temperature", {"t": (59, "degF"), "r": (18, "degF")}, 10),
        ("0.6 * a + 0.4 * b", "temperature", {"a": (50, "degF"), "b": (293.15, "K")}, 14),
        ("(a - b) / 2", "temperature-range", {"a": (68, "degF"), "b": (50, "degF")}, 5),
        ("(a - b) / 1.8", "temperature-range", {"a": (68, "degF"), "b": (50, "degF")}, 10),
        ("t - 273.15", "temperature", {"t": (283.15, "K")}, 10),
        ("(t - 32) * 5 / 9", "temperature", {"t": (50, "degF")}, 10),
        ("t", "temperature", {"t": (215, "0.1 °C")}, 21.5),
        ("1.1 * p", "precipitation", {"p": (1, "in")}, 27.94),
        ("rain + snow / 10", "precipitation", {"rain": (1, "in"), "snow": (10, "in")}, 50.8),
        ("p * 25.4", "precipitation", {"p": (1, "in")}, 25.4),
        ("p * 86400", "precipitation", {"p": (1e-4, "kg m-2 s-1")}, 8.64),
    ],
)
def test_formulas_carry_units_unless_they_convert(formula, kind, columns, expected):
    assert derive(series(**columns), formula, "file", kind)[0] == pytest.approx(expected, abs=1e-4)


RAIN = np.random.default_rng(0).gamma(0.7, 9, 60).round(1)
WINTER = np.linspace(-3, 14, 60)


@pytest.mark.parametrize(
    ("kind", "values", "looks"),
    [
        ("temperature", WINTER * 1.8 + 32, "degF"),
        ("precipitation", (RAIN / 25.4).round(2), '"in"'),
        ("precipitation", RAIN * 10, "0.1 mm"),
        ("precipitation", RAIN / 86400, "kg m-2 s-1"),
    ],
)
def test_values_that_look_like_other_units_are_kept_with_a_warning(kind, values, looks):
    with pytest.warns(InputWarning, match=f"no stated units.*{looks}"):
        np.testing.assert_allclose(
            derive(series(v=(values, None)), "v", "file", kind).squeeze(), values, 1e-6
        )


@pytest.mark.parametrize(("values", "looks"), [([169, 200, 256], "0.1 degC"), ([66, 77, 95], "degF")])
def test_impossible_values_without_units_are_refused(values, looks):
    with pytest.raises(InputError, match=f"file: 'v'.*impossible in degC.*{looks}.*Set units"):
        derive(series(v=(values, None)), "v", "file", "temperature")


@pytest.mark.parametrize(
    ("name", "units", "message"), [("rain_in", None, "ends in 'in'"), ("v", "drops", "not understood")]
)
def test_units_that_are_hinted_at_or_unreadable_are_questioned(name, units, message):
    with pytest.warns(InputWarning, match=message):
        assert derive(series(**{name: (2, units)}), name, "file", "precipitation")[0] == 2


def test_stated_units_are_told_from_assumed_ones():
    data = series(a=(RAIN, None), b=(RAIN, "in"))
    assert "assumed" in derive(data, "a", "file", "precipitation").attrs[REMARK]
    assert derive(data, "b", "file", "precipitation").attrs[REMARK] == "stated as in by the file"


@pytest.mark.parametrize(
    ("frequency", "possible", "impossible"), [("h", 300, 500), ("D", 1800, 2540), ("MS", 9000, 12000)]
)
def test_the_most_rain_follows_the_step(frequency, possible, impossible):
    with pytest.warns(InputWarning, match="values outside 0 to"):
        found = prepare_reports(
            series(frequency, p=([possible, impossible], "mm")), "p", "p", "file", "precipitation"
        )
    np.testing.assert_array_equal(found.squeeze(), [possible, np.nan])
