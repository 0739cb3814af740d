"""Stations whose weather belongs somewhere else."""

import numpy as np

from gpep_dask.preparation.checks.window import Window, quantiles, shifted

_STEPS_APART = 4  # so that the hour of reading does not matter
_FEWEST_CHANGES = 20
_SUSPECT = 0.8  # of the neighbours' own best correlations
_SIGNIFICANT = 4.0  # standard errors, which allow for the number of stations tried
_MOST_SUSPECTS = 0.2


def wrong_position(window: Window, values: np.ndarray) -> np.ndarray:
    """Those whose changes follow no neighbour's, but do follow those of stations far away.

    An island or a summit follows nobody, and passes.
    """
    changes = values - shifted(values, max(window.clock.cycle, _STEPS_APART))
    known, changes = np.isfinite(changes).astype(np.float32), np.nan_to_num(changes)
    squares = np.square(changes)
    nearby = np.zeros(len(values))
    for column in window.neighbours.T:
        product, own, other = (
            np.einsum("st,st->s", a, b[column])
            for a, b in ((changes, changes), (squares, known), (known, squares))
        )
        nearby = np.fmax(nearby, product / np.sqrt(own * other))
    moved = np.count_nonzero(changes, axis=1)
    suspects = (nearby < _SUSPECT * np.median(nearby[window.neighbours], axis=1)) & (moved >= _FEWEST_CHANGES)
    failed = np.zeros(len(values), bool)
    for station in np.flatnonzero(suspects) if suspects.mean() <= _MOST_SUSPECTS else ():
        shared = known @ (changes[station] != 0)
        correlations = (
            changes @ changes[station] / np.sqrt((known @ squares[station]) * (squares @ known[station]))
        )
        gain = (np.arctanh(np.minimum(correlations, 0.99)) - np.arctanh(nearby[station])) * np.sqrt(
            shared / _STEPS_APART
        )
        gain[station] = 0
        matches = np.flatnonzero((gain > _SIGNIFICANT) & (shared >= _FEWEST_CHANGES))
        # A summit matches other summits, but not the valleys around them.
        regions = quantiles(gain[window.neighbours[matches, :4]], 0.5)[0]
        failed[station] = (regions > _SIGNIFICANT / 2).any()
    return failed[:, None] & np.isfinite(values)
