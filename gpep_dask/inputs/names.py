"""Recognising what a column or variable is from its name and CF attributes."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gpep_dask.errors import InputError, suggestion, warn
from gpep_dask.inputs.source import Source
from gpep_dask.spelling import match, plain

_ALIASES = {
    "lat": "lat latitude lats xlat navlat latitud latdd stationlat stationlatitude breite geobreite xlatm",
    "lon": "lon longitude long lng lons xlong navlon longitud londd stationlon stationlongitude laenge "
    "geolaenge xlongm",
    "elev": "elev elevation altitude alt elevm elevationm altitud stationelev stationelevation dem hgt orog "
    "orography topo topography hgtm hght hgth stationshoehe height z",
    "station": "station stationid stnid staid siteid id stationcode stationnumber stationno gaugeid ghcndid "
    "stationsid code site stn gauge location stationname name souid",
    "time": "time date dates datetime timestamp validtime obsdate timeutc fecha datum yyyymmdd messdatum "
    "messdatumbeginn",
    "member": "member ensemblemember realization realisation number ensemble ens members",
    "mask": "mask landmask",
    "x": "x easting xc rlon projectionxcoordinate westeast",
    "y": "y northing yc rlat projectionycoordinate southnorth",
    "variable": "variable element parameter var",
    "value": "value datavalue val",
    "unit": "unit units",
    "year": "year yyyy yr",
    "month": "month mo mon",
    "day": "day dd dy",
    "hour": "hour hh hr",
    "minute": "minute",
}
_STANDARD_NAMES = {
    "latitude": "lat", "longitude": "lon", "time": "time", "realization": "member",
    "surface_altitude": "elev", "altitude": "elev", "height_above_mean_sea_level": "elev",
    "projection_x_coordinate": "x", "grid_longitude": "x",
    "projection_y_coordinate": "y", "grid_latitude": "y",
}  # fmt: skip
_SENSOR_HEIGHTS = (1.0, 1.2, 1.25, 1.5, 1.8, 2.0, 3.0, 10.0)
_KNOWN = {alias for aliases in _ALIASES.values() for alias in aliases.split()}


def is_role(name: str, source: Source) -> bool:
    """Whether a header cell names a coordinate."""
    return plain(name) in _KNOWN or plain(name) in map(plain, source.names.values())


def may_have_role(name: str, attrs: Mapping[Any, Any], source: Source) -> bool:
    """Whether `find_roles` could choose a variable."""
    return is_role(name, source) or _declared_role(attrs) is not None


def require(wanted: str, names: Iterable[Any], label: str) -> str:
    """As `match`, but it must be there."""
    names = list(names)
    found = match(wanted, names)
    if found is None:
        hint = "In a case file, set `from`."
        if re.search(r"[(/]", wanted):
            hint = "Nor is it a valid formula."
        elif any(re.match(rf"{re.escape(wanted)} ?[-/]", str(name)) for name in names):
            hint = "In `from`, a title that reads as arithmetic goes in `backticks`."
        raise InputError(f"{label} has no {wanted!r}. {suggestion(wanted, names)} ({hint})")
    return found


def find_roles(
    held: Mapping[Any, Mapping[Any, Any]], source: Source, spare: Iterable[str] = ()
) -> dict[str, str]:
    """The name that plays each role, among names with their attributes. Names in `spare` are data."""
    roles = {}
    for role, name in source.names.items():
        if role not in _ALIASES:
            raise InputError(f"names.{role} for {source.label} is unknown. {suggestion(role, _ALIASES)}")
        if found := match(name, held):
            roles[role] = found
    spared = {plain(name) for name in spare} - {"value", "elev"}
    free = {str(name): attrs for name, attrs in held.items() if plain(name) not in spared}
    declared = {name: _declared_role(attrs) if attrs else None for name, attrs in free.items()}
    by_spelling: dict[str, list[str]] = {}
    for name in free:
        by_spelling.setdefault(plain(name), []).append(name)
    for role, aliases in _ALIASES.items():
        marked = [name for name in free if declared[name] == role]
        spelled = (name for alias in aliases.split() for name in by_spelling.get(alias, ()))
        named = [name for name in spelled if declared[name] in (role, None)]
        candidates = [name for name in named if name in marked] + marked + named
        unused = [name for name in candidates if name not in roles.values()]
        if role not in roles and unused:
            roles[role] = unused[0]
    return roles


def is_sensor_height(name: str, values: np.ndarray, attrs: Mapping[Any, Any], source: Source) -> bool:
    """Whether what passed for an elevation is a height above the ground."""
    if "elev" in source.names or plain(name) not in ("height", "z"):
        return False
    known = values[np.isfinite(values)]
    is_marked = attrs.get("standard_name") == "height" or re.search(
        "above (the )?(ground|surface)|sensor", str(attrs.get("long_name"))
    )
    return bool(
        known.size and (known.max() <= 100 if is_marked else np.isin(known.round(2), _SENSOR_HEIGHTS).all())
    )


def report_unused_units(source: Source, held: Iterable[Any]) -> None:
    """A misspelt key would leave a variable in units that the user has said are wrong."""
    spellings = [plain(name) for name in held]
    for key in source.units if isinstance(source.units, dict) else ():
        is_title = any(plain(key).startswith(one) or one.startswith(plain(key)) for one in spellings if one)
        if not is_title and not is_role(key, source):
            warn(f"{source.label} has no {key!r}, so units.{key} is unused. Name variables as the file does.")


def missing_role(role: str, held: Iterable[Any], source: Source, label: str) -> InputError:
    """The error for a coordinate that could not be found."""
    asked = f" (names.{role} = {source.names[role]!r} is not there)" if role in source.names else ""
    crs = ", or crs for projected x and y" if role in ("lat", "lon") else ""
    return InputError(
        f"{label} has no recognisable {role}{asked}; it holds: {', '.join(map(str, list(held)[:30]))}. "
        f'Set names.{role} = "..."{crs}.'
    )


def _declared_role(attrs: Mapping[Any, Any]) -> str | None:
    if attrs.get("cf_role") == "timeseries_id":
        return "station"
    by_units = {"degreesnorth": "lat", "degreenorth": "lat", "degreeseast": "lon", "degreeeast": "lon"}
    return _STANDARD_NAMES.get(str(attrs.get("standard_name"))) or by_units.get(
        plain(str(attrs.get("units")))
    )
