"""Quality control in cases: the store, the commands, and the user's decisions."""

import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpep_dask
from gpep_dask import InputError
from gpep_dask.case import ensi_gap, tier
from gpep_dask.case.ensemble.inputs import read_inputs
from gpep_dask.case.load import load_case
from gpep_dask.preparation.checks import spans
from gpep_dask.preparation.checks.flags import FIRST_FAULT, Flag
from tests import cases
from tests.case.peer_files import write_inputs

pytestmark = pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")

NO_MEMBERS = "ensemble.members=0"


@pytest.fixture
def dirty(tmp_path):
    """Station 007 has a false downpour on the 5th and an impossible one on the 6th."""
    rows = cases.table()
    rows["station"] = rows["station"].str[1:].str.zfill(3)
    for day, amount in ((5, 900), (6, 9000)):
        rows.loc[(rows["station"] == "007") & (rows["time"].dt.day == day), "prcp"] = amount
    return cases.write_case(tmp_path, rows)


def test_a_false_report_is_kept_in_the_store_and_out_of_the_product(dirty, command):
    folder = dirty.parent
    status, said = command("run", dirty)
    assert status == 0 and "Quality of prcp: 600 reports" in said and "1 isolated rain, 1 impossible" in said
    store = cases.read(folder / "out.zarr")
    station = store["stations"].to_dataset().sel(station="007").isel(time=[4, 5])
    assert station["prcp_reported"].values.tolist() == [900, 9000] and station["prcp_observed"].isnull().all()
    meanings = np.array(station["prcp_flag"].attrs["flag_meanings"].split())
    assert meanings[station["prcp_flag"]].tolist() == ["isolated_rain", "impossible"]
    flagged = cases.run(dirty, NO_MEMBERS, "output=flagged.zarr", "quality.action=flag")
    assert flagged["stations/prcp_observed"].max() == 900
    xr.testing.assert_equal(flagged["stations/prcp_flag"], store["stations/prcp_flag"])

    assert command("report", folder / "out.zarr")[0] == 0
    assert "the stations with most flags" in (folder / "out.html").read_text("utf-8")
    assert command("export", folder / "out.zarr", folder / "files")[0] == 0
    with (folder / "files/out_flags.csv").open() as file:
        rows = list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))
    row = ["007", "2001-01-05", "prcp", 900, "", Flag.ISOLATED_RAIN, "isolated_rain", ""]
    assert row in rows

    # The export, as a spreadsheet saves it once a decision is filled in.
    table = pd.read_csv(folder / "files/out_flags.csv")
    table.assign(decision=np.where(table["reported"] == 900, "keep", "")).to_csv(
        folder / "mine.csv", index=False
    )
    with pytest.raises(InputError, match=r"1 step\(s\): 2001-01-05"):
        cases.run(dirty, "quality.decisions=mine.csv")
    kept = cases.run(dirty, "quality.decisions=mine.csv", update=True)
    assert kept["stations/prcp_observed"].sel(station="007")[4] == 900
    xr.testing.assert_equal(kept["fit/prcp"][4], flagged["fit/prcp"][4])
    assert kept["fit/prcp"][4].mean() > store["fit/prcp"][4].mean()


def verdicts(case, text):
    (case.parent / "mine.csv").write_text(text)
    inputs = read_inputs(load_case(case, ["quality.decisions=mine.csv"]))
    return inputs.checker.verdicts(inputs.problem.stations).assign_coords(inputs.problem.stations.coords)


def test_decisions_cover_stations_months_and_days_and_later_rows_win(dirty):
    found = verdicts(
        dirty,
        "Station;Variable;Start;End;Decision\n3;;;;remove\n003;tmean;2001-01;2001-01;keep\n"
        "4;prcp;18.01.2001;19.01.2001;OUT\n",
    )
    removed = (found[["prcp_flag", "tmean_flag"]] == Flag.REMOVED_BY_USER).sum("time")
    assert removed["prcp_flag"].sel(station=["003", "004"]).values.tolist() == [20, 2]
    assert removed["prcp_flag"].sum() == 22 and not removed["tmean_flag"].any()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("station,decision\n077,keep\n", "line 2: there is no station '077'"),
        ("station,decision\n007,maybe\n", "line 2: 'maybe' is no decision"),
        ("station,variable,decision\n007,rain,keep\n", "no variable 'rain'"),
        ("station,start,end,decision\n007,2001-01-09,2001-01-02,keep\n", "is before the start"),
        ("station,time\n007,2001-01-09\n", "no column 'decision'"),
    ],
)
def test_a_slip_in_the_decisions_is_named(dirty, text, message):
    with pytest.raises(InputError, match=f"mine.csv.*{message}"):
        verdicts(dirty, text)


