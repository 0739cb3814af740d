"""Delimited text and spreadsheets, as cells of text under a header."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, field

import pandas as pd

from gpep_dask.errors import InputError, examples, warn
from gpep_dask.inputs.files import kind_of, read_bytes, read_text
from gpep_dask.inputs.names import is_role
from gpep_dask.inputs.source import Source
from gpep_dask.locations import redacted
from gpep_dask.spelling import plain

Row = tuple[int, list[str]]

_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENTS = ("#", "!", "%", "//")
_INSPECTED = 300
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_CLOCK = re.compile(r"\d{1,2}:\d\d")
_WITH_UNITS = re.compile(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]")
_GHCN_ROW = re.compile(r"[A-Z]{2}[\w-]{9},\d{8},[A-Z][A-Z\d*]{3},")
_GHCN_HEADER = ["ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG", "S_FLAG", "OBS_TIME"]


@dataclass
class Table:
    """Trimmed text cells, indexed by line number."""

    cells: pd.DataFrame
    source: Source
    label: str
    units: dict[str, str] = field(default_factory=dict)
    """Those that the header gives."""
    preamble: list[Row] = field(default_factory=list)
    """The rows above the header."""


def read_table(location: str, source: Source) -> Table:
    """Find the delimiter and the header, and leave out titles, comments, empty rows and notes."""
    label = redacted(location)
    if kind_of(location, source) == "xlsx":
        rows = _sheet_rows(location, source)
    else:
        text = read_text(location, source)
        rows = [(0, _GHCN_HEADER)] * bool(_GHCN_ROW.match(text)) + _text_rows(text, source, label)
    rows = [(line, cells) for line, cells in rows if any(cells)]
    if len(rows) < 2:
        raise InputError(f"{label} holds no table: it needs a header and at least one row of data.")
    place, header = _find_header(rows, source)
    names, units = _split_header(header, rows[place][0], label)
    body = _data_rows(rows[place + 1 :], header, label)
    if len(body) > 1 and _is_units_row(body[0][1], body[1][1]):
        units |= {name: cell.strip("()[]") for name, cell in zip(names, body.pop(0)[1], strict=True) if cell}
    if not body:
        raise InputError(f"{label} has a header on line {rows[place][0]} but no data below it.")
    cells = pd.DataFrame([cells for _, cells in body], [line for line, _ in body], names, dtype=object)
    unnamed = [name for name, title in zip(names, header, strict=True) if not title and not cells[name].any()]
    return Table(cells.drop(columns=unnamed), source, label, units, rows[:place])


def _sheet_rows(location: str, source: Source) -> list[Row]:
    from openpyxl import load_workbook

    try:
        book = load_workbook(io.BytesIO(read_bytes(location, source)), read_only=True, data_only=True)
    except Exception as error:  # openpyxl raises whatever its zip and XML readers do
        raise InputError(
            f"{redacted(location)} is not a readable xlsx file ({error}). Save it again."
        ) from None

    def text(cell: object) -> str:
        value, form = getattr(cell, "value", None), str(getattr(cell, "number_format", ""))
        if isinstance(value, int) and re.fullmatch("00+", form):
            return str(value).zfill(len(form))
        # The exponent shows a number to be exact, whatever decimal mark the text cells use.
        return (
            f"{value!r}e0"
            if isinstance(value, float) and "e" not in repr(value)
            else str(value if value is not None else "").strip()
        )

    sheets = {
        sheet.title: list(enumerate(([text(cell) for cell in row] for row in sheet.iter_rows()), 1))
        for sheet in book.worksheets
    }
    largest = max(sheets, key=lambda title: sum(sum(map(bool, cells)) for _, cells in sheets[title]))
    if sum(len(rows) > 1 for rows in sheets.values()) > 1:
        warn(f"{redacted(location)} has several sheets; only the largest, {largest!r}, was read.")
    return sheets[largest]


def _text_rows(text: str, source: Source, label: str) -> list[Row]:
    lines = text.split("\n")
    sample = [
        line for line in lines[: 10 * _INSPECTED] if line.strip() and not line.lstrip().startswith(_COMMENTS)
    ]

    def merit(delimiter: str) -> tuple[bool, float]:
        rows = [cells for _, cells in _split(sample[:_INSPECTED], delimiter, label, strict=False)]
        width, count = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0] if rows else (0, 0)
        titles = [line.lstrip("#!%/ ") for line in lines[:_INSPECTED]]
        named = any(
            len(cells) > 1 and any(is_role(_bare(cell), source) for cell in cells)
            for _, cells in _split(titles, delimiter, label, strict=False)
        )
        # Spaces split anything, so they win only where no real delimiter is in use.
        steady = count / max(len(rows) - len(rows) // 2, 1)
        return width > 1 and (delimiter != " " or named), named + steady - 1.4 * (
            delimiter == " " and not _decimal_commas(sample)
        )

    return _split(lines, max(_DELIMITERS, key=merit), label, strict=True)


def _decimal_commas(lines: list[str]) -> bool:
    """Whether every comma of the last lines sits between digits, in rows that spaces divide."""
    return all(
        len(line.split()) > 2 and not re.search(r",\D|\D,|,\S*,|[;\t|]", line) for line in lines[-20:][1:]
    )


def _split(lines: list[str], delimiter: str, label: str, *, strict: bool) -> list[Row]:
    if delimiter == " ":
        return [(line, [a or b for a, b in _WORD.findall(text)]) for line, text in enumerate(lines, 1)]
    # A comment may hold a stray quote, which would swallow the lines after it.
    cleaned = (f"{line}\n".replace('"', "") if line.startswith(_COMMENTS) else f"{line}\n" for line in lines)
    reader, rows = csv.reader(cleaned, delimiter=delimiter, skipinitialspace=True), []
    try:
        for cells in reader:
            rows.append((reader.line_num, [cell.strip() for cell in cells]))
    except csv.Error as error:
        if strict:
            raise InputError(
                f"{label}, line {len(rows) + 1}: {error}. Check for an unclosed quote."
            ) from None
    return rows


def _bare(title: str) -> str:
    found = _WITH_UNITS.fullmatch(title)
    return found[1] if found else title


def _find_header(rows: list[Row], source: Source) -> tuple[int, list[str]]:
    """The fullest early row that names a coordinate, or else the first full row."""
    width = Counter(len(cells) for _, cells in rows[:_INSPECTED][1:]).most_common(1)[0][0]

    def titles(cells: list[str]) -> list[str]:
        if not cells[0].startswith(_COMMENTS):
            return cells
        first = cells[0].lstrip("#!%/ ")
        return (
            first.split()
            if len(cells) == 1
            else cells[1:]
            if not first and len(cells) > width
            else [first, *cells[1:]]
        )

    def merit(place: int) -> tuple[bool, int, bool]:
        cells = titles(rows[place][1])
        filled = sum(map(bool, cells))
        roles = [plain(_bare(cell)) for cell in cells if is_role(_bare(cell), source)]
        coordinate_row = len(roles) == 1 and roles[0][:3] in ("lat", "lon", "ele", "alt")
        return (
            bool(roles) and 2 * filled >= width and not coordinate_row,
            min(filled + (not any(cells[:1])), width),
            not rows[place][1][0].startswith(_COMMENTS),
        )

    place = max(range(min(len(rows) - 1, _INSPECTED)), key=merit)
    return place, titles(rows[place][1])


def _split_header(header: list[str], line: int, label: str) -> tuple[list[str], dict[str, str]]:
    bare = [_bare(" ".join(title.split())) for title in header]
    names = [
        (title if bare.count(name) > 1 else name) or f"column {i}"
        for i, (name, title) in enumerate(zip(bare, header, strict=True), 1)
    ]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"{label}, line {line}: the header repeats {examples(repeated)}. Give each column its own name."
        )
    found = (_WITH_UNITS.fullmatch(title) for title in header)
    return names, {name: one[2] for name, one in zip(names, found, strict=True) if one}


def _data_rows(rows: list[Row], header: list[str], label: str) -> list[Row]:
    width, body, notes = len(header), [], []
    named = max(i for i, title in enumerate(header, 1) if title)
    for line, cells in rows:
        if cells[0].startswith(_COMMENTS) or (cells[0] == header[0] and cells == header):
            continue
        if (not any(cells[1:]) and (len(cells) == 1 or not cells[0][0].isdigit())) or (
            not cells[0].strip("-=: ") and not "".join(cells).strip("-=:+ ")
        ):
            notes.append(line)
            continue
        if len(cells) != width:
            if len(cells) > width:
                cells = _rejoin_clock(cells)
            if any(cells[width:]) or len(cells) < named:
                raise InputError(
                    f"{label}, line {line}: {len(cells)} fields under a header of {width}. "
                    "Quote text that holds "
                    "the delimiter, and give every row all its fields (NA where a value is missing)."
                )
            cells = (cells + [""] * width)[:width]
        body.append((line, cells))
    if notes:
        warn(f"{label}: {len(notes)} line(s) without data were skipped (line {examples(notes)}).")
    return body


def _rejoin_clock(cells: list[str]) -> list[str]:
    """Undo the split of ``2020-01-01 06:00`` in a table that spaces divide."""
    for i in range(1, len(cells)):
        if _CLOCK.match(cells[i]) and cells[-1]:
            return [*cells[: i - 1], f"{cells[i - 1]} {cells[i]}", *cells[i + 1 :]]
    return cells


def _is_units_row(cells: list[str], following: list[str]) -> bool:
    def numeric(row: list[str]) -> bool:
        return any(re.match(r"[-+.,]?\d", cell) for cell in row)

    return not numeric(cells) and numeric(following)
