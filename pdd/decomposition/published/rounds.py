"""Fit the constants, schedule the tolerances, and run each with the solution before it as control."""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pdd.decomposition.core.budget import Budget, explain_miss
from pdd.decomposition.core.distributed import DistributedField
from pdd.decomposition.core.job import FieldMethod
from pdd.decomposition.core.summary import Outcome
from pdd.decomposition.plane.causes import estimate_of, mesh_limit
from pdd.decomposition.plane.pictures import picture_arrays
from pdd.decomposition.published import costs
from pdd.decomposition.published.costs import DEVIATIONS, FEWEST_WALKS, Constants
from pdd.decomposition.published.decomposition import Decomposition
from pdd.decomposition.published.fitting import fit_constants
from pdd.decomposition.published.runs import CONTROLLED, SCORE, Run, Sampler
from pdd.decomposition.published.setup import PublishedSetup
from pdd.decomposition.published.worker import PublishedWorker
from pdd.jobs import Stopwatch
from pdd.progress import Progress, announce
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.geometry.edge_search import nearest_edges
from solvers.walks.endings import TrappedWalks
from solvers.walks.euler import BASE_COST, CONTROL_COST

_NODAL_SHARE, _INTERPOLATION_SHARE, _ELEMENT_SHARE = 0.75, 0.1, 0.15  # of a global tolerance
_FIRST_LOOK = 0.25  # of a round's predicted walks, after which its own variances set the rest
_MOST_REFITS = 8
_TIMING_STEPS = 5e5
_MOST_STEPS = 1e18  # about all that can be counted
_TRAPPED = (
    "the walks do not reach the boundary, as the drift holds them in. The problem is then exponentially "
    "ill-conditioned; weaken the drift, or add absorption (c < 0)"
)


@dataclass(frozen=True)
class _Prediction:
    """For a round of this nodal `tolerance`. Its `speedup` is over a plain round at the same tolerance."""

    tolerance: float
    predicted_steps: float
    predicted_correlation: float
    predicted_speedup: float


