"""Take the outline, the tags and the groups of cells from a plane mesh file, and refuse a mesh that is faulty.

The cells themselves are not kept, as each subdomain gets triangles of its own. A *piece* of a mesh is a set of cells
that hang together by their nodes. A *crack* is a line within one piece along which the nodes are doubled.

A *tag* is the name or number of a group of cells or lines. A *block* is some cells of one shape: `faces` are the blocks
of dimension 2, and `lines` those of dimension 1. A *side* is an edge of a cell, and a *loop* is a closed chain of
sides, given by their numbers. `merged_nodes` gives the node that stands for each node, once the pieces are joined.
`name` is the file's, for messages, and `notes` collects sentences that tell the user what was assumed.
"""

import os
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pdd.cases.meshes.cell_sides import CellSides
from pdd.cases.meshes.mesh_files import KEY, CellBlock, read_blocks
from pdd.cases.meshes.surface_files import is_solid
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.geometry.outlines import FOR_POINTS, MeshOutline, Polygon
from solvers.geometry.vectors import distinct_rows, pair_keys, signed_area

_FUSE = "In Gmsh, join them with BooleanFragments or Coherence before meshing"
_WHOLE_SIDES = "its cells must meet along whole sides"


@dataclass(frozen=True)
class _Tolerances:
    """What is taken for rounding in a mesh file."""

    # A distance under this share of the mesh's size is none: that of a node from the plane, or of one side from
    # another. It allows for coordinates that were printed with ten digits.
    distance: float = 1e-9
    # A loop of the boundary with under this share of the largest loop's area is a crack: some 5,000 roundings.
    area: float = 1e-12
    # Two pieces overlap, and do not just meet, if they share more than this share of the smallest piece's area.
    # Chosen by trial; it decides only the wording of a refusal.
    overlap: float = 1e-3


_TOLERANCES = _Tolerances()


def read_mesh(path: str | os.PathLike[str]) -> tuple[Polygon, list[Polygon]]:
    """The outline and the holes of the plane region that a mesh covers, as the `domain` and the `holes` of a problem.

    They carry the tags of its sides, for boundary conditions, and the outline those of its cells, for materials.
    A crack, whose nodes are doubled, becomes a slit.

    Args:
        path: A Gmsh file, or any other that meshio reads.
    """
    return outline_of(*read_blocks(Path(path)), Path(path).name)


def outline_of(points: Floats, blocks: list[CellBlock], name: str) -> tuple[Polygon, list[Polygon]]:
    """Return the outline and the holes of the mesh that was read from the file of this `name`, or raise InputError."""
    if is_solid(points, blocks):
        raise InputError(KEY, f"{name} is a 3D mesh, or a curved one, and a field needs a plane one. {FOR_POINTS}")
    faces = [block for block in blocks if block.dimension == 2 and len(block.nodes)]
    lines = [block for block in blocks if block.dimension == 1]
    if not faces:
        raise InputError(
            KEY, f"{name} has no triangles or quadrilaterals. In Gmsh, put the surface in a physical group too"
        )
    notes: list[str] = []
    points = _in_plane(points, faces, name, notes)
    merged_nodes = _merged_nodes(points, faces, lines, name, notes)
    sides = CellSides.of(points, merged_nodes, faces)
    outer, *holes = _boundary_loops(sides, name, notes)

    side_tags = _side_tags(lines, merged_nodes, sides)
    inner_tags = _inner_tags(lines, merged_nodes, sides, boundary=np.concatenate([outer, *holes]))
    regions = {}
    for tag, cells in sides.groups.items():
        regions[tag] = [sides.drawn(loop).corners.tolist() for loop in sides.loops(cells)]

    drawn = _polygon(sides, outer, side_tags)
    outline = MeshOutline(drawn.points, tags=drawn.tags, regions=regions, inner_tags=inner_tags, notes=notes)
    return outline, [_polygon(sides, hole, side_tags) for hole in holes]


def _side_tags(lines: list[CellBlock], merged_nodes: Integers, sides: CellSides) -> dict[int, set[str]]:
    """Return the tags that the file's `lines` give to sides, by the key of each side's two ends."""
    side_tags = defaultdict(set)
    for block in lines:
        keys = sides.keys(merged_nodes[block.nodes[:, :2]])
        for tag, has_tag in block.tags.items():
            for key in keys[has_tag].tolist():
                side_tags[key].add(tag)
    return dict(side_tags)


