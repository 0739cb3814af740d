import shutil

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import gpep_dask
from gpep_dask import StoreError
from tests import cases, networks
from tests.basins import POLYGONS, exact_means, write_geojson

pytestmark = pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")

BASINS = "basins.path=basins.json"
STATISTICS = "statistics={periods=['step', 'month'], thresholds={prcp=[1]}, quantiles=[0.25]}"
WHOLE, UNKEPT = "chunks={}", "ensemble.keep_grid=false"
GROUPS = ("basins", "statistics", "basins/statistics")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reduced")
    data = networks.stations(30, 62, prcp=networks.rain, tmin=networks.temperature)
    write_geojson(folder / "basins.json")
    rows = data.assign(tmax=data["tmin"] + 9).to_dataframe(["time", "station"]).round(4).reset_index()
    return cases.write_case(folder, rows)


@pytest.fixture(scope="module")
def kept(case):
    """Basins and statistics are added to a finished store, which then gains a member and a month."""
    earlier = "time.end=2001-02-10", "chunks={time=32, space=6}"
    cases.run(case, *earlier)
    before = cases.written_at(case.with_name("out.zarr"), "prcp")
    cases.run(case, *earlier, BASINS, STATISTICS)
    assert cases.written_at(case.with_name("out.zarr"), "prcp") == before
    cases.run(case, WHOLE, BASINS, STATISTICS)
    return cases.run(case, WHOLE, BASINS, STATISTICS, "ensemble.members=3")


def assert_alike(found, expected, groups):
    for group in groups:
        names = list(expected[group].data_vars)
        assert set(found[group].data_vars) == set(names)
        xr.testing.assert_allclose(found[group].dataset[names], expected[group].dataset[names], atol=1e-4)


def test_a_grown_store_has_the_means_and_statistics_of_all_its_members(kept):
    for member, step in ((0, 3), (2, 60)):
        for name in ("prcp", "tmean"):
            expected = exact_means(kept[name][member, step], POLYGONS.values())
            np.testing.assert_allclose(kept["basins"][name][member, step], expected, rtol=1e-3)
    assert kept["basins/prcp"].dims == ("member", "time", "basin") and kept["basins/basin"][0] == "007"
    for group, members in (("statistics", kept), ("basins/statistics", kept["basins"])):
        found, months = kept[group], members["prcp"].sel(time=slice("2001-02")).resample(time="MS").sum()
        np.testing.assert_allclose(found["tmean_q25"], members["tmean"].quantile(0.25, "member"), atol=1e-5)
        np.testing.assert_allclose(found["prcp_poe_1"], (members["prcp"] > 1).mean("member"))
        np.testing.assert_allclose(found["prcp_monthly_sd"], months.std("member", ddof=1), atol=1e-4)


def test_without_the_grid_the_same_is_stored_and_members_open(case, kept, forbid_compute):
    store = cases.run(case, WHOLE, BASINS, STATISTICS, UNKEPT, "ensemble.members=3", "output=unkept.zarr")
    assert not store.data_vars
    assert_alike(store, kept, GROUPS)
    with forbid_compute():
        members = gpep_dask.open_members(
            case.with_name("unkept.zarr"),
            [3, 1],
            time=slice("2001-02", None),
            bbox=(10.3, 45.25, 10.7, 45.65),
        )
    window = {"time": slice("2001-02", None), "lat": slice(45.25, 45.65), "lon": slice(10.3, 10.7)}
    xr.testing.assert_equal(members.compute(), kept.to_dataset().sel(member=[3, 1], **window))


def test_only_the_basins_cells_are_fitted_and_such_a_store_extends_and_resumes(case, kept, command):
    keys = "chunks={time=32, space=5}", BASINS, STATISTICS, UNKEPT, "statistics.grid=false", "output=few.zarr"
    store = case.with_name("few.zarr")
    cases.run(case, *keys, "time.end=2001-01-20")
    shutil.rmtree(store / "basins/prcp/c")
    assert command("status", store)[0] == 1
    found = cases.run(case, *keys, "ensemble.members=3")
    assert_alike(found, kept, ["basins", "basins/statistics"])

    lat, lon = xr.broadcast(kept["lat"], kept["lon"])
    cells = shapely.box(lon - 0.04, lat - 0.05, lon + 0.04, lat + 0.05).values
    touched = lat.copy(
        data=shapely.area(shapely.intersection(cells, shapely.union_all([*POLYGONS.values()]))) > 1e-9
    )
    assert found["fit"].sizes["point"] == touched.sum() < 60
    expected = kept.to_dataset().where(touched)
    xr.testing.assert_equal(gpep_dask.open_members(store).compute(), expected)
    window = gpep_dask.open_members(store, bbox=(10.3, 45.25, 10.7, 45.65)).compute()
    xr.testing.assert_equal(window, expected.sel(lat=window["lat"], lon=window["lon"]))
    assert command("report", store)[0] == 0


def test_other_basins_are_refused_until_redone_and_the_members_stay(case, kept, tmp_path):
    shutil.copytree(case.with_name("out.zarr"), store := tmp_path / "out.zarr")
    keys = WHOLE, f"output={store}", "ensemble.members=3", BASINS, "basins.bands=[1500]"
    before = cases.written_at(store, "prcp")
    with pytest.raises(StoreError, match=r"basins\.bands is absent in the store.*store\.redo"):
        cases.run(case, *keys, STATISTICS)
    found = cases.run(case, *keys, "store.redo=['basins']")
    assert cases.written_at(store, "prcp") == before and not found["statistics"].data_vars
    volumes = [(one["basins/prcp"] * one["basins/basin_area"]).sum("basin") for one in (found, kept)]
    np.testing.assert_allclose(*volumes, rtol=1e-5)


def test_a_revised_day_reaches_its_basins_and_its_month(case, kept, tmp_path):
    shutil.copytree(case.parent, tmp_path, dirs_exist_ok=True)
    rows = pd.read_csv(tmp_path / "stations.csv")
    rows.loc[rows["time"] == "2001-02-20", "prcp"] += 5
    keys = WHOLE, BASINS, STATISTICS, "ensemble.members=3"
    found = cases.run(cases.write_case(tmp_path, rows), *keys, update=True)
    gain = (found["basins/prcp"] - kept["basins/prcp"]).mean("member")
    assert 4 < gain.sel(time="2001-02-20").mean() < 6 and not gain.drop_sel(time="2001-02-20").any()
    before, after = (one["basins/statistics"].dataset for one in (kept, found))
    np.testing.assert_allclose(after["prcp_mean"] - before["prcp_mean"], gain, atol=1e-4)
    np.testing.assert_allclose(
        (after["prcp_monthly_mean"] - before["prcp_monthly_mean"])[1], gain.sum("time"), 1e-4
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ([BASINS, "ensemble.members=0"], "nothing to average"),
        (["statistics={}", "ensemble.members=0"], "taken over members"),
        (["statistics.grid=false"], "Add [basins]"),
        (["statistics.variables=['rain']"], "The statistics name 'rain'"),
        (["basins.path=basin.json"], "Did you mean 'basins.json'"),
    ],
)
def test_bad_keys_stop_the_run_before_it_writes(case, command, keys, message):
    status, output = command(
        "run", case, "--output", store := case.with_name("bad.zarr"), *(f"--set={key}" for key in keys)
    )
    assert status == 2 and message in output and not store.exists()
