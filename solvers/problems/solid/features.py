"""What a mesh of boxes must follow: the planes where data switch, and the places where they act in a short distance.

Both are found by interval bounds, so that nothing can hide between samples.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.errors import InputError
from solvers.expressions.expression import COMPARISONS, Expression
from solvers.expressions.intervals import Interval, bounds, magnitude
from solvers.expressions.switches import MOST_STEPS, TooManySteps, branches, levels_of, narrows
from solvers.geometry.cells import USE_POINTS
from solvers.problems.fields import Field
from solvers.problems.solid.equation import grids_in

_PARTS, _PASSES = 32, 11  # into which an interval is cut, and how often, to find a root
_MOST_BOXES, _MOST_HALVINGS = 30_000, 27
_SAMPLES = np.linspace(0.02, 0.94, 5) + np.array([[0], [0.017], [0.039]])  # unlike along the axes, to miss diagonals
_SEEN = 0.2  # the share of a function's range in a box that samples must show, on two planes across each axis
_FAINT = 0.1  # of a function's whole range
_STEPS, _KINKS = (*COMPARISONS, "sign", "floor"), ("min", "max")
_PEAKS, _FRONTS = ("/", "^", "exp"), ("tanh", "erf", "atan")
_SHALLOWEST_CURVE = 17  # halvings, below which a curved switch is taken for a way to write a corner


def _intervals(boxes: Floats) -> dict[str, Interval]:
    return {name: (boxes[..., 0, axis], boxes[..., 1, axis]) for axis, name in enumerate("xyz")}


def _simple_levels(node: Expression, box: Floats, key: str) -> Iterator[Expression]:
    """Functions without switches of their own, one of which vanishes wherever the `node` switches."""
    try:
        pending = levels_of(node, _intervals(box))
        for _ in range(MOST_STEPS**2):
            if not pending:
                return
            level = pending.pop()
            if (simpler := branches(level, _intervals(box))) is None:
                yield level
            pending += simpler or []
    except TooManySteps:
        raise InputError(key, f"has a floor or a mod that steps more than {MOST_STEPS:,} times") from None


def switching_planes(field: Field, box: Floats) -> Iterator[tuple[int, Floats]]:
    """An axis, and the places along it of planes across which the field may change its formula."""
    for node in field.expression.nodes:
        for level in _simple_levels(node, box, field.key):
            if len(level.variables) == 1 and level.transparent:
                (name,) = level.variables
                yield (axis := "xyz".index(name)), _roots(level, name, *box[:, axis])


def _roots(level: Expression, name: str, low: float, high: float) -> Floats:
    starts, width = np.array([low]), high - low
    for _ in range(_PASSES):
        if width < _PARTS * np.spacing(max(abs(low), abs(high))) or len(starts) > _MOST_BOXES:
            break
        starts = (starts[:, None] + (width := width / _PARTS) * np.arange(_PARTS)).ravel()
        starts = starts[magnitude(bounds(level, {name: (starts - width / 4, starts + 1.25 * width)}))[0] == 0]
    runs = np.split(starts, np.flatnonzero(np.diff(starts) > 1.5 * width) + 1) if len(starts) else []
    found = np.array([(each[0] + each[-1] + width) / 2 for each in runs])
    # Users type round numbers, and may compare with them again.
    rounded = np.round(found, 11 - int(np.ceil(np.log10(high - low))))
    return np.where(np.abs(rounded - found) <= 2 * width, rounded, found)


class TooFine(Exception):
    """A feature runs along a curve or a curved surface, from near this point, and is too narrow to follow."""


def narrow_places(field: Field, boxes: Floats, domain: Floats) -> Iterator[tuple[frozenset[str], Floats]]:
    """Within (n, 2, 3) `boxes`, which the switching planes do not cross: smaller boxes, in which samples show what
    those of the large ones would miss, with the coordinates that this depends on. Raises TooFine.

    A jump across anything but such a plane is refused.
    """
    for node in field.expression.nodes:
        if not node.transparent or node.operation not in (*_STEPS, *_KINKS, *_PEAKS, *_FRONTS):
            continue
        switching = node.operation in (*_STEPS, *_KINKS)
        if switching and all(len(each.variables) < 2 for each in _simple_levels(node, domain, field.key)):
            continue
        for depth, found in _search(node, boxes):
            if node.operation in _STEPS and depth < _SHALLOWEST_CURVE:
                near = ", ".join(f"{each:.4g}" for each in found[0].mean(axis=0))
                raise InputError(
                    field.key,
                    f"switches across a curved or slanted surface, near ({near}). A field in three dimensions follows "
                    f"only planes across x, y or z; smooth it, or use boxes. Or {USE_POINTS}",
                )
            if depth and node.operation not in _STEPS:
                yield node.variables, found


def _search(node: Expression, boxes: Floats) -> Iterator[tuple[int, Floats]]:
    """The boxes, after so many halvings, in which the node's change first shows."""
    inset = 1e-9 * np.ptp(boxes, axis=1, keepdims=True) + 4 * np.spacing(np.abs(boxes)) * (boxes[:, :1] < boxes[:, 1:])
    boxes, shown, steps = boxes + inset * [[1], [-1]], 0.0, node.operation in _STEPS
    bounded = np.full(len(boxes), steps)  # whether the larger box was; beside a pole there is always more to find
    for depth in range(_MOST_HALVINGS):
        if not len(boxes):
            return
        arguments = [bounds(each, _intervals(boxes)) for each in node.arguments]
        low, high = np.broadcast_arrays(*bounds(node, _intervals(boxes)), bounded)[:2]
        values = node.evaluate(dict(zip("xyz", grids_in(boxes, _SAMPLES), strict=True)))
        values = np.broadcast_to(values, (len(boxes), *[_SAMPLES.shape[1]] * 3))
        with np.errstate(invalid="ignore"):
            span, ranges = high - low, np.ptp(values, axis=(1, 2, 3))
            seen = ranges > 0 if steps else _shows(values, low, high)
        finite, shown = np.isfinite(span), max(shown, ranges[np.isfinite(ranges)].max(initial=0))
        matters = span > _FAINT * max(shown, span[finite].max(initial=0)) * (not steps)
        narrow = np.broadcast_to(steps or node.operation in _KINKS or narrows(node.operation, arguments), len(boxes))
        front = narrow & _has_front(node.operation, arguments[0])
        again = front | (narrow & matters & ~seen)
        if (found := bounded & matters & finite & ~again).any():
            yield depth, boxes[found]
            again &= front | ~_beside(boxes, boxes[found])
        if again.sum() > _MOST_BOXES:
            if steps or not finite[again].any():  # bounds that are merely loose
                return
            raise TooFine(boxes[again][0].mean(axis=0))
        boxes, bounded = _halved(boxes[again], finite[again], node.variables)


