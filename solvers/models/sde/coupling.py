"""The fine path and the coarse one on the same noise, as one update of all their variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from solvers.expressions.expression import Expression, apply, number, substitute, substitute_all, variable
from solvers.models.sde.bridges import Step
from solvers.models.sde.observables import Observables
from solvers.models.sde.problem import SDESystem

_ZERO = number(0)


@dataclass(frozen=True)
class Routine:
    """The `updates` take variables from their `starts` through one coarse step, of `split` fine ones. The starts
    are in the names of the random inputs.

    They are expressions in those variables, the coarse step's first time `t` and its `end`, the fine step `h`, and the
    names in `noise`: for each fine step the increments of the motions, and then of `spare` independent ones.
    The `outputs` are in the variables and t: those of the fine path, and then any of the coarse one.
    """

    starts: dict[str, Expression]
    updates: dict[str, Expression]
    outputs: list[Expression]
    noise: list[list[str]]
    spare: int

    @property
    def split(self) -> int:
        return len(self.noise)


class Coupling:
    """`scheme` is one step of the system. With `antithetic`, the fine value is the mean over a second path too, which
    takes the fine increments of each coarse step in reverse. That cancels the Levy areas (Giles and Szpruch, 2014)."""

    def __init__(self, system: SDESystem, scheme: Sequence[Expression], observables: Observables) -> None:
        self._system, self._scheme, self._observables = system, scheme, observables
        self._tracked = {name: value for each in observables.trackers for name, value in each.starts.items()}

    def routine(self, split: int, antithetic: bool = False, checked: bool = True) -> Routine:
        """A `split` of 1 has no coarse path. If `checked`, a path that is not finite gives no finite output."""
        spare, state = (
            2 * self._observables.variates,
            dict(zip(self._system.variables, self._system.firsts, strict=True)),
        )
        noise = [[f"w{k}.{j}" for j in range(self._system.motions + spare)] for k in range(split)]
        increments = [list(map(variable, each)) for each in noise]
        orders = {"": increments, "'": increments[::-1]} if antithetic and split > 1 else {"": increments}
        updates, fine, coarse = dict[str, Expression](), list[list[Expression]](), list[list[Expression]]()
        for mark, order in orders.items():
            updates |= self._fine(f"fine{mark}", order)
            fine.append(self._observe(f"fine{mark}", {}, checked))
        if split > 1:
            whole = self._coarse(increments)
            updates |= _named("coarse", whole.after) | _named("coarse", self._track("coarse", whole))
            for mark, order in orders.items():
                parted = replace(whole, increments=order, exponentials=list(map(self._exponentials, order)))
                updates |= _named(f"close{mark}", self._track(f"close{mark}", parted))
                coarse.append(self._observe("coarse", self._close(f"close{mark}"), checked))
        outputs = [sum(each, _ZERO) / len(orders) for paths in (fine, coarse) for each in zip(*paths, strict=True)]
        updates = _needed(updates, outputs) if self._tracked else updates
        starts = {name: (state | self._tracked)[name.partition(".")[2]] for name in updates}
        return Routine(starts, updates, outputs, noise, spare)

    def _state(self, path: str) -> dict[str, Expression]:
        return {name: variable(f"{path}.{name}") for name in self._system.variables}

    def _step(
        self, time: Expression, size: Expression, before: Mapping[str, Expression], increments: Sequence[Expression]
    ) -> Step:
        """The coefficients are taken at its middle time, which no switch at its ends can reach."""
        given = {"t": time + size * 0.5, "h": size, **before, **{f"w{j}": each for j, each in enumerate(increments)}}
        after = dict(zip(before, substitute_all(self._scheme, given), strict=True))
        return Step(time, size, variable("end"), before, after, [increments], [self._exponentials(increments)])

    def _exponentials(self, increments: Sequence[Expression]) -> list[Expression]:
        """Half the sum of the squares of two standard normals is exponential."""
        spare, scale = increments[self._system.motions :], number(0.5) / variable("h")
        return [(one * one + other * other) * scale for one, other in zip(spare[::2], spare[1::2], strict=True)]

    def _track(self, path: str, step: Step, values: Mapping[str, Expression] | None = None) -> dict[str, Expression]:
        values = values or {name: variable(f"{path}.{name}") for name in self._tracked}
        return {name: new for each in self._observables.trackers for name, new in each.advance(step, values).items()}

    def _fine(self, path: str, increments: Sequence[Sequence[Expression]]) -> dict[str, Expression]:
        state, tracked, h = self._state(path), dict[str, Expression](), variable("h")
        for k, each in enumerate(increments):
            step = self._step(variable("t") + h * k, h, state, each)
            step = step if k == len(increments) - 1 else replace(step, end=step.time + h)
            state, tracked = dict(step.after), self._track(path, step, tracked)
        return _named(path, state | tracked)

    def _coarse(self, increments: Sequence[Sequence[Expression]]) -> Step:
        totals = [sum(each, _ZERO) for each in zip(*increments, strict=True)]
        step = self._step(variable("t"), variable("h") * len(increments), self._state("coarse"), totals)
        return replace(step, exponentials=[self._exponentials(increments[0])])

    def _close(self, path: str) -> dict[str, dict[str, Expression]]:
        """For each path quantity: its variables on the coarse path that follows the fine noise."""
        groups: dict[str, dict[str, Expression]] = {}
        for name, owner in self._observables.owners.items():
            groups.setdefault(owner, {})[name] = variable(f"{path}.{name}")
        return groups

    def _observe(self, path: str, close: Mapping[str, Mapping[str, Expression]], checked: bool) -> list[Expression]:
        """Two path quantities that both followed the fine noise would be dependent within a step, as those of the
        level below are not. So the value with none `close` is corrected by the change from each alone. That
        keeps only its mean, so a true sample has just one of them close."""
        state = self._state(path)
        own, outputs = state | {name: variable(f"{path}.{name}") for name in self._tracked}, []
        # A comparison would hide a path that has blown up; zero times infinity shows it.
        broken = apply("*", _ZERO, sum(state.values(), _ZERO)) if checked else _ZERO
        for each, plain in zip(
            self._observables.expressions, substitute_all(self._observables.expressions, own), strict=True
        ):
            changed = [substitute(each, {**own, **group}) for group in close.values() if each.variables & group.keys()]
            changed = changed if self._observables.conditioned else changed[:1]
            outputs.append(sum((value - plain for value in changed[1:]), changed[0] if changed else plain) + broken)
        return outputs


def _named(path: str, values: Mapping[str, Expression]) -> dict[str, Expression]:
    return {f"{path}.{name}": each for name, each in values.items()}


def _needed(updates: dict[str, Expression], outputs: Sequence[Expression]) -> dict[str, Expression]:
    needed, waiting = set[str](), list(outputs)
    while waiting:
        found = (waiting.pop().variables & updates.keys()) - needed
        needed |= found
        waiting += [updates[name] for name in found]
    return {name: each for name, each in updates.items() if name in needed}
