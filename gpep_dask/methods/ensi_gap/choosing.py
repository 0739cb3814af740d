"""Choosing the parameters that the user left unset, by leaving each of some reports out in turn."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from gpep_dask.methods.ensi_gap.analysis import Neighbourhoods, analyse_points, distribution_at
from gpep_dask.methods.ensi_gap.network import Network
from gpep_dask.methods.ensi_gap.settings import AnalysedVariable, EnsiGap

FEWEST_CASES = 30

_RANGES = {"nu": (0.1, 50.0), "eps2": (0.01, 4.0), "length": (2.0, 700.0), "scale_max": (2.0, 700.0)}
_LEAST_VARIANCE_LENGTH = 10.0
"""Dense gauges can favour a shorter one, but beyond them the nearest alone would then set the variance."""
_MOST_CASES, _MOST_STEPS = 1200, 16
_BEST_REPORTS = 100  # less exact networks are scored only to make up this many
_MOST_NEIGHBOURS = 80
_SAME_SITE_KM = 0.01
_LEAST_GAIN = 0.002
_COVERAGE, _COVERAGE_MARGIN = 0.9, 0.01
_UNIFORM = (np.arange(20)[:, None] + 0.5) / 20


def choose(
    networks: Sequence[Network], keys: Sequence[str], variable: AnalysedVariable, settings: EnsiGap
) -> dict[str, float]:
    """The values of `keys` with the least CRPS, and then the `nu` that makes 90 % intervals cover 90 %.

    The scores of the result come with it. With too few reports, `settings` stand.
    """
    trials, values = _trials(networks), {key: getattr(settings, key) for key in keys if key in _RANGES}
    searched = list(values)

    def completed(*tried: float) -> dict[str, float]:
        found = dict(zip(searched, tried, strict=True))
        length = found.get("length", settings.length)
        least = _LEAST_VARIANCE_LENGTH if "variance_length" in keys else 0
        return found | {"variance_length": settings.variance_length or max(length, least)}

    if (count := sum(rows.size for _, rows in trials)) < FEWEST_CASES:
        return completed(*values.values()) | {
            "choice_cases": count,
            "choice_crps": np.nan,
            "choice_coverage": np.nan,
        }
    cheaper = {"idi": False, "max_observations": min(settings.max_observations, _MOST_NEIGHBOURS)}

    @cache
    def scores(*tried: float) -> tuple[float, float]:
        return _scores(trials, variable, settings.model_copy(update=cheaper | completed(*tried)))

    def moved(key: str, factor: float) -> dict[str, float]:
        low, high = _RANGES[key]
        low = max(low, settings.scale_min) if key == "scale_max" else low
        return values | {key: float(f"{np.clip(values[key] * factor, low, max(low, high)):.3g}")}

    # Lengths far below the stations' spacing all score alike, which would leave nothing to descend.
    spacing = np.median(np.concatenate([_spacing(network)[rows] for network, rows in trials]))
    for key in {"length", "scale_max"} & set(keys):
        values = moved(key, 2 ** max(np.ceil(np.log2(2 * spacing / values[key])), 0))
    before = None
    while values != before:
        before = values
        for key, factor in ((key, factor) for key in searched for factor in (2, 0.5)):
            while scores(*moved(key, factor).values())[0] < (1 - _LEAST_GAIN) * scores(*values.values())[0]:
                values = moved(key, factor)

    def miss(tried: Mapping[str, float]) -> float:
        return max(abs(scores(*tried.values())[1] - _COVERAGE), _COVERAGE_MARGIN)

    for factor in (2, 0.5, 2**0.5, 2**-0.5, 2**0.25, 2**-0.25) if "nu" in keys else ():
        while miss(moved("nu", factor)) < miss(values):
            values = moved("nu", factor)
    crps, coverage = scores(*values.values())
    return completed(*values.values()) | {
        "choice_cases": count,
        "choice_crps": crps,
        "choice_coverage": coverage,
    }


def _spacing(network: Network) -> np.ndarray:
    """Each site's distance to the nearest other."""
    return network.tree.query(network.tree.data, [2])[0][:, 0]


def _trials(networks: Sequence[Network]) -> list[tuple[Network, np.ndarray]]:
    """Some steps, with the sites to leave out in each: stations that have no twin, the most exact first."""
    trials = []
    for network in (one for one in networks if one.tree.n > 1):
        usable = network.is_station & (_spacing(network) > _SAME_SITE_KM)
        if usable.any() and network.innovations.any():
            trials.append((network, np.flatnonzero(usable)))
    if not trials:
        return []
    factors = np.sort(np.concatenate([network.error_factors[rows] for network, rows in trials]))
    worst = factors[:_BEST_REPORTS][-1]
    trials = [(network, rows[network.error_factors[rows] <= worst]) for network, rows in trials]
    random = np.random.default_rng(0)
    # A sparse network needs more steps for its cases.
    steps = max(_MOST_STEPS, _MOST_CASES * len(trials) // (2 * np.count_nonzero(factors <= worst)))
    trials = [trials[step] for step in np.sort(random.permutation(len(trials))[:steps])]
    share = _MOST_CASES / max(sum(rows.size for _, rows in trials), 1)
    trials = [(network, rows[random.random(rows.size) < share]) for network, rows in trials]
    return [(network, rows) for network, rows in trials if rows.size]


def _scores(
    trials: Sequence[tuple[Network, np.ndarray]], variable: AnalysedVariable, settings: EnsiGap
) -> tuple[float, float]:
    """The mean CRPS, and the coverage of the central 90 %."""
    crps, covered = [], []
    for network, rows in trials:
        around = Neighbourhoods(network.tree.data[rows], network, settings, without=rows)
        fields = analyse_points(network.background[rows], network.anomalies[rows], around, network, settings)
        analysis, observed = distribution_at(fields, network, variable), network.observed[rows]
        crps.append(analysis.crps(observed))
        ranks = analysis.rank(observed, _UNIFORM, settings.wet_threshold / 2)
        covered.append(np.mean(np.abs(ranks - 0.5) <= _COVERAGE / 2, axis=0))
    return float(np.concatenate(crps).mean()), float(np.concatenate(covered).mean())
