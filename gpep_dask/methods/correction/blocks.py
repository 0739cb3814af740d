"""Training and applying for some cells in one calendar month. Values are ``(cell, variable, step)``."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from gpep_dask.methods.correction import conditionals
from gpep_dask.methods.correction.cca import fit_cca
from gpep_dask.methods.correction.latent import Censored
from gpep_dask.methods.correction.margins import LEVELS, Margin, change_since, quantile_map, slow_mean
from gpep_dask.methods.correction.settings import Correction
from gpep_dask.numerics.hashing import hashed, key_of

Parameters = Mapping[str, np.ndarray]
"""By name in the fit, with the cell first."""


class Calendar(NamedTuple):
    """Of each step: its absolute number, year and month from 0, and whether it is in the period."""

    steps: np.ndarray
    years: np.ndarray
    months: np.ndarray
    chosen: np.ndarray

    def take(self, rows: np.ndarray) -> "Calendar":
        """Some of the steps."""
        return Calendar(*(column[rows] for column in self))

    def months_from(self, month: int) -> np.ndarray:
        """How many months each step lies after `month`, the short way round the year: -6 to 5."""
        return (self.months - month + 6) % 12 - 6


class Cells(NamedTuple):
    """The cells that a task reads, in conditioning order."""

    ids: np.ndarray
    parents: np.ndarray
    """Rows of each one's neighbours; -1 for none."""
    own: np.ndarray
    """The rows whose results are wanted."""


@dataclass(frozen=True)
class Recipe:
    """The variables in conditioning order, each with whether it can be zero, and the settings."""

    variables: Mapping[str, bool]
    settings: Correction
    seed: int

    def shapes(self) -> dict[str, dict[str, int]]:
        """The dimensions of each parameter beyond month and space."""
        shapes: dict[str, dict[str, int]] = {}
        for v, name in enumerate(self.variables):
            spqr = conditionals.spqr_of(v, self.settings)
            shapes |= {
                f"{name}_baseline": {},
                f"{name}_dry": {"source": 2},
                f"{name}_quantiles": {"source": 2, "level": LEVELS.size},
            }
            if self.settings.name == "cca":
                shapes[f"{name}_cca"] = {"cca_term": len(self.variables) + 1}
            elif self.settings.name == "spcde":
                shapes |= {
                    f"{name}_normal": {
                        "source": 2,
                        f"{name}_moment": spqr.inputs - 1,
                        f"{name}_term": spqr.inputs - 2,
                    },
                    f"{name}_network": {f"{name}_weight": spqr.weights},
                }
        return shapes

    def cleaned(self, values: np.ndarray) -> np.ndarray:
        """With drizzle below the threshold as zero."""
        wet = np.array(list(self.variables.values()))[:, None]
        return np.where(wet & (values < self.settings.dry), 0, values).astype(float)

    def for_cca(self, values: np.ndarray) -> np.ndarray:
        """One cell's ``(step, variable)``, with amounts as logarithms."""
        return np.array(
            [
                np.log(row + self.offset) if wet else row
                for row, wet in zip(values, self.variables.values(), strict=True)
            ]
        ).T

    @property
    def offset(self) -> float:
        """Added to amounts before their logarithm: a tenth of the dry threshold, as in the paper."""
        return self.settings.dry / 10 or 1e-4