def _shows(values: Floats, low: Floats, high: Floats) -> Mask:
    """Whether samples (n, m, m, m) show these bounds, by more than the luck of one that meets a narrow peak."""
    margin, others = (_SEEN * (high - low))[:, None], ((2, 3), (1, 3), (1, 2))
    above = [(np.fmax.reduce(values, axis=each) > low[:, None] + margin).sum(axis=1) for each in others]
    below = [(np.fmin.reduce(values, axis=each) < high[:, None] - margin).sum(axis=1) for each in others]
    return np.min([*above, *below], axis=0) >= 2


def _beside(boxes: Floats, others: Floats) -> Mask:
    """Whether each box is next to one of the others."""
    from scipy.spatial import KDTree  # its import takes as long as a small solve

    unit = np.ptp(others, axis=1).min(axis=0) + 1e-9 * np.ptp(others, axis=1).max()
    return KDTree(others.mean(axis=1) / unit).query(boxes.mean(axis=1) / unit, p=np.inf)[0] < 1.5


def _has_front(operation: str, argument: Interval) -> Any:
    """Samples to both sides of a front show its whole range, but not a layer between two fronts."""
    return (operation in (*_FRONTS, "exp")) & (argument[0] < 0) & (argument[1] > 0)


def _halved(boxes: Floats, marks: Mask, names: frozenset[str]) -> tuple[Floats, Mask]:
    """Across each named coordinate along which a box is not already far shorter. Both halves get its mark."""
    axes = ["xyz".index(each) for each in sorted(names)]
    longest = np.ptp(boxes, axis=1)[:, axes].max(axis=1, initial=0)
    for axis in axes:
        cut = boxes[:, 1, axis] - boxes[:, 0, axis] > longest / 2
        lower, upper = boxes.copy(), boxes[cut]
        lower[cut, 1, axis] = upper[:, 0, axis] = upper[:, :, axis].mean(axis=1)
        boxes, marks, longest = (
            np.vstack([lower, upper]),
            np.append(marks, marks[cut]),
            np.append(longest, longest[cut]),
        )
    return boxes, marks
