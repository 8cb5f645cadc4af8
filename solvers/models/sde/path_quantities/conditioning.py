"""A quantity's mean over the bridges between the steps, where it can be had in closed form.

A sample of whether a barrier was touched jumps between a fine and a coarse path, so the level variances fall only as
the step h. The chance of it, given the steps, has the same mean and is continuous in them.

Throughout, Z is the path quantity over which the mean is taken. An expression is *free* if it does not depend on Z, and
*pure* if it is a known formula in Z alone.

A *path quantity*, such as a minimum or an integral, depends on the whole path. A *bridge* is the Brownian path between
the two ends of a step. A *node* is an expression within another, and is *transparent* if it calls no Python function.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.expressions.calculus import differentiate
from solvers.expressions.expression import Expression, apply, number, rebuilt, variable

_ZERO = number(0)
_ONE = number(1)
_ARITHMETIC = ("number", "variable", "negate", "+", "-", "*", "/")
# An expansion can grow exponentially, so it is given up after so much work. Both values were chosen by trial.
_MOST_WORK = 20_000
_NODES_PER_UNIT = 16  # a visit to an expression costs one unit of work, and one more for each so many of its nodes


class NoClosedForm(Exception):
    """The path quantity has to be sampled."""


@dataclass(frozen=True, order=True)
class Threshold:
    """The condition Z > `value` if it is `strict`, and else Z >= `value`. A greater threshold implies a lesser."""

    value: float
    strict: bool

    def passed_by(self, expression: Expression) -> Expression:
        """Return the condition, with this expression in place of Z."""
        return apply(">" if self.strict else ">=", expression, number(self.value))


class _Inequality(NamedTuple):
    """An inequality in Z. It holds either just where Z passes the threshold, or just where it does not."""

    threshold: Threshold
    holds_above: bool


def _as_inequality(node: Expression, name: str) -> _Inequality | None:
    """Describe the node, if it is an inequality that is linear in the named variable and has no other."""
    if node.operation not in ("<", "<=", ">", ">=") or node.variables != {name} or not node.transparent:
        return None
    left, right = node.arguments
    gap = left - right
    slope = differentiate(gap, name).constant
    if not slope or any(instruction.operation not in _ARITHMETIC for instruction in gap.program):
        return None
    root = -float(gap.evaluate({name: np.zeros(())})) / slope
    holds_above = (slope > 0) == (node.operation in (">", ">="))
    is_strict = node.operation in ("<", ">")
    # Z < c holds where Z >= c does not, so an inequality that holds below has a threshold of the other strictness.
    threshold = Threshold(root, strict=is_strict if holds_above else not is_strict)
    return _Inequality(threshold, holds_above)


def thresholds(expression: Expression, name: str) -> list[Threshold]:
    """Return the thresholds with which the expression compares the named variable, in increasing order."""
    inequalities = (_as_inequality(node, name) for node in expression.nodes)
    return sorted({inequality.threshold for inequality in inequalities if inequality is not None})


def given_passed(expression: Expression, name: str, passed: list[Threshold]) -> Expression:
    """Return the expression as it simplifies when the named variable passes these thresholds and no others."""
    simplified: list[Expression] = []
    for instruction, node in zip(expression.program, expression.nodes, strict=True):
        arguments = [simplified[source] for source in instruction.inputs]
        inequality = _as_inequality(node, name)
        if inequality is not None:
            is_above = inequality.threshold in passed
            simplified.append(_ONE if is_above == inequality.holds_above else _ZERO)
        elif instruction.operation == "where" and arguments[0].constant is not None:
            condition, chosen, other = arguments
            simplified.append(chosen if condition.constant else other)
        elif instruction.operation in ("*", "and") and any(argument.constant == 0 for argument in arguments):
            simplified.append(_ZERO)
        else:
            simplified.append(rebuilt(instruction, arguments))
    return simplified[-1]


class Conditioner:
    """Takes means over the path quantity Z of this `name`, given `pure_mean`, which takes those of pure expressions."""

    def __init__(self, name: str, pure_mean: Callable[[Expression], Expression]) -> None:
        self._name = name
        self._pure_mean = pure_mean
        self._work = 0

    def mean(self, node: Expression, weight: Expression | None = None) -> Expression:
        """Return the mean over Z of `node`, times the pure `weight` if there is one, or raise NoClosedForm.

        The mean is linear, so free factors come out of it. Pure factors go into the weight.
        """
        self._work += 1 + len(node.program) // _NODES_PER_UNIT
        if self._work > _MOST_WORK:
            raise NoClosedForm
        if self._is_free(node):
            if weight is None or node.constant == 0:
                return node
            return node * self._pure_mean(weight)
        if self._is_pure(node):
            return self._pure_mean(_weighted(weight, node))
        match node.operation, node.arguments:
            case "+" | "-" | "negate", terms:
                return apply(node.operation, *(self.mean(term, weight) for term in terms))
            case "*", (left, right) if self._is_free(left):
                return left * self.mean(right, weight)
            case "*", (left, right) if self._is_free(right):
                return self.mean(left, weight) * right
            case "*", (left, right) if self._is_pure(left):
                return self.mean(right, _weighted(weight, left))
            case "*", (left, right) if self._is_pure(right):
                return self.mean(left, _weighted(weight, right))
            case "/", (left, right) if self._is_free(right):
                return self.mean(left, weight) / right
            case "/", (left, right) if self._is_pure(right):
                return self.mean(left, _weighted(weight, _ONE / right))
            case "where", (condition, chosen, other) if self._is_free(condition):
                return apply("where", condition, self.mean(chosen, weight), self.mean(other, weight))
        return self._mean_by_cases(node, weight)

    def _mean_by_cases(self, node: Expression, weight: Expression | None) -> Expression:
        """Sum the mean over the cases that Z lies between one of the node's thresholds and the next."""
        cuts = thresholds(node, self._name)
        if not cuts:
            raise NoClosedForm
        passes_at_least = [_ONE, *(cut.passed_by(variable(self._name)) for cut in cuts), _ZERO]
        total = _ZERO
        for k in range(len(cuts) + 1):
            passes_just_k = passes_at_least[k] - passes_at_least[k + 1]
            total += self.mean(given_passed(node, self._name, cuts[:k]), _weighted(weight, passes_just_k))
        return total

    def _is_free(self, node: Expression) -> bool:
        return self._name not in node.variables

    def _is_pure(self, node: Expression) -> bool:
        return node.variables == {self._name} and node.transparent


def _weighted(weight: Expression | None, factor: Expression) -> Expression:
    """Return the factor times any weight. That is zero where the weight is, even if the factor is infinite."""
    if weight is None:
        return factor
    return apply("where", weight, weight * factor, _ZERO)
