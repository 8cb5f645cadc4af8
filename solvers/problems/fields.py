"""The user's data as functions of position, whether given as numbers, text or NumPy callables."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.expressions.calculus import differentiate
from solvers.expressions.expression import Expression, Program, variable
from solvers.expressions.names import as_expression

Data: TypeAlias = float | str | Callable[[Any, Any], Any]

COORDINATES = {"x": variable("x"), "y": variable("y"), "x1": variable("x"), "x2": variable("y")}

# Fourth-order first derivatives, as (offsets, weights): central, then one-sided for data that end at the boundary.
_FORWARD = np.array([-25, 48, -36, 16, -3]) / 12
_STENCILS = [([-2, -1, 1, 2], np.array([1, -8, 8, -1]) / 12), (range(5), _FORWARD), (range(0, -5, -1), -_FORWARD)]
# Their step, as a share of the domain: truncation and rounding are then both near 1e-12 for smooth data.
_DIFFERENCE_STEP = 2.0**-13


class Field(Protocol):
    @property
    def key(self) -> str:
        """The entry that it came from, for messages."""

    @property
    def constant(self) -> float | None: ...

    def __call__(self, points: Floats) -> Floats:
        """Values at (..., 2) points. A constant may return one number."""

    def derivative(self, axis: int) -> "Field": ...


@dataclass(frozen=True)
class ExpressionField:
    key: str
    expression: Expression

    @property
    def constant(self) -> float | None:
        return self.expression.constant

    def __call__(self, points: Floats) -> Floats:
        return self.expression.evaluate({"x": points[..., 0], "y": points[..., 1]})

    def derivative(self, axis: int) -> "ExpressionField":
        return ExpressionField(self.key, differentiate(self.expression, "xy"[axis]))


@dataclass(frozen=True)
class CallableField:
    """`length` is the size of the domain."""

    key: str
    function: Callable[[Any, Any], Any]
    length: float
    constant = None

    def __call__(self, points: Floats) -> Floats:
        x, y = points.reshape(-1, 2).T.copy()
        if not len(x):
            return np.empty(points.shape[:-1])
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(x, y)).astype(float, casting="same_kind")
            return np.broadcast_to(values, x.shape).reshape(points.shape[:-1])
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                self.key,
                f"the function failed with {type(error).__name__}: {error}. "
                "It must take two NumPy arrays (x, y) and return a real array of the same shape",
            ) from error

    def derivative(self, axis: int) -> "CallableField":
        step = _DIFFERENCE_STEP * self.length

        def slope(x: Floats, y: Floats) -> Floats:
            points, result = np.stack([x, y], axis=-1), np.full(len(x), np.nan)
            for offsets, weights in _STENCILS:
                missing = ~np.isfinite(result)
                shifts = step * np.outer(offsets, np.eye(2)[axis])
                result[missing] = (self(points[missing, None] + shifts) * weights).sum(axis=1) / step
            return result

        return CallableField(self.key, slope, self.length)


class FieldGroup:
    """The `fields` that vary, among some. They are evaluated together, as the data of an equation share many terms."""

    def __init__(self, fields: Iterable[Field]) -> None:
        self.fields = list({id(each): each for each in fields if each.constant is None}.values())
        self._program = Program([each.expression for each in self.fields if isinstance(each, ExpressionField)])

    def __call__(self, points: Floats) -> list[Floats]:
        found = iter(self._program({"x": points[..., 0], "y": points[..., 1]}))
        return [next(found) if isinstance(each, ExpressionField) else each(points) for each in self.fields]


def as_field(data: Data, key: str, names: Mapping[str, Expression], length: float) -> Field:
    if callable(data):
        return CallableField(key, data, length)
    return ExpressionField(key, as_expression(data, key, names))
