"""Training and applying as lazy datasets, block by block over tiles and months."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gpep_dask.errors import InputError, warn
from gpep_dask.methods.correction import blocks
from gpep_dask.methods.correction.evidence import best_strengths, full_strengths, harmless_strengths
from gpep_dask.methods.correction.margins import LEVELS
from gpep_dask.methods.correction.notices import DIAGNOSTICS
from gpep_dask.methods.correction.reading import MONTH, Tasks
from gpep_dask.methods.correction.recipe import Calendar, Recipe
from gpep_dask.methods.correction.settings import Correction
from gpep_dask.methods.correction.strengths import DEPENDENCES
from gpep_dask.methods.correction.tiling import Tiling
from gpep_dask.numerics.axes import MEMBER, SCALAR, STEP, Indexed, blockwise, boxed_blockwise
from gpep_dask.numerics.cells import in_blocks, spatial_coords
from gpep_dask.numerics.overlap import onto_grid
from gpep_dask.numerics.steps import month_numbers, step_length, step_numbers
from gpep_dask.numerics.tiles import one_each

_RECORD_YEARS = (10, 20)  # a record shorter than each borrows one more month on either side
_SHORT_RECORD_YEARS = 5  # fewer are warned of

_ATTRIBUTE = "correction"  # of a fit, with its variables and settings as JSON
_REVISION = 2  # the first release recorded none
_UNRECORDED_AT_FIRST = {"tail_limit", "dependence"}

# The axes of the blockwise calls, beside those of `Tasks`.
_STRENGTHS = "vd"  # variable and dependence
_RECORDS = ("ab", "cd")  # member and step of the model, and of the reference, which has others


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
    recipe = Recipe(_wet(kinds), settings, seed, season, early_fit=first_release, early_store=first_release)
    tiling = Tiling(model, recipe, chunks)
    months = _training_months(calendars, season)
    series = [
        (_series(source[name], tiling, members=-1), record + tiling.index)
        for source, record in zip(sources, _RECORDS, strict=True)
        for name in kinds
    ]
    fitted = _in_months(blocks.train_tile, Tasks(tiling, recipe, tiling.with_parents()), months, series)
    coords = {"month": np.arange(1, 13), "source": np.array(blocks.ROLES, object), "level": LEVELS}
    fit = xr.Dataset(
        {key: _parameter(fitted, key, dims, tiling) for key, dims in recipe.shapes().items()},
        coords | spatial_coords(model),
    )
    for name in kinds:
        stated = {key: value for key, value in reference[name].attrs.items() if key == "units"}
        fit[f"{name}_baseline"].attrs, fit[f"{name}_quantiles"].attrs = stated, dict(stated)
    if settings.name == "spcde" and settings.dependence == "cross-validated" and not first_release:
        fit = fit.assign(strength=_strengths(series, months, tiling, recipe))
    return fit.assign_attrs({_ATTRIBUTE: _description(kinds, recipe)})


def _description(kinds: Mapping[str, str], recipe: Recipe) -> str:
    """What `trained_on` reads back."""
    options = recipe.settings.model_dump(exclude=_UNRECORDED_AT_FIRST if recipe.early_fit else None)
    record = {"variables": dict(kinds), "settings": options, "seed": recipe.seed}
    return json.dumps(record if recipe.early_fit else record | {"revision": _REVISION})


def trained_on(fit: xr.Dataset) -> tuple[dict[str, str], Recipe]:
    """A fit's variables with their kinds, and its settings."""
    if _ATTRIBUTE not in fit.attrs:
        raise InputError(
            "This is no trained correction. "
            'Pass what train_correction returned, or the group "fit" of its store.'
        )
    stored = json.loads(fit.attrs[_ATTRIBUTE])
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
    months = _corrected_months(fit, model, calendar, tiling, recipe), MONTH + MEMBER + tiling.index
    lat, lon = ((da.from_array(one, tiling.chunks), tiling.index) for one in (tiling.lat, tiling.lon))
    by_month = np.argsort(calendar.months[calendar.chosen], kind="stable")
    by_date = one_each([np.argsort(by_month)], ()), SCALAR
    mapping = {"grid_mapping": "crs"} if "crs" in model.coords else {}
    fields = {}
    for v, name in enumerate(recipe.variables):
        values = _over_tiles(
            blocks.in_time_order,
            MEMBER + STEP,
            tiling,
            [months, lat, lon, by_date],
            new_axes={STEP: by_month.size},
            v=v,
            warning_of=None if diagnostics else name,
        )
        attrs = {"long_name": f"corrected {name}", **fit[f"{name}_baseline"].attrs, **mapping}
        fields[name] = ("member", "time", *tiling.dims), values, attrs
        if diagnostics:
            for key, meaning in DIAGNOSTICS.items():
                counts = _over_tiles(blocks.diagnostic_of, MEMBER, tiling, [months, lat], key=key, v=v)
                attrs = {"long_name": f"{name}: {meaning}", "units": "1", **mapping}
                fields[f"{name}_{key}"] = ("member", *tiling.dims), counts, attrs
    result = xr.Dataset(fields, {"time": model["time"].values[calendar.chosen], **spatial_coords(model)})
    members = _members(model, recipe)
    return result.isel(member=0) if members is None else result.assign_coords(member=members)


