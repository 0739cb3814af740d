"""`validate` on a cluster."""

import subprocess
import sys

import xarray as xr

from tests.marks import slow


@slow
def test_workers_give_the_scores_that_threads_do(case, command):
    options = ["--set", "validation.folds=2", "--set", "validation.members=4"]
    assert command("validate", case, *options)[0] == 0
    done = subprocess.run(
        [sys.executable, "-m", "gpep_dask", "validate", case, "--workers=1", "--output=other.zarr", *options],
        cwd=case.parent, capture_output=True, text=True, timeout=200, check=False,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    assert "Dashboard: http://127.0.0.1" in done.stdout and " tasks in " in done.stdout
    xr.testing.assert_equal(
        *(xr.open_zarr(case.parent / one, group="validation") for one in ("out.zarr", "other.zarr"))
    )
