"""Trace the curve on which a smooth *level* function vanishes, as a fine polygon.

One square over the whole domain is quartered again and again, and interval bounds discard the squares in which the
function cannot vanish. Marching squares then draws a segment across each that is left. Where the gradient may vanish
too, branches of the curve may cross at a *junction*, or a loop may be smaller than a square; those are looked into
further. All lengths are local.

*Local* coordinates put the domain into the unit square; a `frame` maps them to the user's.
The `deviation` is how far the polygon may stray from the true curve.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from solvers.arrays import Floats, Integers, Mask
from solvers.expressions.calculus import differentiate
from solvers.expressions.expression import Expression
from solvers.expressions.intervals import bounds, magnitude
from solvers.features.paths import values_at
from solvers.geometry.boxes import nearest_points
from solvers.geometry.edges import Edges
from solvers.geometry.frame import Frame
from solvers.geometry.shapes import Shape
from solvers.geometry.vectors import distinct_rows, length_of

# The first square covers the unit square. Its corner is arbitrary, so that no curve that a user types runs along a
# side of any square.
_FIRST_CORNER = np.array([-0.0123456789, -0.0076543211])
_FIRST_SIZE = 1 + 1 / 32
_CORNER_STEPS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])  # anticlockwise round a square
# The corners at the ends of each side. They are in rising order, so that two neighbours compute the same bits.
_SIDE_ENDS = np.array([[0, 1], [1, 2], [3, 2], [0, 3]])


@dataclass(frozen=True)
class _Tracing:
    """How finely a curve is traced, and when that is given up. The values were chosen by trial."""

    # Squares are quartered until there are at least this many, so that even a tiny loop is drawn smoothly,
    fewest_squares: int = 8000
    # but not once there are more than this many,
    most_squares: int = 300_000
    # nor once they are this small.
    smallest_size: float = 2.0**-32
    # The radius of curvature is guessed as the length of the chain of squares over this number,
    length_per_radius: float = 20
    # but as no more than this.
    largest_radius: float = 0.3
    # With too many squares, the curve is refused if its chords would stray by over this many times what was asked.
    worst_excess: float = 125
    # The zero on a side of a square is found in so many steps of the method of false position.
    false_positions: int = 6
    # Within so many squares of a junction, the branches are drawn straight to it.
    junction_reach: int = 4
    # Points are dropped from the polygon if that moves it by under this share of the deviation that was asked,
    simplified_deviation: float = 0.5
    # and under this share of a square.
    simplified_size: float = 1e-3


_TRACING = _Tracing()


class Untraceable(Exception):
    """A feature is too long or too fine to follow. The argument is a local point at which that shows."""


@dataclass(frozen=True)
class _Squares:
    """Some squares of one `size`, given by their (n, 2) integer `places` in the grid that starts at _FIRST_CORNER."""

    places: Integers
    size: float

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, chosen: Mask) -> "_Squares":
        return _Squares(self.places[chosen], self.size)

    @property
    def corners(self) -> Floats:
        """The four corners of each square, (n, 4, 2), anticlockwise from the lower one."""
        return _FIRST_CORNER + self.size * (self.places[:, None] + _CORNER_STEPS)

    @property
    def centres(self) -> Floats:
        return _FIRST_CORNER + self.size * (self.places + 0.5)

    @property
    def can_be_quartered(self) -> bool:
        return len(self) > 0 and self.size > _TRACING.smallest_size

    def may_hold_zero(self, expressions: Sequence[Expression], frame: Frame) -> Mask:
        """Return whether the bounds of all the `expressions` include zero, in each square."""
        boxes = _FIRST_CORNER + self.size * np.stack([self.places, self.places + 1], axis=1)
        intervals = frame.intervals(boxes)
        may_hold = np.ones(len(self), dtype=bool)
        for expression in expressions:
            least, _ = magnitude(bounds(expression, intervals))
            may_hold &= least == 0
        return may_hold

    def quartered(self, expressions: Sequence[Expression], domain: Shape, frame: Frame) -> "_Squares":
        """Return the quarters in which all the `expressions` may vanish, within two of their sizes of the `domain`."""
        quarters = _Squares((2 * self.places[:, None] + _CORNER_STEPS).reshape(-1, 2), self.size / 2)
        quarters = quarters[quarters.may_hold_zero(expressions, frame)]
        return quarters[domain.distance(quarters.centres) > -2 * quarters.size]


def trace(level: Expression, domain: Shape, frame: Frame, deviation: float) -> Edges:
    """Return segments within about `deviation` of the curve where `level` vanishes in a domain. Raise Untraceable.

    They reach a little beyond the domain. Each of their loops runs from one end or junction to the next.
    """
    gradient = [differentiate(level, name) for name in "xy"]
    chains = []
    squares = _Squares(np.zeros((1, 2), dtype=int), _FIRST_SIZE)
    while squares.can_be_quartered:
        squares = _refined(squares, level, domain, frame, deviation)
        segments, is_crossed = _march(level, frame, squares)
        is_critical = squares.may_hold_zero(gradient, frame)
        junctions = _common_zeros(squares[is_critical], [level, *gradient], domain, frame)
        segments = _drawn_to_junctions(segments, junctions, _TRACING.junction_reach * squares.size)
        tolerance = min(_TRACING.simplified_deviation * deviation, _TRACING.simplified_size * squares.size)
        chains.append(_chains(segments, tolerance))

        # A loop may hide in a critical square that is far from all that has been drawn. The next pass looks there.
        crossed = squares[is_crossed]
        squares = squares[is_critical & ~is_crossed]
        if len(crossed):
            squares_away, _ = nearest_points(crossed.places, squares.places)
            squares = squares[squares_away > _TRACING.junction_reach]
    return Edges.joined(chains)


def _refined(squares: _Squares, level: Expression, domain: Shape, frame: Frame, deviation: float) -> _Squares:
    """Quarter the `squares` along the curve until a chord across one strays by only `deviation`. Raise Untraceable."""
    while True:
        squares = squares.quartered([level], domain, frame)
        if not len(squares):
            return squares
        radius = min(_TRACING.largest_radius, len(squares) * squares.size / _TRACING.length_per_radius)
        sagitta = squares.size**2 / (8 * radius)  # how far a chord of that length lies from a circle
        is_too_many = len(squares) > _TRACING.most_squares
        if is_too_many and sagitta > _TRACING.worst_excess * deviation:
            raise Untraceable(squares.corners[len(squares) // 2, 0])
        is_fine = sagitta <= deviation and len(squares) >= _TRACING.fewest_squares
        if is_fine or is_too_many or not squares.can_be_quartered:
            return squares


def _common_zeros(squares: _Squares, expressions: Sequence[Expression], domain: Shape, frame: Frame) -> Floats:
    """Return (n, 2) points in the `squares` where all the `expressions` vanish, or none if they fill a curve."""
    while squares.can_be_quartered and len(squares) < _TRACING.fewest_squares:
        squares = squares.quartered(expressions, domain, frame)
    if squares.size > _TRACING.smallest_size:
        return np.empty((0, 2))
    return squares.centres


def _march(level: Expression, frame: Frame, squares: _Squares) -> tuple[Floats, Mask]:
    """Return the (m, 2, 2) segments across the squares whose corners differ in sign, and a mask of those squares."""
    corners = squares.corners
    values = values_at(level, frame, corners)
    is_positive = values > 0
    is_side_crossed = (is_positive != np.roll(is_positive, -1, axis=1)) & np.isfinite(values).all(axis=1, keepdims=True)
    crossed, sides = np.nonzero(is_side_crossed)
    ends = (crossed[:, None], _SIDE_ENDS[sides])
    # A square has two crossed sides or four, so the zeros pair up in turn.
    zeros = _zeros_between(level, frame, corners[ends], values[ends])
    return zeros.reshape(-1, 2, 2), is_side_crossed.any(axis=1)


def _zeros_between(level: Expression, frame: Frame, ends: Floats, values: Floats) -> Floats:
    """Return a zero of `level` on each segment, by false position. It has these `values` at the (n, 2, 2) `ends`."""
    starts = ends[:, 0]
    chords = ends[:, 1] - starts
    low = np.zeros(len(ends))
    high = np.ones(len(ends))
    at_low, at_high = values.T
    for _ in range(_TRACING.false_positions):
        t = low + (high - low) * at_low / (at_low - at_high)
        points = starts + t[:, None] * chords
        at_t = np.nan_to_num(values_at(level, frame, points))
        replaces_low = (at_t > 0) == (at_low > 0)
        low = np.where(replaces_low, t, low)
        at_low = np.where(replaces_low, at_t, at_low)
        high = np.where(replaces_low, high, t)
        at_high = np.where(replaces_low, at_high, at_t)
    return points


def _drawn_to_junctions(segments: Floats, junctions: Floats, reach: float) -> Floats:
    """Return the (m, 2, 2) `segments`, with every end within `reach` of one of the (n, 2) `junctions` moved to it."""
    if not len(junctions) or not len(segments):
        return segments
    # Several points may stand for one junction. Each gives way to the first that is within reach of it.
    points = shapely.points(junctions)
    ones, others = shapely.STRtree(points).query(points, "dwithin", reach)
    firsts = np.arange(len(junctions))
    np.minimum.at(firsts, ones, others)
    junctions = junctions[np.unique(firsts)]

    ends = segments.reshape(-1, 2)
    distances, nearest = nearest_points(junctions, ends)
    return np.where(distances[:, None] < reach, junctions[nearest], ends).reshape(-1, 2, 2)


def _chains(segments: Floats, tolerance: float) -> Edges:
    """Join (m, 2, 2) `segments` end to end wherever just two meet, and simplify each chain to within `tolerance`."""
    has_length = (segments[:, 0] != segments[:, 1]).any(axis=1)
    ends = segments[has_length].reshape(-1, 2)  # segment k has the ends 2 k and 2 k + 1
    partners = _partners(ends)
    loose_ends_first = np.argsort(partners >= 0, kind="stable")

    partner_of = partners.tolist()
    is_used = [False] * (len(ends) // 2)
    chains = []
    for end in loose_ends_first.tolist():
        chain = [end]
        while end >= 0 and not is_used[end // 2]:
            is_used[end // 2] = True
            far_end = end ^ 1
            chain.append(far_end)
            end = partner_of[far_end]
        if len(chain) > 1:
            chains.append(shapely.linestrings(ends[chain]))
    return polylines(shapely.simplify(np.array(chains, dtype=object), tolerance, preserve_topology=False))


def _partners(points: Floats) -> Integers:
    """Return, for each of (n, 2) `points`, the index of its one twin. That is -1 if it has none, or several."""
    keys = distinct_rows(points).keys
    by_key = np.argsort(keys, kind="stable")
    is_in_pair = np.bincount(keys)[keys[by_key]] == 2
    firsts, seconds = by_key[is_in_pair].reshape(-1, 2).T
    partners = np.full(len(points), -1)
    partners[firsts] = seconds
    partners[seconds] = firsts
    return partners


def polylines(figure: shapely.Geometry) -> Edges:
    """Return the segments of a shapely `figure`, or of an array of them, with a loop for each of its lines."""
    points, lines = shapely.get_coordinates(shapely.get_parts(figure), return_index=True)
    is_segment = (lines[:-1] == lines[1:]) & (length_of(np.diff(points, axis=0)) > math.ulp(1))
    return Edges.segments(points[:-1][is_segment], points[1:][is_segment], loops=lines[1:][is_segment])
