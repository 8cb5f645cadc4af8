"""The compiled loop of the walks on spheres, which applies the `spheres_formulas` to WIDTH walks at once.

Each walk has one *lane* of the vector registers. Outside the kernel it is a *record*, a row of numbers; within, all
lanes share the flat array `state`, whose offsets are in the module `state`. A Tracer has two compiled functions: `look`
finds the nearest wall, and `travel` takes a step and bounces it off any walls. A walk's *scale* is the length over
which u may change near it, given the *features* of the boundary. The *peaks* are small boxes in which the source f is
large. A walk ends in the *shell*, a thin layer along the Dirichlet walls. Compiled formulas are called with their
constants and a tuple of inputs, and return a tuple of vectors.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import f8, i8, types, u4

from solvers.arrays import Floats, Integers
from solvers.expressions.codegen import lane_code
from solvers.geometry.surfaces.triangle_tree import ROOM, nearest_triangle
from solvers.kernels import lanes, random
from solvers.kernels.jit import Kernel, inline, rename
from solvers.kernels.lanes import WIDTH, Lanes, load, load_many, spread, store, where
from solvers.models.points.equation import PointEquation
from solvers.models.points.polynomials import TERMS, VALUES, evaluate_polynomials
from solvers.models.points.sources import PeakTable
from solvers.models.points.walks.features import Features
from solvers.models.points.walks.spheres_formulas import Jump, SphereSettings, jump_formulas, score_formulas
from solvers.models.points.walks.state import (
    BOUNCED,
    CUTOFF,
    DISTANCE,
    ENDED,
    ENDING,
    INTEGRAL,
    LABEL,
    POSITION,
    SHARE,
    STEPS,
    STOPPED,
    WEIGHT,
    WORDS,
    Offsets,
    counted_weight,
    exchange,
    update,
)
from solvers.models.points.walks.tracing import Tracer
from solvers.models.points.walks.vectors import names
from solvers.models.points.walks.walls import GEOMETRY, Geometry, Walls, read_vector

_STALE = 0.4  # a walk's scale is looked up again once it has moved by this share of it; chosen by trial
_STEP = len(Jump._fields)  # the compiled formulas of a jump return a Jump, and from here on the step

# Offsets in the scratch array that remembers each lane's last scale, and the point in space where it was looked up.
_SCALE = 0
_LOOKED_UP_AT = WIDTH
_MEMORY = _LOOKED_UP_AT + 3 * WIDTH

# Offsets in the scratch array that holds each lane's draw from the peaks.
_INVERSE_DENSITY = 0
_U2 = WIDTH
_PEAK = 2 * WIDTH


class SphereTables(NamedTuple):
    """The arrays that the kernel reads. `inside` and `on_walls` are the tables of the PolynomialControl."""

    geometry: Geometry
    features: Features
    peaks: PeakTable
    inside: Floats
    on_walls: Floats


class _Variant(NamedTuple):
    """What decides the kernel's code, besides its formulas. What is not needed is not compiled."""

    dimension: int
    reflects: bool
    source_varies: bool
    constant_counts: tuple[int, ...]


def spheres_kernel(equation: PointEquation, walls: Walls) -> tuple[Kernel, tuple[Any, ...]]:
    """Return the kernel `run_spheres` for this problem, and the constants that are its first argument."""
    dimension = len(equation.variables)

    # The inputs of the formulas are in the order in which `run_spheres` passes them.
    jump_inputs = [*SphereSettings._fields, "distance", "label", "scale", "u0", "u1"]
    jump_inputs += [*equation.variables, *names("e", dimension)]
    score_inputs = [*SphereSettings._fields, "radius", "free", "share", "u0", "p0", "inverse_density", "u2"]
    score_inputs += [*equation.variables, *names("centre", dimension), *names("peak", dimension)]

    jump, step = jump_formulas(equation)
    jump_code = lane_code([*jump, *step], jump_inputs)
    score_code = lane_code(score_formulas(equation), score_inputs)
    tracer = Tracer.of(equation, walls)
    constants = (jump_code.constants, score_code.constants, tracer.constants)
    variant = _Variant(
        dimension=dimension,
        reflects=equation.reflects,
        source_varies=equation.f.constant is None,
        constant_counts=tuple(map(len, constants)),
    )
    identity = (variant, jump_code.source, score_code.source, tracer.identity)
    return _kernel(jump_code.function, score_code.function, tracer.look, tracer.travel, variant, identity), constants


