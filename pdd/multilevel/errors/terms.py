"""The sampling error of each term of the telescoping sum, guarded against a variance that is small by chance.

An event is one of the rare samples that carry a variance, and its jump is its size. The period is the number of samples
for each event, which is about the kurtosis. Every array has an entry for each quantity.

The sum is E[P_first] + sum of E[P_l - P_(l-1)], for the model's values P_l on the levels l. A difference is a
*correction*. A *check* is a few samples of a level that only test the bias. A level is *held to* another if the
other's samples set a floor for its variance or its jump.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdd.multilevel.errors.rare_events import RareEvents
from pdd.multilevel.levels import RARE_KURTOSIS, Level, Role
from pdd.multilevel.statistics import LevelStatistics
from solvers.arrays import Floats


@dataclass(frozen=True)
class _Guarding:
    """How far a level's own samples are believed. The values were chosen by trial.

    `extra_events`, `reliable_events`, `scant_events`, `predicted_share`, `most_variance`, `missed_share`, `jump_decay`
    and `unfaded_levels` may not change: a stored checkpoint resumes by repeating its run's decisions, and would lose
    its samples if those differed.
    """

    # The number of events in a sample is itself uncertain. So many more are allowed for than were seen.
    extra_events: float = 2
    # A variance that rests on so many events needs no help from other levels.
    reliable_events: float = 5
    # The estimate's first correction is held to a level that was left out only if it has fewer events than this.
    scant_events: float = 2.5
    # A correction's variance is at least this share of what the level below predicts...
    predicted_share: float = 0.5
    # ...but the level below counts with at most so many times the variance of the values themselves.
    most_variance: float = 2
    # A level has missed the events of the level below if its squared jump is under this share of theirs.
    missed_share: float = 1 / 8
    # The squared jump of missed events is taken to fall to this share on each level...
    jump_decay: float = 0.5
    # ...and to be at most so many times that of the values themselves. Without that, a model with a heavy tail on level
    # 0 alone took 1.4 times the steps.
    most_jump: float = 8
    # An event is taken to grow no smaller over so many levels above the first.
    unfaded_levels: int = 2
    # A check met an event if its squared mean is so many times what the level's own samples explain.
    check_surprise: float = 10


_GUARDING = _Guarding()


@dataclass(frozen=True)
class Term:
    """One term of the telescoping sum. The mean of N samples has the squared error `variance` / N + `lump` / N^2.

    The lump is for rare events. One more event of size J would move the mean by J / N, so a lump is a few times J^2.
    `cost` is the steps of one sample.
    """

    variance: Floats
    lump: Floats
    cost: float

    def squared_error(self, level: Level) -> Floats:
        """Return the squared error of the mean of the samples that `level` holds."""
        of_variance = self.variance / level.samples
        of_lump = self.lump / level.samples**2
        if level.replicates == 1:
            return of_variance + of_lump
        # Replicates of Sobol' points that have met only a few events agree by chance, and not by their evenness.
        as_if_plain = np.where(level.spread.events < _GUARDING.reliable_events, of_variance, 0)
        return np.max([level.squared_error, as_if_plain, of_lump], axis=0)


def correction_terms(
    statistics: LevelStatistics, corrections: Sequence[Level], first: int, shrink: Floats, rare: RareEvents
) -> dict[int, Term]:
    """Return the terms of these consecutive corrections by level number, for an estimate that starts on `first`.

    Each level is held to what the one below it has shown. The variances are expected to fall by the factor `shrink`
    from one level to the next.
    """
    terms = {}
    # These three are carried up from the level below.
    variance = np.zeros_like(shrink)
    squared_jump = np.zeros_like(shrink)
    period = np.zeros_like(shrink)
    for level in corrections:
        spread = level.spread
        held = (level.number > first + 1) | (spread.events < _GUARDING.scant_events)
        predicted = shrink * np.minimum(variance, _GUARDING.most_variance * rare.variance)
        variance = np.maximum(spread.guarded_variance, np.where(held, _GUARDING.predicted_share * predicted, 0))

        # Rare jumps grow rarer, but hardly smaller. Too few samples to have met them say nothing against them.
        too_few_samples = (period > RARE_KURTOSIS) & (level.samples < _GUARDING.reliable_events * period)
        missed = held & ~rare.smooth & too_few_samples & (spread.squared_jump < _GUARDING.missed_share * squared_jump)
        inherited = np.minimum(_GUARDING.jump_decay * squared_jump, _GUARDING.most_jump * rare.squared_jump)
        squared_jump = np.where(missed, inherited, spread.squared_jump)
        period = np.where(missed, period * statistics.sampler.refinement, spread.kurtosis)

        lump = _correction_lump(statistics, level, first, shrink, squared_jump, rare)
        terms[level.number] = Term(variance, lump, level.cost)
    return terms


def _correction_lump(
    statistics: LevelStatistics, level: Level, first: int, shrink: Floats, squared_jump: Floats, rare: RareEvents
) -> Floats:
    """Return the largest lump that any evidence suggests for a correction whose own events have this `squared_jump`."""
    distance = max(level.number - first, 1)
    # `rare.unseen` falls by the refinement on each level. It falls further if the variances shrink faster than that.
    fading = np.minimum(shrink * statistics.sampler.refinement, 1) ** max(distance - _GUARDING.unfaded_levels, 0)
    lumps = [
        _GUARDING.extra_events * squared_jump,
        rare.switching_lump,
        _GUARDING.extra_events * rare.unseen(level.samples, distance) * fading,
        # A correction that has never varied may yet jump as far as the values do.
        np.where(level.spread.variance == 0, level.fine_spread.squared_jump, 0),
    ]
    check = statistics.find(level.number, Role.CHECK)
    if check is not None:
        met_an_event = check.mean**2 > _GUARDING.check_surprise * (level.mean**2 + level.spread.squared_jump)
        lumps.append(np.where(met_an_event, (check.samples * check.mean) ** 2, 0))
    return np.max(lumps, axis=0)


def value_terms(statistics: LevelStatistics, first: int, last: int, rare: RareEvents) -> dict[int, Term]:
    """Return the terms of the values P_l alone, by level number, from the first stable level up to `last`.

    A level whose own samples have too few events is held to the level that has the most. Only the variance of the
    `first` level of the estimate is always its own. A level with no samples takes the term of the one below.
    """
    terms = {}
    variance = rare.variance
    lump = _GUARDING.extra_events * rare.squared_jump
    for number in range(statistics.lowest, last + 1):
        candidates = (statistics.find(number, Role.ALONE), statistics.find(number, Role.CORRECTION))
        records = [record for record in candidates if record is not None]
        unseen_lump: Floats | float = 0.0
        if records:
            spread = max(records, key=lambda record: record.samples).fine_spread
            doubtful = spread.events < _GUARDING.reliable_events
            variance = np.maximum(spread.guarded_variance, np.where(doubtful & (number != first), rare.variance, 0))
            lump = _GUARDING.extra_events * np.maximum(spread.squared_jump, np.where(doubtful, rare.squared_jump, 0))
            if number == first:
                unseen_lump = _GUARDING.extra_events * rare.unseen(records[0].samples, distance=0)
        terms[number] = Term(variance, np.maximum(lump, unseen_lump), statistics.cost(number, Role.ALONE))
    return terms
