"""Correcting some cells in one calendar month. Values are ``(cell, variable, step)``."""

from itertools import product
from typing import NamedTuple

import numpy as np

from gpep_dask.methods.correction import conditionals
from gpep_dask.methods.correction.margins import Margin, ceiling, quantile_map
from gpep_dask.methods.correction.recipe import Calendar, Cells, Parameters, Recipe, without_change
from gpep_dask.methods.correction.strengths import partly_corrected
from gpep_dask.numerics.hashing import hashed, key_of


class Corrected(NamedTuple):
    """The results of a task's own cells."""

    values: np.ndarray
    bounded: np.ndarray
    """By cell and variable, the number of steps that were held down to what the reference supports."""


def apply_month(
    values: np.ndarray,
    calendar: Calendar,
    parameters: Parameters,
    strengths: np.ndarray,
    cells: Cells,
    month: int,
    recipe: Recipe,
    stream: tuple[str, ...] = (),
) -> Corrected:
    """The chosen steps of the month, from the rows of `Calendar.for_applying`.

    `strengths` are by variable and dependence. `stream` sets a member's draws apart from the others'.
    """
    values, settings, count = recipe.cleaned(values), recipe.settings, len(recipe.variables)
    in_month = calendar.months == month
    wanted, record = in_month & calendar.chosen, calendar.take(in_month)
    leads = np.isin(calendar.steps + 1, calendar.steps[wanted]) & ~wanted
    rows = np.flatnonzero(wanted | leads)
    # A leading step has the slow change of the step after it.
    within = np.cumsum(in_month)[rows + leads[rows]] - 1
    shape = (len(values), count, rows.size)
    plain, changes, result = np.zeros(shape), np.zeros(shape), np.full(shape, np.nan)
    held = np.zeros(shape, bool)
    chain = conditionals.Chain(calendar.steps[rows], len(values), count, settings, not recipe.early_store)
    for cell, (v, (name, wet)) in product(range(len(values)), enumerate(recipe.variables.items())):
        baseline = float(parameters[f"{name}_baseline"][cell])
        changes[cell, v] = recipe.slow_change(values[cell, v, in_month], record, wet, baseline)[0][within]
        series = plain[cell, v] = without_change(values[cell, v, rows], changes[cell, v], wet)
        model, reference = (
            Margin(float(dry), quantiles.astype(float))
            for dry, quantiles in zip(
                parameters[f"{name}_dry"][cell], parameters[f"{name}_quantiles"][cell], strict=True
            )
        )
        if np.isnan(model.dry) or settings.name == "cca":
            continue
        key = recipe.seed, name, cells.ids[cell], *stream
        uniform = (hashed(calendar.steps[rows], key_of(*key)) >> np.uint64(11)) / 2.0**53
        result[cell, v] = quantile_map(series, uniform, model, reference, intermittent=wet)
        if wet and not recipe.early_store:
            most = ceiling(series, model, reference, settings.tail_limit)
            held[cell, v] = result[cell, v] > most * (1 + 1e-6)
            result[cell, v, held[cell, v]] = most[held[cell, v]]
        if settings.name == "spcde":
            scores = chain.correct(
                np.append(cell, cells.parents[cell]),
                v,
                model.scores(series, intermittent=wet),
                model.edge,
                partly_corrected(parameters[f"{name}_normal"][cell].astype(float), v, strengths, settings),
                parameters[f"{name}_network"][cell],
                np.nan_to_num(strengths[v], nan=1),
                np.random.default_rng(key_of(*key, month, "apply")),
            )
            # Mapped values in the order of the corrected scores keep the margins, however long the chain.
            known = np.flatnonzero(wanted[rows] & np.isfinite(scores))
            result[cell, v, known[np.argsort(scores[known], kind="stable")]] = np.sort(result[cell, v, known])
    own = cells.own.ravel()
    for cell in own if settings.name == "cca" else ():
        result[cell], held[cell] = _apply_cca(plain[cell], parameters, cell, recipe)
    ratios = np.array(list(recipe.variables.values()))[:, None]
    result = recipe.cleaned(np.where(ratios, result * changes, result + changes))
    return Corrected(result[own][:, :, wanted[rows]].astype(np.float32), held[own][:, :, wanted[rows]].sum(2))


def _apply_cca(
    values: np.ndarray, parameters: Parameters, cell: int, recipe: Recipe
) -> tuple[np.ndarray, np.ndarray]:
    """One cell's values, and where they were bounded: a linear map of logarithms has no limit of its own."""
    lines = np.array([parameters[f"{name}_cca"][cell] for name in recipe.variables])
    mapped = lines[:, :-1] @ recipe.for_cca(values).T + lines[:, -1:]
    most = np.full((len(lines), 1), np.inf)
    for v, (name, wet) in enumerate(recipe.variables.items()):
        if wet:
            mapped[v] = np.exp(np.minimum(mapped[v], 50)) - recipe.offset
            most[v] = recipe.settings.tail_limit * parameters[f"{name}_quantiles"][cell, 1, -1]
    return np.minimum(mapped, most), mapped > most + recipe.settings.dry
