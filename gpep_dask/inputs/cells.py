"""A table as trimmed text, before anything is taken for a number or a date."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gpep_dask.inputs.names import find_roles
from gpep_dask.inputs.providers.record import Provider
from gpep_dask.inputs.source import Source
from gpep_dask.spelling import match

Row = tuple[int, list[str]]

TEXT = pd.StringDtype("pyarrow", np.nan)
COMMENTS = ("#", "!", "%", "//")


@dataclass
class Table:
    """Some or all rows of a file, indexed by line number."""

    cells: pd.DataFrame
    source: Source
    label: str
    units: dict[str, str] = field(default_factory=dict)
    """Those that the header gives."""
    aliases: dict[str, str] = field(default_factory=dict)
    """Other names of the columns, such as their titles as written."""
    preamble: list[Row] = field(default_factory=list)
    """The rows above the header."""
    provider: Provider | None = None
    learnt: dict[str, Any] = field(default_factory=dict)
    """What earlier rows of the file have settled."""
    every_part: Callable[[], Iterable["Table"]] = tuple
    """Reads the file again, for what its first rows leave open."""

    def find(self, wanted: str, names: Iterable[str] | None = None) -> str | None:
        """The column, or the one of `names`, that is meant."""
        names = list(self.cells.columns if names is None else names)
        found = match(wanted, names) or self.aliases.get(match(wanted, self.aliases) or "")
        return found if found in names else None

    def roles(self, spare: Iterable[str] = ()) -> dict[str, str]:
        """The column of each coordinate. Those in `spare` are data."""
        names = {role: self.find(name) or name for role, name in self.source.names.items()}
        source = (
            self.source if names == self.source.names else self.source.model_copy(update={"names": names})
        )
        return find_roles({name: {} for name in self.cells.columns}, source, spare)

    def declared_units(self, name: str) -> str | None:
        """What the source's `units` say of a column or element."""
        units = self.source.units
        if isinstance(units, dict):
            return next((text for key, text in units.items() if self.find(key, [name])), None)
        return units


def as_frame(columns: Sequence[Any], lines: Any) -> pd.DataFrame:
    """Columns of text, in lists or Arrow arrays, under their numbers."""
    arrays = {place: pd.array(one, TEXT) for place, one in enumerate(columns)}
    return pd.DataFrame(arrays, pd.Index(lines), copy=False)


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, pa.Array]:
    """Each row's place among the distinct cells, and those in order of appearance."""
    cells = pa.array(column, pa.large_string())
    encoded = (cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells).dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary


def matching(column: pd.Series, pattern: str) -> np.ndarray:
    """Which cells match in full."""
    codes, distinct = distinct_cells(column)
    return np.array([bool(re.fullmatch(pattern, cell)) for cell in distinct.to_pylist()], bool)[codes]
