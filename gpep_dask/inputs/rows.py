"""The rows of delimited text. A compiled reader takes regular runs of them, and Python the odd ones."""

import csv
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gpep_dask.errors import InputError, examples, warn
from gpep_dask.inputs.cells import COMMENTS, Row, as_frame
from gpep_dask.inputs.text import end_of_row

_SMALL_CHARACTERS, _BYTES_PER_THREAD = 16_000, 1_500_000
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_CLOCK = re.compile(r"\d{1,2}:\d\d")
_NO_DATA = r"^(#|!|%|//|[-=:]+$)"


class RaggedRowError(InputError):
    """A row has more or fewer fields than the header."""


def split_lines(lines: list[str], delimiter: str, first: int = 1, label: str | None = None) -> list[Row]:
    """The fields of each line, numbered from `first`. Without a `label`, faults end the rows quietly."""
    if delimiter == " ":
        return [(line, [a or b for a, b in _WORD.findall(text)]) for line, text in enumerate(lines, first)]
    # A comment may hold a stray quote, which would swallow the lines after it.
    cleaned = (f"{line}\n".replace('"', "") if line.startswith(COMMENTS) else f"{line}\n" for line in lines)
    reader, rows = csv.reader(cleaned, delimiter=delimiter, skipinitialspace=True), []
    try:
        for cells in reader:
            rows.append((first - 1 + reader.line_num, [cell.strip() for cell in cells]))
    except csv.Error as error:
        if label:
            raise InputError(
                f"{label}, line {first + len(rows)}: {error}. Check for an unclosed quote."
            ) from None
    return rows


def read_rows(text: str, first: int, delimiter: str, header: list[str], label: str) -> pd.DataFrame:
    """The data in some lines, of which the first has the number `first`."""
    notes: list[int] = []

    def parts(text: str, first: int) -> Iterator[pd.DataFrame]:
        is_small = len(text) <= _SMALL_CHARACTERS
        if not is_small and (columns := _regular_columns(text, delimiter, header)) is not None:
            yield as_frame(columns, pd.RangeIndex(first, first + len(columns[0])))
        elif is_small or not (cut := end_of_row(text, len(text) // 2)):
            yield frame_of(split_lines(text.split("\n"), delimiter, first, label), header, label, notes)
        else:  # halving finds the odd rows, and leaves the others to the compiled reader
            yield from parts(text[:cut], first)
            yield from parts(text[cut:], first + text.count("\n", 0, cut))

    content = text.lstrip("\n")
    frames = list(
        parts(content.rstrip("\n") if text.endswith("\n\n") else content, first + len(text) - len(content))
    )
    report_skipped(notes, label)
    return frames[0] if len(frames) == 1 else pd.concat(frames)


def report_skipped(lines: list[int], label: str) -> None:
    """Say which lines held text but no data."""
    if lines:
        warn(f"{label}: {len(lines)} line(s) without data were skipped (line {examples(lines)}).")


def frame_of(rows: list[Row], header: list[str], label: str, notes: list[int]) -> pd.DataFrame:
    """The `data_rows` as columns."""
    body = data_rows(rows, header, label, notes)
    columns = [[cells[place] for _, cells in body] for place in range(len(header))]
    return as_frame(columns, np.array([line for line, _ in body], int))


def data_rows(rows: list[Row], header: list[str], label: str, notes: list[int]) -> list[Row]:
    """Without empty rows, comments and repeated headers. The lines of rules and remarks go to `notes`."""
    width, body = len(header), []
    named = max(i for i, title in enumerate(header, 1) if title)
    for line, cells in rows:
        if not any(cells) or cells[0].startswith(COMMENTS) or cells == header:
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
                raise RaggedRowError(
                    f"{label}, line {line}: {len(cells)} fields under a header of {width}. Quote text that "
                    "holds the delimiter, and give every row all its fields (NA where a value is missing)."
                )
            cells = (cells + [""] * width)[:width]
        body.append((line, cells))
    return body


def _rejoin_clock(cells: list[str]) -> list[str]:
    """Undo the split of ``2020-01-01 06:00`` in a table that spaces divide."""
    for i in range(1, len(cells)):
        if _CLOCK.match(cells[i]) and cells[-1]:
            return [*cells[: i - 1], f"{cells[i - 1]} {cells[i]}", *cells[i + 1 :]]
    return cells


def _regular_columns(text: str, delimiter: str, header: list[str]) -> list[pa.Array] | None:
    """None unless every line is one row of data, which `data_rows` would leave as it is."""
    if '"' in text and (delimiter == " " or f'{delimiter} "' in text):
        return None
    count = len(split_lines([text[: text.find("\n") + 1].rstrip("\n")], delimiter)[0][1])
    if count < max(len(header), 2):
        return None
    columns = _split_at_spaces(text, count) if delimiter == " " else _split_at(delimiter, text, count)
    if columns is None or len(columns[0]) != text.count("\n") + (not text.endswith("\n")):
        return None
    columns, beyond = columns[: len(header)], columns[len(header) :]
    if any(pc.max(pc.binary_length(one)).as_py() for one in beyond):
        return None
    starts = pc.unique(columns[0])
    is_odd = pc.or_(
        pc.match_substring_regex(starts, _NO_DATA), pc.equal(starts, header[0]) if header[0] else False
    )
    if pc.any(is_odd).as_py():
        return None
    empty = pc.equal(columns[1], "")
    for column in columns[2:]:
        if not pc.any(empty).as_py():
            return columns
        empty = pc.and_(empty, pc.equal(column, ""))
    return (
        columns
        if pc.all(pc.match_substring_regex(columns[0].filter(empty), r"^\d"), min_count=0).as_py()
        else None
    )


def _split_at(delimiter: str, text: str, count: int) -> list[pa.Array] | None:
    names = list(map(str, range(count)))
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(text.encode()),
            pyarrow.csv.ReadOptions(
                column_names=names, block_size=_BYTES_PER_THREAD, use_threads=len(text) > _BYTES_PER_THREAD
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    is_padded = not text.isascii() or " " in text or (delimiter != "\t" and "\t" in text)
    return [pc.utf8_trim_whitespace(one) for one in table.columns] if is_padded else table.columns


def lines_of(text: str) -> pa.Array:
    """The lines of a text."""
    return pc.split_pattern(pa.array([text.removesuffix("\n")], pa.large_string()), "\n").flatten()


def _split_at_spaces(text: str, count: int) -> list[pa.Array] | None:
    fields = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines_of(text)))
    if not pc.all(pc.equal(pc.list_value_length(fields), count)).as_py():
        return None
    return [pc.list_element(fields, place) for place in range(count)]
