"""A user's Python functions as nodes of an SDE's expressions.

The user writes f(t, *state), and gets each vector as an array with a row for each element. A node of an expression has
only scalar arguments, so the classes here take *flat* arguments: the time, and then every element of the state in
turn, each with a value for every path. They all follow the protocol `Called` of the expressions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.expressions.expression import Expression, vector

_RELATIVE_STEP = 1e-6  # of a central difference: near the cube root of the rounding unit, where its error is least
# These two only keep the step finite, where the state is zero or does not move.
_LEAST_SIZE = 1e-30
_LEAST_RATE = 1e-100


def called(function: Callable[..., Any], key: str, arguments: Sequence[Expression], size: int | None) -> Expression:
    """Return the expression `function(*arguments)`: a vector of this `size`, or a single value if that is None.

    The first argument must be the time. `key` names the function in messages.
    """
    state_sizes = tuple(len(value.elements) if value.operation == "vector" else None for value in arguments[1:])
    flat = tuple(element for argument in arguments for element in argument.elements)
    call = Expression("call", flat, _UserFunction(function, key, state_sizes, size))
    if size is None:
        return call
    return vector(Expression("call", (call,), _Element(k)) for k in range(size))


def _rows_after_time(flat: Sequence[Floats]) -> list[Floats]:
    """Return the flat arguments after the time, as arrays of one shape with at least one axis."""
    shape = np.broadcast_shapes((1,), *{np.shape(argument) for argument in flat})
    # Most have that shape already, and broadcasting is slow.
    return [argument if np.shape(argument) == shape else np.full(shape, argument) for argument in flat[1:]]


@dataclass(frozen=True, eq=False)
class _UserFunction:
    """The user's `function`, with flat arguments. A size is the length of a vector, or None for a single value."""

    function: Callable[..., Any]
    key: str
    state_sizes: tuple[int | None, ...]
    result_size: int | None

    def __call__(self, *flat: Floats) -> Floats:
        """Return the function's values, (paths,) or (result_size, paths). Raise InputError if it fails."""
        rows = _rows_after_time(flat)
        state = self._grouped(rows)
        shape = rows[0].shape if self.result_size is None else (self.result_size, *rows[0].shape)
        try:
            values = np.asarray(self.function(flat[0], *state), dtype=float)
            if values.shape == (self.result_size,):  # a vector that is the same for every path
                values = values[:, None]
            return values if values.shape == shape else np.full(shape, values)
        except Exception as error:
            reason = f"the function failed with {type(error).__name__}: {error}. It must take NumPy arrays (t, *state)"
            raise InputError(self.key, f"{reason}, and here return the shape {shape}") from error

    def _grouped(self, rows: list[Floats]) -> list[Floats]:
        """Return the state as the user's function takes it, with the rows of each vector stacked."""
        state = []
        first = 0
        for size in self.state_sizes:
            if size is None:
                state.append(rows[first])
                first += 1
            else:
                state.append(np.array(rows[first : first + size]))
                first += size
        return state

    def along(self, arguments: Sequence[Expression], slopes: Sequence[Expression]) -> Expression:
        """Return the derivative where the state changes at these rates. The time is held fixed."""
        return Expression("call", (*arguments, *slopes[1:]), _CentralDifference(self))


@dataclass(frozen=True)
class _CentralDifference:
    """The derivative (f(t, x + e v) - f(t, x - e v)) / (2 e). Its flat arguments are t, all of x, and all of v."""

    function: _UserFunction

    def __call__(self, *flat: Floats) -> Floats:
        time = flat[0]
        state, rates = np.split(np.array(_rows_after_time(flat)), 2)
        # On each path, e moves no variable by more than a small share of its size: its own value plus its mean one.
        sizes = np.abs(state) + np.nan_to_num(np.abs(state)).mean(axis=1, keepdims=True) + _LEAST_SIZE
        fastest = (np.abs(rates) / sizes).max(axis=0)
        step = _RELATIVE_STEP / np.maximum(fastest, _LEAST_RATE)
        ahead = self.function(time, *(state + step * rates))
        behind = self.function(time, *(state - step * rates))
        return (ahead - behind) / (2 * step)

    def along(self, arguments: Sequence[Expression], slopes: Sequence[Expression]) -> Expression:
        raise TypeError("no scheme takes second derivatives")


@dataclass(frozen=True)
class _Element:
    """One element of the vector that a user's function returns."""

    index: int

    def __call__(self, *arguments: Floats) -> Floats:
        (whole_vector,) = arguments
        return whole_vector[self.index]

    def along(self, arguments: Sequence[Expression], slopes: Sequence[Expression]) -> Expression:
        """Return this element of the vector's derivative, which is the only entry of `slopes`."""
        return Expression("call", tuple(slopes), self)
