"""A form in three dimensions as the solver on boxes sees it, and its fields on grids of points.

All is in the user's own coordinates and units. An array of boxes is (n, 2, 3), with each one's lower corner first.

A *form* is the user's problem, read and checked (`problems/form.py`).
A *field* is one scalar datum, such as f, as a function of position.
"""

from collections.abc import Sequence

import numpy as np

from solvers.arrays import Floats
from solvers.problems.fields import AXES, Field
from solvers.problems.form import Form


class SolidEquation:
    """The view of a form for the solver on boxes.

    Attributes:
        form: The form. `f` and `conditions` are its own.
        a, c: The coefficients of the form's operator.
        b: The drift as the user gave it. Unless the form is in `divergence_form`, the solver takes div a from it,
            by differentiating a on its own nodes.
        data: The coefficients and the right-hand side that vary.
        sources: A row for each point source: its x, y and z, and its strength.
    """

    def __init__(self, form: Form) -> None:
        self.form = form
        self.a = form.operator.a
        self.b = form.b
        self.c = form.operator.c
        self.f = form.f
        self.data = form.data
        self.conditions = form.conditions
        rows = [[*source.at, source.strength.evaluate({})] for source in form.sources]
        self.sources: Floats = np.reshape(rows, (-1, 4))


def values_at(field: Field, coordinates: Sequence[Floats]) -> Floats:
    """Evaluate a field at the points whose x, y and z are the `coordinates`, which broadcast together.

    The result varies along no more axes than it must. A value that is not finite is refused.
    """
    values = field.expression.evaluate(dict(zip(AXES, coordinates, strict=True)))
    if not np.isfinite(values).all():
        is_bad, *full_coordinates = np.broadcast_arrays(~np.isfinite(values), *coordinates)
        first_bad = ", ".join(f"{coordinate[is_bad][0]:.6g}" for coordinate in full_coordinates)
        raise field.not_finite(f"({first_bad})")
    return values


def grids_in(boxes: Floats, fractions: Floats) -> list[Floats]:
    """Return the x, y and z of a grid in each of n boxes. They broadcast to (n, m, m, m).

    The grid lines lie at these `fractions` of a box's sides: (m,) for all three axes, or (3, m).
    """
    lines = boxes[:, 0, :, None] + np.ptp(boxes, axis=1)[..., None] * fractions
    return [lines[:, 0, :, None, None], lines[:, 1, None, :, None], lines[:, 2, None, None, :]]


def sampled(field: Field, boxes: Floats, fractions: Floats) -> Floats:
    """Evaluate a field on the grid at these (m,) `fractions` of the sides of each of n boxes: (n, m, m, m)."""
    across = len(fractions)
    return np.broadcast_to(values_at(field, grids_in(boxes, fractions)), (len(boxes), across, across, across))
