"""Checks of single settings, shared by the kinds of problem.

Each check takes the setting's `key`, as a case file spells it, and the `value` that the user gave. It returns the value
as a plain type, or raises an `InputError` that names the key. True and false do not count as numbers.
"""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from solvers.arrays import Floats
from solvers.errors import InputError

_LARGEST_SEED = 2**64 - 1  # the key of the random generator has 64 bits
_QUOTED_CHARACTERS = 80  # of a wrong entry, in a message


def is_list(data: object) -> bool:
    """Return whether `data` is a list, a tuple, or an array with at least one axis."""
    return isinstance(data, list | tuple) or (isinstance(data, np.ndarray) and data.ndim > 0)


def _as_list(data: Any) -> Any:
    """Return `data` if it is a list of some sort, and else a list of it alone."""
    return data if is_list(data) else [data]


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def choice(key: str, value: Any, choices: Sequence[str]) -> str:
    """Require one of the `choices`."""
    if value not in choices:
        *others, last = map(repr, choices)
        raise InputError(key, f"must be {', '.join(others)} or {last}; got {value!r}")
    return str(value)


def whole(key: str, value: Any, least: int, most: int) -> int:
    """Require an integer from `least` to `most`, both included."""
    is_integer = _is_number(value) and isinstance(value, Integral)
    if not is_integer or not least <= int(value) <= most:
        raise InputError(key, f"must be a whole number from {least} to {most:,}; got {value!r}")
    return int(value)


def seed(value: Any) -> int:
    """Require a seed for the random numbers. Its key is always "seed"."""
    return whole("seed", value, 0, _LARGEST_SEED)


def positive(key: str, value: Any) -> float:
    """Require a finite number above zero."""
    if value is None:
        raise InputError(key, "is missing; give a positive number")
    if not _is_number(value) or not 0 < float(value) < math.inf:
        raise InputError(key, f"must be a positive number; got {value!r}")
    return float(value)


def finite(key: str, value: Any, least: float = -math.inf) -> float:
    """Require a finite number that is not under `least`."""
    if not _is_number(value) or not math.isfinite(value) or float(value) < least:
        bound = f" of at least {least:g}" if least > -math.inf else ""
        raise InputError(key, f"must be a finite number{bound}; got {value!r}")
    return float(value)


def times(key: str, value: Any) -> Floats:
    """Require one positive time, or a list of them in increasing order. Return an array in either case."""
    checked = np.array([positive(key, time) for time in _as_list(value)])
    if len(checked) == 0 or (np.diff(checked) <= 0).any():
        raise InputError(key, f"give one time, or several in increasing order; got {value}")
    return checked


def entries(key: str, given: Any, kind: Any, example: str) -> list[tuple[str, Any]]:
    """Require one instance of the class `kind`, or a list of them. The message describes one by `example`.

    Return each with a key of its own, such as "source[0]".
    """
    keyed = []
    for number, entry in enumerate(_as_list(given)):
        entry_key = f"{key}[{number}]"
        if not isinstance(entry, kind):
            raise InputError(entry_key, f"expected {example}; got {repr(entry)[:_QUOTED_CHARACTERS]}")
        keyed.append((entry_key, entry))
    return keyed


def points(key: str, value: Any, dimension: int) -> Floats:
    """Require a list of points with `dimension` coordinates each, and return them as (n, dimension)."""
    try:
        return np.array(value, dtype=float).reshape(len(value), dimension)
    except (TypeError, ValueError):
        raise InputError(key, f"must be a list of points of {dimension} coordinates each; got {value!r}") from None
