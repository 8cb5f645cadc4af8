"""The functions of the expression language, on lanes. As in NumPy, an invalid argument gives NaN.

The code that `expressions.codegen` writes runs among this module's names, the imported ones included.
Lanes have no unary minus, so -x is written `0 - x`. `x == x` is false only for NaN. The constants are set for double
precision, and serve single precision too.
"""

import math

from solvers.kernels import elementary, lanes
from solvers.kernels.elementary import cos_sin, horner
from solvers.kernels.jit import inline
from solvers.kernels.lanes import Lanes, absolute, like, nearest, sqrt, where

_EXP_OVERFLOW = 709.8  # the logarithm of the largest double, 709.78, rounded up
_TANH_SATURATION = 20.0  # 1 - tanh(20) = 8e-18
_ERF_SATURATION = 6.0  # 1 - erf(6) = 2e-17

# Below this |x|, sinh and erf sum their Taylor series, as their other formulas would cancel. The limit is a choice, and
# the numbers of terms suit it: the first term left out is below 1e-19 of the sum.
_SERIES_LIMIT = 0.25
_SINH_TERMS = 7
_ERF_TERMS = 10
# These are the series of sinh(x) / x and erf(x) / x in powers of x^2, highest first.
_SINH_SERIES = tuple(1 / math.factorial(2 * k + 1) for k in reversed(range(_SINH_TERMS)))
_ERF_SERIES = tuple(
    2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in reversed(range(_ERF_TERMS))
)

# The trapezoidal rule in `erf` has nodes k h and weights exp(-(k h)^2), for k = 1, 2, ...
_ERF_SPACING = 0.5  # h; the rule errs by about exp(-(pi / h)^2) = 7e-18
_ERF_NODES = 12  # the next weight would be 4e-19
_ERF_WEIGHTS = tuple(math.exp(-((k * _ERF_SPACING) ** 2)) for k in range(1, _ERF_NODES + 1))


@inline
def exp(x: Lanes) -> Lanes:
    """Return exp(x): infinite where a double overflows, and otherwise saturating as `elementary.exp` does."""
    value = elementary.exp(x)
    return where(x > _EXP_OVERFLOW, math.inf, where(x == x, value, x))


@inline
def log(x: Lanes) -> Lanes:
    """Return log(x): minus infinity at 0, and NaN below."""
    positive = x > 0
    if_positive = where(x < math.inf, elementary.log(x), x)
    otherwise = where(x == 0, like(x, -math.inf), math.nan)
    return where(positive, if_positive, otherwise)


@inline
def power(base: Lanes, exponent: Lanes) -> Lanes:
    """Return base^exponent. A negative base needs a whole exponent, and anything to the power 0 is 1."""
    base_is_zero = base == 0
    power_of_zero = where(exponent > 0, base, math.inf)
    magnitude = where(base_is_zero, power_of_zero, exp(exponent * log(absolute(base))))
    exponent_is_even = nearest(0.5 * exponent) == 0.5 * exponent
    signed = where(exponent_is_even, magnitude, 0 - magnitude)
    exponent_is_zero = exponent == 0
    base_is_negative = base < 0
    power_of_negative = where(nearest(exponent) == exponent, signed, math.nan)
    return where(exponent_is_zero, 1.0, where(base_is_negative, power_of_negative, magnitude))


@inline
def sinh(x: Lanes) -> Lanes:
    small = absolute(x) < _SERIES_LIMIT
    by_series = x * horner(x * x, _SINH_SERIES)
    by_exponentials = 0.5 * (exp(x) - exp(0 - x))
    return where(small, by_series, by_exponentials)


@inline
def cosh(x: Lanes) -> Lanes:
    return 0.5 * (exp(x) + exp(0 - x))


@inline
def tanh(x: Lanes) -> Lanes:
    x = lanes.minimum(_TANH_SATURATION, lanes.maximum(-_TANH_SATURATION, x))
    return sinh(x) / cosh(x)


@inline
def asinh(x: Lanes) -> Lanes:
    """Return asinh(x). Near 0 its absolute error is small, but not its relative error."""
    magnitude = log(absolute(x) + sqrt(x * x + 1))
    return where(x < 0, 0 - magnitude, magnitude)


@inline
def erf(x: Lanes) -> Lanes:
    """Return erf(x), by its Taylor series near 0 and from erfc(z), z = |x|, elsewhere.

    erfc(z) is (2 z / pi) exp(-z^2) times the integral of exp(-t^2) / (z^2 + t^2) over t > 0. The trapezoidal rule with
    spacing h, and a term that corrects for the integrand's poles (Matta and Reichel, 1971), give

        erfc(z) = (2 h z / pi) exp(-z^2) [1 / (2 z^2) + sum_k exp(-(k h)^2) / (z^2 + (k h)^2)]
                  - 2 / (exp(2 pi z / h) - 1).
    """
    z = lanes.minimum(absolute(x), _ERF_SATURATION)
    square = z * z
    total = 0.5 / square
    for k in range(len(_ERF_WEIGHTS)):
        total = total + _ERF_WEIGHTS[k] / (square + ((k + 1) * _ERF_SPACING) ** 2)
    trapezoidal = (2 * _ERF_SPACING / math.pi) * z * exp(0 - square) * total
    pole_term = 2 / (exp((2 * math.pi / _ERF_SPACING) * z) - 1)
    erfc = trapezoidal - pole_term
    from_erfc = where(x < 0, erfc - 1, 1 - erfc)
    return where(absolute(x) >= _SERIES_LIMIT, from_erfc, x * horner(x * x, _ERF_SERIES))


@inline
def atan2(y: Lanes, x: Lanes) -> Lanes:
    """Return the angle of the point (x, y), from -pi to pi. It is 0 at the origin."""
    slope = where(y == 0, y, y / absolute(x))
    angle = lanes.atan(slope)  # of the point (|x|, y)
    mirrored = x < 0
    half_turn = where(y < 0, like(x, -math.pi), math.pi)
    return where(mirrored, half_turn - angle, angle)


@inline
def tan(x: Lanes) -> Lanes:
    cosine, sine = cos_sin(x)
    return sine / cosine


@inline
def smaller(left: Lanes, right: Lanes) -> Lanes:
    """Return the minimum in each lane, or NaN where either is NaN."""
    return where(left == left, lanes.minimum(left, right), left)


@inline
def larger(left: Lanes, right: Lanes) -> Lanes:
    """Return the maximum in each lane, or NaN where either is NaN."""
    return where(left == left, lanes.maximum(left, right), left)


@inline
def truth(mask: Lanes, x: Lanes) -> Lanes:
    """Return 1 where `mask` holds and 0 elsewhere, in the type of x."""
    return where(mask, like(x, 1), 0)
