"""Running a routine for many paths: on the compiled interpreter, or in NumPy if it calls a Python function.

Arrays with a column for each path are *padded* to a multiple of WIDTH columns, as the kernel works on whole vectors.

A *routine* is one coarse time step of all the variables of a sample, as expressions; it may hold several fine steps.
The *motions* are the SDE's Brownian motions, which are combinations of independent ones, the *sources*. *Spare* motions
only supply further random numbers. A *run* of the noise is some consecutive fine steps whose increments have a given
sum.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.expressions.expression import Program, linearise
from solvers.expressions.registers import Assembler, interpreter
from solvers.kernels import random
from solvers.kernels.jit import Kernel
from solvers.kernels.lanes import WIDTH
from solvers.models.sde.coupling import Routine
from solvers.models.sde.path_kernel import Layout, path_kernel

_CACHE_LINE = 64  # bytes


@dataclass(frozen=True)
class _BlockSize:
    """How many paths the interpreter runs together. This affects only the speed, and was chosen by trial."""

    least: int = 2 * WIDTH  # the paths of a block share the cost of decoding each instruction
    most: int = 128
    cached_numbers: int = 2**15  # within those limits, all the registers hold so many, to stay in the processor's cache

    def for_registers(self, registers: int) -> int:
        whole_vectors = self.cached_numbers // registers // WIDTH
        return min(max(whole_vectors * WIDTH, self.least), self.most)


_BLOCK_SIZE = _BlockSize()


@dataclass(frozen=True)
class Legs:
    """The time steps of a path.

    Leg k runs from `times[k]` to `times[k + 1]` in `steps[k]` equal coarse steps. The outputs are taken at its end if
    `observed[k]` is true.
    """

    times: Floats
    steps: Integers
    observed: Mask

    def refined(self, factor: int) -> "Legs":
        """Return the same legs with `factor` times as many steps."""
        return replace(self, steps=self.steps * factor)


@dataclass(frozen=True)
class Randomness:
    """The random input of some paths.

    Attributes:
        states: The state of each path's generator, as a column. A run moves them on.
        sums: Standard normals (runs, sources, paths) that fix the coarse shape of the noise, or None. The unit
            increments of each source over run k add up to sqrt(run_length) times `sums[k]`.
        run_length: The number of fine steps in each of those runs.
        gain: A factor for every increment.
        inputs: Each path's random parameters, by name.
    """

    states: Integers
    sums: Floats | None = None
    run_length: int = 1
    gain: float = 1.0
    inputs: Mapping[str, Floats] = field(default_factory=dict)


class Machine:
    """Runs a routine whose motions are `factor`, (motions, sources), times independent sources.

    The interpreter gets at least the given `operations`, so that several machines can share one compiled kernel.

    Attributes:
        sources: The number of normals that a fine step takes, including those of the spare motions.
        kernel: What has to be compiled, or None if the routine runs in NumPy.
        operations: Those that the interpreter must have.
    """

    def __init__(self, routine: Routine, factor: Floats, operations: frozenset[str] = frozenset()) -> None:
        self._routine = routine
        self._starts = Program(list(routine.starts.values()))
        factor = _with_spare_motions(factor, routine.spare)
        self.sources = factor.shape[1]
        self.kernel: Kernel | None = None
        self.operations = operations
        self._runner: _CompiledRunner | _NumPyRunner
        if _calls_python(routine):
            self._runner = _NumPyRunner(routine, factor)
        else:
            self._runner = _CompiledRunner(routine, factor, operations)
            self.kernel = self._runner.kernel
            self.operations = self._runner.operations

    def positions(self, inputs: Mapping[str, Floats], count: int) -> Floats:
        """Return the first values, (variables, padded count), of `count` paths with these random parameters."""
        rows = np.reshape([np.broadcast_to(start, count) for start in self._starts(inputs)], (-1, count))
        return np.pad(rows, ((0, 0), (0, -count % WIDTH)), mode="edge")

    def run(self, legs: Legs, count: int, randomness: Randomness, positions: Floats | None = None) -> Floats:
        """Return the outputs of `count` paths at each observed time, (times, outputs, count).

        If `positions` (variables, padded count) are given, the paths start from them, and they are moved on in place.
        """
        padded = count + -count % WIDTH
        if randomness.sums is None:
            sums = np.empty((0, padded))
        else:
            sums = np.zeros((randomness.sums.size // count, padded))
            sums[:, :count] = randomness.sums.reshape(-1, count)
        if positions is None and randomness.inputs:
            positions = self.positions(randomness.inputs, count)
        values = np.empty((legs.observed.sum(), len(self._routine.outputs), padded))
        self._runner.run(legs, randomness, sums, positions, values)
        return values[..., :count]


def _with_spare_motions(factor: Floats, spare: int) -> Floats:
    """Return the factor with so many more motions, each of which is a new source."""
    motions, sources = factor.shape
    extended = np.zeros((motions + spare, sources + spare))
    extended[:motions, :sources] = factor
    extended[motions:, sources:] = np.eye(spare)
    return extended


def _calls_python(routine: Routine) -> bool:
    program, _ = linearise([*routine.updates.values(), *routine.outputs])
    return any(callable(instruction.leaf) for instruction in program)


def _fixed_starts(routine: Routine) -> Floats:
    """Return the first value of each variable, with NaN for one that depends on a random parameter."""
    return np.array([start.constant for start in routine.starts.values()], dtype=float)


def _aligned_zeros(size: int) -> Floats:
    """Return zeros that begin on a cache line, because a vector that straddles two lines is slow to load."""
    item_size = np.dtype(float).itemsize
    room = np.zeros(size + _CACHE_LINE // item_size)
    skipped = -room.ctypes.data % _CACHE_LINE // item_size
    return room[skipped : skipped + size]


class _CompiledRunner:
    """A routine, assembled into code and registers for the path kernel."""

    def __init__(self, routine: Routine, factor: Floats, operations: frozenset[str]) -> None:
        motions, sources = factor.shape
        outputs = {f"output {k}": output for k, output in enumerate(routine.outputs)}
        # The registers that the kernel itself uses come first, under the names of their fields in `Layout`.
        groups = {
            "time": ["t"],
            "end": ["end"],
            "step": ["h"],
            "spare": ["spare"],
            "state": list(routine.starts),
            "increments": [name for names in routine.noise for name in names],
            "unmixed": [f"unmixed {j}" for j in range(sources)],
            "remaining": [f"remaining {j}" for j in range(sources)],
            "outputs": list(outputs),
        }
        assembler = Assembler([name for names in groups.values() for name in names])
        setup_code, step_code = assembler.assemble(routine.updates, ["h"])
        uses_time = "t" in assembler.read or "end" in assembler.read
        output_setup_code, output_code = assembler.assemble(outputs)

        stride = _BLOCK_SIZE.for_registers(assembler.registers)
        offsets = {}
        offset = 0
        for group, names in groups.items():
            offsets[group] = offset
            offset += len(names) * stride
        self._layout = Layout(
            stride=stride,
            variables=len(routine.starts),
            motions=motions,
            sources=sources,
            split=routine.split,
            uses_time=1 if uses_time else 0,
            step_code=len(setup_code),
            output_code=len(setup_code) + len(step_code),
            **offsets,
        )

        # A row of code is an operation and then the numbers of its registers, which the interpreter takes as offsets.
        self._code = np.array([*setup_code, *step_code, *output_setup_code, *output_code])
        self._code[:, 1:] *= stride
        self._registers = _aligned_zeros(assembler.registers * stride)
        for value, register in assembler.constants.items():
            self._registers[register * stride : (register + 1) * stride] = value
        self._starts = _fixed_starts(routine)

        mixing = np.zeros((0, 0)) if np.array_equal(factor, np.eye(sources)) else factor
        self._mixing_entries = np.ascontiguousarray(np.argwhere(mixing))
        self._mixing_weights = mixing[mixing != 0]

        self.operations = operations | assembler.operations
        self.kernel = path_kernel(interpreter(self.operations))

    def run(self, legs: Legs, randomness: Randomness, sums: Floats, positions: Floats | None, values: Floats) -> None:
        """Fill `values` for `Machine.run`. The arrays are padded, and `sums` is (runs * sources, paths) or empty."""
        self.kernel(
            self._code,
            self._registers,
            self._layout,
            self._mixing_entries,
            self._mixing_weights,
            self._starts,
            legs.times,
            legs.steps,
            legs.observed,
            randomness.states,
            sums,
            randomness.run_length,
            randomness.gain,
            np.empty((0, 0)) if positions is None else positions,
            values,
        )


class _NumPyRunner:
    """A routine that is evaluated on arrays. One NumPy generator, seeded by the first path's state, drives all."""

    def __init__(self, routine: Routine, factor: Floats) -> None:
        self._routine = routine
        self._factor = factor
        self._starts = _fixed_starts(routine)
        self._updates = Program(list(routine.updates.values()))
        self._outputs = Program(routine.outputs)

    def run(self, legs: Legs, randomness: Randomness, sums: Floats, positions: Floats | None, values: Floats) -> None:
        """Fill `values` for `Machine.run`. The arrays are padded, and `sums` is (runs * sources, paths) or empty."""
        routine = self._routine
        paths = values.shape[-1]
        rows = np.tile(self._starts[:, None], paths) if positions is None else positions
        state: dict[str, Any] = dict(zip(routine.starts, rows, strict=True))
        generator = np.random.default_rng(randomness.states[:, 0].tolist())
        sources = self._factor.shape[1]
        unit_increments = _unit_increments(generator, sums.reshape(-1, sources, paths), randomness.run_length)
        unwritten = iter(values)

        for leg, steps in enumerate(legs.steps):
            times = np.linspace(legs.times[leg], legs.times[leg + 1], steps + 1)
            h = (times[-1] - times[0]) / max(steps, 1) / routine.split
            scaled_factor = randomness.gain * math.sqrt(h) * self._factor
            for time, end in pairwise(times):
                for names in routine.noise:
                    state.update(zip(names, scaled_factor @ next(unit_increments), strict=True))
                updated = self._updates(state | {"t": time, "end": end, "h": h})
                state.update(zip(routine.updates, updated, strict=True))
            if legs.observed[leg]:
                for row, output in zip(next(unwritten), self._outputs(state | {"t": times[-1]}), strict=True):
                    row[:] = output

        # A later run from these states must get new numbers.
        randomness.states[:, 0] = generator.integers(2**32, size=random.STATE)
        if positions is not None:
            positions[:] = [state[name] for name in routine.starts]


def _unit_increments(generator: np.random.Generator, sums: Floats, run_length: int) -> Iterator[Floats]:
    """Yield standard normals (sources, paths) for one fine step after another.

    If there are `sums`, (runs, sources, paths), each run is a Brownian bridge to the sum that `Randomness` describes.
    """
    shape = sums.shape[1:]
    if not len(sums):
        while True:
            yield generator.standard_normal(shape)
    for run_sum in sums:
        remaining = run_sum * math.sqrt(run_length)
        for left in range(run_length, 0, -1):
            increment = remaining / left + math.sqrt(1 - 1 / left) * generator.standard_normal(shape)
            remaining = remaining - increment
            yield increment
