"""Make the first mesh of each subdomain, which follows the curves and is graded toward seeds.

`arrangement.py` explains curves and their spans, and `lattice.py` the lattice and the seeds. Each mesh is made on its
own. Two neighbours start from the same edges on their interface, and only ever halve them, so either can later be
refined to match the other.

A *cell* is the rectangle that holds one subdomain, and an *interface* is the side that two subdomains share.
A cell's *sides* are numbered 0 to 3: low x, high x, low y, high y.
The *curves* are the domain's boundary, or *walls*, and the *inner curves* that the data ask a mesh to follow.
A *span* is a part of a curve or an interface, given by the positions of its ends along it. Its *chord* joins them.
The *lattice* is one grid of rectangles over the whole domain, whose points are the usual vertices.
A *seed* is a point near which the elements must be about as small as its length.
"""

import numpy as np
import shapely

from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError
from solvers.geometry.boxes import cells_met, depth_in_box, grid_lines, points_on_line
from solvers.geometry.crossings import TOUCHING, merged
from solvers.geometry.meshing.arrangement import Arrangement
from solvers.geometry.meshing.lattice import GRADING, Seeds, cut_to_suit, graded_points
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.geometry.meshing.spans import cut_at, cut_evenly, halve
from solvers.geometry.meshing.triangulation import in_the_way, shares_chord, too_curved, triangulate
from solvers.geometry.partition import Interface, Partition

_NO_SEEDS = np.empty((0, 3))


