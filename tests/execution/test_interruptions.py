import errno
import re

import numpy as np
import psutil
import pytest
import xarray as xr
import zarr

from gpep_dask import GpepDaskError
from gpep_dask.execution import forking
from tests import cases
from tests.marks import slow


@slow
def test_a_killed_worker_is_replaced(start, assert_recovered, tmp_path):
    driver = start("--workers", "2", "--set", "cluster.performance_report=performance.html")
    worker, kept = driver.stalled_worker(), driver.finished_members()
    family = [driver.process, *driver.process.children(recursive=True)]
    listeners = {
        one.laddr.ip for member in family for one in member.net_connections() if one.status == "LISTEN"
    }
    worker.kill()
    status, output = driver.wait()
    assert status == 0, output
    assert listeners == {"127.0.0.1"}
    assert re.search(r"Dashboard: http://127.0.0.1:\d+/status(.|\n)*members: 6/6 blocks", output)
    assert "draw_members" in (tmp_path / "performance.html").read_text()
    assert_recovered(kept)


@slow
@pytest.mark.skipif(not forking.IS_SAFE, reason="workers are not forked on this system")
def test_a_run_outlives_the_process_that_forked_its_workers(start, assert_recovered):
    driver = start("--workers", "2")
    worker, kept = driver.stalled_worker(), driver.finished_members()
    assert worker.parent().ppid() == driver.process.pid
    assert worker.environ()["MALLOC_ARENA_MAX"] == "1"
    family = driver.process.children(recursive=True)
    worker.parent().kill()
    worker.kill()
    status, output = driver.wait()
    assert status == 0, output
    assert all(one.status() == psutil.STATUS_ZOMBIE for one in psutil.wait_procs(family, 30)[1])
    assert_recovered(kept)


@slow
def test_workers_start_where_none_can_be_forked(start, assert_recovered, tmp_path, monkeypatch):
    (deep := tmp_path / ("too long for the name of a socket " * 4)).mkdir()
    monkeypatch.setenv("TMPDIR", str(deep))
    driver = start("--workers", "1")
    worker, kept = driver.stalled_worker(), driver.finished_members()
    worker.kill()
    status, output = driver.wait()
    assert status == 0, output
    assert_recovered(kept)


def test_a_second_run_is_refused_until_the_driver_is_killed(start, case, command, assert_recovered):
    driver = start("--workers", "1")
    worker = driver.stalled_worker()
    status, output = command("run", case)
    assert status == 2 and f"being written by process {driver.process.pid}" in output
    driver.process.kill()
    driver.wait()
    psutil.wait_procs([worker], 5)

    status, output = command("status", driver.store)
    assert status == 1 and "incomplete" in output
    partial = xr.open_zarr(driver.store)
    assert partial.attrs["gpep_dask_status"] == "incomplete"
    assert partial["tmean"].isnull().any() and not (partial["tmean"] == 0).any()
    assert command("export", driver.store, case.with_name("export"))[0] == 2
    assert_recovered(driver.finished_members())


@pytest.mark.parametrize("room", [0, 3, 9, 25, 60, 90, 120, 150])
def test_a_disk_that_fills_at_any_moment_loses_nothing(case, undisturbed, monkeypatch, command, room):
    put, written = zarr.storage._local._put, []

    def put_until_full(path, *arguments, **options):
        if len(written) >= room:
            raise OSError(errno.ENOSPC, "No space left on device")
        written.append(path)
        return put(path, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(GpepDaskError, match=r"No space left.*run again"):
        patch.setattr(zarr.storage._local, "_put", put_until_full)
        cases.run(case)
    assert command("status", case.with_name("out.zarr"))[0] != 0
    xr.testing.assert_equal(cases.run(case), undisturbed)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_lost_object_is_noticed_and_alone_redone(case, undisturbed, command, zarr_format):
    store, setting = case.with_name("out.zarr"), f"store.zarr_format={zarr_format}"
    cases.run(case, setting)
    (store / "prcp" / ("c/1/0/0/0" if zarr_format == 3 else "1.0.0.0")).unlink()
    assert np.isnan(xr.open_zarr(store)["prcp"][1, 0]).all()
    assert command("status", store)[0] == 1
    assert "members: 6/6 blocks" in (output := command("run", case, "--set", setting)[1])
    assert "5 kept from before" in output
    xr.testing.assert_equal(cases.read(store), undisturbed)
