"""The user's data as functions of position, whether given as numbers, text or NumPy callables.

A *field* is one scalar datum, such as f or an entry of k. Its *key* is its name in a case file, for messages.
"""

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from solvers.arrays import Floats
from solvers.checks import is_list
from solvers.errors import InputError
from solvers.expressions.calculus import differentiate
from solvers.expressions.expression import Expression, Program, number, variable
from solvers.expressions.parser import names_in
from solvers.geometry.domains import Domain
from solvers.geometry.shapes import Shape

Data: TypeAlias = float | str | Callable[..., Any]

AXES = ("x", "y", "z")

_STEADY = (
    'an elliptic problem is steady. For u at some points and a time, use kind = "points" with a [time] table; '
    "for a field, take implicit steps from Python, each a solve with c = -1/dt and the last result in f"
)
_LINEAR = (
    "pdd solves linear equations. A term c u belongs in equation.c, one in the gradient in equation.b, and one on the "
    "boundary in a robin condition. For a nonlinear problem, repeat the solve from Python, with the last result in "
    "the data, as in k=lambda x, y: 1 + last(x, y)**2"
)
_TIME_NAMES = ("t", "time", "ut", "u_t")
_SOLUTION_NAMES = ("u", "ux", "uy", "uz", "u_x", "u_y", "u_z")
# The advice for each name that data may not use.
UNSUPPORTED = dict.fromkeys(_TIME_NAMES, _STEADY) | dict.fromkeys(_SOLUTION_NAMES, _LINEAR)

_COUNT_WORDS = {1: "one", 2: "two", 3: "three"}


class _Stencil(NamedTuple):
    """The difference formula  g'(x) = sum_i weights[i] g(x + offsets[i] h) / h."""

    offsets: Sequence[int]
    weights: Floats


# Fourth-order formulas, in the order in which they are tried. The one-sided ones serve beside a wall.
_CENTRAL = _Stencil(offsets=(-2, -1, 1, 2), weights=np.array([1, -8, 8, -1]) / 12)
_FORWARD = _Stencil(offsets=(0, 1, 2, 3, 4), weights=np.array([-25, 48, -36, 16, -3]) / 12)
_BACKWARD = _Stencil(offsets=(0, -1, -2, -3, -4), weights=-_FORWARD.weights)
# The step h, as a share of the domain's size. Rounding, eps / h, is then about 2e-12, and truncation, h^4, is less.
_DIFFERENCE_STEP = 2.0**-13
# Factors on that step, which are tried in turn in a corner or a gap that has no room for it.
_STEP_FACTORS = (1, 2.0**-4, 2.0**-8, 2.0**-12)


def coordinate_names(coordinates: Sequence[str]) -> dict[str, Expression]:
    """Map each name that a user may write for a coordinate to its variable.

    The coordinates are x1, x2, ..., and x, y and z are other names for the first three.
    """
    variables = [variable(name) for name in coordinates]
    names = dict(zip(coordinates, variables, strict=True))
    for axis, coordinate in enumerate(variables):
        names[f"x{axis + 1}"] = coordinate
    return names | dict(zip(AXES, variables, strict=False))


COORDINATES = coordinate_names(AXES[:2])


def _variables_at(points: Floats) -> dict[str, Floats]:
    return {name: points[..., axis] for axis, name in enumerate(AXES[: points.shape[-1]])}


@dataclass(frozen=True)
class Field:
    """An `expression` in the user's coordinates, and the `key` of the entry that it came from."""

    key: str
    expression: Expression

    @property
    def constant(self) -> float | None:
        """The field's value if it is a plain number, and else None."""
        return self.expression.constant

    @property
    def functions(self) -> list["Field"]:
        """The Python functions in the expression, each as a field. They have no bounds, and can only be sampled."""
        return [Field(node.leaf.key, node) for node in self.expression.nodes if isinstance(node.leaf, PythonFunction)]

    def __call__(self, points: Floats) -> Floats:
        """Evaluate at points whose last axis holds x, y and any z. A constant gives one number."""
        return self.expression.evaluate(_variables_at(points))

    def derivative(self, axis: int) -> "Field":
        """Differentiate along x, y or z, for the `axis` 0, 1 or 2."""
        return Field(self.key, differentiate(self.expression, AXES[axis]))

    def not_finite(self, place: str | None = None) -> InputError:
        """Make the error for a value that is NaN or infinite, at a `place` such as "(0, 0.5)" or everywhere."""
        where = "" if place is None else f" at {place}"
        return InputError(
            self.key,
            f"is not finite{where}. Look for a division by zero, an overflow, or the root or logarithm of a negative "
            "number; where(condition, a, b) can guard one",
        )


# A reader takes one datum and its key, and returns the datum as a field.
ReadField: TypeAlias = Callable[[Any, str], Field]


