"""The basins' outlines as arrays, so that a store can be mapped without their file."""

import numpy as np
import shapely
import xarray as xr

from gpep_dask.numerics.coverage import polygon_parts
from gpep_dask.numerics.layout import POSITION_ATTRS

_DETAIL = 1500  # points across the whole map


def outlines(basins: xr.DataArray) -> xr.Dataset:
    """Simplified rings, each closed, with shells anticlockwise and holes clockwise."""
    west, south, east, north = shapely.total_bounds(basins.values)
    simple = shapely.simplify(
        basins.values, max(east - west, north - south) / _DETAIL, preserve_topology=False
    )
    vanished = shapely.is_empty(simple)
    simple[vanished] = shapely.envelope(basins.values[vanished])
    parts, owners = polygon_parts(simple)
    rings, part_of = shapely.get_rings(parts, return_index=True)
    turned = shapely.is_ccw(rings) != (np.diff(part_of, prepend=-1) > 0)
    rings[turned] = shapely.reverse(rings[turned])
    lon, lat = shapely.get_coordinates(rings).T
    return xr.Dataset(
        {
            "vertex_lat": ("vertex", lat, POSITION_ATTRS["lat"]),
            "vertex_lon": ("vertex", lon, POSITION_ATTRS["lon"]),
            "ring_length": ("ring", shapely.get_num_points(rings), {"long_name": "vertices of the ring"}),
            "ring_basin": ("ring", basins["basin"].values[owners[part_of]], {"long_name": "its basin"}),
        }
    )
