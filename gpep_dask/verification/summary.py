"""From members at withheld stations to the table that `validate` prints and stores."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from gpep_dask.verification.metrics import CATEGORICAL, METRICS, categorical_metrics, metrics
from gpep_dask.verification.scores import (
    coverage,
    crps,
    equitable_threat_score,
    relative_rank,
    reliability,
)

RANK_BINS, PROBABILITY_BINS = 20, 10
CASE_FIELDS = ("observed", "mean", "variance", "crps", "rank", "probability")
SCORES = (
    "count", "crps", "rmse", "bias", "relative_bias", "msess", "spread_error_ratio",
    "coverage_50", "coverage_90", "brier", "ets",
)  # fmt: skip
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


def overall_scores(cases: Mapping[str, np.ndarray], threshold: float | None) -> dict[str, float]:
    """`SCORES` over all cases. MSESS is against the observations' own mean."""
    scored = np.isfinite(cases["crps"])
    result = dict.fromkeys(SCORES, np.nan) | {"count": float(scored.sum())}
    if not scored.any():
        return result
    observed, mean, variance, case_crps, rank, probability = (cases[name][scored] for name in CASE_FIELDS)
    squared_error, bias = np.mean((mean - observed) ** 2), np.mean(mean - observed)
    with np.errstate(all="ignore"):
        result |= {
            "crps": case_crps.mean(),
            "rmse": np.sqrt(squared_error),
            "bias": bias,
            "msess": 1 - squared_error / observed.var(),
            "spread_error_ratio": np.sqrt(variance.mean() / squared_error),
            "coverage_50": coverage(rank, 0.5),
            "coverage_90": coverage(rank, 0.9),
        }
        if threshold is not None:
            result |= {
                "relative_bias": bias / observed.mean() if observed.min() >= 0 else np.nan,
                "brier": np.mean((probability - (observed > threshold)) ** 2),
                "ets": equitable_threat_score(probability >= 0.5, observed > threshold),
            }
    return {name: float(value) if np.isfinite(value) else np.nan for name, value in result.items()}


def summarise(
    cases: Mapping[str, Mapping[str, Mapping[str, np.ndarray]]],
    thresholds: Mapping[str, float | None],
    stations: xr.Dataset | xr.DataArray,
) -> xr.Dataset:
    """The validation dataset, from `score_cases` on ``(time, station)`` by variable and by source."""
    rows = [
        xr.concat(
            [_summarise_one(one, thresholds[name]) for one in sources.values()], "source"
        ).assign_coords(source=np.array(list(sources), object))
        for name, sources in cases.items()
    ]
    return xr.concat(rows, "variable", join="outer").assign_coords(
        variable=np.array(list(cases), object),
        station=stations["station"].values.astype(object),
        station_lat=("station", stations["lat"].values),
        station_lon=("station", stations["lon"].values),
    )


def _summarise_one(cases: Mapping[str, np.ndarray], threshold: float | None) -> xr.Dataset:
    scored = np.isfinite(cases["crps"])
    events = np.isfinite(cases["probability"])
    happened = cases["observed"][events] > (threshold or 0.0)
    forecast, frequency, count = reliability(cases["probability"][events], happened, PROBABILITY_BINS)
    ranks = np.histogram(cases["rank"][scored], RANK_BINS, (0, 1))[0]
    with np.errstate(invalid="ignore"):
        station_crps = np.nansum(cases["crps"], axis=0) / scored.sum(axis=0)
    by_station = np.column_stack([station_crps, metrics(cases["observed"].T, cases["mean"].T)])
    if threshold is not None:  # a mean of members is nearly always wet, so the probability decides
        by_station[:, -len(CATEGORICAL) :] = categorical_metrics(
            (cases["observed"] > threshold).T, (cases["probability"] > 0.5).T, events.T
        )
    return xr.Dataset(
        {
            "scores": ("score", list(overall_scores(cases, threshold).values())),
            "rank_histogram": ("rank", ranks / max(ranks.sum(), 1)),
            "reliability_forecast": ("bin", forecast),
            "reliability_observed": ("bin", frequency),
            "reliability_count": ("bin", count.astype(float)),
            "station_scores": (("station", "metric"), by_station),
        },
        coords={
            "score": np.array(SCORES, object),
            "metric": np.array(STATION_SCORES, object),
            "rank": (np.arange(RANK_BINS) + 0.5) / RANK_BINS,
            "bin": (np.arange(PROBABILITY_BINS) + 0.5) / PROBABILITY_BINS,
        },
    )
