"""Training and applying as lazy datasets, block by block over tiles and months."""

import json
from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, warn
from gpep_dask.methods.correction import blocks
from gpep_dask.methods.correction.evidence import best_strengths, full_strengths, harmless_strengths
from gpep_dask.methods.correction.margins import LEVELS
from gpep_dask.methods.correction.notices import DIAGNOSTICS
from gpep_dask.methods.correction.recipe import Calendar, Cells, Recipe
from gpep_dask.methods.correction.settings import Correction
from gpep_dask.methods.correction.strengths import DEPENDENCES
from gpep_dask.methods.correction.tiling import Tiling
from gpep_dask.numerics.cells import in_blocks, spatial_coords
from gpep_dask.numerics.overlap import onto_grid
from gpep_dask.numerics.steps import month_numbers, step_length, step_numbers
from gpep_dask.numerics.tiles import boxed_blocks, one_each

_RECORD_YEARS = (10, 20)  # a record shorter than each borrows one more month on either side
_SHORT_RECORD_YEARS = 5
_SETTINGS = "correction"
_REVISION = 2  # the first release recorded none
_UNRECORDED_AT_FIRST = {"tail_limit", "dependence"}


def trained(
    model: xr.Dataset,
    reference: xr.Dataset,
    kinds: Mapping[str, str],
    *,
    settings: Correction,
    time: slice,
    seed: int,
    chunks: Mapping[str, int] | None,
    first_release: bool = False,
) -> xr.Dataset:
    """The fit of checked inputs. `first_release` finishes a store that it began."""
    sources = [model, xr.Dataset({name: onto_grid(reference[name], model) for name in kinds})]
    calendars = [_calendar(model, time, "model"), _calendar(reference, time, "reference")]
    season = _season(calendars, settings)
    if settings.name != "spcde":
        settings, season = settings.model_copy(update={"neighbours": 0, "lag": False}), 0
    recipe = Recipe(_wet(kinds), settings, seed, season, first_release, first_release)
    tiling = Tiling(model, recipe, chunks)
    months, space = _training_months(calendars, season), tiling.index
    series = [
        item
        for source, index in zip(sources, ("ab", "cd"), strict=True)
        for name in kinds
        for item in (_series(source[name], tiling, -1), index + space)
    ]
    held = boxed_blocks(blocks.training_rows, "k" + space, months, "k", *series, recipe=recipe)
    tiles = _with_cells(held, tiling, tiling.with_parents(), recipe)
    fitted = boxed_blocks(
        blocks.train_tile, "k" + space, tiles[0], "k" + space, tiles[1], space, months, "k", recipe=recipe
    )
    coords = {"month": np.arange(1, 13), "source": np.array(["model", "reference"], object), "level": LEVELS}
    fit = xr.Dataset(
        {key: _parameter(fitted, key, dims, tiling) for key, dims in recipe.shapes().items()},
        coords | spatial_coords(model),
    )
    for name in kinds:
        stated = {key: value for key, value in reference[name].attrs.items() if key == "units"}
        fit[f"{name}_baseline"].attrs, fit[f"{name}_quantiles"].attrs = stated, dict(stated)
    if settings.name == "spcde" and settings.dependence == "cross-validated" and not first_release:
        fit = fit.assign(strength=_strengths(held, months, tiling, recipe))
    options = settings.model_dump(exclude=_UNRECORDED_AT_FIRST if first_release else None)
    record = {"variables": dict(kinds), "settings": options, "seed": seed}
    return fit.assign_attrs(
        {_SETTINGS: json.dumps(record | ({} if first_release else {"revision": _REVISION}))}
    )


def trained_on(fit: xr.Dataset) -> tuple[dict[str, str], Recipe]:
    """A fit's variables with their kinds, and its settings."""
    if _SETTINGS not in fit.attrs:
        raise InputError(
            "This is no trained correction. "
            'Pass what train_correction returned, or the group "fit" of its store.'
        )
    stored = json.loads(fit.attrs[_SETTINGS])
    kinds, settings = stored["variables"], Correction(**stored["settings"])
    return kinds, Recipe(_wet(kinds), settings, stored["seed"], early_fit="revision" not in stored)


