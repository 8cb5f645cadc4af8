"""The outline, the tags and the groups of cells of a 2D mesh file. Subdomains get triangles of their own."""

import math
import os
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pdd.cases.meshes.mesh_files import KEY, CellBlock, read_blocks
from pdd.cases.meshes.surface_files import is_solid
from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError
from solvers.fem.element import interpolation
from solvers.geometry.outlines import FOR_POINTS, MOST_EDGES, MeshOutline, Polygon

_CORNERS = {"triangle": 3, "quad": 4}
_DEVIATION = 1e-9  # of the mesh's size: how closely a curved side is followed, if the limit on points allows
_FUSE = "In Gmsh, join them with BooleanFragments or Coherence before meshing"


def read_mesh(path: str | os.PathLike[str]) -> tuple[Polygon, list[Polygon]]:
    """The outline and the holes of the plane region that a mesh covers, as the `domain` and the `holes` of a problem.

    They carry the tags of its sides, for boundary conditions, and the outline those of its cells, for materials.
    A crack, whose nodes are doubled, becomes a slit.

    Args:
        path: A Gmsh file, or any other that meshio reads.
    """
    return outline_of(*read_blocks(Path(path)), Path(path).name)


def outline_of(points: Floats, blocks: list[CellBlock], name: str) -> tuple[Polygon, list[Polygon]]:
    notes = list[str]()
    if is_solid(points, blocks):
        raise InputError(KEY, f"{name} is a 3D mesh, or a curved one, and a field needs a plane one. {FOR_POINTS}")
    if not (faces := [block for block in blocks if block.dimension == 2 and len(block.nodes)]):
        raise InputError(
            KEY, f"{name} has no triangles or quadrilaterals. In Gmsh, put the surface in a physical group too"
        )
    points = _in_plane(points, faces, name, notes)
    lines = [block for block in blocks if block.dimension == 1]
    numbers = _glued(points, faces, lines, name, notes)
    sides = _Sides.of(points, numbers, faces)
    outer, *holes = _outline(sides, name, notes)

    tags, inner = defaultdict[int, set[str]](set), {}
    on_boundary = sides.keys(sides.ends[np.concatenate([outer, *holes])])
    for block in lines:
        keys = sides.keys(numbers[block.nodes[:, :2]])
        for tag, chosen in block.tags.items():
            for key in keys[chosen].tolist():
                tags[key].add(tag)
            if len(within := np.flatnonzero(chosen & ~np.isin(keys, on_boundary))):
                inner[tag] = points[block.nodes[within[0], :2]].mean(axis=0).tolist()

    def drawn(loop: Integers) -> tuple[list[list[float]], list[list[str]]]:
        corners, counts = sides.drawn(loop)
        keys = np.repeat(sides.keys(sides.ends[loop]), counts).tolist()
        return corners.tolist(), [sorted(tags[key]) for key in keys]

    regions = {
        tag: [sides.drawn(loop)[0].tolist() for loop in sides.loops(cells)] for tag, cells in sides.groups.items()
    }
    corners, names = drawn(outer)
    outline = MeshOutline(corners, tags=names, regions=regions, inner_tags=inner, notes=notes)
    return outline, [Polygon(corners, tags=names) for corners, names in map(drawn, holes)]


def _in_plane(points: Floats, faces: list[CellBlock], name: str, notes: list[str]) -> Floats:
    used = points[np.unique(np.concatenate([each.nodes.ravel() for each in faces]))]
    if not np.isfinite(used).all():
        raise InputError(KEY, f"{name} has a node that is not finite")
    flat = np.append(np.ptp(used, axis=0), 0)[:3] <= 1e-9 * np.ptp(used, axis=0).max()
    if flat[2]:
        return points[:, :2]
    if flat[1]:
        notes.append(f"{name} lies in the x-z plane, so its z is taken for y")
        return points[:, ::2]
    where = "lies in the y-z plane" if flat[0] else "is curved, or tilted against the axes"
    raise InputError(KEY, f"{name} {where}; draw it in the x-y or the x-z plane")


