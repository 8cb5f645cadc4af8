"""What the samples may have missed. A variance of zero, or one that rests on a few samples, proves nothing."""

from collections.abc import Sequence

import numpy as np

from pdd.multilevel.levels import RARE, Level
from pdd.multilevel.statistics import LevelStatistics
from solvers.arrays import Floats, Mask

_EVENTS = 6  # that a variance must rest on, if the quantity has no known bound
_BLIND = 0.05  # of the largest variance on any level: one that shows less has missed something
_MOVING = 20, 100  # events on which a change of the first level may rest, for ordinary and for rare ones
_WILD = 100  # times the variance of the next level
# A search for events ends at these samples or steps on the first level, and each other level gets as many steps.
_SEARCH_SAMPLES, SEARCH_STEPS = 1e7, 1e8
# A user's model may be too slow for that. Its search ends with fewer samples after some seconds, or else fails.
_FEWER_SAMPLES, _PATIENCE, _LAST_PATIENCE = 2**18, 5, 30


class RareEvents:
    """For an estimate from these `levels`. The `variance` of each quantity is that on the level where it rests on the
    most events, and its `jump` is the square of their size. `switching` is the lump that a known jump adds to every
    correction, and a quantity that is `smooth` has none. Without `foretold`, the model's word is not taken."""

    def __init__(self, statistics: LevelStatistics, levels: Sequence[Level], foretold: bool = True) -> None:
        self._statistics, self._levels, self._samples = statistics, levels, levels[0].samples
        hierarchy = statistics.levels[statistics.lowest :]
        others = [each for each in hierarchy if each.number >= min(levels[0].number, hierarchy[-1].number)]
        spreads = [level.fine_spread for level in dict.fromkeys([*levels, *others])]
        table = np.array([[each.events + 1e-9 * (each.variance > 0), each.variance, each.kurtosis] for each in spreads])
        best = (table[:, 0] * (table[:, 1] >= _BLIND * table[:, 1].max(axis=0))).argmax(axis=0)
        self.events, self.variance, self._period = table[best, :, np.arange(len(best))].T  # samples for each event
        self.jump, extremes = self.variance * self._period, statistics.extremes
        self.switching = 0 * self.jump if extremes.jumps is None else _EVENTS * extremes.jumps**2
        # An event counts if it would outweigh the variance that has been seen.
        weights = np.minimum(extremes.chances[:, None], 1 / max(each.samples for each in spreads)) * extremes.sizes**2
        self._hidden = extremes.sizes**2 * (foretold & (weights > self.variance))
        self.rare = (self._period > RARE) & (extremes.ranges > 0)
        self.smooth = np.zeros(len(best), dtype=bool) if extremes.jumps is None else extremes.jumps == 0
        self._few = np.isinf(extremes.ranges) & (self.events < _EVENTS) & (self._period > RARE)

    def settled(self, quantity: int) -> bool:
        """Whether its variances are known well enough to choose the first level by. They are also if that level is
        wild: the next has had the samples to show the same, and has not."""
        first, following = self._levels[0].fine_spread, self._levels[:2][-1].fine_spread
        wild = first.variance[quantity] > _WILD * following.variance[quantity] > 0
        if wild and following.samples > 2 * first.kurtosis[quantity]:
            return True
        return not self._hidden[:, quantity].any() and bool(self.events[quantity] >= _MOVING[int(self.rare[quantity])])

    def unseen(self, samples: int, distance: int) -> Floats:
        """The square of an event that so many samples may have missed, on a level this far above the first: one that
        the model has foretold, or that another level has shown. A few events do not tell how large the next may be."""
        chances = np.minimum(self._statistics.extremes.chances[:, None] * samples, 1)
        shown = self.jump * (self.rare & (samples < 10 * self._period))
        shown *= np.where(self._few & (distance == 0), _EVENTS / np.maximum(self.events, 1), 1) ** 2
        return (
            np.maximum((self._hidden * chances**2).max(axis=0), shown) / self._statistics.sampler.refinement**distance
        )

    def doubtful(self, tolerances: Floats) -> Mask:
        """The quantities that could still hide an event of any size, and have not been searched far enough."""
        first, sampler = self._levels[0], self._statistics.sampler
        searched = first.samples >= _SEARCH_SAMPLES or first.steps >= SEARCH_STEPS
        searched |= sampler.black_box and first.samples >= _FEWER_SAMPLES and self._seconds > _PATIENCE
        return (
            (self.events < _EVENTS)
            & (3 * self._statistics.extremes.ranges > first.samples * tolerances)
            & (not searched)
        )

    @property
    def _seconds(self) -> float:
        return sum(level.seconds for level in self._levels)

    def search(self, tolerances: Floats) -> dict[Level, float]:
        """The samples with which to look further; none if there is no need, or no hope."""
        doubtful, first = self.doubtful(tolerances), self._levels[0]
        if self._statistics.sampler.black_box and self._seconds > _LAST_PATIENCE:
            doubtful &= (self.variance > 0) | ((tolerances > 0) & (first.samples * tolerances < 3))
        if not doubtful.any():
            return {}
        growth = 2 if self.variance[doubtful].all() else 4
        samples = min(growth * first.samples, _SEARCH_SAMPLES, SEARCH_STEPS / first.cost)
        return {level: samples * first.cost / level.cost for level in self._levels}

    def explain(self, quantity: int) -> str:
        if self.variance[quantity]:
            return f"varied in only a few of {self._samples:,} samples, so its error is not known"
        return f"never varied in {self._samples:,} samples, which cannot rule out a rare event that matters"
