"""How well a corrected climate matches the observed one (Majumder et al. 2024, section 2.7).

No date is compared with a date. Each score but the Wasserstein distance is the RMSE of a statistic over
cells (or pairs) and calendar months.
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import xarray as xr

from gpep_dask.numerics.correlations import lag1_correlations, pair_correlations, station_correlations
from gpep_dask.numerics.steps import month_numbers, step_length, step_numbers

WITH_UNITS = ("wasserstein", "quantile_95")
SCORES = (*WITH_UNITS, "dry_share", "lag1", "spatial", "cross")


def climate_scores(
    estimated: xr.Dataset, observed: xr.Dataset, wet: Mapping[str, bool], dry: float
) -> np.ndarray:
    """`SCORES` by variable, of datasets in memory on the same cells. Amounts below `dry` are zero."""
    from scipy.stats import wasserstein_distance

    series = [
        {name: _by_cell(data[name], dry if wet[name] else -np.inf) for name in wet}
        for data in (estimated, observed)
    ]
    statistics = [
        _monthly_statistics(one, data["time"].values, wet)
        for one, data in zip(series, (estimated, observed), strict=True)
    ]
    table = np.full((len(wet), len(SCORES)), np.nan)
    for row, name in enumerate(wet):
        pairs = (
            (a[np.isfinite(a)], b[np.isfinite(b)])
            for a, b in zip(series[0][name], series[1][name], strict=True)
        )
        distances = [wasserstein_distance(a, b) for a, b in pairs if a.size and b.size]
        table[row, 0] = np.mean(distances) if distances else np.nan
        for column, score in enumerate(SCORES[1:], 1):
            errors = np.concatenate(
                [
                    [],
                    *(
                        value - statistics[1][key]
                        for key, value in statistics[0].items()
                        if key[0] == score and name in key[2:] and key in statistics[1]
                    ),
                ]
            )
            table[row, column] = np.sqrt(np.nanmean(errors**2)) if np.isfinite(errors).any() else np.nan
    return table


def _by_cell(array: xr.DataArray, dry: float) -> np.ndarray:
    values = array.transpose(..., "time").values.reshape(-1, array.sizes["time"]).astype(float)
    return np.where(values < dry, 0, values)


def _monthly_statistics(
    series: Mapping[str, np.ndarray], times: np.ndarray, wet: Mapping[str, bool]
) -> dict[tuple, np.ndarray]:
    """By (score, month, variables...)."""
    steps, months = step_numbers(times, step_length(times)), month_numbers(times) % 12
    result: dict[tuple, np.ndarray] = {}
    for month in np.unique(months):
        part = {name: values[:, months == month] for name, values in series.items()}
        for name, values in part.items():
            counts = np.isfinite(values).sum(axis=1)
            blank = np.where(counts > 0, 0, np.nan)
            result["quantile_95", month, name] = (
                np.nanquantile(np.where(counts[:, None] > 0, values, 0), 0.95, axis=1) + blank
            )
            result["lag1", month, name] = lag1_correlations(values, steps[months == month])
            result["spatial", month, name] = pair_correlations(values)[np.triu_indices(len(values), 1)]
            if wet[name]:
                result["dry_share", month, name] = (values == 0).sum(axis=1) / np.maximum(counts, 1) + blank
        for a, b in combinations(part, 2):
            result["cross", month, a, b] = station_correlations(part[a], part[b])
    return result
