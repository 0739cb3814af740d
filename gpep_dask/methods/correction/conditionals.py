"""SPCDE's conditional distributions, on normal scores.

A joint normal for each source, censored where a variable can be zero, takes the bulk of the
dependence. SPQR, shared by model and reference with the source as an input, learns the distribution of
what is left. Twenty splines alone could not resolve the narrow conditionals of neighbouring cells, and with
little data the network stays near uniform, which leaves a Gaussian copula.
"""

import math

import numpy as np
from scipy.special import ndtr

from gpep_dask.methods.correction.latent import Censored, complete, fit_normal, regression_line
from gpep_dask.methods.correction.margins import Margin
from gpep_dask.methods.correction.settings import Correction
from gpep_dask.methods.correction.spqr import Spqr, cdf, mixture, quantile
from gpep_dask.methods.correction.storms import widened
from gpep_dask.numerics.compiled import kernel

_SET_SCALE = 0.15  # small inputs are learnt last, so a short record teaches the commonest shapes first
_WIDEST_SCORE = 5.0
_COPY_DIFFERENCE = 0.05


def terms_of(variable: int, settings: Correction) -> np.ndarray:
    """Rows of (0 for the cell itself or 1 + its neighbour, variable, lag): the set, then the response.

    This is the set of the paper's Algorithm 2 and the neighbours' step before, without which the model's
    persistence passes through its neighbours into the result.
    """
    terms = [(0, earlier, 1) for earlier in range(variable + 1) if settings.lag]
    terms += [(0, earlier, 0) for earlier in range(variable)]
    terms += [
        (1 + neighbour, earlier, lag)
        for neighbour in range(settings.neighbours)
        for earlier in range(variable + 1)
        for lag in range(1 + settings.lag)
    ]
    return np.array([*terms, (0, variable, 0)], np.int64)


def spqr_of(variable: int, settings: Correction) -> Spqr:
    """A variable's network takes its conditioning set, the linear prediction, the source and the season."""
    return Spqr(len(terms_of(variable, settings)) + 2, settings)


