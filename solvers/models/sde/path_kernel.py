"""The compiled loop that takes paths through their time steps: it draws the noise, and has an interpreter do the rest.

Paths are run a *block* at a time. A *register* holds one number for each path of the block, and all registers lie end
to end in one array. A register is addressed by its offset in that array. `width` is always the number of paths in the
present block, which is a multiple of WIDTH.

The *motions* are the SDE's Brownian motions, which are combinations of independent ones, the *sources*. *Mixing* is the
sparse matrix that combines them. A *leg* is an interval of time that is crossed in equal steps. Each coarse step holds
`split` fine ones. A *run* is some consecutive fine steps whose *unit increments*, those of variance 1, must have a
given sum. That is how Sobol' points shape a path.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import b1, f8, i8, types, u4

from solvers.arrays import Floats, Integers, Mask
from solvers.kernels import lanes, random
from solvers.kernels.jit import Kernel, inline, rename, subroutine
from solvers.kernels.lanes import WIDTH, load, spread, store


class Layout(NamedTuple):
    """The sizes of a routine, and where its code and its registers are."""

    stride: int  # the length of a register, and so the most paths in a block
    variables: int
    motions: int  # including those that only supply exponential variates
    sources: int
    split: int  # the fine steps in a coarse one
    uses_time: int  # 1 if the step's code reads t or end, and else 0

    # The code has three sections. The first, from row 0, computes what depends on h alone.
    step_code: int  # the first row of the code for one coarse step
    output_code: int  # the first row of the code for the outputs

    # The offsets of single registers.
    time: int
    end: int
    step: int
    spare: int  # normals are made in pairs, and the second waits here

    # The offsets of the first of several registers.
    state: int  # one for each variable
    increments: int  # one for each motion, for each fine step in turn
    unmixed: int  # one for each source: its increment, if the motions are not just the sources
    remaining: int  # one for each source: what is left of the sum that a run of unit increments must have
    outputs: int  # one for each output


@subroutine
def _fill(registers: Floats, at: int, value: float, width: int) -> None:
    """Set the register `at` to one value for all the paths of the block."""
    for k in range(width // WIDTH):
        store(registers, at + k * WIDTH, spread(value))


@subroutine
def _combine(target: Floats, at: int, kept: float, source: Floats, start: int, weight: float, width: int) -> None:
    """Set target[at:] = kept * target[at:] + weight * source[start:]. If `kept` is zero, the target is not read."""
    for k in range(width // WIDTH):
        value = weight * load(source, start + k * WIDTH)
        store(target, at + k * WIDTH, value + kept * load(target, at + k * WIDTH) if kept else value)


@inline
def _copy(target: Floats, at: int, source: Floats, start: int, width: int) -> None:
    _combine(target, at, 0.0, source, start, 1.0, width)


class _Generators(NamedTuple):
    """The random states of a block: the columns from `first` on of the flattened `words`, with rows of that length."""

    words: Any
    first: int
    row_length: int


@subroutine
def _draw_pair(registers: Floats, at: int, spare: int, deviation: float, generators: _Generators, width: int) -> None:
    """Fill the register `at` with normals of this deviation, and the register `spare` with standard ones."""
    words, first, row_length = generators
    for k in range(width // WIDTH):
        one, other, following = random.normals(random.load_state(words, first + k * WIDTH, row_length))
        random.store_state(words, first + k * WIDTH, row_length, following)
        store(registers, at + k * WIDTH, lanes.convert(one, np.float64) * deviation)
        store(registers, spare + k * WIDTH, lanes.convert(other, np.float64))


@inline
def _draw(
    registers: Floats, at: int, spare: int, deviation: float, generators: _Generators, drawn: int, width: int
) -> None:
    """Fill the register `at` with normals of this deviation, when each path has `drawn` so many normals before."""
    if drawn % 2:
        _combine(registers, at, 0.0, registers, spare, deviation, width)
    else:
        _draw_pair(registers, at, spare, deviation, generators, width)


@inline
def _bridge_step(registers: Floats, at: int, remaining: int, left: int, deviation: float, width: int) -> None:
    """Turn the standard normal Z in the register `at` into the next increment of a Brownian bridge.

    If the `left` unit increments of a run must add up to the R in the register `remaining`, the next one is
    R / left + sqrt(1 - 1 / left) Z. It is taken off R, and then scaled by `deviation`.
    """
    _combine(registers, at, math.sqrt(1 - 1 / left), registers, remaining, 1 / left, width)
    _combine(registers, remaining, 1.0, registers, at, -1.0, width)
    _combine(registers, at, 0.0, registers, at, deviation, width)


@inline
def _mix(registers: Floats, at: int, unmixed: int, stride: int, entries: Integers, weights: Floats, width: int) -> None:
    """Set the motions' increments, from the register `at` on, to a sparse matrix times those of the sources.

    The matrix has the `weights` at the `entries` (motion, source), which are sorted by motion.
    """
    for k in range(len(weights)):
        motion = entries[k, 0]
        source = entries[k, 1]
        kept = 1.0 if k > 0 and motion == entries[k - 1, 0] else 0.0
        _combine(registers, at + motion * stride, kept, registers, unmixed + source * stride, weights[k], width)


@cache
def path_kernel(execute: Any) -> Kernel:
    """Return the kernel that runs paths with the interpreter `execute`.

    `execute(code, first, stop, registers, width)` applies the rows of `code` from `first` up to `stop` to a block.
    """

    def run_paths(
        code: Integers,
        registers: Floats,
        layout: Layout,
        mixing_entries: Integers,
        mixing_weights: Floats,
        starts: Floats,
        times: Floats,
        steps: Integers,
        observed: Mask,
        states: Any,
        sums: Any,
        run_length: int,
        gain: float,
        positions: Any,
        values: Any,
    ) -> None:
        """Take paths through their legs, and write the outputs to `values` (observed times, outputs, paths).

        Leg k runs from `times[k]` to `times[k + 1]` in `steps[k]` coarse steps, and gives outputs if `observed[k]`. The
        paths start from `positions` (variables, paths), which are moved on, or from `starts` if that is empty. The
        mixing is empty if the motions are just the sources. `states` has a column for each path's generator. `sums` is
        empty, or has standard normals (runs * sources, paths): the unit increments of a run of `run_length` fine steps
        add up to sqrt(run_length) times its entry. `gain` multiplies every increment.
        """
        _, outputs, paths = values.shape
        stride = layout.stride
        words = states.ravel()
        flat_sums = sums.ravel()
        flat_positions = positions.ravel()
        flat_values = values.ravel()
        zero = np.int64(0)  # a literal 0 would make numba compile each callee once more

        for first in range(0, paths, stride):
            width = min(stride, paths - first)
            generators = _Generators(words, first, states.shape[1])
            drawn: Any = zero  # the normals that each path has drawn
            left: Any = zero  # the fine steps that are left of the present run
            sums_read = 0
            values_written = 0

            for k in range(layout.variables):
                if len(flat_positions):
                    _copy(registers, layout.state + k * stride, flat_positions, k * paths + first, width)
                else:
                    _fill(registers, layout.state + k * stride, starts[k], width)

            for leg in range(len(steps)):
                h = (times[leg + 1] - times[leg]) / (steps[leg] * layout.split)
                deviation = gain * math.sqrt(h)
                _fill(registers, layout.step, h, width)
                execute(code, zero, layout.step_code, registers, width)

                for coarse in range(steps[leg]):
                    for fine in range(layout.split):
                        increments = layout.increments + fine * layout.motions * stride
                        target = layout.unmixed if len(mixing_weights) else increments
                        if not len(flat_sums):
                            for j in range(layout.sources):
                                _draw(registers, target + j * stride, layout.spare, deviation, generators, drawn, width)
                                drawn += 1
                        else:
                            if left == 0:  # a run begins, and its unit increments must add up to these
                                left = run_length
                                for j in range(layout.sources):
                                    at = layout.remaining + j * stride
                                    row = sums_read * paths + first
                                    _combine(registers, at, 0.0, flat_sums, row, math.sqrt(run_length), width)
                                    sums_read += 1
                            for j in range(layout.sources):
                                at = target + j * stride
                                if left > 1:  # the sum fixes the last increment
                                    _draw(registers, at, layout.spare, 1.0, generators, drawn, width)
                                    drawn += 1
                                _bridge_step(registers, at, layout.remaining + j * stride, left, deviation, width)
                            left -= 1
                        _mix(registers, increments, layout.unmixed, stride, mixing_entries, mixing_weights, width)

                    if layout.uses_time:
                        steps_to_come = steps[leg] - coarse - 1
                        _fill(registers, layout.time, times[leg] + coarse * layout.split * h, width)
                        _fill(registers, layout.end, times[leg + 1] - steps_to_come * layout.split * h, width)
                    execute(code, layout.step_code, layout.output_code, registers, width)

                if observed[leg]:
                    _fill(registers, layout.time, times[leg + 1], width)
                    execute(code, layout.output_code, len(code), registers, width)
                    for k in range(outputs):
                        _copy(
                            flat_values, values_written * paths + first, registers, layout.outputs + k * stride, width
                        )
                        values_written += 1

            if len(flat_positions):
                for k in range(layout.variables):
                    _copy(flat_positions, k * paths + first, registers, layout.state + k * stride, width)

    signature = (
        i8[:, ::1],  # code
        f8[::1],  # registers
        types.NamedUniTuple(i8, len(Layout._fields), Layout),
        i8[:, ::1],  # mixing_entries
        f8[::1],  # mixing_weights
        f8[::1],  # starts
        f8[::1],  # times
        i8[::1],  # steps
        b1[::1],  # observed
        u4[:, ::1],  # states
        f8[:, ::1],  # sums
        i8,  # run_length
        f8,  # gain
        f8[:, ::1],  # positions
        f8[:, :, ::1],  # values
    )
    return Kernel(rename(run_paths, execute.py_func.__qualname__), signature)
