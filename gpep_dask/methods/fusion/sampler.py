"""The Gibbs sampler.

The shared coefficients of all months are drawn at once with the discrepancies integrated out, so the two
do not have to trade places in small steps. The draw solves the posterior's normal equations with a
perturbed right-hand side (Papandreou and Yuille 2010), by conjugate gradients.
"""

from collections.abc import Mapping

import numpy as np

from gpep_dask.methods.fusion.model import Arrays
from gpep_dask.methods.fusion.settings import Fusion
from gpep_dask.numerics.compiled import kernel
from gpep_dask.numerics.truncated import normal_below

# Rates of the IG(2, rate) priors, as variances of a field in units of the anchor's variance.
_RATES = {"beta": 0.5, "theta": 0.1, "eta": 0.05, "psi": 0.02, "noise": 0.01}
_FIRST_STEP = 10.0  # the walk's start is this many times as uncertain, in variance, as a step
_SOLVER_TOLERANCE = 1e-4  # mean squared error, in posterior variances
_MOST_ITERATIONS = 500
_VARIANCE_ROUNDS = 3


class Product:
    """One product's design, split into what its discrepancy can mimic and what it cannot."""

    def __init__(self, model: Mapping[str, np.ndarray], j: int, settings: Fusion) -> None:
        self.values, self.basis, design = (
            model[f"values_{j}"],
            model[f"discrepancy_basis_{j}"],
            model[f"design_{j}"],
        )
        self.mimicked = self.basis.T @ design
        self.rest = design - self.basis @ self.mimicked
        self.gram = self.rest.T @ self.rest
        eigenvalues, vectors = np.linalg.eigh(self.gram.astype(float))
        self.root = (vectors * np.sqrt(np.maximum(eigenvalues, 0))).astype(np.float32)
        self.present = np.isfinite(self.values).any(axis=0)
        self.missing = np.isnan(self.values) & self.present
        self.censored = (self.values <= 0) & bool(settings.censor)
        self.groups = np.where(np.arange(self.basis.shape[1]) < model[f"trends_{j}"][0], 0, 1)
        self.counts = np.bincount(self.groups, minlength=2)
        per_vector = len(self.values) / np.maximum(self.counts, 1)
        self.rates = settings.prior_scale**2 * np.array(
            [_RATES["eta"] * per_vector[0], _RATES["psi"] * per_vector[1], _RATES["noise"]]
        )

    def precisions(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the data outside the discrepancy's span, and along each of its vectors; 0 in absent months."""
        outside, along = self.present / variances[2], self.present / (variances[2] + variances[self.groups])
        return outside.astype(np.float32), along.astype(np.float32)


class Chain:
    """A chain's state, and one sweep. Variances are ``(group, month)``."""

    def __init__(
        self, model: Mapping[str, np.ndarray], settings: Fusion, random: np.random.Generator
    ) -> None:
        self.random = random
        self.products = [
            Product(model, j, settings) for j in range(sum(key.startswith("values_") for key in model))
        ]
        cells, vectors = model["basis"].shape
        self.groups = np.repeat([0, 1], [model["covariates"].shape[1], vectors])
        self.rates = settings.prior_scale**2 * np.array(
            [_RATES["beta"], _RATES["theta"] * cells / max(vectors, 1)]
        )

    def start(self) -> Arrays:
        """A state whose variances are scattered widely about the priors'."""
        months = self.products[0].values.shape[1]
        state = {"steps": np.outer(self.rates * self.random.lognormal(0, 1, 2), np.ones(months))}
        for j, product in enumerate(self.products):
            known = np.where(np.isnan(product.values), 0, product.values)
            typical = known.sum(axis=0) / np.maximum(np.isfinite(product.values).sum(axis=0), 1)
            state[f"latent_{j}"] = np.where(product.missing, typical, known).astype(np.float32)
            state[f"variances_{j}"] = np.outer(
                product.rates * self.random.lognormal(1, 1, 3), np.ones(months)
            )
        return state

    def sweep(self, state: Arrays) -> tuple[np.ndarray, list[np.ndarray]]:
        """Update `state`; return the shared coefficients and each product's discrepancy."""
        projections = [product.basis.T @ state[f"latent_{j}"] for j, product in enumerate(self.products)]
        shared = self.draw_shared(state, projections)
        changes = np.diff(shared, axis=1, prepend=0).astype(float) ** 2
        changes[:, 0] /= _FIRST_STEP
        state["steps"] = self._draw_variances(
            self.rates, np.bincount(self.groups, minlength=2), _sums(changes, self.groups)
        )
        return shared, [
            self._update(j, state, shared, projection) for j, projection in enumerate(projections)
        ]

    def draw_shared(self, state: Arrays, projections: list[np.ndarray]) -> np.ndarray:
        """``(coefficient, month)`` given the latent data and the variances."""
        walk = (1 / state["steps"][self.groups]).astype(np.float32)
        walk[:, 0] /= _FIRST_STEP
        right, diagonal, terms = (
            _walk_transposed(np.sqrt(walk) * self._normal(walk.shape)),
            np.zeros_like(walk),
            [],
        )
        for j, (product, projection) in enumerate(zip(self.products, projections, strict=True)):
            outside, along = product.precisions(state[f"variances_{j}"])
            right += product.rest.T @ state[f"latent_{j}"] * outside + product.root @ self._normal(
                walk.shape
            ) * np.sqrt(outside)
            right += product.mimicked.T @ (along * projection + np.sqrt(along) * self._normal(along.shape))
            diagonal += np.outer(np.diag(product.gram), outside) + (product.mimicked**2).T @ along
            terms.append((product, outside, along))

        def times_precision(x: np.ndarray) -> np.ndarray:
            total = _walk_transposed(walk * np.diff(x, axis=1, prepend=np.float32(0)))
            for product, outside, along in terms:
                total += product.gram @ x * outside + product.mimicked.T @ (along * (product.mimicked @ x))
            return total

        solution, direction, size = np.zeros_like(right), np.zeros_like(right), np.inf
        for _ in range(_MOST_ITERATIONS):
            guided = _solve_walks(walk, diagonal, right)
            size, before = float(np.sum(guided * right, dtype=float)), size
            if size < _SOLVER_TOLERANCE * right.size:
                break
            direction = guided + size / before * direction
            pushed = times_precision(direction)
            length = size / float(np.sum(direction * pushed, dtype=float))
            solution += length * direction
            right -= length * pushed
        return solution

    def _update(self, j: int, state: Arrays, shared: np.ndarray, projection: np.ndarray) -> np.ndarray:
        """Draw a product's discrepancy, variances, and missing and censored values."""
        product, latent, variances = self.products[j], state[f"latent_{j}"], state[f"variances_{j}"]
        mimicked, unmimicked = product.mimicked @ shared, product.rest @ shared
        along = (projection - mimicked) * product.present
        outside = np.sum((latent - unmimicked) ** 2, axis=0, dtype=float) - np.sum(
            projection.astype(float) ** 2, axis=0
        )
        counts = np.outer([*product.counts, len(latent)], product.present)
        for _ in range(_VARIANCE_ROUNDS):  # cheap, as they need no matrix product
            prior = variances[product.groups]
            gain = product.present * prior / (prior + variances[2])
            coefficients = gain * along + np.sqrt(prior * (1 - gain)) * self._normal(along.shape)
            noise = np.maximum(outside, 0) + np.sum((along - coefficients) ** 2, axis=0)
            variances = self._draw_variances(
                product.rates,
                counts,
                np.vstack([_sums(coefficients**2, product.groups), noise]) * product.present,
            )
        state[f"variances_{j}"] = variances
        discrepancy = product.basis @ coefficients.astype(np.float32)
        if product.missing.any() or product.censored.any():
            mean = unmimicked + product.basis @ mimicked + discrepancy
            spread = np.broadcast_to(np.sqrt(variances[2]), mean.shape)
            latent[product.missing] = self.random.normal(mean[product.missing], spread[product.missing])
            centre, sd = mean[product.censored], spread[product.censored]
            latent[product.censored] = normal_below(0.0, centre, sd, self.random)
        return discrepancy

    def _draw_variances(self, rates: np.ndarray, counts: np.ndarray, squares: np.ndarray) -> np.ndarray:
        return (rates[:, None] + squares / 2) / self.random.gamma(
            2 + counts.reshape(len(rates), -1) / 2, size=squares.shape
        )

    def _normal(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.random.standard_normal(shape, np.float32)


def _sums(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return np.array([values[groups == group].sum(axis=0) for group in (0, 1)])


def _walk_transposed(steps: np.ndarray) -> np.ndarray:
    """The transpose of taking differences in time."""
    return -np.diff(steps, axis=1, append=np.float32(0))


@kernel
def _solve_walks(walk: np.ndarray, diagonal: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The preconditioner: each coefficient's walk alone, a tridiagonal system in time."""
    result, months = np.empty_like(right), right.shape[1]
    ratios, partial = np.zeros(months), np.zeros(months)
    for k in range(len(right)):
        for t in range(months):
            onward = walk[k, t + 1] if t + 1 < months else 0.0
            pivot = diagonal[k, t] + onward + walk[k, t] * (1 - (ratios[t - 1] if t else 0.0))
            ratios[t] = onward / pivot
            partial[t] = (right[k, t] + (walk[k, t] * partial[t - 1] if t else 0.0)) / pivot
        following = 0.0
        for t in range(months - 1, -1, -1):
            following = partial[t] + ratios[t] * following
            result[k, t] = following
    return result


def sweeps_per_segment(model: Mapping[str, np.ndarray], settings: Fusion) -> int:
    """As set, or more the smaller the problem; never fewer than the draws kept."""
    values = sum(array.size for key, array in model.items() if key.startswith("values_"))
    return max(settings.sweeps or int(np.clip(3e7 / values, 60, 500)), settings.kept)


def run_segment(
    model: Mapping[str, np.ndarray],
    previous: Mapping[str, np.ndarray] | None,
    settings: Fusion,
    key: tuple[int, ...],
) -> Arrays:
    """The state after one more segment, its kept `draws`, and each discrepancy's mean and variance in it."""
    chain = Chain(model, settings, np.random.default_rng(key))
    state = chain.start()
    if previous is not None:
        state = {name: np.array(previous[name]) for name in state}
    sweeps = sweeps_per_segment(model, settings)
    kept, draws = set(np.linspace(0, sweeps, settings.kept + 1).astype(int)[1:] - 1), []
    moments = [np.zeros((2, *product.values.shape)) for product in chain.products]
    for sweep in range(sweeps):
        shared, discrepancies = chain.sweep(state)
        if sweep in kept:
            draws.append(shared)
            for total, discrepancy in zip(moments, discrepancies, strict=True):
                total += discrepancy, discrepancy**2
    return (
        state
        | {"draws": np.array(draws)}
        | {f"moments_{j}": (total / len(draws)).astype(np.float32) for j, total in enumerate(moments)}
    )


def segment_shapes(
    model: Mapping[str, np.ndarray], settings: Fusion
) -> dict[str, tuple[tuple[int, ...], type]]:
    """The shape and type of everything that `run_segment` returns."""
    months, coefficients = model["values_0"].shape[1], model["design_0"].shape[1]
    shapes: dict[str, tuple[tuple[int, ...], type]] = {
        "steps": ((2, months), np.float64),
        "draws": ((settings.kept, coefficients, months), np.float32),
    }
    for j in range(sum(key.startswith("values_") for key in model)):
        shape = model[f"values_{j}"].shape
        shapes |= {
            f"latent_{j}": (shape, np.float32),
            f"variances_{j}": ((3, months), np.float64),
            f"moments_{j}": ((2, *shape), np.float32),
        }
    return shapes
