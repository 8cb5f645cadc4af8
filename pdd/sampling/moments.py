"""Moments that merge, so that ranks return a few numbers in place of their samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.kernels.sums import central_sums, merge_sums

KERNELS = (central_sums, merge_sums)

# The rows of the table, in the order of those kernels and of the stored checkpoints.
_ROWS = 5
_COUNT, _MEAN, _SQUARES, _CUBES, _FOURTH_POWERS = range(_ROWS)


@dataclass(frozen=True)
class Moments:
    """The first four moments of an array of sets of samples.

    For each set the `table`, (5, ...), holds along its first axis the count n, the mean m, and the central sums
    S_k = sum (x - m)^k for k = 2, 3, 4. Central sums keep their accuracy when the mean is far larger than the spread.
    Merging rounds, so callers merge in a fixed order.
    """

    table: Floats

    @classmethod
    def empty(cls, *shape: int) -> "Moments":
        """Return the moments of an array of sets, of this shape, that have no samples yet."""
        return cls(np.zeros((_ROWS, *shape)))

    @classmethod
    def of(cls, samples: Floats, counts: Integers) -> "Moments":
        """Return the moments of consecutive sets of samples, whose sizes are `counts`.

        Samples of shape (n,) give moments of shape (sets,), and (quantities, n) give (sets, quantities).
        """
        table = central_sums(np.ascontiguousarray(np.atleast_2d(samples)), counts)
        return cls(table.reshape(_ROWS, len(counts), *samples.shape[:-1]))

    def __getitem__(self, index: Any) -> "Moments":
        """Select sets, as NumPy would from an array of them."""
        return Moments(self.table[(slice(None), *np.index_exp[index])])

    def absorb(self, other: "Moments", places: Integers | slice = slice(None)) -> None:
        """Add the samples of `other`, in place, to the sets at the distinct `places` along the first axis."""
        merged = np.ascontiguousarray(self.table[:, places])
        merge_sums(merged.reshape(_ROWS, -1), np.ascontiguousarray(other.table).reshape(_ROWS, -1))
        self.table[:, places] = merged

    @property
    def count(self) -> Integers:
        return self.table[_COUNT].astype(np.int64)

    @property
    def mean(self) -> Floats:
        return self.table[_MEAN]

    @property
    def squares(self) -> Floats:
        """S_2, the sum of the squared distances from the mean."""
        return self.table[_SQUARES]

    @property
    def variance(self) -> Floats:
        """The unbiased sample variance S_2 / (n - 1). It is zero for fewer than two samples."""
        return self.squares / np.maximum(self.count - 1, 1)

    @property
    def standard_error(self) -> Floats:
        """The standard error of the mean, sqrt(variance / n)."""
        return np.sqrt(self.variance / np.maximum(self.count, 1))

    @property
    def kurtosis(self) -> Floats:
        """n S_4 / S_2^2, which is 3 for a normal law. It is zero where nothing varies."""
        squares = np.where(self.squares > 0, self.squares, 1)
        return self.count * (self.table[_FOURTH_POWERS] / squares) / squares
