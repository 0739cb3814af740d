"""The public functions."""

import json
from collections.abc import Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from gpep_dask.errors import InputError
from gpep_dask.methods.correction.blocks import Calendar, Cells, Recipe, apply_month, train_month
from gpep_dask.methods.correction.margins import LEVELS
from gpep_dask.methods.correction.settings import Correction
from gpep_dask.methods.correction.tiling import Tiling
from gpep_dask.numerics.cells import positions, spatial_coords
from gpep_dask.numerics.layout import spatial_dims
from gpep_dask.numerics.overlap import onto_grid, same_cells
from gpep_dask.numerics.steps import month_numbers, step_length, step_numbers
from gpep_dask.preparation.arguments import in_units
from gpep_dask.preparation.stamps import on_regular_steps
from gpep_dask.preparation.times import Step
from gpep_dask.preparation.units import convert_units, stated_units

_RECORD_YEARS = (10, 20)  # a record shorter than each borrows one more month on either side
_SETTINGS = "correction"


def train_correction(
    model: xr.Dataset,
    reference: xr.Dataset,
    variables: Mapping[str, str],
    *,
    settings: Correction | Mapping[str, Any] | None = None,
    time: slice = slice(None),
    seed: int = 0,
    chunks: Mapping[str, int] | None = None,
) -> xr.Dataset:
    """Learn, for every cell and calendar month, how to correct a model towards a reference; lazily.

    Parameters
    ----------
    model, reference
        As from `open_grid`. Units, calendars and dates need not agree. A reference on another
        grid is averaged over the model's cells.
    variables
        Each one's kind by name, in conditioning order. `precipitation` can be zero.
    settings
        A `Correction`, or its keys.
    time
        The training period. The model's whole record defines its slow change.
    seed, chunks
        The seed of every draw, and tile lengths by dimension, which do not change the result.

    Returns
    -------
    xarray.Dataset
        The fit, for `apply_correction`. It can be stored and used again.

    References
    ----------
    Majumder et al. (2024), arXiv:2411.18799.
    """
    options = Correction.parse(settings or {}, "correction")
    reference = _prepared(reference, variables, "reference", {})
    model = _prepared(
        model, variables, "model", {name: reference[name].attrs.get("units") for name in variables}
    )
    if "dry" not in options.model_fields_set:
        options = options.model_copy(update={"dry": dry_threshold(options.dry, model, variables)})
    sources = [model, xr.Dataset({name: onto_grid(reference[name], model) for name in variables})]
    calendars = [
        _calendar(source, time, role) for source, role in zip(sources, ("model", "reference"), strict=True)
    ]
    years = min(np.unique(calendar.years[calendar.chosen]).size for calendar in calendars)
    borrowed = sum(years < limit for limit in _RECORD_YEARS)
    season = borrowed if options.season_months is None else options.season_months
    if options.name != "spcde":
        options, season = options.model_copy(update={"neighbours": 0, "lag": False}), 0
    recipe = Recipe({name: kind == "precipitation" for name, kind in variables.items()}, options, seed)
    tiling = Tiling(model, options.neighbours, chunks)
    blocks = [tiling.blocks([source[name].variable for name in variables]) for source in sources]
    shapes = recipe.shapes()
    parts: dict[str, list[da.Array]] = {key: [] for key in shapes}
    for tile in tiling.tiles:
        cells, months = tiling.cells(tile, all_ancestors=False), []
        for month in range(12):
            rows = [np.flatnonzero(np.abs(one.months_from(month)) <= season) for one in calendars]
            values = [
                tiling.gather(source, cells, columns) for source, columns in zip(blocks, rows, strict=True)
            ]
            taken = [_opaque(one.take(columns)) for one, columns in zip(calendars, rows, strict=True)]
            months.append(
                dask.delayed(train_cells, pure=True)(
                    values, taken, _opaque(cells), month, _opaque(recipe), tile.shape
                )
            )
        for key, dims in shapes.items():
            parts[key].append(
                da.stack(
                    [da.from_delayed(one[key], (*dims.values(), *tile.shape), np.float32) for one in months]
                )
            )
    coords = {
        "month": np.arange(1, 13),
        "source": np.array(["model", "reference"], object),
        "level": LEVELS,
        **spatial_coords(model),
    }
    fit = xr.Dataset(
        {key: (("month", *dims, *tiling.dims), tiling.assemble(parts[key])) for key, dims in shapes.items()},
        coords,
    )
    for name in variables:
        stated = {key: value for key, value in reference[name].attrs.items() if key == "units"}
        fit[f"{name}_baseline"].attrs, fit[f"{name}_quantiles"].attrs = stated, dict(stated)
    return fit.assign_attrs(
        {
            _SETTINGS: json.dumps(
                {"variables": dict(variables), "settings": options.model_dump(), "seed": seed}
            )
        }
    )


