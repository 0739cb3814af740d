"""Where a job computes when it is small, and how a tile's members share a task."""

import subprocess
import sys
from contextlib import nullcontext
from unittest import mock

import pytest
import xarray as xr

from gpep_dask import api
from gpep_dask.api import run_case
from gpep_dask.case.ensemble import plan
from gpep_dask.case.load import load_case
from gpep_dask.execution import clusters
from gpep_dask.execution.executors import LocalExecutor
from gpep_dask.execution.progress import Progress
from tests import cases
from tests.marks import slow


def starts_workers(case):
    with mock.patch.object(clusters, "open_cluster", return_value=nullcontext(LocalExecutor())) as opened:
        run_case(case, None, Progress(), files=False)
    return opened.called


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ((), False),
        (("cluster.workers=1",), True),
        (("cluster.profile=local",), True),
        (("cluster.threads_if_small=false",), True),
        (("cluster.workers=1", "cluster.threads_if_small=true"), False),
    ],
)
def test_a_small_job_starts_workers_only_if_they_are_asked_for(case, undisturbed, settings, expected):
    assert starts_workers(load_case(case, settings)) == expected
    xr.testing.assert_equal(cases.read(case.with_name("out.zarr")), undisturbed)


def test_a_small_job_does_not_import_distributed(case):
    lines = (
        "import sys; from gpep_dask.cli import main",
        f"try: main(['run', {str(case)!r}])",
        "except SystemExit as end: print(end.code, 'distributed.client' in sys.modules)",
    )
    run = subprocess.run([sys.executable, "-c", "\n".join(lines)], capture_output=True, text=True, check=True)
    assert run.stdout.splitlines()[-1] == "0 False"


def test_a_larger_job_starts_workers_unless_it_is_complete(case, monkeypatch):
    monkeypatch.setattr(api, "CPU_COUNT", 2)
    monkeypatch.setitem(plan.__globals__, "_SMALL_BYTES", 1000)
    assert starts_workers(load_case(case))
    assert not starts_workers(load_case(case))


@slow
def test_the_members_of_a_tile_are_written_by_one_task(case, monkeypatch):
    class Watching(LocalExecutor):
        threads = 1

        def run(self, batches, record):
            super().run(batches, lambda blocks: (finished.append(blocks or []), record(blocks)))

    finished, settings = [], ("ensemble.members=4", "chunks.space=5")
    run_case(load_case(case, settings), Watching(), Progress())
    tasks = [[index for blocks, index in one if "member" in blocks.dims] for one in finished]
    assert {tuple(index[0] for index in task) for task in tasks if task} == {(0, 1, 2, 3)}
    assert all(len({index[1:] for index in task}) <= 1 for task in tasks)
    monkeypatch.setattr(LocalExecutor, "threads", 100)
    apart = cases.run(case, *settings, "output=apart.zarr")
    xr.testing.assert_equal(cases.read(case.with_name("out.zarr")), apart)
