"""iterPDD by residual rounds: each round estimates the error of the last, and so cuts it by a constant factor."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from pdd.decomposition.budget import Budget, Outcome
from pdd.decomposition.decomposition import Decomposition
from pdd.decomposition.interface_system import correct
from pdd.decomposition.residual.nodes import NodeSampler
from pdd.decomposition.residual.schedule import PILOT_WALKS, Schedule
from pdd.progress import Progress
from solvers.arrays import Floats
from solvers.geometry.quadtree import Leaf

_MOST_ROUNDS = 60
_SHARE = 0.2  # of the tolerance, below which no source of error is refined
_FUTILE = 0.05  # the share of the error below which better nodes are of no use
_PRECISION = 1e-13  # of the solution's size, below which a mesh would be refined for rounding
_PLANNING_ROUNDS = 3
_FIRST_WALK_LENGTH = 100.0  # a guess, for the size of the first batches


@dataclass(frozen=True)
class _Estimate:
    """What a round's Monte Carlo found, beside the new nodal values. `rough` and `coarse` are leaves to split."""

    tolerance: float
    steps: int
    variance: float
    deviations: Floats
    quadrature: float
    rough: list[Leaf]
    coarse: list[Leaf]


class ResidualRounds:
    def __init__(self, decomposition: Decomposition, progress: Progress) -> None:
        self._decomposition, self._progress, self._schedule = decomposition, progress, Schedule()
        self._tolerance = self._goal = decomposition.setup.tolerance  # the goal gives way to rounding
        self._records: list[dict[str, Any]] = []
        self._sampler = NodeSampler(decomposition, _FIRST_WALK_LENGTH)
        self._variances: Floats | None = None  # as expected of the next round; without them, it starts with a pilot
        self._others = 0.0  # the errors of the last round that its nodal values could not show

    def run(self) -> Outcome:
        *_, budget = self._rounds()
        return Outcome.of(self._decomposition, self._records, budget, sum(each["steps"] for each in self._records))

    def _rounds(self) -> Iterator[Budget]:
        decomposition, schedule = self._decomposition, self._schedule
        for number in range(_MOST_ROUNDS):
            refinements = decomposition.refinements
            estimate = self._estimate_nodes(number)
            panels = decomposition.interpolation_errors(estimate.deviations)
            decomposition.values = decomposition.skeleton.denoised(decomposition.values, estimate.deviations)
            # Whatever is smaller than the error of the nodes can neither be measured nor matter yet.
            accuracy = max(
                schedule.error, _SHARE * self._goal, _PRECISION * np.abs(decomposition.values).max(initial=0)
            )
            decomposition.solve_subdomains(accuracy)
            budget = Budget.of(decomposition, schedule.error, panels, estimate.quadrature)
            self._record(estimate, budget)
            yield budget

            goal = self._goal = max(self._tolerance, 3 * budget.rounding)
            self._others = float(panels.max(initial=0)) + budget.quadrature
            if number and budget.total - budget.stuck <= goal and (budget.total <= goal or budget.stuck > goal / 2):
                return
            # An interpolation error that is there to stay leaves kinks, which the surrogate should not chase.
            accuracy = max(accuracy, _SHARE * goal, 0 if decomposition.adaptive_panels else panels.max(initial=0))
            decomposition.split_panels(panels > max(accuracy / 2, _SHARE * goal))
            rough = estimate.rough if estimate.quadrature > accuracy else []
            walked = len(decomposition.skeleton.free) > 0  # or the surrogate serves only to find rough data
            decomposition.fit_surrogate(accuracy if walked else math.inf, self._others, rough + estimate.coarse)
            if number and decomposition.refinements == refinements:  # only the Monte Carlo is left to improve
                futile = budget.nodes < _FUTILE * (budget.total - budget.stuck)
                if futile or not schedule.strengthen(estimate.steps / max(len(decomposition.skeleton.free), 1)):
                    return

    def _estimate_nodes(self, number: int) -> _Estimate:
        decomposition, schedule, free = self._decomposition, self._schedule, self._decomposition.skeleton.free
        if self._sampler.outdated:
            walk_length = float(self._sampler.walk_lengths.mean() if len(free) else 0)
            self._sampler, self._variances = NodeSampler(decomposition, walk_length), None
        sampler = self._sampler
        reports = sampler.start_round(number, schedule.step_scale)
        moments, deviations, tolerance = sampler.moments, np.zeros(len(decomposition.values)), self._goal
        coarse = [leaf for each in reports for leaf in each.steep]
        if len(free):
            if self._variances is None:
                sampler.sample(np.full(len(free), PILOT_WALKS))
            plan = schedule.plan(
                moments.variance if self._variances is None else self._variances, sampler.walk_lengths, self._goal
            )
            sampler.sample(plan.walks)
            defects = sampler.surrogate + moments.mean - decomposition.values[free]
            generator = np.random.default_rng([decomposition.setup.seed, number])
            correction = correct(sampler.exit_matrix(), defects, moments, generator)
            decomposition.values[free] += correction.change
            schedule.observe(correction, moments.standard_error, decomposition.misfit, self._others)
            deviations[free], tolerance = correction.deviations, plan.tolerance
            self._variances = moments.variance * schedule.gain**2 if number else None
            if schedule.biased:
                sizes = np.abs(correction.change)
                coarse += decomposition.tree.containing(decomposition.skeleton.points[free[sizes > sizes.max() / 2]])
        else:  # a single subdomain
            schedule.error = 0.0
        largest = max(each.quadrature for each in reports)
        return _Estimate(
            tolerance=tolerance,
            steps=int(sampler.steps.sum()),
            variance=float(moments.variance.sum()) / max(len(free), 1),
            deviations=deviations,
            quadrature=sum(each.quadrature for each in reports),
            rough=[leaf for each in reports if each.quadrature > 0.1 * largest for leaf in each.rough],
            coarse=coarse,
        )

    def _record(self, estimate: _Estimate, budget: Budget) -> None:
        error, sizes = budget.total, self._decomposition.sizes()
        self._records.append(
            {"tolerance": estimate.tolerance, "steps": estimate.steps, "variance": estimate.variance, "error": error}
        )
        self._progress.line(
            f"round {len(self._records):2}: error {error:.1e}, {estimate.steps:.1e} steps, "
            f"{sizes['nodes']:,} nodes, {sizes['unknowns']:,} unknowns"
        )
        first = max(each["error"] for each in self._records)
        done = math.log(first / error) / math.log(first / self._tolerance) if error > self._tolerance else 1
        self._progress.advance(done, f"error {error:.1e}")

    def plan(self) -> dict[str, Any]:
        """The first rounds are the pilot. The rest are taken to contract and cost as the last of those did."""
        times = [time.perf_counter() for _ in islice(self._rounds(), _PLANNING_ROUNDS)]
        (before, last), steps = self._records[-2:], sum(each["steps"] for each in self._records)
        contraction = float(np.clip(last["error"] / max(before["error"], np.finfo(float).tiny), 0.15, 0.6))
        more = math.ceil(math.log(min(self._goal / last["error"], 1)) / math.log(contraction)) if last["error"] else 0
        rounds = [{"predicted_error": each["error"], "predicted_steps": each["steps"]} for each in self._records]
        rounds += [
            {"predicted_error": last["error"] * contraction ** (k + 1), "predicted_steps": last["steps"]}
            for k in range(more)
        ]
        return {
            "rounds": rounds,
            "pilot_steps": steps,
            "steps": steps + more * last["steps"],
            "seconds": (times[-1] - times[-2]) * len(rounds) * self._decomposition.pool.size,
            "note": "refinement in later rounds can add to this, several times over for sharp features",
        }
