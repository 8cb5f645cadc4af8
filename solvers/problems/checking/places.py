"""What a geometry must offer, so that a form can be checked on it. All points are in the user's coordinates.

A *form* is the user's problem, read and checked (`problems/form.py`).
A *wall* is a part of the domain's boundary. An *entry* is one of the form's boundary conditions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.expressions.expression import Expression

# Where a sample point lies in its cell, as a share of the width. It is near the middle but no round number, so that
# it misses the lines on which a user's formula switches or has a removable singularity.
OFF_CENTRE = 0.4871


@dataclass(frozen=True)
class Sample:
    """Some `points` (n, dimension), and a time for each of them, (n,), if the problem is transient."""

    points: Floats
    times: Floats | None = None

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, chosen: Mask | slice) -> "Sample":
        return Sample(self.points[chosen], None if self.times is None else self.times[chosen])

    def variables(self, coordinates: Sequence[str]) -> dict[str, Floats]:
        """Give the values of the variables with the names `coordinates`, and those of t."""
        variables = dict(zip(coordinates, self.points.T, strict=True))
        if self.times is not None:
            variables["t"] = self.times
        return variables

    def values(self, expression: Expression, coordinates: Sequence[str]) -> Floats:
        """Evaluate an expression in the variables `coordinates` and t at each point, (n,)."""
        return np.broadcast_to(expression.evaluate(self.variables(coordinates)), len(self))


@dataclass(frozen=True)
class WallSample:
    """Some `places` on the walls. `entries` (n,) has the number of the form's condition at each, or -1 for none."""

    places: Sample
    entries: Integers


class Walls(Protocol):
    """The boundary of a domain, less its periodic sides and its axis."""

    def wall_sample(self) -> WallSample:
        """Return points all over the walls."""

    def has_entry(self, number: int) -> bool:
        """Tell whether the form's condition with this number applies on some part of the walls, however small.

        A geometry that cannot be sure says True.
        """


class Interior(Protocol):
    """The inside of a domain."""

    def interior_sample(self) -> Sample:
        """Return points all over the domain, and none on its boundary."""

    def has_material(self, number: int) -> bool:
        """Tell whether the form's material with this number applies in some part of the domain, however small.

        A geometry that cannot be sure says True.
        """


class Locator(Protocol):
    """Says where the points that a user gives, (n, dimension), lie in a domain."""

    def contains(self, points: Floats) -> Mask:
        """Mark the points that are inside the domain or on its boundary."""

    def is_fixed(self, points: Floats) -> Mask:
        """Mark the points that are on a Dirichlet wall."""
