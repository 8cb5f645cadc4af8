"""Take the closed surface from a mesh file in three dimensions: its faces, or the boundary of its cells.

A *block* is some elements of one shape: `faces` are the blocks of dimension 2, and `cells` those of dimension 3. Their
`nodes` are numbers of the `points` (n, 3). A *tag* is the name or number of a group of faces. `name` is the file's, for
messages.
"""

import os
from collections import defaultdict
from pathlib import Path

import numpy as np

from pdd.cases.meshes.mesh_files import KEY, CellBlock, read_blocks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.geometry.surfaces.solid import Surface
from solvers.geometry.vectors import cross, distinct_rows, signed_area

# The faces of each shape of cell, by meshio's numbering of its corners. A triangle repeats its last corner.
_FACES = {
    "tetra": [[0, 1, 2, 2], [0, 1, 3, 3], [0, 2, 3, 3], [1, 2, 3, 3]],
    "pyramid": [[0, 1, 2, 3], [0, 1, 4, 4], [1, 2, 4, 4], [2, 3, 4, 4], [3, 0, 4, 4]],
    "wedge": [[0, 1, 2, 2], [3, 4, 5, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
_CORNERS = {"triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
# The edges whose middles are the further nodes of a cell of order 2, in meshio's order.
_EDGES = {"triangle": [[0, 1], [1, 2], [2, 0]], "tetra": [[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]]}

# Points lie in a plane if their mean square distance from it is under this share of their greatest mean square
# spread. That is some 500 roundings of the eigenvalues that measure both.
_PLANAR = 1e-13
# An edge of order 2 is straight if its middle node is within this share of the mesh's size from its middle.
_STRAIGHT = 1e-9


def read_surface(path: str | os.PathLike[str]) -> Surface:
    """The solid in a file, as a domain for `Points`. Groups of faces become tags, for boundary conditions.

    Args:
        path: An STL, OBJ or PLY file, or any other that meshio reads. Of a volume mesh the boundary is taken.
    """
    return surface_of(*read_blocks(Path(path)), Path(path).name)


def is_solid(points: Floats, blocks: list[CellBlock]) -> bool:
    """Return whether a mesh is three-dimensional: whether the nodes of its faces and cells lie in no one plane."""
    has_cells = any(block.dimension == 3 for block in blocks)
    used = [block.nodes.ravel() for block in blocks if block.dimension >= 2 and len(block.nodes)]
    if not used or points.shape[1] < 3:
        return has_cells
    nodes = points[np.concatenate(used)]
    if not np.isfinite(nodes).all():
        return has_cells
    offsets = nodes - nodes[0]
    least_spread, _, greatest_spread = np.linalg.eigvalsh(offsets.T @ offsets)
    return bool(least_spread > _PLANAR * greatest_spread)


def surface_of(points: Floats, blocks: list[CellBlock], name: str) -> Surface:
    """Return the surface of the mesh that was read from the file of this `name`, or raise InputError."""
    faces = [block for block in blocks if block.dimension == 2 and len(block.nodes)]
    cells = [block for block in blocks if block.dimension == 3 and len(block.nodes)]
    if points.shape[1] != 3 or not (faces or cells):
        raise InputError(KEY, f"{name} has no faces or cells in three dimensions; export the surface of a solid")
    for block in cells or faces:
        _require_flat(points, block, name)
    if cells:
        return _boundary_of_cells(points, cells, faces, name)
    return _surface_of_faces(points, faces)


def _require_flat(points: Floats, block: CellBlock, name: str) -> None:
    """Raise InputError if the block names a point that is not listed, or has curved or unusual elements.

    Triangles and tetrahedra of order 2 pass if their edges are straight, since only the corners are kept.
    """
    if block.nodes.min() < 0 or block.nodes.max() >= len(points):
        raise InputError(KEY, f"{name} has a face with a corner that it does not list; export it again")
    node_count = block.nodes.shape[1]
    if block.shape == "polygon" or node_count == _CORNERS.get(block.shape):
        return
    if block.shape in _EDGES and node_count == _CORNERS[block.shape] + len(_EDGES[block.shape]):
        middles = points[block.nodes[:, _EDGES[block.shape]]].mean(axis=2)
        middle_nodes = points[block.nodes[:, _CORNERS[block.shape] :]]
        if np.abs(middle_nodes - middles).max() <= _STRAIGHT * np.ptp(points, axis=0).max():
            return
    reason = f"has curved or unusual cells ({block.shape}, {node_count} nodes)"
    raise InputError(KEY, f"{name} {reason}; export it with cells of order 1, or as STL")


def _surface_of_faces(points: Floats, faces: list[CellBlock]) -> Surface:
    """Cut the `faces` into triangles, each of which keeps the tags of its face."""
    triangles = []
    tags: dict[str, list[int]] = defaultdict(list)
    triangle_count = 0
    for block in faces:
        corners = block.nodes[:, : _CORNERS.get(block.shape)]  # a polygon is not listed, and keeps all its nodes
        triangles_per_face = corners.shape[1] - 2
        for tag, has_tag in block.tags.items():
            tags[tag] += (triangle_count + np.flatnonzero(np.repeat(has_tag, triangles_per_face))).tolist()
        triangles.append(_triangulated(points, corners))
        triangle_count += len(triangles[-1])
    return Surface(points, np.concatenate(triangles), tags=dict(tags))


def _triangulated(points: Floats, polygons: Integers) -> Integers:
    """Cut each of the (n, k) `polygons` into k - 2 triangles, and return those of one polygon after another.

    They are a fan from the first corner, unless some triangle of that fan would face the wrong way.
    """
    fan = [[0, corner, corner + 1] for corner in range(1, polygons.shape[1] - 1)]
    triangles = polygons[:, fan]
    if len(fan) > 1:
        a, b, c = np.moveaxis(points[triangles], 2, 0)
        normals = np.cross(b - a, c - a)
        polygon_normals = normals.sum(axis=1)
        is_folded = (np.einsum("ijk,ik->ij", normals, polygon_normals) < 0).any(axis=1)
        for k in np.flatnonzero(is_folded):
            flattest_axis = np.abs(polygon_normals[k]).argmax()
            corners = np.delete(points[polygons[k]], flattest_axis, axis=1)
            triangles[k] = polygons[k, _ears(corners - corners[0])]
    return triangles.reshape(-1, 3)


def _ears(corners: Floats) -> list[list[int]]:
    """Triangulate a plane polygon with these (k, 2) `corners`, by cutting off one ear after another.

    An ear is three neighbouring corners that turn the same way as the whole polygon, and hold no other corner.

    The result has k - 2 triangles, each as three indices into `corners`.
    """
    orientation = np.sign(signed_area(corners))
    remaining = list(range(len(corners)))

    def is_ear(triangle: list[int]) -> bool:
        starts = corners[triangle]
        sides = np.roll(starts, -1, axis=0) - starts
        if orientation * cross(sides[0], starts[2] - starts[0]) <= 0:
            return False
        others = corners[remaining]
        others = others[(others[:, None] != starts).any(axis=2).all(axis=1)]  # by place, as a corner may be repeated
        is_within_side = orientation * cross(sides, others[:, None] - starts) >= 0
        return not is_within_side.all(axis=1).any()

    triangles = []
    while len(remaining) > 2:
        candidates = [[remaining[k - 2], remaining[k - 1], remaining[k]] for k in range(len(remaining))]
        ear = next(filter(is_ear, candidates), candidates[0])  # only a degenerate polygon has none
        triangles.append(ear)
        remaining.remove(ear[1])
    return triangles


def _boundary_of_cells(points: Floats, cells: list[CellBlock], faces: list[CellBlock], name: str) -> Surface:
    """Return the faces that only one of the `cells` has, with the tags of those that the file lists as `faces`."""
    distinct = distinct_rows(points)
    merged_nodes = distinct.firsts[distinct.keys]  # so cells that repeat each other's nodes are joined
    cell_faces = _faces_of_cells(cells, merged_nodes)
    faces = [block for block in faces if block.shape in _CORNERS]
    listed_faces = [merged_nodes[block.nodes[:, [0, 1, 2, _CORNERS[block.shape] - 1]]] for block in faces]
    cell_face_keys, *listed_keys = _face_keys([cell_faces, *listed_faces])

    is_outer = np.bincount(cell_face_keys)[cell_face_keys] == 1
    if not is_outer.any():
        raise InputError(KEY, f"the cells of {name} overlap, and leave no boundary; mesh the solid again")
    tags: dict[str, list[int]] = defaultdict(list)
    for block, keys in zip(faces, listed_keys, strict=True):
        for tag, has_tag in block.tags.items():
            is_tagged = np.isin(cell_face_keys[is_outer], keys[has_tag])
            tags[tag] += np.flatnonzero(np.repeat(is_tagged, 2)).tolist()  # each face becomes two triangles
    return Surface(points, _triangulated(points, cell_faces[is_outer]), tags=dict(tags))


def _faces_of_cells(cells: list[CellBlock], merged_nodes: Integers) -> Integers:
    """Return the four corners of every face of every distinct cell, (n, 4), renumbered by `merged_nodes`."""
    faces = []
    for shape in sorted({block.shape for block in cells}):
        corners = np.concatenate([block.nodes[:, : _CORNERS[shape]] for block in cells if block.shape == shape])
        corners = merged_nodes[corners]
        # A file may list a cell once for each of its groups.
        corners = corners[np.sort(distinct_rows(np.sort(corners)).firsts)]
        faces.append(corners[:, _FACES[shape]].reshape(-1, 4))
    return np.concatenate(faces)


def _face_keys(lists_of_faces: list[Integers]) -> list[Integers]:
    """Give an integer key to each face in some (n, 4) arrays. Faces with the same corners, in any order, share one."""
    corners = np.concatenate(lists_of_faces)
    is_triangle = corners[:, 2] == corners[:, 3]
    corners[is_triangle, 3] = -1  # it must not matter which corner was repeated
    keys = distinct_rows(np.sort(corners)).keys
    return np.split(keys, np.cumsum([len(faces) for faces in lists_of_faces])[:-1])
