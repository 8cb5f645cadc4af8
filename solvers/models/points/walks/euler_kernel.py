"""The compiled loop of the Euler walks, which applies the `euler_formulas` to WIDTH walks, or pairs, at once.

Each walk has one *lane* of the vector registers. Outside the kernel it is a *record*, a row of numbers; within, all
lanes share the flat array `state`, whose offsets are in the module `state`. A *pair* is a fine path and a coarse one on
the same noise. A Tracer has two compiled functions: `look` finds the nearest wall, and `travel` takes a step and
bounces it off any walls. Only *traced* walks need them. *Clocked* walks step evenly in the readings of a Clock, and not
in time. Compiled formulas are called as `formulas(constants, inputs)`, and return a tuple of vectors.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import f8, i8, types, u4

from solvers.arrays import Floats, Integers
from solvers.expressions.codegen import lane_code
from solvers.geometry.surfaces.triangle_tree import ROOM
from solvers.kernels import lanes, random
from solvers.kernels.jit import Kernel, inline, rename
from solvers.kernels.lanes import WIDTH, load, load_many, spread, store, where
from solvers.models.points.control import Operator
from solvers.models.points.equation import PointEquation
from solvers.models.points.polynomials import TERMS, VALUES, evaluate_polynomials
from solvers.models.points.walks.euler_formulas import Outcome, is_traced, step_formulas
from solvers.models.points.walks.state import (
    CUTOFF,
    DISTANCE,
    ENDED,
    ENDING,
    INTEGRAL,
    LABEL,
    NOW,
    POSITION,
    STEPS,
    STOPPED,
    TIME,
    WEIGHT,
    WORDS,
    Offsets,
    counted_weight,
    exchange,
    update,
)
from solvers.models.points.walks.tracing import Tracer
from solvers.models.points.walks.vectors import names
from solvers.models.points.walks.walls import GEOMETRY, Geometry, Walls

_STEP = len(Outcome._fields)  # the compiled formulas return an Outcome, and from here on the step


class Clock(NamedTuple):
    """The PDE's time as a piecewise linear function of a walk's TIME: it has the `times` at the `readings`."""

    readings: Floats
    times: Floats


class EulerTables(NamedTuple):
    """What the kernel reads besides the walks."""

    geometry: Geometry
    inside: Floats  # this and the next are the tables of the PolynomialControl
    on_walls: Floats
    clock: Clock
    least_weight: float  # that of Russian roulette
    exact_within: float  # a wall that is further than this has no effect on the formulas
    stiff: bool  # whether a Robin wall may absorb a share of a walk ahead of its step


class _Scratch(NamedTuple):
    """Scratch arrays, which the paths of a pair share."""

    terms: Floats  # for the polynomials
    room: Floats  # for the search of a surface
    paces: Floats  # the slope of the clock in each lane
    intervals: Integers  # the interval of the clock in which each lane last was


class _Variant(NamedTuple):
    """What decides the kernel's code, besides its formulas. What is not needed is not compiled."""

    dimension: int
    traced: bool
    clocked: bool
    polynomial_count: int
    constant_counts: tuple[int, ...]


def euler_kernel(
    equation: PointEquation, operator: Operator, walls: Walls, clocked: bool
) -> tuple[Kernel, tuple[Any, ...]]:
    """Return the kernel `run_stopped` for this problem, and the constants that are its first argument."""
    dimension = len(equation.variables)

    # The inputs of the formulas are in the order in which `take_step` passes them.
    inputs = ["h", "pace", "counted_weight", "now", "distance", "label"]
    inputs += ["cutoff", "t", "weight", "integral"]
    inputs += [*equation.variables, *names("w", dimension), *operator.names]
    inputs += [*names("foot", dimension), "control", *names("slope", dimension)]

    outcome, step = step_formulas(equation, operator, clocked)
    code = lane_code([*outcome, *step], inputs)
    traced = is_traced(equation)
    tracer = Tracer.of(equation, walls) if traced else _NO_TRACER
    constants = (code.constants, tracer.constants)
    variant = _Variant(
        dimension=dimension,
        traced=traced,
        clocked=clocked,
        polynomial_count=len(operator.names),
        constant_counts=tuple(map(len, constants)),
    )
    identity = (variant, code.source, tracer.identity)
    return _kernel(code.function, tracer.look, tracer.travel, variant, identity), constants


