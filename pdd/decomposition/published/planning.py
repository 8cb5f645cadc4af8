"""The plan of a job: its rounds, and the steps and the time that the fitted constants predict for them."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdd.decomposition.published.costs import Constants
from pdd.decomposition.published.fitting import fit_constants
from pdd.decomposition.published.runs import Run, Sampler
from pdd.decomposition.published.setup import PublishedSetup


@dataclass(frozen=True)
class TimingTuning:
    """The short run that times a step. All were chosen by trial."""

    steps: float = 5e5  # about so many are timed, counting the overhead
    walk_overhead: int = 20  # the cost of a walk's start and end, in steps
    steps_per_walk: int = 200  # the most; the time step is lengthened to keep to that
    exit_time_step: float = 0.25  # the share of the longest step at which E[tau] is read from its line


TIMING = TimingTuning()


@dataclass(frozen=True)
class Prediction:
    """What is expected of a round with this nodal `tolerance`. The names of the fields are keys of the summary.

    The correlation is |corr(phi, xi)|, and the speed-up is over a round without a control at the same tolerance.
    """

    tolerance: float
    predicted_steps: float
    predicted_correlation: float
    predicted_speedup: float


@dataclass(frozen=True)
class Plan:
    """The fitted `constants`, a prediction for each of the `rounds`, and the `totals` as the summary reports them."""

    constants: Constants
    rounds: list[Prediction]
    totals: dict[str, Any]


def make_plan(sampler: Sampler, final_tolerance: float, control_cost: float) -> Plan:
    """Run the pilots, and plan the rounds down to the nodal `final_tolerance`. `control_cost` is kappa."""
    setup = sampler.decomposition.setup
    pathwise = setup.request.method.control == "pathwise"
    constants = fit_constants(sampler, final_tolerance, control_cost, pathwise)

    rounds = []
    control = None if setup.approximation is None else 0.0  # the user's approximation is taken to be exact
    for tolerance in _schedule(setup, constants, final_tolerance, pathwise):
        prediction = Prediction(
            tolerance=tolerance,
            predicted_steps=float(constants.steps(tolerance, control).sum()),
            predicted_correlation=constants.correlation(tolerance, control),
            predicted_speedup=constants.cost(tolerance, None) / constants.cost(tolerance, control),
        )
        rounds.append(prediction)
        control = tolerance

    remaining_steps = sum(prediction.predicted_steps for prediction in rounds)
    seconds = remaining_steps * _seconds_per_step(sampler, constants, final_tolerance, controlled=pathwise)
    totals: dict[str, Any] = {
        "pilot_steps": sampler.steps,
        "steps": sampler.steps + remaining_steps,
        "seconds": seconds,
        "plain_steps": constants.cost(final_tolerance, None),
        "control_cost": control_cost,
    }
    if pathwise:
        controls, speedups = constants.speedups(final_tolerance)
        totals["speedup_curve"] = {"tolerance": controls.tolist(), "speedup": speedups.tolist()}
    return Plan(constants, rounds, totals)


def describe(plan: Plan) -> dict[str, Any]:
    """Return a plan as `pdd plan` reports it."""
    return {"rounds": [dataclasses.asdict(prediction) for prediction in plan.rounds], **plan.totals}


def _schedule(setup: PublishedSetup, constants: Constants, final_tolerance: float, pathwise: bool) -> list[float]:
    """Return the nodal tolerances of the rounds: the user's, or else those of the least predicted cost."""
    given = setup.request.method.schedule
    if given is not None:
        coarser = [tolerance for tolerance in given if tolerance > final_tolerance]
        return [*coarser, final_tolerance]
    if pathwise and setup.approximation is None:
        return constants.schedule(final_tolerance)
    return [final_tolerance]


def _seconds_per_step(sampler: Sampler, constants: Constants, tolerance: float, controlled: bool) -> float:
    """Time some walks from the node whose walks have the most steps. The result is reported, and decides nothing."""
    longest_steps = constants.longest_steps
    exit_times = np.maximum(constants.exit_time(TIMING.exit_time_step * longest_steps), longest_steps)
    step_sizes = np.maximum(constants.step_sizes(tolerance), exit_times / TIMING.steps_per_walk)
    steps_per_walk = exit_times / step_sizes
    slowest = int(np.argmax(steps_per_walk))
    counts = np.zeros(len(step_sizes), dtype=int)
    counts[slowest] = int(TIMING.steps / (steps_per_walk[slowest] + TIMING.walk_overhead))
    run = Run(sampler, step_sizes, exit_times, controlled)
    run.extend(counts)
    return run.seconds / int(run.steps.sum())
