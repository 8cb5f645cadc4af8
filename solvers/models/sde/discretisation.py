"""The choice of an SDE's scheme and of its time steps on level 0, from what trial paths show.

A *scheme* has an expression for each variable after one step, and a *machine* runs it for many paths. *Trial paths* are
a few paths on fixed noise, which are no part of the estimate. The *knots* are the times at which steps must end: 0, the
observed times, and the *switches*, where a formula of the data changes. A *leg* runs from one knot to the next in equal
steps. The *observables* are the quantities in the form that a path evaluates, and *payoffs* are their expressions in
the first time at which a condition holds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.expression import Expression, number, substitute_all
from solvers.models.sampler import FINEST_AT_LEAST
from solvers.models.sde import schemes
from solvers.models.sde.coupling import Coupling
from solvers.models.sde.machine import Legs, Machine
from solvers.models.sde.path_quantities.observables import Observables
from solvers.models.sde.problem import SDESystem
from solvers.models.sde.stability import Stability
from solvers.models.sde.trial_paths import TrialPaths
from solvers.models.time_grid import merged, resolving_times, steps_between

MOST_STEPS = 2**26  # of one path on any level; a bound on the time that one sample takes


@dataclass(frozen=True)
class _Tuning:
    """When the drift is corrected, and how coarse level 0 is made. The values were chosen by trial.

    The *change* of a step is the mean square change in the state from halving the step, over the state's variance.

    `correct_above_steps`, `coarsen_above_steps`, `second_state_scale` and `second_state_shift` may not change: a stored
    checkpoint resumes by repeating its run's decisions, and would lose its samples if those differed.

    `least_relative_variance`: without it, a stiff system with a clock took 1.4 times the steps.
    `correct_above_change`: never corrected, a spring took over 30 times the steps.
    `corrected_step_gain`: without the gain, that spring took 1.5 times the steps.
    `coarsen_to_share`: without the share, a problem with 31 times took 1.9 times the steps.
    """

    paths: int = 128  # from which a change is measured
    least_relative_variance: float = 1e-20  # a variable with no noise counts as having this, times its squared mean

    correct_above_steps: int = 16  # the drift is corrected only if a path needs more stable steps than this,
    correct_above_change: float = 0.5  # and their change is larger than this, so that fine and coarse paths part
    corrected_step_gain: int = 8  # steps then start this much longer, as such levels show their bias only if coarse

    coarsen_above_steps: int = 8  # the steps are doubled in length only while there are more than so many,
    coarsen_to_share: float = 0.75  # doubling leaves less than this share of them,
    coarsen_up_to_change: float = 0.25  # and the doubled steps change by at most this, so that their level may pay

    # Switches in time are sought with the state held at its start x, and again at scale * x + shift, in case a term
    # vanishes at the start.
    second_state_scale: float = 1.1
    second_state_shift: float = 0.1


_TUNING = _Tuning()


class Stepper:
    """One scheme for a system, with the machines that run it to give the `observables`, and its trial paths."""

    def __init__(self, system: SDESystem, scheme: Sequence[Expression], observables: Observables) -> None:
        self.system = system
        self.scheme = scheme
        self.observables = observables
        self._coupling = Coupling(system, scheme, observables)
        self._machines: dict[tuple[int, bool], Machine] = {}
        self.trials = TrialPaths(system, scheme, self.machine().operations)

    def machine(self, split: int = 1, antithetic: bool = False) -> Machine:
        """Return the machine for a coarse path and a fine one with `split` times its steps, or else for one path."""
        if (split, antithetic) not in self._machines:
            routine = self._coupling.routine(split, antithetic)
            self._machines[split, antithetic] = Machine(routine, self.system.factor)
        return self._machines[split, antithetic]


@dataclass(frozen=True)
class Discretisation:
    """How the paths of every level are stepped.

    Attributes:
        stepper: The scheme.
        legs: The steps of level 0. They end at every time that is observed, and at every switch of the data.
        corrected: Whether the scheme has Runge-Kutta stages for the drift.
        antithetic: Whether a coupled fine path has an antithetic twin.
        may_be_unstable: Whether the first levels were allowed longer steps than are surely stable.
    """

    stepper: Stepper
    legs: Legs
    corrected: bool
    antithetic: bool
    may_be_unstable: bool

    @property
    def steps(self) -> int:
        """The number of steps of a path on level 0."""
        return int(self.legs.steps.sum())


def discretise(plain: Stepper, refinement: int, given_steps: int | None, fixed_levels: bool) -> Discretisation:
    """Choose the scheme and the steps of level 0.

    Args:
        plain: The stepper with the system's own scheme.
        refinement: The ratio of the steps of one level to those of the level below.
        given_steps: The number of steps that the user wants on level 0, if any.
        fixed_levels: Whether the estimator must use every level from 0 on, so that level 0 has to be stable.
    """
    system = plain.system
    end = float(system.times[-1])
    switches = times_to_resolve(system, plain.observables.payoffs, 0, end)
    knots = merged(np.append(0, system.times), switches)
    stability = Stability(plain.trials)
    stable = stability.stable_step(end)

    stepper = plain
    may_be_unstable = given_steps is None and not fixed_levels
    if given_steps is not None:
        step = end / given_steps
    else:
        shortest = end * refinement**FINEST_AT_LEAST / MOST_STEPS
        step = max(stable.length, shortest)
        if may_be_unstable:
            if _needs_corrected_drift(plain.trials, knots, step):
                stepper = Stepper(system, schemes.corrected(system, plain.scheme), plain.observables)
                step *= _TUNING.corrected_step_gain
            step = _coarsened(stepper.trials, knots, step)
        step = min(step, max(stability.step_for_rare_parameters(end, stable.length), shortest))

    return Discretisation(
        stepper=stepper,
        legs=_legs(system, knots, step),
        corrected=stepper is not plain,
        # The mean over twins is not a true sample, so it goes only with observables that are themselves means.
        antithetic=system.milstein and not stable.noise_commutes and plain.observables.conditioned,
        may_be_unstable=may_be_unstable,
    )


def times_to_resolve(system: SDESystem, payoffs: Sequence[Expression], start: float, end: float) -> Floats:
    """Return times from `start` to `end` that resolve how the coefficients, path quantities and `payoffs` vary in t."""
    expressions = [*system.coefficients, *(quantity.expression for quantity in system.path), *payoffs]
    timed = [expression for expression in expressions if "t" in expression.variables]
    in_time_alone: list[Expression] = []
    if timed:
        second_state = system.median_start * _TUNING.second_state_scale + _TUNING.second_state_shift
        for state in (system.median_start, second_state):
            in_time_alone += substitute_all(timed, dict(zip(system.variables, map(number, state), strict=True)))
    return resolving_times(in_time_alone, start, end, "model")


def _legs(system: SDESystem, knots: Floats, step: float) -> Legs:
    """Return legs between the `knots`, with steps no longer than `step`, that are observed at the system's times."""
    return Legs(knots, steps_between(knots, step), observed=np.isin(knots[1:], system.times))


