"""A form in the plane as its solvers see it: in local coordinates, and scaled to order one.

*Local* coordinates put the domain into the unit square. The local equation is divided by a typical diffusion. Its
unknown is u less a typical boundary value, so that a large constant in u cannot swamp the arithmetic.

A *form* is the user's problem, read and checked (`problems/form.py`).
A *field* is one scalar datum, such as f, as a function of position.
A *wall* is a part of the domain's boundary. An *entry* is a boundary condition, numbered as in `boundary.entries`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.expressions.expression import Expression, substitute, variable
from solvers.geometry.domains import Ball, Box
from solvers.geometry.shapes import Shape
from solvers.problems.checking.locations import check_sources
from solvers.problems.checking.plane import PlaneWalls
from solvers.problems.checking.walls import check_walls
from solvers.problems.fields import Field, FieldGroup
from solvers.problems.form import Form
from solvers.problems.plane.boundary import Boundary
from solvers.problems.plane.local import LocalUnits, is_finite, local_values, refuse_not_finite

# How many boundary values along the domain's size give the typical one. Any few would do.
_OFFSET_SAMPLES = 17


@dataclass(frozen=True)
class Coefficients:
    """The operator's coefficients at some points. Each is an array over them, or one number if it is constant."""

    a11: Floats
    a12: Floats
    a22: Floats
    b1: Floats
    b2: Floats
    c: Floats


class _Evaluator:
    """Evaluates some `fields` of a form together, in the user's units. No value that is not finite gets through."""

    def __init__(self, form: Form, fields: Sequence[Field]) -> None:
        self.fields = fields
        self._form = form
        self._group = FieldGroup(fields)

    def __call__(self, points: Floats) -> list[Floats]:
        """Return the values of each field at local points (..., 2). A constant gives one number."""
        known = {}
        if self._group.fields:
            physical = self._form.domain.frame.physical(points)
            for field, values in zip(self._group.fields, self._group(physical), strict=True):
                if not is_finite(values):
                    self._refuse(field, values, points)
                known[id(field)] = values
        return [known[id(field)] if field.constant is None else np.array(field.constant) for field in self.fields]

    def _refuse(self, field: Field, values: Floats, points: Floats) -> None:
        """Blame the user's datum behind a field. A drift that is not the user's own has the slopes of a in it."""
        form = self._form
        frame = form.domain.frame
        if not any(field is datum for datum in form.data):
            for component in form.b:
                local_values(component, frame, points)
            field = Field(form.a[0][0].key, field.expression)
        refuse_not_finite(field, values, frame, points)


