"""Dates as people and spreadsheets write them."""

import re
from collections.abc import Mapping
from datetime import date, datetime, timedelta
from functools import lru_cache, reduce

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from gpep_dask.errors import InputError
from gpep_dask.inputs.cells import Table, distinct_cells
from gpep_dask.inputs.numbers import read_numbers

NORMALS_YEAR = 2000
"""The year given to monthly normals, which have none."""

_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d),?(.*)")
_SPELLED = re.compile(
    r"(\d\d?[-. ]+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-., ]+(\d\d?[-, ]+)?\d{4}", re.I
)
_DATE_OR_CLOCK = ("date", "time", "day", "hour")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?( ?[AaPp][Mm])?")
_ISO = r"^\d{4}-\d\d-\d\d([ T]([01]\d|2[0-3])(:\d\d(:\d\d)?)?)?$"
_TO_ISO = {
    r"^((?:1[6-9]|2[0-3])\d\d)(\d\d)(\d\d)$": r"\1-\2-\3",
    r"^((?:1[6-9]|2[0-3])\d\d)(\d\d)(\d\d)(\d\d)$": r"\1-\2-\3 \4",
    r"^((?:1[6-9]|2[0-3])\d\d)(\d\d)(\d\d)(\d\d):?(\d\d)$": r"\1-\2-\3 \4:\5",
    r"^(.{19})(?:\.0+)?(?:Z|\+00:?00)?$": r"\1",
}
_WHOLE = re.compile(r"(?<=^\d{8})\.0(e0)?$")
_COMPACT = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_ZONES = {
    "UTC": 0, "GMT": 0, "Z": 0, "CET": 1, "CEST": 2,
    "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
}  # fmt: skip
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def looks_like_date(cell: str) -> bool:
    """Whether a header or first cell is a date, as opposed to a name or a measurement."""
    return bool(
        re.match(r"\d{4}[-/.]\d\d?([-/.]\d|$)|(18|19|20)\d\d[01]\d[0-3]\d", cell)
        or _YEAR_LAST.match(cell)
        or _SPELLED.fullmatch(cell)
    )


def read_times(table: Table, roles: Mapping[str, str]) -> np.ndarray | None:
    """Each row's time, from a date column (with any time of day beside it) or from year, month and day."""
    cells = table.cells
    if "time" in roles:
        text = cells[roles["time"]]
        for other in (name for name in cells if name != roles["time"] and name.lower() in _DATE_OR_CLOCK):
            clocks = [bool(_CLOCK.fullmatch(column.iloc[0])) for column in (text, cells[other])]
            if clocks[0] != clocks[1] and (clocks[0] or not text.iloc[0].endswith(cells[other].iloc[0])):
                return parse_dates(
                    cells[other] + " " + text if clocks[0] else text + " " + cells[other], table
                )
        times = parse_dates(text, table)
    elif "year" in roles and "month" in roles:
        parts = [
            cells[roles[part]].str.removesuffix(".0").str.pad(2, fillchar="0")
            for part in ("year", "month", "day")
            if part in roles
        ]
        times = parse_dates(reduce(lambda date, part: date + "-" + part, parts), table)
    elif "month" in roles and "day" not in roles:
        times = parse_dates(f"{NORMALS_YEAR}-" + cells[roles["month"]].str.zfill(2), table)
    else:
        return None
    if (times == times.astype("datetime64[D]")).all():
        for part, length in (("hour", 3600), ("minute", 60)):
            if part in roles:
                times = times + (np.nan_to_num(read_numbers(table, roles[part])) * length).astype(
                    "timedelta64[s]"
                )
    return times


def parse_dates(text: pd.Series, table: Table) -> np.ndarray:
    """Times in UTC. Midnights with a zone are calendar days, and keep their date."""
    codes, cells = distinct_cells(text)
    if not table.source.date_format and (regular := _regular_dates(cells)) is not None:
        return regular[codes]
    distinct = cells.to_pylist()
    day_first = _day_first(distinct, table)
    parsed = []
    for code, cell in enumerate(distinct):
        try:
            parsed.append(_parse(cell, day_first, table.source.date_format))
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"{table.label}, line {text.index[np.argmax(codes == code)]}: "
                f"{cell!r} is not a date ({error}). "
                'Correct it, or set date_format, such as "%d/%m/%y".'
            ) from None
    whole_days = all(time.hour == time.minute == 0 for time in parsed)
    offsets = [timedelta(0) if whole_days else time.utcoffset() or timedelta(0) for time in parsed]
    naive = [time.replace(tzinfo=None) - offset for time, offset in zip(parsed, offsets, strict=True)]
    return pd.DatetimeIndex(naive).to_numpy("datetime64[s]")[codes]


