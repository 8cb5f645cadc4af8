"""iterPDD by residual rounds: each round estimates the error of the last, and so cuts it by a constant factor."""

import math
from dataclasses import dataclass

import numpy as np

from pdd.decomposition.budget import Budget
from pdd.decomposition.decomposition import Decomposition
from pdd.decomposition.interface_system import correct
from pdd.decomposition.nodes import NodeSampler
from pdd.decomposition.schedule import PILOT_WALKS, Schedule
from pdd.progress import Progress
from pdd.results.summary import Round
from solvers.arrays import Floats
from solvers.elliptic.walker import TrappedWalks
from solvers.geometry.quadtree import Leaf

_MOST_ROUNDS = 60
_SHARE = 0.2  # of the tolerance, below which no source of error is refined
_FUTILE = 0.05  # the share of the error below which better nodes are of no use
_FIRST_WALK_LENGTH = 200.0  # a guess, for the size of the first batches
_TRAPPED = (
    "the walks do not reach the boundary, as the drift holds them in. The problem is then exponentially "
    "ill-conditioned; weaken the drift, or add absorption (c < 0)"
)


@dataclass(frozen=True)
class Outcome:
    """`cause` says why the tolerance was missed, if it was."""

    rounds: list[Round]
    budget: Budget
    cause: str | None


@dataclass(frozen=True)
class _Estimate:
    """What a round's Monte Carlo found, beside the new nodal values."""

    tolerance: float
    steps: int
    walks: int
    variance: float
    deviations: Floats
    quadrature: float
    rough: list[Leaf]
    coarse: list[Leaf]


def run_rounds(decomposition: Decomposition, progress: Progress) -> Outcome:
    tolerance, schedule = decomposition.setup.tolerance, Schedule()
    rounds: list[Round] = []
    goal, walk_length, others = tolerance, _FIRST_WALK_LENGTH, 0.0
    while True:
        refinements = decomposition.refinements
        try:
            estimate = _estimate_nodes(decomposition, schedule, len(rounds), goal, walk_length, others)
        except TrappedWalks:
            return _give_up(decomposition, rounds)
        walk_length = estimate.steps / max(estimate.walks, 1)

        # Whatever is smaller than the error of the nodes can neither be measured nor matter yet.
        accuracy = max(schedule.error, _SHARE * goal)
        panels = decomposition.skeleton.interpolation_errors(decomposition.values, estimate.deviations)
        decomposition.solve_subdomains(max(accuracy, _precision(decomposition)))
        budget = Budget.of(decomposition, schedule.error, panels, estimate.quadrature)
        goal, others = max(tolerance, 3 * budget.rounding), budget.interpolation + budget.quadrature
        rounds.append(Round(estimate.tolerance, estimate.steps, estimate.variance, budget.total))
        _report(progress, decomposition, rounds, budget)
        if (
            len(rounds) > 1
            and budget.total - budget.stuck <= goal
            and (budget.total <= goal or budget.stuck > goal / 2)
        ):
            break

        accuracy = max(accuracy, _SHARE * goal)
        decomposition.split_panels(panels > max(accuracy / 2, _SHARE * goal))
        rough = estimate.rough if estimate.quadrature > accuracy else []
        decomposition.fit_surrogate(accuracy, budget.interpolation, rough + estimate.coarse)
        if len(rounds) == _MOST_ROUNDS:
            break
        if decomposition.refinements == refinements and len(rounds) > 1:  # only the Monte Carlo is left to improve
            futile = budget.nodes < _FUTILE * (budget.total - budget.stuck)
            if futile or not schedule.strengthen(estimate.steps / max(len(decomposition.skeleton.free), 1)):
                break
    cause = None if budget.total <= tolerance else budget.explain(decomposition, tolerance)
    return Outcome(rounds, budget, cause)


def _precision(decomposition: Decomposition) -> float:
    return 1e-13 * float(np.abs(decomposition.values).max(initial=0))


def _estimate_nodes(
    decomposition: Decomposition, schedule: Schedule, number: int, goal: float, walk_length: float, others: float
) -> _Estimate:
    free = decomposition.skeleton.free
    sampler = NodeSampler(decomposition, number, schedule.step_scale, walk_length)
    moments, deviations, tolerance = sampler.moments, np.zeros(len(decomposition.values)), goal
    coarse = [leaf for each in sampler.reports for leaf in each.steep]
    if len(free):
        sampler.sample(np.full(len(free), PILOT_WALKS))
        plan = schedule.plan(moments.variance, sampler.walk_lengths, goal)
        sampler.sample(plan.walks)
        defects = sampler.surrogate + moments.mean - decomposition.values[free]
        generator = np.random.default_rng([decomposition.setup.seed, number])
        correction = correct(sampler.exit_matrix(), defects, moments, generator)
        decomposition.values[free] += correction.change
        schedule.observe(correction, moments.standard_error, decomposition.misfit, others)
        deviations[free], tolerance = correction.deviations, plan.tolerance
        if schedule.biased:
            sizes = np.abs(correction.change)
            coarse += decomposition.tree.containing(decomposition.skeleton.points[free[sizes > sizes.max() / 2]])
    else:  # a single subdomain
        schedule.error = 0.0
    largest = max(each.quadrature for each in sampler.reports)
    return _Estimate(
        tolerance=tolerance,
        steps=int(sampler.steps.sum()),
        walks=int(moments.count.sum()),
        variance=float(moments.variance.sum()) / max(len(free), 1),
        deviations=deviations,
        quadrature=sum(each.quadrature for each in sampler.reports),
        rough=[leaf for each in sampler.reports if each.quadrature > 0.1 * largest for leaf in each.rough],
        coarse=coarse,
    )


def _give_up(decomposition: Decomposition, rounds: list[Round]) -> Outcome:
    decomposition.solve_subdomains(math.inf)
    budget = Budget.of(decomposition, math.inf, np.zeros(len(decomposition.skeleton.spans)), 0.0)
    return Outcome(rounds, budget, _TRAPPED)


def _report(progress: Progress, decomposition: Decomposition, rounds: list[Round], budget: Budget) -> None:
    latest, tolerance = rounds[-1], decomposition.setup.tolerance
    unknowns = sum(each.unknowns for each in decomposition.reports.values())
    progress.line(
        f"round {len(rounds):2}: error {latest.error:.1e}, {latest.steps:.1e} steps, "
        f"{len(decomposition.skeleton.free):,} nodes, {unknowns:,} unknowns"
    )
    first = max(each.error for each in rounds)
    done = math.log(first / latest.error) / math.log(first / tolerance) if latest.error > tolerance else 1
    progress.advance(done, f"error {latest.error:.1e}")