def _inner_tags(
    lines: list[CellBlock], merged_nodes: Integers, sides: CellSides, boundary: Integers
) -> dict[str, list[float]]:
    """Return, for each tag that some line inside the mesh has, the middle (x, y) of one such line.

    A line is inside if it is none of the sides whose numbers are in `boundary`.
    """
    boundary_keys = sides.keys(sides.ends[boundary])
    inner_tags = {}
    for block in lines:
        ends = block.nodes[:, :2]
        is_inner = ~np.isin(sides.keys(merged_nodes[ends]), boundary_keys)
        for tag, has_tag in block.tags.items():
            inner_ends = ends[has_tag & is_inner]
            if len(inner_ends):
                inner_tags[tag] = sides.points[inner_ends[0]].mean(axis=0).tolist()
    return inner_tags


def _polygon(sides: CellSides, loop: Integers, side_tags: dict[int, set[str]]) -> Polygon:
    """Return the polygon along a `loop` of sides. Each of its segments has the tags of the side that it is part of."""
    drawing = sides.drawn(loop)
    keys = sides.keys(sides.ends[drawing.sides]).tolist()
    return Polygon(drawing.corners.tolist(), tags=[sorted(side_tags.get(key, ())) for key in keys])


def _in_plane(points: Floats, faces: list[CellBlock], name: str, notes: list[str]) -> Floats:
    """Return the two coordinates of the `points` in the plane of the `faces`. Add to `notes` if they are x and z."""
    used = points[np.unique(np.concatenate([block.nodes.ravel() for block in faces]))]
    if not np.isfinite(used).all():
        raise InputError(KEY, f"{name} has a node that is not finite")
    if points.shape[1] == 2:
        return points
    extents = np.ptp(used, axis=0)
    x_is_constant, y_is_constant, z_is_constant = extents <= _TOLERANCES.distance * extents.max()
    if z_is_constant:
        return points[:, [0, 1]]
    if y_is_constant:
        notes.append(f"{name} lies in the x-z plane, so its z is taken for y")
        return points[:, [0, 2]]
    where = "lies in the y-z plane" if x_is_constant else "is curved, or tilted against the axes"
    raise InputError(KEY, f"{name} {where}; draw it in the x-y or the x-z plane")


def _pieces(links: Integers, node_count: int) -> Integers:
    """Return the number of the connected piece that each node is in, given (n, 2) `links` between nodes."""
    graph = sparse.coo_array((np.ones(len(links)), links.T), shape=(node_count, node_count))
    _, pieces = connected_components(graph)
    return pieces


def _merged_nodes(
    points: Floats, faces: list[CellBlock], lines: list[CellBlock], name: str, notes: list[str]
) -> Integers:
    """Return the node that stands for each node, so that separate pieces are joined where their nodes coincide.

    Nodes that coincide within one piece are a crack, and stay apart. A joint is added to `notes`, unless every cell
    was a piece of its own, as is usual in some formats.
    """
    used = np.concatenate([block.nodes.ravel() for block in faces])
    first_of_cell = np.concatenate([np.repeat(block.nodes[:, 0], block.nodes.shape[1]) for block in faces])
    pieces = _pieces(np.column_stack([first_of_cell, used]), len(points))

    places = distinct_rows(points)
    place_in_piece = distinct_rows(np.column_stack([places.keys, pieces])).keys
    is_doubled = np.bincount(place_in_piece)[place_in_piece] > 1
    is_at_crack = np.isin(places.keys, places.keys[is_doubled])
    merged_nodes = np.where(is_at_crack, np.arange(len(points)), places.firsts[places.keys])

    replaced = used[merged_nodes[used] != used]
    cell_count = sum(len(block.nodes) for block in faces)
    if len(replaced) and len(np.unique(pieces[used])) < cell_count:
        if _merges_tagged_lines(lines, merged_nodes):
            raise InputError(
                KEY, f"{name} is in separate pieces, with a tagged crack between them; solve each on its own"
            )
        joint = points[merged_nodes[replaced].min()]
        notes.append(f"the pieces of {name} were joined where their nodes coincide, as at {_place(joint)}")
    return merged_nodes


