"""How much of each dependence to correct, by cross-validation within the training years.

Half of the years train the whole method, and the other half is corrected. The strength is the share of
the change to that half's correlations that brings them closest to the reference's, by least squares. What
the model has right already, or the method gets wrong, is thereby left alone. Correcting one dependence can
harm another, so the half is then corrected at those strengths, and they are lowered until none is harmed.
"""

from dataclasses import replace

import numpy as np

from gpep_dask.methods.correction.applying import apply_month
from gpep_dask.methods.correction.conditionals import CROSS, LAG, SPATIAL
from gpep_dask.methods.correction.recipe import Calendar, Cells, Recipe
from gpep_dask.methods.correction.training import train_month
from gpep_dask.numerics.correlations import lag1_correlations, pair_correlations, station_correlations

_DOUBTFUL_SHARES = (0.25, 0.75)  # a best share below the first gives strength 0, and above the second 1
_TOLERATED_LOSS = 0.05  # the share by which an error may exceed quantile mapping's
_TRIED_SCALES = np.linspace(0, 1, 21)

_Correlations = dict[tuple[int, int], np.ndarray]
"""By variable and dependence."""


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
        self._cells, self._month, self._recipe = cells, month, recipe
        seen, unseen = zip(*(_halves(one, month) for one in calendars), strict=True)
        model_rows, reference_rows = (one.chosen & (one.months == month) for one in unseen)
        kept = unseen[0].for_applying(month)  # every trial waits in memory for the others
        self._model, self._calendar = values[0][:, :, kept], unseen[0].take(kept)
        self._steps = unseen[0].steps[model_rows]
        self._mapped: _Correlations = {}
        if model_rows.any() and reference_rows.any():
            self._parameters = train_month(values, list(seen), cells, month, recipe)
            observed = recipe.cleaned(values[1][:, :, reference_rows])
            self._observed = _correlations(observed, unseen[1].steps[reference_rows])
            mapping = recipe.settings.model_copy(update={"name": "quantile-mapping"})
            self._mapped = self._corrected(replace(recipe, settings=mapping), full_strengths(recipe))

    def sums(self, strengths: np.ndarray) -> np.ndarray:
        """By variable and dependence, the products of quantile mapping's errors and SPCDE's changes.

        They are error by change, change by change, and error by error.
        """
        sums = np.zeros((3, *strengths.shape))
        if not self._mapped:  # a half has no steps in this month
            return sums
        for key, after in self._corrected(self._recipe, strengths).items():
            change, error = after - self._mapped[key], self._observed[key] - self._mapped[key]
            known = np.isfinite(change + error)
            change, error = change[known], error[known]
            sums[:, *key] = error @ change, change @ change, error @ error
        return sums

    def _corrected(self, recipe: Recipe, strengths: np.ndarray) -> _Correlations:
        arguments = self._model, self._calendar, self._parameters, strengths, self._cells, self._month
        return _correlations(apply_month(*arguments, recipe).values, self._steps)


def _halves(calendar: Calendar, month: int) -> tuple[Calendar, Calendar]:
    """The calendar with every other year of its period chosen, and with the rest.

    Swapping the two would say much the same again, so they take turns by month.
    """
    years = np.unique(calendar.years[calendar.chosen])
    is_seen = np.isin(calendar.years, years[month % 2 :: 2])
    return (
        calendar._replace(chosen=calendar.chosen & is_seen),
        calendar._replace(chosen=calendar.chosen & ~is_seen),
    )


def best_strengths(sums: np.ndarray, tried: np.ndarray) -> np.ndarray:
    """From the `Trial.sums` of full strengths. A dependence without any evidence is corrected in full."""
    gained, changed, _ = sums
    share = np.divide(gained, changed, out=np.ones_like(gained), where=changed > 0)
    # Half of the years understate a clear case, and chance overstates a weak one.
    return tried * np.interp(share, _DOUBTFUL_SHARES, (0, 1)).round(2)


def harmless_strengths(sums: np.ndarray, tried: np.ndarray) -> np.ndarray:
    """Each variable's `tried` strengths, scaled down until no error is much above quantile mapping's."""
    gained, changed, before = sums
    scales = _TRIED_SCALES[:, None, None]
    after = before - 2 * scales * gained + scales**2 * changed  # the sum of (error - scale * change)²
    harmless = after <= before * (1 + _TOLERATED_LOSS) ** 2
    return tried * (scales * harmless.all(axis=2, keepdims=True)).max(axis=0)


def _correlations(values: np.ndarray, steps: np.ndarray) -> _Correlations:
    found, values = {}, values.astype(float)
    for v in range(values.shape[1]):
        found[v, SPATIAL] = pair_correlations(values[:, v])[np.triu_indices(len(values), 1)]
        found[v, CROSS] = np.ravel([station_correlations(values[:, v], values[:, u]) for u in range(v)])
        found[v, LAG] = lag1_correlations(values[:, v], steps)
    return found
