import json
import time

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import gpep_dask
from gpep_dask import InputError, StoreError
from gpep_dask.execution import runner
from gpep_dask.execution.executors import LocalExecutor
from gpep_dask.outputs.store.arrays import chunk_shape
from tests import cases
from tests.marks import slow


def test_the_layout(undisturbed):
    assert set(undisturbed.data_vars) == {"prcp", "tmean"} and set(undisturbed.children) == {
        "fit",
        "stations",
    }
    assert undisturbed["prcp"].dims == ("member", "time", "lat", "lon") and undisturbed["prcp"].dtype == "f4"
    assert undisturbed["member"].values.tolist() == [1, 2] and undisturbed["prcp"].attrs["units"] == "mm"
    assert {"prcp", "prcp_mu", "prcp_sigma", "prcp_poe"} <= set(undisturbed["fit"].data_vars)
    assert undisturbed["stations/tmean_metrics"].shape == (30, 16)
    assert undisturbed.attrs["gpep_dask_format"] == 1
    assert json.loads(undisturbed.attrs["gpep_dask_case"])["ensemble"]["members"] == 2


def test_members_can_be_drawn_later_from_the_stored_fit(undisturbed):
    drawn = gpep_dask.ensemble(undisturbed["fit"].to_dataset(), [2]).compute()
    xr.testing.assert_equal(drawn, undisturbed.to_dataset().sel(member=[2]))


def test_small_tiles_in_small_batches_give_the_same(case, undisturbed, monkeypatch):
    monkeypatch.setattr(LocalExecutor, "batch_size", 3)
    monkeypatch.setattr(runner, "BLOCKS_PER_TILE", 2)
    monkeypatch.setattr(runner, "FEWEST_FOLDED", 1)
    xr.testing.assert_equal(cases.run(case, "chunks={space=6, time=7, member=1}"), undisturbed)


def test_a_complete_store_is_left_alone(case):
    cases.run(case)
    before = cases.snapshot(case.parent)
    cases.run(case, "chunks.time=5")
    assert cases.snapshot(case.parent) == before


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_more_members_and_later_dates_extend_a_store(case, undisturbed, zarr_format):
    setting, store = f"store.zarr_format={zarr_format}", case.with_name("out.zarr")
    cases.run(case, setting, "ensemble.members=0", "time.end=2001-01-05")
    cases.run(case, setting, "ensemble.members=1", "time.end=2001-01-11")
    first = store / "tmean" / ("c/0/0/0/0" if zarr_format == 3 else "0.0.0.0")
    written = first.stat().st_mtime_ns
    xr.testing.assert_equal(cases.run(case, setting), undisturbed)
    assert first.stat().st_mtime_ns == written


@slow
def test_a_record_that_grows_keeps_the_tuned_parameters(tmp_path):
    rows, kriging = cases.table(), ("estimator.name=kriging", "correlation.source=errors")
    early = cases.run(cases.write_case(tmp_path, rows[rows["time"] < "2001-01-13"]), *kriging)
    late = cases.run(cases.write_case(tmp_path, rows), *kriging)
    assert late["prcp"].sizes["time"] == 20
    xr.testing.assert_equal(late["fit/prcp_kriging_covariance"], early["fit/prcp_kriging_covariance"])
    xr.testing.assert_equal(late["prcp"][:, :12], early["prcp"])


def test_a_store_made_from_something_else_is_refused_and_kept(case):
    cases.run(case)
    before = cases.snapshot(store := case.with_name("out.zarr"))
    for override, message in {
        "seed=3": "seed is 0 in the store but 3 now",
        "variables.prcp.exponent=3": "variables.prcp.exponent",
        "time.start=2001-01-02": "time is 2001-01-01 to 2001-01-20 in the store",
        "ensemble.members=1": "member is 1 to 2 in the store",
    }.items():
        with pytest.raises(StoreError, match=f"{message}.*--overwrite"):
            cases.run(case, override)
    cases.write_case(case.parent, cases.table().assign(prcp=1))
    with pytest.raises(StoreError, match="the input 'stations' has changed"):
        cases.run(case)
    assert cases.snapshot(store) == before
    assert (cases.run(case, overwrite=True)["fit/prcp"] == 1).all()


@pytest.mark.parametrize("output", [".", "dem.nc", "foreign.zarr"])
def test_overwrite_removes_only_a_store_of_ours(case, output):
    zarr.create_group(case.with_name("foreign.zarr"))
    before = cases.snapshot(case.parent)
    with pytest.raises(StoreError, match="is not a gpep-dask store"):
        cases.run(case, f"output={output}", overwrite=True)
    assert cases.snapshot(case.parent) == before


def test_a_claim_from_another_host_holds_until_it_lapses(case, undisturbed):
    (records := case.with_name("out.zarr") / "_run").mkdir(parents=True)
    claim = {"host": "elsewhere", "pid": 1, "started": 0, "id": "other"}
    (records / "claim.json").write_text(json.dumps(claim | {"time": time.time()}))
    with pytest.raises(StoreError, match="process 1 on elsewhere"):
        cases.run(case)
    (records / "claim.json").write_text(json.dumps(claim | {"time": time.time() - 1000}))
    xr.testing.assert_equal(cases.run(case), undisturbed)


def test_rounding_keeps_its_bits_and_spares_the_fit(case, undisturbed):
    rounded = cases.run(case, "store.keep_bits=7", "store.compression=zstd")
    np.testing.assert_allclose(rounded["prcp"], undisturbed["prcp"], rtol=2.0**-8)
    assert not (rounded["prcp"].values.view(np.uint32) & 0xFFFF).any()
    xr.testing.assert_equal(rounded["fit/prcp_mu"], undisturbed["fit/prcp_mu"])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_write_takes_any_dataset_and_refuses_another(tmp_path, zarr_format):
    times = xr.date_range("2001-02-28", periods=70, calendar="360_day")
    values = da.random.default_rng(0).random((70, 170, 9), np.float32, chunks=(64, 160, 9))
    data = xr.Dataset({"v": (("time", "y", "x"), values), "name": ("x", list("abcdefghi"))}, {"time": times})
    options = {"store": tmp_path / "any.zarr", "storage": {"zarr_format": zarr_format}}
    for _ in range(2):
        xr.testing.assert_equal(gpep_dask.write(data, **options).compute(), data.compute())
    with pytest.raises(InputError, match="'v' has changed"):
        gpep_dask.write(data.assign(v=data["v"] + 1), **options)


def test_chunks_serve_a_map_and_a_series_inside_one_shard():
    assert chunk_shape(("member", "time", "lat", "lon"), (2, 128, 160, 160)) == (1, 32, 80, 80)
