"""One EnSI-GAP problem, and its results as lazy datasets."""

from collections.abc import Mapping, Sequence
from math import prod

import dask
import dask.array as da
import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, suggestion
from gpep_dask.methods.ensemble.fields import member_block, random_fields
from gpep_dask.methods.ensi_gap import products
from gpep_dask.methods.ensi_gap.analysis import analyse_tile
from gpep_dask.methods.ensi_gap.distributions import distribution_of
from gpep_dask.methods.ensi_gap.network import at_cells, earth_centred, nearest_cells, prepare_networks
from gpep_dask.methods.ensi_gap.observations import analysis_times, gather_sites
from gpep_dask.methods.ensi_gap.products import result_name
from gpep_dask.methods.ensi_gap.settings import AnalysedVariable, AnalysisMembers, EnsiGap
from gpep_dask.numerics.cells import in_blocks, spatial_coords
from gpep_dask.numerics.layout import spatial_chunks, spatial_dims
from gpep_dask.numerics.steps import seconds

TILE = 128

_BACKGROUND_VALUES_PER_TASK = 32_000_000
_ANALYSES_PER_TASK = 100_000
_MOST_STEPS_PER_BLOCK = 24


class Problem:
    """Checked inputs."""

    def __init__(
        self,
        sources: Sequence[xr.Dataset],
        background: xr.Dataset,
        variables: Mapping[str, AnalysedVariable],
        settings: EnsiGap,
        target: xr.Dataset | None = None,
        chunks: Mapping[str, int] | None = None,
    ) -> None:
        _check_variables(sources, background, variables)
        self.sources, self.variables, self.settings = sources, variables, settings
        self.background = background[list(variables)]
        self.times = analysis_times(sources, self.background)
        self._grid = xr.Dataset(coords=spatial_coords(background))
        self._is_resampled = target is not None
        domain = background if target is None else target
        self.coords, self.sizes = (
            spatial_coords(domain),
            {dim: domain.sizes[dim] for dim in spatial_dims(domain)},
        )
        self.tiles = spatial_chunks(domain, TILE, chunks)
        self.values_per_step = prod(size for dim, size in self.background.sizes.items() if dim != "time")
        steps = min(
            _BACKGROUND_VALUES_PER_TASK // self.values_per_step,
            _ANALYSES_PER_TASK // prod(self.tiles.values()),
        )
        self.steps_per_block = (chunks or {}).get("time") or int(np.clip(steps, 1, _MOST_STEPS_PER_BLOCK))
        self.members_per_block = (chunks or {}).get("member") or member_block(
            prod(self.tiles.values()), self.steps_per_block
        )

    @property
    def products(self) -> list[str]:
        """The names of the main results."""
        names = (
            result_name(name, field)
            for name, one in self.variables.items()
            for field in products.product_names(one)
        )
        return [*names, "idi"] if self.settings.idi else [*names]

    def analysis(self, time: slice = slice(None)) -> xr.Dataset:
        """Products and diagnostics. `idi` is that of the first variable."""
        times = None if self.times is None else self.times[time]
        fields = {}
        for name in self.variables:
            for field, array in self._analyse(name, time, times).items():
                fields[result_name(name, field)] = self._labelled(
                    name, field, ("time", *self.sizes)[: array.ndim], array
                )
        if self.settings.idi:
            fields["idi"] = fields[result_name(next(iter(self.variables)), "idi")]
        return self._dataset(fields, times)

    def members(
        self, analysis: xr.Dataset, numbers: np.ndarray, settings: AnalysisMembers, seed: int
    ) -> xr.Dataset:
        """Members with the analysis's distribution at each point, ordered by correlated random fields."""
        times = None if self.times is None else analysis["time"].values
        blocks = {"member": self.members_per_block, "time": self.steps_per_block, **self.tiles}
        sizes = {"time": 1 if times is None else times.size, **self.sizes}
        fields = {}
        for name, variable in self.variables.items():
            keys = products.parameter_names(variable)
            parameters = [
                in_blocks(analysis[result_name(name, key)].variable, sizes, blocks)[None] for key in keys
            ]
            scores = self._random_scores(name, times, numbers, settings, seed, blocks)
            drawn = da.map_blocks(draw_members, scores, *parameters, keys=keys, meta=scores._meta)
            fields[result_name(name, "members")] = self._labelled(name, "members", ("member", *sizes), drawn)
        return self._dataset(fields, times).assign_coords(member=numbers)

    def _random_scores(
        self,
        name: str,
        times: np.ndarray | None,
        numbers: np.ndarray,
        settings: AnalysisMembers,
        seed: int,
        blocks: Mapping[str, int],
    ) -> da.Array:
        dates = with_step = np.zeros(1, "datetime64[s]") if times is None else times
        if self.times is not None and self.times.size > 1:
            # The fields take their step from the closest two dates, so every part of a run must show them.
            closest = np.diff(seconds(self.times)).argmin()
            with_step = np.union1d(dates, self.times[closest : closest + 2])
        options = {
            "length": settings.length,
            "lag1": settings.lag1,
            "seed": seed,
            "name": name,
            "chunks": blocks,
        }
        fields = random_fields(xr.Dataset(coords=self.coords), with_step, numbers, **options)  # type: ignore[arg-type]
        return fields.sel(time=dates).variable.chunk(blocks).data

    def background_at_target(self, name: str, time: slice = slice(None)) -> da.Array:
        """``(member, step, space)``, in tiles."""
        if not self._is_resampled:
            return self._background(name, time, self.tiles)
        whole, (lat, lon) = self._background(name, time, {}), self._positions()
        own, space, grid = "ab"[: whole.ndim - 2], "yx"[: lat.ndim], dask.delayed(self._grid, pure=True)
        cells = da.map_blocks(
            nearest_cells, grid, lat, lon, self.settings.max_offset, meta=lat._meta.astype(int)
        )
        return da.blockwise(
            at_cells, "mt" + space, whole, "mt" + own, cells, space,
            concatenate=True, meta=np.empty((0,) * (2 + lat.ndim)),
        )  # fmt: skip

    def _background(self, name: str, time: slice, tiles: Mapping[str, int]) -> da.Array:
        members = self.background[name].isel(time=time, missing_dims="ignore").variable
        sizes = {
            "member": members.sizes.get("member", 1),
            "time": 1 if self.times is None else self.times[time].size,
        }
        sizes |= {dim: self._grid.sizes[dim] for dim in spatial_dims(self._grid)}
        return in_blocks(members, sizes, {**sizes, "time": self.steps_per_block, **tiles})

    def _positions(self) -> list[da.Array]:
        return [in_blocks(self.coords[key], self.sizes, self.tiles) for key in ("lat", "lon")]

    def _analyse(self, name: str, time: slice, times: np.ndarray | None) -> dict[str, da.Array]:
        variable, (lat, lon) = self.variables[name], self._positions()
        settings, space = variable.applied_to(self.settings), "yx"[: lat.ndim]
        networks = self._networks(name, self._background(name, time, {}), times, settings)
        tiled = self.background_at_target(name, time)
        names = products.field_names(variable, settings)
        fields = da.blockwise(
            analyse_tile, "ft" + space, tiled, "mt" + space, lat, space, lon, space, networks, "t",
            variable=variable, settings=settings, new_axes={"f": len(names)}, concatenate=True,
            meta=np.empty((0,) * tiled.ndim, np.float32),
        )  # fmt: skip
        summary = da.map_blocks(
            summarise_networks,
            networks,
            new_axis=0,
            chunks=((3,), *networks.chunks),
            meta=np.empty((0, 0), "f4"),
        )
        return dict(zip(names, fields, strict=True)) | dict(
            zip(products.STEP_DIAGNOSTICS, summary, strict=True)
        )

    def _networks(self, name: str, whole: da.Array, times: np.ndarray | None, settings: EnsiGap) -> da.Array:
        """One task for each block of steps sees the whole domain, so the transform knows no tiles."""
        sites = gather_sites(self.sources, name, times, self.steps_per_block)
        cells = dask.delayed(nearest_cells, pure=True)(self._grid, sites.lat, sites.lon, settings.max_offset)
        return da.blockwise(
            prepare_networks, "t", whole, "mtab"[: whole.ndim], sites.values, "ts", sites.error_factors, "ts",
            places=dask.delayed(earth_centred, pure=True)(sites.lat, sites.lon),
            cells=cells, settings=settings, is_precipitation=self.variables[name].is_precipitation,
            concatenate=True, meta=np.empty(0, object),
        )  # fmt: skip

    def _labelled(self, name: str, field: str, dims: Sequence[str], array: da.Array) -> xr.Variable:
        units = self.background[name].attrs.get("units")
        return xr.Variable(dims, array, products.field_attributes(name, field, self.variables[name], units))

    def _dataset(self, fields: Mapping[str, xr.Variable], times: np.ndarray | None) -> xr.Dataset:
        result = xr.Dataset(fields, self.coords)
        return result.isel(time=0) if times is None else result.assign_coords(time=times)


