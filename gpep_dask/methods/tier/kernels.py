"""Weights, base estimates, slopes and feathering. Elevations are in km, angles in radians."""

from typing import NamedTuple

import numpy as np

from gpep_dask.numerics.compiled import kernel

LAT, LON, COAST, POSITION, LAYER, HEIGHT, MAX_SLOPE = range(7)
"""Columns of the tables of cells and of stations. Only cells have the last."""

NO_FIT, FEW_STATIONS, VALID = 0.0, 1.0, 2.0
FIT_FIELDS = 5

_LEAST_WEIGHT = 1e-6


class Options(NamedTuple):
    """The settings that the kernels read."""

    precipitation: bool
    legacy_weights: bool
    most: int
    fewest: int
    max_dist: float
    min_slope: float
    distance_scale: float
    distance_exp: float
    coastal_exp: float
    position_min: float
    position_max: float
    position_exp: float
    layer_exp: float


@kernel
def fit_cells(
    cells: np.ndarray,
    stations: np.ndarray,
    candidates: np.ndarray,
    distances: np.ndarray,
    values: np.ndarray,
    options: Options,
    regress: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Base estimates, or slopes if `regress`, from each cell's `candidates` (nearest first).

    `values` is ``(step, station)``. Weights are kept from step to step while the same stations report.
    Returns ``(cell, step, FIT_FIELDS)``, and the cells for which gaps used up the candidates.
    """
    fits = np.full((len(cells), len(values), FIT_FIELDS), np.nan)
    short = np.zeros(len(cells), np.bool_)
    reach = options.max_dist if regress else np.inf
    chosen = np.empty(options.most, np.int64)
    work = np.empty((8, options.most))
    km, heights, observed, weights, scratch = work[0], work[1], work[2], work[3], work[4:]
    for cell in range(len(cells)):
        weighed, defined = -1, False
        more_in_reach = candidates.shape[1] < len(stations) and distances[cell, -1] <= reach
        for step in range(len(values)):
            count, same = 0, True
            for rank in range(candidates.shape[1]):
                station = candidates[cell, rank]
                if count == options.most or distances[cell, rank] > reach:
                    break
                if not np.isnan(values[step, station]):
                    same = same and count < weighed and chosen[count] == station
                    chosen[count], km[count] = station, distances[cell, rank]
                    heights[count], observed[count] = stations[station, HEIGHT], values[step, station]
                    count += 1
            if count < options.most and more_in_reach:
                short[cell] = True
                break
            if count == 0:
                continue
            if not same or count != weighed:
                weighed = count
                _distance_weights(cells[cell], stations, chosen, km[:count], options, weights, scratch)
                defined = _terrain_weights(
                    cells[cell], stations, chosen[:count], options, weights, scratch[0]
                )
            if not regress:
                _base(weights[:count], heights, observed, scratch[0], fits[cell, step])
            elif defined:
                highest = cells[cell, MAX_SLOPE]
                _slope(weights[:count], heights, observed, highest, options, scratch[0], fits[cell, step])
    return fits, short


@kernel
def _distance_weights(
    cell: np.ndarray,
    stations: np.ndarray,
    chosen: np.ndarray,
    km: np.ndarray,
    options: Options,
    weights: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Shepard's (1968) weights: a station gains where others lie in other directions."""
    count = km.size
    closeness, north, east, isolation = scratch[0], scratch[1], scratch[2], scratch[3]
    scale = max(options.distance_scale * km.sum() / count / options.max_dist, 1e-300)
    # Only ratios matter, so measuring from the nearest station avoids underflow at no cost.
    nearest = km[0] ** options.distance_exp
    sin_cell, cos_cell = np.sin(cell[LAT]), np.cos(cell[LAT])
    for s in range(count):
        closeness[s] = np.exp((nearest - km[s] ** options.distance_exp) / scale)
        lat, turn = stations[chosen[s], LAT], cell[LON] - stations[chosen[s], LON]
        y, x = cos_cell * np.sin(turn), np.cos(lat) * sin_cell - np.sin(lat) * cos_cell * np.cos(turn)
        length = np.sqrt(x * x + y * y)
        north[s], east[s] = (x / length, y / length) if length > 1e-12 else (1.0, 0.0)
    for s in range(count):
        isolation[s] = 0.0
        for q in range(count):
            apart = 0.0 if q == s else 1.0 - north[s] * north[q] - east[s] * east[q]
            isolation[s] += closeness[s if options.legacy_weights else q] * apart
    for s in range(count):
        total = 0.0
        for q in range(count):
            if options.legacy_weights:
                total += isolation[q] if q < count - 1 else 0.0
            elif q != s:
                total += closeness[q]
        weights[s] = closeness[s] ** 2 * (1.0 + (isolation[s] / total if total > 0 else 0.0))


@kernel
def _terrain_weights(
    cell: np.ndarray,
    stations: np.ndarray,
    chosen: np.ndarray,
    options: Options,
    weights: np.ndarray,
    products: np.ndarray,
) -> bool:
    """Multiply `weights` by the likeness of the terrain and scale them; leave them if all would be 0."""
    total = 0.0
    for s in range(chosen.size):
        station = stations[chosen[s]]
        inland = abs(cell[COAST] - station[COAST]) + 1e-5
        products[s] = weights[s] * (inland**-options.coastal_exp if inland > 1 else 1.0)
        if not options.precipitation:
            products[s] *= _position_weight(abs(cell[POSITION] - station[POSITION]), options)
            products[s] *= _layer_weight(
                cell[LAYER] == station[LAYER], cell[HEIGHT] - station[HEIGHT], options
            )
        total += products[s]
    if not total > 0:
        return False
    for s in range(chosen.size):
        weights[s] = max(products[s] / total, _LEAST_WEIGHT)
    return True


@kernel
def _position_weight(difference: float, options: Options) -> float:
    if difference > options.position_max:
        return 0.0
    return (
        1.0
        if difference <= options.position_min
        else (options.position_min / difference) ** options.position_exp
    )


@kernel
def _layer_weight(same_layer: bool, rise: float, options: Options) -> float:
    if options.legacy_weights:
        weight = 1.0 if same_layer else (abs(rise + 1.0) + 1e-6) ** -options.layer_exp
        return 0.99 if weight >= 1 else weight
    return 1.0 if same_layer else (1.0 + abs(rise)) ** -options.layer_exp


@kernel
def _mean(weights: np.ndarray, values: np.ndarray, without: int) -> float:
    weighted = total = 0.0
    for s in range(weights.size):
        if s != without:
            weighted += weights[s] * values[s]
            total += weights[s]
    return weighted / total


@kernel
def _deviation(values: np.ndarray, count: int) -> float:
    """The sample standard deviation of the first `count` values."""
    if count < 2:
        return np.nan
    mean, squares = values[:count].sum() / count, 0.0
    for s in range(count):
        squares += (values[s] - mean) ** 2
    return np.sqrt(squares / (count - 1))


@kernel
def _base(
    weights: np.ndarray, heights: np.ndarray, observed: np.ndarray, trials: np.ndarray, out: np.ndarray
) -> None:
    """The weighted value, the weighted elevation, and the spread of leave-one-out values."""
    for s in range(weights.size):
        trials[s] = _mean(weights, observed, s)
    out[0], out[1], out[2] = (
        _mean(weights, observed, -1),
        _mean(weights, heights, -1),
        _deviation(trials, weights.size),
    )


@kernel
def _line(
    weights: np.ndarray, heights: np.ndarray, observed: np.ndarray, without: int, relative: bool
) -> tuple[float, float, float]:
    """Slope, bounded slope and intercept by weighted least squares; NaN where undefined."""
    height, value = _mean(weights, heights, without), _mean(weights, observed, without)
    covariance = variance = amount = 0.0
    lowest, highest, count = np.inf, -np.inf, 0
    for s in range(weights.size):
        if s != without:
            covariance += weights[s] * (heights[s] - height) * (observed[s] - value)
            variance += weights[s] * (heights[s] - height) ** 2
            lowest, highest = min(lowest, heights[s]), max(highest, heights[s])
            amount += observed[s]
            count += 1
    if not highest > lowest or (relative and amount == 0):
        return np.nan, np.nan, np.nan
    slope = covariance / variance
    return slope, slope * count / amount if relative else slope, value - slope * height


@kernel
def _slope(
    weights: np.ndarray,
    heights: np.ndarray,
    observed: np.ndarray,
    highest: float,
    options: Options,
    trials: np.ndarray,
    out: np.ndarray,
) -> None:
    """Slope, bounded slope, intercept, the spread of leave-one-out bounded slopes, and the kind of fit."""
    line = _line(weights, heights, observed, -1, options.precipitation)
    within = options.min_slope <= line[1] <= highest
    out[4] = FEW_STATIONS if within and options.precipitation else NO_FIT
    if weights.size >= options.fewest and not np.isnan(line[1]):
        whole, count, largest_change = line[1], 0, -1.0
        for s in range(weights.size):
            trial = _line(weights, heights, observed, s, options.precipitation)
            if options.min_slope < trial[1] < highest:
                trials[count] = trial[1]
                count += 1
                if not within and abs(trial[1] - whole) > largest_change:
                    line, largest_change = trial, abs(trial[1] - whole)
        out[3], out[4] = _deviation(trials, count), VALID if within or count else NO_FIT
    out[0], out[1], out[2] = line


@kernel
def feather(
    slopes: np.ndarray,
    amounts: np.ndarray,
    base: np.ndarray,
    rise: np.ndarray,
    heights: np.ndarray,
    limits: tuple[float, float, float, float, float],
    most_sweeps: int,
) -> bool:
    """Raise `slopes` in place until neighbours differ little enough, and tell whether they came to rest.

    The result depends on the order of the sweep. Arrays are ``(column, row)``, and NaN off land.
    `limits` holds the largest step, the buffer, the cap, the least elevation and the least difference.
    """
    largest_step, buffer, cap, least_height, least_difference = limits
    for _ in range(most_sweeps):
        changed = False
        for i in range(1, slopes.shape[0] - 1):
            for j in range(1, slopes.shape[1] - 1):
                for other in ((i - 1, j), (i, j - 1)):
                    cell = (i, j)
                    step = abs(slopes[cell] - slopes[other])
                    if step > largest_step and (
                        heights[cell] > least_height or abs(heights[cell] - heights[other]) > least_difference
                    ):
                        raised = cell if amounts[cell] <= amounts[other] else other
                        if slopes[raised] >= cap:
                            raised = cell if slopes[cell] <= slopes[other] else other
                        slopes[raised] += step - largest_step + buffer
                        amounts[raised] = base[raised] * (1 + slopes[raised] * rise[raised])
                        changed = True
        if not changed:
            return True
    return False
