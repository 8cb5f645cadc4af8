"""The samples of one level, as moments."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np

from pdd.sampling.moments import Moments
from solvers.arrays import Floats

Value = TypeVar("Value")
RARE = 50  # the kurtosis from which rare samples carry a variance, and a level with few samples can miss them
_DRAWN, _DROPPED, _SECONDS = range(3)


class Role(IntEnum):
    """Each has random streams of its own."""

    CORRECTION = 0  # P_l - P_(l-1), and P_0 on level 0
    ALONE = 1  # P_l, with no coarse path
    TIMING = 2
    CHECK = 3  # a few corrections beyond the estimate's levels
    PILOT = 4  # a first look at a distribution


@dataclass(frozen=True)
class Spread:
    """Of one sample of each quantity. The kurtosis is zero where nothing varies."""

    variance: Floats
    kurtosis: Floats
    samples: int

    @classmethod
    def of(cls, moments: Moments) -> "Spread":
        """Pooled over the replicates."""
        counts, means, second, third, fourth = moments.table
        gaps, samples = (means - means[0]) - (means - means[0]).mean(axis=0), int(counts[:, 0].sum())
        squares = (second + counts * gaps**2).sum(axis=0)
        fourths = (fourth + gaps * (4 * third + gaps * (6 * second + counts * gaps**2))).sum(axis=0)
        divisor = np.where(squares > 0, squares, 1)
        return cls(squares / max(samples - 1, 1), samples * (fourths / divisor) / divisor, samples)

    @property
    def jump(self) -> Floats:
        """Squared. An event of probability p and size J has the variance p J^2 and the kurtosis 1/p."""
        return self.variance * self.kurtosis

    @property
    def events(self) -> Floats:
        """How many samples the variance rests on, in effect."""
        return self.samples / np.where(self.kurtosis > 0, self.kurtosis, np.inf)

    @property
    def guarded(self) -> Floats:
        """The variance, raised by its own standard error."""
        return self.variance * (1 + np.sqrt(np.maximum(self.kurtosis - 1, 0) / max(self.samples, 1)))


def _until_next_draw(read: Callable[["Level"], Value]) -> Any:
    """A property that is worked out once for each state of its level: the estimators ask often."""

    def remembered(level: "Level") -> Value:
        drawn, value = level.memory.get(read, (None, None))
        if drawn != level.totals[_DRAWN]:
            drawn, value = level.memory[read] = level.totals[_DRAWN], read(level)
        return value

    return property(remembered)


@dataclass(frozen=True, eq=False)
class Level:
    """The moments are (replicates, quantities). A draw is a sample from each replicate; `cost` is that of a sample.

    `sums` are those that the sampler keeps beside its quantities.
    """

    number: int
    role: Role
    cost: float
    differences: Moments
    fine: Moments
    sums: Floats
    totals: Floats = field(default_factory=lambda: np.zeros(3))
    memory: dict[Any, tuple[Any, Any]] = field(default_factory=dict)

    @property
    def coupled(self) -> bool:
        return self.number > 0 and self.role != Role.ALONE

    @property
    def replicates(self) -> int:
        return self.fine.table.shape[1]

    @property
    def draws(self) -> int:
        return int(self.totals[_DRAWN])

    @property
    def dropped(self) -> int:
        return int(self.totals[_DROPPED]) * self.replicates

    @property
    def samples(self) -> int:
        return self.draws * self.replicates - self.dropped

    @property
    def steps(self) -> float:
        return self.draws * self.replicates * self.cost

    @property
    def seconds(self) -> float:
        return float(self.totals[_SECONDS])

    @_until_next_draw
    def mean(self) -> Floats:
        means = self.differences.mean
        return means[0] + (means - means[0]).mean(axis=0)

    @_until_next_draw
    def spread(self) -> Spread:
        return Spread.of(self.differences)

    @_until_next_draw
    def fine_spread(self) -> Spread:
        return Spread.of(self.fine) if self.coupled else self.spread

    @_until_next_draw
    def squared_error(self) -> Floats:
        """Of the mean."""
        if self.replicates == 1:
            return self.spread.variance / max(self.samples, 1)
        return ((self.differences.mean - self.mean) ** 2).sum(axis=0) / (self.replicates - 1) / self.replicates
