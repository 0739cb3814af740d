"""Telling the user where a correction rests on little."""

from collections.abc import Mapping

import numpy as np

from gpep_dask.errors import examples, warn

SMALL_SAMPLE = 10

DIAGNOSTICS = {
    "bounded": "steps held down to what the reference supports",
    "small_samples": f"months trained on under {SMALL_SAMPLE} values (wet ones, for amounts)",
}

_ADVICE = {
    "bounded": "The model lies far beyond its training range there, as it does where it is nearly dry",
    "small_samples": "Their distributions are uncertain: train on more years or members",
}


def is_small(samples: np.ndarray) -> np.ndarray:
    """From the model's and the reference's sample sizes, last. A reference that is always dry is certain."""
    return (samples.min(axis=-1) < SMALL_SAMPLE) & (samples[..., 1] > 0)


def warn_of(name: str, counts: Mapping[str, np.ndarray], lat: np.ndarray, lon: np.ndarray) -> None:
    """Name the cells with the most of each of `DIAGNOSTICS`."""
    for key, count in counts.items():
        if cells := np.count_nonzero(count > 0):
            worst = np.argsort(-count.ravel(), kind="stable")[:cells]
            places = examples(f"({lat.flat[cell]:g}, {lon.flat[cell]:g})" for cell in worst)
            warn(
                f"{name}: {np.nansum(count):.0f} {DIAGNOSTICS[key]}, in {cells} cell(s) at (lat, lon) "
                f"{places}. {_ADVICE[key]}. The diagnostic {name}_{key} maps them."
            )
