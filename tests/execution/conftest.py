import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import xarray as xr

from gpep_dask.case.demos import place_demo
from gpep_dask.outputs.store.folder import Folder
from gpep_dask.outputs.store.ledger import read_ledger
from tests import cases

_PATIENCE_SECONDS = 300


class Driver:
    """`gpep-dask run` in a process of its own, with a worker that hangs once."""

    def __init__(self, case, arguments):
        self.store, self._marker, self._log = (
            case.with_name(name) for name in ("out.zarr", "stalled", "log")
        )
        environment = {
            **os.environ,
            "PYTHONPATH": str(Path(__file__).parents[2]),
            "DASK_DISTRIBUTED__WORKER__PRELOAD": "['tests.execution.stalling']",
        }
        command = [sys.executable, "-m", "tests.execution.stalling", "run", case, *arguments]
        with self._log.open("w") as log:
            self.process = psutil.Popen(
                [*command, "--set", "cluster.dashboard=127.0.0.1:0"],
                cwd=case.parent,
                env=environment,
                stdout=log,
                stderr=subprocess.STDOUT,
            )

    def stalled_worker(self):
        """Wait until the worker hangs and the ledger has caught up with some finished members."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not (self._marker.is_symlink() and self.finished_members()):
            assert self.process.poll() is None and time.monotonic() < deadline, self._log.read_text()
            time.sleep(0.2)
        return psutil.Process(int(self._marker.readlink().name))

    def finished_members(self):
        """When each recorded block of members was written."""
        done = read_ledger(Folder(self.store))["members"].blocks[0].done
        written = cases.written_at(self.store, "tmean").items()
        return {
            path: stamp
            for path, stamp in written
            if path.name.isdigit() and done[tuple(map(int, path.parts[-4:]))]
        }

    def wait(self):
        return self.process.wait(_PATIENCE_SECONDS), self._log.read_text()


@pytest.fixture
def start(case):
    drivers = []

    def start_driver(*arguments):
        drivers.append(Driver(case, arguments))
        return drivers[-1]

    yield start_driver
    for driver in drivers:
        with suppress(psutil.NoSuchProcess):
            driver.process.terminate()
            driver.process.wait(60)


@pytest.fixture
def node_scratch(request):
    """A `local_directory` in which jobs find the kernels that are compiled already."""
    folder = request.config.cache.mkdir("node")
    if cache := os.environ.get("NUMBA_CACHE_DIR"):
        folder = request.getfixturevalue("tmp_path")
        (folder / f"gpep-dask-numba-{os.getuid()}").symlink_to(cache)
    return folder


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The demo's case, and its local result."""
    case = place_demo("ensemble", tmp_path_factory.mktemp("demo"))
    return case, cases.run(case)


@pytest.fixture
def assert_recovered(case, undisturbed):
    """Run again, and check the result and that `kept` blocks were not written again."""

    def check(kept):
        xr.testing.assert_equal(cases.run(case), undisturbed)
        assert kept and kept.items() <= cases.written_at(case.with_name("out.zarr"), "tmean").items()

    return check
