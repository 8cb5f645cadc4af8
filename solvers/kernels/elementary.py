"""Branch-free log, exp, sine and cosine on lanes of either precision, good to a few units in the last place.

A call to the C library would take the lanes apart. Each function here reduces its argument to a short interval and
sums a truncated Taylor series there; no coefficient is fitted. None checks its argument: `mathematics` has the forms
that do.

Each function is written as a maker, which takes a precision and returns the code for it. Kernels call it by the same
name with lanes, as `log(x)`, and `_by_precision` picks the code for the type of x.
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
    """The constants of one floating-point format.

    Each series has enough terms that the first one left out is no larger than about the format's epsilon, over the
    whole reduced interval. The comments beside the counts give that term relative to the first.

    log 2 and pi / 2 are sums of parts, largest first. All but the last part have few significant bits, so that their
    products with small whole numbers are exact (Cody and Waite's argument reduction).
    """

    real: Any
    integer: Any  # the signed type of the same size
    log_terms: int
    exp_terms: int
    sine_terms: int  # and as many for the cosine, whose error is the larger
    log_2: tuple[float, float]
    half_pi: tuple[float, float, float]


_SINGLE = _Precision(
    real=np.float32,
    integer=np.int32,
    log_terms=4,  # 0.172^8 / 9 = 8e-8
    exp_terms=7,  # 0.347^7 / 7! = 1.2e-7
    sine_terms=5,  # (pi / 4)^10 / 10! = 2e-8
    log_2=(0.693359375, -2.12194440e-4),  # as in Cephes' expf
    half_pi=(1.5703125, 4.837512969970703e-4, 7.549789954e-8),  # twice the parts of pi / 4 in Cephes' sinf
)
_DOUBLE = _Precision(
    real=np.float64,
    integer=np.int64,
    log_terms=10,  # 0.172^20 / 21 = 2e-17
    exp_terms=14,  # 0.347^14 / 14! = 4e-18
    sine_terms=9,  # (pi / 4)^18 / 18! = 2e-18
    log_2=(0.6931471803691238, 1.9082149292705877e-10),  # fdlibm's ln2_hi and ln2_lo
    half_pi=(1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21),  # fdlibm's pio2_1, pio2_2, pio2_2t
)
_PRECISION_OF_BITS = {32: _SINGLE, 64: _DOUBLE}


def _by_precision(make: Callable[[_Precision], Callable[[Lanes], Any]]) -> Any:
    """Turn a maker into a helper for kernels, which runs `make(precision)` for the precision of its argument."""
    return by_type(lambda lanes: make(_PRECISION_OF_BITS[lanes.dtype.bitwidth]))


@inline
def horner(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    """Evaluate a polynomial at x. The coefficient of the highest power comes first."""
    total = like(x, coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@_by_precision
def log(precision: _Precision) -> Callable[[Lanes], Lanes]:
    """Make log(x), for x that is positive, finite and not subnormal.

    Write x = 2^e m with sqrt(1/2) <= m < sqrt(2), and s = (m - 1) / (m + 1), so that |s| < 0.172. Then
    log x = e log 2 + 2 (s + s^3 / 3 + s^5 / 5 + ...).
    """
    real = precision.real
    integer = precision.integer
    mantissa_bits = np.finfo(real).nmant
    sqrt_half_word = int(real(math.sqrt(0.5)).view(integer))
    log_2 = math.log(2)
    series = tuple(2 / (2 * k + 1) for k in reversed(range(precision.log_terms)))

    def log(x: Lanes) -> Lanes:
        # Read as an integer, a positive number grows by 2^mantissa_bits each time that it doubles.
        word = reinterpret(x, integer)
        exponent = (word - sqrt_half_word) >> mantissa_bits
        mantissa = reinterpret(word - (exponent << mantissa_bits), real)
        s = (mantissa - 1) / (mantissa + 1)
        return convert(exponent, real) * log_2 + s * horner(s * s, series)

    return log


@_by_precision
def exp(precision: _Precision) -> Callable[[Lanes], Lanes]:
    """Make exp(x), which saturates at 2^-125 and 2^125 in single precision, and at 2^-1021 and 2^1021 in double.

    Write x = e log 2 + r with e whole, so that |r| < 0.347. Then exp x = 2^e (1 + r + r^2 / 2! + ...).
    """
    real = precision.real
    integer = precision.integer
    log_2_head, log_2_tail = precision.log_2
    inverse_log_2 = 1 / math.log(2)
    mantissa_bits = np.finfo(real).nmant
    exponent_bias = np.finfo(real).maxexp - 1
    # The least normal number is 2^(1 - bias). The series can be below 1, so e must stay one above that exponent.
    largest_argument = (exponent_bias - 2) * math.log(2)
    series = tuple(1 / math.factorial(k) for k in reversed(range(precision.exp_terms)))

    def exp(x: Lanes) -> Lanes:
        x = minimum(largest_argument, maximum(-largest_argument, x))
        exponent = nearest(x * inverse_log_2)
        power_of_two = reinterpret((convert(exponent, integer) + exponent_bias) << mantissa_bits, real)
        remainder = x - exponent * log_2_head - exponent * log_2_tail
        return horner(remainder, series) * power_of_two

    return exp


def _reduced_cos_sin(precision: _Precision) -> Any:
    """Make the cosine and sine of an angle that has been split into quarter turns and a remainder."""
    real = precision.real
    integer = precision.integer
    to_sign_bit = np.finfo(real).bits - 2  # shifts the bit of value 2 to the top of a word
    orders = tuple(reversed(range(precision.sine_terms)))
    cosine_series = tuple((-1) ** k / math.factorial(2 * k) for k in orders)
    sine_series = tuple((-1) ** k / math.factorial(2 * k + 1) for k in orders)

    @inline
    def reduced_cos_sin(quarters: Lanes, remainder: Lanes) -> tuple[Lanes, Lanes]:
        """Return the cosine and sine of `quarters` pi / 2 + `remainder`, for whole `quarters`, |remainder| <= pi / 4.

        If c and s are those of the remainder, quadrants 0 to 3 give (c, s), (-s, c), (-c, -s) and (s, -c).
        """
        c = horner(remainder * remainder, cosine_series)
        s = remainder * horner(remainder * remainder, sine_series)
        quadrant = convert(quarters, integer)
        swapped = (quadrant & 1) == 1
        cosine_word = reinterpret(where(swapped, s, c), integer) ^ (((quadrant + 1) & 2) << to_sign_bit)
        sine_word = reinterpret(where(swapped, c, s), integer) ^ ((quadrant & 2) << to_sign_bit)
        return reinterpret(cosine_word, real), reinterpret(sine_word, real)

    return reduced_cos_sin


@_by_precision
def cos_sin_turns(precision: _Precision) -> Callable[[Lanes], tuple[Lanes, Lanes]]:
    """Make cos_sin_turns(turns), which returns the cosine and sine of 2 pi `turns`."""
    reduced_cos_sin = _reduced_cos_sin(precision)

    def cos_sin_turns(turns: Lanes) -> tuple[Lanes, Lanes]:
        quarters = nearest(4 * turns)
        remainder = (turns - 0.25 * quarters) * (2 * math.pi)
        return reduced_cos_sin(quarters, remainder)

    return cos_sin_turns


@_by_precision
def cos_sin(precision: _Precision) -> Callable[[Lanes], tuple[Lanes, Lanes]]:
    """Make cos_sin(x), which returns the cosine and sine of x in radians. They lose accuracy for very large x."""
    reduced_cos_sin = _reduced_cos_sin(precision)
    head, middle, tail = precision.half_pi

    def cos_sin(x: Lanes) -> tuple[Lanes, Lanes]:
        quarters = nearest(x * (2 / math.pi))
        remainder = x - quarters * head - quarters * middle - quarters * tail
        return reduced_cos_sin(quarters, remainder)

    return cos_sin
