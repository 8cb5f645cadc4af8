"""Which nodes walk on which patch, and the matrix H of where their walks end.

A *patch* is a block of 2 x 2 subdomains, or all of them if the walks go on to the boundary. Its *rim* is the
interfaces on its edge. A walk of the weight Y that ends at a point X of the rim scores the interpolant of the nodal
values there. So the mean score of node i depends on the value of node j through H_ij = E[Y psi_j(X)], where psi_j is
the cardinal function of node j.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pdd.decomposition.published.decomposition import Decomposition
from solvers.arrays import Floats, Integers
from solvers.factors import factor
from solvers.geometry.partition import Patch
from solvers.walks.exits import PatchBoundary


@dataclass(frozen=True)
class Group:
    """The nodes whose walks stay in one patch.

    Attributes:
        nodes: Their places among the free nodes.
        cardinal_sums: The sums of Y psi_j over their walks so far, (nodes, panels of the rim, nodes of a panel).
    """

    patch: Patch
    nodes: Integers
    rim: PatchBoundary
    cardinal_sums: Floats


def group_nodes(decomposition: Decomposition) -> list[Group]:
    """Group the free nodes by their patches, with no walks made yet."""
    partition = decomposition.partition
    if decomposition.setup.walks == "free":
        patches = {partition.whole: np.arange(len(decomposition.free))}
    else:
        patches = partition.patches_around(decomposition.free_points)
    groups = []
    for patch, nodes in patches.items():
        rim = PatchBoundary.of(decomposition.skeleton, partition, patch)
        cardinal_sums = np.zeros((len(nodes), len(rim.panels), rim.nodes), dtype=np.float32)
        groups.append(Group(patch, nodes, rim, cardinal_sums))
    return groups


class ExitMatrix:
    """H between the free nodes, and the factors of I - H, from `groups` whose nodes have made `counts` walks each."""

    def __init__(self, decomposition: Decomposition, groups: list[Group], counts: Integers) -> None:
        skeleton = decomposition.skeleton
        rows_by_group = []
        columns_by_group = []
        for group in groups:
            rim_nodes = skeleton.panel_nodes[group.rim.panels].ravel()
            rows_by_group.append(np.repeat(group.nodes, len(rim_nodes)))
            columns_by_group.append(np.tile(rim_nodes, len(group.nodes)))
        rows = np.concatenate(rows_by_group)
        columns = np.concatenate(columns_by_group)
        means = np.concatenate([group.cardinal_sums.ravel() for group in groups]) / counts[rows]
        to_all_nodes = sparse.csc_array((means, (rows, columns)), shape=(len(counts), len(skeleton.points)))
        self._matrix = to_all_nodes[:, decomposition.free]
        self._factors = factor(sparse.eye_array(len(counts), format="csc") - self._matrix)

    def solve(self, defects: Floats) -> Floats:
        """Return the change e in the nodal values, from (I - H) e = `defects`.

        A node's defect is the mean score of its walks, less the value that it had while they were made.
        """
        return self._factors.solve(defects)

    def variances(self, change: Floats) -> Floats:
        """Return the variance H e^2 - (H e)^2 that a `change` e adds to one walk from each node.

        It arises as a walk sees the change at one point of the rim, and not its mean over the rim.
        """
        return np.maximum(self._matrix @ change**2 - (self._matrix @ change) ** 2, 0)
