import os
import subprocess
from pathlib import Path

import pytest
import xarray as xr

from gpep_dask import ClusterError
from tests import cases


@pytest.fixture
def profile(tmp_path, node_scratch):
    if not (partition := os.environ.get("GPEP_DASK_TEST_SLURM")):
        pytest.skip("no one-node SLURM is running; .ci/with-servers starts one")
    keys = {
        "profile": "slurm",
        "queue": partition,
        "walltime": "00:20:00",
        "memory": "1500MiB",
        "host": "127.0.0.1",
        "dashboard": "127.0.0.1:0",
        "local_directory": node_scratch,
        "log_directory": tmp_path / "logs",
    }
    path = tmp_path / "slurm.toml"
    path.write_text("\n".join(f'{key} = "{value}"' for key, value in keys.items()))
    return path


def running_jobs(folder):
    """Those that were submitted from `folder`."""
    listing = subprocess.check_output(["squeue", "--noheader", "--states=PD,R", "--format=%i %Z"], text=True)
    return [line.split()[0] for line in listing.splitlines() if line.endswith(str(folder))]


def test_the_demo_equals_its_local_result(profile, demo, tmp_path, monkeypatch):
    case, local = demo
    monkeypatch.chdir(tmp_path)
    found = cases.run(
        case, f"cluster.profile={profile}", "cluster.workers=2", f"output={tmp_path / 'demo.zarr'}"
    )
    xr.testing.assert_equal(found, local)
    assert "tls://127.0.0.1" in "".join(log.read_text() for log in (tmp_path / "logs").glob("*.err"))
    assert not running_jobs(tmp_path)


def test_an_adaptive_job_that_slurm_ends_is_replaced(profile, start, assert_recovered, tmp_path):
    driver = start("--cluster", profile, "--workers", "1", "--set", "cluster.adaptive=true")
    driver.stalled_worker()
    kept = driver.finished_members()
    subprocess.run(["scancel", *running_jobs(tmp_path)], check=True)
    status, output = driver.wait()
    assert status == 0, output
    assert not running_jobs(tmp_path)
    assert_recovered(kept)


@pytest.mark.filterwarnings("ignore:Job .* ended before")
def test_when_every_job_dies_the_run_stops_with_a_log(profile, case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prologue = 'cluster.prologue=["echo No module named $((6 * 7)) >&2; echo done; exit 1"]'
    with pytest.raises(ClusterError, match=r"(?s)3 jobs have ended before.*No module named 42"):
        cases.run(case, f"cluster.profile={profile}", "cluster.workers=1", prologue, "cluster.wait=200")
    assert not running_jobs(tmp_path)


def test_a_driver_job_in_an_odd_folder_bills_its_workers_and_replaces_a_dead_one(
    profile, case, undisturbed, tmp_path
):
    (folder := tmp_path / "Tom's run [1] (50%)").mkdir()
    driver = Path(__file__).parents[2] / "deploy/driver.slurm"
    settings = [f"cluster.log_directory={folder}", 'cluster.prologue=["mkdir tried && exit 1"]']
    submit = ["sbatch", "--wait", "--account=p123", "--mem=2G", "--time=10", f"--output={tmp_path}/log"]
    ended = subprocess.run(
        [*submit, driver, case, "--workers=1", *(f"--set={one}" for one in settings)],
        cwd=folder,
        env={**os.environ, "CLUSTER": str(profile)},
        check=False,
    )
    assert ended.returncode == 0, (tmp_path / "log").read_text()
    xr.testing.assert_equal(cases.read(case.with_name("out.zarr")), undisturbed)
    jobs = subprocess.check_output(["squeue", "--noheader", "--states=all", "--format=%j %a %Z"], text=True)
    assert jobs.splitlines().count(f"gpep-dask p123 {folder}") == 2
