"""Whether a smooth function can change within so short a distance that samples of it would miss the change.

A function *narrows* in a box if its argument runs so far there that a peak or a front could hide between a few samples.

A *box* gives a range to each variable. An `Interval` is a pair (low, high), with an entry for each box.
"""

import math
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Mask
from solvers.expressions.intervals import Interval, magnitude

NARROWING = ("sin", "cos", "tan", "exp", "sinh", "cosh", "tanh", "erf", "atan", "asinh", "atan2", "/", "^")

_SATURATION = {"tanh": 19.0, "erf": 6.0}  # Beyond these arguments the function is within 1e-16 of its limit.
_OVERFLOW = 700.0  # a little under the argument at which exp overflows


@dataclass(frozen=True)
class NarrowingPolicy:
    """How far a function's argument may run within a box before it narrows. All values were chosen by trial."""

    wave_span: float = 12.0  # of sin and cos: about two periods
    tangent_span: float = 1.5  # about half the way between two poles
    exponential_span: float = 8.0  # of exp, sinh, cosh, and the logarithm of a power
    front_span: float = 6.0  # of tanh and erf: about the width of their step
    # atan and asinh change on the scale of their argument, or of 1 if that is larger. Their span is so many times that.
    relative_span: float = 4.0
    # A denominator, or the distance from the origin of atan2, may change by this factor.
    ratio: float = 16.0
    # An exponential whose exponent stays under this is nothing, however it changes.
    negligible_exponent: float = -60.0


NARROWNESS = NarrowingPolicy()


def narrows(operation: str, arguments: list[Interval]) -> Mask:
    """Return whether a function in NARROWING could do most of its changing within a small part of each box.

    `arguments` are the bounds on its arguments there; for "/", those on the denominator alone will do. Roots and
    logarithms are not in NARROWING, as their cusps show from afar.
    """
    policy = NARROWNESS
    with np.errstate(all="ignore"):
        match operation:
            case "/":
                least, most = magnitude(arguments[-1])
                return most > policy.ratio * least
            case "^":
                return _power_narrows(*arguments)
            case "atan2":
                (least_y, most_y), (least_x, most_x) = map(magnitude, arguments)
                return np.hypot(most_y, most_x) > policy.ratio * np.hypot(least_y, least_x)

        low, high = arguments[0]
        span = high - low
        least, _ = magnitude(arguments[0])
        match operation:
            case "atan" | "asinh":
                return span > policy.relative_span * np.maximum(least, 1)
            case "exp":
                return (span > policy.exponential_span) & (high > policy.negligible_exponent) & (low < _OVERFLOW)
            case "sinh" | "cosh":
                return (span > policy.exponential_span) & (least < _OVERFLOW)
            case "tanh" | "erf":
                return (span > policy.front_span) & (least < _SATURATION[operation])
            case "sin" | "cos":
                return np.greater(span, policy.wave_span)
            case "tan":
                return np.greater(span, policy.tangent_span)
    raise ValueError(f"{operation} is not in NARROWING")


def _power_narrows(base: Interval, exponent: Interval) -> Mask:
    """Return whether base^exponent narrows. It is judged as exp(exponent log |base|)."""
    policy = NARROWNESS
    least_base, most_base = magnitude(base)
    low_exponent, high_exponent = exponent
    log_of_most = np.log(most_base)
    log_span = log_of_most - np.log(least_base)

    like_denominator = (low_exponent < 0) & (log_span * np.maximum(-low_exponent, 1) > math.log(policy.ratio))
    by_exponent = (high_exponent - low_exponent) * np.abs(log_of_most) > policy.exponential_span
    is_high_power = (high_exponent > policy.exponential_span) & (log_span * high_exponent > policy.exponential_span)
    is_noticeable = high_exponent * log_of_most > policy.negligible_exponent
    return like_denominator | by_exponent | (is_high_power & is_noticeable)