@inline
def _uniform(generator: Any) -> tuple[Lanes, Any]:
    """Return a uniform number in (0, 1), of 31 random bits in double precision, and the next generator."""
    word, generator = random.advance(generator)
    return lanes.convert(lanes.reinterpret(word >> 1, np.int32), np.float64) * 2.0**-31 + 2.0**-32, generator


@inline
def _draw_peaks(peaks: PeakTable, dimension: int, generator: Any, drawn: Floats) -> Any:
    """Fill `drawn` with a point of the peaks, the inverse of its density, and u2. Returns the next generator."""
    # Each vector begins as uniform numbers. Those in the place of the density choose the box.
    for offset in range(0, _PEAK + dimension * WIDTH, WIDTH):
        uniform, generator = _uniform(generator)
        store(drawn, offset, uniform)
    for lane in range(WIDTH):
        box = 0
        last = len(peaks.cumulative) - 1
        while box < last:
            middle = (box + last) // 2
            if peaks.cumulative[middle] < drawn[_INVERSE_DENSITY + lane]:
                box = middle + 1
            else:
                last = middle
        drawn[_INVERSE_DENSITY + lane] = peaks.inverse_densities[box]
        for k in range(dimension):
            at = _PEAK + k * WIDTH + lane
            drawn[at] = peaks.low[box, k] + drawn[at] * peaks.widths[box, k]
    return generator


@inline
def _scales(
    features: Features, dimension: int, state: Floats, wanted: Lanes, fresh: Lanes, memory: Floats, room: Floats
) -> Lanes:
    """Return the length over which the features let u change, in the `wanted` lanes, and 0 in the others.

    A lane keeps its last length in the `memory` until it has moved far, or until it has a `fresh` walk.
    """
    moved_square = spread(0.0)
    for k in range(dimension):
        change = load(state, POSITION + k * WIDTH) - load(memory, _LOOKED_UP_AT + k * WIDTH)
        moved_square = moved_square + change * change
    update(memory, _SCALE, fresh, spread(0.0))
    stale = lanes.bits(wanted & (lanes.sqrt(moved_square) >= _STALE * load(memory, _SCALE)))
    while stale:
        lane = lanes.lowest_bit(stale)
        stale &= stale - 1
        for k in range(dimension):
            memory[_LOOKED_UP_AT + k * WIDTH + lane] = state[POSITION + k * WIDTH + lane]
        point = read_vector(memory, _LOOKED_UP_AT + lane)
        distance, slot, _ = nearest_triangle(features.leaves, features.nodes, point, -1, 0.0, room)
        memory[_SCALE + lane] = distance + features.lengths[slot]
    return where(wanted, load(memory, _SCALE), 0.0)


