"""Semi-parametric quantile regression (Xu and Reich 2021) of a response in [0, 1].

The density is a mixture of M-splines, whose weights come from a network of two hidden layers. A network
is one float32 vector: each layer's weights ``(inputs, outputs)`` and then its biases.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpep_dask.methods.correction.settings import Correction
from gpep_dask.numerics.compiled import kernel

_GRID = 256
_WITHHELD_SHARE = 0.2
_LEAST_GAIN = 1e-3


@dataclass(frozen=True)
class Spqr:
    """The splines and the network's shape."""

    inputs: int
    settings: Correction

    @property
    def sizes(self) -> np.ndarray:
        """The width of the input and of each layer."""
        return np.array([self.inputs, *self.settings.hidden, self.settings.splines])

    @property
    def weights(self) -> int:
        """The length of a network."""
        return int((self.sizes[:-1] + 1) @ self.sizes[1:])

    @cached_property
    def _knots(self) -> np.ndarray:
        return np.pad(np.linspace(0, 1, self.settings.splines - 1), 2, mode="edge")

    @property
    def uniform(self) -> np.ndarray:
        """The weights on the splines that give a uniform density: each one's area."""
        return (self._knots[3:] - self._knots[:-3]) / 3

    def densities(self, response: np.ndarray) -> np.ndarray:
        """Each quadratic M-spline at each response."""
        from scipy.interpolate import BSpline

        return (BSpline.design_matrix(response, self._knots, 2).toarray() / self.uniform).astype(np.float32)

    @cached_property
    def integrals(self) -> np.ndarray:
        """The I-splines on an even grid, as ``(point, spline)``."""
        from scipy.interpolate import BSpline

        return BSpline(self._knots, np.diag(1 / self.uniform), 2).antiderivative()(
            np.linspace(0, 1, _GRID + 1)
        )

    def untrained(self, random: np.random.Generator) -> np.ndarray:
        """A network whose density is uniform whatever the input."""
        layers = [
            random.normal(0, np.sqrt(2 / before), (before + 1, after))
            for before, after in zip(self.sizes[:-1], self.sizes[1:], strict=True)
        ]
        layers[0][-1] = layers[1][-1] = layers[2][:] = 0
        layers[2][-1] = np.log(self.uniform)
        return np.concatenate([layer.ravel() for layer in layers]).astype(np.float32)

    def train(self, features: np.ndarray, response: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The network with the best likelihood on a withheld fifth of the cases."""
        network, order, settings = self.untrained(random), random.permutation(response.size), self.settings
        withheld = int(_WITHHELD_SHARE * response.size)
        if withheld < 10:
            return network
        inputs, densities = np.ascontiguousarray(features[order], np.float32), self.densities(response[order])
        turns = random.permuted(
            np.tile(np.arange(withheld, response.size, settings.batch), (settings.epochs, 1)), axis=1
        )
        return _adam(
            network,
            self.sizes,
            inputs,
            densities,
            withheld,
            turns,
            settings.batch,
            settings.learning_rate,
            settings.patience,
        )


@kernel(forceinline=True)
def _layer(network: np.ndarray, sizes: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
    start = 0
    for i in range(number):
        start += (sizes[i] + 1) * sizes[i + 1]
    end = start + sizes[number] * sizes[number + 1]
    return network[start:end].reshape(sizes[number], sizes[number + 1]), network[
        end : end + sizes[number + 1]
    ]


@kernel
def _forward(network: np.ndarray, sizes: np.ndarray, number: int, inputs: np.ndarray) -> np.ndarray:
    """A layer's outputs: rectified, or for the last the mixture's weights."""
    weights, biases = _layer(network, sizes, number)
    outputs = np.dot(inputs, weights)
    for case in range(len(outputs)):
        total = np.float32(0)
        for k in range(biases.size):
            value = outputs[case, k] + biases[k]
            outputs[case, k] = (
                max(value, np.float32(0))
                if number < 2
                else np.exp(min(max(value, np.float32(-30)), np.float32(30)))
            )
            total += outputs[case, k]
        for k in range(biases.size if number == 2 else 0):
            outputs[case, k] /= total
    return outputs


@kernel
def mixture(network: np.ndarray, sizes: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Each case's weights on the splines."""
    for number in range(3):
        inputs = _forward(network, sizes, number, inputs)
    return inputs


@kernel
def loss_and_gradient(
    network: np.ndarray, sizes: np.ndarray, inputs: np.ndarray, densities: np.ndarray, gradient: np.ndarray
) -> float:
    """The mean negative log-likelihood. Its gradient goes in `gradient`, unless that is empty."""
    activations = [inputs]
    for number in range(3):
        activations.append(_forward(network, sizes, number, activations[-1]))
    change, loss = activations[3], 0.0
    for case in range(len(inputs)):
        density = np.float32(1e-12)
        for k in range(change.shape[1]):
            density += change[case, k] * densities[case, k]
        loss -= np.log(density)
        for k in range(change.shape[1]):
            change[case, k] *= (1 - densities[case, k] / density) / len(inputs)
    for number in range(2 if gradient.size else -1, -1, -1):
        of_weights, of_biases = _layer(gradient, sizes, number)
        np.dot(activations[number].T, change, of_weights)
        of_biases[:] = 0
        for case in range(len(inputs)):
            for k in range(of_biases.size):
                of_biases[k] += change[case, k]
        if number:
            change = np.dot(change, _layer(network, sizes, number)[0].T)
            flat, active = change.reshape(-1), activations[number].reshape(-1)
            for i in range(flat.size):
                flat[i] = flat[i] if active[i] > 0 else 0
    return loss / len(inputs)


@kernel
def _adam(
    network: np.ndarray,
    sizes: np.ndarray,
    inputs: np.ndarray,
    densities: np.ndarray,
    withheld: int,
    turns: np.ndarray,
    batch: int,
    rate: float,
    patience: int,
) -> np.ndarray:
    gradient, mean, square, best = (
        np.zeros_like(network),
        np.zeros_like(network),
        np.zeros_like(network),
        network.copy(),
    )
    least = loss_and_gradient(network, sizes, inputs[:withheld], densities[:withheld], gradient[:0])
    steps = waited = 0
    for epoch in turns:
        for start in epoch:
            loss_and_gradient(
                network, sizes, inputs[start : start + batch], densities[start : start + batch], gradient
            )
            steps += 1
            length = np.float32(rate * np.sqrt(1 - 0.999**steps) / (1 - 0.9**steps))
            for i in range(network.size):
                # The tiny terms keep a dead node's moments from decaying into denormals.
                mean[i] += np.float32(0.1) * (gradient[i] + np.float32(1e-20) - mean[i])
                square[i] += np.float32(0.001) * (gradient[i] * gradient[i] + np.float32(1e-20) - square[i])
                network[i] -= length * mean[i] / (np.sqrt(square[i]) + np.float32(1e-8))
        loss = loss_and_gradient(network, sizes, inputs[:withheld], densities[:withheld], gradient[:0])
        waited += 1
        if loss < least - _LEAST_GAIN:
            least, waited, best = loss, 0, network.copy()
        if waited == patience:
            break
    return best


@kernel(forceinline=True)
def _at(integrals: np.ndarray, weights: np.ndarray, point: int) -> float:
    total = 0.0
    for k in range(weights.size):
        total += weights[k] * integrals[point, k]
    return total


@kernel
def cdf(integrals: np.ndarray, weights: np.ndarray, response: float) -> float:
    """A mixture's distribution function."""
    below = min(int(response * _GRID), _GRID - 1)
    low = _at(integrals, weights, below)
    return low + (response * _GRID - below) * (_at(integrals, weights, below + 1) - low)


@kernel
def quantile(integrals: np.ndarray, weights: np.ndarray, probability: float) -> float:
    """The inverse of `cdf`."""
    below, above = 0, _GRID
    while above - below > 1:
        middle = (below + above) // 2
        below, above = (middle, above) if _at(integrals, weights, middle) <= probability else (below, middle)
    low = _at(integrals, weights, below)
    return (below + min((probability - low) / max(_at(integrals, weights, above) - low, 1e-300), 1.0)) / _GRID
