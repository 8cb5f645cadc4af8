"""A few samples on much finer levels, in case those of the estimate agree only because all are too coarse.

The corrections above the estimate's last level add up to the change from there to the finest of them. That change is
compared with the bias that the error model extrapolates. None of these samples enters the estimate.

A *correction* is a level's value P_l less that of the level below, and the *hierarchy* is the corrections sampled so
far. A *jump* is the size of the rare samples that carry a variance. Costs are counted in steps.
"""

from dataclasses import dataclass

import numpy as np

from pdd.multilevel.errors.model import ErrorModel
from pdd.multilevel.levels import Level, Role
from pdd.multilevel.statistics import LevelStatistics
from solvers.arrays import Floats


@dataclass(frozen=True)
class _Effort:
    """How far a check goes.

    Attributes:
        finer: How many times finer than the estimate's last level it may sample.
        share: The share of the steps so far that it may take.
        coarse_samples: The samples of level 0 whose cost it may take in any case, however short the run was.
    """

    finer: int
    share: float
    coarse_samples: int


@dataclass(frozen=True)
class _Checking:
    """What a check may cost, and what alarms it. The values were chosen by trial.

    `most_free_steps`, `most_samples` and `chance_jumps` may not change: a stored checkpoint resumes by repeating its
    run's decisions, and would lose its samples if those differed.
    """

    compiled: _Effort = _Effort(finer=256, share=0.05, coarse_samples=1024)
    # A user's model may be dear, so it is checked less deeply.
    black_box: _Effort = _Effort(finer=64, share=0.2, coarse_samples=128)
    # `coarse_samples` count up to so many steps only, in case level 0 is dear itself.
    most_free_steps: float = 2e5
    # A check looks for a change that most samples show, so a level needs no more samples than this.
    most_samples: int = 16
    # A change is an alarm if it passes the bias by this share of the tolerance, so many standard errors, and the effect
    # of so many rare jumps among the samples. Without the first, a change of 1e-6 in one quantity took 1.9 times the
    # steps.
    tolerance_share: float = 0.5
    standard_errors: float = 4
    chance_jumps: float = 2
    # A correction jumps no further than so many times what the values do. If it seems to, its coarse path is unstable.
    # Without it, an unstable level 0 hid a change of 100 tolerances on level 5 in 9 of 10 runs.
    widest_jump: float = 4
    # A cost that is only a guess is not believed once a level takes so many seconds, and this share of the run's.
    long_seconds: float = 1.0
    long_share: float = 0.25


_CHECKING = _Checking()


@dataclass(frozen=True)
class Verdict:
    """The first level that changes the answer by more than was extrapolated, if any; and why a check was cut short."""

    surprising_level: int | None = None
    warning: str | None = None


def check_bias(statistics: LevelStatistics, model: ErrorModel, last: int, tolerances: Floats, budget: float) -> Verdict:
    """Sample ever finer levels above `last`, for at most `budget` steps, until one contradicts the `model`.

    `last` is the estimate's finest level, and `tolerances` has an entry for each quantity. The verdict is empty if
    all is well.
    """
    if last > model.sampled and _single_level_jumps_ahead(statistics, model, last, tolerances):
        return Verdict(surprising_level=model.sampled + 1)

    recent = statistics.stable_corrections[-2:]
    widest_square = _CHECKING.widest_jump**2 * recent[-1].fine_spread.squared_jump
    recent_square = np.max([level.spread.squared_jump for level in recent], axis=0)
    jump = np.sqrt(np.minimum(recent_square, widest_square))
    allowed = model.bias(last) + _CHECKING.tolerance_share * tolerances

    change = np.zeros_like(jump)
    variance = np.zeros_like(jump)  # that of `change`
    for number, count in _samples_by_level(statistics, model, last, budget).items():
        level = statistics.level(number, Role.CHECK)
        statistics.draw({level: count})
        if not level.samples:
            if number > last + 1:
                return Verdict()
            warning = f"level {number} gave no sample to check the bias with; if there is none, set max_levels"
            return Verdict(warning=warning)
        change = change + level.mean
        variance = variance + np.minimum(model.corrections[number].variance, widest_square) / level.samples
        alarm = allowed + _CHECKING.standard_errors * np.sqrt(variance) + _CHECKING.chance_jumps * jump / level.samples
        if (np.abs(change) > alarm).any():
            return Verdict(surprising_level=number)
        if _slower_than_guessed(statistics, level):
            return Verdict(warning=f"level {number} took far longer than the default cost says; give model.cost")
    return Verdict()


def _single_level_jumps_ahead(statistics: LevelStatistics, model: ErrorModel, last: int, tolerances: Floats) -> bool:
    """Return whether P_last, sampled alone, differs from the hierarchy's finest value by more than was foretold."""
    single = statistics.level(last, Role.ALONE)
    finest = statistics.levels[-1]
    noise = np.sqrt(sum(level.fine_spread.guarded_variance / level.samples for level in (single, finest)))
    gap = np.abs(single.mean - finest.fine.mean.mean(axis=0))
    alarm = model.bias(finest.number) + _CHECKING.tolerance_share * tolerances + _CHECKING.standard_errors * noise
    return bool((gap > alarm).any())


def _samples_by_level(statistics: LevelStatistics, model: ErrorModel, last: int, budget: float) -> dict[int, int]:
    """Plan one sample on each level above `last`, as deep as is affordable, and share out the steps that are left.

    Return the number of samples by level number, coarsest first.
    """
    sampler = statistics.sampler
    effort = _CHECKING.black_box if sampler.black_box else _CHECKING.compiled
    within_reach = [k for k in model.corrections if 1 < sampler.refinement ** (k - last) <= effort.finer]
    # The next level is always checked, but no further one whose rounding would show.
    numbers = within_reach[:1] + [k for k in within_reach[1:] if sampler.refinement**k <= sampler.precise_to]
    costs = np.array([statistics.cost(number, Role.CHECK) for number in numbers])

    share = effort.share * sum(level.steps for level in statistics.records if level.role != Role.CHECK)
    free = min(effort.coarse_samples * statistics.cost(0), _CHECKING.most_free_steps)
    # One sample takes as long as a full set of the sampler's lanes.
    allowance = max(share / sampler.lanes, free, *costs[:1])
    costs = costs[np.cumsum(costs) <= min(allowance, budget)]

    spare = max(min(share, budget) - costs.sum(), 0)
    spare_for_each = spare / max(len(costs), 1)
    counts = np.minimum(1 + spare_for_each // costs, _CHECKING.most_samples)
    return {number: int(count) for number, count in zip(numbers, counts, strict=False)}


def _slower_than_guessed(statistics: LevelStatistics, checked: Level) -> bool:
    """Return whether the model's costs are only a guess, and the `checked` level took a long time for this run."""
    if not statistics.sampler.guessed_cost:
        return False
    run_seconds = sum(level.seconds for level in statistics.records if level.role != Role.CHECK)
    return checked.seconds > max(_CHECKING.long_seconds, _CHECKING.long_share * run_seconds)
