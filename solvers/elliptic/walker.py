"""Walks that score  (data - u~)(X_tau) Y_tau - int r Y dt,  many to each vector instruction.

A step lasts an exponential time T of mean h. As T has no memory, the integral of r over the step has the mean of
h r(X_T), so one look-up at the end of each step integrates r without bias, however fast r oscillates. A step that
ends inside has still left with the probability that a Brownian bridge crosses the wall. With constant coefficients
and straight walls the scheme is exact at any step size, but for the blur in the point of exit.
"""

import math
from dataclasses import dataclass

import numpy as np
from numba import f4, i4, i8, types, u4

from solvers.arrays import Floats, Integers
from solvers.elliptic.tables import CELL_BITS, CELLS
from solvers.elliptic.terrain import Ground, Terrain, find_row, find_rows
from solvers.elliptic.walls import ABSORBING, BEYOND, OFFSET, REFLECTING
from solvers.kernels import elementary, lanes, random
from solvers.kernels.jit import inline, kernel
from solvers.kernels.lanes import WIDTH, Lanes, load, store, where

WALKS = 64  # under way at once: enough independent vectors to hide the latency of the look-ups
FADED = 0.25  # below this weight Y, a toss of a coin ends a walk or doubles its weight (Russian roulette)
CURVE, NOWHERE = 4, 5  # where a walk ends, after the four sides of the patch
# A walk can slip out of its patch through a sharp corner, where no table would bring it back. Beyond this many
# deviations of a step, it is put back on the patch's edge.
_ASTRAY = 3
_MEAN_STEP_LIMIT = 50_000  # beyond this the walks are taken to be trapped


class TrappedWalks(Exception):
    """The walks do not reach the edge of their patch in any affordable number of steps."""


@dataclass(frozen=True)
class Walks:
    """For each walk: its score, its steps, the wall that it ended on, where along that wall, and its weight there."""

    scores: Floats
    steps: Integers
    walls: Integers
    positions: Floats
    weights: Floats


def walk(terrain: Terrain, starts: Floats, seed: int, streams: Integers, firsts: Integers, counts: Integers) -> Walks:
    """From each of `starts` (n, 2), the walks numbered `firsts` to `firsts + counts` of its stream, in order."""
    total = int(counts.sum())
    ends, outcomes = np.empty((total, 3), dtype=np.float32), np.empty((total, 2), dtype=np.int32)
    tables = (terrain.ground, terrain.index, terrain.records, terrain.sides, terrain.curve, terrain.walls)
    limit = _MEAN_STEP_LIMIT * (total + 10 * WALKS)
    local, states = (starts - terrain.origin).astype(np.float32), random.states(seed, streams, firsts, counts)
    if not run_walks(*tables, local, counts, states, limit, WALKS, ends, outcomes):
        raise TrappedWalks
    return Walks(ends[:, 0].astype(float) * terrain.unit, outcomes[:, 0], outcomes[:, 1], ends[:, 1], ends[:, 2])


@inline
def _gaps(before: Lanes, after: Lanes, length: float) -> Lanes:
    """The product of the distances of a step's ends from the nearer of two opposite walls."""
    return where(before + after < length, before * after, (length - before) * (length - after))


@inline
def _crossing(before: float, after: float) -> float:
    """The share of a step, with ends at these distances from a wall, at which it is taken to touch the wall."""
    return abs(before) / (abs(before) + abs(after) + 1e-37)


