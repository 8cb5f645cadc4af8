"""The fine path and the coarse one on the same noise, as one update of all their variables.

One sample carries several copies of the state and of the trackers' variables. Each copy has a name, and its variable
x0, say, is called "fine.x0". The copies are:

    fine      the path with the fine steps;
    coarse    the path with the coarse steps;
    close     the coarse path's trackers alone, on bridges that pass through the values that the fine noise gives;
    fine', close'
              the antithetic twins of those two, which take the fine increments of each coarse step in reverse order.
              The mean over both twins cancels the Levy areas (Giles and Szpruch, 2014).

A *path quantity*, such as a maximum or an integral, depends on the whole path, and a *tracker* updates the variables
that it needs at each step. A *bridge* is the Brownian path between the two ends of a step. The *motions* are the SDE's
Brownian motions, and the *spare* ones only supply the trackers with random numbers. The `scheme` has an expression for
each variable after one step, in the variables, t, h and the increments w0, w1, ...
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from solvers.expressions.expression import Expression, apply, number, substitute, substitute_all, variable
from solvers.models.sde.path_quantities.bridges import Step
from solvers.models.sde.path_quantities.observables import Observables
from solvers.models.sde.problem import SDESystem

_Values: TypeAlias = dict[str, Expression]  # by the names of variables
_Increments: TypeAlias = Sequence[Expression]  # those of one fine step: of the motions, and then the spare ones

_ZERO = number(0)
_NORMALS_PER_EXPONENTIAL = 2  # half the sum of the squares of two standard normals is a standard exponential


@dataclass(frozen=True)
class Routine:
    """One coarse step of all the variables of a sample, for a machine to repeat.

    Attributes:
        starts: Each variable's first value, in the names of the random parameters.
        updates: Each variable's value after the step. The expressions are in the variables, the `noise`, the fine step
            h, and the times t and end at which the coarse step starts and ends.
        outputs: The fine values of the quantities, and then any coarse ones, in the variables and t.
        noise: For each fine step, the names of the increments of the motions, and then those of the spare ones.
        spare: The number of further independent Brownian motions, whose increments make exponential variates.
    """

    starts: _Values
    updates: _Values
    outputs: list[Expression]
    noise: list[list[str]]
    spare: int

    @property
    def split(self) -> int:
        """The number of fine steps in the coarse one."""
        return len(self.noise)


class Coupling:
    """Builds the routines that take the system through steps of the `scheme`, and give these `observables`."""

    def __init__(self, system: SDESystem, scheme: Sequence[Expression], observables: Observables) -> None:
        self._system = system
        self._scheme = scheme
        self._observables = observables
        self._tracker_starts: _Values = {}
        for tracker in observables.trackers:
            self._tracker_starts |= tracker.starts

    def routine(self, split: int, antithetic: bool = False, checked: bool = True) -> Routine:
        """Return the routine for a coarse step of `split` fine ones. A split of 1 has no coarse path, and no twins.

        If `checked`, a path whose state is not finite gives no finite output.
        """
        spare = _NORMALS_PER_EXPONENTIAL * self._observables.variates
        noise = [[f"w{k}.{j}" for j in range(self._system.motions + spare)] for k in range(split)]
        increments = [[variable(name) for name in names] for names in noise]
        twins = {"": increments}  # the order of the fine steps' increments, by the mark on a copy's name
        if antithetic and split > 1:
            twins["'"] = increments[::-1]

        updates: _Values = {}
        for mark, ordered in twins.items():
            updates |= self._fine_updates(f"fine{mark}", ordered)
        outputs = _means([self._outputs(f"fine{mark}", None, checked) for mark in twins])

        if split > 1:
            whole_step = self._coarse_step(increments)
            updates |= _in_copy("coarse", whole_step.after)
            updates |= _in_copy("coarse", self._advance_trackers(whole_step, self._tracked("coarse")))
            for mark, ordered in twins.items():
                close = f"close{mark}"
                exponentials = [self._exponentials(part) for part in ordered]
                parted_step = replace(whole_step, increments=ordered, exponentials=exponentials)
                updates |= _in_copy(close, self._advance_trackers(parted_step, self._tracked(close)))
            outputs += _means([self._outputs("coarse", f"close{mark}", checked) for mark in twins])

        if self._tracker_starts:
            updates = _needed(updates, outputs)
        initial = dict(zip(self._system.variables, self._system.initial, strict=True)) | self._tracker_starts
        starts = {name: initial[_without_copy(name)] for name in updates}
        return Routine(starts=starts, updates=updates, outputs=outputs, noise=noise, spare=spare)

    def _state(self, copy: str) -> _Values:
        """Return this copy's variable for each variable of the system."""
        return {name: variable(f"{copy}.{name}") for name in self._system.variables}

    def _tracked(self, copy: str) -> _Values:
        """Return this copy's variable for each variable of the trackers."""
        return {name: variable(f"{copy}.{name}") for name in self._tracker_starts}

    def _fine_updates(self, copy: str, increments: Sequence[_Increments]) -> _Values:
        """Return the variables of a fine copy after one step for each of the `increments`."""
        h = variable("h")
        state = self._state(copy)
        tracked = self._tracked(copy)
        for k, step_increments in enumerate(increments):
            time = variable("t") + h * k
            is_last = k == len(increments) - 1
            step = Step(
                time=time,
                size=h,
                end=variable("end") if is_last else time + h,
                before=state,
                after=self._stepped(state, time, h, step_increments),
                increments=[step_increments],
                exponentials=[self._exponentials(step_increments)],
            )
            state = dict(step.after)
            tracked = self._advance_trackers(step, tracked)
        return _in_copy(copy, state | tracked)

    def _coarse_step(self, increments: Sequence[_Increments]) -> Step:
        """Return the coarse step in one part, which takes the sums of the fine increments."""
        time = variable("t")
        size = variable("h") * len(increments)
        totals = [sum(of_one_motion, _ZERO) for of_one_motion in zip(*increments, strict=True)]
        state = self._state("coarse")
        return Step(
            time=time,
            size=size,
            end=variable("end"),
            before=state,
            after=self._stepped(state, time, size, totals),
            increments=[totals],
            exponentials=[self._exponentials(increments[0])],
        )

    def _stepped(self, state: _Values, time: Expression, size: Expression, increments: _Increments) -> _Values:
        """Return the state after one step of the scheme.

        The coefficients are taken at the step's middle time, so that a switch at either end cannot affect them.
        """
        motions = {f"w{j}": increment for j, increment in enumerate(increments)}
        after = substitute_all(self._scheme, {"t": time + size * 0.5, "h": size, **state, **motions})
        return dict(zip(state, after, strict=True))

    def _exponentials(self, increments: _Increments) -> list[Expression]:
        """Return a standard exponential (u^2 + v^2) / (2 h) for each pair u, v of a fine step's spare increments."""
        spare = increments[self._system.motions :]
        scale = number(0.5) / variable("h")
        return [(u * u + v * v) * scale for u, v in zip(spare[::2], spare[1::2], strict=True)]

    def _advance_trackers(self, step: Step, values: _Values) -> _Values:
        """Return the trackers' variables after the `step`, given their `values` before it."""
        advanced: _Values = {}
        for tracker in self._observables.trackers:
            advanced |= tracker.advance(step, values)
        return advanced

    def _outputs(self, copy: str, close: str | None, checked: bool) -> list[Expression]:
        """Return the quantities of this copy. For the coarse one, `close` names the copy of its close trackers."""
        state = self._state(copy)
        values = state | self._tracked(copy)
        expressions = self._observables.expressions
        outputs = substitute_all(expressions, values)
        if close is not None:
            close_values = self._tracked(close)
            outputs = [
                self._brought_close(expression, plain, values, close_values)
                for expression, plain in zip(expressions, outputs, strict=True)
            ]
        if checked:
            # A comparison would hide a path that has blown up. Zero times infinity is NaN, which shows it.
            nan_if_broken = apply("*", _ZERO, sum(state.values(), _ZERO))
            outputs = [output + nan_if_broken for output in outputs]
        return outputs

    def _brought_close(
        self, expression: Expression, plain: Expression, values: _Values, close_values: _Values
    ) -> Expression:
        """Return a coarse quantity that is close to the fine one, and has the mean of its `plain` value P.

        Let P_k be the quantity with only path quantity k taken from the close trackers. Two that were both close would
        be dependent within a step, as those of the level below are not. So the result is P_1 + (P_2 - P) + ... That
        keeps the mean but not the law, so a true sample is just P_1.
        """
        with_one_close = []
        for names in self._observables.bridged:
            if not expression.variables.isdisjoint(names):
                with_one_close.append(substitute(expression, values | {name: close_values[name] for name in names}))
        if not with_one_close:
            return plain
        result, *others = with_one_close
        if self._observables.conditioned:
            for other in others:
                result += other - plain
        return result


def _in_copy(copy: str, values: Mapping[str, Expression]) -> _Values:
    """Return the values under the names that their variables have in this copy."""
    return {f"{copy}.{name}": value for name, value in values.items()}


def _without_copy(name: str) -> str:
    _, _, bare_name = name.partition(".")
    return bare_name


def _means(twins: Sequence[Sequence[Expression]]) -> list[Expression]:
    """Return the mean of each quantity over the twins, given the quantities of each."""
    return [sum(values, _ZERO) / len(twins) for values in zip(*twins, strict=True)]


def _needed(updates: _Values, outputs: Sequence[Expression]) -> _Values:
    """Return the updates of just those variables on which the outputs depend, after any number of steps."""
    needed: set[str] = set()
    waiting = list(outputs)
    while waiting:
        newly_needed = (waiting.pop().variables & updates.keys()) - needed
        needed |= newly_needed
        waiting += [updates[name] for name in newly_needed]
    return {name: update for name, update in updates.items() if name in needed}
