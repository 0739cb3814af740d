"""TIER's product, for basins."""

import xarray as xr

from gpep_dask.case.reductions.product import Product, with_values
from gpep_dask.case.tier.schema import TierCase
from gpep_dask.inputs.grids import read_grid
from gpep_dask.methods.tier.geometry import LAND, Frame
from gpep_dask.methods.tier.terrain import land_and_sea
from gpep_dask.preparation.sea import FROM_BATHYMETRY


def product(case: TierCase) -> Product:
    """Each variable's estimate, on land."""
    target = read_grid(case.target)
    if case.tier.sea_level is not None and "mask" in target and FROM_BATHYMETRY in target["mask"].attrs:
        target = target.drop_vars("mask")
    frame = Frame.of(target)
    land = xr.Variable(frame.dims, land_and_sea(target, frame, case.tier)[1] == LAND)
    return Product(with_values(target, land), case.target.label, list(case.variables))
