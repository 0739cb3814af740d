import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr

import gpep_dask
from gpep_dask import InputError, InputWarning
from gpep_dask.methods.reductions import basins as averaging
from gpep_dask.numerics.coverage import shared_areas
from tests.basins import POLYGONS, exact_means, projected, write_geojson

EQUAL_AREA = "+proj=laea +lat_0=52 +lon_0=-10 +ellps=WGS84"


def as_basins(polygons):
    return xr.DataArray(np.array(list(polygons.values()), object), {"basin": list(polygons)}, "basin")


def noise(lat, lon):
    values = np.random.default_rng(0).lognormal(size=(len(lat), len(lon)))
    return xr.DataArray(values, {"lat": lat, "lon": lon}, ("lat", "lon"))


@pytest.fixture
def field():
    return noise(np.linspace(45, 46, 41), np.linspace(10, 11, 34))


def test_shared_areas_are_those_of_intersections():
    random = np.random.default_rng(1)
    x, y = np.cumsum(random.integers(1, 4, (2, 9)), axis=1).astype(float)
    corners = [*random.uniform(-3, 22, (15, 9, 2)), *random.integers(-3, 22, (15, 9, 2))]  # some on the edges
    polygons = np.array([*shapely.make_valid(shapely.polygons(corners)), shapely.box(-9, -9, 99, 99), None])
    cells = shapely.box(x[:-1], y[:-1, None], x[1:], y[1:, None]).ravel()
    expected = np.nan_to_num(shapely.area(shapely.intersection(polygons[:, None], cells)))
    np.testing.assert_allclose(shared_areas(polygons, x, y).toarray(), expected, atol=1e-9)


@pytest.mark.parametrize("chunks", [{}, {"lat": 7, "lon": 5}])
@pytest.mark.parametrize("order", [1, -1])
def test_means_equal_exactextracts(field, chunks, order, forbid_compute, monkeypatch):
    monkeypatch.setattr(averaging, "BASIN_BLOCK", 2)
    field = field.where(field < 4)[::order, ::order]
    with forbid_compute():
        means = gpep_dask.basin_means(field.T.chunk(chunks), as_basins(POLYGONS))
    np.testing.assert_allclose(means, exact_means(field, POLYGONS.values()), rtol=1e-4)


def test_a_projected_grid_needs_only_its_latitudes_and_longitudes():
    shapes = [projected(one, EQUAL_AREA) for one in POLYGONS.values()]
    west, south, east, north = shapely.total_bounds(shapes)
    field = noise(np.arange(north + 3e3, south + 9e3, -2e3), np.arange(west - 3e3, east + 3e3, 3e3))
    field = field.rename(lat="y", lon="x")
    lon, lat = pyproj.Proj(EQUAL_AREA)(*np.meshgrid(field["x"], field["y"]), inverse=True)
    field = field.assign_coords(lat=(("y", "x"), lat), lon=(("y", "x"), lon))
    with pytest.warns(InputWarning, match="covers only part"):
        means = gpep_dask.basin_means(field.chunk(11), as_basins(POLYGONS))
    np.testing.assert_allclose(means, exact_means(field, shapes, "x", "y"), rtol=1e-4)
    extent = shapely.box(west - 9e3, float(field["y"].min()) - 1e3, east + 9e3, north + 9e3)
    covered = shapely.area(shapely.intersection(shapes, extent)) / shapely.area(shapes)
    np.testing.assert_allclose(means["basin_covered_share"], covered, atol=1e-3)


def test_cells_that_bend_keep_their_own_values():
    radius, angle = np.meshgrid(np.linspace(0.4, 1, 31), np.linspace(0, 3, 200), indexing="ij")
    places = {"lat": (("y", "x"), radius * np.sin(angle)), "lon": (("y", "x"), radius * np.cos(angle))}
    outer = xr.DataArray(1.0 * (radius > 0.71), places, ("y", "x"))
    disc, centre = shapely.Point(0.1, 0.65).buffer(0.2), shapely.Point(0, 0)
    expected = (disc - centre.buffer(0.71, 256)).area / disc.area
    assert gpep_dask.basin_means(outer, as_basins({"a": disc})).values == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("first", "middle"), [(0.5, 0), (-179.5, 180), (0.5, 180)])
