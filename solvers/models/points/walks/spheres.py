"""Walks on spheres, for a steady equation with constant a and c, and no drift.

In coordinates in which a is a multiple of the identity, and with l^2 = -c / a, the solution in n dimensions has

    u(x) = E[u(x + r e)] / F(r) - r^2 / (2 n a) E[f(z) F(|z - x|) / F(s)^2]

for any ball of radius r in the domain. Here e is a random direction, s is r times the root of a uniform number, z is
uniform within s of x, and F(r) = 0F1(n / 2; l^2 r^2 / 4). The radius is the distance to the boundary, and a walk ends
in a thin shell along its Dirichlet parts. Near a reflecting part the radius is kept at some least length, and the step
bounces. Those two lengths are all that the levels refine.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import f8, i8, types, u4

from solvers.arrays import Floats, Integers
from solvers.expressions.codegen import lane_code
from solvers.expressions.expression import Expression, apply, number, substitute, variable
from solvers.geometry.surfaces.triangle_tree import ROOM, nearest_triangle
from solvers.kernels import lanes, random
from solvers.kernels.jit import Kernel, inline, rename
from solvers.kernels.lanes import WIDTH, load, load_many, spread, store, where
from solvers.models.points.control import Operator, PolynomialControl
from solvers.models.points.equation import PointEquation
from solvers.models.points.polynomials import TERMS, VALUES, evaluate_polynomials
from solvers.models.points.sources import Peaks
from solvers.models.points.survey import DomainSurvey
from solvers.models.points.walks.features import cell_lengths, feature_tables
from solvers.models.points.walks.reflection import Tracer
from solvers.models.points.walks.scheme import LONGEST, PROBE_STREAMS, Scheme, states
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
from solvers.models.sampler import Noise

_MOST_DIMENSIONS = 8  # the steps of a walk grow with the dimension, and those of an Euler walk do not
_MOST_ANISOTROPY = 100  # and with the ratio of a's eigenvalues
_SHELL = 1e-5  # of the domain's thickness, on level 0
_GRADING = 0.5  # on level 0, a step at a wall is this share of the length over which u may change there
_CELLS_ACROSS = 16  # a small patch, whose edge is cut finely
_SERIES, _LONGEST_DECAY = 10, 2.0  # the terms of F, and the largest l r, at which they are good to rounding
_STALE = 0.4  # of that length: how far a walk may move before it is looked up again
_KNOWN = 4 * WIDTH
_SETTINGS = ("shell", "grading", "longest", "slack", "threshold")  # what the formulas take besides a walk's state


def _diffusion(equation: PointEquation) -> tuple[float, Floats]:
    """a's largest eigenvalue, and a matrix that maps the unit ball to an ellipsoid within it on which a is round."""
    a = np.array([[each.constant for each in row] for row in equation.a])
    largest = float(np.linalg.eigvalsh(a)[-1])
    return largest, np.linalg.cholesky(a / largest)


