"""The closed surface in a file: its faces, or the boundary of its cells."""

import os
from collections import defaultdict
from pathlib import Path

import numpy as np

from pdd.cases.meshes.mesh_files import KEY, CellBlock, read_blocks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.geometry.surfaces.solid import Surface
from solvers.geometry.surfaces.watertight import row_numbers

# The faces of each shape of cell, by its corners. A triangle repeats its last corner.
_FACES = {
    "tetra": [[0, 1, 2, 2], [0, 1, 3, 3], [0, 2, 3, 3], [1, 2, 3, 3]],
    "pyramid": [[0, 1, 2, 3], [0, 1, 4, 4], [1, 2, 4, 4], [2, 3, 4, 4], [3, 0, 4, 4]],
    "wedge": [[0, 1, 2, 2], [3, 4, 5, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
_CORNERS = {"triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
_EDGES = {"triangle": [[0, 1], [1, 2], [2, 0]], "tetra": [[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]]}


def read_surface(path: str | os.PathLike[str]) -> Surface:
    """The solid in a file, as a domain for `Points`. Groups of faces become tags, for boundary conditions.

    Args:
        path: An STL, OBJ or PLY file, or any other that meshio reads. Of a volume mesh the boundary is taken.
    """
    return surface_of(*read_blocks(Path(path)), Path(path).name)


def is_solid(points: Floats, blocks: list[CellBlock]) -> bool:
    """Whether a mesh is more than a piece of a plane."""
    used = [block.nodes.ravel() for block in blocks if block.dimension >= 2 and len(block.nodes)]
    if not used or points.shape[1] < 3 or not np.isfinite(corners := points[np.concatenate(used)]).all():
        return any(block.dimension == 3 for block in blocks)
    offsets = corners - corners[0]
    spreads = np.linalg.eigvalsh(offsets.T @ offsets)
    return bool(spreads[0] > 1e-13 * spreads[2])


def surface_of(points: Floats, blocks: list[CellBlock], name: str) -> Surface:
    faces, cells = ([each for each in blocks if each.dimension == n and len(each.nodes)] for n in (2, 3))
    if points.shape[1] != 3 or not (faces or cells):
        raise InputError(KEY, f"{name} has no faces or cells in three dimensions; export the surface of a solid")
    for block in cells or faces:
        _require_flat(points, block, name)
    if cells:
        return _boundary(points, cells, faces, name)
    triangles, tags, count = [], defaultdict[str, list[int]](list), 0
    for block in faces:
        own = _triangulated(points, block.nodes[:, : _CORNERS.get(block.shape)])
        for tag, chosen in block.tags.items():
            tags[tag] += (count + np.flatnonzero(np.repeat(chosen, len(own) // len(chosen)))).tolist()
        triangles.append(own)
        count += len(own)
    return Surface(points, np.concatenate(triangles), tags=dict(tags))


def _require_flat(points: Floats, block: CellBlock, name: str) -> None:
    """The corners alone are kept, so a curved cell would give another solid than the user's."""
    if block.nodes.min() < 0 or block.nodes.max() >= len(points):
        raise InputError(KEY, f"{name} has a face with a corner that it does not list; export it again")
    count = _CORNERS.get(block.shape, block.nodes.shape[1] * (block.shape == "polygon"))
    if block.nodes.shape[1] == count:
        return
    if (edges := _EDGES.get(block.shape)) and block.nodes.shape[1] == count + len(edges):
        middles = points[block.nodes[:, edges]].mean(axis=2)
        if np.abs(points[block.nodes[:, count:]] - middles).max() <= 1e-9 * np.ptp(points, axis=0).max():
            return
    reason = f"has curved or unusual cells ({block.shape}, {block.nodes.shape[1]} nodes)"
    raise InputError(KEY, f"{name} {reason}; export it with cells of order 1, or as STL")


def _triangulated(points: Floats, polygons: Integers) -> Integers:
    """Each of these (n, corners) as corners - 2 triangles: a fan, if it is convex."""
    fan = np.arange(1, polygons.shape[1] - 1)
    triangles = polygons[:, np.column_stack([0 * fan, fan, fan + 1])]
    if len(fan) > 1:
        a, b, c = np.moveaxis(points[triangles], 2, 0)
        normals = np.cross(b - a, c - a)
        whole = normals.sum(axis=1)
        for k in np.flatnonzero((np.einsum("ijk,ik->ij", normals, whole) < 0).any(axis=1)):
            plane = np.delete(points[polygons[k]], np.abs(whole[k]).argmax(), axis=1) @ [1, 1j]
            triangles[k] = polygons[k, _ears(plane - plane[0])]
    return triangles.reshape(-1, 3)


def _ears(corners: Floats) -> list[list[int]]:
    """The triangles of a polygon in the complex plane, by cutting off one corner at a time that holds no other."""
    turn, left, triangles = np.sign((corners.conj() * np.roll(corners, -1)).imag.sum()), list(range(len(corners))), []

    def is_ear(ear: list[int]) -> bool:
        own, others = corners[ear], corners[left][~np.isin(corners[left], corners[ear])]
        edges = turn * (np.roll(own, -1) - own).conj()
        inside = ((edges[:, None] * (others - own[:, None])).imag >= 0).all(axis=0)
        return bool((edges[0] * (own[2] - own[0])).imag > 0) and not inside.any()

    while len(left) > 2:
        ears = [[left[k - 2], left[k - 1], left[k]] for k in range(len(left))]
        triangles.append(next(filter(is_ear, ears), ears[0]))
        left.remove(triangles[-1][1])
    return triangles


def _boundary(points: Floats, cells: list[CellBlock], faces: list[CellBlock], name: str) -> Surface:
    """The faces that only one cell has, with the tags of the file's own `faces`."""
    same = np.take(*row_numbers(points))  # cells that repeat each other's nodes are joined
    quads = []
    for shape in sorted({block.shape for block in cells}):
        nodes = same[np.concatenate([block.nodes[:, : _CORNERS[shape]] for block in cells if block.shape == shape])]
        nodes = nodes[np.sort(row_numbers(np.sort(nodes))[0])]  # a file may list a cell once for each of its groups
        quads.append(nodes[:, _FACES[shape]].reshape(-1, 4))
    faces = [block for block in faces if block.shape in _CORNERS]
    listed = [same[block.nodes[:, [0, 1, 2, _CORNERS[block.shape] - 1]]] for block in faces]
    every, count = np.concatenate([*quads, *listed]), sum(map(len, quads))
    keys = np.where((every[:, 2] == every[:, 3])[:, None] & (np.arange(4) == 3), -1, every)
    kinds = row_numbers(np.sort(keys))[1]
    uses = np.bincount(kinds[:count], minlength=len(kinds))
    outer, tags = np.flatnonzero(uses[kinds[:count]] == 1), defaultdict[str, list[int]](list)
    for block, own in zip(faces, np.split(kinds[count:], np.cumsum([*map(len, listed)])), strict=False):
        for tag, chosen in block.tags.items():
            tags[tag] += np.flatnonzero(np.repeat(np.isin(kinds[outer], own[chosen]), 2)).tolist()
    if not len(outer):
        raise InputError(KEY, f"the cells of {name} overlap, and leave no boundary; mesh the solid again")
    return Surface(points, _triangulated(points, every[outer]), tags=dict(tags))
