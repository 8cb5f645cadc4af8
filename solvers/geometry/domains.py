"""Boxes and balls in any dimension.

Every domain, here or in `shapes.py`, has the same four members. `bounds` is its lower and its upper corner, (2, d).
`rescaled` moves it to other coordinates. `distance` and `project` take points whose last axis holds the coordinates.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np

from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.geometry.shapes import Shape
from solvers.geometry.vectors import TINY


def _point(key: str, values: Sequence[float]) -> tuple[float, ...]:
    """Return the user's `values` as the coordinates of a point, or raise InputError for the `key`."""
    try:
        point = tuple(float(value) for value in values)
    except (TypeError, ValueError):
        point = ()
    if not point or not all(map(math.isfinite, point)):
        raise InputError(key, f"a point is a list of finite numbers, such as [0, 1]; got {values!r}")
    return point


@dataclass(frozen=True)
class Box:
    """A rectangle, or a box in any dimension, with its sides along the axes.

    Args:
        lower: The corner with the least coordinates.
        upper: The opposite corner.

    Example:
        pdd.Box((0, 0), (2, 1))
    """

    lower: Sequence[float]
    upper: Sequence[float]

    def __post_init__(self) -> None:
        lower = _point("domain.box", self.lower)
        upper = _point("domain.box", self.upper)
        widths = [high - low for low, high in zip(lower, upper, strict=False)]
        if len(lower) != len(upper) or not all(0 < width < math.inf for width in widths):
            raise InputError(
                "domain.box",
                f"{list(lower)} must be below {list(upper)} in every coordinate; give [[x_min, y_min], [x_max, y_max]]",
            )
        object.__setattr__(self, "lower", lower)
        object.__setattr__(self, "upper", upper)

    @property
    def bounds(self) -> Floats:
        return np.array([self.lower, self.upper])

    def rescaled(self, origin: Floats, scale: float) -> "Box":
        """Return the box in the coordinates (x - `origin`) / `scale`."""
        lower, upper = (self.bounds - origin) / scale
        return Box(lower, upper)

    def distance(self, points: Floats) -> Floats:
        """Return the distance to the boundary. Outside, it is minus the largest overshoot of any coordinate."""
        coordinates = zip(np.moveaxis(points, -1, 0), self.lower, self.upper, strict=True)
        by_axis = (np.minimum(x - low, high - x) for x, low, high in coordinates)
        return reduce(np.minimum, by_axis)

    def project(self, points: Floats) -> Floats:
        """Return the nearest point of the boundary to each of the `points`."""
        inside = np.clip(points, self.lower, self.upper)
        to_lower = inside - self.lower
        to_upper = self.upper - inside
        nearer_side = np.where(to_lower < to_upper, self.lower, self.upper)
        nearest_axis = np.minimum(to_lower, to_upper).argmin(axis=-1)
        is_moved = nearest_axis[..., None] == np.arange(len(self.lower))
        return np.where(is_moved, nearer_side, inside)


@dataclass(frozen=True)
class Ball:
    """A disc, or a ball in any dimension.

    Args:
        center: Its centre.
        radius: Its radius.

    Example:
        pdd.Ball((0, 0), 1)
    """

    center: Sequence[float]
    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "center", _point("domain.ball.center", self.center))
        if not isinstance(self.radius, int | float | np.number) or not 0 < self.radius < math.inf:
            raise InputError("domain.ball.radius", f"must be a positive number; got {self.radius!r}")

    @property
    def bounds(self) -> Floats:
        return np.array(self.center) + np.array([[-self.radius], [self.radius]])

    def rescaled(self, origin: Floats, scale: float) -> "Ball":
        """Return the ball in the coordinates (x - `origin`) / `scale`."""
        return Ball(tuple((self.center - origin) / scale), self.radius / scale)

    def distance(self, points: Floats) -> Floats:
        """Return the distance to the boundary: positive inside, negative outside."""
        return self.radius - np.linalg.norm(points - self.center, axis=-1)

    def project(self, points: Floats) -> Floats:
        """Return the nearest point of the boundary to each of the `points`. The centre goes along the first axis."""
        offsets = points - self.center
        lengths = np.linalg.norm(offsets, axis=-1, keepdims=True)
        first_axis = np.eye(len(self.center))[0]
        directions = np.where(lengths > 0, offsets / np.maximum(lengths, TINY), first_axis)
        return self.center + self.radius * directions


Domain: TypeAlias = Box | Ball | Shape
