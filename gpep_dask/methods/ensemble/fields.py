"""Random fields correlated in space and time, block by block."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from gpep_dask.errors import InputError
from gpep_dask.methods.ensemble import kernels
from gpep_dask.numerics.ancestry import find_ancestry
from gpep_dask.numerics.autoregression import plan_bridge
from gpep_dask.numerics.cells import spatial_coords
from gpep_dask.numerics.hashing import hashed, key_of
from gpep_dask.numerics.lanes import padded
from gpep_dask.numerics.layout import LAYOUTS, spatial_chunks, spatial_dims
from gpep_dask.numerics.lazy import BOX, blank, box, shared, unbox
from gpep_dask.numerics.steps import step_length, step_numbers
from gpep_dask.numerics.vecchia import Covariance, conditional_weights, simulate

TILE = 160
TIME_BLOCK = 128

_VALUES_PER_BLOCK = 5_000_000
_MOST_MEMBERS_PER_BLOCK = 10
_VALUES_AT_ONCE = 2 * _VALUES_PER_BLOCK  # of one variable's fields
_OUTER_STEPS = 16  # about as many beyond a block's own are drawn, to link it to the others


@dataclass(frozen=True)
class Structure:
    """One field's correlations: `covariance` times ``persistence + (1 - persistence) * lag1 ** lag``."""

    covariance: Covariance
    lag1: float = 0.0
    persistence: float = 0.0


@dataclass(frozen=True)
class Field:
    """A standard normal field over some steps and cells."""

    noise: np.ndarray
    """``(row, cell)``: in `rows` the part that passes at each step, and last the part that lasts."""
    rows: np.ndarray
    persistence: float
    width: int
    """The number of cells, padded to whole lanes."""

    def at(self, steps: slice = slice(None), lasting: np.ndarray | None = None) -> np.ndarray:
        """``(step, cell)``. `lasting`, of that shape, is a further share of the variance that lasts."""
        rows = self.rows[steps]
        if lasting is None and not self.persistence:
            return self.noise[rows, : self.width]
        field = np.empty((rows.size, self.width), np.float32)
        shares = np.zeros_like(field) if lasting is None else lasting
        kernels.with_lasting(self.noise, rows, shares, self.persistence, field)
        return field


class TilePlan:
    """All that is the same for every member and step of one tile."""

    def __init__(
        self, lat: np.ndarray, lon: np.ndarray, cells: np.ndarray, structures: Mapping[str, Structure]
    ) -> None:
        self._structures = structures
        self.located = np.isfinite(lat.flat[cells] + lon.flat[cells])
        """Which of the tile's cells have a position, and so a value."""
        if self.located.any():
            self._ancestry = find_ancestry(lat, lon, cells[self.located])
            covariances = {structure.covariance for structure in structures.values()}
            self._weights = {one: conditional_weights(self._ancestry, one) for one in covariances}

    def draw(
        self, name: str, seed: int, members: np.ndarray, steps: np.ndarray, *, lasts: bool = False
    ) -> list[Field]:
        """Each member's field at the `located` cells. If it `lasts`, it can be read with a constant share."""
        structure = self._structures[name]
        bridge = plan_bridge(steps, structure.lag1)
        keys = []
        for member in members:
            keys.append(hashed(bridge.nodes, key_of(seed, name, member)))
            if structure.persistence or lasts:
                keys.append(np.array([key_of(seed, name, member, "constant")]))
        # Together, as one member's steps would leave many lanes empty.
        together = simulate(self._ancestry, self._weights[structure.covariance], np.concatenate(keys))
        noises, width = np.split(together, len(members)), padded(self._ancestry.wanted.size)
        for noise in noises:
            bridge.correlate(noise)
        return [Field(noise, bridge.rows, structure.persistence, width) for noise in noises]


@dataclass(frozen=True)
class Within:
    """Where some cells lie in the target whose random fields they are to have."""

    target: xr.Dataset
    cells: np.ndarray
    """Flat numbers, in the shape of those cells."""


def tile_plans(
    domain: xr.Dataset,
    chunks: Mapping[Any, tuple[int, ...]],
    structures: xr.DataArray,
    within: Within | None = None,
) -> xr.DataArray:
    """A lazy array on the tiles of `chunks`, each of which holds its `TilePlan`."""
    dims = spatial_dims(domain)
    sizes = [chunks[dim] for dim in dims]
    shape = tuple(map(sum, sizes))
    if within is None:
        numbers = da.fromfunction(_flat_index, chunks=tuple(sizes), shape=shape, dtype=int, within=shape)
    else:
        numbers, domain = da.from_array(within.cells, tuple(sizes)), within.target
    cells = xr.DataArray(numbers, dims=dims)
    positions = xr.Dataset(
        {f"cell_{name}": (domain[name].dims, domain[name].data) for name in ("lat", "lon")}
    )
    template = xr.DataArray(blank(dict(zip(dims, sizes, strict=True)), BOX))
    return xr.map_blocks(plan_fields, cells, [shared(positions), structures], template=template)


def _flat_index(*indices: np.ndarray, within: tuple[int, ...]) -> np.ndarray:
    return np.asarray(np.ravel_multi_index(indices, within))


def plan_fields(cells: xr.DataArray, positions: xr.DataArray, structures: xr.DataArray) -> xr.DataArray:
    """Plan one tile, given the flat indices of its cells."""
    whole = unbox(positions)
    sizes = {dim: whole.sizes[dim] for layout in LAYOUTS for dim in layout if dim in whole.dims}
    lat, lon = (whole[f"cell_{name}"].variable.set_dims(sizes).values for name in ("lat", "lon"))
    return xr.DataArray(
        box(TilePlan(lat, lon, cells.values.ravel(), unbox(structures)), cells.shape), dims=cells.dims
    )


