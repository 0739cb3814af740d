"""Reading a table by its provider's record."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gpep_dask.errors import InputError, examples, warn
from gpep_dask.inputs.cells import TEXT, Table, matching
from gpep_dask.inputs.numbers import read_numbers
from gpep_dask.inputs.providers.catalogue import PROVIDERS
from gpep_dask.inputs.providers.record import Provider, System
from gpep_dask.preparation.accumulations import ACCUMULATED, AT_START
from gpep_dask.preparation.units import DECLARED, parse_units
from gpep_dask.preparation.variables import FILE_SCALE, PROVIDER, UNITS_INFERRED
from gpep_dask.spelling import plain

T = TypeVar("T")

_HEAD = re.compile(r"(?:[ \t]*(?:#.*)?\n)*+(?:.*\n?){0,80}")
_SCALED = re.compile(r"(0\.0*1) (.+)")
_INSPECTED_CELLS, _ENOUGH_CELLS = 2000, 5


def recognise(text: str, label: str) -> tuple[Provider | None, int]:
    """The provider of a file that starts so, and the place of its header or first row."""
    head = _HEAD.match(text)[0]  # type: ignore[index]
    for provider in PROVIDERS:
        signature = re.compile(provider.signature, re.MULTILINE)
        for found in signature.finditer(head):
            if _is_remark(found, signature):
                continue
            if provider.refusal:
                raise InputError(f"{label} is from {provider.name} and {provider.refusal}.")
            start = found.end() - len(re.sub(r"\A\W+", "", found[0]))  # its first word
            return provider, head.rfind("\n", 0, start) + 1
    return None, 0


def _is_remark(found: re.Match[str], signature: re.Pattern[str]) -> bool:
    """Whether it is only a comment that mentions the titles of the header below it."""
    below = (
        re.match(r"\n(?:[ \t]*(?:#.*)?\n)*(.*)", found.string[found.end() :])
        if found[0].startswith("#")
        else None
    )
    return bool(below and signature.search(below[1]))


def with_stations(table: Table, above: str) -> Table:
    """Give each row the id and position that the provider keeps elsewhere, as in the text `above`."""
    provider, cells = table.provider, table.cells
    if provider is None:
        return table
    names = {role: name for role, name in provider.names.items() if table.find(name)}
    table = replace(table, source=table.source.model_copy(update={"names": names | table.source.names}))
    if provider.id_parts and all(part in cells for part in provider.id_parts):
        first, second = provider.id_parts
        ids = cells[first].str.pad(6, fillchar="0") + cells[second].str.pad(5, fillchar="0")
        return replace(table, cells=cells.drop(columns=[first, second]).assign(station=ids))
    found = (
        [one.groupdict() for one in re.finditer(provider.sites, above, re.MULTILINE)]
        if provider.sites
        else []
    )
    if not found:
        return table
    sites, roles = pd.DataFrame(found, dtype=TEXT).drop_duplicates("station"), table.roles()
    if "station" not in roles and len(sites) > 1:
        return table
    ids = cells[roles["station"]] if "station" in roles else np.repeat(sites["station"].iloc[0], len(cells))
    described = sites.set_index("station", drop=False).reindex(ids).fillna("").set_axis(cells.index)
    return replace(
        table, cells=cells.assign(**{role: described[role] for role in sites if role not in roles})
    )


def stations_stacked(cells: pd.DataFrame, provider: Provider | None) -> tuple[pd.DataFrame, dict[str, str]]:
    """Columns of one station each as rows, and the title that each of those columns now has."""
    found = [re.fullmatch(provider.titles, title) for title in cells] if provider and provider.titles else []
    by_station: dict[str, dict[str, str]] = {}
    for one in filter(None, found):
        by_station.setdefault(one["station"], {})[one[0]] = one["title"]
    if not by_station:
        return cells, {}
    shared = [title for title, one in zip(cells, found, strict=True) if not one]
    parts = [
        cells[[*shared, *own]].rename(columns=own).assign(station=key) for key, own in by_station.items()
    ]
    return pd.concat(parts).fillna("").astype(TEXT), next(iter(by_station.values())) if len(
        parts
    ) == 1 else {}


def read_values(table: Table, name: str, column: str) -> tuple[np.ndarray, dict[str, Any]]:
    """The values of the variable `name`, which stand in `column`, and their attributes."""
    provider, declared = table.provider, table.declared_units(name)
    attrs: dict[str, Any] = {"units": table.units[column]} if column in table.units else {}
    if provider is None:
        return read_numbers(table, column), attrs | ({"units": declared, DECLARED: 1} if declared else {})
    if provider.missing_text:
        cells = table.cells[column]
        table = replace(
            table,
            cells=table.cells.assign(**{column: cells.mask(matching(cells, provider.missing_text), "")}),
        )
    values = read_numbers(table, column)
    values[np.isin(values, _for(name, provider.missing) or ())] = np.nan
    values[values == _for(name, provider.trace)] = 0
    _drop_flagged(values, table, provider, name)
    attrs[PROVIDER] = provider.name
    if re.fullmatch(provider.totals_at_start, name):
        attrs |= {ACCUMULATED: 1, AT_START: 1}
    if "units" not in attrs:
        values, described = _in_provider_units(values, table, provider, name, declared)
        attrs |= described
    return values, attrs | ({"units": declared, DECLARED: 1} if declared else {})


def _for(name: str, by_pattern: Mapping[str, T]) -> T | None:
    return next(
        (
            one
            for pattern, one in by_pattern.items()
            if re.fullmatch(pattern, name, re.I) or re.fullmatch(pattern, plain(name), re.I)
        ),
        None,
    )


def _drop_flagged(values: np.ndarray, table: Table, provider: Provider, name: str) -> None:
    for flag in provider.flags if table.source.flags is not False else ():
        column = table.find(flag.column.format(name)) if re.fullmatch(flag.of, name, re.I) else None
        if column and (failed := matching(table.cells[column], flag.rejects) & ~np.isnan(values)).any():
            warn(
                f"{table.label}, {name}: {failed.sum()} value(s) {flag.meaning} count as missing "
                f"(line {examples(table.cells.index[failed])})."
            )
            values[failed] = np.nan


def _in_provider_units(
    values: np.ndarray, table: Table, provider: Provider, name: str, declared: str | None
) -> tuple[np.ndarray, dict[str, Any]]:
    if "systems" not in table.learnt:
        table.learnt["systems"] = _fitting_systems(table, provider)
    systems: list[System] = table.learnt["systems"]
    stored = _for(name, systems[0].units if systems else provider.units)
    if stored is None:
        return values, {}
    scaled = _SCALED.fullmatch(stored)
    units, is_guess = scaled[2] if scaled else stored, len(systems) > 1
    if declared:
        is_result = (
            provider.declared_after_scaling and not is_guess and parse_units(declared) == parse_units(units)
        )
        if not is_result and parse_units(declared) != parse_units(stored):
            warn(
                f"{table.label}, {name}: read as {declared}, as declared, though {provider.name} writes "
                f"{stored}."
            )
        if not is_result:
            return values, {}
    if scaled and (values % 1 > 0).any():
        warn(
            f"{table.label}, {name}: {provider.name} writes whole {stored}, but this has decimals. Set "
            "units for it."
        )
        return values, {}
    attrs: dict[str, Any] = {"units": units}
    if systems and not declared:
        attrs[UNITS_INFERRED] = "how the numbers are written"
        if not scaled:
            warn(
                f"{table.label} states no units. They are taken to be {systems[0].name}, since "
                f"{provider.name} "
                "writes those with such decimals. Set units to confirm."
            )
    if scaled:
        return values / round(1 / float(scaled[1])), attrs | {FILE_SCALE: float(scaled[1])}
    return values, attrs


def _fitting_systems(table: Table, provider: Provider) -> list[System]:
    """Those that the numbers allow, with the one whose decimals fit best first."""
    fits = dict.fromkeys(range(len(provider.systems)), 0)
    for name in table.cells if fits else ():
        if not any(_for(name, system.decimals) is not None for system in provider.systems):
            continue
        cells = table.cells[name].unique()[:_INSPECTED_CELLS]
        numbers = [
            one for cell in cells if (one := re.fullmatch(r"(?!-999)-?(\d+)(?:[.,](\d+))?(e0)?", cell))
        ]
        if not any(one[2] or int(one[1]) for one in numbers):
            continue
        # Other programs write 77 as 77.0, which many values show up.
        zeros = "0" if len(numbers) >= _ENOUGH_CELLS and not any(int(one[2] or 0) for one in numbers) else ""
        decimals = max(len((one[2] or "").rstrip(zeros)) for one in numbers)
        typical = np.median([int(one[1]) for one in numbers])
        for place in list(fits):
            system = provider.systems[place]
            if decimals > (_for(name, system.decimals) or 0) or typical > (
                _for(name, system.largest) or np.inf
            ):
                del fits[place]
            else:
                fits[place] += decimals == _for(name, system.decimals)
    return [provider.systems[place] for place in sorted(fits, key=lambda place: -fits[place])]
