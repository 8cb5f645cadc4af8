"""The plan of a multifrontal elimination on one mesh, as flat tables for compiled code.

Nested dissection gives a tree of runs of elements; see halving.py. Each run has a *front*: a dense matrix on those
unknowns of its elements that its children have not eliminated. Its *pivots* are the unknowns that no element outside
the run has. It eliminates them, and adds what is left to its parent's front.

A front is stored by rows, with its load as one more column. Each entry holds QUAD samples side by side.

QUAD is the number of samples that are solved together, and WIDTH the number of lanes in a vector register.
"""

from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.batched.halving import LEAF_ELEMENTS, halve_elements
from solvers.kernels.lanes import QUAD, WIDTH

BLOCK = WIDTH // QUAD  # the entries of a row that fill the vector lanes

# The columns of the table of fronts.
FIRST = 0  # the position in `elements` of a leaf's first element
LAST = 1  # one past the position of its last; it equals FIRST if the front is no leaf
START = 2  # where the front's list begins in `unknowns` and in `places`
SIZE = 3  # the number of its unknowns
PIVOTS = 4  # the number of its pivots
COLUMNS = 5  # the entries in a stored row: SIZE + 1, rounded up to whole blocks
WORK = 6  # where it is assembled, in the work array
KEPT = 7  # where its pivots' rows are kept, in the array of the factor U
PARENT = 8  # the row of its parent


class Fronts(NamedTuple):
    """The fronts, each with a row in the `table`, where children come before their parents.

    `unknowns` lists those of each front in turn, the pivots first. For each that is no pivot, `places` has its index in
    the parent's list. `elements` lists those of each leaf, and `element_places` (elements, nodes) has the index of each
    of their nodes in the leaf's list, or -1 where the value is given.
    """

    table: Integers
    unknowns: Integers
    places: Integers
    elements: Integers
    element_places: Integers

    @classmethod
    def of(cls, dofs: Integers, centres: Floats) -> "Fronts":
        """Plan for elements with these `centres` (n, 2). `dofs` (n, nodes) has the unknown at each node, or -1."""
        unknown_count = int(dofs.max()) + 1
        tree = _Tree.of(dofs, centres, unknown_count)
        dofs = dofs[tree.elements]
        front_count = len(tree.starts)
        eliminating_fronts = tree.lowest_with_all_elements(dofs, unknown_count)

        # An unknown's turn is its place in the order of elimination.
        unknowns_by_turn = np.argsort(eliminating_fronts, kind="stable")
        turns = np.append(np.argsort(unknowns_by_turn), -1)[dofs]

        # An unknown in a front has the key front * base + turn, so sorted keys list each front's pivots first.
        base = max(unknown_count, 1)
        node_keys = np.where(turns >= 0, tree.leaves[:, None] * base + turns, -1)
        keys = _keys_of_all_fronts(tree, node_keys, base, eliminating_fronts[unknowns_by_turn])
        key_fronts, key_turns = np.divmod(keys, base)
        list_starts = keys.searchsorted(np.arange(front_count + 1) * base)
        key_parents = tree.parents[key_fronts]
        return cls(
            table=_table(tree, list_starts, pivots=np.bincount(eliminating_fronts, minlength=front_count)),
            unknowns=unknowns_by_turn[key_turns],
            places=keys.searchsorted(key_parents * base + key_turns) - list_starts[key_parents],
            elements=tree.elements,
            element_places=np.where(turns >= 0, keys.searchsorted(node_keys) - list_starts[tree.leaves, None], -1),
        )

    def work_size(self) -> int:
        """Return the length of the array in which the fronts are assembled."""
        return int((self.table[:, WORK] + self.table[:, SIZE] * self.table[:, COLUMNS] * QUAD).max())

    def kept_size(self) -> int:
        """Return the length of the array in which the pivots' rows are kept."""
        return int((self.table[:, KEPT] + self.table[:, PIVOTS] * self.table[:, COLUMNS] * QUAD).max())


