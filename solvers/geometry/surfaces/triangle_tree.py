"""Compiled searches of a tree of triangles: for the nearest to a point, and for the first that a segment meets.

`tree_layout.py` builds the tree, and explains its nodes, leaves and slots. The searches are called from within the
walks' kernels, which cannot allocate. So the caller lends them a `room`: an array of ROOM numbers. Its first WIDTH
entries hold lanes that are to be read one at a time, and the rest is the stack of the nodes still to be visited.

*Lanes* are the WIDTH slots of a vector register, which the processor handles in one instruction.
`leaves` has a row for each group of WIDTH triangles, and `nodes` a row for each group of up to WIDTH child boxes.
A triangle's *slot* is WIDTH times the number of its leaf, plus its lane.
A *child* is the number of a node, or -1 - k for leaf k. A *share* is a fraction of a segment, or *step*.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from solvers.arrays import Floats
from solvers.geometry.surfaces.tree_layout import (
    CHILD,
    CORNER_SIZE,
    DIAGONAL,
    HIGH,
    LEAF_SIZE,
    LOW,
    MEMBER,
    NODE_SIZE,
    NORMAL,
    PARENT,
    PRIVATE_HIGH,
    PRIVATE_LOW,
)
from solvers.geometry.vectors import TINY
from solvers.kernels import lanes
from solvers.kernels.jit import inline, kernel, subroutine
from solvers.kernels.lanes import WIDTH, load, maximum, minimum, store

Vector: TypeAlias = tuple[Any, Any, Any]  # x, y and z: either three numbers, or three sets of lanes

_STACK = WIDTH  # where the stack starts in the room
_MOST_TIERS = 8  # a tree of so many tiers holds WIDTH ** 9 triangles, which is more than fit in memory
_ENTRY = 2  # an entry of the stack has a child, and in a search for the nearest also its squared distance
ROOM = _STACK + _ENTRY * _MOST_TIERS * WIDTH
MISSED = 2.0  # the share of a segment that is given if it meets nothing; any number over 1 would serve

# A side of a triangle is measured only if its plane is nearer than the best by more than rounding: by this factor.
_NEARER = 1 - 1e-12
_GUESS_REACH = 2  # a guess is tried if it is within so many diagonals of its leaf
_SLACKS_PAST = 4  # the search for the next crossing starts this many slacks past the last

# The columns that `nearest_triangles` fills.
FOUND_DISTANCE = 0
FOUND_SLOT = 1
FOUND_POINT = 2
FOUND_COLUMNS = 5


@inline
def _lanes(table: Floats, at: int) -> Vector:
    """Return the vectors of all lanes, whose x components start at the flat offset `at`."""
    return load(table, at), load(table, at + WIDTH), load(table, at + 2 * WIDTH)


@inline
def _of_slot(leaves: Floats, slot: int, offset: int) -> Vector:
    """Return one triangle's corner or normal, which starts at this `offset` in the row of a leaf."""
    leaf = slot // WIDTH
    at = offset + slot % WIDTH
    return leaves[leaf, at], leaves[leaf, at + WIDTH], leaves[leaf, at + 2 * WIDTH]


@inline
def _plus(u: Vector, factor: Any, v: Vector) -> Vector:
    """Return u + factor v."""
    return u[0] + factor * v[0], u[1] + factor * v[1], u[2] + factor * v[2]


@inline
def _minus(u: Vector, v: Vector) -> Vector:
    return u[0] - v[0], u[1] - v[1], u[2] - v[2]


@inline
def _dot(u: Vector, v: Vector) -> Any:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inline
def _cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@inline
def _inwardness(side: Vector, offset: Vector, normal: Vector) -> Any:
    """Return how far a point lies within one `side` of a triangle, times that side's length.

    The point is at this `offset` from the start of the side, and `normal` is the triangle's.
    """
    return _dot(_cross(side, offset), normal)


@inline
def _onto_plane(x: Vector, corner: Vector, normal: Vector) -> Vector:
    """Project x onto the plane through `corner` with this unit `normal`.

    The result is exactly in the plane if that is normal to an axis, so that a condition such as z == 0.3 holds there.
    """
    offset = _minus(x, corner)
    return _plus(corner, 1.0, _plus(offset, 0 - _dot(offset, normal), normal))


@inline
def _next_lane(bits: int) -> tuple[int, int]:
    """Return the lowest lane that is set in `bits`, and the bits of the others."""
    return lanes.lowest_bit(bits), bits & (bits - 1)


