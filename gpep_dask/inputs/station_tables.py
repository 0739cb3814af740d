"""Long, stacked and wide tables as rows of reports."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpep_dask.errors import InputError, examples
from gpep_dask.inputs.cells import TEXT, Table, distinct_cells
from gpep_dask.inputs.dates import looks_like_date, parse_dates, read_times
from gpep_dask.inputs.files import stem
from gpep_dask.inputs.names import find_roles, is_sensor_height, missing_role
from gpep_dask.inputs.numbers import is_numeric, read_numbers
from gpep_dask.inputs.projection import find_crs, to_geographic
from gpep_dask.inputs.providers.engine import read_values
from gpep_dask.inputs.records import SITE, Reports
from gpep_dask.inputs.sites import loose_id
from gpep_dask.preparation.units import convert_units
from gpep_dask.spelling import plain

_AS_SPREADSHEETS_WRITE = re.compile(r'^="(.*)"$|^(\d+)\.0e0$')
_TIME_PARTS = ("time", "year", "month", "day", "hour", "minute")


def table_reports(
    table: Table, wanted: Sequence[str] | None, *, listed: Collection[str] = (), alone: bool = True
) -> Reports:
    """Read the coordinates and the `wanted` columns (None: all numeric ones).

    `listed` are the loose ids of a separate station list; `alone` says that no other file holds reports.
    """
    cells = table.cells
    roles = table.roles(wanted or ())
    first = cells.columns[0]
    if (
        "time" not in roles
        and "year" not in roles
        and (
            (looks_like_date(cells[first].iloc[-1]) and first not in roles.values())
            or roles.get("day") == first
        )
    ):
        roles = {**{role: name for role, name in roles.items() if name != first}, "time": first}
    name = wanted[0] if alone and wanted and len(wanted) == 1 else stem(table.label)
    dated = [column for column in cells.columns if looks_like_date(column)]
    if dated and "time" not in roles and "year" not in roles:
        return _dates_across(table, roles, dated, name)
    if "lat" not in roles and "x" not in roles and not (table.provider and "station" in roles):
        if "sites" not in table.learnt:
            table.learnt["sites"] = _coordinate_rows(table)
        sites = table.learnt["sites"]
        if sites is not None or (
            "station" not in roles and any(loose_id(one) in listed for one in cells.columns)
        ):
            return _stations_across(table, roles, sites, name)
    if roles.get("station") == first and looks_like_date(cells[first].iloc[-1]) and "time" not in roles:
        raise missing_role("time", cells.columns, table.source, table.label)
    return _long(table, roles, wanted)


def _ids(table: Table, column: str) -> pd.Categorical:
    codes, distinct = distinct_cells(table.cells[column])
    ids = [_AS_SPREADSHEETS_WRITE.sub(r"\1\2", cell) for cell in distinct.to_pylist()]
    if "" in ids:
        raise InputError(
            f"{table.label}, line {table.cells.index[np.argmax(codes == ids.index(''))]}: "
            f"the station ({column!r}) is blank. Fill it in."
        )
    merged, categories = pd.factorize(np.array(ids, object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(categories, object))


def _coordinates(table: Table, roles: dict[str, str]) -> dict[str, Any]:
    rows: dict[str, Any] = {"station": _ids(table, roles["station"])} if "station" in roles else {}
    if "lat" in roles and "lon" in roles:
        rows["lat"], rows["lon"] = (
            read_numbers(table, roles[role], position=True) for role in ("lat", "lon")
        )
        if table.provider:  # zeros stand for an unknown place
            rows["lat"][(rows["lat"] == 0) & (rows["lon"] == 0)] = np.nan
    elif "x" in roles and "y" in roles and (crs := find_crs(None, table.source)) is not None:
        x, y = (
            xr.DataArray(read_numbers(table, roles[role]), attrs={"units": table.units.get(roles[role], "")})
            for role in "xy"
        )
        rows["lat"], rows["lon"] = (one.values for one in to_geographic(x, y, crs, table.label))
    if "elev" in roles:
        heights = read_numbers(table, roles["elev"])
        rows |= {} if is_sensor_height(roles["elev"], heights, {}, table.source) else {"elev": heights}
    return rows


def _elevation_attrs(table: Table, roles: dict[str, str]) -> dict[str, dict[str, Any]]:
    column = roles.get("elev", "")
    declared = table.declared_units(column) if isinstance(table.source.units, dict) else None
    return {"elev": {"units": units}} if (units := declared or table.units.get(column)) else {}


def _long(table: Table, roles: dict[str, str], wanted: Sequence[str] | None) -> Reports:
    cells, rows, attrs = table.cells, _coordinates(table, roles), _elevation_attrs(table, roles)
    if (times := read_times(table, roles)) is not None:
        rows["time"] = times
    stacked = "variable" in roles and "value" in roles and not is_numeric(table, roles["variable"])
    kept = (*SITE, *(_TIME_PARTS if times is not None else ()), *(("variable", "value") if stacked else ()))
    columns = [name for name in cells.columns if name not in [roles.get(role) for role in kept]]
    codes, elements = pd.factorize(cells[roles["variable"]]) if stacked else (np.zeros(0), [])
    elements = list(elements)
    offered = [*columns, *elements, *([roles["value"]] if stacked else [])]
    if wanted is None:
        measured = [name for name in columns if not (table.provider and plain(name).endswith("flag"))]
        chosen = {name: name for name in [*filter(partial(is_numeric, table), measured), *elements]}
    else:
        chosen = {name: found for name in wanted if (found := table.find(name, offered))}
    for key, name in chosen.items():
        if name in elements:
            own, rows[key] = codes == elements.index(name), np.full(len(cells), np.nan)
            rows[key][own], attrs[key] = _values(
                replace(table, cells=cells[own]), roles, name, roles["value"]
            )
        else:
            rows[key], attrs[key] = _values(table, roles, name, name)
    frame = pd.DataFrame(rows, pd.RangeIndex(len(cells)), copy=False)
    if stacked:
        frame["variable"] = pd.Categorical.from_codes(codes, elements)
        if (
            roles["value"] in chosen.values()
            and len(elements) > 1
            and not set(chosen.values()) & set(elements)
        ):
            raise InputError(
                f"{table.label}: {roles['value']!r} mixes {examples(elements)}. Set `from` to one of those."
            )
        if set(chosen.values()) & set(elements) or not chosen:
            frame = frame[frame["variable"].isin(chosen.values())] if wanted else frame
    return Reports(frame, table.label, attrs, offered)


def _values(table: Table, roles: dict[str, str], name: str, column: str) -> tuple[np.ndarray, dict[str, Any]]:
    """As `read_values`, where a column of units may stand beside that of the values."""
    values, attrs = read_values(table, name, column)
    if "units" in attrs or "unit" not in roles or column != roles.get("value"):
        return values, attrs
    stated = table.cells[roles["unit"]]
    for units in (one for one in stated.unique() if one):
        if attrs.setdefault("units", units) != units:
            own = (stated == units).to_numpy()
            values[own] = convert_units(
                xr.DataArray(values[own], name=name, attrs={"units": units}), attrs["units"]
            )
    return values, attrs


def _dates_across(table: Table, roles: dict[str, str], dated: list[str], name: str) -> Reports:
    """One row per station, one column per date."""
    sites = pd.DataFrame(_coordinates(table, roles), pd.RangeIndex(len(table.cells)))
    names = table.cells[roles["variable"]] if "variable" in roles else [name] * len(sites)
    sites["variable"] = pd.Categorical(names)
    times = parse_dates(pd.Series(dated, [table.cells.index[0] - 1] * len(dated)), table)
    rows = sites.iloc[np.tile(sites.index, len(dated))].assign(time=np.repeat(times, len(sites)))
    values, held = _all_numbers(table, dated), list(dict.fromkeys(names))
    for one in held:
        rows[one] = np.where(rows["variable"] == one, values, np.nan)
    return Reports(rows.reset_index(drop=True), table.label, _elevation_attrs(table, roles), held)


def _all_numbers(table: Table, columns: list[str]) -> np.ndarray:
    """Several columns end to end, read as one so that they share a decimal mark and a warning."""
    stacked = pd.concat([table.cells[column] for column in columns]).to_frame(examples(columns, 2))
    return read_numbers(replace(table, cells=stacked), stacked.columns[0])


def _coordinate_rows(table: Table) -> Table | None:
    """Rows headed lat, lon and so on, above or below the header of a wide table, turned into a list."""
    width = len(table.cells.columns)
    rows = [cells[:width] for _, cells in table.preamble if len(cells) >= width]
    if not rows and all(cell[:1].isdigit() for cell in table.cells.iloc[:6, 0]):
        return None
    rows += table.cells.head(6).to_numpy().tolist()
    held = {cells[0]: cells[1:] for cells in rows}
    roles = find_roles({name: {} for name in held}, table.source)
    if "lat" not in roles or "lon" not in roles:
        return None
    columns = {"station": list(table.cells.columns[1:])}
    columns |= {role: held[roles[role]] for role in ("lat", "lon", "elev") if role in roles}
    return replace(table, cells=pd.DataFrame(columns, dtype=TEXT))


def _stations_across(table: Table, roles: dict[str, str], sites: Table | None, name: str) -> Reports:
    """One row per date, one column per station."""
    first = table.cells.columns[0]
    if sites is not None:
        table, roles = (
            replace(table, cells=table.cells[table.cells[first].str.contains(r"\d")]),
            {"time": first},
        )
    times = read_times(table, roles)
    if times is None:
        raise missing_role("time", table.cells.columns, table.source, table.label)
    ids = [
        column for column in table.cells.columns if column not in [roles.get(part) for part in _TIME_PARTS]
    ]
    places = (
        {"station": pd.Categorical(ids, ids)}
        if sites is None
        else _coordinates(sites, {one: one for one in sites.cells})
    )
    rows = pd.DataFrame(places).iloc[np.repeat(np.arange(len(ids)), len(times))].reset_index(drop=True)
    rows["time"], rows[name] = np.tile(times, len(ids)), _all_numbers(table, ids)
    return Reports(rows, table.label, {}, [name])
