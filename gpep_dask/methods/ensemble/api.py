"""The public function."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from gpep_dask.calls import repeatable
from gpep_dask.errors import InputError
from gpep_dask.methods.ensemble.blocks import Drawing, Support, draw_members, field_structures
from gpep_dask.methods.ensemble.distribution import TAIL_SIGNS
from gpep_dask.methods.ensemble.fields import (
    TILE,
    TIME_BLOCK,
    Within,
    labels,
    member_block,
    member_numbers,
    tile_plans,
)
from gpep_dask.methods.regression.climatology.stored import NORMAL_STATION
from gpep_dask.methods.regression.given_units import fit_in_working_units
from gpep_dask.methods.regression.settings import Variable
from gpep_dask.methods.regression.structure import parents_first
from gpep_dask.numerics.expression import Expression
from gpep_dask.numerics.layout import spatial_chunks, spatial_dims
from gpep_dask.numerics.lazy import as_argument, blank, shared

MEMBER_ATTRS = {"standard_name": "realization", "long_name": "ensemble member"}


@repeatable()
def ensemble(
    fit: xr.Dataset,
    members: int | Sequence[int] = 10,
    *,
    seed: int = 0,
    derived: Mapping[str, str] | None = None,
    keep_fields: bool = False,
    support: Support = "point",
    chunks: Mapping[str, int] | None = None,
) -> xr.Dataset:
    """Draw members from a fit, lazily.

    With R a correlated standard normal field, a member is ``inverse(mu + sigma * R)`` within the
    variable's bounds. With occurrence it is zero unless ``Phi(R) > 1 - poe``, and that upper part of R is
    stretched over the whole normal distribution. Kriging's tails then bend towards `<var>_tail_low` and
    `<var>_tail_high`, and the share `<var>_lasting_share` of R's variance is constant in time.

    Parameters
    ----------
    fit
        From `regress`, or the `fit` group of a store; any of its dates.
    members
        A count, or the members' numbers. A member does not depend on which others are drawn.
    seed
        Seeds the random fields.
    derived
        Further outputs as formulas, such as ``{"tmin": "tmean - trange / 2"}``.
    keep_fields
        Also return each R, as `<var>_rnd`.
    support
        `point` gives what a gauge in the cell would measure, and `cell` the cell's mean.
    chunks
        Block lengths by dimension. They do not change the result.

    Returns
    -------
    xarray.Dataset
        Each variable on ``(member, time, space)``.

    Raises
    ------
    InputError
        If `fit` is no fit with a time dimension, a formula names an unknown variable, `members` is neither
        a positive count nor distinct whole numbers, or cell means are asked of a fit that is not kriging's.

    See Also
    --------
    regress : Make the fit.
    member_statistics : Summarise the members.
    basin_means : Average them over polygons.

    Examples
    --------
    With the files of ``gpep-dask demo ensemble --output demo``:

    >>> import gpep_dask
    >>> stations = gpep_dask.open_stations("demo/stations.csv")
    >>> dem = gpep_dask.open_grid("demo/dem.nc")
    >>> days = slice("2021-03-01", "2021-03-05")
    >>> variables = {"prcp": "precipitation"}
    >>> fit = gpep_dask.regress(stations, dem, variables, estimator="local-regression", time=days)
    >>> members = gpep_dask.ensemble(fit, 3, seed=1)
    >>> dict(members["prcp"].sizes)
    {'member': 3, 'time': 5, 'lat': 80, 'lon': 100}
    >>> float(members["prcp"].min())
    0.0
    """
    return ensemble_within(None, fit, members, seed, derived or {}, keep_fields, support, chunks)


def ensemble_within(
    within: Within | None,
    fit: xr.Dataset,
    members: int | Sequence[int],
    seed: int,
    derived: Mapping[str, str],
    keep_fields: bool,
    support: Support,
    chunks: Mapping[str, int] | None,
) -> xr.Dataset:
    """As `ensemble`, also for a fit of only some of a target's cells."""
    drawing = _drawing(fit, derived, keep_fields, seed, support)
    working, given = fit_in_working_units(fit)
    if not given:
        return _members(fit, members, drawing, chunks, within)
    result = _members(working, members, replace(drawing, derived={}), chunks, within)
    result = result.assign(
        {name: units.restored(result[name]) for name, units in given.items() if name in result}
    )
    for name, formula in drawing.derived.items():  # formulas are written for the caller's units
        values = formula.evaluate(result).astype(np.float32).drop_attrs(deep=False)
        result[name] = values.assign_attrs(_attributes(name, fit, drawing))
    return result


