"""The places at which a form is checked for random walks, which have no mesh, in any dimension.

The walls are covered by *pieces*: the faces of a box, a whole sphere, short stretches of edges, or triangles. Each has
the label of its tags.

A *form* is the user's problem, read and checked (`problems/form.py`).
A *wall* is a part of the domain's boundary.
A *tag* is a name that the user gives to some sides, and a *label* numbers one distinct set of tags.
All points are in the user's coordinates.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.domains import Ball, Box
from solvers.geometry.shapes import Shape
from solvers.geometry.surfaces.solid import Solid
from solvers.problems.checking.places import OFF_CENTRE, Sample, WallSample
from solvers.problems.checking.search import may_be_first
from solvers.problems.domain import LIMITS
from solvers.problems.form import Form

# About how many points a sample has. Checking them takes a few milliseconds.
_POINTS = 2048


@dataclass(frozen=True)
class _Cover:
    """Sample `points` (n, d) on the walls, and `boxes` (m, 2, d) that hold the pieces. Each has a label."""

    points: Floats
    point_labels: Integers
    boxes: Floats
    box_labels: Integers


class MeshlessPlaces:
    """The `Walls` and the `Interior` of the domain of a form for point values."""

    def __init__(self, form: Form) -> None:
        self._form = form
        self._generator = np.random.default_rng(0)
        self._matches = [entry.matches(form.domain.tags) for entry in form.conditions]
        region = form.domain.region
        is_interval = form.dimension == 1
        self._region = Box(*region.bounds) if is_interval else region  # a ball's walls are then two points
        self._cover = _cover_of(self._region, self._generator)

    def wall_sample(self) -> WallSample:
        """Return points all over the walls, with the number of the condition at each, or -1 where none applies."""
        return self._wall_sample

    def has_entry(self, number: int) -> bool:
        """Tell whether the condition with this number applies at a sample point, or may by interval bounds."""
        if number in self._wall_sample.entries:
            return True
        form, cover = self._form, self._cover
        times = np.broadcast_to([0, form.end or 0], (len(cover.boxes), 2))
        labels = np.column_stack([cover.box_labels, cover.box_labels])
        boxes = np.dstack([cover.boxes, times, labels])
        meets_wall = partial(_meets_sphere, self._region) if isinstance(self._region, Ball) else None
        names = [*form.coordinates, "t", "label"]
        return may_be_first(self._matches[number], self._matches[:number], boxes, names, meets_wall)

    def interior_sample(self) -> Sample:
        """Return random points of the domain. They are fewer in a high dimension d, as each gets a d x d matrix."""
        region = self._region
        dimension = self._form.dimension
        count = _POINTS // dimension
        if isinstance(region, Ball):  # in many dimensions it fills next to none of its bounds
            radii = region.radius * self._generator.random((count, 1))
            return self._at_random_times(region.center + radii * _directions(count, dimension, self._generator))
        lower, upper = region.bounds
        points = self._generator.uniform(lower, upper, (count, dimension))
        inside = region.contains(points) if isinstance(region, Solid) else region.distance(points) > 0
        return self._at_random_times(points[inside])

    def has_material(self, number: int) -> bool:
        """Say True, though a problem for point values has no materials to ask about."""
        return True

    @cached_property
    def _wall_sample(self) -> WallSample:
        places = self._at_random_times(self._cover.points)
        variables = places.variables(self._form.coordinates) | {"label": self._cover.point_labels}
        entries = np.full(len(places), -1)
        for number, matches in enumerate(self._matches):
            entries[(entries < 0) & (matches.evaluate(variables) != 0)] = number
        return WallSample(places, entries)

    def _at_random_times(self, points: Floats) -> Sample:
        """Return the (n, d) `points` as a sample, with a uniformly drawn time for each if the problem is transient."""
        end = self._form.end
        return Sample(points, None if end is None else self._generator.uniform(0, end, len(points)))


def _cover_of(region: Box | Ball | Shape | Solid, generator: np.random.Generator) -> _Cover:
    if isinstance(region, Box):
        return _cover_of_box(region, generator)
    if isinstance(region, Ball):
        points = region.center + region.radius * _directions(_POINTS, len(region.center), generator)
        return _Cover(points, np.zeros(len(points), dtype=int), region.bounds[None], np.zeros(1, dtype=int))
    if isinstance(region, Shape):
        return _cover_of_edges(region)
    return _cover_of_triangles(region)


def _cover_of_box(box: Box, generator: np.random.Generator) -> _Cover:
    """Cover a box by its faces, less the rims in which no condition counts."""
    rim = LIMITS.shortest_end * np.ptp(box.bounds, axis=0)
    dimension = len(rim)
    faces = np.tile([box.bounds[0] + rim, box.bounds[1] - rim], (2 * dimension, 1, 1))
    for axis in range(dimension):
        faces[2 * axis, :, axis] = box.lower[axis]
        faces[2 * axis + 1, :, axis] = box.upper[axis]
    sampled = faces[np.arange(_POINTS) % len(faces)]
    points = generator.uniform(sampled[:, 0], sampled[:, 1])
    return _Cover(points, np.zeros(len(points), dtype=int), faces, np.zeros(len(faces), dtype=int))


def _cover_of_edges(shape: Shape) -> _Cover:
    """Cover a plane domain's walls by short stretches of its edges. No arc passes an extreme of x or y."""
    edges = shape.edges
    numbers, shares = edges.sample(_POINTS / edges.lengths.sum())
    starts = np.flatnonzero(numbers[:-1] == numbers[1:])
    numbers = numbers[starts]
    first, last = shares[starts], shares[starts + 1]
    points = edges.at(numbers, first + OFF_CENTRE * (last - first))
    ends = np.stack([edges.at(numbers, first), edges.at(numbers, last)], axis=1)
    return _Cover(points, edges.labels[numbers], np.sort(ends, axis=1), edges.labels[numbers])


def _cover_of_triangles(solid: Solid) -> _Cover:
    """Cover a solid's walls by the bounds of every triangle, with a point on each of an even selection."""
    corners = solid.corners
    stride = len(corners) // _POINTS + 1
    first, second, third = corners[::stride].transpose(1, 0, 2)
    # Written by differences, a point of a triangle in a plane such as z = 0.1 lies exactly in that plane.
    on_side = first + OFF_CENTRE * (second - first)
    points = on_side + OFF_CENTRE * (third - on_side)
    boxes = np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1)
    return _Cover(points, solid.labels[::stride], boxes, solid.labels)


def _directions(count: int, dimension: int, generator: np.random.Generator) -> Floats:
    """Draw unit vectors evenly from all directions, (count, dimension)."""
    vectors = generator.normal(size=(count, dimension))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _meets_sphere(ball: Ball, boxes: Floats) -> Mask:
    """Mark the (n, 2, m) boxes that meet the ball's surface. Their first axes are the coordinates."""
    offsets = boxes[..., : len(ball.center)] - np.array(ball.center)
    nearest = np.linalg.norm(np.clip(0, offsets[:, 0], offsets[:, 1]), axis=1)
    farthest = np.linalg.norm(np.abs(offsets).max(axis=1), axis=1)
    return (nearest <= ball.radius) & (farthest >= ball.radius)
