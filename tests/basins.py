"""Awkward polygons, their files, and exactextract's means as the truth."""

import json

import numpy as np
import pyproj
import shapely
import xarray as xr
from exactextract import exact_extract
from exactextract.raster import NumPyRasterSource

from tests import networks

POLYGONS = {
    "007": shapely.Polygon([(10.13, 45.17), (10.52, 45.22), (10.44, 45.51), (10.3, 45.36), (10.17, 45.48)]),
    "ring": shapely.Point(10.55, 45.55).buffer(0.2) - shapely.Point(10.58, 45.53).buffer(0.09),
    "islands": shapely.box(10.12, 45.7, 10.27, 45.83) | shapely.box(10.7, 45.15, 10.71, 45.16),
}
"""They overlap, and lie on `networks.grid`."""


def write_geojson(path, polygons=POLYGONS, **members):
    pairs = polygons.items() if isinstance(polygons, dict) else polygons
    features = [
        {"type": "Feature", "properties": {"id": name}, "geometry": shapely.geometry.mapping(polygon)}
        for name, polygon in pairs
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **members}))
    return path


def projected(polygon, crs):
    transformer = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    return shapely.transform(
        polygon.segmentize(0.002), lambda xy: np.column_stack(transformer.transform(*xy.T))
    )


def exact_means(field, polygons, x="lon", y="lat"):
    """Of one evenly spaced map. In degrees, cells count by their area on the sphere."""
    field = field.sortby(x).sortby(y, ascending=False).transpose(y, x)
    dx, dy = (np.ptp(field[dim].values) / (field.sizes[dim] - 1) / 2 for dim in (x, y))
    extent = field[x].min() - dx, field[y].min() - dy, field[x].max() + dx, field[y].max() + dy
    raster = NumPyRasterSource(np.ascontiguousarray(field.values, float), *map(float, extent))
    features = [{"type": "Feature", "geometry": shapely.geometry.mapping(one)} for one in polygons]
    operation = "mean(coverage_weight=area_spherical_m2)" if x == "lon" else "mean"
    return np.array(
        [next(iter(one["properties"].values())) for one in exact_extract(raster, features, operation)]
    )


def projected_grid(crs="EPSG:32632"):
    """A DEM on the ground of `networks.grid`, with only x, y and its projection."""
    x, y = np.arange(583e3, 655e3, 7e3), np.arange(5085e3, 4990e3, -9e3)
    lon, lat = pyproj.Proj(crs)(*np.meshgrid(x, y), inverse=True)
    axes = {
        name: (name, values, {"standard_name": f"projection_{name}_coordinate", "units": "m"})
        for name, values in (("x", x), ("y", y))
    }
    elev = ("y", "x"), networks.terrain(lat, lon - 10), {"units": "m", "grid_mapping": "crs"}
    return xr.Dataset({"elev": elev, "crs": ((), 0, pyproj.CRS(crs).to_cf())}, axes)
