"""Branch-free log, exp, sine and cosine on single-precision lanes, good to a few units in the last place.

A call to the C library would take the lanes apart. Each function reduces its argument to a short interval and sums
a Taylor series there.
"""

import math

import numpy as np

from solvers.kernels.jit import inline
from solvers.kernels.lanes import Lanes, convert, maximum, minimum, nearest, reinterpret, where

_LOG_2 = math.log(2)
_LOG_2_HEAD = 0.693359375  # few enough bits that its multiples are exact
_SQRT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127


@inline
def log(x: Lanes) -> Lanes:
    """For positive, normal x."""
    word = reinterpret(x, np.int32)
    exponent = (word - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = reinterpret(word - (exponent << _MANTISSA_BITS), np.float32)
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    return convert(exponent, np.float32) * _LOG_2 + s * (2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7))))


@inline
def exp(x: Lanes) -> Lanes:
    """Saturates near the ends of the single-precision range."""
    x = minimum(maximum(x, -87.0), 88.0)
    exponent = nearest(x * (1 / _LOG_2))
    r = x - exponent * _LOG_2_HEAD - exponent * (_LOG_2 - _LOG_2_HEAD)
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return series * reinterpret((convert(exponent, np.int32) + _EXPONENT_BIAS) << _MANTISSA_BITS, np.float32)


@inline
def cos_sin_turns(turns: Lanes) -> tuple[Lanes, Lanes]:
    """The cosine and sine of 2 pi `turns`."""
    quarters = nearest(4 * turns)
    r = (turns - 0.25 * quarters) * (2 * math.pi)
    z = r * r
    cosine = 1 + z * (-1 / 2 + z * (1 / 24 + z * (-1 / 720 + z * (1 / 40320))))
    sine = r + r * z * (-1 / 6 + z * (1 / 120 + z * (-1 / 5040 + z * (1 / 362880))))
    quadrant = convert(quarters, np.int32)
    odd = (quadrant & 1) == 1
    return _flip(where(odd, sine, cosine), quadrant + 1), _flip(where(odd, cosine, sine), quadrant)


@inline
def _flip(x: Lanes, quadrant: Lanes) -> Lanes:
    """Negate x in quadrants 2 and 3."""
    return reinterpret(reinterpret(x, np.int32) ^ ((quadrant & 2) << 30), np.float32)