class PublishedRounds:
    def __init__(self, solution: DistributedField, progress: Progress, watch: Stopwatch) -> None:
        self._decomposition = Decomposition(solution)
        self._progress = progress
        self._setup = self._decomposition.setup
        self._sampler = Sampler(self._decomposition, progress)
        self._pathwise = self._setup.request.method.control == "pathwise"
        with watch.compiling():
            cost = solution.pool.each(PublishedWorker.prepare, self._final_tolerance())[0]
        self._control_cost = 1 + CONTROL_COST / (BASE_COST + cost)

    def _final_tolerance(self) -> float:
        if self._setup.request.nodal:
            return self._setup.tolerance
        overshoot, nodes = self._decomposition.skeleton.rbf.overshoot, len(self._decomposition.free)
        return costs.nodal_tolerance(_NODAL_SHARE * self._setup.tolerance, overshoot, nodes)

    def _fit(self) -> tuple[Constants, list[_Prediction], dict[str, Any]]:
        """The constants, the schedule, and both in the form of a plan."""
        final, given, sampler = self._final_tolerance(), self._setup.request.method.schedule, self._sampler
        fitted = fit_constants(sampler, final, self._control_cost, self._pathwise)
        if given is not None:
            tolerances = [each for each in given if each > final] + [final]
        else:
            tolerances = fitted.schedule(final) if self._pathwise and self._setup.approximation is None else [final]
        predictions = []
        controls = [0.0 if self._setup.approximation else None, *tolerances[:-1]]
        for tolerance, control in zip(tolerances, controls, strict=True):
            steps = fitted.steps(tolerance, control).sum()
            speedup = fitted.cost(tolerance, None) / fitted.cost(tolerance, control)
            predictions.append(_Prediction(tolerance, float(steps), fitted.correlation(tolerance, control), speedup))
        remaining = sum(each.predicted_steps for each in predictions)
        seconds = remaining * self._seconds_a_step(fitted, final)
        plan = {
            "rounds": [dataclasses.asdict(each) for each in predictions],
            "pilot_steps": sampler.steps,
            "steps": sampler.steps + remaining,
            "seconds": seconds,
            "plain_steps": fitted.cost(final, None),
            "control_cost": self._control_cost,
        }
        if self._pathwise:
            plan["speedup_curve"] = dict(
                zip(("tolerance", "speedup"), np.array(fitted.speedups(final)).tolist(), strict=True)
            )
        return fitted, predictions, plan

    def _seconds_a_step(self, fitted: Constants, tolerance: float) -> float:
        """The clock serves the report, and no decision."""
        exit_times = np.maximum(fitted.exit_time(fitted.longest_steps / 4), fitted.longest_steps)
        step_sizes = np.maximum(fitted.step_sizes(tolerance), exit_times / 200)
        counts = np.zeros(len(step_sizes), dtype=int)
        slowest = int(np.argmax(exit_times / step_sizes))
        counts[slowest] = _TIMING_STEPS / (exit_times[slowest] / step_sizes[slowest] + 20)
        run = Run(self._sampler, step_sizes, exit_times, self._pathwise).extend(counts)
        return run.seconds / int(run.steps.sum())

    def plan(self) -> dict[str, Any]:
        try:
            return self._fit()[2]
        except TrappedWalks:
            raise InputError("equation.b", _TRAPPED) from None

    def run(self) -> Outcome:
        decomposition = self._decomposition
        setup = self._setup
        try:
            rounds, budget, details = self._rounds()
            estimate = estimate_of(setup, budget, decomposition.report)
            cause = explain_miss(estimate, setup.tolerance, partial(mesh_limit, setup, decomposition.report))
        except TrappedWalks:
            decomposition.solve_subdomains(math.inf)
            rounds, budget, details, cause = [], decomposition.budget(math.inf, np.empty(0)), {}, _TRAPPED
        nodes, values = decomposition.skeleton.points[decomposition.free], decomposition.values[decomposition.free]
        arrays = {"nodes": setup.equation.frame.physical(nodes), "nodal_values": values + setup.offset}
        method = {"control": setup.request.method.control, "walks": setup.walks}
        return Outcome(
            budget=budget,
            cause=cause,
            rounds=rounds,
            steps=self._sampler.steps,
            details={"nodes": len(nodes), "order": setup.order, "method": method, **details},
            arrays=arrays | picture_arrays(setup, decomposition.solution),
        )

    def _rounds(self) -> tuple[list[dict[str, Any]], Budget, dict[str, Any]]:
        decomposition, sampler, setup = self._decomposition, self._sampler, self._setup
        rounds: list[dict[str, Any]] = []
        for refits in range(_MOST_REFITS + 1):
            fitted, predictions, plan = self._fit()
            if plan["steps"] > _MOST_STEPS:
                raise InputError(
                    "tolerance", f'would take this method {plan["steps"]:.0e} steps; use control = "residual"'
                )
            sampler.expected = plan["steps"]
            self._progress.line(
                f"fitted {len(fitted.sensitivity):,} nodes in {sampler.steps:.1e} steps; predictions are in brackets"
            )
            announce(self._progress, plan, decomposition.pool.size, 'control = "residual" would be far quicker')
            if setup.approximation is not None:
                sampler.set_control(sampler.gradient_of(setup.approximation))
            for number, prediction in enumerate(predictions):
                if number:
                    sampler.set_control(sampler.gradient())
                run, standard_errors = self._estimate_nodes(
                    fitted, prediction, number > 0 or setup.approximation is not None
                )
                budget, coarse_panels = self._solve_subdomains(fitted, run, standard_errors, prediction.tolerance)
                rounds.append(self._record(fitted, prediction, run, budget, len(rounds) + 1))
                if coarse_panels.any() and refits < _MOST_REFITS:
                    decomposition.split_panels(coarse_panels)
                    self._progress.line("the interfaces need more nodes; fitting again")
                    break
            else:
                break
        details = {"prediction": {key: each for key, each in plan.items() if key != "rounds"}}
        return rounds, budget, details

    def _estimate_nodes(self, fitted: Constants, prediction: _Prediction, controlled: bool) -> tuple[Run, Floats]:
        """A balanced run, and the standard errors of its nodal values.

        Its own variances decide when it is done, so a wrong prediction costs time, not accuracy.
        """
        decomposition, tolerance = self._decomposition, prediction.tolerance
        free, step_sizes = decomposition.free, fitted.step_sizes(tolerance)
        exit_times = np.maximum(fitted.exit_time(step_sizes), step_sizes)
        run = Run(self._sampler, step_sizes, exit_times, controlled)
        expected = fitted.walks(tolerance, fitted.variances(tolerance, 0.0 if controlled else None))
        counts = np.maximum(_FIRST_LOOK * expected, FEWEST_WALKS)
        while (counts > run.counts).any():
            run.extend(counts.astype(np.int64))
            moments, exits = run.moments[:, CONTROLLED], run.exit_matrix()
            change = exits.solve(moments.mean - run.start_values[free])
            variances = moments.variance + exits.variances(change)
            needed = fitted.walks(tolerance, variances)
            counts = np.where(needed > run.counts, np.ceil(1.01 * needed), run.counts)
        decomposition.values[free] = run.start_values[free] + change
        return run, np.sqrt(variances / run.counts)

    def _solve_subdomains(
        self, fitted: Constants, run: Run, standard_errors: Floats, tolerance: float
    ) -> tuple[Budget, Floats]:
        """Returns the error, and the panels that must be split for a global tolerance to be met."""
        decomposition, setup, skeleton = self._decomposition, self._setup, self._decomposition.skeleton
        biases, deviations = fitted.bias_bound * run.step_sizes, np.zeros(len(skeleton.points))
        deviations[decomposition.free] = standard_errors + biases / 3.5
        panels = decomposition.interpolation_errors(fitted.amplification * deviations)
        last = tolerance <= self._final_tolerance()
        decomposition.solve_subdomains(
            _ELEMENT_SHARE * setup.tolerance if last and not setup.request.nodal else tolerance
        )
        if setup.request.nodal:
            spread, overshoot = float(DEVIATIONS), 1.0
        else:
            spread, overshoot = costs.simultaneous_deviations(len(decomposition.free)), skeleton.rbf.overshoot
        nodes = overshoot * fitted.amplification * float((biases + spread * standard_errors).max())
        budget = decomposition.budget(nodes, panels)
        limit = _INTERPOLATION_SHARE * setup.tolerance
        needed = budget.total > setup.tolerance and budget.interpolation > limit
        return budget, (panels > limit) & decomposition.can_split_panels() & needed

    def _record(
        self, fitted: Constants, prediction: _Prediction, run: Run, budget: Budget, number: int
    ) -> dict[str, Any]:
        score, variance = run.moments.variance[:, [SCORE, CONTROLLED]].mean(axis=0).tolist()
        steps, controlled = int(run.steps.sum()), bool(run.moments.squares[:, 1].any())
        plain = fitted.walks(prediction.tolerance, run.moments.variance[:, SCORE]) @ (run.steps / run.counts)
        correlation = math.sqrt(max(1 - variance / score, 0)) if score else 0.0
        speedup = float(plain / steps / fitted.control_cost) if controlled else 1.0
        parts = [f"nodal tolerance {prediction.tolerance:.2g}", f"{steps:.1e} steps ({prediction.predicted_steps:.1e})"]
        if controlled:
            parts.append(f"correlation {correlation:.4f} ({prediction.predicted_correlation:.4f})")
            parts.append(f"speed-up {speedup:.3g} ({prediction.predicted_speedup:.3g})")
        self._progress.line(f"round {number}: {', '.join(parts)}")
        attained = {"steps": steps, "variance": variance, "error": budget.total, "correlation": correlation}
        return {**dataclasses.asdict(prediction), **attained, "speedup": speedup}


PUBLISHED = FieldMethod(
    setup_kernels=[nearest_edges], make_setup=PublishedSetup, make_worker=PublishedWorker, make_driver=PublishedRounds
)
