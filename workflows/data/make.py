"""Write the synthetic DEM, stations and basins beside this file, which the ensemble workflows read."""

from pathlib import Path

import numpy as np

from gpep_dask.case.demo_basins import write_basins
from gpep_dask.case.ensemble.synthetic import Mountains

FREEZING, MELT_PER_DEGREE = 2.0, 3.0


def main() -> None:
    world = Mountains(rows=24, columns=30, spacing=0.06, seed=3)
    stations = world.stations(count=60, days=90)
    warmth = (stations["tmin"] + stations["tmax"]).values / 2 - FREEZING
    gains = np.where(warmth < 0, stations["prcp"].values, -MELT_PER_DEGREE * warmth)
    pack, packs = np.maximum(0.15 * (stations["elev"].values - 1900), 0), []
    for gain in gains:
        packs.append(pack := np.maximum(pack + gain, 0))
    stations["swe"] = ("time", "station"), np.round(packs).astype(np.float32), {"units": "mm"}
    grid = world.grid()
    write_basins(Path(__file__).parent, grid["lat"].values, grid["lon"].values)
    for name, data in (("dem", grid), ("stations", stations)):
        encoding = {key: {"zlib": True} for key in data.data_vars}
        data.to_netcdf(Path(__file__).with_name(f"{name}.nc"), encoding=encoding)


if __name__ == "__main__":
    main()
