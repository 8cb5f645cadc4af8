"""The two questions that a walk asks of each kind of domain, one lane at a time.

`nearest(geometry, size, state, x, wall, guess, exact_within, room)` gives the distance and the piece, and writes the
nearest point. `cast(geometry, size, state, x, step, wall, room)` gives the share of the step at which it leaves the
domain (over 1 if it does not) and the piece, and writes that point and the outward normal. `x`, `step` and `wall` are
places in the `state`, whose coordinates lie WIDTH apart. `geometry` is two tables, the pieces' labels, and a slack.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import f8, types

from solvers.arrays import Floats
from solvers.geometry.domains import Ball, Box, Domain
from solvers.geometry.edges import first_edge, nearest_edge
from solvers.geometry.shapes import Shape
from solvers.geometry.surfaces.solid import Solid
from solvers.geometry.surfaces.triangle_tree import MISSED, Vector, first_triangle, meeting, nearest_triangle
from solvers.kernels.jit import inline
from solvers.kernels.lanes import WIDTH

GEOMETRY = types.Tuple([f8[:, ::1], f8[:, ::1], f8[::1], f8])
Found = tuple[float, int]


class Walls(NamedTuple):
    nearest: Any
    cast: Any
    geometry: tuple[Floats, Floats, Floats, float]

    @classmethod
    def of(cls, domain: Domain | Solid) -> "Walls":
        if isinstance(domain, Solid):
            labels = domain.labels[domain.tree.order].astype(float)
            return cls(_nearest_on_solid, _cast_in_solid, (domain.tree.leaves, domain.tree.nodes, labels, domain.slack))
        slack = float(max(1e-12 * np.ptp(domain.bounds, axis=0).min(), 8 * np.spacing(np.abs(domain.bounds).max())))
        if isinstance(domain, Shape):
            table, blocks = map(np.ascontiguousarray, domain.edges.search)
            return cls(_nearest_on_shape, _cast_in_shape, (table, blocks, domain.edges.labels.astype(float), slack))
        if isinstance(domain, Ball):
            centre, radius = np.array([domain.center], dtype=float), np.array([[domain.radius]], dtype=float)
            return cls(_nearest_on_ball, _cast_in_ball, (centre, radius, np.zeros(1), slack))
        assert isinstance(domain, Box)
        return cls(_nearest_on_box, _cast_in_box, (domain.bounds, domain.bounds, np.zeros(1), slack))


@inline
def _nearest_on_box(geometry: Any, size: int, state: Floats, x: int, wall: int, _: int, __: float, room: Any) -> Found:
    corners, least, axis, side = geometry[0], math.inf, 0, 0
    for k in range(size):
        state[wall + k * WIDTH] = own = state[x + k * WIDTH]
        below, above = own - corners[0, k], corners[1, k] - own
        if min(below, above) < least:
            least, axis, side = min(below, above), k, int(above < below)
    state[wall + axis * WIDTH] = corners[side, axis]
    return least, 0


@inline
def _cast_in_box(geometry: Any, size: int, state: Floats, x: int, step: int, wall: int, room: Any) -> Found:
    corners, least, axis = geometry[0], MISSED, 0
    for k in range(size):
        rate = state[step + k * WIDTH]
        share = (corners[int(rate > 0), k] - state[x + k * WIDTH]) / rate
        if rate != 0 and share < least:
            least, axis = max(share, 0.0), k
    if least <= 1:
        for k in range(size):
            state[wall + k * WIDTH] = state[x + k * WIDTH] + least * state[step + k * WIDTH]
            state[wall + (size + k) * WIDTH] = math.copysign(1.0 * (k == axis), state[step + k * WIDTH])
        state[wall + axis * WIDTH] = corners[int(state[step + axis * WIDTH] > 0), axis]
    return least, 0


@inline
def _nearest_on_ball(geometry: Any, size: int, state: Floats, x: int, wall: int, _: int, __: float, room: Any) -> Found:
    centre, radius, square = geometry[0], geometry[1][0, 0], 0.0
    for k in range(size):
        square += (state[x + k * WIDTH] - centre[0, k]) ** 2
    length = math.sqrt(square)
    stretch = radius / (length + 1e-300 * radius)
    for k in range(size):
        state[wall + k * WIDTH] = centre[0, k] + (state[x + k * WIDTH] - centre[0, k]) * stretch
    state[wall] += radius * (length == 0)
    return radius - length, 0


@inline
def _cast_in_ball(geometry: Any, size: int, state: Floats, x: int, step: int, wall: int, room: Any) -> Found:
    centre, radius, square, along, rate = geometry[0], geometry[1][0, 0], 0.0, 0.0, 1e-300
    for k in range(size):
        offset, own = state[x + k * WIDTH] - centre[0, k], state[step + k * WIDTH]
        square, along, rate = square + offset * offset, along + offset * own, rate + own * own
    share = (math.sqrt(along * along + rate * max(radius * radius - square, 0.0)) - along) / rate
    if rate == 1e-300:
        return MISSED, 0
    for k in range(size if share <= 1 else 0):
        state[wall + k * WIDTH] = state[x + k * WIDTH] + share * state[step + k * WIDTH]
        state[wall + (size + k) * WIDTH] = (state[wall + k * WIDTH] - centre[0, k]) / radius
    return share, 0


@inline
def _nearest_on_shape(
    geometry: Any, size: int, state: Floats, x: int, wall: int, guess: int, _: float, room: Any
) -> Found:
    edge, distance, state[wall], state[wall + WIDTH], _, _ = nearest_edge(
        geometry[0], geometry[1], state[x], state[x + WIDTH], guess
    )
    return distance, edge


@inline
def _cast_in_shape(geometry: Any, size: int, state: Floats, x: int, step: int, wall: int, room: Any) -> Found:
    edge, share, px, py, nx, ny = first_edge(
        geometry[0], geometry[1], state[x], state[x + WIDTH], state[step], state[step + WIDTH], geometry[3]
    )
    if share <= 1:
        state[wall], state[wall + WIDTH], state[wall + 2 * WIDTH], state[wall + 3 * WIDTH] = px, py, nx, ny
    return share, edge


@inline
def _vector(state: Floats, at: int) -> Vector:
    return state[at], state[at + WIDTH], state[at + 2 * WIDTH]


@inline
def _nearest_on_solid(
    geometry: Any, size: int, state: Floats, x: int, wall: int, guess: int, exact_within: float, room: Any
) -> Found:
    distance, slot, foot = nearest_triangle(geometry[0], geometry[1], _vector(state, x), guess, exact_within, room)
    state[wall], state[wall + WIDTH], state[wall + 2 * WIDTH] = foot
    return distance, slot


@inline
def _cast_in_solid(geometry: Any, size: int, state: Floats, x: int, step: int, wall: int, room: Any) -> Found:
    start, rest = _vector(state, x), _vector(state, step)
    share, slot = first_triangle(geometry[0], geometry[1], start, rest, -1.0, geometry[3], 0.0, room)
    if share <= 1:
        point, normal = meeting(geometry[0], slot, start, rest, share)
        for k in range(3):
            state[wall + k * WIDTH], state[wall + (3 + k) * WIDTH] = point[k], normal[k]
    return share, slot
