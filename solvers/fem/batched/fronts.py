"""The order of elimination on one mesh, by nested dissection, as flat tables for compiled code.

It follows the rule of `dissection.dissect`, which takes too long in Python for fronts of a few small elements.
"""

from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.kernels.jit import kernel
from solvers.kernels.lanes import QUAD, WIDTH

_LEAF = 4  # elements in a front that is cut no further
_SMALLER_HALF = 0.35  # the least share of the elements on one side of a cut
_DEEPEST = 200
# The columns of the table of fronts. Each has its run of the elements, and of the `unknowns`; its sizes; where it is
# assembled, and where its pivot rows are kept; and its parent.
FIRST, LAST, START, SIZE, PIVOTS, COLUMNS, WORK, KEPT, PARENT = range(9)


class Fronts(NamedTuple):
    """Children come before their parents in the `table`. Each front lists its `unknowns`, the pivots first, and the
    `places` of those in its parent. `element_places` are those of the nodes of the `elements` in their leaves, or -1.

    A front is stored by rows, with its load as one more column, and with QUAD samples side by side in each entry.
    """

    table: Integers
    unknowns: Integers
    places: Integers
    elements: Integers
    element_places: Integers

    @classmethod
    def of(cls, dofs: Integers, centres: Floats) -> "Fronts":
        """For elements with these `centres` (n, 2), whose `dofs` (n, nodes) are -1 where the value is given."""
        count, orders = int(dofs.max()) + 1, np.ascontiguousarray(np.argsort(centres.T, kind="stable"))
        first, last, depths, parents = halve_elements(np.ascontiguousarray(dofs), orders, count)[::-1].T
        parents, dofs = len(parents) - 1 - parents, dofs[orders[0]]
        leaves = np.flatnonzero(last - first <= _LEAF)
        leaf_of = np.repeat(leaves, (last - first)[leaves])
        owners = _owners(dofs, count, leaf_of, last, parents)
        by_turn = np.argsort(owners, kind="stable")
        turns = np.append(np.argsort(by_turn), -1)[dofs]

        # An entry of a front is coded as front * base + turn, so that sorted codes list each front's pivots first.
        base = max(count, 1)
        in_leaves, found, rising = leaf_of[:, None] * base + turns, [], np.empty(0, int)
        for depth in range(depths.max(), -1, -1):
            own = in_leaves[depths[leaf_of] == depth][turns[depths[leaf_of] == depth] >= 0]
            found.append(_distinct(np.concatenate([rising, own])))
            fronts, turn = np.divmod(found[-1], base)
            rising = (parents[fronts] * base + turn)[owners[by_turn[turn]] != fronts]
        codes = np.sort(np.concatenate(found))
        (fronts, turn), starts = np.divmod(codes, base), codes.searchsorted(np.arange(len(first) + 2) * base)
        places = codes.searchsorted(parents[fronts] * base + turn) - starts[parents[fronts]]
        element_places = np.where(turns >= 0, codes.searchsorted(in_leaves) - starts[leaf_of, None], -1)

        sizes, pivots = np.diff(starts[:-1]), np.bincount(owners, minlength=len(first))
        columns = (sizes // (WIDTH // QUAD) + 1) * (WIDTH // QUAD)
        room = np.zeros(depths.max() + 1, dtype=int)  # the fronts at one depth are assembled in the same place
        np.maximum.at(room, depths, sizes * columns * QUAD)
        work, kept = (np.cumsum(each) - each for each in (room, pivots * columns * QUAD))
        last = np.where(last - first <= _LEAF, last, first)
        table = np.column_stack([first, last, starts[:-2], sizes, pivots, columns, work[depths], kept, parents])
        return cls(table, by_turn[turn], places, orders[0], element_places)

    def room(self, place: int, rows: int) -> int:
        """The numbers that all fronts take, if each has so many `rows` from its `place`. Both name columns."""
        return int((self.table[:, place] + self.table[:, rows] * self.table[:, COLUMNS] * QUAD).max())


def _distinct(codes: Integers) -> Integers:
    codes = np.sort(codes)
    return codes[np.diff(codes, prepend=-1) > 0]


def _owners(dofs: Integers, count: int, leaf_of: Integers, ends: Integers, parents: Integers) -> Integers:
    """For each unknown, the lowest front that has all of its elements."""
    positions, (first, last) = np.repeat(np.arange(len(dofs)), dofs.shape[1]), np.zeros((2, count + 1), dtype=int)
    first[dofs.ravel()[::-1]], last[dofs.ravel()] = positions[::-1], positions
    owners, waiting = leaf_of[first[:-1]], np.arange(count)
    while len(waiting := waiting[ends[owners[waiting]] <= last[waiting]]):
        owners[waiting] = parents[owners[waiting]]
    return owners


@kernel("i8[:, ::1](i8[:, ::1], i8[:, ::1], i8)")
def halve_elements(dofs: Integers, orders: Integers, count: int) -> Integers:
    """Cut each run of elements across the axis, and at the place, that the fewest of `count` unknowns straddle.

    `orders` (axes, elements) are sorted along each axis, and stay so within each run. Returns the first and the end of
    each run, its depth and its parent, with every parent before its children.
    """
    total = len(dofs)
    runs, stack = np.empty((2 * total, 4), np.int64), np.empty((_DEEPEST, 4), np.int64)
    first, last = np.empty(count, np.int64), np.empty(count, np.int64)
    side, spare = np.empty(total, np.bool_), np.empty(total, np.int64)
    stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3], top, found = 0, total, 0, -1, 1, 0
    while top:
        top -= 1
        start, end, depth = stack[top, 0], stack[top, 1], stack[top, 2]
        runs[found, 0], runs[found, 1], runs[found, 2], runs[found, 3] = start, end, depth, stack[top, 3]
        found += 1
        if end - start <= _LEAF:
            continue
        best, cut, chosen = np.inf, start, 0
        for axis in range(len(orders)):
            for step in range(end - start):
                for node in range(dofs.shape[1]):
                    late = dofs[orders[axis, start + step], node]
                    if late >= 0:
                        last[late] = start + step
                    early = dofs[orders[axis, end - 1 - step], node]
                    if early >= 0:
                        first[early] = end - 1 - step
            straddling = 0
            for position in range(start, end):
                for node in range(dofs.shape[1]):
                    dof = dofs[orders[axis, position], node]
                    if dof >= 0:
                        straddling += int(first[dof] == position) - int(last[dof] == position)
                share = min(position + 1 - start, end - position - 1) / (end - start)
                if share >= _SMALLER_HALF and straddling - share < best:
                    best, cut, chosen = straddling - share, position + 1, axis
        for position in range(start, end):
            side[orders[chosen, position]] = position < cut
        for axis in range(len(orders)):
            left, right = start, cut
            for position in range(start, end):
                element = orders[axis, position]
                spare[left if side[element] else right] = element
                left, right = left + int(side[element]), right + 1 - int(side[element])
            for position in range(start, end):
                orders[axis, position] = spare[position]
        for half in range(2):
            stack[top, 0], stack[top, 1] = cut if half else start, end if half else cut
            stack[top, 2], stack[top, 3], top = depth + 1, found - 1, top + 1
    return runs[:found]
