"""Finding what an export is to hold: stored members or those drawn again, basins, and elevations."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpep_dask.errors import InputError
from gpep_dask.inputs.grids import read_grid
from gpep_dask.inputs.source import Source
from gpep_dask.numerics.cells import positions, spatial_coords
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.overlap import same_cells
from gpep_dask.numerics.sampling import sample
from gpep_dask.outputs.flag_table import write_flag_table
from gpep_dask.outputs.forcing.metsim import write_metsim
from gpep_dask.outputs.forcing.ngen import write_ngen
from gpep_dask.outputs.forcing.quantities import Quantities
from gpep_dask.outputs.netcdf.export import export_store
from gpep_dask.outputs.selection import Selection
from gpep_dask.outputs.store.folder import Folder
from gpep_dask.outputs.store.status import require_complete
from gpep_dask.outputs.tables import write_basin_tables
from gpep_dask.preparation.times import has_dates, period_slice

_MEMBERS_OF = ("_members", "_draws")
_VALUES_PER_READ = 5_000_000


class Export:
    """Part of a complete store. With `grid`, members that it did not keep are drawn again."""

    def __init__(self, store: Folder, selection: Selection, *, grid: bool) -> None:
        require_complete(store)
        self._store, self._selection, self._grid = store, selection, grid
        self._root = store.open_unchunked("")
        Selection(selection.members).of(self._root, store.label)  # further ones could be drawn, unasked
        self._case: dict[str, Any] = json.loads(self._root.attrs["gpep_dask_case"])
        self._has_basins = "basins" in store.groups() and bool(store.open_unchunked("basins").data_vars)

    @property
    def leaves_out_members(self) -> bool:
        """Whether the store has members that only `grid` would draw."""
        return "member" in self._root.dims and not self._root.data_vars and not self._grid

    def plain(self, folder: Path) -> list[str]:
        """CF NetCDF, and the basins as CSV too."""
        store, selection = self._store, self._selection
        if self._root.data_vars or self._grid:
            product = self._on_target(selection)
        else:  # so that a selection of nothing is refused here too
            inner = "basins" if self._has_basins else "fit"
            if inner in store.groups():
                replace(selection, members=None).of(store.open_unchunked(inner), store.label)
            product = self._root
        written = export_store(store, folder, product, selection)
        if self._has_basins and all(
            (basins := selection.of_group(store.open_unchunked("basins"))).sizes.values()
        ):
            written += write_basin_tables(basins, folder, f"{Path(store.path).stem}_basins")
        if "stations" in store.groups():
            dated = Selection(None, selection.start, selection.end).of_group(store.open_unchunked("stations"))
            written += write_flag_table(dated, folder / f"{Path(store.path).stem}_flags.csv")
        return written

    def forcing(
        self, program: str, folder: Path, chosen: Mapping[str, str], dem: str | None
    ) -> tuple[list[str], dict[str, str]]:
        """A program's files, and the variable that each of its quantities was taken from."""
        store, selection = self._store, self._selection
        undated = replace(selection, start=None, end=None)  # MetSim also needs the days before
        if self._has_basins and not self._grid:
            basins = undated.of(store.open_unchunked("basins"), store.label)
            data = (
                basins.chunk(time=max(_VALUES_PER_READ // basins.sizes["basin"], 1))
                if "time" in basins.dims
                else basins
            )
            data = data.chunk(member=1) if "member" in data.dims else data
        else:
            data = self._on_target(undated)
        if not has_dates(data):
            raise InputError(f"{store.label} has no dates, so it is no model's forcing. Leave out --for.")
        period = period_slice(data, selection.start, selection.end, store.label)
        drawn = {
            name: name + ending for name in map(str, data) for ending in _MEMBERS_OF if name + ending in data
        }
        data = data.assign({name: data[members] for name, members in drawn.items()})
        quantities = Quantities(data, self._case, chosen, store.label)
        if program == "ngen":
            return write_ngen(quantities, period, folder), quantities.used
        return write_metsim(quantities, period, self._elevation(data, dem), folder), quantities.used

    def _on_target(self, selection: Selection) -> xr.Dataset:
        if self._case.get("method") != "ensemble":
            return selection.of(self._store.open(""), self._store.label)
        from gpep_dask.case.ensemble.stored import selected_members

        return selected_members(self._store, selection, {"member": 1})

    def _elevation(self, data: xr.Dataset, dem: str | None) -> xr.DataArray:
        """A store holds the basins' elevations. Those of its cells are read from the case's DEM."""
        if "basin" in data.dims:
            if dem is None and data["basin_elev"].notnull().any():
                return data["basin_elev"].load()
            places, (lat, lon) = data["basin_elev"], (data[f"basin_{one}"].values for one in ("lat", "lon"))
        else:
            lat, lon = positions(data)
            places = xr.DataArray(lat, spatial_coords(data), spatial_dims(data))
        grid = self._dem(dem)
        if "basin" not in data.dims:
            part = grid.isel(self._selection.window(grid, "the DEM"))
            if same_cells(part, places):
                return places.copy(data=part["elev"].values)
        return places.copy(data=sample(grid["elev"], lat.ravel(), lon.ravel()).reshape(np.shape(lat)))

    def _dem(self, path: str | None) -> xr.Dataset:
        named = [self._case.get(key, {}) for key in ("target", "terrain", "background", "model")]
        fault = "its case names no grid with elevations"
        for keys in [{"path": path}] if path else [one for one in named if "path" in one]:
            source = Source(**{key: value for key, value in keys.items() if key in Source.model_fields})
            try:
                if "elev" in (grid := read_grid(source, [])):
                    return grid
                fault = f"{source.label} has none"
            except InputError as error:
                fault = f"its DEM cannot be read ({error})"
        raise InputError(
            f"MetSim needs elevations for {self._store.label}, but {fault}. Name a DEM with --dem."
        )
