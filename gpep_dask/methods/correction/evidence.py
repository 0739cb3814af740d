"""How much of each dependence to correct, by cross-validation within the training years.

Half of the years train the whole method, and the other half is corrected. The strength is the share of
the change to that half's correlations that brings them closest to the reference's, by least squares. What
the model has right already, or the method gets wrong, is thereby left alone. Correcting one dependence can
harm another, so the half is then corrected at those strengths, and they are lowered until none is harmed.
"""

from dataclasses import replace

import numpy as np

from gpep_dask.methods.correction.applying import apply_month
from gpep_dask.methods.correction.recipe import Calendar, Cells, Recipe
from gpep_dask.methods.correction.training import train_month
from gpep_dask.numerics.correlations import lag1_correlations, pair_correlations, station_correlations

_DOUBTFUL_SHARES = (0.25, 0.75)
_TOLERATED_LOSS = 0.05


def full_strengths(recipe: Recipe) -> np.ndarray:
    """By variable and dependence: 1 for each that the settings correct, else NaN."""
    settings = recipe.settings
    has = [(settings.neighbours > 0, v > 0, settings.lag) for v in range(len(recipe.variables))]
    return np.where(has, 1.0, np.nan)


class Trial:
    """One month of a patch, trained on half of the years. Values are the rows of `for_training`."""

    def __init__(
        self, values: list[np.ndarray], calendars: list[Calendar], cells: Cells, month: int, recipe: Recipe
    ) -> None:
        self._model, self._cells, self._month, self._recipe = values[0], cells, month, recipe
        # Swapping the halves would say much the same again, so they take turns by month.
        halves = [np.isin(one.years, np.unique(one.years[one.chosen])[month % 2 :: 2]) for one in calendars]
        seen, unseen = (
            [
                one._replace(chosen=one.chosen & (half == side))
                for one, half in zip(calendars, halves, strict=True)
            ]
            for side in (True, False)
        )
        scored = [one.chosen & (one.months == month) for one in unseen]
        self._calendar, self._steps, self._mapped = unseen[0], unseen[0].steps[scored[0]], {}
        if all(rows.any() for rows in scored):
            self._parameters = train_month(values, seen, cells, month, recipe)
            self._observed = _correlations(
                recipe.cleaned(values[1][:, :, scored[1]]), unseen[1].steps[scored[1]]
            )
            mapping = recipe.settings.model_copy(update={"name": "quantile-mapping"})
            self._mapped = self._corrected(replace(recipe, settings=mapping), full_strengths(recipe))

    def sums(self, strengths: np.ndarray) -> np.ndarray:
        """By variable and dependence, the products of quantile mapping's errors and SPCDE's changes.

        They are error by change, change by change, and error by error.
        """
        sums = np.zeros((3, *strengths.shape))
        for key, after in self._corrected(self._recipe, strengths).items() if self._mapped else ():
            change, error = after - self._mapped[key], self._observed[key] - self._mapped[key]
            change, error = (one[np.isfinite(change + error)] for one in (change, error))
            sums[:, *key] = error @ change, change @ change, error @ error
        return sums

    def _corrected(self, recipe: Recipe, strengths: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
        arguments = self._model, self._calendar, self._parameters, strengths, self._cells, self._month
        return _correlations(apply_month(*arguments, recipe).values, self._steps)


def best_strengths(sums: np.ndarray, tried: np.ndarray) -> np.ndarray:
    """From the `Trial.sums` of full strengths. A dependence without any evidence is corrected in full."""
    gained, changed, _ = sums
    share = np.divide(gained, changed, out=np.ones_like(gained), where=changed > 0)
    # Half of the years understate a clear case, and chance overstates a weak one.
    return tried * np.interp(share, _DOUBTFUL_SHARES, (0, 1)).round(2)


def harmless_strengths(sums: np.ndarray, tried: np.ndarray) -> np.ndarray:
    """Each variable's `tried` strengths, scaled down until no error is much above quantile mapping's."""
    gained, changed, before = sums
    scales = np.linspace(0, 1, 21)[:, None, None]
    harmless = before - 2 * scales * gained + scales**2 * changed <= before * (1 + _TOLERATED_LOSS) ** 2
    return tried * (scales * harmless.all(axis=2, keepdims=True)).max(axis=0)


def _correlations(values: np.ndarray, steps: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """By variable and dependence."""
    found, values = {}, values.astype(float)
    for v in range(values.shape[1]):
        found[v, 0] = pair_correlations(values[:, v])[np.triu_indices(len(values), 1)]
        found[v, 1] = np.ravel([station_correlations(values[:, v], values[:, u]) for u in range(v)])
        found[v, 2] = lag1_correlations(values[:, v], steps)
    return found
