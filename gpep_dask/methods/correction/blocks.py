"""The block functions. Each task has one tile, or one patch, in one calendar month.

What is no array travels in a box (`numerics.lazy.box`). `month` holds the month's number from 0, its rows
of the record and their calendar; in training, those of the model and of the reference. `cells` holds the
task's `Cells`, and `held` their values by name, with the cell first.
"""

from collections.abc import Callable, Sequence

import numpy as np

from gpep_dask.methods.correction.applying import Corrected, apply_month
from gpep_dask.methods.correction.evidence import Trial
from gpep_dask.methods.correction.notices import is_small, warn_of
from gpep_dask.methods.correction.recipe import Calendar, Recipe
from gpep_dask.methods.correction.training import train_month
from gpep_dask.numerics.lazy import unbox
from gpep_dask.numerics.tiles import cells_first

Block = np.ndarray
Box = np.ndarray

ROLES = ("model", "reference")


def by_cell(*blocks: Block, spatial: int) -> dict[int, np.ndarray]:
    """Blocks ``(..., space)`` by their number, with the cell first."""
    return {number: cells_first(block, spatial) for number, block in enumerate(blocks)}


def training_rows(month: Box, records: Box, recipe: Recipe) -> dict[str, np.ndarray]:
    """The month's rows of each source, as ``(cell, variable, member, step)``.

    `records` are the model's variables and then the reference's, each ``(cell, member, step)``.
    """
    _, rows_by_role, _ = unbox(month)
    series, count = list(unbox(records).values()), len(recipe.variables)
    return {
        role: np.stack([one[..., rows] for one in variables], axis=1)
        for role, variables, rows in zip(ROLES, (series[:count], series[count:]), rows_by_role, strict=True)
    }


def train_tile(held: Box, cells: Box, month: Box, recipe: Recipe) -> dict[str, np.ndarray]:
    """The parameters, as ``(..., space)``."""
    number, _, calendars = unbox(month)
    trained = train_month(*_pooled(held, calendars), unbox(cells), number, recipe)
    shape = unbox(cells).own.shape
    return {key: np.moveaxis(one, 0, -1).reshape(*one.shape[1:], *shape) for key, one in trained.items()}


def parameter_of(trained: Box, key: str) -> Block:
    """One parameter of one month."""
    return unbox(trained)[key][None]


def train_patch(held: Box, cells: Box, month: Box, recipe: Recipe) -> Trial:
    """One patch's part in the cross-validation."""
    number, _, calendars = unbox(month)
    return Trial(*_pooled(held, calendars), unbox(cells), number, recipe)


def try_strengths(trial: Box, strengths: Block) -> np.ndarray:
    """The `Trial.sums` of one patch in one month."""
    return unbox(trial).sums(strengths.astype(float))


def revise_strengths(sums: Box, tried: Block, rule: Callable[[Block, Block], Block]) -> Block:
    """The strengths that `rule` gives for the summed evidence of all patches and months."""
    return rule(np.sum(list(sums["value"].flat), axis=0), tried).astype(np.float32)


def applying_rows(month: Box, records: Box, parameters: Box, recipe: Recipe) -> dict[str, np.ndarray]:
    """The month's rows of one member, as `values`, and the month's parameters, each with the cell first.

    `records` are the variables, each ``(cell, 1, step)``, and `parameters` those of `Recipe.shapes`.
    """
    _, rows, _ = unbox(month)
    values = np.stack([one[:, 0, rows] for one in unbox(records).values()], axis=1)
    named = zip(recipe.shapes(), unbox(parameters).values(), strict=True)
    return {"values": values, **{key: one[:, 0] for key, one in named}}


def correct_tile(
    held: Box, strengths: Block, cells: Box, month: Box, stream: Box, recipe: Recipe
) -> tuple[Corrected, np.ndarray]:
    """The corrected month, and by cell and variable whether its sample was small."""
    number, _, calendar = unbox(month)
    data, own = unbox(held), unbox(cells).own.ravel()
    corrected = apply_month(
        data["values"], calendar, data, strengths.astype(float), unbox(cells), number, recipe, unbox(stream)
    )
    if recipe.early_fit:
        return corrected, np.zeros(corrected.bounded.shape, bool)
    return corrected, np.column_stack([is_small(data[f"{name}_sample"][own]) for name in recipe.variables])


def in_time_order(months: Box, lat: Block, lon: Block, order: Box, v: int, warning_of: str | None) -> Block:
    """Variable `v` of one member as ``(1, step, space)``, from the results of `correct_tile` in all months.

    `order` sorts the joined months by date. `warning_of` is the name under which to warn of the diagnostics.
    """
    if warning_of is not None:
        counts = {key: diagnostic_of(months, lat, key, v) for key in ("bounded", "small_samples")}
        warn_of(warning_of, counts, lat, lon)
    values = np.concatenate([one.values[:, v] for one, _ in months["value"].flat], axis=1)
    return values[:, unbox(order)].T.reshape(1, -1, *lat.shape)


def diagnostic_of(months: Box, lat: Block, key: str, v: int) -> Block:
    """One of `DIAGNOSTICS` of one member, as ``(member, space)``."""
    counts = (one.bounded if key == "bounded" else small for one, small in months["value"].flat)
    return np.sum([count[:, v] for count in counts], axis=0, dtype=np.float32).reshape(1, *lat.shape)


def _pooled(held: Box, calendars: Sequence[Calendar]) -> tuple[list[np.ndarray], list[Calendar]]:
    """Each source's members end to end, as further years of one climate."""
    sources = [unbox(held)[role] for role in ROLES]
    return (
        [one.reshape(*one.shape[:2], one.shape[2] * one.shape[3]) for one in sources],
        [calendar.repeated(one.shape[2]) for calendar, one in zip(calendars, sources, strict=True)],
    )
