"""Steps that are traced through the domain, and bounce off its Neumann and Robin walls like a billiard ball.

Let d be what is left of a step at a wall with the outward normal n, and s = (n . d) / (n . a n). The step would end at
y outside, and goes to y' = y - 2 s a n instead. With n . (a grad u) + k u = v at the wall,

    u(y) - u(y') = 2 s (v - k (u(y) + u(y')) / 2),

but for terms of third order in the step, or of second order and mean zero. So the walk scores 2 s v / (1 + s k), and
its weight gains the factor (1 - s k) / (1 + s k). A traced step cannot jump a thin gap, and a corner is just two walls.
"""

import math
from functools import cache
from typing import Any, NamedTuple

from solvers.arrays import Floats
from solvers.expressions.codegen import lane_code
from solvers.expressions.expression import Expression, apply, number, variable
from solvers.kernels import lanes
from solvers.kernels.jit import rename, subroutine
from solvers.kernels.lanes import WIDTH, load, load_many, spread, store
from solvers.models.points.equation import PointEquation
from solvers.models.points.polynomials import VALUES, evaluate_polynomials
from solvers.models.points.walks import state as rows
from solvers.models.points.walks.state import BOUNCED, LABEL, NOW, PIECE, SHARE, SPARE, Rows, counted, update
from solvers.models.points.walks.walls import Walls

_MOST_BOUNCES = 10_000  # of one step, which may graze a curved wall; the rest of it is then dropped
FELT = 3.5  # deviations of an Euler step, beyond which it is taken never to go
_STOPPED, _ENDING, _CUTOFF, _WEIGHT, _INTEGRAL, _POSITION = (
    WIDTH * row for row in (rows.STOPPED, rows.ENDING, rows.CUTOFF, rows.WEIGHT, rows.INTEGRAL, rows.POSITION)
)


class Tracer(NamedTuple):
    """The compiled `look` and `travel`, the `constants` that the second takes, and what tells their variants apart."""

    look: Any
    travel: Any
    constants: tuple[float, ...]
    identity: tuple[Any, ...]

    @classmethod
    def of(cls, equation: PointEquation, walls: Walls) -> "Tracer":
        size = len(equation.variables)
        names = ["weight", "label", "t", *equation.variables, *_names("n", size), *_names("d", size)]
        code = lane_code(_bounce(equation), [*names, "u", *_names("slope", size)])
        identity = code.source, size, type(equation.domain).__name__
        return cls(*_subroutines(code.function, walls.nearest, walls.cast, size, identity), code.constants, identity)


def _names(stem: str, size: int) -> list[str]:
    return [f"{stem}{k}" for k in range(size)]


def _dot(first: list[Expression], second: list[Expression]) -> Expression:
    return sum((one * other for one, other in zip(first, second, strict=True)), number(0))


def _robin_data(equation: PointEquation, conormal: list[Expression]) -> tuple[Expression, Expression]:
    """k, and v less that of the control variate, whose value and gradient are the variables u and slope0, ..."""
    k = equation.by_condition(lambda each: each.coefficient or 0)
    v = equation.by_condition(lambda each: each.value if each.coefficient else 0) - k * variable("u")
    return k, v - _dot(conormal, [*map(variable, _names("slope", len(conormal)))])


def absorbed_ahead(
    equation: PointEquation, normal: list[Expression], distance: Expression, h: Expression
) -> tuple[Expression, Expression]:
    """The share of a walk that a Robin wall absorbs before an Euler step of the time h, and the score for that.

    A step that would end more than b = (n . a n) / k beyond the wall should take a negative weight, and is absorbed
    instead. This share makes up for it, so that a linear u keeps its mean, however large k is. It is m / (distance +
    b + m), where m is the mean of the step's excess over distance + b.
    """
    conormal = [_dot(row, normal) for row in equation.a]
    (k, v), across = _robin_data(equation, conormal), _dot(normal, conormal)
    z = (distance + across / k) / apply("sqrt", 2 * across * h)
    excess = apply("exp", -0.5 * z * z) * math.tau**-0.5 - 0.5 * z * (number(1) - apply("erf", z * 0.5**0.5))
    share, felt = excess / (z + excess), apply("<", z, number(FELT)) * apply(">", k, number(0))
    return apply("where", felt, share, number(0)), apply("where", felt, share * v / k, number(0))


def _bounce(equation: PointEquation) -> list[Expression]:
    """Whether the walk stops, the condition, the weight's factor, the score, and the rest of the step. A walk that
    stops keeps the part of it that runs along the wall."""
    size = len(equation.variables)
    normal, rest = ([*map(variable, _names(stem, size))] for stem in "nd")
    conormal, depth = [_dot(row, normal) for row in equation.a], _dot(normal, rest)
    s = depth / _dot(normal, conormal)
    k, v = _robin_data(equation, conormal)
    share = 2 * s / apply("max", 1 + s * k, 2 * s * k)  # a step that is too long for a large k is absorbed whole
    turned = [
        own - apply("where", equation.stops, depth * straight, 2 * s * oblique)
        for own, straight, oblique in zip(rest, normal, conormal, strict=True)
    ]
    score = variable("weight") * share * v
    return [equation.stops, equation.which, number(1) - share * k, score, *turned]


