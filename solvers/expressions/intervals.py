"""Interval arithmetic: bounds on an expression, and on each of its parts, over many boxes at once.

An *interval* is a pair (low, high) of numbers, or of arrays with an entry for each box. A *box* gives an interval to
each variable. A condition is 0 or 1, so its interval is (whether it surely holds, whether it may).

Bounds are not rounded outward, so they hold only to rounding. An argument is clipped to its function's domain. Nothing
is known of a function that has no formula, so its bounds are infinite.

An expression's *program* lists its nodes as instructions, in the order of evaluation. A *position* is an index in it.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.expressions.expression import COMPARISONS, FUNCTIONS, Expression, Instruction, Program, last_uses

Interval: TypeAlias = tuple[Any, Any]

JUMPING = (*COMPARISONS, "sign", "floor", "mod", "atan2")  # the operations that can jump where their arguments do not
_EVERYTHING = (-np.inf, np.inf)
# The functions that never fall, each with its domain.
_RISING = {
    **dict.fromkeys(("exp", "sinh", "tanh", "atan", "asinh", "erf", "floor", "sign"), _EVERYTHING),
    **dict.fromkeys(("sqrt", "log"), (0, np.inf)),
    **dict.fromkeys(("asin", "atanh"), (-1, 1)),
    "acosh": (1, np.inf),
}


class InstructionBounds(NamedTuple):
    """The bounds on the `arguments` and on the `result` of the instruction at one `position` of a program."""

    position: int
    arguments: list[Interval]
    result: Interval


def bounds(expression: Expression, variables: Mapping[str, Interval]) -> Interval:
    """Return bounds on the `expression`, where its `variables` lie in these intervals."""
    for step in sweep(expression, variables):
        latest = step.result
    return latest


def sweep(
    expression: Expression, variables: Mapping[str, Interval], held_at: Mapping[str, Floats] | None = None
) -> Iterator[InstructionBounds]:
    """Yield the bounds for each instruction of `expression.program` in turn, where the `variables` lie as given.

    `held_at` may give the variables at one point of each box. Then nothing jumps: each operation in JUMPING keeps, over
    the whole box, to the branch that it takes at that point.
    """
    program = expression.program
    held_values = Program(expression.nodes)(held_at) if held_at else None
    last_use = last_uses(program)
    results: dict[int, Interval] = {}  # by position; each is dropped after its last use, to save memory
    for position, instruction in enumerate(program):
        arguments = [results[source] for source in instruction.inputs]
        if instruction.leaf is not None:
            result = _of_leaf(instruction, variables)
        else:
            with np.errstate(all="ignore"):
                if held_values is not None and instruction.operation in JUMPING:
                    held_arguments = [held_values[source] for source in instruction.inputs]
                    low, high = _on_one_branch(instruction.operation, arguments, held_arguments, held_values[position])
                else:
                    low, high = _of_operation(instruction, program, arguments)
            result = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN, as of inf - inf, bounds nothing
        results[position] = result
        yield InstructionBounds(position, arguments, result)
        for source in instruction.inputs:
            if last_use[source] == position:
                results.pop(source, None)


def magnitude(interval: Interval) -> Interval:
    """Return bounds on the absolute value."""
    low, high = interval
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _of_leaf(instruction: Instruction, variables: Mapping[str, Interval]) -> Interval:
    """Return the bounds on a variable, a number, or a function that has no formula."""
    leaf = instruction.leaf
    if isinstance(leaf, str):
        return variables[leaf]
    if callable(leaf):
        return _EVERYTHING
    return leaf, leaf


def _of_operation(instruction: Instruction, program: list[Instruction], arguments: list[Interval]) -> Interval:
    """Return the bounds on an `instruction` of the `program`, given those on its `arguments`."""
    name = instruction.operation
    if name in _RISING:
        low, high = (np.clip(end, *_RISING[name]) for end in arguments[0])
        return FUNCTIONS[name](low), FUNCTIONS[name](high)
    if name == "*" and instruction.inputs[0] == instruction.inputs[1]:  # a square, which cannot be negative
        return _constant_power(arguments[0], 2.0)
    if name == "^":
        exponent = program[instruction.inputs[1]].leaf
        if isinstance(exponent, float):
            return _constant_power(arguments[0], exponent)
    return _RULES[name](*arguments)


def _on_one_branch(name: str, arguments: list[Interval], held_arguments: list[Floats], held_result: Floats) -> Interval:
    """Return the bounds on an operation in JUMPING, if it keeps to the branch that it takes at one point.

    At that point it has the `held_arguments`, and gives the `held_result`.
    """
    if name == "mod":
        dividend, divisor = arguments
        held_dividend, held_divisor = held_arguments
        return _less_multiple(dividend, divisor, np.floor(held_dividend / held_divisor))
    if name == "atan2":  # y is kept strictly on its side of the cut
        y, x = arguments
        held_y, _ = held_arguments
        tiny = np.finfo(float).tiny
        y_low, y_high = (np.where(held_y >= 0, np.maximum(end, tiny), np.minimum(end, -tiny)) for end in y)
        return _angle((y_low, y_high), x)
    return held_result, held_result


# The rules below take an interval for each argument, and return one for the result.


def _sum(first: Interval, second: Interval) -> Interval:
    first_low, first_high = first
    second_low, second_high = second
    return first_low + second_low, first_high + second_high


def _difference(first: Interval, second: Interval) -> Interval:
    first_low, first_high = first
    second_low, second_high = second
    return first_low - second_high, first_high - second_low


def _negation(interval: Interval) -> Interval:
    low, high = interval
    return -high, -low


def _product(first: Interval, second: Interval) -> Interval:
    # fmin and fmax pass over the NaN of zero times infinity. The other products then give the bounds.
    products = [first_end * second_end for first_end in first for second_end in second]
    return reduce(np.fmin, products), reduce(np.fmax, products)


def _reciprocal(interval: Interval) -> Interval:
    low, high = interval
    reaches_zero_from_below = (low < 0) & (high >= 0)
    reaches_zero_from_above = (low <= 0) & (high > 0)
    return (
        np.where(reaches_zero_from_below, -np.inf, np.divide(1, high)),
        np.where(reaches_zero_from_above, np.inf, np.divide(1, low)),
    )


def _quotient(dividend: Interval, divisor: Interval) -> Interval:
    return _product(dividend, _reciprocal(divisor))


def _constant_power(base: Interval, exponent: float) -> Interval:
    if exponent < 0:
        return _reciprocal(_constant_power(base, -exponent))
    if exponent % 2 == 0:
        low, high = magnitude(base)
    elif exponent % 2 == 1:
        low, high = base
    else:  # a fractional power is defined only from zero on
        low, high = (np.maximum(end, 0) for end in base)
    return np.power(low, exponent), np.power(high, exponent)


def _power(base: Interval, exponent: Interval) -> Interval:
    """Bound exp(exponent log |base|). A negative base has whole exponents, which may give either sign."""
    least, most = magnitude(base)
    low, high = (np.exp(end) for end in _product((np.log(least), np.log(most)), exponent))
    base_low, _ = base
    return np.where(base_low < 0, -high, low), high


def _sine(interval: Interval, phase: float = 0) -> Interval:
    """Bound sin(x + phase)."""
    low, high = (end + phase for end in interval)

    def holds(angle: float) -> Mask:
        """Return whether the interval holds this angle, give or take whole turns."""
        return np.floor((high - angle) / math.tau) >= np.ceil((low - angle) / math.tau)

    at_low = np.sin(low)
    at_high = np.sin(high)
    return (
        np.where(holds(-math.pi / 2), -1, np.minimum(at_low, at_high)),
        np.where(holds(math.pi / 2), 1, np.maximum(at_low, at_high)),
    )


def _cosine(interval: Interval) -> Interval:
    return _sine(interval, phase=math.pi / 2)


def _tangent(interval: Interval) -> Interval:
    low, high = interval
    holds_pole = np.floor(high / math.pi - 0.5) >= np.ceil(low / math.pi - 0.5)
    return np.where(holds_pole, -np.inf, np.tan(low)), np.where(holds_pole, np.inf, np.tan(high))


def _hyperbolic_cosine(interval: Interval) -> Interval:
    least, most = magnitude(interval)
    return np.cosh(least), np.cosh(most)


def _arc_cosine(interval: Interval) -> Interval:
    low, high = (np.clip(end, -1, 1) for end in interval)
    return np.arccos(high), np.arccos(low)


def _angle(y: Interval, x: Interval) -> Interval:
    """Bound atan2(y, x). Its extremes are at the box's corners, unless that meets the cut along the negative x axis."""
    x_low, _ = x
    y_low, y_high = y
    meets_cut = (x_low <= 0) & (y_low <= 0) & (y_high >= 0)
    at_corners = [np.arctan2(y_end, x_end) for x_end in x for y_end in y]
    return (
        np.where(meets_cut, -math.pi, reduce(np.minimum, at_corners)),
        np.where(meets_cut, math.pi, reduce(np.maximum, at_corners)),
    )


