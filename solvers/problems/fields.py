"""The user's data as functions of position, whether given as numbers, text or NumPy callables."""

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from solvers.arrays import Floats
from solvers.checks import is_list
from solvers.errors import InputError
from solvers.expressions.calculus import differentiate
from solvers.expressions.expression import Expression, Program, variable
from solvers.expressions.names import as_expression
from solvers.expressions.parser import names_in
from solvers.geometry.shapes import Shape

Data: TypeAlias = float | str | Callable[..., Any]

COORDINATES = {"x": variable("x"), "y": variable("y"), "x1": variable("x"), "x2": variable("y")}
SOLID_COORDINATES = COORDINATES | {"z": variable("z"), "x3": variable("z")}

# Fourth-order first derivatives, as (offsets, weights): central, then one-sided for data that end at the boundary.
_FORWARD = np.array([-25, 48, -36, 16, -3]) / 12
_STENCILS = [([-2, -1, 1, 2], np.array([1, -8, 8, -1]) / 12), (range(5), _FORWARD), (range(0, -5, -1), -_FORWARD)]
# Their step, as a share of the domain: truncation and rounding are then both near 1e-12 for smooth data.
_DIFFERENCE_STEP = 2.0**-13
_SHRINKING = (1, 2.0**-4, 2.0**-8, 2.0**-12)  # of that step, in a corner or a gap that has no room for it
_STEADY = (
    'an elliptic problem is steady. For u at some points and a time, use kind = "points" with a [time] table; '
    "for a field, take implicit steps from Python, each a solve with c = -1/dt and the last result in f"
)
_LINEAR = (
    "pdd solves linear equations. A term c u belongs in equation.c, one in the gradient in equation.b, and one on the "
    "boundary in a robin condition. For a nonlinear problem, repeat the solve from Python, with the last result in "
    "the data, as in k=lambda x, y: 1 + last(x, y)**2"
)
UNSUPPORTED = dict.fromkeys(("t", "time", "ut", "u_t"), _STEADY) | dict.fromkeys(
    ("u", "ux", "uy", "uz", "u_x", "u_y", "u_z"), _LINEAR
)


@dataclass(frozen=True)
class Field:
    """An `expression` in the coordinates, and the `key` of the entry that it came from, for messages."""

    key: str
    expression: Expression

    @property
    def constant(self) -> float | None:
        return self.expression.constant

    @property
    def functions(self) -> list["Field"]:
        """The Python functions in it, which can only be sampled."""
        leaves = (node for node in self.expression.nodes if isinstance(node.leaf, PythonFunction))
        return [Field(getattr(node.leaf, "key", self.key), node) for node in leaves]

    def __call__(self, points: Floats) -> Floats:
        """Values at (..., 2) points. A constant returns one number."""
        return self.expression.evaluate({"x": points[..., 0], "y": points[..., 1]})

    def derivative(self, axis: int) -> "Field":
        return Field(self.key, differentiate(self.expression, "xy"[axis]))


@dataclass(frozen=True, eq=False)
class PythonFunction:
    """A user's `function` as a leaf of an expression. It is called only at points of the `domain`, in the user's
    coordinates: one that rounding has put outside is moved in. A solid has no such domain, and gives x, y and z."""

    key: str
    function: Callable[..., Any]
    domain: Shape | None

    def __call__(self, variables: Mapping[str, Floats]) -> Floats:
        names = "xy" if self.domain else "xyz"
        given = np.broadcast_arrays(*(variables[name] for name in names))
        points = np.column_stack([each.ravel() for each in given])
        if not len(points):
            return np.empty(given[0].shape)
        columns = (self.domain.kept_inside(points) if self.domain else points).T.copy()
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(*columns)).astype(float, casting="same_kind")
            return np.broadcast_to(values, len(points)).reshape(given[0].shape)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                self.key,
                f"the function failed with {type(error).__name__}: {error}. It must take "
                f"{'two' if self.domain else 'three'} NumPy arrays ({', '.join(names)}) and return a real array of the "
                "same shape",
            ) from error

    def derivative(self, name: str) -> Expression:
        assert self.domain
        domain = self.domain
        step = _DIFFERENCE_STEP * np.ptp(domain.bounds, axis=0).max() * np.eye(2)["xy".index(name)]

        def slope(x: Floats, y: Floats) -> Floats:
            points, result = np.c_[x, y], np.full(len(x), np.nan)
            for shrink, (offsets, weights) in itertools.product(_SHRINKING, _STENCILS):
                near = points[(missing := np.flatnonzero(~np.isfinite(result))), None] + shrink * np.outer(
                    offsets, step
                )
                room = (domain.distance(near) >= 0).all(axis=1) | (shrink == _SHRINKING[-1])
                values = self({"x": near[room, :, 0], "y": near[room, :, 1]})
                result[missing[room]] = (values * weights).sum(axis=1) / (shrink * step.max())
            return result

        return Expression("opaque", leaf=PythonFunction(self.key, slope, self.domain))


class FieldGroup:
    """The `fields` that vary, among some. They are evaluated together, as the data of an equation share many terms."""

    def __init__(self, fields: Iterable[Field]) -> None:
        self.fields = list({id(each): each for each in fields if each.constant is None}.values())
        self._program = Program([each.expression for each in self.fields])

    def __call__(self, points: Floats) -> list[Floats]:
        return self._program({"x": points[..., 0], "y": points[..., 1]})


def as_field(data: Data, key: str, names: Mapping[str, Expression], domain: Shape | None) -> Field:
    if callable(data):
        return Field(key, Expression("opaque", leaf=PythonFunction(key, data, domain)))
    refuse_unsupported(data, key, names)
    return Field(key, as_expression(data, key, names))


def refuse_unsupported(data: object, key: str, names: Collection[str]) -> None:
    """Data that depend on the time or on the solution get advice on what to do in their place."""
    for name in sorted(names_in(data) & (UNSUPPORTED.keys() - names)) if isinstance(data, str) else ():
        raise InputError(key, f"unknown name '{name}'; {UNSUPPORTED[name]}")


def as_components(data: Any, key: str, field: Callable[[Any, str], Any], size: int, example: str = "") -> list[Any]:
    if not is_list(data) or len(data) != size:
        count, example = {2: "two", 3: "three"}.get(size, size), example or f"{[1] + [0] * (size - 1)!s:.40}"
        raise InputError(key, f"expected {count} entries, such as {example}; got {data!r}")
    return [field(each, f"{key}[{k}]") for k, each in enumerate(data)]


def as_matrix(data: Any, key: str, field: Callable[[Any, str], Field], size: int) -> list[list[Field]]:
    if not is_list(data):
        diagonal, zero = field(data, key), field(0, key)
        return [[diagonal if i == j else zero for j in range(size)] for i in range(size)]
    example = f"the matrix {np.diag([2] + [1] * (size - 1)).tolist()!s:.60}"

    def listed(given: Any) -> list[Any]:
        return as_components(given, key, lambda entry, _: entry, size, example)

    rows = map(listed, listed(data))
    return [[field(entry, f"{key}[{i}][{j}]") for j, entry in enumerate(row)] for i, row in enumerate(rows)]
