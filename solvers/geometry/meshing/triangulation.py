"""Constrained Delaunay triangulation, and the tests that its curved triangles must pass."""

import dataclasses

import numpy as np
import pythoncdt
import shapely

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.meshing.arrangement import Arrangement
from solvers.geometry.meshing.meshes import LOCAL_EDGES, SubdomainMesh

THIN = 8  # the length over the height, from which a triangle is
_BULGE = 0.5  # the share of a triangle's angle that a curve may take
_SHORTEST_ARC = 1e-6  # that is halved; it strays from its chord by no more than rounding
_TANGENT = 0.02  # the share by which an angle may differ from a curve's own, for that to count as touching
_FLIPPED_FROM = 1.2 * np.pi  # the sum of the two angles that face an edge; Delaunay's own rule is pi
_QUARTERS = np.array([0.25, 0.5, 0.75])


def triangulate(outline: SubdomainMesh, walls: Integers, kept: Integers) -> SubdomainMesh:
    """New triangles on the vertices of a mesh, within the edges `walls` (n, 2). They have the edges `kept` too."""
    triangulation = pythoncdt.Triangulation(
        pythoncdt.VertexInsertionOrder.AUTO, pythoncdt.IntersectingConstraintEdges.DONT_CHECK, 0.0
    )
    _, firsts, copies = np.unique(outline.vertices, axis=0, return_index=True, return_inverse=True)
    triangulation.insert_vertices(vertices := outline.vertices[firsts])
    pairs = copies[np.vstack([walls, kept, kept])]  # an edge that is given twice parts no inside from an outside
    triangulation.insert_edges(pairs[pairs[:, 0] != pairs[:, 1]].astype(np.uintc))
    triangulation.erase_outer_triangles_and_holes()
    used, triangles = np.unique(triangulation.triangles_array()["vertices"].astype(int), return_inverse=True)
    numbers = np.full(len(outline.vertices), -1)
    numbers[used] = np.arange(len(used))
    mesh, followers = (
        outline.with_triangles(vertices[used], triangles.reshape(-1, 3)),
        numbers[copies[outline.followers]],
    )
    real = np.isin(np.sort(followers) @ [len(used), 1], mesh.edges @ [len(used), 1])  # a span may shrink to a point
    mesh = dataclasses.replace(mesh, followers=followers[real], positions=outline.positions[real])

    # Two curved edges of one triangle could meet at a straight angle, where its map is singular.
    bent = np.append(mesh.curves.bent(mesh.positions), False)[mesh.follower_rows[mesh.triangle_edges]]
    flat = (bent.sum(axis=1) > 1) & ~_cusps(mesh).any(axis=1)
    centres = len(used) + np.arange(flat.sum())
    fans = [np.column_stack([mesh.triangles[flat][:, [k, (k + 1) % 3]], centres]) for k in range(3)]
    vertices = np.concatenate([mesh.vertices, mesh.corners[flat].mean(axis=1)])
    return mesh.with_triangles(vertices, np.concatenate([mesh.triangles[~flat], *fans]))


def without_slivers(mesh: SubdomainMesh) -> SubdomainMesh:
    """Triangulated anew where it has thin triangles that need not be, and all over if one has been turned over."""
    ends, apexes = mesh.corners[:, LOCAL_EDGES] @ [1, 1j], mesh.corners[:, [2, 0, 1]] @ [1, 1j]
    angles, edges = (
        np.angle((ends[..., 1] - apexes) * (ends[..., 0] - apexes).conj()).ravel(),
        mesh.triangle_edges.ravel(),
    )
    inner, thin = mesh.edge_sides < 0, mesh.diameters > THIN * mesh.heights
    overturned = (inner & (np.bincount(edges, np.sign(angles)) != 0)).any() or not mesh.heights.all()
    flipped = inner & (mesh.follower_rows < 0) & (np.bincount(edges, np.abs(angles)) > _FLIPPED_FROM)
    if not overturned and not flipped[mesh.triangle_edges[thin]].any():
        return mesh
    free = np.zeros(len(mesh.edges), dtype=bool) | overturned
    free[mesh.triangle_edges[thin]] = True
    return triangulate(mesh, mesh.edges[~inner], mesh.edges[inner & (~free | (mesh.follower_rows >= 0))])