class _Source:
    """One source's training period without its slow change, with each month's margins and scores."""

    def __init__(self, values: np.ndarray, calendar: Calendar, recipe: Recipe, month: int) -> None:
        values, self.calendar = recipe.cleaned(values), calendar.take(calendar.chosen)
        self.values = values[:, :, calendar.chosen]
        self.scores, self.edges = np.full_like(self.values, np.nan), np.zeros_like(self.values)
        self.baselines, self.margins = np.full(values.shape[:2], np.nan), {}
        for one in np.unique(self.calendar.months):
            record, rows = calendar.months == one, self.calendar.months == one
            for cell, v in np.ndindex(values.shape[:2]):
                wet = list(recipe.variables.values())[v]
                slow = slow_mean(
                    values[cell, v, record], calendar.years[record], recipe.settings.change_years
                )[calendar.chosen[record]]
                baseline = float(np.float32(np.nanmean(slow))) if np.isfinite(slow).any() else np.nan
                series = _without(self.values[cell, v, rows], _change(slow, baseline, wet, recipe), wet)
                self.values[cell, v, rows] = series
                if one == month:
                    self.baselines[cell, v] = baseline
        months = self.calendar.months
        for one, (cell, v) in product(np.unique(months), np.ndindex(values.shape[:2])):
            wet, series = list(recipe.variables.values())[v], self.values[cell, v]
            rows = sample = np.flatnonzero(months == one)
            if wet:
                # A month of a short record has few storms: those of the months beside it count half.
                sample = np.append(rows, np.flatnonzero(np.abs(self.calendar.months_from(one)) <= 1))
            margin = Margin.of(series[sample], intermittent=wet)
            self.scores[cell, v, rows] = margin.scores(series[rows], intermittent=wet)
            self.edges[cell, v, rows] = margin.edge
            if one == month:
                self.margins[cell, v] = margin
        # Neighbour -1 reads this last row.
        self.scores, self.edges = (
            np.concatenate([one, np.zeros_like(one[:1])]) for one in (self.scores, self.edges)
        )

    def cases(
        self, cells: np.ndarray, v: int, month: int, settings: Correction
    ) -> tuple[Censored, np.ndarray]:
        """Training rows of ``cells[0]``, whose neighbours follow it. A lag never crosses a gap."""
        follows = np.diff(self.calendar.steps, prepend=self.calendar.steps[:1] - 2) == 1
        rows = np.flatnonzero(~np.isnan(self.scores[cells[0], v]) & (follows | (not settings.lag)))
        slot, variable, lag = conditionals.terms_of(v, settings).T
        season = self.calendar.months_from(month)[rows]
        where = cells[slot], variable, rows[:, None] - lag
        return Censored(self.scores[where], self.edges[where]), season


def _change(slow: np.ndarray, baseline: float, wet: bool, recipe: Recipe) -> np.ndarray:
    return (
        change_since(slow, baseline, intermittent=wet)
        if recipe.settings.preserve_change
        else np.full(slow.shape, float(wet))
    )


def _without(values: np.ndarray, change: np.ndarray, wet: bool) -> np.ndarray:
    return values / change if wet else values - change


def train_month(
    values: list[np.ndarray], calendars: list[Calendar], cells: Cells, month: int, recipe: Recipe
) -> dict[str, np.ndarray]:
    """The parameters of the cells' own rows, from the model's and the reference's records."""
    settings = recipe.settings
    sources = [_Source(*pair, recipe, month) for pair in zip(values, calendars, strict=True)]
    result = {
        key: np.full((cells.own.size, *dims.values()), np.nan, np.float32)
        for key, dims in recipe.shapes().items()
    }
    for v, name in enumerate(recipe.variables):
        for row, cell in enumerate(cells.own):
            margins = [source.margins.get((cell, v)) for source in sources]
            if any(margin is None or np.isnan(margin.dry) for margin in margins):
                continue
            result[f"{name}_baseline"][row] = sources[0].baselines[cell, v]
            result[f"{name}_dry"][row], result[f"{name}_quantiles"][row] = zip(*margins, strict=True)
            if settings.name == "cca":
                result[f"{name}_cca"][row] = fit_cca(
                    *(recipe.for_cca(source.values[cell]) for source in sources)
                )[:, v]
            elif settings.name == "spcde":
                cases = [
                    source.cases(np.append(cell, cells.parents[cell]), v, month, settings)
                    for source in sources
                ]
                random = np.random.default_rng(key_of(recipe.seed, name, cells.ids[cell], month))
                result[f"{name}_normal"][row], result[f"{name}_network"][row] = conditionals.train(
                    cases, v, margins[1] if recipe.variables[name] else None, settings, random
                )
    return result


