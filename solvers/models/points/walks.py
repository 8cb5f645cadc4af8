"""Euler walks in any dimension that stop at the boundary or at the end of their time, alone or as coupled pairs."""

import math
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from numba import f8, i8, types, u4

from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.expressions.codegen import lane_code
from solvers.expressions.expression import Expression, apply, number, substitute_all, variable
from solvers.geometry.domains import Ball
from solvers.geometry.edges import nearest_edge
from solvers.geometry.shapes import Shape
from solvers.kernels import lanes, random
from solvers.kernels.jit import Kernel, inline, rename
from solvers.kernels.lanes import WIDTH, load, load_many, spread, store, where
from solvers.models.points.problem import PointEquation
from solvers.walks.euler import SHIFT

# The rows of a walk's state; its position follows. TIME is that of the PDE, which runs backward along a walk; or
# with steps of several sizes, a clock from which a table gives that time.
STOPPED, STEPS, TIME, WEIGHT, INTEGRAL, POSITION = range(6)
_LOOKED_UP = ("distance", "n0", "n1", "time", "pace")  # for each walk before each step: its wall, and its clock
_WALL = len(_LOOKED_UP) * WIDTH
_GUESSES = 2 * WIDTH
_WORDS = random.STATE * WIDTH
_FADED = 1e-12


def _formulas(equation: PointEquation, clocked: bool) -> list[Expression]:
    """How far a walk is from stopping, and its state after one more step."""
    h, weight, zero = variable("h"), variable("weight"), number(0)
    positions, domain = [variable(name) for name in equation.variables], equation.domain

    def margin(gap: Expression, normal: dict[int, Expression]) -> Expression:
        """Gobet and Menozzi's, from a wall of this unit normal."""
        columns = (
            sum((each * equation.sigma[i][j] for i, each in normal.items() if i >= j), zero)
            for j in range(len(positions))
        )
        return gap - SHIFT * apply("sqrt", sum((each * each for each in columns), zero) * h)

    if isinstance(domain, Shape):
        margins = [margin(variable("distance"), {0: variable("n0"), 1: variable("n1")})]
    elif isinstance(domain, Ball):
        offsets = [x - centre for x, centre in zip(positions, domain.center, strict=True)]
        length = apply("sqrt", sum((each * each for each in offsets), number(1e-300)))
        margins = [
            margin(number(domain.radius) - length, dict(enumerate(each * (number(1) / length) for each in offsets)))
        ]
    else:
        gaps = (
            apply("min", x - low, number(high) - x)
            for x, low, high in zip(positions, domain.lower, domain.upper, strict=True)
        )
        margins = [margin(gap, {i: number(1)}) for i, gap in enumerate(gaps)]
    margins += [weight - _FADED]
    moved = [
        sum((each * variable(f"w{j}") for j, each in enumerate(row)), x + drift * h)
        for x, drift, row in zip(positions, equation.drift, equation.sigma, strict=True)
    ]
    formulas = [reduce(partial(apply, "min"), margins), weight * apply("exp", equation.c * h)]
    formulas += [variable("integral") - equation.f * weight * h, *moved]
    if clocked:  # the data are taken in the middle of the step, which no switch at its ends can reach
        pace, root = variable("pace"), apply("sqrt", variable("pace"))
        noise = {f"w{j}": variable(f"w{j}") * root for j in range(len(positions))}
        formulas = substitute_all(formulas, {"t": variable("time") - 0.5 * h * pace, "h": h * pace, **noise})
    left = formulas[0] if equation.end is None else apply("min", formulas[0], variable("t") - 0.5 * h)
    return [left, variable("t") - h, *formulas[1:]]


class StoppedWalks:
    def __init__(self, equation: PointEquation, split: int, clocked: bool) -> None:
        size, shaped = len(equation.variables), isinstance(equation.domain, Shape)
        names = [
            "h",
            *_LOOKED_UP,
            "t",
            "weight",
            "integral",
            *equation.variables,
            *(f"w{j}" for j in range(size)),
        ]
        code = lane_code(_formulas(equation, clocked), names)
        self._constants = code.constants
        self._edges = equation.domain.edges.search if isinstance(equation.domain, Shape) else (np.empty((0, 0)),) * 2
        self.kernel = _kernel(code.function, code.source, len(code.constants), size, split, shaped, clocked)

    def run(self, walks: Floats, states: Integers, step: float, split: int, most_steps: float, clock: Floats) -> None:
        """Move `walks` (count, paths, rows) on until a path of each stops. A second path is the coarse one.

        If the walks are clocked, the rows of `clock` are its readings and the times at those.
        """
        limit = int(min(most_steps * (len(walks) / WIDTH + 10), 2**62))
        if len(walks) and not self.kernel(self._constants, *self._edges, clock, step, split, limit, states, walks):
            raise InputError("equation.b", "the walks do not reach the boundary, as the drift holds them in; weaken it")