@inline
def leave(
    ground: Ground, crossed: int, x0: float, y0: float, x1: float, y1: float, s11: float, s21: float, s22: float
) -> tuple[int, float, float, float]:
    """The first of the walls that a step `crossed` (bits: x, y, curve), the share of the step, and the point.

    A step that touched a wall and came back is carried onto it along the conormal a n, which keeps the mean.
    """
    wall, share, normal_x, normal_y, gap = NOWHERE, 2.0, 1.0, 0.0, 0.0
    if crossed & 1:
        wall = int(x0 + x1 >= ground.width)
        level = ground.width * wall
        share = _crossing(x0 - level, x1 - level)
        gap = level - x0 - share * (x1 - x0)
    if crossed & 2:
        high = int(y0 + y1 >= ground.height)
        level = ground.height * high
        sooner = _crossing(y0 - level, y1 - level)
        if sooner < share:
            wall, share, normal_x, normal_y, gap = 2 + high, sooner, 0.0, 1.0, level - y0 - sooner * (y1 - y0)
    if crossed & 4:
        u0, v0, u1, v1 = x0 - ground.centre_x, y0 - ground.centre_y, x1 - ground.centre_x, y1 - ground.centre_y
        sooner = _crossing(ground.radius - math.sqrt(u0 * u0 + v0 * v0), ground.radius - math.sqrt(u1 * u1 + v1 * v1))
        if sooner < share:
            u, v = u0 + sooner * (u1 - u0), v0 + sooner * (v1 - v0)
            length = math.sqrt(u * u + v * v) + 1e-37
            wall, share, normal_x, normal_y, gap = CURVE, sooner, u / length, v / length, ground.radius - length
    first, second = np.float64(s11) * normal_x + s21 * normal_y, np.float64(s22) * normal_y
    gap /= first * first + second * second + 1e-300
    x, y = x0 + share * (x1 - x0) + gap * s11 * first, y0 + share * (y1 - y0) + gap * (s21 * first + s22 * second)
    if ground.radius > 0:
        u, v = x - ground.centre_x, y - ground.centre_y
        stretch = ground.radius / (math.sqrt(u * u + v * v) + 1e-37)
        if wall == CURVE or stretch < 1:
            wall, x, y = CURVE, ground.centre_x + stretch * u, ground.centre_y + stretch * v
    return wall, share, x, y


@inline
def _meet_wall(
    walls: Floats, row: int, x0: float, y0: float, x1: float, y1: float, s11: float, s21: float, s22: float
) -> tuple[float, float, float]:
    """As `leave`, for the wall of a Shape. The point is a hair inside, so that it has a leaf."""
    normal_x, normal_y, offset = walls[row, 0], walls[row, 1], walls[row, OFFSET]
    before, after = normal_x * x0 + normal_y * y0 - offset, normal_x * x1 + normal_y * y1 - offset
    share = _crossing(max(before, 0.0), after)
    first, second = np.float64(s11) * normal_x + s21 * normal_y, np.float64(s22) * normal_y
    variance = first * first + second * second + 1e-300
    gap = (0.02 * math.sqrt(variance) - before - share * (after - before)) / variance
    return (
        share,
        x0 + share * (x1 - x0) + gap * s11 * first,
        y0 + share * (y1 - y0) + gap * (s21 * first + s22 * second),
    )


@inline
def mismatch(sides: Floats, curve: Floats, wall: int, row: int) -> float:
    if wall == CURVE:
        return curve[row]
    return sides[row >> 2 * CELL_BITS, wall, (row if wall < 2 else row >> CELL_BITS) & (CELLS - 1)]


_TABLES = (types.NamedTuple([f4] * 9 + [i4] * 2, Ground), i4[::1], f4[:, ::1], f4[:, :, ::1], f4[::1], f4[:, ::1])
SIGNATURE = (*_TABLES, f4[:, ::1], i8[::1], u4[:, ::1], i8, i8, f4[:, ::1], i4[:, ::1])
# Where each quantity's WALKS values start, in the arrays of reals and of integers.
_REALS, _INTEGERS, _WORDS = 14 * WALKS, 4 * WALKS, random.STATE * WALKS
_X, _Y, _WEIGHT, _SCORE, _PENDING, _X0, _Y0, _WEIGHT0, _TIME, _FIRST, _SECOND, _BRIDGE, _BRIDGE_Y, _CONTACT = range(
    0, _REALS, WALKS
)
_ROW, _CROSSED, _BORN, _SLOT = range(0, _INTEGERS, WALKS)


@inline
def _draw(words: Integers, reals: Floats, k: int) -> None:
    one, state = random.advance(random.load_state(words, k, WALKS))
    other, state = random.advance(state)
    random.store_state(words, k, WALKS, state)
    (u0, u1), (u2, u3) = random.coarse_uniforms(one), random.coarse_uniforms(other)
    time = random.exponential(u0)  # in units of the mean step
    first, second = random.normal_pair(u1, u2, time)
    store(reals, _TIME + k, time)
    store(reals, _FIRST + k, first)
    store(reals, _SECOND + k, second)
    store(reals, _BRIDGE + k, 0.5 * time * random.exponential(u3))
    # In a corner each axis needs a bridge of its own. The last digits of the angle and the radius are to spare.
    spare, _ = random.coarse_uniforms(((other & 0xFF) << 8) | ((one >> 16) & 0xFF))
    store(reals, _BRIDGE_Y + k, 0.5 * time * random.exponential(spare))


