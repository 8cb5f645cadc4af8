"""Plain Monte Carlo on one level: the baseline, and the fallback where no correction pays, as in chaos.

The corrections then serve only to find the bias. They are sampled where they stand out of their noise at a small share
of the cost, and extrapolated from there.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdd.multilevel.errors.model import ErrorModel
from pdd.multilevel.estimators.stage import AIM, MOST_BIAS, Stage
from pdd.multilevel.levels import Level, Role
from pdd.multilevel.statistics import LevelStatistics
from solvers.arrays import Floats

_PRECISION = 0.2  # of a correction's mean, or of the tolerance if that is larger
_SHARE = 0.4  # of the cost of the estimate, for each correction; less if that is far above them, and so still in doubt
_INDEPENDENT_BIAS = 0.6  # of the tolerance
_REACH = 2  # levels beyond its corrections on which an estimate of independent levels may stand
_MEASURED = 4  # the finest corrections, which are sampled further
_RELAX = 1.1  # the step by which an aim is raised until a budget can pay for it
_MOST_RELAXED = 1e12  # times the aim, where no finite error bounds it


@dataclass(frozen=True)
class SingleLevel:
    """The level of least further cost, its samples, and their `steps`."""

    number: int
    samples: float
    steps: float

    @classmethod
    def cheapest(cls, statistics: LevelStatistics, model: ErrorModel, tolerances: Floats) -> "SingleLevel":
        """The finest, if none has a bias within MOST_BIAS of the `tolerances`."""
        best, least = None, math.inf
        for number, term in model.values.items():
            bias = model.bias(number)
            if (bias <= MOST_BIAS * tolerances).all() or (best is None and number == max(model.values)):
                allowed = np.where(bias < 0.95 * tolerances, tolerances**2 - bias**2, bias**2)
                samples, drawn = (
                    float(model.allocation(number, number, allowed)[0]),
                    statistics.find(number, Role.ALONE),
                )
                if (further := max(samples - (drawn.samples if drawn else 0), 0) * term.cost) >= least:
                    continue
                best, least = cls(number, samples, samples * term.cost), further
        assert best is not None
        return best

    def corrections(
        self, statistics: LevelStatistics, model: ErrorModel, tolerances: Floats, fewest: float
    ) -> dict[Level, float]:
        """The samples that they need next, if any."""
        wanted, gap = dict[Level, float](), max(self.number - model.sampled - 2, 0)
        # While no level is known to be fine enough, `steps` aims at that large bias, and understates the whole run.
        steps = max(self.steps, statistics.steps * bool((model.bias(self.number) > tolerances).any()))
        spare = _SHARE * steps / statistics.sampler.refinement ** (gap / 2)
        for number in list(model.noise)[-_MEASURED:]:
            level, precision = statistics.level(number), _PRECISION * np.maximum(model.sizes[number][0], tolerances)
            growth = min(((model.noise[number] / precision) ** 2).max(), spare / level.steps, 2)
            if growth > (1.4 if level.replicates == 1 else 1.9):
                wanted[level] = level.samples * (growth if level.replicates == 1 else 2)
        if wanted or self.number <= model.sampled:
            return wanted
        following = model.corrections[model.sampled + 1]
        sizes = np.maximum(model.sizes[model.sampled + 1][1], tolerances)
        resolving = float((following.variance / (2 * _PRECISION * sizes) ** 2).max())
        if resolving * following.cost <= _SHARE * steps:
            return {statistics.level(model.sampled + 1): max(resolving, fewest)}
        return {}


@dataclass(frozen=True)
class IndependentLevel(SingleLevel):
    """For a sampler whose fine and coarse samples part by design, and whose least order is known.

    A correction then costs as much as the estimate, and its noise counts as bias. So one coarse correction is
    sampled, until it has the `precision` at which both together cost least. A finer one is added only if it proves
    large. `precision` is in samples, and infinite for that.
    """

    precision: float = math.inf

    @classmethod
    def cheapest(cls, statistics: LevelStatistics, model: ErrorModel, tolerances: Floats) -> "IndependentLevel":
        sampled, finest = model.sampled, max(model.values)
        term, drawn = model.corrections[sampled], statistics.level(sampled).samples
        firm, last = model.sizes[sampled][1], min(sampled + _REACH, finest)
        best, least = cls(last, 0, 0), math.inf
        # What one level may have missed, so may the others.
        lump = np.max([each.lump for each in model.values.values()], axis=0)
        alike = replace(model, values={k: replace(each, lump=lump) for k, each in model.values.items()})
        for number in range(sampled, last + 1):
            allowed = _INDEPENDENT_BIAS * tolerances * (1 - model.decay) / model.decay ** (number - sampled + 1)
            met, bias = (model.bias(number) <= MOST_BIAS * tolerances).all(), model.bias(number)
            if not met and (firm > 0.9 * allowed).any() and sampled < finest:
                continue
            # The square of the bound is about that of the true mean, and twice that of the noise.
            room = np.maximum(allowed**2 - firm**2, 0.1 * allowed**2)
            needed = max((2 * term.variance / room + np.sqrt(2 * term.lump / room)).max(), 1.5 * drawn)
            precision = drawn if met or (firm > allowed).any() else needed
            left = tolerances**2 - (bias if met else _INDEPENDENT_BIAS * tolerances) ** 2
            samples, own = float(alike.allocation(number, number, left)[0]), statistics.find(number, Role.ALONE)
            cost = model.values[number].cost
            further = max(samples - (own.samples if own else 0), 0) * cost + (precision - drawn) * term.cost
            if further < least:
                best, least = cls(number, samples, samples * cost, precision), further
        return best

    def corrections(
        self, statistics: LevelStatistics, model: ErrorModel, tolerances: Floats, fewest: float
    ) -> dict[Level, float]:
        level = statistics.level(model.sampled)
        if self.precision == math.inf:
            return {statistics.level(model.sampled + 1): max(fewest, level.samples)}
        return {level: min(self.precision, 4 * level.samples)} if self.precision > level.samples else {}


@dataclass(frozen=True)
class SingleLevelPlanner:
    """Chooses the level of a single-level estimate, and the samples of its next stage. If `fixed`, the user chose the
    level; if `independent`, fine and coarse samples part by design."""

    statistics: LevelStatistics
    budget: float
    fixed: bool
    independent: bool

    def cheapest(self, model: ErrorModel, now: int, tolerances: Floats) -> SingleLevel:
        """For these `tolerances`, where the estimate is `now` on that level."""
        if not self.fixed:
            return (IndependentLevel if self.independent else SingleLevel).cheapest(self.statistics, model, tolerances)
        samples = float(model.allocation(now, now, tolerances**2)[0])
        return SingleLevel(now, samples, samples * model.values[now].cost)

    def plan(self, stage: Stage, fewest: float) -> tuple[SingleLevel, dict[Level, float]]:
        """The level, and the samples that the corrections need before it is sampled."""
        chosen, aim = self._affordable(stage)
        spent = sum(each.steps for each in self.statistics.levels[1:])
        if self.fixed or spent >= self.budget / (2 if self.independent else 8):
            return chosen, {}
        return chosen, chosen.corrections(self.statistics, stage.model, aim, fewest)

    def _affordable(self, stage: Stage) -> tuple[SingleLevel, Floats]:
        """With the errors that it aims at. A level too fine for the budget would be left with a handful of samples."""
        model, level = stage.model, stage.levels[0]
        aim = stage.goal * AIM * stage.scale
        if not stage.goal:  # what the budget may reach
            variance = max(model.values[level.number].variance.max(), 1e-300)
            aim = stage.scale * (1.5 * math.sqrt(variance * level.cost / self.budget))
        loosest = np.where(np.isinf(stage.errors), _MOST_RELAXED * aim, stage.errors)
        chosen = self.cheapest(model, level.number, aim)
        while chosen.steps > self.budget - self.statistics.steps + level.steps and (aim < loosest).any():
            chosen = self.cheapest(model, level.number, aim := aim * _RELAX)
        return chosen, aim

    def next_samples(self, stage: Stage, chosen: SingleLevel, level: Level) -> float:
        """On the `level` that was `chosen`. They grow by stages, so that each knows the variance better."""
        if level.replicates > 1:
            samples = max(2 * level.samples, chosen.samples / 64)
        else:
            most = max(8 * level.samples, self.statistics.sampler.pilot)
            samples = min(chosen.samples, most) if stage.goal else most
        return max(samples, level.samples * (1.02 if level.number == stage.levels[0].number else 1), 2)
