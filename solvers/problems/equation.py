"""The problem as the solvers see it: checked, in local coordinates, and scaled to order one."""

import copy
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.expressions.expression import Expression, substitute, variable
from solvers.expressions.names import resolve_names
from solvers.geometry.domains import Ball, Box
from solvers.geometry.frame import Frame
from solvers.geometry.outlines import MeshOutline, refuse_inner_tag
from solvers.problems.boundary import Boundary
from solvers.problems.elliptic import Elliptic, Source
from solvers.problems.fields import COORDINATES, Field, FieldGroup, as_field, refuse_unsupported
from solvers.problems.outputs import SOLUTION, read_outputs
from solvers.problems.terms import Entry, Terms

# Nearer to the rounding of its coordinates than this, a domain cannot be meshed.
_COARSEST_RESOLUTION = 1e-6
_THINNEST = 1e-6


@dataclass(frozen=True)
class Coefficients:
    """Those of the operator at some points. Each is an array over them, or one number where it is constant."""

    a11: Floats
    a12: Floats
    a22: Floats
    b1: Floats
    b2: Floats
    c: Floats


class Equation(Terms):
    """The equation for u - `offset` on the local `domain`. Methods take local points, (..., 2).

    Taking out the typical boundary value keeps a large constant in u from swamping the arithmetic. `convex` is
    the domain as a box or a disc, if it is one and has only Dirichlet data. Data may use the names of `inputs`.
    """

    def __init__(self, problem: Elliptic, inputs: Mapping[str, Expression] | None = None) -> None:
        drawn = problem.region()
        self.frame, self.region = checked_frame(drawn.bounds), drawn.opened()
        for name, data in problem.parameters.items() if isinstance(problem.parameters, Mapping) else ():
            refuse_unsupported(data, f"parameters.{name}", [*problem.parameters, *(inputs or ())])
        self.axisymmetric, self.periodic = _symmetries(problem, drawn.bounds)
        local = drawn.rescaled(self.frame.origin, self.frame.scale)
        self._read_terms(problem, inputs or {})
        for each in self.conditions:
            refuse_inner_tag(problem.domain, each.tag, f"{each.key}.tag")
        self.boundary = Boundary(self._natural_sides(), self.conditions, local, self.values, self.frame)
        self.domain, self.convex = self.boundary.domain, None
        if isinstance(problem.domain, Box | Ball) and not problem.holes and self.boundary.dirichlet.all():
            self.convex = problem.domain.rescaled(self.frame.origin, self.frame.scale)

        centre = self.domain.bounds.mean(axis=0)[None]
        centre = centre if self.domain.distance(centre) > 0 else self.domain.just_inside(centre)
        self._unit = (
            float(np.mean(np.abs(self.values(self.a[0][0], centre)) + np.abs(self.values(self.a[1][1], centre)))) / 2
            or 1.0
        )
        edges, points = self.domain.sample(17)
        held = self.boundary.dirichlet[numbers := self.boundary.of_edges[edges]]
        fixed = self.boundary.values(points[held], numbers[held])
        self.offset = float(np.median(fixed)) if len(fixed) else 0.0
        self.boundary_range = float(np.ptp(fixed)) if len(fixed) else 0.0

        self.sources = self._point_sources(problem.sources)
        self.outputs = read_outputs(problem.outputs, problem.domain, self.boundary, self._names, SOLUTION)
        self.notes = problem.domain.notes if isinstance(problem.domain, MeshOutline) else ()

    def _read_terms(self, problem: Elliptic, inputs: Mapping[str, Expression]) -> None:
        self._names = resolve_names(problem.parameters, {**COORDINATES, **inputs})
        super().__init__(problem, self.field, "xy")

    def restated(self, problem: Elliptic, inputs: Mapping[str, Expression]) -> "Equation":
        """The same `problem` in the same local units, with its terms and `conditions` read for other `inputs`."""
        other = copy.copy(self)
        for name in (name for name, each in vars(Equation).items() if isinstance(each, cached_property)):
            vars(other).pop(name, None)
        other._read_terms(problem, inputs)
        return other

    def _natural_sides(self) -> list[Entry]:
        """Periodic sides and the axis are no walls, and take no condition from the user."""
        sides = {
            f"the periodic sides along {'xy'[axis]}": ("xy"[axis], self.frame.bounds[:, axis].tolist())
            for axis in self.periodic
        }
        if self.axisymmetric and self.frame.origin[0] == 0:
            sides["the axis"] = "x", [0.0]
        zero = self.field(0, "boundary")
        return [
            Entry(key, self.field(" or ".join(f"{name} == {each!r}" for each in levels), key), None, zero, zero)
            for key, (name, levels) in sides.items()
        ]

    def _point_sources(self, given: Any) -> Floats:
        """Rows of x, y and the strength, in local units."""
        rows = [np.empty((0, 3))]
        for key, each in checks.entries("source", given, Source, "a source such as Source((0, 0), -1)"):
            point = checks.points(f"{key}.at", [each.at], 2)
            if not self.frame.contains(self.domain, point)[0]:
                raise InputError(f"{key}.at", f"{point[0].tolist()} is outside the domain; move or remove it")
            if self.boundary.dirichlet_numbers(self.frame.local(point))[0] >= 0:
                raise InputError(f"{key}.at", "is on a Dirichlet boundary, where a source does nothing; move it inside")
            rows.append(
                np.c_[self.frame.local(point), checks.finite(f"{key}.strength", each.strength) / self.flux_unit]
            )
        return np.concatenate(rows)

    @property
    def flux_unit(self) -> float:
        """A flux through part of the local boundary, times this, is in the user's units."""
        return self._unit * self._circumference

    @property
    def wall_unit(self) -> float:
        """The data of a Robin condition, times this, are local."""
        return self.frame.scale / self._unit

    @property
    def volume_unit(self) -> float:
        """A local integral with the `weight`, times this, is in the user's units."""
        return self.frame.scale**2 * self._circumference

    @property
    def _circumference(self) -> float:
        return 2 * math.pi * float(self.frame.bounds[1, 0]) if self.axisymmetric else 1.0

    def weight(self, points: Floats) -> Floats | float:
        """That of every integral: in a solid of revolution, the radius as a share of the largest."""
        return self.frame.variables(points)["x"] / self.frame.bounds[1, 0] if self.axisymmetric else 1.0

    def _weighted(self, values: Floats, points: Floats) -> Floats:
        return values * self.weight(points) if self.axisymmetric else values

    def field(self, data: Any, key: str) -> Field:
        return as_field(data, key, self._names, self.region)

    def values(self, field: Field, points: Floats) -> Floats:
        """A field in the user's units. Every use of the data passes here, so no NaN can reach a result."""
        values = field(self.frame.physical(points)) if field.constant is None else np.array(field.constant)
        return self._finite(field, values, points)

    def _finite(self, field: Field, values: Floats, points: Floats) -> Floats:
        if not (math.isfinite(values) if values.ndim == 0 else np.isfinite(values).all()) and points.size:
            raise self.not_finite(field, points[np.broadcast_to(~np.isfinite(values), points.shape[:-1])][0])
        return values

    def not_finite(self, field: Field, point: Floats) -> InputError:
        return InputError(
            field.key,
            f"is not finite at {self.frame.describe(point)}. Look for a division by zero, an overflow, or the root or "
            "logarithm of a negative number; where(condition, a, b) can guard one",
        )

    def coefficients(self, points: Floats, weak: bool = False) -> Coefficients:
        """With `weak`, b is the drift that goes with div(a grad u); without, the one that goes with sum a_ij u_ij."""
        at = self._evaluator(self._operator_fields[weak != self.divergence_form], points)
        return Coefficients(*(self._weighted(each, points) for each in self._combine(at, weak)))

    def source(self, points: Floats) -> Floats:
        """f, less what the offset takes from it. It has the `weight`, as the coefficients have."""
        return self._weighted(self._source(self._evaluator(self._source_fields, points)), points)

    def _evaluator(self, group: FieldGroup, points: Floats) -> Callable[[Field], Floats]:
        """Gives the values at these points of any constant, or of any field in the group."""
        found = group(self.frame.physical(points)) if group.fields else []
        known = {id(field): values for field, values in zip(group.fields, found, strict=True)}
        return lambda field: self._finite(field, known.get(id(field), np.array(field.constant)), points)

    @cached_property
    def data(self) -> FieldGroup:
        """The coefficients and the source, as the user gave them."""
        return FieldGroup([*self.a[0], *self.a[1], *self.b, self.c, self.f])

    @cached_property
    def _operator_fields(self) -> tuple[FieldGroup, FieldGroup]:
        """Without the derivatives of a, and with them."""
        given = [*self.a[0], self.a[1][1], *self.b, self.c]
        return FieldGroup(given), FieldGroup([*given, *self._slopes[0], *self._slopes[1]])

    @cached_property
    def _source_fields(self) -> FieldGroup:
        return FieldGroup([self.f, self.c] if self.offset else [self.f])

    @property
    def anisotropy(self) -> float:
        """The ratio of the eigenvalues of a, if it is constant, and else 1."""
        entries = [[each.constant for each in row] for row in self.a]
        return 1.0 if None in entries[0] + entries[1] else float(np.linalg.cond(np.array(entries)))

    @cached_property
    def constant_coefficients(self) -> bool:
        return not self.axisymmetric and not self._operator_fields[0].fields

    def formulas(self) -> list[Expression] | None:
        """The `coefficients` and the `source` as expressions in the local x and y. None if one is a Python function."""
        if not all(each.expression.transparent for each in self.data.fields):
            return None
        physical = {
            name: variable(name) * self.frame.scale + float(self.frame.origin[k]) for k, name in enumerate("xy")
        }

        def at(field: Any) -> Expression:
            return substitute(field.expression, physical)

        return [*self._combine(at, weak=False), self._source(at)]

    def weak_formulas(self) -> list[Expression]:
        """The weak `coefficients` and the `source`, without the `weight`, as expressions in the user's x and y."""
        at = operator.attrgetter("expression")
        return [*self._combine(at, weak=True), self._source(at)]

    def _drift(self, at: Callable[[Field], Any], weak: bool) -> list[Any]:
        if weak == self.divergence_form:
            return [at(each) for each in self.b]
        sign = -1.0 if weak else 1.0
        return [at(self.b[j]) + sign * (at(self._slopes[0][j]) + at(self._slopes[1][j])) for j in (0, 1)]

    def _combine(self, at: Callable[[Field], Any], weak: bool) -> list[Any]:
        drift = self._drift(at, weak)
        (a11, a12), (_, a22) = self.a
        inverse, scale = 1 / self._unit, self.frame.scale
        c = at(self.c) * (inverse * scale**2)
        return [*(at(each) * inverse for each in (a11, a12, a22)), *(each * (inverse * scale) for each in drift), c]

    def _source(self, at: Callable[[Any], Any]) -> Any:
        factor = 1 / self._unit * self.frame.scale**2
        return at(self.f) * factor - at(self.c) * factor * self.offset if self.offset else at(self.f) * factor

    @cached_property
    def _slopes(self) -> list[list[Field]]:
        """d a_ij / d x_i."""
        return [[entry.derivative(i) for entry in row] for i, row in enumerate(self.a)]

    def source_in_local_units(self, f: Floats) -> Floats:
        return f * self.frame.scale**2 / self._unit

    def boundary_values(self, points: Floats, numbers: Integers | None = None) -> Floats:
        """On a Dirichlet part. `numbers` say which condition applies, where the points alone leave that open."""
        return self.boundary.values(points, numbers) - self.offset

    def robin(self, points: Floats, numbers: Integers) -> tuple[Floats, Floats]:
        """The coefficient and the value on a part that reflects."""
        coefficient = self.boundary.coefficients(points, numbers)
        factor = self.wall_unit * self.weight(points)
        return factor * coefficient, factor * (self.boundary.values(points, numbers) - coefficient * self.offset)


