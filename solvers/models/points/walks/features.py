"""What a walk on spheres must shorten its steps toward, while it is at a reflecting wall.

Each feature is a triangle in space, which may be only a segment or a point, with the length over which u changes at
it. That length, plus the distance from the nearest feature, is taken for the one over which u changes elsewhere.
"""

import math

import numpy as np

from solvers.arrays import Floats
from solvers.geometry.domains import Domain
from solvers.geometry.shapes import Shape
from solvers.geometry.surfaces.solid import Solid
from solvers.geometry.surfaces.triangle_tree import TriangleTree
from solvers.geometry.surfaces.watertight import sides
from solvers.models.points.boundary_cells import BoundaryCells
from solvers.models.points.equation import PointEquation
from solvers.models.points.sources import Peaks

# As shares of the domain's thickness: the length at the edge of a Dirichlet part, that at a re-entrant edge, and the
# longest that makes a feature.
_JUNCTION, _RE_ENTRANT, _LONGEST = 1e-3, 0.03, 0.25
_SHARP = math.radians(35)  # the turn of a wall from which it has an edge, and is not the facets of a curve


def cell_lengths(equation: PointEquation, cells: BoundaryCells, thickness: float) -> Floats:
    """At Dirichlet parts, small patches, and sharp changes in the conditions; infinite for the other cells."""
    lengths = np.where(cells.patches < _LONGEST * thickness, cells.patches / 2, np.inf)
    lengths = np.minimum(lengths, np.where(equation.fixed[cells.numbers], _JUNCTION * thickness, np.inf))
    return np.where(cells.changing, np.minimum(lengths, cells.sizes), lengths)


def feature_tables(
    equation: PointEquation, cells: BoundaryCells | None, peaks: Peaks, thickness: float
) -> tuple[Floats, Floats, Floats]:
    """The leaves and nodes of their tree, and the length for each of its slots."""
    found = [(np.empty((0, 3, 3)), np.empty(0))]
    if cells is not None and equation.reflects:
        lengths = cell_lengths(equation, cells, thickness)
        found.append((cells.triangles(lengths < np.inf), lengths[lengths < np.inf]))
        ends, lengths = _hollows(equation.domain, thickness)
        found.append((_in_space(ends[lengths < _LONGEST * thickness]), lengths[lengths < _LONGEST * thickness]))
        if len(peaks.low):
            lengths = np.maximum((peaks.high - peaks.low).max(axis=1), peaks.width)
            found.append((_in_space((peaks.low + peaks.high)[:, None] / 2), lengths))
    corners, lengths = map(np.concatenate, zip(*found, strict=True))
    if not len(corners):
        return np.empty((0, 0)), np.empty((0, 0)), lengths
    tree = TriangleTree.of(corners)
    return tree.leaves, tree.nodes, lengths[tree.order]


def _in_space(corners: Floats) -> Floats:
    return np.pad(corners[:, [0, -1, -1]], ((0, 0), (0, 0), (0, 3 - corners.shape[2])))


def _hollows(domain: Domain | Solid, thickness: float) -> tuple[Floats, Floats]:
    """Segments (n, 2, dimension) at which the walls bend away from the domain, and the radii of those bends."""
    if isinstance(domain, Shape):
        edges, turns = domain.edges, domain.angles - math.pi
        radii = _radii(turns, np.minimum(edges.lengths, edges.lengths[edges.following]), thickness)
        ends = np.stack([np.tile(edges.ends, (2, 1)), np.concatenate([edges.ends, edges.starts])], axis=1)
        return ends, np.append(radii, np.where(edges.radii < 0, -edges.radii, np.inf))
    if not isinstance(domain, Solid):
        return np.empty((0, 2, 3)), np.empty(0)
    ends, opposite = np.sort(sides(domain.triangles)), domain.triangles[:, [2, 0, 1]].ravel()
    order = np.argsort(ends @ [len(domain.points), 1], kind="stable")
    first = np.flatnonzero((ends[order[1:]] == ends[order[:-1]]).all(axis=1))
    pairs, segments = np.array([order[first], order[first + 1]]), domain.points[ends[order[first]]]
    along, arms = segments[:, 1] - segments[:, 0], domain.points[opposite[pairs]] - segments[:, 0]
    arms -= ((arms * along).sum(axis=2) / (along * along).sum(axis=1))[..., None] * along
    widths = np.maximum(np.linalg.norm(arms, axis=2), domain.slack)
    between = (arms / widths[..., None]).sum(axis=0)  # points into the narrower side
    turns = 2 * np.arcsin(np.minimum(np.linalg.norm(between, axis=1) / 2, 1))
    radii = _radii(turns, widths.mean(axis=0), thickness)
    bent = np.flatnonzero(radii < _LONGEST * thickness)
    reach = np.minimum(widths.min(axis=0)[bent], 1e-3 * thickness)[:, None] / 10
    hollow = bent[~domain.contains(segments[bent].mean(axis=1) + reach * between[bent])]
    return segments[hollow], radii[hollow]


def _radii(turns: Floats, widths: Floats, thickness: float) -> Floats:
    """Of bends by these angles between faces of these widths. A sharp one has a length of its own."""
    radii = np.maximum(widths / np.maximum(turns, 1e-9), _JUNCTION * thickness)
    return np.where(turns > _SHARP, np.minimum(radii, _RE_ENTRANT * thickness), np.where(turns > 1e-6, radii, np.inf))
