"""Long, wide and GHCN-Daily tables as rows of reports."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from gpep_dask.errors import InputError, examples, warn
from gpep_dask.inputs.dates import looks_like_date, parse_dates, read_times
from gpep_dask.inputs.files import stem
from gpep_dask.inputs.names import find_roles, missing_role
from gpep_dask.inputs.numbers import is_numeric, read_numbers
from gpep_dask.inputs.projection import find_crs, to_geographic
from gpep_dask.inputs.tables import Table
from gpep_dask.spelling import match

_GHCN_UNITS = {
    "PRCP": "mm", "WESD": "mm", "EVAP": "mm",
    "TMAX": "degC", "TMIN": "degC", "TAVG": "degC", "TOBS": "degC", "AWND": "m s-1",
}  # fmt: skip
_TIME_PARTS = ("time", "year", "month", "day", "hour", "minute")


@dataclass
class Reports:
    """What one file holds, as rows for `gather`."""

    rows: pd.DataFrame
    label: str
    units: dict[str, str] = field(default_factory=dict)
    others: list[str] = field(default_factory=list)
    """The names of what was not read, for messages."""


def table_reports(
    table: Table, wanted: Sequence[str] | None, *, listed: Sequence[str] = (), alone: bool = True
) -> Reports:
    """Read the coordinates and the `wanted` columns (None: all numeric ones).

    `listed` are the ids of a separate station list; `alone` says that no other file holds reports.
    """
    cells = table.cells
    roles = find_roles({name: {} for name in cells.columns}, table.source, wanted or ())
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
    sites = _coordinate_rows(table)
    if (
        "lat" not in roles
        and "x" not in roles
        and (
            sites is not None
            or ("station" not in roles and any(column in listed for column in cells.columns))
        )
    ):
        return _stations_across(table, roles, sites, name)
    if roles.get("station") == first and looks_like_date(cells[first].iloc[-1]) and "time" not in roles:
        raise missing_role("time", cells.columns, table.source, table.label)
    return _long(table, roles, wanted)


def _coordinates(table: Table, roles: dict[str, str]) -> pd.DataFrame:
    rows = pd.DataFrame(index=table.cells.index)
    if "station" in roles:
        rows["station"] = table.cells[roles["station"]].str.replace(
            r'^="(.*)"$|^(\d+)\.0e0$', r"\1\2", regex=True
        )
        if (blank := rows["station"] == "").any():
            raise InputError(
                f"{table.label}, line {rows.index[blank][0]}: the station ({roles['station']!r}) is blank. "
                "Fill it in."
            )
    if "lat" in roles and "lon" in roles:
        rows["lat"], rows["lon"] = (
            read_numbers(table, roles[role], position=True) for role in ("lat", "lon")
        )
    elif "x" in roles and "y" in roles and (crs := find_crs(None, table.source)) is not None:
        x, y = (
            xr.DataArray(read_numbers(table, roles[role]), attrs={"units": table.units.get(roles[role], "")})
            for role in "xy"
        )
        rows["lat"], rows["lon"] = (one.values for one in to_geographic(x, y, crs, table.label))
    if "elev" in roles:
        rows["elev"] = read_numbers(table, roles["elev"])
    return rows


def _units(table: Table, roles: dict[str, str]) -> dict[str, str]:
    return table.units | ({"elev": table.units[roles["elev"]]} if roles.get("elev") in table.units else {})


def _long(table: Table, roles: dict[str, str], wanted: Sequence[str] | None) -> Reports:
    cells, rows, units = table.cells, _coordinates(table, roles), _units(table, roles)
    if (times := read_times(table, roles)) is not None:
        rows["time"] = times
    stacked = "variable" in roles and "value" in roles and not is_numeric(table, roles["variable"])
    kept = (
        "station",
        "lat",
        "lon",
        "elev",
        *(_TIME_PARTS if times is not None else ()),
        *(("variable", "value") if stacked else ()),
    )
    columns = [name for name in cells.columns if name not in [roles.get(role) for role in kept]]
    elements = list(cells[roles["variable"]].unique()) if stacked else []
    offered = [*columns, *elements, *([roles["value"]] if stacked else [])]
    chosen = (
        [name for name in columns if is_numeric(table, name)] + elements
        if wanted is None
        else [found for name in wanted if (found := match(name, offered))]
    )
    if stacked:
        rows["variable"] = cells[roles["variable"]]
    for name in chosen:
        column = roles["value"] if name in elements else name
        part = replace(table, cells=cells[rows["variable"] == name]) if name in elements else table
        values = pd.Series(read_numbers(part, column), part.cells.index)
        rows[name] = _without_ghcn_conventions(values, name, part, units)
    if named := [name for name in chosen if name in elements]:
        rows = rows[rows["variable"].isin(named)]
    elif stacked and len(elements) > 1 and roles["value"] in chosen:
        raise InputError(
            f"{table.label}: {roles['value']!r} mixes {examples(elements)}. Set `from` to one of those."
        )
    return Reports(rows, table.label, units, offered)


def _without_ghcn_conventions(values: pd.Series, name: str, table: Table, units: dict[str, str]) -> pd.Series:
    """GHCN-Daily's own files hold whole tenths, and a flag on values that failed quality control."""
    if flags := match(f"{name}_ATTRIBUTES", table.cells.columns):
        failed = table.cells[flags].str.split(",").str[1].fillna("").str.strip() != ""
    elif (flags := match("Q_FLAG", table.cells.columns)) and match("ELEMENT", table.cells.columns):
        failed = table.cells[flags] != ""
    else:
        return values
    if failed.any():
        warn(
            f"{table.label}, {name}: {failed.sum()} value(s) with a quality flag count as missing (line "
            f"{examples(values.index[failed])})."
        )
    column = name if name in table.cells else match("DATA_VALUE", table.cells.columns) or "VALUE"
    # Exports from Climate Data Online look alike, but have decimals and are not in tenths.
    if name.upper() in _GHCN_UNITS and not table.cells[column].str.contains(".", regex=False).any():
        values, units[name] = values / 10, _GHCN_UNITS[name.upper()]
    return values.mask(failed)


