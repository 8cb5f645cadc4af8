"""Checks of a problem for point values, before any walk is compiled.

Some refuse what only walks cannot solve. The others are the form's own, made again at the survey's points. Those
include the probes and the cells of the boundary, and reach into thin domains that the form's first sample can miss.

The *form* is the user's problem as checked expressions. The *survey* is a random sample of the domain, and the *cells*
tile its boundary. A *probe* is a point at which u is wanted. The equation has the diffusion matrix a, which the user
may give as k in div(k grad u), and the term c u.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.expressions.expression import COMPARISONS
from solvers.models.points.boundary_cells import BoundaryCells
from solvers.models.points.conditions import robin_coefficient
from solvers.models.points.equation import PointEquation
from solvers.problems.checking.data import check_diffusion, finite_terms, finite_values
from solvers.problems.checking.places import Sample, WallSample
from solvers.problems.checking.walls import check_walls

_MATRIX_ROWS = 4000  # a is sampled at this number over the dimension of points, which bounds the work in many
_JUMPING = {"where", "floor", "sign", "mod", *COMPARISONS}  # the operations that can make a formula jump


class SampledCoefficients(NamedTuple):
    """The values of `a` (dimension, dimension, m), the `drift` (dimension, n) and `c` (n) at sample points."""

    a: Floats
    drift: Floats
    c: Floats


def checked_coefficients(
    equation: PointEquation, points: Floats, generator: np.random.Generator
) -> SampledCoefficients:
    """Sample the coefficients at `points` (n, dimension) and at random times, and refuse what walks cannot solve."""
    times = generator.uniform(0, equation.end or 0, len(points))
    form = equation.form
    sample = Sample(points, times)
    if form.exact is not None:
        finite_values(form, form.exact, sample)
    finite_terms(form, sample)

    few = slice(_MATRIX_ROWS // points.shape[1])
    check_diffusion(form, sample[few])
    _refuse_jumping_k(equation)
    a = np.array([[equation.evaluate(entry, points[few], times[few]) for entry in row] for row in equation.a])

    c = equation.evaluate(equation.c, points, times)
    if equation.end is None and c.max() > 0:
        raise InputError("equation.c", f"reaches {c.max():.3g}, but a steady problem needs c <= 0 everywhere")
    drift = np.array([equation.evaluate(component, points, times) for component in equation.drift])
    return SampledCoefficients(a, drift, c)


def _refuse_jumping_k(equation: PointEquation) -> None:
    entries = [entry for row in equation.a for entry in row]
    operations = {instruction.operation for entry in entries for instruction in entry.program}
    if equation.form.divergence_form and operations & _JUMPING:
        reason = "may jump, as it holds a condition, and only continuous k is solved. Smooth it, for example with tanh"
        raise InputError("equation.k", reason)


@dataclass(frozen=True)
class _SurveyedWalls:
    """The `Walls` as a `sample` of the survey shows them. It `is_fine` if it has a point in every boundary cell."""

    equation: PointEquation
    sample: WallSample
    is_fine: bool

    def wall_sample(self) -> WallSample:
        return self.sample

    def has_entry(self, number: int) -> bool:
        """Return False only if the sample shows that the condition with this number applies nowhere."""
        if not self.is_fine or number in self.sample.entries:
            return True
        # The sample says nothing of a condition for some times only, and one for everywhere may stand ready.
        applies = self.equation.conditions[number].applies
        return "t" in applies.variables or applies.constant is not None


def check_surveyed_walls(
    equation: PointEquation, points: Floats, cells: BoundaryCells | None, c: Floats, generator: np.random.Generator
) -> None:
    """Make the form's checks of the boundary conditions, and refuse those under which no walk would end.

    They are sampled at the centres of the `cells`, or without those at the wall nearest to each of the `points`.
    `c` has samples of that coefficient.
    """
    if cells is None:
        feet, labels = equation.project(points)
    else:
        feet = cells.centres
        labels = cells.labels
    times = generator.uniform(0, equation.end or 0, len(feet))
    numbers = equation.condition_at(feet, times, labels)
    sample = WallSample(Sample(feet, times), numbers)
    check_walls(equation.form, _SurveyedWalls(equation, sample, is_fine=cells is not None))

    k = equation.evaluate(robin_coefficient(equation), feet, times, labels)
    absorbs = equation.fixed[numbers].any() or k.any() or c.any()
    if equation.end is None and not absorbs:
        raise InputError(
            "boundary",
            "with only Neumann conditions and c = 0, u is known only up to a constant, and no walk would end. Give "
            'some part a Dirichlet or a Robin condition, or use kind = "elliptic" for the solution of mean zero',
        )
