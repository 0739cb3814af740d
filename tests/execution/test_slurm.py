import os
import subprocess

import pytest
import xarray as xr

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
