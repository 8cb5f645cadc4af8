"""The system (I - H) e = b on the coarse nodes, from which the plane's walks start. H is the exit law of their patches.

Row i of H has the weights with which the walks from node i end at the nodes on the rim of its patch.

With many subdomains the system is *lumped*, as the top of the tree would else outlast all other work. It then has one
unknown for each patch: (I - R H P) c = R b, where P gives a patch's value to its nodes and R takes their mean. Then
e = b + H P c. That is exact but for what b varies by within the patches that a walk ends on, and the rounds mend that.

- A *patch* is the block of 2 x 2 subdomains round a node, within which that node's random walks stay.
- A rank's *own* subdomains are those that it solves. Its *known* ones are those and their neighbours.
- A subdomain's *position* is its place in the fixed order of the *tree*, which halves the subdomains repeatedly.
- A node's *key* is a number that names it alike on every rank.
- The *coarse nodes* are a few points on each *panel*, which is a stretch of an interface with one interpolant.
- e is the error of u at those nodes. b is what the residual inside a node's patch contributes to that error.
- A patch's first subdomain is its *host*, whose rank makes the patch's walks.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from pdd.decomposition.rounds.system import CoarseCorrection
from pdd.decomposition.rounds.tree_solve import Cuts, MatrixBlock, TreeSolve
from pdd.sampling.ownership import Halo
from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.partition import Partition, Patch
from solvers.interfaces.skeleton import Skeleton
from solvers.walks.patches import PatchWalks

# These three were chosen by trial. A lumped system has tiny blocks, so its tree has fewer and larger branches.
_MOST_UNLUMPED = 1000  # subdomains
_CUTS = Cuts(leaf=16, dissected=False, halvings=1)
_LUMPED_CUTS = Cuts(leaf=64, dissected=False, halvings=2)
_ON_RIM = 1e-6  # of a subdomain's side: a node this near to a patch lies on it


class ExitSystem:
    """The factors of I - H. Every rank must construct this, and solve with it, at the same time.

    Args:
        halo: The rank's own and known subdomains.
        partition: All the subdomains.
        coarse: The panels round the known subdomains, with the nodes of the walks.
        free: Whether each of those nodes is an unknown.
        walks: Those of the patches that the rank hosts, in the order of their hosts.
        confined: Whether the walks stop at the rims of their patches. If not, they may end anywhere.

    Attributes:
        singular: Whether this rank has found the system to be singular, as no walk lost any weight.
    """

    def __init__(
        self,
        halo: Halo,
        partition: Partition,
        coarse: Skeleton,
        free: Mask,
        walks: Mapping[Patch, PatchWalks],
        confined: bool,
    ) -> None:
        self._coarse_keys = coarse.keys
        self._key_order = np.argsort(coarse.keys)
        lumped = confined and len(partition) > _MOST_UNLUMPED
        patch_corners = partition.patch_corners(coarse.points)
        keys = np.ravel_multi_index(tuple(patch_corners.T), partition.shape) if lumped else coarse.keys
        if confined:
            reach = _reach(partition, patch_corners, None if lumped else coarse.points)
        else:
            reach = np.array([[0], [len(partition) - 1]])
        reach = np.where(free, reach, -1)

        # The tree's vectors have an entry for each key of each own block: the patch's unknowns, and then its rim.
        blocks: list[list[MatrixBlock]] = [[] for _ in halo.own]
        hosts = []  # for each start of a walk: its host's place among the own subdomains,
        entries: list[int] = []  # its entry in those vectors,
        shares = []  # and its weight in that entry
        laws = [np.empty(0)]
        law_columns = [np.empty(0, int)]
        law_lengths = [0]
        size = 0
        for patch, patch_walks in walks.items():
            starts = self._numbers(patch_walks.keys)
            rim = self._numbers(patch_walks.exit_keys)
            law = patch_walks.exits[:, free[rim]]
            unknowns = starts[:1] if lumped else starts
            nodes = np.concatenate([unknowns, rim[free[rim]]])
            rows = law.mean(axis=0, keepdims=True) if lumped else law
            matrix = np.hstack([np.eye(len(unknowns)), -rows])
            host = partition.tree.positions[partition.members(patch)[0]] - halo.first
            blocks[host].append(MatrixBlock(keys[nodes], reach[:, nodes], matrix, coarse.points[starts[0]]))
            hosts += [host] * len(starts)
            entries += [size] * len(starts) if lumped else range(size, size + len(starts))
            shares += [len(unknowns) / len(starts)] * len(starts)
            laws.append(law.ravel())
            law_columns.append(np.tile(size + np.arange(len(unknowns), len(nodes)), len(starts)))
            law_lengths += [law.shape[1]] * len(starts)
            size += len(nodes)

        self._hosts = np.array(hosts, dtype=int)
        self._entries = np.array(entries, dtype=int)
        self._shares = np.array(shares)
        law_arrays = (np.concatenate(laws), np.concatenate(law_columns), np.cumsum(law_lengths))
        self._law = sparse.csr_array(law_arrays, shape=(len(hosts), size))
        self._starts_hosted = np.bincount(self._hosts, minlength=len(halo.own))
        self._solve = TreeSolve(halo, partition.tree, blocks, _LUMPED_CUTS if lumped else _CUTS)
        self.singular = self._solve.singular
        self._exchange = halo.channel(self._starts_hosted)
        own_keys = np.concatenate([np.empty(0, np.int64), *(patch_walks.keys for patch_walks in walks.values())])
        self._known_starts = self._numbers(self._exchange(own_keys))

    def solve(self, right_side: Floats) -> CoarseCorrection:
        """Return e at the coarse nodes of the own subdomains, given b at the starts of the rank's walks."""
        loads = np.bincount(self._entries, right_side * self._shares, self._law.shape[1]).astype(float, copy=False)
        solution = self._solve(loads)
        means = self._law @ solution  # of e where the walks from each start end
        variances = np.maximum(self._law @ solution**2 - means**2, 0)
        values = np.zeros(len(self._coarse_keys) + 1)  # the last is for the starts that this rank has no node for
        values[self._known_starts] = self._exchange(right_side + means)
        by_host = np.bincount(self._hosts, variances, len(self._starts_hosted))
        return CoarseCorrection(values[:-1], np.column_stack([by_host, self._starts_hosted]))

    def _numbers(self, keys: Integers) -> Integers:
        """Return the number of the coarse node with each of these `keys`, or one past the last if there is none."""
        count = len(self._coarse_keys)
        if not len(keys):
            return np.empty(0, int)
        places = np.minimum(self._coarse_keys.searchsorted(keys, sorter=self._key_order), count - 1)
        numbers = self._key_order[places]
        return np.where(self._coarse_keys[numbers] == keys, numbers, count)