def _regular_dates(cells: pa.Array) -> np.ndarray | None:
    """Dates that are all in ISO's forms, by the compiled parser."""
    first = cells[0].as_py()
    if form := next((form for form in _TO_ISO if re.match(form, first)), None):
        cells = pc.replace_substring_regex(cells, form, _TO_ISO[form])
    try:
        is_iso = pc.all(pc.match_substring_regex(cells, _ISO)).as_py()
        return cells.cast(pa.timestamp("s")).to_numpy() if is_iso else None
    except pa.ArrowInvalid:  # the slow way names the line
        return None


def _note_order(cells: list[str], table: Table) -> re.Match[str] | None:
    """Remember dates that show whether the day or the month is first, and give one where that matters."""
    found = [one for one in map(_YEAR_LAST.match, cells) if one]
    for key, place in (("day first", 1), ("month first", 3)):
        table.learnt[key] = table.learnt.get(key) or next(
            (one for one in found if int(one[place]) > 12), None
        )
    return next((one for one in found if int(one[1]) != int(one[3])), None)


def _day_first(cells: list[str], table: Table) -> bool:
    unclear = _note_order(cells, table)
    parts = iter(table.every_part()) if unclear and not table.source.date_format else iter(())
    while not (table.learnt["day first"] or table.learnt["month first"]) and (part := next(parts, None)):
        _note_order(
            distinct_cells(part.cells[part.roles().get("time", part.cells.columns[0])])[1].to_pylist(), table
        )
    day_first, month_first = table.learnt["day first"], table.learnt["month first"]
    if table.provider and table.provider.day_first and not month_first:
        return True
    if table.source.date_format or not unclear or bool(day_first) != bool(month_first):
        return bool(day_first)
    cause = (
        f"{day_first[0]!r} has the day first, but {month_first[0]!r} the month"
        if day_first and month_first
        else f"{unclear[0]!r} may have the day or the month first, and no other date decides"
    )
    mark = unclear[2]
    raise InputError(
        f'{table.label}: {cause}. Set date_format = "%d{mark}%m{mark}%Y" or "%m{mark}%d{mark}%Y".'
    )


@lru_cache(maxsize=1 << 16)
def _parse(cell: str, day_first: bool, form: str | None) -> datetime:
    if form:
        return datetime.strptime(cell, form)
    if late := re.fullmatch(r"(.+[ T])24(:00(:00)?\D.*|:00(:00)?)|(\d{8})24", cell):
        return _parse(f"{late[5]}00" if late[5] else f"{late[1]}00{late[2]}", day_first, None) + timedelta(
            days=1
        )
    if re.fullmatch(r"\d{5}(\.\d+)?(e0)?", cell):
        return _SPREADSHEET_EPOCH + timedelta(minutes=round(float(cell) * 1440))
    cell = _WHOLE.sub("", cell)
    if cell.isdigit():
        if len(cell) not in _COMPACT or not "16" <= cell[:2] <= "23":
            raise ValueError("digits alone must start with the four of the year")
        return datetime.strptime(cell, _COMPACT[len(cell)])
    if found := _YEAR_LAST.match(cell):
        day, month = (found[1], found[3]) if day_first else (found[3], found[1])
        cell = f"{found[4]}-{month:0>2}-{day:0>2}{found[5]}"
    if not re.search(r"\d{4}", cell):
        raise ValueError("its year needs four digits")
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        if numeric := re.match(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", cell):
            date(*map(int, numeric.groups()))  # dateutil would swap a month above 12
        cell = re.sub(r"(UTC|GMT)(?=[-+]\d)", "", cell)  # dateutil would read UTC+1 as an hour behind
        return parser.parse(cell, default=datetime(2000, 1, 1), tzinfos=_zone)


def _zone(name: str | None, offset: int | None) -> int | None:
    if offset is None and name is not None and name not in _ZONES:
        raise ValueError(f"the zone {name} is ambiguous; write it as an offset")
    return offset if offset is not None else None if name is None else 3600 * _ZONES[name]
