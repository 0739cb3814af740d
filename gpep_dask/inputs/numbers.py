"""Numbers as people and spreadsheets write them."""

import re
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpep_dask.errors import InputError, examples, warn
from gpep_dask.inputs.cells import Table, distinct_cells
from gpep_dask.preparation.variables import SENTINELS

MISSING_WORDS = {
    "", "na", "n/a", "n.a.", "#n/a", "nan", "-nan", "null", "none", "nd", "m", "missing",
    "-", "--", "---", ".", "..", "?", "–", "—",
}  # fmt: skip

_TRACE_WORDS = {"t", "tr", "trace"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d*)?") for mark, other in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans({"−": "-", "°": None, "'": None, "’": None, "\u00a0": None, "\u202f": None})
_SEXAGESIMAL = re.compile(
    r"([nsew]?) ?([-+−]?)(\d{1,3})(?:[:°ºd] ?| )(\d\d?(?:[.,]\d+)?)"
    r"(?:(?:[:'′’m] ?| )(\d\d?(?:[.,]\d+)?))?['′’\"″”]* ?([nsew]?)"
)
_INSPECTED_CELLS = 30


@lru_cache(maxsize=1 << 14)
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
    others = _shown_marks([_tidy(cell) for cell in set(table.cells.head(2000).to_numpy().ravel())])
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
        for cell in map(_tidy, distinct_cells(table.cells[column])[1][:500].to_pylist())
        if cell not in MISSING_WORDS | _TRACE_WORDS
    ]
    return 2 * sum(
        bool(re.fullmatch(r"(?!\d+\.\d\d?\.\d)[-+(]?[\d.,]+(e[-+]?\d+)?[-)]?", cell)) for cell in cells
    ) >= len(cells)


def _in_degrees(cell: str) -> str:
    """A position with minutes and seconds, or with its hemisphere, as a signed decimal."""
    found = _SEXAGESIMAL.fullmatch(cell.lower())
    if found is None:
        return re.sub(r"^([\d.,]+) ?([nsew])$", lambda m: "-" * (m[2] in "sw") + m[1], _tidy(cell))
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in found.groups()[2:5])
    if minutes > 60 or seconds >= 100:  # lists do hold seconds beyond 60, which move a station by under 1 km
        return cell
    sign = "-" * bool(set(found[1] + found[2] + found[6]) & set("sw-−"))
    return f"{sign}{degrees + minutes / 60 + seconds / 3600:.10f}e0"


def _plain_numbers(cells: pa.Array, mark: str) -> np.ndarray:
    """The cells that are written as a program would; NaN for the rest."""
    is_plain = pc.match_substring_regex(cells, rf"^-?(\d+(\{mark}\d+)?|\{mark}\d+)([eE][-+]?\d+)?$")
    plain = pc.if_else(is_plain, cells if mark == "." else pc.replace_substring(cells, mark, "."), None)
    return plain.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)


def read_numbers(table: Table, column: str, *, position: bool = False) -> np.ndarray:
    """A column as floats. Missing words and sentinels are NaN, a trace is 0, and anything else an error."""
    codes, distinct = distinct_cells(table.cells[column])
    tidy = _in_degrees if position else _tidy
    values = _plain_numbers(distinct, ".")
    others = distinct.filter(np.isnan(values))[:2000]
    sample = list(map(tidy, [*distinct[:_INSPECTED_CELLS].to_pylist(), *others.to_pylist()]))
    if position and not table.source.decimal:  # no latitude or longitude reaches a thousand
        mark = "," if any("," in cell for cell in sample) else "."
    else:
        mark = _decimal_mark(table, column, sample)
    values = values if mark == "." else _plain_numbers(distinct, mark)
    odd = np.flatnonzero(~np.isfinite(values))
    cells = list(map(tidy, distinct.take(odd).to_pylist()))
    values[odd] = [_parse(cell, mark) for cell in cells]
    trace, unreadable = np.zeros((2, len(distinct)), bool)
    trace[odd] = [cell in _TRACE_WORDS and not position for cell in cells]
    unreadable[odd] = [cell not in MISSING_WORDS for cell in cells]
    unreadable &= ~np.isfinite(values) & ~trace
    if unreadable.any():
        rows = np.flatnonzero(unreadable[codes])
        raise InputError(
            f"{table.label}, line {table.cells.index[rows[0]]}, column {column!r}: "
            f"{distinct[codes[rows[0]]].as_py()!r} is "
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
