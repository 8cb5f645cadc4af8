"""Refinement by longest-edge bisection.

It marks edges, where scikit-fem marks elements: a subdomain must halve just those edges that its neighbour has halved.
"""

import dataclasses

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.boxes import nearest_points
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.geometry.meshing.triangulation import THIN, too_curved, without_slivers

SMALLEST_ELEMENT = 2.0**-28  # in a domain of unit size; positions within a smaller one have too few digits
_MOST_MENDINGS, _LENIENCE = 4, 1.5  # of curved triangles, which may be this much worse than in a first mesh
_FAR_STRETCHED = 12  # a stretch from which a smaller element is hardly better
_WIDE, _SMALL = 0.45, 2e-3  # for the edge that faces such a corner: of the diameter, and of the domain
_BESIDE = 0.2  # of a triangle's height
MOST_UNKNOWNS = 400_000  # in one subdomain: about 600 MB
# With the longest edge as local edge k: the corners (start, end, apex), and the edges (longest, from start, from end).
_CORNERS = np.array([[0, 1, 2], [1, 2, 0], [0, 2, 1]])
_EDGES = np.array([[0, 2, 1], [1, 0, 2], [2, 0, 1]])


def most_elements(order: int) -> int:
    return 2 * MOST_UNKNOWNS // order**2


def bisect(mesh: SubdomainMesh, edges: Integers) -> SubdomainMesh:
    """Halve these `edges`, and as many more as the triangles need to stay whole and their curves to fit in them."""
    for _ in range(_MOST_MENDINGS):
        if not np.size(edges):
            break
        mesh = without_slivers(_halve(mesh, edges))
        edges = np.flatnonzero(np.append(too_curved(mesh, _LENIENCE), False)[mesh.follower_rows])
    return mesh


def _halve(mesh: SubdomainMesh, edges: Integers) -> SubdomainMesh:
    """These `edges`, and the longest edge of every triangle that has one halved."""
    lengths, rows = mesh.edge_lengths[mesh.triangle_edges], np.arange(len(mesh))[:, None]
    # At a far stretched corner the solution varies with the angle at any distance, so a wide angle is halved first.
    facing = (mesh.stretches[mesh.triangles[:, [2, 0, 1]]] > _FAR_STRETCHED) & (
        lengths > _WIDE * mesh.diameters[:, None]
    )
    facing &= lengths < _SMALL
    longest = np.where(facing.any(axis=1), facing.argmax(axis=1), lengths.argmax(axis=1))
    (start, end, apex), own = mesh.triangles[rows, _CORNERS[longest]].T, mesh.triangle_edges[rows, _EDGES[longest]]
    halved = np.zeros(len(mesh.edges), dtype=bool)
    halved[edges] = True
    while (pending := halved[own].any(axis=1) & ~halved[own[:, 0]]).any():
        halved[own[pending, 0]] = True

    ends, numbers = mesh.vertices[mesh.edges[halved]], np.where(halved, len(mesh.vertices) + np.cumsum(halved) - 1, -1)
    vertices = np.concatenate([mesh.vertices, (ends[:, 0] + ends[:, 1]) / 2])
    if (on_curves := halved & (mesh.follower_rows >= 0)).any():
        mesh, vertices = _halve_followers(mesh, vertices, mesh.follower_rows[on_curves], numbers[on_curves])
    middle, by_start, by_end = numbers[own].T
    # A thin triangle with all edges halved gives four like itself, as only those are sure to be half as thick.
    thin = (by_start >= 0) & (by_end >= 0) & (mesh.diameters > THIN * mesh.heights)
    similar = [(start, middle, by_start), (end, middle, by_end), (apex, by_start, by_end), (middle, by_start, by_end)]
    triangles = [mesh.triangles[middle < 0], *(np.column_stack(each)[thin] for each in similar)]
    for corner, beside in ((start, by_start), (end, by_end)):
        triangles.append(np.column_stack([corner, middle, apex])[(middle >= 0) & (beside < 0)])
        triangles += [np.column_stack([each, middle, beside])[(beside >= 0) & ~thin] for each in (corner, apex)]
    return mesh.with_triangles(vertices, np.concatenate(triangles))


def _halve_followers(
    mesh: SubdomainMesh, vertices: Floats, rows: Integers, new: Integers
) -> tuple[SubdomainMesh, Floats]:
    """These `rows` of the followers get the `new` vertices, which move from their chords to their curves."""
    followers, positions, spans = mesh.followers.copy(), mesh.positions.copy(), mesh.positions[rows]
    shares, bent = mesh.curves.halfway(spans), mesh.curves.bent(spans)
    vertices[new[bent]] = mesh.curves.at(spans[bent], shares[bent, None])[:, 0]
    followers[rows, 1], positions[rows, 1] = new, spans[:, 0] + shares * (spans[:, 1] - spans[:, 0])
    followers = np.vstack([followers, np.column_stack([new, mesh.followers[rows, 1]])])
    positions = np.vstack([positions, np.column_stack([positions[rows, 1], spans[:, 1]])])
    return dataclasses.replace(mesh, followers=followers, positions=positions), vertices


def quarter(mesh: SubdomainMesh, marked: Mask) -> SubdomainMesh:
    """Cut each marked triangle into four."""
    return bisect(mesh, mesh.triangle_edges[marked])


def part_stretched(mesh: SubdomainMesh) -> SubdomainMesh:
    """With no edge between two strongly singular points."""
    while len(both := np.flatnonzero((mesh.stretches[mesh.edges] > 1).all(axis=1))):
        mesh = bisect(mesh, both)
    return mesh


def triangles_at(corners: Floats, points: Floats) -> Integers:
    """For each triangle (n, 3, 2), the nearest of `points` if that is in it or just beside it, or else -1."""
    if not len(points) or not len(corners):
        return np.full(len(corners), -1)
    nearest = nearest_points(points, corners.mean(axis=1))[1]
    offsets = (corners - points[nearest, None]) @ [1, 1j]
    sides = (np.roll(corners, -1, axis=1) - corners) @ [1, 1j]
    areas, whole = (offsets.conj() * sides).imag, (sides[:, :1].conj() * sides[:, 1:2]).imag
    return np.where((areas * whole >= -_BESIDE * whole**2).all(axis=1), nearest, -1)


def grade_by_size(mesh: SubdomainMesh, spots: Floats, limit: int) -> SubdomainMesh:
    """`grade` toward rows of x, y and a size. Each size goes apart, as grading looks only at the nearest point."""
    for size in np.unique(spots[:, 2])[::-1]:
        mesh = grade(mesh, spots[spots[:, 2] == size, :2], size, limit)
    return mesh


def grade(mesh: SubdomainMesh, points: Floats, sizes: Floats | float, limit: int) -> SubdomainMesh:
    """Refine until the triangles at each of (n, 2) `points` are no wider than its size, or number `limit`."""
    sizes = np.broadcast_to(sizes, len(points))
    near = (np.abs(np.clip(points, *mesh.cell) - points) <= sizes[:, None]).all(axis=1)
    points, sizes = points[near], np.maximum(sizes[near], SMALLEST_ELEMENT)
    while len(points) and len(mesh) < limit:
        nearest = triangles_at(mesh.corners, points)
        if not (wide := (nearest >= 0) & (mesh.diameters > sizes[nearest])).any():
            break
        edges = mesh.triangle_edges[wide]
        mesh = bisect(mesh, edges[mesh.edge_lengths[edges] == mesh.diameters[wide, None]])
    return mesh
