"""Derivatives of expressions, by the chain rule over their programs.

sympy supplies the partial derivatives of each single operation. It never sees a whole expression, whose shared
parts it would expand and whose constants it might try to simplify exactly.
"""

from functools import cache, reduce
from typing import Any

from solvers.kernels.expression import FUNCTIONS, Expression, apply, number

_ZERO, _ONE = number(0), number(1)


def differentiate(expression: Expression, name: str) -> Expression:
    """The derivative away from kinks and jumps."""
    values: list[Expression] = []
    slopes: list[Expression] = []
    for each in expression.program:
        arguments = [values[source] for source in each.inputs]
        if each.leaf is None:
            values.append(apply(each.operation, *arguments))
            slopes.append(_chain_rule(each.operation, arguments, [slopes[source] for source in each.inputs]))
        else:
            values.append(Expression(each.operation, leaf=each.leaf))
            slopes.append(_ONE if each.leaf == name else _ZERO)
    return slopes[-1]


def _chain_rule(operation: str, arguments: list[Expression], slopes: list[Expression]) -> Expression:
    if all(slope.constant == 0 for slope in slopes):
        return _ZERO
    match operation:
        case "where":
            return apply("where", arguments[0], *slopes[1:])
        case "min" | "max":
            return apply("where", apply("<" if operation == "min" else ">", *arguments), *slopes)
        case "abs":
            return apply("where", apply("<", arguments[0], _ZERO), apply("negate", slopes[0]), slopes[0])
        case "+" | "-" | "negate":
            return apply(operation, *slopes)
        case "*":
            partials = arguments[::-1]
        case "^":
            base, exponent = arguments
            lowered = apply("-", exponent, _ONE)
            power = _ONE if lowered.constant == 0 else apply("^", base, lowered)
            partials = [exponent * power, apply("^", *arguments) * apply("log", base)]
        case _ if operation == "/" or operation in FUNCTIONS:
            partials = [_substitute(partial, arguments) for partial in _partials(operation, len(arguments))]
        case _:  # a condition
            return _ZERO
    return sum((partial * slope for partial, slope in zip(partials, slopes, strict=True)), _ZERO)


@cache
def _partials(operation: str, count: int) -> list[Any]:
    import sympy  # slow to import, and many problems need no derivative

    symbols = [sympy.Symbol(str(position), real=True) for position in range(count)]
    value = symbols[0] / symbols[1] if operation == "/" else getattr(sympy, operation)(*symbols)
    return [sympy.diff(value, symbol) for symbol in symbols]


def _substitute(formula: Any, arguments: list[Expression]) -> Expression:
    """A sympy formula in the symbols 0, 1, ... as an expression in `arguments`."""
    if formula.is_Symbol:
        return arguments[int(formula.name)]
    if formula.is_number:
        return number(float(formula))
    parts = [_substitute(each, arguments) for each in formula.args]
    kind = type(formula).__name__
    if operator := {"Add": "+", "Mul": "*", "Pow": "^"}.get(kind):
        return reduce(lambda left, right: apply(operator, left, right), parts)
    return apply(kind, *parts)
