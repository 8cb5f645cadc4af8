"""A few samples on much finer levels, in case those of the estimate agree only because all are too coarse."""

import numpy as np

from pdd.multilevel.errors.model import ErrorModel
from pdd.multilevel.levels import Level, Role
from pdd.multilevel.statistics import LevelStatistics
from solvers.arrays import Floats

_MOST_SAMPLES = 16  # on a level
_ERRORS = 4  # standard errors, which with half the tolerance make an alarm
# For compiled models, and for users' own: how many times finer the check may go; its share of the steps so far; and
# the samples of level 0 that it may cost in any case, up to _FEW_STEPS.
_LIMITS = {False: (256, 0.05, 1024), True: (64, 0.2, 128)}
_FEW_STEPS = 2e5
_LONG = 1.0, 0.25  # seconds, and a share of the time so far, beyond which a cost that is only a guess is not believed


class BiasCheck:
    """The corrections above level `last` add up to the change from there to the finest of them. That is compared with
    what the `model` extrapolates. None of these samples enters the estimate."""

    def __init__(self, statistics: LevelStatistics, model: ErrorModel, last: int) -> None:
        self._statistics, self._model, self._last = statistics, model, last
        self.warning: str | None = None

    def surprising_level(self, tolerances: Floats, budget: float) -> int | None:
        """The first at which the change is more than was extrapolated, if any. It takes at most `budget` steps."""
        statistics, model = self._statistics, self._model
        if self._last > model.sampled and self._jumps_ahead(tolerances):
            return model.sampled + 1
        recent = statistics.levels[statistics.lowest + 1 :][-2:]
        # A correction jumps no further than the values do; if it seems to, its coarse path is unstable.
        widest = _ERRORS**2 * recent[-1].fine_spread.jump
        jump = np.sqrt(np.minimum(np.max([each.spread.jump for each in recent], axis=0), widest))
        change, variance, allowed = 0 * jump, 0 * jump, model.bias(self._last) + tolerances / 2
        for number, count in self._samples(budget).items():
            level = statistics.level(number, Role.CHECK)
            statistics.draw({level: count})
            if not level.samples:
                if number == self._last + 1:
                    self.warning = (
                        f"level {number} gave no sample to check the bias with; if there is none, set max_levels"
                    )
                return None
            change = change + level.mean
            variance = variance + np.minimum(model.corrections[number].variance, widest) / level.samples
            if (np.abs(change) > allowed + _ERRORS * np.sqrt(variance) + 2 * jump / level.samples).any():
                return number
            if self._too_slow(level):
                self.warning = f"level {number} took far longer than the default cost says; give model.cost"
                return None
        return None

    def _jumps_ahead(self, tolerances: Floats) -> bool:
        """Whether a single level above the corrections differs from the finest of them by more than they foretell."""
        single, finest = self._statistics.level(self._last, Role.ALONE), self._statistics.levels[-1]
        noise = np.sqrt(sum(each.fine_spread.guarded / each.samples for each in (single, finest)))
        gap = np.abs(single.mean - finest.fine.mean.mean(axis=0))
        return bool((gap > self._model.bias(finest.number) + tolerances / 2 + _ERRORS * noise).any())

    def _samples(self, budget: float) -> dict[int, int]:
        """One on each level, as deep as is affordable, and more with what is left."""
        statistics, sampler = self._statistics, self._statistics.sampler
        finer, share, least = _LIMITS[sampler.black_box]
        spent = sum(level.steps for level in statistics.records if level.role != Role.CHECK)
        numbers = [k for k in self._model.corrections if 1 < sampler.refinement ** (k - self._last) <= finer]
        numbers = numbers[:1] + [k for k in numbers[1:] if sampler.refinement**k <= sampler.precise_to]
        costs = np.array([statistics.cost(number, Role.CHECK) for number in numbers])
        reach = max(share * spent / sampler.lanes, min(least * statistics.cost(0), _FEW_STEPS), *costs[:1])
        costs = costs[np.cumsum(costs) <= min(reach, budget)]
        spare = max(min(share * spent, budget) - costs.sum(), 0)
        counts = np.minimum(1 + spare / max(len(costs), 1) // costs, _MOST_SAMPLES)
        return dict(zip(numbers, map(int, counts), strict=False))

    def _too_slow(self, level: Level) -> bool:
        so_far = sum(each.seconds for each in self._statistics.records if each.role != Role.CHECK)
        return self._statistics.sampler.guessed_cost and level.seconds > max(_LONG[0], _LONG[1] * so_far)