@cache
def _kernel(
    formulas: Any, source: str, constant_count: int, size: int, largest_split: int, shaped: bool, clocked: bool
) -> Kernel:
    rows, changing, identity = POSITION + size, POSITION - TIME + size, (source, size, largest_split, shaped, clocked)
    state_room, noise_room = 2 * rows * WIDTH, (2 * size + 2) * WIDTH

    def advance(
        constants: Any,
        tables: Any,
        h: float,
        state: Floats,
        at: int,
        noise: Floats,
        row: int,
        wall: Floats,
        guesses: Integers,
    ) -> None:
        if shaped:
            for lane in range(WIDTH):
                x, y = state[at + POSITION * WIDTH + lane], state[at + (POSITION + 1) * WIDTH + lane]
                guesses[lane], wall[lane], _, _, wall[WIDTH + lane], wall[2 * WIDTH + lane] = nearest_edge(
                    tables[0], tables[1], x, y, guesses[lane]
                )
        if clocked:
            for lane in range(WIDTH):
                reading, clock = state[at + TIME * WIDTH + lane], tables[2]
                k = guesses[WIDTH + lane]
                while k > 0 and clock[0, k] > reading - h / 2:
                    k -= 1
                while k < clock.shape[1] - 2 and clock[0, k + 1] < reading - h / 2:
                    k += 1
                guesses[WIDTH + lane], pace = k, (clock[1, k + 1] - clock[1, k]) / (clock[0, k + 1] - clock[0, k])
                wall[3 * WIDTH + lane], wall[4 * WIDTH + lane] = clock[1, k] + (reading - clock[0, k]) * pace, pace
        before = load_many(state, at + TIME * WIDTH, changing)
        after = formulas(constants, (spread(h),) + load_many(wall, 0, 5) + before + load_many(noise, row * WIDTH, size))  # noqa: RUF005
        going = (after[0] > 0) & (load(state, at + STOPPED * WIDTH) == 0)
        store(state, at + STOPPED * WIDTH, where(going, spread(0.0), 1))
        store(state, at + STEPS * WIDTH, load(state, at + STEPS * WIDTH) + where(going, spread(1.0), 0))
        for k in range(changing):
            store(state, at + (TIME + k) * WIDTH, where(going, after[k + 1], before[k]))

    move = inline(rename(advance, identity))

    def run_stopped(
        constants: Any,
        table: Floats,
        blocks: Floats,
        clock: Floats,
        h: float,
        split: int,
        limit: int,
        states: Integers,
        walks: Floats,
    ) -> bool:
        count, paths, _ = walks.shape
        state, noise = lanes.scratch(state_room, np.float64), lanes.scratch(noise_room, np.float64)
        wall, words = lanes.scratch(_WALL, np.float64), lanes.scratch(_WORDS, np.uint32)
        slots, guesses = lanes.scratch(WIDTH, np.int64), lanes.scratch(_GUESSES, np.int64)
        slots[:] = -1
        started, finished, ended, root, summed = 0, 0, 2**WIDTH - 1, math.sqrt(h), size + size % 2
        for _ in range(limit):
            while ended:
                lane = lanes.lowest_bit(ended)
                ended &= ended - 1
                for k in range(paths * rows if slots[lane] >= 0 else 0):
                    walks[slots[lane], k // rows, k % rows] = state[k * WIDTH + lane]
                finished += slots[lane] >= 0
                slots[lane] = started if started < count else -1
                if started < count:
                    for k in range(paths * rows):
                        state[k * WIDTH + lane] = walks[started, k // rows, k % rows]
                    for word in range(random.STATE):
                        words[word * WIDTH + lane] = states[word, started]
                    started += 1
            if finished == count:
                return True
            for part in range(split + paths - 1):  # the fine steps, then the coarse one on the sum of their noise
                if part < split:
                    generator = random.load_state(words, 0, WIDTH)
                    for k in range(0, size, 2):
                        first, second, generator = random.normals(generator)
                        store(noise, k * WIDTH, lanes.convert(first, np.float64) * root)
                        store(noise, (k + 1) * WIDTH, lanes.convert(second, np.float64) * root)
                    random.store_state(words, 0, WIDTH, generator)
                    for k in range(0, size * WIDTH * (paths - 1), WIDTH):
                        store(
                            noise, summed * WIDTH + k, load(noise, k) + load(noise, summed * WIDTH + k) * min(part, 1)
                        )
                coarse = part == split
                move(
                    constants,
                    (table, blocks, clock),
                    h * split if coarse else h,
                    state,
                    coarse * rows * WIDTH,
                    noise,
                    coarse * summed,
                    wall,
                    guesses,
                )
            stopped = load(state, STOPPED * WIDTH) + load(state, ((paths - 1) * rows + STOPPED) * WIDTH)
            ended = lanes.bits((stopped > 0) & (load(slots, 0) >= 0))
        return False

    signature = (types.UniTuple(f8, constant_count), *[f8[:, ::1]] * 3, f8, i8, i8, u4[:, ::1], f8[:, :, ::1])
    return Kernel(rename(run_stopped, identity), signature)
