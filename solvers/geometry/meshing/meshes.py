"""The triangle mesh of one subdomain."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.geometry.boxes import nearest_points
from solvers.geometry.crossings import TOUCHING
from solvers.geometry.meshing.arrangement import Arrangement

ON_BOUNDARY = 4  # follows the four sides of a cell
LOCAL_EDGES = np.array([[0, 1], [1, 2], [0, 2]])  # of a triangle, by its corners


@dataclass(frozen=True)
class SubdomainMesh:
    """A mesh of the domain's part of a `cell`. Each row of `triangles` is sorted, so that two neighbours run along
    their common edge in the same direction.

    Row k of `followers` is the two vertices of an edge that follows one of the `curves`, from the position
    `positions[k, 0]` to `positions[k, 1]`. Any other edge of the outline is on an interface.
    """

    curves: Arrangement
    cell: Floats
    vertices: Floats
    triangles: Integers
    followers: Integers
    positions: Floats

    def __len__(self) -> int:
        return len(self.triangles)

    def with_triangles(self, vertices: Floats, triangles: Integers) -> "SubdomainMesh":
        return dataclasses.replace(self, vertices=vertices, triangles=np.sort(triangles, axis=1))

    @cached_property
    def corners(self) -> Floats:
        """Of each triangle, (n, 3, 2)."""
        return self.vertices[self.triangles]

    @cached_property
    def _topology(self) -> tuple[Integers, Integers]:
        codes, which = np.unique(self.triangles[:, LOCAL_EDGES] @ [len(self.vertices), 1], return_inverse=True)
        return np.column_stack(np.divmod(codes, len(self.vertices))), which.reshape(-1, 3)

    @property
    def edges(self) -> Integers:
        """The two vertices of each."""
        return self._topology[0]

    @property
    def triangle_edges(self) -> Integers:
        """The edges of each triangle, in the order of LOCAL_EDGES."""
        return self._topology[1]

    @cached_property
    def edge_lengths(self) -> Floats:
        return np.hypot(*(self.vertices[self.edges[:, 1]] - self.vertices[self.edges[:, 0]]).T)

    @cached_property
    def diameters(self) -> Floats:
        return self.edge_lengths[self.triangle_edges].max(axis=1)

    @cached_property
    def heights(self) -> Floats:
        """The least of each triangle."""
        (a, b), (c, d) = (self.corners[:, 1:] - self.corners[:, :1]).transpose(1, 2, 0)
        return np.abs(a * d - b * c) / self.diameters

    @cached_property
    def stretches(self) -> Floats:
        """For each vertex: 1, or the stretch of the elements there if it is a strongly singular point."""
        if not len(points := self.curves.stretches):
            return np.ones(len(self.vertices))
        distances, nearest = nearest_points(points[:, :2], self.vertices)
        return np.where(distances < TOUCHING, points[nearest, 2], 1)

    @cached_property
    def follower_rows(self) -> Integers:
        """For each edge, its row of `followers`, or -1."""
        rows, codes = np.full(len(self.edges), -1), [len(self.vertices), 1]
        rows[np.searchsorted(self.edges @ codes, np.sort(self.followers) @ codes)] = np.arange(len(self.followers))
        return rows

    @cached_property
    def follower_labels(self) -> Integers:
        """The label of the curve that each follows."""
        return self.curves.edges.labels[self.curves.covered(self.positions)[:, 0]]

    @cached_property
    def edge_sides(self) -> Integers:
        """For each edge: the side of the cell if it lies on an interface, ON_BOUNDARY, or -1 inside."""
        sides = np.where(np.bincount(self.triangle_edges.ravel()) == 1, ON_BOUNDARY, -1)
        outer = np.flatnonzero((sides >= 0) & (self.follower_rows < 0))
        gaps = np.abs(self.vertices[self.edges[outer]][..., None] - self.cell.T).max(axis=1)
        sides[outer] = gaps.reshape(-1, 4).argmin(axis=1)
        return sides

    def spans_on(self, side: int) -> tuple[Integers, Floats]:
        """The edges on an interface in order, and where along it each starts and ends."""
        edges = np.flatnonzero(self.edge_sides == side)
        spans = np.sort(self.vertices[self.edges[edges], 1 - side // 2], axis=1)
        order = np.argsort(spans[:, 0])
        return edges[order], spans[order]