def train(
    sources: list[tuple[Censored, np.ndarray]],
    v: int,
    amounts: Margin | None,
    settings: Correction,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The model's and the reference's joint normal, and the network.

    A source is its cases of `terms_of`, and how many months each lies from the network's own. `amounts` is
    the reference's margin, if the variable is precipitation.
    """
    normals, inputs, responses = [], [], []
    for source, (cases, season) in enumerate(sources):
        latent, normal = fit_normal(cases, 1 / (1 + np.abs(season)), random)
        features, response = _for_network(latent, normal, source, season)
        if source and amounts is not None and len(latent) > 2 * len(normal):
            normal = widened(normal, latent, terms_of(v, settings), amounts, random)
        normals.append(normal)
        inputs.append(features)
        responses.append(response)
    return np.array(normals), spqr_of(v, settings).train(
        np.concatenate(inputs), np.concatenate(responses), random
    )


def _for_network(
    latent: np.ndarray, normal: np.ndarray, source: int, season: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    line = regression_line(normal)
    mean = latent[:, :-1] @ line[:-2] + line[-2]
    features = [_SET_SCALE * latent[:, :-1], mean, np.full(mean.size, 2 * source - 1), _SET_SCALE * season]
    return np.column_stack(features).astype(np.float32), ndtr((latent[:, -1] - mean) / line[-1])


class Chain:
    """Corrects series in conditioning order, keeping the model's and the corrected scores of those done."""

    def __init__(
        self, steps: np.ndarray, cells: int, variables: int, settings: Correction, redraw_copies: bool
    ) -> None:
        self._redraw_copies = redraw_copies
        self._settings, self._spqrs = settings, [spqr_of(v, settings) for v in range(variables)]
        self._starts = (np.diff(steps, prepend=steps[:1] - 2) != 1) & settings.lag
        # Neighbour -1 reads the last cell, which stays zero.
        self._model, self._drawn, self._corrected = np.zeros((3, cells + 1, variables, steps.size))
        self._edges = np.zeros((cells + 1, variables))

    def correct(
        self,
        cells: np.ndarray,
        v: int,
        scores: np.ndarray,
        edge: float,
        normals: np.ndarray,
        network: np.ndarray,
        strengths: np.ndarray,
        random: np.random.Generator,
    ) -> np.ndarray:
        """``Q(F(score | model's set, model) | corrected set, reference)`` at ``cells[0]``, given the rest.

        `strengths` are of the spatial, cross and lag dependence, and 1 for one that the settings leave out.
        """
        spqr, network = self._spqrs[v], np.ascontiguousarray(network, np.float32)
        self._model[cells[0], v], self._edges[cells[0], v] = scores, edge
        slot, variable, lag = terms_of(v, self._settings).T
        where = cells[slot], variable, np.maximum(np.arange(scores.size)[:, None] - lag, 0)
        edges = np.broadcast_to(self._edges[cells[slot], variable], where[2].shape)
        latent = complete(Censored(self._model[where], edges), normals[0], random)
        features, response = _for_network(latent, normals[0], 0, np.zeros(scores.size))
        self._drawn[cells[0], v] = self._corrected[cells[0], v] = latent[:, -1]
        # Each case draws its set's zeros anew. What is not corrected keeps those draws, and so its values.
        kind = np.select([slot > 0, variable < v], [0, 1], 2)
        offsets = (1 - strengths[kind]) * (latent - self._drawn[where])
        reads, line = np.column_stack([cells[slot], variable, lag]), regression_line(normals[1])
        weights = mixture(network, spqr.sizes, np.ascontiguousarray(features))
        beside = self._model[cells[1:][cells[1:] >= 0], v]
        if self._redraw_copies and _is_copy(scores, beside):
            # The model has nothing of its own to say of this cell, so its residuals are drawn.
            weights[:], response = spqr.uniform, random.random(scores.size)
        _recolour(
            self._corrected, reads, offsets, self._starts, weights, response, line,
            network, strengths.min(), spqr.sizes, spqr.integrals,
        )  # fmt: skip
        return np.where(np.isnan(scores), np.nan, self._corrected[cells[0], v])


def _is_copy(scores: np.ndarray, neighbours: np.ndarray) -> bool:
    """Whether a series repeats a neighbour's, as where two sites share one cell of the model."""
    with np.errstate(invalid="ignore"):
        alike = (scores == neighbours) | (np.abs(scores - neighbours) < _COPY_DIFFERENCE)
    return bool(np.isfinite(scores).any() and (alike[:, ~np.isnan(scores)].mean(axis=1) > 0.99).any())


@kernel
def _normal_cdf(score: float) -> float:
    return 0.5 * math.erfc(-score / math.sqrt(2.0))


@kernel
def _normal_quantile(probability: float) -> float:
    low, high = -_WIDEST_SCORE, _WIDEST_SCORE
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (middle, high) if _normal_cdf(middle) < probability else (low, middle)
    below = _normal_cdf(low)
    return low + (high - low) * min(max((probability - below) / (_normal_cdf(high) - below), 0.0), 1.0)


@kernel
def _recolour(
    corrected: np.ndarray,
    reads: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    response: np.ndarray,
    line: np.ndarray,
    network: np.ndarray,
    share: float,
    sizes: np.ndarray,
    integrals: np.ndarray,
) -> None:
    """Step by step, give the series in the last row of `reads` the reference's conditional distribution.

    A step that `starts` a run has nothing before it, and stays as it is. `share` is how much of the network's
    correction is made.
    """
    inputs = np.zeros((1, sizes[0]), np.float32)
    inputs[0, -2] = 1
    for step in range(starts.size):
        if not starts[step]:
            mean = line[-2]
            for i in range(len(reads) - 1):
                feature = corrected[reads[i, 0], reads[i, 1], step - reads[i, 2]] + offsets[step, i]
                inputs[0, i] = _SET_SCALE * feature
                mean += line[i] * feature
            inputs[0, -3] = mean
            probability = cdf(integrals, weights[step], response[step])
            residual = _normal_quantile(quantile(integrals, mixture(network, sizes, inputs)[0], probability))
            if share < 1:
                residual = share * residual + (1 - share) * _normal_quantile(response[step])
            corrected[reads[-1, 0], reads[-1, 1], step] = mean + line[-1] * residual
