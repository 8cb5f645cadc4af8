"""The data of a problem in three dimensions, checked. All is in the user's own coordinates and units."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from solvers import checks
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.expressions.intervals import JUMPING
from solvers.expressions.names import resolve_names
from solvers.geometry.cells import solid_box
from solvers.problems.elliptic import Elliptic, Source
from solvers.problems.equation import checked_frame
from solvers.problems.fields import SOLID_COORDINATES, Field, as_field, refuse_unsupported
from solvers.problems.terms import Terms


class SolidEquation(Terms):
    """`sources` are rows of x, y, z and the strength."""

    def __init__(self, problem: Elliptic) -> None:
        self.box = solid_box(problem.domain, "domain")
        checked_frame(self.box.bounds)
        if not checks.is_list(problem.holes):
            raise InputError("domain.holes", f"must be a list; got {problem.holes!r}")
        self.holes = [solid_box(each, f"domain.holes[{k}]") for k, each in enumerate(problem.holes)]
        if problem.axisymmetric:
            raise InputError("domain.axisymmetric", "is for a section in two dimensions; this box has three")
        axes = problem.periodic if checks.is_list(problem.periodic) else [problem.periodic]
        self.periodic = sorted({"xyz".index(checks.choice("domain.periodic", each, tuple("xyz"))) for each in axes})
        for name, data in problem.parameters.items() if isinstance(problem.parameters, Mapping) else ():
            refuse_unsupported(data, f"parameters.{name}", problem.parameters)
        self.names = resolve_names(problem.parameters, SOLID_COORDINATES)

        super().__init__(problem, self.field, "xyz")
        steps = (step for row in self.a for each in row for step in each.expression.program)
        if not self.divergence_form and any(each.operation in JUMPING for each in steps):
            raise InputError("equation.a", "may not jump; for div(k grad u), give k in its place")
        for entry in (each for each in self.conditions if each.tag is not None):
            raise InputError(f"{entry.key}.tag", "a box has no tags, so use `where`")
        rows = [
            [*checks.points(f"{key}.at", [each.at], 3)[0], checks.finite(f"{key}.strength", each.strength)]
            for key, each in checks.entries("source", problem.sources, Source, "a source such as Source((0, 0, 0), -1)")
        ]
        self.sources: Floats = np.reshape(rows, (-1, 4))

    def field(self, data: Any, key: str) -> Field:
        return as_field(data, key, self.names, None)

    @property
    def data(self) -> list[Field]:
        """The coefficients and the source, as far as they vary."""
        fields = [*(each for row in self.a for each in row), *self.b, self.c, self.f]
        return list({id(each): each for each in fields if each.constant is None}.values())


def values_at(field: Field, coordinates: Sequence[Floats]) -> Floats:
    """At the points whose x, y and z broadcast together. The result varies along no more axes than it must."""
    values = field.expression.evaluate(dict(zip("xyz", coordinates, strict=True)))
    if not np.isfinite(values).all():
        bad, *points = np.broadcast_arrays(~np.isfinite(values), *coordinates)
        raise InputError(
            field.key,
            f"is not finite at ({', '.join(f'{each[bad][0]:.6g}' for each in points)}). Look for a division by zero, "
            "an overflow, or the root or logarithm of a negative number; where(condition, a, b) can guard one",
        )
    return values


def grids_in(boxes: Floats, fractions: Floats) -> list[Floats]:
    """The x, y and z of a grid at these `fractions` (m,) or (3, m) of each of (n, 2, 3) boxes. They broadcast to
    (n, m, m, m)."""
    lines = boxes[:, 0, :, None] + np.ptp(boxes, axis=1)[..., None] * fractions
    return [lines[:, 0, :, None, None], lines[:, 1, None, :, None], lines[:, 2, None, None, :]]


def sampled(field: Field, boxes: Floats, fractions: Floats) -> Floats:
    """(n, m, m, m), on those grids."""
    return np.broadcast_to(values_at(field, grids_in(boxes, fractions)), (len(boxes), *[len(fractions)] * 3))
