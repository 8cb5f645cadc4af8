"""The system (I - H) e = b on the nodes of the walks, where H is the patches' exit law.

With many subdomains it is solved on two levels, for the top of the tree would else outlast all other work. The coarse
one has a value for each patch: (I - R H P) c = R b, where P gives a patch's value to its nodes and R takes their mean.
Then e = b + H P c. That is exact but for what b varies by within the patches that a walk ends on. Rounds mend that.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from pdd.decomposition.flux.tree_solve import Cuts, MatrixBlock, TreeSolve
from pdd.sampling.ownership import Halo
from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.partition import Partition, Patch
from solvers.interfaces.skeleton import Skeleton
from solvers.walks.patches import PatchWalks

_MOST_EXACT = 1000  # subdomains


class ExitSystem:
    """From the `walks` on the own patches, in the order of their hosts. They start at `free` nodes of the `coarse`
    skeleton, and end anywhere if they are not `confined` to their patches."""

    def __init__(
        self,
        halo: Halo,
        partition: Partition,
        coarse: Skeleton,
        free: Mask,
        walks: Mapping[Patch, PatchWalks],
        confined: bool,
    ) -> None:
        found, by_key = list(walks.values()), np.argsort(coarse.keys)
        lumped = confined and len(partition) > _MOST_EXACT

        def numbers(keys: Floats) -> Integers:
            """Of the nodes with these keys, or else of a spare one."""
            places = np.minimum(coarse.keys[by_key].searchsorted(keys), len(by_key) - 1)
            return np.where(coarse.keys[by_key[places]] == keys, by_key[places], len(by_key)) if len(keys) else places

        patch_corners = partition.patch_corners(coarse.points)
        keys = patch_corners @ [1, 1j] if lumped else coarse.keys
        reach = (
            _reach(partition, patch_corners, None if lumped else coarse.points)
            if confined
            else [[0], [len(partition) - 1]]
        )
        reach = np.where(free, reach, -1)
        starts, exits = (_joined([getattr(each, name) for each in found]) for name in ("keys", "exit_keys"))
        counts, widths = (np.array([each.exits.shape[k] for each in found], dtype=int) for k in (0, 1))
        own, rim = (
            np.split(numbers(each), np.cumsum(sizes)[:-1]) for each, sizes in ((starts, counts), (exits, widths))
        )
        hosts = partition.tree.positions[[partition.members(patch)[0] for patch in walks]] - halo.first
        blocks, first = list[list[MatrixBlock]]([] for _ in halo.own), 0
        rows, columns, values = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
        for host, each, ours, theirs in zip(hosts.tolist(), found, own, rim, strict=False):
            law, theirs = each.exits[:, free[theirs]], theirs[free[theirs]]
            nodes = np.concatenate([ours[:1] if lumped else ours, theirs])
            unknowns = len(nodes) - len(theirs)
            matrix = np.hstack([np.eye(unknowns), -law.mean(axis=0, keepdims=True) if lumped else -law])
            blocks[host].append(MatrixBlock(keys[nodes], reach[:, nodes], matrix, coarse.points[ours[0]]))
            rows.append(np.full(len(ours), first) if lumped else first + np.arange(len(ours)))
            columns.append(np.tile(first + np.arange(unknowns, len(nodes)), len(ours)))
            values.append(law.ravel())
            first += len(nodes)
        lengths = np.repeat([len(each) // count for each, count in zip(values[1:], counts, strict=True)], counts)
        law_entries = np.concatenate(values), np.concatenate(columns), np.cumsum([0, *lengths])
        self._law = sparse.csr_array(law_entries, (len(starts), first))
        self._rows, self._shares = np.concatenate(rows), 1 / np.repeat(counts, counts) if lumped else 1.0
        self._hosts, self._own = np.repeat(hosts, counts), len(halo.own)
        self._counts = np.bincount(self._hosts, minlength=self._own)
        self._solve = TreeSolve(
            halo, partition.tree, blocks, Cuts(64 if lumped else 16, dissected=False, halvings=1 + lumped)
        )
        self.singular = self._solve.singular
        self._spread = halo.channel(self._counts)
        self._targets, self._size = numbers(self._spread(starts)), len(by_key) + 1

    def __call__(self, right: Floats) -> tuple[Floats, Floats]:
        """From b at the starts of the own walks: e at the coarse nodes of the own subdomains; and for each of those
        subdomains the summed variance of e where the walks from a node end, and the number of such nodes."""
        ends = self._solve(np.bincount(self._rows, right * self._shares, self._law.shape[1]).astype(float, copy=False))
        means, answer = self._law @ ends, np.zeros(self._size)
        answer[self._targets] = self._spread(right + means)
        variances = np.bincount(self._hosts, np.maximum(self._law @ ends**2 - means**2, 0), self._own)
        return answer[:-1], np.column_stack([variances, self._counts])


def _joined(keys: list[Floats]) -> Floats:
    return np.concatenate([np.empty(0, complex), *keys])


def _reach(partition: Partition, patch_corners: Integers, points: Floats | None) -> Integers:
    """(2, n): the first and the last position of a host, among the patches that touch those with these corners
    (n, 2), and that hold these `points` if any are given."""
    shape = np.array(partition.shape)
    corners = np.clip(patch_corners[:, None] + np.argwhere(np.ones((3, 3))) - 1, 0, np.maximum(shape - 2, 0))
    hosts = np.full(corners.shape[:2], -1)
    for step in ((1, 1), (0, 1), (1, 0), (0, 0)):  # the first member comes last
        member = partition.numbers[tuple(np.moveaxis(np.minimum(corners + step, shape - 1), -1, 0))]
        hosts = np.where(member >= 0, member, hosts)
    counted = hosts >= 0
    if points is not None:
        places = ((points - partition.domain.bounds[0]) / partition.cell_size)[:, None] - corners
        counted &= (np.abs(places - 1) < 1 + 1e-6).all(axis=2)
    positions = partition.tree.positions[hosts]
    return np.array(
        [positions.min(1, initial=len(partition), where=counted), positions.max(1, initial=0, where=counted)]
    )
