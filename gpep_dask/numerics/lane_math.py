"""Elementary functions on lanes, to float32 accuracy. numba would call libm for each value."""

from typing import Any

from gpep_dask.numerics.compiled import kernel
from gpep_dask.numerics.lanes import (
    absolute,
    binary_exponent,
    fma,
    low_bits_as_exponent,
    maximum,
    minimum,
    splat,
    sqrt,
    where,
)

Lanes = Any

_LN2_HIGH, _LN2_LOW = 0.693359375, -2.12194440e-4  # the first times a small integer is exact
_ROUNDER = 1.5 * 2**23  # adding and removing it rounds a float32 to a whole number
_BIASED_ROUNDER = _ROUNDER + 127  # adding it also leaves the exponent of that power of two in the low bits

_EXP = (1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0)
_EXP2 = (0.00132647291, 0.00967151264, 0.0555073374, 0.240222421, 0.693146978, 1.0)  # minimax, error 9e-8
_ATANH = (2 / 9, 2 / 7, 2 / 5, 2 / 3, 2.0)
# Giles (2010), "Approximating the erfinv function"
_ERFINV_CENTRE = (2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 0.00021858087,
                  -0.00125372503, -0.00417768164, 0.246640727, 1.50140941)  # fmt: skip
_ERFINV_TAIL = (-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773,
                -0.0076224613, 0.00943887047, 1.00167406, 2.83297682)  # fmt: skip
# Chebyshev fit of log(erfc(z) / t) + z**2 in t = 2 / (2 + z), relative error 1.2e-7
_ERFC = (0.17087277, -0.82215223, 1.48851587, -1.13520398, 0.27886807,
         -0.18628806, 0.09678418, 0.37409196, 1.00002368, -1.26551223)  # fmt: skip


@kernel(forceinline=True)
def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    total = splat(coefficients[0])
    for coefficient in coefficients[1:]:
        total = fma(total, x, coefficient)
    return total


@kernel(forceinline=True)
def _power_of_two(whole: Lanes) -> Lanes:
    """``2 ** whole`` for whole numbers from -126 to 127."""
    return low_bits_as_exponent(whole + _BIASED_ROUNDER)


@kernel(forceinline=True)
def exp(x: Lanes) -> Lanes:
    """The exponential, held between 1e-35 and 1e35. `x` must not be NaN."""
    x = minimum(maximum(x, -80.0), 80.0)
    twos = fma(x, 1.4426950408889634, _ROUNDER) - _ROUNDER
    rest = fma(twos, -_LN2_LOW, fma(twos, -_LN2_HIGH, x))
    return _polynomial(_EXP, rest) * _power_of_two(twos)


@kernel(forceinline=True)
def exp2(x: Lanes) -> Lanes:
    """``2 ** x`` for values between -125 and 125, in fewer steps than `exp`."""
    rounded = x + _BIASED_ROUNDER
    return _polynomial(_EXP2, x - (rounded - _BIASED_ROUNDER)) * low_bits_as_exponent(rounded)


@kernel(forceinline=True)
def log(x: Lanes) -> Lanes:
    """The logarithm of positive, finite values."""
    twos = binary_exponent(x * 1.4142135623730951)
    mantissa = x * _power_of_two(-twos)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return fma(twos, _LN2_HIGH + _LN2_LOW, ratio * _polynomial(_ATANH, ratio * ratio))


@kernel(forceinline=True)
def normal_quantile(p: Lanes) -> Lanes:
    """The inverse of the standard normal distribution function, for `p` in [3e-8, 1 - 3e-8]."""
    w = maximum(0.0 - log(4.0 * p * (1.0 - p)), 0.0)
    centre = _polynomial(_ERFINV_CENTRE, w - 2.5)
    tail = _polynomial(_ERFINV_TAIL, sqrt(w) - 3.0)
    return where(w < 5.0, centre, tail) * fma(p, 2.0, -1.0) * 1.4142135623730951


@kernel(forceinline=True)
def normal_survival(x: Lanes) -> Lanes:
    """The probability that a standard normal value exceeds `x`."""
    z = absolute(x) * 0.7071067811865476
    t = 2.0 / (2.0 + z)
    tail = 0.5 * t * exp(_polynomial(_ERFC, t) - z * z)
    return where(x < 0.0, 1.0 - tail, tail)
