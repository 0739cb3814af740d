"""How a store holds its values."""

from typing import Literal

from gpep_dask.settings import Settings


class Storage(Settings):
    """Format and compression."""

    zarr_format: Literal[2, 3] = 3
    """Zarr format; 2 has no shards."""
