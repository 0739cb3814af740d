"""What a store is to hold: stages of lazy datasets, and what they were made from."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, Protocol

import xarray as xr

Groups = Mapping[str, xr.Dataset]
"""Datasets by store group; ``""`` is the root."""

Window = Mapping[str, slice]
"""Positions along a stage's `axes`."""

ROSTER = "stations.json"
"""The record of a store's stations, in the order of its arrays."""


class StoredGroups(Protocol):
    """Read access to what earlier stages wrote."""

    def open(self, group: str, chunks: Mapping[str, int] | None = None) -> xr.Dataset:
        """A group, backed by dask with `chunks` (default: its blocks). Tasks carry a path and slices."""
        ...

    def open_unchunked(self, group: str) -> xr.Dataset:
        """A group without dask: cheap to pickle, and a task that indexes it reads only that part."""
        ...

    def read(self, name: str) -> Any:
        """A JSON record, or None if it is absent."""
        ...

    def groups(self) -> list[str]:
        """Those that exist."""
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
    """A summary over an axis, such as station scores: it goes stale when the store grows.
    One with an axis of its own, such as months, grows too, and goes stale only if a date is inserted."""
    redo_with_more_members: bool = False
    """A summary over the members."""
    settings: Mapping[str, Any] | None = None
    """Of a stage that only reduces the product: what decides its values beyond `Contents.settings`.
    A store may gain such a stage. If they change it is refused, unless `store.redo` is set, which then keeps
    the rest."""
    with_new_stations: Literal["grow", "redo"] | None = None
    """What an update does if it has arrays along the stations. To `grow`, it builds new ones last."""
    judges: bool = False
    """Whether a step may come out otherwise when its block is written again, so that later stages follow."""
    shared_along: str | None = None
    """The first dimension, if a tile's blocks along it have the same inputs, which one task can hold.
    Such blocks are computed in one task, so that those inputs need not travel between workers."""
    apart_along: Collection[str] = ()
    """The dimensions of the tiles, if each takes long and has many tasks. Workers then get a few tiles at a
    time, which bounds the scheduler's graph, and read any shared inputs again instead of holding them all."""
    together_along: Collection[str] = ()
    """Blocks at one place along these are of one computation, whose task writes them so that none waits."""


@dataclass(frozen=True)
class Revisable:
    """The reports of a job whose store can be updated."""

    inputs: Collection[str]
    """Their names in `Contents.fingerprint`."""
    digests: Callable[[], Mapping[int, int]]
    """Of each step that the job learns from or computes, by its seconds since 1970."""
    sites: str
    """A digest of the list of stations."""
    roster: Callable[[StoredGroups], Mapping[str, Sequence[Any]] | None]
    """What the `ROSTER` is to become; None if the store has no group `stations`."""
    calendar: str
    kept: Collection[str]
    """The stages that revised reports leave alone."""
    reach: int = 0
    """How many steps away a report can have an effect."""
    stored_digests: Callable[[StoredGroups], Mapping[int, int] | None] = lambda _: None
    """`digests` of the reports in a store that has recorded none, if it holds them."""


@dataclass(frozen=True)
class Contents:
    """The stages of one store, and what tells it from any other."""

    stages: Sequence[Stage]
    settings: Mapping[str, Any]
    """What decides the values, as JSON, without paths or the ends of extendable axes.
    A store made with other settings is refused."""
    fingerprint: Callable[[Mapping[str, int]], Mapping[str, str]]
    """Digests of the inputs by name, over the first so many labels of each axis.
    A store made from other inputs is refused; one made from the start of these is extended."""
    _: KW_ONLY
    reports: Revisable | None = None
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """The keys that were left at their defaults, with those, nested like the `settings`."""
    earlier_defaults: Callable[[Mapping[str, Any]], Mapping[str, Any]] = lambda _: {}
    """Given a store's `settings`: the defaults that it rests on without having recorded them."""
