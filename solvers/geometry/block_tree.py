"""A fixed binary tree over the cells of a grid, by halving blocks across their longer side."""

import numpy as np

from solvers.arrays import Integers


class BlockTree:
    """For the cells at these `places` (n, d) of a grid of this `shape`.

    `order` lists them so that each block of the tree is a run, and `positions` says where each is in that. So any run
    is compact too, with few cells on its border.
    """

    def __init__(self, shape: tuple[int, ...], places: Integers) -> None:
        along = [np.arange(count) for count in shape]
        low, high = [0 * each for each in along], [np.full(count, count) for count in shape]
        codes, widths = [0 * each for each in along], np.array(shape)
        while widths.max() > 1:  # each halving adds a bit to the cells' codes
            axis = int(widths.argmax())
            middle, codes = (low[axis] + high[axis] + 1) // 2, [2 * each for each in codes]
            upper = along[axis] >= middle
            codes[axis] += upper
            low[axis], high[axis] = np.where(upper, middle, low[axis]), np.where(upper, high[axis], middle)
            widths[axis] = (widths[axis] + 1) // 2
        found = sum(each[column] for each, column in zip(codes, places.T, strict=True))
        self.order: Integers = np.argsort(found)
        self._codes = np.asarray(found)[self.order]
        self.positions: Integers = np.empty_like(self.order)
        self.positions[self.order] = np.arange(len(places))

    def __len__(self) -> int:
        return len(self.order)

    def middle(self, start: int, end: int) -> int:
        """Where the second half of a block starts. The block is this run of two or more positions."""
        first, last = int(self._codes[start]), int(self._codes[end - 1])
        bit = (first ^ last).bit_length() - 1
        return int(self._codes.searchsorted(last >> bit << bit))
