"""The level sampler of an SDE."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.expressions.expression import Expression
from solvers.kernels import sobol
from solvers.kernels.jit import Kernel
from solvers.kernels.lanes import WIDTH
from solvers.models.hierarchy import Carried
from solvers.models.sampler import MOST_DRAWN, Extremes, LevelSampler, Noise, Report
from solvers.models.sde import schemes
from solvers.models.sde.coupling import Coupling
from solvers.models.sde.extremes import extremes
from solvers.models.sde.machine import Legs, Machine, Randomness
from solvers.models.sde.observables import Observables
from solvers.models.sde.problem import SDE, SDESystem
from solvers.models.sde.survey import TrialPaths
from solvers.models.time_grid import merged, steps_between

_FORECAST_MARGIN = 8  # a forecast has a fixed number of levels, so its coarsest must be accurate, not only stable
_MOST_STEPS = 2**26  # of one path
_UNSTABLE = 64  # times the steps of level 0, up to which a path that is not finite is put down to the step
_PILOT_STEPS = 2e6
# With so many steps, and a mean square change from halving them of this share of the variance, the drift is corrected.
_MANY_STEPS, _APART = 16, 0.5
_QUASI_COORDINATES = 64  # each costs as much as ten steps, and later ones gain little
_DRAWN_PATHS, _DRAWN_POINTS = 8, 400


class SDESampler(LevelSampler):
    """The quantities run over the times. With `fixed_levels`, level 0 is not made coarser than is surely stable."""

    weak_order, quasi, lanes = 1.0, True, WIDTH

    def __init__(self, problem: SDE, refinement: int = 2, fixed_levels: bool = False) -> None:
        self.refinement, self.system, self._fixed_levels = refinement, SDESystem(problem), fixed_levels
        self._given = None if problem.steps is None else checks.whole("model.steps", problem.steps, 1, _MOST_STEPS)
        self.times, self._antithetic, self._corrected = len(self.system.times), False, False
        self.batch_samples = max(LevelSampler.batch_samples // len(self.system.quantities) // self.times, 256)
        self._observables = Observables(self.system, self.system.quantities, conditioned=True)
        self._use(schemes.step(self.system))

    def take_true_samples(self) -> None:
        """Not means over the bridges, nor over an antithetic pair."""
        self._observables = Observables(self.system, self.system.quantities, conditioned=False)
        self._use(schemes.step(self.system))

    def _use(self, scheme: Sequence[Expression]) -> None:
        self._coupling = Coupling(self.system, scheme, self._observables)
        self._machines: dict[int, Machine] = {}
        self._survey = TrialPaths(self.system, scheme, self._machine(1).operations)

    def _machine(self, split: int) -> Machine:
        if split not in self._machines:
            self._machines[split] = Machine(self._coupling.routine(split, self._antithetic), self.system.factor)
        return self._machines[split]

    def kernels(self) -> Sequence[Kernel]:
        return [each.kernel for each in (self._machine(1), self._survey.machine) if each.kernel]

    def prepare(self) -> float:
        system, end = self.system, float(self.system.times[-1])
        self._knots = merged(
            np.append(0, system.times), self._survey.resolving_times(self._observables.payoffs, 0, end)
        )
        longest, commutes = self._survey.stable_step(end)
        rare = self._survey.step_for_rare_parameters(end, longest)
        longest = max(longest, end * self.refinement**2 / _MOST_STEPS) if self._given is None else end / self._given
        if self._given is None and not self._fixed_levels:
            if system.milstein and end > _MANY_STEPS * longest and self._survey.changes(self._knots, longest) > _APART:
                self._use(schemes.corrected(system, schemes.step(system)))
                # Uncoupled corrections show the weak order only where they are large, and so on coarser levels.
                self._corrected, self.weak_order, longest = True, 2.0, 8 * longest
            longest = self._survey.coarsest_step(self._knots, longest)
            self.unstable_levels = math.ceil(math.log(_UNSTABLE, self.refinement))
        if self._given is None:
            longest = min(longest, max(rare, end * self.refinement**2 / _MOST_STEPS))
        self._steps, self._observed = steps_between(self._knots, longest), np.isin(self._knots[1:], system.times)
        self.steps, self._antithetic = (
            int(self._steps.sum()),
            system.milstein and not commutes and self._observables.conditioned,
        )
        self.finest = max(int(math.log(_MOST_STEPS / self.steps, self.refinement)), 2)
        self.pilot = int(np.clip(_PILOT_STEPS / self.steps, 2 * WIDTH, LevelSampler.pilot))
        self.signature = self.steps, self._corrected or any("t" in each.variables for each in system.coefficients)
        return 0

    def cost(self, level: int, coupled: bool) -> float:
        fine = self.steps * self.refinement**level
        return fine * (1 + self._antithetic) + fine // self.refinement if coupled else fine

    def _run_length(self, level: int) -> int:
        """Sobol' points set the sums of runs of so many increments, and pseudo-random bridges fill those in."""
        return math.ceil(self.cost(level, False) / max(_QUASI_COORDINATES // self._machine(1).sources, 1))

    def coordinates(self, level: int) -> float:
        runs = math.ceil(self.cost(level, False) / self._run_length(level))
        return len(self.system.inputs.parameters) + runs * self._machine(1).sources

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        machine, inputs = self._machine(self.refinement if coupled else 1), self.system.inputs
        drawn = len(inputs.parameters)
        normals = (
            noise.normals(int(self.coordinates(level)) if noise.replicates else drawn)
            if noise.replicates or drawn
            else np.empty(0)
        )
        randomness = Randomness(noise.states(), inputs=inputs.values(normals[:drawn]))
        if noise.replicates:
            normals = normals[drawn:].reshape(-1, machine.sources, noise.size)
            counts, length = np.cumsum([0, *self._legs(level).steps]), self._run_length(level)
            ends = np.interp(length * np.arange(len(normals) + 1), counts, self._knots)
            randomness = replace(randomness, sums=sobol.bridge(normals, np.diff(ends)), length=length)
        values = machine.run(self._legs(level - coupled), noise.size, randomness)
        values = values.reshape(self.times, 1 + coupled, -1, noise.size)
        return values[:, 0].reshape(-1, noise.size), values[:, 1].reshape(-1, noise.size) if coupled else None

    def _legs(self, level: int) -> Legs:
        return Legs(self._knots, self._steps * self.refinement**level, self._observed)

    def extremes(self, quantities: int) -> Extremes:
        legs = Legs(self._knots, self._steps * max(2, 16 // self.steps), self._observed)
        found = extremes(self.system, self._survey, self._survey.unamplified(legs), self._observables.expressions)
        return found.tempered() if self.system.inputs.parameters or not self._observables.conditioned else found

    def examples(self, level: int, count: int) -> Floats:
        paths = self._survey.paths(self._legs(level), count)
        return self._survey.quantities(self.system.times[:MOST_DRAWN], paths[:MOST_DRAWN])[:MOST_DRAWN]

    def report(self, estimate: Floats, errors: Floats, coarsest: int) -> Report:
        system, steps = self.system, self.steps * self.refinement**coarsest
        several = [f" at t = {time:g}" for time in system.times] if self.times > 1 else [""]
        times = merged(self._knots, np.linspace(0, self._knots[-1], _DRAWN_POINTS + 1))
        observed = np.arange(len(times) - 1)[::-1] % math.ceil(len(times) / 4 / _DRAWN_POINTS) == 0
        paths = self._survey.paths(Legs(times, steps_between(times, times[-1] / steps), observed), _DRAWN_PATHS)
        names = system.names[:MOST_DRAWN]
        first = self._survey.starts(_DRAWN_PATHS)[: len(names), :_DRAWN_PATHS]
        return Report(
            [f"E[{label}]{when}" for when in several for label in system.labels],
            {
                "coarsest_steps": steps,
                "antithetic": self._antithetic,
                "corrected": self._corrected,
                "times": system.times.tolist(),
                "drawn": names,
            },
            {"path_times": np.append(0, times[1:][observed]), "paths": np.array([first, *paths[:, : len(names)]])},
        )

    @property
    def quantity_name(self) -> str:
        return self.system.labels[0]

    def advice(self) -> str:
        never = any(each.kind == "first_time" for each in self.system.path)
        return (
            "A first time is infinite if its condition never holds: write, for example, min(hit, t). " * never
            + "A discrete path can leave the region where the terms are defined: write, for example, sqrt(max(X, 0)). "
            + "If it blew up, raise model.steps"
        )

    def coarsest_step(self, given: float | None, horizon: float) -> float:
        if len(self.system.quantities) > 1:
            raise InputError("quantity.expression", "a forecast is of one quantity, the one that is observed")
        if self.system.path:
            raise InputError("model.path", "plays no part in a forecast, which is of the state at each time")
        return given or min(self._survey.stable_step(horizon)[0] / _FORECAST_MARGIN, horizon)

    def start(self, noise: Noise, coupled: bool) -> Carried:
        inputs = self.system.inputs
        first = self._survey.machine.positions(inputs.values(noise.normals(len(inputs.parameters))), noise.count)
        return Carried(noise.states(), np.tile(first[: len(self.system.variables)], (1 + coupled, 1, 1)), noise.count)

    def advance(self, carried: Carried, times: Floats, steps: Integers, split: int) -> Floats:
        """Each part of an interval in which the coefficients switch takes the steps of the whole."""
        extra = np.setdiff1d(merged(times, self._survey.resolving_times([], times[0], times[-1])), times)
        places = np.searchsorted(times, extra)
        observed = np.insert(np.ones(len(steps), dtype=bool), places - 1, False)
        legs = Legs(np.insert(times, places, extra), np.insert(steps, places - 1, steps[places - 1]), observed)
        positions = carried.positions.reshape(-1, carried.positions.shape[-1])
        return self._machine(split).run(legs, carried.count, Randomness(carried.states), positions)
