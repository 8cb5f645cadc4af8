"""A steady or time-dependent problem in any dimension, as expressions."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats, Mask
from solvers.errors import InputError
from solvers.expressions.calculus import differentiate, second_order
from solvers.expressions.expression import COMPARISONS, Expression, apply, number, substitute, substitute_all, variable
from solvers.expressions.intervals import Interval, bounds
from solvers.expressions.names import as_expression, resolve_names
from solvers.geometry.domains import Ball, Box, Domain
from solvers.geometry.outlines import Outline, make_shape, refuse_inner_tag
from solvers.geometry.shapes import Shape
from solvers.models.time_grid import balanced, resolving_times
from solvers.problems.elliptic import Condition, Dirichlet

MOST_DIMENSIONS = 200
_SAMPLES = 4000  # at which the data are checked


@dataclass(frozen=True)
class Points:
    """The equation of Elliptic, wanted at the probes alone, on a box or a ball of any dimension, or a plane region.

    With `end`, it is u_t = L u + c u - f from u = `initial`, and u is wanted at the time `end`. Data are numbers, or
    expressions in x1, x2, ... (x, y and z are the first three) and t. The boundary conditions are Dirichlet's.
    """

    domain: Outline
    _: KW_ONLY
    holes: Sequence[Outline] = ()
    a: Any = None
    k: Any = None
    b: Sequence[float | str] | None = None
    c: float | str = 0
    f: float | str | None = None
    boundary: Condition | Sequence[Condition] = ()
    exact: float | str | None = None
    end: float | None = None
    initial: float | str | None = None
    parameters: Mapping[str, float | str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Condition:
    where: Expression
    tag: str | None
    value: Expression


class PointEquation:
    """`sigma` is the Cholesky factor of 2 a, and `drift` includes div k."""

    def __init__(self, problem: Points) -> None:
        simple = isinstance(problem.domain, Box | Ball) and not problem.holes
        self.domain: Domain = problem.domain if simple else make_shape(problem.domain, problem.holes).opened()  # type: ignore[assignment]
        size = checks.whole("domain", self.domain.bounds.shape[1], 1, MOST_DIMENSIONS)
        self.variables = [f"x{k + 1}" for k in range(size)]
        self.end = None if problem.end is None else checks.positive("time.end", problem.end)
        own = {name: variable(name) for name in self.variables + ["t"] * (self.end is not None)}
        self._names = resolve_names(
            problem.parameters, own | dict(zip("xyz", map(variable, self.variables), strict=False))
        )
        self.keys: dict[str, Expression] = {}
        if problem.a is not None and problem.k is not None:
            raise InputError("equation.k", "give either a or k, not both")
        self._key = "equation.a" if problem.k is None else "equation.k"
        self.a = self._matrix(next((each for each in (problem.k, problem.a) if each is not None), 1))
        if problem.b is not None and (not checks.is_list(problem.b) or len(problem.b) != size):
            raise InputError("equation.b", f"needs {size} entries, one for each coordinate")
        self.drift = [
            self._read(each, f"equation.b[{k}]")
            for k, each in enumerate([0] * size if problem.b is None else problem.b)
        ]
        if problem.k is not None:
            self.drift = [
                sum((differentiate(row[j], name) for row, name in zip(self.a, self.variables, strict=True)), each)
                for j, each in enumerate(self.drift)
            ]
        self.c = self._read(problem.c, "equation.c")
        self.exact = None if problem.exact is None else self._read(problem.exact, "equation.exact")
        self.f = (
            self._manufactured(self.exact)
            if problem.f is None and self.exact
            else self._read(problem.f or 0, "equation.f")
        )
        if self.end is not None and problem.initial is None and self.exact is None:
            raise InputError("time.initial", 'is missing; give u at time 0, as in initial = "0"')
        self.initial = (
            self.exact if problem.initial is None and self.exact else self._read(problem.initial or 0, "time.initial")
        )
        self._conditions = self._read_conditions(problem.boundary, problem.domain)
        self.sigma = self._cholesky()

    def _read(self, data: Any, key: str) -> Expression:
        if callable(data):
            raise InputError(key, "must be a number or an expression here, as it is compiled into the walks")
        self.keys[key] = as_expression(data, key, self._names)
        return self.keys[key]

    def _matrix(self, given: Any) -> list[list[Expression]]:
        size = len(self.variables)
        if not checks.is_list(given):
            diagonal = self._read(given, self._key)
            return [[diagonal if i == j else number(0) for j in range(size)] for i in range(size)]
        if len(given) != size or not all(checks.is_list(row) and len(row) == size for row in given):
            raise InputError(self._key, f"must be a scalar or a {size} x {size} matrix")
        return [
            [self._read(each, f"{self._key}[{i}][{j}]") for j, each in enumerate(row)] for i, row in enumerate(given)
        ]

    def _cholesky(self) -> list[list[Expression]]:
        factor: list[list[Expression]] = []
        for i, row in enumerate(self.a):
            factor.append([])
            for j in range(i + 1):
                rest = 2 * row[j] - sum((factor[i][k] * factor[j][k] for k in range(j)), number(0))
                factor[i].append(apply("sqrt", rest) if i == j else rest / factor[j][j])
        return factor

    def _manufactured(self, u: Expression) -> Expression:
        return second_order(u, self.a, self.drift, self.variables) + self.c * u - differentiate(u, "t")

    def _read_conditions(self, boundary: Any, outline: Outline) -> list[_Condition]:
        conditions, known = [], {name for names in getattr(self.domain, "tags", ()) for name in names}
        for k, entry in enumerate(boundary if checks.is_list(boundary) else [boundary]):
            if not isinstance(entry, Dirichlet):
                raise InputError(
                    f"boundary[{k}]", 'point values take Dirichlet conditions only; use kind = "elliptic" for others'
                )
            refuse_inner_tag(outline, entry.tag, f"boundary[{k}].tag")
            if entry.tag is not None and str(entry.tag) not in known:
                raise InputError(
                    f"boundary[{k}].tag",
                    f"is not on the boundary; the known tags are {', '.join(sorted(known)) or 'none'}",
                )
            where = as_expression(1 if entry.where is None else entry.where, f"boundary[{k}].where", self._names)
            value = as_expression(entry.value, f"boundary[{k}].dirichlet", self._names)
            conditions.append(_Condition(where, None if entry.tag is None else str(entry.tag), value))
        return conditions + ([_Condition(number(1), None, self.exact)] if self.exact else [])

    def evaluate(self, formula: Expression, points: Floats, times: Any) -> Floats:
        return np.broadcast_to(
            formula.evaluate({"t": times, **dict(zip(self.variables, points.T, strict=True))}), len(points)
        )

    def resolving_times(self, points: Floats) -> Floats:
        """From 0 to the end, for all the data as they are at these few points."""
        data = [self.f, self.c, *self.drift, *(each for row in self.a for each in row)]
        data += [each for condition in self._conditions for each in (condition.where, condition.value)]
        timed = [each for each in data if "t" in each.variables]
        held = (substitute_all(timed, dict(zip(self.variables, map(number, point), strict=True))) for point in points)
        return balanced(resolving_times([each for found in held for each in found], 0, self.end or 1, "equation"))

    def bounds(self, low: Floats, high: Floats, walls: Mask, times: Interval) -> tuple[Floats, Floats]:
        """The least and the most of the data that a walk may end on, and of f, at these `times`.

        They are over boxes with these corners (n, dimension), some of which meet `walls`.
        """
        boxes = {"t": times, **dict(zip(self.variables, zip(low.T, high.T, strict=True), strict=True))}

        def over(formula: Expression, used: Mask | bool = True) -> Floats:
            return np.where(used, np.broadcast_arrays(*bounds(formula, boxes), walls, times[0])[:2], np.nan)

        initial = over(substitute(self.initial, {"t": number(0)}), self.end is not None)
        ends = np.array([initial, *(over(each.value, walls) for each in self._conditions)])
        return np.array([np.fmin.reduce(ends[:, 0]), np.fmax.reduce(ends[:, 1])]), over(self.f)

    def boundary_values(self, points: Floats, times: Floats) -> Floats:
        """At the points of the boundary nearest to these."""
        there, values, open_ = self.domain.project(points), np.zeros(len(points)), np.ones(len(points), dtype=bool)
        for each in self._conditions:
            chosen = open_ & (self.evaluate(each.where, there, times) != 0)
            if each.tag is not None and isinstance(self.domain, Shape):
                tagged = np.array([each.tag in names for names in self.domain.tags])
                chosen &= tagged[self.domain.edges.labels[self.domain.nearest(points).edges]]
            values[chosen], open_ = self.evaluate(each.value, there[chosen], times[chosen]), open_ & ~chosen
        if open_.any():
            raise InputError(
                "boundary",
                f"no condition applies at {there[open_][0].round(6).tolist()}. End with an entry that has no `where`",
            )
        return values

    def survey(self, probes: Floats) -> tuple[Floats, Floats, Floats]:
        """Refuse bad data. Returns a, the drift and c at a sample of the domain, along their last axes."""
        generator, (low, high) = np.random.default_rng(0), self.domain.bounds
        points = generator.uniform(low, high, (_SAMPLES, len(low)))
        if isinstance(self.domain, Ball):  # a box holds next to none of a ball in many dimensions
            edge = self.domain.project(points) - self.domain.center
            points = self.domain.center + edge * generator.random((_SAMPLES, 1)) ** (1 / min(len(low), 3))
        points = np.concatenate([probes, points])
        points = points[self.domain.distance(points) > 0]
        times = generator.uniform(0, self.end or 0, len(points))
        for key, formula in {**self.keys, "equation.f": self.f}.items():
            if not (finite := np.isfinite(self.evaluate(formula, points, times))).all():
                raise InputError(key, f"is not finite at {points[~finite][0].round(6).tolist()}")
        if not np.isfinite(self.boundary_values(points, times)).all():
            raise InputError("boundary", "its data are not finite everywhere")
        few = slice(_SAMPLES // len(low))
        a = np.array([[self.evaluate(each, points[few], times[few]) for each in row] for row in self.a])
        if not np.allclose(a, a.transpose(1, 0, 2), rtol=1e-12, atol=0) or np.linalg.eigvalsh(a.T).min() <= 0:
            raise InputError(self._key, "is not symmetric and positive definite everywhere in the domain")
        if self._key == "equation.k" and any(
            step.operation in ("where", "floor", "sign", "mod", *COMPARISONS)
            for row in self.a
            for each in row
            for step in each.program
        ):
            raise InputError(
                self._key,
                "may jump, as it holds a condition, and only continuous k is solved. Smooth it, for example with tanh",
            )
        c = self.evaluate(self.c, points, times)
        if self.end is None and c.max() > 0:
            raise InputError("equation.c", f"reaches {c.max():.3g}, but a steady problem needs c <= 0 everywhere")
        return a, np.array([self.evaluate(each, points, times) for each in self.drift]), c
