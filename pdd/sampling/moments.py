"""Moments that merge, so that ranks return a few numbers in place of their samples."""

from dataclasses import dataclass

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
    def empty(cls, size: int) -> "Moments":
        return cls(np.zeros(size, dtype=np.int64), np.zeros(size), np.zeros(size))

    @classmethod
    def of_runs(cls, samples: Floats, counts: Integers) -> "Moments":
        """One quantity for each consecutive run of `counts` samples. No count may be zero."""
        starts = np.cumsum(counts) - counts
        mean = np.add.reduceat(samples, starts) / counts
        return cls(counts, mean, np.add.reduceat((samples - np.repeat(mean, counts)) ** 2, starts))

    def __add__(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update. It rounds, so callers merge in a fixed order."""
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        return Moments(count, self.mean + share * gap, self.squares + other.squares + gap**2 * self.count * share)

    def merge_at(self, places: Integers, other: "Moments") -> None:
        """Merge `other` into the quantities at the distinct `places`."""
        merged = Moments(self.count[places], self.mean[places], self.squares[places]) + other
        self.count[places], self.mean[places], self.squares[places] = merged.count, merged.mean, merged.squares

    @property
    def variance(self) -> Floats:
        return self.squares / np.maximum(self.count - 1, 1)

    @property
    def standard_error(self) -> Floats:
        return np.sqrt(self.variance / np.maximum(self.count, 1))
