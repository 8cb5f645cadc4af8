"""Compiled code that traces a step through the domain, leg by leg, and bounces it at each wall as `reflection` says.

A traced step cannot jump a thin gap, and a corner is just two walls. The searches for walls run one lane at a time, and
the bounces on all lanes at once. A set of lanes is a mask, or an integer with one bit for each lane.

A *leg* is the straight part of a step up to the next wall. Each walk has one *lane* of the vector registers, and the
capitalised names are offsets in the flat array `state` that they share. A *piece* is an edge or a triangle of the
boundary. The *source point* is the point of a step at which f is taken.
"""

import math
from functools import cache
from typing import Any, NamedTuple

from solvers.arrays import Floats
from solvers.expressions.codegen import lane_code
from solvers.kernels import lanes
from solvers.kernels.jit import rename, subroutine
from solvers.kernels.lanes import WIDTH, load, load_many, spread, store
from solvers.models.points.equation import PointEquation
from solvers.models.points.polynomials import VALUES, evaluate_polynomials
from solvers.models.points.walks.reflection import Bounce, bounce_formulas
from solvers.models.points.walks.state import (
    BOUNCED,
    DISTANCE,
    ENDED,
    ENDING,
    HIT,
    INTEGRAL,
    LABEL,
    MET,
    NOW,
    PIECE,
    POSITION,
    SHARE,
    STOPPED,
    WEIGHT,
    Offsets,
    counted_weight,
    update,
)
from solvers.models.points.walks.vectors import TINY, names
from solvers.models.points.walks.walls import Geometry, Walls

_MOST_BOUNCES = 10_000  # a step that grazes a curved wall may need more, and then loses its rest; chosen by trial
_NEW_REST = len(Bounce._fields)  # the compiled formulas return a Bounce, and from here on the new rest of the step


class Tracer(NamedTuple):
    """The compiled functions `look` and `travel` for one problem.

    `constants` is the first argument of `travel`, and `identity` tells their code from that of other problems.
    """

    look: Any
    travel: Any
    constants: tuple[float, ...]
    identity: tuple[Any, ...]

    @classmethod
    def of(cls, equation: PointEquation, walls: Walls) -> "Tracer":
        dimension = len(equation.variables)
        bounce, new_rest = bounce_formulas(equation)
        # These are in the order in which `travel` passes them.
        inputs = ["weight", "label", "t"]
        inputs += [*equation.variables, *names("n", dimension), *names("d", dimension)]
        inputs += ["control", *names("slope", dimension)]
        code = lane_code([*bounce, *new_rest], inputs)
        identity = (code.source, dimension, type(equation.domain).__name__)
        return cls(
            look=_look(walls.nearest, dimension, identity),
            travel=_travel(code.function, _leg(walls.cast, dimension, identity), dimension, identity),
            constants=code.constants,
            identity=identity,
        )


@cache
def _look(nearest: Any, dimension: int, identity: Any) -> Any:
    """Build `look` from the search `nearest`, whose arguments are described in `walls`."""
    wall = Offsets.of(dimension).wall

    def look(geometry: Geometry, state: Floats, chosen: int, exact_within: float, room: Floats) -> None:
        """Find the nearest wall for the `chosen` lanes, and write its distance, point, piece and label to the state."""
        while chosen:
            lane = lanes.lowest_bit(chosen)
            chosen &= chosen - 1
            guess = int(state[PIECE + lane])
            distance, piece = nearest(
                geometry, dimension, state, POSITION + lane, wall + lane, guess, exact_within, room
            )
            state[DISTANCE + lane] = distance
            state[PIECE + lane] = piece
            state[LABEL + lane] = geometry.labels[piece]

    return subroutine(rename(look, identity))


