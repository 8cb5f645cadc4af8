"""Where an expression changes its formula, which samples of it could miss.

A *switch* is an operation that chooses between formulas, such as a comparison, `abs` or `floor`. It can jump or have a
kink only where one of its *levels* vanishes: the level of a < b is a - b.

A `box` gives an interval (low, high) to each variable.
"""

import math
from collections.abc import Mapping

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.expressions.expression import COMPARISONS, Expression, Program, apply, number, rebuilt
from solvers.expressions.intervals import Interval, bounds, magnitude

MOST_STEPS = 4096  # of one floor or mod. Each step is a level of its own, so this bounds the work.
_SWITCHES = (*COMPARISONS, "and", "or", "not", "where", "abs", "min", "max", "sign", "floor", "mod")
_ANGLE_JUMP = 1.0  # Between two close points atan2 changes by far less, unless it crosses its cut or the origin.


class TooManySteps(Exception):
    """A floor or a mod steps more than MOST_STEPS times."""


def switches(expression: Expression, box: Mapping[str, Interval]) -> list[Expression]:
    """Return the levels of all switches in the `expression` that may vanish in the `box`."""
    levels = []
    for node in expression.nodes:
        levels += _may_vanish(levels_of(node, box), box)
    return levels


def levels_of(node: Expression, box: Mapping[str, Interval]) -> list[Expression]:
    """Return the levels of just the outermost operation of `node`. Those of a floor or a mod depend on the `box`."""
    match node.operation, node.arguments:
        case name, (left, right) if name in (*COMPARISONS, "min", "max"):
            return [left - right]
        case "abs" | "sign" | "atan2", arguments:
            return list(arguments)
        case "floor" | "mod", _:
            rounded = _rounded_down(node)
            return [rounded - step for step in _steps(node, box)]
    return []


def branches(level: Expression, box: Mapping[str, Interval]) -> list[Expression] | None:
    """Return simpler expressions, one of which vanishes wherever `level` does in the `box`.

    They are the factors of a product, or else `level` with each formula that its last switch can choose. Those that
    are constant, or cannot vanish in the box, are left out, so the list may be empty. The result is None if `level`
    cannot be taken apart: it is no product or negation, and has no switch.
    """
    if level.operation in ("*", "negate", "abs", "sign"):
        return _may_vanish(list(level.arguments), box)
    positions = [position for position, node in enumerate(level.nodes) if node.operation in _SWITCHES]
    if not positions:
        return None
    last = positions[-1]
    return _may_vanish([_replaced(level, last, formula) for formula in _formulas(level.nodes[last], box)], box)


def _may_vanish(expressions: list[Expression], box: Mapping[str, Interval]) -> list[Expression]:
    """Keep those `expressions` that are not constant, and whose bounds over the `box` include zero."""
    kept = []
    for expression in expressions:
        if expression.constant is None:
            least_size, _ = magnitude(bounds(expression, box))
            if least_size == 0:
                kept.append(expression)
    return kept


def _rounded_down(node: Expression) -> Expression:
    """Return what a floor or a mod rounds down: a for floor(a), and a / b for mod(a, b)."""
    if node.operation == "floor":
        return node.arguments[0]
    dividend, divisor = node.arguments
    return dividend / divisor


def _steps(node: Expression, box: Mapping[str, Interval]) -> range:
    """Return the whole numbers that a floor or a mod can round down to in the `box`, or raise TooManySteps."""
    low, high = bounds(_rounded_down(node), box)
    if not high - low <= MOST_STEPS:  # NaN comes here too
        raise TooManySteps
    return range(math.floor(low), math.floor(high) + 1)


def _formulas(switch: Expression, box: Mapping[str, Interval]) -> list[Expression]:
    """Return the formulas between which a `switch` chooses in the `box`."""
    match switch.operation, switch.arguments:
        case "abs", (argument,):
            return [argument, apply("negate", argument)]
        case "min" | "max", (first, second):
            return [first, second]
        case "where", (_, if_true, if_false):
            return [if_true, if_false]
        case "floor", _:
            return [number(step) for step in _steps(switch, box)]
        case "mod", (dividend, divisor):
            return [dividend - divisor * step for step in _steps(switch, box)]
        case "sign", _:
            return [number(-1), number(1)]
    return [number(0), number(1)]  # a condition


def _replaced(expression: Expression, position: int, replacement: Expression) -> Expression:
    """Return the `expression` with the node at this `position` of its program replaced."""
    nodes = [*expression.nodes[:position], replacement]
    for instruction in expression.program[position + 1 :]:
        nodes.append(rebuilt(instruction, [nodes[source] for source in instruction.inputs]))
    return nodes[-1]


def changes_formula(expression: Expression, sides: Mapping[str, Floats]) -> Mask:
    """Return, for n pairs of close points, whether different formulas give the `expression`'s value at the two.

    `sides` gives each variable as (2, n). A switch does not count where the value does not depend on it, as in the
    branch of a `where` that is not taken.
    """
    shape = next(iter(sides.values())).shape
    values = [np.broadcast_to(value, shape) for value in Program(expression.nodes)(sides)]
    changes: list[Mask] = []
    for instruction, value in zip(expression.program, values, strict=True):
        arguments = [values[source] for source in instruction.inputs]
        argument_changes = [changes[source] for source in instruction.inputs]
        changes.append(_node_changes(instruction.operation, value, arguments, argument_changes))
    return changes[-1]


def _node_changes(operation: str, value: Floats, arguments: list[Floats], argument_changes: list[Mask]) -> Mask:
    """Return whether one node changes its formula between the two points of each pair.

    Its `value` and its `arguments` are each (2, n). `argument_changes` say the same of each argument.
    """

    def differs(pair: Floats) -> Mask:
        return pair[0] != pair[1]

    def gap(pair: Floats) -> Floats:
        return np.abs(pair[0] - pair[1])

    inherited = np.any([np.zeros(value.shape[1], dtype=bool), *argument_changes], axis=0)
    match operation:
        case "where":
            holds = arguments[0] != 0
            _, true_changes, false_changes = argument_changes
            return differs(holds) | np.where(holds[0], true_changes, false_changes)
        case "min" | "max":
            takes_first = arguments[0] == value
            return differs(takes_first) | np.where(takes_first[0], *argument_changes)
        case "*":  # a factor counts only where the other is not zero
            first, second = arguments
            first_changes, second_changes = argument_changes
            return (first_changes & second.any(axis=0)) | (second_changes & first.any(axis=0))
        case "abs":
            return inherited | differs(arguments[0] < 0)
        case "mod":  # which jumps by its whole divisor
            _, divisor = arguments
            return inherited | (gap(value) > np.abs(divisor[0]) / 2)
        case "atan2":
            return inherited | (gap(value) > _ANGLE_JUMP)
        case _ if operation in _SWITCHES:  # these others are constant between their jumps
            return differs(value)
    return inherited
