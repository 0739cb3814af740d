"""What a method hands the runner: stages of lazy datasets, and what they were made from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import xarray as xr

Groups = Mapping[str, xr.Dataset]
"""Datasets by store group; ``""`` is the root."""

Window = Mapping[str, slice]
"""Positions along a stage's `axes`."""


class StoredGroups(Protocol):
    """Read access to what earlier stages wrote."""

    def open(self, group: str, chunks: Mapping[str, int] | None = None) -> xr.Dataset:
        """A group, backed by dask with `chunks` (default: its blocks). Tasks carry a path and slices."""
        ...

    def open_unchunked(self, group: str) -> xr.Dataset:
        """A group without dask: cheap to pickle, and a task that indexes it reads only that part."""
        ...

    def identity(self) -> str:
        """Changes with the store's settings, inputs or dates, but not with further members."""
        ...


@dataclass(frozen=True)
class Axis:
    """A dimension along which a stage is built piece by piece, so that no graph grows with the run."""

    labels: xr.DataArray
    """The whole coordinate."""
    block: int
    """The dask chunk length along it. Windows start at multiples of this."""


@dataclass(frozen=True)
class Stage:
    """Groups that are written together, after all earlier stages are complete.

    Each dask chunk is one unit of work and of resumption. Chunks are regular: only the last along a
    dimension may be shorter. NumPy-backed variables are one unit. Several stages may add variables to one
    group. A complete stage is never built again.
    """

    name: str
    build: Callable[[StoredGroups, Window], Groups]
    """Return the datasets, cut to the window along `axes`. May read or compute small things eagerly."""
    axes: Mapping[str, Axis] = field(default_factory=dict)
    """Dimensions to build in windows. Only these can be extended by a later run."""
    tiles: int = 1
    """Blocks per block of the axes, for sizing windows and for `check`."""
    stored_bytes: int = 0
    """Estimated size before compression, for `check`."""
    task_bytes: int = 0
    """Estimated peak memory of one task, for `check`."""
    redo_when_extended: bool = False
    """A summary over an axis, such as station scores: it goes stale when the store grows."""
    redo_with_more_members: bool = False
    """A summary over the members."""
    settings: Mapping[str, Any] | None = None
    """Of a stage that only reduces the product: what decides its values beyond `Job.settings`. A store may
    gain such a stage. If they change it is refused, unless `store.redo` is set, which then keeps the rest."""


@dataclass(frozen=True)
class Job:
    """Everything one case computes. Making it reads and checks the inputs, and writes nothing."""

    stages: Sequence[Stage]
    settings: Mapping[str, Any]
    """What decides the values, as JSON, without paths or the ends of extendable axes.
    A store made with other settings is refused."""
    fingerprint: Callable[[Mapping[str, int]], Mapping[str, str]]
    """Digests of the inputs by name, over the first so many labels of each axis.
    A store made from other inputs is refused; one made from the start of these is extended."""
    summary: Sequence[str] = ()
    """What was understood of the inputs, for `check`."""
    write_files: Callable[[StoredGroups], Sequence[str]] | None = None
    """Write another tool's files from the complete store, and return their paths."""
