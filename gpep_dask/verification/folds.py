"""Which stations to withhold."""

from typing import Any, Literal

import numpy as np
from pydantic import Field, PositiveInt, model_validator

from gpep_dask.errors import InputError
from gpep_dask.numerics.sphere import unit_vectors
from gpep_dask.settings import Settings


class Validation(Settings):
    """How stations are withheld and scored."""

    scheme: Literal["k-fold", "fraction", "blocks", "highest"] = "k-fold"
    """Every `folds`-th station in turn, one random `fraction`, `folds` compact regions in turn, or the
    highest `fraction` of the stations."""
    folds: int = Field(default=5, ge=2)
    """Folds or regions."""
    fraction: float = Field(default=0.2, gt=0, lt=1)
    """The share that `fraction` withholds, or `highest`, whose default is 0.15."""
    members: PositiveInt = 100
    """Members drawn at the withheld stations."""

    @model_validator(mode="before")
    @classmethod
    def _default_fraction(cls, given: Any) -> Any:
        highest = isinstance(given, dict) and given.get("scheme") == "highest"
        return {"fraction": 0.15, **given} if highest else given


def withheld_sets(
    lat: np.ndarray, lon: np.ndarray, settings: Validation, seed: int = 0, elevation: np.ndarray | None = None
) -> list[np.ndarray]:
    """For each refit, the sorted positions of the stations it goes without. No station is in two."""
    count = len(lat)
    if count < 2:
        raise InputError(f"Validation withholds stations, so it needs at least 2; there are {count}.")
    size = int(np.clip(round(settings.fraction * count), 1, count - 1))
    if settings.scheme == "highest":
        if elevation is None or not np.isfinite(elevation).any():
            raise InputError(
                'validation.scheme = "highest" needs the stations\' elevations. '
                "Give them, or choose another scheme."
            )
        return [np.sort(np.argsort(-elevation, kind="stable")[: min(size, np.isfinite(elevation).sum())])]
    if settings.scheme == "fraction":
        return [np.sort(np.random.default_rng(seed).permutation(count)[:size])]
    folds = min(settings.folds, count)
    if settings.scheme == "blocks":
        return _regions(unit_vectors(lat, lon), np.arange(count), folds)
    return [np.arange(fold, count, folds) for fold in range(folds)]


def _regions(positions: np.ndarray, stations: np.ndarray, count: int) -> list[np.ndarray]:
    """Cut across the longest axis, again and again, into regions of near-equal station count."""
    if count == 1:
        return [np.sort(stations)]
    centred = positions[stations] - positions[stations].mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    ordered = stations[np.argsort(centred @ axis, kind="stable")]
    first = count // 2
    cut = len(ordered) * first // count
    return _regions(positions, ordered[:cut], first) + _regions(positions, ordered[cut:], count - first)
