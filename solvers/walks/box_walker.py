"""Walks on a patch of 2 x 2 x 2 boxes, many to each vector instruction. They find its Green's function and exit law.

Positions count in boxes from the patch's corner, and each box has constant coefficients and its own time step. At a
face between two boxes a walk passes or is mirrored, with the chance that keeps the flux continuous. The rounds mend
whatever the walks get wrong, so the steps are long and all is in single precision.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.hexahedra.separable import Separable
from solvers.geometry.cells import CellGrid
from solvers.kernels import elementary, lanes, random
from solvers.kernels.jit import inline, kernel
from solvers.kernels.lanes import RECORD, WIDTH, Lanes, convert, store, where
from solvers.walks.euler import SHIFT
from solvers.walks.patch_walker import FADED

_STEP = 0.25  # of a box, the largest deviation of a step
_LONGEST_MOVE = 0.499  # so that a step meets only the nearer face along each axis
_DIRICHLET, _RIM = -1.0, -2.0  # in place of the chance to pass
_SPILL = 5 * WIDTH


class StepTables:
    """Three records for each eighth of each box of a patch, from the `models` of the boxes.

    The first has the Cholesky factor of a step's covariance, its time, and c times that. The second has the drift, and
    what scales a move beyond the nearer face along each axis. The third has the chance to pass that face, and the loss
    of log Y for each unit of depth in a reflection; or a mark, and how far before the face the walk ends.
    """

    def __init__(self, grid: CellGrid, models: Mapping[int, Separable]) -> None:
        self._grid, self._records, self._flows = grid, dict[int, Floats](), dict[int, Floats]()
        for number, model in models.items():
            widths, speeds = np.ptp(grid.cells[number], axis=0), np.array([each.speed for each in model.axes])
            a, c = model.a / widths / widths[:, None], min(model.c, 0)
            time = 1 / max(2 * a.diagonal().max() / _STEP**2, np.abs(speeds / widths).max() / _STEP, -2 * c)
            deviations, records = np.sqrt(2 * time * a.diagonal()), np.zeros((3, RECORD))
            records[0] = *np.linalg.cholesky(2 * time * a)[np.tril_indices(3)], time, c * time
            records[1, :6] = *(speeds / widths * time), *deviations
            self._records[number], self._flows[number] = records, widths.prod() * deviations / time
        self._models = models

    def __call__(self, corner: Integers) -> tuple[Floats, float]:
        """(3, 64, RECORD) for the patch from this cell on; and the unit of their times."""
        grid, tables = self._grid, np.zeros((3, 4, 4, 4, RECORD))
        for place in np.argwhere(np.ones((2, 2, 2))):
            if (number := int(grid.number_at(corner + place))) < 0:
                continue
            own, model, deviations = (
                tables[:, *(slice(2 * k, 2 * k + 2) for k in place)],
                self._models[number],
                self._records[number][1, 3:6],
            )
            own[:] = self._records[number][:, None, None, None]
            for axis, end in np.ndindex(3, 2):
                beyond, half, line = (
                    grid.neighbours[number, axis, end],
                    np.moveaxis(own, 1 + axis, 1)[:, end],
                    model.axes[axis],
                )
                if beyond >= 0 and place[axis] != end:
                    half[1, ..., 3 + axis] = self._records[beyond][1, 3 + axis] / deviations[axis]
                    rule: Any = np.minimum(self._flows[beyond][axis] / self._flows[number][axis], 1), 0.0
                elif line.ends[end]:
                    rule = _RIM if beyond >= 0 else _DIRICHLET, SHIFT * deviations[axis]
                else:
                    rule = 0.0, 2 * np.maximum(model.robin[axis, end], 0) * line.width / line.diffusion
                half[2, ..., axis], half[2, ..., 3 + axis] = rule
        unit = tables[0, ..., 6].max()
        tables[0, ..., 6] /= unit
        return tables.reshape(3, -1, RECORD).astype(np.float32), unit


@inline
def _half(x: Lanes) -> Lanes:
    return convert(lanes.minimum(lanes.maximum(2 * x, 0), 3.5), np.int32)


@inline
def _moved(x: Lanes, move: Lanes, scale: Lanes, chance: Lanes, loss: Lanes, uniform: Lanes) -> tuple[Lanes, ...]:
    """Along one axis: where the walk goes; where it would leave the patch; whether it ends; and the loss of log Y."""
    half = _half(x)
    face, outward = convert((half + 1) >> 1, np.float32), convert(2 * (half & 1) - 1, np.float32)
    depth = outward * (x + lanes.minimum(lanes.maximum(move, -_LONGEST_MOVE), _LONGEST_MOVE) - face)
    ends, passes = (chance < 0) & (depth + loss > 0), uniform <= chance
    beyond = where(depth > 0, where(passes, lanes.minimum(depth * scale, _LONGEST_MOVE), 0 - depth), depth)
    lost = where((depth > 0) & (chance >= 0), loss * depth, 0)
    return face + outward * beyond, where(ends, face, face + outward * lanes.minimum(depth, 0)), ends, lost


@inline
def _add_to_hats(tally: Floats, x: Any, y: Any, z: Any, amount: Any) -> None:
    last = len(tally) - 2
    i, j, k = min(int(x), last), min(int(y), last), min(int(z), last)
    for a in range(2):
        for b in range(2):
            for c in range(2):
                tally[i + a, j + b, k + c] += (
                    amount * (1 - abs(i + a - x)) * (1 - abs(j + b - y)) * (1 - abs(k + c - z))
                )


@kernel("i8(f4[:, :, ::1], f8[:, ::1], i8[::1], u8, i8, i8, f8[:, :, :, ::1], f8[:, :, :, ::1])")
def walk_boxes(
    tables: Floats, starts: Floats, streams: Integers, seed: int, walks: int, limit: int, times: Floats, exits: Floats
) -> int:
    """At least `walks` walks from each of the `starts`, each on its own stream. Returns the steps, or -1 as soon as
    those from one start are over the `limit`.

    `times` and `exits` have an even lattice over the patch for each start. They get E[int Y dt] near each of its nodes,
    and E[Y phi(X)] at the exit for their hat functions phi.
    """
    rows, spill, total = lanes.scratch(WIDTH, np.int32), lanes.scratch(_SPILL, np.float32), 0
    size, intervals = times.shape[1], (times.shape[1] - 1) / 2
    for start in range(len(starts)):
        state, near = random.first_state(seed, np.uint64(streams[start]), np.uint64(0)), times[start].reshape(-1)
        x0, y0, z0 = np.float32(starts[start, 0]), np.float32(starts[start, 1]), np.float32(starts[start, 2])
        x, y, z, log_weight = lanes.spread(x0), lanes.spread(y0), lanes.spread(z0), lanes.spread(np.float32(0))
        last_x, last_y, last_z, alive, started, steps = x, y, z, 2**WIDTH - 1, WIDTH, 0
        while alive:
            steps += lanes.count_bits(alive)
            if steps > limit:
                return -1
            store(rows, 0, 16 * _half(x) + 4 * _half(y) + _half(z))
            s11, s21, s22, s31, s32, s33, time, decay = lanes.load_records(tables[0], rows, 0)
            b1, b2, b3, scale_x, scale_y, scale_z, _, _ = lanes.load_records(tables[1], rows, 0)
            pass_x, pass_y, pass_z, loss_x, loss_y, loss_z, _, _ = lanes.load_records(tables[2], rows, 0)
            first, second, state = random.normals(state)
            third, _, state = random.normals(state)
            word, state = random.advance(state)
            uniform, weight = random.uniform(word), elementary.exp(log_weight + 0.5 * decay)
            x1, exit_x, ends_x, lost_x = _moved(x, b1 + s11 * first, scale_x, pass_x, loss_x, uniform)
            y1, exit_y, ends_y, lost_y = _moved(y, b2 + s21 * first + s22 * second, scale_y, pass_y, loss_y, uniform)
            z1, exit_z, ends_z, lost_z = _moved(
                z, b3 + s31 * first + s32 * second + s33 * third, scale_z, pass_z, loss_z, uniform
            )
            log_weight += decay - lost_x - lost_y - lost_z

            nearest = lanes.nearest(x * intervals) * size + lanes.nearest(y * intervals)
            store(rows, 0, convert(nearest * size + lanes.nearest(z * intervals), np.int32))
            store(spill, 0, exit_x * intervals)
            store(spill, WIDTH, exit_y * intervals)
            store(spill, 2 * WIDTH, exit_z * intervals)
            store(spill, 3 * WIDTH, weight)
            store(spill, 4 * WIDTH, weight * time)
            leaving = lanes.bits(
                (ends_x & (pass_x == _RIM)) | (ends_y & (pass_y == _RIM)) | (ends_z & (pass_z == _RIM))
            )
            for k in range(WIDTH):
                if alive >> k & 1:
                    near[rows[k]] += spill[4 * WIDTH + k]
                    if leaving >> k & 1:
                        _add_to_hats(
                            exits[start], spill[k], spill[WIDTH + k], spill[2 * WIDTH + k], spill[3 * WIDTH + k]
                        )

            ended, in_hole = ends_x | ends_y | ends_z | (log_weight < FADED), time == 0  # by a step across an edge
            x1, y1, z1 = where(in_hole, last_x, x1), where(in_hole, last_y, y1), where(in_hole, last_z, z1)
            last_x, last_y, last_z = x, y, z
            x, y, z, log_weight = (
                where(ended, x0, x1),
                where(ended, y0, y1),
                where(ended, z0, z1),
                where(ended, 0, log_weight),
            )
            if started < walks:
                started += lanes.count_bits(lanes.bits(ended))
            else:
                alive &= ~lanes.bits(ended)
        for node in range(len(near)):
            near[node] /= started
            exits[start].reshape(-1)[node] /= started
        total += steps
    return total
