"""Places where an expression acts within a short distance, other than along the lines and circles of its ridges."""

from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from solvers.arrays import Floats, Mask
from solvers.expressions.expression import Expression
from solvers.expressions.intervals import bounds
from solvers.expressions.ridges import ridges
from solvers.expressions.switches import NARROWING
from solvers.features.paths import FINEST, MOST_PIECES, EdgeParts, looks, suspects, values_at
from solvers.features.tracing import Untraceable
from solvers.geometry.boxes import grid_boxes, lines_across, tensor_points
from solvers.geometry.edges import Edges
from solvers.geometry.frame import Frame
from solvers.geometry.shapes import Shape

_POINTS = chebyshev.chebpts1(13)  # each way across a box
_TAIL = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1))[-4:].T
_ROUGH = 1e-3  # the share of the range of some samples that their last Chebyshev terms must be


class SpotFinder:
    """For one `expression`. What has an integral under `negligible` in a unit length is passed over; that is taken
    against the least of its values if it is `relative`, as for a diffusion."""

    def __init__(self, expression: Expression, domain: Shape, frame: Frame, negligible: float, relative: bool) -> None:
        self._expression, self._domain, self._frame = expression, domain, frame
        self._negligible, self._relative = negligible, relative

    @cached_property
    def _ridges(self) -> set[int]:
        return {position for position, ridge in enumerate(ridges(self._expression)) if ridge}

    @cached_property
    def needed(self) -> bool:
        """Whether it has any function that could make a spot."""
        program = self._expression.program
        others = (each for position, each in enumerate(program) if position not in self._ridges)
        return any(each.operation in NARROWING for each in others)

    def suspects(self, boxes: Floats) -> tuple[Mask, Mask]:
        """Of (n, 2, 2) boxes: those in which something may hide, and those where that is not just for a pole."""
        found, surely = suspects(self._expression, self._frame, boxes, skipped=self._ridges)
        if found.any():
            sizes, middles = np.hypot(*(boxes[:, 1] - boxes[:, 0]).T), boxes.mean(axis=1)
            found[found] = self._domain.distance(middles[found]) > -sizes[found] / 2
            low, high = bounds(self._expression, self._frame.intervals(boxes))
            with np.errstate(invalid="ignore"):
                found &= (sizes > FINEST) & (self._relative | np.logical_not((high - low) * sizes <= self._negligible))
        return found, found & surely

    def spots(self, boxes: Floats) -> Floats:
        """Rows of x, y and the width of an element whose quadrature sees what is there. Raises Untraceable."""
        rows = [np.empty((0, 3))]
        while len(boxes):
            found, surely = self.suspects(boxes)
            if surely.sum() > MOST_PIECES // 4:
                raise Untraceable(boxes[surely][0].mean(axis=0))
            # So many that may hold a pole lie along a curve of 0 / 0, as a true one would have been refused.
            found = surely if found.sum() > MOST_PIECES // 4 else found
            boxes, surely, sizes = boxes[found], surely[found], np.hypot(*(boxes[found, 1] - boxes[found, 0]).T)
            points = tensor_points(lines_across(boxes, (1 + _POINTS) / 2))
            values = np.where(
                self._domain.distance(points) > 0, values_at(self._expression, self._frame, points), np.nan
            )
            floors = self._negligible / sizes * (np.fmin.reduce(np.abs(values), axis=(1, 2)) if self._relative else 1)
            lines = np.concatenate([values, values.transpose(0, 2, 1)], axis=1)
            shown = _rough(lines, floors) | (surely & np.isnan(values).any(axis=(1, 2)))
            rows.append(np.c_[boxes.mean(axis=1), 2 * sizes.max(initial=0) + 0 * sizes][shown])
            boxes = grid_boxes(boxes, np.array([2, 2])).reshape(-1, 2, 2)
        return np.concatenate(rows)


def _rough(lines: Floats, floors: Floats | float) -> Mask:
    """For n sets of lines of samples, (n, lines, points): whether a polynomial fails to fit one. NaN is passed over."""
    with np.errstate(invalid="ignore"):
        tails = np.fmax.reduce(np.abs(lines @ _TAIL), axis=(1, 2), initial=0)
        high, low = (
            np.fmax.reduce(lines, axis=(1, 2), initial=-np.inf),
            np.fmin.reduce(lines, axis=(1, 2), initial=np.inf),
        )
        return (tails > _ROUGH * (high - low)) & (tails > floors) & (tails > 1e-12 * np.maximum(high, -low))


def wall_seeds(expression: Expression, edges: Edges, frame: Frame, spacing: float, floor: float) -> Floats:
    """Seeds (n, 3) where data on some `edges` rise by more than `floor` within much less than the `spacing`."""
    rows = [np.empty((0, 3))]
    for pieces, suspect in looks(expression, EdgeParts.of(edges, spacing), frame):
        pieces = pieces[suspect]
        shown = _rough(values_at(expression, frame, pieces.at((1 + _POINTS) / 2))[:, None], floor)
        rows.append(np.c_[pieces.ends.mean(axis=1), pieces.lengths / 4][shown])
    return np.concatenate(rows)
