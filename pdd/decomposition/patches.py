"""Which nodes walk on which patch, and the matrix G of where their walks end."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pdd.decomposition.decomposition import Decomposition
from solvers.arrays import Floats, Integers
from solvers.elliptic.exits import Rim
from solvers.geometry.partition import Patch


@dataclass(frozen=True)
class Group:
    """The free nodes that walk on one patch, and their sums of Y H_j so far."""

    patch: Patch
    nodes: Integers
    rim: Rim
    cardinal_sums: Floats


def group_nodes(decomposition: Decomposition) -> list[Group]:
    skeleton, partition = decomposition.skeleton, decomposition.partition
    if decomposition.setup.walks == "free":
        patches, which = [partition.whole], np.zeros(len(skeleton.free), dtype=int)
    else:
        patches, which = partition.patches_around(skeleton.points[skeleton.free])
    leaf_sizes = decomposition.tree.sizes_at(skeleton.points[skeleton.panel_nodes[:, skeleton.rbf.count // 2]])
    groups = []
    for patch, nodes in zip(patches, positions_of(which, len(patches)), strict=True):
        rim = Rim.of(skeleton, patch, leaf_sizes)
        groups.append(Group(patch, nodes, rim, np.zeros((len(nodes), *rim.nodes.shape), dtype=np.float32)))
    return groups


def exit_matrix(decomposition: Decomposition, groups: list[Group], counts: Integers) -> sparse.csc_array:
    """Between the free nodes, which have made `counts` walks each."""
    skeleton = decomposition.skeleton
    rows = np.concatenate([np.repeat(group.nodes, group.rim.nodes.size) for group in groups])
    columns = np.concatenate([np.tile(group.rim.nodes.ravel(), len(group.nodes)) for group in groups])
    means = np.concatenate([group.cardinal_sums.ravel() for group in groups]) / counts[rows]
    return sparse.csc_array((means, (rows, columns)), shape=(len(counts), len(skeleton.points)))[:, skeleton.free]


def positions_of(labels: Integers, count: int) -> list[Integers]:
    """The positions that carry each label from 0 to `count` - 1."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count)))[:-1]