def _needs_corrected_drift(trials: TrialPaths, knots: Floats, stable_step: float) -> bool:
    """Return whether fine and coarse paths part although their steps are stable, as they do in an oscillation."""
    has_many_steps = knots[-1] > _TUNING.correct_above_steps * stable_step
    if not trials.system.milstein or not has_many_steps:
        return False
    return _change(trials, knots, stable_step) > _TUNING.correct_above_change


def _coarsened(trials: TrialPaths, knots: Floats, step: float) -> float:
    """Return the step, doubled for as long as a level with the longer step might still pay."""
    while True:
        steps = steps_between(knots, step).sum()
        fewer_steps = steps_between(knots, 2 * step).sum()
        saves_work = steps > _TUNING.coarsen_above_steps and fewer_steps < _TUNING.coarsen_to_share * steps
        if not saves_work or _change(trials, knots, 2 * step) > _TUNING.coarsen_up_to_change:
            return step
        step *= 2


def _change(trials: TrialPaths, knots: Floats, step: float) -> float:
    """Return the mean square change in a variable from halving the step, over the variable's variance.

    It is the largest over the variables and the observed times, and is infinite if a path blows up.
    """
    fine, coarse = trials.pairs(_legs(trials.system, knots, step), _TUNING.paths)
    with np.errstate(all="ignore"):
        mean_squares = ((fine - coarse) ** 2).mean(axis=2)
        variances = fine.var(axis=2) + _TUNING.least_relative_variance * fine.mean(axis=2) ** 2
        changes = np.where(mean_squares == 0, 0, mean_squares / variances)
    return float(changes.max()) if np.isfinite(changes).all() else math.inf
