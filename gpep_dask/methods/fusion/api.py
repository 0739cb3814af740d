"""The public function."""

from collections.abc import Mapping
from typing import Any

import dask
import xarray as xr

from gpep_dask.methods.fusion.model import build_model
from gpep_dask.methods.fusion.problem import Problem
from gpep_dask.methods.fusion.sampler import run_segment
from gpep_dask.methods.fusion.settings import Fusion
from gpep_dask.preparation.arguments import in_one_unit, prepare_field


def fuse(
    products: Mapping[str, xr.DataArray],
    target: xr.Dataset,
    *,
    name: str = "prcp",
    kind: str = "precipitation",
    settings: Fusion | Mapping[str, Any] | None = None,
    time: slice = slice(None),
    seed: int = 0,
    chunks: Mapping[str, int] | None = None,
) -> xr.Dataset:
    """The monthly consensus of gridded products, and each one's discrepancy from it, lazily.

    Each product is the area mean of a shared surface (elevation and a Moran basis, walking in time), plus
    a discrepancy on its own grid, plus noise.

    Parameters
    ----------
    products
        By name, in any units and on any grids. A coordinate `elev` is the product's own elevation. Members
        are averaged, and steps shorter than a month are summed (precipitation) or averaged.
    target
        The grid of the consensus, with `elev` if it is to be a covariate.
    name, kind
        Of the variable. Precipitation is censored at zero.
    settings
        A `Fusion`, or its keys.
    time, seed, chunks
        The months, the seed of the chains, and block lengths by dimension.

    Returns
    -------
    xarray.Dataset
        `<name>`, `<name>_sd`, `<name>_rhat` and `<name>_ess`, and for each product
        `<product>_discrepancy`, with `_sd` and `_seasonal`, on dimensions named after the product.
        They are in the anchor's units, or in mm a month where that is a rate on shorter steps.

    References
    ----------
    Christensen et al. (2019), Frontiers in Earth Science 7, 210.
    """
    prepared = {key: prepare_field(one, kind, f"products.{key}") for key, one in products.items()}
    fields = {key: values for key, (values, _) in prepared.items()}
    problem = Problem.pose(
        in_one_unit(fields, kind), target, name, kind, Fusion.parse(settings or {}, "fusion"), time
    )
    groups = sample_lazily(problem, seed, chunks or {})
    parts = [groups.pop(""), groups.pop("diagnostics")]
    for group, data in groups.items():
        prefix = f"{group.partition('/')[2]}_discrepancy"
        parts.append(data.rename({key: prefix + str(key).removeprefix(name) for key in data.data_vars}))
    result = xr.merge(parts, compat="override", join="exact")
    given = prepared[str(problem.settings.anchor)][1]
    if given is None or (given.is_rate and not given.step.months):  # rates of shorter steps have been summed
        return result
    return result.assign(
        {
            key: given.restored(field, None if key in (name, f"{name}_draws") else 1)
            for key, field in result.data_vars.items()
            if field.attrs.get("units") != "1"
        }
    )


def sample_lazily(problem: Problem, seed: int, chunks: Mapping[str, int]) -> dict[str, xr.Dataset]:
    """All results by group, from chains that run in memory."""
    model = dask.delayed(build_model, pure=True)(problem.shared, dict(problem.products), problem.settings)
    chains: list[list[Any]] = [[] for _ in range(problem.settings.chains)]
    for number, chain in enumerate(chains):
        for segment in range(problem.settings.segments):
            previous = chain[-1] if chain else None
            chain.append(
                dask.delayed(run_segment, pure=True)(
                    model, previous, problem.settings, (seed, number, segment)
                )
            )
    return problem.results(model, chains, chunks)
