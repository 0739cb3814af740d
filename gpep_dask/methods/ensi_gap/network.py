"""What one step's analyses share: the transform, and the observations with their background."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from gpep_dask.methods.ensi_gap.anamorphosis import Identity, fit_anamorphosis
from gpep_dask.methods.ensi_gap.pairs import features
from gpep_dask.methods.ensi_gap.settings import EnsiGap
from gpep_dask.numerics.cells import positions
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.sampling import Locator
from gpep_dask.numerics.sphere import EARTH_RADIUS_KM, distance_km, unit_vectors

NO_CELL = -1


@dataclass(frozen=True)
class Network:
    """The valid observations of one step, in the space of the analysis."""

    transform: Identity
    tree: cKDTree
    """Their `earth_centred` positions."""
    anomalies: np.ndarray
    innovations: np.ndarray
    error_factors: np.ndarray

    @cached_property
    def variances(self) -> np.ndarray:
        """The ensemble's, at each observation."""
        return (self.anomalies**2).sum(axis=1)

    @cached_property
    def features(self) -> np.ndarray:
        """The sites as `solve_points` takes them."""
        return features(self.tree.data, self.anomalies)

    @cached_property
    def reports(self) -> np.ndarray:
        """The observations as `solve_points` takes them."""
        return np.column_stack([self.innovations, self.error_factors, np.sqrt(self.variances)])

    @cached_property
    def uniform(self) -> "Network":
        """Observations of 1 on a background of 0 without members, whose analysis is the data influence."""
        return replace(self, anomalies=self.anomalies[:, :0], innovations=np.ones(self.tree.n))

    def is_laid_out_like(self, other: "Network") -> bool:
        """Whether neighbours and data influence carry over."""
        return np.array_equal(self.tree.data, other.tree.data) and np.array_equal(
            self.error_factors, other.error_factors
        )


def earth_centred(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Positions in km. Correlations of straight-line distances are valid on the whole sphere."""
    return EARTH_RADIUS_KM * unit_vectors(lat, lon)


def nearest_cells(grid: xr.Dataset, lat: np.ndarray, lon: np.ndarray, max_offset: float | None) -> np.ndarray:
    """The flat index of the cell of each place, or `NO_CELL`."""
    cells, dims = np.full(lat.shape, NO_CELL), spatial_dims(grid)
    located = np.isfinite(lat + lon)
    stencil = Locator(grid).stencil(lat[located], lon[located], linear=False)
    window = np.arange(np.prod([grid.sizes[dim] for dim in dims])).reshape([grid.sizes[dim] for dim in dims])
    located[located] = np.diff(stencil.weights.indptr) > 0
    cells[located] = window[tuple(stencil.window.values())].ravel()[stencil.weights.indices]
    if max_offset is not None:
        centres = unit_vectors(*(one.flat[cells] for one in positions(grid)))
        cells[distance_km(centres, unit_vectors(lat, lon)) > max_offset] = NO_CELL
    return cells


def at_cells(background: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """From ``(member, step, space)`` to ``(member, step, *cells.shape)``."""
    return np.where(cells == NO_CELL, np.nan, background.reshape(*background.shape[:2], -1)[..., cells])


def mean_and_anomalies(members: np.ndarray, use_ensemble: bool) -> tuple[np.ndarray, np.ndarray]:
    """From ``(member, place)``: the mean, and ``(place, member)`` anomalies whose products are covariances.

    A missing member has no anomaly, and equal members have exactly none.
    """
    members = np.ascontiguousarray(members.T, float)
    known = np.isfinite(members)
    count = known.sum(axis=1, keepdims=True)
    origin = np.fmin.reduce(np.where(known, members, np.nan), axis=1, keepdims=True)
    mean = origin + np.where(known, members - origin, 0).sum(axis=1, keepdims=True) / np.maximum(count, 1)
    if not use_ensemble:
        return mean[:, 0], np.zeros((len(members), 0))
    return mean[:, 0], np.where(known, members - mean, 0) / np.sqrt(np.maximum(count - 1, 1))


def prepare_networks(
    background: np.ndarray,
    observed: np.ndarray,
    error_factors: np.ndarray,
    places: np.ndarray,
    cells: np.ndarray,
    settings: EnsiGap,
    is_precipitation: bool,
) -> np.ndarray:
    """A `Network` for each step, from the whole ``(member, step, space)`` and ``(step, site)``."""
    networks = np.empty(len(observed), object)
    for step, (values, factors) in enumerate(zip(observed, error_factors, strict=True)):
        members = background[:, step].reshape(len(background), -1)
        transform = (
            fit_anamorphosis(members, settings) if is_precipitation and settings.transform else Identity()
        )
        valid = np.isfinite(values) & (factors > 0) & np.isfinite(factors) & (cells != NO_CELL)
        if is_precipitation:
            valid &= values >= 0
        valid[valid] = np.isfinite(members[:, cells[valid]]).any(axis=0)
        mean, anomalies = mean_and_anomalies(transform.forward(members[:, cells[valid]]), settings.ensemble)
        innovations = transform.forward(values[valid]) - mean
        networks[step] = Network(transform, cKDTree(places[valid]), anomalies, innovations, factors[valid])
    return networks
