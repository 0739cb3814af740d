"""Revised reports, and defaults that have changed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gpep_dask import InputError
from gpep_dask.case.ensemble.members import Members
from gpep_dask.case.ensemble.schema import EnsembleCase
from gpep_dask.execution import runner
from gpep_dask.outputs.store.defaults import Recorded, changed_settings
from tests import cases, networks
from tests.marks import slow

pytestmark = pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")

# With these, nothing is learnt from the record, so a fresh run has the same parameters.
GIVEN = [f"variables.{name}.{key}" for name in ("prcp", "tmean") for key in ("length=40", "lag1=0.3")]
KRIGING = ["estimator.name=kriging", "correlation.source=errors"]


def revised(rows, days=(10, 11, 12)):
    rows = rows.copy()
    rows.loc[rows["time"].dt.day.isin(days) & (rows["station"] == "S3"), ["tmin", "tmax"]] += 1.5
    return rows


def rewritten(store, before):
    """The time blocks of the objects that were written since."""
    now = {path: time for array in ARRAYS for path, time in cases.written_at(store, array).items()}
    changed = [path.parts for path, time in now.items() if before.get(path) != time]
    return {
        int(parts[parts.index("c") + 1 + (parts[parts.index("c") - 2] == store.name)]) for parts in changed
    }, now


ARRAYS = ("tmean", "prcp", "fit/tmean", "stations/tmean", "stations/tmean_flag")


def test_an_update_redoes_only_what_is_reached_and_equals_a_fresh_run(case, command):
    store = case.parent / "out.zarr"
    cases.run(case, *GIVEN)
    _, before = rewritten(store, {})
    cases.write_case(case.parent, revised(cases.table()))
    options = [part for key in GIVEN for part in ("--set", key)]
    status, said = command("run", case, *options)
    assert status == 2 and "2001-01-10, 2001-01-11, 2001-01-12" in said and "--update" in said
    status, said = command("run", case, "--update", *options)
    assert status == 0 and "3 step(s)" in said and "members: 6/6 blocks" in said and "4 kept" in said
    assert rewritten(store, before)[0] == {1}
    xr.testing.assert_equal(cases.read(store), cases.run(case, "output=fresh.zarr", *GIVEN))
    assert "already complete" in command("run", case, *options)[1]


def test_a_killed_update_resumes_and_is_not_complete_meanwhile(case, command, monkeypatch):
    cases.run(case, *GIVEN)
    cases.write_case(case.parent, revised(cases.table()))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(runner, "write_block", lambda *_: 1 / 0)
        cases.run(case, *GIVEN, update=True)
    assert command("status", case.parent / "out.zarr")[0] == 1
    xr.testing.assert_equal(cases.run(case, *GIVEN), cases.run(case, "output=fresh.zarr", *GIVEN))


@slow
def test_a_date_that_was_absent_may_be_filled_in(case):
    rows = cases.table()
    cases.write_case(case.parent, rows[rows["time"].dt.day != 13])
    cases.run(case, *GIVEN)
    cases.write_case(case.parent, rows)
    with pytest.raises(InputError, match=r"2001-01-13.*--update"):
        cases.run(case, *GIVEN)
    xr.testing.assert_equal(
        cases.run(case, *GIVEN, update=True), cases.run(case, "output=fresh.zarr", *GIVEN)
    )


def test_stations_may_join_and_leave_a_store_of_kriging(case):
    rows = cases.table()
    late, leaves = rows["time"].dt.day >= 18, rows["station"] == "S9"
    first = rows[(rows["station"] != "S0") & (~leaves | late)]
    cases.write_case(case.parent, first)
    before = cases.run(case, *KRIGING)
    joined = rows[(rows["station"] == "S0") & late].assign(
        tmin=lambda one: one["tmin"] + 4, tmax=lambda one: one["tmax"] + 4
    )
    cases.write_case(case.parent, pd.concat([joined, first[first["station"] != "S9"]]))
    after = cases.run(case, *KRIGING, update=True)
    assert list(after["stations/station"].values) == [*before["stations/station"].values, "S0"]
    xr.testing.assert_equal(after["tmean"][:, :16], before["tmean"][:, :16])
    xr.testing.assert_equal(after["stations/tmean"][:16, :-1], before["stations/tmean"][:16])
    for name in ("tmean_climatology", "tmean_kriging_covariance", "prcp_kriging_noise"):
        xr.testing.assert_equal(after["fit"][name], before["fit"][name])
    stations = after["stations"].to_dataset()
    assert stations["tmean_observed"].sel(station="S9").isnull().all()
    newcomer = stations.sel(station="S0").isel(time=slice(17, None))
    assert 2 < (newcomer["tmean_observed"] - newcomer["tmean"]).mean() < 6
    place = {"lat": newcomer["station_lat"], "lon": newcomer["station_lon"]}
    warming = (after["fit/tmean"] - before["fit/tmean"]).sel(place, method="nearest")[17:]
    assert warming.mean() > 0.3 and after["tmean"].notnull().all()


def test_reports_outside_the_period_count_as_inputs_but_later_ones_extend(case):
    rows, period = cases.table(), ["time.start=2001-01-05", "time.end=2001-01-12"]
    cases.write_case(case.parent, rows[rows["time"].dt.day <= 16])
    before = cases.run(case, *period)
    cases.write_case(case.parent, rows)
    xr.testing.assert_equal(cases.run(case, *period), before)
    cases.write_case(case.parent, revised(rows, [2]))
    with pytest.raises(InputError, match="2001-01-02"):
        cases.run(case, *period)
    # Neither this nor redoing a stage costs the store its parameters.
    xr.testing.assert_equal(cases.run(case, *period, 'store.redo=["members"]'), before)
    cases.write_case(case.parent, revised(rows, [3]))
    xr.testing.assert_equal(cases.run(case, *period, update=True), before)


def test_ids_that_have_shifted_are_refused_and_nothing_is_lost(case, command):
    cases.run(case, "ensemble.members=0")
    files, rows = cases.snapshot(case.parent / "out.zarr"), cases.table()
    rest = rows[rows["station"] != "S0"]
    cases.write_case(case.parent, rest.assign(station=[f"S{int(one[1:]) - 1}" for one in rest["station"]]))
    status, said = command("run", case, "--update", "--set", "ensemble.members=0")
    assert status == 2 and "ids have shifted" in said and cases.snapshot(case.parent / "out.zarr") == files


def test_other_inputs_are_refused_even_by_an_update(case):
    cases.run(case)
    (networks.grid() + 1).to_netcdf(case.parent / "dem.nc")
    with pytest.raises(InputError, match="'target' has changed"):
        cases.run(case, update=True)


def test_a_released_store_is_updated_where_its_reports_differ(tmp_path, command):
    shutil.unpack_archive(Path(__file__).parents[1] / "released/format-1.tar.gz", tmp_path, filter="data")
    before = cases.read(store := tmp_path / "out.zarr")
    revised(pd.read_csv(tmp_path / "stations.csv", parse_dates=["time"])).to_csv(
        tmp_path / "stations.csv", index=False
    )
    assert "3 step(s)" in command("run", tmp_path / "case.toml", "--update")[1]
    after = cases.read(store)
    change = abs(after["tmean"] - before["tmean"]).max(["member", "lat", "lon"])
    # The other steps of their block are computed again, and this release rounds otherwise.
    assert (
        list(np.flatnonzero(change > 1e-4)) == [9, 10, 11] and not change[:8].any() and not change[16:].any()
    )
    assert "tmean_flag" not in after["stations"]


@slow
def test_a_store_keeps_the_defaults_that_it_was_begun_with(case, monkeypatch):
    expected = cases.run(case, "output=whole.zarr")
    cases.run(case, "time.end=2001-01-12")
    for model, key, default in ((EnsembleCase, "seed", 5), (Members, "random_fields", True)):
        monkeypatch.setattr(model.model_fields[key], "default", default)
    try:
        for model in (Members, EnsembleCase):
            model.model_rebuild(force=True)
        assert "tmean_rnd" in cases.run(case, "output=new.zarr")
        xr.testing.assert_equal(cases.run(case), expected)
        with pytest.raises(InputError, match="seed is 0 in the store but 5 now"):
            cases.run(case, "seed=5")
    finally:
        monkeypatch.undo()
        for model in (Members, EnsembleCase):
            model.model_rebuild(force=True)


@pytest.mark.parametrize(
    ("stored", "wanted", "change"),
    [
        (({"a": {}}, {}), ({"a": {"new": 1}}, {"a": {"new": 1}}), None),
        (({"a": {}}, {}), ({"a": {"new": 2}}, {"a": {}}), "a.new is absent in the store but 2 now"),
        (({"a": 2}, {}), ({}, {"a": 2}), None),
        (({"a": 2}, {}), ({}, {"a": 1}), "a is 2 in the store but 1 now"),
        (({}, {"a": 1}), ({"a": 1}, {}), None),
        (({}, {"source": None}), ({}, {"source": {"crs": None}}), None),
        (({}, {"a": 1}), ({}, {"a": 2}), "a is 1 in the store but 2 now"),
        (({"v": {}}, {}), ({"v": {"x": {"kind": "swe"}}}, {}), "v.x is absent in the store but present now"),
    ],
)
def test_only_a_value_that_differs_is_a_change(stored, wanted, change):
    found = changed_settings(*(Recorded(*json.loads(json.dumps(one))) for one in (stored, wanted)))
    assert list(found) == ([change] if change else [])


@slow
def test_an_update_reaches_the_statistics_of_its_month_alone(tmp_path):
    network = networks.stations(12, 70, prcp=networks.rain, tmin=networks.temperature)
    rows = network.assign(tmax=network["tmin"] + 9).to_dataframe(["time", "station"]).round(2).reset_index()
    case = cases.write_case(tmp_path, rows)
    options = [*GIVEN, "chunks.time=32", 'statistics.periods=["month"]', "ensemble.keep_grid=false"]
    before = cases.run(case, *options)
    rows.loc[rows["time"] == "2001-02-10", "tmax"] += 20
    cases.write_case(tmp_path, rows)
    after = cases.run(case, *options, update=True)
    xr.testing.assert_equal(after["statistics"], cases.run(case, *options, "output=fresh.zarr")["statistics"])
    assert not after["statistics"].equals(before["statistics"])
