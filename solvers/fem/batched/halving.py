"""Nested dissection of a mesh's elements, compiled: cut them in two, and each half again, until few are left.

The elements are kept in one order, in which every part is a *run* of consecutive positions. An unknown *straddles* a
cut if it belongs to elements on both sides. The rule is that of `dissection.dissect`, which takes too long in Python
for parts of a few small elements.
"""

import numpy as np

from solvers.arrays import Integers, Mask
from solvers.kernels.jit import inline, kernel

LEAF_ELEMENTS = 4  # a run of at most so many is cut no further; chosen by trial
_SMALLER_HALF = 0.35  # the least share of a run on either side of its cut; chosen by trial
_STACK_SIZE = 200  # the stack holds one run for each depth, and with that share 2^63 elements have a depth of 102

# The columns of the table of runs.
_START = 0  # the position of the run's first element
_END = 1  # one past the position of its last
_DEPTH = 2  # the number of cuts that made it
_PARENT = 3  # the row of the run that it was cut from, or -1


@inline
def _set_run(runs: Integers, row: int, start: int, end: int, depth: int, parent: int) -> None:
    runs[row, _START] = start
    runs[row, _END] = end
    runs[row, _DEPTH] = depth
    runs[row, _PARENT] = parent


@inline
def _find_spans(
    dofs: Integers, orders: Integers, axis: int, start: int, end: int, first: Integers, last: Integers
) -> None:
    """Set the `first` and the `last` position of each unknown's elements, within a run in its order along an axis."""
    for step in range(end - start):
        ascending = start + step
        descending = end - 1 - step
        for node in range(dofs.shape[1]):
            unknown = dofs[orders[axis, ascending], node]
            if unknown >= 0:
                last[unknown] = ascending
            unknown = dofs[orders[axis, descending], node]
            if unknown >= 0:
                first[unknown] = descending


@inline
def _best_cut(
    dofs: Integers, orders: Integers, start: int, end: int, first: Integers, last: Integers
) -> tuple[int, int]:
    """Return the axis and the position of the cut that the fewest unknowns straddle. The most even cut wins a tie.

    `first` and `last` are work arrays, with an entry for each unknown.
    """
    best_score = np.inf
    best_axis = 0
    best_cut = start
    for axis in range(len(orders)):
        _find_spans(dofs, orders, axis, start, end, first, last)
        straddling = 0
        for position in range(start, end):
            for node in range(dofs.shape[1]):
                unknown = dofs[orders[axis, position], node]
                if unknown < 0:
                    continue
                if first[unknown] == position:
                    straddling += 1
                if last[unknown] == position:
                    straddling -= 1
            cut = position + 1
            smaller_share = min(cut - start, end - cut) / (end - start)
            score = straddling - smaller_share
            if smaller_share >= _SMALLER_HALF and score < best_score:
                best_score = score
                best_axis = axis
                best_cut = cut
    return best_axis, best_cut


@inline
def _separate(orders: Integers, cut_axis: int, start: int, cut: int, end: int, is_low: Mask, spare: Integers) -> None:
    """Move the elements below a cut to the front of the run in every order, and keep each half sorted.

    `is_low` and `spare` are work arrays, with an entry for each element.
    """
    for position in range(start, end):
        is_low[orders[cut_axis, position]] = position < cut
    for axis in range(len(orders)):
        next_low = start
        next_high = cut
        for position in range(start, end):
            element = orders[axis, position]
            if is_low[element]:
                spare[next_low] = element
                next_low += 1
            else:
                spare[next_high] = element
                next_high += 1
        for position in range(start, end):
            orders[axis, position] = spare[position]


@kernel("i8[:, ::1](i8[:, ::1], i8[:, ::1], i8)")
def halve_elements(dofs: Integers, orders: Integers, unknown_count: int) -> Integers:
    """Return all runs, as rows of their start, end, depth and parent. Every parent comes before its children.

    `dofs` (elements, nodes) has the unknown at each node, or -1. `orders` (axes, elements) lists the elements sorted
    along each axis. It is rearranged in place, so that each run holds the same elements in every one of its rows.
    """
    element_count = len(dofs)
    runs = np.empty((2 * element_count, 4), np.int64)
    stack = np.empty((_STACK_SIZE, 4), np.int64)
    first = np.empty(unknown_count, np.int64)
    last = np.empty(unknown_count, np.int64)
    is_low = np.empty(element_count, np.bool_)
    spare = np.empty(element_count, np.int64)

    _set_run(stack, 0, 0, element_count, 0, -1)
    waiting = 1
    run_count = 0
    while waiting:
        waiting -= 1
        start = stack[waiting, _START]
        end = stack[waiting, _END]
        depth = stack[waiting, _DEPTH]
        run = run_count
        _set_run(runs, run, start, end, depth, stack[waiting, _PARENT])
        run_count += 1
        if end - start > LEAF_ELEMENTS:
            axis, cut = _best_cut(dofs, orders, start, end, first, last)
            _separate(orders, axis, start, cut, end, is_low, spare)
            _set_run(stack, waiting, start, cut, depth + 1, run)
            _set_run(stack, waiting + 1, cut, end, depth + 1, run)
            waiting += 2
    return runs[:run_count]
