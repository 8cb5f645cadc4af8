"""The peaks of a steady source f: small places where |f| is far larger than elsewhere, and that few walks would meet.

They are found by halving boxes, with interval bounds on |f| in each, so none is missed. The doubt of a box is the gap
between those bounds, times its volume. Each round halves the boxes that are most in doubt.

A peak's *height* bounds how far |f| exceeds the threshold in its box, and its *mass* is that times the box's volume.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.expressions.intervals import magnitude
from solvers.models.points.equation import PointEquation

_UNBOUNDED = 1e100  # stands in for an infinite bound on |f|, so that doubts stay finite


@dataclass(frozen=True)
class PeakTuning:
    """What counts as a peak, and how hard it is sought. Any values keep the walks' mean; these were chosen by trial."""

    steep: float = 16  # a peak is at least so many times the rest of |f|
    small: float = 0.02  # the peaks fill at most this share of the boxes' volume
    rounds: int = 100  # the most rounds of halving
    most_halved: int = 48  # the boxes that are halved in a round
    decisive: float = 0.6  # a cut that leaves less than this share of a box's doubt is preferred to a longer side's
    most_elongation: float = 1e9  # but not if that side is so many times longer
    smallest: float = 1e-9  # no smaller box is halved, as a share of the domain's size


TUNING = PeakTuning()


class PeakTable(NamedTuple):
    """The boxes of the peaks, as a kernel draws a point from them: each in proportion to its mass, and evenly within.

    `cumulative` has the chance of each box or an earlier one, and `inverse_densities` the inverse of the density of the
    point in it. `low` and `widths` are (boxes, dimension).
    """

    cumulative: Floats
    inverse_densities: Floats
    low: Floats
    widths: Floats


@dataclass(frozen=True)
class Peaks:
    """Boxes from `low` to `high` (boxes, dimension), outside which |f| is at most the `threshold`.

    In each box it exceeds that by no more than the box's entry in `heights`, unless it has no bound there.
    """

    threshold: float
    low: Floats
    high: Floats
    heights: Floats

    @classmethod
    def of(cls, equation: PointEquation, points: Floats) -> "Peaks":
        """Find the peaks, in up to three dimensions. The `points` sample the domain, and show the usual size of f.

        If there are none, the result has no boxes and an infinite threshold.
        """
        low, high = equation.domain.bounds[:, None]
        no_peaks = cls(threshold=np.inf, low=low[:0], high=high[:0], heights=np.empty(0))
        if low.shape[1] > 3:
            return no_peaks
        whole = _Boxes.of(equation, low, high)
        usual = np.median(np.abs(equation.evaluate(equation.f, points, 0.0)))
        if whole.most[0] <= TUNING.steep * usual:
            return no_peaks

        boxes = _refined(equation, whole)
        highest_first = np.argsort(-boxes.most, kind="stable")
        volumes = (boxes.high - boxes.low).prod(axis=1)
        too_many = np.cumsum(volumes[highest_first]) > TUNING.small * volumes.sum()
        threshold = boxes.most[highest_first[np.argmax(too_many)]]
        if boxes.most.max() <= TUNING.steep * threshold:
            return no_peaks

        # Where f has no bound, as at a pole, any positive height keeps the mean right.
        ceiling = boxes.most[boxes.most < _UNBOUNDED].max(initial=0) + 2 * threshold
        if ceiling == 0:
            ceiling = 1
        peaks = boxes.chosen(boxes.most > threshold)
        return cls(float(threshold), peaks.low, peaks.high, np.minimum(peaks.most, ceiling) - threshold)

    def __len__(self) -> int:
        return len(self.heights)

    @property
    def centres(self) -> Floats:
        return (self.low + self.high) / 2

    @property
    def masses(self) -> Floats:
        """Each box's height times its volume."""
        return self.heights * (self.high - self.low).prod(axis=1)

    @property
    def width(self) -> float:
        """The side of the cube that would hold the whole mass at the greatest height."""
        return float((self.masses.sum() / self.heights.max()) ** (1 / self.low.shape[1]))

    @cached_property
    def table(self) -> PeakTable:
        total = self.masses.sum()
        return PeakTable(
            cumulative=np.cumsum(self.masses) / total,
            inverse_densities=total / self.heights,
            low=np.array(self.low, order="C"),
            widths=np.array(self.high - self.low, order="C"),
        )


class _Boxes(NamedTuple):
    """Boxes from `low` to `high` (n, dimension), with the `most` that |f| can be in each, and their `doubts`."""

    low: Floats
    high: Floats
    most: Floats
    doubts: Floats

    @classmethod
    def of(cls, equation: PointEquation, low: Floats, high: Floats) -> "_Boxes":
        least, most = magnitude(tuple(equation.enclose(equation.f, low, high, (0, 0))))
        least = np.minimum(least, _UNBOUNDED / 2)
        most = np.minimum(most, _UNBOUNDED)
        return cls(low, high, most, (most - least) * (high - low).prod(axis=1))

    def chosen(self, which: Integers | Mask) -> "_Boxes":
        return _Boxes(*(field[which] for field in self))

    def joined(self, others: "_Boxes") -> "_Boxes":
        return _Boxes(*map(np.concatenate, zip(self, others, strict=True)))


def _refined(equation: PointEquation, boxes: _Boxes) -> _Boxes:
    """Halve the boxes that are most in doubt, round after round, and drop those that lie outside the domain."""
    shortest = TUNING.smallest * (boxes.high - boxes.low).max()
    for _ in range(TUNING.rounds):
        candidates = np.flatnonzero((boxes.doubts > 0) & ((boxes.high - boxes.low).max(axis=1) > shortest))
        if not len(candidates):
            break
        split = candidates[np.argsort(-boxes.doubts[candidates], kind="stable")[: TUNING.most_halved]]
        halves = _halved(equation, boxes.chosen(split))
        depths = equation.domain.distance((halves.low + halves.high) / 2)
        may_be_inside = depths > -np.linalg.norm(halves.high - halves.low, axis=1) / 2
        unsplit = np.delete(np.arange(len(boxes.most)), split)
        boxes = boxes.chosen(unsplit).joined(halves.chosen(may_be_inside))
    return boxes


def _halved(equation: PointEquation, boxes: _Boxes) -> _Boxes:
    """Return the lower halves of the `boxes`, and then the upper ones.

    The cut across each axis is tried. The longest side whose cut is decisive is taken, or else the longest of all.
    """
    count, dimension = boxes.low.shape
    middles = (boxes.low + boxes.high) / 2
    trial_shape = (2, dimension, count)  # by half, by the axis that is cut, and by box
    lows = np.tile(boxes.low, (2, dimension, 1, 1))
    highs = np.tile(boxes.high, (2, dimension, 1, 1))
    for axis in range(dimension):
        highs[0, axis, :, axis] = middles[:, axis]
        lows[1, axis, :, axis] = middles[:, axis]
    trials = _Boxes.of(equation, lows.reshape(-1, dimension), highs.reshape(-1, dimension))

    doubts_left = trials.doubts.reshape(trial_shape).sum(axis=0)
    preference = np.where(doubts_left < TUNING.decisive * boxes.doubts, TUNING.most_elongation, 1)
    axes = ((boxes.high - boxes.low).T * preference).argmax(axis=0)
    trial_numbers = np.arange(len(trials.most)).reshape(trial_shape)
    return trials.chosen(trial_numbers[:, axes, np.arange(count)].ravel())
