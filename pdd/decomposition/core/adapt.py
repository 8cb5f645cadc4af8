"""The adaptive loop, for any discretisation: solve, estimate the error, and stop or refine.

- A *field* is the solution u of an elliptic problem, on a domain that is cut into subdomains.
- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- A *walk* is one simulated path of the equation's diffusion. Walks serve to precondition the rounds.
- A *worker* holds the subdomains of one MPI rank, which are that rank's *own*. Rank 0 directs all the workers.
- The *journal* is the run's store of checkpoints.
- The *control* says what preconditions the rounds: "residual" for walks, or "direct" for a direct solve.
"""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from pdd.decomposition.core.budget import Estimate, explain_miss
from pdd.decomposition.core.checkpoints import Checkpoints
from pdd.decomposition.core.correction import InterfaceSolver
from pdd.decomposition.core.discretisation import EXPECTED_GAIN, Discretisation
from pdd.decomposition.core.steady import solve_linear
from pdd.decomposition.core.stopping import StoppingRule
from pdd.decomposition.core.summary import Outcome
from pdd.decomposition.core.walks import UnusableWalks
from pdd.decomposition.rounds.gcr import StalledRounds
from pdd.decomposition.subdomains.worker import SOLUTION, AdaptiveWorker
from pdd.progress import Progress, counted
from pdd.sampling.ownership import balanced
from solvers.arrays import Floats

_STALLED = (
    "the rounds stalled. A positive c near an eigenvalue can cause that, as can a very strong drift, "
    "a strong anisotropy oblique to the axes, or a k that changes steeply; try other subdomains"
)


