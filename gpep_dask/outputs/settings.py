"""How a store holds its values."""

from typing import Literal

from pydantic import Field

from gpep_dask.settings import Settings


class Storage(Settings):
    """Format and compression."""

    zarr_format: Literal[2, 3] = 3
    """Zarr format; 2 has no shards, and so many more objects."""
    compression: Literal["lz4", "zstd"] = "lz4"
    """Blosc's codec: `zstd` is smaller and slower."""
    keep_bits: int | None = Field(default=None, ge=1, le=23)
    """Round the product to this many mantissa bits, so that it compresses. 10 keeps three digits."""
    redo: list[str] = Field(default_factory=list)
    """Stages to compute again, with all after them. A store made from something else is then replaced."""
