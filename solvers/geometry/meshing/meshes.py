"""The triangle mesh of one subdomain, and its topology.

A *follower* is an edge of the mesh that follows a wall or an inner curve. Its true shape is that curve's, though the
lengths and heights here are those of the straight triangles.

A *wall* is a part of the domain's boundary. An *inner curve* is one inside the domain that the data ask a mesh to
follow.
A *cell* is the rectangle that holds one subdomain, and an *interface* is the side that two subdomains share.
A cell's *sides* are numbered 0 to 3: low x, high x, low y, high y.
A *position* is a length along all the curves, laid end to end. *Local* coordinates put the domain into the unit square.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.geometry.boxes import nearest_points
from solvers.geometry.crossings import TOUCHING
from solvers.geometry.meshing.arrangement import Arrangement
from solvers.geometry.vectors import cross, length_of, pair_keys

ON_BOUNDARY = 4  # in `edge_sides`, for a wall; 0 to 3 are the sides of a cell
LOCAL_EDGES = np.array([[0, 1], [1, 2], [0, 2]])  # the two corners of each edge of a triangle


class _Topology(NamedTuple):
    edges: Integers
    triangle_edges: Integers


@dataclass(frozen=True)
class SubdomainMesh:
    """A mesh of the domain's part of one cell.

    Attributes:
        curves: The curves of the whole domain.
        cell: The lower and the upper corner of the cell, (2, 2).
        vertices: Local coordinates, (v, 2).
        triangles: The three vertices of each triangle, (n, 3). Each row is sorted, so that two neighbours run along
            their common edge in the same direction.
        followers: The two vertices of each follower, (f, 2). Any other edge of the outline is on an interface.
        positions: The positions on the `curves` of those two vertices, (f, 2).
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
        """Return this mesh with other `vertices` and `triangles`, whose rows need not be sorted."""
        return dataclasses.replace(self, vertices=vertices, triangles=np.sort(triangles, axis=1))

    @cached_property
    def corners(self) -> Floats:
        """The coordinates of each triangle's corners, (n, 3, 2)."""
        return self.vertices[self.triangles]

    @cached_property
    def _topology(self) -> _Topology:
        count = len(self.vertices)
        keys, numbers = np.unique(pair_keys(self.triangles[:, LOCAL_EDGES], count), return_inverse=True)
        return _Topology(edges=np.column_stack(np.divmod(keys, count)), triangle_edges=numbers.reshape(-1, 3))

    @property
    def edges(self) -> Integers:
        """The two vertices of each edge, (e, 2), with the lower number first. The rows are in lexical order."""
        return self._topology.edges

    @property
    def triangle_edges(self) -> Integers:
        """The three edges of each triangle, (n, 3), in the order of LOCAL_EDGES."""
        return self._topology.triangle_edges

    @cached_property
    def edge_lengths(self) -> Floats:
        return length_of(self.vertices[self.edges[:, 1]] - self.vertices[self.edges[:, 0]])

    @cached_property
    def diameters(self) -> Floats:
        """The length of each triangle's longest edge."""
        return self.edge_lengths[self.triangle_edges].max(axis=1)

    @cached_property
    def heights(self) -> Floats:
        """The least height of each triangle: twice its area over its longest edge."""
        a, b, c = self.corners.transpose(1, 0, 2)
        return np.abs(cross(b - a, c - a)) / self.diameters

    @cached_property
    def stretches(self) -> Floats:
        """The power by which the basis is stretched toward each vertex, (v,): 1 but at a strongly singular point."""
        if not len(self.curves.stretches):
            return np.ones(len(self.vertices))
        x, y, stretches = self.curves.stretches.T
        distances, nearest = nearest_points(np.column_stack([x, y]), self.vertices)
        return np.where(distances < TOUCHING, stretches[nearest], 1)

    @cached_property
    def follower_rows(self) -> Integers:
        """The row of `followers` that each edge has, or -1 if it follows no curve."""
        count = len(self.vertices)
        follower_edges = np.searchsorted(pair_keys(self.edges, count), pair_keys(self.followers, count))
        rows = np.full(len(self.edges), -1)
        rows[follower_edges] = np.arange(len(self.followers))
        return rows

    @cached_property
    def follower_labels(self) -> Integers:
        """The label of the curve that each follower lies on."""
        first_edges, _ = self.curves.covered(self.positions).T
        return self.curves.edges.labels[first_edges]

    @cached_property
    def edge_sides(self) -> Integers:
        """Where each edge lies: the side of the cell if on an interface, ON_BOUNDARY if on a wall, and -1 inside."""
        on_outline = np.bincount(self.triangle_edges.ravel()) == 1
        on_interface = np.flatnonzero(on_outline & (self.follower_rows < 0))
        ends = self.vertices[self.edges[on_interface]]
        distances = np.abs(ends[..., None] - self.cell.T).max(axis=1)  # by edge, by axis, and by low or high side
        sides = np.where(on_outline, ON_BOUNDARY, -1)
        sides[on_interface] = distances.reshape(-1, 4).argmin(axis=1)
        return sides

    def spans_on(self, side: int) -> tuple[Integers, Floats]:
        """Return the edges of the interface on one `side`, in order, and the (n, 2) coordinates of their ends on it."""
        edges = np.flatnonzero(self.edge_sides == side)
        axis = 1 - side // 2
        spans = np.sort(self.vertices[self.edges[edges], axis], axis=1)
        order = np.argsort(spans[:, 0])
        return edges[order], spans[order]
