"""Triangle meshes of one subdomain, and their refinement."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pythoncdt
from skfem import MeshTri

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.domains import NEGLIGIBLE_LENGTH, Ball, Domain, grid_lines, is_cut

ON_BOUNDARY = 4  # follows the four sides of a cell


@dataclass(frozen=True)
class SubdomainMesh:
    """A scikit-fem mesh of the part of `cell` inside `domain`. Its boundary vertices lie on the true boundary."""

    domain: Domain
    cell: Floats
    mesh: MeshTri

    @classmethod
    def coarse(cls, domain: Domain, cell: Floats, divisions: Integers) -> "SubdomainMesh":
        """With edges about as long as those of a grid of `divisions` over the cell."""
        if isinstance(domain, Ball) and is_cut(domain, cell):
            spacing = float((np.ptp(cell, axis=0) / divisions).max())
            return cls(domain, cell, _triangulate(domain.outline(cell, spacing), domain, cell, divisions))
        return cls(domain, cell, MeshTri.init_tensor(*grid_lines(cell, divisions.tolist())))

    @cached_property
    def corners(self) -> Floats:
        """Of each triangle, (n, 3, 2)."""
        return self.mesh.p.T[self.mesh.t.T]

    @cached_property
    def diameters(self) -> Floats:
        return np.linalg.norm(self.corners - np.roll(self.corners, 1, axis=1), axis=2).max(axis=1)

    @cached_property
    def facet_sides(self) -> Integers:
        """For each facet: the side of the cell if it lies on an interface, ON_BOUNDARY, or -1 inside."""
        outer = self.mesh.boundary_facets()
        ends = self.mesh.p.T[self.mesh.facets[:, outer]]
        found = np.full(len(outer), ON_BOUNDARY)
        inside = self.domain.distance(ends.mean(axis=0)) > 0.1 * NEGLIGIBLE_LENGTH
        for side in range(4):
            along = (np.abs(ends[..., side // 2] - self.cell[side % 2, side // 2]) < NEGLIGIBLE_LENGTH).all(axis=0)
            found[along & inside] = side
        sides = np.full(self.mesh.nfacets, -1)
        sides[outer] = found
        return sides

    def refined(self, marked: Mask) -> "SubdomainMesh":
        finer = self.mesh.refined(np.flatnonzero(marked))
        vertices, old_count = finer.p.T.copy(), self.mesh.nvertices
        # A new vertex on the outline of the mesh halves the edge between its two old neighbours there.
        edges = finer.facets[:, finer.boundary_facets()]
        halves = edges[:, edges[1] >= old_count]
        halves = halves[:, np.argsort(halves[1], kind="stable")]
        new, ends = halves[1, ::2], np.sort(halves[0].reshape(-1, 2), axis=1)
        on_boundary = self.mesh.facets[:, self.facet_sides == ON_BOUNDARY].astype(np.int64)
        moved = np.isin(ends @ [old_count, 1], [old_count, 1] @ on_boundary)
        vertices[new[moved]] = self.domain.between(vertices[ends[moved, 0]], vertices[ends[moved, 1]], np.array(0.5))
        return SubdomainMesh(self.domain, self.cell, MeshTri(np.ascontiguousarray(vertices.T), finer.t))


def _triangulate(outline: Floats, domain: Domain, cell: Floats, divisions: Integers) -> MeshTri:
    spacing = np.ptp(cell, axis=0) / divisions
    lattice = cell[0] + spacing * (np.array(list(np.ndindex(*(divisions - 1)))).reshape(-1, 2) + 1)
    vertices = np.concatenate([outline, lattice[domain.distance(lattice) > 0.5 * spacing.max()]])
    loop = np.arange(len(outline), dtype=np.uintc)
    triangulation = pythoncdt.Triangulation(
        pythoncdt.VertexInsertionOrder.AS_PROVIDED, pythoncdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0
    )
    triangulation.insert_vertices(vertices)
    triangulation.insert_edges(np.stack([loop, np.roll(loop, -1)], axis=1))
    triangulation.erase_outer_triangles_and_holes()
    triangles = triangulation.triangles_array()["vertices"].astype(int)
    # With all three corners on a curve, two curved edges could meet at a straight angle, where the map is singular.
    flat = (np.abs(domain.distance(vertices)) < NEGLIGIBLE_LENGTH)[triangles].all(axis=1)
    centres = len(vertices) + np.arange(flat.sum())
    fans = [np.column_stack([triangles[flat][:, [k, (k + 1) % 3]], centres]) for k in range(3)]
    vertices = np.concatenate([vertices, vertices[triangles[flat]].mean(axis=1)])
    triangles = np.concatenate([triangles[~flat], *fans])
    return MeshTri(np.ascontiguousarray(vertices.T), np.ascontiguousarray(triangles.T))
