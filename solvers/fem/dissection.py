"""A multifrontal LU factorisation by nested dissection, for a matrix that is a sum of dense *blocks*.

The blocks are the elements of a subdomain, or the subdomains of the interface system. They are halved again and again,
by their places in a space of any dimension. Going back up that tree, each *front* adds up what its two halves have
left, and eliminates the unknowns that no other block has.

Unlike SuperLU this can stop short of some *kept* unknowns, and leave their Schur complement as a dense matrix.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from solvers.arrays import Floats, Integers, Mask
from solvers.kernels.products import add_block


@dataclass(frozen=True)
class DissectionPolicy:
    """How the blocks are halved. Both values were chosen by trial, and affect only the speed and the rounding."""

    # Blocks whose sizes add up to no more than this form one front. Smaller fronts save arithmetic, but cost calls.
    leaf_size: int = 400
    # The least share of the blocks on either side of a cut. It leaves room to look for a short cut, in a shallow tree.
    smaller_half: float = 0.3


DISSECTION = DissectionPolicy()


@dataclass(frozen=True)
class Front:
    """The plan of one dense matrix, on the unknowns `eliminated` followed by the `remaining` ones.

    The matrix is the sum of its `parts`. With n blocks, part k < n is block k, and part n + k is the Schur complement
    that front k leaves. `places[j]` says which row of the front each row of `parts[j]` goes to, with -1 for none.
    """

    parts: list[int]
    places: list[Integers]
    eliminated: Integers
    remaining: Integers


def dissect(
    blocks: Sequence[Integers] | Integers, centres: Floats, kept: Mask, leaf: float = DISSECTION.leaf_size
) -> list[Front]:
    """Plan the elimination, and return the fronts in its order. The last one's `remaining` are the kept unknowns.

    Args:
        blocks: The unknown of each row of each block, or -1 for a row to leave out.
        centres: The place of each block, (blocks, dimension).
        kept: Whether each unknown is kept.
        leaf: Blocks whose sizes add up to no more than this are not halved.
    """
    dissection = _Dissection(blocks, centres, kept, leaf)
    dissection.merge(np.arange(len(blocks)))
    return dissection.fronts


class _Merged(NamedTuple):
    """The Schur complement that some blocks leave."""

    part: int  # its number among the parts
    unknowns: Integers
    block_counts: Floats  # how many of those blocks have each of the unknowns


class _Cut(NamedTuple):
    """A division of some blocks into two halves."""

    shared_unknowns: int  # how many are in both
    halves: list[Integers]


class _Dissection:
    """The recursion of `dissect`, which collects the `fronts`."""

    def __init__(self, blocks: Sequence[Integers] | Integers, centres: Floats, kept: Mask, leaf: float) -> None:
        self.fronts: list[Front] = []
        self._blocks = blocks
        self._centres = centres
        self._leaf = leaf
        self._sizes = np.array([len(block) for block in blocks])

        # An unknown is eliminated in the first front that holds all of its blocks. A kept one is said to have one
        # block more than it has, so that no front does.
        all_rows = np.concatenate(list(blocks))
        self._block_counts = np.bincount(all_rows + 1, minlength=len(kept) + 1)[1:]
        self._block_counts[kept] += 1

        # Work arrays with an entry for each unknown, and a spare one at the end for the index -1.
        self._places = np.full(len(kept) + 1, -1)
        self._first_block = np.zeros(len(kept) + 1, dtype=int)
        self._last_block = np.zeros(len(kept) + 1, dtype=int)

    def merge(self, members: Integers) -> _Merged:
        """Add the fronts that merge the blocks numbered `members`, and return what the last of them leaves."""
        if len(members) == 1 or self._sizes[members].sum() <= self._leaf:
            parts = members.tolist()
            rows_of_parts = [self._blocks[member] for member in members]
            blocks_per_row = None  # one each
        else:
            cuts = [self._best_cut(members, coordinates) for coordinates in self._centres[members].T]
            best = min(cuts, key=lambda cut: cut.shared_unknowns)
            halves = [self.merge(half) for half in best.halves]
            parts = [half.part for half in halves]
            rows_of_parts = [half.unknowns for half in halves]
            blocks_per_row = np.concatenate([half.block_counts for half in halves])

        unknowns, unknown_of_row = np.unique(np.concatenate(rows_of_parts), return_inverse=True)
        is_unknown = unknowns >= 0
        block_counts = np.bincount(unknown_of_row, blocks_per_row)[is_unknown]
        unknowns = unknowns[is_unknown]

        is_complete = block_counts == self._block_counts[unknowns]
        eliminated = unknowns[is_complete]
        remaining = unknowns[~is_complete]
        self._places[np.concatenate([eliminated, remaining])] = np.arange(len(unknowns))
        places = [self._places[rows] for rows in rows_of_parts]
        part = len(self._blocks) + len(self.fronts)
        self.fronts.append(Front(parts, places, eliminated, remaining))
        return _Merged(part, remaining, block_counts[~is_complete])

    def _best_cut(self, members: Integers, coordinates: Floats) -> _Cut:
        """Sort these blocks by their `coordinates`, and cut near the middle where the fewest unknowns are shared."""
        ordered = members[np.argsort(coordinates, kind="stable")]
        if isinstance(self._blocks, np.ndarray):
            unknowns = self._blocks[ordered].ravel()
        else:
            unknowns = np.hstack([self._blocks[member] for member in ordered])
        positions = np.repeat(np.arange(len(ordered)), self._sizes[ordered])  # of each row's block

        # An unknown is shared by the cuts between its first block and its last. Where an index repeats, NumPy keeps
        # the last value assigned.
        self._first_block[unknowns[::-1]] = positions[::-1]
        self._last_block[unknowns] = positions
        begun = np.bincount(positions[self._first_block[unknowns] == positions], minlength=len(ordered))
        ended = np.bincount(positions[self._last_block[unknowns] == positions], minlength=len(ordered))
        shared_after_block = np.cumsum(begun - ended)

        fewest_blocks = math.ceil(DISSECTION.smaller_half * len(members))
        allowed = shared_after_block[fewest_blocks - 1 : len(ordered) - fewest_blocks]
        return _Cut(allowed.min(), np.split(ordered, [fewest_blocks + allowed.argmin()]))


class _Elimination(NamedTuple):
    """The factors of one front, whose matrix A has the rows e that are eliminated, and the remaining rows r."""

    front: Front
    lu: Floats  # LAPACK's factors of the transpose of A_ee, as it reads our rows as columns
    pivots: Integers
    lower: Floats  # A_re A_ee^-1
    upper: Floats  # A_er


class FrontalFactors:
    """The factors of the sum of the dense `blocks`, along the `fronts` that `dissect` planned for them.

    `schur` is the Schur complement on the kept unknowns, in their order. `singular` says whether a pivot was zero.
    """

    def __init__(self, fronts: list[Front], blocks: Sequence[Floats]) -> None:
        self.singular = False
        self._eliminations: list[_Elimination] = []
        unmerged = dict(enumerate(blocks))
        for number, front in enumerate(fronts, start=len(blocks)):
            size = len(front.eliminated) + len(front.remaining)
            matrix = np.zeros((size, size))
            for part, places in zip(front.parts, front.places, strict=True):
                add_block(matrix, unmerged.pop(part), places)
            unmerged[number] = self._eliminate(front, matrix)
        _, last_part = unmerged.popitem()
        self.schur: Floats = last_part.copy()

    def _eliminate(self, front: Front, matrix: Floats) -> Floats:
        """Store the factors of this `front`, and return the Schur complement A_rr - A_re A_ee^-1 A_er of its matrix."""
        count = len(front.eliminated)
        if not count:
            return matrix
        lu, pivots, first_zero_pivot = dgetrf(matrix[:count, :count].T)
        if first_zero_pivot > 0:
            self.singular = True
        lower = matrix[count:, :count].copy()
        upper = matrix[:count, count:].copy()
        schur = matrix[count:, count:]
        if len(front.remaining):
            lower = dgetrs(lu, pivots, lower.T, overwrite_b=True)[0].T
            update = lower @ upper
            schur = np.subtract(schur, update, out=update)
        self._eliminations.append(_Elimination(front, lu, pivots, lower, upper))
        return schur

    def forward(self, load: Floats) -> None:
        """Substitute forward, in place. The kept unknowns' entries of `load` become the load that goes with `schur`."""
        for step in self._eliminations:
            load[step.front.remaining] -= step.lower @ load[step.front.eliminated]

    def backward(self, values: Floats) -> None:
        """Substitute backward, in place, which turns `values` into the solution.

        They must be what `forward` left, but with the solution already in the entries of the kept unknowns.
        """
        for step in reversed(self._eliminations):
            right_side = values[step.front.eliminated] - step.upper @ values[step.front.remaining]
            values[step.front.eliminated] = dgetrs(step.lu, step.pivots, right_side, trans=1)[0]
