"""The compiled loop of the walks on spheres, on all lanes at once. Its step and its score come from `spheres`."""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import f8, i8, types, u4

from solvers.arrays import Floats, Integers
from solvers.geometry.surfaces.triangle_tree import ROOM, nearest_triangle
from solvers.kernels import lanes, random
from solvers.kernels.jit import Kernel, inline, rename
from solvers.kernels.lanes import WIDTH, load, load_many, spread, store, where
from solvers.models.points.polynomials import TERMS, VALUES, evaluate_polynomials
from solvers.models.points.walks.state import (
    BOUNCED,
    CUTOFF,
    ENDING,
    INTEGRAL,
    LABEL,
    POSITION,
    SHARE,
    STEPS,
    STOPPED,
    WEIGHT,
    WORDS,
    Rows,
    counted,
    exchange,
    update,
)
from solvers.models.points.walks.walls import GEOMETRY

_STALE = 0.4  # of that length: how far a walk may move before it is looked up again
_KNOWN = 4 * WIDTH
SETTINGS = ("shell", "grading", "longest", "slack", "threshold")  # what the formulas take besides a walk's state


@inline
def _uniform(generator: Any) -> Any:
    word, generator = random.advance(generator)
    return lanes.convert(lanes.reinterpret(word >> 1, np.int32), np.float64) * 2.0**-31 + 2.0**-32, generator


@inline
def _draw_peaks(table: Floats, size: int, generator: Any, drawn: Floats) -> Any:
    """Fills `drawn` with the inverse of a point's density, a uniform number, and the point."""
    for row in range(size + 2):
        u, generator = _uniform(generator)
        store(drawn, row * WIDTH, u)
    for lane in range(WIDTH):
        box, last = 0, len(table) - 1
        while box < last:
            middle = (box + last) // 2
            box, last = (middle + 1, last) if table[middle, 0] < drawn[lane] else (box, middle)
        drawn[lane] = table[box, 1]
        for k in range(size):
            at = (2 + k) * WIDTH + lane
            drawn[at] = table[box, 2 + k] + drawn[at] * table[box, 2 + size + k]
    return generator


@inline
def _scales(features: Any, size: int, state: Floats, near: Any, fresh: Any, known: Floats, room: Floats) -> Any:
    """The lengths over which u may change, for the `near` lanes. `known` keeps the last, and where they were found."""
    moved = spread(0.0)
    for k in range(size):
        gap = load(state, (POSITION + k) * WIDTH) - load(known, (1 + k) * WIDTH)
        moved = moved + gap * gap
    update(known, 0, fresh, spread(0.0))
    stale = lanes.bits(near & (lanes.sqrt(moved) >= _STALE * load(known, 0)))
    while stale:
        lane, stale = lanes.lowest_bit(stale), stale & (stale - 1)
        for k in range(size):
            known[(1 + k) * WIDTH + lane] = state[(POSITION + k) * WIDTH + lane]
        x = known[WIDTH + lane], known[2 * WIDTH + lane], known[3 * WIDTH + lane]
        distance, slot, _ = nearest_triangle(features[0], features[1], x, -1, 0.0, room)
        known[lane] = distance + features[2][slot]
    return where(near, load(known, 0), 0.0)


