"""A tree of boxes over triangles, for the nearest of them to a point, and for those that a segment meets.

A node has WIDTH children and a leaf WIDTH triangles, so each is tested in one pass over the lanes. The searches are
called from within the walks' kernels. They keep their stack in a `room` of ROOM numbers that the caller lends.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.kernels import lanes
from solvers.kernels.jit import inline, kernel, subroutine
from solvers.kernels.lanes import WIDTH, load, maximum, minimum, store

Vector: TypeAlias = tuple[Any, Any, Any]  # of numbers or of lanes
# The rows of a node: its children's boxes, their squared diagonals, their numbers (a leaf k as -1 - k), and a leaf
# in each; then a box that no triangle of another node enters, and its parent's number.
# Those of a leaf: three corners, and the unit normal.
_LOW, _HIGH, _DIAGONAL, _CHILD, _MEMBER, _PRIVATE, _NODE = (WIDTH * row for row in (0, 3, 6, 7, 8, 9, 10))
_PARENT = _PRIVATE + 6
_CORNER, _NORMAL, _LEAF = 3 * WIDTH, 9 * WIDTH, 12 * WIDTH
_STACK = WIDTH  # what comes before it in the room holds lanes, to be read one at a time
ROOM = _STACK + 2 * 8 * WIDTH
MISSED = 2.0  # the share of a segment that is given for no hit


class TriangleTree(NamedTuple):
    """`order` has the triangle in each slot of the leaves. Some are in two, to fill the leaves."""

    leaves: Floats
    nodes: Floats
    order: Integers

    @classmethod
    def of(cls, corners: Floats, slack: float = 0) -> "TriangleTree":
        """From `corners` (triangles, 3, 3), by halving at the median. The boxes are wider by the `slack`."""
        halvings = max(math.ceil(math.log2(len(corners) / WIDTH)), 0)
        order = np.arange(WIDTH << halvings) * len(corners) // (WIDTH << halvings)
        centres = np.ascontiguousarray((corners[:, 0] + corners[:, 1] + corners[:, 2] - 3 * corners[0, 0]).T)
        cuts = []
        for halving in range(halvings):
            groups = order.reshape(1 << halving, -1)
            axes = np.ptp(centres[:, groups[:, :: max(groups.shape[1] // 32, 1)]], axis=2).argmax(axis=0)
            halves = np.argpartition(centres[axes[:, None], groups], groups.shape[1] // 2, axis=1)
            order = np.take_along_axis(groups, halves, axis=1).ravel()
            cuts.append(axes)
        a, b, c = corners[order].reshape(-1, WIDTH, 3, 3).transpose(2, 0, 3, 1)
        normals = np.cross(b - a, c - a, axis=1)
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        low, high = np.minimum(np.minimum(a, b), c).min(axis=2), np.maximum(np.maximum(a, b), c).max(axis=2)
        leaves = np.ascontiguousarray(np.concatenate([a, b, c, normals], axis=1).reshape(len(a), -1))
        return cls(leaves, _nodes(low - slack, high + slack, cuts), order)


def _private_boxes(low: Floats, high: Floats, cuts: list[Integers]) -> dict[int, Floats]:
    """For each number of equal runs of the leaves: (runs, 6), a box for each that those of the other runs do not enter.
    The leaves have the boxes from `low` to `high`, and each halving of the runs was across the axes in `cuts`."""
    boxes = {1: np.repeat([[-np.inf, np.inf]], 3, axis=1)}
    for axes in cuts:
        runs, halves = np.arange(len(axes)), np.repeat(boxes[len(axes)][:, None], 2, axis=1)
        starts, ends = (each.reshape(len(axes), 2, -1, 3) for each in (low, high))
        halves[runs, 0, 3 + axes] = np.minimum(halves[runs, 0, 3 + axes], starts[runs, 1, :, axes].min(axis=1))
        halves[runs, 1, axes] = np.maximum(halves[runs, 1, axes], ends[runs, 0, :, axes].max(axis=1))
        boxes[2 * len(axes)] = halves.reshape(-1, 6)
    return boxes


def _nodes(low: Floats, high: Floats, cuts: list[Integers]) -> Floats:
    """Over leaves with these boxes. The root comes last."""
    private = _private_boxes(low, high, cuts)
    members, tiers = np.arange(len(low)), list[Floats]()
    children = -1 - members
    while not tiers or len(low) > 1:
        rows = np.column_stack([low, high, ((high - low) ** 2).sum(axis=1), children, members])
        width = min(len(rows), WIDTH)
        tier = np.full((len(rows) // width, WIDTH, rows.shape[1]), np.inf)
        tier[:, :width] = rows.reshape(len(tier), width, -1)
        low, high = low.reshape(-1, width, 3).min(axis=1), high.reshape(-1, width, 3).max(axis=1)
        children, members = sum(map(len, tiers)) + np.arange(len(tier)), members[width // 2 :: width]
        own = np.zeros((len(tier), WIDTH))
        own[:, :6], own[:, 6] = private[len(tier)], children[-1] + 1 + np.arange(len(tier)) // WIDTH
        tiers.append(np.hstack([tier.transpose(0, 2, 1).reshape(len(tier), -1), own]))
    return np.ascontiguousarray(np.concatenate(tiers))


@inline
def _lanes(table: Floats, at: int) -> Vector:
    return load(table, at), load(table, at + WIDTH), load(table, at + 2 * WIDTH)


@inline
def _slot(leaves: Floats, slot: int, row: int) -> Vector:
    leaf, at = slot // WIDTH, row + slot % WIDTH
    return leaves[leaf, at], leaves[leaf, at + WIDTH], leaves[leaf, at + 2 * WIDTH]


@inline
def _plus(u: Vector, factor: Any, v: Vector) -> Vector:
    return u[0] + factor * v[0], u[1] + factor * v[1], u[2] + factor * v[2]


@inline
def _minus(u: Vector, v: Vector) -> Vector:
    return u[0] - v[0], u[1] - v[1], u[2] - v[2]


@inline
def _dot(u: Vector, v: Vector) -> Any:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inline
def _side(edge: Vector, offset: Vector, normal: Vector) -> Any:
    """How far a point at this `offset` from an edge's start is to its left, times its length."""
    (a, b, c), (x, y, z) = edge, offset
    return _dot((b * z - c * y, c * x - a * z, a * y - b * x), normal)


