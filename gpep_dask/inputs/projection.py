"""Latitudes and longitudes of projected coordinates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError
from gpep_dask.inputs.source import Source
from gpep_dask.preparation.units import parse_units

_LAZY_CELLS = 1_000_000

MAPPING_ATTRS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
"""Any of these marks the variable that holds a projection."""


def find_crs(data: xr.Dataset | None, source: Source) -> Any:
    """The source's `crs`, or else the file's grid mapping, as a ``pyproj.CRS``; None if there is neither."""
    held: list[Mapping[Any, Any]] = [] if data is None else [one.attrs for one in data.variables.values()]
    mapping = next((attrs for attrs in held if MAPPING_ATTRS & set(attrs)), None)
    text = source.crs or (data is not None and mapping is None and data.attrs.get("crs"))
    if not text and mapping is None:
        return None
    import pyproj

    try:
        if text:
            return pyproj.CRS(text)
        return pyproj.CRS.from_cf(
            {key: value for key, value in (mapping or {}).items() if np.size(value) > 1 or value != ""}
        )
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(
            f'Cannot use the projection of {source.label}: {error}. Set crs, such as "EPSG:32633".'
        ) from None


def to_geographic(x: xr.DataArray, y: xr.DataArray, crs: Any, label: str) -> tuple[xr.Variable, xr.Variable]:
    """Latitude and longitude on the dimensions of `y` and `x`; lazily if there are many."""
    axes = [axis.variable.to_base_variable().astype(float) * _to_axis_units(axis, crs) for axis in (y, x)]
    if x.dims != y.dims and x.size * y.size > _LAZY_CELLS:
        axes = [axis.chunk(1024) for axis in axes]
    lat, lon = xr.apply_ufunc(
        _unproject,
        *axes,
        kwargs={"wkt": crs.to_wkt()},
        dask="parallelized",
        output_core_dims=[(), ()],
        output_dtypes=[float, float],
    )
    if lat.chunks is None and not np.isfinite(lat.values).any():
        raise InputError(f"The x and y of {label} lie outside their projection. Check crs and their units.")
    return lat, lon


def _to_axis_units(axis: xr.DataArray, crs: Any) -> float:
    unit = parse_units(str(axis.attrs.get("units", "")))
    if unit is None or not crs.is_projected or not unit.is_convertible("m"):
        return 1.0
    return float(unit.convert(1.0, "m") / crs.axis_info[0].unit_conversion_factor)


def _unproject(y: np.ndarray, x: np.ndarray, wkt: str) -> tuple[np.ndarray, np.ndarray]:
    import pyproj

    crs = pyproj.CRS(wkt)
    # A rotated pole is derived from a geographic system, and is its own geodetic one.
    geographic = crs.source_crs if crs.is_derived and crs.is_geographic else crs.geodetic_crs
    y, x = np.broadcast_arrays(y, x)
    lon, lat = pyproj.Transformer.from_crs(crs, geographic, always_xy=True).transform(x.copy(), y.copy())
    return np.where(np.isfinite(lat), lat, np.nan), np.where(np.isfinite(lon), lon, np.nan)
