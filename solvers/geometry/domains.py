"""Boxes and balls in any dimension. Points are arrays whose last axis holds the coordinates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np

from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.geometry.shapes import Shape


def _point(key: str, values: Sequence[float]) -> tuple[float, ...]:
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
        lower, upper = _point("domain.box", self.lower), _point("domain.box", self.upper)
        if len(lower) != len(upper) or not all(
            0 < high - low < math.inf for low, high in zip(lower, upper, strict=True)
        ):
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
        return Box(*((self.bounds - origin) / scale))

    def distance(self, points: Floats) -> Floats:
        """To the boundary: positive inside, negative outside."""
        columns = zip(np.moveaxis(points, -1, 0), self.lower, self.upper, strict=True)
        return reduce(np.minimum, (np.minimum(each - low, high - each) for each, low, high in columns))

    def project(self, points: Floats) -> Floats:
        """The nearest points of the boundary."""
        inside = np.clip(points, self.lower, self.upper)
        below, above = inside - self.lower, self.upper - inside
        nearest = np.minimum(below, above).argmin(axis=-1)[..., None] == np.arange(len(self.lower))
        return np.where(nearest, np.where(below < above, self.lower, self.upper), inside)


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
        return Ball(tuple((self.center - origin) / scale), self.radius / scale)

    def distance(self, points: Floats) -> Floats:
        return self.radius - np.linalg.norm(points - self.center, axis=-1)

    def project(self, points: Floats) -> Floats:
        offsets = points - self.center
        lengths = np.linalg.norm(offsets, axis=-1, keepdims=True)
        return self.center + self.radius * np.where(
            lengths > 0, offsets / np.maximum(lengths, 1e-300), np.eye(len(self.center))[0]
        )


Domain: TypeAlias = Box | Ball | Shape
