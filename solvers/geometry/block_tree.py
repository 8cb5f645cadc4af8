"""A fixed binary tree over the cells of a grid, made by halving blocks of cells across their longer side.

Ranks share out the subdomains in the order of this tree, and sums over subdomains follow it.

Each *cell* holds one subdomain. A *block* is a box of cells that is a node of the tree. A *rank* is an MPI process.
"""

import numpy as np

from solvers.arrays import Integers


class BlockTree:
    """The tree over the cells whose (n, d) indices are `places`, in a grid of the given `shape`.

    `order` lists the cells so that those of each block of the tree are consecutive. Any stretch of that list is then
    compact in space, with few cells on its border. `positions` is its inverse: the position of each cell in `order`.
    """

    def __init__(self, shape: tuple[int, ...], places: Integers) -> None:
        codes = np.zeros(len(places), dtype=int)
        for axis, axis_codes in enumerate(_codes_by_axis(shape)):
            codes += axis_codes[places[:, axis]]
        self.order: Integers = np.argsort(codes)
        self.positions: Integers = np.empty_like(self.order)
        self.positions[self.order] = np.arange(len(places))
        self._sorted_codes = codes[self.order]

    def __len__(self) -> int:
        return len(self.order)

    def middle(self, start: int, end: int) -> int:
        """Return the position at which the second half of a block starts.

        The block holds the positions from `start` up to, but without, `end`. It must have two cells or more.
        """
        first_code = int(self._sorted_codes[start])
        last_code = int(self._sorted_codes[end - 1])
        parting_bit = (first_code ^ last_code).bit_length() - 1
        least_in_second_half = (last_code >> parting_bit) << parting_bit
        return int(self._sorted_codes.searchsorted(least_in_second_half))


def _codes_by_axis(shape: tuple[int, ...]) -> list[Integers]:
    """Return, for each axis of a grid, what each index along it adds to the code of a cell.

    A cell's code is its path from the root. It has a bit for each halving, which is 1 for the upper half.
    """
    codes = [np.zeros(count, dtype=int) for count in shape]
    # Index i along an axis is now in the block that reaches from starts[axis][i] up to ends[axis][i].
    starts = [np.zeros(count, dtype=int) for count in shape]
    ends = [np.full(count, count) for count in shape]
    widths = np.array(shape)
    while widths.max() > 1:
        axis = int(widths.argmax())
        middles = (starts[axis] + ends[axis] + 1) // 2
        is_upper = np.arange(shape[axis]) >= middles
        codes = [2 * axis_codes for axis_codes in codes]
        codes[axis][is_upper] += 1
        starts[axis] = np.where(is_upper, middles, starts[axis])
        ends[axis] = np.where(is_upper, ends[axis], middles)
        widths[axis] = (widths[axis] + 1) // 2
    return codes
