"""Moments that merge, so that ranks return a few numbers in place of their samples."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.kernels.sums import central_sums, merge_sums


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


@dataclass(frozen=True)
class ShapeMoments:
    """The count, the mean, and the central sums of orders 2 to 4, along the first axis of `table`."""

    table: Floats

    @classmethod
    def empty(cls, *shape: int) -> "ShapeMoments":
        return cls(np.zeros((5, *shape)))

    @classmethod
    def of(cls, samples: Floats) -> "ShapeMoments":
        """Over the last axis."""
        table = central_sums(np.ascontiguousarray(samples).reshape(math.prod(samples.shape[:-1]), samples.shape[-1]))
        return cls(table.reshape(5, *samples.shape[:-1]))

    def absorb(self, other: "ShapeMoments") -> None:
        """In place. It rounds, so callers merge in a fixed order."""
        merge_sums(self.table.reshape(5, -1), np.ascontiguousarray(other.table).reshape(5, -1))

    @property
    def count(self) -> Floats:
        return self.table[0]

    @property
    def mean(self) -> Floats:
        return self.table[1]

    @property
    def variance(self) -> Floats:
        return self.table[2] / np.maximum(self.count - 1, 1)

    @property
    def kurtosis(self) -> Floats:
        """Zero where nothing varies."""
        squares = np.where(self.table[2] > 0, self.table[2], 1)
        return self.count * (self.table[4] / squares) / squares
