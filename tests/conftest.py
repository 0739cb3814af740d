import os
import signal
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import dask
import pytest
from hypothesis import HealthCheck, settings

from gpep_dask import InputWarning
from gpep_dask.cli import main
from gpep_dask.execution import clusters
from gpep_dask.execution.executors import LocalExecutor
from tests import cases

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """Staged inputs stay out of the user's cache."""
    with mock.patch.dict(os.environ, GPEP_DASK_CACHE=str(tmp_path_factory.mktemp("cache"))):
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets and peers' outputs, which is not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("GPEP_DASK_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("the real data sets are absent; set GPEP_DASK_TEST_DATA to their folder")
    return folder


@pytest.fixture
def forbid_compute():
    """A context in which any dask computation fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("a lazy function computed its input")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture
def case(tmp_path):
    """A small ensemble case, alone in its folder."""
    return cases.write_case(tmp_path)


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """What that case gives."""
    return cases.run(cases.write_case(tmp_path_factory.mktemp("undisturbed")))


@pytest.fixture
def command(capsys):
    """Runs the command line in this process, with threads for local workers, and gives (status, output)."""

    def call(*arguments):
        handler = signal.getsignal(signal.SIGTERM)
        threads = mock.patch.object(clusters, "open_cluster", lambda *_: nullcontext(LocalExecutor()))
        with threads, warnings.catch_warnings(), pytest.raises(SystemExit) as stopped:
            warnings.simplefilter("default", InputWarning)
            main([str(argument) for argument in arguments])
        signal.signal(signal.SIGTERM, handler)
        return stopped.value.code, "".join(capsys.readouterr())

    return call