@inline
def _onto_plane(x: Vector, corner: Vector, normal: Vector) -> Vector:
    """Exactly so, if the plane lies along the axes: a condition such as z == 0.3 must hold there."""
    offset = _minus(x, corner)
    return _plus(corner, 1.0, _plus(offset, 0 - _dot(offset, normal), normal))


@inline
def _least(values: Any, chosen: Any, best: float, room: Floats) -> tuple[float, int]:
    """The least of the `chosen` values and its lane, if it is below the `best`; else that, and -1."""
    found, winner = lanes.bits(chosen & (values < best)), -1
    store(room, 0, values)
    while found:
        lane, found = lanes.lowest_bit(found), found & (found - 1)
        if room[lane] < best:
            best, winner = room[lane], lane
    return best, winner


@inline
def _nearest_in_leaf(leaves: Floats, at: int, x: Vector, best: float, room: Floats) -> tuple[float, int, int]:
    """As `_least`, of the squared distances; and which side of that triangle is nearest, or -1 for its face.

    No triangle is nearer than its plane, so the sides seldom need be measured."""
    normal, start = _lanes(leaves, at + _NORMAL), _lanes(leaves, at + 2 * _CORNER)
    height = _dot(_minus(x, start), normal)
    squares = height * height
    over = squares < best
    if not lanes.bits(over):
        return best, -1, -1
    for corner in range(3):
        end = _lanes(leaves, at + corner * _CORNER)
        over, start = over & (_side(_minus(end, start), _minus(x, start), normal) > 0), end
    (best, winner), nearest = _least(squares, over, best, room), -1
    for corner in range(3 if lanes.bits(squares < (1 - 1e-12) * best) else 0):
        end = _lanes(leaves, at + corner * _CORNER)
        edge, offset = _minus(end, start), _minus(start, x)
        offset = _plus(offset, minimum(maximum(0 - _dot(offset, edge) / _dot(edge, edge), 0.0), 1.0), edge)
        (best, lane), start = _least(_dot(offset, offset), squares < best, best, room), end
        if lane >= 0:
            winner, nearest = lane, corner
    return best, winner, nearest