class Mesher:
    """Makes first meshes for the subdomains of a `partition`, which follow the `curves`.

    The lattice has `divisions` rectangles along the x and the y of each cell, and their size is `spacing`.
    `seeds` has a row (x, y, length) for each small thing toward which the meshes are graded.
    """

    def __init__(
        self, partition: Partition, divisions: Integers, curves: Arrangement, seeds: Floats = _NO_SEEDS
    ) -> None:
        self.partition = partition
        self.curves = curves
        self.spacing = partition.cell_size / divisions
        self._divisions = divisions
        self._seeds = _with_periodic_images(Seeds.of_rows(seeds).finer_than(self.spacing.max()), partition)
        self._has_curve, self._has_inner_curve = _subdomains_met(partition, curves)
        self._interface_edges: dict[int, Floats] = {}

    def _seeds_near(self, box: Floats) -> Seeds:
        """Return the seeds that are near enough to a `box`, (2, 2), to affect a mesh within it."""
        reach = GRADING.seed_reach * self.spacing.max()
        points = self._seeds.points
        return self._seeds[((points > box[0] - reach) & (points < box[1] + reach)).all(axis=1)]

    def interface_edges(self, number: int) -> Floats:
        """Return the (n, 2) spans along an interface from which the meshes on both of its sides start."""
        if number not in self._interface_edges:
            self._interface_edges[number] = self._cut_interface(self.partition.interface(number))
        return self._interface_edges[number]

    def _cut_interface(self, interface: Interface) -> Floats:
        """Cut an interface where inner curves meet it, and then to suit the lattice and the seeds."""
        axis = interface.axis
        spans = interface.spans
        extent = np.array([spans[0, 0], spans[-1, 1]])
        seeds = self._seeds_near(points_on_line(axis, interface.level, extent))
        may_be_crossed = self._has_inner_curve[interface.below] or self._has_inner_curve[interface.above]
        if not may_be_crossed and not len(seeds):
            return cut_evenly(spans, self.spacing[axis])

        level_above = self.partition.cells[interface.above, 0, 1 - axis]  # this differs only between periodic sides
        for level in {interface.level, level_above}:
            spans = _cut_clear_of_ends(spans, self._curves_meet(axis, level, extent))

        def at(parts: Floats, t: Floats) -> Floats:
            return points_on_line(axis, interface.level, parts[:, :1] + t * np.diff(parts))

        return cut_to_suit(spans, at, self.spacing, seeds)

    def _curves_meet(self, axis: int, level: float, extent: Floats) -> Floats:
        """Return the positions at which the curves meet a line along `axis`, about the two ends in `extent`.

        The line's other coordinate is `level`. An edge that runs along the line meets it at both of its ends.
        """
        edges = self.curves.edges
        _, which = edges.near(points_on_line(axis, level, extent)[None], TOUCHING)
        is_parallel = np.ptp(edges.boxes[which, :, 1 - axis], axis=1) <= TOUCHING
        crossing = which[~is_parallel]
        crossed_at = edges.at(crossing, edges.crossing(crossing, 1 - axis, np.array(level)))[:, axis]
        return np.concatenate([crossed_at, edges.boxes[which[is_parallel], :, axis].ravel()])

    def mesh(self, subdomain: int) -> SubdomainMesh:
        """Return the first mesh of a subdomain.

        Curves whose chords cannot stand for them, in a narrow gap say, are halved until they can. Each halving leaves
        a seed, so that what lies near it is graded to suit.
        """
        curves = self.curves
        cell = self.partition.cells[subdomain]
        seeds = self._seeds_near(cell)
        whole_spans = curves.spans_in(cell) if self._has_curve[subdomain] else np.empty((0, 2))
        spans = cut_to_suit(whole_spans, curves.at, self.spacing, seeds)
        triangulations = 0
        while True:
            is_joint = np.isin(spans, whole_spans)
            chords = _chords(curves, spans, is_joint)
            segments = np.concatenate([chords, *(self._side_edges(subdomain, side, seeds) for side in range(4))])
            if not len(seeds) and self._is_lattice_outline(cell, segments):
                return self._lattice_mesh(cell, chords, spans)

            marked = in_the_way(segments, curves, spans)
            if not marked.any():
                segments = _with_ends_merged(segments, is_joint)
                marked = shares_chord(segments, curves, spans)
            if not marked.any():
                mesh = _mesh_within(curves, cell, segments, spans, self._inner_vertices(cell, seeds, spans))
                triangulations += 1
                marked = np.isin(spans[:, 0], mesh.positions[too_curved(mesh), 0])
                if not marked.any() or triangulations == GRADING.most_triangulations:
                    _refuse_lost_walls(mesh, self.partition.domain.bounds)
                    return mesh

            seeds = seeds.extended(chords[marked].mean(axis=1), (spans[marked, 1] - spans[marked, 0]) / 2)
            spans = cut_to_suit(spans, curves.at, self.spacing, seeds, marked)

    def _side_edges(self, subdomain: int, side: int, seeds: Seeds) -> Floats:
        """Return the (n, 2, 2) edges of the interface on one `side` of a subdomain, halved toward the `seeds`."""
        number = self.partition.sides[subdomain, side]
        if number < 0:
            return np.empty((0, 2, 2))
        normal, end = divmod(side, 2)
        level = self.partition.cells[subdomain, end, normal]
        spans = self.interface_edges(number)
        while True:
            segments = points_on_line(1 - normal, level, spans)
            marked = seeds.halves(segments)
            if not marked.any():
                return segments
            spans = halve(spans, marked)

    def _is_lattice_outline(self, cell: Floats, segments: Floats) -> bool:
        """Return whether the (n, 2, 2) `segments` are just the edges of the lattice along the sides of the `cell`."""
        if len(segments) != 2 * self._divisions.sum():
            return False
        in_spacings = (segments - cell[0]) / self.spacing
        indices = np.rint(in_spacings)
        on_side = ((indices == 0).all(axis=1) | (indices == self._divisions).all(axis=1)).any(axis=1)
        return bool(on_side.all() and np.abs(in_spacings - indices).max() <= TOUCHING)

    def _lattice_mesh(self, cell: Floats, chords: Floats, spans: Floats) -> SubdomainMesh:
        """Return the mesh with two triangles in each rectangle of the lattice. Its walls are the `spans`."""
        x, y = grid_lines(cell, self._divisions.tolist())
        vertices = np.column_stack([np.repeat(x, len(y)), np.tile(y, len(x))])
        numbers = np.arange(len(vertices)).reshape(len(x), len(y))
        lower_left = numbers[:-1, :-1]
        lower_right = numbers[1:, :-1]
        upper_left = numbers[:-1, 1:]
        upper_right = numbers[1:, 1:]
        triangles = np.stack([lower_left, lower_right, upper_right, lower_left, upper_left, upper_right], axis=-1)
        indices = np.rint((chords - cell[0]) / self.spacing).astype(int)
        followers = numbers[indices[..., 0], indices[..., 1]]
        return SubdomainMesh(self.curves, cell, vertices, triangles.reshape(-1, 3), followers, positions=spans)

    def _inner_vertices(self, cell: Floats, seeds: Seeds, spans: Floats) -> Floats:
        """Return the vertices that lie on no curve or interface: points of the lattices, and centres of circles."""
        points, clearances = graded_points(cell[0], self.spacing, self._divisions, seeds)
        lattice = np.unique(self._clear_of_curves(points, clearances), axis=0)
        return np.vstack([lattice, self._circle_centres(cell, spans, lattice)])

    def _circle_centres(self, cell: Floats, spans: Floats, lattice: Floats) -> Floats:
        """Return the centres of the circles under the `spans` that hold no other curve and no point of `lattice`."""
        first_edges, _ = self.curves.covered(spans).T
        edges = self.curves.edges[first_edges]
        arcs = edges[edges.radii != 0]
        x, y, radii = np.unique(np.column_stack([arcs.centres, np.abs(arcs.radii)]), axis=0).T
        centres = np.column_stack([x, y])
        is_deep = depth_in_box(centres, cell) > GRADING.centre_depth * radii
        centres = self._clear_of_curves(centres[is_deep], GRADING.centre_clearance * radii[is_deep])
        if not len(centres):
            return centres
        free_radii = np.abs(self.curves.edges.nearest(centres).distances)
        crowded, _ = shapely.STRtree(shapely.points(lattice)).query(shapely.points(centres), "dwithin", free_radii)
        centres = np.delete(centres, crowded, axis=0)
        return centres[np.unique(merged(centres))]

    def _clear_of_curves(self, points: Floats, clearances: Floats) -> Floats:
        """Return those of (n, 2) `points` that are in the domain, and further from every curve than `clearances`."""
        if self.curves.edges:
            points = points[np.abs(self.curves.edges.nearest(points).distances) > clearances]
        return points[self.partition.domain.distance(points) > 0]