def _members(
    fit: xr.Dataset,
    members: int | Sequence[int],
    drawing: Drawing,
    chunks: Mapping[str, int] | None,
    within: Within | None,
) -> xr.Dataset:
    dims, chosen = spatial_dims(fit), dict(chunks or {})
    suffixes = (
        "_mu",
        "_sigma",
        "_poe",
        "_max",
        "_lasting_share",
        *TAIL_SIGNS,
        *["_noise_share"] * (drawing.support == "cell"),
    )
    needed = [name + suffix for name in drawing.variables for suffix in suffixes if name + suffix in fit]
    sizes = {"time": chosen.get("time", TIME_BLOCK), **spatial_chunks(fit, TILE, chosen)}
    positions = {name: fit[name].variable for name in ("time", "lat", "lon")}
    fields = (
        xr.Dataset({name: fit[name].variable for name in needed}, positions)
        .transpose("time", *dims)
        .chunk(sizes)
    )
    layout = fields[needed[0]].chunksizes
    default_block = member_block(int(np.prod([layout[dim][0] for dim in dims])), layout["time"][0])
    numbers = labels("member", member_numbers(members), chosen.get("member", default_block))
    parameters = as_argument(fit.drop_dims(["time", *dims, NORMAL_STATION], errors="ignore"))
    structures = dask.delayed(field_structures, pure=True)(
        parameters, list(drawing.variables), drawing.support
    )
    template = xr.Dataset(
        {
            name: blank({**numbers.chunksizes, **layout}, **_attributes(name, fit, drawing))
            for name in drawing.outputs
        },
        {"member": numbers["member"].variable, **{dim: fields[dim].variable for dim in fields.xindexes}},
    )
    arguments = [numbers, tile_plans(fit, layout, shared(structures), within), shared(parameters)]
    result = xr.map_blocks(draw_members, fields, arguments, {"drawing": drawing}, template)
    result["member"].attrs = dict(MEMBER_ATTRS)
    return result.assign_coords(fit[needed[0]].coords)


def check_derived(derived: Mapping[str, str], drawn: Sequence[str]) -> dict[str, Expression]:
    """Parse formulas of the drawn variables and of earlier formulas."""
    formulas: dict[str, Expression] = {}
    for name, text in derived.items():
        formula, known = Expression(text), [*drawn, *formulas]
        if name in known or not formula.names or not set(formula.names) <= set(known):
            raise InputError(
                f"Cannot derive {name} = {text!r}: it needs a new name and a formula of {', '.join(known)}."
            )
        formulas[name] = formula
    return formulas


def check_support(support: str, knows_noise: bool) -> None:
    """Cell means need an estimator that tells a gauge's own noise from the rest of its error."""
    if support not in ("point", "cell"):
        raise InputError(f'support must be "point" or "cell", not {support!r}.')
    if support == "cell" and not knows_noise:
        raise InputError(
            'support = "cell" needs a fit by kriging of estimator.edition 2 or later, which tells how much '
            'of the error is a gauge\'s own. Use that estimator, in a new store, or support = "point".'
        )


def _drawing(
    fit: xr.Dataset, derived: Mapping[str, str], keeps_fields: bool, seed: int, support: Support
) -> Drawing:
    if "correlation" not in fit or "time" not in fit.dims or not fit.sizes["variable"]:
        raise InputError(
            "This is not a fit with variables to draw. Pass what regress returned, with its time dimension, "
            'or xarray.open_zarr(STORE, group="fit").'
        )
    attrs = {str(name): fit[f"{name}_mu"].attrs for name in fit["variable"].values}
    variables = {name: Variable.model_validate_json(one["settings"]) for name, one in attrs.items()}
    check_support(support, all(f"{name}_noise_share" in fit for name in variables))
    ordered = {name: variables[name] for name in parents_first(variables)}
    step = int(next(iter(attrs.values()))["step_seconds"])
    return Drawing(ordered, check_derived(derived, list(ordered)), keeps_fields, step, seed, support)


def _attributes(name: str, fit: xr.Dataset, drawing: Drawing) -> dict[str, Any]:
    attrs: dict[str, Any] = {"grid_mapping": "crs"} if "crs" in fit.coords else {}
    if name not in drawing.variables and name not in drawing.derived:
        return {**attrs, "long_name": f"random field of {name.removesuffix('_rnd')}", "units": "1"}
    if drawing.support == "cell":
        attrs["cell_methods"] = "area: mean"
    sources = drawing.derived[name].names if name in drawing.derived else [name]
    units = {fit[source].attrs.get("units") if source in fit else None for source in sources}
    if len(units) == 1 and None not in units:
        attrs["units"] = units.pop()
    return {**attrs, "long_name": drawing.derived[name].text if name in drawing.derived else name}
