"""The adaptive finite element solve of one subdomain."""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.elliptic.fem import DirichletSolver
from solvers.fem.element import ORDER, lagrange, transfer
from solvers.fem.functions import Elements, FEFunction
from solvers.geometry.meshes import ON_BOUNDARY, SubdomainMesh
from solvers.geometry.quadtree import Quadtree
from solvers.interfaces.skeleton import Trace, TraceSampler
from solvers.problems.equation import Equation
from solvers.problems.jumps import Jumps

MOST_ELEMENTS = 6000  # in one subdomain: about 300 MB
_SMALLEST_ELEMENT = 2.0**-28
_LEVELS_AT_ONCE = 8
_CHECK_ORDER = ORDER - 2
# No element is wider than this many leaves. The leaves find narrow data, and their fit cannot beat its mesh.
_LEAVES_PER_ELEMENT = 1.5


@dataclass(frozen=True)
class MeshReport:
    """`error` is the largest estimate, at `worst`. `reducible` leaves out elements that can be refined no further."""

    error: float
    reducible: float
    worst: Floats
    elements: int
    unknowns: int
    factorisations: int
    largest_value: float


class _Discretisation:
    """A solver with its boundary data in place, waiting for the interfaces' values."""

    def __init__(self, equation: Equation, mesh: SubdomainMesh, elements: Elements, order: int) -> None:
        self.solver = solver = DirichletSolver(equation, mesh, elements, lagrange(order))
        self._values = np.zeros(len(solver.points))
        outer = solver.sides == ON_BOUNDARY
        if outer.any():
            self._values[outer] = equation.boundary_values(
                equation.domain.project(solver.points[outer]), solver.conditions[outer]
            )
        self._sides = {side: np.flatnonzero(solver.sides == side) for side in range(4)}
        self._samplers = {side: TraceSampler(solver.points[at, 1 - side // 2]) for side, at in self._sides.items()}

    def solve(self, traces: dict[int, Trace]) -> Floats:
        for side, trace in traces.items():
            self._values[self._sides[side]] = self._samplers[side](trace)
        return self.solver.solve(self._values)


class Subdomain:
    """Keeps its mesh and factorisations between rounds; they change only when the mesh must."""

    piece: FEFunction

    def __init__(self, equation: Equation, tree: Quadtree, number: int, jumps: Jumps) -> None:
        self._equation, self._tree, self._jumps = equation, tree, jumps
        self._mesh = SubdomainMesh.coarse(equation.domain, tree.partition.cells[number], 2 * tree.roots)
        self._singular = self._mesh.vertices_at(equation.boundary.singular_points())
        self._factored: SubdomainMesh | None = None
        self._factorisations = 0

    def follow_tree(self) -> None:
        """Refine the mesh wherever the quadtree is finer."""
        while len(self._mesh.corners) < MOST_ELEMENTS:
            corners = self._mesh.corners
            probes = 0.8 * corners + 0.2 * corners.mean(axis=1, keepdims=True)
            sizes = self._tree.sizes_at(probes.reshape(-1, 2)).reshape(-1, 3).min(axis=1)
            if not (marked := self._mesh.diameters > _LEAVES_PER_ELEMENT * sizes).any():
                return
            self._mesh = self._mesh.refined(marked)

    def solve(self, traces: dict[int, Trace], accuracy: float) -> MeshReport:
        """Solve with the `traces` of each side, refining until the estimated error is under `accuracy`."""
        while True:
            if self._factored is not self._mesh:
                self._factor()
            values = self._main.solve(traces)
            errors, local = _estimate(values, self._check.solve(traces), self._weights)
            open_ = (self._mesh.diameters > _SMALLEST_ELEMENT) & (len(values) < MOST_ELEMENTS)
            marked = _mark(errors, local, open_, accuracy)
            if not marked.any():
                break
            self._refine(marked, local * open_ / accuracy)
        self.piece = FEFunction(self._elements, values)
        return MeshReport(
            error=float(errors.max()),
            reducible=min(float(errors.max()), accuracy),
            worst=self._mesh.corners[errors.argmax()].mean(axis=0),
            elements=len(values),
            unknowns=self._main.solver.unknowns,
            factorisations=self._factorisations,
            largest_value=float(np.abs(values).max()),
        )

    def _refine(self, marked: Mask, excess: Floats) -> None:
        """At a singular point the error at best halves with the size, so several levels need only one factorisation.

        `excess` is each element's error over the accuracy wanted.
        """
        at_vertices = np.zeros(self._mesh.mesh.nvertices)
        np.maximum.at(at_vertices, self._mesh.mesh.t, np.broadcast_to(excess, self._mesh.mesh.t.shape))
        self._mesh = self._mesh.refined(marked)
        for level in range(2, _LEVELS_AT_ONCE + 1):
            vertices = self._singular[at_vertices[self._singular] > 2**level]
            again = np.isin(self._mesh.mesh.t, vertices).any(axis=0) & (self._mesh.diameters > _SMALLEST_ELEMENT)
            if not again.any() or len(again) >= MOST_ELEMENTS:
                return
            self._mesh = self._mesh.refined(again)

    def _factor(self) -> None:
        self._elements = Elements.of(self._mesh)
        self._main, self._check = (
            _Discretisation(self._equation, self._mesh, self._elements, order) for order in (ORDER, _CHECK_ORDER)
        )
        self._weights = self._jumps.weights(self._mesh.corners)
        self._factored = self._mesh
        self._factorisations += 1


def _estimate(values: Floats, check: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each element's error, and the part of it that arises there rather than spreading from elsewhere.

    The difference from the solve two orders lower is about that solve's error. Ours is smaller by the rate at which
    two orders gain accuracy in the element: a lot where the solution is smooth, and hardly at all at a singularity.
    """

    def beyond(order: int, function: Floats) -> Floats:
        return np.abs(function - function @ transfer(ORDER, order) @ transfer(order, ORDER)).max(axis=1)

    difference = values - check @ transfer(_CHECK_ORDER, ORDER)
    local = beyond(1, difference) * weights
    rate = local / weights / np.maximum(beyond(_CHECK_ORDER - 2, values), np.finfo(float).tiny)
    factor = np.clip(3 * rate, 0.04, 1.5)
    spread = np.abs(difference[:, :3]).max(axis=1) * weights
    worst = int(np.argmax(local * factor))
    return np.maximum(local * factor, spread * factor[worst]), local * factor


def _mark(errors: Floats, local: Floats, open_: Mask, accuracy: float) -> Mask:
    """The largest local errors first: an unresolved layer spoils the estimates everywhere else."""
    largest = local[open_].max(initial=0)
    stuck = local[~open_].max(initial=0) > accuracy
    if (largest if stuck else errors.max()) <= accuracy:
        return np.zeros_like(open_)
    return open_ & (local > np.clip(0.3 * accuracy, 0.03 * largest, 0.5 * largest))
