"""The parts of a case file that all methods share."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, PositiveInt

from gpep_dask.case.reductions.schema import Basins, CaseStatistics
from gpep_dask.execution.settings import Cluster
from gpep_dask.inputs.source import Location
from gpep_dask.outputs.settings import Storage
from gpep_dask.preparation.times import Step
from gpep_dask.settings import Settings

DateText = Annotated[str, BeforeValidator(str)]
"""A date, whole or partial. TOML dates and bare years are taken too."""


def _readable_step(text: str) -> str:
    Step.parse(text)
    return text


class Period(Settings):
    """The steps to compute."""

    start: DateText | None = None
    """First date; default: the first in the data."""
    end: DateText | None = None
    """Last date, included whole; default: the last in the data."""


class DayPeriod(Period):
    """The steps to compute, and how finer data is combined into days."""

    day_ends: float | None = Field(default=None, ge=0, le=48)
    """The hour, counted from the date's midnight in the data's clock, at which a day ends: 7 if gauges are
    read at 07:00 of their date, 30 if at 06:00 of the next. Default: 24."""


class SteppedPeriod(DayPeriod):
    """The steps to compute, which may be longer than the stations'."""

    step: Annotated[str, AfterValidator(_readable_step)] | None = None
    """Sum or average the stations to this step: `3h`, `1D`, `month` or `year`. Default: their own."""

    @property
    def length(self) -> Step | None:
        """The `step`."""
        return None if self.step is None else Step.parse(self.step)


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
    basins: Basins | None = None
    """Polygons to average the product over, into the group `basins`."""
    statistics: CaseStatistics | None = None
    """Statistics over the members, into the groups `statistics` and `basins/statistics`."""

    _earlier_reading: Any = None  # what the first releases made of another tool's file, if that differs

    def as_begun(self, recorded: Mapping[str, Any]) -> Self:
        """This case for a store that recorded these `Job.settings`.

        A method whose defaults have changed gives the keys that the user left unset their earlier values.
        """
        return self
