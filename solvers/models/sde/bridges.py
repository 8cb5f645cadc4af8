"""Quantities of the continuous path, from the Brownian bridge between the ends of each step (Giles, 2008).

Within a step, an expression g(t, X) is taken for a Brownian motion with the variance rate that it has at the start.
A coarse path also passes through the bridge's values at the fine times, which the fine noise gives. That leaves the
law of its quantity as it is, and brings it as close to the fine one as the paths themselves are.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import accumulate, pairwise
from typing import Protocol

import numpy as np

from solvers.errors import InputError
from solvers.expressions.calculus import along
from solvers.expressions.expression import Expression, apply, number, substitute, substitute_all, variable
from solvers.expressions.parser import parse
from solvers.models.sde.problem import SDESystem

_ZERO, _ONE = number(0), number(1)
_NUDGE = 2.0**-12  # of a step: how far from its ends the time is taken, to be on one side of a switch
_FAR = 1e30  # the distance to a barrier that depends on the time alone
_NAMES = {name: variable(name) for name in ("a", "b", "v", "e", "holds", "start", "h", "end")}
# For a bridge from a to b with the variance v in all, and an exponential variate e.
_MINIMUM = parse("(a + b - sqrt((b - a)^2 + 2*v*e))/2", _NAMES, "minimum")
_STAYS_POSITIVE = parse("where(v > 0, 1 - exp(-2*max(a, 0)*max(b, 0)/v), 1)", _NAMES, "survival")
_PASSAGE_TIME = parse("where(holds and b > 0, end, start + h*where(a > 0, a/(a + abs(b)), 0))", _NAMES, "passage")


@dataclass(frozen=True)
class Step:
    """From the state `before` at `time` to that `after` at `end`, by variable.

    It has equal parts, and for each the `increments` of the motions and some independent `exponentials`.
    """

    time: Expression
    size: Expression
    end: Expression
    before: Mapping[str, Expression]
    after: Mapping[str, Expression]
    increments: Sequence[Sequence[Expression]]
    exponentials: Sequence[Sequence[Expression]]

    def at(self, share: float, state: Mapping[str, Expression]) -> dict[str, Expression]:
        return {"t": self.time + self.size * share, **state}


class Tracker(Protocol):
    """Carries some variables along a path. `starts` are their first values, in the names of the random inputs."""

    starts: dict[str, Expression]

    def advance(self, step: Step, values: Mapping[str, Expression]) -> dict[str, Expression]: ...


class _Bridge:
    def __init__(self, system: SDESystem, followed: Expression) -> None:
        self._followed, rows = followed, dict(zip(system.variables, system.diffusion, strict=True))
        self._motions = sorted({j for name in followed.variables for j in rows.get(name, {})})
        self._loadings = [
            along([followed], lambda name: rows.get(name, {}).get(j, _ZERO))[0]  # noqa: B023
            for j in self._motions
        ]
        sources = (
            sum((each * float(weight) for each, weight in zip(self._loadings, column, strict=True)), _ZERO)
            for column in system.factor[self._motions].T
        )
        self._rate = sum((each * each for each in sources), _ZERO)

    def parts(self, step: Step) -> list[dict[str, Expression]]:
        """For each part of the step, its ends a and b and its variance v."""
        first, rate, *loadings = substitute_all(
            [self._followed, self._rate, *self._loadings], step.at(_NUDGE, step.before)
        )
        last, count = substitute(self._followed, step.at(1 - _NUDGE, step.after)), len(step.increments)
        moves = [
            sum((each * increments[j] for j, each in zip(self._motions, loadings, strict=True)), _ZERO)
            for increments in step.increments
        ]
        *reached, total = accumulate(moves)
        inner = [first + each + (last - first - total) * (k / count) for k, each in enumerate(reached, 1)]
        return [{"a": a, "b": b, "v": rate * (step.size / count)} for a, b in pairwise([first, *inner, last])]


class Minimum:
    """A sample of the least value so far, which takes the exponential variate of this number."""

    def __init__(self, system: SDESystem, name: str, followed: Expression, variate: int) -> None:
        self._name, self._bridge, self._variate = name, _Bridge(system, followed), variate
        self.starts = {name: system.initially(followed)}

    def advance(self, step: Step, values: Mapping[str, Expression]) -> dict[str, Expression]:
        parts = zip(self._bridge.parts(step), step.exponentials, strict=True)
        least = (substitute(_MINIMUM, part | {"e": variates[self._variate]}) for part, variates in parts)
        return {self._name: reduce(partial(apply, "min"), least, values[self._name])}


class Integral:
    """By the trapezoidal rule in the state, and the midpoint rule in the time."""

    def __init__(self, name: str, integrand: Expression) -> None:
        self._name, self._integrand, self.starts = name, integrand, {name: _ZERO}

    def advance(self, step: Step, values: Mapping[str, Expression]) -> dict[str, Expression]:
        first, last = (substitute(self._integrand, step.at(0.5, each)) for each in (step.before, step.after))
        return {self._name: values[self._name] + (first + last) * (step.size * 0.5)}


class Passage:
    """The chance, given the steps, that a condition has not held yet; and for each of the `payoffs`, an expression in
    t, its mean at the first time that the condition holds, with zero if it has not.

    Given the number of a `variate`, the chance is 0 or 1: a sample of the same.
    """

    def __init__(
        self, system: SDESystem, name: str, condition: Expression, key: str, variate: int | None = None
    ) -> None:
        self.survival, self._condition, self._variate = variable(name), condition, variate
        self._name, self._bridge = name, _Bridge(system, _margin(condition, key))
        self.starts = {name: _ONE - system.initially(condition)}
        self.payoffs: dict[str, Expression] = {}

    def mean(self, payoff: Expression) -> Expression:
        """Of an expression in t at the first time, which is infinite if the condition has not held."""
        at_once, never, late = (float(payoff.evaluate({"t": np.array(each)})) for each in (0, math.inf, 1e300))
        name = next((key for key, each in self.payoffs.items() if each.program == payoff.program), None)
        if name is None:
            name = f"{self._name}:{len(self.payoffs)}"
            self.payoffs[name], self.starts[name] = (
                payoff,
                apply("where", self.starts[self._name], _ZERO, number(at_once)),
            )
        beyond = self.survival * (late if math.isnan(never) else never)  # as for (t < 1) * t
        return variable(name) + apply("where", self.survival, beyond, _ZERO)

    def advance(self, step: Step, values: Mapping[str, Expression]) -> dict[str, Expression]:
        parts, holds = self._bridge.parts(step), substitute(self._condition, step.at(1 + _NUDGE, step.after))
        chances = [substitute(_STAYS_POSITIVE, each) for each in parts]
        if self._variate is not None:
            uniforms = (apply("exp", apply("negate", each[self._variate])) for each in step.exponentials)
            chances = [apply(">=", *pair) for pair in zip(chances, uniforms, strict=True)]
        survival = math.prod(chances, start=values[self._name] * apply("not", holds))
        ends = {"a": parts[0]["a"], "b": parts[-1]["b"], "start": step.time, "h": step.size, "end": step.end}
        time, lost = substitute(_PASSAGE_TIME, ends | {"holds": holds}), values[self._name] - survival
        gains = (apply("where", lost, lost * substitute(each, {"t": time}), _ZERO) for each in self.payoffs.values())
        return {self._name: survival} | {
            name: values[name] + gain for name, gain in zip(self.payoffs, gains, strict=True)
        }


def _margin(condition: Expression, key: str) -> Expression:
    """An expression that is negative where the condition holds, and passes through zero where it starts to."""
    if condition.variables <= {"t"}:
        return apply("where", condition, number(-_FAR), number(_FAR))
    match condition.operation, condition.arguments:
        case "<" | "<=", (left, right):
            return left - right
        case ">" | ">=", (left, right):
            return right - left
        case "and" | "or" as name, both:
            return apply("max" if name == "and" else "min", *(_margin(each, key) for each in both))
        case "not", (inner,):
            return _ZERO - _margin(inner, key)
    raise InputError(key, 'must be made of inequalities, such as "S < 85" or "S < 85 or S > 120"')
