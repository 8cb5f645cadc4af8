"""What a mesh of boxes must follow: the planes where data switch, and the places where they act in a short distance.

Both are found by interval bounds, so that nothing can hide between samples. A *node* is a subexpression. A *switch* is
a node, such as a comparison or a min, that changes its formula where some function, its *level*, passes through zero.
An array of boxes is (n, 2, 3), with each one's lower corner first. All is in the user's coordinates.

A *field* is one scalar datum, such as f, as a function of position.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.errors import InputError
from solvers.expressions.expression import COMPARISONS, Expression
from solvers.expressions.intervals import Interval, bounds, magnitude
from solvers.expressions.narrowing import narrows
from solvers.expressions.switches import MOST_STEPS, TooManySteps, branches, levels_of
from solvers.geometry.cells import USE_POINTS
from solvers.problems.fields import AXES, Field
from solvers.problems.solid.equation import grids_in

# The operations that make a jump, a kink, a narrow peak, and a narrow front.
_STEPS = (*COMPARISONS, "sign", "floor")
_KINKS = ("min", "max")
_PEAKS = ("/", "^", "exp")
_FRONTS = ("tanh", "erf", "atan")
# The shares of a box's sides at which it is sampled, (3, 5). They differ along the axes, so as to miss the diagonals.
_SAMPLES = np.linspace(0.02, 0.94, 5) + np.array([[0], [0.017], [0.039]])


@dataclass(frozen=True)
class FeatureTuning:
    """How far the searches go. Those without a derivation were chosen by trial."""

    # To find a root, an interval is cut into so many parts, so many times. 32^11 is 2^55, which reaches rounding.
    parts: int = 32
    passes: int = 11
    # A root is rounded to so many digits of the domain's extent, if that hardly moves it. Users type round numbers.
    digits: int = 11
    # A search stops with more boxes than this, or after so many halvings.
    most_boxes: int = 30_000
    most_halvings: int = 27
    # A curved jump that shows only after this many halvings is taken for a way to write a corner, and is let through.
    halvings_of_corner: int = 17
    # Samples show a box's change if they leave each of its bounds by this share of the range, on two planes each way.
    seen: float = 0.2
    # A change by less than this share of a function's whole range does not matter.
    faint: float = 0.1
    # Boxes are shrunk by this share of their widths, and so many floating-point spacings, to clear their own planes.
    inset: float = 1e-9
    inset_spacings: int = 4


_TUNING = FeatureTuning()


class TooFine(Exception):
    """A feature along a curve or a curved surface is too narrow to follow. The argument is a point near it."""


class _Look(NamedTuple):
    """What bounds and samples tell of a node in each of some boxes.

    Attributes:
        spans: The distance between its bounds, which is not finite beside a pole.
        sampled_ranges: The range of its samples.
        is_shown: Whether the samples show the change that the bounds allow.
        is_narrow: Whether it could make most of its change within a small part of the box.
        has_front: Whether, besides, the box holds the middle of a front. Samples to both sides of one show its whole
            range, but would miss a layer between two fronts.
    """

    spans: Floats
    sampled_ranges: Floats
    is_shown: Mask
    is_narrow: Mask
    has_front: Mask


def switching_planes(field: Field, box: Floats) -> Iterator[tuple[int, Floats]]:
    """Yield an axis, and the places along it of planes in the `box`, (2, 3), across which the field may switch."""
    for node in field.expression.nodes:
        for level in _simple_levels(node, box, field.key):
            if len(level.variables) == 1 and level.transparent:
                (name,) = level.variables
                axis = AXES.index(name)
                yield axis, _roots(level, name, *box[:, axis])


def narrow_places(field: Field, boxes: Floats, domain: Floats) -> Iterator[tuple[frozenset[str], Floats]]:
    """Yield smaller boxes within the `boxes`, in which samples show what those of the large ones would miss.

    With each array of them come the names of the coordinates that the feature depends on. No switching plane may cross
    the `boxes`, which lie in the box `domain`, (2, 3). A jump across anything but such a plane is refused, and a
    feature that would take too many boxes raises TooFine.
    """
    for node in field.expression.nodes:
        if not _needs_search(node, domain, field.key):
            continue
        for halvings, small_boxes in _search(node, boxes):
            if node.operation not in _STEPS:
                if halvings > 0:
                    yield node.variables, small_boxes
            elif halvings < _TUNING.halvings_of_corner:
                near = ", ".join(f"{coordinate:.4g}" for coordinate in small_boxes[0].mean(axis=0))
                raise InputError(
                    field.key,
                    f"switches across a curved or slanted surface, near ({near}). A field in three dimensions follows "
                    f"only planes across x, y or z; smooth it, or use boxes. Or {USE_POINTS}",
                )


def _intervals(boxes: Floats) -> dict[str, Interval]:
    """Return the least and the greatest "x", "y" and "z" in each of (..., 2, 3) boxes, as `bounds` takes them."""
    return {name: (boxes[..., 0, axis], boxes[..., 1, axis]) for axis, name in enumerate(AXES)}


def _simple_levels(node: Expression, box: Floats, key: str) -> Iterator[Expression]:
    """Yield functions with no switches of their own, one of which vanishes wherever `node` switches in the `box`."""
    intervals = _intervals(box)
    try:
        pending = levels_of(node, intervals)
        for _ in range(MOST_STEPS**2):  # enough for one floor within another
            if not pending:
                return
            level = pending.pop()
            simpler = branches(level, intervals)
            if simpler is None:
                yield level
            else:
                pending += simpler
    except TooManySteps:
        raise InputError(key, f"has a floor or a mod that steps more than {MOST_STEPS:,} times") from None


def _roots(level: Expression, name: str, low: float, high: float) -> Floats:
    """Return the places from `low` to `high` at which a function of the one variable `name` may vanish."""
    spacing = np.spacing(max(abs(low), abs(high)))
    starts = np.array([low])
    width = high - low
    for _ in range(_TUNING.passes):
        if width < _TUNING.parts * spacing or len(starts) > _TUNING.most_boxes:
            break
        width = width / _TUNING.parts
        starts = (starts[:, None] + width * np.arange(_TUNING.parts)).ravel()
        # The intervals overlap by a quarter, so that rounding cannot lose a root between two.
        least, _ = magnitude(bounds(level, {name: (starts - width / 4, starts + 1.25 * width)}))
        starts = starts[least == 0]
    if not len(starts):
        return starts

    # Neighbouring intervals start one width apart, and others at least two. Each run of neighbours holds one root.
    runs = np.split(starts, np.flatnonzero(np.diff(starts) > 1.5 * width) + 1)
    roots = np.array([(run[0] + run[-1] + width) / 2 for run in runs])
    rounded = np.round(roots, _TUNING.digits - int(np.ceil(np.log10(high - low))))
    return np.where(np.abs(rounded - roots) <= 2 * width, rounded, roots)


def _needs_search(node: Expression, domain: Floats, key: str) -> bool:
    """Tell whether a node can have a feature that no switching plane follows."""
    if not node.transparent:
        return False
    if node.operation in (*_STEPS, *_KINKS):
        return any(len(level.variables) > 1 for level in _simple_levels(node, domain, key))
    return node.operation in (*_PEAKS, *_FRONTS)


def _search(node: Expression, boxes: Floats) -> Iterator[tuple[int, Floats]]:
    """Halve the boxes until samples show the node's change. Yield the halvings so far, and the boxes that show it."""
    is_step = node.operation in _STEPS
    boxes = _shrunk(boxes)
    # Beside a pole there is always more to find, so a box counts only if the one that it was cut from had bounds.
    parent_is_bounded = np.full(len(boxes), is_step)
    largest_sampled = 0.0
    for halvings in range(_TUNING.most_halvings):
        if not len(boxes):
            return
        look = _look_at(node, boxes)
        is_bounded = np.isfinite(look.spans)
        largest_sampled = max(largest_sampled, look.sampled_ranges[np.isfinite(look.sampled_ranges)].max(initial=0))
        whole_range = max(largest_sampled, look.spans[is_bounded].max(initial=0))
        matters = look.spans > (0 if is_step else _TUNING.faint * whole_range)

        to_halve = look.has_front | (look.is_narrow & matters & ~look.is_shown)
        is_found = parent_is_bounded & matters & is_bounded & ~to_halve
        if is_found.any():
            yield halvings, boxes[is_found]
            to_halve &= look.has_front | ~_are_beside(boxes, boxes[is_found])
        if to_halve.sum() > _TUNING.most_boxes:
            if is_step or not is_bounded[to_halve].any():  # the bounds are merely loose
                return
            raise TooFine(boxes[to_halve][0].mean(axis=0))
        boxes, parent_is_bounded = _halved(boxes[to_halve], is_bounded[to_halve], node.variables)


