import os
from pathlib import Path

import dask
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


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