def _glued(points: Floats, faces: list[CellBlock], lines: list[CellBlock], name: str, notes: list[str]) -> Integers:
    """A number for each node. Separate pieces, down to single cells, are joined where they repeat each other's nodes.
    Repeats within one piece are a crack, and stay apart."""
    rows = np.concatenate([np.repeat(each.nodes[:, 0], each.nodes.shape[1]) for each in faces])
    columns = np.concatenate([each.nodes.ravel() for each in faces])
    pieces = connected_components(sparse.coo_array((np.ones(len(rows)), (rows, columns)), (len(points),) * 2))[1]
    _, firsts, places = np.unique(points, axis=0, return_index=True, return_inverse=True)
    _, own, copies = np.unique(np.c_[places, pieces], axis=0, return_inverse=True, return_counts=True)
    numbers = np.where(np.isin(places, places[copies[own] > 1]), np.arange(len(points)), firsts[places])
    joined = np.isin(numbers, numbers[np.intersect1d(np.flatnonzero(numbers != np.arange(len(points))), columns)])
    tagged = [each.nodes[np.any([*each.tags.values()], axis=0), :2] for each in lines if each.tags]
    if joined.any() and len(np.unique(pieces[columns])) < sum(len(each.nodes) for each in faces):
        distinct = np.unique(np.sort(np.concatenate([np.empty((0, 2), int), *tagged])), axis=0)
        if len(np.unique(np.sort(numbers[distinct]), axis=0)) < len(distinct):
            raise InputError(
                KEY, f"{name} is in separate pieces, with a tagged crack between them; solve each on its own"
            )
        notes.append(f"the pieces of {name} were joined where their nodes coincide, as at {_place(points[joined][0])}")
    return numbers