@cache
def spheres_kernel(
    choose: Any, score: Any, look: Any, travel: Any, constant_counts: tuple[int, ...], size: int, identity: Any
) -> Kernel:
    """Runs each walk to its end. The kernel returns False if one takes more than `limit` steps."""
    reflects, varies = identity[:2]  # what is not needed is not compiled
    layout, row_room = Rows(size), (size + 2) * WIDTH
    distance, wall, step, state_room = layout.distance, layout.wall, layout.step, layout.end
    source, position = step + size * WIDTH, POSITION * WIDTH

    def run_spheres(
        step_constants: Any,
        score_constants: Any,
        wall_constants: Any,
        geometry: Any,
        features: Any,
        peaks: Floats,
        inside: Floats,
        on_walls: Floats,
        settings: Any,
        least: float,
        limit: int,
        states: Integers,
        walks: Floats,
    ) -> bool:
        state, terms = lanes.scratch(state_room, np.float64), lanes.scratch(TERMS, np.float64)
        normals, drawn = lanes.scratch(row_room, np.float64), lanes.scratch(row_room, np.float64)
        room, words, slots = (
            lanes.scratch(ROOM, np.float64),
            lanes.scratch(WORDS, np.uint32),
            lanes.scratch(WIDTH, np.int64),
        )
        slots[:] = -1
        shell, _, longest, _, _ = settings
        fixed = spread(shell), spread(settings[1]), spread(longest), spread(settings[3]), spread(settings[4])
        started, ended, held, known = 0, 2**WIDTH - 1, spread(0.0), lanes.scratch(_KNOWN, np.float64)
        while not lanes.bits(load(state, STEPS * WIDTH) > limit):
            if ended:
                started = exchange(walks, states, state, words, slots, ended, started)
                if not lanes.bits(load(slots, 0) >= 0):
                    return True
            going = load(state, STOPPED * WIDTH) == 0
            fresh = load(state, STEPS * WIDTH) == 0
            # A walk that has just bounced is within a step of that wall, and needs no search.
            look(geometry, state, lanes.bits(going & (fresh | (load(state, distance + BOUNCED) == 0))), shell, room)
            scale = spread(math.inf)
            if reflects and len(features[2]):
                near = going & (load(state, distance) < longest) & (fresh | (held == 0))
                scale = _scales(features, size, state, near, fresh, known, room)

            generator = random.load_state(words, 0, WIDTH)
            for k in range(0, size, 2):
                one, other, generator = random.normals(generator)
                store(normals, k * WIDTH, lanes.convert(one, np.float64))
                store(normals, (k + 1) * WIDTH, lanes.convert(other, np.float64))
            u0, generator = _uniform(generator)
            u1, generator = _uniform(generator)
            if varies and len(peaks):
                generator = _draw_peaks(peaks, size, generator, drawn)
            random.store_state(words, 0, WIDTH, generator)

            own = load(state, distance), load(state, distance + LABEL), scale, u0, u1
            chosen = choose(step_constants, fixed + own + load_many(state, wall, size) + load_many(normals, 0, size))
            held = chosen[0]
            update(state, STOPPED * WIDTH, going & (held != 0) & (load(state, distance) < shell), spread(1.0))
            update(state, ENDING * WIDTH, going, chosen[1])
            going, here = load(state, STOPPED * WIDTH) == 0, load_many(state, position, size)
            store(state, distance + SHARE, chosen[4])
            for k in range(size):
                store(state, step + k * WIDTH, chosen[5 + k])
            weight = counted(load(state, WEIGHT * WIDTH), load(state, CUTOFF * WIDTH), least)
            if reflects:
                travel(wall_constants, geometry, on_walls, least, state, terms, room)
            else:
                for k in range(size):
                    store(state, source + k * WIDTH, here[k] + chosen[4] * chosen[5 + k])
                    update(state, position + k * WIDTH, going, here[k] + chosen[5 + k])

            evaluate_polynomials(inside, size, state, source, spread(0.0), terms)
            more = chosen[2], chosen[3], chosen[4], u0, load(terms, VALUES), load(drawn, 0), load(drawn, WIDTH)
            places = load_many(state, source, size) + here + load_many(drawn, 2 * WIDTH, size)
            gain, factor = score(score_constants, fixed + more + places)
            update(state, INTEGRAL * WIDTH, going, load(state, INTEGRAL * WIDTH) + weight * gain)
            update(state, WEIGHT * WIDTH, going, load(state, WEIGHT * WIDTH) * factor)
            store(state, STEPS * WIDTH, load(state, STEPS * WIDTH) + where(going, spread(1.0), 0))
            alive = load(state, WEIGHT * WIDTH) > load(state, CUTOFF * WIDTH)
            store(state, STOPPED * WIDTH, where(alive, load(state, STOPPED * WIDTH), 1))
            ended = lanes.bits((load(state, STOPPED * WIDTH) > 0) & (load(slots, 0) >= 0))
        return False

    table = f8[:, ::1]
    constants, features = (types.UniTuple(f8, count) for count in constant_counts), types.Tuple([table, table, f8[::1]])
    settings = types.UniTuple(f8, len(SETTINGS))
    signature = (*constants, GEOMETRY, features, table, table, table, settings, f8, i8, u4[:, ::1], f8[:, :, ::1])
    return Kernel(rename(run_spheres, identity), signature)
