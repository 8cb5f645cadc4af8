"""Euler walks in any dimension that stop at the boundary or at the end of their time, alone or as coupled pairs.

In a box or a ball with Dirichlet walls, a step is one formula on all lanes. Elsewhere it is traced.
"""

import math
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from numba import f8, i8, types, u4

from solvers.arrays import Floats, Integers
from solvers.expressions.codegen import lane_code
from solvers.expressions.expression import Expression, apply, number, substitute, substitute_all, variable
from solvers.geometry.domains import Ball, Box
from solvers.geometry.surfaces.triangle_tree import ROOM
from solvers.kernels import lanes, random
from solvers.kernels.jit import Kernel, inline, rename
from solvers.kernels.lanes import WIDTH, load, load_many, spread, store, where
from solvers.models.points.control import Operator
from solvers.models.points.equation import PointEquation
from solvers.models.points.polynomials import TERMS, VALUES, evaluate_polynomials
from solvers.models.points.walks.reflection import Tracer, absorbed_ahead
from solvers.models.points.walks.state import (
    CUTOFF,
    ENDING,
    LABEL,
    NOW,
    POSITION,
    STEPS,
    STOPPED,
    TIME,
    WEIGHT,
    WORDS,
    Rows,
    counted,
    exchange,
    update,
)
from solvers.models.points.walks.walls import GEOMETRY, Walls
from solvers.walks.euler import SHIFT

_OWN = ("h", "pace", "counted", "now", "distance", "label", "cutoff", "t", "weight", "integral")


def is_traced(equation: PointEquation) -> bool:
    return equation.reflects or not isinstance(equation.domain, Box | Ball)


def _direction(offsets: list[Expression]) -> tuple[Expression, list[Expression]]:
    """A vector's length, and its unit vector."""
    length = apply("sqrt", sum((each * each for each in offsets), number(1e-300)))
    return length, [each * (number(1) / length) for each in offsets]


def _toward_foot(equation: PointEquation) -> list[Expression]:
    return _direction([variable(f"foot{k}") - variable(name) for k, name in enumerate(equation.variables)])[1]


def _margins(equation: PointEquation) -> list[Expression]:
    """How far a walk is from each wall that would stop it, less Gobet and Menozzi's shift."""
    positions, domain, zero = [variable(name) for name in equation.variables], equation.domain, number(0)

    def margin(gap: Expression, normal: dict[int, Expression]) -> Expression:
        columns = (
            sum((each * equation.sigma[i][j] for i, each in normal.items() if i >= j), zero)
            for j in range(len(positions))
        )
        return gap - SHIFT * apply("sqrt", sum((each * each for each in columns), zero) * variable("h"))

    if is_traced(equation):
        normal = dict(enumerate(_toward_foot(equation)))
        return [apply("where", _at_foot(equation, equation.stops), margin(variable("distance"), normal), number(1))]
    if isinstance(domain, Ball):
        length, outward = _direction([x - centre for x, centre in zip(positions, domain.center, strict=True)])
        return [margin(number(domain.radius) - length, dict(enumerate(outward)))]
    gaps = (apply("min", x - low, number(high) - x) for x, low, high in zip(positions, *domain.bounds, strict=True))
    return [margin(gap, {i: number(1)}) for i, gap in enumerate(gaps)]


def _at_foot(equation: PointEquation, formula: Expression) -> Expression:
    return substitute(formula, {name: variable(f"foot{k}") for k, name in enumerate(equation.variables)})


