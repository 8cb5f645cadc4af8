"""Find the *seams* of an expression: the curves along which it changes its formula.

Each comparison, `abs`, `min`, `floor` and the like switches where some *level* function vanishes. If that function is
a *ridge*, which varies only across parallel lines or concentric circles, its zeros are found exactly. Other curves
are traced as fine polygons. All curves are in local coordinates.

*Local* coordinates put the domain into the unit square; a `frame` maps them to the user's.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.expression import Expression, Instruction
from solvers.expressions.ridges import Ridge, ridges, simple_zero
from solvers.expressions.switches import TooManySteps, branches, switches
from solvers.features.paths import roots
from solvers.features.tracing import Untraceable, trace
from solvers.geometry.boxes import box_corners
from solvers.geometry.edges import Edges
from solvers.geometry.frame import Frame
from solvers.geometry.shapes import Shape
from solvers.geometry.vectors import length_of, turned_left

# The labels of the curves that a SeamFinder gathers.
EXACT = 0
TRACED = 1

_LINE_REACH = 2  # a line is drawn this far each way from its axis, which passes the unit square's diagonal, sqrt(2)


@dataclass(frozen=True)
class _SeamLimits:
    """What the search for seams gives up on, or leaves out."""

    # It gives up after so many distinct level functions, as nested switches multiply them. Chosen by trial.
    most_levels: int = 20_000
    # A circle with a smaller radius is taken for a point: its arcs would be hardly longer than a touching distance.
    smallest_circle: float = 1e-9
    # A traced segment repeats a known curve if it is within so many deviations of it. Both may stray, either way.
    repeat_deviations: float = 4


_LIMITS = _SeamLimits()


@dataclass(frozen=True)
class RidgeAxis:
    """A straight line across a ridge, through `start` in the unit `direction`.

    Each curve on which the ridge is constant is named by the *distance* along this line at which it crosses. If the
    ridge is `radial`, `start` is the centre, and the distance is a radius. `span` has the least and the greatest
    distance of the curves that meet the domain's bounds.
    """

    radial: bool
    start: Floats
    direction: Floats
    span: Floats

    @classmethod
    def of(cls, ridge: Ridge, frame: Frame) -> "RidgeAxis":
        """Return the axis, in local coordinates, of a `ridge` that is given in the user's."""
        box = frame.local(frame.bounds)
        corners = box_corners(box)
        if ridge.radial:
            centre = frame.local(np.array(ridge.point))
            least = math.dist(centre, np.clip(centre, *box))
            greatest = length_of(corners - centre).max()
            return cls(radial=True, start=centre, direction=np.array([1.0, 0.0]), span=np.array([least, greatest]))
        direction = np.array(ridge.point)
        distances = corners @ direction
        span = np.array([distances.min(), distances.max()])
        return cls(radial=False, start=np.zeros(2), direction=direction, span=span)

    @property
    def path(self) -> Edges:
        """The part of the line that `span` covers, as one segment."""
        first, last = self.start + self.span[:, None] * self.direction
        return Edges.segments(first[None], last[None])

    def distances(self, shares: Floats) -> Floats:
        """Convert `shares` of the length of `path` to distances."""
        return self.span[0] + shares * (self.span[1] - self.span[0])

    def curves(self, distances: Floats) -> Edges:
        """Return the circles or lines at those `distances` that are within `span`. They are not clipped."""
        distances = distances[(distances > self.span[0]) & (distances < self.span[1])]
        if self.radial:
            return Edges.circles(self.start, distances[distances > _LIMITS.smallest_circle])
        middles = distances[:, None] * self.direction
        half_line = _LINE_REACH * turned_left(self.direction)
        return Edges.segments(middles - half_line, middles + half_line, loops=np.arange(len(distances)))


@dataclass
class SeamFinder:
    """Gathers `curves` that hold every seam of the expressions that are added.

    They also hold many parts that are no seam, as they lie outside the `domain` or the value does not depend on the
    switch there. A traced curve strays from the true one by about `deviation`.
    """

    domain: Shape
    frame: Frame
    deviation: float
    curves: list[Edges] = field(default_factory=list)
    _seen_levels: set[tuple[Instruction, ...]] = field(default_factory=set)

    def add(self, expression: Expression) -> None:
        """Add the curves of one expression, or raise Untraceable. Switches on a Python function are left out."""
        try:
            self._add_switches(expression)
        except TooManySteps:
            raise Untraceable(self.domain.bounds.mean(axis=0)) from None

    def _add_switches(self, expression: Expression) -> None:
        box = self.frame.intervals(self.domain.bounds)
        pending = switches(expression, box)
        while pending:
            if len(self._seen_levels) > _LIMITS.most_levels:
                raise TooManySteps
            level = pending.pop()
            key = tuple(level.program)
            if not level.transparent or key in self._seen_levels:
                continue
            self._seen_levels.add(key)
            if ridge := ridges(level)[-1]:
                self.curves.append(self._ridge_zeros(level, ridge).labelled(EXACT))
                continue
            simpler_levels = branches(level, box)
            if simpler_levels is None:
                traced = trace(level, self.domain, self.frame, self.deviation)
                self.curves.append(self._without_repeats(traced).labelled(TRACED))
            else:
                pending += simpler_levels

    def _ridge_zeros(self, level: Expression, ridge: Ridge) -> Edges:
        """Return the lines or circles on which `level` vanishes. It must vary only across the `ridge`."""
        axis = RidgeAxis.of(ridge, self.frame)
        physical_distance = simple_zero(level)
        if physical_distance is None:
            _, shares = roots(level, axis.path, self.frame)
            return axis.curves(axis.distances(shares))
        start = 0 if ridge.radial else self.frame.origin @ axis.direction
        return axis.curves(np.array([(physical_distance - start) / self.frame.scale]))

    def _without_repeats(self, traced: Edges) -> Edges:
        """Drop the `traced` segments that follow a wall or an earlier curve, which they would cross again and again."""
        if not traced:
            return traced
        known = Edges.joined([self.domain.edges, *self.curves])
        distances = known.nearest(np.stack([traced.starts, traced.middles(), traced.ends])).distances
        return traced[np.abs(distances).max(axis=0) > _LIMITS.repeat_deviations * self.deviation]
