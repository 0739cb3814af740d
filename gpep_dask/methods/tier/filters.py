"""Gap filling and window operations. A window's result does not depend on where the array starts."""

import numpy as np
from scipy import ndimage


def fill_nearest(field: np.ndarray) -> np.ndarray:
    """Missing cells take the nearest known value; without any they stay missing."""
    missing = np.isnan(field)
    if missing.all() or not missing.any():
        return field
    return field[tuple(ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))]


def _separable(field: np.ndarray, taps: np.ndarray, mode: str) -> np.ndarray:
    # An even number of taps reaches one cell further north and east than south and west.
    for axis in (-2, -1):
        field = ndimage.correlate1d(field, taps, axis, mode=mode, origin=taps.size % 2 - 1)
    return field


def gaussian(field: np.ndarray, size: int, spread: float, border: str) -> np.ndarray:
    """A Gaussian filter cut to `size` cells a side."""
    squares = (np.arange(size) - (size - 1) / 2) ** 2
    taps = np.exp((squares.min() - squares) / (2 * spread**2))
    return _separable(field, taps / taps.sum(), border)


def window_sum(field: np.ndarray, reach: int) -> np.ndarray:
    """The sum within `reach` cells along both axes, cut at the border."""
    return _separable(field.astype(float), np.ones(2 * reach + 1), "constant")


def window_covariance(first: np.ndarray, second: np.ndarray, reach: int) -> np.ndarray:
    """The sample covariance of the known cells within `reach`; 0 where there are fewer than two."""
    known = np.isfinite(first + second)
    first, second = np.where(known, first, 0.0), np.where(known, second, 0.0)
    count = window_sum(known, reach)
    products = window_sum(first * second, reach)
    products -= window_sum(first, reach) * window_sum(second, reach) / np.maximum(count, 1)
    return np.where(count > 1, products / np.maximum(count - 1, 1), 0.0)