def test_withheld_reports_take_no_part_in_the_checks(monkeypatch):
    seen, check_span = [], spans.check_span
    monkeypatch.setattr(
        spans, "check_span", lambda values, **keys: seen.append(values.shape) or check_span(values, **keys)
    )
    gpep_dask.cross_validate(
        cases.network(),
        {"tmin": "temperature"},
        estimator="local-regression",
        quality={},
        validation={"folds": 3},
    ).compute()
    assert set(seen) == {(20, 20)}


def test_other_programs_files_are_not_checked(tmp_path):
    write_inputs(tmp_path)
    (tmp_path / "gmet.txt").write_text(
        "START_DATE = 20010101\nEND_DATE = 20010104\nSITE_LIST = stations.csv\nGRID_LIST = grid.nc\n"
        "DATA_DIRECTORY = stndata\nOUTPUT_FILE = regression.nc\n"
    )
    assert load_case(tmp_path / "gmet.txt").quality.action == "off"
    assert load_case(tmp_path / "gmet.txt", ["quality.action=flag"]).quality.action == "flag"


def test_an_analysis_drops_a_false_report_and_is_updated_with_its_correction(tmp_path):
    case, options = ensi_gap.METHOD.write_demo(tmp_path), ["chunks.time=1", "ensemble.members=1"]
    options += [f"ensi_gap.{key}" for key in ("max_observations=20", "choose=false", "idi=false")]
    table = pd.read_csv(path := tmp_path / "observations.csv")
    last = table["time"] == table["time"].max()
    newcomer = table["station"] == table["station"].iloc[0]
    table = table[~newcomer | last]
    table[~newcomer].assign(value=table["value"].mask(table.index == table.index[-1], 350)).to_csv(
        path, index=False
    )
    before = cases.run(case, *options)
    assert (before["stations/prcp_flag"][-1] >= FIRST_FAULT).sum() == 1 and before["prcp"].max() < 100
    written = cases.written_at(tmp_path / "analysis.zarr", "prcp")
    table.to_csv(path, index=False)
    with pytest.raises(InputError, match="--update"):
        cases.run(case, *options)
    after, fresh = cases.run(case, *options, update=True), cases.run(case, *options, "output=fresh.zarr")
    xr.testing.assert_allclose(after.to_dataset(), fresh.to_dataset(), atol=1e-3)
    assert len(written.items() - cases.written_at(tmp_path / "analysis.zarr", "prcp").items()) == 2


def test_tier_checks_on_request_before_it_averages(tmp_path):
    case = tier.METHOD.write_demo(tmp_path)
    table = pd.read_csv(tmp_path / "stations.csv")
    table.loc[0, "tmax"] += 45
    table.to_csv(tmp_path / "stations.csv", index=False)
    assert load_case(case).quality.action == "off"
    store = cases.run(case, "quality.action=remove", "normals.by=period", "normals.coverage=0.5")
    assert store["stations/tmax_flag"][0].sel(station=str(table["station"][0])) >= FIRST_FAULT
    assert store["tmax"].dims == ("lat", "lon")


def test_a_step_that_loses_every_report_gets_a_warning(case):
    (case.parent / "mine.csv").write_text(
        "station,time,decision\n" + "".join(f"S{i},2001-01-07,out\n" for i in range(30))
    )
    with pytest.warns(gpep_dask.InputWarning, match=r"no report of (prcp|tmean) at 1 step"):
        cases.run(case, NO_MEMBERS, "quality.decisions=mine.csv")
