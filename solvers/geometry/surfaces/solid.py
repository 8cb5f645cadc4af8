"""Solids bounded by triangles. A point is inside if a ray from it crosses them an odd number of times, so neither the
triangles' orientation nor the nesting of shells need be known."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError
from solvers.geometry.surfaces.triangle_tree import TriangleTree, crossings, nearest_triangles
from solvers.geometry.surfaces.watertight import KEY, SEAM, closed, place, row_numbers, sides

KERNELS = (nearest_triangles, crossings)
_RAYS = np.array([[0.4173, 0.7219, 0.5521], [-0.6791, 0.3137, 0.6637], [0.2713, -0.5843, -0.7649]])  # along no facet
_MOST_DRAWN, _SKETCH_CELLS = 5000, 32
_OVERLAP = 1e-4  # of the size: how deeply triangles may cut into each other, as the facets of curved faces do
_MOST_CHECKED, _MOST_SIDED = 20_000, 1000  # triangles that are tested for cutting another, and for lying against one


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


class Solid:
    """A checked Surface, with the methods of the other domains. `tags` has the names that go with each of the
    triangles' `labels`. Cracks of rounding between triangles are narrower than the `slack`."""

    def __init__(self, surface: Surface) -> None:
        points, triangles = _arrays(surface)
        self.points, self.triangles, kept, crack = closed(points, triangles)
        self.corners = self.points[self.triangles]
        self.bounds = np.array([self.points.min(axis=0), self.points.max(axis=0)])
        self._size = float(np.ptp(self.bounds, axis=0).max())
        self.slack = max(1e-10 * self._size, 8 * float(np.spacing(np.abs(self.bounds).max())), 2 * crack)
        self.tree = TriangleTree.of(self.corners, self.slack)
        self.labels, self.tags = np.zeros(len(kept), dtype=int), [tuple[str, ...]()]
        for name, members in surface.tags.items():
            pairs, self.labels = np.unique(2 * self.labels + np.isin(kept, members), return_inverse=True)
            self.tags = [self.tags[pair // 2] + (str(name),) * (pair % 2) for pair in pairs.tolist()]

    def nearest(self, points: Floats, exact_within: float = np.inf) -> tuple[Floats, Integers, Floats]:
        """For (n, 3) points: the distances, the triangles, and the points on them. See `nearest_triangle`."""
        found = np.empty((len(points), 5))
        nearest_triangles(*self.tree[:2], np.ascontiguousarray(points, dtype=float), exact_within, found)
        return found[:, 0], self.tree.order[found[:, 1].astype(int)], found[:, 2:]

    def project(self, points: Floats) -> Floats:
        return self.nearest(points)[2]

    def distance(self, points: Floats) -> Floats:
        """Positive inside, negative outside. Far from the surface it may be too small, by up to a half."""
        distances = self.nearest(np.clip(points, -1e100, 1e100), self._size / 100)[0]
        return np.where(self.contains(points), distances, -distances)

    def contains(self, points: Floats) -> Mask:
        """By a vote of three rays, as one may graze an edge."""
        votes = sum(self._crossings(points, 2 * self._size * ray)[0] % 2 for ray in _RAYS)
        return (votes > 1) & ((points >= self.bounds[0]) & (points <= self.bounds[1])).all(axis=1)

    def _crossings(self, starts: Floats, steps: Floats, depth: float = 0) -> Floats:
        found, segments = np.empty((len(starts), 2)), np.hstack(np.broadcast_arrays(starts, steps))
        crossings(*self.tree[:2], np.ascontiguousarray(segments, dtype=float), self.slack, depth, found)
        return found.T

    def sketch(self) -> Floats:
        """The corners of few enough triangles for a figure. On a fine surface, those in a cell of a grid are merged."""
        if len(self.triangles) <= _MOST_DRAWN:
            return self.corners
        cells = row_numbers(np.floor((self.points - self.bounds[0]) * (_SKETCH_CELLS / self._size)))[1]
        centres = np.column_stack([np.bincount(cells, each) for each in self.points.T]) / np.bincount(cells)[:, None]
        merged = np.sort(cells[self.triangles])
        merged = merged[(merged[:, 0] < merged[:, 1]) & (merged[:, 1] < merged[:, 2])]
        return centres[merged[row_numbers(merged)[0]]]

    def refuse_overlaps(self) -> None:
        """Bodies that cut or touch each other would leave walls within the solid. The largest triangles are tested,
        and an even sample of the rest."""
        normals = np.cross(self.corners[:, 1] - self.corners[:, 0], self.corners[:, 2] - self.corners[:, 0])
        areas, half = np.linalg.norm(normals, axis=1), _MOST_CHECKED // 2
        chosen = np.union1d(np.argsort(areas)[-half:], np.arange(0, len(areas), len(areas) // half + 1))
        advice = "Unite the bodies in the program that made them, and export the surface again"
        starts, ends = self.points[sides(self.triangles[chosen]).T]
        counts, shares = self._crossings(starts, ends - starts, _OVERLAP * self._size)
        for k in np.flatnonzero(counts)[:1]:
            point = starts[k] + shares[k] * (ends[k] - starts[k])
            raise InputError(KEY, f"the surface passes through itself at {place(point)}. {advice}")
        longest = np.linalg.norm(ends - starts, axis=1).reshape(-1, 3).max(axis=1)
        chosen = chosen[areas[chosen] > _OVERLAP * self._size * longest]
        chosen = chosen[:: len(chosen) // _MOST_SIDED + 1]
        centres = np.tensordot([0.31, 0.33, 0.36], self.corners[chosen], (0, 1))
        reach = max(SEAM * self._size, 8 * self.slack) * normals[chosen] / areas[chosen, None]
        doubled = np.ones(len(chosen), dtype=bool)
        for ray in _RAYS:  # a line crosses a closed surface an even number of times, unless two crossings are one
            ray = 2 * self._size * ray * np.sign(reach @ ray)[:, None]
            others = self._crossings(centres + reach, ray)[0] + self._crossings(centres - reach, -ray)[0]
            doubled &= others % 2 == 0
        for k in np.flatnonzero(doubled)[:1]:
            raise InputError(KEY, f"two faces of the surface lie against each other at {place(centres[k])}. {advice}")


def _arrays(surface: Surface) -> tuple[Floats, Integers]:
    try:
        points, triangles = np.asarray(surface.points, dtype=float), np.asarray(surface.triangles)
    except (TypeError, ValueError):
        points = triangles = np.empty(0)
    if points.shape[1:] != (3,) or triangles.shape[1:] != (3,) or triangles.dtype.kind not in "iu":
        raise InputError(KEY, "a Surface needs points of three coordinates, and triangles of three whole numbers")
    if not len(triangles) or triangles.min() < 0 or triangles.max() >= len(points):
        raise InputError(KEY, f"needs triangles whose corners are among its {len(points):,} points, numbered from 0")
    if not np.isfinite(points).all(axis=1)[triangles].all():
        raise InputError(KEY, "has a corner that is not finite; export the surface again")
    return points, triangles.astype(np.int64)