def apply_correction(
    fit: xr.Dataset, model: xr.Dataset, *, time: slice = slice(None), chunks: Mapping[str, int] | None = None
) -> xr.Dataset:
    """Correct a model's output, lazily.

    Parameters
    ----------
    fit
        From `train_correction`, or the `fit` group of a store.
    model
        Any period or scenario, in the fit's cells. Its whole record defines the slow change.
    time, chunks
        The period to correct, and tile lengths by dimension, which do not change the result.

    Returns
    -------
    xarray.Dataset
        Each variable on ``(time, space)`` in the reference's units; missing where the model is, or where
        nothing could be learnt.
    """
    variables, recipe = trained_on(fit)
    units = {name: fit[f"{name}_baseline"].attrs.get("units") for name in variables}
    model = _prepared(model, variables, "model", units)
    if not same_cells(fit, model):
        raise InputError(
            f"The fit is for other cells {positions(fit)[0].shape} than the model's. "
            "Train on this model's grid."
        )
    calendar, tiling, keys = (
        _calendar(model, time, "model"),
        Tiling(model, recipe.settings.neighbours, chunks),
        list(recipe.shapes()),
    )
    values, parameters = (
        tiling.blocks([data[key].variable for key in names])
        for data, names in ((model, variables), (fit, keys))
    )
    months, tiles = np.unique(calendar.months[calendar.chosen]), []
    order = np.argsort(np.argsort(calendar.months[calendar.chosen], kind="stable"))
    for tile in tiling.tiles:
        cells, corrected = tiling.cells(tile, all_ancestors=True), []
        for month in months.tolist():
            rows = np.flatnonzero((calendar.months == month) | (np.roll(calendar.months, -1) == month))
            inputs = (
                tiling.gather(values, cells, rows),
                _opaque(calendar.take(rows)),
                keys,
                tiling.gather(parameters, cells, month),
            )
            corrected.append(
                dask.delayed(correct_cells, pure=True)(*inputs, _opaque(cells), month, _opaque(recipe))
            )
        whole = dask.delayed(_in_time_order, pure=True)(corrected, order, tile.shape)
        tiles.append(da.from_delayed(whole, (len(variables), order.size, *tile.shape), np.float32))
    result, mapping = tiling.assemble(tiles), {"grid_mapping": "crs"} if "crs" in model.coords else {}
    return xr.Dataset(
        {
            name: (
                ("time", *tiling.dims),
                result[v],
                {
                    "long_name": f"corrected {name}",
                    **({"units": units[name]} if units[name] else {}),
                    **mapping,
                },
            )
            for v, name in enumerate(variables)
        },
        {"time": model["time"].values[calendar.chosen], **spatial_coords(model)},
    )


def trained_on(fit: xr.Dataset) -> tuple[dict[str, str], Recipe]:
    """A fit's variables with their kinds, and its settings."""
    if _SETTINGS not in fit.attrs:
        raise InputError(
            "This is no trained correction. "
            'Pass what train_correction returned, or the group "fit" of its store.'
        )
    stored = json.loads(fit.attrs[_SETTINGS])
    wet = {name: kind == "precipitation" for name, kind in stored["variables"].items()}
    return stored["variables"], Recipe(wet, Correction(**stored["settings"]), stored["seed"])


def train_cells(
    values: list[list[np.ndarray]],
    calendars: list[Calendar],
    cells: Cells,
    month: int,
    recipe: Recipe,
    shape: tuple[int, ...],
) -> dict[str, np.ndarray]:
    """One tile's parameters for one month, with space last."""
    trained = train_month([np.stack(source, axis=1) for source in values], calendars, cells, month, recipe)
    return {
        key: np.moveaxis(array, 0, -1).reshape(*array.shape[1:], *shape) for key, array in trained.items()
    }


def correct_cells(
    values: list[np.ndarray],
    calendar: Calendar,
    keys: list[str],
    parameters: list[np.ndarray],
    cells: Cells,
    month: int,
    recipe: Recipe,
) -> np.ndarray:
    """One tile's corrected values for one month."""
    return apply_month(
        np.stack(values, axis=1), calendar, dict(zip(keys, parameters, strict=True)), cells, month, recipe
    )


def _in_time_order(months: list[np.ndarray], order: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.concatenate(months, axis=2)[:, :, order].transpose(1, 2, 0).reshape(-1, order.size, *shape)


def _opaque(value: Any) -> Any:
    """Kept whole: dask would otherwise search it for collections, and rebuild it."""
    return dask.delayed(value, traverse=False, pure=True)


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


def dry_threshold(millimetres: float, model: xr.Dataset, variables: Mapping[str, str]) -> float:
    """An amount in one step, in the units of the model's precipitation."""
    wet = next((model[name] for name, kind in variables.items() if kind == "precipitation"), None)
    if wet is None or not stated_units(wet):
        return millimetres
    amount = xr.DataArray(
        [millimetres], {"time": model["time"].values[:1]}, name="dry", attrs={"units": "mm"}
    )
    return float(convert_units(amount, wet.attrs["units"], step=Step.of(wet))[0])


def _prepared(
    data: xr.Dataset, variables: Mapping[str, str], role: str, units: Mapping[str, str | None]
) -> xr.Dataset:
    for name in variables:
        if name not in data or set(data[name].dims) != {"time", *spatial_dims(data)}:
            held = {str(key): array.dims for key, array in data.data_vars.items()}
            raise InputError(
                f"The {role} needs {name!r} on time and space alone, but holds {held}. "
                "Select one member or level."
            )
    data = on_regular_steps(data, role)
    return data.assign(
        {name: in_units(data[name], kind, units.get(name), role) for name, kind in variables.items()}
    )