@inline
def _lowest_around(nodes: Floats, node: int, x: Vector, radius: float) -> int:
    """The lowest node, from this one up, that holds every triangle within the `radius` of x."""
    while node < len(nodes) - 1:
        room = math.inf
        for axis in range(3):
            room = min(room, x[axis] - nodes[node, _PRIVATE + axis], nodes[node, _PRIVATE + 3 + axis] - x[axis])
        if radius < room:
            break
        node = int(nodes[node, _PARENT])
    return node


@subroutine
def nearest_triangle(
    leaves: Floats, nodes: Floats, x: Vector, guess: int, exact_within: float, room: Floats
) -> tuple[float, int, Vector]:
    """The distance, the slot of the triangle, and the point on it. A `guess` at the slot, unless -1, is tried first,
    and the search then starts no higher in the tree than it must.

    A box that is further than `exact_within`, and than its own diagonal, is not opened. The distance is then only a
    lower bound, of at least half the true one, and the point is some point of the surface in that box. So a search
    from deep inside costs no more for a fine surface than for a coarse one.
    """
    best, slot, side, top = math.inf, 0, -1, _STACK + 2
    room[_STACK], room[_STACK + 1] = len(nodes) - 1, 0.0
    if guess >= 0:  # a far leaf is not worth opening
        offset, diagonal = (
            _minus(x, _slot(leaves, guess, 0)),
            nodes[guess // WIDTH**2, _DIAGONAL + guess // WIDTH % WIDTH],
        )
        guess = guess if _dot(offset, offset) <= 4 * max(diagonal, exact_within * exact_within) else -1
    tried = -1 - guess // WIDTH  # or 0, which is no leaf
    if guess >= 0:
        room[top], room[top + 1], top = tried, 0.0, top + 2
    while top > _STACK:
        top -= 2
        node = int(room[top])
        if room[top + 1] >= best:
            continue
        if node < 0:
            best, lane, own = _nearest_in_leaf(leaves, (-1 - node) * _LEAF, x, best, room)
            if lane >= 0:
                slot, side = (-1 - node) * WIDTH + lane, own
            if node == tried:
                room[_STACK] = _lowest_around(nodes, guess // WIDTH**2, x, math.sqrt(best))
            continue
        squares, first = lanes.spread(0.0), top
        for axis in range(3):
            at = node * _NODE + axis * WIDTH
            gap = maximum(maximum(load(nodes, at + _LOW) - x[axis], x[axis] - load(nodes, at + _HIGH)), 0.0)
            squares = squares + gap * gap
        store(room, 0, squares)
        found = lanes.bits(squares < best)
        while found:
            lane, found = lanes.lowest_bit(found), found & (found - 1)
            square = room[lane]
            if nodes[node, _CHILD + lane] == tried and guess >= 0:
                continue
            if square <= max(nodes[node, _DIAGONAL + lane], exact_within * exact_within):
                room[top], room[top + 1] = nodes[node, _CHILD + lane], square
                if top > first and room[top - 1] < square:  # the nearest stays on top
                    room[top], room[top + 1] = room[top - 2], room[top - 1]
                    room[top - 2], room[top - 1] = nodes[node, _CHILD + lane], square
                top += 2
            elif square < best:
                best, slot = square, -1 - int(nodes[node, _MEMBER + lane]) * WIDTH
    if slot < 0:
        slot = -1 - slot
        a, b, c = _slot(leaves, slot, 0), _slot(leaves, slot, _CORNER), _slot(leaves, slot, 2 * _CORNER)
        foot = _plus(_plus(a, 1 / 3, _minus(b, a)), 1 / 3, _minus(c, a))
    elif side < 0:
        foot = _onto_plane(x, _slot(leaves, slot, 0), _slot(leaves, slot, _NORMAL))
    else:
        start = _slot(leaves, slot, (side + 2) % 3 * _CORNER)
        edge = _minus(_slot(leaves, slot, side * _CORNER), start)
        foot = _plus(start, min(max(_dot(_minus(x, start), edge) / (_dot(edge, edge) + 1e-300), 0.0), 1.0), edge)
    return math.sqrt(best), slot, foot


@subroutine
def first_triangle(
    leaves: Floats, nodes: Floats, x: Vector, step: Vector, after: float, slack: float, depth: float, room: Floats
) -> tuple[float, int]:
    """The least share of the `step` from x, above `after`, at which it passes through a triangle, and that one's slot.

    Triangles count as wider by the `slack`, so that nothing slips between two. Both ends of the step must be at least
    `depth` from the triangle's plane.
    """
    best, slot, top = MISSED, 0, _STACK + 1
    inverse = 1 / (step[0] + 1e-300), 1 / (step[1] + 1e-300), 1 / (step[2] + 1e-300)
    room[_STACK] = len(nodes) - 1
    while top > _STACK:
        top -= 1
        node = int(room[top])
        if node >= 0:
            enter, leave = lanes.spread(max(after, 0.0)), lanes.spread(min(best, 1.0))
            for axis in range(3):
                at = node * _NODE + axis * WIDTH
                one = (load(nodes, at + _LOW) - x[axis]) * inverse[axis]
                other = (load(nodes, at + _HIGH) - x[axis]) * inverse[axis]
                enter, leave = maximum(minimum(one, other), enter), minimum(maximum(one, other), leave)
            found = lanes.bits(enter <= leave)
            while found:
                lane, found = lanes.lowest_bit(found), found & (found - 1)
                room[top], top = nodes[node, _CHILD + lane], top + 1
            continue
        at = (-1 - node) * _LEAF
        normal, start = _lanes(leaves, at + _NORMAL), _lanes(leaves, at + 2 * _CORNER)
        height, rate = _dot(_minus(start, x), normal), _dot(step, normal)
        shares = height / rate
        met = (shares > after) & (shares >= 0) & (shares <= min(best, 1.0))
        met = met & (minimum(lanes.absolute(height), lanes.absolute(rate - height)) >= depth)
        if not lanes.bits(met):
            continue
        for corner in range(3):
            end = _lanes(leaves, at + corner * _CORNER)
            edge = _minus(end, start)
            side = _side(edge, _plus(_minus(x, start), shares, step), normal)
            met, start = met & (side * lanes.absolute(side) >= -slack * slack * _dot(edge, edge)), end
        store(room, 0, shares)
        found = lanes.bits(met)
        while found:
            lane, found = lanes.lowest_bit(found), found & (found - 1)
            if room[lane] < best:
                best, slot = room[lane], (-1 - node) * WIDTH + lane
    return best, slot


@inline
def meeting(leaves: Floats, slot: int, x: Vector, step: Vector, share: float) -> tuple[Vector, Vector]:
    """Where a step meets a triangle, and the unit normal that points along the step."""
    normal = _slot(leaves, slot, _NORMAL)
    point = _onto_plane(_plus(x, share, step), _slot(leaves, slot, 0), normal)
    return point, _plus((0.0, 0.0, 0.0), math.copysign(1.0, _dot(normal, step)), normal)


@kernel("void(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8, f8[:, ::1])")
def nearest_triangles(leaves: Floats, nodes: Floats, points: Floats, exact_within: float, found: Floats) -> None:
    """Fills a row of `found` with what `nearest_triangle` returns for each point. The last one's is the guess."""
    room, slot = lanes.scratch(ROOM, np.float64), -1
    for k in range(len(points)):
        x = points[k, 0], points[k, 1], points[k, 2]
        found[k, 0], slot, foot = nearest_triangle(leaves, nodes, x, slot, exact_within, room)
        found[k, 1], (found[k, 2], found[k, 3], found[k, 4]) = slot, foot


@kernel("void(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8, f8, f8[:, ::1])")
def crossings(leaves: Floats, nodes: Floats, segments: Floats, slack: float, depth: float, found: Floats) -> None:
    """For rows of a start and a step: how often each crosses the surface, and the share at which it first does."""
    room = lanes.scratch(ROOM, np.float64)
    for k in range(len(segments)):
        x, step = (segments[k, 0], segments[k, 1], segments[k, 2]), (segments[k, 3], segments[k, 4], segments[k, 5])
        share = -1.0
        found[k, 0], found[k, 1] = 0.0, MISSED
        while True:
            share, _ = first_triangle(leaves, nodes, x, step, share, slack, depth, room)
            if share == MISSED:
                break
            found[k, 0], found[k, 1] = found[k, 0] + 1, min(share, found[k, 1])
            share += 4 * slack / math.sqrt(_dot(step, step))  # past the neighbours that it met at their edges
