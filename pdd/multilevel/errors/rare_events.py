"""What the samples may have missed. A variance of zero, or one that rests on a few samples, proves nothing.

An event is one of the rare samples that carry a variance, and its jump is its size. The period is the number of samples
for each event, which is about the kurtosis. A model may foretell events, with their chances and sizes, before any
sample has shown them. Every array has an entry for each quantity, unless its shape is given.

P_l is the model's value on level l, and P_l - P_(l-1) is a *correction*. The *hierarchy* is the samples of P_0 and
of the corrections. An estimate adds corrections to the mean on its *first* level. A *lump* W adds W / N^2 to the
squared error of the mean of N samples, to allow for events. Costs are counted in steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdd.multilevel.levels import RARE_KURTOSIS, Level, Spread
from pdd.multilevel.statistics import LevelStatistics
from solvers.arrays import Floats, Mask

# The rule of three: an event that N samples have not shown has a chance below 3 / N, with 95% confidence.
_RULE_OF_THREE = 3
# A level whose fourth powers underflow shows no events. This many put it ahead of one that does not vary at all.
_TIE_BREAK = 1e-9


@dataclass(frozen=True)
class _Evidence:
    """How many events it takes to believe a variance. The values were chosen by trial.

    `blind_share`, `periods`, `events_to_move` and `rare_events_to_move` may not change: a stored checkpoint resumes by
    repeating its run's decisions, and would lose its samples if those differed.
    """

    # A quantity with no known bound needs so many. A known jump adds so many to the lump of every correction.
    events: int = 6
    # A level whose variance is below this share of the largest on any level has missed something.
    blind_share: float = 0.05
    # A level with fewer samples than so many periods may have missed an event that another level has shown.
    periods: float = 10
    # The estimate may move to another first level once the variance rests on so many events: ordinary, or rare ones.
    events_to_move: int = 20
    rare_events_to_move: int = 100
    # A first level is wild if its variance is so many times that of the next (without which such a run took over 30
    # times the steps)...
    wild_variance: float = 100
    # ...although the next has had so many of the first level's periods to show the same. Without that, a model with an
    # event of chance 7e-4 erred by a quarter more.
    wild_periods: float = 2


@dataclass(frozen=True)
class _Search:
    """How far to look for events that have not been seen. The values were chosen by trial.

    `growth_if_constant` may not change: a stored checkpoint resumes by repeating its run's decisions, and would lose
    its samples if those differed.
    """

    # The samples grow by this factor in each stage, and by the second while a quantity has never varied.
    growth: int = 2
    growth_if_constant: int = 4
    # The search ends at so many samples, or so many steps, on the first level.
    most_samples: float = 1e7
    most_steps: float = 1e8
    # A user's model may be too slow for that. Its search ends at fewer samples, once they have taken so many seconds.
    slow_samples: int = 2**18
    slow_seconds: float = 5
    # After so many seconds, the search of a user's model that has never varied is given up, and the run fails.
    hopeless_seconds: float = 30
    # The steps of a user's model are dearer, so a run on one is given up after fewer. Without it, a mean of zero took 9
    # times the steps to be given up.
    most_black_box_steps: float = 1e7


_EVIDENCE = _Evidence()
SEARCH = _Search()


class RareEvents:
    """The evidence on rare events, for the estimate from these `levels`. Unless `foretold`, only the samples count.

    Attributes:
        events: The number of events on the best level, which is that whose values P_l show the most.
        variance: The variance of the values on the best level.
        squared_jump: The square of the size of the events on the best level.
        switching_lump: The lump that a jump which the model knows of adds to the squared error of every correction.
        smooth: Whether the model knows that the corrections never jump.
    """

    def __init__(self, statistics: LevelStatistics, levels: Sequence[Level], foretold: bool = True) -> None:
        self._statistics = statistics
        self._levels = levels
        self._first = levels[0]
        extremes = statistics.extremes

        spreads = _spreads_of_values(statistics, levels)
        variances = np.array([spread.variance for spread in spreads])
        kurtoses = np.array([spread.kurtosis for spread in spreads])
        events = np.array([spread.events for spread in spreads]) + np.where(variances > 0, _TIE_BREAK, 0)
        sighted = variances >= _EVIDENCE.blind_share * variances.max(axis=0)
        best = (np.where(sighted, events, 0).argmax(axis=0), np.arange(statistics.quantities))
        self.events = events[best]
        self.variance = variances[best]
        self._period = kurtoses[best]
        self.squared_jump = self.variance * self._period

        if extremes.jumps is None:
            self.switching_lump = np.zeros(statistics.quantities)
            self.smooth = np.zeros(statistics.quantities, dtype=bool)
        else:
            self.switching_lump = _EVIDENCE.events * extremes.jumps**2
            self.smooth = extremes.jumps == 0

        # A foretold event is hidden if it would outweigh the variance that has been seen. The others are given no size.
        chances = np.minimum(extremes.chances[:, None], 1 / max(spread.samples for spread in spreads))
        hidden = foretold & (chances * extremes.sizes**2 > self.variance)
        self._hidden_squares = np.where(hidden, extremes.sizes**2, 0)  # (foretold events, quantities)

        long_period = self._period > RARE_KURTOSIS
        self._rare = long_period & (extremes.ranges > 0)
        self._few_and_unbounded = long_period & np.isinf(extremes.ranges) & (self.events < _EVIDENCE.events)

    def settled(self, quantity: int) -> bool:
        """Return whether this quantity's variances are known well enough to choose the first level by."""
        if self._first_level_is_wild(quantity):
            return True
        if self._hidden_squares[:, quantity].any():
            return False
        needed = _EVIDENCE.rare_events_to_move if self._rare[quantity] else _EVIDENCE.events_to_move
        return bool(self.events[quantity] >= needed)

    def _first_level_is_wild(self, quantity: int) -> bool:
        """Return whether the first level's values vary far more than the next's, which has had samples enough."""
        if len(self._levels) == 1:
            return False
        first = self._first.fine_spread
        second = self._levels[1].fine_spread
        far_larger = first.variance[quantity] > _EVIDENCE.wild_variance * second.variance[quantity] > 0
        return bool(far_larger and second.samples > _EVIDENCE.wild_periods * first.kurtosis[quantity])

    def unseen(self, samples: int, distance: int) -> Floats:
        """Return the squared size of an event that `samples` may have missed, `distance` levels above the first.

        It is an event that the model has foretold, or that another level has shown.
        """
        chances_to_meet = np.minimum(self._statistics.extremes.chances[:, None] * samples, 1)
        foretold = (self._hidden_squares * chances_to_meet**2).max(axis=0)
        may_be_missed = self._rare & (samples < _EVIDENCE.periods * self._period)
        shown = np.where(may_be_missed, self.squared_jump, 0)
        if distance == 0:
            # A few events do not tell how large the next may be.
            shown *= np.where(self._few_and_unbounded, _EVIDENCE.events / np.maximum(self.events, 1), 1) ** 2
        return np.maximum(foretold, shown) / self._statistics.sampler.refinement**distance

    def doubtful(self, tolerances: Floats) -> Mask:
        """Return which quantities could still hide an event that matters, and have not been searched far enough."""
        too_few_events = self.events < _EVIDENCE.events
        could_matter = _RULE_OF_THREE * self._statistics.extremes.ranges > self._first.samples * tolerances
        return too_few_events & could_matter & (not self._searched_enough())

    def _searched_enough(self) -> bool:
        if self._first.samples >= SEARCH.most_samples or self._first.steps >= SEARCH.most_steps:
            return True
        return self._first.samples >= SEARCH.slow_samples and self._black_box_took(SEARCH.slow_seconds)

    def _black_box_took(self, seconds: float) -> bool:
        """Return whether the model is a user's own, and the estimate's samples have taken more than these seconds."""
        return self._statistics.sampler.black_box and sum(level.seconds for level in self._levels) > seconds

    def search(self, tolerances: Floats) -> dict[Level, float]:
        """Return the samples in all that each level is to have, at equal cost on each, to look further for events.

        The result is empty if no quantity is in doubt, or if looking further is no use.
        """
        first = self._first
        doubtful = self.doubtful(tolerances)
        if self._black_box_took(SEARCH.hopeless_seconds):
            # Go on for a quantity that has never varied only until an event of size 1 is ruled out.
            unit_event_matters = (tolerances > 0) & (first.samples * tolerances < _RULE_OF_THREE)
            doubtful &= (self.variance > 0) | unit_event_matters
        if not doubtful.any():
            return {}
        growth = SEARCH.growth if self.variance[doubtful].all() else SEARCH.growth_if_constant
        samples = min(growth * first.samples, SEARCH.most_samples, SEARCH.most_steps / first.cost)
        return {level: samples * first.cost / level.cost for level in self._levels}

    def explain(self, quantity: int) -> str:
        """Say why a quantity is doubtful, in words that follow its name."""
        samples = self._first.samples
        if self.variance[quantity]:
            return f"varied in only a few of {samples:,} samples, so its error is not known"
        return f"never varied in {samples:,} samples, which cannot rule out a rare event that matters"


def _spreads_of_values(statistics: LevelStatistics, levels: Sequence[Level]) -> list[Spread]:
    """Return the spreads of P_l on the estimate's `levels`, and on the hierarchy's from the estimate's first on.

    If the estimate starts above the hierarchy, then the finest level of that counts.
    """
    hierarchy = statistics.levels[statistics.lowest :]
    others = [level for level in hierarchy if level.number >= min(levels[0].number, hierarchy[-1].number)]
    return [level.fine_spread for level in dict.fromkeys([*levels, *others])]