class AdaptiveSolver:
    """Rank 0's driver of a field. It begins from the journal's checkpoint, if the pool has one that fits.

    The rounds take their corrections from random walks wherever those can serve, and else from a direct solve.
    """

    def __init__(self, discretisation: Discretisation, progress: Progress) -> None:
        self._discretisation = discretisation
        self._field = discretisation.field
        self._setup = discretisation.field.setup
        self._progress = progress
        self._checkpoints = Checkpoints(discretisation)
        self._history = self._checkpoints.resume_or_start()
        self._failure: str | None = None  # why a mesh could not be solved

    def adapt(self) -> Iterator[Estimate]:
        """Solve on finer and finer meshes until the tolerances are met, or refinement cannot help. Yield each error."""
        rule = StoppingRule(self._setup.tolerance)
        while True:
            self._share_out()
            estimate = self._solve_mesh()
            self._history.meshes += 1
            unknowns = self._field.sizes().unknowns
            self._announce(estimate.budget.total, unknowns)
            yield estimate
            goal = None if self._failure else rule.next_goal(estimate, unknowns, self._history)
            if goal is None or not self._discretisation.refine(estimate, goal):
                return
            self._checkpoints.between_meshes(self._history)

    def run(self) -> Outcome:
        """Adapt to the end, and return what the summary reports. The solution stays with the workers."""
        *_, estimate = self.adapt()
        history = self._history
        method = {"control": history.control}
        if history.reason:
            method["reason"] = history.reason
        details: dict[str, Any] = {"method": method, "meshes": history.meshes}
        if estimate.outputs:
            details["outputs"] = {
                output.output.name: {"value": output.value, "error": output.error} for output in estimate.outputs
            }
        details["gradient_errors"] = self._field.evaluate(_gradient_errors, self._setup.probes).tolist()
        own_details, arrays = self._discretisation.finish()
        return Outcome(
            budget=estimate.budget,
            cause=self._failure or explain_miss(estimate, self._setup.tolerance, self._discretisation.limit),
            rounds=history.rounds,
            steps=history.steps,
            details=details | own_details,
            warnings=estimate.warnings,
            arrays=arrays,
        )

    def plan(self) -> dict[str, Any]:
        """Forecast the run by solving its first mesh, and return the entries that `pdd plan` reports.

        Each further mesh is taken to cost as much as the first, and to divide the error by a fixed factor.
        """
        begun = time.perf_counter()
        error = next(self.adapt()).budget.total
        seconds = time.perf_counter() - begun
        steps = self._history.steps
        meshes = 1
        if self._setup.tolerance < error < math.inf:
            meshes += math.ceil(math.log(error / self._setup.tolerance, EXPECTED_GAIN))
        note = "each row is the rounds on one mesh; refinement can add to this, several times over for sharp features"
        return {
            "rounds": [{"predicted_error": error / EXPECTED_GAIN**k, "predicted_steps": steps} for k in range(meshes)],
            "pilot_steps": steps,
            "steps": steps * meshes,
            "seconds": seconds * meshes * self._field.pool.size,
            "note": self._failure or note,
        }

    def _share_out(self) -> None:
        """Move subdomains away from the ranks whose meshes have grown the most."""
        field = self._field
        if field.pool.size == 1:
            return
        bounds = balanced(field.pool.reduce(np.concatenate, _work), field.ownership.bounds)
        if not np.array_equal(bounds, field.ownership.bounds):
            field.move(bounds)

    def _solve_mesh(self) -> Estimate:
        """Solve on the present mesh and estimate the error. If walks cannot serve, change to the direct solve."""
        history = self._history
        checkpoints = self._checkpoints
        solver = InterfaceSolver(self._field, history, self._progress, checkpoints.log, checkpoints.between_rounds)
        if history.control == "residual":
            reason = self._discretisation.against_walks()
            try:
                if reason is None:
                    return self._solve_and_estimate(solver, by_walks=True)
            except UnusableWalks as unusable:
                reason = f"the walks would be too long, as {unusable}"
            except StalledRounds:
                reason = f"the rounds on the walks stalled, after {len(history.rounds)} in all"
            if self._setup.request.method.walks_required:
                advice = 'leave method.control out, or use "direct", which needs no walks'
                return self._give_up(solver, f"{reason}; {advice}")
            history.control = "direct"
            history.reason = reason
            self._progress.line(f'changing to control = "direct": {reason}')
        try:
            return self._solve_and_estimate(solver, by_walks=False)
        except StalledRounds:
            return self._give_up(solver, _STALLED)

    def _solve_and_estimate(self, solver: InterfaceSolver, by_walks: bool) -> Estimate:
        """Factor the present mesh, solve on it with or without walks, and return the estimated error."""
        discretisation = self._discretisation
        tolerance = discretisation.nodal_tolerance(self._expected_error())
        solver.limits = discretisation.limits(by_walks)
        discretisation.factor(solver, tolerance, by_walks)
        nodes = solve_linear(solver, SOLUTION, tolerance)
        return discretisation.estimate(solver, tolerance, nodes)

    def _expected_error(self) -> float:
        """Return the least error that the present mesh is likely to have, or 0 if it is the first."""
        history = self._history
        earlier = [entry["error"] for entry in history.rounds if entry["mesh"] <= history.meshes]
        return earlier[-1] / EXPECTED_GAIN**2 if earlier else 0.0

    def _give_up(self, solver: InterfaceSolver, cause: str) -> Estimate:
        """End the run for this `cause`, with the solution of the mesh before if that can be had."""
        self._failure = cause
        if self._discretisation.step_back():
            with suppress(StalledRounds):
                return self._solve_and_estimate(solver, by_walks=False)
        if not self._history.rounds:
            self._history.add_round(self._setup.tolerance, error=math.inf, variance=0.0)
        return self._discretisation.unsolved(solver)

    def _announce(self, error: float, unknowns: int) -> None:
        """Tell the user of a mesh's `error`, and put that in its last round in place of the error of the nodes."""
        history = self._history
        tolerance = self._setup.tolerance
        history.rounds[-1]["error"] = error
        walks = f" after {counted(len(history.rounds), 'round')}, {history.steps:.1e} steps" if history.steps else ""
        self._progress.line(f"mesh {history.meshes:2}: error {error:.1e}{walks}, {unknowns:,} unknowns")
        largest = max(entry["error"] for entry in history.rounds)
        share_done = 0.0
        if error <= tolerance:
            share_done = 1.0
        elif error < largest < math.inf:
            share_done = math.log(largest / error) / math.log(largest / tolerance)
        self._progress.advance(share_done, f"error {error:.1e}")


def _work(worker: AdaptiveWorker) -> Floats:
    """Return the cost of the next mesh in each of the worker's own subdomains."""
    return np.array([worker.work(number) for number in worker.halo.own], dtype=float)


def _gradient_errors(worker: AdaptiveWorker, number: int, local_points: Floats) -> Floats:
    return worker.gradient_errors(number, local_points)
