"""Faults in a record are counted, shown and repaired before anything is computed."""

import numpy as np
import pytest

from gpep_dask import InputError, InputWarning
from gpep_dask.case.ensemble.inputs import read_inputs
from gpep_dask.case.load import load_case
from tests import cases, networks


@pytest.fixture
def read(tmp_path):
    return lambda rows, *overrides: read_inputs(load_case(cases.write_case(tmp_path, rows), overrides))


@pytest.mark.parametrize(
    ("column", "value", "variable", "message"),
    [
        ("tmin", 60, "tmean", r"tmin above tmax: 1 \(S3 2001-01-01\). Both count as missing"),
        ("prcp", -1, "prcp", r"prcp values outside 0 .*: 1 \(S3 2001-01-01\). They count as missing"),
    ],
)
def test_an_impossible_report_counts_as_missing(read, column, value, variable, message):
    rows = cases.table()
    rows.loc[3, column] = value
    with pytest.warns(InputWarning, match=message):
        values = read(rows).problem.stations[variable]
    assert np.argwhere(values.isnull().values).tolist() == [[0, 3]]


@pytest.mark.parametrize("sentinel", [-999.9, 9999])
def test_a_sentinel_elevation_is_read_from_the_dem(read, sentinel):
    rows = cases.table()
    rows.loc[rows["station"] == "S3", ["lat", "lon", "elev"]] = 45.5, 10.5, sentinel
    with pytest.warns(InputWarning, match=r"without a valid elevation.*1 \(S3\)"):
        stations = read(rows).problem.stations
    assert stations["elev"][3] == pytest.approx(networks.terrain(45.5, 0.5))


def test_swapped_coordinates_are_refused(read):
    with pytest.raises(InputError, match="latitude and longitude are swapped"):
        read(cases.table().rename(columns={"lat": "lon", "lon": "lat"}))


def test_a_far_station_is_reported(read):
    rows = cases.table()
    rows.loc[rows["station"] == "S3", "lon"] *= -1
    with pytest.warns(InputWarning, match=r"more than 500 km from the target: 1 \(S3\).*wrong sign"):
        read(rows)


def test_a_period_beyond_the_data(read):
    with pytest.raises(InputError, match="covers 2001-01-01 to 2001-01-20, and nothing from 2002"):
        read(cases.table(), "time.start=2002")
    with pytest.warns(InputWarning, match="only part of"):
        assert read(cases.table(), "time.start=2001-01-15", "time.end=2001-02-15").times.size == 6


def test_the_summary_has_counts_period_and_gaps(read):
    rows = cases.table()
    summary = "\n".join(read(rows[rows["time"] != "2001-01-05"][57:]).summary)
    assert "stations: 30 in" in summary and "2001-01-02 to 2001-01-20, 18 daily step(s), 1 absent" in summary
    assert "tmean from '(tmin + tmax) / 2'" in summary and "5.0% missing" in summary
