"""Branch-free log, exp, sine and cosine on lanes of either precision, good to a few units in the last place.

A call to the C library would take the lanes apart. Each function reduces its argument to a short interval and sums
a Taylor series there. None checks its argument; `mathematics` has the forms that do.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.kernels.jit import by_type, inline
from solvers.kernels.lanes import Lanes, convert, like, maximum, minimum, nearest, reinterpret, where


@dataclass(frozen=True)
class _Precision:
    """The constants are split so that small multiples of their leading parts are exact."""

    real: Any
    integer: Any
    log_terms: int
    exp_terms: int
    sine_terms: int
    log_2: tuple[float, float]
    half_pi: tuple[float, float, float]


_PRECISIONS = {
    32: _Precision(
        np.float32, np.int32, 4, 7, 5, (0.693359375, -2.12194440e-4), (1.5703125, 4.837512969970703e-4, 7.549789954e-8)
    ),
    64: _Precision(
        np.float64,
        np.int64,
        10,
        14,
        9,
        (0.6931471803691238, 1.9082149292705877e-10),
        (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21),
    ),
}


def _by_precision(make: Callable[[_Precision], Callable[[Lanes], Any]]) -> Any:
    return by_type(lambda lanes: make(_PRECISIONS[lanes.dtype.bitwidth]))


@inline
def horner(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    """The highest power's coefficient comes first."""
    total = like(x, coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@_by_precision
def log(precision: _Precision) -> Callable[[Lanes], Lanes]:
    """For positive, normal x."""
    real, integer, bits = precision.real, precision.integer, np.finfo(precision.real).nmant
    sqrt_half, log_2 = int(real(math.sqrt(0.5)).view(integer)), math.log(2)
    series = tuple(2 / (2 * k + 1) for k in reversed(range(precision.log_terms)))

    def log(x: Lanes) -> Lanes:
        word = reinterpret(x, integer)
        exponent = (word - sqrt_half) >> bits
        mantissa = reinterpret(word - (exponent << bits), real)
        s = (mantissa - 1) / (mantissa + 1)
        return convert(exponent, real) * log_2 + s * horner(s * s, series)

    return log


@_by_precision
def exp(precision: _Precision) -> Callable[[Lanes], Lanes]:
    """Saturates near the ends of the range."""
    real, integer, (head, tail) = precision.real, precision.integer, precision.log_2
    bits, bias = np.finfo(real).nmant, np.finfo(real).maxexp - 1
    reach, inverse = (bias - 2) * math.log(2), 1 / math.log(2)
    series = tuple(1 / math.factorial(k) for k in reversed(range(precision.exp_terms)))

    def exp(x: Lanes) -> Lanes:
        x = minimum(reach, maximum(-reach, x))
        exponent = nearest(x * inverse)
        scale = reinterpret((convert(exponent, integer) + bias) << bits, real)
        return horner(x - exponent * head - exponent * tail, series) * scale

    return exp


def _rotation(precision: _Precision) -> Any:
    real, integer, sign_shift = precision.real, precision.integer, np.finfo(precision.real).bits - 2
    orders = tuple(reversed(range(precision.sine_terms)))
    cosines, sines = (tuple((-1) ** k / math.factorial(2 * k + odd) for k in orders) for odd in (0, 1))

    @inline
    def rotate(quarters: Lanes, rest: Lanes) -> tuple[Lanes, Lanes]:
        """The cosine and sine of a whole number of quarter turns, and the `rest` in radians."""
        cosine, sine = horner(rest * rest, cosines), rest * horner(rest * rest, sines)
        quadrant = convert(quarters, integer)
        odd = (quadrant & 1) == 1
        first = reinterpret(where(odd, sine, cosine), integer) ^ (((quadrant + 1) & 2) << sign_shift)
        second = reinterpret(where(odd, cosine, sine), integer) ^ ((quadrant & 2) << sign_shift)
        return reinterpret(first, real), reinterpret(second, real)

    return rotate


@_by_precision
def cos_sin_turns(precision: _Precision) -> Callable[[Lanes], tuple[Lanes, Lanes]]:
    """The cosine and sine of 2 pi `turns`."""
    rotate = _rotation(precision)

    def cos_sin_turns(turns: Lanes) -> tuple[Lanes, Lanes]:
        quarters = nearest(4 * turns)
        return rotate(quarters, (turns - 0.25 * quarters) * (2 * math.pi))

    return cos_sin_turns


@_by_precision
def cos_sin(precision: _Precision) -> Callable[[Lanes], tuple[Lanes, Lanes]]:
    rotate, (first, second, third) = _rotation(precision), precision.half_pi

    def cos_sin(x: Lanes) -> tuple[Lanes, Lanes]:
        quarters = nearest(x * (2 / math.pi))
        return rotate(quarters, x - quarters * first - quarters * second - quarters * third)

    return cos_sin
