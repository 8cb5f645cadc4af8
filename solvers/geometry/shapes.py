"""A region of the plane whose boundary is made of segments and circular arcs.

The distances that are fixed here suit a region of about unit size, as it is in local coordinates.

*Local* coordinates put the domain into the unit square. A *wall* is a part of the domain's boundary.
An *edge* is one segment or arc, and a *loop* a closed chain of them.
A place on an edge is given by its *share*: the part of the edge's length that comes before it, from 0 to 1.
A *slit* is where the boundary runs along a line and back.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.boxes import NEGLIGIBLE_LENGTH, depth_in_box, points_on_line
from solvers.geometry.edges import Edges, Nearest
from solvers.geometry.slits import open_slits
from solvers.geometry.vectors import angle_between, length_of


@dataclass(frozen=True)
class _Margins:
    """How far points are kept from the boundary, and from its corners."""

    # A point this far inside is clear of the boundary: it is a hundred negligible lengths.
    depth: float = 1e-9
    # A point that is within this share of that depth from the boundary is on it.
    on_boundary: float = 0.01
    # A point on a slanted or curved wall is moved in by this many roundings, so that it is inside when tested again.
    roundings: float = 8
    # It is also kept this many times as far from the wall's ends, which serves corners as sharp as the reciprocal.
    corner_factor: float = 1e4
    # A sample stays this share of its edge from the ends, where the data of two edges may disagree.
    sample_end: float = 1e-7
    # A line runs inside the region, and not along a wall, if it is further in than this.
    off_wall: float = 0.1 * NEGLIGIBLE_LENGTH


_MARGINS = _Margins()


@dataclass(frozen=True)
class Shape:
    """The region on the left of the closed loops `edges`. An edge with the label k has the names `tags[k]`."""

    edges: Edges
    tags: Sequence[Sequence[str]] = ((),)

    @cached_property
    def bounds(self) -> Floats:
        return np.array([self.edges.starts.min(axis=0), self.edges.starts.max(axis=0)])

    @property
    def _size(self) -> float:
        return np.ptp(self.bounds, axis=0).max()

    def rescaled(self, origin: Floats, scale: float) -> "Shape":
        """Return the region in the coordinates (x - `origin`) / `scale`, in which it should be of about unit size."""
        return Shape(_with_ends_on_circles(self.edges.rescaled(origin, scale)), self.tags)

    def opened(self) -> "Shape":
        """Return the region with the two faces of each slit moved apart."""
        return Shape(open_slits(self.edges, self._size), self.tags)

    def nearest(self, points: Floats) -> Nearest:
        """Return the nearest edge and point of the boundary to each of (..., 2) `points`, with the signed distance."""
        return self.edges.nearest(points)

    def distance(self, points: Floats) -> Floats:
        """Return the distance of (..., 2) `points` from the boundary: positive inside, negative outside."""
        return self.nearest(points).distances

    def project(self, points: Floats) -> Floats:
        """Return the nearest point of the boundary to each of (..., 2) `points`."""
        return self.nearest(points).points

    def just_inside(self, points: Floats) -> Floats:
        """Project (..., 2) `points` onto the boundary and move them just inside, as data may be singular on it."""
        nearest = self.nearest(self.project(points))
        return nearest.points + _MARGINS.depth * nearest.normals

    def off_boundary(self, points: Floats, depth: float = _MARGINS.depth) -> Floats:
        """Return the (..., 2) `points`, with those on or beyond the boundary moved to this `depth` inside it."""
        nearest = self.nearest(points)
        is_moved = nearest.distances[..., None] < _MARGINS.on_boundary * depth
        return np.where(is_moved, nearest.points + depth * nearest.normals, points)

    def kept_inside(self, points: Floats) -> Floats:
        """Return the (n, 2) `points`, with those outside, or within rounding of a wall, moved in by a few roundings.

        A wall along an axis has no rounding, so points stay on it, and those beyond it are moved onto it.
        """
        edges = self.edges
        margin = _MARGINS.roundings * np.spacing(np.abs(self.bounds).max())
        nearest = self.nearest(points)
        along_axis = (edges.starts == edges.ends).any(axis=1)[nearest.edges]
        moved = np.flatnonzero(nearest.distances < np.where(along_axis, 0, margin))
        if not len(moved):
            return points

        which = nearest.edges[moved]
        end_shares = np.minimum(_MARGINS.corner_factor * margin / edges.lengths[which], 0.5)
        shares = np.clip(edges.shares(which, nearest.points[moved]), end_shares, 1 - end_shares)
        on_wall = edges.at(which, shares)
        off_wall = on_wall + margin * edges.normals(which, on_wall)
        points = points.copy()
        points[moved] = np.where(along_axis[moved, None], nearest.points[moved], off_wall)
        return points

    def sample(self, count: int) -> tuple[Integers, Floats]:
        """Return the numbers of edges, and (n, 2) points on them: `count` to a length of the region's size.

        Every edge has three points or more. None is quite at a corner, as that belongs to two edges.
        """
        which, shares = self.edges.sample(count / self._size, least=3)
        return which, self.edges.at(which, np.clip(shares, _MARGINS.sample_end, 1 - _MARGINS.sample_end))

    @cached_property
    def angles(self) -> Floats:
        """The interior angle at the end of each edge, from 0 to 2 pi."""
        before, after = self.edges.end_normals
        return math.pi - angle_between(before, after)

    def pieces_around(self, box: Floats) -> tuple[Integers, Floats]:
        """Return the pieces of the boundary in one `box`: the edge of each, and the (n, 2) shares of its ends.

        A segment along a side of the box counts only if the region lies on the box's side of it.
        """
        _, which, shares = self.edges.pieces(box[None])
        middles = self.edges.at(which, shares.mean(axis=1))
        beside = middles + _MARGINS.depth * self.edges.normals(which, middles)
        counts = (depth_in_box(beside, box) > 0) | (self.edges.radii[which] != 0)
        return which[counts], shares[counts]

    def fills(self, boxes: Floats, depth: float) -> Mask:
        """Return whether the region reaches further than `depth` into each of (n, 2, 2) `boxes`.

        It does so if it holds the box's centre, or if a piece of its boundary has its middle that far in.
        """
        pieces = self.edges.pieces(boxes)
        middles = self.edges.at(pieces.edges, pieces.shares.mean(axis=1))
        is_deep = depth_in_box(middles, boxes[pieces.boxes]) > depth
        filled = self.distance(boxes.mean(axis=1)) > 0
        filled[pieces.boxes[is_deep]] = True
        return filled

    def spans(self, axis: int, levels: Floats, low: Floats, high: Floats) -> tuple[Integers, Floats]:
        """Find the stretches of some lines that lie inside the region.

        Line k runs along `axis` from `low[k]` to `high[k]`, and its other coordinate is `levels[k]`. Return the line
        of each stretch, and the (n, 2) positions of its ends along the axis, sorted by line and then by position.
        """
        lines, marks = self._marks(axis, levels, low, high)
        is_stretch = (lines[1:] == lines[:-1]) & (np.diff(marks) > NEGLIGIBLE_LENGTH)
        lines = lines[:-1][is_stretch]
        spans = np.column_stack([marks[:-1], marks[1:]])[is_stretch]
        middles = points_on_line(axis, levels[lines], spans.mean(axis=1))
        is_inside = self.distance(middles) > _MARGINS.off_wall
        return lines[is_inside], spans[is_inside]

    def _marks(self, axis: int, levels: Floats, low: Floats, high: Floats) -> tuple[Integers, Floats]:
        """Return where the lines of `spans` end or meet the boundary, as sorted line numbers and positions."""
        edges = self.edges
        line_ends = points_on_line(axis, levels[:, None], np.column_stack([low, high]))
        met_lines, which = edges.near(line_ends)
        crossed_at = edges.at(which, edges.crossing(which, 1 - axis, levels[met_lines]))[:, axis]
        is_parallel = np.abs(edges.ends - edges.starts)[which, 1 - axis] <= NEGLIGIBLE_LENGTH
        parallel = which[is_parallel]  # such an edge meets its line at both of its ends

        every_line = np.arange(len(levels))
        parallel_lines = met_lines[is_parallel]
        lines = np.concatenate([every_line, every_line, met_lines[~is_parallel], parallel_lines, parallel_lines])
        marks = np.concatenate(
            [low, high, crossed_at[~is_parallel], edges.starts[parallel, axis], edges.ends[parallel, axis]]
        )
        marks = np.clip(marks, low[lines], high[lines])
        for ends in (low[lines], high[lines]):
            marks = np.where(np.abs(marks - ends) < NEGLIGIBLE_LENGTH, ends, marks)
        order = np.lexsort((marks, lines))
        return lines[order], marks[order]


def _with_ends_on_circles(edges: Edges) -> Edges:
    """Return the closed loops `edges`, with the ends of their arcs put back on the circles if any has strayed.

    The ends were rounded in the user's coordinates, which far from the origin may be much coarser than a negligible
    length. A line that passed an end would then cross the boundary at two places: the end, and the circle itself.
    """
    arcs = np.flatnonzero(edges.radii)
    radii = np.abs(edges.radii[arcs])
    offsets = edges.ends[arcs] - edges.centres[arcs]
    distances = length_of(offsets)
    if (np.abs(distances - radii) <= _MARGINS.off_wall).all():
        return edges
    ends = edges.ends.copy()
    ends[arcs] = edges.centres[arcs] + radii[:, None] * (offsets / distances[:, None])
    return edges.with_ends(ends)