@dataclass(frozen=True)
class _Sides:
    """The sides of all cells, each with its cell on the left: its two `ends`, and its cell's number in `cells`.

    `paths` (sides, n, 2) are evenly spaced nodes along each, and `groups` say which cells have each tag.
    """

    points: Floats
    ends: Integers
    cells: Integers
    paths: Floats
    groups: dict[str, Mask]

    @classmethod
    def of(cls, points: Floats, numbers: Integers, faces: list[CellBlock]) -> "_Sides":
        order, ends, cells, paths = max(map(_order, faces)), [], [], []
        for block in faces:
            count, own = _CORNERS.get(block.shape) or len(block.nodes.T), _order(block)
            corners = np.arange(count)
            along = np.c_[corners, count + np.arange(count * (own - 1)).reshape(count, -1), np.roll(corners, -1)]
            nodes, offsets = (
                numbers[block.nodes[:, along]],
                (points[block.nodes[:, :count]] - points[block.nodes[:, :1]]) @ [1, 1j],
            )
            clockwise = (offsets.conj() * np.roll(offsets, -1, axis=1)).imag.sum(axis=1) < 0
            nodes = np.where(clockwise[:, None, None], nodes[..., ::-1], nodes).reshape(-1, own + 1)
            ends.append(nodes[:, [0, -1]])
            paths.append(interpolation(np.linspace(0, 1, own + 1), np.linspace(0, 1, order + 1)) @ points[nodes])
            cells.append(np.pad(np.sort(numbers[block.nodes[:, :count]]), ((0, 0), (0, max(8 - count, 0))))[:, :8])
        # A file may list a cell once for each of its groups.
        _, firsts, same = np.unique(np.concatenate(cells), axis=0, return_index=True, return_inverse=True)
        starts, groups = (
            np.cumsum([0, *map(len, cells)]),
            defaultdict[str, Mask](lambda: np.zeros(len(firsts), dtype=bool)),
        )
        for block, start in zip(faces, starts, strict=False):
            for tag, chosen in block.tags.items():
                groups[tag][same[start + np.flatnonzero(chosen)]] = True
        owners = np.repeat(
            np.arange(starts[-1]),
            np.repeat([len(e) // len(c) for e, c in zip(ends, cells, strict=True)], np.diff(starts)),
        )
        kept = np.isin(owners, firsts)
        return cls(points, np.concatenate(ends)[kept], same[owners[kept]], np.concatenate(paths)[kept], dict(groups))

    def keys(self, ends: Integers) -> Integers:
        """One number for each pair of nodes, in either order."""
        return np.sort(ends) @ [len(self.points), 1]

    def loops(self, cells: Mask | None = None) -> list[Integers]:
        """The sides that bound these `cells`, or all, in order round each loop."""
        chosen = np.arange(len(self.ends)) if cells is None else np.flatnonzero(cells[self.cells])
        _, which, uses = np.unique(self.keys(self.ends[chosen]), return_inverse=True, return_counts=True)
        leaving, loops = defaultdict(list), []
        for side in chosen[uses[which] == 1].tolist():
            leaving[self.ends[side, 0]].append(side)
        for start in list(leaving):
            while leaving[start]:
                loop = [leaving[start].pop()]
                while (end := self.ends[loop[-1], 1]) != start:
                    loop.append(leaving[end].pop())
                loops.append(np.array(loop))
        return loops

    @cached_property
    def _parts(self) -> Integers:
        """Into how many segments each side is cut: one if it is straight."""
        chords = (self.paths[:, -1] - self.paths[:, 0]) @ [1, 1j]
        bulges = np.abs(
            ((self.paths - self.paths[:, :1]) @ [1, 1j] * np.exp(-1j * np.angle(chords))[:, None]).imag
        ).max(axis=1)
        parts = np.sqrt(bulges / (_DEVIATION * np.ptp(self.paths, axis=(0, 1)).max()))
        return np.ceil(parts * min(MOST_EDGES / 2 / max(parts.sum(), 1), 1)).astype(int).clip(1)

    def drawn(self, loop: Integers) -> tuple[Floats, Integers]:
        """The corners of a polygon along a loop, and how many segments each side has in it."""
        counts, corners = self._parts[loop], list(self.points[self.ends[loop, :1]])
        nodes = np.linspace(0, 1, self.paths.shape[1])
        for k in np.flatnonzero(counts > 1):
            path = self.paths[loop[k]]
            corners[k] = corners[k] + interpolation(nodes, np.arange(counts[k]) / counts[k]) @ (path - path[0])
        return np.concatenate(corners), counts


def _order(block: CellBlock) -> int:
    count = block.nodes.shape[1]
    if block.shape == "triangle":
        return (math.isqrt(8 * count + 1) - 3) // 2
    return 1 if block.shape != "quad" else 2 if count == 8 else math.isqrt(count) - 1


def _outline(sides: _Sides, name: str, notes: list[str]) -> list[Integers]:
    """The outer loop, and then the holes and the cracks."""
    points, (directed, uses) = sides.points, np.unique(sides.ends, axis=0, return_counts=True)
    for ends in directed[uses > 1][:1]:
        raise InputError(KEY, f"the cells of {name} overlap near {_place(points[ends].mean(axis=0))}. {_FUSE}")
    loops = sides.loops()
    rings = [points[sides.ends[loop, 0]] for loop in loops]
    areas = np.array(
        [((each - each[0]) @ [1, -1j] * (np.roll(each - each[0], -1, axis=0) @ [1, 1j])).imag.sum() for each in rings]
    )
    if np.count_nonzero(areas > 1e-12 * areas.max()) > 1 and (reason := _why_apart(sides, name)):
        raise InputError(KEY, reason)

    ends = sides.ends[np.concatenate(loops)]
    segments = shapely.linestrings(points[ends])
    reach = 1e-9 * np.ptp(points[ends], axis=(0, 1)).max()
    ones, others = shapely.STRtree(segments).query(shapely.points(points[ends].mean(axis=1)), "dwithin", reach)
    ones, others = ones[ones != others], others[ones != others]
    for side in ones[(points[ends[ones]] != points[ends[others, ::-1]]).any(axis=(1, 2))][:1]:
        reason = (
            f"has a hanging node near {_place(points[ends[side]].mean(axis=0))}; its cells must meet along whole sides"
        )
        raise InputError(KEY, f"{name} {reason}")
    for node in np.flatnonzero(np.bincount(ends[:, 0]) > 1)[:1]:
        raise InputError(
            KEY, f"the boundary of {name} pinches at {_place(points[node])}; its cells must meet along whole sides"
        )
    if len(ones):
        place = _place(points[ends[ones[0]]].mean(axis=0))
        notes.append(f"{name} has a crack through {place}, whose two faces are part of the boundary")
    return [loops[k] for k in np.argsort(-areas, kind="stable")]


def _why_apart(sides: _Sides, name: str) -> str | None:
    """For a mesh with more than one outer loop. None if its pieces hang together at some nodes."""
    links = sparse.coo_array((np.ones(len(sides.ends)), sides.ends.T), (len(sides.points),) * 2)
    pieces, figures = connected_components(links)[1], defaultdict[int, shapely.Geometry](shapely.Polygon)
    for loop in sides.loops():
        piece, ring = pieces[sides.ends[loop[0], 0]], shapely.make_valid(shapely.Polygon(sides.paths[loop, 0]))
        figures[piece] = figures[piece].symmetric_difference(ring.buffer(0))
    if len(parts := np.array(list(figures.values()))) == 1:
        return None
    ones, others = shapely.STRtree(parts).query(parts, "intersects")
    if not len(common := shapely.intersection(parts[ones[ones < others]], parts[others[ones < others]])):
        return f"{name} is in separate pieces; solve each on its own"
    largest = common[shapely.area(common).argmax()]
    fault = "overlap" if largest.area > 1e-3 * shapely.area(parts).min() else "meet without sharing their nodes"
    return f"the surfaces of {name} {fault}, near {_place(largest.representative_point().coords[0])}. {_FUSE}"


def _place(point: Floats) -> str:
    return f"({point[0]:.6g}, {point[1]:.6g})"
