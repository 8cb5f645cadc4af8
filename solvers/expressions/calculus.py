"""Derivatives of expressions, by the chain rule over their programs.

Importing sympy for this would take as long as the rest of the start-up, so it only checks these rules, in the tests.
"""

from collections.abc import Callable, Sequence
from typing import Any

from solvers.expressions.expression import Expression, apply, linearise, number, rebuilt
from solvers.expressions.parser import parse

_ZERO, _ONE = number(0), number(1)
# With respect to each of the arguments u and v.
_PARTIALS = {
    "*": ("v", "u"),
    "/": ("1/v", "-u/v/v"),
    "sqrt": ("0.5/sqrt(u)",),
    "exp": ("exp(u)",),
    "log": ("1/u",),
    "sin": ("cos(u)",),
    "cos": ("-sin(u)",),
    "tan": ("1 + tan(u)^2",),
    "sinh": ("cosh(u)",),
    "cosh": ("sinh(u)",),
    "tanh": ("1 - tanh(u)^2",),
    "asin": ("1/sqrt(1 - u^2)",),
    "acos": ("-1/sqrt(1 - u^2)",),
    "atan": ("1/(1 + u^2)",),
    "asinh": ("1/sqrt(u^2 + 1)",),
    "acosh": ("1/sqrt(u^2 - 1)",),
    "atanh": ("1/(1 - u^2)",),
    "erf": ("2/sqrt(pi)*exp(-u^2)",),
    "mod": ("1", "-floor(u/v)"),
    "atan2": ("v/(u^2 + v^2)", "-u/(u^2 + v^2)"),
}


def differentiate(expression: Expression, name: str) -> Expression:
    """The derivative away from kinks and jumps."""
    return _derivatives([expression], lambda each: _ONE if each == name else _ZERO, name)[0]


def along(expressions: Sequence[Expression], direction: Callable[[str], Expression]) -> list[Expression]:
    """The directional derivatives, where each variable changes at the rate that `direction` gives for its name.

    A root whose argument does not change has the derivative zero, even where its slope is infinite.
    """
    return _derivatives(expressions, direction, None)


def _derivatives(
    expressions: Sequence[Expression], direction: Callable[[str], Expression], name: str | None
) -> list[Expression]:
    (program, results), values, slopes = linearise(expressions), list[Expression](), list[Expression]()
    for each in program:
        arguments, rates = [values[source] for source in each.inputs], [slopes[source] for source in each.inputs]
        leaf: Any = each.leaf
        if each.operation == "opaque":
            slope = leaf.derivative(name)
        elif isinstance(leaf, str):
            slope = direction(leaf)
        elif all(rate.constant == 0 for rate in rates):
            slope = _ZERO
        else:
            slope = leaf.along(arguments, rates) if leaf else _chain_rule(each.operation, arguments, rates)
            if name is None and _is_root(each.operation, arguments):
                slope = apply("where", rates[0], slope, _ZERO)
        values.append(rebuilt(each, arguments))
        slopes.append(slope)
    return [slopes[position] for position in results]


def _is_root(operation: str, arguments: list[Expression]) -> bool:
    return operation == "sqrt" or (operation == "^" and 0 < (arguments[1].constant or 0) < 1)


def second_order(
    u: Expression, a: Sequence[Sequence[Expression]], drift: Sequence[Expression], variables: Sequence[str]
) -> Expression:
    """sum a_ij u_ij + drift . grad u."""
    total = _ZERO
    for row, speed, name in zip(a, drift, variables, strict=True):
        slope = differentiate(u, name)
        total += speed * slope
        for entry, other in zip(row, variables, strict=True):
            if entry.constant != 0:
                total += entry * differentiate(slope, other)
    return total


def _chain_rule(operation: str, arguments: list[Expression], slopes: list[Expression]) -> Expression:
    match operation:
        case "where":
            return apply("where", arguments[0], *slopes[1:])
        case "min" | "max":
            return apply("where", apply("<" if operation == "min" else ">", *arguments), *slopes)
        case "abs":
            return apply("where", apply("<", arguments[0], _ZERO), apply("negate", slopes[0]), slopes[0])
        case "+" | "-" | "negate":
            return apply(operation, *slopes)
        case "^":
            base, exponent = arguments
            lowered = apply("-", exponent, _ONE)
            power = _ONE if lowered.constant == 0 else apply("^", base, lowered)
            partials = [exponent * power, apply("^", *arguments) * apply("log", base)]
        case _ if operation in _PARTIALS:
            partials = [
                parse(text, dict(zip("uv", arguments, strict=False)), operation) for text in _PARTIALS[operation]
            ]
        case _:  # a condition or a step
            return _ZERO
    return sum((partial * slope for partial, slope in zip(partials, slopes, strict=True)), _ZERO)
