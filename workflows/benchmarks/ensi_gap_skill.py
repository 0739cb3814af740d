"""EnSI-GAP's skill at withheld gauges on two samples from MET Norway.

    python workflows/benchmarks/ensi_gap_skill.py DATA

DATA holds `oslo-meps-2017` (from github.com/metno/bliss) and `meps-transect-2023` (from
github.com/cristianlussana/EnSI-demo). In Oslo every fifth usable row that is a gauge is set aside first.
The parameters are chosen from the other gauges alone. On the transect each of five folds chooses its own.

`coverage` is that of the central 90 %, where a report of zero stands for any amount under 0.05 mm.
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
from gpep_dask.verification.scores import coverage, crps

OSLO_CRS = "+proj=lcc +lat_0=63 +lon_0=15 +lat_1=63 +lat_2=63 +R=6371000"
RADAR, RADAR_ERROR_FACTOR = 100, 5
SETTINGS = {"defaults": {}, "paper": {"choose": False, "bound_tail": False, "lapse_rate": 0}}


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


def oslo(folder: Path, scratch: Path) -> pd.DataFrame:
    """Scores of the background, the default settings and the paper's."""
    forecast = gpep_dask.open_grid(folder / "meps.nc", crs=OSLO_CRS)["precipitation_amount_acc"]
    kept, withheld = split_oslo(folder, forecast)
    kept.to_csv(scratch / "kept.csv", index=False)
    withheld[["lat", "lon"]].to_csv(scratch / "withheld.csv", index=False)
    stations = gpep_dask.open_stations(scratch / "kept.csv").rename(value="prcp")
    stations["error_factor"] = 1 + (RADAR_ERROR_FACTOR - 1) * (stations["prid"] == RADAR)
    observed, target = withheld["value"].to_numpy(), gpep_dask.open_grid(scratch / "withheld.csv")
    members = sample(forecast.isel(time=0), target["lat"].values, target["lon"].values, linear=False)
    members = members[np.isfinite(members).all(axis=1)]
    estimates = {"background": (members.mean(axis=0), crps(members, observed), np.nan)}
    for label, settings in SETTINGS.items():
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
        ranks = analysis.rank(observed, np.random.default_rng(0).random(observed.size), 0.05)
        estimates[label] = analysis.mean, analysis.crps(observed), coverage(ranks, 0.9)
    scores = {
        label: (len(kept), observed.size, np.sqrt(np.mean((mean - observed) ** 2)), score.mean(), covered)
        for label, (mean, score, covered) in estimates.items()
    }
    return pd.DataFrame.from_dict(scores, "index", columns=["used", "withheld", "rmse", "crps", "coverage"])


def transect(folder: Path, settings: dict) -> pd.DataFrame:
    """Five-fold scores."""
    case = {
        "output": "unused.zarr",
        "background": {"path": folder / "background.nc"},
        "stations": {"path": folder / "observations.csv"},
        "ensi_gap": settings,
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
    for label, settings in SETTINGS.items():
        print(label, transect(data / "meps-transect-2023", settings).round(3).to_string(), sep="\n")
