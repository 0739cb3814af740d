"""From the chains' coefficients to fields."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import ndtr

from gpep_dask.methods.fusion.convergence import convergence
from gpep_dask.methods.fusion.model import Arrays, covariates_of
from gpep_dask.numerics.cells import positions
from gpep_dask.numerics.lazy import unbox
from gpep_dask.numerics.sampling import Locator

SEASONS = ("DJF", "MAM", "JJA", "SON")


@dataclass(frozen=True)
class Posterior:
    """What the consensus is rebuilt from."""

    shared: xr.Dataset
    active: np.ndarray
    basis: np.ndarray
    relief: np.ndarray
    units: np.ndarray
    draws: np.ndarray
    """``(month, coefficient, chain, draw)``."""
    censor: bool

    @classmethod
    def collect(
        cls,
        shared: xr.Dataset,
        model: Mapping[str, np.ndarray],
        draws: Sequence[Sequence[np.ndarray]],
        censor: bool,
    ) -> "Posterior":
        """From each chain's segments of kept draws."""
        joined = np.array([np.concatenate(segments) for segments in draws]).transpose(3, 2, 0, 1).copy()
        return cls(shared, model["active"], model["basis"], model["relief"], model["units"], joined, censor)

    def design(self, lat: np.ndarray, lon: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """The covariates at some places, and the basis interpolated to them."""
        stencil = Locator(self.shared).stencil(lat, lon, linear=True, clamp=True)
        basis = np.full((*self.active.shape, self.basis.shape[1]), np.nan, np.float32)
        basis[self.active] = self.basis
        window = basis[tuple(stencil.window.values())].reshape(stencil.weights.shape[1], -1)
        return np.column_stack(
            [covariates_of(heights, self.relief), np.nan_to_num(stencil.apply(window))]
        ).astype(np.float32)

    def physical(self, latent: np.ndarray) -> np.ndarray:
        """In the products' units."""
        return self.units[0] + self.units[1] * (np.maximum(latent, 0) if self.censor else latent)


def rebuild_consensus(
    tile: xr.Dataset, months: xr.DataArray, posterior: xr.DataArray, members: int
) -> xr.Dataset:
    """Mean, standard deviation and draws in one tile. `months` are positions on the time axis."""
    fitted: Posterior = unbox(posterior)
    heights = tile["elev"].values.ravel()
    cells = np.flatnonzero(np.isfinite(heights))
    lat, lon = (one.ravel()[cells] for one in positions(tile))
    design = fitted.design(lat, lon, heights[cells])
    fields = np.full((2 + members, months.size, heights.size), np.nan, np.float32)
    for row, month in enumerate(months.values if cells.size else ()):
        draws = fitted.draws[month].reshape(design.shape[1], -1)
        centre = draws.mean(axis=1)
        factor = np.linalg.qr((draws - centre[:, None]).T, "r") / np.sqrt(
            draws.shape[1] - 1, dtype=np.float32
        )
        mean, sd = design @ centre, np.linalg.norm(design @ factor.T, axis=1)
        if fitted.censor:
            mean, sd = _censored_moments(mean.astype(float), np.maximum(sd, 1e-9))
        fields[0, row, cells], fields[1, row, cells] = (
            fitted.units[0] + fitted.units[1] * mean,
            fitted.units[1] * sd,
        )
        fields[2:, row, cells] = fitted.physical(
            design @ draws[:, np.linspace(0, draws.shape[1] - 1, members).astype(int)]
        ).T
    dims, fields = ("time", *tile["elev"].dims), fields.reshape(-1, months.size, *tile["elev"].shape)
    result = xr.Dataset(
        {"mean": (dims, fields[0]), "sd": (dims, fields[1])},
        {"time": months["time"], **{dim: tile[dim] for dim in tile.xindexes}},
    )
    return result.assign(draws=(("member", *dims), fields[2:])) if members else result


def _censored_moments(mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the positive part of a normal value."""
    above, density = ndtr(mean / sd), np.exp(-((mean / sd) ** 2) / 2) / np.sqrt(2 * np.pi)
    first = np.maximum(mean * above + sd * density, 0)
    return first, np.sqrt(np.maximum((mean**2 + sd**2) * above + mean * sd * density - first**2, 0))


def diagnose(posterior: Posterior) -> Arrays:
    """R-hat and effective sample size of the consensus in every shared cell and month."""
    heights = posterior.shared["elev"].values[posterior.active]
    design = np.column_stack([covariates_of(heights, posterior.relief), posterior.basis]).astype(np.float32)
    fields = np.full((2, len(posterior.draws), *posterior.active.shape), np.nan, np.float32)
    for month, draws in enumerate(posterior.draws):
        latent = draws.transpose(1, 2, 0) @ design.T
        fields[:, month, posterior.active] = convergence(
            np.maximum(latent, 0) if posterior.censor else latent
        )
    return {
        "rhat": fields[0],
        "ess": fields[1],
        "rhat_p99": np.nanpercentile(fields[0], 99),
        "ess_p01": np.nanpercentile(fields[1], 1),
    }


def discrepancy(
    model: Mapping[str, np.ndarray], j: int, moments: Sequence[np.ndarray], months: np.ndarray
) -> Arrays:
    """A product's discrepancy on its own grid: mean, standard deviation and seasonal means."""
    first, second = np.mean(moments, axis=0, dtype=float)
    present, cells = np.isfinite(model[f"values_{j}"]).any(axis=0), model[f"cells_{j}"]
    seasons = ((months + 1) % 12 // 3 == np.arange(4)[:, None]) & present
    with np.errstate(invalid="ignore"):
        parts = {
            "mean": np.where(present, first, np.nan).T,
            "sd": np.where(present, np.sqrt(np.maximum(second - first**2, 0)), np.nan).T,
            "seasonal": seasons @ first.T / seasons.sum(axis=1, keepdims=True),
        }
    fields = {key: np.full((len(part), *cells.shape), np.nan, np.float32) for key, part in parts.items()}
    for key, part in parts.items():
        fields[key][:, cells] = part * model["units"][1]
    return fields