def _reach(partition: Partition, patch_corners: Integers, points: Floats | None) -> Integers:
    """Return, for each node, the first and the last position in the tree of a host whose walks may end there: (2, n).

    A node's own patch has its first cell at one of the `patch_corners` (n, 2). The hosts are those of that patch and
    the eight round it. If the nodes' `points` are given, only the patches that hold the point count.
    """
    shape = np.array(partition.shape)
    shifts = np.argwhere(np.ones((3, 3))) - 1
    corners = np.clip(patch_corners[:, None] + shifts, 0, np.maximum(shape - 2, 0))
    hosts = np.full(corners.shape[:2], -1)
    for step in ((1, 1), (0, 1), (1, 0), (0, 0)):  # through the members, with the first one last so that it stands
        columns, rows = np.moveaxis(np.minimum(corners + step, shape - 1), -1, 0)
        members = partition.numbers[columns, rows]
        hosts = np.where(members >= 0, members, hosts)
    counted = hosts >= 0
    if points is not None:
        in_cells = (points - partition.domain.bounds[0]) / partition.cell_size
        from_centres = np.abs(in_cells[:, None] - corners - 1)
        counted &= (from_centres < 1 + _ON_RIM).all(axis=2)
    positions = partition.tree.positions[hosts]
    first = positions.min(axis=1, initial=len(partition), where=counted)
    last = positions.max(axis=1, initial=0, where=counted)
    return np.array([first, last])
