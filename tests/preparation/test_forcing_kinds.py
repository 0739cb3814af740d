import numpy as np
import pytest
import xarray as xr

import gpep_dask
from gpep_dask import InputError, InputWarning
from gpep_dask.preparation.reports import prepare_reports
from tests import networks


def prepared(kind, values, units=None):
    data = networks.stations(len(values), 3, x=np.array(values))
    data["x"].attrs = {"units": units} if units else {}
    return prepare_reports(data, "x", "x", "reports.nc", kind).values[0]


@pytest.mark.parametrize(
    ("kind", "units", "value", "expected"),
    [
        ("dew-point", "degF", 50, 10),
        ("humidity", "1", 0.65, 65),
        ("humidity", "percent", 65, 65),
        ("wind-speed", "kts", 10, 5.144),
        ("wind-speed", "mph", 10, 4.470),
        ("wind-speed", "km", 86.4, 1),  # a day's wind run
        ("pressure", "mb", 850, 850),
        ("pressure", "inHg", 29.92, 1013.2),
        ("shortwave", "MJ/m2/day", 8.64, 100),
        ("shortwave", "J cm-2", 864, 100),
    ],
)
def test_units(kind, units, value, expected):
    assert prepared(kind, [value], units) == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize(
    ("kind", "values", "looks"),
    [("humidity", [0.4, 0.9], "a fraction"), ("wind-speed", [14, 25], "km/h"), ("shortwave", [8, 25], "MJ")],
)
def test_unstated_units_that_look_wrong_get_a_warning(kind, values, looks):
    with pytest.warns(InputWarning, match=looks):
        prepared(kind, values)


def test_what_cannot_be_is_refused_or_missing():
    with pytest.raises(InputError, match='looks like "Pa"'):
        prepared("pressure", [85000, 99000])
    with pytest.raises(InputError, match="specific humidity"):
        prepared("humidity", [0.004], "kg kg-1")
    with pytest.warns(InputWarning, match="outside 0 to 110"):
        np.testing.assert_array_equal(prepared("humidity", [102, 250], "%"), [102, np.nan])


def test_members_keep_their_bounds_in_the_callers_units():
    data = networks.stations(20, 16)
    noise = xr.DataArray(networks.gaussian_field(data, 20), dims=("time", "station"))
    data["rh"] = (0.97 + 0.1 * noise).clip(max=1).assign_attrs(units="1")
    data["wind"] = abs(noise).assign_attrs(units="knots")
    data["air"] = (85000 + 100 * noise).assign_attrs(units="Pa")
    kinds = {"rh": "humidity", "wind": "wind-speed", "air": "pressure"}
    fit = gpep_dask.regress(data, networks.grid(), kinds, estimator="local-regression")
    members = gpep_dask.ensemble(fit, 3).compute()
    assert members["rh"].max() == 1 and 0.85 < members["rh"].mean() < 0.97 and members["wind"].min() >= 0
    assert abs(members["air"].mean() - 85000) < 100
