"""A case and the Python functions agree, whatever the files' units; the functions answer in those units."""

import numpy as np
import pytest
import xarray as xr

import gpep_dask
from gpep_dask.methods.regression.given_units import prepare_arguments
from tests import networks

pytestmark = pytest.mark.filterwarnings("ignore::gpep_dask.InputWarning")

KINDS = {"prcp": "precipitation", "temp": "temperature"}
# The units of each variable, with the scale and offset that lead there from mm a day or degC.
SYSTEMS = {
    "model": {"prcp": ("kg m-2 s-1", 1 / 86400, 0), "temp": ("K", 1, 273.15)},
    "customary": {"prcp": ("in", 1 / 25.4, 0), "temp": ("degF", 1.8, 32)},
}


@pytest.fixture(params=SYSTEMS)
def system(request):
    return SYSTEMS[request.param]


def in_system(data, system):
    return data.assign(
        {
            name: (data[name] * scale + offset).assign_attrs(units=units)
            for name, (units, scale, offset) in system.items()
        }
    )


def saved(data, path):
    data.to_netcdf(path)
    return {"path": path}


def network():
    return networks.stations(20, 6, prcp=networks.rain, temp=networks.temperature)


def with_sentinel(data):
    data = data.copy(deep=True)
    data["prcp"][1, 1] = -9999
    return data


def fields(seed, times, rows=3, columns=4, **sizes):
    random, grid = np.random.default_rng(seed), networks.grid(rows, columns)
    dims, shape = (*sizes, "time", "lat", "lon"), (*sizes.values(), len(times), rows, columns)
    values = {"prcp": (random.gamma(0.8, 6, shape) - 1).clip(0), "temp": random.normal(8, 3, shape)}
    return xr.Dataset({name: (dims, one) for name, one in values.items()}, {"time": times, **grid.coords})


def run(method, folder, kinds=KINDS, **keys):
    variables = {name: {"kind": kind} for name, kind in kinds.items()}
    return gpep_dask.run({"method": method, "output": folder / "out.zarr", "variables": variables, **keys})


def assert_same(found, expected, system, name, suffix="", shift=True):
    units, scale, offset = system[name]
    assert found[name + suffix].attrs["units"] == units
    restored = (found[name + suffix].astype(float) - offset * shift) / scale
    assert np.isfinite(restored).all() and restored.std() > 0
    np.testing.assert_allclose(restored, expected[name + suffix], rtol=1e-4, atol=1e-3)


def test_ensemble(tmp_path, system):
    sources = {
        "stations": saved(with_sentinel(in_system(network(), system)), tmp_path / "stations.nc"),
        "target": saved(networks.grid(3, 4), tmp_path / "dem.nc"),
    }
    options = {"estimator": {"name": "local-regression"}, "correlation": {"source": "observations"}}
    expected = run("ensemble", tmp_path, ensemble={"members": 2}, **sources, **options)
    stations, target = (
        gpep_dask.open_stations(**sources["stations"]),
        gpep_dask.open_grid(**sources["target"]),
    )
    fit = gpep_dask.regress(stations, target, KINDS, **options).compute()
    found = gpep_dask.ensemble(fit, 2, derived={"twice": "2 * temp"}).compute()
    stored = xr.open_zarr(tmp_path / "out.zarr", group="fit")
    for name in KINDS:
        assert_same(found, expected, system, name)
        assert_same(fit, stored, system, name)
    assert_same(fit, stored, system, "temp", "_mu")
    assert_same(fit, stored, system, "temp", "_sigma", shift=False)
    np.testing.assert_allclose(found["twice"], 2 * found["temp"])


def test_settings_and_scores_are_in_the_units_of_the_data():
    def scores(stations, threshold):
        variables = {"temp": {"kind": "temperature", "threshold": threshold}}
        options = {"estimator": "local-regression", "correlation": {"source": "observations"}}
        found = gpep_dask.cross_validate(
            stations, variables, validation={"folds": 2, "members": 4}, **options
        )
        return found["scores"].sel(score=["rmse", "brier"]).values.ravel()

    celsius, fahrenheit = scores(network(), 10), scores(in_system(network(), SYSTEMS["customary"]), 50)
    assert celsius[1] > 0
    np.testing.assert_allclose(fahrenheit, celsius * [1.8, 1], rtol=1e-3)


