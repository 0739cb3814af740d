"""The one-dimensional experiment of Lussana et al. (2021, section 3.1), beside their Table 3.

    python workflows/ensi-gap-1d/experiment.py [--simulations 100]

The paper describes its simulations in words only, so expect its orderings rather than its digits.
One spatial unit is a kilometre along the equator, and each simulation is a time step.
"""

import argparse

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

import gpep_dask
from gpep_dask.methods.ensi_gap.distributions import Gamma

POSITIONS = np.arange(1.0, 401.0)
MEMBERS, LARGEST_SHIFT = 10, 10
TRUTH = stats.gamma(0.2, scale=10)
FIXED = {"bound_tail": False, "length": 25, "scale_neighbour": 3, "scale_min": 5, "scale_max": 20}
MODES = {"EnSI-GAP": {}, "no transformation": {"transform": False}, "no ensemble": {"ensemble": False}}
TABLE_3 = {  # MSESS and CRPS of each mode, by eps2, nu and scale function
    (0.5, 0.5, "gaussian"): (0.66, 0.80, 0.66, 0.91, 0.63, 0.95),
    (0.5, 0.5, "exponential"): (0.65, 0.78, 0.68, 0.85, 0.65, 0.81),
    (0.1, 0.5, "gaussian"): (0.70, 0.79, 0.68, 0.95, 0.65, 1.01),
    (0.1, 0.5, "exponential"): (0.71, 0.72, 0.71, 0.80, 0.73, 0.71),
    (0.5, 0.1, "gaussian"): (0.66, 0.92, 0.67, 1.04, 0.61, 1.33),
    (0.5, 0.1, "exponential"): (0.63, 0.92, 0.68, 0.98, 0.61, 1.14),
}


def uniform_field(random: np.random.Generator, length: float) -> np.ndarray:
    """Uniform values whose normal scores have the correlation ``exp(-distance² / (2 length²))``."""
    taps = np.exp(-((np.arange(-round(4 * length), round(4 * length) + 1) / length) ** 2))
    noise = random.standard_normal(POSITIONS.size + taps.size - 1)
    return special.ndtr(np.convolve(noise, taps / np.linalg.norm(taps), "valid"))


def region(start: float, end: float) -> np.ndarray:
    """1 within, 0 outside, and a ramp of 10 units inside each end."""
    return np.clip(np.minimum(POSITIONS - start, end - POSITIONS) / 10, 0, 1)


def simulate(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The truth, the members, and observations that are missing at all but 40 points."""
    truth, alternative = (TRUTH.ppf(uniform_field(random, 10)) for _ in range(2))
    # The members follow another truth in one region, and miss the rain in a second.
    followed = truth + region(50, 150) * (alternative - truth)
    members = np.empty((MEMBERS, POSITIONS.size))
    for member in members:
        shifted = np.interp(POSITIONS + random.uniform(-LARGEST_SHIFT, LARGEST_SHIFT), POSITIONS, followed)
        gain = 0.05 + 1.95 * uniform_field(random, random.normal(50, 5))
        member[:] = shifted * gain * (1 - region(200, 300))
    observed = np.full(POSITIONS.size, np.nan)
    for start, end, count in ((0, 100, 5), (100, 300, 30), (300, 400, 5)):
        sites = random.choice(np.arange(start, end), count, replace=False)
        observed[sites] = truth[sites] * random.uniform(0.98, 1.02, count)
    return truth, members, observed


def experiment(simulations: int, seed: int = 0) -> pd.DataFrame:
    """Mean scores by configuration and mode, ours and the paper's."""
    random = np.random.default_rng(seed)
    truth, members, observed = map(
        np.array, zip(*(simulate(random) for _ in range(simulations)), strict=True)
    )
    coords = {
        "time": pd.date_range("2000-01-01", periods=simulations),
        "lat": ("point", 0 * POSITIONS),
        "lon": ("point", np.degrees(POSITIONS / 6371)),
    }
    background = xr.Dataset({"prcp": (("time", "member", "point"), members)}, coords)
    stations = xr.Dataset({"prcp": (("time", "point"), observed)}, coords).rename(point="station")
    table = {}
    for (eps2, nu, function), published in TABLE_3.items():
        row = table[eps2, nu, function] = {}
        for (mode, switches), paper in zip(MODES.items(), np.reshape(published, (3, 2)), strict=True):
            settings = FIXED | switches | {"eps2": eps2, "nu": nu, "scale_function": function}
            result = gpep_dask.ensi_gap(
                stations, background, {"prcp": "precipitation"}, settings=settings
            ).compute()
            analysis = Gamma(
                *(result[name].values.astype(float) for name in ("prcp", "prcp_shape", "prcp_rate"))
            )
            msess = 1 - np.mean((analysis.mean - truth) ** 2, axis=1) / truth.var(axis=1)
            row[mode, "MSESS"], row[mode, "(paper)"] = msess.mean(), paper[0]
            row[mode, "CRPS"], row[mode, "(paper) "] = analysis.crps(truth).mean(), paper[1]
    return pd.DataFrame(table).T.rename_axis(["eps2", "nu", "scale"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--simulations", type=int, default=100)
    print(experiment(parser.parse_args().simulations).to_string(float_format="{:.2f}".format))
