"""Training some cells in one calendar month. Values are ``(cell, variable, step)``."""

from itertools import product

import numpy as np

from gpep_dask.methods.correction import conditionals
from gpep_dask.methods.correction.cca import fit_cca
from gpep_dask.methods.correction.latent import Censored
from gpep_dask.methods.correction.margins import Margin
from gpep_dask.methods.correction.recipe import Calendar, Cells, Recipe, without_change
from gpep_dask.methods.correction.settings import Correction
from gpep_dask.numerics.hashing import key_of


class _Source:
    """One source's training period without its slow change, with each month's margins and scores."""

    def __init__(self, values: np.ndarray, calendar: Calendar, recipe: Recipe, month: int) -> None:
        values, self.calendar = recipe.cleaned(values), calendar.take(calendar.chosen)
        self.values, months = values[:, :, calendar.chosen], self.calendar.months
        wet, series = list(recipe.variables.values()), list(np.ndindex(values.shape[:2]))
        self.baselines, self.margins = np.full(values.shape[:2], np.nan), {}
        for one in np.unique(months):
            record, rows = calendar.months == one, months == one
            within = calendar.take(record)
            for cell, v in series:
                change, baseline = recipe.slow_change(values[cell, v, record], within, wet[v])
                plain = without_change(self.values[cell, v, rows], change[within.chosen], wet[v])
                self.values[cell, v, rows] = plain
                if one == month:
                    self.baselines[cell, v] = baseline
        own = self.values[:, :, months == month]
        self.samples = np.where(np.array(wet)[:, None], own > 0, np.isfinite(own)).sum(axis=2)
        # Neighbour -1 reads a last row of zeros.
        self.scores, self.edges = np.zeros((2, len(values) + 1, *self.values.shape[1:]))
        for one, (cell, v) in product(np.unique(months), series):
            rows = sample = np.flatnonzero(months == one)
            if wet[v] and recipe.early_fit:
                sample = np.append(rows, np.flatnonzero(np.abs(self.calendar.months_from(one)) <= 1))
            margin = Margin.of(self.values[cell, v, sample], intermittent=wet[v])
            if recipe.settings.name == "spcde":
                self.scores[cell, v, rows] = margin.scores(self.values[cell, v, rows], intermittent=wet[v])
                self.edges[cell, v, rows] = margin.edge
            if one == month:
                self.margins[cell, v] = margin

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
        for row, cell in enumerate(cells.own.ravel()):
            margins = [source.margins.get((cell, v)) for source in sources]
            if any(margin is None or np.isnan(margin.dry) for margin in margins):
                continue
            result[f"{name}_baseline"][row] = sources[0].baselines[cell, v]
            result[f"{name}_dry"][row], result[f"{name}_quantiles"][row] = zip(*margins, strict=True)
            if not recipe.early_fit:
                result[f"{name}_sample"][row] = [source.samples[cell, v] for source in sources]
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
