"""The samples of one level, kept as moments.

A correction is the difference P_l - P_(l-1) of a fine and a coarse value from the same noise. Sobol' points come in
replicates, which are independent scramblings; plain random samples are one replicate. A draw is one sample from each
replicate. Costs are counted in steps.

P_l holds the model's *quantities* on level l. Means, variances and errors have an entry for each quantity.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np

from pdd.sampling.moments import Moments
from solvers.arrays import Floats

Value = TypeVar("Value")

# Above this kurtosis a few rare samples carry a variance, and a level with few samples can miss them. Chosen by trial.
RARE_KURTOSIS = 50

# The entries of `Level.totals`, in the order in which results and checkpoints store them.
DRAWN = 0
DROPPED = 1
SECONDS = 2
TOTALS = 3


class Role(IntEnum):
    """What a level's samples are for. Each role has random streams of its own."""

    CORRECTION = 0  # P_l - P_(l-1), and P_0 on level 0
    ALONE = 1  # P_l, with no coarse path
    TIMING = 2  # samples that only measure a level's cost
    CHECK = 3  # a few corrections beyond the estimate's levels
    PILOT = 4  # a first look at a distribution


@dataclass(frozen=True)
class Spread:
    """The variance and the kurtosis of one sample of each quantity, as estimated from so many `samples`.

    The kurtosis is zero where nothing varies. The properties read the two as if one kind of event caused them: an event
    of small probability p and size J has the variance p J^2 and the kurtosis 1/p.
    """

    variance: Floats
    kurtosis: Floats
    samples: int

    @classmethod
    def of(cls, moments: Moments) -> "Spread":
        """Pool `moments` of the shape (replicates, quantities) over the replicates."""
        counts, means, second, third, fourth = moments.table
        samples = int(counts[:, 0].sum())
        offsets = means - means[0]  # which keeps the digits of a large mean out of the sums
        gaps = offsets - offsets.mean(axis=0)
        squares = (second + counts * gaps**2).sum(axis=0)
        fourths = (fourth + gaps * (4 * third + gaps * (6 * second + counts * gaps**2))).sum(axis=0)
        divisor = np.where(squares > 0, squares, 1)
        return cls(
            variance=squares / max(samples - 1, 1),
            kurtosis=samples * (fourths / divisor) / divisor,
            samples=samples,
        )

    @property
    def squared_jump(self) -> Floats:
        """The square J^2 of the size of the events that carry the variance."""
        return self.variance * self.kurtosis

    @property
    def events(self) -> Floats:
        """The number N p of samples that the variance rests on, in effect. It is zero where nothing varies."""
        return self.samples / np.where(self.kurtosis > 0, self.kurtosis, np.inf)

    @property
    def guarded_variance(self) -> Floats:
        """The variance V plus its own standard error, V sqrt((kurtosis - 1) / N)."""
        return self.variance * (1 + np.sqrt(np.maximum(self.kurtosis - 1, 0) / max(self.samples, 1)))


def _cached_until_next_draw(compute: Callable[["Level"], Value]) -> Any:
    """Make a property that is computed once for each number of draws of its level. The estimators ask often."""

    def cached(level: "Level") -> Value:
        drawn_then, value = level.cache.get(compute, (None, None))
        drawn_now = level.totals[DRAWN]
        if drawn_then != drawn_now:
            value = compute(level)
            level.cache[compute] = (drawn_now, value)
        return value

    return property(cached, doc=compute.__doc__)


@dataclass(frozen=True, eq=False)
class Level:
    """The record of the samples of one level in one role. Its arrays are updated in place as samples come in.

    Attributes:
        cost: The steps of one sample.
        differences: The moments, (replicates, quantities), of the level's term in the telescoping sum. That is the
            correction if the level is coupled, and otherwise the value P_l.
        fine: The moments of the value P_l.
        sums: Whatever the sampler adds up beside its quantities, such as histograms.
        totals: The draws, the draws that failed, and the seconds that all of them took.
    """

    number: int
    role: Role
    cost: float
    differences: Moments
    fine: Moments
    sums: Floats
    totals: Floats = field(default_factory=lambda: np.zeros(TOTALS))
    cache: dict[Any, tuple[Any, Any]] = field(default_factory=dict)

    @property
    def coupled(self) -> bool:
        """Whether each sample has a coarse value beside the fine one."""
        return self.number > 0 and self.role != Role.ALONE

    @property
    def replicates(self) -> int:
        return self.fine.table.shape[1]

    @property
    def draws(self) -> int:
        return int(self.totals[DRAWN])

    @property
    def dropped(self) -> int:
        """The number of samples that failed, and are left out of the moments."""
        return int(self.totals[DROPPED]) * self.replicates

    @property
    def samples(self) -> int:
        """The number of samples in the moments, over all replicates."""
        return self.draws * self.replicates - self.dropped

    @property
    def steps(self) -> float:
        """The cost of all samples so far, with those that failed."""
        return self.draws * self.replicates * self.cost

    @property
    def seconds(self) -> float:
        return float(self.totals[SECONDS])

    @_cached_until_next_draw
    def mean(self) -> Floats:
        """The mean of the `differences` of each quantity, over all replicates."""
        means = self.differences.mean
        return means[0] + (means - means[0]).mean(axis=0)

    @_cached_until_next_draw
    def spread(self) -> Spread:
        """The spread of the `differences`."""
        return Spread.of(self.differences)

    @_cached_until_next_draw
    def fine_spread(self) -> Spread:
        """The spread of the fine values."""
        return Spread.of(self.fine) if self.coupled else self.spread

    @_cached_until_next_draw
    def squared_error(self) -> Floats:
        """The squared standard error of `mean`: V / N, or for Sobol' points that from the scatter of the replicates."""
        if self.replicates == 1:
            return self.spread.variance / max(self.samples, 1)
        scatter = ((self.differences.mean - self.mean) ** 2).sum(axis=0)
        return scatter / (self.replicates - 1) / self.replicates
