"""The driver of the published methods: plan the rounds, and run each with the solution before it as its control.

A round estimates the nodal values to its nodal tolerance, and then solves the subdomains. If it shows that the
interfaces need more nodes, their panels are halved and the job starts again from the pilots. That is a *refit*.

The user's tolerance is either *nodal*, and bounds the error at each node, or *global*, and bounds it everywhere.
"""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pdd.decomposition.core.budget import Budget, explain_miss
from pdd.decomposition.core.job import FieldMethod
from pdd.decomposition.core.summary import Outcome
from pdd.decomposition.plane.causes import estimate_of, mesh_limit
from pdd.decomposition.plane.pictures import picture_arrays
from pdd.decomposition.published.costs import (
    COSTS,
    DEVIATIONS,
    Constants,
    correlation_from,
    nodal_tolerance,
    simultaneous_deviations,
)
from pdd.decomposition.published.decomposition import Decomposition
from pdd.decomposition.published.planning import Plan, Prediction, describe, make_plan
from pdd.decomposition.published.runs import Run, Sampler
from pdd.decomposition.published.setup import PublishedSetup
from pdd.decomposition.published.worker import CONTROL, CONTROLLED, SCORE, PublishedWorker
from pdd.decomposition.subdomains.distributed import DistributedField
from pdd.jobs import Stopwatch
from pdd.progress import Progress, announce
from solvers.arrays import Floats, Mask
from solvers.errors import InputError
from solvers.fem.adaptivity.marking import ErrorReport
from solvers.geometry.edge_search import nearest_edges
from solvers.interfaces.skeleton import PANELS
from solvers.walks.endings import TrappedWalks
from solvers.walks.euler import BASE_COST, CONTROL_COST

_MOST_STEPS = 1e18  # about all that a 64-bit integer can count
_TRAPPED = (
    "the walks do not reach the boundary, as the drift holds them in. The problem is then exponentially "
    "ill-conditioned; weaken the drift, or add absorption (c < 0)"
)


@dataclass(frozen=True)
class RoundTuning:
    """How a global tolerance is shared out, and how a round proceeds. All were chosen by trial."""

    nodal_share: float = 0.75  # the three shares sum to one, and the walks, which cost most, get the largest
    interpolation_share: float = 0.1
    element_share: float = 0.15
    first_look: float = 0.25  # of a round's predicted walks, after which its own variances set the rest
    surplus: float = 1.01  # a node that lacks walks gets this multiple of its need, which changes as they are made
    most_refits: int = 8


TUNING = RoundTuning()


class _RoundErrors(NamedTuple):
    """The error after a round: its parts, the subdomains' `report`, and the panels to halve if it is to be met."""

    budget: Budget
    report: ErrorReport
    coarse_panels: Mask