def _shrunk(boxes: Floats) -> Floats:
    """Move the sides of the boxes inward, off the planes at which data switch. A flat box stays in its plane."""
    widths = np.ptp(boxes, axis=1, keepdims=True)
    rounding = np.where(widths > 0, _TUNING.inset_spacings * np.spacing(np.abs(boxes)), 0)
    return boxes + (_TUNING.inset * widths + rounding) * [[1], [-1]]


def _look_at(node: Expression, boxes: Floats) -> _Look:
    """Bound and sample a `node` in each of (n, 2, 3) boxes. Each array of the result is (n,)."""
    intervals = _intervals(boxes)
    low, high = (np.broadcast_to(bound, len(boxes)) for bound in bounds(node, intervals))
    across = _SAMPLES.shape[1]
    values = node.evaluate(dict(zip(AXES, grids_in(boxes, _SAMPLES), strict=True)))
    values = np.broadcast_to(values, (len(boxes), across, across, across))
    with np.errstate(invalid="ignore"):
        spans = high - low
        sampled_ranges = np.ptp(values, axis=(1, 2, 3))
        is_shown = sampled_ranges > 0 if node.operation in _STEPS else _samples_show(values, low, high)

    is_narrow = np.ones(len(boxes), dtype=bool)
    has_front = np.zeros(len(boxes), dtype=bool)
    if node.operation not in (*_STEPS, *_KINKS):
        arguments = [bounds(argument, intervals) for argument in node.arguments]
        is_narrow &= narrows(node.operation, arguments)
        if node.operation in (*_FRONTS, "exp"):
            least, greatest = arguments[0]
            has_front = is_narrow & (least < 0) & (greatest > 0)
    return _Look(spans, sampled_ranges, is_shown, is_narrow, has_front)