class _Tree(NamedTuple):
    """The tree of runs, with children before their parents. The root's parent is one past the last run."""

    elements: Integers  # the element at each position
    leaves: Integers  # the leaf that holds each position
    starts: Integers  # each run's first position
    ends: Integers  # one past each run's last position
    depths: Integers
    parents: Integers

    @classmethod
    def of(cls, dofs: Integers, centres: Floats, unknown_count: int) -> "_Tree":
        orders = np.ascontiguousarray(np.argsort(centres.T, kind="stable"))
        runs = halve_elements(np.ascontiguousarray(dofs), orders, unknown_count)
        starts, ends, depths, parents = runs[::-1].T
        lengths = ends - starts
        leaves = np.flatnonzero(lengths <= LEAF_ELEMENTS)
        return cls(
            elements=orders[0],
            leaves=np.repeat(leaves, lengths[leaves]),
            starts=starts,
            ends=ends,
            depths=depths,
            parents=len(runs) - 1 - parents,
        )

    def lowest_with_all_elements(self, dofs: Integers, unknown_count: int) -> Integers:
        """Return for each unknown the lowest run that has all of its elements. `dofs` has a row for each position."""
        positions = np.repeat(np.arange(len(dofs)), dofs.shape[1])
        # The last assignment to an entry stands. The given nodes, with -1, go to a spare entry at the end.
        first_positions = np.zeros(unknown_count + 1, dtype=int)
        last_positions = np.zeros(unknown_count + 1, dtype=int)
        first_positions[dofs.ravel()[::-1]] = positions[::-1]
        last_positions[dofs.ravel()] = positions

        runs = self.leaves[first_positions[:-1]]
        climbing = np.arange(unknown_count)
        while len(climbing):
            climbing = climbing[self.ends[runs[climbing]] <= last_positions[climbing]]
            runs[climbing] = self.parents[runs[climbing]]
        return runs


def _keys_of_all_fronts(tree: _Tree, node_keys: Integers, base: int, fronts_by_turn: Integers) -> Integers:
    """Return the sorted keys of the unknowns in all fronts, by passing those of the leaves up the tree.

    `node_keys` (positions, nodes) has each node's key in its leaf, or -1. `fronts_by_turn` has the front that
    eliminates the unknown with each turn.
    """
    leaf_depths = tree.depths[tree.leaves]
    keys_by_depth = []
    from_children = np.empty(0, int)
    for depth in range(tree.depths.max(), -1, -1):
        from_elements = node_keys[leaf_depths == depth]
        keys = _distinct(np.concatenate([from_children, from_elements[from_elements >= 0]]))
        keys_by_depth.append(keys)
        fronts, turns = np.divmod(keys, base)
        is_left = fronts_by_turn[turns] != fronts
        from_children = (tree.parents[fronts] * base + turns)[is_left]
    return np.sort(np.concatenate(keys_by_depth))


def _distinct(keys: Integers) -> Integers:
    """Return the distinct keys, sorted. None may be negative."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


def _table(tree: _Tree, list_starts: Integers, pivots: Integers) -> Integers:
    """Return the table of fronts. `list_starts` has where each one's list of unknowns begins, and then their end."""
    sizes = np.diff(list_starts)
    columns = (sizes // BLOCK + 1) * BLOCK
    # Just one front at each depth is being assembled at any time, so they all use the same part of the work array.
    work_by_depth = np.zeros(tree.depths.max() + 1, dtype=int)
    np.maximum.at(work_by_depth, tree.depths, sizes * columns * QUAD)
    is_leaf = tree.ends - tree.starts <= LEAF_ELEMENTS

    table = np.empty((len(sizes), PARENT + 1), dtype=np.int64)
    table[:, FIRST] = tree.starts
    table[:, LAST] = np.where(is_leaf, tree.ends, tree.starts)
    table[:, START] = list_starts[:-1]
    table[:, SIZE] = sizes
    table[:, PIVOTS] = pivots
    table[:, COLUMNS] = columns
    table[:, WORK] = _offsets(work_by_depth)[tree.depths]
    table[:, KEPT] = _offsets(pivots * columns * QUAD)
    table[:, PARENT] = tree.parents
    return table


def _offsets(lengths: Integers) -> Integers:
    """Return where each of some pieces with these lengths begins, if they are laid end to end."""
    return np.cumsum(lengths) - lengths
