"""Stations that report all of a model's forcing, in the units that networks use."""

import numpy as np

from tests import networks
from tests.basins import write_geojson

CASE = """\
method = "ensemble"
output = "out.zarr"
stations.path = "stations.nc"
target.path = "dem.nc"
basins.path = "basins.json"
estimator.name = "local-regression"
correlation.source = "observations"
ensemble.members = 2

[variables]
rain.kind = "precipitation"
tmin.kind = "temperature"
tmax.kind = "temperature"
dew.kind = "dew-point"
wind.kind = "wind-speed"
air.kind = "pressure"
sun.kind = "shortwave"
"""


def standard_pressure(elevation):
    return 1013.25 * (1 - 2.25577e-5 * elevation) ** 5.25588


def write_case(folder, days=100):
    data = networks.stations(20, days, rain=networks.rain, tmin=networks.temperature)
    noise = [data["rain"].copy(data=networks.gaussian_field(data, 80, seed)) for seed in range(3, 7)]
    reports = {
        "tmax": (data["tmin"] + 3 + noise[0] / 2, "degC"),  # so near that some members cross
        "dew": (data["tmin"] - 4 + 273.15, "K"),
        "wind": (18 * np.exp(0.2 * noise[1]), "km/h"),
        "air": (100 * (noise[2] + standard_pressure(data["elev"])), "Pa"),
        "sun": (8.64 + 0.5 * noise[3], "MJ m-2"),
    }
    data.assign({name: one.assign_attrs(units=units) for name, (one, units) in reports.items()}).to_netcdf(
        folder / "stations.nc"
    )
    networks.grid().to_netcdf(folder / "dem.nc")
    write_geojson(folder / "basins.json")
    (folder / "case.toml").write_text(CASE)
    return folder / "case.toml"
