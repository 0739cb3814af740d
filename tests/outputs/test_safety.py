"""A store's path is never a pattern, one run holds it, and what it has lost is noticed."""

import time
import uuid

import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr

import gpep_dask
from gpep_dask import GpepDaskError, StoreError
from gpep_dask.outputs.store import claim, ledger
from gpep_dask.outputs.store.folder import Folder
from tests import cases, claims
from tests.marks import slow


def dataset(value=1.0, name="v"):
    values = da.full((40, 160, 90), value, np.float32, chunks=(32, 160, 90))
    return xr.Dataset({name: (("time", "y", "x"), values)}, {"x": np.arange(90.0)})


@pytest.fixture
def bucket():
    """fsspec's file system in memory expands patterns as those of buckets do."""
    yield (url := f"memory://{uuid.uuid4().hex}")
    system = fsspec.filesystem("memory")
    for path in system.find(url):
        system.rm_file(path)


@pytest.mark.parametrize("name", ["run[1].zarr", "run?.zarr", "*.zarr"])
def test_replacing_a_store_in_a_bucket_spares_its_neighbour(bucket, name):
    system = fsspec.filesystem("memory")
    gpep_dask.write(dataset(), f"{bucket}/run1.zarr")
    before = system.cat(system.find(f"{bucket}/run1.zarr"))
    gpep_dask.write(dataset(2, "old").assign(dataset(2)), f"{bucket}/{name}")
    replaced = gpep_dask.write(dataset(3), f"{bucket}/{name}", overwrite=True)
    assert list(replaced) == ["v"] and (replaced["v"] == 3).all()
    assert system.cat(system.find(f"{bucket}/run1.zarr")) == before


def test_only_a_stores_own_drafts_are_swept_up(tmp_path):
    gpep_dask.write(dataset(), store := tmp_path / "run[1].zarr")
    (tmp_path / "run1.zarr").mkdir()
    drafts = [tmp_path / "run1.zarr/0.partial", store / "v/c/0/0/0.partial"]
    for draft in drafts:
        draft.write_text("half")
    gpep_dask.write(dataset(), store)
    assert [draft.exists() for draft in drafts] == [True, False]


@pytest.mark.parametrize(
    ("zarr_format", "lost"),
    [(2, "v/0.1.0"), (2, "x/0"), (2, "v/.zarray"), (3, "x/c/0"), (3, "x/zarr.json"), (3, "v/zarr.json")],
)
def test_any_lost_object_is_noticed_and_written_again(tmp_path, command, zarr_format, lost):
    options = {"store": (store := tmp_path / "out.zarr"), "storage": {"zarr_format": zarr_format}}
    gpep_dask.write(dataset(), **options)
    other_block = store / ("v/1.0.0" if zarr_format == 2 else "v/c/1/0/0")
    written = other_block.stat().st_mtime_ns
    (store / lost).unlink()
    status, output = command("status", store)
    assert status == 1 and ("lost or damaged: x" in output) == lost.startswith("x")
    xr.testing.assert_equal(gpep_dask.write(dataset(), **options), dataset())
    assert command("status", store)[0] == 0
    assert (other_block.stat().st_mtime_ns == written) != (lost in ("v/.zarray", "v/zarr.json"))


@slow
def test_a_case_gets_back_its_lost_coordinates(case, undisturbed):
    cases.run(case)
    for name in ("time", "member", "lat", "fit/time", "fit/lon", "stations/station"):
        (case.with_name("out.zarr") / name / "c/0").unlink()
    xr.testing.assert_equal(cases.run(case), undisturbed)


def test_status_says_when_it_has_only_the_records(tmp_path, command, monkeypatch):
    gpep_dask.write(dataset(), store := tmp_path / "out.zarr")
    monkeypatch.setattr(ledger, "_MOST_OBJECTS_LISTED", 1)
    assert "too many to list" in command("status", store)[1]


def test_one_of_two_runs_takes_a_stale_claim_wherever_the_other_pauses(bucket):
    claims.assert_one_winner_at_any_pause(lambda number: Folder(f"{bucket}/{number}.zarr"))


def test_a_run_that_died_while_taking_a_claim_is_succeeded(bucket, monkeypatch):
    folder = Folder(f"{bucket}/out.zarr")
    folder.write("claim.json", claims.STALE)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(folder, "write", lambda *_: 1 / 0)
        claim._take(folder, claims.STALE | {"id": "second"})
    with pytest.raises(StoreError, match="process 1 on elsewhere"), claim.claimed(folder):
        pass
    monkeypatch.setattr(claim, "STALE_SECONDS", 0)
    with claim.claimed(folder):
        assert list(folder.objects("_run")) == ["claim.json"]


@pytest.mark.parametrize("other_has_finished", [False, True])
def test_a_stalled_run_stops_and_leaves_its_successors_claim(bucket, monkeypatch, other_has_finished):
    folder, other = Folder(f"{bucket}/out.zarr"), claims.STALE | {"time": time.time()}
    folder.write("manifest.json", {})
    with pytest.raises(GpepDaskError, match="took over"), claim.claimed(folder) as check:
        folder.remove("_run/claim.json") if other_has_finished else folder.write("claim.json", other)
        monkeypatch.setattr(claim, "STALE_SECONDS", 0)
        check()
    assert folder.read("claim.json") == (None if other_has_finished else other)