@cache
def _leg(cast: Any, dimension: int, identity: Any) -> Any:
    """Build `leg` from the search `cast`, whose arguments are described in `walls`."""
    wall, normal, step, source, _ = Offsets.of(dimension)

    def leg(geometry: Geometry, state: Floats, lane: int, room: Floats) -> bool:
        """Move one walk to the end of its step, or to just short of the first wall. Returns whether it met a wall.

        The rest of the step and its SHARE are brought up to date, and the source point is set unless it is behind.
        """
        to_wall, piece = cast(geometry, dimension, state, POSITION + lane, step + lane, wall + lane, room)
        to_source = state[SHARE + lane]
        met = to_wall <= 1
        taken = 1.0
        if met:
            across = 0.0
            for k in range(dimension):
                across += state[step + k * WIDTH + lane] * state[normal + k * WIDTH + lane]
            taken = max(to_wall - geometry.slack / (abs(across) + TINY), 0.0)
            state[LABEL + lane] = geometry.labels[piece]
            state[SHARE + lane] = (to_source - to_wall) / (1 - to_wall + TINY)
        for at in range(lane, dimension * WIDTH, WIDTH):
            if to_source >= 0:
                state[source + at] = state[POSITION + at] + min(to_source, taken) * state[step + at]
            state[POSITION + at] += taken * state[step + at]
            state[step + at] *= 1 - min(to_wall, 1.0)
        return met

    return subroutine(rename(leg, identity))


@cache
def _travel(formulas: Any, leg: Any, dimension: int, identity: Any) -> Any:
    """Build `travel` from `leg`, and from the compiled `formulas(constants, inputs)` of a bounce."""
    wall, _, step, source, _ = Offsets.of(dimension)
    wall_count = 3 * dimension  # the point of the wall, its normal and the rest of the step lie together in the state
    control_count = 1 + dimension  # the control variate and its gradient

    def travel(
        constants: Any, geometry: Geometry, on_walls: Floats, least: float, state: Floats, terms: Floats, room: Floats
    ) -> None:
        """Take the step that is in the state, for each walk that has not stopped.

        `on_walls` is the table of the control variate and its gradient, and `least` the weight of the roulette.
        `terms` and `room` are scratch space, for the polynomials and for the search of a surface.
        """
        going = load(state, STOPPED) == 0
        square = spread(0.0)
        for k in range(dimension):
            square = square + load(state, step + k * WIDTH) * load(state, step + k * WIDTH)

        # A step that is shorter than the distance to the boundary needs no tracing.
        clearance = load(state, DISTANCE) - lanes.sqrt(square)
        for k in range(dimension):
            x = load(state, POSITION + k * WIDTH)
            change = load(state, step + k * WIDTH)
            store(state, source + k * WIDTH, x + load(state, SHARE) * change)
            update(state, POSITION + k * WIDTH, going & (clearance > 0), x + change)
        store(state, DISTANCE, clearance)
        store(state, BOUNCED, spread(0.0))

        # A step that is infinite or NaN comes from such a coefficient, and must spoil the score.
        failed = going & (lanes.minimum(square, math.inf) == math.inf)
        update(state, INTEGRAL, failed, spread(math.nan))
        update(state, STOPPED, failed, spread(ENDED))

        untraced = lanes.bits(going & (clearance <= 0) & (square < math.inf))
        for _ in range(_MOST_BOUNCES):
            store(state, MET, spread(0.0))
            while untraced:
                lane = lanes.lowest_bit(untraced)
                untraced &= untraced - 1
                state[MET + lane] = leg(geometry, state, lane, room)
            met = load(state, MET) > 0
            if not lanes.bits(met):
                return

            evaluate_polynomials(on_walls, dimension, state, wall, load(state, NOW), terms)
            scalars = (counted_weight(state, least), load(state, LABEL), load(state, NOW))
            inputs = scalars + load_many(state, wall, wall_count) + load_many(terms, VALUES, control_count)
            outputs = formulas(constants, inputs)
            bounce = Bounce(*outputs[:_NEW_REST])

            stops = met & (bounce.stops != 0)
            reflects = met & (bounce.stops == 0)
            update(state, STOPPED, stops, spread(HIT))
            update(state, ENDING, stops, bounce.condition)
            update(state, BOUNCED, reflects, spread(1.0))
            update(state, WEIGHT, reflects, load(state, WEIGHT) * bounce.factor)
            update(state, INTEGRAL, reflects, load(state, INTEGRAL) + bounce.score)
            for k in range(dimension):
                rest = outputs[_NEW_REST + k]
                update(state, step + k * WIDTH, met, rest)
                update(state, POSITION + k * WIDTH, stops, load(state, POSITION + k * WIDTH) + rest)
            untraced = lanes.bits(reflects)

    return subroutine(rename(travel, identity))
