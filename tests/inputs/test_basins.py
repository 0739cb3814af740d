import json
import shutil
import sys

import fsspec
import numpy as np
import pyogrio
import pytest
import shapely

from gpep_dask import InputError, InputWarning, open_basins
from tests.basins import POLYGONS, projected, write_geojson

SQUARE = shapely.box(10, 45, 11, 46)


def write_layer(path, crs="EPSG:32632", **options):
    shapes = [projected(one, crs) for one in POLYGONS.values()]
    columns = [np.array(list(POLYGONS), object), np.array([1.0, 2.0, 2.0])]
    options = {"geometry_type": "MultiPolygon", "promote_to_multi": True, "crs": crs, **options}
    pyogrio.raw.write(str(path), shapely.to_wkb(shapes), columns, ["HRU_ID", "group"], **options)
    return path


def assert_the_usual(basins):
    assert basins["basin"].values.tolist() == list(POLYGONS)
    assert shapely.area(shapely.symmetric_difference(basins.values, list(POLYGONS.values()))).max() < 1e-7


@pytest.mark.parametrize("name", ["b.gpkg", "b.shp", "b.geojson"])
def test_every_format_in_another_projection_also_zipped_and_remote(tmp_path, name):
    (folder := tmp_path / "files" / "inner").mkdir(parents=True)
    assert_the_usual(open_basins(write_layer(folder / name)))
    assert_the_usual(open_basins(shutil.make_archive(tmp_path / "b", "zip", folder.parent)))
    for file in folder.iterdir():
        fsspec.filesystem("memory").pipe_file(f"/{tmp_path.name}/{file.name}", file.read_bytes())
    assert_the_usual(open_basins(f"memory://{tmp_path.name}/{name}"))


def test_a_missing_projection(tmp_path):
    for name, crs in (("metres", "EPSG:32632"), ("degrees", "EPSG:4326")):
        write_layer(tmp_path / f"{name}.shp", crs).with_suffix(".prj").unlink()
    with pytest.raises(InputError, match=r"metres\.shp states no projection.*Set crs"):
        open_basins(tmp_path / "metres.shp")
    assert_the_usual(open_basins(tmp_path / "metres.shp", crs="EPSG:32632"))
    with pytest.warns(InputWarning, match="taken as degrees"):
        assert_the_usual(open_basins(tmp_path / "degrees.shp"))


def test_layers_repeated_ids_and_the_extra(tmp_path, monkeypatch):
    for layer in ("divides", "lakes"):
        path = write_layer(tmp_path / "b.gpkg", layer=layer)
    with pytest.raises(InputError, match=r"\(divides, lakes\)\. Set layer"):
        open_basins(path)
    with pytest.raises(InputError, match=r"repeats 1 id\(s\) \(2\).*dissolve"):
        open_basins(path, "group", layer="divides")
    joined = open_basins(path, "group", layer="divides", dissolve=True)
    assert joined.sel(basin="2").item().area == pytest.approx((POLYGONS["ring"] | POLYGONS["islands"]).area)
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(InputError, match="extra 'basins'"):
        open_basins(path)
    assert_the_usual(open_basins(write_geojson(tmp_path / "b.json")))


def test_invalid_polygons_are_repaired_and_other_features_left_out(tmp_path):
    shapes = {
        "bow": shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]),
        "twice": shapely.MultiPolygon([shapely.box(0, 0, 2, 1), shapely.box(1, 0, 3, 1)]),
        "outlet": shapely.Point(1, 1),
    }
    with pytest.warns(InputWarning) as said:
        basins = open_basins(write_geojson(tmp_path / "b.json", shapes))
    assert "bow: Self-intersection" in str(said[0].message) and "(outlet)" in str(said[1].message)
    assert shapely.area(basins.values).tolist() == [2, 3]


def test_a_bare_geometry_in_utf16_is_one_basin(tmp_path):
    (tmp_path / "b.json").write_text(json.dumps(shapely.geometry.mapping(SQUARE)), "utf-16")
    assert open_basins(tmp_path / "b.json").sel(basin="1").item().equals(SQUARE)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ({"a": SQUARE}, {"id": "idd"}, "Did you mean 'id'"),
        ([(None, SQUARE), ("b", SQUARE)], {}, "is empty in 1 feature"),
        ({"a": SQUARE.boundary}, {}, "no polygon, but LineString"),
        ({"a": shapely.box(38, -120, 39, -119)}, {}, "put longitude first"),
        ({"a": SQUARE}, {"crs": "UTM"}, "Cannot use the projection"),
        ({}, {}, "no polygon, but nothing"),
        ("id,lat\n", {}, "cannot be read as GeoJSON"),
        ('{"type": "Polygon", "coordinates": [[1, 2]]}', {}, "not valid GeoJSON at feature 1"),
        ("SQLite format 3\0", {}, "Cannot read"),
    ],
)
def test_bad_files_are_named_with_their_fault(tmp_path, content, options, message):
    path = tmp_path / "basins.json"
    path.write_text(content) if isinstance(content, str) else write_geojson(path, content)
    with pytest.raises(InputError, match=message) as refusal:
        open_basins(path, **options)
    assert "basins.json" in str(refusal.value)
