"""Boxes and discs. Points are arrays whose last axis holds the coordinates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.geometry.boxes import NEGLIGIBLE_LENGTH, box_corners
from solvers.geometry.shapes import Shape


def _point(key: str, values: Sequence[float]) -> tuple[float, ...]:
    try:
        point = tuple(float(value) for value in values)
    except (TypeError, ValueError):
        point = ()
    if not point or not all(map(math.isfinite, point)):
        raise InputError(key, f"a point is a list of finite numbers, such as [0, 1]; got {values!r}")
    return point


def _toward(points: Floats, centre: Floats) -> Floats:
    return points + 1e-9 * (centre - points)


class _Convex(ABC):
    """Every line meets it in one chord."""

    @abstractmethod
    def distance(self, points: Floats) -> Floats: ...

    @abstractmethod
    def chord(self, axis: int, level: Floats) -> tuple[Floats, Floats]: ...

    def spans(self, axis: int, levels: Floats, low: Floats, high: Floats) -> tuple[Integers, Floats]:
        """The stretches, from `low` to `high`, of the lines along `axis` that lie inside: their lines and ends."""
        ends = np.column_stack([np.clip(each, low, high) for each in self.chord(axis, levels)])
        lines = np.flatnonzero(ends[:, 1] - ends[:, 0] > NEGLIGIBLE_LENGTH)
        return lines, ends[lines]


@dataclass(frozen=True)
class Box(_Convex):
    """The points between the corners `lower` and `upper`."""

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

    def just_inside(self, points: Floats) -> Floats:
        """The same, but clear of the boundary, where data may be singular."""
        return _toward(self.project(points), self.bounds.mean(axis=0))

    def chord(self, axis: int, level: Floats) -> tuple[Floats, Floats]:
        """Where the lines along `axis`, at `level` of the other coordinate, enter and leave."""
        return np.full_like(level, self.lower[axis]), np.full_like(level, self.upper[axis])

    def clip(self, boxes: Floats) -> Floats:
        """The bounds of the part of each box, (..., 2, 2), that lies inside. They have no area if none does."""
        return np.clip(boxes, self.lower, self.upper)

    def curves(self, count: int) -> list[Floats]:
        """The smooth parts of the boundary, each as `count` evenly spaced points."""
        corners = box_corners(self.bounds)
        return [np.linspace(corners[k], corners[(k + 1) % 4], count) for k in range(4)]

    def between(self, start: Floats, end: Floats, fraction: Floats) -> Floats:
        """Points on the boundary between two neighbouring points of it."""
        return start + fraction[..., None] * (end - start)


@dataclass(frozen=True)
class Ball(_Convex):
    """The points within `radius` of `center`; in the plane, a disc. The methods are those of Box."""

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

    def just_inside(self, points: Floats) -> Floats:
        return _toward(self.project(points), np.array(self.center))

    def chord(self, axis: int, level: Floats) -> tuple[Floats, Floats]:
        offset = level - self.center[1 - axis]
        half = np.sqrt(np.maximum((self.radius - offset) * (self.radius + offset), 0))
        return self.center[axis] - half, self.center[axis] + half

    def clip(self, boxes: Floats) -> Floats:
        closest = np.clip(self.center, boxes[..., 0, :], boxes[..., 1, :])
        low, high = np.stack([self.chord(axis, closest[..., 1 - axis]) for axis in (0, 1)], axis=-1)
        return np.clip(boxes, low[..., None, :], high[..., None, :])

    def curves(self, count: int) -> list[Floats]:
        return [self._at(np.linspace(0, math.pi / 2, count) + k * math.pi / 2) for k in range(4)]

    def between(self, start: Floats, end: Floats, fraction: Floats) -> Floats:
        first = self._angle(start)
        return self._at(first + fraction * ((self._angle(end) - first + math.pi) % (2 * math.pi) - math.pi))

    def _angle(self, points: Floats) -> Floats:
        return np.arctan2(points[..., 1] - self.center[1], points[..., 0] - self.center[0])

    def _at(self, angle: Floats) -> Floats:
        return self.center + self.radius * np.stack([np.cos(angle), np.sin(angle)], axis=-1)


Domain: TypeAlias = Box | Ball | Shape
