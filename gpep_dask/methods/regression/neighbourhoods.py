"""Each target's nearest reporting stations at each step, and their weights."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from gpep_dask.numerics.compiled import kernel
from gpep_dask.numerics.lanes import LANES, any_lane, load, maximum, splat, store, where
from gpep_dask.numerics.sphere import NAUTICAL_RADIUS_KM, nearest

_BATCH_PAIRS = 100_000  # targets times candidates: keeps the weight table small
_SPARSE_SHARE = 0.25


class Neighbours(NamedTuple):
    """A batch of targets. Weights depend on the farthest station chosen, so steps share table rows."""

    targets: np.ndarray
    candidates: np.ndarray
    """``(target, k)``: stations, nearest first."""
    distances: np.ndarray
    rows: np.ndarray
    """``(target, step)``: the row of `table`; 0, which is all zeros, where there is nothing to do."""
    table: np.ndarray
    """``(row, k)``: a candidate's weight if it reports; positive up to the farthest chosen."""
    reports: np.ndarray
    """``(station, step)``: 1 or 0."""


@dataclass(frozen=True)
class Search:
    """The `most` nearest within `radius` km, but the `fewest` nearest at any distance."""

    fewest: int
    most: int
    radius: float
    weigh: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    """Weights from distances, the farthest chosen, and whether `most` were found."""

    def batches(
        self, stations: np.ndarray, reporting: np.ndarray, targets: np.ndarray, own: np.ndarray | None
    ) -> Iterator[Neighbours]:
        """Cover every target and step once. `own` is the station that each target must leave out."""
        waiting = reporting.sum(axis=0)
        while waiting.any():
            # A step with few reports would lengthen every step's candidate list, so it goes apart.
            steps = waiting > _SPARSE_SHARE * waiting.max()
            yield from self._cover(stations, reporting & steps, targets, own)
            waiting = np.where(steps, 0, waiting)

    def _cover(
        self, stations: np.ndarray, reporting: np.ndarray, targets: np.ndarray, own: np.ndarray | None
    ) -> Iterator[Neighbours]:
        active = np.flatnonzero(reporting.any(axis=1))
        tree = cKDTree(stations[active])
        reports = reporting.astype(np.float32)
        totals = reports.sum(axis=0)
        share = totals[totals > 0].mean() / active.size
        count = int((self.most + 5 * np.sqrt(self.most * (1 - share))) / share) + (own is not None)
        left_out = np.full(len(targets), -1) if own is None else own
        pending = np.arange(len(targets))
        while pending.size:
            unfinished = []
            for batch in np.array_split(pending, -(-pending.size * min(count, active.size) // _BATCH_PAIRS)):
                found, distances = nearest(tree, targets[batch], count, NAUTICAL_RADIUS_KM)
                candidates = active[found]
                rows, ends, finished = _choose(
                    candidates,
                    distances,
                    left_out[batch],
                    reports,
                    totals,
                    self.fewest,
                    self.most,
                    self.radius,
                )
                table = self._tabulate(distances, ends, candidates != left_out[batch, None])
                yield Neighbours(batch, candidates, distances, rows, table, reports)
                unfinished.append(batch[~finished])
            pending, count = np.concatenate(unfinished), 2 * count

    def _tabulate(self, distances: np.ndarray, ends: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        target, last, full = ends.T
        table = np.zeros((len(ends) + 1, distances.shape[1]), np.float32)
        weights = self.weigh(distances[target], distances[target, last][:, None], full[:, None] > 0)
        chosen = allowed[target] & (np.arange(distances.shape[1]) <= last[:, None])
        # The floor marks a station as chosen, and gives equal weights where the formula gives none.
        table[1:] = np.fmin(np.fmax(weights, 1e-30), 1e30) * chosen
        return table


@kernel
def _choose(
    candidates: np.ndarray,
    distances: np.ndarray,
    own: np.ndarray,
    reports: np.ndarray,
    totals: np.ndarray,
    fewest: int,
    most: int,
    radius: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Number the distinct (target, farthest chosen, full) and say which targets had candidates enough."""
    targets, size = candidates.shape
    steps = reports.shape[1]
    rows = np.zeros((targets, steps), np.int32)
    ends = np.empty((targets * min(steps, 2 * size), 3), np.int32)
    finished = np.ones(targets, np.bool_)
    codes = np.empty(steps, np.float32)
    row_of = np.zeros(2 * size + 2, np.int32)
    used = 0
    for target in range(targets):
        for first in range(0, steps, LANES):
            count, last = splat(0), splat(0)
            for k in range(size):
                if candidates[target, k] != own[target]:
                    limit = most if distances[target, k] <= radius else fewest
                    taken = where(count < limit, load(reports, candidates[target, k], first), 0)
                    count += taken
                    last = where(taken > 0, k + 1, last)
            available = load(totals, first)
            if own[target] >= 0:
                available -= load(reports, own[target], first)
            limit = most if distances[target, size - 1] <= radius else fewest
            if any_lane((count < limit) & (count < available)):
                finished[target] = False
            store(2 * last + where(count >= most, 1, 0), codes, first)
        if finished[target]:
            row_of[:] = 0
            for step in range(steps):
                code = int(codes[step])
                if code and not row_of[code]:
                    ends[used, 0], ends[used, 1], ends[used, 2] = target, code // 2 - 1, code % 2
                    used += 1
                    row_of[code] = used
                rows[target, step] = row_of[code]
    return rows, ends[:used], finished


@kernel(forceinline=True)
def gather_weights(
    neighbours: Neighbours, target: int, first: int, chosen: np.ndarray, weights: np.ndarray
) -> tuple[int, bool]:
    """List in `chosen` the candidates that any of a vector of steps uses, and fill in their `weights`.

    Returns their count, and whether anything differs from what the arrays held. `chosen` ends with -1.
    """
    rows, table = neighbours.rows, neighbours.table
    row, uniform = rows[target, first], True
    for lane in range(LANES):
        uniform &= rows[target, first + lane] == row
    count, changed = 0, False
    spare = len(weights) - 1
    for k in range(table.shape[1]):
        if uniform:
            weight = splat(table[row, k])
        else:
            for lane in range(LANES):
                weights[spare, lane] = table[rows[target, first + lane], k]
            weight = load(weights, spare)
        weight *= load(neighbours.reports, neighbours.candidates[target, k], first)
        if any_lane(weight > 0):
            before = load(weights, count)
            changed |= chosen[count] != k or any_lane((weight < before) | (weight > before))
            chosen[count] = k
            store(weight, weights, count)
            count += 1
    changed |= chosen[count] != -1
    chosen[count] = -1
    return count, changed


@kernel(forceinline=True)
def weight_space(neighbours: Neighbours) -> tuple[np.ndarray, np.ndarray]:
    """Empty `chosen` and `weights` for `gather_weights`."""
    size = neighbours.table.shape[1] + 1
    return np.full(size, -1), np.zeros((size, LANES), np.float32)


@kernel(forceinline=True)
def rescale(weights: np.ndarray, count: int, scaled: np.ndarray) -> None:
    """Weights relative to each lane's largest, kept clear of underflow."""
    largest = splat(1e-30)
    for k in range(count):
        largest = maximum(largest, load(weights, k))
    for k in range(count):
        weight = load(weights, k)
        store(where(weight > 0, maximum(weight / largest, 1e-12), 0), scaled, k)


def collect(
    batches: Iterator[Neighbours], shape: tuple[int, ...], compute: Callable[[Neighbours], np.ndarray]
) -> np.ndarray:
    """Assemble ``(field, target, step)`` from each batch's results; NaN where no station reports."""
    result = np.full(shape, np.nan, np.float32)
    for batch in batches:
        _merge(compute(batch), batch.targets, batch.rows, result)
    return result


@kernel
def _merge(values: np.ndarray, targets: np.ndarray, rows: np.ndarray, result: np.ndarray) -> None:
    for field in range(len(values)):
        for i in range(len(targets)):
            source, destination, active = values[field, i], result[field, targets[i]], rows[i]
            for step in range(len(active)):
                destination[step] = source[step] if active[step] else destination[step]
