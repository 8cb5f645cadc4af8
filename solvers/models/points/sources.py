"""The peaks of a source: small places where it is far larger than elsewhere, and which few walks would meet."""

from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats
from solvers.expressions.intervals import magnitude
from solvers.models.points.equation import PointEquation

_ROUNDS, _SPLIT = 100, 48  # of halving boxes, and the most that are halved in each
_SMALL = 0.02  # of the domain: the most that the peaks may fill
_STEEP = 16  # times the rest, from which they count as peaks
_DECISIVE = 0.6  # the share of a box's doubt that a cut must come down to, or else it goes across the longest side


@dataclass(frozen=True)
class Peaks:
    """|f| exceeds the `threshold` only in the boxes from `low` to `high`, and in each by no more than its `heights`."""

    threshold: float
    low: Floats
    high: Floats
    heights: Floats

    @property
    def masses(self) -> Floats:
        return self.heights * (self.high - self.low).prod(axis=1)

    @property
    def width(self) -> float:
        """That of a cube that holds all their mass at the greatest height."""
        return float((self.masses.sum() / self.heights.max()) ** (1 / self.low.shape[1]))

    @property
    def table(self) -> Floats:
        """For drawing a point: each box's cumulative chance, the inverse of its density, its corner and its widths."""
        total = self.masses.sum()
        return np.column_stack([np.cumsum(self.masses) / total, total / self.heights, self.low, self.high - self.low])

    @classmethod
    def of(cls, equation: PointEquation, points: Floats) -> "Peaks":
        """By interval bounds, so none is missed. There are none beyond three dimensions. `points` sample the domain."""
        low, high = equation.domain.bounds[:, None]
        size, none = low.shape[1], cls(np.inf, low[:0], high[:0], np.empty(0))

        def bounded(low: Floats, high: Floats) -> tuple[Floats, Floats]:
            """The most that |f| can be, and the doubt in its integral."""
            least, most = np.minimum(
                magnitude(tuple(equation.enclose(equation.f, low, high, (0, 0)))), [[0.5e100], [1e100]]
            )
            return most, (most - least) * (high - low).prod(axis=1)

        most, doubts = bounded(low, high)
        if size > 3 or most[0] <= _STEEP * np.median(np.abs(equation.evaluate(equation.f, points, 0.0))):
            return none
        shortest = 1e-9 * (high - low).max()
        for _ in range(_ROUNDS):
            open_ = np.flatnonzero((doubts > 0) & ((high - low).max(axis=1) > shortest))
            if not len(split := open_[np.argsort(-doubts[open_], kind="stable")[:_SPLIT]]):
                break
            middles, cuts = (low[split] + high[split]) / 2, np.eye(size, dtype=bool)[:, None]
            lows = np.array([np.broadcast_to(low[split], (size, *middles.shape)), np.where(cuts, middles, low[split])])
            highs = np.array([np.where(cuts, middles, high[split]), np.broadcast_to(high[split], lows.shape[1:])])
            found = np.reshape(bounded(lows.reshape(-1, size), highs.reshape(-1, size)), (2, *lows.shape[:3]))
            axes = ((high - low)[split].T * np.where(found[1].sum(axis=0) < _DECISIVE * doubts[split], 1e9, 1)).argmax(
                0
            )
            halves = [each[:, axes, np.arange(len(split))] for each in (lows, highs, *found)]
            halves = [each.reshape(-1, *each.shape[2:]) for each in halves]
            depths = equation.domain.distance((halves[0] + halves[1]) / 2)
            inside = depths > -np.linalg.norm(halves[1] - halves[0], axis=1) / 2
            low, high, most, doubts = (
                np.concatenate([np.delete(old, split, axis=0), new[inside]])
                for old, new in zip((low, high, most, doubts), halves, strict=True)
            )
        order, volumes = np.argsort(-most, kind="stable"), (high - low).prod(axis=1)
        threshold = most[order[np.argmax(np.cumsum(volumes[order]) > _SMALL * volumes.sum())]]
        if most.max() <= _STEEP * threshold:
            return none
        above = most > threshold
        # Where f has no bound, as at a pole, any positive chance keeps the mean right.
        heights = np.minimum(most[above], most[most < 1e100].max(initial=0) + 2 * threshold or 1) - threshold
        return cls(float(threshold), low[above], high[above], heights)
