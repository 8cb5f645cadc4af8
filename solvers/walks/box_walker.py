"""Walks that find the Green's function and the exit law of a patch of 2 x 2 x 2 boxes, and the tables that they read.

Positions count in boxes from the patch's lower corner, so each coordinate runs from 0 to 2. Each box has constant
coefficients and a time step of its own. A walk X carries the weight Y = exp(int c dt), less what Robin walls absorb.
At a face between two boxes it passes or is mirrored, with the chance that keeps the flux continuous. It ends at a
Dirichlet wall, or on the rim: the faces between the patch and the rest of the domain.

A step is shorter than half a box, so along each axis it can meet only the nearer face. The tables therefore have a
row for each octant, which is an eighth of a box. The rounds mend whatever the walks get wrong, so the steps are long
and all is in single precision. WIDTH walks move together, one in each lane.

The boxes are the subdomains of a solid, in which the operator has the diffusion matrix a, a drift, and the term c u. A
*round* is one pass of the solver, which corrects the values on the interfaces by what the walks found. A *lane* is one
slot of a vector register.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.hexahedra.separable import Separable
from solvers.geometry.cells import CellGrid
from solvers.kernels import elementary, lanes, random
from solvers.kernels.jit import inline, kernel
from solvers.kernels.lanes import RECORD, WIDTH, Lanes, convert, store, where
from solvers.walks.endings import SHIFT
from solvers.walks.patch_walker import FADED


@dataclass(frozen=True)
class BoxTuning:
    """How long a step may be. Longer ones make cheaper walks and more rounds. The limit was chosen by trial."""

    step: float = 0.25  # the largest deviation of a step, and its largest drift, as a share of a box


TUNING = BoxTuning()

_LONGEST_MOVE = 0.499  # just under half a box, so that a step meets only the nearer face along each axis
_HALVES = 4  # of boxes, along each axis of a patch

# The three tables, and their columns. Each quantity of the last two has three columns, for x, y and z.
_NOISE, _MOTION, _FACES = range(3)
_CHOLESKY = slice(0, 6)  # in _NOISE
_TIME = 6  # in _NOISE
_DECAY = 7  # in _NOISE
_DRIFT = 0  # in _MOTION
_STRETCH = 3  # in _MOTION
_CHANCE = 0  # in _FACES
_LOSS = 3  # in _FACES

# Marks that stand in place of the chance to pass a face, where that face ends the walk.
_DIRICHLET = -1.0
_RIM = -2.0

# Where each vector lies in the scratch space through which the lanes hand their numbers to scalar code.
_EXIT_X, _EXIT_Y, _EXIT_Z, _WEIGHT, _WEIGHTED_TIME, _SPILL = range(0, 6 * WIDTH, WIDTH)


class _BoxStep(NamedTuple):
    """The Euler step of one box, in units of its widths.

    `cholesky` has the entries 11, 21, 22, 31, 32 and 33 of the factor of its covariance, and `decay` is c times its
    `time`. The `flows` are proportional to the rates at which walks of a uniform density reach a face across each axis.
    """

    cholesky: Floats
    time: float
    decay: float
    drift: Floats
    deviations: Floats
    flows: Floats

    @classmethod
    def of(cls, model: Separable, widths: Floats) -> "_BoxStep":
        """Return the longest step that TUNING allows in a box of these `widths`, whose coefficients are the `model`."""
        a = model.a / widths / widths[:, None]
        speeds = np.array([axis.speed for axis in model.axes]) / widths
        c = min(model.c, 0)
        time = 1 / max(2 * a.diagonal().max() / TUNING.step**2, np.abs(speeds).max() / TUNING.step)
        deviations = np.sqrt(2 * time * a.diagonal())
        return cls(
            cholesky=np.linalg.cholesky(2 * time * a)[np.tril_indices(3)],
            time=time,
            decay=c * time,
            drift=speeds * time,
            deviations=deviations,
            flows=widths.prod() * deviations / time,
        )


class _Face(NamedTuple):
    """What a face does to a step that crosses it.

    The step passes with this `chance`, and its part beyond the face is then multiplied by `stretch`. Otherwise it is
    mirrored, and log Y falls by `loss` times the depth that it had reached. If `chance` is one of the marks _DIRICHLET
    and _RIM, the walk ends instead, as soon as it comes within `loss` of the face.
    """

    chance: Any
    stretch: Any
    loss: Any


class StepTables:
    """Makes the tables of `walk_boxes` for any patch of the `grid` whose boxes are among the `models`."""

    def __init__(self, grid: CellGrid, models: Mapping[int, Separable]) -> None:
        self._grid = grid
        self._models = models
        self._steps = {
            number: _BoxStep.of(model, np.ptp(grid.cells[number], axis=0)) for number, model in models.items()
        }

    def __call__(self, corner: Integers) -> tuple[Floats, float]:
        """Return the tables (3, octants, RECORD) of the patch whose first cell is `corner`, and the unit of their time.

        The rows of a box that is not in the domain are zero.
        """
        tables = np.zeros((3, _HALVES, _HALVES, _HALVES, RECORD))
        for place in np.ndindex(2, 2, 2):
            number = int(self._grid.number_at(corner + place))
            if number < 0:
                continue
            step = self._steps[number]
            octants = tables[:, *(slice(2 * k, 2 * k + 2) for k in place)]
            octants[_NOISE, ..., _CHOLESKY] = step.cholesky
            octants[_NOISE, ..., _TIME] = step.time
            octants[_NOISE, ..., _DECAY] = step.decay
            octants[_MOTION, ..., _DRIFT : _DRIFT + 3] = step.drift
            for axis, end in np.ndindex(3, 2):
                face = self._face(number, axis, end, within_patch=place[axis] != end)
                beside_face = np.moveaxis(octants, 1 + axis, 1)[:, end]
                beside_face[_MOTION, ..., _STRETCH + axis] = face.stretch
                beside_face[_FACES, ..., _CHANCE + axis] = face.chance
                beside_face[_FACES, ..., _LOSS + axis] = face.loss
        unit = tables[_NOISE, ..., _TIME].max()
        tables[_NOISE, ..., _TIME] /= unit
        return tables.reshape(3, -1, RECORD).astype(np.float32), unit

    def _face(self, number: int, axis: int, end: int, within_patch: bool) -> _Face:
        """Return the rule at the lower (`end` = 0) or the upper face of a box, across one axis.

        `number` is that of the box, and `within_patch` says whether the face lies inside the patch.
        """
        step = self._steps[number]
        model = self._models[number]
        line = model.axes[axis]
        neighbour = self._grid.neighbours[number, axis, end]
        if neighbour >= 0 and within_patch:
            # As many walks then pass one way as the other, if their density is uniform.
            beyond = self._steps[neighbour]
            chance = min(beyond.flows[axis] / step.flows[axis], 1)
            return _Face(chance=chance, stretch=beyond.deviations[axis] / step.deviations[axis], loss=0.0)
        if line.ends[end]:
            mark = _RIM if neighbour >= 0 else _DIRICHLET
            return _Face(chance=mark, stretch=0.0, loss=SHIFT * step.deviations[axis])
        # By Tanaka's formula, a Robin wall takes 2 kappa depth / a from log Y.
        kappa = max(model.robin[axis, end], 0)
        return _Face(chance=0.0, stretch=0.0, loss=2 * kappa * line.width / line.diffusion)


class _Move(NamedTuple):
    """A step along one axis: the new `position`, whether the walk `ends`, and what is `lost` from log Y.

    `exit` is this coordinate of the point where the walk leaves the patch, should it end along any axis.
    """

    position: Lanes
    exit: Lanes
    ends: Lanes
    on_rim: Lanes
    lost: Lanes


@inline
def _half(x: Lanes) -> Lanes:
    """Return the number of the half box, from 0 to 3, that holds the coordinate x."""
    return convert(lanes.minimum(lanes.maximum(2 * x, 0), _HALVES - 0.5), np.int32)


@inline
def _move(x: Lanes, change: Lanes, face: _Face, uniform: Lanes) -> _Move:
    """Apply the rule of the nearer `face` to the step from x to x + `change`. The `uniform` decides if it passes."""
    half = _half(x)
    level = convert((half + 1) >> 1, np.float32)
    outward = convert(2 * (half & 1) - 1, np.float32)
    depth = outward * (x + lanes.minimum(lanes.maximum(change, -_LONGEST_MOVE), _LONGEST_MOVE) - level)
    ends = (face.chance < 0) & (depth + face.loss > 0)
    if_crossing = where(uniform <= face.chance, lanes.minimum(depth * face.stretch, _LONGEST_MOVE), 0 - depth)
    new_depth = where(depth > 0, if_crossing, depth)
    return _Move(
        position=level + outward * new_depth,
        exit=where(ends, level, level + outward * lanes.minimum(depth, 0)),
        ends=ends,
        on_rim=ends & (face.chance == _RIM),
        lost=where((depth > 0) & (face.chance >= 0), face.loss * depth, 0),
    )


@inline
def _add_to_hats(tally: Floats, x: float, y: float, z: float, amount: float) -> None:
    """Share `amount` trilinearly among the eight nodes round (x, y, z), which counts in intervals of the lattice."""
    last_cell = len(tally) - 2
    cell_x = min(int(x), last_cell)
    cell_y = min(int(y), last_cell)
    cell_z = min(int(z), last_cell)
    for i in range(2):
        for j in range(2):
            for k in range(2):
                hat_x = 1 - abs(cell_x + i - x)
                hat_y = 1 - abs(cell_y + j - y)
                hat_z = 1 - abs(cell_z + k - z)
                tally[cell_x + i, cell_y + j, cell_z + k] += amount * hat_x * hat_y * hat_z


@kernel("i8(f4[:, :, ::1], f8[:, ::1], i8[::1], u8, i8, i8, f8[:, :, :, ::1], f8[:, :, :, ::1])")
def walk_boxes(
    tables: Floats, starts: Floats, streams: Integers, seed: int, walks: int, limit: int, times: Floats, exits: Floats
) -> int:
    """Make at least `walks` walks from each of the `starts` (n, 3), on the random `streams` (n) of those.

    `times` and `exits` (n, m, m, m) are even lattices over the patch, and must be zero. Each node of `times` gets
    E[int Y dt] over the time when it is the nearest, in the unit of the `tables`. Each node of `exits` gets
    E[Y phi(X)] at the exit through the rim, for its hat function phi.

    Returns the number of steps, or -1 as soon as those from one start are over the `limit`.
    """
    rows = lanes.scratch(WIDTH, np.int32)
    spill = lanes.scratch(_SPILL, np.float32)
    nodes_across = times.shape[1]
    intervals = (nodes_across - 1) / 2  # of the lattice, in one box
    total_steps = 0
    for start in range(len(starts)):
        generator = random.first_state(seed, np.uint64(streams[start]), np.uint64(0))
        node_times = times[start].reshape(-1)
        start_x = np.float32(starts[start, 0])
        start_y = np.float32(starts[start, 1])
        start_z = np.float32(starts[start, 2])
        x = last_x = lanes.spread(start_x)
        y = last_y = lanes.spread(start_y)
        z = last_z = lanes.spread(start_z)
        log_weight = lanes.spread(np.float32(0))
        alive = 2**WIDTH - 1  # one bit for each lane
        started = WIDTH
        steps = 0
        while alive:
            steps += lanes.count_bits(alive)
            if steps > limit:
                return -1

            # Look up each walk's octant.
            store(rows, 0, _HALVES * _HALVES * _half(x) + _HALVES * _half(y) + _half(z))
            s11, s21, s22, s31, s32, s33, time, decay = lanes.load_records(tables[_NOISE], rows, 0)
            b1, b2, b3, stretch_x, stretch_y, stretch_z, _, _ = lanes.load_records(tables[_MOTION], rows, 0)
            chance_x, chance_y, chance_z, loss_x, loss_y, loss_z, _, _ = lanes.load_records(tables[_FACES], rows, 0)

            # Take the step, and apply the nearer face along each axis.
            w1, w2, generator = random.normals(generator)
            w3, _, generator = random.normals(generator)
            word, generator = random.advance(generator)
            uniform = random.uniform(word)
            midway_weight = elementary.exp(log_weight + 0.5 * decay)
            along_x = _move(x, b1 + s11 * w1, _Face(chance_x, stretch_x, loss_x), uniform)
            along_y = _move(y, b2 + s21 * w1 + s22 * w2, _Face(chance_y, stretch_y, loss_y), uniform)
            along_z = _move(z, b3 + s31 * w1 + s32 * w2 + s33 * w3, _Face(chance_z, stretch_z, loss_z), uniform)
            log_weight += decay - along_x.lost - along_y.lost - along_z.lost

            # Tally the step's time at the node nearest to where it began, and any exit through the rim.
            node_xy = lanes.nearest(x * intervals) * nodes_across + lanes.nearest(y * intervals)
            store(rows, 0, convert(node_xy * nodes_across + lanes.nearest(z * intervals), np.int32))
            store(spill, _EXIT_X, along_x.exit * intervals)
            store(spill, _EXIT_Y, along_y.exit * intervals)
            store(spill, _EXIT_Z, along_z.exit * intervals)
            store(spill, _WEIGHT, midway_weight)
            store(spill, _WEIGHTED_TIME, midway_weight * time)
            leaving = lanes.bits(along_x.on_rim | along_y.on_rim | along_z.on_rim)
            for lane in range(WIDTH):
                if alive >> lane & 1:
                    node_times[rows[lane]] += spill[_WEIGHTED_TIME + lane]
                    if leaving >> lane & 1:
                        exit_x = spill[_EXIT_X + lane]
                        exit_y = spill[_EXIT_Y + lane]
                        exit_z = spill[_EXIT_Z + lane]
                        _add_to_hats(exits[start], exit_x, exit_y, exit_z, spill[_WEIGHT + lane])

            # A step across an edge may have landed in a box that is not in the domain. Such a walk goes back.
            in_hole = time == 0
            next_x = where(in_hole, last_x, along_x.position)
            next_y = where(in_hole, last_y, along_y.position)
            next_z = where(in_hole, last_z, along_z.position)
            last_x, last_y, last_z = x, y, z

            # A lane whose walk has ended begins a new one at the start, until there are enough.
            ended = along_x.ends | along_y.ends | along_z.ends | (log_weight < FADED)
            x = where(ended, start_x, next_x)
            y = where(ended, start_y, next_y)
            z = where(ended, start_z, next_z)
            log_weight = where(ended, 0, log_weight)
            if started < walks:
                started += lanes.count_bits(lanes.bits(ended))
            else:
                alive &= ~lanes.bits(ended)

        node_exits = exits[start].reshape(-1)
        for node in range(len(node_times)):
            node_times[node] /= started
            node_exits[node] /= started
        total_steps += steps
    return total_steps