@cache
def _subroutines(bounce: Any, nearest: Any, cast: Any, size: int, identity: Any) -> tuple[Any, Any]:
    layout, vectors, outputs = Rows(size), 3 * size, size + 1
    distance, wall, step, source = layout.distance, layout.wall, layout.step, layout.step + size * WIDTH

    def look(geometry: Any, state: Floats, chosen: int, exact_within: float, room: Floats) -> None:
        """Find the nearest wall for the `chosen` lanes."""
        while chosen:
            lane, chosen = lanes.lowest_bit(chosen), chosen & (chosen - 1)
            guess = int(state[distance + PIECE + lane])
            found, piece = nearest(geometry, size, state, _POSITION + lane, wall + lane, guess, exact_within, room)
            state[distance + lane], state[distance + PIECE + lane] = found, piece
            state[distance + LABEL + lane] = geometry[2][piece]

    def advance(geometry: Any, state: Floats, lane: int, room: Floats) -> bool:
        """To the end of the step, or to just short of a wall. Returns whether it met one."""
        share, piece = cast(geometry, size, state, _POSITION + lane, step + lane, wall + lane, room)
        met, taken, wanted = share <= 1, 1.0, state[distance + SHARE + lane]
        if met:
            rate = 0.0
            for k in range(size):
                rate += state[step + k * WIDTH + lane] * state[wall + (size + k) * WIDTH + lane]
            taken = max(share - geometry[3] / (abs(rate) + 1e-300), 0.0)
            state[distance + LABEL + lane] = geometry[2][piece]
            state[distance + SHARE + lane] = (wanted - share) / (1 - share + 1e-300)
        for at in range(lane, size * WIDTH, WIDTH):
            if wanted >= 0:
                state[source + at] = state[_POSITION + at] + min(wanted, taken) * state[step + at]
            state[_POSITION + at] += taken * state[step + at]
            state[step + at] *= 1 - min(share, 1.0)
        return met

    move = subroutine(rename(advance, identity))

    def travel(
        constants: Any, geometry: Any, control: Floats, least: float, state: Floats, terms: Floats, room: Floats
    ) -> None:
        """Take the step of each walk that has not stopped. `control` holds the control variate and its gradient."""
        going, square = load(state, _STOPPED) == 0, spread(0.0)
        for k in range(size):
            square = square + load(state, step + k * WIDTH) * load(state, step + k * WIDTH)
        clear = load(state, distance) - lanes.sqrt(square)
        for k in range(size):
            x, own = load(state, _POSITION + k * WIDTH), load(state, step + k * WIDTH)
            store(state, source + k * WIDTH, x + load(state, distance + SHARE) * own)
            update(state, _POSITION + k * WIDTH, going & (clear > 0), x + own)
        store(state, distance, clear)
        store(state, distance + BOUNCED, spread(0.0))
        left = lanes.bits(going & (clear <= 0) & (square < math.inf))
        failed = going & (lanes.minimum(square, math.inf) == math.inf)  # as a coefficient was not finite
        update(state, _INTEGRAL, failed, spread(math.nan))
        update(state, _STOPPED, failed, spread(1.0))
        for _ in range(_MOST_BOUNCES):
            store(state, distance + SPARE, spread(0.0))
            while left:
                lane, left = lanes.lowest_bit(left), left & (left - 1)
                state[distance + SPARE + lane] = move(geometry, state, lane, room)
            met = load(state, distance + SPARE) > 0
            if not lanes.bits(met):
                return
            evaluate_polynomials(control, size, state, wall, load(state, distance + NOW), terms)
            weight = load(state, _WEIGHT)
            own = (counted(weight, load(state, _CUTOFF), least),) + load_many(state, distance + LABEL, 2)  # noqa: RUF005
            found = bounce(constants, own + load_many(state, wall, vectors) + load_many(terms, VALUES, outputs))
            stops, reflects = met & (found[0] != 0), met & (found[0] == 0)
            update(state, _STOPPED, stops, spread(rows.HIT))
            update(state, _ENDING, stops, found[1])
            update(state, distance + BOUNCED, reflects, spread(1.0))
            update(state, _WEIGHT, reflects, weight * found[2])
            update(state, _INTEGRAL, reflects, load(state, _INTEGRAL) + found[3])
            for k in range(size):
                update(state, step + k * WIDTH, met, found[4 + k])
                update(state, _POSITION + k * WIDTH, stops, load(state, _POSITION + k * WIDTH) + found[4 + k])
            left = lanes.bits(reflects)

    return subroutine(rename(look, identity)), subroutine(rename(travel, identity))