def corrected(
    fit: xr.Dataset,
    model: xr.Dataset,
    recipe: Recipe,
    time: slice,
    chunks: Mapping[str, int] | None,
    *,
    diagnostics: bool,
) -> xr.Dataset:
    """The corrected model. Without `diagnostics`, its blocks warn of what those would show."""
    calendar, tiling = _calendar(model, time, "model"), Tiling(model, recipe, chunks)
    months, space = _corrected_months(fit, model, calendar, tiling, recipe), tiling.index
    order = one_each([np.argsort(np.argsort(calendar.months[calendar.chosen], kind="stable"))], ())
    lat, lon = (da.from_array(one, tiling.chunks) for one in (tiling.lat, tiling.lon))
    mapping, fields = {"grid_mapping": "crs"} if "crs" in model.coords else {}, {}
    for v, name in enumerate(recipe.variables):
        values = _over_tiles(
            blocks.in_time_order, "mt", tiling, months, "km" + space, lat, space, lon, space, order, "",
            new_axes={"t": int(calendar.chosen.sum())}, v=v, warning_of=None if diagnostics else name,
        )  # fmt: skip
        attrs = {"long_name": f"corrected {name}", **fit[f"{name}_baseline"].attrs, **mapping}
        fields[name] = ("member", "time", *tiling.dims), values, attrs
        for key, meaning in DIAGNOSTICS.items() if diagnostics else ():
            counts = _over_tiles(
                blocks.diagnostic_of, "m", tiling, months, "km" + space, lat, space, key=key, v=v
            )
            attrs = {"long_name": f"{name}: {meaning}", "units": "1", **mapping}
            fields[f"{name}_{key}"] = ("member", *tiling.dims), counts, attrs
    result = xr.Dataset(fields, {"time": model["time"].values[calendar.chosen], **spatial_coords(model)})
    members = _members(model, recipe)
    return result.isel(member=0) if members is None else result.assign_coords(member=members)


def _corrected_months(
    fit: xr.Dataset, model: xr.Dataset, calendar: Calendar, tiling: Tiling, recipe: Recipe
) -> da.Array:
    """Boxes ``(month, member, tiles)``."""
    numbers, space = np.unique(calendar.months[calendar.chosen]).tolist(), tiling.index
    rows = [calendar.for_applying(month) for month in numbers]
    months = one_each(
        [(month, one, calendar.take(one)) for month, one in zip(numbers, rows, strict=True)], (len(numbers),)
    )
    members = _members(model, recipe)
    labels = [1] if members is None else members.tolist()
    arrays: list[Any] = []
    for name in recipe.variables:
        arrays += _series(model[name], tiling, 1), "mt" + space
    for key, dims in recipe.shapes().items():
        sizes = {"month": 12, **dims, **dict(zip(tiling.dims, tiling.shape, strict=True))}
        parameter = in_blocks(fit[key].variable, sizes, sizes | {"month": 1} | tiling.lengths)
        arrays += parameter.blocks[numbers], ("k", *dims, *space)
    held = boxed_blocks(blocks.applying_rows, "km" + space, months, "k", *arrays, recipe=recipe)
    held, cells = _with_cells(held, tiling, tiling.with_ancestors(), recipe)
    strengths = fit["strength"].variable.chunk(-1).data if "strength" in fit else full_strengths(recipe)
    streams = one_each([() if label == 1 else (f"member {label}",) for label in labels], (len(labels),))
    return boxed_blocks(
        blocks.correct_tile, "km" + space, held, "km" + space, da.asarray(strengths), "vd", cells, space,
        months, "k", streams, "m", recipe=recipe,
    )  # fmt: skip


def _training_months(calendars: list[Calendar], season: int) -> da.Array:
    """Boxes of each month's number, its rows in each source, and their calendars."""
    months = []
    for month in range(12):
        rows = [one.for_training(month, season) for one in calendars]
        months.append((month, rows, [one.take(part) for one, part in zip(calendars, rows, strict=True)]))
    return one_each(months, (12,))