def _dates_across(table: Table, roles: dict[str, str], dated: list[str], name: str) -> Reports:
    """One row per station, one column per date."""
    sites = _coordinates(table, roles)
    names = table.cells[roles["variable"]] if "variable" in roles else pd.Series(name, sites.index)
    times = parse_dates(pd.Series(dated, [table.cells.index[0] - 1] * len(dated)), table)
    rows = pd.concat([sites.assign(time=time, variable=names) for time in times], ignore_index=True)
    values = _all_numbers(table, dated)
    for one in names.unique():
        rows[one] = np.where(rows["variable"] == one, values, np.nan)
    return Reports(rows, table.label, _units(table, roles), list(names.unique()))


def _all_numbers(table: Table, columns: list[str]) -> np.ndarray:
    """Several columns end to end, read as one so that they share a decimal mark and a warning."""
    stacked = pd.concat([table.cells[column] for column in columns]).to_frame(examples(columns, 2))
    return read_numbers(replace(table, cells=stacked), stacked.columns[0])


def _coordinate_rows(table: Table) -> Table | None:
    """Rows headed lat, lon and so on, above or below the header of a wide table, turned into a list."""
    width = len(table.cells.columns)
    rows = [cells[:width] for _, cells in table.preamble if len(cells) >= width] + table.cells.head(
        6
    ).to_numpy().tolist()
    held = {cells[0]: cells[1:] for cells in rows}
    roles = find_roles({name: {} for name in held}, table.source)
    if "lat" not in roles or "lon" not in roles:
        return None
    columns = {"station": list(table.cells.columns[1:])}
    columns |= {role: held[roles[role]] for role in ("lat", "lon", "elev") if role in roles}
    return replace(table, cells=pd.DataFrame(columns, dtype=object))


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
    rows = pd.DataFrame(
        {
            "station": np.repeat(ids, len(times)),
            "time": np.tile(times, len(ids)),
            name: _all_numbers(table, ids),
        }
    )
    if sites is not None:
        rows = rows.merge(_coordinates(sites, {role: role for role in sites.cells.columns}), on="station")
    return Reports(rows, table.label, {}, [name])