def _with_periodic_images(seeds: Seeds, partition: Partition) -> Seeds:
    """Return the `seeds`, with copies one period away in both directions along each periodic axis."""
    for axis in partition.periodic:
        period = np.ptp(partition.domain.bounds[:, axis]) * np.eye(2)[axis]
        images = np.vstack([seeds.points - period, seeds.points + period])
        seeds = seeds.extended(images, np.tile(seeds.lengths, 2))
    return seeds


def _subdomains_met(partition: Partition, curves: Arrangement) -> tuple[Mask, Mask]:
    """Return two masks over the subdomains: of those that the bounds of any curve touch, and of any inner curve."""
    edges = curves.edges
    # A quick pass over the grid, with a wider margin, leaves few cells to look up among the edges.
    candidates = np.flatnonzero(cells_met(partition.lines, edges.boxes, 2 * TOUCHING)[*partition.places.T])
    met, which = edges.near(partition.cells[candidates], TOUCHING)
    subdomains = candidates[met]
    has_curve = np.zeros(len(partition), dtype=bool)
    has_curve[subdomains] = True
    has_inner_curve = np.zeros(len(partition), dtype=bool)
    has_inner_curve[subdomains[edges.labels[which] < 0]] = True
    return has_curve, has_inner_curve


def _cut_clear_of_ends(spans: Floats, positions: Floats) -> Floats:
    """Cut the `spans` at those `positions` that lie within one, and that touch neither its ends nor an earlier cut."""
    starts_passed = (positions[:, None] > spans[:, 0] + TOUCHING).sum(axis=1)
    ends_reached = (positions[:, None] > spans[:, 1] - TOUCHING).sum(axis=1)
    positions = np.sort(positions[starts_passed > ends_reached])
    return cut_at(spans, positions[np.diff(positions, prepend=-np.inf) > TOUCHING])


def _chords(curves: Arrangement, spans: Floats, is_joint: Mask) -> Floats:
    """Return the (n, 2, 2) ends of the ordered `spans`. Two spans that meet at a cut get the very same point there.

    An end is a cut unless `is_joint`, (n, 2), says that its run ends or leaves the cell there. At a cut that falls on a
    corner of a run, the two spans lie on different segments, and rounding would leave a gap in the outline.
    """
    chords = curves.at(spans, np.array([0.0, 1.0]))
    after_cut = np.flatnonzero(~is_joint[:, 0])
    chords[after_cut, 0] = chords[after_cut - 1, 1]
    return chords


def _with_ends_merged(segments: Floats, is_joint: Mask) -> Floats:
    """Return the (n, 2, 2) `segments`, with ends that touch made equal. An end on an interface is preferred.

    The first m segments are chords of curves. Their ends move only where `is_joint`, (m, 2), is true. The cuts in
    between stay apart, as those on the two faces of a slit may come as close.
    """
    ends = segments.reshape(-1, 2).copy()
    is_movable = np.ones(len(ends), dtype=bool)
    is_movable[: is_joint.size] = is_joint.ravel()
    movable = ends[is_movable]
    ends[is_movable] = movable[merged(movable)]
    return ends.reshape(-1, 2, 2)


def _mesh_within(curves: Arrangement, cell: Floats, segments: Floats, spans: Floats, inner: Floats) -> SubdomainMesh:
    """Triangulate the region that the (n, 2, 2) `segments` enclose, with the further vertices `inner`.

    The first segments are the chords of the `spans`, of which some are inner curves. The rest are on interfaces.
    """
    ends, numbers = np.unique(segments.reshape(-1, 2), axis=0, return_inverse=True)
    edges = numbers.reshape(-1, 2)
    outline = SubdomainMesh(
        curves=curves,
        cell=cell,
        vertices=np.concatenate([ends, inner]),
        triangles=np.empty((0, 3), dtype=int),
        followers=edges[: len(spans)],
        positions=spans,
    )
    inner_edges = np.flatnonzero(outline.follower_labels < 0)
    return triangulate(outline, walls=np.delete(edges, inner_edges, axis=0), kept=edges[inner_edges])


def _refuse_lost_walls(mesh: SubdomainMesh, bounds: Floats) -> None:
    """Raise InputError if a wall has triangles on both of its sides, so that its condition would be left out.

    `bounds` are those of the domain.
    """
    follower_edges = np.flatnonzero(mesh.follower_rows >= 0)
    is_wall = mesh.follower_labels[mesh.follower_rows[follower_edges]] >= 0
    lost = follower_edges[is_wall & (mesh.edge_sides[follower_edges] < 0)]
    if len(lost):
        middle = mesh.vertices[mesh.edges[lost[0]]].mean(axis=0)
        across, up = (middle - bounds[0]) / np.ptp(bounds, axis=0)
        raise InputError(
            "domain",
            f"has walls too close together for a mesh to keep apart, {across:.1%} of the way across it and {up:.1%} of "
            "the way up; widen the gap there, or draw it as a slit",
        )
