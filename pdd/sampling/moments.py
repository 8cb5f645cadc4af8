"""Moments that merge, so that ranks return a few numbers in place of their samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.arrays import Floats, Integers


@dataclass(frozen=True)
class Moments:
    """For each of several quantities: the count, the mean, and the sum of squared deviations from the mean.

    Central sums keep their accuracy when the mean is far larger than the spread.
    """

    count: Integers
    mean: Floats
    squares: Floats

    @classmethod
    def empty(cls, *shape: int) -> "Moments":
        return cls(np.zeros(shape, dtype=np.int64), np.zeros(shape), np.zeros(shape))

    @classmethod
    def of_runs(cls, samples: Floats, counts: Integers) -> "Moments":
        """A row for each consecutive run of `counts` rows of samples. No count may be zero."""
        starts = np.cumsum(counts) - counts
        sums = np.add.reduceat(samples, starts)
        count = (counts * np.ones_like(sums, dtype=np.int64).T).T
        mean = sums / count
        return cls(count, mean, np.add.reduceat((samples - np.repeat(mean, counts, axis=0)) ** 2, starts))

    def __getitem__(self, index: Any) -> "Moments":
        return Moments(self.count[index], self.mean[index], self.squares[index])

    def __add__(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update. It rounds, so callers merge in a fixed order."""
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        return Moments(count, self.mean + share * gap, self.squares + other.squares + gap**2 * self.count * share)

    def merge_at(self, places: Integers, other: "Moments") -> None:
        """Merge `other` into the quantities at the distinct `places`."""
        merged = self[places] + other
        self.count[places], self.mean[places], self.squares[places] = merged.count, merged.mean, merged.squares

    @property
    def variance(self) -> Floats:
        return self.squares / np.maximum(self.count - 1, 1)

    @property
    def standard_error(self) -> Floats:
        return np.sqrt(self.variance / np.maximum(self.count, 1))