def test_tier(tmp_path, system):
    sources = {
        "stations": saved(with_sentinel(in_system(network(), system)), tmp_path / "stations.nc"),
        "target": saved(networks.grid(), tmp_path / "dem.nc"),
    }
    expected = run("tier", tmp_path, **sources)
    stations, target = (
        gpep_dask.open_stations(**sources["stations"]),
        gpep_dask.open_grid(**sources["target"]),
    )
    found = gpep_dask.tier(stations, target, KINDS).compute()
    for name in KINDS:
        assert_same(found, expected, system, name)
        assert_same(found, expected, system, name, "_uncertainty", shift=False)


def test_ensi_gap(tmp_path, system):
    stations = with_sentinel(in_system(network(), system))
    background = in_system(fields(1, stations["time"].values[:2], member=4), system)
    sources = {
        "stations": saved(stations, tmp_path / "stations.nc"),
        "background": saved(background, tmp_path / "forecast.nc"),
    }
    variables = {"prcp": {"kind": "precipitation"}, "temp": {"kind": "temperature", "thresholds": [10]}}
    expected = run("ensi-gap", tmp_path, variables=variables, **sources)
    _, scale, offset = system["temp"]
    variables["temp"]["thresholds"] = [10 * scale + offset]
    stations = gpep_dask.open_stations(**sources["stations"])
    found = gpep_dask.ensi_gap(stations, gpep_dask.open_grid(**sources["background"]), variables).compute()
    for name in KINDS:
        assert_same(found, expected, system, name)
    assert_same(found, expected, system, "temp", "_sd", shift=False)
    np.testing.assert_allclose(found["prcp_rate"] * system["prcp"][1], expected["prcp_rate"], rtol=1e-4)
    chances = found["temp_poe_283p15" if scale == 1 else "temp_poe_50"]
    np.testing.assert_allclose(chances, expected["temp_poe_10"], atol=1e-4)


def test_correction(tmp_path, system):
    times = xr.date_range("2001-01-01", periods=730)
    sources = {
        "model": saved(
            with_sentinel(in_system(fields(1, times, 2, 2), SYSTEMS["model"])), tmp_path / "gcm.nc"
        ),
        "reference": saved(in_system(fields(2, times, 2, 2), system), tmp_path / "observed.nc"),
    }
    expected = run("correct", tmp_path, correction={"name": "quantile-mapping"}, **sources)
    model, reference = (gpep_dask.open_grid(**one) for one in sources.values())
    fit = gpep_dask.train_correction(model, reference, KINDS, settings={"name": "quantile-mapping"})
    found = gpep_dask.apply_correction(fit, model).compute()
    for name in KINDS:
        assert found[name].attrs["units"] == expected[name].attrs["units"] == system[name][0]
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-5)
    assert found["prcp"].mean() == pytest.approx(float(reference["prcp"].mean()), rel=0.1)


@pytest.mark.parametrize("name", KINDS)
def test_fusion(tmp_path, system, name):
    times = xr.date_range("2001-01-01", periods=90)
    products = {
        key: saved(in_system(fields(seed, times, 4, 4), system), tmp_path / f"{key}.nc")
        for seed, key in enumerate("ab")
    }
    target = saved(networks.grid(4, 4), tmp_path / "dem.nc")
    settings = {"sweeps": 4, "kept": 4, "chains": 2, "segments": 2}
    expected = run("fuse", tmp_path, {name: KINDS[name]}, products=products, target=target, fusion=settings)
    opened = {key: gpep_dask.open_grid(**one)[name] for key, one in products.items()}
    found = gpep_dask.fuse(
        opened, gpep_dask.open_grid(**target), name=name, kind=KINDS[name], settings=settings
    )
    summed = {name: ("mm", 1, 0)} if system[name][0] == "kg m-2 s-1" else system
    assert_same(found[[name]].compute(), expected, summed, name)


def test_lazy_stations_are_converted_and_repaired_without_being_computed(forbid_compute):
    stations = with_sentinel(in_system(network(), SYSTEMS["customary"]))
    with forbid_compute():
        lazy = gpep_dask.tier(stations.chunk(time=2).assign_coords(stations.coords), networks.grid(), KINDS)
    xr.testing.assert_equal(lazy, gpep_dask.tier(stations, networks.grid(), KINDS))


def test_a_caller_s_own_elevations_stay_and_missing_ones_come_from_the_target():
    stations = network().reset_coords("elev")
    for name, value in {"lat": 45.5, "lon": 10.5, "elev": -9999}.items():
        stations[name].values[0] = value
    found = prepare_arguments(stations, networks.grid(), KINDS, None)[0]["elev"]
    np.testing.assert_allclose(found, [networks.terrain(45.5, 0.5), *stations["elev"][1:]], rtol=1e-6)
