"""From members at withheld stations to the table that `validate` prints and stores."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from gpep_dask.verification.metrics import CATEGORICAL, METRICS, categorical_metrics, metrics
from gpep_dask.verification.scores import crps, relative_rank, reliability
from gpep_dask.verification.tallies import PROBABILITY_BINS, RANK_BINS, Cases, overall_scores, tally

CASE_FIELDS = ("observed", "mean", "variance", "crps", "rank", "probability")
STATION_FIELDS = ("observed", "mean", "crps", "probability")
"""Those that `score_stations` needs."""
STATION_SCORES = ("CRPS", *METRICS)


def score_cases(
    members: np.ndarray, observed: np.ndarray, threshold: float | None, uniform: np.ndarray
) -> dict[str, np.ndarray]:
    """Reduce members ``(member, ...)`` to `CASE_FIELDS` of each observation; NaN if either is missing."""
    observed = observed.astype(members.dtype)
    fields = {
        "observed": observed,
        "mean": members.mean(axis=0, dtype=np.float64),
        "variance": members.var(axis=0, ddof=min(1, len(members) - 1), dtype=np.float64),
        "crps": crps(members, observed),
        "rank": relative_rank(members, observed, uniform),
        "probability": np.nan * observed if threshold is None else (members > threshold).mean(axis=0),
    }
    return {name: np.where(np.isnan(fields["crps"]), np.nan, values) for name, values in fields.items()}


def score_stations(cases: Cases, threshold: float | None) -> np.ndarray:
    """``(station, STATION_SCORES)``, from whole records."""
    with np.errstate(invalid="ignore"):
        station_crps = np.nansum(cases["crps"], axis=0) / np.isfinite(cases["crps"]).sum(axis=0)
    by_station = np.column_stack([station_crps, metrics(cases["observed"].T, cases["mean"].T)])
    if threshold is not None:  # a mean of members is nearly always wet, so the probability decides
        by_station[:, -len(CATEGORICAL) :] = categorical_metrics(
            (cases["observed"] > threshold).T,
            (cases["probability"] > 0.5).T,
            np.isfinite(cases["probability"]).T,
        )
    return by_station


def summarise(
    cases: Mapping[str, Mapping[str, Cases]],
    thresholds: Mapping[str, float | None],
    stations: xr.Dataset | xr.DataArray,
) -> xr.Dataset:
    """The validation dataset, from `score_cases` on ``(time, station)`` by variable and by source."""
    rows = {
        name: {
            source: summary_row(
                tally(one, thresholds[name]), score_stations(one, thresholds[name]), thresholds[name]
            )
            for source, one in sources.items()
        }
        for name, sources in cases.items()
    }
    return joined_rows(rows, stations)


def joined_rows(
    rows: Mapping[str, Mapping[str, xr.Dataset]], stations: xr.Dataset | xr.DataArray
) -> xr.Dataset:
    """The validation dataset, from a `summary_row` of each variable and source."""
    by_variable = [
        xr.concat(list(sources.values()), "source").assign_coords(source=np.array(list(sources), object))
        for sources in rows.values()
    ]
    return xr.concat(by_variable, "variable", join="outer").assign_coords(
        variable=np.array(list(rows), object),
        station=stations["station"].values.astype(object),
        station_lat=("station", stations["lat"].values),
        station_lon=("station", stations["lon"].values),
    )


def summary_row(
    totals: Mapping[str, np.ndarray],
    by_station: np.ndarray,
    threshold: float | None,
    further: Mapping[str, float] | None = None,
) -> xr.Dataset:
    """From a `tally`, `score_stations`, and any `further` scores."""
    scores = overall_scores(totals["sums"], threshold) | dict(further or {})
    forecast, frequency, count = reliability(totals["reliability"])
    return xr.Dataset(
        {
            "scores": ("score", list(scores.values())),
            "rank_histogram": ("rank", totals["ranks"] / max(totals["ranks"].sum(), 1)),
            "reliability_forecast": ("bin", forecast),
            "reliability_observed": ("bin", frequency),
            "reliability_count": ("bin", count),
            "station_scores": (("station", "metric"), by_station),
        },
        coords={
            "score": np.array(list(scores), object),
            "metric": np.array(STATION_SCORES, object),
            "rank": (np.arange(RANK_BINS) + 0.5) / RANK_BINS,
            "bin": (np.arange(PROBABILITY_BINS) + 0.5) / PROBABILITY_BINS,
        },
    )
