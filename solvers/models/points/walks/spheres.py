"""Walks on spheres, for a steady equation with constant a and c, and no drift.

In coordinates in which a is a multiple of the identity, and with l^2 = -c / a, the solution in n dimensions has

    u(x) = E[u(x + r e)] / F(r) - r^2 / (2 n a) E[f(z) F(|z - x|) / F(s)^2]

for any ball of radius r in the domain. Here e is a random direction, s is r times the root of a uniform number, z is
uniform within s of x, and F(r) = 0F1(n / 2; l^2 r^2 / 4). The radius is the distance to the boundary, and a walk ends
in a thin shell along its Dirichlet parts. Near a reflecting part the radius is kept at some least length, and the step
bounces. Those two lengths are all that the levels refine.
"""

import math

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.codegen import lane_code
from solvers.expressions.expression import Expression, apply, number, substitute, variable
from solvers.models.points.control import Operator, PolynomialControl
from solvers.models.points.equation import PointEquation
from solvers.models.points.sources import Peaks
from solvers.models.points.survey import DomainSurvey
from solvers.models.points.walks.features import cell_lengths, feature_tables
from solvers.models.points.walks.reflection import Tracer
from solvers.models.points.walks.scheme import LONGEST, PROBE_STREAMS, Scheme, states
from solvers.models.points.walks.spheres_kernel import SETTINGS, spheres_kernel
from solvers.models.points.walks.state import (
    STEPS,
)
from solvers.models.sampler import Noise

_MOST_DIMENSIONS = 8  # the steps of a walk grow with the dimension, and those of an Euler walk do not
_MOST_ANISOTROPY = 100  # and with the ratio of a's eigenvalues
_SHELL = 1e-5  # of the domain's thickness, on level 0
_GRADING = 0.5  # on level 0, a step at a wall is this share of the length over which u may change there
_CELLS_ACROSS = 16  # a small patch, whose edge is cut finely
_SERIES, _LONGEST_DECAY = 10, 2.0  # the terms of F, and the largest l r, at which they are good to rounding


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
        before = [*SETTINGS, "distance", "label", "scale", "u0", "u1", *equation.variables, *directions]
        after = [*SETTINGS, "radius", "free", "share", "u0", "p0", "inverse", "u2", *equation.variables, *position]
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
        self.kernel = spheres_kernel(*functions, tuple(map(len, self._constants)), size, identity)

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
