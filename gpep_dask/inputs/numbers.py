"""Numbers as people and spreadsheets write them."""

import re

import numpy as np
import pandas as pd

from gpep_dask.errors import InputError, examples, warn
from gpep_dask.inputs.tables import Table
from gpep_dask.preparation.variables import SENTINELS

MISSING_WORDS = {
    "", "na", "n/a", "n.a.", "#n/a", "nan", "-nan", "null", "none", "nd", "m", "missing",
    "-", "--", "---", ".", "?", "–", "—",
}  # fmt: skip

_TRACE_WORDS = {"t", "tr", "trace"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d*)?") for mark, other in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans({"−": "-", "°": None, "'": None, "’": None, "\u00a0": None, "\u202f": None})


def _tidy(cell: str) -> str:
    return re.sub(r"(?<=\d) (?=\d{3}\b)", "", cell.lower().translate(_TYPOGRAPHY))


def _shown_marks(cells: list[str]) -> set[str]:
    """The decimal marks in cells that cannot be read as grouped thousands."""
    marks = set()
    for cell in cells:
        found = re.fullmatch(r"[-+]?[\d.,]*([.,])\d+", cell)
        if (
            found
            and not _GROUPED["." if found[1] == "," else ","].fullmatch(cell)
            and cell.count(found[1]) == 1
        ):
            marks.add(found[1])
    return marks


def _decimal_mark(table: Table, column: str, cells: list[str]) -> str:
    own = _shown_marks(cells)
    if table.source.decimal or len(own) == 1:
        return table.source.decimal or own.pop()
    unclear = next((cell for cell in cells if re.fullmatch(r"[-+]?\d+[.,]\d{3}", cell)), None)
    if own or unclear is None:
        return "."
    others = _shown_marks([_tidy(cell) for cell in table.cells.head(2000).to_numpy().ravel()])
    # "1.234" among decimal commas is a thousand in a height, but a decimal in a pasted latitude.
    if ("." in unclear and "," not in others) or others == {"."} or ("," in unclear and others == {","}):
        return "," if others == {","} else "."
    raise InputError(
        f"{table.label}, column {column!r}: {unclear!r} may be a decimal or grouped thousands. "
        'Set decimal = "." or decimal = ",".'
    )


def _parse(cell: str, mark: str) -> float:
    if _GROUPED[mark].fullmatch(cell):
        cell = cell.replace("," if mark == "." else ".", "")
    elif mark == "," and "." in cell and "e" not in cell:
        return np.nan
    cell = cell.replace(mark, ".")
    return float(cell) if _NUMBER.fullmatch(cell) else np.nan


def is_numeric(table: Table, column: str) -> bool:
    """Whether most of a column's filled cells are meant as numbers."""
    cells = [
        cell
        for cell in map(_tidy, table.cells[column].unique()[:500])
        if cell not in MISSING_WORDS | _TRACE_WORDS
    ]
    return 2 * sum(bool(re.fullmatch(r"[-+(]?[\d.,]+(e[-+]?\d+)?[-)]?", cell)) for cell in cells) >= len(
        cells
    )


def read_numbers(table: Table, column: str, *, position: bool = False) -> np.ndarray:
    """A column as floats. Missing words and sentinels are NaN, a trace is 0, and anything else an error."""
    codes, distinct = pd.factorize(table.cells[column])
    cells = [_tidy(cell) for cell in distinct]
    if position:
        cells = [
            re.sub(r"^([\d.,]+) ?([nsew])$", lambda m: "-" * (m[2] in "sw") + m[1], cell) for cell in cells
        ]
    # No latitude or longitude reaches a thousand.
    grouping_impossible = position and not table.source.decimal
    mark = (
        ("," if any("," in cell for cell in cells) else ".")
        if grouping_impossible
        else _decimal_mark(table, column, cells)
    )
    values = np.array([_parse(cell, mark) for cell in cells])
    trace = np.array([cell in _TRACE_WORDS for cell in cells]) & (not position)
    unreadable = ~np.isfinite(values) & ~trace & np.array([cell not in MISSING_WORDS for cell in cells])
    if unreadable.any():
        rows = np.flatnonzero(unreadable[codes])
        raise InputError(
            f"{table.label}, line {table.cells.index[rows[0]]}, column {column!r}: "
            f"{distinct[codes[rows[0]]]!r} is "
            f"not a number with the decimal mark {mark!r} ({rows.size} such cell(s)). "
            "Correct it, or write NA."
        )
    if trace.any():
        lines = table.cells.index[trace[codes]]
        warn(
            f"{table.label}, column {column!r}: "
            f"{len(lines)} trace amount(s) count as 0 (line {examples(lines)})."
        )
    values[trace] = 0
    values[np.isin(values, [*SENTINELS, *table.source.missing])] = np.nan
    return values[codes]