def apply_month(
    values: np.ndarray, calendar: Calendar, parameters: Parameters, cells: Cells, month: int, recipe: Recipe
) -> np.ndarray:
    """The corrected values of the cells' own rows, at the chosen steps of the month.

    `values` holds the month in every year, and the step before each run of it.
    """
    values, settings, count = recipe.cleaned(values), recipe.settings, len(recipe.variables)
    in_month = calendar.months == month
    wanted = in_month & calendar.chosen
    leads = np.isin(calendar.steps + 1, calendar.steps[wanted]) & ~wanted
    rows = np.flatnonzero(wanted | leads)
    # A leading step has the slow change of the step after it.
    within = np.cumsum(in_month)[rows + leads[rows]] - 1
    shape = (len(values), count, rows.size)
    plain, changes, result = np.zeros(shape), np.zeros(shape), np.full(shape, np.nan)
    chain = conditionals.Chain(calendar.steps[rows], len(values), count, settings)
    for cell, (v, (name, wet)) in (
        (cell, item) for cell in range(len(values)) for item in enumerate(recipe.variables.items())
    ):
        slow = slow_mean(values[cell, v, in_month], calendar.years[in_month], settings.change_years)[within]
        changes[cell, v] = _change(slow, float(parameters[f"{name}_baseline"][cell]), wet, recipe)
        series = plain[cell, v] = _without(values[cell, v, rows], changes[cell, v], wet)
        model, reference = (
            Margin(float(dry), quantiles.astype(float))
            for dry, quantiles in zip(
                parameters[f"{name}_dry"][cell], parameters[f"{name}_quantiles"][cell], strict=True
            )
        )
        if np.isnan(model.dry) or settings.name == "cca":
            continue
        uniform = (
            hashed(calendar.steps[rows], key_of(recipe.seed, name, cells.ids[cell])) >> np.uint64(11)
        ) / 2.0**53
        result[cell, v] = quantile_map(series, uniform, model, reference, intermittent=wet)
        if settings.name == "spcde":
            scores = chain.correct(
                np.append(cell, cells.parents[cell]),
                v,
                model.scores(series, intermittent=wet),
                model.edge,
                parameters[f"{name}_normal"][cell].astype(float),
                parameters[f"{name}_network"][cell],
                np.random.default_rng(key_of(recipe.seed, name, cells.ids[cell], month, "apply")),
            )
            # Mapped values in the order of the corrected scores keep the margins, however long the chain.
            known = np.flatnonzero(wanted[rows] & np.isfinite(scores))
            result[cell, v, known[np.argsort(scores[known], kind="stable")]] = np.sort(result[cell, v, known])
    for cell in cells.own if settings.name == "cca" else ():
        result[cell] = _apply_cca(
            plain[cell],
            np.array([parameters[f"{name}_cca"][cell] for name in recipe.variables]),
            [parameters[f"{name}_quantiles"][cell, 1, -1] for name in recipe.variables],
            recipe,
        )
    ratios = np.array(list(recipe.variables.values()))[:, None]
    return recipe.cleaned(np.where(ratios, result * changes, result + changes))[cells.own][
        :, :, wanted[rows]
    ].astype(np.float32)


def _apply_cca(values: np.ndarray, lines: np.ndarray, largest: list[float], recipe: Recipe) -> np.ndarray:
    mapped = lines[:, :-1] @ recipe.for_cca(values).T + lines[:, -1:]
    # A linear map of logarithms has no upper limit of its own.
    return np.array(
        [
            np.minimum(np.exp(np.minimum(row, 50)) - recipe.offset, 2 * top) if wet else row
            for row, wet, top in zip(mapped, recipe.variables.values(), largest, strict=True)
        ]
    )
