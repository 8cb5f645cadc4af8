"""Quantities of the continuous path, from the Brownian bridge between the ends of each step (Giles, 2008).

Within a step, an expression g(t, X) is taken for a Brownian motion with the variance rate that it has at the start.
A coarse step may be cut into *parts*, one for each fine step. The coarse path then passes through its bridge's values
at the fine times, which the fine noise gives. That leaves the law of its quantity as it is, and brings the quantity as
close to the fine one as the paths themselves are.

A *tracker* carries the few extra variables along a path that one path quantity needs. Nothing here computes with
numbers: it all builds expressions, which a machine runs later.

The *motions* are the SDE's Brownian motions, which are combinations of independent ones, the *sources*. The *state* is
the SDE's variables.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple, Protocol

import numpy as np

from solvers.errors import InputError
from solvers.expressions.calculus import along
from solvers.expressions.expression import Expression, apply, number, substitute, substitute_all, variable
from solvers.expressions.parser import parse
from solvers.models.sde.problem import SDESystem

_ZERO = number(0)
_ONE = number(1)
_NUDGE = 2.0**-12  # times are taken this share of a step from its ends, to be on a known side of any switch there
_FAR = 1e30  # stands for the distance to a barrier that depends on the time alone, which no noise can cross
_VERY_LATE = 1e300  # stands for t = infinity where that would give NaN, as in (t < 1) * t

# These formulas are for a Brownian bridge from a to b, whose motion has the variance v over the whole interval.
_SYMBOLS = {name: variable(name) for name in ("a", "b", "v", "e", "holds", "start", "h", "end")}
# A sample of its minimum, from a standard exponential variate e.
_MINIMUM = parse("(a + b - sqrt((b - a)^2 + 2*v*e))/2", _SYMBOLS, "minimum")
# The chance that it stays above zero.
_STAYS_POSITIVE = parse("where(v > 0, 1 - exp(-2*max(a, 0)*max(b, 0)/v), 1)", _SYMBOLS, "survival")
# The time given to a passage through zero in a step of length h: where the line from a to -|b| meets zero. But if the
# condition `holds` just after the step while b is still positive, it has switched on at the step's end.
_PASSAGE_TIME = parse("where(holds and b > 0, end, start + h*where(a > 0, a/(a + abs(b)), 0))", _SYMBOLS, "passage")


@dataclass(frozen=True)
class Step:
    """One time step of one path.

    Attributes:
        time: When it starts.
        size: Its length.
        end: When it ends. At the end of a leg this is exact, where `time + size` would be rounded.
        before: The state at its start, by variable.
        after: The state at its end.
        increments: For each of its equal parts, the increment of each motion.
        exponentials: For each part, some independent standard exponential variates.
    """

    time: Expression
    size: Expression
    end: Expression
    before: Mapping[str, Expression]
    after: Mapping[str, Expression]
    increments: Sequence[Sequence[Expression]]
    exponentials: Sequence[Sequence[Expression]]

    def at(self, share: float, state: Mapping[str, Expression]) -> dict[str, Expression]:
        """Return the substitution that puts an expression at this state, and at this share of the step in time."""
        return {"t": self.time + self.size * share, **state}


class Tracker(Protocol):
    """Carries some variables along a path. `starts` has their first values, in the names of the random parameters."""

    starts: dict[str, Expression]

    def advance(self, step: Step, values: Mapping[str, Expression]) -> dict[str, Expression]:
        """Return its variables after the step, given their `values` before."""
        ...


class _Part(NamedTuple):
    """A Brownian bridge from a to b, whose motion has the variance v over the whole part."""

    a: Expression
    b: Expression
    v: Expression


class _Bridge:
    """The bridges of an expression g. Its noise is the sum of l_j dW_j, with the loadings l_j = (b_j . grad) g."""

    def __init__(self, system: SDESystem, followed: Expression) -> None:
        self._followed = followed
        self._motions = sorted({j for name in followed.variables for j in system.diffusion_of(name)})
        self._loadings = [_loading(system, followed, j) for j in self._motions]
        # The sources are independent, so the variance rate is the sum of the squares of the loadings on them.
        self._variance_rate = _ZERO
        for weights in system.factor[self._motions].T:
            terms = (loading * float(weight) for loading, weight in zip(self._loadings, weights, strict=True))
            on_source = sum(terms, _ZERO)
            self._variance_rate += on_source * on_source

    def parts(self, step: Step) -> list[_Part]:
        """Return the bridge over each part of the step.

        After k of n parts it is at g_0 + m_k + (g_n - g_0 - m_n) k / n, where m_k is the noise of g up to there.
        """
        at_start = step.at(_NUDGE, step.before)
        first, rate, *loadings = substitute_all([self._followed, self._variance_rate, *self._loadings], at_start)
        last = substitute(self._followed, step.at(1 - _NUDGE, step.after))
        moves = []
        for increments in step.increments:
            terms = (loading * increments[j] for j, loading in zip(self._motions, loadings, strict=True))
            moves.append(sum(terms, _ZERO))
        *partial_sums, total = accumulate(moves)
        n = len(moves)
        inner = [first + moved + (last - first - total) * (k / n) for k, moved in enumerate(partial_sums, 1)]
        return [_Part(a, b, v=rate * (step.size / n)) for a, b in pairwise([first, *inner, last])]


def _loading(system: SDESystem, expression: Expression, motion: int) -> Expression:
    """Return the expression's derivative along this motion's column of the diffusion."""
    return along([expression], lambda name: system.diffusion_of(name).get(motion, _ZERO))[0]


class Minimum:
    """Tracks a sample of the least value of `followed` so far. It takes the exponential numbered `variate`."""

    def __init__(self, system: SDESystem, name: str, followed: Expression, variate: int) -> None:
        self._name = name
        self._bridge = _Bridge(system, followed)
        self._variate = variate
        self.starts = {name: system.initially(followed)}

    def advance(self, step: Step, values: Mapping[str, Expression]) -> dict[str, Expression]:
        """Return the variable after the step: the least of its value before and a sampled minimum in each part."""
        least = values[self._name]
        for part, exponentials in zip(self._bridge.parts(step), step.exponentials, strict=True):
            least_in_part = substitute(_MINIMUM, {**part._asdict(), "e": exponentials[self._variate]})
            least = apply("min", least, least_in_part)
        return {self._name: least}


class Integral:
    """Tracks an integral over time, by the trapezoidal rule in the state and the midpoint rule in t."""

    def __init__(self, name: str, integrand: Expression) -> None:
        self._name = name
        self._integrand = integrand
        self.starts = {name: _ZERO}

    def advance(self, step: Step, values: Mapping[str, Expression]) -> dict[str, Expression]:
        """Return the variable after the step: its value before, plus the integral over the step."""
        first = substitute(self._integrand, step.at(0.5, step.before))
        last = substitute(self._integrand, step.at(0.5, step.after))
        return {self._name: values[self._name] + (first + last) * (step.size * 0.5)}


class Passage:
    """Tracks the first time T at which a condition holds.

    The variable `survival` is the chance, given the steps, that the condition has not held yet. If `variate` numbers an
    exponential, it is instead a sample of that event: 1 or 0. Each of the `payoffs` is an expression f in t, and has a
    variable that sums f(T) times the chance that T lies in each step. `key` names the condition in messages.
    """

    def __init__(
        self, system: SDESystem, name: str, condition: Expression, key: str, variate: int | None = None
    ) -> None:
        self._name = name
        self._condition = condition
        self._variate = variate
        self._bridge = _Bridge(system, _margin(condition, key))
        self.survival = variable(name)
        self.starts = {name: _ONE - system.initially(condition)}
        self.payoffs: dict[str, Expression] = {}

    def track_mean(self, payoff: Expression) -> Expression:
        """Track an expression f in t too, and return the mean of f(T). T is infinite until the condition holds."""
        if_never = _value_at(payoff, math.inf)
        if math.isnan(if_never):
            if_never = _value_at(payoff, _VERY_LATE)
        # The `where` keeps an infinite payoff out of the paths that cannot get it.
        return self._variable_for(payoff) + apply("where", self.survival, self.survival * if_never, _ZERO)

    def _variable_for(self, payoff: Expression) -> Expression:
        """Return the variable that sums this payoff, which is added if it is new."""
        for name, tracked in self.payoffs.items():
            if tracked.program == payoff.program:
                return variable(name)
        name = f"{self._name}:{len(self.payoffs)}"
        self.payoffs[name] = payoff
        self.starts[name] = apply("where", self.starts[self._name], _ZERO, number(_value_at(payoff, 0)))
        return variable(name)

    def advance(self, step: Step, values: Mapping[str, Expression]) -> dict[str, Expression]:
        """Return `survival` and the sum for each payoff after the step, given their `values` before."""
        parts = self._bridge.parts(step)
        holds = substitute(self._condition, step.at(1 + _NUDGE, step.after))
        survival = values[self._name] * apply("not", holds)
        for part, exponentials in zip(parts, step.exponentials, strict=True):
            survives_part = substitute(_STAYS_POSITIVE, part._asdict())
            if self._variate is not None:
                uniform = apply("exp", apply("negate", exponentials[self._variate]))
                survives_part = apply(">=", survives_part, uniform)
            survival *= survives_part

        symbols = {
            "a": parts[0].a,
            "b": parts[-1].b,
            "holds": holds,
            "start": step.time,
            "h": step.size,
            "end": step.end,
        }
        time = substitute(_PASSAGE_TIME, symbols)
        passes_now = values[self._name] - survival
        updated = {self._name: survival}
        for name, payoff in self.payoffs.items():
            gain = passes_now * substitute(payoff, {"t": time})
            updated[name] = values[name] + apply("where", passes_now, gain, _ZERO)
        return updated


def _value_at(payoff: Expression, time: float) -> float:
    return float(payoff.evaluate({"t": np.array(time)}))


def _margin(condition: Expression, key: str) -> Expression:
    """Return an expression that is negative where the condition holds, and passes through zero where it starts to."""
    if condition.variables <= {"t"}:
        return apply("where", condition, number(-_FAR), number(_FAR))
    match condition.operation, condition.arguments:
        case "<" | "<=", (left, right):
            return left - right
        case ">" | ">=", (left, right):
            return right - left
        case "and", (left, right):
            return apply("max", _margin(left, key), _margin(right, key))
        case "or", (left, right):
            return apply("min", _margin(left, key), _margin(right, key))
        case "not", (inner,):
            return _ZERO - _margin(inner, key)
    raise InputError(key, 'must be made of inequalities, such as "S < 85" or "S < 85 or S > 120"')