def _less_multiple(dividend: Interval, divisor: Interval, count: Floats) -> Interval:
    """Bound dividend - count divisor, which is mod(dividend, divisor) between two of its jumps."""
    return _difference(dividend, _product(divisor, (count, count)))


def _remainder(dividend: Interval, divisor: Interval) -> Interval:
    """Bound mod(dividend, divisor). If it may jump, it may be anywhere between zero and the divisor."""
    least_count, most_count = (np.floor(end) for end in _quotient(dividend, divisor))
    is_smooth = least_count == most_count
    low, high = _less_multiple(dividend, divisor, least_count)
    divisor_low, divisor_high = divisor
    return np.where(is_smooth, low, np.minimum(divisor_low, 0)), np.where(is_smooth, high, np.maximum(divisor_high, 0))


def _at_both_ends(function: Callable[[Any, Any], Any]) -> Callable[[Interval, Interval], Interval]:
    """Return the rule for a `function` that never falls as either of its two arguments rises."""

    def rule(first: Interval, second: Interval) -> Interval:
        low, high = map(function, first, second)
        return low, high

    return rule


def _truth(interval: Interval) -> tuple[Mask, Mask]:
    """Return whether a value, taken as a condition, surely holds, and whether it may. It holds if it is not zero."""
    least, most = magnitude(interval)
    return least > 0, most > 0