@inline
def _never_called(*_: Any) -> None:
    """Stand in for the functions of a Tracer, in branches that are never taken."""


_NO_TRACER = Tracer(look=_never_called, travel=_never_called, constants=(0.0,), identity=())


@inline
def _read_clock(clock: Clock, h: float, state: Floats, scratch: _Scratch) -> None:
    """Set each lane's NOW and pace at the middle of its next step, away from any switch in the data at its ends."""
    readings, times = clock
    for lane in range(WIDTH):
        middle = state[TIME + lane] - h / 2
        k = scratch.intervals[lane]
        while k > 0 and readings[k] > middle:
            k -= 1
        while k < len(readings) - 2 and readings[k + 1] < middle:
            k += 1
        pace = (times[k + 1] - times[k]) / (readings[k + 1] - readings[k])
        scratch.intervals[lane] = k
        scratch.paces[lane] = pace
        state[NOW + lane] = times[k] + (middle - readings[k]) * pace


def _stepper(formulas: Any, look: Any, travel: Any, variant: _Variant, identity: Any) -> Any:
    """Build `take_step` from the compiled formulas, and from the `look` and `travel` of a Tracer."""
    dimension, traced, clocked, polynomial_count, _ = variant
    wall, _, step, _, _ = Offsets.of(dimension)
    # Untraced formulas read nothing at the wall, so in many dimensions a shorter tuple saves much compiling.
    foot_count = dimension if traced else 1
    control_count = 1 + foot_count

    def take_step(
        constants: Any, tables: EulerTables, h: float, state: Floats, noise: Floats, scratch: _Scratch
    ) -> None:
        """Stop or move each walk in the `state` of one path, by a step of the length h whose dW is in `noise`."""
        step_constants, bounce_constants = constants
        geometry, inside, on_walls, clock, least_weight, exact_within, stiff = tables
        terms = scratch.terms
        going = load(state, STOPPED) == 0

        # Find the nearest wall, the time, and the control variate at the wall and at the walk.
        if traced:
            near_wall = lanes.bits(going & (load(state, DISTANCE) <= exact_within))
            look(geometry, state, near_wall, exact_within, scratch.room)
        if clocked:
            _read_clock(clock, h, state, scratch)
        else:
            store(state, NOW, load(state, TIME))
        if stiff and lanes.bits(going & (load(state, DISTANCE) <= exact_within)):
            evaluate_polynomials(on_walls, dimension, state, wall, load(state, NOW), terms)
        at_wall = load_many(state, wall, foot_count) + load_many(terms, VALUES, control_count)
        if len(inside) > dimension + 1:  # the table has some monomial
            evaluate_polynomials(inside, dimension, state, POSITION, load(state, NOW), terms)
        else:
            for k in range(polynomial_count):
                store(terms, VALUES + k * WIDTH, spread(0.0))

        # Apply the formulas.
        pace = load(scratch.paces, 0)
        weight = counted_weight(state, least_weight)
        scalars = (spread(h), pace, weight, load(state, NOW), load(state, DISTANCE), load(state, LABEL))
        record = (load(state, CUTOFF), load(state, TIME), load(state, WEIGHT), load(state, INTEGRAL))
        vectors = load_many(state, POSITION, dimension) + load_many(noise, 0, dimension)
        polynomials = load_many(terms, VALUES, polynomial_count)
        outputs = formulas(step_constants, scalars + record + vectors + polynomials + at_wall)
        outcome = Outcome(*outputs[:_STEP])

        # Stop the walks that have no margin left, and move the others.
        update(state, ENDING, going, outcome.condition)
        update(state, STOPPED, going, where(outcome.margin > 0, spread(0.0), ENDED))
        going = going & (outcome.margin > 0)
        store(state, STEPS, load(state, STEPS) + where(going, spread(1.0), 0))
        update(state, TIME, going, outcome.time)
        update(state, WEIGHT, going, outcome.weight)
        update(state, INTEGRAL, going, outcome.integral)
        if traced:
            for k in range(dimension):
                store(state, step + k * WIDTH, outputs[_STEP + k])
            travel(bounce_constants, geometry, on_walls, least_weight, state, terms, scratch.room)
        else:
            for k in range(dimension):
                update(state, POSITION + k * WIDTH, going, load(state, POSITION + k * WIDTH) + outputs[_STEP + k])

    return inline(rename(take_step, identity))


