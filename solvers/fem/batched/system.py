"""The finite element system of a random equation on one mesh, and its solution for many samples at once.

terms.py makes the element matrices and loads. This file imposes the Dirichlet data, solves, and finds the fluxes.
Everything is in the equation's local units, and the unknown is u less the equation's offset. A *flux* is the integral
of n . a grad u, for the outward normal n.

- A *wall* is a part of the domain's boundary.
- *Draws* are the random inputs of some samples.
- The *offset* is a constant, a typical value of u. The subdomains solve for u less that.
- A node is *given* if Dirichlet data fix its value.
"""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.batched.halving import halve_elements
from solvers.fem.batched.solves import OwnFactors, SharedFactors, eliminate, substitute
from solvers.fem.batched.space import NO_DRAWS, NODES, Draws, Formulas, Sites, Space
from solvers.fem.batched.terms import InteriorOperator, RobinWalls, Sources
from solvers.fem.element import tabulate_modes
from solvers.fem.maps import invert_maps
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.problems.random.equation import RandomEquation

KERNELS = (tabulate_modes, invert_maps, halve_elements, eliminate, substitute)


@dataclass(frozen=True)
class Solutions:
    """The solutions of some samples.

    Attributes:
        values: u less the offset, (nodes, samples).
        residuals: The residual of the weak form at each given node, which is the flux there: (given nodes, samples).
        wall_fluxes: The flux through each wall that is not Dirichlet, (those walls, samples).
        negative: The number of negative pivots in each sample, which counts the eigenvalues that c has passed. It is
            left zero if all samples share one matrix.
    """

    values: Floats
    residuals: Floats
    wall_fluxes: Floats
    negative: Floats


class _Numbering:
    """Which nodes of a space are unknowns, and which are `given`. A periodic image shares the number of its original.

    Attributes:
        dofs: The unknown at each node of each element, or -1 where u is given: (elements, 6).
        rows: Each node's row in an array that holds the unknowns, and then the given values.
        bordering: The elements that have a given node.
        given_rows: For each node of those, 0 if it is an unknown, and else 1 + its index in `given`: (bordering, 6).
        to_given: The matrix that sums values at the nodes of the bordering elements onto the given nodes.
    """

    def __init__(self, space: Space, given: Integers) -> None:
        is_unknown = space.same == np.arange(len(space.nodes))
        is_unknown[given] = False
        unknown_count = is_unknown.sum()
        rows = np.full(len(space.nodes), -1)
        rows[is_unknown] = np.arange(unknown_count)
        rows[given] = unknown_count + np.arange(len(given))
        self.rows = rows[space.same]
        self.dofs = np.where(is_unknown[space.same], self.rows, -1)[space.dofs]
        self.bordering = np.flatnonzero((self.dofs < 0).any(axis=1))
        self.given_rows = np.maximum(self.rows[space.dofs[self.bordering]] - unknown_count + 1, 0)
        picking_rows = space.matrix(self.given_rows.reshape(-1, 1), np.ones(1))
        self.to_given = picking_rows.T[1 : len(given) + 1].tocsr()


