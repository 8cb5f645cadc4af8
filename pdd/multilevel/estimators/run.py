"""The state of one estimate, which the estimators and their guards share, and the drawing of samples within a budget.

The estimate adds up the mean of the values on its first level and the means of the corrections above that. Costs are
counted in steps. A draw is one sample from each replicate of Sobol' points, or one plain sample.

A *correction* is a level's value less that of the level below, and the *hierarchy* is the corrections sampled so
far. A level is *stable* if its samples stay finite. A *pilot* is the first samples of the first stable levels. A
*guard* is a test that may draw samples of its own, or end the run. A *black box* is a user's own model.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pdd.multilevel.errors.model import ErrorModel
from pdd.multilevel.errors.rare_events import RareEvents
from pdd.multilevel.estimators.stage import MARGINS, Stage, least_sizes
from pdd.multilevel.levels import Level, Role
from pdd.multilevel.settings import FEWEST_LEVELS, FEWEST_SAMPLES, MOST_LEVELS, MultilevelMethod
from pdd.multilevel.statistics import LevelStatistics
from pdd.progress import Progress
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.models.statistics.floors import TINY, TINY_ERROR
from solvers.models.tolerance import Tolerance

# A request for more steps is refused. At 1e9 steps a second, they would take 30 years.
_MOST_STEPS = 1e18
# An infinite count of samples is cut to this, which can be rounded to an integer and is still far beyond any budget.
_COUNTLESS = 1e30


@dataclass(frozen=True)
class _Starting:
    """The first samples of a level. The values were chosen by trial.

    `share` and `quasi_pilot_share` may not change: a stored checkpoint resumes by repeating its run's decisions, and
    would lose its samples if those differed.
    """

    # A new level starts with so many samples, for a first idea of its variance...
    samples: int = 32
    # ...unless they would cost more than this share of the steps so far.
    share: float = 0.1
    # A pilot takes at most this share of what is left of a budget, or the second share if it is of Sobol' points.
    pilot_share: float = 1 / 2
    quasi_pilot_share: float = 1 / 4


STARTING = _Starting()


class Run:
    """An estimate under way.

    Attributes:
        statistics: The samples of all levels.
        tolerance: The present tolerance, which is false if there is none.
        budget: The most steps that the run may take. It is infinite if the user gave none.
        fixed_levels: The number of levels if the user fixed it, and otherwise None.
        deepest: The number of the finest level that may be used.
        independent: Whether the sampler's fine and coarse samples part by design, and the user left the plan open.
        first: The number of the estimate's first level.
        single: Whether the estimate is of that level alone. Corrections then serve only to find its bias.
        abandoned: The first levels that were given up. They are not taken again.
        needed: The finest level that has contradicted the extrapolated bias, or 0. The hierarchy must reach it.
        cause: Why the run must stop short of its goal, once it must.
        at_fault: The quantity that `cause` is about, if it is about one.
    """

    def __init__(
        self, statistics: LevelStatistics, method: MultilevelMethod, tolerance: Tolerance, progress: Progress
    ) -> None:
        self.statistics = statistics
        self.method = method
        self.tolerance = tolerance
        self.progress = progress
        self.budget = method.budget or math.inf

        available = statistics.sampler.finest + 1
        self.fixed_levels = method.levels if method.samples is None else len(method.samples)
        if self.fixed_levels and self.fixed_levels > available:
            raise InputError("method.levels", f"this model has at most {available} levels")
        self.deepest = (self.fixed_levels or min(method.max_levels or MOST_LEVELS, available)) - 1
        self.tolerances(np.ones(statistics.quantities))  # refuses a list of the wrong length

        planned_by_user = self.fixed_levels or method.richardson or method.constants
        self.independent = statistics.sampler.independent and not planned_by_user
        self.single = method.estimator == "mc" or self.independent
        self.first = self._starting_level()

        self.abandoned: set[int] = set()
        self.needed = 0
        self.cause: str | None = None
        self.at_fault: int | None = None
        self.warnings: list[str] = []

    def _starting_level(self) -> int:
        """Return the first level to begin with. A run that continues another takes the one that it spent most on."""
        starts = [level for level in self.statistics.records if not level.coupled]
        most_sampled = max(starts, key=lambda level: level.steps, default=self.statistics.level(0))
        if not self.fixed_levels:
            return most_sampled.number
        return self.deepest if self.single else 0

    @property
    def steps_left(self) -> float:
        return self.budget - self.statistics.steps

    def tolerances(self, sizes: Floats) -> Floats:
        """Return the user's tolerances for quantities of these sizes."""
        sampler = self.statistics.sampler
        return self.tolerance.of(sizes, sampler.times, sampler.reported)

    def scale(self, values: Floats, errors: Floats) -> Floats:
        """Return the unit of each estimate's error: the share of its tolerance that is used, or 1 if there is none."""
        if not self.tolerance:
            return np.ones(len(values))
        return np.maximum(MARGINS.used * self.tolerances(least_sizes(values, errors)), TINY_ERROR)

    def errors_that_matter(self, stage: Stage) -> Floats:
        """Return how much an unseen event may move each estimate: by its tolerance, or else by the error reached."""
        return stage.scale if self.tolerance else stage.errors

    def counted_bias(self, model: ErrorModel, last: int, noise_share: Floats | float = 1.0) -> Floats:
        """Return `model.bias`; or zero if the user fixed the levels, as the tolerance is then on the sampling alone."""
        if self.fixed_levels:
            return np.zeros(self.statistics.quantities)
        return model.bias(last, noise_share)

    def assess(self, goal: float, foretold: bool = True) -> Stage:
        """Return the estimate from the samples so far, with its errors.

        `goal` is the error at which to stop, in units of `scale`, or 0 if the budget is to be spent. If `foretold`,
        the errors allow for rare events that the model predicts, and otherwise only for those that the samples show.
        """
        statistics = self.statistics
        last = self.first if self.single else len(statistics.levels) - 1
        levels = statistics.terms(self.first, last)
        rare = RareEvents(statistics, levels, foretold)
        model = ErrorModel.of(statistics, self.first, self.deepest, rare, weighted=self.method.richardson)
        values = (model.weights(len(levels)) * [level.mean for level in levels]).sum(axis=0)
        bias = self.counted_bias(model, levels[-1].number)
        errors = np.sqrt(bias**2 + model.squared_errors(levels).sum(axis=0))
        return Stage(
            levels=levels,
            model=model,
            rare=rare,
            values=values,
            bias=bias,
            errors=errors,
            scale=self.scale(values, errors),
            goal=goal,
        )

    def skip_unstable_levels(self) -> None:
        self.first = max(self.first, self.statistics.lowest)

    def pilot(self, effort: float = 1) -> bool:
        """Give the first stable levels their first samples, `effort` times the usual. Return whether any had none.

        These samples may prove a level unstable, and then another pilot is due.
        """
        self.skip_unstable_levels()
        levels = self._pilot_levels()
        if all(level.draws for level in levels):
            return False
        sampler = self.statistics.sampler
        costs = np.array([level.cost for level in levels])
        if sampler.black_box:  # which may be dear, so each level gets the same steps
            counts = np.maximum(effort * sampler.pilot * costs[0] / costs, FEWEST_SAMPLES)
        else:
            counts = np.maximum(effort * sampler.pilot * np.sqrt(costs[0] / costs), STARTING.samples)
        counts = self._pilot_within_budget(np.ceil(counts), costs, levels[0].replicates)
        self.draw({level: count for level, count in zip(levels, counts, strict=True) if not level.draws})
        return True

    def complete_pilot(self, effort: float = 1) -> None:
        """Repeat the pilot until it has found enough stable levels."""
        while self.pilot(effort):
            pass

    def _pilot_levels(self) -> list[Level]:
        """Return the records that a pilot samples: the first level's values, and the corrections that it needs."""
        statistics = self.statistics
        first = statistics.level(self.first, Role.ALONE)
        if self.fixed_levels and self.single:
            return [first]
        # Theory gives the rate of an independent sampler, so one correction fewer will do.
        count = FEWEST_LEVELS - 1 if self.independent else FEWEST_LEVELS
        end = self.fixed_levels or statistics.lowest + count
        return [first, *map(statistics.level, range(statistics.lowest + 1, end))]

    def _pilot_within_budget(self, counts: Floats, costs: Floats, replicates: int) -> Floats:
        """Scale a pilot's samples down to its share of the budget. Raise InputError if none can be paid for.

        `counts` and `costs` hold each level's samples, and the steps of one of them.
        """
        share = STARTING.pilot_share if replicates == 1 else STARTING.quasi_pilot_share
        room = share * self.steps_left
        if counts @ costs <= room:
            return counts
        counts = np.maximum(np.floor(counts * room / (counts @ costs)), FEWEST_SAMPLES * replicates)
        needed = self.statistics.steps + counts @ costs
        if needed > self.budget:
            raise InputError("method.budget", f"is below the {needed:g} steps of the smallest pilot")
        return counts

    def starting_samples(self, number: int) -> float:
        """Return the samples that a new level starts with. A dear one gets few, but fills the sampler's lanes."""
        statistics = self.statistics
        affordable = STARTING.share * statistics.steps / statistics.cost(number)
        least = min(max(statistics.sampler.lanes, FEWEST_SAMPLES), STARTING.samples)
        return float(np.floor(np.clip(affordable, least, STARTING.samples)))

    def start_levels(self, numbers: range) -> None:
        """Give the corrections of these levels their starting samples."""
        self.draw({self.statistics.level(number): self.starting_samples(number) for number in numbers})

    def draw(self, samples: Mapping[Level, float]) -> None:
        """Bring these levels up to so many samples. If the budget cannot pay for that, spend it and set `cause`."""
        draws = {level: _draws_for(level, count) for level, count in samples.items()}
        steps = sum((last - level.draws) * level.replicates * level.cost for level, last in draws.items())
        if steps > _MOST_STEPS and self.budget > _MOST_STEPS:
            raise InputError("tolerance", f"would take over {_MOST_STEPS:.0e} steps; ask for a larger one")
        affordable_share = self.steps_left / max(steps, TINY)
        if affordable_share < 1:
            self.cause = f"the budget of {self.budget:g} steps ran out; raise method.budget, or the tolerance"
            draws = _cut_down(draws, affordable_share)
        self.statistics.draw(draws)


def _draws_for(level: Level, samples: float) -> int:
    """Return the draws in all that give a level so many samples. Sobol' points come in powers of two."""
    if level.replicates == 1:
        draws = math.ceil(min(samples, _COUNTLESS)) + level.dropped
    else:
        draws = 2 ** math.ceil(math.log2(max(samples / level.replicates, FEWEST_SAMPLES)))
    return max(draws, level.draws)


def _cut_down(draws: Mapping[Level, int], share: float) -> dict[Level, int]:
    """Keep only this share of each level's further draws. Sobol' points cannot be cut so, and get none."""
    kept = {}
    for level, wanted in draws.items():
        last = level.draws + int((wanted - level.draws) * share)
        if last >= FEWEST_SAMPLES and level.replicates == 1:
            kept[level] = last
    return kept
