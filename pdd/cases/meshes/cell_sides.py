"""The sides of the cells of a plane mesh: the loops that they form round any group of cells, drawn as polygons.

A *cell* is a triangle, a quadrilateral or a polygon of the mesh, and a *side* is one of its edges, which may be curved.
`faces` are the blocks of such cells. A *tag* is the name or number of a group of cells. A *loop* is a closed chain of
sides, given by their numbers. A side's *bulge* is the greatest distance of its path's points from its chord.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdd.cases.meshes.mesh_files import CellBlock
from solvers.arrays import Floats, Integers, Mask
from solvers.fem.element import interpolation
from solvers.geometry.outlines import MOST_EDGES
from solvers.geometry.vectors import DistinctRows, as_complex, distinct_rows, pair_keys, signed_area

_CORNERS = {"triangle": 3, "quad": 4}
_SERENDIPITY_NODES = 8  # of a quadrilateral of order 2 that has no node at its centre
# A curved side is followed to within this share of the mesh's size, if half the limit on a polygon's points allows.
_DEVIATION = 1e-9


class Drawing(NamedTuple):
    """The (n, 2) `corners` of a polygon along a loop, and the side that the segment from each corner is part of."""

    corners: Floats
    sides: Integers


@dataclass(frozen=True)
class CellSides:
    """Every side of every cell, directed so that its cell is on its left. A side between two cells is listed twice.

    Attributes:
        points: The coordinates of the nodes, (nodes, 2).
        ends: The first and the last node of each side, (sides, 2).
        cells: The number of each side's cell.
        paths: Points along each side, at even steps of its parameter, (sides, order + 1, 2). The order is the highest
            in the mesh.
        groups: A mask over the cells for each tag.
    """

    points: Floats
    ends: Integers
    cells: Integers
    paths: Floats
    groups: dict[str, Mask]

    @classmethod
    def of(cls, points: Floats, merged_nodes: Integers, faces: list[CellBlock]) -> "CellSides":
        """Collect the sides of the `faces`, whose nodes are at the `points` (nodes, 2).

        `merged_nodes` (nodes,) gives the node that stands for each node, so that coincident ones can count as one.
        """
        # A file may list a cell once for each of its groups. Only the first listing gives sides.
        distinct = _distinct_cells(faces, merged_nodes)
        is_first_listing = np.zeros(len(distinct.keys), dtype=bool)
        is_first_listing[distinct.firsts] = True
        path_steps = np.linspace(0, 1, max(map(_order, faces)) + 1)

        ends = []
        cells = []
        paths = []
        groups: dict[str, Mask] = defaultdict(lambda: np.zeros(len(distinct.firsts), dtype=bool))
        listed_so_far = 0
        for block in faces:
            listings = listed_so_far + np.arange(len(block.nodes))
            listed_so_far += len(block.nodes)
            for tag, has_tag in block.tags.items():
                groups[tag][distinct.keys[listings[has_tag]]] = True

            is_new = is_first_listing[listings]
            node_steps = np.linspace(0, 1, _order(block) + 1)
            nodes = merged_nodes[_nodes_along_sides(points, block)[is_new]].reshape(-1, len(node_steps))
            ends.append(nodes[:, [0, -1]])
            cells.append(np.repeat(distinct.keys[listings[is_new]], _corner_count(block)))
            paths.append(interpolation(node_steps, path_steps) @ points[nodes])
        return cls(points, np.concatenate(ends), np.concatenate(cells), np.concatenate(paths), dict(groups))

    def keys(self, ends: Integers) -> Integers:
        """Return one integer for each of (n, 2) pairs of nodes, the same in either order."""
        return pair_keys(ends, len(self.points))

    def loops(self, cells: Mask | None = None) -> list[Integers]:
        """Return the sides, in order, of each loop of the boundary of these `cells`, or of the whole mesh.

        `cells` is a mask over the cells. A loop runs anticlockwise round the outside, and clockwise round a hole.
        """
        sides = np.arange(len(self.ends)) if cells is None else np.flatnonzero(cells[self.cells])
        _, undirected, uses = np.unique(self.keys(self.ends[sides]), return_inverse=True, return_counts=True)
        leaving = defaultdict(list)  # the unused sides of the boundary, by their first node
        for side in sides[uses[undirected] == 1].tolist():
            leaving[self.ends[side, 0]].append(side)

        loops = []
        for start in list(leaving):
            while leaving[start]:
                loop: list[int] = []
                node = start
                while not loop or node != start:
                    side = leaving[node].pop()
                    loop.append(side)
                    node = self.ends[side, 1]
                loops.append(np.array(loop))
        return loops

    @cached_property
    def _segment_counts(self) -> Integers:
        """The number of segments that draw each side, which is 1 if it is straight."""
        offsets = as_complex(self.paths - self.paths[:, :1])
        directions = np.angle(offsets[:, -1])
        bulges = np.abs((offsets * np.exp(-1j * directions)[:, None]).imag).max(axis=1)  # with each chord turned level
        # A parabola that is drawn with n segments strays from them by its bulge over n squared.
        size = np.ptp(self.paths, axis=(0, 1)).max()
        wanted = np.sqrt(bulges / (_DEVIATION * size))
        affordable_share = min(MOST_EDGES / 2 / max(wanted.sum(), 1), 1)
        return np.maximum(np.ceil(wanted * affordable_share).astype(int), 1)

    def drawn(self, loop: Integers) -> Drawing:
        """Draw a `loop` of sides as a polygon."""
        counts = self._segment_counts[loop]
        path_steps = np.linspace(0, 1, self.paths.shape[1])
        corners_by_side = list(self.points[self.ends[loop, :1]])
        for k in np.flatnonzero(counts > 1):
            path = self.paths[loop[k]]
            shares = np.arange(counts[k]) / counts[k]
            corners_by_side[k] = corners_by_side[k] + interpolation(path_steps, shares) @ (path - path[0])
        return Drawing(corners=np.concatenate(corners_by_side), sides=np.repeat(loop, counts))


def _corner_count(block: CellBlock) -> int:
    return _CORNERS.get(block.shape) or block.nodes.shape[1]


def _order(block: CellBlock) -> int:
    """Return the polynomial order p of the cells in a block, from their number of nodes."""
    node_count = block.nodes.shape[1]
    if block.shape == "triangle":  # which has (p + 1) (p + 2) / 2
        return (math.isqrt(8 * node_count + 1) - 3) // 2
    if block.shape == "quad":  # which has (p + 1)^2
        return 2 if node_count == _SERENDIPITY_NODES else math.isqrt(node_count) - 1
    return 1


def _distinct_cells(faces: list[CellBlock], merged_nodes: Integers) -> DistinctRows:
    """Give a key to each cell of each block in turn. Cells with the same corners share one.

    The result's `keys` has that key for each listed cell, and its `firsts` the first listing of each key.
    """
    most_corners = max(map(_corner_count, faces))
    rows = []
    for block in faces:
        corners = np.sort(merged_nodes[block.nodes[:, : _corner_count(block)]])
        rows.append(np.pad(corners, ((0, 0), (0, most_corners - corners.shape[1])), constant_values=-1))
    return distinct_rows(np.concatenate(rows))


def _nodes_along_sides(points: Floats, block: CellBlock) -> Integers:
    """Return the nodes along each side of each cell, (cells, sides, order + 1), directed with the cell on the left."""
    count = _corner_count(block)
    corners = np.arange(count)
    # A cell lists its corners, and then the nodes within each side in turn.
    within_sides = count + np.arange(count * (_order(block) - 1)).reshape(count, -1)
    nodes = block.nodes[:, np.column_stack([corners, within_sides, np.roll(corners, -1)])]
    is_clockwise = signed_area(points[block.nodes[:, :count]]) < 0
    return np.where(is_clockwise[:, None, None], nodes[..., ::-1], nodes)
