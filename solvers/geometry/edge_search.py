"""Compiled searches among segments and arcs: for the nearest to a point, and for the first that a step crosses.

They read two arrays, which `search_tables` makes. The `table` has a row for each edge. Its n rows are grouped into
*blocks* of floor(sqrt(n)), and `blocks` has the bounds of each, so that a search can skip most of them.
The domain is on the left of every edge.

An *edge* is one segment or arc. A *step* is a straight move (dx, dy), and a *share* is a fraction of a step.
A *slit* is where the boundary runs along a line and back, and its *tip* is where it turns.
"""

import math

import numpy as np

from solvers.arrays import Floats
from solvers.geometry.vectors import TINY
from solvers.kernels.jit import inline, kernel

# The columns of the table. A point or a vector takes two: its x, and then its y.
_START = 0
_END = 2
_CENTRE = 4
_RADIUS = 6  # 0 for a segment, and negative for an arc that runs clockwise
_START_NORMAL = 7  # the sum of the inward unit normals of the two edges that meet at the start
_END_NORMAL = 9

# The columns of `blocks`.
_LOW_X = 0
_LOW_Y = 1
_HIGH_X = 2
_HIGH_Y = 3

# The columns of what `nearest_edges` returns.
FOUND_EDGE = 0
FOUND_DISTANCE = 1
FOUND_POINT = 2
FOUND_GRADIENT = 4
_FOUND_COLUMNS = 6

_SQUARE = 0  # where the squared distance is in what `_to_edge` returns

# Within 1e-10 of an edge, the direction from it to the point is spoilt by rounding. This is the square of that.
_ON_EDGE_SQUARED = 1e-20
# At the tip of a slit the two normals all but cancel: their sum is shorter than 1e-3. This is the square of that.
_TIP_NORMAL_SQUARED = 1e-6
# A point is inside beside such a tip unless its test fails by more than this share of its distance: 50 roundings.
_TIP_BIAS = 1e-14
_MISSED = 2.0  # the share of a step that is given if it crosses no edge; any number over 1 would serve


def search_tables(
    starts: Floats, ends: Floats, centres: Floats, radii: Floats, normals: Floats
) -> tuple[Floats, Floats]:
    """Return the `table` and the `blocks` for n edges, each of which is monotone in x and in y.

    `normals`, (2, n, 2), point into the domain at the start and at the end of each edge.
    """
    table = np.column_stack([starts, ends, centres, radii, *normals])
    block_starts = np.arange(0, len(table), math.isqrt(len(table)))
    low = np.minimum.reduceat(np.minimum(starts, ends), block_starts)
    high = np.maximum.reduceat(np.maximum(starts, ends), block_starts)
    return table, np.column_stack([low, high])


@inline
def _pair(table: Floats, edge: int, column: int) -> tuple[float, float]:
    """Return the x and the y of the point or vector that starts at this `column`."""
    return table[edge, column], table[edge, column + 1]


@inline
def _to_edge(table: Floats, edge: int, x: float, y: float) -> tuple[float, float, float, float, float]:
    """Return (square, px, py, nx, ny) for the point p of one edge that is nearest to (x, y).

    `square` is the squared distance, and n is a vector of any length that points into the domain at p.
    """
    ax, ay = _pair(table, edge, _START)
    bx, by = _pair(table, edge, _END)
    radius = table[edge, _RADIUS]
    if radius == 0:
        t = ((x - ax) * (bx - ax) + (y - ay) * (by - ay)) / ((bx - ax) ** 2 + (by - ay) ** 2)
        is_between_ends = 0 < t < 1
        px = ax + t * (bx - ax)
        py = ay + t * (by - ay)
        nx = ay - by
        ny = bx - ax
    else:
        cx, cy = _pair(table, edge, _CENTRE)
        rx = x - cx
        ry = y - cy
        is_past_start = ((ax - cx) * ry - (ay - cy) * rx) * radius > 0
        is_between_ends = is_past_start and (rx * (by - cy) - ry * (bx - cx)) * radius > 0
        stretch = abs(radius) / (math.sqrt(rx * rx + ry * ry) + TINY)
        px = cx + stretch * rx
        py = cy + stretch * ry
        nx = -rx * radius
        ny = -ry * radius
    if not is_between_ends:
        if (x - ax) ** 2 + (y - ay) ** 2 < (x - bx) ** 2 + (y - by) ** 2:
            px, py = ax, ay
            nx, ny = _pair(table, edge, _START_NORMAL)
        else:
            px, py = bx, by
            nx, ny = _pair(table, edge, _END_NORMAL)
    return (x - px) ** 2 + (y - py) ** 2, px, py, nx, ny


