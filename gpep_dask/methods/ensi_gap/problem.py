"""One EnSI-GAP problem, and its results as lazy datasets."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import prod

import dask
import dask.array as da
import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, suggestion
from gpep_dask.methods.ensemble.fields import member_block, random_fields
from gpep_dask.methods.ensi_gap import blocks, products
from gpep_dask.methods.ensi_gap.background import (
    GAMMA_PARAMETER,
    NO_CELL,
    at_cells,
    nearest_cells,
    transforms,
)
from gpep_dask.methods.ensi_gap.network import earth_centred, prepare_networks
from gpep_dask.methods.ensi_gap.observations import Sites, analysis_times, gather_sites, heights_of
from gpep_dask.methods.ensi_gap.products import result_name
from gpep_dask.methods.ensi_gap.settings import AnalysedVariable, AnalysisMembers, EnsiGap
from gpep_dask.numerics.axes import FIELD, MEMBER, SCALAR, SITE, STEP, blockwise
from gpep_dask.numerics.cells import in_blocks, positions, spatial_coords, with_grid_mapping, without_coords
from gpep_dask.numerics.layout import spatial_chunks, spatial_dims
from gpep_dask.numerics.steps import seconds
from gpep_dask.numerics.tiles import Tiles
from gpep_dask.preparation.times import Step
from gpep_dask.preparation.units import conversion, stated_units

_TILE = 128
_BACKGROUND_VALUES_PER_TASK = 8_000_000  # bounds a task's memory
_ANALYSES_PER_TASK = 100_000  # bounds its time, and so what an interruption loses
_MOST_STEPS_PER_BLOCK = 24
_MOST_STEPS_TO_CHOOSE_FROM = 96  # one task holds the networks of them all

_CHOICE = "p"  # the axis along `products.CHOICE`


def block_lengths(grid: xr.Dataset, chunks: Mapping[str, int] | None, sites: int = 0) -> dict[str, int]:
    """The steps in a block, and the sides of a tile."""
    tiles = spatial_chunks(grid, _TILE, chunks)
    cells = prod(tiles.values())
    steps = min(
        _BACKGROUND_VALUES_PER_TASK // (grid.sizes.get("member", 1) * (cells + sites)),
        _ANALYSES_PER_TASK // cells,
    )
    return {"time": (chunks or {}).get("time") or int(np.clip(steps, 1, _MOST_STEPS_PER_BLOCK)), **tiles}


class Problem:
    """Checked inputs. The results come in three steps: `at_sites`, `parameters` and `analysis`."""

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
        self.background, self._grid, self._target = background[list(variables)], background, target
        self.times = analysis_times(sources, self.background)
        domain = background if target is None else target
        self.coords = spatial_coords(domain)
        self.sizes = {dim: domain.sizes[dim] for dim in spatial_dims(domain)}
        self.sites = sum(prod(size for dim, size in one.sizes.items() if dim != "time") for one in sources)
        self.tiles = spatial_chunks(domain, _TILE, chunks)
        # The background is read in tiles of its own, and a block of steps must suit both grids.
        lengths = block_lengths(background, chunks, self.sites)
        self.steps_per_block = min(lengths.pop("time"), block_lengths(domain, chunks)["time"])
        self._own_tiles = Tiles({dim: background.sizes[dim] for dim in lengths}, lengths)
        self.members_per_block = (chunks or {}).get("member") or member_block(
            prod(self.tiles.values()), self.steps_per_block
        )

    @property
    def products(self) -> list[str]:
        """The names of the main results."""
        names = (
            result_name(name, field)
            for name, one in self.variables.items()
            for field in products.product_names(one, self.settings)
        )
        return [*names, "idi"] if self.settings.idi else [*names]

    def at_sites(self, time: slice = slice(None)) -> xr.Dataset:
        """All that a tile needs of the rest of the background: its transform, and its values at the sites."""
        fields = {}
        for name, variable in self.variables.items():
            background, sites = self._background(name, time), self._sites(name, time)
            cells, whole = self._cells_of(sites), {"site": sites.lat.size}
            values = at_cells(background, self._own_tiles, cells, Tiles(whole, whole))
            dims = f"{name}_background_member", "time", f"{name}_site"
            fields[result_name(name, "site_background")] = self._labelled(
                name, "site_background", dims, values
            )
            if variable.is_precipitation and self.settings.transform:
                gamma = transforms(background, self.settings)
            else:
                gamma = da.full((2, background.shape[1]), np.nan, chunks=(2, background.chunks[1]))
            for key, values in zip(products.TRANSFORM, gamma, strict=True):
                fields[result_name(name, key)] = self._labelled(name, key, ["time"], values)
                fields[result_name(name, key)].encoding = {"dtype": "float64"}
        return self._dataset(fields, time, {})

    def parameters(self, at_sites: xr.Dataset) -> xr.Dataset:
        """Each variable's parameters, those that are not given chosen from steps all over the period."""
        fields = {}
        for name, variable in self.variables.items():
            keys, networks = variable.chosen_keys(self.settings), []
            if keys:
                networks = [(self._networks(name, at_sites, slice(None), self._steps_to_choose_from()), STEP)]
            choice = blockwise(
                blocks.choose_parameters,
                _CHOICE,
                *networks,
                keys=keys,
                variable=variable,
                settings=variable.applied_to(self.settings),
                new_axes={_CHOICE: len(products.CHOICE)},
                concatenate=True,
                meta=np.empty(0, np.float32),
            )
            for key, value in zip(products.CHOICE, choice, strict=True):
                fields[result_name(name, key)] = self._labelled(name, key, [], value)
        return xr.Dataset(fields)

    def analysis(self, at_sites: xr.Dataset, parameters: xr.Dataset, time: slice = slice(None)) -> xr.Dataset:
        """Products and diagnostics, from `at_sites` of the same steps. `idi` is the first variable's."""
        fields = {}
        for name in self.variables:
            for field, array in self._analyse(name, at_sites, parameters, time).items():
                dims = ("time", *self.sizes)[: array.ndim]
                fields[result_name(name, field)] = self._labelled(name, field, dims, array)
            for key in (result_name(name, key) for key in products.TRANSFORM):
                fields[key] = self._on_steps(at_sites[key], time).astype(np.float32)
        if self.settings.idi:
            fields["idi"] = fields[result_name(next(iter(self.variables)), "idi")]
        return self._dataset(fields, time, self.coords)

    def results(self) -> xr.Dataset:
        """The analysis and the parameters, in one graph."""
        at_sites = self.at_sites()
        parameters = self.parameters(at_sites)
        return self.analysis(at_sites, parameters).assign(without_coords(parameters))

    def members(
        self, analysis: xr.Dataset, numbers: np.ndarray, settings: AnalysisMembers, seed: int
    ) -> xr.Dataset:
        """Members with the analysis's distribution at each point, ordered by correlated random fields."""
        times = None if self.times is None else analysis["time"].values
        lengths = {"member": self.members_per_block, "time": self.steps_per_block, **self.tiles}
        sizes = {"time": 1 if times is None else times.size, **self.sizes}
        fields = {}
        for name, variable in self.variables.items():
            keys = products.parameter_names(variable, self.settings)
            parameters = [
                in_blocks(analysis[result_name(name, key)].variable, sizes, lengths)[None] for key in keys
            ]
            scores = self._random_scores(name, times, numbers, settings, seed, lengths)
            drawn = da.map_blocks(blocks.draw_members, scores, *parameters, keys=keys, meta=scores._meta)
            fields[result_name(name, "members")] = self._labelled(name, "members", ("member", *sizes), drawn)
        result = with_grid_mapping(xr.Dataset(fields, {**self.coords, "member": numbers}))
        return result.isel(time=0) if times is None else result.assign_coords(time=times)

    def _steps_to_choose_from(self) -> np.ndarray:
        """A fixed random sample of the positions on the time axis."""
        room = _BACKGROUND_VALUES_PER_TASK // (self.sites * self.background.sizes.get("member", 1))
        shuffled = np.random.default_rng(0).permutation(self._steps(slice(None)))
        return np.sort(shuffled[: np.clip(room, 1, _MOST_STEPS_TO_CHOOSE_FROM)])

    def _random_scores(
        self,
        name: str,
        times: np.ndarray | None,
        numbers: np.ndarray,
        settings: AnalysisMembers,
        seed: int,
        lengths: Mapping[str, int],
    ) -> da.Array:
        dates = with_step = np.zeros(1, "datetime64[s]") if times is None else times
        if self.times is not None and self.times.size > 1:
            # The fields take their step from the closest two dates, so every part of a run must show them.
            closest = np.diff(seconds(self.times)).argmin()
            with_step = np.union1d(dates, self.times[closest : closest + 2])
        fields = random_fields(
            xr.Dataset(coords=self.coords),
            with_step,
            numbers.tolist(),
            length=settings.length,
            lag1=settings.lag1,
            seed=seed,
            name=name,
            chunks=lengths,
        )
        return fields.sel(time=dates).variable.chunk(lengths).data

    def background_at_target(self, name: str, time: slice = slice(None)) -> da.Array:
        """``(member, step, space)``, in tiles. Temperature is moved to the target's height."""
        background = self._background(name, time)
        if self._target is None:
            return background
        tiles = Tiles(self.sizes, self.tiles)
        values = at_cells(background, self._own_tiles, self._target_cells, tiles)
        if not self.lapse_rate(name):
            return values
        cooling = self._cooling(name, heights_of(self._target, tiles.dims), self._target_cells)
        return values - da.from_array(cooling.astype(np.float32), tiles.chunks)

    def lapse_rate(self, name: str) -> float:
        """In the variable's units per metre; 0 unless it is a temperature whose background has heights."""
        if self.variables[name].kind != "temperature" or "elev" not in self._grid.variables:
            return 0.0
        units = stated_units(self.background[name]) or "K"
        return self.settings.lapse_rate / 1000 * float(conversion("K", units, Step())[0])

    def _cooling(self, name: str, heights: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """From each cell's height to the place's; 0 where either is unknown."""
        rise = heights - heights_of(self._grid, self._own_tiles.dims).flat[cells]
        return self.lapse_rate(name) * np.nan_to_num(np.where(cells == NO_CELL, 0, rise))

    @cached_property
    def _target_cells(self) -> np.ndarray:
        lat, lon = positions(xr.Dataset(coords=self.coords))
        return nearest_cells(self._grid, lat, lon, self.settings.max_offset)

    def _cells_of(self, sites: Sites) -> np.ndarray:
        return nearest_cells(self._grid, sites.lat, sites.lon, self.settings.max_offset)

    def _steps(self, time: slice) -> int:
        return 1 if self.times is None else self.times[time].size

    def _sites(self, name: str, time: slice) -> Sites:
        return gather_sites(
            self.sources, name, None if self.times is None else self.times[time], self.steps_per_block
        )

    def _background(self, name: str, time: slice) -> da.Array:
        members = self.background[name].isel(time=time, missing_dims="ignore").variable
        tiles = self._own_tiles
        sizes = {"member": members.sizes.get("member", 1), "time": self._steps(time)}
        sizes |= dict(zip(tiles.dims, tiles.shape, strict=True))
        return in_blocks(members, sizes, {**sizes, "time": self.steps_per_block, **tiles.lengths})

    def _on_steps(self, field: xr.DataArray, time: slice) -> xr.Variable:
        """A field of `at_sites` in blocks of steps, the steps second if it has members."""
        dims = [dim for dim in field.dims if dim != "time"]
        dims.insert(1 if dims else 0, "time")
        sizes = {dim: self._steps(time) if dim == "time" else field.sizes[dim] for dim in dims}
        values = in_blocks(field.variable, sizes, sizes | {"time": self.steps_per_block})
        return xr.Variable(dims, values, field.attrs)

    def _analyse(
        self, name: str, at_sites: xr.Dataset, parameters: xr.Dataset, time: slice
    ) -> dict[str, da.Array]:
        """Each of a variable's `field_names`, and the count of its observations."""
        variable, space = self.variables[name], Tiles(self.sizes, self.tiles).index
        lat, lon = (in_blocks(self.coords[key], self.sizes, self.tiles) for key in ("lat", "lon"))
        settings, keys = variable.applied_to(self.settings), variable.chosen_keys(self.settings)
        chosen = [(da.asarray(parameters[result_name(name, key)].data), SCALAR) for key in keys]
        networks, background = self._networks(name, at_sites, time), self.background_at_target(name, time)
        names = products.field_names(variable, settings)
        fields = blockwise(
            blocks.analyse_block,
            FIELD + STEP + space,
            (background, MEMBER + STEP + space),
            (lat, space),
            (lon, space),
            (networks, STEP),
            *chosen,
            keys=keys,
            variable=variable,
            settings=settings,
            new_axes={FIELD: len(names)},
            concatenate=True,
            meta=np.empty((0,) * background.ndim, np.float32),
        )
        counts = da.map_blocks(blocks.count_observations, networks, meta=np.empty(0, np.float32))
        return dict(zip(names, fields, strict=True)) | {"observations": counts}

    def _networks(
        self, name: str, at_sites: xr.Dataset, time: slice, steps: np.ndarray | slice = slice(None)
    ) -> da.Array:
        """The `Network` of each of the `steps`, which are positions within `time`."""
        sites = self._sites(name, time)
        background, *gamma = (
            self._on_steps(at_sites[result_name(name, key)], time).data
            for key in ("site_background", *products.TRANSFORM)
        )
        observed = sites.values
        if self.lapse_rate(name):  # reports are moved to the height of their cells
            observed = observed + self._cooling(name, sites.elev, self._cells_of(sites))
        return blockwise(
            prepare_networks,
            STEP,
            (background[:, steps], MEMBER + STEP + SITE),
            (da.stack(gamma)[:, steps], GAMMA_PARAMETER + STEP),
            (observed[steps], STEP + SITE),
            (sites.error_factors[steps], STEP + SITE),
            places=dask.delayed(earth_centred, pure=True)(sites.lat, sites.lon),
            is_station=dask.delayed(sites.is_station, pure=True),
            use_ensemble=self.settings.ensemble,
            is_precipitation=self.variables[name].is_precipitation,
            concatenate=True,
            meta=np.empty(0, object),
        )

    def _labelled(self, name: str, field: str, dims: Sequence[str], array: da.Array) -> xr.Variable:
        units = self.background[name].attrs.get("units")
        return xr.Variable(dims, array, products.field_attributes(name, field, self.variables[name], units))

    def _dataset(self, fields: Mapping[str, xr.Variable], time: slice, coords: Mapping) -> xr.Dataset:
        result = with_grid_mapping(xr.Dataset(fields, coords))
        return result.isel(time=0) if self.times is None else result.assign_coords(time=self.times[time])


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
        fields = (*products.field_names(variable, EnsiGap()), *products.OTHER_FIELDS)
        names = {result_name(name, field) for field in fields}
        if clashes := taken & names:
            raise InputError(f"The variable {name} would overwrite the result {min(clashes)}. Rename it.")
        taken |= names
