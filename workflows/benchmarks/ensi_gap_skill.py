"""EnSI-GAP's skill at withheld gauges on two samples from MET Norway.

    python workflows/benchmarks/ensi_gap_skill.py DATA

DATA holds `oslo-meps-2017` (from github.com/metno/bliss) and `meps-transect-2023` (from
github.com/cristianlussana/EnSI-demo). In Oslo every fifth usable row that is a gauge is set aside first.
The parameters are chosen from the other gauges alone. On the transect each of five folds chooses its own.

Coverage is that of the central 90 %. In `coverage`, as in `validate`, a report of zero stands for any amount
under 0.05 mm. `strict` ranks every report by the probability of that amount or less, as the first release
did, so a zero is covered only where the analysis gives exactly zero a probability of 5 to 95 %.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from pyproj import Proj

import gpep_dask
from gpep_dask.case.ensi_gap import METHOD
from gpep_dask.case.ensi_gap.inputs import read_inputs
from gpep_dask.case.ensi_gap.validate import Trial
from gpep_dask.methods.ensi_gap.distributions import Gamma, distribution_of
from gpep_dask.numerics.sampling import sample
from gpep_dask.verification.scores import coverage, crps

OSLO_CRS = "+proj=lcc +lat_0=63 +lon_0=15 +lat_1=63 +lat_2=63 +R=6371000"
RADAR, RADAR_ERROR_FACTOR = 100, 5
SETTINGS = {
    "defaults": {},
    "no dry mass": {"dry_mass": False},
    "paper": {"choose": False, "bound_tail": False, "lapse_rate": 0, "dry_mass": False},
}


def strict_coverage(analysis: Gamma, observed: np.ndarray, uniform: np.ndarray) -> float:
    """By the first release's rule, in which only a point mass that hits the report has a random rank."""
    is_hit = (analysis.sd == 0) & np.isclose(analysis.mean, observed)
    ranks = np.where(is_hit, uniform, 1 - analysis.exceedance(observed))
    return coverage(ranks[np.isfinite(analysis.crps(observed))], 0.9)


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
    estimates = {"background": (members.mean(axis=0), crps(members, observed), np.nan, np.nan)}
    for label, settings in SETTINGS.items():
        result = gpep_dask.ensi_gap(
            stations,
            forecast.to_dataset(name="prcp"),
            {"prcp": "precipitation"},
            target=target,
            settings=settings,
        ).compute()
        fields = {name.removeprefix("prcp_"): one.values[0] for name, one in result.items()}
        fields["mean"] = fields["prcp"]
        analysis, uniform = distribution_of(fields), np.random.default_rng(0).random(observed.size)
        covered = (
            coverage(analysis.rank(observed, uniform, 0.05), 0.9),
            strict_coverage(analysis, observed, uniform),
        )
        estimates[label] = analysis.mean, analysis.crps(observed), *covered
    scores = {
        label: (len(kept), observed.size, np.sqrt(np.mean((mean - observed) ** 2)), score.mean(), *covered)
        for label, (mean, score, *covered) in estimates.items()
    }
    columns = ["used", "withheld", "rmse", "crps", "coverage", "strict"]
    return pd.DataFrame.from_dict(scores, "index", columns=columns)


def transect(folder: Path, settings: dict) -> pd.DataFrame:
    """Five-fold scores."""
    keys = {
        "output": "unused.zarr",
        "background": {"path": folder / "background.nc"},
        "stations": {"path": folder / "observations.csv"},
        "ensi_gap": settings,
        "variables": {
            "prcp": {"kind": "precipitation", "from": "value", "background": "RR1"},
            "temp": {"kind": "temperature", "from": "value", "background": "TA"},
        },
    }
    case = METHOD.schema.model_validate(keys)
    scores = METHOD.validate(case)["scores"]
    table = scores.sel(score=["count", "crps", "rmse", "ets", "coverage_90"]).to_series().unstack()
    trial = Trial(read_inputs(case), "prcp")
    analysis, row = trial.distribution(case.variables["prcp"]), ("prcp", "analysis")
    table.loc[row, "strict"] = strict_coverage(analysis, trial.observed, trial.uniform)
    scored = np.isfinite(analysis.crps(trial.observed))
    table.loc[row, "zeros"] = np.mean(trial.observed[scored] == 0)
    table.loc[row, "expected zeros"] = 1 - analysis.exceedance(0)[scored].mean()
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    with tempfile.TemporaryDirectory() as scratch:
        print(oslo(data / "oslo-meps-2017", Path(scratch)).round(3).to_string())
    for label, settings in SETTINGS.items():
        print(label, transect(data / "meps-transect-2023", settings).round(3).to_string(), sep="\n")
