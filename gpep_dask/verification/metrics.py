"""The sixteen deterministic metrics of Tang et al. (2024)."""

import numpy as np
import pandas as pd

CATEGORICAL = ("POD", "FOH", "FAR", "CSI", "HSS")
METRICS = (
    "CC", "ME", "RB", "MAE", "ARB", "RMSE", "NSE", "KGE_G2009", "KGE_K2012", "KGE_P2018", "KGE_T2021",
    *CATEGORICAL,
)  # fmt: skip


def metrics(observed: np.ndarray, estimated: np.ndarray, threshold: float | None = None) -> np.ndarray:
    """`METRICS` along the last axis, which they replace, over the pairs with both values.

    The last five score the event "above `threshold`", and are NaN without one. So is whatever is undefined.
    """
    paired = np.isfinite(observed) & np.isfinite(estimated)
    observed = np.where(paired, observed, np.nan).astype(np.float64)
    estimated = np.where(paired, estimated, np.nan).astype(np.float64)
    with np.errstate(all="ignore"):
        values = _continuous(observed, estimated)
        if threshold is not None:
            values |= _categorical(observed > threshold, estimated > threshold, paired)
    return _table([values.get(name, np.nan * values["ME"]) for name in METRICS])


def categorical_metrics(happened: np.ndarray, expected: np.ndarray, paired: np.ndarray) -> np.ndarray:
    """`CATEGORICAL` alone, as `metrics` gives them, of events that the caller has decided."""
    with np.errstate(all="ignore"):
        values = _categorical(happened, expected, paired)
    return _table([values[name] for name in CATEGORICAL])


def _table(columns: list[np.ndarray]) -> np.ndarray:
    table = np.stack(columns, axis=-1)
    return np.where(np.isfinite(table), table, np.nan)


def _mean(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, axis=-1) / np.isfinite(values).sum(axis=-1)


def correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Pearson's correlation along the last axis of arrays that are missing in the same places."""
    a, b = a - _mean(a)[..., None], b - _mean(b)[..., None]
    return _mean(a * b) / np.sqrt(_mean(a * a) * _mean(b * b))


def _ranks(values: np.ndarray) -> np.ndarray:
    """Ties share their average rank."""
    return pd.DataFrame(values.reshape(-1, values.shape[-1])).rank(axis=1).to_numpy().reshape(values.shape)


def _efficiency(*departures: np.ndarray) -> np.ndarray:
    return 1 - np.sqrt(sum(departure**2 for departure in departures))


def _duration_curve(values: np.ndarray) -> np.ndarray:
    return np.sort(values / np.nansum(values, axis=-1, keepdims=True), axis=-1)


def _continuous(observed: np.ndarray, estimated: np.ndarray) -> dict[str, np.ndarray]:
    error = estimated - observed
    mean, bias, absolute, squared = _mean(observed), _mean(error), _mean(np.abs(error)), _mean(error**2)
    spread = np.sqrt(_mean((observed - mean[..., None]) ** 2))
    spread_ratio = np.sqrt(_mean((estimated - _mean(estimated)[..., None]) ** 2)) / spread
    pearson = correlation(observed, estimated)
    spearman = correlation(*(_ranks(a) for a in (observed, estimated)))
    curves_apart = np.nansum(np.abs(_duration_curve(estimated) - _duration_curve(observed)), axis=-1) / 2
    return {
        "CC": pearson,
        "ME": bias,
        "RB": bias / mean,
        "MAE": absolute,
        "ARB": absolute / mean,
        "RMSE": np.sqrt(squared),
        "NSE": 1 - squared / spread**2,
        "KGE_G2009": _efficiency(pearson - 1, spread_ratio - 1, bias / mean),
        "KGE_K2012": _efficiency(pearson - 1, spread_ratio / (1 + bias / mean) - 1, bias / mean),
        "KGE_P2018": _efficiency(spearman - 1, curves_apart, bias / mean),
        "KGE_T2021": _efficiency(pearson - 1, spread_ratio - 1, bias / spread),
    }


def _categorical(happened: np.ndarray, expected: np.ndarray, paired: np.ndarray) -> dict[str, np.ndarray]:
    hits, misses, false_alarms, rejections = (
        (paired & (happened == a) & (expected == b)).sum(axis=-1).astype(float)
        for a, b in ((True, True), (True, False), (False, True), (False, False))
    )
    chance = (hits + misses) * (misses + rejections) + (hits + false_alarms) * (false_alarms + rejections)
    return {
        "POD": hits / (hits + misses),
        "FOH": hits / (hits + false_alarms),
        "FAR": false_alarms / (hits + false_alarms),
        "CSI": hits / (hits + misses + false_alarms),
        "HSS": 2 * (hits * rejections - misses * false_alarms) / chance,
    }