def summarise_networks(networks: np.ndarray) -> np.ndarray:
    """`STEP_DIAGNOSTICS` by step."""
    return np.array([(one.transform.shape, one.transform.rate, one.tree.n) for one in networks], np.float32).T


def draw_members(scores: np.ndarray, *parameters: np.ndarray, keys: Sequence[str]) -> np.ndarray:
    """The analysis's quantiles at standard normal `scores`."""
    return distribution_of(dict(zip(keys, parameters, strict=True))).at_score(scores).astype(np.float32)


def _check_variables(
    sources: Sequence[xr.Dataset], background: xr.Dataset, variables: Mapping[str, AnalysedVariable]
) -> None:
    space, taken = set(spatial_dims(background)), {"idi", "time", "member", *background.coords}
    for name, variable in variables.items():
        observed = {key for one in sources for key in one.data_vars}
        for role, held in (("background holds", background.data_vars), ("observations hold", observed)):
            if name not in held:
                raise InputError(f"The {role} no {name!r}. {suggestion(name, held)}")
        if set(background[name].dims) - {"member", "time"} != space:
            raise InputError(
                f"The background of {name} is on {background[name].dims}; it may have only member, time and "
                "space. Select one level, or name its ensemble dimension with names.member."
            )
        fields = (*products.field_names(variable, EnsiGap()), *products.STEP_DIAGNOSTICS, "members")
        if clashes := taken & (names := {result_name(name, field) for field in fields}):
            raise InputError(f"The variable {name} would overwrite the result {min(clashes)}. Rename it.")
        taken |= names
