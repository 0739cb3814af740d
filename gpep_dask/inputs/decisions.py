"""A user's table of the reports and stations to keep or remove."""

import re
import unicodedata
from collections.abc import Collection

import pandas as pd

from gpep_dask.errors import InputError, suggestion
from gpep_dask.inputs.cells import Table
from gpep_dask.inputs.dates import parse_dates
from gpep_dask.inputs.sites import id_lookup, loose_id
from gpep_dask.inputs.source import Source
from gpep_dask.inputs.tables import read_tables
from gpep_dask.preparation.checks.settings import Decision
from gpep_dask.spelling import match

_KEEPS = {"keep": True, "in": True, "remove": False, "out": False}
_YEAR_OR_MONTH = re.compile(r"\d{4}(-(0[1-9]|1[0-2]))?")


def read_decisions(source: Source, stations: Collection[str], variables: Collection[str]) -> list[Decision]:
    """The rows that hold a decision. An unknown station or variable is an error, lest a slip go unseen."""
    ids, decisions = {_composed(form): one for form, one in id_lookup(stations).items()}, []
    for path in source.path if isinstance(source.path, list) else [source.path]:
        for table in read_tables(path, source):
            decisions += _decisions(table, ids, variables)
    return decisions


def _decisions(table: Table, ids: dict[str, str], variables: Collection[str]) -> list[Decision]:
    roles = table.roles()
    columns = {key: table.find(key) for key in ("decision", "start", "end")} | {
        key: roles.get(key) for key in ("station", "variable", "time")
    }
    for key in ("station", "decision"):
        if columns[key] is None:
            raise InputError(
                f"{table.label} has no column {key!r}. It needs station and decision (keep or remove), and "
                "may have variable, and time or start and end."
            )
    cells = pd.DataFrame({key: table.cells[one] if one else "" for key, one in columns.items()}).fillna("")
    cells = cells[cells["decision"] != ""]
    for key in ("start", "end"):
        cells[key] = _dates(cells[key].where(cells[key] != "", cells["time"]), table)
    decisions = []
    for line, row in cells.iterrows():
        place = f"{table.label}, line {line}"
        station = ids.get(written := _composed(row["station"])) or ids.get(loose_id(written))
        variable = match(row["variable"], variables)
        if row["decision"].lower() not in _KEEPS:
            raise InputError(f"{place}: {row['decision']!r} is no decision. Write keep or remove.")
        if station is None:
            known = suggestion(row["station"], ids.values())
            raise InputError(f"{place}: there is no station {row['station']!r}. {known}")
        if row["variable"] and variable is None:
            known = suggestion(row["variable"], variables)
            raise InputError(f"{place}: the case has no variable {row['variable']!r}. {known}")
        start, end = row["start"] or None, row["end"] or None
        if start and end and start[: len(end)] > end:
            raise InputError(f"{place}: the end, {end}, is before the start, {start}. Swap them.")
        decisions.append(Decision(station, _KEEPS[row["decision"].lower()], variable, start, end))
    return decisions


def _composed(text: str) -> str:
    """macOS writes an accent as a character of its own."""
    return unicodedata.normalize("NFC", text)


def _dates(cells: pd.Series, table: Table) -> list[str]:
    """In ISO form, and no more precise than they were written: a day stands for all its hours."""
    is_whole = [bool(cell) and not _YEAR_OR_MONTH.fullmatch(cell) for cell in cells]
    parsed = iter(parse_dates(cells[is_whole], table) if any(is_whole) else ())
    return [
        str(next(parsed))[: 19 if ":" in cell else 10] if whole else cell
        for cell, whole in zip(cells, is_whole, strict=True)
    ]