def _merges_tagged_lines(lines: list[CellBlock], merged_nodes: Integers) -> bool:
    """Return whether two distinct tagged `lines` would become one, as the two faces of a crack would."""
    tagged = [np.empty((0, 2), dtype=int)]
    for block in lines:
        tagged += [block.nodes[has_tag, :2] for has_tag in block.tags.values()]
    ends = np.concatenate(tagged)
    before = np.unique(pair_keys(ends, len(merged_nodes)))
    after = np.unique(pair_keys(merged_nodes[ends], len(merged_nodes)))
    return len(after) < len(before)


def _boundary_loops(sides: CellSides, name: str, notes: list[str]) -> list[Integers]:
    """Return the sides round the outer boundary, and then round each crack and hole. Raise InputError for a fault."""
    directed_sides, uses = np.unique(sides.ends, axis=0, return_counts=True)
    repeated = directed_sides[uses > 1]  # two cells lie on the same side of these
    if len(repeated):
        middle = sides.points[repeated[0]].mean(axis=0)
        raise InputError(KEY, f"the cells of {name} overlap near {_place(middle)}. {_FUSE}")

    loops = sides.loops()
    areas = np.array([signed_area(sides.points[sides.ends[loop, 0]]) for loop in loops])
    outer_count = np.count_nonzero(areas > _TOLERANCES.area * areas.max())
    if outer_count > 1:
        _refuse_separate_pieces(sides, loops, name)
    _check_contacts(sides.points, sides.ends[np.concatenate(loops)], name, notes)
    return [loops[k] for k in np.argsort(-areas, kind="stable")]


def _check_contacts(points: Floats, ends: Integers, name: str, notes: list[str]) -> None:
    """Raise InputError where the boundary touches itself, except along a crack, which is added to `notes`.

    `ends` (n, 2) are the nodes of the sides on the boundary. The two faces of a crack must match side for side.
    """
    segments = points[ends]
    middles = segments.mean(axis=1)
    reach = _TOLERANCES.distance * np.ptp(segments, axis=(0, 1)).max()
    pairs = shapely.STRtree(shapely.linestrings(segments)).query(shapely.points(middles), "dwithin", reach)
    touching, touched = pairs[:, pairs[0] != pairs[1]]

    unmatched = touching[(segments[touching] != segments[touched, ::-1]).any(axis=(1, 2))]
    if len(unmatched):
        raise InputError(KEY, f"{name} has a hanging node near {_place(middles[unmatched[0]])}; {_WHOLE_SIDES}")
    left_twice = np.flatnonzero(np.bincount(ends[:, 0]) > 1)
    if len(left_twice):
        raise InputError(KEY, f"the boundary of {name} pinches at {_place(points[left_twice[0]])}; {_WHOLE_SIDES}")
    if len(touching):
        place = _place(middles[touching[0]])
        notes.append(f"{name} has a crack through {place}, whose two faces are part of the boundary")


def _refuse_separate_pieces(sides: CellSides, loops: list[Integers], name: str) -> None:
    """Raise InputError if the `loops` of the boundary belong to several pieces, saying how those lie to each other."""
    pieces = _pieces(sides.ends, len(sides.points))
    figure_of_piece: dict[int, shapely.Geometry] = defaultdict(shapely.Polygon)
    for loop in loops:
        piece = pieces[sides.ends[loop[0], 0]]
        enclosed = shapely.make_valid(shapely.Polygon(sides.paths[loop, 0])).buffer(0)
        figure_of_piece[piece] = figure_of_piece[piece].symmetric_difference(enclosed)
    figures = np.array(list(figure_of_piece.values()))
    if len(figures) == 1:
        return

    pairs = shapely.STRtree(figures).query(figures, "intersects")
    ones, others = pairs[:, pairs[0] < pairs[1]]
    if not len(ones):
        raise InputError(KEY, f"{name} is in separate pieces; solve each on its own")
    common = shapely.intersection(figures[ones], figures[others])
    largest = common[shapely.area(common).argmax()]
    is_overlap = largest.area > _TOLERANCES.overlap * shapely.area(figures).min()
    fault = "overlap" if is_overlap else "meet without sharing their nodes"
    place = _place(largest.representative_point().coords[0])
    raise InputError(KEY, f"the surfaces of {name} {fault}, near {place}. {_FUSE}")


def _place(point: Floats) -> str:
    return f"({point[0]:.6g}, {point[1]:.6g})"
