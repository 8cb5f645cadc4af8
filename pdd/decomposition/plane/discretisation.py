"""Triangles as a `Discretisation`: rank 0's side of their factors, corrections, error and refinement.

- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- A *walk* is one simulated path of the equation's diffusion. Walks serve to precondition the rounds.
- A *worker* holds the subdomains of one MPI rank, which are that rank's *own*. Rank 0 directs all the workers.
- An *output* is a flux, an integral or an average of u that the user has asked for.
- A *stretched* element has a basis that is warped toward a corner at which u is singular.
- To *grade* a mesh is to refine it again and again toward a point.
"""

import math
from typing import Any

import numpy as np

from pdd.decomposition.core.adapt import AdaptiveSolver
from pdd.decomposition.core.budget import Estimate
from pdd.decomposition.core.correction import InterfaceSolver
from pdd.decomposition.core.discretisation import Discretisation
from pdd.decomposition.core.job import FieldMethod
from pdd.decomposition.core.stopping import STOPPING, Goal
from pdd.decomposition.core.walks import UnusableWalks, Walked, ruled_out, walk_limits
from pdd.decomposition.plane.causes import mesh_limit
from pdd.decomposition.plane.estimates import PlaneReport, estimate_error, tightening
from pdd.decomposition.plane.outputs import OutputWeights
from pdd.decomposition.plane.pictures import picture_arrays
from pdd.decomposition.plane.setup import PlaneSetup, are_among
from pdd.decomposition.plane.worker import PlaneWorker
from pdd.decomposition.subdomains.distributed import DistributedField
from pdd.sampling.pool import added, joined
from solvers.arrays import Floats
from solvers.fem.adaptivity.marking import Marking
from solvers.geometry.edge_search import nearest_edges
from solvers.interfaces.skeleton import Skeleton
from solvers.walks.endings import LITTLE_ABSORPTION

# A part of the error is refined for if it is this share of the goal; and, for the outputs alone, the quadrature is if
# it is the second share of the elements' error. Both were chosen by trial.
_REFINED_SHARE = 0.25
_QUADRATURE_SHARE = 0.1


