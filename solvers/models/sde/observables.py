"""What is read off a path: expressions in its state, and in the variables that trackers carry along it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from solvers.expressions.expression import Expression, apply, number, substitute, variable
from solvers.models.sde.bridges import Integral, Minimum, Passage, Tracker
from solvers.models.sde.conditioning import Conditioner, NoClosedForm, Threshold, given_passed, thresholds
from solvers.models.sde.problem import PathQuantity, SDESystem

_ZERO, _ONE = number(0), number(1)


class Observables:
    """The `expressions` have the means of those that are given, which may use the variables of the system's path.

    With `conditioned`, they are means over the bridges where that is possible. `owners` gives, for each variable
    that depends on a bridge, its path quantity. A step takes `variates` exponential variates for each of its parts.
    """

    def __init__(self, system: SDESystem, expressions: Sequence[Expression], conditioned: bool) -> None:
        self._system, self.conditioned = system, conditioned
        self._trackers: dict[str, tuple[PathQuantity, Tracker]] = {}
        self.variates = 0
        self.expressions = list(expressions)
        for k, expression in enumerate(expressions):
            if conditioned and len(system.times) == 1 and expression.transparent:
                expression = substitute(expression, {"t": number(system.times[0])})
            for path in [each for each in system.path if each.variable in expression.variables]:
                expression = (conditioned and self._conditioned(expression, path)) or self._sampled(expression, path)
            self.expressions[k] = expression
        used = frozenset[str]().union(*(each.variables for each in self.expressions))
        kept = [pair for pair in self._trackers.values() if used & pair[1].starts.keys()]
        self.trackers = [tracker for _, tracker in kept]
        self.owners = {name: path.variable for path, each in kept if path.kind != "integral" for name in each.starts}

    @property
    def payoffs(self) -> list[Expression]:
        """The expressions in t that are taken at a first time."""
        return [payoff for each in self.trackers if isinstance(each, Passage) for payoff in each.payoffs.values()]

    def _conditioned(self, expression: Expression, path: PathQuantity) -> Expression | None:
        if path.kind != "integral":
            mean = self._mean_at_passage if path.kind == "first_time" else self._mean_of_extreme
            with suppress(NoClosedForm, RecursionError):
                return Conditioner(path.variable, partial(mean, path))(expression)
        return None

    def _passage(self, path: PathQuantity, name: str, condition: Expression, sampled: bool = False) -> Passage:
        if name not in self._trackers:
            variate = self._variate() if sampled else None
            self._trackers[name] = path, Passage(self._system, name, condition, path.key, variate)
        passage = self._trackers[name][1]
        assert isinstance(passage, Passage)
        return passage

    def _variate(self) -> int:
        self.variates += 1
        return self.variates - 1

    def _mean_at_passage(self, path: PathQuantity, payoff: Expression) -> Expression:
        passage = self._passage(path, f"{path.variable}:chance", path.expression)
        return passage.mean(substitute(payoff, {path.variable: variable("t")}))

    def _mean_of_extreme(self, path: PathQuantity, payoff: Expression) -> Expression:
        """Of a step function of a minimum or a maximum: its lowest step, and each rise times the chance of it."""
        found = thresholds(payoff, path.variable)
        values = [given_passed(payoff, path.variable, found[:k]) for k in range(len(found) + 1)]
        if any(each.constant is None for each in values):
            raise NoClosedForm
        rises = ((values[k + 1] - values[k]) * self._chance(path, each) for k, each in enumerate(found))
        return sum(rises, values[0])

    def _chance(self, path: PathQuantity, threshold: Threshold) -> Expression:
        """A minimum passes it if the path never fails to, and a maximum if the path ever does."""
        name, passes = f"{path.variable}:{threshold}", threshold.on(path.expression)
        if path.kind == "minimum":
            return self._passage(path, name, apply("not", passes)).survival
        return _ONE - self._passage(path, name, passes).survival

    def _sampled(self, expression: Expression, path: PathQuantity) -> Expression:
        name, value = path.variable, variable(path.variable)
        if path.kind == "first_time":
            value = self._passage(path, name, path.expression, sampled=True).mean(variable("t"))
        elif path.kind == "integral":
            self._trackers[name] = path, Integral(name, path.expression)
        elif name not in self._trackers:
            followed = path.expression if path.kind == "minimum" else _ZERO - path.expression
            self._trackers[name] = path, Minimum(self._system, name, followed, self._variate())
        return substitute(expression, {name: _ZERO - value if path.kind == "maximum" else value})
