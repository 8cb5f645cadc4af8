"""The two questions that a walk asks of each kind of domain, one lane at a time.

    nearest(geometry, dimension, state, x, wall, guess, exact_within, room)

returns the distance from the point x to the boundary and the nearest piece, and writes the nearest point to `wall`.
`guess` is a piece to try first. Beyond `exact_within`, a lower bound on the distance will do.

    cast(geometry, dimension, state, x, step, wall, room)

returns the share of the `step` from x at which it leaves the domain, which is over 1 if it does not, and the piece
there. If it does leave, that point is written to `wall`, and the outward normal after it.

`x`, `step` and `wall` are offsets in the `state`, for one lane, whose coordinates lie WIDTH apart. `room` is scratch
space for the search of a surface. A piece is an edge or a triangle; a box or a ball is all one piece, numbered 0.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import f8, types

from solvers.arrays import Floats
from solvers.geometry.domains import Ball, Box, Domain
from solvers.geometry.edge_search import first_edge, nearest_edge
from solvers.geometry.shapes import Shape
from solvers.geometry.surfaces.solid import Solid
from solvers.geometry.surfaces.triangle_tree import MISSED, Vector, first_triangle, meeting, nearest_triangle
from solvers.kernels.jit import inline
from solvers.kernels.lanes import WIDTH
from solvers.models.points.walks.vectors import TINY

# The slack must exceed the rounding in where a step meets a wall. It is the larger of these two, chosen by trial.
_SLACK_SHARE = 1e-12  # of the domain's least width
_SLACK_SPACINGS = 8  # of the floating-point numbers at its largest coordinate


class Geometry(NamedTuple):
    """A domain as the kernels take it.

    `table` has the two corners of a box, one row with the centre and then the radius of a ball, the edges of an outline
    or the leaves of a surface's tree. `boxes` has the bounds that speed up the search of the last two. Each piece has
    one of the `labels`. A walk that meets a wall stays short of it by the `slack`, so rounding cannot put it outside.
    """

    table: Floats
    boxes: Floats
    labels: Floats
    slack: float


GEOMETRY = types.NamedTuple([f8[:, ::1], f8[:, ::1], f8[::1], f8], Geometry)


class Walls(NamedTuple):
    """The compiled functions `nearest` and `cast` for one domain, and the `geometry` that they take."""

    nearest: Any
    cast: Any
    geometry: Geometry

    @classmethod
    def of(cls, domain: Domain | Solid) -> "Walls":
        if isinstance(domain, Solid):
            tree = domain.tree
            labels = domain.labels[tree.order].astype(float)
            return cls(_nearest_on_solid, _cast_in_solid, Geometry(tree.leaves, tree.nodes, labels, domain.slack))

        least_width = np.ptp(domain.bounds, axis=0).min()
        slack = float(max(_SLACK_SHARE * least_width, _SLACK_SPACINGS * np.spacing(np.abs(domain.bounds).max())))
        if isinstance(domain, Shape):
            table, blocks = map(np.ascontiguousarray, domain.edges.search)
            labels = domain.edges.labels.astype(float)
            return cls(_nearest_on_shape, _cast_in_shape, Geometry(table, blocks, labels, slack))

        no_boxes = np.empty((0, 0))
        if isinstance(domain, Ball):
            table = np.array([[*domain.center, domain.radius]], dtype=float)
            return cls(_nearest_on_ball, _cast_in_ball, Geometry(table, no_boxes, np.zeros(1), slack))
        assert isinstance(domain, Box)
        return cls(_nearest_on_box, _cast_in_box, Geometry(domain.bounds, no_boxes, np.zeros(1), slack))


@inline
def _nearest_on_box(
    geometry: Geometry, dimension: int, state: Floats, x: int, wall: int, guess: int, exact_within: float, room: Floats
) -> tuple[float, int]:
    corners = geometry.table
    distance = math.inf
    axis = 0
    side = 0
    for k in range(dimension):
        coordinate = state[x + k * WIDTH]
        state[wall + k * WIDTH] = coordinate
        to_lower = coordinate - corners[0, k]
        to_upper = corners[1, k] - coordinate
        if min(to_lower, to_upper) < distance:
            distance = min(to_lower, to_upper)
            axis = k
            side = 1 if to_upper < to_lower else 0
    state[wall + axis * WIDTH] = corners[side, axis]
    return distance, 0


@inline
def _cast_in_box(
    geometry: Geometry, dimension: int, state: Floats, x: int, step: int, wall: int, room: Floats
) -> tuple[float, int]:
    corners = geometry.table
    first_share = MISSED
    axis = 0
    for k in range(dimension):
        change = state[step + k * WIDTH]
        side = 1 if change > 0 else 0
        share = (corners[side, k] - state[x + k * WIDTH]) / change
        if change != 0 and share < first_share:
            first_share = max(share, 0.0)
            axis = k
    if first_share <= 1:
        normal = wall + dimension * WIDTH
        for k in range(dimension):
            state[wall + k * WIDTH] = state[x + k * WIDTH] + first_share * state[step + k * WIDTH]
            state[normal + k * WIDTH] = math.copysign(1.0 if k == axis else 0.0, state[step + k * WIDTH])
        side = 1 if state[step + axis * WIDTH] > 0 else 0
        state[wall + axis * WIDTH] = corners[side, axis]  # exactly, as a condition may ask for x == 1
    return first_share, 0


@inline
def _nearest_on_ball(
    geometry: Geometry, dimension: int, state: Floats, x: int, wall: int, guess: int, exact_within: float, room: Floats
) -> tuple[float, int]:
    centre = geometry.table[0]
    radius = geometry.table[0, dimension]
    square = 0.0
    for k in range(dimension):
        square += (state[x + k * WIDTH] - centre[k]) ** 2
    from_centre = math.sqrt(square)
    stretch = radius / (from_centre + TINY * radius)
    for k in range(dimension):
        state[wall + k * WIDTH] = centre[k] + (state[x + k * WIDTH] - centre[k]) * stretch
    if from_centre == 0:  # any point of the sphere is nearest
        state[wall] += radius
    return radius - from_centre, 0


@inline
def _cast_in_ball(
    geometry: Geometry, dimension: int, state: Floats, x: int, step: int, wall: int, room: Floats
) -> tuple[float, int]:
    """Find the share as the positive root of |offset + share step| = radius, where offset = x - centre."""
    centre = geometry.table[0]
    radius = geometry.table[0, dimension]
    offset_square = 0.0
    along = 0.0
    step_square = TINY
    for k in range(dimension):
        offset = state[x + k * WIDTH] - centre[k]
        change = state[step + k * WIDTH]
        offset_square += offset * offset
        along += offset * change
        step_square += change * change
    discriminant = along * along + step_square * max(radius * radius - offset_square, 0.0)
    share = (math.sqrt(discriminant) - along) / step_square
    if step_square == TINY:
        return MISSED, 0
    if share <= 1:
        normal = wall + dimension * WIDTH
        for k in range(dimension):
            state[wall + k * WIDTH] = state[x + k * WIDTH] + share * state[step + k * WIDTH]
            state[normal + k * WIDTH] = (state[wall + k * WIDTH] - centre[k]) / radius
    return share, 0


@inline
def _nearest_on_shape(
    geometry: Geometry, dimension: int, state: Floats, x: int, wall: int, guess: int, exact_within: float, room: Floats
) -> tuple[float, int]:
    edge, distance, foot_x, foot_y, _, _ = nearest_edge(
        geometry.table, geometry.boxes, state[x], state[x + WIDTH], guess
    )
    state[wall] = foot_x
    state[wall + WIDTH] = foot_y
    return distance, edge


@inline
def _cast_in_shape(
    geometry: Geometry, dimension: int, state: Floats, x: int, step: int, wall: int, room: Floats
) -> tuple[float, int]:
    edge, share, point_x, point_y, normal_x, normal_y = first_edge(
        geometry.table, geometry.boxes, state[x], state[x + WIDTH], state[step], state[step + WIDTH], geometry.slack
    )
    if share <= 1:
        state[wall] = point_x
        state[wall + WIDTH] = point_y
        state[wall + 2 * WIDTH] = normal_x
        state[wall + 3 * WIDTH] = normal_y
    return share, edge


@inline
def read_vector(state: Floats, offset: int) -> Vector:
    """Return the three coordinates of one lane that start at this `offset`."""
    return state[offset], state[offset + WIDTH], state[offset + 2 * WIDTH]


@inline
def _write_vector(state: Floats, offset: int, vector: Vector) -> None:
    state[offset], state[offset + WIDTH], state[offset + 2 * WIDTH] = vector


@inline
def _nearest_on_solid(
    geometry: Geometry, dimension: int, state: Floats, x: int, wall: int, guess: int, exact_within: float, room: Floats
) -> tuple[float, int]:
    point = read_vector(state, x)
    distance, slot, foot = nearest_triangle(geometry.table, geometry.boxes, point, guess, exact_within, room)
    _write_vector(state, wall, foot)
    return distance, slot


@inline
def _cast_in_solid(
    geometry: Geometry, dimension: int, state: Floats, x: int, step: int, wall: int, room: Floats
) -> tuple[float, int]:
    start = read_vector(state, x)
    change = read_vector(state, step)
    after = -1.0  # any share counts, even 0
    depth = 0.0  # and the step's ends may be however near to the triangle
    share, slot = first_triangle(geometry.table, geometry.boxes, start, change, after, geometry.slack, depth, room)
    if share <= 1:
        point, normal = meeting(geometry.table, slot, start, change, share)
        _write_vector(state, wall, point)
        _write_vector(state, wall + 3 * WIDTH, normal)
    return share, slot
