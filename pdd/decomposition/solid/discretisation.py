"""Boxes as a `Discretisation`: rank 0's side of their factors, their corrections, their error and their refinement.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- A *walk* is one simulated path of the equation's diffusion. Walks serve to precondition the rounds.
- The *check* is the solution on the same mesh at a lower order. Their difference shows the error.
- An *output* is a flux, an integral or an average of u that the user has asked for.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdd.decomposition.core.adapt import AdaptiveSolver
from pdd.decomposition.core.budget import ADVICE, Estimate
from pdd.decomposition.core.correction import InterfaceSolver
from pdd.decomposition.core.discretisation import EXPECTED_GAIN, Discretisation
from pdd.decomposition.core.job import FieldMethod
from pdd.decomposition.core.stopping import Goal
from pdd.decomposition.core.walks import UnusableWalks, Walked, ruled_out, walk_limits
from pdd.decomposition.rounds.gcr import RoundLimits
from pdd.decomposition.solid.estimates import ACCURACY, Imbalance, estimate_error, solve_check
from pdd.decomposition.solid.setup import BYTES_PER_UNKNOWN, SolidSetup
from pdd.decomposition.solid.slices import slice_arrays
from pdd.decomposition.solid.worker import SolidWorker
from pdd.decomposition.subdomains.distributed import DistributedField
from pdd.decomposition.subdomains.memory import available_memory, shortfall
from pdd.decomposition.subdomains.worker import CHECK, SOLUTION
from pdd.sampling.pool import added
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.fem.hexahedra.lines import Line
from solvers.fem.hexahedra.marking import CHECK_ORDERS, SMALLEST, Mesh, refined
from solvers.fem.hexahedra.sizing import Scales
from solvers.walks.endings import LITTLE_ABSORPTION


@dataclass(frozen=True)
class BoxPolicy:
    """The limits of the rounds and of the meshes on boxes. All of these were chosen by trial."""

    # Even without walks the corrections are not exact here, so the jump has this many rounds to fall tenfold.
    direct_patience: int = 100
    # More directions than this lose their orthogonality beside a good conductor.
    most_directions: int = 32
    # One solve cuts the error by no more than this, as the rounds' own residual then drifts from the true one.
    precision: float = 1e-9

    # A mesh may have so many unknowns in all, or the second number for each box, whichever is more.
    most_unknowns: float = 2e7
    most_unknowns_per_box: float = 2e4
    # Where boxes are not separable their inner unknowns join the rounds, and each takes this many times the memory.
    inseparable_cost: float = 4.0
    # A box's lines may have so many nodes, as their dense matrices cost the cube of that.
    most_on_a_line: int = 200
    # No element is narrower than so many spacings of the floating-point numbers at the domain's place.
    least_spacings: float = 1e4
    # Refinement for the outputs aims to lower the error in u by this many times their excess.
    output_margin: float = 2.0


BOX_LIMITS = BoxPolicy()


class Boxes(Discretisation):
    """The mesh of a field on boxes. Rank 0 holds it, as it is only a few lines along each axis."""

    def __init__(self, field: DistributedField) -> None:
        super().__init__(field)
        assert isinstance(field.setup, SolidSetup)
        self._setup: SolidSetup = field.setup
        self._mesh: Mesh = self._setup.mesh
        self._last_mesh: Mesh = []
        self._aim = self._setup.tolerance  # the error in u to aim at: the tolerance, or less once an output needs that
        self._is_separable = True
        self._imbalance_of_check = Imbalance()
        self._too_large: str | None = None  # why the mesh could not be refined, if its size was the reason

    @property
    def checkpoint_key(self) -> str:
        return f"solid on {self._setup.partition.shape} from {self._setup.unknowns(self._setup.mesh)}"

    def against_walks(self) -> str | None:
        """Return why walks cannot serve this problem, as a clause, or None if they are worth trying."""
        grid = self._setup.partition
        scales = Scales.of(self._setup.layout)
        limits = walk_limits(self._setup.request.method)
        reason = ruled_out(bool(scales.c.max() > 0), self._setup.floats, bool(grid.periodic))
        if reason:
            return reason
        jump = self._largest_ratio_across_interfaces(scales.diffusion)
        if not limits.allows_jump(jump):
            return (
                f"k changes by a factor of {jump:.3g} between two subdomains, and the walks' variance grows with that"
            )
        ratio = self._largest_ratio_across_interfaces(np.ptp(grid.cells, axis=1))
        if ratio > limits.most_uneven:
            return f"a subdomain is {ratio:.3g} times as thick as the next, and the walks' variance grows with that"
        return None

    def _largest_ratio_across_interfaces(self, values: Floats) -> float:
        """Return the largest ratio of some `values` (boxes, 3) in two boxes that meet across the value's axis."""
        neighbours = self._setup.partition.neighbours
        boxes, axes, ends = np.nonzero(neighbours >= 0)
        return float((values[boxes, axes] / values[neighbours[boxes, axes, ends], axes]).max(initial=1))

    def start(self) -> None:
        """Refuse a first mesh that is too large. The set-up has made that mesh already."""
        if self._exceeds_limits(self._mesh):
            raise InputError(
                "domain",
                f"needs {self._setup.unknowns(self._mesh):,} unknowns on its first mesh, to follow its thin parts and "
                "narrow data; leave out or widen the thinnest, or solve a part of it",
            )

    def state(self) -> dict[str, Any]:
        return {"mesh": _mesh_as_json(self._mesh), "last_mesh": _mesh_as_json(self._last_mesh), "aim": self._aim}

    def restore(self, state: dict[str, Any]) -> None:
        self._aim = state["aim"]
        self._move_to(_mesh_from_json(state["mesh"]), last_mesh=_mesh_from_json(state["last_mesh"]))

    def limits(self, by_walks: bool) -> RoundLimits:
        patience = walk_limits(self._setup.request.method).patience if by_walks else BOX_LIMITS.direct_patience
        return RoundLimits(patience, BOX_LIMITS.most_directions, BOX_LIMITS.precision)

    def nodal_tolerance(self, expected_error: float) -> float:
        tolerance = ACCURACY.nodal_share * max(self._aim, expected_error)
        return ACCURACY.output_share * tolerance if self._setup.outputs else tolerance

    def factor(self, solver: InterfaceSolver, tolerance: float, by_walks: bool) -> None:
        """Solve the check to this nodal `tolerance`, and then set up the solution's system with it as the guess.

        The rounds are preconditioned `by_walks`, or else by a direct coarse solve. Raises UnusableWalks or
        StalledRounds.
        """
        pool = self.pool
        pool.run(SolidWorker.factor, CHECK, CHECK_ORDERS)
        if by_walks:
            walked = pool.reduce(Walked.of_all, SolidWorker.walk)
            if walked.trap or pool.reduce(any, SolidWorker.factor_walks):
                raise UnusableWalks(walked.trap or LITTLE_ABSORPTION)
            solver.history.unreported_steps += walked.steps
        self._use_corrections(by_walks)
        self._imbalance_of_check = solve_check(solver, tolerance)
        pool.run(SolidWorker.factor, SOLUTION)
        self._is_separable = pool.reduce(all, SolidWorker.is_separable)
        self._use_corrections(by_walks)

    def _use_corrections(self, by_walks: bool) -> None:
        """Give the present system its preconditioner. The rounds minimise the energy if every box is definite."""
        self.pool.run(SolidWorker.use_corrections, by_walks, self.pool.reduce(all, SolidWorker.is_definite))

    def estimate(self, solver: InterfaceSolver, tolerance: float, nodes: float) -> Estimate:
        """Finish the solution to this nodal `tolerance`, and estimate its error. The error `nodes` is found anew."""
        return estimate_error(self._setup, solver, tolerance, self._imbalance_of_check)

    def step_back(self) -> bool:
        """Go back to the mesh before this one. Return whether there is one to go back to."""
        if not self._last_mesh:
            return False
        self._move_to(self._last_mesh, last_mesh=[])
        return True

    def unsolved(self, solver: InterfaceSolver) -> Estimate:
        """Solve each box alone, with the interface values so far. Return an estimate with an infinite error."""
        self.pool.run(_factor_unchecked)
        return super().unsolved(solver)

    def limit(self, estimate: Estimate) -> str:
        """Return the words for what has kept the mesh from the tolerance, and what might help."""
        error = f"about {estimate.budget.total:.0e}"
        if self._too_large:
            return f"the error near {estimate.worst} is {error}, and a finer mesh would {self._too_large}; {ADVICE}"
        return (
            f"the error near {estimate.worst} stops at {error}, as u is singular there, and the smallest elements are "
            f"{SMALLEST:.0e} of the domain; {ADVICE}"
        )

    def refine(self, estimate: Estimate, goal: Goal) -> bool:
        """Refine where the error in u arises, and return whether the mesh has changed.

        If only the outputs miss their tolerances, the error in u that is aimed at is lowered everywhere.
        """
        budget = estimate.budget
        if goal.error is None:
            gain = min(BOX_LIMITS.output_margin * goal.excess, EXPECTED_GAIN)
            self._aim = min(self._aim, max(budget.elements, budget.rounding)) / gain
        grid = self._setup.partition
        smallest = max(SMALLEST * grid.size, BOX_LIMITS.least_spacings * np.spacing(np.abs(grid.bounds).max()))
        # If the mesh for the whole way is too large, one for a small step may still fit.
        for aim in (max(self._aim, budget.rounding), max(2 * self._aim, budget.elements)):
            mesh = refined(self._mesh, estimate.report, aim, smallest)
            self._too_large = None if mesh is None else self._why_too_large(mesh)
            if mesh is None:
                return False
            if not self._too_large:
                self._move_to(mesh, last_mesh=self._mesh)
                return True
        return False

    def finish(self) -> tuple[dict[str, Any], dict[str, Floats]]:
        """Return the summary's entries `nodes` and `order`, and the slices from which the field is drawn."""
        order = max(max(line.orders) for lines in self._mesh for line in lines)
        details = {"nodes": self.pool.reduce(added, SolidWorker.report_nodes), "order": order}
        return details, slice_arrays(self._setup.partition, self.field)

    def _move_to(self, mesh: Mesh, last_mesh: Mesh) -> None:
        self._mesh = mesh
        self._last_mesh = last_mesh
        self.pool.run(SolidWorker.set_mesh, mesh)

    @property
    def _cost_of_an_unknown(self) -> float:
        """The memory of an unknown, over that in a separable box."""
        return 1.0 if self._is_separable else BOX_LIMITS.inseparable_cost

    def _exceeds_limits(self, mesh: Mesh) -> bool:
        in_all = BOX_LIMITS.most_unknowns / self._cost_of_an_unknown
        by_boxes = BOX_LIMITS.most_unknowns_per_box * len(self._setup.partition)
        longest_line = max(len(line) for lines in mesh for line in lines)
        return self._setup.unknowns(mesh) > max(in_all, by_boxes) or longest_line > BOX_LIMITS.most_on_a_line

    def _why_too_large(self, mesh: Mesh) -> str | None:
        """Return what a `mesh` would do that rules it out, as a phrase that follows "would", or None if it fits."""
        if self._exceeds_limits(mesh):
            return "be too large"
        needed = BYTES_PER_UNKNOWN * self._cost_of_an_unknown * self._setup.unknowns(mesh)
        lack = shortfall(needed, available_memory(self.pool))
        return f"need {lack}" if lack else None


def _factor_unchecked(worker: SolidWorker) -> None:
    """Make the iterate of the solution from the solution so far, with no check."""
    worker.checks = {}
    worker.factor(SOLUTION)


def _mesh_as_json(mesh: Mesh) -> list[list[Any]]:
    return [[dataclasses.astuple(line) for line in lines] for lines in mesh]


def _mesh_from_json(stored: list[list[Any]]) -> Mesh:
    return [[Line(low, high, tuple(breaks), tuple(orders)) for low, high, breaks, orders in lines] for lines in stored]


BOXES = FieldMethod(
    setup_kernels=[],
    make_setup=SolidSetup,
    make_worker=SolidWorker,
    make_driver=lambda field, progress, _watch: AdaptiveSolver(Boxes(field), progress),
)
