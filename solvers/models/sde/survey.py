"""What a few trial paths tell of an SDE: its stable step, and its coarsest useful one."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.expressions.calculus import along
from solvers.expressions.expression import Expression, Program, number, substitute_all, variable
from solvers.models.sampler import SETUP_STREAM, Noise
from solvers.models.sde import schemes
from solvers.models.sde.coupling import Coupling
from solvers.models.sde.machine import Legs, Machine, Randomness
from solvers.models.sde.observables import Observables
from solvers.models.sde.problem import SDESystem
from solvers.models.time_grid import resolving_times, steps_between

_STIFFNESS = 0.5  # the step times the fastest rate, for a step that is safely stable
_JUST_STABLE, _RAREST = 2.0, 5.2  # the same at Euler's limit; and the standard deviations of one draw in 1e7
_TRIAL_PATHS, _MOST_TRIAL_STEPS = 64, 2048
_TRIAL_VALUES = 2**21  # that are kept of the trial paths, or of the Jacobians along them
_AMPLIFIED, _MOST_SURVEYED = 1.5, 2**15  # the ratio of two spreads; and the steps up to which that is looked for
_CLOSE = 0.25  # the mean square change from doubling the step, over the variance, for a level that may still pay


class TrialPaths:
    """`scheme` is one step of the system. `operations` are those of an interpreter that is needed anyway."""

    def __init__(self, system: SDESystem, scheme: Sequence[Expression], operations: frozenset[str]) -> None:
        self._system, self._scheme = system, scheme
        self.names = [*system.variables, *(each.variable for each in system.path)]
        followed = Observables(system, list(map(variable, self.names)), conditioned=False)
        self.machine = Machine(Coupling(system, scheme, followed).routine(1, checked=False), system.factor, operations)

    def paths(
        self, legs: Legs, count: int, gain: float = 1.0, machine: Machine | None = None, parameter_gain: float = 1.0
    ) -> Floats:
        """The state, and then the path quantities, at the observed times: (times, variables, count).

        The Brownian increments are multiplied by `gain`, and the normals of the parameters by `parameter_gain`.
        """
        noise, inputs = self._drawn(count, gain, parameter_gain)
        return (machine or self.machine).run(legs, count, Randomness(noise.states(), gain=gain, inputs=inputs))

    def _drawn(self, count: int, gain: float, parameter_gain: float) -> tuple[Noise, dict[str, Floats]]:
        noise, inputs = Noise(0, SETUP_STREAM + round(100 * gain * parameter_gain), 0, count), self._system.inputs
        return noise, inputs.values(parameter_gain * noise.normals(len(inputs.parameters)))

    def starts(self, count: int) -> Floats:
        """Of those `paths`."""
        return self.machine.positions(self._drawn(count, 1, 1)[1], count)

    def with_rare_parameters(self, legs: Legs, count: int, gain: float) -> Floats:
        """Those of the `paths` with this parameter gain that the steps resolve. A large rate or volatility makes the
        scheme blow up, where the model does not."""
        fine, coarse = np.split(self.paths(legs, count, machine=self._pair, parameter_gain=gain), 2, axis=1)
        paths = self.paths(legs, count, parameter_gain=gain)
        with np.errstate(all="ignore"):
            usual = np.median(np.abs(np.nan_to_num(fine)), axis=2, keepdims=True)
            resolved = np.abs(fine - coarse) <= usual + np.minimum(np.abs(fine), np.abs(coarse))
        return paths[..., resolved.all(axis=(0, 1))]

    def quantities(self, times: Floats, paths: Floats) -> Floats:
        """(times * quantities, count), from what `paths` gives at these times."""
        program, count = Program(self._system.quantities), paths.shape[-1]
        found = (program(self.bound(time, rows)) for time, rows in zip(times, paths, strict=True))
        return np.array([np.broadcast_to(each, count) for values in found for each in values])

    def bound(self, time: Floats, rows: Floats) -> dict[str, Floats]:
        return {"t": time, **dict(zip(self.names, rows, strict=False))}

    def resolving_times(self, others: Sequence[Expression], start: float, end: float) -> Floats:
        """For the coefficients, the path quantities and some `others`, with the state held at two usual values."""
        system, held = self._system, list[Expression]()
        timed = [*system.coefficients, *(each.expression for each in system.path), *others]
        timed = [each for each in timed if "t" in each.variables]
        for state in (system.start, system.start * 1.1 + 0.1) if timed else ():
            held += substitute_all(timed, dict(zip(system.variables, map(number, state), strict=True)))
        return resolving_times(held, start, end, "model")

    def stable_step(self, horizon: float) -> tuple[float, bool]:
        """The longest step that keeps the trial paths stable, and whether their noise commutes."""
        rate = max(self._rate(self.bound(np.zeros(1), self._system.start[:, None])), 1e-9 / horizon)
        while True:
            steps = max(math.ceil(min(2 * horizon * rate / _STIFFNESS, _MOST_TRIAL_STEPS)), 7)
            values = self._trial(min(horizon, steps * _STIFFNESS / rate), steps)
            found = self._rate(values)
            if found <= 2 * rate or steps == _MOST_TRIAL_STEPS:
                return _STIFFNESS / max(rate, min(found, 4 * rate)), self._commutes(values)
            rate = min(found, max(4 * rate, 1 / horizon))

    def step_for_rare_parameters(self, horizon: float, usual: float) -> float:
        """The longest step that is just stable for the rarest parameters that a run may draw, along paths that take
        the `usual` step. One sample that blows up would spoil the mean of its level."""
        inputs, count = self._system.inputs, len(self._system.inputs.parameters)
        if not count:
            return math.inf
        steps = max(math.ceil(min(horizon / usual, _MOST_TRIAL_STEPS)), 7)
        values = self._trial(min(horizon, steps * usual), steps)
        directions = np.hstack([np.eye(count), -np.eye(count), Noise(0, SETUP_STREAM, 0, 2 * count).normals(count)])
        normals = (_RAREST * directions / np.linalg.norm(directions, axis=0))[
            :, np.arange(len(values["t"])) % (4 * count)
        ]
        values |= dict(zip(self._system.variables[-count:], inputs.values(normals).values(), strict=True))
        return max(_JUST_STABLE / max(self._rate(values), 1e-300), usual / _MOST_TRIAL_STEPS)

    def _trial(self, end: float, steps: int) -> dict[str, Floats]:
        size, times = len(self._system.variables), np.linspace(0, end, steps + 1)
        observed = np.arange(steps)[::-1] % math.ceil(steps * _TRIAL_PATHS * size / _TRIAL_VALUES) == 0
        rows = np.hstack(list(self.paths(Legs(times, np.ones(steps, np.int64), observed), _TRIAL_PATHS)))
        every = math.ceil(rows.shape[1] / np.clip(_TRIAL_VALUES // size**2, 4, 2**14)) | 1
        return self.bound(np.repeat(times[1:][observed], _TRIAL_PATHS)[::every], rows[:, ::every])

    @cached_property
    def _slopes(self) -> tuple[Program, Program]:
        """Of the drift along (dx0, dx1, ...); and for each variable the sum of the squares of its noise's own."""
        system, squares = self._system, []
        for name, row in zip(system.variables, system.diffusion, strict=True):
            slopes = along(list(row.values()), lambda other: number(other == name))  # noqa: B023
            squares.append(sum((each * each for each in slopes), number(0)))
        moves = [variable(f"d{name}") for name in system.variables]
        return Program(schemes.moved_along(system, system.drift, moves)), Program(squares)

    def _rate(self, values: dict[str, Floats]) -> float:
        """The fastest at which paths part or meet."""
        size, count = len(self._system.variables), len(values["t"])
        moves = {f"d{name}": np.repeat(row, count) for name, row in zip(self.names, np.eye(size), strict=False)}
        slopes = self._slopes[0]({name: np.tile(each, size) for name, each in values.items()} | moves)
        jacobian = [finite_sizes(each, size * count).reshape(size, count).max(axis=1) for each in slopes]
        noise = np.quantile([finite_sizes(each, count) for each in self._slopes[1](values)], 0.75, axis=1)
        return float(np.abs(np.linalg.eigvals(jacobian)).max() + noise.max())

    def _commutes(self, values: dict[str, Floats]) -> bool:
        """Whether (b u . grad) b v is symmetric in u and v."""
        system = self._system
        if system.factor.shape[1] == 1:
            return True
        u, v = (schemes.noise(system, prefix) for prefix in "uv")
        increments = system.factor @ np.random.default_rng(0).standard_normal((system.factor.shape[1], 2))
        values = values | {f"{prefix}{j}": row[k] for j, row in enumerate(increments) for k, prefix in enumerate("uv")}
        one, other = (Program(schemes.moved_along(system, *pair))(values) for pair in ((u, v), (v, u)))
        return not any((np.abs(a - b) > 1e-4 * np.abs(a + b)).mean() > 0.1 for a, b in zip(one, other, strict=True))

    def changes(self, times: Floats, longest: float) -> float:
        """The mean square change in a variable from halving steps this long, over its variance: the largest such."""
        legs = Legs(times, steps_between(times, longest), np.isin(times[1:], self._system.times))
        fine, coarse = np.split(self.paths(legs, 2 * _TRIAL_PATHS, machine=self._pair), 2, axis=1)
        with np.errstate(all="ignore"):
            shares = ((fine - coarse) ** 2).mean(axis=2) / (fine.var(axis=2) + 1e-20 * fine.mean(axis=2) ** 2 + 1e-300)
        return float(shares.max()) if np.isfinite(shares).all() else math.inf

    @cached_property
    def _pair(self) -> Machine:
        state = Observables(self._system, list(map(variable, self._system.variables)), conditioned=False)
        routine = Coupling(self._system, self._scheme, state).routine(2)
        return Machine(routine, self._system.factor, self.machine.operations)

    def unamplified(self, legs: Legs) -> Legs:
        """With the steps halved until that no longer narrows the paths' spread, as it does where Euler's method adds
        energy to an oscillation."""

        def spreads(steps: Integers) -> Floats:
            paths = self.paths(Legs(legs.times, steps, legs.observed), _TRIAL_PATHS)[:, : len(self._system.variables)]
            with np.errstate(all="ignore"):
                return np.nan_to_num(
                    np.abs(paths - np.median(paths, axis=2, keepdims=True)).mean(axis=(0, 2)), nan=np.inf
                )

        steps, before = legs.steps, spreads(legs.steps)
        while steps.sum() < _MOST_SURVEYED:
            after = spreads(2 * steps)
            if np.isfinite(before).all() and (before <= _AMPLIFIED * after).all():
                break
            steps, before = 2 * steps, after
        return Legs(legs.times, steps, legs.observed)

    def coarsest_step(self, times: Floats, longest: float) -> float:
        """From the `longest` step that is surely stable, twice as long while a level there might still pay."""
        while steps_between(times, 2 * longest).sum() < 0.75 * steps_between(times, longest).sum() > 6:
            if self.changes(times, 2 * longest) > _CLOSE:
                break
            longest *= 2
        return longest


def finite_sizes(values: Floats, shape: int | tuple[int, ...]) -> Floats:
    return np.abs(np.nan_to_num(np.broadcast_to(values, shape), posinf=0, neginf=0))