class Spheres(Scheme):
    """The bias is of second order in the step at a wall, but for small terms of order 4/3 from re-entrant edges."""

    name, weak_order, least_order, least, free_terms, counted_levels = "spheres", 2.0, 4 / 3, 0.25, 100.0, 1

    @staticmethod
    def serves(equation: PointEquation) -> bool:
        entries, size = [[each.constant for each in row] for row in equation.a], len(equation.variables)
        if equation.end is not None or size > (3 if equation.reflects else _MOST_DIMENSIONS):
            return False
        if equation.c.constant is None or any(each.constant != 0 for each in equation.drift):
            return False
        if any(each is None or not math.isfinite(each) for row in entries for each in row):
            return False
        values = np.linalg.eigvalsh(np.array(entries, dtype=float))
        return bool(-math.inf < equation.c.constant <= 0 < values[-1] <= _MOST_ANISOTROPY * values[0])

    def __init__(self, equation: PointEquation, operator: Operator, probes: Floats, refinement: int) -> None:
        super().__init__(equation, operator, probes, refinement)
        self.independent, self.growth = equation.reflects, refinement**1.15 if equation.reflects else 1.05
        self.finest, self.signature = max(int(math.log(2**12, refinement)), 2), (2,)
        size, self._tracer = len(equation.variables), Tracer.of(equation, self.walls)
        position, directions = [f"here{k}" for k in range(size)], [f"e{k}" for k in range(size)]
        before = [*_SETTINGS, "distance", "label", "scale", "u0", "u1", *equation.variables, *directions]
        after = [*_SETTINGS, "radius", "free", "share", "u0", "p0", "inverse", "u2", *equation.variables, *position]
        codes = (
            lane_code(_step(equation), before),
            lane_code(_score(equation), [*after, *(f"peak{k}" for k in range(size))]),
        )
        self._constants = (*(each.constants for each in codes), self._tracer.constants)
        identity = (
            equation.reflects,
            equation.f.constant is None,
            *(each.source for each in codes),
            self._tracer.identity,
        )
        functions = *(each.function for each in codes), self._tracer.look, self._tracer.travel
        self.kernel = _kernel(*functions, tuple(map(len, self._constants)), size, identity)

    def prepare(self, survey: DomainSurvey) -> None:
        super().prepare(survey)
        self._peaks = Peaks.of(self.equation, survey.points)
        size = len(self.equation.variables)
        self._peak_table = self._peaks.table if len(self._peaks.low) else np.empty((0, 2 + 2 * size))
        self._features = feature_tables(self.equation, survey.cells, self._peaks, survey.thickness)

    def wall_steps(self) -> Floats:
        assert self.survey.cells is not None
        lengths = cell_lengths(self.equation, self.survey.cells, self.survey.thickness)
        return np.minimum(self.wall_step(), _CELLS_ACROSS * lengths)

    def source_gains(self, low: Floats, high: Floats) -> Floats:
        peaks, size, a = self._peaks, len(self.equation.variables), _diffusion(self.equation)[0]
        rest = np.clip(self.equation.enclose(self.equation.f, low, high, (0, 0)), -peaks.threshold, peaks.threshold)
        gains = np.ptp(rest, axis=0) * self.survey.lifetime / 6
        if len(peaks.low):  # a walk sees a peak from about as far as that is from the boundary
            reach = np.maximum(self.equation.domain.distance((peaks.low + peaks.high) / 2), peaks.width)
            gains += peaks.masses @ reach ** (2.0 - size) / (4 * a)
        return gains

    def sample(self, number: int, level: int, noise: Noise, coupled: bool, control: PolynomialControl) -> Floats:
        """The paths of a pair take the same directions. They agree until one ends, or meets a reflecting wall."""
        generators = states(noise.seed, noise.stream + number * PROBE_STREAMS, noise.first, noise.count)
        slack, values = self.walls.geometry[3], []
        for finer in (float(self.refinement) ** k for k in [level, level - 1][: 1 + coupled]):
            walks = self.started(number, noise, 1)
            shell = min(_SHELL * self.survey.thickness, self.survey.clearances[number] / 100) / finer**2
            longest = self.wall_step() / finer * self.equation.reflects
            settings = max(shell, 4 * slack), _GRADING / finer, longest, slack, self._peaks.threshold
            tables = self.walls.geometry, self._features, self._peak_table, control.inside, control.on_walls
            if not self.kernel(*self._constants, *tables, settings, self.least, int(LONGEST), generators, walks):
                raise self.trapped()
            self.taken += walks[..., STEPS].sum()
            values.append(self.scores(walks[:, 0], np.zeros(noise.count), True, control))
        return np.array(values)


def _growth(equation: PointEquation, square: Expression) -> Expression:
    """F at the radius with this `square`."""
    total, rate = number(1), -(equation.c.constant or 0) / _diffusion(equation)[0]
    for k in range(_SERIES, 0, -1):
        total = 1 + total * square * (rate / (4 * k * (len(equation.variables) / 2 + k - 1)))
    return total


