"""Turn loose triangles into a closed surface: join what rounding has parted, and refuse a true gap.

A side is *loose* if an odd number of triangles have it. A closed surface has loose sides only along a *crack*, where
the corner of one triangle lies on the side of another.
"""

from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.errors import InputError
from solvers.geometry.vectors import distinct_rows, pair_keys

KEY = "domain.mesh"
# Single precision, or six printed digits, leave this share of the surface's size between corners that should meet.
SEAM = 2e-6
# Cracks are measured by comparing all pairs of loose sides. A surface with more than this many is refused.
_MOST_LOOSE = 20_000
# The share of a loose side at which its crack is measured. It is off the middle, where a corner is most likely.
_MEASURED_AT = 0.4871
_FEWEST_TRIANGLES = 4  # those of a tetrahedron


class ClosedSurface(NamedTuple):
    """Distinct `points`, and `triangles` whose rows are sorted.

    `sources` has the number of each triangle among those that were given. `crack` is the width of the widest crack.
    """

    points: Floats
    triangles: Integers
    sources: Integers
    crack: float


def place(point: Floats) -> str:
    """Return a point as text for a message."""
    coordinates = ", ".join(f"{coordinate:.9g}" for coordinate in point)
    return f"({coordinates})"


def sides(triangles: Integers) -> Integers:
    """Return the two ends of each side of each of n triangles, as (3 n, 2)."""
    return triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def has_three_corners(sorted_triangles: Integers) -> Integers:
    """Return the numbers of the triangles whose three corners differ. Each row must be sorted."""
    first, second, third = sorted_triangles.T
    return np.flatnonzero((first < second) & (second < third))


def closed(points: Floats, triangles: Integers) -> ClosedSurface:
    """Merge corners that meet, and drop triangles that are degenerate or repeated. Raise InputError at a gap."""
    points, triangles = _with_distinct_points(points, triangles)
    reach = SEAM * np.ptp(points, axis=0).max()
    loose = _loose_sides(triangles)
    if len(loose):
        triangles = _representatives(points, np.unique(loose), reach)[triangles]

    triangles = np.sort(triangles, axis=1)
    proper = has_three_corners(triangles)
    if len(proper) < _FEWEST_TRIANGLES:
        raise InputError(KEY, "has too few triangles to enclose anything; export the whole surface of the solid")
    sources = proper[_without_repeats(triangles[proper])]
    triangles = triangles[sources]
    return ClosedSurface(points, triangles, sources, crack=_widest_crack(points, _loose_sides(triangles), reach))


def _with_distinct_points(points: Floats, triangles: Integers) -> tuple[Floats, Integers]:
    """Return the points that some triangle uses, each once, and the triangles numbered to match."""
    used = np.flatnonzero(np.bincount(triangles.ravel(), minlength=len(points)))
    distinct = distinct_rows(points[used])
    new_numbers = np.zeros(len(points), dtype=np.int64)
    new_numbers[used] = distinct.keys
    return points[used[distinct.firsts]], new_numbers[triangles]


def _without_repeats(triangles: Integers) -> Integers:
    """Return the numbers of the triangles to keep, in order. Each row of `triangles` must be sorted.

    A triangle may be listed twice by mistake, and then one copy should stay. Or it is the wall between two bodies,
    and then none should. The reading that leaves fewer loose sides is taken.
    """
    distinct = distinct_rows(triangles)
    one_of_each = np.sort(distinct.firsts)
    if len(one_of_each) == len(triangles):
        return one_of_each
    unpaired = np.sort(distinct.firsts[np.bincount(distinct.keys) % 2 == 1])
    if len(unpaired) and len(_loose_sides(triangles[unpaired])) < len(_loose_sides(triangles[one_of_each])):
        return unpaired
    return one_of_each


def _loose_sides(triangles: Integers) -> Integers:
    """Return the two ends, (n, 2), of each side that an odd number of the `triangles` have."""
    ends = sides(triangles)
    count = triangles.max() + 1
    keys, uses = np.unique(pair_keys(ends, count)[ends[:, 0] != ends[:, 1]], return_counts=True)
    return np.column_stack(np.divmod(keys[uses % 2 == 1], count))


def _representatives(points: Floats, loose: Integers, reach: float) -> Integers:
    """Return the point that stands for each point. Among the `loose` ones, those within `reach` share the first."""
    from scipy import sparse, spatial

    pairs = loose[spatial.KDTree(points[loose]).query_pairs(reach, output_type="ndarray")]
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points), len(points)))
    _, groups = sparse.csgraph.connected_components(links)
    _, firsts = np.unique(groups, return_index=True)
    return firsts[groups]


def _widest_crack(points: Floats, loose: Integers, reach: float) -> float:
    """Return the greatest distance from one of the (n, 2) `loose` sides to the nearest other one.

    Raise InputError if that is over `reach`, naming the longest side for which it is.
    """
    starts = points[loose[:, 0]]
    ends = points[loose[:, 1]]
    chords = ends - starts
    squared_lengths = (chords**2).sum(axis=1)
    widest = 0.0
    for side in np.argsort(-squared_lengths, kind="stable"):
        offsets = (starts[side] + _MEASURED_AT * chords[side]) - starts
        nearest_shares = np.clip((offsets * chords).sum(axis=1) / squared_lengths, 0, 1)
        distances = np.linalg.norm(offsets - nearest_shares[:, None] * chords, axis=1)
        gap = np.delete(distances, side).min()
        if gap > reach or len(loose) > _MOST_LOOSE:
            raise InputError(
                KEY,
                f"the surface is not closed: it has a gap along the side from {place(starts[side])} to "
                f"{place(ends[side])}, one of {len(loose):,} that lack a neighbour. Fill the gap, or remove "
                "the stray faces there, and export it again",
            )
        widest = max(widest, float(gap))
    return widest
