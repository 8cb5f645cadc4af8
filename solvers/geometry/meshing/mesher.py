"""The first mesh of each subdomain: it follows the curves, and is graded toward seeds.

A seed is a row of x, y and a length: a small thing, such as a short wall, that the elements round it must suit.
Curves are cut where they cross one lattice, so parallel ones are cut alike, and a thin layer between them gets long
right-angled triangles.
"""

from collections.abc import Callable

import numpy as np
import shapely

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.boxes import cells_met, grid_lines, points_on_line
from solvers.geometry.crossings import TOUCHING, merged
from solvers.geometry.meshing.arrangement import Arrangement
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.geometry.meshing.spans import cut_evenly, halve
from solvers.geometry.meshing.triangulation import in_the_way, too_curved, triangulate
from solvers.geometry.partition import Partition

_LONGEST = 1.25  # an edge on a curve, in spacings of the lattice
_GRADED_FROM = 0.4  # the length of a seed, as a share of a lattice's spacing, below which that lattice surrounds it
_MOST_HALVINGS = 8
_NO_SEEDS = np.empty((0, 3))


class Mesher:
    """Its lattice has `divisions` squares along the two sides of each cell. `seeds` are (n, 3)."""

    def __init__(
        self, partition: Partition, divisions: Integers, curves: Arrangement, seeds: Floats = _NO_SEEDS
    ) -> None:
        self.partition, self.curves, self._divisions = partition, curves, divisions
        self.spacing = partition.cell_size / divisions
        seeds = seeds[seeds[:, 2] < _GRADED_FROM * self.spacing.max()]
        for axis in partition.periodic:
            period = np.ptp(partition.domain.bounds[:, axis]) * np.eye(3)[axis]
            seeds = np.vstack([seeds, seeds - period, seeds + period])
        self._seeds = seeds
        near = np.flatnonzero(cells_met(partition.lines, curves.edges.boxes, 2 * TOUCHING)[tuple(partition.places.T)])
        cells, edges = curves.edges.near(partition.cells[near], TOUCHING)
        self._met, self._crossed = np.zeros((2, len(partition)), dtype=bool)
        self._met[near[cells]] = self._crossed[near[cells[curves.edges.labels[edges] < 0]]] = True
        self._interface_edges: dict[int, Floats] = {}

    def _seeds_near(self, box: Floats) -> Floats:
        reach = 2 * self.spacing.max()
        return self._seeds[((self._seeds[:, :2] > box[0] - reach) & (self._seeds[:, :2] < box[1] + reach)).all(axis=1)]

    def interface_edges(self, number: int) -> Floats:
        """The spans (n, 2) along an interface from which the meshes on both of its sides start."""
        if number not in self._interface_edges:
            interface, cells = self.partition.interface(number), self.partition.cells
            axis, spans = interface.axis, interface.spans
            seeds = self._seeds_near(points_on_line(axis, interface.level, spans.ravel()[[0, -1]]))
            if self._crossed[interface.below] or self._crossed[interface.above] or len(seeds):
                for level in {interface.level, cells[interface.above, 0, 1 - axis]}:
                    spans = _cut_at(spans, self._marks(axis, level, spans))
                spans = self._cut(
                    spans, lambda each, t: points_on_line(axis, interface.level, each[:, :1] + t * np.diff(each)), seeds
                )
            else:
                spans = cut_evenly(spans, self.spacing[axis])
            self._interface_edges[number] = spans
        return self._interface_edges[number]

    def _marks(self, axis: int, level: float, spans: Floats) -> Floats:
        """Where the curves meet a line along `axis`. One that runs along it meets it at both its ends."""
        edges = self.curves.edges
        which = edges.near(points_on_line(axis, level, spans.ravel()[[0, -1]])[None], TOUCHING)[1]
        along = np.ptp(edges.boxes[which, :, 1 - axis], axis=1) <= TOUCHING
        met = edges.at(which[~along], edges.crossing(which[~along], 1 - axis, np.array(level)))
        return np.concatenate([met[:, axis], edges.boxes[which[along], :, axis].ravel()])

    def _cut(
        self, spans: Floats, at: Callable[[Floats, Floats], Floats], seeds: Floats, marked: Mask | bool = False
    ) -> Floats:
        """The `spans` of some curves in parts that suit the lattice and the `seeds`, and with those `marked` in two.

        `at` gives the points at shares of the way along spans.
        """
        done = [spans[:0]]
        while len(spans):
            ends = at(spans, np.array([0.0, 1.0]))
            sizes = np.abs(ends[:, 1] - ends[:, 0])
            marked = marked | (sizes > _LONGEST * self.spacing).any(axis=1) | _near_seeds(ends, seeds)
            done.append(spans[~marked])
            spans, rows = spans[marked], np.arange(np.count_nonzero(marked))
            axes = (sizes[marked, 0] < 0.93 * sizes[marked, 1]).astype(int)  # the odd factor keeps diagonals from a tie
            start, end = (ends[marked][rows, :, axes] / self.spacing[axes, None]).T
            level, shares = _simplest(np.minimum(start, end), np.maximum(start, end)), np.full(len(spans), 0.5)
            for _ in range(3):
                shares += (level - at(spans, shares[:, None])[rows, 0, axes] / self.spacing[axes]) / (end - start)
            middles = spans[:, 0] + np.clip(shares, 0.2, 0.8) * (spans[:, 1] - spans[:, 0])
            spans, marked = np.vstack([np.c_[spans[:, 0], middles], np.c_[middles, spans[:, 1]]]), False
        spans = np.concatenate(done)
        return spans[np.argsort(spans[:, 0])]

    def mesh(self, subdomain: int) -> SubdomainMesh:
        """Curves that bulge too far into their triangles, in a narrow gap say, are halved until they do not."""
        cell, curves = self.partition.cells[subdomain], self.curves
        seeds = self._seeds_near(cell)
        spans = curves.spans_in(cell) if self._met[subdomain] else np.empty((0, 2))
        joints, spans, halvings = spans, self._cut(spans, curves.at, seeds), 0
        while True:
            chords = curves.at(spans, np.array([0.0, 1.0]))
            segments = np.concatenate([chords, *(self._side(subdomain, side, seeds) for side in range(4))])
            if not len(seeds) and (mesh := self._lattice_mesh(cell, segments, spans)):
                return mesh
            if not (marked := in_the_way(segments, curves, spans)).any():
                mesh = _mesh_within(
                    curves,
                    cell,
                    _joined(segments, np.isin(spans, joints)),
                    spans,
                    self._inner_vertices(cell, seeds, spans),
                )
                marked, halvings = np.isin(spans[:, 0], mesh.positions[too_curved(mesh), 0]), halvings + 1
                if halvings == _MOST_HALVINGS or not marked.any():
                    return mesh
            seeds = np.vstack([seeds, np.c_[chords[marked].mean(axis=1), np.diff(spans[marked]) / 2]])
            spans = self._cut(spans, curves.at, seeds, marked)

    def _side(self, subdomain: int, side: int, seeds: Floats) -> Floats:
        """The edges (n, 2, 2) of the interface on one side. They are only halved, so that the other side can follow."""
        if (number := self.partition.sides[subdomain, side]) < 0:
            return np.empty((0, 2, 2))
        spans, level = self.interface_edges(number), self.partition.cells[subdomain, side % 2, side // 2]
        while (marked := _near_seeds(segments := points_on_line(1 - side // 2, level, spans), seeds)).any():
            spans = halve(spans, marked)
        return segments

    def _lattice_mesh(self, cell: Floats, segments: Floats, spans: Floats) -> SubdomainMesh | None:
        """Two triangles in each square of the lattice, if the `segments` are just the lattice's outline."""
        places = np.rint(exact := (segments - cell[0]) / self.spacing).astype(int)
        outer = ((places == 0).all(axis=1) | (places == self._divisions).all(axis=1)).any(axis=1)
        if len(segments) != 2 * self._divisions.sum() or not outer.all() or np.abs(exact - places).max() > TOUCHING:
            return None
        x, y = grid_lines(cell, self._divisions.tolist())
        numbers = np.arange(len(x) * len(y)).reshape(len(x), -1)
        squares = np.stack([numbers[:-1, :-1], numbers[1:, :-1], numbers[:-1, 1:], numbers[1:, 1:]], axis=-1)
        vertices = np.column_stack([np.repeat(x, len(y)), np.tile(y, len(x))])
        triangles, followers = squares[..., [0, 1, 3, 0, 2, 3]].reshape(-1, 3), places[: len(spans)] @ [len(y), 1]
        return SubdomainMesh(self.curves, cell, vertices, triangles, followers, spans)

    def _inner_vertices(self, cell: Floats, seeds: Floats, spans: Floats) -> Floats:
        """The lattice, which halves toward the seeds, and the centres of circles, where they are clear of curves."""
        edges, spacing, counts = self.curves.edges, self.spacing, self._divisions
        places, points, clearances = np.argwhere(np.ones(counts)), [], []
        while len(places):
            points.append(cell[0] + spacing * places[((places > 0) & (places < counts)).all(axis=1)])
            clearances.append(np.full(len(points[-1]), 0.5 * spacing.max()))
            spacing, counts = spacing / 2, 2 * counts
            nearest = np.rint((seeds[seeds[:, 2] < _GRADED_FROM * spacing.min(), :2] - cell[0]) / spacing)
            around = (np.unique(nearest @ [1, 1j])[:, None] + (np.argwhere(np.ones((3, 3))) - 1) @ [1, 1j]).ravel()
            places = np.unique(around).view(float).reshape(-1, 2)
        lattice = np.unique(self._clear(np.concatenate(points), np.concatenate(clearances)), axis=0)
        arcs = edges[self.curves.covered(spans)[:, 0]]
        circles = np.unique(np.c_[arcs.centres, np.abs(arcs.radii)][arcs.radii != 0], axis=0)
        room = np.minimum(circles[:, :2] - cell[0], cell[1] - circles[:, :2]).min(axis=1) > 0.5 * circles[:, 2]
        centres = self._clear(circles[room, :2], 0.9 * circles[room, 2])
        crowded = shapely.STRtree(shapely.points(lattice)).query(
            shapely.points(centres), "dwithin", np.abs(edges.nearest(centres).distances) if len(centres) else 0
        )[0]
        centres = np.delete(centres, crowded, axis=0)
        return np.vstack([lattice, centres[np.unique(merged(centres))]])

    def _clear(self, points: Floats, clearances: Floats) -> Floats:
        if self.curves.edges:
            points = points[np.abs(self.curves.edges.nearest(points).distances) > clearances]
        return points[self.partition.domain.distance(points) > 0]


def _cut_at(spans: Floats, marks: Floats) -> Floats:
    marks = np.sort(
        marks[
            (marks[:, None] > spans[:, 0] + TOUCHING).sum(axis=1)
            > (marks[:, None] > spans[:, 1] - TOUCHING).sum(axis=1)
        ]
    )
    marks = marks[np.diff(marks, prepend=-np.inf) > TOUCHING]
    return np.sort(np.vstack([spans, np.c_[marks, marks]]), axis=0)


def _simplest(low: Floats, high: Floats) -> Floats:
    """The number with the fewest binary digits in the middle part of each range."""
    low, high = low + 0.3 * (high - low), high - 0.3 * (high - low)
    step = 2.0 ** np.ceil(np.log2(high - low))
    coarse = np.ceil(low / step) * step
    return np.where(coarse <= high, coarse, np.ceil(2 * low / step) * step / 2)


def _near_seeds(segments: Floats, seeds: Floats) -> Mask:
    """Whether each of (n, 2, 2) segments is within its own length of a seed that is much shorter."""
    marked = np.zeros(len(segments), dtype=bool)
    if len(seeds):
        lengths = np.hypot(*(segments[:, 1] - segments[:, 0]).T)
        seeds = seeds[seeds[:, 2] < _GRADED_FROM / 2 * lengths.max(initial=0)]
        tree = shapely.STRtree(shapely.points(seeds[:, :2]))
        ours, theirs = tree.query(shapely.points(segments.mean(axis=1)), "dwithin", lengths)
        marked[ours[seeds[theirs, 2] < _GRADED_FROM / 2 * lengths[ours]]] = True
    return marked


def _mesh_within(curves: Arrangement, cell: Floats, segments: Floats, spans: Floats, inner: Floats) -> SubdomainMesh:
    """The region that the `segments` (n, 2, 2) close round, of which the first are the chords of the `spans`."""
    ends, numbers = np.unique(segments.reshape(-1, 2), axis=0, return_inverse=True)
    pairs = numbers.reshape(-1, 2)
    outline = SubdomainMesh(
        curves, cell, np.concatenate([ends, inner]), np.empty((0, 3), int), pairs[: len(spans)], spans
    )
    within = np.flatnonzero(outline.follower_labels < 0)
    return triangulate(outline, np.delete(pairs, within, axis=0), pairs[within])


def _joined(segments: Floats, joints: Mask) -> Floats:
    """With the ends that touch made one, on a side of the cell if one is. Of the first segments only the `joints`
    (n, 2) count, as the cuts on the two faces of a slit may come as close."""
    ends = segments.reshape(-1, 2).copy()
    chosen = np.flatnonzero(np.append(joints, np.ones(len(ends) - joints.size, dtype=bool)))
    ends[chosen] = ends[chosen[merged(ends[chosen])]]
    return ends.reshape(-1, 2, 2)
