"""Reading and checking what a fusion case names."""

from gpep_dask.case.fusion.schema import FusionCase
from gpep_dask.errors import InputError
from gpep_dask.inputs.grids import read_grid
from gpep_dask.methods.fusion.problem import Problem
from gpep_dask.preparation.formulas import needed_names
from gpep_dask.preparation.quality import describe_grid
from gpep_dask.preparation.times import period_slice
from gpep_dask.preparation.variables import derive


def read_problems(case: FusionCase) -> tuple[list[Problem], list[str]]:
    """Each variable's problem, and what was understood."""
    target = read_grid(case.target, [])
    summary, problems = [describe_grid(target, "target", case.target.label)], []
    for name, variable in case.variables.items():
        products = {}
        for key, source in case.products.items():
            if isinstance(source.expression, str) and len(case.variables) > 1:
                raise InputError(
                    f"products.{key}.from names one variable, but the case has several. "
                    "Make it a table by variable."
                )
            grid = read_grid(source, needed_names([source.origin(name)]))
            period_slice(grid, None, None, source.label)
            values = derive(grid, source.origin(name), source.label, variable.kind)
            products[key] = values.assign_coords(elev=grid["elev"].variable) if "elev" in grid else values
            summary.append(describe_grid(products[key].to_dataset(name=name), key, source.label))
        problem = Problem.pose(
            products, target, name, variable.kind, case.fusion, slice(case.time.start, case.time.end)
        )
        _check_sizes(problem, variable.kind, case)
        problems.append(problem)
        summary.append(
            f"{name}: {problem.times.size} months on a shared grid of {dict(problem.shared.sizes)}, "
            f"anchored to {problem.settings.anchor}"
        )
    return problems, summary


def _check_sizes(problem: Problem, kind: str, case: FusionCase) -> None:
    """A product in mislabelled units would pass for one with a huge discrepancy."""
    means = {
        key: float(product["values"].mean().compute(scheduler="synchronous"))
        for key, product in problem.products.items()
    }
    anchor = str(problem.settings.anchor)
    for key, mean in means.items():
        label = case.products[key].label
        if mean != mean:
            raise InputError(
                f"{label} has no complete month of {problem.name} over the target in this period. "
                "Leave it out."
            )
        if kind == "precipitation" and min(mean, means[anchor]) > 0 and not 1 / 8 < mean / means[anchor] < 8:
            raise InputError(
                f"{label} averages {mean:.3g} mm a month, but {anchor} {means[anchor]:.3g}. "
                "The units of one must be "
                f'mislabelled: set them, such as products.{key}.units = "m/day".'
            )
