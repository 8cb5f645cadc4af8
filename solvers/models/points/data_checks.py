"""Checks of a problem's coefficients and boundary conditions at sample points, before any walk is compiled."""

from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.expressions.expression import COMPARISONS
from solvers.models.points.boundary_cells import BoundaryCells
from solvers.models.points.conditions import robin_coefficient, wall_value
from solvers.models.points.equation import PointEquation

_MATRIX_ROWS = 4000  # a is sampled at this number over the dimension of points, which bounds the work in many
_SYMMETRY = 1e-12  # the relative difference between a and its transpose that counts as rounding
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
    for key, formula in {**equation.keys, "equation.f": equation.f}.items():
        finite = np.isfinite(equation.evaluate(formula, points, times))
        if not finite.all():
            raise InputError(key, f"is not finite at {points[~finite][0].round(6).tolist()}")

    few = slice(_MATRIX_ROWS // points.shape[1])
    a = np.array([[equation.evaluate(entry, points[few], times[few]) for entry in row] for row in equation.a])
    _check_diffusion(equation, a)

    c = equation.evaluate(equation.c, points, times)
    if equation.end is None and c.max() > 0:
        raise InputError("equation.c", f"reaches {c.max():.3g}, but a steady problem needs c <= 0 everywhere")
    drift = np.array([equation.evaluate(component, points, times) for component in equation.drift])
    return SampledCoefficients(a, drift, c)


def _check_diffusion(equation: PointEquation, a: Floats) -> None:
    key = equation.diffusion_key
    symmetric = np.allclose(a, a.transpose(1, 0, 2), rtol=_SYMMETRY, atol=0)
    if not symmetric or np.linalg.eigvalsh(a.T).min() <= 0:
        raise InputError(key, "is not symmetric and positive definite everywhere in the domain")
    entries = [entry for row in equation.a for entry in row]
    operations = {instruction.operation for entry in entries for instruction in entry.program}
    if key == "equation.k" and operations & _JUMPING:
        raise InputError(
            key, "may jump, as it holds a condition, and only continuous k is solved. Smooth it, for example with tanh"
        )


def check_walls(
    equation: PointEquation, points: Floats, cells: BoundaryCells | None, c: Floats, generator: np.random.Generator
) -> None:
    """Refuse boundary conditions that are missing, unused or not finite, or under which no walk would end.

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
    k = equation.evaluate(robin_coefficient(equation), feet, times, labels)
    values = equation.evaluate(wall_value(equation), feet, times, labels)
    if not np.isfinite([k, values]).all():
        raise InputError("boundary", "its data are not finite everywhere")
    if k.min() < 0:
        reason = f"reaches {k.min():.3g}, but must not be negative: n is the outward normal, so cooling has it positive"
        raise InputError(f"boundary[{numbers[k.argmin()]}].robin.coefficient", reason)
    if cells is not None:  # a random sample could miss a small patch
        _refuse_unused_conditions(equation, numbers)
    absorbs = equation.fixed[numbers].any() or k.any() or c.any()
    if equation.end is None and not absorbs:
        raise InputError(
            "boundary",
            "with only Neumann conditions and c = 0, u is known only up to a constant, and no walk would end. Give "
            'some part a Dirichlet or a Robin condition, or use kind = "elliptic" for the solution of mean zero',
        )


def _refuse_unused_conditions(equation: PointEquation, used: Integers) -> None:
    """Refuse a condition whose number is not among the `used`, unless it is for everywhere or for some times only."""
    for number, condition in enumerate(equation.conditions):
        if number in used or condition.applies.constant is not None or "t" in condition.applies.variables:
            continue
        low, high = ([float(f"{x:.9g}") for x in corner] for corner in equation.domain.bounds)
        reason = f"applies nowhere on the boundary, which spans {low} to {high}; mend its `where`, or put it earlier"
        raise InputError(f"boundary[{number}]", reason)