def _strengths(held: da.Array, months: da.Array, tiling: Tiling, recipe: Recipe) -> xr.DataArray:
    patches = tiling.patches()
    gathered = tiling.gather(held, [one.ids for one in patches], (len(patches),))
    cells = one_each(patches, (len(patches),))
    trials = boxed_blocks(blocks.train_patch, "kp", gathered, "kp", cells, "p", months, "k", recipe=recipe)
    strengths = da.asarray(full_strengths(recipe))
    for rule in (best_strengths, harmless_strengths):
        sums = boxed_blocks(blocks.try_strengths, "kp", trials, "kp", strengths, "vd")
        strengths = da.blockwise(
            blocks.revise_strengths, "vd", sums, "kp", strengths, "vd",
            rule=rule, concatenate=True, meta=np.empty((0, 0), np.float32),
        )  # fmt: skip
    labels = {"variable": list(recipe.variables), "dependence": DEPENDENCES}
    return xr.DataArray(
        strengths,
        {dim: np.array(names, object) for dim, names in labels.items()},
        attrs={"long_name": "share of each dependence that is corrected", "units": "1"},
    )


def _with_cells(
    held: da.Array, tiling: Tiling, cells: list[Cells], recipe: Recipe
) -> tuple[da.Array, da.Array]:
    """What each tile's task reads, and its `Cells`."""
    if recipe.settings.neighbours:
        held = tiling.gather(held, [one.ids for one in cells], tiling.counts)
    return held, one_each(cells, tiling.counts)


def _parameter(fitted: da.Array, key: str, dims: Mapping[str, int], tiling: Tiling) -> xr.Variable:
    values = _over_tiles(
        blocks.parameter_of, ("k", *dims), tiling, fitted, "k" + tiling.index, new_axes=dict(dims), key=key
    )
    return xr.Variable(("month", *dims, *tiling.dims), values)


def _over_tiles(function: Any, leading: Any, tiling: Tiling, *pairs: Any, **options: Any) -> da.Array:
    """``blockwise`` from boxes to float32 values on the cells."""
    index = (*leading, *tiling.index)
    return da.blockwise(
        function, index, *pairs, adjust_chunks=dict(zip(tiling.index, tiling.chunks, strict=True)),
        align_arrays=False, concatenate=True, meta=np.empty((0,) * len(index), np.float32), **options,
    )  # fmt: skip


def _series(values: xr.DataArray, tiling: Tiling, members: int) -> da.Array:
    """``(member, step, space)`` in tiles of whole records."""
    sizes = {"member": values.sizes.get("member", 1)} | {
        dim: values.sizes[dim] for dim in ("time", *tiling.dims)
    }
    return in_blocks(values.variable, sizes, {"member": members, "time": -1, **tiling.lengths})


def _members(model: xr.Dataset, recipe: Recipe) -> np.ndarray | None:
    if not any("member" in model[name].dims for name in recipe.variables):
        return None
    return model["member"].values if "member" in model.coords else np.arange(1, model.sizes["member"] + 1)


def _wet(kinds: Mapping[str, str]) -> dict[str, bool]:
    return {name: kind == "precipitation" for name, kind in kinds.items()}


def _season(calendars: list[Calendar], settings: Correction) -> int:
    years = min(np.unique(one.years[one.chosen]).size for one in calendars)
    if years < _SHORT_RECORD_YEARS:
        warn(
            f"The correction is trained on a small sample of {years} year(s), whose chance weather it will "
            "take for climate. Train on more years."
        )
    borrowed = sum(years < limit for limit in _RECORD_YEARS)
    return borrowed if settings.season_months is None else settings.season_months


def _calendar(data: xr.Dataset, period: slice, role: str) -> Calendar:
    times, chosen = data["time"].values, np.zeros(data.sizes["time"], bool)
    chosen[data.indexes["time"].slice_indexer(period.start, period.stop)] = True
    if not chosen.any():
        raise InputError(
            f"The {role} covers {times[0]} to {times[-1]}, and nothing from {period.start} to "
            f"{period.stop}. Choose a period within it."
        )
    years, months = np.divmod(month_numbers(times), 12)
    return Calendar(step_numbers(times, step_length(times)), years, months, chosen)
