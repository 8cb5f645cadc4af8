"""Find *spots*: places where an expression acts within a short distance, other than along lines and circles.

Interval bounds say which boxes are *suspects*, in which something could hide between samples. Those are quartered
until none is left, and each whose samples no polynomial fits becomes a seed of the mesh. Boxes and lengths are local.

A *seed* is a row (x, y, length) that asks the mesher for elements of about that length at that point.
*Local* coordinates put the domain into the unit square; a `frame` maps them to the user's.
Samples are *rough* if no polynomial fits them. A *wall* is a part of the domain's boundary.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from solvers.arrays import Floats, Mask
from solvers.expressions.expression import Expression
from solvers.expressions.intervals import bounds
from solvers.expressions.narrowing import NARROWING
from solvers.expressions.ridges import ridges
from solvers.features.paths import FINEST, EdgeParts, Suspects, looks, suspects, values_at
from solvers.features.tracing import Untraceable
from solvers.geometry.boxes import grid_boxes, lines_across, tensor_points
from solvers.geometry.edges import Edges
from solvers.geometry.frame import Frame
from solvers.geometry.shapes import Shape
from solvers.geometry.vectors import length_of


@dataclass(frozen=True)
class _SpotRules:
    """How suspects are sampled, and what seeds they become. The values were chosen by trial, but for `rounding`."""

    # A suspect is sampled at so many Chebyshev points each way.
    points: int = 13
    # A line of samples is rough if one of this many last terms of its Chebyshev series
    tail_terms: int = 4
    # exceeds this share of the range of the samples,
    rough: float = 1e-3
    # and this share of their magnitude, which is some 5,000 roundings.
    rounding: float = 1e-12
    # With more suspects than this at one size, the feature is a curve and not a few spots.
    most_boxes: int = 5000
    # A rough box asks for elements of this many times its diagonal, whose quadrature then sees what is there.
    box_seed: float = 2
    # A rough piece of wall becomes a seed of this share of its length.
    wall_seed: float = 0.25


_RULES = _SpotRules()
_NODES = chebyshev.chebpts1(_RULES.points)
_SHARES = (1 + _NODES) / 2  # of the way across a box or along a piece
# Samples at the nodes, times this matrix, are the last terms of their Chebyshev series.
_TO_TAIL = np.linalg.inv(chebyshev.chebvander(_NODES, _RULES.points - 1))[-_RULES.tail_terms :].T


class SpotFinder:
    """Finds the spots of one `expression` in a `domain`.

    A feature is passed over if its height times its width is under `negligible`. If the test is `relative`, as for a
    diffusion coefficient, the height is first divided by the least magnitude of the expression nearby.
    """

    def __init__(self, expression: Expression, domain: Shape, frame: Frame, negligible: float, relative: bool) -> None:
        self._expression = expression
        self._domain = domain
        self._frame = frame
        self._negligible = negligible
        self._relative = relative

    @cached_property
    def _ridge_positions(self) -> set[int]:
        """The instructions that vary only across lines or circles. `layers.py` deals with those."""
        return {position for position, ridge in enumerate(ridges(self._expression)) if ridge}

    @cached_property
    def needed(self) -> bool:
        """Whether the expression has any function that could make a spot."""
        return any(
            instruction.operation in NARROWING and position not in self._ridge_positions
            for position, instruction in enumerate(self._expression.program)
        )

    def suspects(self, boxes: Floats) -> Suspects:
        """Find those of (n, 2, 2) `boxes` that may meet the domain, and hide something that is not negligible."""
        possible, bounded = suspects(self._expression, self._frame, boxes, skipped=self._ridge_positions)
        if possible.any():
            diagonals = _diagonals(boxes)
            possible[possible] = self._domain.distance(boxes[possible].mean(axis=1)) > -diagonals[possible] / 2
            possible &= diagonals > FINEST
            if not self._relative:
                low, high = bounds(self._expression, self._frame.intervals(boxes))
                with np.errstate(invalid="ignore"):
                    is_negligible = (high - low) * diagonals <= self._negligible  # which a NaN is not
                possible &= ~is_negligible
        return Suspects(possible, bounded & possible)

    def spots(self, boxes: Floats) -> Floats:
        """Return a seed (x, y, length) for each rough part of the (n, 2, 2) `boxes`. Raise Untraceable."""
        seeds = [np.empty((0, 3))]
        while len(boxes):
            followed, bounded = self.suspects(boxes)
            if bounded.sum() > _RULES.most_boxes:
                raise Untraceable(boxes[bounded][0].mean(axis=0))
            if followed.sum() > _RULES.most_boxes:
                # So many possible poles lie along a curve of 0 / 0, since a true pole would have been refused.
                followed = bounded
            boxes = boxes[followed]
            lengths = np.full(len(boxes), _RULES.box_seed * _diagonals(boxes).max(initial=0))
            needs_seed = self._needs_seed(boxes, bounded[followed])
            seeds.append(np.column_stack([boxes.mean(axis=1), lengths])[needs_seed])
            boxes = grid_boxes(boxes, np.array([2, 2])).reshape(-1, 2, 2)
        return np.concatenate(seeds)

    def _needs_seed(self, boxes: Floats, bounded: Mask) -> Mask:
        """Return whether the samples in each suspect box are rough, or are incomplete in one that is `bounded`.

        `bounded` marks the boxes that are not suspects just for a pole. Samples are incomplete if any is outside the
        domain, or NaN.
        """
        points = tensor_points(lines_across(boxes, _SHARES))
        is_inside = self._domain.distance(points) > 0
        values = np.where(is_inside, values_at(self._expression, self._frame, points), np.nan)
        floors = self._negligible / _diagonals(boxes)
        if self._relative:
            floors *= np.fmin.reduce(np.abs(values), axis=(1, 2))
        rows_and_columns = np.concatenate([values, values.transpose(0, 2, 1)], axis=1)
        return _rough(rows_and_columns, floors) | (bounded & np.isnan(values).any(axis=(1, 2)))


def _diagonals(boxes: Floats) -> Floats:
    return length_of(boxes[:, 1] - boxes[:, 0])


def _rough(lines: Floats, floors: Floats | float) -> Mask:
    """Return, for each of n sets of lines of samples, whether a polynomial misses some line by more than its floor.

    `lines` is (n, lines, points), with the samples at _SHARES. A line that holds a NaN is passed over.
    `floors` has the misfit that is negligible in each set, or one for all.
    """
    with np.errstate(invalid="ignore"):
        tails = np.fmax.reduce(np.abs(lines @ _TO_TAIL), axis=(1, 2), initial=0)
        high = np.fmax.reduce(lines, axis=(1, 2), initial=-np.inf)
        low = np.fmin.reduce(lines, axis=(1, 2), initial=np.inf)
        is_above_rounding = tails > _RULES.rounding * np.maximum(high, -low)
        return (tails > _RULES.rough * (high - low)) & (tails > floors) & is_above_rounding


def wall_seeds(expression: Expression, edges: Edges, frame: Frame, spacing: float, floor: float) -> Floats:
    """Return seeds (x, y, length) where data on the `edges` change by over `floor` in much less than `spacing`."""
    seeds = [np.empty((0, 3))]
    for pieces, is_suspect in looks(expression, EdgeParts.of(edges, spacing), frame):
        pieces = pieces[is_suspect]
        samples = values_at(expression, frame, pieces.at(_SHARES))
        pieces = pieces[_rough(samples[:, None], floor)]
        seeds.append(np.column_stack([pieces.ends.mean(axis=1), _RULES.wall_seed * pieces.lengths]))
    return np.concatenate(seeds)
