"""Draws from a normal of which only the part below a limit is possible."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp


def normal_below(
    limit: np.ndarray | float, centre: np.ndarray, spread: np.ndarray | float, random: np.random.Generator
) -> np.ndarray:
    """One draw for each `centre`. Log probabilities keep it exact far into the tail."""
    below = log_ndtr((limit - centre) / spread)
    return centre + spread * ndtri_exp(below - random.exponential(size=centre.shape))