def _condition(surely: Any, perhaps: Any) -> Interval:
    return np.asarray(surely, dtype=float), np.asarray(perhaps, dtype=float)


def _less(left: Interval, right: Interval, test: Callable[[Any, Any], Any] = np.less) -> Interval:
    left_low, left_high = left
    right_low, right_high = right
    return _condition(surely=test(left_high, right_low), perhaps=test(left_low, right_high))


def _not(interval: Interval) -> Interval:
    surely, perhaps = _truth(interval)
    return _condition(surely=~perhaps, perhaps=~surely)


def _and(first: Interval, second: Interval) -> Interval:
    return _condition(*map(np.logical_and, _truth(first), _truth(second)))


def _or(first: Interval, second: Interval) -> Interval:
    return _condition(*map(np.logical_or, _truth(first), _truth(second)))


def _where(condition: Interval, if_true: Interval, if_false: Interval) -> Interval:
    """Bound whichever of the two branches the `condition` can choose."""
    surely, perhaps = _truth(condition)
    true_low, true_high = if_true
    false_low, false_high = if_false
    low = np.minimum(np.where(perhaps, true_low, np.inf), np.where(surely, np.inf, false_low))
    high = np.maximum(np.where(perhaps, true_high, -np.inf), np.where(surely, -np.inf, false_high))
    return low, high


_RULES: dict[str, Callable[..., Interval]] = {
    "+": _sum,
    "-": _difference,
    "*": _product,
    "/": _quotient,
    "^": _power,
    "negate": _negation,
    "abs": magnitude,
    "sin": _sine,
    "cos": _cosine,
    "tan": _tangent,
    "cosh": _hyperbolic_cosine,
    "acos": _arc_cosine,
    "atan2": _angle,
    "mod": _remainder,
    "min": _at_both_ends(np.minimum),
    "max": _at_both_ends(np.maximum),
    "<": _less,
    "<=": lambda left, right: _less(left, right, np.less_equal),
    ">": lambda left, right: _less(right, left),
    ">=": lambda left, right: _less(right, left, np.less_equal),
    "==": lambda left, right: _not(_difference(left, right)),
    "!=": lambda left, right: _condition(*_truth(_difference(left, right))),
    "not": _not,
    "and": _and,
    "or": _or,
    "where": _where,
}
