"""The features of a GeoJSON file, a GeoPackage or a shapefile, as the file states them."""

import json
import shutil
import tempfile
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape

from gpep_dask.errors import InputError, examples, suggestion
from gpep_dask.inputs.files import is_plain_file, opened, read_bytes, read_text
from gpep_dask.inputs.source import Source
from gpep_dask.locations import filesystem

_GEOPACKAGE, _SHAPEFILE, _ZIP = b"SQLite format", b"\0\0\x27\x0a", b"PK\x03\x04"
_BESIDE_A_SHAPEFILE = (".shx", ".dbf", ".prj", ".cpg")
_MAIN_SUFFIXES = (".shp", ".gpkg", ".geojson", ".json")


@dataclass(frozen=True)
class Features:
    """Geometries, None where a feature has none, and their fields."""

    geometries: np.ndarray
    fields: dict[str, list[Any]]
    crs: str | None
    is_geojson: bool = False


def read_features(source: Source, layer: str | None) -> Features:
    """Tell the format by the content. Any of them may be remote or zipped."""
    return _read(str(source.path), source, layer)


def _read(location: str, source: Source, layer: str | None) -> Features:
    start = read_bytes(location, source, 16)
    if not start.startswith((_GEOPACKAGE, _SHAPEFILE, _ZIP)):
        return _geojson(read_text(location, source), source.label)
    if not start.startswith(_ZIP) and is_plain_file(location, source):
        return _through_gdal(location, source, layer)
    with tempfile.TemporaryDirectory() as folder:
        if start.startswith(_ZIP):
            return _read(_unzipped(location, source, layer, Path(folder)), source, layer)
        return _read(_copied(location, source, start.startswith(_SHAPEFILE), Path(folder)), source, layer)


def _copied(location: str, source: Source, is_shapefile: bool, folder: Path) -> str:
    main = folder / ("basins.shp" if is_shapefile else "basins.gpkg")
    wanted = {main: location}
    for suffix in _BESIDE_A_SHAPEFILE if is_shapefile else ():
        system, path = filesystem(beside := location.rpartition(".")[0] + suffix, source.storage_options)
        wanted |= {main.with_suffix(suffix): beside} if system.exists(path) else {}
    for copy, original in wanted.items():
        copy.write_bytes(read_bytes(original, source))
    return str(main)


def _unzipped(location: str, source: Source, layer: str | None, folder: Path) -> str:
    with opened(location, source) as file, zipfile.ZipFile(file) as archive:
        names = [path for path in map(PurePosixPath, archive.namelist()) if not path.name.startswith(".")]
        mains = [path for path in names if path.suffix.lower() in _MAIN_SUFFIXES]
        chosen = [path for path in mains if path.stem == layer] or mains
        if len(chosen) != 1:
            raise InputError(
                f"{source.label} holds {len(mains)} shapefiles, GeoPackages or GeoJSON files "
                f"({examples(path.stem for path in mains) or 'none'}). Name one as layer, or unpack it."
            )
        for path in (
            path for path in names if path.with_suffix("") == chosen[0].with_suffix("") and path.suffix
        ):
            with archive.open(str(path)) as member, (folder / path.name).open("wb") as copy:
                shutil.copyfileobj(member, copy)
    return str(folder / chosen[0].name)


def _geojson(text: str, label: str) -> Features:
    try:
        content = json.loads(text)
    except ValueError as error:
        raise InputError(
            f"{label} is no GeoPackage or shapefile, and cannot be read as GeoJSON ({error}). "
            "Export the polygons in one of these formats; of a shapefile, name the .shp."
        ) from None
    place = "its top level"
    try:
        if content["type"] == "FeatureCollection":
            features = content["features"]
        else:
            features = [content if content["type"] == "Feature" else {"geometry": content}]
        crs = content["crs"]["properties"]["name"] if content.get("crs") else None
        geometries, rows = np.full(len(features), None), []
        for number, feature in enumerate(features):
            place = f"feature {number + 1}"
            geometries[number] = shape(feature["geometry"]) if feature["geometry"] else None
            rows.append(
                {**({"id": feature["id"]} if "id" in feature else {}), **(feature.get("properties") or {})}
            )
    except (AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{label} is not valid GeoJSON at {place} ({type(error).__name__}: {error}). "
            "Export it again, as GeoJSON or GeoPackage."
        ) from None
    names = dict.fromkeys(name for row in rows for name in row)
    return Features(geometries, {name: [row.get(name) for row in rows] for name in names}, crs, True)


def _through_gdal(path: str, source: Source, layer: str | None) -> Features:
    try:
        import pyogrio
    except ImportError:
        raise InputError(
            f"Reading {source.label} needs the extra 'basins': pip install 'gpep-dask[basins]'. "
            "GeoJSON needs none."
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Measured .* geometry types")
            layer = _chosen_layer(dict(pyogrio.list_layers(path)), layer, source.label)
            about, numbers, shapes, columns = pyogrio.raw.read(
                path, layer=layer, encoding=source.encoding, return_fids=True
            )
            key = pyogrio.read_info(path, layer=layer)["fid_column"]
        geometries = shapely.from_wkb(shapes)
    except (RuntimeError, UnicodeError, LookupError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"Cannot read {source.label}: {error}. Copy or export it again; a shapefile needs its .shx and "
            ".dbf beside it."
        ) from None
    fields = {name: column.tolist() for name, column in zip(about["fields"], columns, strict=True)}
    # A GeoPackage keeps its primary key apart from the other fields.
    return Features(geometries, fields | ({key: numbers.tolist()} if key else {}), about["crs"])


def _chosen_layer(types: dict[str, str | None], layer: str | None, label: str) -> str:
    spatial = [name for name, kind in types.items() if kind]
    if layer is not None:
        if layer not in spatial:
            raise InputError(f"{label} has no layer {layer!r} with geometries. {suggestion(layer, spatial)}")
        return layer
    found = [name for name in spatial if "Polygon" in str(types[name]) or types[name] == "Unknown"] or spatial
    if len(found) != 1:
        raise InputError(
            f"{label} has {len(found)} layers of polygons ({examples(found, 10)}). Set layer to one."
        )
    return found[0]