@inline
def _advance(ground: Ground, records: Floats, walls: Floats, reals: Floats, integers: Integers, k: int) -> int:
    """One step of the WIDTH walks from k on. Returns a bit for each that has ended."""
    residual, step, s11, s21, s22, b1, b2, c = lanes.load_records(records, integers, _ROW + k)
    x0, y0, weight0 = load(reals, _X + k), load(reals, _Y + k), load(reals, _WEIGHT + k)
    time, first, bridge = load(reals, _TIME + k), load(reals, _FIRST + k), load(reals, _BRIDGE + k)
    bridge_y = load(reals, _BRIDGE_Y + k)
    x = x0 + b1 * time + s11 * first
    y = y0 + b2 * time + s21 * first + s22 * load(reals, _SECOND + k)
    weight = weight0 * elementary.exp(c * time)

    crossed = lanes.convert(_gaps(x0, x, ground.width) <= s11 * s11 * bridge, np.int32)
    crossed |= lanes.convert(_gaps(y0, y, ground.height) <= (s21 * s21 + s22 * s22) * bridge_y, np.int32) << 1
    if ground.radius > 0:
        u0, v0, u, v = x0 - ground.centre_x, y0 - ground.centre_y, x - ground.centre_x, y - ground.centre_y
        gap0 = lanes.maximum(ground.radius - lanes.sqrt(u0 * u0 + v0 * v0), 0)
        square, along, across = u * u + v * v, s11 * u + s21 * v, s22 * v
        gaps = gap0 * (ground.radius - lanes.sqrt(square))
        crossed |= lanes.convert(gaps * square < (along * along + across * across) * bridge, np.int32) << 2

    score = load(reals, _SCORE + k) - load(reals, _PENDING + k) * residual
    if len(walls):
        normal_x, normal_y, offset, _, kind, coefficient, flux, _ = lanes.load_records(walls, integers, _ROW + k)
        along, across = s11 * normal_x + s21 * normal_y, s22 * normal_y
        variance = along * along + across * across + 1e-37
        gap0, gap = normal_x * x0 + normal_y * y0 - offset, normal_x * x + normal_y * y - offset
        # How far past the wall the step reached: the minimum of its Brownian bridge.
        depth = lanes.maximum(0.5 * (lanes.sqrt((gap - gap0) * (gap - gap0) + 4 * variance * bridge) - gap0 - gap), 0)
        # Pushed back by that much along the conormal, the walk gains the local time 2 h `push`.
        push = where(kind == REFLECTING, depth / variance, 0)
        x, y = x + push * s11 * along, y + push * (s21 * along + s22 * across)
        loss = coefficient * 2 * step * push
        kept = elementary.exp(0 - loss)
        score += load(reals, _CONTACT + k) * flux
        store(reals, _CONTACT + k, weight * 2 * step * push * where(loss > 0.01, (1 - kept) / loss, 1 - 0.5 * loss))
        weight *= kept
        outside = (x < 0) | (x > ground.width), (y < 0) | (y > ground.height)
        crossed |= lanes.convert(outside[0], np.int32) | (lanes.convert(outside[1], np.int32) << 1)
        crossed |= lanes.convert((kind == ABSORBING) & (depth > 0), np.int32) << 3
        # A step through a wall other than the nearest can end where there is no leaf. It is taken back.
        x, y = where(kind == BEYOND, load(reals, _X0 + k), x), where(kind == BEYOND, load(reals, _Y0 + k), y)
        x0, y0, crossed = where(kind == BEYOND, x, x0), where(kind == BEYOND, y, y0), where(kind == BEYOND, 0, crossed)

    store(reals, _SCORE + k, score)
    store(reals, _PENDING + k, step * weight)
    store(reals, _X0 + k, x0)
    store(reals, _Y0 + k, y0)
    store(reals, _WEIGHT0 + k, weight0)
    store(reals, _X + k, x)
    store(reals, _Y + k, y)
    store(reals, _WEIGHT + k, weight)
    store(integers, _CROSSED + k, crossed)
    return lanes.bits((crossed != 0) | (weight < FADED))


