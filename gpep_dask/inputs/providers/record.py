"""What there is to say about a provider's files. Keys that choose columns are regular expressions."""

from collections.abc import Mapping
from dataclasses import dataclass, field

Spans = Mapping[str, tuple[int, int]]
"""The first and last character of each field, counted from 1 as format descriptions do."""


@dataclass(frozen=True)
class Flag:
    """A column that disqualifies values."""

    column: str
    """Its title, in which {} stands for that of the values."""
    rejects: str
    meaning: str = "with a quality flag"
    of: str = ".*"


@dataclass(frozen=True)
class System:
    """One of several systems of units that share a layout, and how its numbers are written."""

    name: str
    units: Mapping[str, str]
    decimals: Mapping[str, int]
    largest: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Days:
    """Fields that repeat along a line, once for each day of a month."""

    first: Spans
    stride: int
    absent: str


@dataclass(frozen=True)
class Provider:
    """One kind of file."""

    name: str
    signature: str
    """Matches in the header, or in the first row if there is none. It may look at the rows below."""
    header: tuple[str, ...] = ()
    """The titles, for delimited files without any."""
    spans: Spans = field(default_factory=dict)
    days: Days | None = None
    names: Mapping[str, str] = field(default_factory=dict)
    """The column of each coordinate, where the common names would not find it."""
    day_first: bool = False
    id_parts: tuple[str, ...] = ()
    """Columns that are joined to make the station's id."""
    sites: str = ""
    """Finds `station`, and perhaps `lat`, `lon` and `elev`, in the text above the header."""
    titles: str = ""
    """Splits a title into `station` and `title`, where each station has its own columns."""
    units: Mapping[str, str] = field(default_factory=dict)
    """Values in units such as ``0.1 mm`` are scaled to the plain unit."""
    systems: tuple[System, ...] = ()
    declared_after_scaling: bool = False
    """Declaring the plain unit describes the scaled values, as it always has for this provider."""
    missing: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    missing_text: str = ""
    trace: Mapping[str, float] = field(default_factory=dict)
    flags: tuple[Flag, ...] = ()
    totals_at_start: str = ""
    """Running totals that are read at the start of each step."""
    refusal: str = ""
    """Why such a file cannot be used, and what to do."""