def _formulas(equation: PointEquation, operator: Operator, clocked: bool) -> list[Expression]:
    """How far a walk is from stopping, the condition at the nearest wall, its time, weight and integral after one
    more step, and that step."""
    h, weight = variable("h"), variable("weight")
    steps = [
        sum((each * variable(f"w{j}") for j, each in enumerate(row)), drift * h)
        for drift, row in zip(equation.drift, equation.sigma, strict=True)
    ]
    formulas = [reduce(partial(apply, "min"), [*_margins(equation), weight - variable("cutoff")])]
    formulas += [_at_foot(equation, equation.which) if equation.reflects else number(0)]
    share = score = number(0)
    if any(each.coefficient and each.coefficient.constant != 0 for each in equation.conditions):
        normal = [variable(f"n{k}") for k in range(len(steps))]
        ahead = (_at_foot(equation, each) for each in absorbed_ahead(equation, normal, variable("distance"), h))
        share, score = substitute_all([*ahead], {f"n{k}": each for k, each in enumerate(_toward_foot(equation))})
    formulas += [weight * apply("exp", equation.c * h) * (number(1) - share)]
    score += (operator.formula - equation.f) * h * (number(1) - share)
    formulas += [variable("integral") + score * variable("counted"), *steps]
    if clocked:
        pace, root = variable("pace"), apply("sqrt", variable("pace"))
        noise = {f"w{j}": variable(f"w{j}") * root for j in range(len(steps))}
        formulas = substitute_all(formulas, {"t": variable("now"), "h": h * pace, **noise})
    left = formulas[0] if equation.end is None else apply("min", formulas[0], variable("t") - 0.5 * h)
    return [left, formulas[1], variable("t") - h, *formulas[2:]]


def euler_kernel(
    equation: PointEquation, operator: Operator, walls: Walls, clocked: bool
) -> tuple[Kernel, tuple[Any, ...]]:
    """And the constants that are its first arguments. It moves walks (count, paths, rows) on until a path of each
    stops, and returns whether all did within a limit. A second path is the coarse one.

    If the walks are `clocked`, the rows of the clock are its readings and the times at those.
    """
    size, tracer = len(equation.variables), Tracer.of(equation, walls) if is_traced(equation) else None
    names = [*_OWN, *equation.variables, *(f"w{j}" for j in range(size)), *operator.names]
    names += [*(f"foot{k}" for k in range(size)), "u", *(f"slope{k}" for k in range(size))]
    code = lane_code(_formulas(equation, operator, clocked), names)
    constants = code.constants, tracer.constants if tracer else (0.0,)
    identity = code.source, size, len(operator.names), clocked, tracer and tracer.identity
    look, travel = (tracer.look, tracer.travel) if tracer else (_untraced, _untraced)
    counts = len(operator.names), *map(len, constants)
    return _kernel(code.function, look, travel, size, counts, clocked, identity), constants


@inline
def _untraced(*_: Any) -> None:
    """In the place of the tracer's parts, for branches that are never taken."""


@inline
def _read_clock(clock: Floats, h: float, state: Floats, now: int, paces: Floats, guesses: Integers) -> None:
    """The data are taken in the middle of the step, which no switch at its ends can reach."""
    for lane in range(WIDTH):
        middle, k = state[TIME * WIDTH + lane] - h / 2, guesses[lane]
        while k > 0 and clock[0, k] > middle:
            k -= 1
        while k < clock.shape[1] - 2 and clock[0, k + 1] < middle:
            k += 1
        guesses[lane], paces[lane] = k, (clock[1, k + 1] - clock[1, k]) / (clock[0, k + 1] - clock[0, k])
        state[now + lane] = clock[1, k] + (middle - clock[0, k]) * paces[lane]


