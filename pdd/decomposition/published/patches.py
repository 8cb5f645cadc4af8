"""Which nodes walk on which patch, and the matrix H of where their walks end."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pdd.decomposition.published.decomposition import Decomposition
from pdd.sampling.moments import Moments
from solvers.arrays import Floats, Integers
from solvers.factors import factor
from solvers.geometry.partition import Patch
from solvers.walks.exits import PatchBoundary


@dataclass(frozen=True)
class Group:
    """The free nodes that walk on one patch, and their sums of Y psi_j so far."""

    patch: Patch
    nodes: Integers
    rim: PatchBoundary
    cardinal_sums: Floats


def group_nodes(decomposition: Decomposition) -> list[Group]:
    skeleton, partition = decomposition.skeleton, decomposition.partition
    if decomposition.setup.walks == "free":
        patches = {partition.whole: np.arange(len(decomposition.free))}
    else:
        patches = partition.patches_around(skeleton.points[decomposition.free])
    groups = []
    for patch, nodes in patches.items():
        rim = PatchBoundary.of(skeleton, partition, patch)
        groups.append(Group(patch, nodes, rim, np.zeros((len(nodes), len(rim.panels), rim.nodes), dtype=np.float32)))
    return groups


class ExitMatrix:
    """H between the free nodes, which have made `counts` walks each."""

    def __init__(self, decomposition: Decomposition, groups: list[Group], counts: Integers) -> None:
        skeleton = decomposition.skeleton
        rows = np.concatenate([np.repeat(each.nodes, each.cardinal_sums[0].size) for each in groups])
        columns = np.concatenate(
            [np.tile(skeleton.panel_nodes[each.rim.panels].ravel(), len(each.nodes)) for each in groups]
        )
        means = np.concatenate([each.cardinal_sums.ravel() for each in groups]) / counts[rows]
        self._matrix = sparse.csc_array((means, (rows, columns)), (len(counts), len(skeleton.keys)))[
            :, decomposition.free
        ]
        self._factors = factor(sparse.eye_array(len(counts), format="csc") - self._matrix)

    def solve(self, defects: Floats) -> Floats:
        """The change e in the nodal values, from (I - H) e = what the walks found less the values that they met."""
        return self._factors.solve(defects)

    def variances(self, change: Floats) -> Floats:
        """What H adds to a walk's variance: it sees the change at one point of the rim, not its mean over the rim."""
        return np.maximum(self._matrix @ change**2 - (self._matrix @ change) ** 2, 0)


def tallies(moments: Moments, steps: Integers, groups: list[Group]) -> list[Floats]:
    """The arrays that walks add to, for a checkpoint."""
    return [moments.table, steps, *(group.cardinal_sums for group in groups)]
