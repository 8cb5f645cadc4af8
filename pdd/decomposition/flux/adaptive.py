"""The driver of the default and the direct method: solve, estimate the error, refine, and solve again."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pdd.decomposition.budget import Budget, Outcome, merged
from pdd.decomposition.distributed import DistributedSolution
from pdd.decomposition.flux import checkpoints
from pdd.decomposition.flux.driver import MeshDriver
from pdd.decomposition.flux.estimates import AdaptiveWorker, MeshEstimate, MeshSolver
from pdd.decomposition.flux.operator import InterfaceOperator, OperatorWorker
from pdd.decomposition.flux.outputs import output_warnings
from pdd.decomposition.settings import stretches
from pdd.progress import Progress
from pdd.sampling.ownership import balanced
from pdd.sampling.pool import added, joined
from solvers.fem.adaptivity.marking import ErrorReport, Marking
from solvers.interfaces.skeleton import Skeleton

_MOST_MESHES = 80
_HOPELESS = 1e-3  # with this share of the solution lost to rounding, the other estimates mean nothing
_REFINED_SHARE = 0.25  # of the tolerance, below which no source of error is refined
_SMALL_SHARE = 0.03  # of the whole error, likewise
_PATIENCE = 4  # meshes, within which the error of an output must halve
_NEAR_EIGENVALUE = 100  # the amplification from which the user is told


class AdaptiveSolver(MeshDriver[MeshEstimate]):
    def __init__(self, solution: DistributedSolution, progress: Progress) -> None:
        super().__init__(solution, progress)
        self._operator = InterfaceOperator(self._pool, self._setup)
        self._solver = MeshSolver(self._pool, self._setup, self._operator)

    def run(self) -> Outcome:
        *_, estimate = self._estimates()
        setup, history = self._setup, self._history
        nodes, values, counted_nodes = None, None, {}
        if setup.nodal and (count := setup.method.nodes_per_interface):
            skeleton = Skeleton.whole(setup.partition, count + 2)
            values = self._solution.evaluate(nodes := skeleton.points[skeleton.free_nodes(setup.equation)])
        else:
            stretched = bool(len(setup.mesher.curves.stretches) or history.stretched)
            counted_nodes = {"nodes": self._pool.reduce(added, OperatorWorker.report_nodes, stretched)}
        details: dict[str, Any] = {
            "method": self._method(),
            "meshes": history.meshes,
            "warnings": output_warnings(setup),
        }
        if estimate.amplification > _NEAR_EIGENVALUE:
            details["warnings"].append(self._resonance(estimate))
        if estimate.outputs:
            details["outputs"] = {
                each.output.name: {"value": each.value, "error": each.error} for each in estimate.outputs
            }
        slopes = self._solution.evaluate(setup.equation.frame.local(setup.probes), AdaptiveWorker.gradient_errors)
        details["gradient_errors"] = (slopes / setup.equation.frame.scale).tolist()
        return Outcome(
            history.rounds,
            estimate.budget,
            self._steps(),
            self._cause(estimate),
            nodes,
            values,
            details | counted_nodes,
        )

    def _cause(self, estimate: MeshEstimate) -> str | None:
        cause = self._failure or estimate.budget.explain(self._setup, estimate.report)
        if self._history.unresolved:
            return self._history.unresolved[0]
        if cause and not self._failure and estimate.amplification > _NEAR_EIGENVALUE:
            return f"{self._resonance(estimate)}; at an eigenvalue there is no solution, so move c away from it"
        for each in (each for each in estimate.outputs if each.excess > 1 and not cause):
            if math.isinf(each.error):
                return f"the output '{each.output.name}' is not finite, so no tolerance can be met"
            limit = "rounding" if each.floor > each.error / 3 else "the finest mesh"
            return (
                f"{limit} limits the output '{each.output.name}' to about {each.error:.1e}; ask for a larger tolerance"
            )
        return cause

    @staticmethod
    def _resonance(estimate: MeshEstimate) -> str:
        return (
            f"c is near an eigenvalue, within about {1 / estimate.amplification:.0e} of its own size, so the solution "
            "is very sensitive to the data"
        )

    def _estimates(self) -> Iterator[MeshEstimate]:
        self._start()
        while True:
            self._balance()
            self._operator.factor()
            estimate = self._solve_or_change()
            if self._history.unresolved:
                estimate = estimate.unbounded()
            self._history.meshes += 1
            self._announce(estimate.budget.total)
            yield estimate
            marking = self._for_outputs(estimate, self._marking(estimate))
            if marking is None or not self._refine(marking):
                return
            self._checkpoint()

    def _refine(self, marking: Marking) -> bool:
        """Returns whether any mesh has changed."""
        setup, known = self._setup, np.reshape(self._history.stretched, (-1, 2))
        wanted = np.concatenate([known, self._pool.reduce(np.concatenate, AdaptiveWorker.beyond_grading, marking)])
        before, after = (stretches(setup.layout, setup.exclusions, each)[:, :2] @ [1, 1j] for each in (known, wanted))
        new = np.setdiff1d(after, before).view(float).reshape(-1, 2)
        self._history.stretched += new.tolist()
        return self._pool.reduce(any, AdaptiveWorker.refine, marking, np.vstack([known, new]), new)

    def _balance(self) -> None:
        """Move subdomains from the ranks whose meshes have grown."""
        pool, ownership = self._pool, self._solution.ownership
        if pool.size == 1:
            return
        bounds = balanced(pool.reduce(np.concatenate, AdaptiveWorker.work).astype(float), ownership.bounds)
        if bounds is not ownership.bounds:
            self._solution.moved(bounds)
            pool.run(AdaptiveWorker.move, bounds)
            pool.run(AdaptiveWorker.stretch, np.reshape(self._history.stretched, (-1, 2)))

    def _start(self) -> None:
        if history := checkpoints.restore(self._solution, self._checkpoint_key()):
            self._history = history
            self._pool.run(AdaptiveWorker.stretch, np.reshape(history.stretched, (-1, 2)))
        else:
            spots = self._pool.reduce(joined, AdaptiveWorker.make_meshes)
            self._history.unresolved = [*self._setup.layout.unresolved, *spots]
            self._checkpoint()

    def _checkpoint_key(self) -> str:
        setup = self._setup
        first = f"of order {setup.order} from {setup.divisions.tolist()} on {setup.partition.shape}"
        return f"meshes {first} along {len(setup.mesher.curves.edges)} curves"

    def _checkpoint(self) -> None:
        checkpoints.save(self._solution, self._checkpoint_key(), self._history)

    def _unsolved(self) -> MeshEstimate:
        report = self._pool.reduce(merged, _keep_best)
        assert report is not None
        return MeshEstimate(Budget(math.inf, 0, 0, 0, 0), report)

    def _solve(self, by_walks: bool) -> MeshEstimate:
        steps = self._operator.use_walks() if by_walks else self._operator.use_direct()
        rounds = self._history.rounds
        tolerance = self._solver.nodal_tolerance(rounds[-1]["error"] if rounds else 0)
        for each in self._solver.rounds(tolerance):
            self._record(tolerance, steps, each.error, each.variance)
            steps = 0
            if len(rounds) == 1 and self._history.control == "residual":
                self._progress.line(f"round  1: nodal error {each.error:.1e}, {self._steps():.1e} steps")
        return self._solver.estimate(tolerance, rounds[-1]["error"])

    def _for_outputs(self, estimate: MeshEstimate, marking: Marking | None) -> Marking | None:
        """The `marking`, with the elements that keep outputs from their tolerances."""
        missed, excesses = (
            [each.excess > 1 and each.error > 3 * each.floor for each in estimate.outputs],
            self._history.excesses,
        )
        if not any(missed) or not math.isfinite(estimate.budget.total) or self._history.meshes >= _MOST_MESHES:
            return marking
        if marking is None:
            excesses.append(max(each.excess for each, chosen in zip(estimate.outputs, missed, strict=True) if chosen))
            if len(excesses) > _PATIENCE and excesses[-1] > excesses[-1 - _PATIENCE] / 2:
                return None
            marking = Marking.of(
                estimate.report, math.inf, excesses[-1] * (estimate.budget.quadrature > estimate.budget.elements / 10)
            )
        weights = [
            each.weights * chosen / (each.output.tolerance or 1)
            for each, chosen in zip(estimate.outputs, missed, strict=True)
        ]
        return marking.for_outputs(self._pool.reduce(max, AdaptiveWorker.weigh_outputs, np.nan_to_num(weights)))

    def _marking(self, estimate: MeshEstimate) -> Marking | None:
        """Which elements to refine next, or None if the solve is at its end."""
        budget, report = estimate.budget, estimate.report
        stuck = budget.interpolation + report.stuck + budget.quadrature * (report.stuck_mass > 10 * report.mass)
        goal = max(self._setup.tolerance, 3 * budget.rounding, 1.5 * stuck)
        if not goal < budget.total < math.inf or self._history.meshes >= _MOST_MESHES:
            return None
        if budget.rounding > max(self._setup.tolerance, _HOPELESS * report.largest_value):
            return None
        if (refinable := max(budget.elements, budget.quadrature)) < _SMALL_SHARE * goal:
            return None
        least = min(max(_REFINED_SHARE * goal, _SMALL_SHARE * budget.total), refinable)
        return Marking.of(
            report,
            goal if budget.elements >= least else math.inf,
            budget.quadrature / goal * (budget.quadrature >= least),
        )


def _keep_best(worker: AdaptiveWorker) -> ErrorReport | None:
    """Solve the subdomains with the nodal values of the last solve that ended."""
    reports = [worker.subdomains[k].solve_alone(worker.values[k], worker.setup.exclusions) for k in worker.halo.own]
    return ErrorReport.of_all(reports) if reports else None