@cache
def _kernel(
    formulas: Any, look: Any, travel: Any, size: int, counts: tuple[int, ...], clocked: bool, identity: Any
) -> Kernel:
    layout, traced, polynomials = Rows(size), look is not _untraced, counts[0]
    distance, wall, step, position = layout.distance, layout.wall, layout.step, POSITION * WIDTH
    path_room, changing, feet = layout.end if traced else wall + WIDTH, POSITION - CUTOFF + size, size if traced else 1
    state_room, noise_room, outputs = 2 * path_room, (2 * size + 2) * WIDTH, feet + 1

    def advance(constants: Any, tables: Any, h: float, state: Floats, noise: Floats, row: int, spare: Any) -> None:
        geometry, inside, on_walls, clock, least, exact_within, stiff = tables
        terms, room, paces, guesses = spare
        going = load(state, STOPPED * WIDTH) == 0
        if traced:
            look(geometry, state, lanes.bits(going & (load(state, distance) <= exact_within)), exact_within, room)
        if clocked:
            _read_clock(clock, h, state, distance + NOW, paces, guesses)
        else:
            store(state, distance + NOW, load(state, TIME * WIDTH))
        if stiff and lanes.bits(going & (load(state, distance) <= exact_within)):
            evaluate_polynomials(on_walls, size, state, wall, load(state, distance + NOW), terms)
        at_wall = load_many(state, wall, feet) + load_many(terms, VALUES, outputs)
        if len(inside) > size + 1:
            evaluate_polynomials(inside, size, state, position, load(state, distance + NOW), terms)
        else:
            for k in range(polynomials):
                store(terms, VALUES + k * WIDTH, spread(0.0))
        weight = counted(load(state, WEIGHT * WIDTH), load(state, CUTOFF * WIDTH), least)
        own = (
            spread(h),
            load(paces, 0),
            weight,
            load(state, distance + NOW),
            load(state, distance),
            load(state, distance + LABEL),
        )
        drawn = load_many(noise, row * WIDTH, size) + load_many(terms, VALUES, polynomials) + at_wall
        after = formulas(constants[0], own + load_many(state, CUTOFF * WIDTH, changing) + drawn)
        update(state, ENDING * WIDTH, going, after[1])
        update(state, STOPPED * WIDTH, going, where(after[0] > 0, spread(0.0), 1))
        going = going & (after[0] > 0)
        store(state, STEPS * WIDTH, load(state, STEPS * WIDTH) + where(going, spread(1.0), 0))
        for k in range(POSITION - TIME):
            update(state, (TIME + k) * WIDTH, going, after[2 + k])
        for k in range(size):
            if traced:
                store(state, step + k * WIDTH, after[5 + k])
            else:
                update(state, position + k * WIDTH, going, load(state, position + k * WIDTH) + after[5 + k])
        if traced:
            travel(constants[1], geometry, on_walls, least, state, terms, room)

    move = inline(rename(advance, identity))

    def run_stopped(
        constants: Any, tables: Any, h: float, split: int, limit: int, states: Integers, walks: Floats
    ) -> bool:
        paths = walks.shape[1]
        state, noise = lanes.scratch(state_room, np.float64)[: paths * path_room], lanes.scratch(noise_room, np.float64)
        terms, room = lanes.scratch(TERMS, np.float64), lanes.scratch(ROOM, np.float64)
        spare = terms, room, lanes.scratch(WIDTH, np.float64), lanes.scratch(WIDTH, np.int64)
        slots, words = lanes.scratch(WIDTH, np.int64), lanes.scratch(WORDS, np.uint32)
        slots[:] = -1
        started, ended, root, summed = 0, 2**WIDTH - 1, math.sqrt(h), size + size % 2
        for _ in range(limit):
            if ended:
                started = exchange(walks, states, state, words, slots, ended, started)
                if not lanes.bits(load(slots, 0) >= 0):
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
                    tables,
                    h * split if coarse else h,
                    state[coarse * path_room :],
                    noise,
                    coarse * summed,
                    spare,
                )
            stopped = load(state, STOPPED * WIDTH) + load(state, (paths - 1) * path_room + STOPPED * WIDTH)
            ended = lanes.bits((stopped > 0) & (load(slots, 0) >= 0))
        return False

    constants = types.Tuple([types.UniTuple(f8, count) for count in counts[1:]])
    tables = types.Tuple([GEOMETRY, *[f8[:, ::1]] * 3, f8, f8, types.boolean])
    return Kernel(rename(run_stopped, identity), (constants, tables, f8, i8, i8, u4[:, ::1], f8[:, :, ::1]))
