"""A search by interval bounds for a place where one of a list of conditions is the first to hold.

A sample can miss a tiny material or a tiny part of the boundary. Bounds cannot, so they can prove that there is none.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.expressions.expression import Expression, apply
from solvers.expressions.intervals import bounds, magnitude


@dataclass(frozen=True)
class SearchLimits:
    """How far the search goes."""

    # With more boxes than this in doubt it gives up, so as to end within a fraction of a second.
    most_boxes: int = 4096
    # A box this narrow, as a share of the whole, holds only the border between two conditions, and no part of either.
    # It is far below the narrowest part that any solver follows, and above the rounding of the bounds.
    narrowest: float = 1e-12


_LIMITS = SearchLimits()


def may_be_first(
    condition: Expression,
    earlier: Sequence[Expression],
    boxes: Floats,
    names: Sequence[str],
    is_relevant: Callable[[Floats], Mask] | None = None,
) -> bool:
    """Return False if it is proved that, throughout the `boxes`, `condition` is zero or one of the `earlier` is not.

    Args:
        boxes: (n, 2, len(names)): the least and the greatest value of each variable in each box.
        names: The variables.
        is_relevant: Marks which of some boxes matter, if the places of interest fill only a part of them.
            It takes boxes shaped as `boxes` are, and returns a mask over them. With None, all matter.
    """
    if any(condition.program == other.program for other in earlier):
        return False
    is_first = condition
    for other in earlier:
        is_first = apply("and", is_first, apply("not", other))

    rounding = 4 * np.spacing(np.abs(boxes).max(axis=(0, 1)))
    least_widths = np.maximum(_LIMITS.narrowest * np.ptp(boxes, axis=(0, 1)), rounding)
    is_used = np.array([name in is_first.variables for name in names])
    is_first_round = True
    while len(boxes):
        intervals = {name: (boxes[:, 0, axis], boxes[:, 1, axis]) for axis, name in enumerate(names)}
        least, most = magnitude(bounds(is_first, intervals))
        if np.any(least > 0):
            return True
        in_doubt = boxes[np.broadcast_to(most > 0, len(boxes))]
        widths = np.where(is_used, np.ptp(in_doubt, axis=1) / least_widths, 0)
        can_halve = widths.max(axis=1) > 1
        # A given box that is flat in every variable used is a whole wall, say, and no mere border.
        if len(in_doubt) > _LIMITS.most_boxes or (is_first_round and not can_halve.all()):
            return True
        boxes = _halves(in_doubt[can_halve], widths[can_halve])
        if is_relevant is not None:
            boxes = boxes[is_relevant(boxes)]
        is_first_round = False
    return False


def _halves(boxes: Floats, widths: Floats) -> Floats:
    """Cut each of (n, 2, m) boxes across the axis with the greatest of its `widths`, (n, m). Return all the halves."""
    rows = np.arange(len(boxes))
    axes = widths.argmax(axis=1)
    middles = boxes[rows, :, axes].mean(axis=1)
    lower = boxes.copy()
    lower[rows, 1, axes] = middles
    upper = boxes.copy()
    upper[rows, 0, axes] = middles
    return np.concatenate([lower, upper])
