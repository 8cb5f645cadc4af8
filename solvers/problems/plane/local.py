"""The local units in which problems in the plane are solved, so that all their numbers are of order one.

*Local* coordinates put the domain into the unit square; a `frame` maps them to the user's.
A *field* is one scalar datum, such as f, as a function of position.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.arrays import Floats
from solvers.geometry.frame import Frame
from solvers.problems.fields import Field


@dataclass(frozen=True)
class LocalUnits:
    """The equation is divided by `diffusion`, lengths by `length`, and the unknown is the user's u less `offset`.

    The methods take arrays or expressions alike.
    """

    length: float
    diffusion: float
    offset: float

    def operator(self, a11: Any, a12: Any, a22: Any, b1: Any, b2: Any, c: Any) -> list[Any]:
        """Convert the operator's coefficients from the user's units, and return them in the same order."""
        for_a = 1 / self.diffusion
        for_b = for_a * self.length
        for_c = for_a * self.length**2
        return [a11 * for_a, a12 * for_a, a22 * for_a, b1 * for_b, b2 * for_b, c * for_c]

    def right_side(self, f: Any, c: Any) -> Any:
        """Convert f - c offset from the user's units. `c` is not used if the offset is zero."""
        factor = 1 / self.diffusion * self.length**2
        if self.offset == 0:
            return f * factor
        return f * factor - c * factor * self.offset


def local_values(field: Field, frame: Frame, points: Floats) -> Floats:
    """Evaluate a field, in the user's units, at local points (..., 2). A constant gives one number.

    A value that is not finite is refused.
    """
    if field.constant is not None:
        return np.array(field.constant)
    values = field(frame.physical(points))
    if not is_finite(values):
        refuse_not_finite(field, values, frame, points)
    return values


def is_finite(values: Floats) -> bool:
    return math.isfinite(values) if values.ndim == 0 else bool(np.isfinite(values).all())


def refuse_not_finite(field: Field, values: Floats, frame: Frame, points: Floats) -> None:
    """Raise the error for the first of the local `points` (..., 2), if any, at which the `values` are not finite."""
    bad = points[np.broadcast_to(~np.isfinite(values), points.shape[:-1])]
    if len(bad):
        raise field.not_finite(frame.describe(bad[0]))
