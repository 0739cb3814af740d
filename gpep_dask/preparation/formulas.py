"""A case's formulas, and what their structure says about units."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np

from gpep_dask.errors import InputError
from gpep_dask.numerics.expression import Expression
from gpep_dask.spelling import plain

_OPERATORS = set("+*/()`<>") | {" - "}
_DIFFERENCES = re.compile(r"range|dtr|diff|delta|anom|spread|depression")
_ONLY_IN_FORMULAS = re.compile(r"[`*+'\"]|^[^(\[]*[)\]^]|\([^)]*$|^\s*$")
_PROBE = 7.3
_LARGEST_ADJUSTMENT = 15.0  # a constant beyond this, such as 32 or 273.15, converts


def formula_of(text: str) -> Expression:
    """A formula, or a column's title as it stands in the file, with its spaces, dots and units."""
    is_name = not any(symbol in text for symbol in _OPERATORS) and not all(
        part.isidentifier() for part in text.split("-")
    )
    try:
        return Expression(f"`{text}`" if is_name else text)
    except InputError:
        if _ONLY_IN_FORMULAS.search(text):
            raise
        return Expression(f"`{text}`")


def needed_names(texts: Iterable[str]) -> list[str]:
    """All that some formulas read."""
    return list(dict.fromkeys(name for text in texts for name in formula_of(text).names))


@dataclass(frozen=True)
class Structure:
    """A formula as ``constant + sum(weight * input)``, which holds piece by piece for `min` or `where`."""

    weights: dict[str, float]
    constant: float
    is_linear: bool
    is_plain: bool
    """Equal inputs give their value, their sum or zero."""

    @classmethod
    def of(cls, formula: Expression) -> Self:
        """Found by trying numbers."""

        def at(point: Iterable[float]) -> float:
            return float(formula.evaluate(dict(zip(formula.names, point, strict=True))))

        count = len(formula.names)
        point = _PROBE + 0.7 * np.arange(count)
        weights = np.array([(at(point + 1e-3 * unit) - at(point)) / 1e-3 for unit in np.eye(count)])
        constant = at(point) - weights @ point
        return cls(
            dict(zip(formula.names, weights.round(9).tolist(), strict=True)),
            round(float(constant), 6),
            bool(np.isclose(at(1.1 * point), constant + 1.1 * weights @ point) and weights.any()),
            bool(np.isclose(at([_PROBE] * count), [0, _PROBE, _PROBE * count]).any()),
        )

    def carries(self, scales: Mapping[str, float], *, is_temperature: bool) -> bool:
        """Whether the result is in its inputs' units, given the `scales` that would convert them."""
        sizes = {name: abs(weight) for name, weight in self.weights.items() if weight}
        if is_temperature:
            converts = bool(sizes) and all(
                scales.get(name, 1) != 1 and np.isclose(size, scales[name], rtol=0.01)
                for name, size in sizes.items()
            )
            gentle = (
                self.is_linear and abs(self.constant) < _LARGEST_ADJUSTMENT and 0.2 < sum(sizes.values()) < 5
            )
            return not converts and (self.is_plain or gentle)
        converts = any(
            abs(np.log(size / scales.get(name, 1))) < abs(np.log(size)) for name, size in sizes.items()
        )
        return self.is_plain or (self.is_linear and not converts and 0.2 < sum(sizes.values()) < 5)

    def differences(self, *, is_range: bool) -> set[str]:
        """The temperatures that are spans, as `dtr` in ``tmin + dtr``: they are scaled but not shifted."""
        names = sorted(self.weights, key=lambda name: bool(_DIFFERENCES.search(plain(name))))
        if np.isclose(sum(self.weights.values()), 0):
            return set()
        if is_range:
            return set(names)
        for count in range(len(names), 0, -1):
            for absolute in combinations(names[:8], count):
                if np.isclose(sum(self.weights[name] for name in absolute), 1):
                    return set(names) - set(absolute)
        return set()
