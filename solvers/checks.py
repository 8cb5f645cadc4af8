"""Checks of single settings, shared by the kinds of problem."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from solvers.arrays import Floats
from solvers.errors import InputError


def choice(key: str, value: Any, choices: Sequence[str]) -> str:
    if value not in choices:
        *others, last = map(repr, choices)
        raise InputError(key, f"must be {', '.join(others)} or {last}; got {value!r}")
    return str(value)


def whole(key: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not least <= int(value) <= most:
        raise InputError(key, f"must be a whole number from {least} to {most:,}; got {value!r}")
    return int(value)


def positive(key: str, value: Any) -> float:
    if value is None:
        raise InputError(key, "is missing; give a positive number")
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < math.inf:
        raise InputError(key, f"must be a positive number; got {value!r}")
    return float(value)


def seed(value: Any) -> int:
    return whole("seed", value, 0, 2**64 - 1)


def finite(key: str, value: Any, least: float = -math.inf) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value) or float(value) < least:
        raise InputError(
            key, f"must be a finite number{f' of at least {least:g}' * (least > -math.inf)}; got {value!r}"
        )
    return float(value)


def times(key: str, value: Any) -> Floats:
    found = np.array([positive(key, each) for each in (value if is_list(value) else [value])])
    if len(found) == 0 or (np.diff(found) <= 0).any():
        raise InputError(key, f"give one time, or several in increasing order; got {value}")
    return found


def is_list(data: object) -> bool:
    return isinstance(data, list | tuple) or (isinstance(data, np.ndarray) and data.ndim > 0)


def entries(key: str, given: Any, kind: Any, example: str) -> list[tuple[str, Any]]:
    """One `kind` of thing, or a list of them, each with its own key."""
    found = [(f"{key}[{number}]", each) for number, each in enumerate(given if is_list(given) else [given])]
    for own, each in found:
        if not isinstance(each, kind):
            raise InputError(own, f"expected {example}; got {each!r:.80}")
    return found


def points(key: str, value: Any, dimension: int) -> Floats:
    try:
        return np.array(value, dtype=float).reshape(len(value), dimension)
    except (TypeError, ValueError):
        raise InputError(key, f"must be a list of points of {dimension} coordinates each; got {value!r}") from None
