"""Constrained Delaunay triangulation, and the tests that its curved edges must pass.

The triangulation sees only the *chords* of the curves. An edge that follows a curve (a *follower*) is bent onto it
later, by the map of each triangle beside it. The tests say which followers must be halved for that to be valid.

A *span* is a part of a curve, given by the positions of its two ends along the curves (`arrangement.py`).
Its chord is the straight segment between those ends. It is *bent* if it lies on an arc or covers several segments.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pythoncdt
import shapely

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.meshing.arrangement import Arrangement
from solvers.geometry.meshing.meshes import LOCAL_EDGES, SubdomainMesh
from solvers.geometry.vectors import angle_between, as_complex, distinct_rows, pair_keys

_OPPOSITE_CORNERS = np.array([2, 0, 1])  # of each of LOCAL_EDGES
_EDGES_AT_CORNERS = np.array([[0, 2], [0, 1], [1, 2]])  # the two of LOCAL_EDGES that meet at each corner
_QUARTERS = np.array([0.25, 0.5, 0.75])  # the shares of a follower at which its curve is looked at
# A parabola's tangent at an end is 4 / 3 as far from the chord as the parabola itself, a quarter of the way along.
_TANGENT_OVER_CURVE = 4 / 3


@dataclass(frozen=True)
class _Quality:
    """What is asked of the shapes of triangles."""

    # A triangle is thin if its length is over this many times its height. Chosen by trial.
    thin: int = 8
    # An edge of a thin triangle is flipped if the two angles that face it add up to more than this. Delaunay's own
    # rule is pi, which rounding would decide for the right-angled triangles of a thin layer.
    flipped_from: float = 1.2 * np.pi
    # A curve that bulges into a triangle may take this share of its angle, so that two together cannot close it.
    inward_bulge: float = 0.5
    # Two curves touch at a corner if they take up its angle to within this share. Chosen by trial.
    tangent: float = 0.02
    # A follower this short is not halved. At a radius of 1 it strays from its chord by about 1e-13.
    shortest_arc: float = 1e-6
    # The hull of a curve is shrunk toward its centre by this share, so that it misses the neighbours at its ends.
    hull_shrinkage: float = 0.01


_QUALITY = _Quality()
THIN = _QUALITY.thin


def triangulate(outline: SubdomainMesh, walls: Integers, kept: Integers) -> SubdomainMesh:
    """Triangulate the vertices of `outline` anew, and return the mesh with its followers renumbered.

    The edges `walls`, (n, 2) pairs of vertices, enclose the region. The edges `kept`, (m, 2), lie inside it, and will
    be edges of the mesh too. Vertices that coincide are merged, and those outside the region are dropped.
    """
    vertices, merged_numbers = np.unique(outline.vertices, axis=0, return_inverse=True)
    triangles = _constrained_delaunay(vertices, merged_numbers[walls], merged_numbers[kept])
    used, triangles = np.unique(triangles, return_inverse=True)
    mesh = outline.with_triangles(vertices[used], triangles.reshape(-1, 3))

    new_numbers = np.full(len(vertices), -1)
    new_numbers[used] = np.arange(len(used))
    followers = new_numbers[merged_numbers[outline.followers]]
    # A follower is no edge of the mesh if its two ends were merged.
    is_edge = np.isin(pair_keys(followers, len(used)), pair_keys(mesh.edges, len(used)))
    mesh = dataclasses.replace(mesh, followers=followers[is_edge], positions=outline.positions[is_edge])
    return _with_bent_edges_apart(mesh)


def _constrained_delaunay(vertices: Floats, walls: Integers, kept: Integers) -> Integers:
    """Return the triangles, (n, 3), on distinct `vertices`. `walls` and `kept` are as in `triangulate`."""
    triangulation = pythoncdt.Triangulation(
        pythoncdt.VertexInsertionOrder.AUTO, pythoncdt.IntersectingConstraintEdges.DONT_CHECK, 0.0
    )
    triangulation.insert_vertices(vertices)
    edges = np.vstack([walls, kept, kept])  # an edge that is given twice does not part an inside from an outside
    triangulation.insert_edges(edges[edges[:, 0] != edges[:, 1]].astype(np.uintc))
    triangulation.erase_outer_triangles_and_holes()
    return triangulation.triangles_array()["vertices"].astype(int)


def _is_bent(mesh: SubdomainMesh) -> Mask:
    """Return whether each edge of each triangle, (n, 3), follows a curve that is not straight."""
    by_row = np.append(mesh.curves.bent(mesh.positions), False)  # the row -1 is for an edge that follows no curve
    return by_row[mesh.follower_rows[mesh.triangle_edges]]


def _with_bent_edges_apart(mesh: SubdomainMesh) -> SubdomainMesh:
    """Cut each triangle that has two bent edges into three about its centroid, unless those edges form a cusp.

    The two could meet at a straight angle, where the triangle's map would be singular.
    """
    is_cut = (_is_bent(mesh).sum(axis=1) > 1) & ~_cusps(mesh).any(axis=1)
    centroids = len(mesh.vertices) + np.arange(is_cut.sum())
    a, b, c = mesh.triangles[is_cut].T
    parts = [np.column_stack([start, end, centroids]) for start, end in ((a, b), (b, c), (c, a))]
    vertices = np.concatenate([mesh.vertices, mesh.corners[is_cut].mean(axis=1)])
    return mesh.with_triangles(vertices, np.concatenate([mesh.triangles[~is_cut], *parts]))


def without_slivers(mesh: SubdomainMesh) -> SubdomainMesh:
    """Triangulate a mesh anew where it has thin triangles that need not be, and all over if one has turned over."""
    to_ends = mesh.corners[:, LOCAL_EDGES] - mesh.corners[:, _OPPOSITE_CORNERS, None]
    # The angle that faces each edge of each triangle. Its sign says on which side of the edge the triangle lies.
    facing_angles = angle_between(to_ends[:, :, 0], to_ends[:, :, 1]).ravel()
    edges = mesh.triangle_edges.ravel()
    is_inner = mesh.edge_sides < 0
    is_movable = is_inner & (mesh.follower_rows < 0)

    is_one_sided = np.bincount(edges, np.sign(facing_angles)) != 0
    if (is_inner & is_one_sided).any() or not mesh.heights.all():
        is_free = is_movable
    else:
        is_free = np.zeros(len(mesh.edges), dtype=bool)
        is_free[mesh.triangle_edges[mesh.diameters > _QUALITY.thin * mesh.heights]] = True
        is_free &= is_movable
        needs_flip = np.bincount(edges, np.abs(facing_angles)) > _QUALITY.flipped_from
        if not (is_free & needs_flip).any():
            return mesh
    return triangulate(mesh, walls=mesh.edges[~is_inner], kept=mesh.edges[is_inner & ~is_free])


def in_the_way(segments: Floats, curves: Arrangement, spans: Floats) -> Mask:
    """Return, for each of the `spans`, whether another segment or curve comes between its curve and its chord.

    That happens across a narrow gap. `segments`, (n, 2, 2), begin with the chords of the spans.
    """
    is_blocked = np.zeros(len(spans), dtype=bool)
    bent = np.flatnonzero(curves.bent(spans))
    if not len(bent):
        return is_blocked
    figures = shapely.linestrings(segments)
    figures[bent] = _hulls(segments[bent], curves.gaps(spans[bent], _QUARTERS))
    queried, met = shapely.STRtree(figures).query(figures[bent], "intersects")
    meeting = bent[queried]
    is_blocked[meeting[meeting != met]] = True
    return is_blocked & (spans[:, 1] - spans[:, 0] > _QUALITY.shortest_arc)


def _hulls(chords: Floats, gaps: Floats) -> Floats:
    """Return a convex figure over each of some curves, which leaves its ends along the tangents.

    `chords` are (n, 2, 2), and `gaps` (n, 3, 2) lead from each chord to its curve at _QUARTERS.
    """
    starts = chords[:, :1]
    ends = chords[:, 1:]
    beyond_curve = starts + _QUARTERS[:, None] * (ends - starts) + _TANGENT_OVER_CURVE * gaps
    points = np.concatenate([starts, beyond_curve, ends], axis=1)
    shrinkage = _QUALITY.hull_shrinkage
    points = (1 - shrinkage) * points + shrinkage * points.mean(axis=1, keepdims=True)
    return shapely.convex_hull(shapely.linestrings(points))


def shares_chord(segments: Floats, curves: Arrangement, spans: Floats) -> Mask:
    """Return, for each of the `spans`, whether it is bent and has the same two ends as another segment.

    The triangulation would have one edge for both, and lose what lies between them: a short slit, or a thin lens.
    `segments`, (n, 2, 2), begin with the chords of the spans, and their ends that touch must be equal.
    """
    ends = distinct_rows(segments.reshape(-1, 2)).keys.reshape(-1, 2)
    _, chords, uses = np.unique(pair_keys(ends, ends.size), return_inverse=True, return_counts=True)
    is_shared = (uses[chords] > 1) & (ends[:, 0] != ends[:, 1])
    return is_shared[: len(spans)] & curves.bent(spans)


def too_curved(mesh: SubdomainMesh, lenience: float = 1) -> Mask:
    """Return, for each follower, whether its curve takes too much of an angle of a triangle beside it.

    One that bulges inward would fold the triangle's map, and one that bulges outward would make it hard to invert.
    The angles that are allowed are multiplied by `lenience`.
    """
    is_marked = np.zeros(len(mesh.followers), dtype=bool)
    bulges = _bulges(mesh)
    if not len(bulges.rows):
        return is_marked
    needed_angles = np.maximum(bulges.angles / _QUALITY.inward_bulge, -bulges.angles).max(axis=1)
    is_tight = needed_angles[:, None] > lenience * _corner_angles(mesh)[bulges.ends]
    is_tight &= ~_cusps(mesh)[bulges.ends]
    is_marked[bulges.rows[is_tight.any(axis=1)]] = True
    return is_marked & (np.diff(mesh.positions)[:, 0] > _QUALITY.shortest_arc)


def _corner_angles(mesh: SubdomainMesh) -> Floats:
    """Return the angle at each corner of each straight triangle, (n, 3)."""
    to_next = np.roll(mesh.corners, -1, axis=1) - mesh.corners
    to_previous = np.roll(mesh.corners, 1, axis=1) - mesh.corners
    return np.abs(angle_between(to_next, to_previous))


class _Bulges(NamedTuple):
    """The bent edges of a mesh, with an entry for each triangle beside each.

    `rows` are their rows of the mesh's followers. `ends` indexes an (n, 3) array over the triangles' corners, and
    picks the two at the ends of each entry. `angles` has, for each of _QUARTERS, the angle to the chord at which a
    parabola would set out to meet the curve there. It is positive into the triangle.
    """

    rows: Integers
    ends: tuple[Integers, Integers]
    angles: Floats


def _bulges(mesh: SubdomainMesh) -> _Bulges:
    triangles, local_edges = np.nonzero(_is_bent(mesh))
    rows = mesh.follower_rows[mesh.triangle_edges[triangles, local_edges]]
    ends = (triangles[:, None], LOCAL_EDGES[local_edges])
    if not len(rows):
        return _Bulges(rows, ends, angles=np.empty((0, len(_QUARTERS))))

    # Dividing by the chord, as complex numbers, turns and scales the plane so that the chord runs from 0 to 1.
    start, end = as_complex(mesh.vertices[mesh.followers[rows]]).T
    chord = end - start
    apex = as_complex(mesh.corners[triangles, _OPPOSITE_CORNERS[local_edges]])
    side_of_triangle = np.sign(((apex - start) / chord).imag)
    heights = (as_complex(mesh.curves.gaps(mesh.positions[rows], _QUARTERS)) / chord[:, None]).imag
    # A parabola that sets out with the slope s has the height s t (1 - t).
    return _Bulges(rows, ends, angles=side_of_triangle[:, None] * heights / (_QUARTERS * (1 - _QUARTERS)))


def _cusps(mesh: SubdomainMesh) -> Mask:
    """Return whether two curves, or a curve and an interface, are tangent at each corner of each triangle, (n, 3).

    They take up the whole of that angle however short they are, and fold nothing.
    """
    bulges = _bulges(mesh)
    angles_taken = np.zeros((len(mesh), 3))
    np.add.at(angles_taken, bulges.ends, bulges.angles.mean(axis=1, keepdims=True))
    is_given = (mesh.edge_sides >= 0) | (mesh.follower_rows >= 0)
    between_given = is_given[mesh.triangle_edges][:, _EDGES_AT_CORNERS].all(axis=2)
    angles = _corner_angles(mesh)
    return between_given & (np.abs(angles_taken - angles) < _QUALITY.tangent * angles)
