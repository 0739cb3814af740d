"""Small symmetric systems, one in each lane."""

import numpy as np

from gpep_dask.numerics.compiled import kernel
from gpep_dask.numerics.lanes import fma, load, maximum, splat, sqrt, store, where


@kernel
def factorise(matrix: np.ndarray, size: int, smallest: float) -> None:
    """Replace the lower triangle by its Cholesky factor, with reciprocals on the diagonal.

    Pivots are at least `smallest`. An infinite diagonal entry takes its row out of the system exactly.
    """
    for j in range(size):
        total = splat(0)
        for k in range(j):
            total = fma(load(matrix, j, k), load(matrix, j, k), total)
        scale = 1 / sqrt(maximum(load(matrix, j, j) - total, smallest))
        store(scale, matrix, j, j)
        # Four rows share the loads of row j; at the bottom edge the last row stands in for the rest.
        for i in range(j + 1, size, 4):
            rows = (i, min(i + 1, size - 1), min(i + 2, size - 1), min(i + 3, size - 1))
            a, b = load(matrix, rows[0], j), load(matrix, rows[1], j)
            c, d = load(matrix, rows[2], j), load(matrix, rows[3], j)
            for k in range(j):
                pivot = 0 - load(matrix, j, k)
                a, b = fma(pivot, load(matrix, rows[0], k), a), fma(pivot, load(matrix, rows[1], k), b)
                c, d = fma(pivot, load(matrix, rows[2], k), c), fma(pivot, load(matrix, rows[3], k), d)
            for row, value in ((rows[0], a), (rows[1], b), (rows[2], c), (rows[3], d)):
                value *= scale
                store(
                    where((value > 1e-15) | (value < -1e-15), value, 0), matrix, row, j
                )  # denormals are slow


@kernel
def solve_forward(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Replace `vector` by ``inverse(L) @ vector``."""
    for i in range(size):
        total = splat(0)
        for k in range(i):
            total = fma(load(factor, i, k), load(vector, k), total)
        store((load(vector, i) - total) * load(factor, i, i), vector, i)


@kernel
def solve_backward(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Replace `vector` by ``inverse(L.T) @ vector``."""
    for i in range(size - 1, -1, -1):
        solved = load(vector, i) * load(factor, i, i)
        store(solved, vector, i)
        solved = 0 - solved
        for k in range(i):
            store(fma(load(factor, i, k), solved, load(vector, k)), vector, k)
