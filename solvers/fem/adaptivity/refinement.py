"""Refinement of a triangle mesh by longest-edge bisection.

It marks edges, where scikit-fem marks elements: a subdomain must halve just those edges that its neighbour has halved.
To *grade* a mesh is to refine it again and again at a point. A *follower* is an edge of the mesh that follows a curve.
A *stretched* vertex is a strongly singular point, whose elements have a special basis. Lengths are shares of the
domain's size.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.boxes import nearest_points
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.geometry.meshing.triangulation import THIN, too_curved, without_slivers


@dataclass(frozen=True)
class RefinementPolicy:
    """The limits of refinement, and its special cases. A value with no reason beside it was chosen by trial."""

    # The most unknowns in one subdomain, whose factors then take about 600 MB.
    most_unknowns: int = 400_000
    # Positions within a triangle of a smaller diameter have too few digits: under half of a float's.
    least_diameter: float = 2.0**-28
    # A thin triangle may be refined down to this height.
    least_height: float = 2.0**-31
    # A curve may bulge so many times further into a triangle than it may in a first mesh. Beyond that its edge is
    # halved too, in so many passes at most.
    bulge_lenience: float = 1.5
    most_passes: int = 4
    # From this stretch on, a smaller element is hardly better, as u varies with the angle at any distance. So the edge
    # that faces the corner is halved first, if it is over this share of the diameter, and under this length. Without
    # this rule, a checkerboard of contrast 1e6 does not reach a tolerance of 1e-5. Without the share it takes 10% more
    # unknowns, and without the length milder checkerboards take about twice as many.
    far_stretch: float = 12
    wide_share: float = 0.45
    short_edge: float = 2e-3
    # A point counts as at a triangle if it is no further beyond any edge than this share of the height on that edge.
    beside_share: float = 0.2


REFINEMENT = RefinementPolicy()

# Row k is for a triangle that is cut through its local edge k, the base. It lists the local numbers of
_CORNERS_BY_BASE = np.array([[0, 1, 2], [1, 2, 0], [0, 2, 1]])  # the base's start, its end, and the apex;
_EDGES_BY_BASE = np.array([[0, 2, 1], [1, 0, 2], [2, 0, 1]])  # the base, and the edges from its start and its end.


def most_elements(order: int) -> int:
    """Return how many triangles of this `order` a subdomain may have. Each brings about order^2 / 2 unknowns."""
    return 2 * REFINEMENT.most_unknowns // order**2


def can_be_refined(mesh: SubdomainMesh) -> Mask:
    """Return whether each triangle is still large enough to be cut."""
    return (mesh.diameters > REFINEMENT.least_diameter) & (mesh.heights > REFINEMENT.least_height)


def bisect(mesh: SubdomainMesh, edges: Integers) -> SubdomainMesh:
    """Halve these `edges`, and as many more as it takes to leave no hanging vertex and to fit the curves in.

    With no edges, the very same mesh is returned.
    """
    for _ in range(REFINEMENT.most_passes):
        if not np.size(edges):
            break
        mesh = without_slivers(_halve(mesh, edges))
        bulges_too_far = np.append(too_curved(mesh, REFINEMENT.bulge_lenience), False)  # the last is for the row -1
        edges = np.flatnonzero(bulges_too_far[mesh.follower_rows])
    return mesh


def quarter(mesh: SubdomainMesh, marked: Mask) -> SubdomainMesh:
    """Cut each marked triangle into four."""
    return bisect(mesh, mesh.triangle_edges[marked])


def part_stretched(mesh: SubdomainMesh) -> SubdomainMesh:
    """Halve every edge that joins two stretched vertices, as an element can be stretched toward only one corner."""
    while True:
        joining = np.flatnonzero((mesh.stretches[mesh.edges] > 1).all(axis=1))
        if not len(joining):
            return mesh
        mesh = bisect(mesh, joining)


def grade(mesh: SubdomainMesh, points: Floats, sizes: Floats | float, limit: int) -> SubdomainMesh:
    """Refine until the triangles at each of the `points` (n, 2) are no wider than its entry of `sizes`.

    Stop early once the mesh has `limit` triangles. Each triangle heeds only the point that is nearest to it.
    """
    sizes = np.broadcast_to(sizes, len(points))
    offsets_from_cell = np.abs(np.clip(points, *mesh.cell) - points)
    is_near = (offsets_from_cell <= sizes[:, None]).all(axis=1)
    points = points[is_near]
    sizes = np.maximum(sizes[is_near], REFINEMENT.least_diameter)
    while len(points) and len(mesh) < limit:
        nearest = triangles_at(mesh.corners, points)
        too_wide = (nearest >= 0) & (mesh.diameters > sizes[nearest])
        if not too_wide.any():
            break
        edges = mesh.triangle_edges[too_wide]
        is_longest = mesh.edge_lengths[edges] == mesh.diameters[too_wide, None]
        mesh = bisect(mesh, edges[is_longest])
    return mesh


def grade_by_size(mesh: SubdomainMesh, spots: Floats, limit: int) -> SubdomainMesh:
    """Grade toward `spots`, which are rows of x, y and a size, until the mesh has `limit` triangles at most.

    Each size has a pass of its own, the largest first, so that no spot hides a neighbour that needs smaller triangles.
    """
    points = spots[:, :2]
    sizes = spots[:, 2]
    for size in np.unique(sizes)[::-1]:
        mesh = grade(mesh, points[sizes == size], size, limit)
    return mesh


def triangles_at(corners: Floats, points: Floats) -> Integers:
    """Return, for each triangle with these `corners` (n, 3, 2), the number of the point that it is at, or -1.

    That is the one of the `points` (m, 2) nearest to its centre, provided that it lies in the triangle or just beside.
    """
    if not len(points) or not len(corners):
        return np.full(len(corners), -1)
    _, nearest = nearest_points(points, corners.mean(axis=1))
    sides = np.roll(corners, -1, axis=1) - corners
    # Each side spans a triangle with the point. Its signed area over that of the whole is a barycentric coordinate.
    parts = _cross(corners - points[nearest, None], sides)
    whole = _cross(sides[:, :1], sides[:, 1:2])
    is_at_point = (parts * whole >= -REFINEMENT.beside_share * whole**2).all(axis=1)
    return np.where(is_at_point, nearest, -1)


def _cross(a: Floats, b: Floats) -> Floats:
    """Return a_x b_y - a_y b_x for vectors (..., 2). With them as complex numbers, that is Im(conj(a) b)."""
    return ((a @ [1, 1j]).conj() * (b @ [1, 1j])).imag


def _bases(mesh: SubdomainMesh) -> Integers:
    """Return the local edge through which each triangle is cut first: its longest, but at a far stretched corner."""
    lengths = mesh.edge_lengths[mesh.triangle_edges]
    opposite_vertices = mesh.triangles[:, _CORNERS_BY_BASE[:, 2]]
    comes_first = (
        (mesh.stretches[opposite_vertices] > REFINEMENT.far_stretch)
        & (lengths > REFINEMENT.wide_share * mesh.diameters[:, None])
        & (lengths < REFINEMENT.short_edge)
    )
    return np.where(comes_first.any(axis=1), comes_first.argmax(axis=1), lengths.argmax(axis=1))


def _halve(mesh: SubdomainMesh, edges: Integers) -> SubdomainMesh:
    """Halve these `edges`, and the base of every triangle that has any edge halved."""
    bases = _bases(mesh)
    rows = np.arange(len(mesh))[:, None]
    corners = mesh.triangles[rows, _CORNERS_BY_BASE[bases]]
    sides = mesh.triangle_edges[rows, _EDGES_BY_BASE[bases]]
    base_edges = sides[:, 0]

    is_halved = np.zeros(len(mesh.edges), dtype=bool)
    is_halved[edges] = True
    while True:
        needs_base = is_halved[sides].any(axis=1) & ~is_halved[base_edges]
        if not needs_base.any():
            break
        is_halved[base_edges[needs_base]] = True

    midpoints = np.full(len(mesh.edges), -1)  # the new vertex on each edge
    midpoints[is_halved] = len(mesh.vertices) + np.arange(np.count_nonzero(is_halved))
    ends = mesh.vertices[mesh.edges[is_halved]]
    vertices = np.concatenate([mesh.vertices, (ends[:, 0] + ends[:, 1]) / 2])
    on_curves = is_halved & (mesh.follower_rows >= 0)
    if on_curves.any():
        mesh, vertices = _halve_followers(mesh, vertices, mesh.follower_rows[on_curves], midpoints[on_curves])
    return mesh.with_triangles(vertices, _cut_triangles(mesh, corners, midpoints[sides]))


def _cut_triangles(mesh: SubdomainMesh, corners: Integers, midpoints: Integers) -> Integers:
    """Return the vertices (n, 3) of the triangles that those of the `mesh` are cut into.

    Each row of `corners` is a triangle's start, end and apex. Its row of `midpoints` is the new vertex on its base, on
    its edge from the start, and on its edge from the end, with -1 for an edge that stays whole.
    """
    start, end, apex = corners.T
    on_base, by_start, by_end = midpoints.T
    is_cut = on_base >= 0
    pieces = [mesh.triangles[~is_cut]]

    def add(chosen: Mask, *vertices: Integers) -> None:
        pieces.append(np.column_stack(vertices)[chosen])

    # A thin triangle with all edges halved gives four like itself, as only those are sure to be half as thick.
    into_similar = (by_start >= 0) & (by_end >= 0) & (mesh.diameters > THIN * mesh.heights)
    add(into_similar, start, on_base, by_start)
    add(into_similar, end, on_base, by_end)
    add(into_similar, apex, by_start, by_end)
    add(into_similar, on_base, by_start, by_end)

    # Any other is cut from its base to its apex. Each half is cut again if its outer edge is halved.
    for corner, on_outer_edge in ((start, by_start), (end, by_end)):
        add(is_cut & (on_outer_edge < 0), corner, on_base, apex)
        is_cut_again = (on_outer_edge >= 0) & ~into_similar
        add(is_cut_again, corner, on_base, on_outer_edge)
        add(is_cut_again, apex, on_base, on_outer_edge)
    return np.concatenate(pieces)


def _halve_followers(
    mesh: SubdomainMesh, vertices: Floats, rows: Integers, midpoints: Integers
) -> tuple[SubdomainMesh, Floats]:
    """Cut these `rows` of the mesh's followers in two, at the new vertices numbered `midpoints`.

    Return the mesh with its new followers, and the `vertices` with the new ones moved from the chords to the curves.
    """
    spans = mesh.positions[rows]
    span_starts, span_ends = spans.T
    shares = mesh.curves.halfway(spans)
    cuts = span_starts + shares * (span_ends - span_starts)

    is_bent = mesh.curves.bent(spans)
    vertices = vertices.copy()
    vertices[midpoints[is_bent]] = mesh.curves.at(spans[is_bent], shares[is_bent, None])[:, 0]

    # The second halves become new rows, and the first halves keep the old ones.
    followers = np.vstack([mesh.followers, np.column_stack([midpoints, mesh.followers[rows, 1]])])
    positions = np.vstack([mesh.positions, np.column_stack([cuts, span_ends])])
    followers[rows, 1] = midpoints
    positions[rows, 1] = cuts
    return dataclasses.replace(mesh, followers=followers, positions=positions), vertices
