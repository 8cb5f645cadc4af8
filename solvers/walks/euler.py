"""The Euler walks of the published methods, with Gobet and Menozzi's boundary shift and the pathwise control variate.

A walk X of the weight Y takes steps of the time h until it leaves a box, or the domain, which is a box or a disc:

    X += b h + sigma dW,    Y *= exp(c h),    dW = sqrt(h) (two standard normals).

Its score is phi = g(X) Y - int f Y dt at the exit. Given an approximate solution u~, it also sums the control variate
xi = -int Y (sigma^T grad u~) . dW, whose mean is zero. All lengths and times are in local coordinates.

The equation is sum a_ij u_ij + b . grad u + c u = f, with sigma sigma^T = 2 a, and g is u at the exit. *Local*
coordinates are shifted and scaled so that the domain has about unit size. The kernel keeps each walk under way in a
*slot*, and in one *turn* takes a step in every slot.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import f4, f8, i8, types, u4

from solvers.arrays import Floats, Integers
from solvers.geometry.domains import Ball, Domain
from solvers.kernels import lanes, random
from solvers.kernels.jit import Kernel, inline, rename
from solvers.kernels.lanes import WIDTH, Lanes, convert, load, store, where
from solvers.walks.endings import SHIFT, TrappedWalks
from solvers.walks.grids import Layout, find_cells, interpolate
from solvers.walks.sde_coefficients import SDECoefficients

NEGLIGIBLE_WEIGHT = 1e-12  # a walk is dropped at this weight, far below any tolerance that sampling can reach
BASE_COST = 130  # the rough count of vector instructions in a step, without its coefficients
CONTROL_COST = 110  # the rough count that the control variate adds

# Where a walk ends. The first four are the sides of its box.
LEFT, RIGHT, BOTTOM, TOP = range(4)
CURVE = 4  # on the boundary of the domain
NOWHERE = 5  # its weight became negligible

_LONGEST_MEAN_TIME = 200  # walks are taken to be trapped beyond this; without drift they need about 1/8
_SPARE_WALKS = 10  # the longest walks run on alone at the end, so each lane is allowed the time of so many more
_MOST_TURNS = 2**62  # within the range of the kernel's integers

# The kernel has _SLOTS walks under way at once. Each scratch array holds vectors of that length, at these offsets.
_SLOTS = 2 * WIDTH
_X, _Y, _WEIGHT, _DW1, _DW2, _REALS = range(0, 6 * _SLOTS, _SLOTS)  # in the precision of the coefficients
_INTEGRAL, _CONTROL, _SUMS = range(0, 3 * _SLOTS, _SLOTS)  # double: a million small terms would lose their tails
_WALK, _FIRST_TURN, _INTEGERS = range(0, 3 * _SLOTS, _SLOTS)  # the slot's walk, or -1, and the turn when it began
_WORDS = random.STATE * _SLOTS


@dataclass(frozen=True)
class GradientControl:
    """The gradient of an approximate solution, as one plane of `bilinear_records` on a grid of this `layout`."""

    layout: Layout
    records: Floats


@dataclass(frozen=True)
class EulerWalks:
    """The outcome of each walk: -int f Y dt in `integrals`, xi in `controls`, its `steps`, and its last Y in `weights`.

    `walls` says where it ended, from LEFT to NOWHERE, and `exits` (walks, 2) has the nearest point there. On a side of
    the box, `positions` has the distance along that side from its lower end.
    """

    integrals: Floats
    controls: Floats
    steps: Integers
    weights: Floats
    walls: Integers
    exits: Floats
    positions: Floats


class _EulerSetting(NamedTuple):
    """The box, the disc (whose radius is 0 if there is none), the start, the time `step` h, and the boundary shift."""

    left: float
    right: float
    bottom: float
    top: float
    centre_x: float
    centre_y: float
    radius: float
    start_x: float
    start_y: float
    step: float
    shift: float


class _EulerEnds(NamedTuple):
    """The arrays that the kernel fills, with one entry for each walk."""

    x: Floats
    y: Floats
    weights: Floats
    integrals: Floats
    controls: Floats
    steps: Integers


def turn_limit(mean_steps: float, count: int, at_once: int) -> int:
    """Return the turns that a kernel may take for `count` walks of so many `mean_steps`, if it moves some `at_once`."""
    return int(min(mean_steps * (count / at_once + _SPARE_WALKS), _MOST_TURNS))


def euler_kernel(coefficients: SDECoefficients, controlled: bool) -> Kernel:
    """Return the kernel that `euler_walk` calls, with or without the control variate, so that it can be compiled."""
    constant_count = len(coefficients.constants)
    return _kernel(coefficients.function, coefficients.identity, constant_count, coefficients.real, controlled)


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
    """Walk from `start` in time steps of `step`, until the walk leaves the domain or the `box` (2 corners, 2).

    There is one walk for each of the generators `states`, as `random.states` gives them. Raises TrappedWalks if the
    walks are too long.

    With a `control`, the walks also sum xi; otherwise it is zero. They stop `shift` deviations of a step short of a
    wall.
    """
    count = states.shape[1] - WIDTH  # the last WIDTH states are spare
    (left, bottom), (right, top) = box
    centre = domain.center if isinstance(domain, Ball) else (0, 0)
    setting = _EulerSetting(
        left=float(left),
        right=float(right),
        bottom=float(bottom),
        top=float(top),
        centre_x=float(centre[0]),
        centre_y=float(centre[1]),
        radius=float(domain.radius) if isinstance(domain, Ball) else 0.0,
        start_x=float(start[0]),
        start_y=float(start[1]),
        step=float(step),
        shift=float(shift),
    )
    gradient = control or GradientControl((1.0, 1.0, 1.0, 1.0), np.zeros((0, lanes.RECORD), np.float32))  # or unread
    tables = (coefficients.constants, coefficients.table, gradient.layout, gradient.records)
    limit = turn_limit(_LONGEST_MEAN_TIME / step, count, _SLOTS)
    ends = _EulerEnds(
        x=np.empty(count),
        y=np.empty(count),
        weights=np.empty(count),
        integrals=np.empty(count),
        controls=np.empty(count),
        steps=np.empty(count, dtype=np.int64),
    )
    run = euler_kernel(coefficients, controlled=control is not None)
    if not run(*tables, setting, states, limit, _SLOTS, ends):
        raise TrappedWalks

    walls, exits = _nearest_walls(domain, box, np.array([ends.x, ends.y]).T)
    walls[ends.weights < NEGLIGIBLE_WEIGHT] = NOWHERE
    return EulerWalks(
        integrals=ends.integrals,
        controls=ends.controls,
        steps=ends.steps,
        weights=ends.weights,
        walls=walls,
        exits=exits,
        positions=np.where(walls <= RIGHT, exits[:, 1] - bottom, exits[:, 0] - left),
    )


def _nearest_walls(domain: Domain, box: Floats, points: Floats) -> tuple[Integers, Floats]:
    """Return the wall, from LEFT to CURVE, that is nearest to each of the `points` (n, 2), and the point on it."""
    (left, bottom), (right, top) = box
    x, y = points.T
    gaps = np.column_stack([x - left, right - x, y - bottom, top - y])
    walls = gaps.argmin(axis=1).astype(np.int32)
    axes, corners = np.divmod(walls, 2)
    exits = np.clip(points, box[0], box[1])
    exits[np.arange(len(points)), axes] = box[corners, axes]

    # A side of the box that lies on the boundary counts as boundary, like the curve.
    on_boundary = (domain.distance(points) <= gaps.min(axis=1)) | (domain.distance(exits) <= 0)
    exits[on_boundary] = domain.project(points[on_boundary])
    walls[on_boundary] = CURVE
    return walls, exits


@inline
def _is_inside(setting: _EulerSetting, x: Lanes, y: Lanes, s11: Lanes, s21: Lanes, s22: Lanes) -> Lanes:
    """Return whether (x, y) is further than shift |sigma^T n| sqrt(h) from every wall, whose normal is n.

    Both sides are squared, with their signs, which saves a square root.
    """
    margin = setting.shift * setting.shift * setting.step
    gap_x = lanes.minimum(x - setting.left, setting.right - x)
    gap_y = lanes.minimum(y - setting.bottom, setting.top - y)
    inside = gap_x * lanes.absolute(gap_x) > margin * s11 * s11
    inside &= gap_y * lanes.absolute(gap_y) > margin * (s21 * s21 + s22 * s22)
    if setting.radius > 0:
        radial_x = x - setting.centre_x
        radial_y = y - setting.centre_y
        square = radial_x * radial_x + radial_y * radial_y
        sigma_r1 = s11 * radial_x + s21 * radial_y
        sigma_r2 = s22 * radial_y
        gap = setting.radius - lanes.sqrt(square)
        inside &= gap * lanes.absolute(gap) * square >= margin * (sigma_r1 * sigma_r1 + sigma_r2 * sigma_r2)
    return inside


@cache
def _kernel(coefficients: Any, identity: str, constant_count: int, real: Any, controlled: bool) -> Kernel:
    """Build the kernel for the function `coefficients` of an SDECoefficients, in the precision `real`."""

    def run_euler(
        constants: Any,
        table: Floats,
        layout: Layout,
        gradients: Floats,
        setting: _EulerSetting,
        states: Integers,
        limit: int,
        slot_count: int,
        ends: _EulerEnds,
    ) -> bool:
        """Fill `ends`, and return whether all walks ended within `limit` turns. Each turn takes a step in every slot.

        `slot_count` is _SLOTS, which as a constant would have LLVM unroll the loops over it, and run out of registers.
        """
        count = len(ends.steps)
        step = setting.step
        root_step = math.sqrt(step)
        reals = lanes.scratch(_REALS, real)
        sums = lanes.scratch(_SUMS, np.float64)
        integers = lanes.scratch(_INTEGERS, np.int64)
        words = lanes.scratch(_WORDS, np.uint32)
        rows = lanes.scratch(WIDTH, np.int32)
        integers[_WALK : _WALK + _SLOTS] = -1
        started = 0
        finished = 0
        ended = 2**_SLOTS - 1  # one bit for each slot
        for turn in range(limit):
            # Each slot whose walk has ended hands it in, and takes the next. After the last, it walks for nothing.
            while ended:
                slot = lanes.lowest_bit(ended)
                ended &= ended - 1
                walk = integers[_WALK + slot]
                if walk >= 0:
                    ends.x[walk] = reals[_X + slot]
                    ends.y[walk] = reals[_Y + slot]
                    ends.weights[walk] = reals[_WEIGHT + slot]
                    ends.integrals[walk] = sums[_INTEGRAL + slot]
                    ends.controls[walk] = sums[_CONTROL + slot]
                    ends.steps[walk] = turn - integers[_FIRST_TURN + slot]
                    finished += 1
                integers[_WALK + slot] = started if started < count else -1
                integers[_FIRST_TURN + slot] = turn
                if started < states.shape[1]:
                    for word in range(random.STATE):
                        words[word * _SLOTS + slot] = states[word, started]
                reals[_X + slot] = setting.start_x
                reals[_Y + slot] = setting.start_y
                reals[_WEIGHT + slot] = 1
                sums[_INTEGRAL + slot] = 0
                sums[_CONTROL + slot] = 0
                started += 1
            if finished == count:
                return True

            # Draw dW for all slots.
            for slot in range(0, slot_count, WIDTH):
                first, second, generator = random.normals(random.load_state(words, slot, _SLOTS))
                random.store_state(words, slot, _SLOTS, generator)
                store(reals, _DW1 + slot, convert(first, real) * root_step)
                store(reals, _DW2 + slot, convert(second, real) * root_step)

            # Stop the walks that have reached a wall, and move the others.
            for slot in range(0, slot_count, WIDTH):
                x = load(reals, _X + slot)
                y = load(reals, _Y + slot)
                weight = load(reals, _WEIGHT + slot)
                s11, s21, s22, b1, b2, c, f = coefficients(constants, table, rows, x, y)
                going = _is_inside(setting, x, y, s11, s21, s22) & (weight >= NEGLIGIBLE_WEIGHT)
                ended |= (lanes.bits(going) ^ (2**WIDTH - 1)) << slot

                dw1 = load(reals, _DW1 + slot)
                dw2 = load(reals, _DW2 + slot)
                noise_x = s11 * dw1
                noise_y = s21 * dw1 + s22 * dw2
                source = where(going, f * weight * step, 0)
                store(sums, _INTEGRAL + slot, load(sums, _INTEGRAL + slot) - convert(source, np.float64))
                if controlled:
                    cells, s, t = find_cells(layout, x, y)
                    store(rows, 0, cells)
                    slope_x, slope_y = interpolate(gradients, rows, s, t)
                    change = convert(slope_x, real) * noise_x + convert(slope_y, real) * noise_y
                    gain = where(going, weight * change, 0)
                    store(sums, _CONTROL + slot, load(sums, _CONTROL + slot) - convert(gain, np.float64))
                store(reals, _X + slot, where(going, x + (b1 * step + noise_x), x))
                store(reals, _Y + slot, where(going, y + (b2 * step + noise_y), y))

                # Y exp(c h) to third order. The change is formed apart, as a factor so near to 1 would round the same
                # way at every step.
                decay = c * step
                weight_change = weight * decay * (1 + decay * (0.5 + decay * (1 / 6)))
                store(reals, _WEIGHT + slot, where(going, weight + weight_change, weight))
        return False

    tables = (types.UniTuple(f8, constant_count), f4[:, :, ::1], types.UniTuple(f8, 4), f4[:, ::1])
    setting = types.NamedUniTuple(f8, len(_EulerSetting._fields), _EulerSetting)
    ends = types.NamedTuple([f8[::1], f8[::1], f8[::1], f8[::1], f8[::1], i8[::1]], _EulerEnds)
    return Kernel(rename(run_euler, (identity, real, controlled)), (*tables, setting, u4[:, ::1], i8, i8, ends))
