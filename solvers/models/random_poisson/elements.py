"""The finite elements of `random-poisson`, which treat its series as the random fields of an elliptic problem."""

import math

import numpy as np

from solvers.arrays import Floats
from solvers.fem.batched import system
from solvers.fem.batched.space import Draws
from solvers.geometry.domains import Box
from solvers.geometry.edge_search import nearest_edges
from solvers.geometry.meshing.mesher import Mesher
from solvers.geometry.partition import Partition
from solvers.kernels.lanes import QUAD
from solvers.problems.elliptic import Dirichlet, Elliptic
from solvers.problems.plane.layout import Layout
from solvers.problems.random.equation import RandomElliptic, RandomEquation
from solvers.problems.random.inputs import GaussianField

KERNELS = (nearest_edges, *system.KERNELS)


class SeriesOnMesh:
    """Solves div(a grad u) = f on (0, pi)^2 with u = 0 on the boundary, by quadratic triangles.

    Args:
        modes: The series of f and of log a have so many terms each way. The mesh has twice as many cells each way.
        points: Where u is wanted, (points, 2).
        random_diffusion: Whether log a is a series. Otherwise a = 1.
    """

    def __init__(self, modes: int, points: Floats, random_diffusion: bool) -> None:
        square = Box((0, 0), (math.pi, math.pi))
        problem = Elliptic(square, k="exp(g)" if random_diffusion else 1, f="s", boundary=Dirichlet(0))
        # This only declares g and s to be fields. Its law plays no part, because `solve` gives their values.
        placeholder = GaussianField("gaussian", length=1)
        random_equation = RandomEquation(RandomElliptic(problem, {"g": placeholder, "s": placeholder}))
        equation = random_equation.typical

        cells = 2 * modes
        one_subdomain = Partition(equation.domain, (1, 1), [])
        mesher = Mesher(one_subdomain, np.full(2, cells), Layout(equation, 1, 1, []).curves)
        self._system = system.BatchedSystem(random_equation, mesher.mesh(0))
        space = self._system.space
        self._probes = space.located(equation.frame.local(points))

        # The nodes, at corners and midpoints, lie on a lattice of half cells, where a series is a tensor product.
        intervals = 2 * cells
        nodes = equation.frame.physical(space.nodes)
        self._lattice_x, self._lattice_y = np.rint(nodes.T / math.pi * intervals).astype(int)
        phases = np.outer(np.linspace(0, math.pi, intervals + 1), np.arange(1, modes + 1))
        self._sines = np.sin(phases)
        self._cosines = np.cos(phases)

    def solve(self, source: Floats, log_a: Floats | None) -> Floats:
        """Return u at the points, (points, samples), from the coefficients (modes, modes, samples) of f and log a."""
        count = source.shape[2]
        padding = -count % QUAD  # the batched solver takes whole groups of QUAD samples
        fields = {"s": self._at_nodes(source, self._sines, padding)}
        if log_a is not None:
            fields["g"] = self._at_nodes(log_a, self._cosines, padding)
        solution = self._system.solve(Draws(count + padding, {}, fields))
        return self._probes.values(solution.values)[:, :count]

    def _at_nodes(self, coefficients: Floats, waves: Floats, padding: int) -> Floats:
        """Sum a series at the nodes, (nodes, samples + padding). `waves` is (lattice lines, modes)."""
        padded = np.pad(coefficients, ((0, 0), (0, 0), (0, padding)))
        on_lattice = waves @ np.tensordot(waves, padded, 1)
        return on_lattice[self._lattice_x, self._lattice_y]