@inline
def _least(values: Any, chosen: Any, best: float, room: Floats) -> tuple[float, int]:
    """Return the least of the `chosen` lanes of `values`, and its lane. If none beats `best`, return `best`, -1."""
    winner = -1
    pending = lanes.bits(chosen & (values < best))
    store(room, 0, values)
    while pending:
        lane, pending = _next_lane(pending)
        if room[lane] < best:
            best = room[lane]
            winner = lane
    return best, winner


@inline
def _nearest_in_leaf(leaves: Floats, leaf: int, x: Vector, best: float, room: Floats) -> tuple[float, int, int]:
    """Look in a leaf for a triangle whose squared distance from x is below `best`.

    Return the least squared distance, the lane of that triangle, and the side on which its nearest point lies, or -1
    if that is within its face. Side k ends at corner k. If no triangle is nearer, return `best`, -1 and -1.
    """
    at = leaf * LEAF_SIZE
    normal = _lanes(leaves, at + NORMAL)
    start = _lanes(leaves, at + 2 * CORNER_SIZE)
    height = _dot(_minus(x, start), normal)
    plane_squares = height * height
    is_over_face = plane_squares < best
    if not lanes.bits(is_over_face):  # no triangle is nearer than its plane
        return best, -1, -1
    for corner in range(3):
        end = _lanes(leaves, at + corner * CORNER_SIZE)
        is_over_face = is_over_face & (_inwardness(_minus(end, start), _minus(x, start), normal) > 0)
        start = end
    best, winner = _least(plane_squares, is_over_face, best, room)

    nearest_side = -1
    if lanes.bits(plane_squares < _NEARER * best):
        for corner in range(3):
            end = _lanes(leaves, at + corner * CORNER_SIZE)
            side = _minus(end, start)
            to_start = _minus(start, x)
            share = minimum(maximum(0 - _dot(to_start, side) / _dot(side, side), 0.0), 1.0)
            to_side = _plus(to_start, share, side)
            best, lane = _least(_dot(to_side, to_side), plane_squares < best, best, room)
            if lane >= 0:
                winner = lane
                nearest_side = corner
            start = end
    return best, winner, nearest_side


@inline
def _lowest_around(nodes: Floats, node: int, x: Vector, radius: float) -> int:
    """Return the lowest node, from `node` up, that holds every triangle within `radius` of x."""
    while node < len(nodes) - 1:
        depth = math.inf  # of x in the node's private box
        for axis in range(3):
            depth = min(depth, x[axis] - nodes[node, PRIVATE_LOW + axis], nodes[node, PRIVATE_HIGH + axis] - x[axis])
        if radius < depth:
            break
        node = int(nodes[node, PARENT])
    return node


@inline
def _squares_to_children(nodes: Floats, node: int, x: Vector) -> Any:
    """Return, as lanes, the squared distance from x to the box of each child of a node."""
    squares = lanes.spread(0.0)
    for axis in range(3):
        at = node * NODE_SIZE + axis * WIDTH
        gap = maximum(maximum(load(nodes, at + LOW) - x[axis], x[axis] - load(nodes, at + HIGH)), 0.0)
        squares = squares + gap * gap
    return squares