@cache
def _kernel(formulas: Any, look: Any, travel: Any, variant: _Variant, identity: Any) -> Kernel:
    """Build `run_stopped` from the formulas and a Tracer. `identity` tells its code from that of other problems."""
    take_step = _stepper(formulas, look, travel, variant, identity)
    dimension = variant.dimension
    offsets = Offsets.of(dimension)
    path_room = offsets.end if variant.traced else offsets.wall + WIDTH
    state_room = 2 * path_room
    coarse_noise = (dimension + dimension % 2) * WIDTH  # it follows the fine noise, which is drawn in pairs
    noise_room = 2 * coarse_noise

    def run_stopped(
        constants: Any, tables: EulerTables, h: float, fine_steps: int, limit: int, states: Integers, walks: Floats
    ) -> bool:
        """Move the records `walks` (count, paths, columns) on, until a path of each has stopped.

        In each turn the first path takes so many `fine_steps` of the length h. A second path, if there is one, then
        takes a single step of their total length on the sum of their noise. `states` has the random generators.
        Returns whether all walks stopped within `limit` turns.
        """
        paths = walks.shape[1]
        state = lanes.scratch(state_room, np.float64)[: paths * path_room]
        noise = lanes.scratch(noise_room, np.float64)
        scratch = _Scratch(
            terms=lanes.scratch(TERMS, np.float64),
            room=lanes.scratch(ROOM, np.float64),
            paces=lanes.scratch(WIDTH, np.float64),
            intervals=lanes.scratch(WIDTH, np.int64),
        )
        words = lanes.scratch(WORDS, np.uint32)
        slots = lanes.scratch(WIDTH, np.int64)
        slots[:] = -1
        root_h = math.sqrt(h)
        started = 0
        ended = 2**WIDTH - 1  # one bit for each lane
        for _ in range(limit):
            if ended:
                started = exchange(walks, states, state, words, slots, ended, started)
                if not lanes.bits(load(slots, 0) >= 0):
                    return True

            # One loop serves the fine steps and the coarse one, so that `take_step` is compiled into it only once.
            for part in range(fine_steps + paths - 1):
                if part < fine_steps:
                    generator = random.load_state(words, 0, WIDTH)
                    for k in range(0, dimension, 2):
                        first, second, generator = random.normals(generator)
                        store(noise, k * WIDTH, lanes.convert(first, np.float64) * root_h)
                        store(noise, (k + 1) * WIDTH, lanes.convert(second, np.float64) * root_h)
                    random.store_state(words, 0, WIDTH, generator)
                    if paths == 2:
                        kept = min(part, 1)  # the first fine step starts the sum afresh
                        for at in range(0, dimension * WIDTH, WIDTH):
                            store(noise, coarse_noise + at, load(noise, at) + load(noise, coarse_noise + at) * kept)
                    path = 0
                    length = h
                else:
                    path = 1
                    length = h * fine_steps
                take_step(constants, tables, length, state[path * path_room :], noise[path * coarse_noise :], scratch)

            stopped = load(state, STOPPED) + load(state, (paths - 1) * path_room + STOPPED)
            ended = lanes.bits((stopped > 0) & (load(slots, 0) >= 0))
        return False

    matrix = f8[:, ::1]
    constants = types.Tuple([types.UniTuple(f8, count) for count in variant.constant_counts])
    clock = types.NamedUniTuple(f8[::1], len(Clock._fields), Clock)
    tables = types.NamedTuple([GEOMETRY, matrix, matrix, clock, f8, f8, types.boolean], EulerTables)
    return Kernel(rename(run_stopped, identity), (constants, tables, f8, i8, i8, u4[:, ::1], f8[:, :, ::1]))