def member_numbers(members: int | Sequence[int] | np.ndarray) -> np.ndarray:
    """1 to `members`, or the numbers given."""
    numbers = np.arange(1, members + 1) if isinstance(members, int | np.integer) else np.asarray(members)
    if (
        numbers.ndim != 1
        or not numbers.size
        or numbers.dtype.kind not in "iu"
        or np.unique(numbers).size < numbers.size
    ):
        raise InputError(f"members must be a positive count or distinct whole numbers, not {members!r}.")
    return numbers.astype(np.int64)


def member_block(cells: int, steps: int) -> int:
    """How many members one task draws, for blocks of this size."""
    return int(np.clip(_VALUES_PER_BLOCK // (cells * steps), 1, _MOST_MEMBERS_PER_BLOCK))


def members_at_once(cells: int, steps: int) -> int:
    """How many of a block's members have their fields drawn together, at most."""
    return max(_VALUES_AT_ONCE // (cells * (steps + _OUTER_STEPS)), 1)


def member_groups(members: int, cells: int, steps: int) -> list[slice]:
    """A block's members, in groups of so many."""
    size = members_at_once(cells, steps)
    return [slice(first, first + size) for first in range(0, members, size)]


def labels(dim: str, values: np.ndarray, block: int) -> xr.DataArray:
    """A chunked coordinate, which gives ``map_blocks`` one more dimension to split along."""
    return xr.DataArray(
        da.zeros(len(values), chunks=block, dtype=bool, name=f"{dim}-{tokenize(values, block)}"),
        {dim: values},
        dim,
    )


def random_fields(
    target: xr.Dataset | xr.DataArray,
    time: Any,
    members: int | Sequence[int] = 1,
    *,
    length: float,
    lag1: float = 0.0,
    seed: int = 0,
    name: str = "field",
    chunks: Mapping[str, int] | None = None,
) -> xr.DataArray:
    """Lazy standard normal fields with correlation ``exp(-distance / length) * lag1 ** lag``.

    A value depends only on the seed, name, member, date and target, so blocks and separate runs join
    without seams.

    Parameters
    ----------
    target
        A grid or points, as from `open_grid`.
    time
        The dates. The shortest interval between them is one step; a lone date is a day.
    members
        A count, or the members' numbers.
    length
        In km.
    lag1
        The correlation between consecutive steps.
    seed
        Fields of different seeds are independent.
    name
        The name of the result. Fields of different names are independent too.
    chunks
        Block lengths by dimension. They do not change the result.

    Returns
    -------
    xarray.DataArray
        On ``(member, time, space)``.

    Raises
    ------
    InputError
        If `length` is not positive, `lag1` is outside -1 to 1, or `members` is neither a positive count nor
        distinct whole numbers.

    See Also
    --------
    ensemble : Turn such fields and a fit into members.

    Examples
    --------
    With the files of ``gpep-dask demo ensemble --output demo``:

    >>> import gpep_dask
    >>> import pandas as pd
    >>> dem = gpep_dask.open_grid("demo/dem.nc")
    >>> days = pd.date_range("2021-03-01", periods=4)
    >>> fields = gpep_dask.random_fields(dem, days, 2, length=30, lag1=0.5, seed=1)
    >>> dict(fields.sizes)
    {'member': 2, 'time': 4, 'lat': 80, 'lon': 100}

    A member that is drawn alone is the same field:

    >>> second = gpep_dask.random_fields(dem, days, [2], length=30, lag1=0.5, seed=1)
    >>> second.equals(fields.sel(member=[2]))
    True
    """
    if not length > 0 or not -1 <= lag1 <= 1:
        raise InputError(f"length must be positive and lag1 from -1 to 1, not {length} and {lag1}.")
    dims, chosen, times = spatial_dims(target), chunks or {}, np.atleast_1d(np.asarray(time))
    coords = spatial_coords(target)
    tiles = spatial_chunks(target, TILE, chosen)
    space = {dim: da.core.normalize_chunks(tiles[dim], (target.sizes[dim],))[0] for dim in dims}
    steps = labels("time", times, chosen.get("time", TIME_BLOCK))
    default_block = member_block(int(np.prod(list(tiles.values()))), steps.chunksizes["time"][0])
    numbers = labels("member", member_numbers(members), chosen.get("member", default_block))
    plans = tile_plans(xr.Dataset(coords=coords), space, shared({name: Structure(Covariance(length), lag1)}))
    template = xr.DataArray(
        blank({**numbers.chunksizes, **steps.chunksizes, **space}), {**numbers.coords, **steps.coords}
    )
    options = {"name": name, "seed": seed, "step": step_length(times)}
    fields = xr.map_blocks(draw_fields, plans, [numbers, steps], options, template)
    return fields.assign_coords(coords).rename(name).assign_attrs(long_name="random field", units="1")


def draw_fields(
    plans: xr.DataArray, members: xr.DataArray, steps: xr.DataArray, name: str, seed: int, step: int
) -> xr.DataArray:
    """One block of `random_fields`."""
    plan: TilePlan = unbox(plans)
    numbers = step_numbers(steps["time"].values, step)
    fields = np.full((members.size, steps.size, plans.size), np.nan, np.float32)
    for group in member_groups(members.size, plans.size, steps.size) if plan.located.any() else ():
        drawn = plan.draw(name, seed, members["member"].values[group], numbers)
        for values, field in zip(fields[group], drawn, strict=True):
            values[:, plan.located] = field.at()[:, : plan.located.sum()]
    coords = {**members.coords, **steps.coords}
    return xr.DataArray(
        fields.reshape(*fields.shape[:2], *plans.shape), coords, ("member", "time", *plans.dims)
    )