class BatchedSystem:
    """The system of a random equation on a mesh.

    If u `floats`, so that any constant can be added to it, then one node is held at zero, and the mean is taken out
    after the solve.

    Attributes:
        space: The elements.
        dirichlet: Whether each wall of the space has Dirichlet data.
        given: The nodes at which u is given or held.
    """

    def __init__(self, random: RandomEquation, mesh: SubdomainMesh, floats: bool = False) -> None:
        equation = random.typical
        space = Space(equation, mesh)
        self.space = space
        self._floats = floats
        entries = equation.boundary.of_edges[space.wall_edges]
        self.dirichlet = equation.boundary.dirichlet[entries]

        # A node on two Dirichlet walls takes its value from the first.
        dirichlet_dofs = space.wall_dofs[self.dirichlet]
        self.given, firsts = np.unique(space.same[dirichlet_dofs], return_index=True)
        first_walls = firsts // dirichlet_dofs.shape[1]
        nodes = dirichlet_dofs.ravel()[firsts]
        sites = Sites(space, space.nodes[nodes], dofs=nodes[:, None], basis=np.ones(1))
        self._wall_values = Formulas(sites, [random.wall_value], entries[self.dirichlet][first_walls])
        if floats:  # the node to hold is a vertex of the stoutest element
            self.given = space.same[space.dofs[mesh.heights.argmax(), :1]]
        self._numbering = _Numbering(space, self.given)

        self._robin = None
        if not self.dirichlet.all():
            self._robin = RobinWalls(random, space, space.walls[~self.dirichlet], entries[~self.dirichlet])
        self._sources = Sources(random, space)
        self._operator = InteriorOperator(random, space)

        kappa, _ = random.robin
        self._shared_matrices: Floats | None = None
        self._factors: OwnFactors | SharedFactors
        if self._operator.is_random or random.is_random(kappa):
            centres = space.maps.corners.mean(axis=1)
            self._factors = OwnFactors(self._numbering.dofs, centres, self._operator.symmetric)
        else:
            self._shared_matrices = self._operator.matrices(NO_DRAWS)
            if self._robin is not None:
                self._robin.add_to_matrices(self._shared_matrices, self._robin.fixed_kappa())
            self._factors = SharedFactors(self._numbering.dofs, self._shared_matrices[..., 0])

    @property
    def shares_factors(self) -> bool:
        """Whether only the loads and the Dirichlet data are random, so that one factorisation serves every sample."""
        return self._shared_matrices is not None

    def solve(self, draws: Draws) -> Solutions:
        """Solve for these inputs. The number of samples must be a multiple of QUAD."""
        space = self.space
        numbering = self._numbering
        matrices = self._operator.matrices(draws) if self._shared_matrices is None else self._shared_matrices
        loads = self._sources.loads(draws)
        if self._robin is not None:
            robin_data = self._robin.data(draws)
            self._robin.add_to_loads(loads, robin_data.g)
            if not self.shares_factors:
                self._robin.add_to_matrices(matrices, robin_data.kappa)

        # The given values move to the right-hand side, in the elements that have any.
        zero_and_given = self._zero_and_given_values(draws)
        border_matrices = matrices[numbering.bordering].reshape(-1, NODES, NODES, matrices.shape[-1])
        border_loads = loads[numbering.bordering]
        loads[numbering.bordering] -= _times(border_matrices, zero_and_given[numbering.given_rows])

        if isinstance(self._factors, SharedFactors):
            unknowns = self._factors.solve(loads)
            negative = np.zeros(draws.samples)
        else:
            unknowns, negative = self._factors.solve(matrices, loads)
        values = np.concatenate([unknowns, zero_and_given[1:]])[numbering.rows]

        border_residuals = _times(border_matrices, values[space.dofs[numbering.bordering]]) - border_loads
        residuals = numbering.to_given @ border_residuals.reshape(-1, draws.samples)
        wall_fluxes = np.empty((0, draws.samples))
        if self._robin is not None:
            wall_fluxes = self._robin.fluxes(robin_data, values)
        if self._floats:
            values -= np.tensordot(space.volumes, space.interior.values(values), 2) / space.volumes.sum()
        return Solutions(values=values, residuals=residuals, wall_fluxes=wall_fluxes, negative=negative)

    def imbalance(self, draws: Draws) -> Floats:
        """Return by how much each sample's data fail to balance, if u floats.

        That is the flux at the held node, as a share of all that flows in or out by the sources and the walls.
        """
        solved = self.solve(draws)
        turnover = np.abs(self._sources.loads(draws)).sum(axis=(0, 1)) + np.abs(solved.wall_fluxes).sum(axis=0)
        return np.abs(solved.residuals[0]) / (turnover + np.finfo(float).tiny)

    def _zero_and_given_values(self, draws: Draws) -> Floats:
        """Return a row of zeros and then a row for each given node, with its value in each sample."""
        rows = np.zeros((1 + len(self.given), draws.samples))
        if not self._floats:
            (values,) = self._wall_values(draws)
            self._wall_values.sites.require_finite(values, "boundary")
            rows[1:] = values
        return rows


def _times(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each element's matrix (elements, 6, 6, samples or 1) by its vector (elements, 6, samples)."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0] @ vectors
    return np.einsum("eijs,ejs->eis", matrices, vectors)
