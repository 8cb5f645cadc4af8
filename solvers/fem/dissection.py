"""A multifrontal LU factorisation by nested dissection, for a matrix that is a sum of dense blocks.

The blocks are the elements of a subdomain, or the subdomains of the interface system. Unlike SuperLU it can stop
short of some unknowns, and leave their Schur complement as a dense matrix. It knows nothing of the dimension.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from solvers.arrays import Floats, Integers, Mask
from solvers.kernels.products import add_block

_LEAF_SIZE = 400  # the summed sizes of the blocks in a front that is cut no further
_SMALLER_HALF = 0.3  # the least share of the blocks on one side of a cut


@dataclass(frozen=True)
class Front:
    """A dense matrix on the unknowns `eliminated`, followed by the `remaining` ones.

    It is the sum of its `parts`, which are blocks or, numbered after those, the Schur complements of earlier fronts.
    `places` say where the rows of each part go.
    """

    parts: list[int]
    places: list[Integers]
    eliminated: Integers
    remaining: Integers


def dissect(
    blocks: Sequence[Integers] | Integers, centres: Floats, kept: Mask, leaf: float = _LEAF_SIZE
) -> list[Front]:
    """The fronts in the order of elimination. The last one's `remaining` unknowns are those `kept`, in order.

    Each of `blocks` lists its unknowns, with -1 for a row to leave out. They are halved by their `centres` (n, d).
    """
    sizes, fronts = np.array([len(each) for each in blocks]), list[Front]()
    # An unknown is eliminated in the first front that holds all of its blocks. The spare entry is for the -1.
    totals = np.bincount(np.concatenate(list(blocks)) + 1, minlength=len(kept) + 1)[1:] + kept
    places = np.full(len(kept) + 1, -1)

    first, last = np.zeros((2, len(kept) + 1), dtype=int)

    def halve(members: Integers) -> list[Integers]:
        """By a cut across one axis, near the middle, that the fewest unknowns straddle."""
        cuts, low = [], math.ceil(_SMALLER_HALF * len(members))
        for along in centres[members].T:
            order = members[np.argsort(along, kind="stable")]
            unknowns = (
                blocks[order].ravel() if isinstance(blocks, np.ndarray) else np.hstack([blocks[k] for k in order])
            )
            positions = np.repeat(np.arange(len(order)), sizes[order])
            first[unknowns[::-1]], last[unknowns] = positions[::-1], positions
            opened = (first[unknowns] == positions).astype(int) - (last[unknowns] == positions)
            straddling = np.cumsum(np.bincount(positions, opened))[low - 1 : len(order) - low]
            cuts.append((straddling.min(), np.split(order, [low + straddling.argmin()])))
        return min(cuts, key=lambda cut: cut[0])[1]

    def visit(members: Integers) -> tuple[int, Integers, Integers]:
        """Returns the part that these blocks merge into, its unknowns, and in how many of the blocks each is."""
        if len(members) == 1 or sizes[members].sum() <= leaf:
            parts, lists, weights = members.tolist(), [blocks[each] for each in members], None
        else:
            halves = [visit(each) for each in halve(members)]
            parts, lists = [half[0] for half in halves], [half[1] for half in halves]
            weights = np.concatenate([half[2] for half in halves])
        unknowns, which = np.unique(np.concatenate(lists), return_inverse=True)
        counts, unknowns = np.bincount(which, weights)[unknowns >= 0], unknowns[unknowns >= 0]
        done = counts == totals[unknowns]
        eliminated, remaining = unknowns[done], unknowns[~done]
        places[np.concatenate([eliminated, remaining])] = np.arange(len(unknowns))
        fronts.append(Front(parts, [places[each] for each in lists], eliminated, remaining))
        return len(blocks) + len(fronts) - 1, remaining, counts[~done]

    visit(np.arange(len(blocks)))
    return fronts


class FrontalFactors:
    """The factors of the sum of `blocks`, along the `fronts` that `dissect` gave. `schur` is what remains."""

    def __init__(self, fronts: list[Front], blocks: Sequence[Floats]) -> None:
        parts, self.singular = dict(enumerate(blocks)), False
        self._steps: list[tuple[Front, Floats, Integers, Floats, Floats]] = []
        for number, front in enumerate(fronts, len(blocks)):
            count = len(front.eliminated)
            matrix = np.zeros((count + len(front.remaining),) * 2)
            for part, places in zip(front.parts, front.places, strict=True):
                add_block(matrix, parts.pop(part), places)
            parts[number] = matrix[count:, count:]
            if count:
                # LAPACK reads our rows as columns, so this is the transposed elimination.
                lu, pivots, zero = dgetrf(matrix[:count, :count].T)
                self.singular |= zero > 0
                lower, upper = matrix[count:, :count].copy(), matrix[:count, count:].copy()
                if len(front.remaining):
                    lower = dgetrs(lu, pivots, lower.T, overwrite_b=True)[0].T
                    parts[number] = np.subtract(parts[number], update := lower @ upper, out=update)
                self._steps.append((front, lu, pivots, lower, upper))
        self.schur: Floats = parts.popitem()[1].copy()

    def forward(self, load: Floats) -> None:
        """Forward substitution, in place. The kept unknowns' entries become the load of their Schur complement."""
        for front, _, _, lower, _ in self._steps:
            load[front.remaining] -= lower @ load[front.eliminated]

    def backward(self, values: Floats) -> None:
        """Back-substitution, in place, of what `forward` left, once the kept unknowns' entries hold their values."""
        for front, lu, pivots, _, upper in reversed(self._steps):
            right = values[front.eliminated] - upper @ values[front.remaining]
            values[front.eliminated] = dgetrs(lu, pivots, right, trans=1)[0]