@dataclass(frozen=True, eq=False)
class PythonFunction:
    """A user's `function` as a leaf of an expression. It takes an array for each of the `coordinates`.

    In the plane it is called only at points of the `domain`: a point that rounding has put outside is moved in.
    """

    key: str
    function: Callable[..., Any]
    coordinates: Sequence[str]
    domain: Domain

    def __call__(self, variables: Mapping[str, Floats]) -> Floats:
        """Evaluate at the user's coordinates, given by name as arrays that broadcast to the shape of the result."""
        arrays = np.broadcast_arrays(*(variables[name] for name in self.coordinates))
        shape = arrays[0].shape
        points = np.column_stack([array.ravel() for array in arrays])
        if not len(points):
            return np.empty(shape)
        if isinstance(self.domain, Shape):
            points = self.domain.kept_inside(points)
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(*points.T.copy())).astype(float, casting="same_kind")
            return np.broadcast_to(values, len(points)).reshape(shape)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                self.key,
                f"the function failed with {type(error).__name__}: {error}. It must take "
                f"{_in_words(len(self.coordinates))} NumPy arrays ({', '.join(self.coordinates)}) and return a real "
                "array of the same shape",
            ) from error

    def derivative(self, name: str) -> Expression:
        """Differentiate with respect to the variable `name`, by finite differences."""
        if name not in self.coordinates:
            return number(0)
        axis = self.coordinates.index(name)

        def slope(*columns: Floats) -> Floats:
            return self._differences(np.column_stack(columns), axis)

        return Expression("opaque", leaf=PythonFunction(self.key, slope, self.coordinates, self.domain))

    def _differences(self, points: Floats, axis: int) -> Floats:
        """Return the slope along `axis` at (n, d) points, each by the first stencil that fits inside the domain."""
        full_step = _DIFFERENCE_STEP * np.ptp(self.domain.bounds, axis=0).max()
        direction = np.eye(len(self.coordinates))[axis]
        slopes = np.full(len(points), np.nan)
        for factor, stencil in itertools.product(_STEP_FACTORS, (_CENTRAL, _FORWARD, _BACKWARD)):
            step = factor * full_step
            missing = np.flatnonzero(~np.isfinite(slopes))
            nodes = points[missing, None] + np.outer(stencil.offsets, step * direction)
            is_last_resort = factor == _STEP_FACTORS[-1]
            fits = (self.domain.distance(nodes) >= 0).all(axis=1) | is_last_resort
            values = self(dict(zip(self.coordinates, np.moveaxis(nodes[fits], -1, 0), strict=True)))
            slopes[missing[fits]] = (values * stencil.weights).sum(axis=1) / step
        return slopes


def varying(fields: Iterable[Field]) -> list[Field]:
    """Return the fields that are not constant, in order, and each object once."""
    return list({id(field): field for field in fields if field.constant is None}.values())


class FieldGroup:
    """Fields that are evaluated together, so that a term which they share is computed once.

    `fields` holds those of the given ones that vary.
    """

    def __init__(self, fields: Iterable[Field]) -> None:
        self.fields = varying(fields)
        self._program = Program([field.expression for field in self.fields])

    def __call__(self, points: Floats) -> list[Floats]:
        """Evaluate each of the `fields` at points whose last axis holds x, y and any z."""
        return self._program(_variables_at(points))


def refuse_unsupported(data: object, key: str, names: Collection[str], transient: bool) -> None:
    """Refuse text that uses the solution, or the time in a steady problem, with advice on what to do instead.

    The user has defined the `names`, so they are allowed whatever they look like.
    """
    if not isinstance(data, str):
        return
    unsupported = set(_SOLUTION_NAMES if transient else UNSUPPORTED) - set(names)
    used = names_in(data) & unsupported
    if used:
        name = min(used)
        raise InputError(key, f"unknown name '{name}'; {UNSUPPORTED[name]}")


def as_components(data: Any, key: str, read: ReadField, size: int) -> list[Field]:
    """Read a vector of `size` entries."""
    example = [1] + [0] * (size - 1)
    _require_length(data, key, size, f"{example!s:.40}")
    return [read(entry, f"{key}[{axis}]") for axis, entry in enumerate(data)]


def as_matrix(data: Any, key: str, read: ReadField, size: int) -> list[list[Field]]:
    """Read a `size` x `size` matrix. A scalar gives a diagonal matrix, with the same Field object all along it."""
    if not is_list(data):
        diagonal = read(data, key)
        zero = read(0, key)
        return [[diagonal if i == j else zero for j in range(size)] for i in range(size)]
    example = f"the matrix {np.diag([2] + [1] * (size - 1)).tolist()!s:.60}"
    _require_length(data, key, size, example)
    matrix = []
    for i, row in enumerate(data):
        _require_length(row, key, size, example)
        matrix.append([read(entry, f"{key}[{i}][{j}]") for j, entry in enumerate(row)])
    return matrix


def _require_length(data: Any, key: str, size: int, example: str) -> None:
    if not is_list(data) or len(data) != size:
        raise InputError(key, f"expected {_in_words(size)} entries, such as {example}; got {data!r}")


def _in_words(count: int) -> str:
    return _COUNT_WORDS.get(count, str(count))