def test_a_basin_may_straddle_the_seam_of_a_global_grid(tmp_path, first, middle):
    field = noise(np.arange(-5.5, 6), first + np.arange(360))
    halves = [shapely.box(middle - 1, 0, middle, 1), shapely.box(-middle, 0, 0.5 - middle, 1)]
    basins = gpep_dask.open_basins(write_geojson(tmp_path / "b.json", {"a": shapely.union_all(halves)}))
    west, east = (field.sel(lat=0.5)[int(middle + side - first) % 360] for side in (-0.5, 0.5))
    means = gpep_dask.basin_means(field, basins)
    assert means.values == pytest.approx(float(2 * west + east) / 3)
    assert means["basin_lon"].values % 360 == pytest.approx((middle - 0.25) % 360)


def test_areas_centroids_elevations_and_cover(field):
    elev = (1000 * (field["lat"] - 45) + 0 * field).where(field["lon"] < 10.5)
    polygons = {"west": shapely.box(10.1, 45.2, 10.3, 45.6), "half": shapely.box(10.4, 45.2, 10.6, 45.4)}
    polygons["away"] = shapely.box(30, 45, 31, 46)
    with pytest.warns(InputWarning) as said:
        means = gpep_dask.basin_means(field, as_basins(polygons), target=elev.to_dataset(name="elev"))
    assert "(away)" in str(said[0].message) and "half: 50.0 %" in str(said[1].message)
    areas = [
        pyproj.Geod(ellps="WGS84").geometry_area_perimeter(one.segmentize(0.01))[0]
        for one in polygons.values()
    ]
    np.testing.assert_allclose(means["basin_area"], np.abs(areas) / 1e6, rtol=1e-6)
    np.testing.assert_allclose(means["basin_covered_share"], [1, 0.5, 0], atol=1e-9)
    np.testing.assert_allclose(means["basin_elev"], [400, 300, np.nan], atol=0.5)
    np.testing.assert_allclose([means["basin_lat"][0], means["basin_lon"][0]], [45.4, 10.2], atol=1e-3)
    assert means.isnull().values.tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("bands", "names"),
    [(200, ["007_0-200", "007_200-400", "007_400-600"]), ([300], ["007_below_300", "007_above_300"])],
)
def test_bands_divide_a_basin_and_conserve_its_water(field, bands, names):
    grid = xr.Dataset({"rain": field, "elev": 1000 * (field["lat"] - 45) + 0 * field})
    basin = as_basins({"007": POLYGONS["007"]})
    whole, split = (gpep_dask.basin_means(grid, basin, bands=one).compute() for one in (None, bands))
    assert split["basin"].values.tolist() == names and (split["basin_parent"] == "007").all()
    assert not (split["elev"] < split["basin_band_low"]).any()
    assert not (split["elev"] >= split["basin_band_high"]).any()
    volumes = [float((one["rain"] * one["basin_area"]).sum()) for one in (whole, split)]
    assert volumes[0] == pytest.approx(volumes[1])


def test_what_cannot_be_averaged_is_refused(field):
    basins, points = as_basins(POLYGONS), field.stack(point=("lat", "lon")).reset_index("point")
    for data, options, message in [
        (points, {}, "set of points"),
        (field.assign_coords(lon=field["lon"] + 20), {}, "longitudes 10.12 to 10.75"),
        (field, {"bands": 100}, "need elevations"),
        (field, {"bands": [2, 1]}, "ascending"),
        (field, {"target": field[1:].to_dataset(name="elev")}, "other cells"),
    ]:
        with pytest.raises(InputError, match=message):
            gpep_dask.basin_means(data, basins, **options)


@pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")
@pytest.mark.parametrize(
    ("polygons", "dem"),
    [
        ("ebro_catalonia.geojson", "catalonia"),
        ("crystal_river.geojson", "us-west-1981-1990"),
        ("tuolumne_hrus.gpkg", "us-west-1981-1990"),
    ],
)
def test_real_polygons(real_data, polygons, dem):
    basins = gpep_dask.open_basins(real_data / "basins" / polygons)
    elev = gpep_dask.open_grid(real_data / dem / "dem.nc")["elev"]
    for field in (elev, noise(elev["lat"].values, elev["lon"].values).where(elev.notnull())):
        means = gpep_dask.basin_means(field.chunk(50), basins)
        np.testing.assert_allclose(means, exact_means(field, basins.values), rtol=1e-3)
