"""A fusion's product, for basins and statistics."""

from gpep_dask.case.fusion.schema import FusionCase
from gpep_dask.case.reductions.product import Product, on_land
from gpep_dask.inputs.grids import read_grid


def product(case: FusionCase) -> Product:
    """Each variable's consensus, and its draws if any are kept."""
    return Product(
        on_land(read_grid(case.target, [])),
        case.target.label,
        list(case.variables),
        {name: f"{name}_draws" for name in case.variables if case.settings.draws},
        [name for name, one in case.variables.items() if one.kind == "precipitation"],
    )
