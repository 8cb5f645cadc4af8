"""The change of coordinates that puts a domain of any size and place into the unit square.

*Physical* coordinates are the user's. *Local* ones are the solvers', in which fixed tolerances make sense.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.geometry.domains import Domain

# A point within this share of the domain's size from the boundary is on it: one typed to eight digits on a circle, say.
ON_WALL = 1e-8
# A message rounds a point to this many decimals of the domain's size, so that 0 is not shown as 1e-17.
SHOWN_DECIMALS = 7
_SHOWN_DIGITS = 4  # significant digits of a coordinate in a message, if the domain is near the origin
_FAR_OUTSIDE = 9.0  # any local coordinate well beyond the unit square


@dataclass(frozen=True)
class Frame:
    """The map local = (physical - origin) / scale, for a domain with these physical `bounds`, (2, d)."""

    bounds: Floats

    @cached_property
    def origin(self) -> Floats:
        return self.bounds[0]

    @cached_property
    def scale(self) -> float:
        """The longest side of the bounds, rounded up to a power of two so that dividing by it is exact."""
        return 2.0 ** math.ceil(math.log2(np.ptp(self.bounds, axis=0).max()))

    @cached_property
    def resolution(self) -> float:
        """The gap between neighbouring floating-point values of a physical coordinate, as a local length."""
        return float(np.spacing(np.abs(self.bounds).max()) / self.scale)

    def local(self, points: Floats) -> Floats:
        return (points - self.origin) / self.scale

    def physical(self, points: Floats) -> Floats:
        """Return the physical coordinates of local (..., d) `points` within the bounds.

        Points on or beyond the upper sides map exactly onto them, so that a condition such as x == 0.3 holds there.
        """
        # NumPy is slow along so short an axis, so each coordinate is stored in one piece and computed on its own.
        by_coordinate = np.empty((points.shape[-1], *points.shape[:-1]))
        result = by_coordinate.transpose(*range(1, points.ndim), 0)
        lower, upper = self.bounds.tolist()
        for axis, (low, high) in enumerate(zip(lower, upper, strict=True)):
            local = points[..., axis]
            result[..., axis] = np.where(local < (high - low) / self.scale, low + self.scale * local, high)
        return result

    def variables(self, points: Floats) -> dict[str, Floats]:
        """Return the physical x and y, by name, of local (..., 2) `points`. These may lie beyond the bounds."""
        return {name: self.origin[axis] + self.scale * points[..., axis] for axis, name in enumerate("xy")}

    def intervals(self, boxes: Floats) -> dict[str, tuple[Floats, Floats]]:
        """Return the least and the greatest physical x and y, by name, in each of some local boxes.

        `boxes` is (..., 2, 2), and may give each box by any two opposite corners.
        """
        return {name: (ends.min(axis=-1), ends.max(axis=-1)) for name, ends in self.variables(boxes).items()}

    def contains(self, domain: Domain, points: Floats) -> Mask:
        """Return whether each of some physical `points` lies in the local `domain`, or on its boundary."""
        with np.errstate(invalid="ignore"):
            local = np.nan_to_num(self.local(points), nan=_FAR_OUTSIDE, posinf=_FAR_OUTSIDE, neginf=_FAR_OUTSIDE)
            return domain.distance(local) >= -ON_WALL - 2 * self.resolution

    def describe(self, point: Floats) -> str:
        """Return a local point as text for a message, in the user's coordinates."""
        return format_point(self.physical(np.round(point, SHOWN_DECIMALS)), self.bounds, self.scale)


def format_point(point: Floats, bounds: Floats, size: float) -> str:
    """Return a physical point as text, with enough digits to find it in a domain of these `bounds` and this `size`."""
    shared_digits = max(0, math.ceil(math.log10(np.abs(bounds).max() / size)))  # the same all over the domain
    digits = _SHOWN_DIGITS + shared_digits
    coordinates = ", ".join(f"{coordinate:.{digits}g}" for coordinate in point)
    return f"({coordinates})"