class Triangles(Discretisation):
    """The meshes of a field in the plane. Each subdomain is refined on its own, and then matched to its neighbours."""

    def __init__(self, field: DistributedField) -> None:
        super().__init__(field)
        assert isinstance(field.setup, PlaneSetup)
        self._setup: PlaneSetup = field.setup
        self._unresolved: list[str] = []  # a message for each feature of the data that no mesh follows
        self._stretched: Floats = np.empty((0, 2))  # the singular points at which grading has fallen short

    @property
    def checkpoint_key(self) -> str:
        setup = self._setup
        first = f"of order {setup.order} from {setup.divisions.tolist()} on {setup.partition.shape}"
        return f"meshes {first} along {len(setup.mesher.curves.edges)} curves"

    def against_walks(self) -> str | None:
        """Return why walks cannot serve this problem, as a clause, or None if they are worth trying."""
        setup = self._setup
        limits = walk_limits(setup.request.method)
        reason = ruled_out(setup.amplifies, setup.floats, bool(setup.equation.periodic))
        if reason:
            return reason
        jump = setup.layout.diffusion_jump
        if jump and not limits.allows_jump(jump[0]):
            return f"k jumps by a factor of {jump[0]:.3g}, and the walks' length and variance grow with that"
        if setup.contrast > limits.largest_contrast:
            return f"the diffusion varies by a factor of {setup.contrast:.1e}, and the walks' variance grows with that"
        return None

    def start(self) -> None:
        self._unresolved = [*self._setup.layout.unresolved, *self.pool.reduce(joined, _make_meshes)]

    def state(self) -> dict[str, Any]:
        return {"unresolved": self._unresolved, "stretched": self._stretched.tolist()}

    def restore(self, state: dict[str, Any]) -> None:
        self._unresolved = state["unresolved"]
        self._stretched = np.reshape(state["stretched"], (-1, 2))
        self.pool.run(PlaneWorker.stretch, self._stretched)

    def nodal_tolerance(self, expected_error: float) -> float:
        """Return the tolerance for the rounds on the next mesh. It is tighter than the default if there are outputs."""
        if any(output.tolerance for output in self._setup.outputs):  # which may be far tighter than that on u
            expected_error = 0
        return tightening(self._setup) ** 2 * super().nodal_tolerance(expected_error)

    def factor(self, solver: InterfaceSolver, tolerance: float, by_walks: bool) -> None:
        """Match the meshes on the interfaces, factor them, and set up the rounds, `by_walks` or with a direct solve.

        The factors and the walks of whatever the last refinement has not touched are kept. Raises UnusableWalks.
        """
        pool = self.pool
        while pool.reduce(any, PlaneWorker.match_edges):
            pass
        pool.run(PlaneWorker.factor)
        if not by_walks:
            pool.run(PlaneWorker.use_direct)
            return
        walked = pool.reduce(Walked.of_all, PlaneWorker.walk)
        if walked.trap:
            raise UnusableWalks(walked.trap)
        if pool.reduce(any, PlaneWorker.use_walks):
            raise UnusableWalks(LITTLE_ABSORPTION)
        solver.history.unreported_steps += walked.steps

    def estimate(self, solver: InterfaceSolver, tolerance: float, nodes: float) -> Estimate:
        """Estimate the error of the solution, once rounds to this `tolerance` have left an error of `nodes`."""
        return estimate_error(self._setup, solver, tolerance, nodes, self._unresolved)

    def unsolved(self, solver: InterfaceSolver) -> Estimate:
        """Solve each subdomain alone, with the interface values so far. Return an estimate with an infinite error."""
        self.factor(solver, self._setup.tolerance, by_walks=False)
        return super().unsolved(solver)

    def limit(self, estimate: Estimate) -> str:
        """Return the words for what has kept the meshes from the tolerance, and what might help."""
        return mesh_limit(self._setup, estimate.report.errors, estimate)

    def refine(self, estimate: Estimate, goal: Goal) -> bool:
        """Refine, grade and stretch the elements toward the `goal`. Return whether any mesh has changed."""
        marking = _marking(estimate, goal)
        if any(goal.outputs):
            marking = marking.for_outputs(self.pool.reduce(max, _weigh_outputs, _output_weights(estimate, goal)))
        # Where grading falls short the elements are stretched, if the point can have that and does not have it yet.
        beyond_grading = self.pool.reduce(np.concatenate, PlaneWorker.beyond_grading, marking)
        before = self._setup.stretches(self._stretched)[:, :2]
        after = self._setup.stretches(np.vstack([self._stretched, beyond_grading]))[:, :2]
        new = np.unique(after[~are_among(after, before)], axis=0)
        self._stretched = np.vstack([self._stretched, new])
        return self.pool.reduce(any, PlaneWorker.refine, marking, self._stretched, new)

    def finish(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        """Return the summary's entries `nodes` and `order`, and the result's arrays that rank 0 holds."""
        setup = self._setup
        arrays = picture_arrays(setup, self.field)
        count = setup.request.method.nodes_per_interface
        if setup.request.nodal and count:  # u is reported at the nodes that were asked for, and not at the mesh's
            skeleton = Skeleton.whole(setup.partition, count + 2)
            arrays["nodes"] = setup.equation.frame.physical(skeleton.points[skeleton.free_nodes(setup.equation)])
            arrays["nodal_values"] = self.field.values(arrays["nodes"])
            nodes = len(arrays["nodes"])
        else:
            nodes = self.pool.reduce(added, PlaneWorker.report_nodes)
        return {"nodes": nodes, "order": setup.order}, arrays


def _marking(estimate: Estimate, goal: Goal) -> Marking:
    """Return which elements to refine for their own errors and their quadrature, apart from the outputs.

    A tolerance of infinity marks no element for its own error, and an excess of 0 marks none for its quadrature.
    """
    budget = estimate.budget
    report: PlaneReport = estimate.report
    if goal.error is None:
        quadrature_matters = budget.quadrature > _QUADRATURE_SHARE * budget.elements
        return Marking.of(report.errors, tolerance=math.inf, excess=goal.excess if quadrature_matters else 0)
    # A part is left alone if it is small beside the goal or beside the whole error; but the larger of the two never is.
    least = max(_REFINED_SHARE * goal.error, STOPPING.least_refinable_share * budget.total)
    least = min(least, max(budget.elements, budget.quadrature))
    return Marking.of(
        report.errors,
        tolerance=goal.error if budget.elements >= least else math.inf,
        excess=budget.quadrature / goal.error if budget.quadrature >= least else 0,
    )


def _output_weights(estimate: Estimate, goal: Goal) -> dict[str, OutputWeights]:
    """Return the weights of each output that is to be refined for, by name. Its change is shared out by energy."""
    report: PlaneReport = estimate.report
    weights = {}
    for output, is_wanted in zip(estimate.outputs, goal.outputs, strict=True):
        tolerance = output.output.tolerance
        if is_wanted and tolerance:
            per_energy = float(np.nan_to_num(report.change_per_energy * output.change / tolerance))
            weights[output.output.name] = OutputWeights(doubts=1 / (output.divisor * tolerance), energy=per_energy)
    return weights


def _make_meshes(worker: PlaneWorker) -> list[str]:
    """Make the worker's first meshes. Return a message for each feature of the data that they cannot follow."""
    return worker.make_meshes().unresolved


def _weigh_outputs(worker: PlaneWorker, weights: dict[str, OutputWeights]) -> float:
    """Give each own element its part in the outputs' errors. Return the largest among those that can be refined."""
    return max((outputs.weigh(weights) for outputs in worker.outputs.values()), default=0.0)


TRIANGLES = FieldMethod(
    setup_kernels=[nearest_edges],
    make_setup=PlaneSetup,
    make_worker=PlaneWorker,
    make_driver=lambda field, progress, _watch: AdaptiveSolver(Triangles(field), progress),
)