def _step(equation: PointEquation) -> list[Expression]:
    """Whether the nearest wall stops a walk, its condition, the radius, whether the ball is free of walls, the
    share of the step at which f is taken, and the step. `scale` is the length that the features allow."""
    (largest, shape), size, distance = _diffusion(equation), len(equation.variables), variable("distance")
    radius = free = apply("max", distance - 2 * variable("slack"), number(0))
    if equation.reflects:
        k = equation.by_condition(lambda each: each.coefficient or 0)
        scale = apply("min", variable("scale"), number(largest * np.linalg.svd(shape)[1][-1]) / (k + 1e-300))
        least = apply("min", variable("grading") * scale, variable("longest"))
        radius = apply("where", equation.stops, free, apply("max", free, apply("max", least, variable("shell"))))
    if equation.c.constant:
        radius = apply("min", radius, number(_LONGEST_DECAY * math.sqrt(-largest / equation.c.constant)))
    normals = [variable(f"e{k}") for k in range(size)]
    stretch = radius / apply("sqrt", sum((each * each for each in normals), number(1e-300)))
    step = [sum((float(entry) * each for entry, each in zip(row, normals, strict=True)), number(0)) for row in shape]
    share = apply("sqrt", variable("u0")) * apply("^", variable("u1"), number(1 / size))
    which = equation.which if equation.reflects else number(0)
    return [equation.stops, which, radius, apply("<=", radius, free), share, *(stretch * each for each in step)]


def _score(equation: PointEquation) -> list[Expression]:
    """The step's score for a unit weight, and the factor of the weight.

    In a free ball, what f has above the threshold is taken instead at a point drawn from the peaks, times Green's
    function there and the `inverse` of that point's density. So a small source counts without being hit.
    """
    (largest, shape), size = _diffusion(equation), len(equation.variables)
    radius, free, threshold = variable("radius"), variable("free"), variable("threshold")
    square, f = radius * radius, equation.f

    def clipped(value: Expression) -> Expression:
        return apply("max", apply("min", value, threshold), apply("negate", threshold))

    own = f if f.constant is not None else apply("where", free, clipped(f), f)
    decay = _growth(equation, square * variable("share") * variable("share"))
    decay /= _growth(equation, square * variable("u0")) * _growth(equation, square * variable("u0"))
    score = (variable("p0") - own) * decay * square * (1 / (2 * size * largest))
    if f.constant is None and size <= 3:
        offsets = [variable(f"peak{k}") - variable(f"here{k}") for k in range(size)]
        rounded = (
            sum((float(e) * d for e, d in zip(row, offsets, strict=True)), number(0)) for row in np.linalg.inv(shape)
        )
        near = apply("sqrt", sum((each * each for each in rounded), number(1e-300)))
        # Green's function is the integral of F(near) / F(s)^2 / (the sphere's area at s) from near to the radius.
        u, one = variable("u2"), number(1)
        if size == 1:
            green, s = (radius - near) * 0.5, near + u * (radius - near)
        elif size == 2:
            green, s = apply("log", radius / near) * (1 / math.tau), near * apply("^", radius / near, u)
        else:
            green, s = (one / near - one / radius) * (0.5 / math.tau), one / (u / near + (one - u) / radius)
        green *= _growth(equation, near * near) / (_growth(equation, s * s) * _growth(equation, s * s))
        peak = substitute(f, {name: variable(f"peak{k}") for k, name in enumerate(equation.variables)})
        gain = (peak - clipped(peak)) * green * variable("inverse") * float(1 / (largest * np.linalg.det(shape)))
        seen = free * apply("<", near, radius) * apply(">", variable("inverse"), number(0))
        score -= apply("where", seen, gain, number(0))
    return [score, number(1) / _growth(equation, square)]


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
def _kernel(
    choose: Any, score: Any, look: Any, travel: Any, constant_counts: tuple[int, ...], size: int, identity: Any
) -> Kernel:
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
    settings = types.UniTuple(f8, len(_SETTINGS))
    signature = (*constants, GEOMETRY, features, table, table, table, settings, f8, i8, u4[:, ::1], f8[:, :, ::1])
    return Kernel(rename(run_spheres, identity), signature)
