"""Derivatives of expressions, by the chain rule, applied forward through their programs.

At a kink the derivative is that of one side, and a jump adds nothing. Importing sympy for this would take as long as
the rest of the start-up, so it only checks these rules, in the tests.

An expression's *program* lists its nodes as instructions, in the order of evaluation.
An *opaque* function has no known formula, as a user's Python function has none.
"""

from collections.abc import Callable, Sequence
from typing import Any

from solvers.expressions.expression import Expression, apply, linearise, number, rebuilt
from solvers.expressions.parser import parse

_ZERO = number(0)
_ONE = number(1)
# The derivatives of each operation by its first argument u, and by its second argument v if it has one.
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
    """Return the partial derivative by the variable of this `name`, which holds away from kinks and jumps."""

    def direction(variable: str) -> Expression:
        return _ONE if variable == name else _ZERO

    return _derivatives([expression], direction, partial_by=name)[0]


def along(expressions: Sequence[Expression], direction: Callable[[str], Expression]) -> list[Expression]:
    """Return the directional derivatives, if each variable changes at the rate that `direction` gives for its name.

    A root whose argument does not change has the derivative zero, even where its slope is infinite. The expressions
    must have no opaque function in them, as those give only partial derivatives.
    """
    return _derivatives(expressions, direction, partial_by=None)


def second_order(
    u: Expression, a: Sequence[Sequence[Expression]], drift: Sequence[Expression], variables: Sequence[str]
) -> Expression:
    """Return  sum_ij a_ij d^2u / dx_i dx_j + sum_i drift_i du / dx_i,  where the x_i are the `variables`."""
    total = _ZERO
    for a_i, drift_i, x_i in zip(a, drift, variables, strict=True):
        u_i = differentiate(u, x_i)
        total += drift_i * u_i
        for a_ij, x_j in zip(a_i, variables, strict=True):
            if a_ij.constant != 0:
                total += a_ij * differentiate(u_i, x_j)
    return total


def _derivatives(
    expressions: Sequence[Expression], direction: Callable[[str], Expression], partial_by: str | None
) -> list[Expression]:
    """Return the derivatives in a `direction`. If that is along just one variable, `partial_by` is its name."""
    program, results = linearise(expressions)
    nodes: list[Expression] = []
    derivatives: list[Expression] = []
    for instruction in program:
        arguments = [nodes[source] for source in instruction.inputs]
        slopes = [derivatives[source] for source in instruction.inputs]
        leaf: Any = instruction.leaf
        if instruction.operation == "opaque":
            derivative = leaf.derivative(partial_by)
        elif isinstance(leaf, str):
            derivative = direction(leaf)
        elif all(slope.constant == 0 for slope in slopes):  # a number comes here too
            derivative = _ZERO
        elif instruction.operation == "call":
            derivative = leaf.along(arguments, slopes)
        else:
            derivative = _chain_rule(instruction.operation, arguments, slopes)
            if partial_by is None and _is_root(instruction.operation, arguments):
                derivative = apply("where", slopes[0], derivative, _ZERO)
        nodes.append(rebuilt(instruction, arguments))
        derivatives.append(derivative)
    return [derivatives[position] for position in results]


def _is_root(operation: str, arguments: list[Expression]) -> bool:
    """Return whether this is a constant power between 0 and 1, whose slope at zero is infinite."""
    if operation != "^":
        return operation == "sqrt"
    exponent = arguments[1].constant
    return exponent is not None and 0 < exponent < 1


def _chain_rule(operation: str, arguments: list[Expression], slopes: list[Expression]) -> Expression:
    """Return the derivative of an `operation` on these `arguments`, whose own derivatives are the `slopes`."""
    match operation:
        case "+" | "-" | "negate":
            return apply(operation, *slopes)
        case "where":
            condition = arguments[0]
            return apply("where", condition, *slopes[1:])
        case "min":
            return apply("where", apply("<", *arguments), *slopes)
        case "max":
            return apply("where", apply(">", *arguments), *slopes)
        case "abs":
            (slope,) = slopes
            return apply("where", apply("<", *arguments, _ZERO), apply("negate", slope), slope)
        case "^":
            partials = _partials_of_power(*arguments)
        case _ if operation in _PARTIALS:
            names = dict(zip("uv", arguments, strict=False))
            partials = [parse(text, names, key=operation) for text in _PARTIALS[operation]]
        case _:  # a condition, a sign or a floor, which are constant between their jumps
            return _ZERO
    return sum((partial * slope for partial, slope in zip(partials, slopes, strict=True)), _ZERO)


def _partials_of_power(base: Expression, exponent: Expression) -> list[Expression]:
    """Return the derivatives of u^v by u and by v, which are v u^(v - 1) and u^v log(u)."""
    lowered_exponent = apply("-", exponent, _ONE)
    lowered_power = _ONE if lowered_exponent.constant == 0 else apply("^", base, lowered_exponent)
    return [exponent * lowered_power, apply("^", base, exponent) * apply("log", base)]
