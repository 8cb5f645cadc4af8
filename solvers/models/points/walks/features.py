"""The features toward which a walk on spheres must shorten its steps, while it is at a reflecting wall.

They are the Dirichlet parts, small patches, sharp changes in the conditions, hollows of the boundary, and the peaks of
the source. A hollow is where the wall bends away from the domain, as at a re-entrant edge or round a hole.

Each feature is a triangle in space, which may be only a segment or a point, with the length over which u changes at
it. That length, plus the distance from the nearest feature, is taken for the one over which u changes elsewhere.

The *cells* tile the boundary, and a *patch* is all of it on which one condition applies. The domain's *thickness* is
about the width of its bulk.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats
from solvers.geometry.shapes import Shape
from solvers.geometry.surfaces.solid import Solid
from solvers.geometry.surfaces.tree_layout import TriangleTree
from solvers.geometry.surfaces.watertight import sides
from solvers.models.points.boundary_cells import BoundaryCells, as_triangles
from solvers.models.points.equation import PointEquation
from solvers.models.points.sources import Peaks


@dataclass(frozen=True)
class FeatureTuning:
    """The lengths of features, as shares of the domain's thickness, and the angles of bends. Chosen by trial.

    `re_entrant` may not change: a stored checkpoint resumes by repeating its run's decisions, and would lose its
    samples if those differed.
    """

    shortest: float = 1e-3  # the length at a Dirichlet part, at whose edge u is singular; no bend has a shorter one
    re_entrant: float = 0.03  # the most at a sharp re-entrant edge, where u is less singular
    longest: float = 0.25  # a patch or a bend that is larger than this is no feature
    sharp: float = math.radians(35)  # a wall that turns by more has an edge there, and not the facets of a curve
    flat: float = 1e-6  # a wall that turns by fewer radians does not turn
    test_depth: float = 0.1  # the side of a bend is tested at this share of `shortest`, or of its narrower face


TUNING = FeatureTuning()


class Features(NamedTuple):
    """The `leaves` and `nodes` of a TriangleTree of the features, and the length for each of its slots."""

    leaves: Floats
    nodes: Floats
    lengths: Floats

    @classmethod
    def of(cls, equation: PointEquation, cells: BoundaryCells | None, peaks: Peaks, thickness: float) -> "Features":
        """Find the features. The arrays are empty if there are none, if no wall reflects, or if `cells` is None."""
        no_features = cls(np.empty((0, 0)), np.empty((0, 0)), np.empty(0))
        if cells is None or not equation.reflects:
            return no_features

        lengths = cell_lengths(equation, cells, thickness)
        groups = [_Group(cells.corners, lengths).shorter_than(np.inf)]
        if isinstance(equation.domain, Shape):
            groups.append(_hollows_of_outline(equation.domain, thickness))
        elif isinstance(equation.domain, Solid):
            groups.append(_hollows_of_surface(equation.domain, thickness))
        if len(peaks):
            sizes = (peaks.high - peaks.low).max(axis=1)
            groups.append(_Group(peaks.centres[:, None], np.maximum(sizes, peaks.width)))

        lengths = np.concatenate([group.lengths for group in groups])
        if not len(lengths):
            return no_features
        tree = TriangleTree.of(np.concatenate([as_triangles(group.corners) for group in groups]))
        return cls(tree.leaves, tree.nodes, lengths[tree.order])


def cell_lengths(equation: PointEquation, cells: BoundaryCells, thickness: float) -> Floats:
    """Return the length over which u changes at each cell of the boundary, which is infinite if it is no feature."""
    lengths = np.where(cells.patches < TUNING.longest * thickness, cells.patches / 2, np.inf)
    lengths = np.where(equation.fixed[cells.numbers], np.minimum(lengths, TUNING.shortest * thickness), lengths)
    return np.where(cells.changing, np.minimum(lengths, cells.sizes), lengths)


class _Group(NamedTuple):
    """Features of one kind, by their `corners` (n, corners, dimension) and their `lengths`."""

    corners: Floats
    lengths: Floats

    def shorter_than(self, length: float) -> "_Group":
        chosen = self.lengths < length
        return _Group(self.corners[chosen], self.lengths[chosen])


def _hollows_of_outline(domain: Shape, thickness: float) -> _Group:
    """Return the re-entrant corners and the chords of the concave arcs, as segments, with the radii of their bends."""
    edges = domain.edges
    corners = np.stack([edges.ends, edges.ends], axis=1)
    shorter_sides = np.minimum(edges.lengths, edges.lengths[edges.following])
    corner_radii = _bend_radii(domain.angles - math.pi, shorter_sides, thickness)
    chords = np.stack([edges.ends, edges.starts], axis=1)
    arc_radii = np.where(edges.radii < 0, -edges.radii, np.inf)
    hollows = _Group(np.concatenate([corners, chords]), np.concatenate([corner_radii, arc_radii]))
    return hollows.shorter_than(TUNING.longest * thickness)


def _hollows_of_surface(domain: Solid, thickness: float) -> _Group:
    """Return the edges at which two triangles bend away from the domain, with the radii of those bends."""
    # Pair up the sides of triangles that are one edge.
    side_ends = np.sort(sides(domain.triangles))
    opposite_corners = domain.triangles[:, [2, 0, 1]].ravel()
    keys = side_ends[:, 0].astype(np.int64) * len(domain.points) + side_ends[:, 1]
    order = np.argsort(keys, kind="stable")
    repeated = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    pairs = np.array([order[repeated], order[repeated + 1]])
    segments = domain.points[side_ends[pairs[0]]]

    # The arms (2, edges, 3) run from each edge to the far corners of its two triangles, at right angles to it.
    along = segments[:, 1] - segments[:, 0]
    arms = domain.points[opposite_corners[pairs]] - segments[:, 0]
    arms -= ((arms * along).sum(axis=2) / (along * along).sum(axis=1))[..., None] * along
    widths = np.maximum(np.linalg.norm(arms, axis=2), domain.slack)
    bisectors = (arms / widths[..., None]).sum(axis=0)  # their length is 2 sin(turn / 2)
    turns = 2 * np.arcsin(np.minimum(np.linalg.norm(bisectors, axis=1) / 2, 1))
    radii = _bend_radii(turns, widths.mean(axis=0), thickness)

    # A bisector points into the narrower side of its edge. At a hollow, that side is outside the domain.
    bent = np.flatnonzero(radii < TUNING.longest * thickness)
    depths = TUNING.test_depth * np.minimum(widths.min(axis=0)[bent], TUNING.shortest * thickness)
    test_points = segments[bent].mean(axis=1) + depths[:, None] * bisectors[bent]
    hollow = bent[~domain.contains(test_points)]
    return _Group(segments[hollow], radii[hollow])


def _bend_radii(turns: Floats, widths: Floats, thickness: float) -> Floats:
    """Return the radii of bends by the angles `turns` between faces of these `widths`; infinite unless a turn > 0."""
    radii = np.maximum(widths / np.maximum(turns, TUNING.flat), TUNING.shortest * thickness)
    radii = np.where(turns > TUNING.sharp, np.minimum(radii, TUNING.re_entrant * thickness), radii)
    return np.where(turns > TUNING.flat, radii, np.inf)