class PlaneEquation:
    """The view of a form for triangles and for walks in the plane. Its methods take local points, (..., 2).

    Building it makes the checks of the walls and the sources. Its `units` are chosen to suit it, unless they are given.

    Attributes:
        form: The form. `a`, `b`, `c`, `f`, `axisymmetric` and `periodic` are its own, in the user's units.
        frame: The map between the user's coordinates and the local ones.
        region: The domain in the user's coordinates.
        domain: The domain in local coordinates, with its edges cut wherever the boundary condition changes.
        boundary: The condition on each of those edges.
        convex: The local domain as a box or a disc, if it is one and all its walls are Dirichlet's; else None.
        units: The scales of the local equation.
        offset: What is taken from u: the median of the Dirichlet data.
        boundary_range: The range of the Dirichlet data.
        sources: A row for each point source: its local x and y, and its local strength.
        outputs: The outputs, with the edges of each flux.
    """

    def __init__(self, form: Form, units: LocalUnits | None = None) -> None:
        assert isinstance(form.domain.region, Shape)
        self.form = form
        self.a = form.a
        self.b = form.b
        self.c = form.c
        self.f = form.f
        self.axisymmetric = form.domain.axisymmetric
        self.periodic = form.domain.periodic
        self.frame = form.domain.frame
        self.region: Shape = form.domain.region

        self.boundary = Boundary(form)
        self.domain = self.boundary.domain
        walls = PlaneWalls(form, self.boundary)
        check_walls(form, walls)
        check_sources(form, walls)
        self.convex = self._as_convex()

        fixed = self._dirichlet_samples()
        typical_value = float(np.median(fixed)) if len(fixed) else 0.0
        self.boundary_range = float(np.ptp(fixed)) if len(fixed) else 0.0
        self.units = units or LocalUnits(self.frame.scale, diffusion=self._typical_diffusion(), offset=typical_value)
        self.offset = self.units.offset
        self.sources = self._local_sources()
        self.outputs = [output.on(self.boundary) for output in form.outputs]
        self._other: PlaneEquation | None = None

    def for_form(self, form: Form) -> "PlaneEquation":
        """Return the view of a `form` with the same domain and walls, in the local units and with the offset of this.

        The latest result is cached, so that the subdomains, which all pass the same `form`, get one object.
        """
        if form is self.form:
            return self
        if self._other is None or self._other.form is not form:
            self._other = PlaneEquation(form, self.units)
        return self._other

    def capacity(self, points: Floats) -> Floats:
        """Return the coefficient m of u_t in local units, times the `weight`. It is scaled as c is."""
        m = self.values(Field("the capacity", self.form.mass), points)
        return self._weighted(self.source_in_local_units(m), points)

    @property
    def flux_unit(self) -> float:
        """The factor that turns a flux through part of the local boundary into the user's units."""
        return self.units.diffusion * self._circumference

    @property
    def wall_unit(self) -> float:
        """The factor that turns the user's Robin or Neumann data into local ones."""
        return self.frame.scale / self.units.diffusion

    @property
    def volume_unit(self) -> float:
        """The factor that turns a local integral, taken with the `weight`, into the user's units."""
        return self.frame.scale**2 * self._circumference

    @cached_property
    def data(self) -> FieldGroup:
        """The coefficients and the right-hand side that vary, as the user gave them."""
        return FieldGroup(self.form.data)

    @property
    def anisotropy(self) -> float:
        """The ratio of the eigenvalues of a if that is constant, and else 1."""
        entries = [[entry.constant for entry in row] for row in self.a]
        if any(None in row for row in entries):
            return 1.0
        return float(np.linalg.cond(np.array(entries)))

    @cached_property
    def constant_coefficients(self) -> bool:
        """Whether the operator, with its `weight`, is the same everywhere."""
        fields = [*self.a[0], self.a[1][1], *self.b, self.c]
        return not self.axisymmetric and all(field.constant is not None for field in fields)

    def is_diffusion(self, field: Field) -> bool:
        """Tell whether a field is one of the entries of a."""
        return any(field is entry for row in self.a for entry in row)

    def weight(self, points: Floats) -> Floats | float:
        """Return the weight in every integral: 1, or in a solid of revolution the radius over the largest radius."""
        if not self.axisymmetric:
            return 1.0
        return self.frame.variables(points)["x"] / self.frame.bounds[1, 0]

    def values(self, field: Field, points: Floats) -> Floats:
        """Evaluate a field in the user's units. A value that is not finite is refused."""
        if field.constant is not None and not math.isfinite(field.constant):
            raise field.not_finite()
        return local_values(field, self.frame, points)

    def coefficients(self, points: Floats, weak: bool = False) -> Coefficients:
        """Return the local coefficients, times the `weight`.

        If `weak`, b is the drift that goes with div(a grad u). Otherwise it goes with sum a_ij u_ij.
        """
        evaluate = self._weak_operator if weak else self._expanded_operator
        local = self.units.operator(*evaluate(points))
        return Coefficients(*(self._weighted(values, points) for values in local))

    def source(self, points: Floats) -> Floats:
        """Return the local right-hand side, f - c offset, times the `weight`."""
        return self._weighted(self.units.right_side(*self._right_side(points)), points)

    def source_in_local_units(self, f: Floats) -> Floats:
        """Convert values of f from the user's units, with no offset and no weight."""
        return f * self.frame.scale**2 / self.units.diffusion

    def formulas(self) -> list[Expression] | None:
        """Return a11, a12, a22, b1, b2 and c of `coefficients`, and then the `source`, without the weight.

        They are expressions in the local x and y, and b goes with sum a_ij u_ij. If some datum has no formula, as a
        Python function has none, the result is None.
        """
        if not all(field.expression.transparent for field in self.form.data):
            return None
        origin = self.frame.origin.tolist()
        physical = {name: variable(name) * self.frame.scale + origin[axis] for axis, name in enumerate("xy")}
        operator = [substitute(field.expression, physical) for field in self._expanded_operator.fields]
        f = substitute(self.f.expression, physical)
        c = operator[-1]
        return [*self.units.operator(*operator), self.units.right_side(f, c)]

    def boundary_values(self, points: Floats, numbers: Integers | None = None) -> Floats:
        """Return the local Dirichlet data. `numbers` are the boundary's entries at the points, if they are known."""
        return self.boundary.values(points, numbers) - self.offset

    def robin(self, points: Floats, numbers: Integers) -> tuple[Floats, Floats]:
        """Return the local coefficient and value of the Robin or Neumann entries `numbers`, times the `weight`."""
        coefficient = self.boundary.coefficients(points, numbers)
        value = self.boundary.values(points, numbers) - coefficient * self.offset
        factor = self.wall_unit * self.weight(points)
        return factor * coefficient, factor * value

    @property
    def _circumference(self) -> float:
        """The length of the circle at the largest radius of a solid of revolution, and else 1."""
        return 2 * math.pi * float(self.frame.bounds[1, 0]) if self.axisymmetric else 1.0

    def _weighted(self, values: Floats, points: Floats) -> Floats:
        return values * self.weight(points) if self.axisymmetric else values

    @cached_property
    def _weak_operator(self) -> _Evaluator:
        return _Evaluator(self.form, weak_coefficients(self.form))

    @cached_property
    def _expanded_operator(self) -> _Evaluator:
        """Evaluates the coefficients with the drift that goes with sum a_ij u_ij."""
        a11, a12, a22, *drift, c = weak_coefficients(self.form)
        if self.form.divergence_form:
            slopes = self.form.diffusion_divergence
            drift = [Field(b.key, b.expression + slope) for b, slope in zip(drift, slopes, strict=True)]
        else:  # adding div a back would leave its rounding
            drift = self.b
        return _Evaluator(self.form, [a11, a12, a22, *drift, c])

    @cached_property
    def _right_side(self) -> _Evaluator:
        """Evaluates f and c. Without an offset c plays no part, so zero stands for it."""
        return _Evaluator(self.form, [self.f, self.c if self.offset else self.form.field(0, self.c.key)])

    def _as_convex(self) -> Box | Ball | None:
        stated = self.form.domain
        if isinstance(stated.outline, Box | Ball) and not stated.holes and self.boundary.dirichlet.all():
            return stated.outline.rescaled(self.frame.origin, self.frame.scale)
        return None

    def _dirichlet_samples(self) -> Floats:
        """Return the user's values of u at some points along the Dirichlet walls."""
        edges, points = self.domain.sample(_OFFSET_SAMPLES)
        numbers = self.boundary.of_edges[edges]
        is_fixed = self.boundary.dirichlet[numbers]
        return self.boundary.values(points[is_fixed], numbers[is_fixed])

    def _typical_diffusion(self) -> float:
        """Return the mean of |a11| and |a22| at the centre of the bounds, or at the domain's nearest point to that."""
        point = self.domain.bounds.mean(axis=0)[None]
        if not self.domain.distance(point) > 0:
            point = self.domain.just_inside(point)
        total = np.abs(self.values(self.a[0][0], point)) + np.abs(self.values(self.a[1][1], point))
        return float(np.mean(total)) / 2 or 1.0

    def _local_sources(self) -> Floats:
        rows = np.empty((len(self.form.sources), 3))
        for row, source in zip(rows, self.form.sources, strict=True):
            row[:2] = self.frame.local(source.at)
            row[2] = source.strength.evaluate({}) / self.flux_unit
        return rows


def weak_coefficients(form: Form) -> list[Field]:
    """Return a11, a12, a22, b1, b2 and c of  div(a grad u) + b . grad u + c u,  in the user's units."""
    operator = form.operator
    (a11, a12), (_, a22) = operator.a
    return [a11, a12, a22, *operator.b, operator.c]
