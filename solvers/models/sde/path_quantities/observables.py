"""What is read off a path: expressions in its state, and in the variables that trackers carry along it.

The user's quantities may name path quantities, such as a minimum. Here each such name is replaced by the variables of
trackers, in one of two ways: the quantity is *conditioned*, that is averaged over the bridges between the steps, or the
path quantity is *sampled*.

A *bridge* is the Brownian path between the two ends of a step. A *tracker* updates, at each step, the few extra
variables that one path quantity needs. A *first time* is when a condition first holds, and a *payoff* is an expression
in one path quantity alone. A *variate* is a standard exponential random number.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from solvers.expressions.expression import Expression, apply, number, substitute, variable
from solvers.models.sde.path_quantities.bridges import Integral, Minimum, Passage, Tracker
from solvers.models.sde.path_quantities.conditioning import (
    Conditioner,
    NoClosedForm,
    Threshold,
    given_passed,
    thresholds,
)
from solvers.models.sde.problem import PathQuantity, SDESystem

_ZERO = number(0)
_ONE = number(1)


@dataclass(frozen=True)
class Observables:
    """Quantities in a form that a path can evaluate.

    Attributes:
        expressions: One for each quantity and with its mean, in t, the state and the trackers' variables.
        conditioned: Whether they are conditioned wherever that is possible. If not, they are true samples.
        trackers: Those whose variables the expressions use.
        bridged: The names of the trackers' variables that depend on a bridge, in one list for each path quantity.
        variates: The number of exponential variates that the trackers take in each part of a step.
    """

    expressions: list[Expression]
    conditioned: bool
    trackers: list[Tracker]
    bridged: list[list[str]]
    variates: int

    @classmethod
    def of(cls, system: SDESystem, quantities: Sequence[Expression], conditioned: bool) -> "Observables":
        """Rewrite these quantities, which may use the variables of the system's path quantities."""
        rewriter = _Rewriter(system, conditioned)
        expressions = [rewriter.rewritten(quantity) for quantity in quantities]
        used = {name for expression in expressions for name in expression.variables}
        trackers = []
        bridged: dict[str, list[str]] = {}
        for path, tracker in rewriter.tracked.values():
            if used.isdisjoint(tracker.starts):  # as is one from an attempt at conditioning that failed
                continue
            trackers.append(tracker)
            if path.kind != "integral":
                bridged.setdefault(path.variable, []).extend(tracker.starts)
        return cls(expressions, conditioned, trackers, list(bridged.values()), rewriter.variates)

    @property
    def payoffs(self) -> list[Expression]:
        """The expressions in t that are evaluated at a first time."""
        passages = [tracker for tracker in self.trackers if isinstance(tracker, Passage)]
        return [payoff for passage in passages for payoff in passage.payoffs.values()]


class _Tracked(NamedTuple):
    path: PathQuantity
    tracker: Tracker


class _Rewriter:
    """Replaces path quantities in expressions, and collects by name the trackers that this needs."""

    def __init__(self, system: SDESystem, conditioned: bool) -> None:
        self._system = system
        self._conditioned = conditioned
        self.tracked: dict[str, _Tracked] = {}
        self.variates = 0

    def rewritten(self, quantity: Expression) -> Expression:
        """Return the quantity with the trackers' variables in place of all the path quantities that it names."""
        times = self._system.times
        if self._conditioned and len(times) == 1 and quantity.transparent:
            # With t a number, an expression such as min(hit, t) depends on the path quantity alone.
            quantity = substitute(quantity, {"t": number(times[0])})
        named = [path for path in self._system.path if path.variable in quantity.variables]
        for path in named:
            quantity = self._without(path, quantity)
        return quantity

    def _without(self, path: PathQuantity, quantity: Expression) -> Expression:
        """Return the quantity conditioned on the steps for this path quantity if that can be, or else with a sample."""
        if self._conditioned and path.kind != "integral":
            pure_mean = self._mean_at_first_time if path.kind == "first_time" else self._mean_of_extreme
            try:
                return Conditioner(path.variable, partial(pure_mean, path)).mean(quantity)
            except (NoClosedForm, RecursionError):
                pass
        return substitute(quantity, {path.variable: self._sample(path)})

    def _mean_at_first_time(self, path: PathQuantity, payoff: Expression) -> Expression:
        """Return the mean of an expression in a first time alone."""
        passage = self._passage(path, f"{path.variable}:chance", path.expression)
        return passage.track_mean(substitute(payoff, {path.variable: variable("t")}))

    def _mean_of_extreme(self, path: PathQuantity, payoff: Expression) -> Expression:
        """Return the mean of a step function of a minimum or a maximum, or raise NoClosedForm for any other function.

        The mean is the value below all thresholds, plus the rise at each threshold times the chance of passing it.
        """
        cuts = thresholds(payoff, path.variable)
        plateaus = [given_passed(payoff, path.variable, cuts[:k]) for k in range(len(cuts) + 1)]
        if any(plateau.constant is None for plateau in plateaus):
            raise NoClosedForm
        mean = plateaus[0]
        for k, cut in enumerate(cuts):
            mean += (plateaus[k + 1] - plateaus[k]) * self._chance_of_passing(path, cut)
        return mean

    def _chance_of_passing(self, path: PathQuantity, threshold: Threshold) -> Expression:
        """Return the chance, given the steps, that a minimum or a maximum lies above the threshold.

        A minimum does if the path is always above it, and a maximum does if the path ever is.
        """
        name = f"{path.variable}:{threshold}"
        passes = threshold.passed_by(path.expression)
        if path.kind == "minimum":
            return self._passage(path, name, apply("not", passes)).survival
        return _ONE - self._passage(path, name, passes).survival

    def _sample(self, path: PathQuantity) -> Expression:
        """Return a sample of the path quantity. A maximum is tracked as the minimum of the negative."""
        name = path.variable
        if path.kind == "first_time":
            return self._passage(path, name, path.expression, sampled=True).track_mean(variable("t"))
        if name not in self.tracked:
            tracker: Tracker
            if path.kind == "integral":
                tracker = Integral(name, path.expression)
            elif path.kind == "minimum":
                tracker = Minimum(self._system, name, path.expression, self._new_variate())
            else:
                tracker = Minimum(self._system, name, _ZERO - path.expression, self._new_variate())
            self.tracked[name] = _Tracked(path, tracker)
        return _ZERO - variable(name) if path.kind == "maximum" else variable(name)

    def _passage(self, path: PathQuantity, name: str, condition: Expression, sampled: bool = False) -> Passage:
        """Return the tracker of this name for the first time of the condition, which is added if it is new."""
        if name not in self.tracked:
            variate = self._new_variate() if sampled else None
            self.tracked[name] = _Tracked(path, Passage(self._system, name, condition, path.key, variate))
        passage = self.tracked[name].tracker
        assert isinstance(passage, Passage)
        return passage

    def _new_variate(self) -> int:
        """Reserve one more exponential variate in each part of a step, and return its number."""
        self.variates += 1
        return self.variates - 1