def _corrected_months(
    fit: xr.Dataset, model: xr.Dataset, calendar: Calendar, tiling: Tiling, recipe: Recipe
) -> da.Array:
    """The results of `blocks.correct_tile`, in boxes ``(month, member, tiles)``."""
    numbers, space = np.unique(calendar.months[calendar.chosen]).tolist(), tiling.index
    rows = {month: calendar.for_applying(month) for month in numbers}
    months = one_each([(month, one, calendar.take(one)) for month, one in rows.items()], (len(numbers),))
    series = [(_series(model[name], tiling, members=1), MEMBER + STEP + space) for name in recipe.variables]
    parameters = []
    for key, dims in recipe.shapes().items():
        sizes = {"month": 12, **dims, **dict(zip(tiling.dims, tiling.shape, strict=True))}
        parameter = in_blocks(fit[key].variable, sizes, sizes | {"month": 1} | tiling.lengths)
        parameters.append((parameter.blocks[numbers], (MONTH, *dims, *space)))
    tasks = Tasks(tiling, recipe, tiling.with_ancestors())
    strengths = fit["strength"].variable.chunk(-1).data if "strength" in fit else full_strengths(recipe)
    return boxed_blockwise(
        blocks.correct_tile,
        MONTH + MEMBER + space,
        tasks.applying_rows(months, series, parameters),
        (da.asarray(strengths), _STRENGTHS),
        tasks.boxed_cells,
        (months, MONTH),
        (_streams(model, recipe), MEMBER),
        recipe=recipe,
    )


def _streams(model: xr.Dataset, recipe: Recipe) -> da.Array:
    """What sets each member's draws apart. Member 1 draws as a model without members does."""
    members = _members(model, recipe)
    labels = [1] if members is None else members.tolist()
    return one_each([() if label == 1 else (f"member {label}",) for label in labels], (len(labels),))


def _training_months(calendars: list[Calendar], season: int) -> da.Array:
    """Boxes of each month's number, its rows in each source, and their calendars."""
    months = []
    for month in range(12):
        rows = [one.for_training(month, season) for one in calendars]
        months.append((month, rows, [one.take(part) for one, part in zip(calendars, rows, strict=True)]))
    return one_each(months, (12,))


def _in_months(
    function: Callable[..., Any], tasks: Tasks, months: da.Array, series: Sequence[Indexed]
) -> da.Array:
    """What a function of `blocks` trains for each of the `tasks` in each month."""
    rows, each = tasks.training_rows(months, series), MONTH + tasks.index
    return boxed_blockwise(function, each, rows, tasks.boxed_cells, (months, MONTH), recipe=tasks.recipe)


def _strengths(series: Sequence[Indexed], months: da.Array, tiling: Tiling, recipe: Recipe) -> xr.DataArray:
    """How much of each dependence to correct, from trials on some patches in every month."""
    patches = Tasks(tiling, recipe, tiling.patches(), are_patches=True)
    trials, each = _in_months(blocks.train_patch, patches, months, series), MONTH + patches.index
    strengths = da.asarray(full_strengths(recipe))
    for rule in (best_strengths, harmless_strengths):
        sums = boxed_blockwise(blocks.try_strengths, each, (trials, each), (strengths, _STRENGTHS))
        strengths = blockwise(
            blocks.revise_strengths,
            _STRENGTHS,
            (sums, each),
            (strengths, _STRENGTHS),
            rule=rule,
            concatenate=True,
            meta=np.empty((0, 0), np.float32),
        )
    labels = {"variable": list(recipe.variables), "dependence": DEPENDENCES}
    return xr.DataArray(
        strengths,
        {dim: np.array(names, object) for dim, names in labels.items()},
        attrs={"long_name": "share of each dependence that is corrected", "units": "1"},
    )


def _parameter(fitted: da.Array, key: str, dims: Mapping[str, int], tiling: Tiling) -> xr.Variable:
    trained = fitted, MONTH + tiling.index
    values = _over_tiles(blocks.parameter_of, (MONTH, *dims), tiling, [trained], new_axes=dict(dims), key=key)
    return xr.Variable(("month", *dims, *tiling.dims), values)


def _over_tiles(
    function: Callable[..., Any],
    leading: Sequence[str],
    tiling: Tiling,
    arrays: list[Indexed],
    **options: Any,
) -> da.Array:
    """From boxes to float32 values on the axes `leading` and the cells."""
    axes = (*leading, *tiling.index)
    return blockwise(
        function,
        axes,
        *arrays,
        adjust_chunks=dict(zip(tiling.index, tiling.chunks, strict=True)),
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0,) * len(axes), np.float32),
        **options,
    )


def _series(values: xr.DataArray, tiling: Tiling, *, members: int) -> da.Array:
    """``(member, step, space)`` in tiles of whole records, each of so many `members`; -1 for all."""
    sizes = {"member": values.sizes.get("member", 1)}
    sizes |= {dim: values.sizes[dim] for dim in ("time", *tiling.dims)}
    return in_blocks(values.variable, sizes, {"member": members, "time": -1, **tiling.lengths})


def _members(model: xr.Dataset, recipe: Recipe) -> np.ndarray | None:
    if not any("member" in model[name].dims for name in recipe.variables):
        return None
    return model["member"].values if "member" in model.coords else np.arange(1, model.sizes["member"] + 1)


def _wet(kinds: Mapping[str, str]) -> dict[str, bool]:
    return {name: kind == "precipitation" for name, kind in kinds.items()}


def _season(calendars: list[Calendar], settings: Correction) -> int:
    """The months on either side that a month also learns from. A short record is warned of."""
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
