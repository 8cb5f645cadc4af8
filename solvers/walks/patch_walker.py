"""The vector kernel whose walks find the Green's function G and the exit law H of a patch in the plane.

A patch is a block of subdomains, and its grid lines are the lines that they lie between. The vertical ones are
numbered first, from the left, and then the horizontal ones, from the bottom. A walk X takes the Euler steps

    dX = b dt + sigma dW,    sigma sigma^T = 2 a,

and carries the weight Y = exp(int c dt), less what Robin walls absorb. With the hat function phi_m of each node m on
the panels, it adds to that node's tally

    int Y phi_m(X) dl    on an interface inside the patch, where l is its time for each unit of distance across it,
    Y phi_m(X)           where it leaves through an interface on the rim of the patch.

The rounds mend whatever the walks get wrong, so the steps are long and all is in single precision. Positions count
from the start, where the steps are shortest; so a node among panels of any size sees them sharply.

WIDTH walks move together, one in each lane. A set of lanes is a mask, or an integer with one bit for each lane.

A *panel* is a stretch of an interface, with one interpolant through its *nodes*. The *rim* is the interfaces on the
edge of the patch. A *start* is the point at which a node's walks begin, and a *leg* is the straight part of a step up
to the next wall. A *round* is one pass of the solver, which corrects the values on the interfaces by what the walks
found.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import f4, f8, i8, types, u8

from solvers.arrays import Floats, Integers
from solvers.kernels import elementary, lanes, random
from solvers.kernels.jit import inline, kernel
from solvers.kernels.lanes import RECORD, WIDTH, Lanes, convert, store, where
from solvers.walks.endings import SHIFT

# The tuning that the kernel reads, all chosen by trial.
FIRST_STEP = 0.5  # the deviation of a step at the start, over the distance to the next node or absorbing wall
GROWTH = 0.4  # the rate at which that deviation grows with the distance from the start
FADED = math.log(0.02)  # the log Y at which a walk is given up
_BOUNCES = 4  # the most reflections in one step; a step that needs more is not taken
_CREDIT = 4  # starts whose steps may be spent in advance, as a node among tiny panels needs more than most

# Allowances for rounding in single precision, whose unit is 6e-8.
_SLACK = 1e-4  # the share of a step's deviation by which rounding may put a walk past a wall
_OPPOSITE = -0.999999  # two normals with a smaller cosine are those of the two faces of a slit
_TINY = 1e-37  # near the least normal number; it keeps 0 / 0 out of a ratio

# The columns of `walls`. A wall is the segment from (x0, y0) to (x1, y1), with the patch on its left.
X0, Y0, X1, Y1, ROBIN, LINE = range(6)
WALL_COLUMNS = 6
ABSORBS = -1  # in the column ROBIN, for a Dirichlet wall or an interface
NO_LINE = -1  # in the column LINE, for a wall of the domain; an interface has the number of its grid line

# The columns of the walls as seen from a start. A wall holds the points p with n . p = offset and low <= t . p <= high,
# where n is its inward normal and t = (n_y, -n_x) its direction.
_NORMAL_X, _NORMAL_Y, _OFFSET, _LOW, _HIGH, _KAPPA = range(6)

_MISSED = 2  # the share of a leg that stands for meeting no wall; any number above 1 would do
_SPILL = 3 * WIDTH  # room for the three vectors that pass from the lanes to scalar code at once

Point = tuple[Lanes, Lanes]


class PatchGrid(NamedTuple):
    """A patch of `cells_x` by `cells_y` subdomains, each `width` by `height`, with the lower corner (`left`, `bottom`).

    The table of steps has `table_cells` by `table_cells` cells in each subdomain.
    """

    left: float
    bottom: float
    width: float
    height: float
    cells_x: float
    cells_y: float
    table_cells: float


class LinePanels(NamedTuple):
    """The panels of a patch, sorted by grid line and then along it.

    Line k has the panels from `firsts[k]` up to `firsts[k + 1]`. `positions` (panels, nodes) are the coordinates of
    their nodes along the line.
    """

    firsts: Integers
    positions: Floats


class Step(NamedTuple):
    """An Euler step of the length `time`, whose fields are the columns of the table of steps.

    It moves a walk by (drift_x + s11 z1, drift_y + s21 z1 + s22 z2) for standard normals z1 and z2, and adds `decay`,
    which is c times the time, to log Y. `deviation` is about the length of that move.
    """

    s11: Lanes
    s21: Lanes
    s22: Lanes
    drift_x: Lanes
    drift_y: Lanes
    decay: Lanes
    time: Lanes
    deviation: Lanes


class _Tally(NamedTuple):
    """The `sums` (panels, nodes) of the walks from the start at `origin`, and what is needed to add to them.

    `rows` and `spill` are scratch space, through which the lanes hand integers and reals to scalar code.
    """

    sums: Floats
    origin: tuple[float, float]
    grid: PatchGrid
    panels: LinePanels
    walls: Floats
    rows: Integers
    spill: Floats


@inline
def add_to_hats(tally: Floats, panels: LinePanels, line: int, position: float, amount: float) -> None:
    """Share `amount` between the two nodes either side of `position` on a grid line, if a panel is there."""
    positions = panels.positions
    last_node = positions.shape[1] - 1
    panel = panels.firsts[line]
    stop = panels.firsts[line + 1]
    while stop - panel > 1:
        middle = (panel + stop) >> 1
        if positions[middle, 0] <= position:
            panel = middle
        else:
            stop = middle
    if panel < stop and positions[panel, 0] <= position <= positions[panel, last_node]:
        node = 0
        for inner_node in range(1, last_node):
            if position > positions[panel, inner_node]:
                node += 1
        share = amount * (position - positions[panel, node]) / (positions[panel, node + 1] - positions[panel, node])
        tally[panel, node] += amount - share
        tally[panel, node + 1] += share


@inline
def _shift_walls(walls: Floats, origin: tuple[float, float], shifted: Floats) -> float:
    """Write the `walls` to `shifted` as seen from `origin`, and return the distance to the nearest that absorbs."""
    clearance = math.inf
    for k in range(len(walls)):
        along_x = walls[k, X1] - walls[k, X0]
        along_y = walls[k, Y1] - walls[k, Y0]
        length = math.sqrt(along_x * along_x + along_y * along_y)
        normal_x = -along_y / length
        normal_y = along_x / length
        end_x = walls[k, X0] - origin[0]
        end_y = walls[k, Y0] - origin[1]
        offset = normal_x * end_x + normal_y * end_y
        low = normal_y * end_x - normal_x * end_y
        shifted[k, _NORMAL_X] = normal_x
        shifted[k, _NORMAL_Y] = normal_y
        shifted[k, _OFFSET] = offset
        shifted[k, _LOW] = low
        shifted[k, _HIGH] = low + length
        shifted[k, _KAPPA] = walls[k, ROBIN]
        if walls[k, ROBIN] < 0:
            past_the_ends = max(low, -low - length, 0.0)
            clearance = min(clearance, math.sqrt(offset**2 + past_the_ends**2))
    return clearance


@inline
def _step_at(
    grid: PatchGrid, table: Floats, inset: tuple[float, float], shortest: float, here: Point, rows: Integers
) -> tuple[Step, Lanes, Lanes]:
    """Look up the full step at each walk's position, and shorten it to the deviation `shortest` + GROWTH |here|.

    `inset` is the start's position in the patch, counted in subdomains. Returns the step, the slack for rounding in it,
    and whether the walk has strayed from the patch, as it can through a gap that rounding left between two walls.
    """
    x, y = here
    count_x = grid.cells_x * grid.table_cells
    count_y = grid.cells_y * grid.table_cells
    i = (x / grid.width + inset[0]) * grid.table_cells
    j = (y / grid.height + inset[1]) * grid.table_cells
    strayed = (i < -1) | (i > count_x + 1) | (j < -1) | (j > count_y + 1)
    cell_x = convert(lanes.minimum(lanes.maximum(i, 0), count_x - 0.5), np.int32)
    cell_y = convert(lanes.minimum(lanes.maximum(j, 0), count_y - 0.5), np.int32)
    store(rows, 0, cell_x * int(count_y) + cell_y)
    full = Step(*lanes.load_records(table, rows, 0))

    scale = lanes.minimum((shortest + GROWTH * lanes.sqrt(x * x + y * y)) / full.deviation, 1)
    time_share = scale * scale
    step = Step(
        s11=full.s11 * scale,
        s21=full.s21 * scale,
        s22=full.s22 * scale,
        drift_x=full.drift_x * time_share,
        drift_y=full.drift_y * time_share,
        decay=full.decay * time_share,
        time=full.time * time_share,
        deviation=full.deviation * scale,
    )
    return step, _SLACK * scale * full.deviation, strayed


@inline
def _first_wall(
    shifted: Floats, start: Point, end: Point, step: Step, slack: Lanes, last_normal: Point
) -> tuple[Lanes, Lanes]:
    """Return the first wall that the leg from `start` to `end` meets, and the share of the leg before it.

    A leg that meets none gets the spare last row of `shifted`, and the share _MISSED. A wall that absorbs is met SHIFT
    deviations early, which makes up for the exits between steps. A leg that has just left a wall with the `last_normal`
    does not meet the far face of a slit there.
    """
    x0, y0 = start
    x1, y1 = end
    first_wall = lanes.spread(np.int32(len(shifted) - 1))
    first_share = lanes.like(x0, _MISSED)
    for k in range(len(shifted) - 1):
        normal_x = shifted[k, _NORMAL_X]
        normal_y = shifted[k, _NORMAL_Y]
        before = normal_x * x0 + normal_y * y0 - shifted[k, _OFFSET]
        after = normal_x * x1 + normal_y * y1 - shifted[k, _OFFSET]
        sigma_n1 = step.s11 * normal_x + step.s21 * normal_y
        sigma_n2 = step.s22 * normal_y
        shift_squared = (sigma_n1 * sigma_n1 + sigma_n2 * sigma_n2) * (SHIFT**2 if shifted[k, _KAPPA] < 0 else 0.0)
        met = (after * lanes.absolute(after) < shift_squared) & (before + slack > 0)
        if lanes.bits(met):
            met &= (before > slack) | (normal_x * last_normal[0] + normal_y * last_normal[1] > _OPPOSITE)
            height = lanes.maximum(before, 0)
            share = where(after < 0, height / (height - after), 1)
            place = normal_y * (x0 + share * (x1 - x0)) - normal_x * (y0 + share * (y1 - y0))
            met &= (place + slack >= shifted[k, _LOW]) & (place - slack <= shifted[k, _HIGH]) & (share < first_share)
            first_wall = where(met, k, first_wall)
            first_share = where(met, share, first_share)
    return first_wall, first_share


@inline
def _tally_exits(tally: _Tally, leaving: int, wall: Lanes, end: Point, log_weight: Lanes) -> None:
    """Add Y phi_m(X) for those of the `leaving` lanes whose `wall` is an interface."""
    walls = tally.walls
    store(tally.rows, 0, wall)
    store(tally.spill, 0, end[0])
    store(tally.spill, WIDTH, end[1])
    store(tally.spill, 2 * WIDTH, log_weight)
    while leaving:
        lane = lanes.lowest_bit(leaving)
        leaving &= leaving - 1
        row = tally.rows[lane]
        line = int(walls[row, LINE])
        if line != NO_LINE:
            axis = 1 if line <= tally.grid.cells_x else 0  # the one that the line runs along
            position = tally.origin[axis] + tally.spill[axis * WIDTH + lane]
            # Rounding may have put the walk beyond an end of the wall, and no exit's weight may be lost.
            one_end = walls[row, X0 + axis]
            other_end = walls[row, X1 + axis]
            position = min(max(position, min(one_end, other_end)), max(one_end, other_end))
            weight = math.exp(np.float64(tally.spill[2 * WIDTH + lane]))
            add_to_hats(tally.sums, tally.panels, line, position, weight)


@inline
def _meet_walls(
    tally: _Tally,
    shifted: Floats,
    start: Point,
    end: Point,
    step: Step,
    slack: Lanes,
    log_weight: Lanes,
    ended: Lanes,
    alive: int,
) -> tuple[Point, Lanes, Lanes]:
    """Follow the step from `start` to `end`, leg by leg, through the walls that reflect or absorb it.

    An end at the depth d beyond a wall that reflects is mirrored along the conormal, by 2 d (a n) / (n . a n). By
    Tanaka's formula a Robin coefficient kappa then takes 2 kappa d / (n . a n) from log Y. Exits go to the `tally`.
    Returns the true end of the step, the new log Y, and the lanes that had `ended` or are now absorbed.
    """
    leg_x, leg_y = start
    end_x, end_y = end
    last_normal = (0 * leg_x, 0 * leg_y)
    for bounce in range(_BOUNCES + 1):
        wall, share = _first_wall(shifted, (leg_x, leg_y), (end_x, end_y), step, slack, last_normal)
        share = where(ended, _MISSED, share)
        met = share < _MISSED
        if not lanes.bits(met) & alive:
            break
        store(tally.rows, 0, wall)
        normal_x, normal_y, offset, _, _, kappa, _, _ = lanes.load_records(shifted, tally.rows, 0)
        leg_x = where(met, leg_x + share * (end_x - leg_x), leg_x)
        leg_y = where(met, leg_y + share * (end_y - leg_y), leg_y)

        absorbed = met & (kappa < 0)
        end_x = where(absorbed, leg_x, end_x)
        end_y = where(absorbed, leg_y, end_y)
        ended = ended | absorbed
        _tally_exits(tally, lanes.bits(absorbed) & alive, wall, (end_x, end_y), log_weight)

        reflected = met & (kappa >= 0)
        if not lanes.bits(reflected) & alive:
            break
        sigma_n1 = step.s11 * normal_x + step.s21 * normal_y
        sigma_n2 = step.s22 * normal_y
        depth = offset - normal_x * end_x - normal_y * end_y
        push = where(reflected, 2 * depth / (sigma_n1 * sigma_n1 + sigma_n2 * sigma_n2), 0)  # d / (time n . a n)
        end_x = end_x + push * step.s11 * sigma_n1
        end_y = end_y + push * (step.s21 * sigma_n1 + step.s22 * sigma_n2)
        last_normal = (where(reflected, normal_x, 0), where(reflected, normal_y, 0))
        log_weight = log_weight - 2 * kappa * step.time * push
        if bounce == _BOUNCES:
            end_x = where(reflected, start[0], end_x)
            end_y = where(reflected, start[1], end_y)
    return (end_x, end_y), log_weight, ended


@inline
def _local_time(before: Lanes, after: Lanes, variance: Lanes, exponential: Lanes) -> tuple[Lanes, Lanes]:
    """Return whether the Brownian bridge of a step touches a line, and its mean local time there if it does.

    `before` and `after` are the signed distances of the step's ends from the line, and `variance` is the step's across
    it. The bridge touches with the chance exp(-2 before after / variance), which a standard `exponential` decides.

    The local time is the share of the step's time that is spent at the line, for each unit of distance. For any drift
    its mean is M(z) / deviation, with z = (|before| + |after|) / deviation. Mills's ratio M is taken from Boyd's
    approximation, M(z) = pi / ((pi - 1) z + sqrt(z^2 + 2 pi)).
    """
    gap = lanes.absolute(before) + lanes.absolute(after)
    density = math.pi / ((math.pi - 1) * gap + lanes.sqrt(gap * gap + 2 * math.pi * variance))
    return 2 * before * after <= variance * exponential, density


@inline
def _tally_local_times(
    tally: _Tally,
    inset: tuple[float, float],
    start: Point,
    end: Point,
    step: Step,
    weight: Lanes,
    exponential: Lanes,
    alive: int,
) -> None:
    """Add Y phi_m(X) dl for the vertical and the horizontal grid line nearest to the step, if they are inner ones."""
    grid = tally.grid
    for normal_axis in range(2):
        if normal_axis == 0:
            before, along_before = start
            after, along_after = end
            variance = step.s11 * step.s11
            spacing = grid.width
            cells = grid.cells_x
            first_line = 0
        else:
            along_before, before = start
            along_after, after = end
            variance = step.s21 * step.s21 + step.s22 * step.s22
            spacing = grid.height
            cells = grid.cells_y
            first_line = int(grid.cells_x) + 1

        # Lines count from the one nearest to the start, so that distances from that one keep all their digits.
        home = np.rint(inset[normal_axis])
        home_level = (home - inset[normal_axis]) * spacing
        lines_away = lanes.nearest((0.5 * (before + after) - home_level) / spacing)
        before = before - home_level - lines_away * spacing
        after = after - home_level - lines_away * spacing
        touched, density = _local_time(before, after, variance, exponential)
        touching = lanes.bits(touched & (lines_away > -home) & (lines_away < cells - home)) & alive

        share = lanes.absolute(before) / (lanes.absolute(before) + lanes.absolute(after) + _TINY)
        store(tally.spill, 0, along_before + share * (along_after - along_before))
        store(tally.spill, WIDTH, weight * step.time * density)
        store(tally.rows, 0, convert(lines_away, np.int32) + (first_line + int(home)))
        while touching:
            lane = lanes.lowest_bit(touching)
            touching &= touching - 1
            position = tally.origin[1 - normal_axis] + tally.spill[lane]
            add_to_hats(tally.sums, tally.panels, tally.rows[lane], position, tally.spill[WIDTH + lane])


_GRID = types.NamedUniTuple(f8, len(PatchGrid._fields), PatchGrid)
_PANELS = types.NamedTuple([i8[::1], f8[:, ::1]], LinePanels)


@kernel((_GRID, f4[:, ::1], f8[:, ::1], _PANELS, f8[:, ::1], f8[::1], u8, i8, i8, f8[:, :, ::1]))
def walk_patch(
    grid: PatchGrid,
    table: Floats,
    walls: Floats,
    panels: LinePanels,
    starts: Floats,
    spacings: Floats,
    seed: int,
    walks: int,
    limit: int,
    tallies: Floats,
) -> int:
    """Make at least `walks` walks from each of the `starts` (n, 2), and write their means to `tallies`.

    `table` has the fields of a full Step for each of its cells, with y running fastest. `walls` has the columns X0 to
    LINE. `spacings` (n) are the distances between the nodes at the starts. `tallies` (n, panels, nodes) must be zero.

    Returns the number of steps. As soon as those are well over `limit` for each start so far, it gives up and returns
    minus the number of those starts.
    """
    shifted = np.zeros((len(walls) + 1, RECORD), np.float32)
    place_bits = starts.view(np.uint64)  # they key the random streams, so no other start affects a node's walks
    rows = lanes.scratch(WIDTH, np.int32)
    spill = lanes.scratch(_SPILL, np.float32)
    steps = 0
    for start in range(len(starts)):
        origin = (starts[start, 0], starts[start, 1])
        tally = _Tally(tallies[start], origin, grid, panels, walls, rows, spill)
        clearance = _shift_walls(walls, origin, shifted)
        shortest = FIRST_STEP * min(spacings[start], clearance)
        inset = ((origin[0] - grid.left) / grid.width, (origin[1] - grid.bottom) / grid.height)
        generator = random.first_state(seed, place_bits[start, 0], place_bits[start, 1])
        x = y = log_weight = lanes.spread(np.float32(0))
        alive = 2**WIDTH - 1
        started = WIDTH
        while alive:
            steps += lanes.count_bits(alive)
            if steps > limit * (start + _CREDIT):
                return -1 - start

            step, slack, strayed = _step_at(grid, table, inset, shortest, (x, y), rows)
            move_word, generator = random.advance(generator)
            bridge_word, generator = random.advance(generator)
            radial, angular = random.coarse_uniforms(move_word)
            z1, z2 = random.normal_pair(radial, angular, 1.0)
            aim = (x + step.drift_x + step.s11 * z1, y + step.drift_y + step.s21 * z1 + step.s22 * z2)
            midway_weight = elementary.exp(log_weight + 0.5 * step.decay)
            log_weight = log_weight + step.decay

            end, log_weight, ended = _meet_walls(tally, shifted, (x, y), aim, step, slack, log_weight, strayed, alive)
            exponential = random.exponential(random.uniform(bridge_word))
            _tally_local_times(tally, inset, (x, y), end, step, midway_weight, exponential, alive)

            # A lane whose walk has ended begins a new one at the start, until there are enough.
            ended |= log_weight < FADED
            x = where(ended, 0, end[0])
            y = where(ended, 0, end[1])
            log_weight = where(ended, 0, log_weight)
            if started < walks:
                started += lanes.count_bits(lanes.bits(ended))
            else:
                alive &= ~lanes.bits(ended)

        for panel in range(tallies.shape[1]):
            for node in range(tallies.shape[2]):
                tallies[start, panel, node] /= started
    return steps
