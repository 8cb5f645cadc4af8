"""Plain Monte Carlo on one level: the baseline, and the fallback where no correction pays, as in chaos.

The corrections then serve only to find the bias. They are sampled where they stand out of their noise at a small share
of the cost, and extrapolated from there.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdd.multilevel.errors.model import ErrorModel
from pdd.multilevel.levels import Level, Role
from pdd.multilevel.statistics import LevelStatistics
from solvers.arrays import Floats

_PRECISION = 0.2  # of a correction's mean, or of the tolerance if that is larger
_SHARE = 0.4  # of the cost of the estimate, for each correction; less if that is far above them, and so still in doubt
_INDEPENDENT_BIAS = 0.6  # of the tolerance
_REACH = 2  # levels beyond its corrections on which an estimate of independent levels may stand
_MEASURED = 4  # the finest corrections, which are sampled further


@dataclass(frozen=True)
class SingleLevel:
    """The level of least further cost, its samples, and their `steps`."""

    number: int
    samples: float
    steps: float

    @classmethod
    def cheapest(
        cls, statistics: LevelStatistics, model: ErrorModel, tolerances: Floats, most_bias: float
    ) -> "SingleLevel":
        """The finest, if none has a bias within that share of the `tolerances`."""
        best, least = None, math.inf
        for number, term in model.values.items():
            bias = model.bias(number)
            if (bias <= most_bias * tolerances).all() or (best is None and number == max(model.values)):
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
    def cheapest(
        cls, statistics: LevelStatistics, model: ErrorModel, tolerances: Floats, most_bias: float
    ) -> "IndependentLevel":
        sampled, finest = model.sampled, max(model.values)
        term, drawn = model.corrections[sampled], statistics.level(sampled).samples
        firm, last = model.sizes[sampled][1], min(sampled + _REACH, finest)
        best, least = cls(last, 0, 0), math.inf
        # What one level may have missed, so may the others.
        lump = np.max([each.lump for each in model.values.values()], axis=0)
        alike = replace(model, values={k: replace(each, lump=lump) for k, each in model.values.items()})
        for number in range(sampled, last + 1):
            allowed = _INDEPENDENT_BIAS * tolerances * (1 - model.decay) / model.decay ** (number - sampled + 1)
            met, bias = (model.bias(number) <= most_bias * tolerances).all(), model.bias(number)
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
