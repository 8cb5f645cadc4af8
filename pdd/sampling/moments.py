"""Moments that merge, so that ranks return a few numbers in place of their samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.kernels.sums import central_sums, merge_sums

KERNELS = (central_sums, merge_sums)


@dataclass(frozen=True)
class Moments:
    """The count, the mean, and the central sums of orders 2 to 4, along the first axis of `table`.

    Central sums keep their accuracy when the mean is far larger than the spread. Merging rounds, so callers merge in a
    fixed order.
    """

    table: Floats

    @classmethod
    def empty(cls, *shape: int) -> "Moments":
        return cls(np.zeros((5, *shape)))

    @classmethod
    def of(cls, samples: Floats, counts: Integers) -> "Moments":
        """Of each run of `counts` samples: (runs,) from (n,), or (runs, quantities) from (quantities, n)."""
        table = central_sums(np.ascontiguousarray(np.atleast_2d(samples)), counts)
        return cls(table.reshape(5, len(counts), *samples.shape[:-1]))

    def __getitem__(self, index: Any) -> "Moments":
        return Moments(self.table[(slice(None), *np.index_exp[index])])

    def absorb(self, other: "Moments", places: Integers | slice = slice(None)) -> None:
        """Merge `other` into the rows at the distinct `places`."""
        merged = np.ascontiguousarray(self.table[:, places])
        merge_sums(merged.reshape(5, -1), np.ascontiguousarray(other.table).reshape(5, -1))
        self.table[:, places] = merged

    @property
    def count(self) -> Integers:
        return self.table[0].astype(np.int64)

    @property
    def mean(self) -> Floats:
        return self.table[1]

    @property
    def squares(self) -> Floats:
        return self.table[2]

    @property
    def variance(self) -> Floats:
        return self.squares / np.maximum(self.count - 1, 1)

    @property
    def standard_error(self) -> Floats:
        return np.sqrt(self.variance / np.maximum(self.count, 1))

    @property
    def kurtosis(self) -> Floats:
        """Zero where nothing varies."""
        squares = np.where(self.squares > 0, self.squares, 1)
        return self.count * (self.table[4] / squares) / squares