@cache
def _kernel(choose_jump: Any, score_jump: Any, look: Any, travel: Any, variant: _Variant, identity: Any) -> Kernel:
    """Build the kernel from the compiled formulas, and from the `look` and `travel` of a Tracer."""
    dimension, reflects, source_varies, constant_counts = variant
    wall, _, step, source, state_room = Offsets.of(dimension)
    normals_room = (dimension + 1) * WIDTH  # they are drawn in pairs
    drawn_room = _PEAK + dimension * WIDTH

    def run_spheres(
        constants: Any,
        tables: SphereTables,
        settings: SphereSettings,
        least_weight: float,
        limit: int,
        states: Integers,
        walks: Floats,
    ) -> bool:
        """Run each of the records `walks` (count, 1, columns) to its end, on the random generators in `states`.

        Returns False as soon as one walk has taken more than `limit` steps, and otherwise True.
        """
        jump_constants, score_constants, bounce_constants = constants
        geometry, features, peaks, inside, on_walls = tables
        state = lanes.scratch(state_room, np.float64)
        terms = lanes.scratch(TERMS, np.float64)
        room = lanes.scratch(ROOM, np.float64)
        normals = lanes.scratch(normals_room, np.float64)
        drawn = lanes.scratch(drawn_room, np.float64)
        memory = lanes.scratch(_MEMORY, np.float64)
        words = lanes.scratch(WORDS, np.uint32)
        slots = lanes.scratch(WIDTH, np.int64)
        slots[:] = -1
        shell, grading, longest, slack, threshold = settings
        setting_lanes = (spread(shell), spread(grading), spread(longest), spread(slack), spread(threshold))
        last_wall_stops = spread(0.0)
        started = 0
        ended = 2**WIDTH - 1  # one bit for each lane
        while not lanes.bits(load(state, STEPS) > limit):
            if ended:
                started = exchange(walks, states, state, words, slots, ended, started)
                if not lanes.bits(load(slots, 0) >= 0):
                    return True

            # Find the nearest wall. A walk that has just bounced is within a step of that wall, and needs no search.
            going = load(state, STOPPED) == 0
            fresh = load(state, STEPS) == 0
            look(geometry, state, lanes.bits(going & (fresh | (load(state, BOUNCED) == 0))), shell, room)
            scale = spread(math.inf)
            if reflects and len(features.lengths):
                near_reflecting_wall = going & (load(state, DISTANCE) < longest) & (fresh | (last_wall_stops == 0))
                scale = _scales(features, dimension, state, near_reflecting_wall, fresh, memory, room)

            # Draw the step's random numbers.
            generator = random.load_state(words, 0, WIDTH)
            for k in range(0, dimension, 2):
                first, second, generator = random.normals(generator)
                store(normals, k * WIDTH, lanes.convert(first, np.float64))
                store(normals, (k + 1) * WIDTH, lanes.convert(second, np.float64))
            u0, generator = _uniform(generator)
            u1, generator = _uniform(generator)
            if source_varies and len(peaks.cumulative):
                generator = _draw_peaks(peaks, dimension, generator, drawn)
            random.store_state(words, 0, WIDTH, generator)

            # Choose the ball, and end the walks that are in the shell.
            jump_scalars = (load(state, DISTANCE), load(state, LABEL), scale, u0, u1)
            jump_vectors = load_many(state, wall, dimension) + load_many(normals, 0, dimension)
            outputs = choose_jump(jump_constants, setting_lanes + jump_scalars + jump_vectors)
            jump = Jump(*outputs[:_STEP])
            last_wall_stops = jump.stops
            update(state, STOPPED, going & (jump.stops != 0) & (load(state, DISTANCE) < shell), spread(ENDED))
            update(state, ENDING, going, jump.condition)
            going = load(state, STOPPED) == 0

            # Take the step, which also places the point at which f is taken.
            centre = load_many(state, POSITION, dimension)
            store(state, SHARE, jump.share)
            for k in range(dimension):
                store(state, step + k * WIDTH, outputs[_STEP + k])
            weight = counted_weight(state, least_weight)
            if reflects:
                travel(bounce_constants, geometry, on_walls, least_weight, state, terms, room)
            else:
                for k in range(dimension):
                    store(state, source + k * WIDTH, centre[k] + jump.share * outputs[_STEP + k])
                    update(state, POSITION + k * WIDTH, going, centre[k] + outputs[_STEP + k])

            # Score the step, and drop the walks whose weight has fallen to their cutoff.
            evaluate_polynomials(inside, dimension, state, source, spread(0.0), terms)
            p0 = load(terms, VALUES)
            scalars = (jump.radius, jump.free, jump.share, u0, p0, load(drawn, _INVERSE_DENSITY), load(drawn, _U2))
            vectors = load_many(state, source, dimension) + centre + load_many(drawn, _PEAK, dimension)
            score, factor = score_jump(score_constants, setting_lanes + scalars + vectors)
            update(state, INTEGRAL, going, load(state, INTEGRAL) + weight * score)
            update(state, WEIGHT, going, load(state, WEIGHT) * factor)
            store(state, STEPS, load(state, STEPS) + where(going, spread(1.0), 0))
            alive = load(state, WEIGHT) > load(state, CUTOFF)
            store(state, STOPPED, where(alive, load(state, STOPPED), ENDED))
            ended = lanes.bits((load(state, STOPPED) > 0) & (load(slots, 0) >= 0))
        return False

    vector = f8[::1]
    matrix = f8[:, ::1]
    constants = types.Tuple([types.UniTuple(f8, count) for count in constant_counts])
    features = types.NamedTuple([matrix, matrix, vector], Features)
    peaks = types.NamedTuple([vector, vector, matrix, matrix], PeakTable)
    tables = types.NamedTuple([GEOMETRY, features, peaks, matrix, matrix], SphereTables)
    settings = types.NamedUniTuple(f8, len(SphereSettings._fields), SphereSettings)
    return Kernel(rename(run_spheres, identity), (constants, tables, settings, f8, i8, u4[:, ::1], f8[:, :, ::1]))
