"""The level sampler of an SDE, which also serves as the hierarchy of a forecast.

A *coupled* sample has a fine path and a coarse one on the same noise. Its *antithetic twin* is a second fine path,
which takes the increments within each coarse step in reverse order. Quantities are *conditioned* if they are averaged
over the Brownian bridges between the steps. *Trial paths* are a few paths on fixed noise, which are no part of the
estimate. A *leg* is an interval of time that is crossed in equal steps. A *switch* is a time at which a formula of the
data changes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.kernels import sobol
from solvers.kernels.jit import Kernel
from solvers.kernels.lanes import WIDTH
from solvers.models.hierarchy import Carried
from solvers.models.sampler import FINEST_AT_LEAST, MOST_DRAWN, Extremes, LevelSampler, Noise, Report
from solvers.models.sde import schemes
from solvers.models.sde.discretisation import MOST_STEPS, Discretisation, Stepper, discretise, times_to_resolve
from solvers.models.sde.extremes import extremes
from solvers.models.sde.machine import Legs, Randomness
from solvers.models.sde.path_quantities.observables import Observables
from solvers.models.sde.problem import SDE
from solvers.models.sde.reading import read_system
from solvers.models.sde.stability import Stability
from solvers.models.sde.trial_paths import every_nth
from solvers.models.time_grid import merged, steps_between


@dataclass(frozen=True)
class _Tuning:
    """The sizes of pilots, batches and pictures. The values were chosen by trial.

    `sobol_coordinates` may not change: a stored checkpoint resumes by repeating its run's decisions, and would lose its
    samples if those differed.

    `unstable_ratio`: without it, 2 of 3 runs in a double well failed.
    """

    pilot_steps: float = 2e6  # a pilot of long paths is cut down to about so many steps,
    least_pilot: int = 2 * WIDTH  # but to no fewer samples than this
    least_batch: int = 256  # a batch may always have so many samples, however many quantities each has
    unstable_ratio: int = 64  # up to so many times the steps of level 0, a path that blows up is put down to its steps
    sobol_coordinates: int = 64  # of a path's noise; each costs as much as ten steps, and later ones gain little
    forecast_margin: int = 8  # a forecast's levels are fixed, so it divides the stable step by this, to be accurate

    drawn_paths: int = 8  # in the picture of a result
    drawn_intervals: int = 400  # the equal intervals at whose ends they are drawn, besides the switches of the data
    most_drawn_times: int = 1600  # beyond about so many, the times of the picture are thinned out


_TUNING = _Tuning()


class SDESampler(LevelSampler):
    """Level l takes refinement^l times the steps of level 0. A step is one time step of one path.

    The quantities are all those of the first time, then all those of the next, and so on. If `fixed_levels` is true,
    level 0 is made no coarser than is surely stable.
    """

    weak_order = 1.0
    quasi = True
    lanes = WIDTH

    def __init__(self, problem: SDE, refinement: int = 2, fixed_levels: bool = False) -> None:
        self._system = read_system(problem)
        self._given_steps = None if problem.steps is None else checks.whole("model.steps", problem.steps, 1, MOST_STEPS)
        self._fixed_levels = fixed_levels
        self._plain = self._plain_stepper(conditioned=True)
        self.refinement = refinement
        self.times = len(self._system.times)
        values_per_sample = len(self._system.quantities) * self.times
        self.batch_samples = max(LevelSampler.batch_samples // values_per_sample, _TUNING.least_batch)

    def _plain_stepper(self, conditioned: bool) -> Stepper:
        """Return the stepper with the system's own scheme, whose drift is not corrected."""
        observables = Observables.of(self._system, self._system.quantities, conditioned)
        return Stepper(self._system, schemes.step(self._system), observables)

    def take_true_samples(self) -> None:
        """Stop averaging over the bridges between the steps, and over antithetic twins."""
        self._plain = self._plain_stepper(conditioned=False)

    def kernels(self) -> Sequence[Kernel]:
        machines = (self._plain.machine(), self._plain.trials.machine)
        return [machine.kernel for machine in machines if machine.kernel is not None]

    @cached_property
    def _discretisation(self) -> Discretisation:
        return discretise(self._plain, self.refinement, self._given_steps, self._fixed_levels)

    def prepare(self) -> float:
        """Choose the scheme and the steps of level 0, and describe the levels. No steps are counted, so return 0."""
        chosen = self._discretisation
        if chosen.corrected:
            self.weak_order = 2.0
        if chosen.may_be_unstable:
            self.unstable_levels = math.ceil(math.log(_TUNING.unstable_ratio, self.refinement))
        self.finest = max(int(math.log(MOST_STEPS / chosen.steps, self.refinement)), FINEST_AT_LEAST)
        self.pilot = int(np.clip(_TUNING.pilot_steps / chosen.steps, _TUNING.least_pilot, LevelSampler.pilot))
        depends_on_time = any("t" in coefficient.variables for coefficient in self._system.coefficients)
        self.signature = (chosen.steps, chosen.corrected or depends_on_time)  # checkpoints store this pair
        return 0

    def _legs(self, level: int) -> Legs:
        return self._discretisation.legs.refined(self.refinement**level)

    def _steps(self, level: int) -> int:
        """Return the number of steps of one path."""
        return int(self._discretisation.steps * self.refinement**level)

    def cost(self, level: int, coupled: bool) -> float:
        """Return the time steps of one sample, over its fine path and, if `coupled`, its coarse path and any twin."""
        fine_steps = self._steps(level)
        if not coupled:
            return fine_steps
        fine_paths = 2 if self._discretisation.antithetic else 1
        return fine_paths * fine_steps + fine_steps // self.refinement

    def sample(self, level: int, noise: Noise, coupled: bool) -> tuple[Floats, Floats | None]:
        """Return the fine quantities, and the coarse ones if `coupled` or else None, each (quantities, noise.size)."""
        stepper = self._discretisation.stepper
        randomness = self._sobol_randomness(level, noise) if noise.replicates else self._plain_randomness(noise)
        if not coupled:
            values = stepper.machine().run(self._legs(level), noise.size, randomness)
            return values.reshape(-1, noise.size), None
        machine = stepper.machine(self.refinement, self._discretisation.antithetic)
        values = machine.run(self._legs(level - 1), noise.size, randomness)
        quantities = len(self._system.quantities)
        return values[:, :quantities].reshape(-1, noise.size), values[:, quantities:].reshape(-1, noise.size)

    def _plain_randomness(self, noise: Noise) -> Randomness:
        """Return pseudo-random generators for the paths, with each path's random parameters."""
        inputs = self._system.inputs
        if not inputs.parameters:
            return Randomness(noise.states())
        return Randomness(noise.states(), inputs=inputs.values(noise.normals(len(inputs.parameters))))

    def _sobol_randomness(self, level: int, noise: Noise) -> Randomness:
        """Return randomness whose parameters and whose coarse shape come from Sobol' points.

        The points set the sums of the increments over runs of steps, the largest features of the Brownian paths first.
        Pseudo-random bridges fill in each run.
        """
        inputs = self._system.inputs
        normals = noise.normals(self.coordinates(level))
        for_parameters = normals[: len(inputs.parameters)]
        for_runs = normals[len(inputs.parameters) :].reshape(-1, self._sources, noise.size)

        legs = self._legs(level)
        run_length = self._run_length(level)
        steps_to_run_ends = run_length * np.arange(len(for_runs) + 1)
        run_ends = np.interp(steps_to_run_ends, np.cumsum([0, *legs.steps]), legs.times)
        sums = sobol.bridge(for_runs, np.diff(run_ends))
        return Randomness(noise.states(), sums=sums, run_length=run_length, inputs=inputs.values(for_parameters))

    @property
    def _sources(self) -> int:
        """The number of normals that one time step takes."""
        return self._plain.machine().sources

    def _run_length(self, level: int) -> int:
        """Return the number of fine steps whose increments have their sum set by one Sobol' coordinate."""
        most_runs = max(_TUNING.sobol_coordinates // self._sources, 1)
        return math.ceil(self._steps(level) / most_runs)

    def coordinates(self, level: int) -> int:
        """Return the number of Sobol' coordinates of a sample: one for each parameter, and `_sources` for each run."""
        runs = math.ceil(self._steps(level) / self._run_length(level))
        return len(self._system.inputs.parameters) + runs * self._sources

    def extremes(self, quantities: int) -> Extremes:
        """Return what trial paths with amplified noise show of the rare values and the jumps of the quantities."""
        stepper = self._discretisation.stepper
        cautious = extremes(stepper.trials, self._discretisation.legs, stepper.observables.expressions)
        if self._system.inputs.parameters or not stepper.observables.conditioned:
            return cautious.tempered()
        return cautious

    def examples(self, level: int, count: int) -> Floats:
        """Return true samples from trial paths, because those of the levels may be means."""
        trials = self._discretisation.stepper.trials
        paths = trials.paths(self._legs(level), count)
        return trials.quantities(self._system.times[:MOST_DRAWN], paths[:MOST_DRAWN])[:MOST_DRAWN]

    def report(self, estimate: Floats, errors: Floats, coarsest: int) -> Report:
        """Return the names of the quantities, details for the summary, and a few paths to draw."""
        system = self._system
        names = [f"E[{label}]" for label in system.quantity_labels]
        if self.times > 1:
            names = [f"{name} at t = {time:g}" for time in system.times for name in names]
        drawn = system.state_labels[:MOST_DRAWN]
        details = {
            "coarsest_steps": self._steps(coarsest),
            "antithetic": self._discretisation.antithetic,
            "corrected": self._discretisation.corrected,
            "times": system.times.tolist(),
            "drawn": drawn,
        }
        times, paths = self._paths_to_draw(coarsest)
        return Report(names, details, arrays={"path_times": times, "paths": paths[:, : len(drawn)].copy()})

    def _paths_to_draw(self, level: int) -> tuple[Floats, Floats]:
        """Return times from 0 on, and a few paths (times, variables, paths) with at least the steps of this level."""
        trials = self._discretisation.stepper.trials
        knots = self._discretisation.legs.times
        times = merged(knots, np.linspace(0, knots[-1], _TUNING.drawn_intervals + 1))
        observed = every_nth(len(times) - 1, math.ceil(len(times) / _TUNING.most_drawn_times))
        legs = Legs(times, steps_between(times, times[-1] / self._steps(level)), observed)
        variables = len(self._system.variables)
        starts = trials.starts(_TUNING.drawn_paths)[:variables]
        later = trials.paths(legs, _TUNING.drawn_paths)[:, :variables]
        return np.append(0, times[1:][observed]), np.array([starts, *later])

    def advice(self) -> str:
        advice = (
            "A discrete path can leave the region where the terms are defined: write, for example, sqrt(max(X, 0)). "
            "If it blew up, raise model.steps"
        )
        if any(quantity.kind == "first_time" for quantity in self._system.path):
            return f"A first time is infinite if its condition never holds: write, for example, min(hit, t). {advice}"
        return advice

    # The rest is the protocol `Hierarchy`. A forecast has its own times, and always takes the plain scheme.

    @property
    def quantity_name(self) -> str:
        return self._system.quantity_labels[0]

    def coarsest_step(self, given: float | None, horizon: float) -> float:
        """Return a forecast's time step on level 0: `given`, or if that is None a stable one up to the `horizon`.

        Raise InputError if there are several quantities, or any path quantity.
        """
        if len(self._system.quantities) > 1:
            raise InputError("quantity.expression", "a forecast is of one quantity, the one that is observed")
        if self._system.path:
            raise InputError("model.path", "plays no part in a forecast, which is of the state at each time")
        if given:
            return given
        stable = Stability(self._plain.trials).stable_step(horizon)
        return min(stable.length / _TUNING.forecast_margin, horizon)

    def start(self, noise: Noise, coupled: bool) -> Carried:
        """Return the samples of the `noise` at time 0. Each has a fine path, and a coarse one too if `coupled`."""
        randomness = self._plain_randomness(noise)
        first_values = self._plain.trials.machine.positions(randomness.inputs, noise.count)
        state = first_values[: len(self._system.variables)]
        paths = 2 if coupled else 1
        return Carried(randomness.states, positions=np.tile(state, (paths, 1, 1)), count=noise.count)

    def advance(self, carried: Carried, times: Floats, steps: Integers, split: int) -> Floats:
        """Move `carried` on, in place, from `times[0]`. Return the quantity at `times[1:]`, (times, paths, count).

        In interval k the coarse path takes `steps[k]` steps, and the fine one `split` times as many. An interval is cut
        where the coefficients switch, and each piece then takes as many steps as the whole would have.
        """
        switches = times_to_resolve(self._system, [], times[0], times[-1])
        cuts = np.setdiff1d(merged(times, switches), times)
        cut_intervals = np.searchsorted(times, cuts) - 1
        legs = Legs(
            times=np.insert(times, cut_intervals + 1, cuts),
            steps=np.insert(steps, cut_intervals, steps[cut_intervals]),
            observed=np.insert(np.ones(len(steps), dtype=bool), cut_intervals, False),
        )
        positions = carried.positions.reshape(-1, carried.positions.shape[-1])  # a view, so `carried` moves on
        return self._plain.machine(split).run(legs, carried.count, Randomness(carried.states), positions)
