"""A user's Python functions as parts of an SDE's expressions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.expressions.expression import Expression, vector

_DIFFERENCE = 1e-6


def called(function: Callable[..., Any], key: str, arguments: Sequence[Expression], size: int | None) -> Expression:
    """`function(*arguments)`, which gives a vector of this `size` or, with None, a single value.

    A vector is passed, and returned, as an array with a row for each element.
    """
    sizes = tuple(len(each.elements) if each.operation == "vector" else None for each in arguments)
    flat = tuple(element for each in arguments for element in each.elements)
    call = Expression("call", flat, _UserFunction(function, key, sizes, size))
    return call if size is None else vector(Expression("call", (call,), _Element(k)) for k in range(size))


def _rows(flat: Sequence[Floats]) -> list[Floats]:
    """All but the time, which is first, as arrays of one shape. Most have it already, and broadcasting is slow."""
    shape = np.broadcast_shapes((1,), *{np.shape(each) for each in flat})
    return [each if np.shape(each) == shape else np.full(shape, each) for each in flat[1:]]


@dataclass(frozen=True, eq=False)
class _UserFunction:
    function: Callable[..., Any]
    key: str
    sizes: tuple[int | None, ...]
    size: int | None

    def __call__(self, *flat: Floats) -> Floats:
        time, state = flat[0], _rows(flat)
        ends = accumulate(size or 1 for size in self.sizes[1:])
        arguments = [
            state[end - 1] if size is None else np.array(state[end - size : end])
            for size, end in zip(self.sizes[1:], ends, strict=True)
        ]
        shape = state[0].shape if self.size is None else (self.size, *state[0].shape)
        try:
            values = np.asarray(self.function(time, *arguments), dtype=float)
            constant = self.size is not None and values.shape == (self.size,)
            values = values[:, None] if constant else values
            return values if values.shape == shape else np.full(shape, values)
        except Exception as error:
            reason = f"the function failed with {type(error).__name__}: {error}. It must take NumPy arrays (t, *state)"
            raise InputError(self.key, f"{reason}, and here return the shape {shape}") from error

    def along(self, arguments: Sequence[Expression], slopes: Sequence[Expression]) -> Expression:
        return Expression("call", (*arguments, *slopes[1:]), _CentralDifference(self))


@dataclass(frozen=True)
class _CentralDifference:
    """Of the time, the state, and the rates at which the state changes."""

    function: _UserFunction

    def __call__(self, *flat: Floats) -> Floats:
        state, rates = np.split(np.array(_rows(flat)), 2)
        sizes = np.abs(state) + np.nan_to_num(np.abs(state)).mean(axis=1, keepdims=True) + 1e-30
        step = _DIFFERENCE / np.maximum((np.abs(rates) / sizes).max(axis=0), 1e-100)
        ahead, behind = (self.function(flat[0], *(state + each * rates)) for each in (step, -step))
        return (ahead - behind) / (2 * step)

    def along(self, arguments: Sequence[Expression], slopes: Sequence[Expression]) -> Expression:
        raise TypeError("no scheme takes second derivatives")


@dataclass(frozen=True)
class _Element:
    index: int

    def __call__(self, *rows: Floats) -> Floats:
        return rows[0][self.index]

    def along(self, arguments: Sequence[Expression], slopes: Sequence[Expression]) -> Expression:
        return Expression("call", tuple(slopes), self)