def in_the_way(segments: Floats, curves: Arrangement, spans: Floats) -> Mask:
    """For the `spans`, whose chords are the first `segments`: whether another segment or curve comes between the
    curve and its chord, as happens across a narrow gap."""
    marked, bent = np.zeros(len(spans), dtype=bool), np.flatnonzero(curves.bent(spans))
    if len(bent):
        starts, ends = segments[bent, :1], segments[bent, 1:]
        # These points span a hull that leaves the ends along the tangents.
        beyond = starts + _QUARTERS[:, None] * (ends - starts) + 4 / 3 * curves.gaps(spans[bent], _QUARTERS)
        hulls, figures = np.concatenate([starts, beyond, ends], axis=1), shapely.linestrings(segments)
        figures[bent] = shapely.convex_hull(
            shapely.linestrings(0.99 * hulls + 0.01 * hulls.mean(axis=1, keepdims=True))
        )
        ours, others = shapely.STRtree(figures).query(figures[bent], "intersects")
        marked[bent[ours[bent[ours] != others]]] = True
    return marked & (spans[:, 1] - spans[:, 0] > _SHORTEST_ARC)


def too_curved(mesh: SubdomainMesh, lenience: float = 1) -> Mask:
    """Whether each follower's curve turns through too much of an angle of a triangle beside it.

    One that bulges inward would fold the triangle's map, and one that bulges outward make it hard to invert.
    """
    marked, (triangles, local, inward) = np.zeros(len(mesh.followers), dtype=bool), _bulges(mesh)
    if len(triangles):
        taken, ends = np.maximum(inward / _BULGE, -inward).max(axis=1), (triangles[:, None], LOCAL_EDGES[local])
        tight = ((taken[:, None] > lenience * _angles(mesh)[ends]) & ~_cusps(mesh)[ends]).any(axis=1)
        marked[mesh.follower_rows[mesh.triangle_edges[triangles, local]][tight]] = True
    return marked & (np.diff(mesh.positions)[:, 0] > _SHORTEST_ARC)


def _angles(mesh: SubdomainMesh) -> Floats:
    """At each corner of each straight triangle."""
    corners = mesh.corners @ [1, 1j]
    return np.abs(np.angle((np.roll(corners, 1, axis=1) - corners) * (np.roll(corners, -1, axis=1) - corners).conj()))


def _bulges(mesh: SubdomainMesh) -> tuple[Integers, Integers, Floats]:
    """The curved edges, as triangle and local edge; and the angle at which an arc would leave each one's chord, into
    the triangle, to pass through each of its quarter points."""
    rows = mesh.follower_rows[mesh.triangle_edges]
    triangles, local = np.nonzero(np.append(mesh.curves.bent(mesh.positions), False)[rows])
    if not len(triangles):
        return triangles, local, np.empty((0, len(_QUARTERS)))
    rows, apex = rows[triangles, local], mesh.corners[triangles, 3 - LOCAL_EDGES.sum(axis=1)[local]] @ [1, 1j]
    start, end = (mesh.vertices[mesh.followers[rows]] @ [1, 1j]).T
    gaps = mesh.curves.gaps(mesh.positions[rows], _QUARTERS) @ [1, 1j] / (end - start)[:, None]
    side = np.sign(((apex - start) / (end - start)).imag)
    return triangles, local, side[:, None] * gaps.imag / (_QUARTERS * (1 - _QUARTERS))


def _cusps(mesh: SubdomainMesh) -> Mask:
    """For each corner of each triangle, whether two curves touch there. They take the whole angle at any length, and
    fold nothing."""
    (triangles, local, inward), taken = _bulges(mesh), np.zeros((len(mesh), 3))
    np.add.at(taken, (triangles[:, None], LOCAL_EDGES[local]), inward.mean(axis=1, keepdims=True))
    drawn = ((mesh.edge_sides >= 0) | (mesh.follower_rows >= 0))[mesh.triangle_edges]
    angles = _angles(mesh)
    return drawn[:, [[0, 2], [0, 1], [1, 2]]].all(axis=2) & (np.abs(taken - angles) < _TANGENT * angles)
