"""The finite element system of one subdomain, reduced to the nodes on its interfaces."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.fem.assembly import WallEdges, element_loads
from solvers.fem.condensation import CondensedElements
from solvers.fem.dissection import Front, FrontalFactors, dissect
from solvers.fem.element import LagrangeTriangle
from solvers.fem.maps import ElementMaps
from solvers.fem.stretching import warped
from solvers.geometry.meshing.meshes import ON_BOUNDARY, SubdomainMesh
from solvers.problems.equation import Equation

_SMALL_MESH = 128  # elements; uncut subdomains all start from one such mesh, and share its order of elimination


@dataclass(frozen=True)
class Load:
    """A source and boundary data after forward substitution. `flux` is what they send into the interface nodes.

    `edges` and `inner` are the rest of that substitution, for the nodes on the edges and inside the elements.
    `outer` is the condensed load of each element.
    """

    flux: Floats
    edges: Floats
    inner: Floats
    outer: Floats


class Substructure:
    """Factored once, then solved for any load and any values on the interfaces.

    The interface nodes lie at `points` (n, 2), each on one of the cell's `sides`. With the values v there, the weak
    flux into them is `load.flux - schur @ v`: `schur` is the subdomain's Dirichlet-to-Neumann map. `stiffness`
    is the largest diagonal entry of each element.

    The `walls` (n, 2) are the edges on the boundary, as element and local edge, and lie on these `wall_edges` of the
    domain. If it is `anchored`, a spring ties one vertex to zero, for a problem that fixes u only up to a constant.
    """

    def __init__(
        self,
        equation: Equation,
        mesh: SubdomainMesh,
        maps: ElementMaps,
        element: LagrangeTriangle,
        earlier: "Substructure | None" = None,
        anchored: bool = False,
    ) -> None:
        self._maps, self._element, self._cell = maps, element, mesh.cell
        self._elements: CondensedElements = CondensedElements(
            equation, maps, element, earlier._elements if earlier else None
        )
        along = len(mesh.vertices) + np.arange(len(mesh.edges) * (element.order - 1)).reshape(len(mesh.edges), -1)
        self._dofs = np.hstack([mesh.triangles, along[mesh.triangle_edges].reshape(len(maps), -1)])
        self._size = len(mesh.vertices) + along.size
        self.unknowns = self._size + len(maps) * (len(element.nodes) - element.outer)

        places = np.argwhere(mesh.edge_sides[mesh.triangle_edges] >= 0)  # the outline, as (element, local edge)
        edges, nodes = mesh.triangle_edges[tuple(places.T)], element.edge_nodes[places[:, 1]]
        dofs, walls = self._dofs[places[:, :1], nodes], mesh.edge_sides[edges] == ON_BOUNDARY
        points, sides, conditions = np.empty((self._size, 2)), np.full(self._size, -1), np.full(self._size, -1)
        points[self._dofs] = maps.points(element.nodes[: element.outer])
        self.walls, self.wall_edges = places[walls], mesh.follower_labels[mesh.follower_rows[edges[walls]]]
        self._dirichlet = given = equation.boundary.dirichlet[entries := equation.boundary.of_edges[self.wall_edges]]
        conditions[dofs[walls][given]] = entries[given, None]
        self.robin = None if given.all() else WallEdges(maps, element, self.walls[~given], entries[~given])
        # An interface takes its ends from the boundary, so that both of its subdomains have the same value there.
        sides[dofs[~walls]], conditions[dofs[~walls]] = mesh.edge_sides[edges[~walls], None], -1
        self._kept, self._given = np.flatnonzero(sides >= 0), np.flatnonzero(conditions >= 0)
        self.points, self.sides = points[self._kept], sides[self._kept]
        for number in maps.stretched:  # the data are taken where the nodes of such an element truly lie
            inward = warped(maps.stretches[number], element.nodes[: element.outer], inward=True)
            points[self._dofs[number]] = maps.select(number[None]).points(inward)[0]
        self._given_points, self._conditions = points[self._given], conditions[self._given]

        self.stiffness = np.abs(np.einsum("kii->ki", self._elements.schur)).max(axis=1)[self._elements.kinds]
        blocks = [self._elements.schur[kind] for kind in self._elements.kinds.tolist()]
        self._added = list(zip(self.robin.elements, self.robin.matrices(equation), strict=True)) if self.robin else []
        self._anchor = int(mesh.heights.argmax()) if anchored else None
        if self._anchor is not None:
            self._added.append((self._anchor, np.diag(np.eye(element.outer)[0] * self.stiffness[self._anchor])))
        for number, matrix in self._added:
            blocks[number] = blocks[number] + matrix
        self._beside_given = np.flatnonzero((conditions >= 0)[self._dofs].any(axis=1))
        self._lifting = np.array([blocks[number] for number in self._beside_given])
        free = np.where(conditions[self._dofs] >= 0, -1, self._dofs)
        self._factors = FrontalFactors(_fronts(free, maps.corners.mean(axis=1), sides >= 0), blocks)
        self.schur = self._factors.schur

    def load(self, data: Equation) -> Load:
        """For the source and the boundary data of `data`, an equation with the operator that was factored."""
        source, given = data.source(self._maps.points(self._element.quadrature[0])), None
        loads = element_loads(source, self._maps, self._element)
        if len(data.sources):
            inward = data.domain.off_boundary(data.sources[:, :2])
            own = data.sources[((inward >= self._cell[0]) & (inward < self._cell[1])).all(axis=1)]
            found = self._maps.locate(own[:, :2])
            np.subtract.at(loads, found.elements, own[:, 2:] * self._element.values(found.reference).T)
        if self.robin:
            np.add.at(loads[:, : self._element.outer], self.robin.elements, self.robin.loads(data))
        if len(self._given):
            given = data.boundary_values(data.domain.project(self._given_points), self._conditions)
        return self._substitute(loads, given)

    def load_of_masses(self, masses: Floats) -> Load:
        """For zero boundary data, and a source -f that spreads one of these `masses` evenly over each element."""
        return self._substitute(2 * masses[:, None] * self._element.tests.sum(axis=0), None)

    def load_of_source(self, source: Floats) -> Load:
        """For zero boundary data, and f with these values at the points of the quadrature."""
        return self._substitute(element_loads(source, self._maps, self._element), None)

    def residuals(self, load: Load, values: Floats) -> Floats:
        """What each element's equations leave over at its outer nodes, for the `values` at all of its nodes."""
        outer = values[:, : self._element.outer]
        residuals = load.outer - self._elements.times(outer)
        for number, matrix in self._added:
            residuals[number] -= matrix @ outer[number]
        return residuals

    def load_of_residuals(self, load: Load, values: Floats) -> Load:
        """For the correction that takes the rounding out of the `values`."""
        return self._substitute(np.pad(self.residuals(load, values), ((0, 0), (0, load.inner.shape[1]))), None)

    def conductance(self, part: Mask) -> float:
        """About how much the flux through these edges of the domain changes, if u beside them does by one."""
        total = self.stiffness[self.walls[part[self.wall_edges] & self._dirichlet, 0]].sum()
        robin = zip(self._added, part[self.wall_edges[~self._dirichlet]], strict=False)
        return float(total + sum(matrix.sum() for (_, matrix), inside in robin if inside))

    def anchor_force(self, values: Floats) -> Floats:
        """What flows out through the spring, and by how much that moves u there."""
        if self._anchor is None:
            return np.zeros(2)
        return values[self._anchor, 0] * np.array([self.stiffness[self._anchor], 1])

    def _substitute(self, loads: Floats, given: Floats | None) -> Load:
        condensed, inner = np.hsplit(self._elements.eliminate(loads), [self._element.outer])
        outer, lift = condensed.copy(), np.zeros(self._size)
        if given is not None:
            lift[self._given] = given
            outer[self._beside_given] -= (self._lifting @ lift[self._dofs[self._beside_given], None])[..., 0]
        edges = np.bincount(self._dofs.ravel(), outer.ravel(), self._size)
        self._factors.forward(edges)
        edges[self._given] = lift[self._given]
        return Load(edges[self._kept], edges, inner, condensed)

    def solve(self, load: Load, interface_values: Floats) -> Floats:
        """The values at the nodes of each element, (elements, nodes)."""
        values = load.edges.copy()
        values[self._kept] = interface_values
        self._factors.backward(values)
        outer = values[self._dofs]
        return np.hstack([outer, load.inner + self._elements.extend(outer)])


def _fronts(dofs: Integers, centres: Floats, kept: Floats) -> list[Front]:
    if len(dofs) > _SMALL_MESH:
        return dissect(dofs, centres, kept)
    offsets = (centres - centres[0]).round(12) + 0.0
    return _shared_fronts(len(dofs), dofs.tobytes(), offsets.tobytes(), kept.tobytes())


@lru_cache(maxsize=32)
def _shared_fronts(count: int, dofs: bytes, centres: bytes, kept: bytes) -> list[Front]:
    blocks, places = np.frombuffer(dofs, np.int64).reshape(count, -1), np.frombuffer(centres).reshape(count, -1)
    return dissect(blocks, places, np.frombuffer(kept, bool))
