"""EnSI-GAP's skill at withheld gauges on two samples from MET Norway.

    python workflows/benchmarks/ensi_gap_skill.py DATA

DATA holds `oslo-meps-2017` (from github.com/metno/bliss) and `meps-transect-2023` (from
github.com/cristianlussana/EnSI-demo). In Oslo every fifth usable row that is a gauge is set aside first.
The settings are then searched on the other gauges alone, and scored once.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from pyproj import Proj

import gpep_dask
from gpep_dask.case.ensi_gap import METHOD
from gpep_dask.methods.ensi_gap.distributions import Gamma
from gpep_dask.numerics.sampling import sample
from gpep_dask.verification.scores import crps

OSLO_CRS = "+proj=lcc +lat_0=63 +lon_0=15 +lat_1=63 +lat_2=63 +R=6371000"
RADAR, RADAR_ERROR_FACTOR = 100, 5
SEARCH = {"eps2": [0.1, 0.3, 1.0], "nu": [0.5, 1.0, 2.0], "length": [10.0, 20.0, 50.0]}


def split_oslo(folder: Path, forecast) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to analyse, and the withheld gauges."""
    rows = pd.read_csv(folder / "obs_rr1_gauge_radar.txt", sep=";")
    x, y = Proj(OSLO_CRS)(rows["lon"], rows["lat"])
    inside = (x >= forecast.x.min().item()) & (x <= forecast.x.max().item())
    inside &= (y >= forecast.y.min().item()) & (y <= forecast.y.max().item())
    members = sample(forecast.isel(time=0), rows["lat"].to_numpy(), rows["lon"].to_numpy(), linear=False)
    rows = rows[(rows["dqc"] == 0) & inside & np.isfinite(members).any(axis=0)]
    withheld = (np.arange(len(rows)) % 5 == 0) & (rows["prid"] != RADAR)
    return rows[~withheld], rows[withheld]


def oslo(folder: Path, scratch: Path, search: dict = SEARCH) -> pd.DataFrame:
    """RMSE and CRPS of the background, the default settings and the searched ones."""
    forecast = gpep_dask.open_grid(folder / "meps.nc", crs=OSLO_CRS)["precipitation_amount_acc"]
    kept, withheld = split_oslo(folder, forecast)
    kept.to_csv(scratch / "kept.csv", index=False)
    withheld[["lat", "lon"]].to_csv(scratch / "withheld.csv", index=False)
    factors = {"column": "prid", "values": {str(RADAR): RADAR_ERROR_FACTOR}}
    case = {
        "method": "ensi-gap",
        "output": scratch / "oslo.zarr",
        "background": {"path": folder / "meps.nc", "crs": OSLO_CRS},
        "stations": {"path": scratch / "kept.csv", "error_factor": factors},
        "variables": {"prcp": {"kind": "precipitation", "from": "value", "background": forecast.name}},
        "validation": {"only": {"prid": [1, 2, 3]}, "search": search},
    }
    trials = METHOD.validate(METHOD.schema.model_validate(case))["search_crps"].isel(variable=0).to_series()
    best = dict(zip(trials.index.names, map(float, trials.idxmin()), strict=True))

    stations = gpep_dask.open_stations(scratch / "kept.csv").rename(value="prcp")
    stations["error_factor"] = 1 + (RADAR_ERROR_FACTOR - 1) * (stations["prid"] == RADAR)
    observed, target = withheld["value"].to_numpy(), gpep_dask.open_grid(scratch / "withheld.csv")
    members = sample(forecast.isel(time=0), target["lat"].values, target["lon"].values, linear=False)
    members = members[np.isfinite(members).all(axis=1)]
    estimates = {"background": (members.mean(axis=0), crps(members, observed))}
    for label, settings in {"defaults": {}, f"searched {best}": best}.items():
        result = gpep_dask.ensi_gap(
            stations,
            forecast.to_dataset(name="prcp"),
            {"prcp": "precipitation"},
            target=target,
            settings=settings,
        ).compute()
        analysis = Gamma(
            *(result[name].values[0].astype(float) for name in ("prcp", "prcp_shape", "prcp_rate"))
        )
        estimates[label] = analysis.mean, analysis.crps(observed)
    scores = {
        label: (len(kept), observed.size, np.sqrt(np.mean((mean - observed) ** 2)), score.mean())
        for label, (mean, score) in estimates.items()
    }
    return pd.DataFrame.from_dict(scores, "index", columns=["used", "withheld", "rmse", "crps"])


def transect(folder: Path) -> pd.DataFrame:
    """Five-fold scores with default settings."""
    case = {
        "output": "unused.zarr",
        "background": {"path": folder / "background.nc"},
        "stations": {"path": folder / "observations.csv"},
        "variables": {
            "prcp": {"kind": "precipitation", "from": "value", "background": "RR1"},
            "temp": {"kind": "temperature", "from": "value", "background": "TA"},
        },
    }
    scores = METHOD.validate(METHOD.schema.model_validate(case))["scores"]
    return scores.sel(score=["count", "crps", "rmse", "ets", "coverage_90"]).to_series().unstack()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    with tempfile.TemporaryDirectory() as scratch:
        print(oslo(data / "oslo-meps-2017", Path(scratch)).round(3).to_string())
    print(transect(data / "meps-transect-2023").round(3).to_string())
