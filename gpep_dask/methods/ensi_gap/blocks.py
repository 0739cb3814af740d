"""The block functions of the choice, the analysis and the members."""

from collections.abc import Sequence

import numpy as np

from gpep_dask.methods.ensi_gap.analysis import analyse_tile
from gpep_dask.methods.ensi_gap.choosing import choose
from gpep_dask.methods.ensi_gap.distributions import distribution_of
from gpep_dask.methods.ensi_gap.network import Network
from gpep_dask.methods.ensi_gap.products import CHOICE
from gpep_dask.methods.ensi_gap.settings import AnalysedVariable, EnsiGap


def choose_parameters(
    networks: Sequence[Network] = (), *, keys: Sequence[str], variable: AnalysedVariable, settings: EnsiGap
) -> np.ndarray:
    """`CHOICE`: the parameters, given or chosen, and how they scored."""
    found = settings.model_dump() | choose(networks, keys, variable, settings)
    return np.array([found[key] for key in CHOICE], np.float32)


def analyse_block(
    background: np.ndarray,
    lat: np.ndarray,
    lon: np.ndarray,
    networks: Sequence[Network],
    *chosen: np.ndarray,
    keys: Sequence[str],
    variable: AnalysedVariable,
    settings: EnsiGap,
) -> np.ndarray:
    """`analyse_tile` with the `chosen` values of `keys`."""
    # By their digits, so that a case that gives the stored values gets the same analysis.
    values = {key: float(str(np.float32(value))) for key, value in zip(keys, chosen, strict=True)}
    return analyse_tile(background, lat, lon, networks, variable, settings.model_copy(update=values))


def count_observations(networks: Sequence[Network]) -> np.ndarray:
    """Those used at each step."""
    return np.array([one.tree.n for one in networks], np.float32)


def draw_members(scores: np.ndarray, *parameters: np.ndarray, keys: Sequence[str]) -> np.ndarray:
    """The analysis's quantiles at standard normal `scores`."""
    return distribution_of(dict(zip(keys, parameters, strict=True))).at_score(scores).astype(np.float32)
