"""Running a routine through a sequence of times: on the interpreter, or in NumPy if it calls a Python function."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numba import b1, f8, i8, types, u4

from solvers.arrays import Floats, Integers, Mask
from solvers.expressions.expression import Program, linearise
from solvers.expressions.registers import Assembler, interpreter
from solvers.kernels import lanes, random
from solvers.kernels.jit import Kernel, rename, subroutine
from solvers.kernels.lanes import WIDTH, load, spread, store
from solvers.models.sde.coupling import Routine

_TIME, _END, _STEP, _SPARE, _STATE = range(5)  # the first registers
_LONGEST, _CACHED = 128, 2**15  # samples in a block, and numbers in all the registers if that allows


@dataclass(frozen=True)
class Legs:
    """Leg k runs from `times[k]` to `times[k + 1]` in `steps[k]` coarse steps, and is `observed` at its end or not."""

    times: Floats
    steps: Integers
    observed: Mask


@dataclass(frozen=True)
class Randomness:
    """`states` are those of a generator for each path, and are moved on. Every increment is multiplied by `gain`.

    With `sums`, standard normals (runs, sources, paths), the unit increments of each run of `length` fine steps add
    up to the next of them, times the root of that length. `inputs` are each path's random parameters, by name.
    """

    states: Integers
    sums: Floats | None = None
    length: int = 1
    gain: float = 1.0
    inputs: Mapping[str, Floats] = field(default_factory=dict)


class Machine:
    """`factor` makes the routine's motions from independent sources. Its interpreter has at least these `operations`,
    so that machines can share one."""

    def __init__(self, routine: Routine, factor: Floats, operations: frozenset[str] = frozenset()) -> None:
        self.operations = operations
        self._routine, self._starts = routine, Program(list(routine.starts.values()))
        self.starts = np.array([each.constant for each in routine.starts.values()], dtype=float)  # NaN if random
        self._factor: Floats = np.zeros((len(factor) + routine.spare, factor.shape[1] + routine.spare))
        self._factor[: len(factor), : factor.shape[1]] = factor
        self._factor[len(factor) :, factor.shape[1] :] = np.eye(routine.spare)
        self.sources = self._factor.shape[1]
        self.kernel: Kernel | None = None
        if any(callable(each.leaf) for each in linearise([*routine.updates.values(), *routine.outputs])[0]):
            self._programs = Program(list(routine.updates.values())), Program(routine.outputs)
        else:
            self._assemble()

    def _assemble(self) -> None:
        routine, noise = self._routine, [name for each in self._routine.noise for name in each]
        outputs = {f"output {k}": each for k, each in enumerate(routine.outputs)}
        work = [f"work {k}" for k in range(2 * self.sources)]
        assembler = Assembler(["t", "end", "h", "spare", *routine.starts, *noise, *work, *outputs])
        setup, step = assembler.assemble(routine.updates, ["h"])
        timed = bool({"t", "end"} & assembler.read)
        observe = [row for part in assembler.assemble(outputs) for row in part]
        self._stride = int(np.clip(_CACHED // assembler.registers // WIDTH * WIDTH, 2 * WIDTH, _LONGEST))
        self._code = np.array([*setup, *step, *observe]) * [1, *[self._stride] * 4]
        # A vector that straddles two cache lines takes twice as long to load.
        room = np.zeros(assembler.registers * self._stride + 8)
        self._registers = room[-room.ctypes.data // 8 % 8 :][: len(room) - 8]
        self._registers.reshape(-1, self._stride)[list(assembler.constants.values())] = np.c_[list(assembler.constants)]
        mixed = self._factor.shape[0] != self.sources or (self._factor != np.eye(self.sources)).any()
        self._mixing = np.ascontiguousarray(np.argwhere(self._factor * mixed)), self._factor[self._factor * mixed != 0]
        counts = len(routine.starts), len(self._factor), self.sources, routine.split
        self._layout = self._stride, len(setup), len(setup) + len(step), int(timed), *counts
        self.operations |= assembler.operations
        self.kernel = _kernel(interpreter(self.operations))

    def positions(self, inputs: Mapping[str, Floats], count: int) -> Floats:
        """Where so many paths start, (variables, count padded to WIDTH), if they have these random inputs."""
        rows = [np.broadcast_to(each, count) for each in self._starts(inputs)]
        return np.pad(np.reshape(rows, (-1, count)), ((0, 0), (0, -count % WIDTH)), mode="edge")

    def run(self, legs: Legs, count: int, randomness: Randomness, positions: Floats | None = None) -> Floats:
        """The outputs of `count` paths at each observed time: (times, outputs, count).

        `positions` (variables, count padded to WIDTH) are where the paths are, and are moved on.
        """
        padded = count + -count % WIDTH
        values, sums = np.empty((legs.observed.sum(), len(self._routine.outputs), padded)), np.empty((0, padded))
        if randomness.sums is not None:
            sums = np.zeros((randomness.sums.size // count, padded))
            sums[:, :count] = randomness.sums.reshape(-1, count)
        if positions is None and randomness.inputs:
            positions = self.positions(randomness.inputs, count)
        if self.kernel is None:
            self._run_in_numpy(legs, randomness, sums, positions, values)
        else:
            self.kernel(
                *(self._code, self._registers, self._layout, *self._mixing, self.starts),
                *(legs.times, legs.steps, legs.observed, randomness.states, sums, randomness.length, randomness.gain),
                *(np.empty((0, 0)) if positions is None else positions, values),
            )
        return values[..., :count]

    def _run_in_numpy(
        self, legs: Legs, randomness: Randomness, sums: Floats, positions: Floats | None, values: Floats
    ) -> None:
        routine, shape = self._routine, (self.sources, values.shape[-1])
        rows = np.tile(self.starts[:, None], shape[1]) if positions is None else positions
        state: dict[str, Any] = dict(zip(routine.starts, rows, strict=True))
        generator, runs = np.random.default_rng(randomness.states[:, 0].tolist()), iter(sums.reshape(-1, *shape))
        left, remaining, observations = 0, np.zeros(shape), iter(values)
        for leg, steps in enumerate(legs.steps):
            times = np.linspace(legs.times[leg], legs.times[leg + 1], steps + 1)
            h = (times[-1] - times[0]) / max(steps, 1) / routine.split
            for time, end in pairwise(times):
                for names in routine.noise:
                    normals = generator.standard_normal(shape)
                    if len(sums):
                        if not left:
                            left, remaining = randomness.length, next(runs) * math.sqrt(randomness.length)
                        normals = remaining / left + math.sqrt(1 - 1 / left) * normals
                        left, remaining = left - 1, remaining - normals
                    state.update(zip(names, randomness.gain * math.sqrt(h) * self._factor @ normals, strict=True))
                state.update(
                    zip(routine.updates, self._programs[0](state | {"t": time, "end": end, "h": h}), strict=True)
                )
            if legs.observed[leg]:
                for row, found in zip(next(observations), self._programs[1](state | {"t": times[-1]}), strict=True):
                    row[:] = found
        randomness.states[:, 0] = generator.integers(2**32, size=random.STATE)
        if positions is not None:
            positions[:] = [state[name] for name in routine.starts]


@subroutine
def _fill(registers: Floats, at: int, value: float, width: int) -> None:
    for k in range(width // WIDTH):
        store(registers, at + k * WIDTH, spread(value))


@subroutine
def _combine(target: Floats, at: int, kept: float, source: Floats, start: int, weight: float, width: int) -> None:
    """A block of `target` becomes `kept` times itself, plus `weight` times a block of `source`."""
    for k in range(width // WIDTH):
        value = weight * load(source, start + k * WIDTH)
        store(target, at + k * WIDTH, value + kept * load(target, at + k * WIDTH) if kept else value)


@subroutine
def _draw(
    registers: Floats, at: int, spare: int, scale: float, words: Integers, first: int, row: int, width: int
) -> None:
    """Normals of the deviation `scale`, and as many standard ones to spare."""
    for k in range(width // WIDTH):
        one, other, following = random.normals(random.load_state(words, first + k * WIDTH, row))
        random.store_state(words, first + k * WIDTH, row, following)
        store(registers, at + k * WIDTH, lanes.convert(one, np.float64) * scale)
        store(registers, spare + k * WIDTH, lanes.convert(other, np.float64))


@cache
def _kernel(execute: Any) -> Kernel:
    def run_paths(
        code: Integers,
        registers: Floats,
        layout: Any,
        entries: Integers,
        weights: Floats,
        starts: Floats,
        times: Floats,
        steps: Integers,
        observed: Mask,
        states: Any,
        sums: Any,
        length: int,
        gain: float,
        positions: Any,
        values: Any,
    ) -> None:
        stride, step_code, observe_code, timed, variables, motions, sources, split = layout
        _, outputs, padded = values.shape
        words, given, carried, results = states.ravel(), sums.ravel(), positions.ravel(), values.ravel()
        state, spare, zero = _STATE * stride, _SPARE * stride, np.int64(0)
        noise = state + variables * stride
        normals = noise + split * motions * stride
        remaining = normals + sources * stride
        for first in range(0, padded, stride):
            width, drawn, row, left, written = min(stride, padded - first), 0, 0, 0, 0
            for k in range(variables):
                if len(carried):
                    _combine(registers, state + k * stride, 0.0, carried, k * padded + first, 1.0, width)
                else:
                    _fill(registers, state + k * stride, starts[k], width)
            for leg in range(len(steps)):
                h = (times[leg + 1] - times[leg]) / (steps[leg] * split)
                scale = gain * math.sqrt(h)
                _fill(registers, _STEP * stride, h, width)
                execute(code, zero, step_code, registers, width)
                for coarse in range(steps[leg]):
                    for part in range(split):
                        increments = noise + part * motions * stride
                        left = length if len(given) and not left else left
                        for j in range(sources):
                            at, rest = (normals if len(weights) else increments) + j * stride, remaining + j * stride
                            size = 1.0 if left else scale
                            if left != 1:
                                if drawn % 2:
                                    _combine(registers, at, 0.0, registers, spare, size, width)
                                else:
                                    _draw(registers, at, spare, size, words, first, states.shape[1], width)
                                drawn += 1
                            if left == length:
                                _combine(registers, rest, 0.0, given, row * padded + first, math.sqrt(left), width)
                                row += 1
                            if left:  # the next step of a Brownian bridge to the rest of the run's sum
                                _combine(registers, at, math.sqrt(1 - 1 / left), registers, rest, 1 / left, width)
                                _combine(registers, rest, 1.0, registers, at, -1.0, width)
                                _combine(registers, at, 0.0, registers, at, scale, width)
                        left = max(left - 1, 0)
                        for k in range(len(weights)):
                            kept = 1.0 if k and entries[k, 0] == entries[k - 1, 0] else 0.0
                            at, source = increments + entries[k, 0] * stride, normals + entries[k, 1] * stride
                            _combine(registers, at, kept, registers, source, weights[k], width)
                    if timed:
                        _fill(registers, _TIME * stride, times[leg] + coarse * split * h, width)
                        _fill(registers, _END * stride, times[leg + 1] - (steps[leg] - coarse - 1) * split * h, width)
                    execute(code, step_code, observe_code, registers, width)
                if observed[leg]:
                    _fill(registers, _TIME * stride, times[leg + 1], width)
                    execute(code, observe_code, len(code), registers, width)
                    for k in range(outputs):
                        source = remaining + (sources + k) * stride
                        _combine(results, written * padded + first, 0.0, registers, source, 1.0, width)
                        written += 1
            for k in range(variables if len(carried) else 0):
                _combine(carried, k * padded + first, 0.0, registers, state + k * stride, 1.0, width)

    program = i8[:, ::1], f8[::1], types.UniTuple(i8, 8), i8[:, ::1], f8[::1], f8[::1]
    journey = f8[::1], i8[::1], b1[::1], u4[:, ::1], f8[:, ::1], i8, f8, f8[:, ::1], f8[:, :, ::1]
    return Kernel(rename(run_paths, execute.py_func.__qualname__), (*program, *journey))
