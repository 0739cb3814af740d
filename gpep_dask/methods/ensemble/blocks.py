"""All the work for one block of members."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from gpep_dask.methods.ensemble import kernels
from gpep_dask.methods.ensemble.distribution import MOST_NOISE, Distribution
from gpep_dask.methods.ensemble.fields import Field, Structure, TilePlan, member_groups
from gpep_dask.methods.regression.climatology.stored import REGIONS
from gpep_dask.methods.regression.settings import Variable
from gpep_dask.methods.regression.structure import DEPARTURES, FIELD_PARAMETERS, GAUGE_SHARE
from gpep_dask.numerics.expression import Expression
from gpep_dask.numerics.lazy import unbox
from gpep_dask.numerics.steps import step_numbers
from gpep_dask.numerics.vecchia import Covariance

Support = Literal["point", "cell"]

_VALUES_PER_STRIP = 30_000  # of steps that go through all kernels together, and so stay in the cache


@dataclass(frozen=True)
class Drawing:
    """The checked settings of an ensemble."""

    variables: Mapping[str, Variable]
    """Parents before the variables linked to them."""
    derived: Mapping[str, Expression]
    keeps_fields: bool
    step_length: int
    seed: int
    support: Support = "point"

    @property
    def outputs(self) -> list[str]:
        """The names of all that is stored."""
        return [
            *self.variables,
            *self.derived,
            *(f"{name}_rnd" for name in self.variables if self.keeps_fields),
        ]


def field_structures(
    parameters: Mapping[Any, Any], names: list[str], support: Support
) -> dict[str, Structure]:
    """Each variable's correlations, from a fit's parameters."""
    return {name: _structure(parameters, name, support) for name in names}


def _structure(parameters: Mapping[Any, Any], name: str, support: Support) -> Structure:
    length, share, local_length, persistence, lag1 = (
        float(parameters[f"{name}_{key}"]) for key in FIELD_PARAMETERS
    )
    regions: tuple = ()
    if f"{name}_{DEPARTURES}" in parameters:
        regions = tuple(map(tuple, np.hstack([parameters[REGIONS], parameters[f"{name}_{DEPARTURES}"]])))
        if support == "cell":  # what leaves the field is its local part
            noise = min(float(parameters[f"{name}_{GAUGE_SHARE}"]), share, MOST_NOISE)
            share = (share - noise) / (1 - noise)
    return Structure(Covariance(length, share, local_length, regions), lag1, persistence)


def mixing_weights(correlation: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor, also where variables are perfectly correlated."""
    factor = np.zeros_like(correlation, float)
    for j in range(len(correlation)):
        column = correlation[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > 1e-9:
            factor[j:, j] = column / np.sqrt(column[0])
    return factor


def draw_members(
    fit: xr.Dataset, members: xr.DataArray, plans: xr.DataArray, parameters: xr.DataArray, drawing: Drawing
) -> xr.Dataset:
    """Some members of every variable, in one tile over some steps."""
    plan: TilePlan = unbox(plans)
    shape = (members.size, fit.sizes["time"], plans.size)
    outputs = {name: np.empty(shape, np.float32) for name in drawing.outputs}
    if plan.located.any() and any(_has_values(fit[f"{name}_mu"].values) for name in drawing.variables):
        _fill(outputs, fit, members["member"].values, plan, unbox(parameters), drawing)
    else:
        for values in outputs.values():
            values.fill(np.nan)
    return xr.Dataset(
        {
            name: (("member", "time", *plans.dims), values.reshape(*shape[:2], *plans.shape))
            for name, values in outputs.items()
        },
        {"member": members["member"].variable, **{dim: fit[dim].variable for dim in fit.xindexes}},
    )


def _has_values(field: np.ndarray) -> bool:
    return any(not np.isnan(step).all() for step in field)


def _fill(
    outputs: Mapping[str, np.ndarray],
    fit: xr.Dataset,
    members: np.ndarray,
    plan: TilePlan,
    parameters: xr.Dataset,
    drawing: Drawing,
) -> None:
    names, count = list(drawing.variables), int(plan.located.sum())
    cells = slice(None) if plan.located.all() else plan.located
    steps = step_numbers(fit["time"].values, drawing.step_length)
    mixing = mixing_weights(parameters["correlation"].sel(variable=names, linked_variable=names).values)
    distributions = [Distribution(name, drawing.variables[name], fit, cells, parameters) for name in names]
    # Each use of an empirical transform blends its stations' tables anew.
    has_tables = any(one.transform == "ecdf" for one in drawing.variables.values())
    length = steps.size if has_tables else max(_VALUES_PER_STRIP // count, 1)
    strips = [slice(first, first + length) for first in range(0, steps.size, length)]

    def fill_group(group: slice) -> None:
        by_variable = [
            plan.draw(name, drawing.seed, members[group], steps, lasts=one.lasts)
            for name, one in zip(names, distributions, strict=True)
        ]
        for strip in strips:  # first, so that all members find its fit in the cache
            for row, fields in enumerate(zip(*by_variable, strict=True), group.start):
                drawn = _draw_strip(drawing, fields, mixing, distributions, strip)
                for name, values in outputs.items():
                    if count < plan.located.size:
                        values[row, strip] = np.nan
                    values[row, strip][:, cells] = drawn[name][:, :count]

    for group in member_groups(members.size, count, steps.size):
        fill_group(group)


def _draw_strip(
    drawing: Drawing,
    fields: Sequence[Field],
    mixing: np.ndarray,
    distributions: list[Distribution],
    steps: slice,
) -> dict[str, np.ndarray]:
    """One member's outputs over a few steps, as ``(step, cell)``."""
    scores = [field.at(steps, one.lasting(steps)) for field, one in zip(fields, distributions, strict=True)]
    drawn = {}
    for i, name in reversed(list(enumerate(drawing.variables))):  # while those before it are still unmixed
        own = mixing[i, i]
        for j in np.flatnonzero(mixing[i, :i]):
            kernels.mix(scores[i].ravel(), own, scores[j].ravel(), mixing[i, j])
            own = 1.0
        drawn[name] = distributions[i].at(scores[i], steps)
        if drawing.keeps_fields:
            drawn[f"{name}_rnd"] = np.where(np.isnan(drawn[name]), np.nan, scores[i])
    for name, formula in drawing.derived.items():
        drawn[name] = formula.evaluate(drawn)
    return drawn
