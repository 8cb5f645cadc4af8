"""Find where segments and arcs cross or touch each other, and which points are so close as to be one.

Lines and circles are intersected in the complex plane. For two vectors u and v, conj(u) v has their dot product as
its real part and their cross product as its imaginary part, and i u is u turned left.

An *edge* is one segment or arc, and a *loop* a chain of them.
A place on an edge is given by its *share*: the part of the edge's length that comes before it, from 0 to 1.
Two points *touch* if they are within TOUCHING, which suits a domain of about unit size.
"""

from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.geometry.boxes import NEGLIGIBLE_LENGTH
from solvers.geometry.edges import Edges
from solvers.geometry.vectors import as_complex, distinct_rows, expand_counts, length_of

# Points this near to each other are one. It leaves room for each to be off by several negligible lengths.
TOUCHING = 10 * NEGLIGIBLE_LENGTH
# Lines are parallel if the sine of their angle is below this: over a unit length they part by a negligible distance.
_PARALLEL = NEGLIGIBLE_LENGTH / 10
# A direction, at one radian to the x axis, that users' lines are unlikely to be normal to.
_OBLIQUE = np.array([np.cos(1), -np.sin(1)])


def crossings(edges: Edges, first: int) -> tuple[Integers, Floats]:
    """Find where the edges from number `first` on meet edges of other loops.

    Return the numbers of edges, and the shares of their length at which they are met. A meeting is listed for both
    of its edges, and may be listed more than once.
    """
    later, earlier = edges.near(edges.boxes[first:], TOUCHING)
    later += first
    is_wanted = (earlier < later) & (edges.loops[later] != edges.loops[earlier])
    later = later[is_wanted]
    earlier = earlier[is_wanted]

    # Two edges can meet only at an end of one of them, or where their whole lines or circles meet.
    ends = [edges.starts[later], edges.starts[earlier], edges.ends[later], edges.ends[earlier]]
    with np.errstate(all="ignore"):
        meetings = _meetings(_Curves.of(edges[later]), _Curves.of(edges[earlier]))
    candidates = np.stack([*map(as_complex, ends), *meetings], axis=1)
    exists = np.isfinite(candidates)
    pairs = np.nonzero(exists)[0]
    points = np.column_stack([candidates[exists].real, candidates[exists].imag])

    which = np.stack([later[pairs], earlier[pairs]])
    shares = edges.shares(which, points)
    distances = np.linalg.norm(edges.at(which, shares) - points, axis=-1)
    on_both = (distances < TOUCHING).all(axis=0)
    return which[:, on_both].ravel(), shares[:, on_both].ravel()


class _Curves(NamedTuple):
    """The whole lines or circles that some edges lie on, in the complex plane.

    Where the radius is 0, the curve is the line start + t chord. Elsewhere it is a circle about the centre.
    """

    start: Floats
    chord: Floats
    centre: Floats
    radius: Floats

    @classmethod
    def of(cls, edges: Edges) -> "_Curves":
        return cls(
            start=as_complex(edges.starts),
            chord=as_complex(edges.ends - edges.starts),
            centre=as_complex(edges.centres),
            radius=np.abs(edges.radii),
        )


def _meetings(ones: _Curves, others: _Curves) -> tuple[Floats, Floats]:
    """Return the two complex points at which each pair of curves meets, with NaN where there is no such point."""
    # If the pair has a circle, that is cut with a line. Of two circles, the smaller gives the more exact points.
    one_is_cut = (ones.radius > 0) & ((others.radius == 0) | (ones.radius <= others.radius))
    circle = _Curves(*(np.where(one_is_cut, one, other) for one, other in zip(ones, others, strict=True)))
    cutter = _Curves(*(np.where(one_is_cut, other, one) for one, other in zip(ones, others, strict=True)))
    axis_point, axis_direction = _radical_axis(circle, cutter)
    point = np.where(cutter.radius > 0, axis_point, cutter.start)
    direction = np.where(cutter.radius > 0, axis_direction, cutter.chord)
    ahead, behind = _circle_meets_line(circle, point, direction)

    has_circle = circle.radius > 0
    return np.where(has_circle, ahead, _lines_meet(ones, others)), np.where(has_circle, behind, np.nan)


def _lines_meet(ones: _Curves, others: _Curves) -> Floats:
    """Return the point where each pair of lines meets, or NaN if they are parallel."""
    chords_crossed = (ones.chord.conj() * others.chord).imag
    offset_crossed = ((others.start - ones.start).conj() * others.chord).imag
    are_oblique = np.abs(chords_crossed) > _PARALLEL * np.abs(ones.chord * others.chord)
    return np.where(are_oblique, ones.start + ones.chord * offset_crossed / chords_crossed, np.nan)


def _radical_axis(smaller: _Curves, larger: _Curves) -> tuple[Floats, Floats]:
    """Return a point and the direction of the line through the meeting points of each pair of circles.

    For radii r and R, and centres d apart, that line is (d^2 - R^2 + r^2) / (2 d) from the smaller circle's centre.
    """
    between = larger.centre - smaller.centre
    apart = np.abs(between)
    numerator = (apart - larger.radius) * (apart + larger.radius) + smaller.radius**2
    return smaller.centre + between * numerator / (2 * apart**2), 1j * between


def _circle_meets_line(circle: _Curves, point: Floats, direction: Floats) -> tuple[Floats, Floats]:
    """Return the two points where each circle meets the line through `point` in this `direction`, or NaN."""
    unit = direction / np.abs(direction)
    foot = point + unit * ((circle.centre - point) * unit.conj()).real  # the line's nearest point to the centre
    depth = circle.radius - np.abs(foot - circle.centre)
    is_tangent = np.abs(depth) < TOUCHING / 2
    half_chord = np.where(is_tangent, 0, np.sqrt(depth * (2 * circle.radius - depth)))
    return foot + half_chord * unit, foot - half_chord * unit


def merged(points: Floats) -> Integers:
    """Return, for each of (n, 2) `points`, the index of the last point that it touches, directly or through others."""
    distinct = distinct_rows(points)
    last = np.zeros(len(distinct.firsts), dtype=int)
    last[distinct.keys] = np.arange(len(points))
    pairs = _touching_pairs(points[distinct.firsts])
    ones, others = np.hstack([pairs, pairs[::-1]])
    while (last[others] > last[ones]).any():
        np.maximum.at(last, ones, last[others])
    return last[distinct.keys]


def _touching_pairs(points: Floats) -> Integers:
    """Return the indices, (2, m), of the pairs among (n, 2) `points` that touch. Each point is paired with itself too.

    Points that touch are at least as near along any direction, and along an oblique one few others are.
    """
    heights = points[:, 0] * _OBLIQUE[0] + points[:, 1] * _OBLIQUE[1]
    order = np.argsort(heights)
    heights = heights[order]
    counts = np.searchsorted(heights, heights + TOUCHING) - np.arange(len(points))
    lower, steps_up = expand_counts(counts)
    pairs = order[np.array([lower, lower + steps_up])]
    return pairs[:, length_of(points[pairs[0]] - points[pairs[1]]) <= TOUCHING]
