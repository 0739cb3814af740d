"""Tables whose fields stand at fixed places in each line."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gpep_dask.inputs.cells import COMMENTS, as_frame
from gpep_dask.inputs.providers.record import Days, Provider
from gpep_dask.inputs.rows import lines_of, report_skipped

Span = tuple[int, int]
"""As a slice."""

_END = 1_000_000
_FEWEST_FIELDS, _LONGEST_FOOTER = 3, 10
_RULE = re.compile(r"[-=+:\s]*")


def cut_rows(text: str, first: int, spans: Iterable[Span], label: str) -> pd.DataFrame:
    """The fields of some lines, of which the first has the number `first`."""
    lines = text.removesuffix("\n").split("\n")
    places = _data_lines(lines)
    report_skipped(
        [first + i for i in sorted(set(range(len(lines))) - set(places)) if _is_text(lines[i])], label
    )
    kept = pa.array([lines[place] for place in places], pa.large_string())
    return as_frame([_field(kept, *span) for span in spans], first + np.array(places, int))


def provider_rows(text: str, first: int, provider: Provider) -> tuple[pd.DataFrame, list[str]]:
    """The fields that a provider's record lists, and their titles."""
    lines = lines_of(text)
    places = np.flatnonzero(pc.match_substring_regex(lines, r"^\w+\d").to_numpy(zero_copy_only=False))
    lines = lines.take(places)
    fields = [_field(lines, start - 1, stop) for start, stop in provider.spans.values()]
    if provider.days is None:
        return as_frame(fields, first + places), list(provider.spans)
    rows, daily = _unfolded(lines, provider.days)
    columns = [*(one.take(rows) for one in fields), *daily]
    return as_frame(columns, first + places[rows]), [*provider.spans, "DAY", *provider.days.first]


def _unfolded(lines: pa.Array, days: Days) -> tuple[np.ndarray, list[pa.Array]]:
    """The line of each day that has a value, and the day's number and fields."""
    shifts = range(0, 31 * days.stride, days.stride)
    lines = lines.cast(pa.large_binary())  # bytes are sliced without counting characters
    fields = [
        pa.concat_arrays([pc.binary_slice(lines, start - 1 + shift, stop + shift) for shift in shifts])
        for start, stop in days.first.values()
    ]
    fields = [pc.ascii_trim_whitespace(one.view(pa.large_string())) for one in fields]
    is_absent = pc.is_in(fields[0], pa.array(["", days.absent], pa.large_string()))
    rows, day = np.nonzero(~is_absent.to_numpy(zero_copy_only=False).reshape(31, -1).T)
    numbers = pa.array([f"{number:02d}" for number in range(1, 32)], pa.large_string())
    return rows, [numbers.take(day), *(one.take(day * len(lines) + rows) for one in fields)]


def _field(lines: pa.Array, start: int, stop: int) -> pa.Array:
    return pc.utf8_trim_whitespace(pc.utf8_slice_codeunits(lines, start, stop))


def _is_text(line: str) -> bool:
    return not _RULE.fullmatch(line) and not line.lstrip().startswith(COMMENTS)


def _data_lines(lines: list[str]) -> list[int]:
    places = [i for i, line in enumerate(lines) if _is_text(line) and len(line.split()) >= _FEWEST_FIELDS]
    # Prose below a blank line near the end is a footer: it has no padding.
    blank = next(
        (
            i
            for i in range(max(len(lines) - _LONGEST_FOOTER, 1), len(lines))
            if not lines[i].strip() and i > min(places, default=0)
        ),
        len(lines),
    )
    return [i for i in places if i < blank or "  " in lines[i].strip()]


def find_spans(header: str, text: str) -> tuple[list[str], list[Span]] | None:
    """Titles and fields, from the places that are blank in every row; None if the rows do not line up."""
    lines = text.split("\n", 50_000)[:50_000]
    rows = [lines[place] for place in _data_lines(lines)]
    if len(rows) < 2 or "\t" in text:
        return None
    header = re.sub(r"^\s*(#|!|%|//)", lambda found: " " * len(found[0]), header)
    # Where titles stand over their fields, what has no title is the rest of a name.
    spans = [span for span in _filled_spans([header, *rows]) if header[slice(*span)].strip()]
    titles = [header[slice(*span)].strip() for span in spans]
    if not _are_single(spans, rows) or any("  " in title for title in titles):
        titles, spans = header.split(), _filled_spans(rows)
        while len(spans) > len(titles) and (place := _rest_of_name(spans, rows)):
            del spans[place]
    if len(spans) != len(titles) or len(spans) < _FEWEST_FIELDS or not _are_single(spans, rows):
        return None
    starts = [0, *(start for start, _ in spans[1:])]
    return titles, list(zip(starts, [*starts[1:], _END], strict=True))


def _filled_spans(lines: list[str]) -> list[Span]:
    characters = np.array(lines).view(np.uint32).reshape(len(lines), -1)
    edges = np.flatnonzero(np.diff((characters > ord(" ")).any(axis=0), prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def _are_single(spans: list[Span], rows: list[str]) -> bool:
    """Whether no field is mostly several numbers, as fields that were not told apart would be."""
    starts = [start for start, _ in spans]
    return not any(
        np.mean(
            [bool(re.match(r"\s*[-+]?[\d.]+\s+[-+]?[\d.]+(\s|$)", row[start:stop])) for row in rows[:200]]
        )
        > 0.3
        for start, stop in zip(starts, [*starts[1:], _END], strict=False)
    )


def _rest_of_name(spans: list[Span], rows: list[str]) -> int:
    """The emptiest span that follows words after one blank; 0 if there is none."""
    emptiness = {
        place: sum(not row[slice(*spans[place])].strip() for row in rows)
        for place in range(1, len(spans))
        if any(
            re.search(r"[^\W\d].* \Z", row[spans[place - 1][0] : spans[place][0]])
            and row[spans[place][0] - 2 : spans[place][0]].strip()
            for row in rows
        )
    }
    return max(emptiness, key=emptiness.__getitem__, default=0)
