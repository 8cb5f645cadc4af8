"""A form as the random walks see it: formulas to compile into their kernels, in any dimension.

The equation is  u_t = sum a_ij u_ij + drift . grad u + c u - f,  with u_t = 0 if it is steady. Its walks follow
dX = drift dt + sigma dW, where sigma sigma^T = 2 a. All is in the user's coordinates and units. Formulas use the
variables x1, x2, ... and t. On the boundary they also use "label", the number of the tags of the nearest piece.

A *form* is the user's problem as checked expressions. A *piece* of the boundary is an edge or a triangle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.expressions.expression import Expression, apply, number, substitute_all
from solvers.expressions.intervals import Interval, bounds
from solvers.geometry.shapes import Shape
from solvers.geometry.surfaces.solid import Solid
from solvers.models.time_grid import balanced, resolving_times
from solvers.problems.checking.data import check_interior
from solvers.problems.checking.meshless import MeshlessPlaces
from solvers.problems.checking.walls import check_walls, uncovered
from solvers.problems.form import Form


@dataclass(frozen=True)
class WallCondition:
    """A boundary condition, which matches where `applies` is not zero.

    Without a `coefficient`, u = `value`. With one, n . (a grad u) + `coefficient` u = `value`, for the outward n.
    """

    applies: Expression
    value: Expression
    coefficient: Expression | None = None


class PointEquation:
    """The view of a form for the walks. Building it makes the checks of the walls and of the interior.

    Attributes:
        form: The form.
        domain: The domain, with any slits opened.
        variables: The names of the coordinates.
        end: The time at which u is wanted, or None in a steady problem.
        a, drift, c, f: The terms of the equation. If the user gave k, the drift includes div k.
        sigma: The rows of the lower triangular Cholesky factor of 2 a. Row i has i + 1 entries.
        exact: The solution, if the user knows it.
        initial: u at time 0. A steady problem has `exact` here, or else 0.
        conditions: The boundary conditions. The first that matches applies.
        fixed: Marks the Dirichlet conditions, at which walks stop. The others reflect them.
        reflects: Whether any condition reflects.
        which: The formula for the number of the condition that applies, or -1 if none does.
        stops: The formula that is 0 where that condition reflects, and else 1.
    """

    def __init__(self, form: Form) -> None:
        places = MeshlessPlaces(form)
        check_walls(form, places)
        check_interior(form, places)

        self.form = form
        self.domain = form.domain.region
        self.variables = list(form.coordinates)
        self.end = form.end
        self.a = [[entry.expression for entry in row] for row in form.operator.a]
        self.drift = form.expanded_drift()
        self.c = form.operator.c.expression
        self.f = form.f.expression
        self.sigma = _cholesky_of_twice(self.a)

        self.exact = None if form.exact is None else form.exact.expression
        start = form.initial or form.exact
        self.initial = number(0) if start is None else start.expression

        self.conditions = _wall_conditions(form)
        self.fixed = np.array([condition.coefficient is None for condition in self.conditions], dtype=bool)
        self.reflects = not self.fixed.all()
        self.which = self.by_condition(self.conditions.index, otherwise=-1)
        self.stops = number(1)
        if self.reflects:
            self.stops = self.by_condition(lambda condition: 1 if condition.coefficient is None else 0, otherwise=1)

    def by_condition(self, choose: Callable[[WallCondition], Expression | float], otherwise: float = 0) -> Expression:
        """Return the formula that is `choose(condition)` for the first condition that matches, or else `otherwise`."""
        formula = number(otherwise)
        for condition in reversed(self.conditions):
            chosen = number(0) + choose(condition)
            formula = chosen if condition.applies.constant else apply("where", condition.applies, chosen, formula)
        return formula

    def evaluate(self, formula: Expression, points: Floats, times: Any, labels: Any = 0) -> Floats:
        """Evaluate a formula at (n, dimension) points, as (n,). `times` and `labels` are one for all, or (n,)."""
        variables = {"t": times, "label": labels, **dict(zip(self.variables, points.T, strict=True))}
        return np.broadcast_to(formula.evaluate(variables), len(points))

    def enclose(self, formula: Expression, low: Floats, high: Floats, times: Interval, labels: Any = 0) -> Floats:
        """Bound a formula in n boxes with the corners `low` and `high`, (n, dimension), and in intervals of `times`.

        The result, (2, ..., n), has the lower bounds and then the upper ones. Its middle axes are those of the times.
        """
        intervals = {name: (low[:, axis], high[:, axis]) for axis, name in enumerate(self.variables)}
        least, most = bounds(formula, {"t": times, "label": (labels, labels), **intervals})
        least, most, _, _ = np.broadcast_arrays(least, most, low[:, 0], times[0])
        return np.array([least, most], dtype=float)

    def resolving_times(self, points: Floats) -> Floats:
        """Return times from 0 to the end that resolve how all the data change in time, at these few (n, d) points."""
        data = [self.f, self.c, *self.drift, *(entry for row in self.a for entry in row)]
        for condition in self.conditions:
            data += [condition.applies, condition.value]
            if condition.coefficient is not None:
                data.append(condition.coefficient)
        timed = [formula for formula in data if "t" in formula.variables]
        uses_labels = any("label" in formula.variables for formula in timed)
        label_count = len(self.form.domain.tags) if uses_labels else 1

        functions_of_time = []
        for point in points:
            place = dict(zip(self.variables, map(number, point), strict=True))
            for label in range(label_count):
                functions_of_time += substitute_all(timed, place | {"label": number(label)})
        return balanced(resolving_times(functions_of_time, 0, self.end or 1, "equation"))

    def project(self, points: Floats) -> tuple[Floats, Any]:
        """Return the nearest points of the boundary to (n, d) points, and their labels: (n,), or 0 for all."""
        if isinstance(self.domain, Solid):
            _, triangles, feet = self.domain.nearest(points)
            return feet, self.domain.labels[triangles]
        if isinstance(self.domain, Shape):
            nearest = self.domain.nearest(points)
            return nearest.points, self.domain.edges.labels[nearest.edges]
        return self.domain.project(points), 0

    def condition_at(self, points: Floats, times: Any, labels: Any) -> Integers:
        """Return the number of the condition at each of (n, d) points of the boundary. One with none is refused."""
        numbers = self.evaluate(self.which, points, times, labels).astype(int)
        if (numbers < 0).any():
            raise uncovered(self.form, points[numbers < 0][0])
        return numbers

    def boundary_values(self, points: Floats, times: Floats, otherwise: Integers) -> tuple[Floats, Floats]:
        """Return the Dirichlet data, (n,), at the nearest points of the boundary to (n, d) points, and those points.

        A walk that stops at the edge of a Dirichlet part may be nearest to a reflecting one. It then takes the formula
        of the condition whose number it has in `otherwise`, (n,).
        """
        feet, labels = self.project(points)
        numbers = self.condition_at(feet, times, labels)
        numbers = np.where(self.fixed[numbers], numbers, otherwise)
        values = np.zeros(len(points))
        for condition_number in np.flatnonzero(self.fixed):
            chosen = numbers == condition_number
            values[chosen] = self.evaluate(self.conditions[condition_number].value, feet[chosen], times[chosen])
        return values, feet


def _wall_conditions(form: Form) -> list[WallCondition]:
    """Return the form's conditions as formulas. That of `exact` is left out if an earlier one matches everywhere."""
    conditions: list[WallCondition] = []
    for entry in form.conditions:
        if not entry.stated and any(earlier.applies.constant for earlier in conditions):
            continue
        coefficient = None if entry.coefficient is None else entry.coefficient.expression
        conditions.append(WallCondition(entry.matches(form.domain.tags), entry.value.expression, coefficient))
    return conditions


def _cholesky_of_twice(a: list[list[Expression]]) -> list[list[Expression]]:
    """Return the rows of the lower triangular L with L L^T = 2 a. Row i has i + 1 entries."""
    factor: list[list[Expression]] = []
    for i, a_row in enumerate(a):
        row: list[Expression] = []
        factor.append(row)
        for j in range(i + 1):
            known = sum((row[k] * factor[j][k] for k in range(j)), number(0))
            rest = 2 * a_row[j] - known
            row.append(apply("sqrt", rest) if i == j else rest / factor[j][j])
    return factor
