"""Dates as people and spreadsheets write them."""

import re
from collections.abc import Mapping
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
from dateutil import parser

from gpep_dask.errors import InputError
from gpep_dask.inputs.numbers import read_numbers
from gpep_dask.inputs.tables import Table

NORMALS_YEAR = 2000
"""The year given to monthly normals, which have none."""

_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d),?(.*)")
_SPELLED = re.compile(
    r"(\d\d?[-. ]+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-., ]+(\d\d?[-, ]+)?\d{4}", re.I
)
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
        for other in cells.columns.drop(roles["time"]):
            clocks = [
                bool(re.fullmatch(r"\d\d?:\d\d(:\d\d)?( ?[AaPp][Mm])?", column.iloc[0]))
                for column in (text, cells[other])
            ]
            if clocks[0] != clocks[1] and other.lower() in ("date", "time", "day", "hour"):
                text = cells[other] + " " + text if clocks[0] else text + " " + cells[other]
                return parse_dates(text, table)
        times = parse_dates(text, table)
    elif "year" in roles and "month" in roles:
        parts = [cells[roles[part]].str.zfill(2) for part in ("year", "month", "day") if part in roles]
        times = parse_dates(parts[0].str.cat(parts[1:], sep="-"), table)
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
    codes, distinct = pd.factorize(text)
    day_first = _day_first(list(distinct), table)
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
    return np.array(naive, "datetime64[s]")[codes]


def _day_first(cells: list[str], table: Table) -> bool:
    found = [one for one in map(_YEAR_LAST.match, cells) if one]
    day_first = next((one for one in found if int(one[1]) > 12), None)
    month_first = next((one for one in found if int(one[3]) > 12), None)
    unclear = next((one for one in found if int(one[1]) != int(one[3])), None)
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


def _parse(cell: str, day_first: bool, form: str | None) -> datetime:
    if form:
        return datetime.strptime(cell, form)
    if late := re.fullmatch(r"(.+[ T])24(:00(:00)?\D.*|:00(:00)?)|(\d{8})24", cell):
        return _parse(f"{late[5]}00" if late[5] else f"{late[1]}00{late[2]}", day_first, None) + timedelta(
            days=1
        )
    if re.fullmatch(r"\d{5}(\.\d+)?(e0)?", cell):
        return _SPREADSHEET_EPOCH + timedelta(minutes=round(float(cell) * 1440))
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