def _samples_show(values: Floats, low: Floats, high: Floats) -> Mask:
    """Mark the boxes whose samples, (n, m, m, m), show the change between the bounds `low` and `high`, (n,).

    Two planes of samples across each axis must show it, as one could have met a narrow peak by luck.
    """
    margins = _TUNING.seen * (high - low)
    is_shown = np.ones(len(values), dtype=bool)
    for in_plane in ((2, 3), (1, 3), (1, 2)):
        rises = np.fmax.reduce(values, axis=in_plane) > (low + margins)[:, None]
        falls = np.fmin.reduce(values, axis=in_plane) < (high - margins)[:, None]
        is_shown &= (rises.sum(axis=1) >= 2) & (falls.sum(axis=1) >= 2)
    return is_shown


def _are_beside(boxes: Floats, others: Floats) -> Mask:
    """Mark the boxes that are next to one of the `others`, which have about their size."""
    from scipy.spatial import KDTree  # its import takes as long as a small solve

    widths = np.ptp(others, axis=1)
    unit = widths.min(axis=0) + _TUNING.inset * widths.max()  # not zero, even for flat boxes
    distances, _ = KDTree(others.mean(axis=1) / unit).query(boxes.mean(axis=1) / unit, p=np.inf)
    return distances < 1.5  # the centres of neighbours are one width apart, and those of others at least two


def _halved(boxes: Floats, marks: Mask, names: frozenset[str]) -> tuple[Floats, Mask]:
    """Halve the boxes across the coordinates `names`, and return the parts with the `marks` of their boxes.

    A box is not cut across a coordinate along which it has at most half of its greatest width along those.
    """
    axes = [AXES.index(name) for name in sorted(names)]
    longest = np.ptp(boxes, axis=1)[:, axes].max(axis=1, initial=0)
    for axis in axes:
        is_cut = boxes[:, 1, axis] - boxes[:, 0, axis] > longest / 2
        middles = boxes[is_cut, :, axis].mean(axis=1)
        lower = boxes.copy()
        lower[is_cut, 1, axis] = middles
        upper = boxes[is_cut]
        upper[:, 0, axis] = middles
        boxes = np.vstack([lower, upper])
        marks = np.append(marks, marks[is_cut])
        longest = np.append(longest, longest[is_cut])
    return boxes, marks