def checked_frame(bounds: Floats) -> Frame:
    extent = np.ptp(bounds, axis=0)
    if np.spacing(np.abs(bounds).max()) > _COARSEST_RESOLUTION * extent.min():
        raise InputError("domain", "is too small for double precision so far from the origin; shift the coordinates")
    if extent.min() < _THINNEST * extent.max():
        raise InputError("domain", f"is over {1 / _THINNEST:,.0f} times as long as it is wide; rescale one coordinate")
    return Frame(bounds)


def _symmetries(problem: Elliptic, bounds: Floats) -> tuple[bool, list[int]]:
    """Whether it is axisymmetric, and its periodic axes."""
    if not isinstance(problem.axisymmetric, bool | np.bool_):
        raise InputError("domain.axisymmetric", f"must be true or false; got {problem.axisymmetric!r}")
    names = problem.periodic if checks.is_list(problem.periodic) else [problem.periodic]
    periodic = sorted({"xy".index(checks.choice("domain.periodic", each, ("x", "y"))) for each in names})
    if periodic and not isinstance(problem.domain, Box):
        raise InputError("domain.periodic", "needs a box, whose opposite sides it joins; the box may have holes")
    if problem.axisymmetric and 0 in periodic:
        raise InputError("domain.periodic", 'cannot hold "x", which is the radius of an axisymmetric problem')
    if problem.axisymmetric and bounds[0, 0] < 0:
        reason = f"takes x for the radius, but the domain reaches x = {bounds[0, 0]:g}; give only its half with x >= 0"
        raise InputError("domain.axisymmetric", reason)
    return bool(problem.axisymmetric), periodic
