"""Vectors of expressions, from which the formulas of the walks are built."""

from collections.abc import Sequence

from solvers.expressions.expression import Expression, apply, number, substitute, variable

TINY = 1e-300  # near the least double; added to a divisor, it changes nothing but a division by zero

Vector = list[Expression]


def names(stem: str, dimension: int) -> list[str]:
    """Return the names of the components of a vector variable: stem0, stem1, ..."""
    return [f"{stem}{k}" for k in range(dimension)]


def vector(stem: str, dimension: int) -> Vector:
    return [variable(name) for name in names(stem, dimension)]


def dot(first: Sequence[Expression], second: Sequence[Expression | float]) -> Expression:
    return sum((one * other for one, other in zip(first, second, strict=True)), number(0))


def length(components: Sequence[Expression]) -> Expression:
    """Return the Euclidean length, which is never quite zero."""
    return apply("sqrt", sum((component * component for component in components), number(TINY)))


def at_point(formula: Expression, coordinates: Sequence[str], stem: str) -> Expression:
    """Return the `formula` with the vector variable `stem` in place of its `coordinates`."""
    return substitute(formula, dict(zip(coordinates, vector(stem, len(coordinates)), strict=True)))