class PublishedRounds:
    """Rank 0's driver. Making it has the workers make their meshes and compile their walks."""

    def __init__(self, solution: DistributedField, progress: Progress, watch: Stopwatch) -> None:
        self._decomposition = Decomposition(solution)
        self._progress = progress
        self._setup = self._decomposition.setup
        self._sampler = Sampler(self._decomposition, progress)
        self._records: list[dict[str, Any]] = []  # of the rounds so far, for the summary
        with watch.compiling():
            coefficient_cost = solution.pool.each(PublishedWorker.prepare, self._final_tolerance())[0]
        self._control_cost = 1 + CONTROL_COST / (BASE_COST + coefficient_cost)

    def plan(self) -> dict[str, Any]:
        """Run only the pilots, and return what they predict."""
        try:
            return describe(self._make_plan())
        except TrappedWalks:
            raise InputError("equation.b", _TRAPPED) from None

    def run(self) -> Outcome:
        """Solve the problem. If the walks are trapped, the outcome says so, and has an infinite error."""
        decomposition = self._decomposition
        setup = self._setup
        try:
            plan, errors = self._run_with_refits()
        except TrappedWalks:
            report = decomposition.solve_subdomains(math.inf)
            budget = decomposition.budget(nodal_error=math.inf, panel_errors=np.empty(0), report=report)
            return self._outcome(budget, cause=_TRAPPED, rounds=[], details={})
        estimate = estimate_of(setup, errors.budget, errors.report)
        cause = explain_miss(estimate, setup.tolerance, partial(mesh_limit, setup, errors.report))
        return self._outcome(errors.budget, cause, self._records, details={"prediction": plan.totals})

    def _final_tolerance(self) -> float:
        """Return the nodal tolerance of the last round. For a global tolerance it falls as nodes are added."""
        if self._setup.request.nodal:
            return self._setup.tolerance
        return nodal_tolerance(
            interface_error=TUNING.nodal_share * self._setup.tolerance,
            overshoot=self._decomposition.skeleton.rbf.overshoot,
            nodes=len(self._decomposition.free),
        )

    def _make_plan(self) -> Plan:
        return make_plan(self._sampler, self._final_tolerance(), self._control_cost)

    def _run_with_refits(self) -> tuple[Plan, _RoundErrors]:
        """Plan and run rounds until the panels are fine enough. Return the last plan, and the last round's error."""
        refits = 0
        while True:
            plan = self._make_plan()
            self._announce(plan)
            may_refit = refits < TUNING.most_refits
            errors = self._run_rounds(plan, may_refit)
            if not (may_refit and errors.coarse_panels.any()):
                return plan, errors
            self._decomposition.split_panels(errors.coarse_panels)
            self._progress.line("the interfaces need more nodes; fitting again")
            refits += 1

    def _announce(self, plan: Plan) -> None:
        """Say how long the planned rounds will take, or refuse them if their steps could not even be counted."""
        steps = plan.totals["steps"]
        if steps > _MOST_STEPS:
            raise InputError("tolerance", f'would take this method {steps:.0e} steps; use control = "residual"')
        self._sampler.expected_steps = steps
        nodes = len(self._decomposition.free)
        self._progress.line(f"fitted {nodes:,} nodes in {self._sampler.steps:.1e} steps; predictions are in brackets")
        advice = 'control = "residual" would be far quicker'
        announce(self._progress, plan.totals, self._decomposition.pool.size, advice)

    def _run_rounds(self, plan: Plan, may_refit: bool) -> _RoundErrors:
        """Run the rounds of a `plan`, and return the last one's error. If `may_refit`, coarse panels end them early."""
        sampler = self._sampler
        approximation = self._setup.approximation
        for number, prediction in enumerate(plan.rounds):
            if number > 0:
                sampler.set_control(sampler.gradient())
            elif approximation is not None:
                sampler.set_control(sampler.gradient_of(approximation))
            controlled = number > 0 or approximation is not None
            run, standard_errors = self._estimate_nodes(plan.constants, prediction.tolerance, controlled)
            errors = self._solve_subdomains(plan.constants, run, standard_errors, prediction.tolerance)
            self._record(plan.constants, prediction, run, errors.budget)
            if may_refit and errors.coarse_panels.any():
                break
        return errors

    def _estimate_nodes(self, constants: Constants, tolerance: float, controlled: bool) -> tuple[Run, Floats]:
        """Set the free nodes' values to within a nodal `tolerance`. Return the run, and their standard errors.

        The run's own variances decide when it is done, so a wrong prediction of those costs time, and not accuracy.
        """
        free = self._decomposition.free
        step_sizes = constants.step_sizes(tolerance)
        exit_times = np.maximum(constants.exit_time(step_sizes), step_sizes)
        run = Run(self._sampler, step_sizes, exit_times, controlled)
        start_values = run.start_values[free]

        least_variances = constants.variances(tolerance, control=0.0 if controlled else None)
        counts = np.maximum(TUNING.first_look * constants.walks(tolerance, least_variances), COSTS.fewest_walks)
        while (counts > run.counts).any():
            run.extend(counts.astype(np.int64))
            moments = run.moments[:, CONTROLLED]
            exits = run.exit_matrix()
            change = exits.solve(moments.mean - start_values)
            variances = moments.variance + exits.variances(change)
            needed = constants.walks(tolerance, variances)
            counts = np.where(needed > run.counts, np.ceil(TUNING.surplus * needed), run.counts)
        self._decomposition.values[free] = start_values + change
        return run, np.sqrt(variances / run.counts)

    def _solve_subdomains(
        self, constants: Constants, run: Run, standard_errors: Floats, tolerance: float
    ) -> _RoundErrors:
        """Solve the subdomains after the `run` of a round with this nodal `tolerance`, and estimate the whole error."""
        decomposition = self._decomposition
        setup = self._setup
        biases = constants.bias_bound * run.step_sizes

        # The panels discount PANELS.significance deviations of noise. So the bias is divided, to be discounted once.
        deviations = np.zeros(len(decomposition.values))
        deviations[decomposition.free] = standard_errors + biases / PANELS.significance
        panel_errors = decomposition.interpolation_errors(constants.amplification * deviations)

        is_last = tolerance <= self._final_tolerance()
        if is_last and not setup.request.nodal:
            report = decomposition.solve_subdomains(TUNING.element_share * setup.tolerance)
        else:
            report = decomposition.solve_subdomains(tolerance)

        if setup.request.nodal:
            spread = float(DEVIATIONS)
            overshoot = 1.0
        else:
            spread = simultaneous_deviations(len(decomposition.free))
            overshoot = decomposition.skeleton.rbf.overshoot
        nodal_error = overshoot * constants.amplification * float((biases + spread * standard_errors).max())
        budget = decomposition.budget(nodal_error, panel_errors, report)

        panel_limit = TUNING.interpolation_share * setup.tolerance
        coarse_panels = np.zeros(len(panel_errors), dtype=bool)
        if budget.total > setup.tolerance and budget.interpolation > panel_limit:
            coarse_panels = (panel_errors > panel_limit) & decomposition.can_split_panels()
        return _RoundErrors(budget, report, coarse_panels)

    def _record(self, constants: Constants, prediction: Prediction, run: Run, budget: Budget) -> None:
        """Print what a round attained beside what was predicted, and keep both for the summary."""
        plain_variance, variance = run.moments.variance[:, [SCORE, CONTROLLED]].mean(axis=0).tolist()
        correlation = correlation_from(plain=plain_variance, controlled=variance)
        steps = int(run.steps.sum())
        parts = [f"nodal tolerance {prediction.tolerance:.2g}", f"{steps:.1e} steps ({prediction.predicted_steps:.1e})"]
        speedup = 1.0
        has_control = run.moments.squares[:, CONTROL].any()
        if has_control:
            plain_walks = constants.walks(prediction.tolerance, run.moments.variance[:, SCORE])
            plain_steps = plain_walks @ (run.steps / run.counts)
            speedup = float(plain_steps / steps / constants.control_cost)
            parts.append(f"correlation {correlation:.4f} ({prediction.predicted_correlation:.4f})")
            parts.append(f"speed-up {speedup:.3g} ({prediction.predicted_speedup:.3g})")
        record = {
            **dataclasses.asdict(prediction),
            "steps": steps,
            "variance": variance,
            "error": budget.total,
            "correlation": correlation,
            "speedup": speedup,
        }
        self._records.append(record)
        self._progress.line(f"round {len(self._records)}: {', '.join(parts)}")

    def _outcome(
        self, budget: Budget, cause: str | None, rounds: list[dict[str, Any]], details: dict[str, Any]
    ) -> Outcome:
        """Return the job's outcome, with the free nodes and their values in the user's units."""
        decomposition = self._decomposition
        setup = self._setup
        method = {"control": setup.request.method.control, "walks": setup.walks}
        nodal_arrays = {
            "nodes": setup.equation.frame.physical(decomposition.free_points),
            "nodal_values": decomposition.values[decomposition.free] + setup.offset,
        }
        return Outcome(
            budget=budget,
            cause=cause,
            rounds=rounds,
            steps=self._sampler.steps,
            details={"nodes": len(decomposition.free), "order": setup.order, "method": method, **details},
            arrays=nodal_arrays | picture_arrays(setup, decomposition.solution),
        )


PUBLISHED = FieldMethod(
    setup_kernels=[nearest_edges], make_setup=PublishedSetup, make_worker=PublishedWorker, make_driver=PublishedRounds
)
