"""Solids in three dimensions that are bounded by triangles.

A point is inside if a ray from it crosses the triangles an odd number of times. So neither their orientation nor the
nesting of shells need be known. The *size* of a solid is the longest side of its bounds.

A *shell* is one connected, closed part of the surface. A *tag* is a name that the user gives to some triangles.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError
from solvers.geometry.surfaces import triangle_tree
from solvers.geometry.surfaces.tree_layout import TriangleTree
from solvers.geometry.surfaces.triangle_tree import crossings, nearest_triangles
from solvers.geometry.surfaces.watertight import KEY, SEAM, closed, has_three_corners, place, sides
from solvers.geometry.vectors import distinct_rows

KERNELS = (nearest_triangles, crossings)
# Three arbitrary directions of about unit length, which no facet is likely to lie along.
_RAYS = np.array([[0.4173, 0.7219, 0.5521], [-0.6791, 0.3137, 0.6637], [0.2713, -0.5843, -0.7649]])
_RAY_LENGTH = 2  # in sizes of the solid; the diagonal of its bounds is at most sqrt(3)
# The barycentric coordinates of a point near a triangle's centroid, but on none of its lines of symmetry.
_OFF_CENTRE = (0.31, 0.33, 0.36)
_FURTHEST = 1e100  # coordinates are clipped to this, so that their squares are finite
_UNITE = "Unite the bodies in the program that made them, and export the surface again"


@dataclass(frozen=True)
class _SurfaceRules:
    """How closely a surface is searched, checked and drawn."""

    # Triangles count as wider by this share of the size, so that no ray slips between two,
    slack: float = 1e-10
    # or by this many roundings of a coordinate, if that is more.
    slack_roundings: float = 8
    # Within this share of the size from the surface, `distance` is exact. Further away a bound is quicker.
    exact_within: float = 0.01
    # Triangles may cut into each other by this share of the size, as the facets of two curved faces do.
    overlap: float = 1e-4
    # To bound the time, about this many triangles are tested for cutting through another,
    most_tested_for_cuts: int = 20_000
    # and this many for lying against another.
    most_tested_for_contact: int = 1000
    # The latter test starts this many slacks to each side of a triangle, so that it does not meet that one.
    contact_slacks: float = 8
    # A figure shows up to this many triangles as they are.
    most_drawn: int = 5000
    # Beyond that, corners are merged on a grid of so many cells along the size.
    sketch_cells: int = 32


_RULES = _SurfaceRules()


@dataclass(frozen=True, eq=False)
class Surface:
    """The solid within a closed surface of triangles, as a domain for `Points`. `read_surface` makes one from a file.

    There may be several shells, and one within another is a cavity.

    Args:
        points: The vertices, (n, 3).
        triangles: The numbers of three vertices in each row, in either order.
        tags: For boundary conditions: the numbers of the triangles that have each name.

    Example:
        pdd.Surface([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)], [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)])
    """

    points: Any
    triangles: Any
    _: KW_ONLY
    tags: Mapping[str, Sequence[int]] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Surface({len(self.triangles):,} triangles)"

    @property
    def bounds(self) -> Floats:
        return np.array([np.min(self.points, axis=0), np.max(self.points, axis=0)])


class NearestOnSurface(NamedTuple):
    """The distances of some points from a surface, the numbers of the nearest triangles, and the points on those."""

    distances: Floats
    triangles: Integers
    points: Floats


class _Crossings(NamedTuple):
    """How often each of some segments crosses a surface, and the share of its length at which it first does.

    A segment that never crosses has a share over 1.
    """

    counts: Floats
    first_shares: Floats


class Solid:
    """A `Surface` that has been checked and closed, with the `bounds`, `distance` and `project` of other domains.

    Attributes:
        points: The distinct vertices, (v, 3).
        triangles: The three vertices of each triangle, (n, 3).
        corners: The coordinates of those, (n, 3, 3).
        slack: A length that exceeds every crack that rounding has left between triangles.
        tree: The tree for searches among the triangles.
        labels: A number for each triangle. One with the label k has the names `tags[k]`.
    """

    def __init__(self, surface: Surface) -> None:
        watertight = closed(*_checked_arrays(surface))
        self.points = watertight.points
        self.triangles = watertight.triangles
        self.corners = self.points[self.triangles]
        self.bounds = np.array([self.points.min(axis=0), self.points.max(axis=0)])
        self._size = float(np.ptp(self.bounds, axis=0).max())
        rounding = float(np.spacing(np.abs(self.bounds).max()))
        self.slack = max(_RULES.slack * self._size, _RULES.slack_roundings * rounding, 2 * watertight.crack)
        self.tree = TriangleTree.of(self.corners, self.slack)
        self.labels, self.tags = _labels_and_tags(surface.tags, watertight.sources)

    def nearest(self, points: Floats, exact_within: float = np.inf) -> NearestOnSurface:
        """Find what is nearest on the surface to each of (n, 3) `points`.

        A distance over `exact_within` may be only a lower bound, as `triangle_tree.nearest_triangle` explains.
        """
        rows = np.empty((len(points), triangle_tree.FOUND_COLUMNS))
        nearest_triangles(
            self.tree.leaves, self.tree.nodes, np.ascontiguousarray(points, dtype=float), exact_within, rows
        )
        return NearestOnSurface(
            distances=rows[:, triangle_tree.FOUND_DISTANCE],
            triangles=self.tree.order[rows[:, triangle_tree.FOUND_SLOT].astype(int)],
            points=rows[:, triangle_tree.FOUND_POINT :],
        )

    def project(self, points: Floats) -> Floats:
        """Return the nearest point of the surface to each of (n, 3) `points`."""
        return self.nearest(points).points

    def distance(self, points: Floats) -> Floats:
        """Return the distance of (n, 3) `points` from the surface: positive inside, negative outside.

        Far from the surface its magnitude may be too small, by up to a half.
        """
        clipped = np.clip(points, -_FURTHEST, _FURTHEST)
        distances = self.nearest(clipped, _RULES.exact_within * self._size).distances
        return np.where(self.contains(points), distances, -distances)

    def contains(self, points: Floats) -> Mask:
        """Return whether each of (n, 3) `points` is inside. Three rays vote, as one may graze an edge."""
        votes = np.zeros(len(points))
        for ray in _RAYS:
            votes += self._crossings(points, _RAY_LENGTH * self._size * ray).counts % 2
        in_bounds = ((points >= self.bounds[0]) & (points <= self.bounds[1])).all(axis=1)
        return in_bounds & (votes > len(_RAYS) / 2)

    def _crossings(self, starts: Floats, steps: Floats, depth: float = 0) -> _Crossings:
        """Cross the surface with the segments from (n, 3) `starts` along `steps`: one for all, or one for each.

        A crossing counts only if both ends of the segment are at least `depth` from the triangle's plane.
        """
        starts = np.ascontiguousarray(starts, dtype=float)
        steps = np.array(np.broadcast_to(steps, starts.shape), dtype=float, order="C")
        result = _Crossings(counts=np.empty(len(starts)), first_shares=np.empty(len(starts)))
        crossings(self.tree.leaves, self.tree.nodes, starts, steps, self.slack, depth, *result)
        return result

    def sketch(self) -> Floats:
        """Return the corners, (m, 3, 3), of few enough triangles for a figure.

        On a fine surface, the vertices in each cell of a grid are merged at their mean.
        """
        if len(self.triangles) <= _RULES.most_drawn:
            return self.corners
        cells = distinct_rows(np.floor((self.points - self.bounds[0]) * (_RULES.sketch_cells / self._size))).keys
        sums = np.column_stack([np.bincount(cells, coordinates) for coordinates in self.points.T])
        means = sums / np.bincount(cells)[:, None]
        triangles = np.sort(cells[self.triangles])
        triangles = triangles[has_three_corners(triangles)]
        return means[triangles[distinct_rows(triangles).firsts]]

    def refuse_overlaps(self) -> None:
        """Raise InputError if bodies cut or touch each other, which would leave walls within the solid.

        Only some triangles of a fine surface are tested: the largest, and an even sample of all.
        """
        a, b, c = self.corners.transpose(1, 0, 2)
        normals = np.cross(b - a, c - a)
        double_areas = np.linalg.norm(normals, axis=1)
        count = _RULES.most_tested_for_cuts // 2
        largest = np.argsort(double_areas)[-count:]
        even_sample = np.arange(0, len(normals), len(normals) // count + 1)
        tested = np.union1d(largest, even_sample)
        starts, ends = self.points[sides(self.triangles[tested]).T]
        self._refuse_cuts(starts, ends)

        longest_sides = np.linalg.norm(ends - starts, axis=1).reshape(-1, 3).max(axis=1)
        is_wide = double_areas[tested] > _RULES.overlap * self._size * longest_sides
        tested = tested[is_wide]
        tested = tested[:: len(tested) // _RULES.most_tested_for_contact + 1]
        self._refuse_contact(self.corners[tested], normals[tested] / double_areas[tested, None])

    def _refuse_cuts(self, starts: Floats, ends: Floats) -> None:
        """Raise InputError if one of the sides from (n, 3) `starts` to `ends` passes through a triangle."""
        crossed = self._crossings(starts, ends - starts, _RULES.overlap * self._size)
        if crossed.counts.any():
            side = np.flatnonzero(crossed.counts)[0]
            point = starts[side] + crossed.first_shares[side] * (ends[side] - starts[side])
            raise InputError(KEY, f"the surface passes through itself at {place(point)}. {_UNITE}")

    def _refuse_contact(self, corners: Floats, unit_normals: Floats) -> None:
        """Raise InputError if one of the triangles with these (n, 3, 3) `corners` lies against another.

        A line crosses a closed surface an even number of times. So one through a triangle crosses it an odd number
        of times away from that triangle, unless a second face lies in the same place.
        """
        centres = np.tensordot(_OFF_CENTRE, corners, (0, 1))
        offsets = max(SEAM * self._size, _RULES.contact_slacks * self.slack) * unit_normals
        is_doubled = np.ones(len(corners), dtype=bool)
        for ray in _RAYS:
            steps = _RAY_LENGTH * self._size * ray * np.sign(offsets @ ray)[:, None]  # away from the triangle
            ahead = self._crossings(centres + offsets, steps).counts
            behind = self._crossings(centres - offsets, -steps).counts
            is_doubled &= (ahead + behind) % 2 == 0
        if is_doubled.any():
            point = centres[is_doubled.argmax()]
            raise InputError(KEY, f"two faces of the surface lie against each other at {place(point)}. {_UNITE}")


def _labels_and_tags(groups: Mapping[str, Sequence[int]], sources: Integers) -> tuple[Integers, list[tuple[str, ...]]]:
    """Give a label to each distinct set of names. Return the label of each triangle, and the names of each label.

    `groups` lists the triangles that have each name, by the user's numbers. `sources` has the user's number of each
    triangle that was kept.
    """
    labels = np.zeros(len(sources), dtype=int)
    tags: list[tuple[str, ...]] = [()]
    for name, members in groups.items():
        # Each label so far is split in two: for the triangles without this name, and for those with it.
        keys = np.where(np.isin(sources, members), 2 * labels + 1, 2 * labels)
        used_keys, labels = np.unique(keys, return_inverse=True)
        split_tags = []
        for names in tags:
            split_tags += [names, (*names, str(name))]
        tags = [split_tags[key] for key in used_keys.tolist()]
    return labels, tags


def _checked_arrays(surface: Surface) -> tuple[Floats, Integers]:
    """Return the points and the triangles of the user's `surface` as arrays, or raise InputError."""
    malformed = InputError(KEY, "a Surface needs points of three coordinates, and triangles of three whole numbers")
    try:
        points = np.asarray(surface.points, dtype=float)
        triangles = np.asarray(surface.triangles)
    except (TypeError, ValueError):
        raise malformed from None
    if points.shape[1:] != (3,) or triangles.shape[1:] != (3,) or triangles.dtype.kind not in "iu":
        raise malformed
    if not len(triangles) or triangles.min() < 0 or triangles.max() >= len(points):
        raise InputError(KEY, f"needs triangles whose corners are among its {len(points):,} points, numbered from 0")
    if not np.isfinite(points).all(axis=1)[triangles].all():
        raise InputError(KEY, "has a corner that is not finite; export the surface again")
    return points, triangles.astype(np.int64)