@inline
def _is_worth_trying(leaves: Floats, nodes: Floats, slot: int, x: Vector, exact_within: float) -> bool:
    """Return whether the triangle in a slot is so near to x that a search would be likely to open its leaf anyway."""
    leaf = slot // WIDTH
    offset = _minus(x, _of_slot(leaves, slot, 0))
    squared_diagonal = nodes[leaf // WIDTH, DIAGONAL + leaf % WIDTH]
    return _dot(offset, offset) <= _GUESS_REACH**2 * max(squared_diagonal, exact_within * exact_within)


@inline
def _put(room: Floats, at: int, child: float, square: float) -> None:
    """Write an entry of the stack: a child, as it is numbered in a node, and its squared distance."""
    room[at] = child
    room[at + 1] = square


@inline
def _entry(room: Floats, at: int) -> tuple[float, float]:
    """Read the entry that `_put` wrote."""
    return room[at], room[at + 1]


@inline
def _centroid(leaves: Floats, slot: int) -> Vector:
    a = _of_slot(leaves, slot, 0)
    b = _of_slot(leaves, slot, CORNER_SIZE)
    c = _of_slot(leaves, slot, 2 * CORNER_SIZE)
    return _plus(_plus(a, 1 / 3, _minus(b, a)), 1 / 3, _minus(c, a))


@inline
def _foot(leaves: Floats, slot: int, side: int, x: Vector) -> Vector:
    """Return the point of a triangle that is nearest to x, given the `side` that it is on, or -1 for the face."""
    if side < 0:
        return _onto_plane(x, _of_slot(leaves, slot, 0), _of_slot(leaves, slot, NORMAL))
    start = _of_slot(leaves, slot, (side + 2) % 3 * CORNER_SIZE)
    along = _minus(_of_slot(leaves, slot, side * CORNER_SIZE), start)
    share = _dot(_minus(x, start), along) / (_dot(along, along) + TINY)
    return _plus(start, min(max(share, 0.0), 1.0), along)


@subroutine
def nearest_triangle(
    leaves: Floats, nodes: Floats, x: Vector, guess: int, exact_within: float, room: Floats
) -> tuple[float, int, Vector]:
    """Return the distance from x to the surface, the slot of the nearest triangle, and the nearest point on it.

    A `guess` at the slot, unless it is -1, is tried first. The search then starts no higher in the tree than it must.

    A box that is further than `exact_within`, and than its own diagonal, is not opened. If such a box is nearest, the
    distance is only a lower bound, of at least half the true one, and the point is some point of the surface in that
    box. So a search from deep inside costs no more for a fine surface than for a coarse one.
    """
    best = math.inf  # the least squared distance so far
    slot = 0
    side = -1
    is_unopened = False  # whether that distance is to a box, and not to a triangle

    _put(room, _STACK, len(nodes) - 1, 0.0)
    top = _STACK + _ENTRY
    has_guess = guess >= 0 and _is_worth_trying(leaves, nodes, guess, x, exact_within)
    guessed_child = -1 - guess // WIDTH
    if has_guess:
        _put(room, top, guessed_child, 0.0)
        top += _ENTRY

    while top > _STACK:
        top -= _ENTRY
        child, square = _entry(room, top)
        if square >= best:
            continue
        node = int(child)
        if node < 0:
            leaf = -1 - node
            best, lane, nearest_side = _nearest_in_leaf(leaves, leaf, x, best, room)
            if lane >= 0:
                slot = leaf * WIDTH + lane
                side = nearest_side
                is_unopened = False
            if has_guess and node == guessed_child:  # only the root is on the stack, and a lower node can replace it
                _put(room, _STACK, _lowest_around(nodes, leaf // WIDTH, x, math.sqrt(best)), 0.0)
            continue

        squares = _squares_to_children(nodes, node, x)
        store(room, 0, squares)
        pending = lanes.bits(squares < best)
        first_pushed = top
        while pending:
            lane, pending = _next_lane(pending)
            child = nodes[node, CHILD + lane]
            square = room[lane]
            if has_guess and child == guessed_child:
                continue
            if square <= max(nodes[node, DIAGONAL + lane], exact_within * exact_within):
                _put(room, top, child, square)
                if top > first_pushed:  # the nearest child stays on top, to be visited first
                    last_child, last_square = _entry(room, top - _ENTRY)
                    if last_square < square:
                        _put(room, top - _ENTRY, child, square)
                        _put(room, top, last_child, last_square)
                top += _ENTRY
            elif square < best:
                best = square
                slot = int(nodes[node, MEMBER + lane]) * WIDTH
                is_unopened = True

    point = _centroid(leaves, slot) if is_unopened else _foot(leaves, slot, side, x)
    return math.sqrt(best), slot, point


@inline
def _children_met(nodes: Floats, node: int, x: Vector, inverse_step: Vector, first: float, last: float) -> int:
    """Return a bit for each child of a node whose box holds x + s step for some share s from `first` to `last`."""
    enters = lanes.spread(first)
    leaves = lanes.spread(last)
    for axis in range(3):
        at = node * NODE_SIZE + axis * WIDTH
        at_low = (load(nodes, at + LOW) - x[axis]) * inverse_step[axis]
        at_high = (load(nodes, at + HIGH) - x[axis]) * inverse_step[axis]
        enters = maximum(minimum(at_low, at_high), enters)
        leaves = minimum(maximum(at_low, at_high), leaves)
    return lanes.bits(enters <= leaves)


@subroutine
def first_triangle(
    leaves: Floats, nodes: Floats, x: Vector, step: Vector, after: float, slack: float, depth: float, room: Floats
) -> tuple[float, int]:
    """Return the least share s above `after` at which x + s `step` is in a triangle, and that triangle's slot.

    The share lies from 0 to 1, or is MISSED. Triangles count as wider by the `slack`, so that nothing slips between
    two. A triangle counts only if both ends of the step are at least `depth` from its plane.
    """
    best = MISSED
    slot = 0
    inverse_step = (1 / (step[0] + TINY), 1 / (step[1] + TINY), 1 / (step[2] + TINY))
    room[_STACK] = len(nodes) - 1
    top = _STACK + 1
    while top > _STACK:
        top -= 1
        node = int(room[top])
        if node >= 0:
            pending = _children_met(nodes, node, x, inverse_step, max(after, 0.0), min(best, 1.0))
            while pending:
                lane, pending = _next_lane(pending)
                room[top] = nodes[node, CHILD + lane]
                top += 1
            continue

        leaf = -1 - node
        at = leaf * LEAF_SIZE
        normal = _lanes(leaves, at + NORMAL)
        start = _lanes(leaves, at + 2 * CORNER_SIZE)
        height = _dot(_minus(start, x), normal)  # of the plane above x
        rise = _dot(step, normal)
        shares = height / rise
        is_met = (shares > after) & (shares >= 0) & (shares <= min(best, 1.0))
        is_met = is_met & (minimum(lanes.absolute(height), lanes.absolute(rise - height)) >= depth)
        if not lanes.bits(is_met):
            continue
        for corner in range(3):
            end = _lanes(leaves, at + corner * CORNER_SIZE)
            side = _minus(end, start)
            inwardness = _inwardness(side, _plus(_minus(x, start), shares, step), normal)
            # This is inwardness >= -slack |side|, squared with its sign to save the root.
            is_met = is_met & (inwardness * lanes.absolute(inwardness) >= -slack * slack * _dot(side, side))
            start = end
        best, lane = _least(shares, is_met, best, room)
        if lane >= 0:
            slot = leaf * WIDTH + lane
    return best, slot


@inline
def meeting(leaves: Floats, slot: int, x: Vector, step: Vector, share: float) -> tuple[Vector, Vector]:
    """Return the point where a step from x meets a triangle, and the unit normal there that points along the step.

    `share` and `slot` are as `first_triangle` returned them.
    """
    normal = _of_slot(leaves, slot, NORMAL)
    point = _onto_plane(_plus(x, share, step), _of_slot(leaves, slot, 0), normal)
    sign = math.copysign(1.0, _dot(normal, step))
    return point, _plus((0.0, 0.0, 0.0), sign, normal)


@inline
def _row(vectors: Floats, k: int) -> Vector:
    return vectors[k, 0], vectors[k, 1], vectors[k, 2]


@kernel("void(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8, f8[:, ::1])")
def nearest_triangles(leaves: Floats, nodes: Floats, points: Floats, exact_within: float, found: Floats) -> None:
    """Fill a row of `found` with what `nearest_triangle` returns for each of (n, 3) `points`."""
    room = lanes.scratch(ROOM, np.float64)
    slot = -1  # the answer for each point is the guess for the next
    for k in range(len(points)):
        distance, slot, point = nearest_triangle(leaves, nodes, _row(points, k), slot, exact_within, room)
        found[k, FOUND_DISTANCE] = distance
        found[k, FOUND_SLOT] = slot
        for axis in range(3):
            found[k, FOUND_POINT + axis] = point[axis]


@kernel("void(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8, f8, f8[::1], f8[::1])")
def crossings(
    leaves: Floats,
    nodes: Floats,
    starts: Floats,
    steps: Floats,
    slack: float,
    depth: float,
    counts: Floats,
    first_shares: Floats,
) -> None:
    """Fill `counts` with how often each segment crosses the surface, and `first_shares` with where it first does.

    The segments run from (n, 3) `starts` along (n, 3) `steps`. `slack` and `depth` are as in `first_triangle`.
    """
    room = lanes.scratch(ROOM, np.float64)
    for k in range(len(starts)):
        x = _row(starts, k)
        step = _row(steps, k)
        counts[k] = 0
        first_shares[k] = MISSED
        after = -1.0
        while True:
            share, _ = first_triangle(leaves, nodes, x, step, after, slack, depth, room)
            if share == MISSED:
                break
            counts[k] += 1
            first_shares[k] = min(share, first_shares[k])
            # Step past the neighbouring triangles, which the same crossing meets if it is at their common side.
            after = share + _SLACKS_PAST * slack / math.sqrt(_dot(step, step))
