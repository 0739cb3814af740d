"""Inputs laid out as GPEP and GMET users have them."""

import shutil

import numpy as np
import xarray as xr

from tests import cases, networks


def write_inputs(folder):
    """A station list in both layouts, a file per station, a grid, and a dynamic predictor."""
    network, grid, random = cases.network(), networks.grid(), np.random.default_rng(0)
    (folder / "stndata").mkdir()
    for station in network["station"].values:
        network.sel(station=station).reset_coords(drop=True).to_netcdf(folder / f"stndata/{station}.nc")
    listing = network.drop_dims("time").to_dataframe().rename_axis("stnid")
    listing[["slp_n", "slp_e"]] = random.normal(size=(30, 2))
    listing.to_csv(folder / "stations.csv")
    header = "NSITES 30\n#STA_ID LAT LON ELEV SLP_N SLP_E STA_NAME\n"
    (folder / "stations.txt").write_text(header + listing.assign(name="A B").to_csv(header=False))
    lat, lon = (one.values for one in xr.broadcast(grid["lat"], grid["lon"]))
    fields = {"latitude": lat, "longitude": lon, "elev": grid["elev"].values, "mask": 1 * (lat > 45.15)}
    fields |= {name: random.normal(size=lat.shape) for name in ("gradient_n_s", "gradient_w_e")}
    xr.Dataset({name: (("y", "x"), one) for name, one in fields.items()}).to_netcdf(folder / "grid.nc")
    axes = {"time": network["time"], "lat": np.linspace(44.9, 46.1, 5), "lon": np.linspace(9.9, 11.1, 5)}
    xr.DataArray(random.random((20, 5, 5)), axes, name="model").to_netcdf(folder / "model.nc")
    (folder / "model_files.txt").write_text("model.nc\n")


def copy_colorado(real_data, folder):
    """A writable copy without the peers' outputs."""
    source = real_data / "colorado-1970"
    for part in ("gpep", "inputs", "run", "stndata"):
        (folder / part).mkdir()
        for file in (source / part).iterdir():
            shutil.copyfile(file, folder / part / file.name)
    return source / "reference"


def assert_same_layout(ours, theirs):
    """Every variable of theirs is in ours, on the same dimensions in the same order."""
    for name, variable in theirs.variables.items():
        assert name in ours.variables, name
        assert (ours[name].dims, ours[name].shape) == (variable.dims, variable.shape), name
