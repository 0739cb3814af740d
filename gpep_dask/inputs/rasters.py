"""GeoTIFF and ESRI ASCII rasters, as DEMs."""

import re
import warnings
from contextlib import suppress

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, warn
from gpep_dask.inputs.files import read_bytes, read_text, text_blocks
from gpep_dask.inputs.source import Source
from gpep_dask.locations import redacted

_ESRI_HEADER = re.compile(r"(?:\s*(?!nan)[a-z_]+[ \t]+\S+[ \t]*\n)+", re.I)


def open_geotiff(location: str, source: Source) -> xr.Dataset:
    """Its first band."""
    try:
        import rasterio
    except ImportError:
        raise InputError(
            "Reading GeoTIFF needs rasterio: install this package with the extra 'geotiff'."
        ) from None
    with rasterio.MemoryFile(read_bytes(location, source)) as memory, memory.open() as raster:
        if raster.transform.b or raster.transform.d:
            raise ValueError("its grid is rotated; warp it to north-up first")
        values = (
            raster.read(1, masked=True).astype(np.float32).filled(np.nan) * raster.scales[0]
            + raster.offsets[0]
        )
        x = raster.transform.c + raster.transform.a * (np.arange(raster.width) + 0.5)
        y = raster.transform.f + raster.transform.e * (np.arange(raster.height) + 0.5)
        attrs = {"crs": raster.crs.to_wkt()} if raster.crs else {}
        return xr.Dataset(
            {"elev": (("y", "x"), values, {"units": raster.units[0] or "m"})}, {"y": y, "x": x}, attrs
        )


def open_esri_ascii(location: str, source: Source) -> xr.Dataset:
    """Its projection is the source's `crs`, or that of the .prj file beside it."""
    label, blocks = redacted(location), text_blocks(location, source)
    first = next(blocks).replace(",", ".")
    start = found.end() if (found := _ESRI_HEADER.match(first)) else 0
    words = first[:start].lower().split()
    header = dict(zip(words[::2], map(float, words[1::2]), strict=True))
    try:
        x, y = _centres(header, "x", "ncols"), _centres(header, "y", "nrows")[::-1]
    except KeyError as error:
        raise InputError(
            f"{label} is an ESRI ASCII grid whose header lacks {error}. Export it again."
        ) from None
    parts = [_numbers(first[start:]), *(_numbers(block.replace(",", ".")) for block in blocks)]
    if (count := sum(map(len, parts))) != x.size * y.size:
        raise ValueError(f"it holds {count} numbers, but its header promises {y.size} rows of {x.size}")
    values = np.concatenate(parts).reshape(y.size, x.size)
    values[values == np.float32(header.get("nodata_value", -9999))] = np.nan
    attrs = {"crs": source.crs or _crs_beside(location, source, x, y)}
    return xr.Dataset({"elev": (("y", "x"), values, {"units": "m"})}, {"y": y, "x": x}, attrs)


def _centres(header: dict[str, float], axis: str, count: str) -> np.ndarray:
    size = header.get(f"d{axis}") or header["cellsize"]
    first = header[f"{axis}llcenter"] if f"{axis}llcenter" in header else header[f"{axis}llcorner"] + size / 2
    return first + size * np.arange(int(header[count]))


def _numbers(text: str) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it stops at what is no number, which the count then shows
        return np.fromstring(text, np.float32, sep=" ") if text.strip() else np.zeros(0, np.float32)


def _crs_beside(location: str, source: Source, x: np.ndarray, y: np.ndarray) -> str:
    with suppress(InputError):
        return read_text(location.removesuffix(".gz").rpartition(".")[0] + ".prj", source)
    message = f"{redacted(location)} is an ESRI ASCII grid with no .prj file beside it"
    if np.abs(y).max() > 90 or np.abs(x).max() > 360:
        raise InputError(f'{message}. Set crs to its projection, such as "EPSG:32633".')
    warn(f"{message}; its coordinates are taken as degrees. Set crs to confirm.")
    return "EPSG:4326"