@inline
def nearest_edge(
    table: Floats, blocks: Floats, x: float, y: float, guess: int
) -> tuple[int, float, float, float, float, float]:
    """Return (edge, distance, px, py, gx, gy) for the point p of the boundary that is nearest to (x, y).

    The distance is negative outside, and g is its unit gradient. Of edges that are equally near, the first is given.
    A good `guess` at the edge, such as that of the last point, lets nearly every block be skipped.
    """
    block_size = int(math.sqrt(len(table)))
    edge = guess
    best = _to_edge(table, edge, x, y)
    for block in range(len(blocks)):
        gap_x = max(blocks[block, _LOW_X] - x, x - blocks[block, _HIGH_X], 0.0)
        gap_y = max(blocks[block, _LOW_Y] - y, y - blocks[block, _HIGH_Y], 0.0)
        if gap_x * gap_x + gap_y * gap_y <= best[_SQUARE]:
            for other in range(block * block_size, min((block + 1) * block_size, len(table))):
                candidate = _to_edge(table, other, x, y)
                if candidate[_SQUARE] < best[_SQUARE] or (candidate[_SQUARE] == best[_SQUARE] and other < edge):
                    best = candidate
                    edge = other

    square, px, py, nx, ny = best
    is_tip = nx * nx + ny * ny < _TIP_NORMAL_SQUARED
    inwardness = (x - px) * nx + (y - py) * ny + _TIP_BIAS * math.sqrt(square if is_tip else 0.0)
    distance = math.copysign(math.sqrt(square), inwardness)
    if square > _ON_EDGE_SQUARED:
        return edge, distance, px, py, (x - px) / distance, (y - py) / distance
    length = math.sqrt(nx * nx + ny * ny)
    return edge, distance, px, py, nx / length, ny / length


@inline
def _leave_circle(table: Floats, edge: int, x: float, y: float, dx: float, dy: float) -> tuple[float, float, float]:
    """Return (share, nx, ny) for where the line (x, y) + share (dx, dy) leaves the domain's side of an arc's circle.

    n is the outward unit normal there. All three are NaN if the line misses the circle.
    """
    radius = table[edge, _RADIUS]
    cx, cy = _pair(table, edge, _CENTRE)
    rx = x - cx
    ry = y - cy
    # Solve |r + share d|^2 = radius^2. The larger root leaves a disc, and the smaller one enters a hole.
    step_square = dx * dx + dy * dy
    r_dot_d = rx * dx + ry * dy
    root = math.sqrt(r_dot_d * r_dot_d - step_square * (rx * rx + ry * ry - radius * radius))
    share = (math.copysign(root, radius) - r_dot_d) / step_square
    return share, (rx + share * dx) / radius, (ry + share * dy) / radius


@inline
def first_edge(
    table: Floats, blocks: Floats, x: float, y: float, dx: float, dy: float, slack: float
) -> tuple[int, float, float, float, float, float]:
    """Return (edge, share, px, py, nx, ny) for the point p where the step (dx, dy) from (x, y) first leaves the domain.

    `share` is the part of the step that reaches p, and is over 1 if the step stays inside. n is the outward unit
    normal. Edges count as longer by the `slack` at each end, so that no step slips between two.
    """
    block_size = int(math.sqrt(len(table)))
    best_share = _MISSED
    best = (0, best_share, x, y, 0.0, 0.0)
    for block in range(len(blocks)):
        if min(x, x + dx) > blocks[block, _HIGH_X] + slack or max(x, x + dx) < blocks[block, _LOW_X] - slack:
            continue
        if min(y, y + dy) > blocks[block, _HIGH_Y] + slack or max(y, y + dy) < blocks[block, _LOW_Y] - slack:
            continue
        for edge in range(block * block_size, min((block + 1) * block_size, len(table))):
            ax, ay = _pair(table, edge, _START)
            bx, by = _pair(table, edge, _END)
            length = math.sqrt((bx - ax) * (bx - ax) + (by - ay) * (by - ay))
            ex = (bx - ax) / length  # e is the unit vector along the chord
            ey = (by - ay) / length
            is_straight = table[edge, _RADIUS] == 0
            if is_straight:
                share = ((ax - x) * ey - (ay - y) * ex) / (dx * ey - dy * ex)
                nx = ey
                ny = -ex
            else:
                share, nx, ny = _leave_circle(table, edge, x, y, dx, dy)
            px = x + share * dx
            py = y + share * dy
            along_chord = (px - ax) * ex + (py - ay) * ey
            # The step must point outward, and meet a circle on the arc's own side of it.
            is_earlier_exit = 0 <= share < best_share and nx * dx + ny * dy > 0 and nx * ey - ny * ex > 0
            if is_earlier_exit and -slack <= along_chord <= length + slack:
                if is_straight:  # on a wall along an axis, this puts the point exactly on the wall
                    px = ax + along_chord * ex
                    py = ay + along_chord * ey
                best_share = share
                best = (edge, share, px, py, nx, ny)
    return best


@kernel("f8[:, ::1](f8[:, ::1], f8[:, ::1], f8[:, ::1])")
def nearest_edges(table: Floats, blocks: Floats, points: Floats) -> Floats:
    """Return a row for each of (n, 2) `points`, holding what `nearest_edge` returns for it."""
    found = np.empty((len(points), _FOUND_COLUMNS))
    edge = 0
    for k in range(len(points)):
        edge, distance, px, py, gx, gy = nearest_edge(table, blocks, points[k, 0], points[k, 1], edge)
        found[k, FOUND_EDGE] = edge
        found[k, FOUND_DISTANCE] = distance
        found[k, FOUND_POINT] = px
        found[k, FOUND_POINT + 1] = py
        found[k, FOUND_GRADIENT] = gx
        found[k, FOUND_GRADIENT + 1] = gy
    return found
