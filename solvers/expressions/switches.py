"""Where an expression changes from one formula to another, and where its functions act within a short distance."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.expressions.expression import COMPARISONS, Expression, Program, apply, number
from solvers.expressions.intervals import Interval, bounds, magnitude

MOST_STEPS = 4096  # of one floor or mod
_PIECEWISE = (*COMPARISONS, "and", "or", "not", "where", "abs", "min", "max", "sign", "floor", "mod")
# How far the argument of each function may run before the function could do something between a few samples.
_SPANS = {"sin": 12.0, "cos": 12.0, "tan": 1.5, "exp": 8.0, "sinh": 8.0, "cosh": 8.0, "tanh": 6.0, "erf": 6.0}
_SATURATED = {"tanh": 19.0, "erf": 6.0}  # beyond this the function is constant to rounding
_NEGLIGIBLE_EXPONENT, _OVERFLOW = -60.0, 700.0
_RATIO = 16.0  # the same for the factor by which a denominator changes
NARROWING = (*_SPANS, "atan", "asinh", "atan2", "/", "^")


class TooManySteps(Exception):
    """A floor or a mod steps more than MOST_STEPS times."""


def switches(expression: Expression, box: Mapping[str, Interval]) -> list[Expression]:
    """Level functions: in the `box`, the expression can jump or have a kink only where one of them vanishes."""
    levels = (level for node in expression.nodes for level in levels_of(node, box))
    return [level for level in levels if level.constant is None and _may_vanish(level, box)]


def _may_vanish(level: Expression, box: Mapping[str, Interval]) -> bool:
    return bool(magnitude(bounds(level, box))[0] == 0)


def levels_of(node: Expression, box: Mapping[str, Interval]) -> list[Expression]:
    """Those of its outermost operation alone."""
    match node.operation, node.arguments:
        case name, (left, right) if name in (*COMPARISONS, "min", "max"):
            return [left - right]
        case "abs" | "sign" | "atan2", arguments:
            return list(arguments)
        case "floor" | "mod", _:
            stepped, counts = _steps(node, box)
            return [stepped - count for count in counts]
    return []


def _steps(node: Expression, box: Mapping[str, Interval]) -> tuple[Expression, range]:
    """What a floor or a mod rounds down, and the whole numbers that this can give."""
    stepped = node.arguments[0] if node.operation == "floor" else node.arguments[0] / node.arguments[1]
    low, high = bounds(stepped, box)
    if not high - low <= MOST_STEPS:
        raise TooManySteps
    return stepped, range(math.floor(low), math.floor(high) + 1)


def branches(level: Expression, box: Mapping[str, Interval]) -> list[Expression] | None:
    """Simpler expressions, one of which vanishes wherever `level` does in the `box`. None if there are none.

    They are the factors of a product, or else `level` with each formula that its outermost switch can choose.
    """
    if level.operation in ("*", "negate", "abs", "sign"):
        found = list(level.arguments)
    elif (position := next((k for k, each in _backward(level) if each.operation in _PIECEWISE), None)) is None:
        return None
    else:
        found = [_replaced(level, position, each) for each in _formulas(level.nodes[position], box)]
    return [each for each in found if each.constant is None and _may_vanish(each, box)]


def _backward(expression: Expression) -> Iterator[tuple[int, Expression]]:
    return reversed(list(enumerate(expression.nodes)))


def _formulas(node: Expression, box: Mapping[str, Interval]) -> list[Expression]:
    match node.operation, node.arguments:
        case "abs", (argument,):
            return [argument, apply("negate", argument)]
        case "min" | "max" | "where", arguments:
            return list(arguments[-2:])
        case "floor", _:
            return [number(count) for count in _steps(node, box)[1]]
        case "mod", (a, b):
            return [a - b * count for count in _steps(node, box)[1]]
    return [number(-1 if node.operation == "sign" else 0), number(1)]


def _replaced(expression: Expression, position: int, other: Expression) -> Expression:
    nodes = [*expression.nodes[:position], other]
    for each, node in zip(expression.program[position + 1 :], expression.nodes[position + 1 :], strict=True):
        nodes.append(apply(each.operation, *(nodes[source] for source in each.inputs)) if each.inputs else node)
    return nodes[-1]


def changes_formula(expression: Expression, sides: Mapping[str, Floats]) -> Mask:
    """For n pairs of points, with each variable as (2, n): whether different formulas give the value at the two."""
    shape = next(iter(sides.values())).shape
    values, changed = [np.broadcast_to(each, shape) for each in Program(expression.nodes)(sides)], list[Mask]()

    def differs(pair: Floats) -> Mask:
        return pair[0] != pair[1]

    for each, value in zip(expression.program, values, strict=True):
        given, inherited = [values[k] for k in each.inputs], [changed[k] for k in each.inputs]
        found = np.any([np.zeros(shape[1], dtype=bool), *inherited], axis=0)
        match each.operation:
            case "where":
                found = differs(given[0] != 0) | np.where(given[0][0] != 0, *inherited[1:])
            case "min" | "max":
                found = differs(given[0] == value) | np.where(given[0][0] == value[0], *inherited)
            case "*":
                found = (inherited[0] & given[1].any(axis=0)) | (inherited[1] & given[0].any(axis=0))
            case "abs":
                found |= differs(given[0] < 0)
            case "mod":
                found |= np.abs(value[0] - value[1]) > np.abs(given[1][0]) / 2
            case "atan2":
                found |= np.abs(value[0] - value[1]) > 1
            case name if name in _PIECEWISE:
                found = differs(value)
        changed.append(found)
    return changed[-1]


def narrows(operation: str, arguments: list[Interval]) -> Mask:
    """Whether a function in NARROWING, with its arguments within these bounds, could rise and fall, or make most of
    its change, within a small part of the box. Roots and logarithms cannot: their cusps show from afar."""
    (low, high), (least, most) = arguments[0], magnitude(arguments[-1 if operation == "/" else 0])
    with np.errstate(all="ignore"):
        match operation:
            case "/":
                return most > _RATIO * least
            case "^":
                exponent = arguments[1]
                logarithms = np.log(most) - np.log(least)
                spread = (exponent[1] - exponent[0]) * np.abs(np.log(most))
                falling = (exponent[0] < 0) & (logarithms * np.maximum(-exponent[0], 1) > math.log(_RATIO))
                steep = (exponent[1] > _SPANS["exp"]) & (logarithms * exponent[1] > _SPANS["exp"])
                return (
                    falling | (spread > _SPANS["exp"]) | (steep & (exponent[1] * np.log(most) > _NEGLIGIBLE_EXPONENT))
                )
            case "atan" | "asinh":
                return high - low > 4 * np.maximum(least, 1)
            case "atan2":
                nearest, farthest = (np.hypot(*each) for each in zip(*map(magnitude, arguments), strict=True))
                return farthest > _RATIO * nearest
            case "exp":
                return (high - low > _SPANS["exp"]) & (high > _NEGLIGIBLE_EXPONENT) & (low < _OVERFLOW)
            case "sinh" | "cosh":
                return (high - low > _SPANS[operation]) & (least < _OVERFLOW)
        return (high - low > _SPANS[operation]) & (least < _SATURATED.get(operation, np.inf))
