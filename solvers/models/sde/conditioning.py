"""A quantity's mean over the bridges between the steps, where it can be had in closed form.

A sample of whether a barrier was touched jumps between a fine and a coarse path, and holds the level variances at h.
The chance of it, given the steps, has the same mean and is continuous in them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from solvers.expressions.calculus import differentiate
from solvers.expressions.expression import Expression, apply, number, rebuilt, variable

_ZERO, _ONE = number(0), number(1)
_LARGEST = 20_000  # nodes that an expansion may look at


class NoClosedForm(Exception):
    """The path quantity has to be sampled."""


@dataclass(frozen=True, order=True)
class Threshold:
    """The condition Z > `value` if it is `strict`, and else Z >= `value`. A greater one implies a lesser."""

    value: float
    strict: bool

    def on(self, expression: Expression) -> Expression:
        return apply(">" if self.strict else ">=", expression, number(self.value))


def thresholds(expression: Expression, name: str) -> list[Threshold]:
    """Those that the variable of this name is compared with, in order."""
    return sorted({found[0] for node in expression.nodes if (found := _threshold(node, name))})


def given_passed(expression: Expression, name: str, passed: list[Threshold]) -> Expression:
    """The expression where that variable passes just these thresholds."""
    values: list[Expression] = []
    for each, node in zip(expression.program, expression.nodes, strict=True):
        arguments = [values[source] for source in each.inputs]
        if found := _threshold(node, name):
            values.append(number((found[0] in passed) == found[1]))
        elif each.operation == "where" and arguments[0].constant is not None:
            values.append(arguments[1 if arguments[0].constant else 2])
        elif each.operation in ("*", "and") and any(argument.constant == 0 for argument in arguments):
            values.append(_ZERO)
        else:
            values.append(rebuilt(each, arguments))
    return values[-1]


def _threshold(node: Expression, name: str) -> tuple[Threshold, bool] | None:
    """If the node is an inequality that is linear in that variable alone: its threshold, and whether it holds above."""
    if node.operation not in ("<", "<=", ">", ">=") or node.variables != {name} or not node.transparent:
        return None
    gap = node.arguments[0] - node.arguments[1]
    if not (slope := differentiate(gap, name).constant) or any(each.operation not in _LINEAR for each in gap.program):
        return None
    above, strict = (slope > 0) == (node.operation[0] == ">"), len(node.operation) == 1
    return Threshold(-float(gap.evaluate({name: np.zeros(())})) / slope, strict == above), above


_LINEAR = ("number", "variable", "negate", *"+-*/")


class Conditioner:
    """Takes means over the path quantity Z of this `name`. `mean` gives that of an expression in Z alone."""

    def __init__(self, name: str, mean: Callable[[Expression], Expression]) -> None:
        self._name, self._mean, self._visits = name, mean, 0

    def __call__(self, node: Expression, weight: Expression = _ONE) -> Expression:
        """The mean of `weight` times `node`, where the weight is an expression in Z alone. Raises NoClosedForm."""
        self._visits += len(node.program) // 16 + 1
        if self._visits > _LARGEST:
            raise NoClosedForm
        if self._is_free(node):
            return node if weight is _ONE or node.constant == 0 else node * self._mean(weight)
        if self._is_pure(node):
            return self._mean(_weighted(weight, node))
        match node.operation, node.arguments:
            case "+" | "-" | "negate" as operation, terms:
                return apply(operation, *(self(each, weight) for each in terms))
            case "*", (left, right) if any(map(self._is_free, (left, right))):
                return left * self(right, weight) if self._is_free(left) else self(left, weight) * right
            case "*", (left, right) if any(map(self._is_pure, (left, right))):
                factor, rest = (left, right) if self._is_pure(left) else (right, left)
                return self(rest, _weighted(weight, factor))
            case "/", (left, right) if self._is_free(right):
                return self(left, weight) / right
            case "/", (left, right) if self._is_pure(right):
                return self(left, _weighted(weight, _ONE / right))
            case "where", (condition, chosen, other) if self._is_free(condition):
                return apply("where", condition, self(chosen, weight), self(other, weight))
        return self._by_cases(node, weight)

    def _by_cases(self, node: Expression, weight: Expression) -> Expression:
        """Z lies between one of its thresholds and the next."""
        if not (found := thresholds(node, self._name)):
            raise NoClosedForm
        passes = [_ONE, *(each.on(variable(self._name)) for each in found), _ZERO]
        cases = (
            self(given_passed(node, self._name, found[:k]), _weighted(weight, passes[k] - passes[k + 1]))
            for k in range(len(found) + 1)
        )
        return sum(cases, _ZERO)

    def _is_free(self, node: Expression) -> bool:
        return self._name not in node.variables

    def _is_pure(self, node: Expression) -> bool:
        return node.variables == {self._name} and node.transparent


def _weighted(weight: Expression, factor: Expression) -> Expression:
    """Their product, which is zero where the weight is, even if the factor is infinite."""
    return factor if weight is _ONE else apply("where", weight, weight * factor, _ZERO)
