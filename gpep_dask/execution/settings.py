"""Where a run computes."""

from pydantic import PositiveInt

from gpep_dask.settings import Settings


class Cluster(Settings):
    """A local cluster, a batch profile or a running scheduler."""

    workers: PositiveInt | None = None
    """Worker processes; default: one per core."""
