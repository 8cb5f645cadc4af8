"""Euler walks with Gobet and Menozzi's boundary shift, and the pathwise control variate, in vector lanes."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numba import f4, f8, i8, types, u4

from solvers.arrays import Floats, Integers
from solvers.geometry.domains import Ball, Domain
from solvers.kernels import lanes, random
from solvers.kernels.jit import Kernel, rename
from solvers.kernels.lanes import WIDTH, convert, load, store, where
from solvers.walks.grids import find_cells, interpolate
from solvers.walks.sde_coefficients import SDECoefficients

# A walk stops this many deviations of a step short of the wall: -zeta(1/2) / sqrt(2 pi). That makes up for the exits
# that it misses between steps, and turns a bias of order sqrt(h) into one of order h.
SHIFT = 0.5825971579390107
BASE_COST, CONTROL_COST = 130, 110  # of a step without its coefficients, and of the control, in vector instructions
CURVE, NOWHERE = 4, 5  # where a walk ends, after the four sides of its box
_WALKS = 32  # under way at once
_FADED = 1e-12  # the weight at which a walk is given up
_LONGEST_MEAN_TIME = 200  # in a unit domain; beyond this the walks are taken to be trapped
_REALS, _SUMS, _INTEGERS, _WORDS = 5 * _WALKS, 2 * _WALKS, 2 * _WALKS, random.STATE * _WALKS
_X, _Y, _WEIGHT, _FIRST, _SECOND = range(0, _REALS, _WALKS)


class TrappedWalks(Exception):
    """The walks do not reach the edge of their patch in any affordable number of steps."""


@dataclass(frozen=True)
class GradientControl:
    """The gradient of an approximate solution, as `bilinear_records` on a grid of this `layout`."""

    layout: tuple[float, float, float, float]
    records: Floats


@dataclass(frozen=True)
class EulerWalks:
    """For each walk: -int f Y dt, the control xi = -int Y (sigma^T grad u~) . dW, its steps, and how it ended.

    `exits` are on the `walls`, and `positions` run along those from the lower corner of the box.
    """

    integrals: Floats
    controls: Floats
    steps: Integers
    weights: Floats
    walls: Integers
    exits: Floats
    positions: Floats


def euler_kernel(coefficients: SDECoefficients, controlled: bool) -> Kernel:
    return _kernel(
        coefficients.function, coefficients.identity, len(coefficients.constants), coefficients.real, controlled
    )


def euler_walk(
    coefficients: SDECoefficients,
    domain: Domain,
    box: Floats,
    start: Floats,
    step: float,
    states: Integers,
    control: GradientControl | None = None,
    shift: float = SHIFT,
) -> EulerWalks:
    """One walk from `start` for each of the random `states`, until it leaves the domain or the `box`."""
    count = states.shape[1] - WIDTH
    circle = (*domain.center, domain.radius) if isinstance(domain, Ball) else (0, 0, 0)
    ends, steps = np.empty((5, count)), np.empty(count, dtype=np.int64)
    setting = tuple(map(float, (*box.T.ravel(), *circle, *start, step, shift)))
    gradient = control or GradientControl((1.0, 1.0, 1.0, 1.0), np.zeros((0, lanes.RECORD), np.float32))
    limit = int(min(_LONGEST_MEAN_TIME / step * (count / _WALKS + 10), 2**62))
    tables = (coefficients.constants, coefficients.table, gradient.layout, gradient.records)
    if not euler_kernel(coefficients, control is not None)(*tables, setting, states, limit, _WALKS, ends, steps):
        raise TrappedWalks
    points, weights = ends[:2].T, ends[2]
    gaps = np.column_stack([*((points[:, k // 2] - box[k % 2, k // 2]) * (1 - 2 * (k % 2)) for k in range(4))])
    walls = gaps.argmin(axis=1).astype(np.int32)
    exits = np.clip(points, box[0], box[1])
    exits[np.arange(count), walls // 2] = box[walls % 2, walls // 2]
    # A side of the box that lies on the boundary counts as boundary, like the curve.
    on_boundary = (domain.distance(points) <= gaps.min(axis=1)) | (domain.distance(exits) <= 0)
    exits[on_boundary], walls[on_boundary] = domain.project(points[on_boundary]), CURVE
    walls[weights < _FADED] = NOWHERE
    positions = np.where(walls < 2, exits[:, 1] - box[0, 1], exits[:, 0] - box[0, 0])
    return EulerWalks(ends[3], ends[4], steps, weights, walls, exits, positions)


@cache
def _kernel(coefficients: Any, identity: str, constant_count: int, real: Any, controlled: bool) -> Kernel:
    def run_euler(
        constants: Any,
        table: Floats,
        layout: Any,
        gradients: Floats,
        setting: Any,
        states: Integers,
        limit: int,
        walks: int,
        ends: Floats,
        steps: Integers,
    ) -> bool:
        """A lane takes the next walk as soon as its own ends. Returns whether all ended within `limit` turns.

        The sums are double: a million small terms would lose their tails. `walks` is _WALKS, which as a constant would
        have LLVM unroll the loops over it, and run out of registers.
        """
        left, right, bottom, top, centre_x, centre_y, radius, start_x, start_y, step, shift = setting
        root = math.sqrt(step)
        margin = shift * shift * step
        reals, sums = lanes.scratch(_REALS, real), lanes.scratch(_SUMS, np.float64)
        slots, words = lanes.scratch(_INTEGERS, np.int64), lanes.scratch(_WORDS, np.uint32)
        rows = lanes.scratch(WIDTH, np.int32)
        slots[:_WALKS] = -1
        started, finished, ended = 0, 0, 2**_WALKS - 1
        for turn in range(limit):
            while ended:
                k = lanes.lowest_bit(ended)
                ended &= ended - 1
                slot = slots[k]
                if slot >= 0:
                    ends[0, slot], ends[1, slot], ends[2, slot] = reals[_X + k], reals[_Y + k], reals[_WEIGHT + k]
                    ends[3, slot], ends[4, slot], steps[slot] = sums[k], sums[_WALKS + k], turn - slots[_WALKS + k]
                    finished += 1
                slots[k], slots[_WALKS + k] = started if started < len(steps) else -1, turn
                for word in range(random.STATE if started < states.shape[1] else 0):
                    words[word * _WALKS + k] = states[word, started]
                reals[_X + k], reals[_Y + k], reals[_WEIGHT + k], sums[k], sums[_WALKS + k] = start_x, start_y, 1, 0, 0
                started += 1
            if finished == len(steps):
                return True
            for k in range(0, walks, WIDTH):
                first, second, state = random.normals(random.load_state(words, k, _WALKS))
                random.store_state(words, k, _WALKS, state)
                store(reals, _FIRST + k, convert(first, real) * root)
                store(reals, _SECOND + k, convert(second, real) * root)
            for k in range(0, walks, WIDTH):
                x, y, weight = load(reals, _X + k), load(reals, _Y + k), load(reals, _WEIGHT + k)
                s11, s21, s22, b1, b2, c, f = coefficients(constants, table, rows, x, y)
                gap_x, gap_y = lanes.minimum(x - left, right - x), lanes.minimum(y - bottom, top - y)
                going = (gap_x * lanes.absolute(gap_x) > margin * s11 * s11) & (weight >= _FADED)
                going &= gap_y * lanes.absolute(gap_y) > margin * (s21 * s21 + s22 * s22)
                if radius > 0:
                    u, v = x - centre_x, y - centre_y
                    square, along, across = u * u + v * v, s11 * u + s21 * v, s22 * v
                    gap = radius - lanes.sqrt(square)
                    going &= gap * lanes.absolute(gap) * square >= margin * (along * along + across * across)
                ended |= (lanes.bits(going) ^ (2**WIDTH - 1)) << k

                first, second = load(reals, _FIRST + k), load(reals, _SECOND + k)
                noise_x, noise_y, decay = s11 * first, s21 * first + s22 * second, c * step
                store(sums, k, load(sums, k) - convert(where(going, f * weight * step, 0), np.float64))
                if controlled:
                    cells, s, t = find_cells(layout, x, y)
                    store(rows, 0, cells)
                    slope_x, slope_y = interpolate(gradients, rows, s, t)
                    gain = where(
                        going, weight * (convert(slope_x, real) * noise_x + convert(slope_y, real) * noise_y), 0
                    )
                    store(sums, _WALKS + k, load(sums, _WALKS + k) - convert(gain, np.float64))
                store(reals, _X + k, where(going, x + (b1 * step + noise_x), x))
                store(reals, _Y + k, where(going, y + (b2 * step + noise_y), y))
                # Y exp(c h), with the change formed apart: a factor so near to 1 would round the same way every step.
                store(
                    reals,
                    _WEIGHT + k,
                    where(going, weight + weight * decay * (1 + decay * (0.5 + decay * (1 / 6))), weight),
                )
        return False

    tables = (types.UniTuple(f8, constant_count), f4[:, :, ::1], types.UniTuple(f8, 4), f4[:, ::1])
    signature = (*tables, types.UniTuple(f8, 11), u4[:, ::1], i8, i8, f8[:, ::1], i8[::1])
    return Kernel(rename(run_euler, (identity, real, controlled)), signature)
