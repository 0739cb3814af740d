"""The parts of a case file that all methods share."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PositiveInt

from gpep_dask.execution.settings import Cluster
from gpep_dask.inputs.source import Location
from gpep_dask.outputs.settings import Storage
from gpep_dask.settings import Settings

DateText = Annotated[str, BeforeValidator(str)]
"""A date, whole or partial. TOML dates and bare years are taken too."""


class Period(Settings):
    """The steps to compute."""

    start: DateText | None = None
    """First date; default: the first in the data."""
    end: DateText | None = None
    """Last date, included whole; default: the last in the data."""


class Chunks(Settings):
    """Block sizes. They change speed and memory, not results."""

    space: PositiveInt | None = None
    """Cells along each side of a tile; for points, its square is the points in a block."""
    time: PositiveInt | None = None
    """Steps in a block."""
    member: PositiveInt | None = None
    """Members in a block."""


class Case(Settings):
    """Keys of every case."""

    method: str
    """Which method to run."""
    output: Location
    """The Zarr store: a path or a URL."""
    storage_options: dict[str, Any] = Field(default_factory=dict)
    """fsspec options for `output`. Never stored or logged."""
    seed: int = Field(default=0, ge=0)
    """Seed of every random draw."""
    chunks: Chunks = Chunks()
    """Block sizes."""
    cluster: Cluster = Cluster()
    """Where to compute."""
    store: Storage = Storage()
    """How values are stored."""

    def as_begun(self, recorded: Mapping[str, Any]) -> Self:
        """This case for a store that recorded these `Job.settings`.

        A method whose defaults have changed gives the keys that the user left unset their earlier values.
        """
        return self
