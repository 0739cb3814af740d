"""EnSI-GAP's product, for basins and statistics."""

from gpep_dask.case.ensi_gap.schema import EnsiGapCase
from gpep_dask.case.reductions.product import Product, where_given, with_values
from gpep_dask.inputs.grids import read_grid
from gpep_dask.methods.ensi_gap.products import result_name
from gpep_dask.preparation.formulas import needed_names


def product(case: EnsiGapCase) -> Product:
    """Each variable's mean, and its members if any are drawn."""
    if case.target is None:
        read = needed_names(one.background or name for name, one in case.variables.items())
        grid = where_given(read_grid(case.background, read), read[0])
    else:
        grid = with_values(read_grid(case.target, []), None)
    return Product(
        grid,
        (case.target or case.background).label,
        list(case.variables),
        {name: result_name(name, "members") for name in case.variables if case.ensemble.members},
        [name for name, one in case.variables.items() if one.is_precipitation],
    )
