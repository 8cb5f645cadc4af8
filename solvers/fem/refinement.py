"""Refinement by longest-edge bisection.

It marks edges, where scikit-fem marks elements: a subdomain must halve just those edges that its neighbour has halved.
"""

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.boxes import nearest_points
from solvers.geometry.meshes import ON_BOUNDARY, SubdomainMesh

SMALLEST_ELEMENT = 2.0**-28  # in a domain of unit size; positions within a smaller one have too few digits
MOST_UNKNOWNS = 400_000  # in one subdomain: about 600 MB
# With the longest edge as local edge k: the corners (start, end, apex), and the edges (longest, from start, from end).
_CORNERS = np.array([[0, 1, 2], [1, 2, 0], [0, 2, 1]])
_EDGES = np.array([[0, 2, 1], [1, 0, 2], [2, 0, 1]])


def most_elements(order: int) -> int:
    return 2 * MOST_UNKNOWNS // order**2


def bisect(mesh: SubdomainMesh, edges: Integers) -> SubdomainMesh:
    """Halve these `edges`, and the longest edge of every triangle that has one halved. Vertices keep their numbers."""
    if not np.size(edges):
        return mesh
    longest, rows = mesh.edge_lengths[mesh.triangle_edges].argmax(axis=1), np.arange(len(mesh))[:, None]
    (start, end, apex), own = mesh.triangles[rows, _CORNERS[longest]].T, mesh.triangle_edges[rows, _EDGES[longest]]
    halved = np.zeros(len(mesh.edges), dtype=bool)
    halved[edges] = True
    while (pending := halved[own].any(axis=1) & ~halved[own[:, 0]]).any():
        halved[own[pending, 0]] = True

    ends, walls = mesh.vertices[mesh.edges[halved]], mesh.edge_sides[halved] == ON_BOUNDARY
    middles = (ends[:, 0] + ends[:, 1]) / 2
    middles[walls] = mesh.domain.between(ends[walls, 0], ends[walls, 1], np.array(0.5))
    middle, by_start, by_end = np.where(halved, len(mesh.vertices) + np.cumsum(halved) - 1, -1)[own].T
    triangles = [mesh.triangles[middle < 0]]
    for corner, beside in ((start, by_start), (end, by_end)):
        triangles.append(np.column_stack([corner, middle, apex])[(middle >= 0) & (beside < 0)])
        triangles += [np.column_stack([each, middle, beside])[beside >= 0] for each in (corner, apex)]
    return mesh.with_triangles(np.concatenate([mesh.vertices, middles]), np.concatenate(triangles))


def quarter(mesh: SubdomainMesh, marked: Mask) -> SubdomainMesh:
    """Cut each marked triangle into four."""
    return bisect(mesh, mesh.triangle_edges[marked])


def triangles_at(corners: Floats, points: Floats) -> Integers:
    """For each triangle (n, 3, 2), the nearest of `points` if that is in it or just beside it, or else -1."""
    if not len(points) or not len(corners):
        return np.full(len(corners), -1)
    centres = corners.mean(axis=1)
    distances, nearest = nearest_points(points, centres)
    return np.where(distances <= 1.001 * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1), nearest, -1)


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
