"""A correction's product, for basins and statistics."""

from gpep_dask.case.correction.schema import CorrectionCase
from gpep_dask.case.reductions.product import Product, where_given
from gpep_dask.inputs.grids import read_grid
from gpep_dask.preparation.formulas import needed_names


def product(case: CorrectionCase) -> Product:
    """The corrected variables, on the model's cells and with its members."""
    read = needed_names(one.model or one.expression or name for name, one in case.variables.items())
    model = read_grid(case.model, read)
    has_members = model.sizes.get("member", 1) > 1
    return Product(
        where_given(model, read[0]),
        case.model.label,
        [] if has_members else list(case.variables),
        {name: name for name in case.variables if has_members},
        [name for name, one in case.variables.items() if one.kind == "precipitation"],
    )
