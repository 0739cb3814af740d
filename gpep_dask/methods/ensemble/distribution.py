"""One variable's fit in a block, which turns a random field into a member."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.methods.ensemble import kernels
from gpep_dask.methods.regression.settings import Variable
from gpep_dask.methods.regression.transforms import NormalScores, transform_of
from gpep_dask.numerics.lanes import LANES, padded, to_lanes
from gpep_dask.numerics.sphere import unit_vectors
from gpep_dask.numerics.steps import month_numbers

TAIL_SIGNS = {"_tail_low": -1.0, "_tail_high": 1.0}
MOST_NOISE = 0.9
"""The largest share of the variance that counts as a gauge's own, so that cell means keep some spread."""

_NOISE_NODES, _NOISE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
# How many deviations a capped member may pass its neighbours' largest value by, as in Tang et al. (2024).
_CAP_ROOM, _TRANSFORMED_CAP_ROOM = 2.0, 0.2


class Distribution:
    """Its fields are ``(step, cell)``, of the given `cells`. What it takes and returns has whole lanes."""

    def __init__(
        self, name: str, variable: Variable, fit: xr.Dataset, cells: Any, parameters: Mapping[Any, Any]
    ) -> None:
        def read(suffix: str) -> np.ndarray:
            values = fit[name + suffix].values.reshape(fit.sizes["time"], -1)[:, cells]
            return np.require(values, np.float32, ["C", "W"])

        def optional(suffix: str) -> np.ndarray | None:
            return read(suffix) if name + suffix in fit else None

        self._variable, self._mu, self._sigma = variable, read("_mu"), read("_sigma")
        self._poe = read("_poe") if variable.occurrence else None
        self._lasting, self._noise = optional("_lasting_share"), optional("_noise_share")
        self._ends = {sign: read(suffix) for suffix, sign in TAIL_SIGNS.items() if name + suffix in fit}
        self._largest = read("_max") if variable.cap else None
        self._low, self._high = variable.bounds
        if variable.occurrence:
            above_threshold = np.nextafter(np.float32(variable.event_threshold or 0), np.float32(np.inf))
            self._low = max(self._low, variable.smallest_event, float(above_threshold))
        self._ecdf = None
        if variable.transform == "ecdf":
            sizes = fit[f"{name}_mu"].isel(time=0).sizes
            lat, lon = (fit[key].variable.set_dims(sizes).values.ravel()[cells] for key in ("lat", "lon"))
            positions = np.resize(unit_vectors(lat, lon), (padded(self._mu.shape[1]), 3))
            transform = transform_of(
                name, variable, parameters, positions, month_numbers(fit["time"].values) % 12
            )
            assert isinstance(transform, NormalScores)
            self._ecdf = transform

    @property
    def lasts(self) -> bool:
        """Whether a share of the variance is constant in time."""
        return self._lasting is not None

    def lasting(self, steps: slice) -> np.ndarray | None:
        """That share."""
        return None if self._lasting is None else _strip(self._lasting, steps)

    def at(self, field: np.ndarray, steps: slice) -> np.ndarray:
        """A member. With a share of noise, it is the mean over that noise of what a gauge would measure."""
        if self._noise is None:
            return self._at_gauge(field, steps)
        noise = np.minimum(_strip(self._noise, steps), MOST_NOISE)
        smooth = np.sqrt(1 - noise) * field
        if self._poe is None and self._variable.transform == "none":
            return self._at_gauge(smooth, steps)
        deviation, weights = np.sqrt(noise), _NOISE_WEIGHTS / _NOISE_WEIGHTS.sum()
        mean = np.zeros_like(field)
        for node, weight in zip(_NOISE_NODES.tolist(), weights.tolist(), strict=True):
            mean += weight * self._at_gauge(smooth + node * deviation, steps)
        return mean

    def _at_gauge(self, field: np.ndarray, steps: slice) -> np.ndarray:
        variable, values, cap = self._variable, np.empty(field.size, np.float32), None
        mu, sigma = _strip(self._mu, steps).ravel(), _strip(self._sigma, steps).ravel()
        if self._largest is not None:
            room = _CAP_ROOM if variable.transform == "none" else _TRANSFORMED_CAP_ROOM
            cap = _strip(self._largest, steps).ravel() + room * sigma
            mu = np.minimum(mu, cap)
        if self._poe is None:
            kernels.perturb(field.ravel(), mu, sigma, values)
        else:
            kernels.perturb_events(field.ravel(), mu, sigma, _strip(self._poe, steps).ravel(), values)
        for sign, end in self._ends.items():
            kernels.bend(mu, _strip(end, steps).ravel(), sign, values)
        if cap is not None:
            np.minimum(values, cap, out=values)
        if self._ecdf is not None:
            ecdf = replace(self._ecdf, months=self._ecdf.months[steps])
            values = np.where(
                np.isneginf(values), values, ecdf.inverse(values.reshape(field.shape).T).T.ravel()
            )
        kernels.finish(
            values, variable.exponent if variable.transform == "boxcox" else 0.0, self._low, self._high
        )
        return values.reshape(field.shape)


def _strip(field: np.ndarray, steps: slice) -> np.ndarray:
    """Padded only now, and so within the cache, or each member would copy the whole fit."""
    values, count = field[steps], field.shape[1]
    if count % LANES == 0:
        return values
    if len(values) == 1:  # as in a large tile. The next step's first cells can fill the spare lanes
        row = field.ravel()[(steps.start or 0) * count :][: padded(count)]
        if row.size == padded(count):
            return row[None]
    return to_lanes(values)
