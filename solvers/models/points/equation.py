"""A steady or time-dependent problem in any dimension, as expressions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.expressions.expression import Expression, apply, number, substitute_all, variable
from solvers.expressions.intervals import Interval, bounds
from solvers.expressions.names import as_expression, resolve_names
from solvers.geometry.domains import Ball, Box, Domain
from solvers.geometry.outlines import make_shape, refuse_inner_tag
from solvers.geometry.shapes import Shape
from solvers.geometry.surfaces.solid import Solid, Surface
from solvers.models.time_grid import balanced, resolving_times
from solvers.problems.fields import Field
from solvers.problems.points import Points
from solvers.problems.terms import Entry, Terms

MOST_DIMENSIONS = 200


@dataclass(frozen=True)
class WallCondition:
    """Where `applies` holds, in the coordinates, t and the `label` of the boundary's piece: u = `value` if there is no
    `coefficient`, and otherwise n . (a grad u) + `coefficient` u = `value`."""

    applies: Expression
    value: Expression
    coefficient: Expression | None = None


def _domain(problem: Points) -> Domain | Solid:
    if isinstance(problem.domain, Surface):
        if problem.holes:
            raise InputError("domain.holes", "cannot be cut from a surface; add each to it as a shell of its own")
        return Solid(problem.domain)
    if isinstance(problem.domain, Box | Ball) and not problem.holes:
        return problem.domain
    return make_shape(problem.domain, problem.holes).opened()


class PointEquation:
    """`sigma` is the Cholesky factor of 2 a, and `drift` includes div k.

    On the boundary, `which` is the number of the condition that applies, or -1, and `stops` holds unless that one
    reflects the walks. `fixed` marks the Dirichlet conditions.
    """

    def __init__(self, problem: Points) -> None:
        self.domain = _domain(problem)
        size = checks.whole("domain", self.domain.bounds.shape[1], 1, MOST_DIMENSIONS)
        self.variables = [f"x{k + 1}" for k in range(size)]
        self.end = None if problem.end is None else checks.positive("time.end", problem.end)
        own = {name: variable(name) for name in self.variables + ["t"] * (self.end is not None)}
        self._names = resolve_names(
            problem.parameters, own | dict(zip("xyz", map(variable, self.variables), strict=False))
        )
        self.keys: dict[str, Expression] = {}
        terms = Terms(problem, lambda data, key: Field(key, self._read(data, key)), self.variables)
        self.diffusion_key, self.a = terms.diffusion_key, [[each.expression for each in row] for row in terms.a]
        self.drift, self.c, self.f = terms.drift(), terms.c.expression, terms.f.expression
        self.exact = terms.exact.expression if terms.exact else None
        if self.end is not None and problem.initial is None and self.exact is None:
            raise InputError("time.initial", 'is missing; give u at time 0, as in initial = "0"')
        self.initial = (
            self.exact if problem.initial is None and self.exact else self._read(problem.initial or 0, "time.initial")
        )
        self.conditions = self._read_conditions(terms.conditions, problem.domain)
        self.fixed = np.array([each.coefficient is None for each in self.conditions], dtype=bool)
        self.reflects = not self.fixed.all()
        self.which = self.by_condition(self.conditions.index, -1)
        self.stops = self.by_condition(lambda each: each.coefficient is None, 1) if self.reflects else number(1)
        self.sigma = self._cholesky()

    def _read(self, data: Any, key: str) -> Expression:
        """All but the boundary data are kept in `keys`, and must be finite throughout the domain."""
        if callable(data):
            raise InputError(key, "must be a number or an expression here, as it is compiled into the walks")
        formula = as_expression(data, key, self._names)
        self.keys |= {key: formula} if not key.startswith("boundary") else {}
        return formula

    def _cholesky(self) -> list[list[Expression]]:
        factor: list[list[Expression]] = []
        for i, row in enumerate(self.a):
            factor.append([])
            for j in range(i + 1):
                rest = 2 * row[j] - sum((factor[i][k] * factor[j][k] for k in range(j)), number(0))
                factor[i].append(apply("sqrt", rest) if i == j else rest / factor[j][j])
        return factor

    def _read_conditions(self, entries: list[Entry], outline: Any) -> list[WallCondition]:
        conditions = list[WallCondition]()
        for entry in entries:
            if entry.key == "equation.exact" and any(each.applies.constant for each in conditions):
                break
            applies = apply("!=", entry.where.expression, number(0)) if entry.where else number(1)
            applies *= self._tagged(entry.tag, outline, f"{entry.key}.tag")
            coefficient = entry.coefficient.expression if entry.coefficient else None
            conditions.append(WallCondition(applies, entry.value.expression, coefficient))
        return conditions

    def _tagged(self, tag: Any, outline: Any, key: str) -> Expression:
        if tag is None:
            return number(1)
        refuse_inner_tag(outline, tag, key)
        tags = getattr(self.domain, "tags", ())
        if not (labels := [label for label, names in enumerate(tags) if str(tag) in names]):
            known = ", ".join(sorted({name for names in tags for name in names}))
            raise InputError(key, f"is not on the boundary; the known tags are {known or 'none'}")
        return sum((apply("==", variable("label"), number(label)) for label in labels), number(0))

    def by_condition(self, choose: Callable[[WallCondition], Expression | float], otherwise: float = 0) -> Expression:
        """What `choose` gives for the first condition that applies."""
        result = number(otherwise)
        for each in reversed(self.conditions):
            chosen = number(0) + choose(each)
            result = chosen if each.applies.constant else apply("where", each.applies, chosen, result)
        return result

    def evaluate(self, formula: Expression, points: Floats, times: Any, labels: Any = 0) -> Floats:
        variables = {"t": times, "label": labels, **dict(zip(self.variables, points.T, strict=True))}
        return np.broadcast_to(formula.evaluate(variables), len(points))

    def enclose(self, formula: Expression, low: Floats, high: Floats, times: Interval, labels: Any = 0) -> Floats:
        """The least and the most that a formula can be in boxes with these corners (n, dimension): (2, ..., n)."""
        boxes = dict(zip(self.variables, zip(low.T, high.T, strict=True), strict=True))
        found = bounds(formula, {"t": times, "label": (labels, labels), **boxes})
        return np.array(np.broadcast_arrays(*found, low[:, 0], times[0])[:2], dtype=float)

    def resolving_times(self, points: Floats) -> Floats:
        """From 0 to the end, for all the data as they are at these few points."""
        data = [self.f, self.c, *self.drift, *(each for row in self.a for each in row)]
        data += [part for each in self.conditions for part in (each.applies, each.value, each.coefficient) if part]
        timed = [each for each in data if "t" in each.variables]
        places = [dict(zip(self.variables, map(number, point), strict=True)) for point in points]
        labels = len(getattr(self.domain, "tags", [()])) if any("label" in each.variables for each in timed) else 1
        held = (substitute_all(timed, {**each, "label": number(k)}) for each in places for k in range(labels))
        return balanced(resolving_times([each for found in held for each in found], 0, self.end or 1, "equation"))

    def project(self, points: Floats) -> tuple[Floats, Any]:
        """The nearest points of the boundary, and the labels of their pieces."""
        if isinstance(self.domain, Solid):
            _, triangles, feet = self.domain.nearest(points)
            return feet, self.domain.labels[triangles]
        if isinstance(self.domain, Shape):
            nearest = self.domain.nearest(points)
            return nearest.points, self.domain.edges.labels[nearest.edges]
        return self.domain.project(points), 0

    def condition_at(self, points: Floats, times: Any, labels: Any) -> Integers:
        """The number of the condition at each of these points of the boundary. Refuses one that has none."""
        numbers = self.evaluate(self.which, points, times, labels).astype(int)
        if (numbers < 0).any():
            place = points[numbers < 0][0].round(6).tolist()
            raise InputError("boundary", f"no condition applies at {place}. End with an entry that has no `where`")
        return numbers

    def boundary_values(self, points: Floats, times: Floats, otherwise: Integers) -> tuple[Floats, Floats]:
        """The Dirichlet data at the nearest points of the boundary, and those points. At the edge of its part, a walk
        may be nearest to a reflecting one: it then takes the formula of the condition `otherwise`."""
        there, labels = self.project(points)
        numbers, values = self.condition_at(there, times, labels), np.zeros(len(points))
        numbers = np.where(self.fixed[numbers], numbers, otherwise)
        for k in np.flatnonzero(self.fixed):
            values[numbers == k] = self.evaluate(self.conditions[k].value, there[numbers == k], times[numbers == k])
        return values, there
