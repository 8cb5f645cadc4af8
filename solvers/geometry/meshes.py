"""Triangle meshes of one subdomain, and their refinement."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pythoncdt
from skfem import MeshTri

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.boxes import NEGLIGIBLE_LENGTH, grid_lines
from solvers.geometry.domains import Ball, Domain
from solvers.geometry.shapes import Shape

ON_BOUNDARY = 4  # follows the four sides of a cell
_BULGE = 0.5
_MOST_HALVINGS = 8  # a tangent would take them for ever


@dataclass(frozen=True)
class SubdomainMesh:
    """A scikit-fem mesh of the part of `cell` inside `domain`. Its boundary vertices lie on the true boundary."""

    domain: Domain
    cell: Floats
    mesh: MeshTri

    @classmethod
    def coarse(cls, domain: Domain, cell: Floats, divisions: Integers) -> "SubdomainMesh":
        """With edges about as long as those of a grid of `divisions` over the cell."""
        spacing = float((np.ptp(cell, axis=0) / divisions).max())
        if isinstance(domain, Shape) and len(domain.pieces(cell[None])[0]):
            return cls(domain, cell, _mesh_shape(domain, cell, divisions, spacing))
        if isinstance(domain, Ball) and domain.cuts(cell):
            outline = domain.outline(cell, spacing)
            segments = np.stack([outline, np.roll(outline, -1, axis=0)], axis=1)
            return cls(domain, cell, _triangulate(segments, domain, cell, divisions))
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

    def vertices_at(self, points: Floats) -> Integers:
        """The numbers of the vertices that lie at any of these points. Refinement keeps them."""
        if not len(points):
            return np.empty(0, dtype=int)
        return np.flatnonzero(_search_tree(points).query(self.mesh.p.T)[0] < 100 * NEGLIGIBLE_LENGTH)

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


def _mesh_shape(shape: Shape, cell: Floats, divisions: Integers, spacing: float) -> MeshTri:
    """Arcs that bulge too far into their triangles, in a narrow gap say, are halved until they do not."""
    sides = []
    for normal, end in np.ndindex(2, 2):
        level, (low, high) = cell[end, normal, None], cell[:, 1 - normal, None]
        for start, stop in shape.spans(1 - normal, level, low, high)[1]:
            marks = np.linspace(start, stop, math.ceil((stop - start) / spacing * (1 - 1e-9)) + 1)
            points = np.column_stack([np.full(len(marks), level[0]), marks])[:, :: 1 - 2 * normal]
            sides.append(np.stack([points[:-1], points[1:]], axis=1))
    _, edges, shares = shape.pieces(cell[None])
    middles = shape.edges.at(edges, shares.mean(axis=1))
    # An edge along a side of the cell counts only if the domain is on the cell's side of it.
    inward = middles + 1e-9 * shape.edges.normals(edges, middles)
    ours = ((inward > cell[0]) & (inward < cell[1])).all(axis=1) | (shape.edges.radii[edges] != 0)
    edges, shares = edges[ours], shares[ours]
    counts = np.ceil((shares[:, 1] - shares[:, 0]) * shape.edges.lengths[edges] / spacing * (1 - 1e-9)).astype(int)
    for _ in range(_MOST_HALVINGS):
        cuts = [np.linspace(start, stop, count + 1) for (start, stop), count in zip(shares, counts, strict=True)]
        edges = np.repeat(edges, counts)
        shares = np.concatenate([np.empty((0, 2)), *(np.column_stack([each[:-1], each[1:]]) for each in cuts)])
        chords = shape.edges.at(edges[:, None], shares)
        mesh = _triangulate(np.concatenate([chords, *sides]), shape, cell, divisions)
        counts = 1 + _too_curved(mesh, chords, shape.edges.radii[edges])
        if (counts == 1).all():
            break
    return mesh


def _search_tree(points: Floats) -> Any:
    from scipy.spatial import KDTree  # a tenth of the start-up, which a box does not need

    return KDTree(points)


def _too_curved(mesh: MeshTri, chords: Floats, radii: Floats) -> Mask:
    """Whether each chord's arc turns through too much of an angle of the triangle that it bulges into."""
    if not (radii < 0).any():
        return np.zeros(len(chords), dtype=bool)
    facets = mesh.boundary_facets()
    facet = facets[_search_tree(mesh.p[:, mesh.facets[:, facets]].mean(axis=1).T).query(chords.mean(axis=1))[1]]
    apex = mesh.p[:, mesh.t[:, mesh.f2t[0, facet]].sum(axis=0) - mesh.facets[:, facet].sum(axis=0)].T @ [1, 1j]
    start, end = (chords @ [1, 1j]).T
    angle = np.minimum(np.abs(np.angle((apex - start) / (end - start))), np.abs(np.angle((apex - end) / (start - end))))
    return (radii < 0) & (np.abs(end - start) > 2 * np.abs(radii) * _BULGE * angle)


def _triangulate(segments: Floats, domain: Domain, cell: Floats, divisions: Integers) -> MeshTri:
    """`segments` (n, 2, 2) close round the region."""
    spacing, ends = np.ptp(cell, axis=0) / divisions, segments.reshape(-1, 2)
    # Ends that differ by rounding are one vertex: the last of them, as those on the cell's sides come last.
    tree = _search_tree(ends)
    kept, numbers = np.unique(
        [max(each) for each in tree.query_ball_point(ends, 10 * NEGLIGIBLE_LENGTH)], return_inverse=True
    )
    lattice = cell[0] + spacing * (np.array(list(np.ndindex(*(divisions - 1)))).reshape(-1, 2) + 1)
    vertices = np.concatenate([ends[kept], lattice[domain.distance(lattice) > 0.5 * spacing.max()]])
    pairs = numbers.reshape(-1, 2).astype(np.uintc)
    triangulation = pythoncdt.Triangulation(
        pythoncdt.VertexInsertionOrder.AS_PROVIDED, pythoncdt.IntersectingConstraintEdges.DONT_CHECK, 0.0
    )
    triangulation.insert_vertices(vertices)
    triangulation.insert_edges(pairs[pairs[:, 0] != pairs[:, 1]])
    triangulation.erase_outer_triangles_and_holes()
    triangles = triangulation.triangles_array()["vertices"].astype(int)
    # With all three corners on a curve, two curved edges could meet at a straight angle, where the map is singular.
    on_curve = np.abs(domain.distance(vertices)) < NEGLIGIBLE_LENGTH
    if isinstance(domain, Shape):
        on_curve &= domain.edges.radii[domain.nearest(vertices).edges] != 0
    flat = on_curve[triangles].all(axis=1)
    centres = len(vertices) + np.arange(flat.sum())
    fans = [np.column_stack([triangles[flat][:, [k, (k + 1) % 3]], centres]) for k in range(3)]
    vertices = np.concatenate([vertices, vertices[triangles[flat]].mean(axis=1)])
    triangles = np.concatenate([triangles[~flat], *fans])
    used, triangles = np.unique(triangles, return_inverse=True)
    return MeshTri(np.ascontiguousarray(vertices[used].T), np.ascontiguousarray(triangles.reshape(-1, 3).T))