@kernel(SIGNATURE)
def run_walks(
    ground: Ground,
    index: Integers,
    records: Floats,
    sides: Floats,
    curve: Floats,
    walls: Floats,
    starts: Floats,
    counts: Integers,
    states: Integers,
    limit: int,
    walks: int,
    ends: Floats,
    outcomes: Integers,
) -> bool:
    """A lane takes the next walk as soon as its own ends. Returns whether all ended within `limit` steps.

    `walks` is WALKS. As a constant it would have LLVM unroll the loops over it, and run out of registers.
    """
    reals, integers = lanes.scratch(_REALS, np.float32), lanes.scratch(_INTEGERS, np.int32)
    words = lanes.scratch(_WORDS, np.uint32)
    integers[_SLOT:] = -1
    batch, taken, started, finished, ended = 0, 0, 0, 0, -1
    for step in range(limit // WALKS):
        while ended:
            k = lanes.lowest_bit(ended)
            ended &= ended - 1
            slot, crossed = integers[_SLOT + k], integers[_CROSSED + k]
            if slot >= 0:
                wall, score, position, weight = NOWHERE, np.float64(reals[_SCORE + k]), 0.0, 0.0
                if crossed:
                    row = integers[_ROW + k]
                    x0, y0, x1, y1 = reals[_X0 + k], reals[_Y0 + k], reals[_X + k], reals[_Y + k]
                    s11, s21, s22 = records[row, 2], records[row, 3], records[row, 4]
                    wall, share, x, y = leave(ground, crossed, x0, y0, x1, y1, s11, s21, s22)
                    value = mismatch(sides, curve, wall, find_row(ground, index, x, y)) if crossed & 7 else math.nan
                    if crossed & 8:
                        sooner, u, v = _meet_wall(walls, row, x0, y0, x1, y1, s11, s21, s22)
                        if sooner < share or math.isnan(value):
                            wall, share, value = CURVE, sooner, curve[find_row(ground, index, u, v)]
                    if math.isnan(value):  # that side of the patch is no interface there, but a wall that reflects
                        beyond_x, beyond_y = max(-x1, x1 - ground.width), max(-y1, y1 - ground.height)
                        if beyond_x > _ASTRAY * s11 or beyond_y > _ASTRAY * (abs(s21) + s22):
                            reals[_X + k] = min(max(x1, 0), ground.width)
                            reals[_Y + k] = min(max(y1, 0), ground.height)
                        continue
                    weight = reals[_WEIGHT0 + k] + share * (reals[_WEIGHT + k] - reals[_WEIGHT0 + k])
                    score += weight * value
                    position = y if wall < 2 else x
                elif words[WALKS + k] >> 31:  # a bit of the random state that the next draw does not read
                    for quantity in (_WEIGHT, _PENDING, _CONTACT):
                        reals[quantity + k] *= 2
                    continue
                ends[slot, 0], ends[slot, 1], ends[slot, 2] = score, position, weight
                outcomes[slot, 0], outcomes[slot, 1] = step - integers[_BORN + k], wall
                finished += 1
            while started < len(ends) and taken == counts[batch]:
                batch, taken = batch + 1, 0
            # When no walk is left, the lane idles on one that is not recorded.
            integers[_SLOT + k], integers[_BORN + k] = started if started < len(ends) else -1, step
            for word in range(random.STATE if started < len(ends) + WIDTH else 0):
                words[word * WALKS + k] = states[word, started]
            reals[_X + k], reals[_Y + k] = reals[_X0 + k], reals[_Y0 + k] = starts[batch, 0], starts[batch, 1]
            reals[_WEIGHT + k], reals[_SCORE + k], reals[_PENDING + k], reals[_CONTACT + k] = 1, 0, 0, 0
            started, taken = started + 1, taken + 1
        if finished == len(ends):
            return True
        for first in range(0, walks, WIDTH):
            _draw(words, reals, first)
        for first in range(0, walks, WIDTH):
            store(integers, _ROW + first, find_rows(ground, index, load(reals, _X + first), load(reals, _Y + first)))
        for first in range(0, walks, WIDTH):
            ended |= _advance(ground, records, walls, reals, integers, first) << first
    return False
