"""`write` knows its store again, and goes on with the defaults that it was begun with."""

import os
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest
import xarray as xr

from gpep_dask import (
    InputWarning,
    StoreError,
    ensemble,
    ensi_gap,
    member_statistics,
    open_grid,
    regress,
    write,
)
from tests import networks

SECOND = {"edition": 2}


def fit(estimator=None, steps=30):
    network = networks.stations(40, steps, t=networks.temperature)
    return regress(network, networks.grid(2, 2), {"t": "temperature"}, estimator=estimator)


def interrupted(data, store):
    """What a whole run gives, and the store with nothing recorded as done."""
    whole = write(data, store).compute()
    (store / "_run/progress.json").write_text("{}")
    return whole


@pytest.mark.parametrize(
    "product",
    [lambda one: one["t"], lambda one: member_statistics(ensemble(one, 3))],
    ids=["one variable", "a chain of calls"],
)
def test_an_unchanged_program_goes_on_with_the_stores_edition(tmp_path, product):
    whole = interrupted(product(fit(SECOND)), store := tmp_path / "out.zarr")
    with pytest.warns(InputWarning, match=r"estimator\.edition = 2"):
        xr.testing.assert_equal(write(product(fit()), store).compute(), whole)
    assert not write(product(fit()), store, overwrite=True).compute().equals(whole)


def test_an_analysis_goes_on_without_the_variable_that_it_lacked(tmp_path):
    gauges, grid = networks.stations(20, 2, prcp=networks.rain), networks.grid(3, 3)
    forecast = (grid["elev"] / 1000).expand_dims(member=2, time=gauges["time"].values)
    arguments = gauges, forecast.assign_attrs(units="mm").to_dataset(name="prcp"), {"prcp": "precipitation"}
    earlier = ensi_gap(*arguments, settings={"choose": False, "dry_mass": False})
    whole = interrupted(earlier, store := tmp_path / "out.zarr")
    with pytest.warns(InputWarning, match="dry_mass = False"):
        resumed = write(ensi_gap(*arguments, settings={"choose": False}), store)
    assert "prcp_dry" not in resumed
    xr.testing.assert_equal(resumed.compute(), whole)


def assigned_to():
    values = fit()["t"]
    values.data[0] = 0
    return values


@pytest.mark.parametrize(
    "other",
    [lambda: fit({"edition": 3})["t"], lambda: fit(steps=31)["t"], lambda: fit()["t"] + 1, assigned_to],
    ids=["edition given", "other data", "arithmetic", "assigned to"],
)
def test_another_computation_is_refused_with_the_remedy(tmp_path, other):
    whole = write(fit(SECOND)["t"], store := tmp_path / "out.zarr").compute()
    with pytest.raises(StoreError, match='"edition": 2'):
        write(other(), store)
    np.testing.assert_array_equal(xr.open_zarr(store)["t"], whole["t"])


def test_a_results_call_does_not_travel_with_it():
    assert b"gpep_dask.calls" not in cloudpickle.dumps(fit()["t"].data)


_TOKENS = """
import gpep_dask
from gpep_dask.case.computations import tokens_of

stations, dem = gpep_dask.open_stations("stations.nc"), gpep_dask.open_grid("dem.nc")
fit = gpep_dask.regress(stations, dem, {"t": "temperature"}, estimator="local-regression")
scores = gpep_dask.cross_validate(stations, {"t": "temperature"}, validation={"folds": 2})
print([sorted(tokens_of(one, {}).items()) for one in (fit, scores)])
"""


def test_results_on_points_and_of_large_files_are_known_to_another_process(tmp_path):
    networks.stations(20, 5, t=networks.temperature).to_netcdf(tmp_path / "stations.nc")
    networks.grid(1100, 1000).to_netcdf(tmp_path / "dem.nc")
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", _TOKENS], cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    )
    assert first == second and b"t_mu" in first


def test_a_large_file_resumes_until_it_changes(tmp_path):
    def copy():
        with open_grid(tmp_path / "dem.nc") as dem:
            return write(dem["elev"].chunk(lat=600), tmp_path / "out.zarr")

    (dem := networks.grid(1100, 1000)).to_netcdf(tmp_path / "dem.nc")
    for _ in range(2):
        np.testing.assert_allclose(copy()["elev"], dem["elev"], rtol=1e-6)
    dem.assign(elev=dem["elev"] + 1).to_netcdf(tmp_path / "new.nc")
    (tmp_path / "new.nc").replace(tmp_path / "dem.nc")
    with pytest.raises(StoreError, match="'elev' has changed"):
        copy()
