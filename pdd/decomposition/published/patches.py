"""Which nodes walk on which patch, and the matrix G of where their walks end."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from pdd.decomposition.published.decomposition import Decomposition
from pdd.decomposition.published.interface_system import ExitMatrix
from pdd.sampling.moments import Moments
from solvers.arrays import Floats, Integers
from solvers.geometry.partition import Patch
from solvers.walks.exits import PatchBoundary

_FAINT = 0.02  # a mode that passes on less than this share of itself is left to the next round


@dataclass(frozen=True)
class Group:
    """The free nodes that walk on one patch, and their sums of Y H_j so far."""

    patch: Patch
    nodes: Integers
    rim: PatchBoundary
    cardinal_sums: Floats


def group_nodes(decomposition: Decomposition) -> list[Group]:
    skeleton, partition = decomposition.skeleton, decomposition.partition
    if decomposition.setup.walks == "free":
        patches, which = [partition.whole], np.zeros(len(decomposition.free), dtype=int)
    else:
        patches, which = partition.patches_around(skeleton.points[decomposition.free])
    groups = []
    for patch, nodes in zip(patches, positions_of(which, len(patches)), strict=True):
        rim = PatchBoundary.of(skeleton, partition, patch)
        groups.append(Group(patch, nodes, rim, np.zeros((len(nodes), len(rim.panels), rim.nodes), dtype=np.float32)))
    return groups


def exit_matrix(decomposition: Decomposition, groups: list[Group], counts: Integers) -> ExitMatrix:
    """Between the free nodes, which have made `counts` walks each."""
    skeleton = decomposition.skeleton
    modes = legendre.legvander(skeleton.rbf.nodes, skeleton.rbf.count - 1)
    rows = np.concatenate([np.repeat(group.nodes, len(group.rim.panels)) for group in groups])
    panels = np.concatenate([np.tile(group.rim.panels, len(group.nodes)) for group in groups])
    sums = np.concatenate([group.cardinal_sums.reshape(-1, len(modes)) for group in groups])
    moments = sums @ modes / counts[rows, None]

    # A mode is kept if, for some node, it matters and is no accident of the sample.
    noise = np.sqrt(np.abs(moments[:, :1]) / counts[rows, None] / (2 * np.arange(len(modes)) + 1))
    pair, mode = np.nonzero(np.abs(moments) > _FAINT + 2 * noise)
    kept = np.zeros(skeleton.panel_nodes.shape, dtype=bool)
    kept[panels[pair], mode] = kept[panels, 0] = kept[panels, 1] = True
    columns = np.cumsum(kept).reshape(kept.shape) - 1
    pair, mode = np.nonzero(kept[panels])
    left = sparse.csr_array((moments[pair, mode], (rows[pair], columns[panels[pair], mode])), (len(counts), kept.sum()))
    panel, mode = np.nonzero(kept)
    entries = (
        np.linalg.inv(modes)[mode].ravel(),
        skeleton.panel_nodes[panel].ravel(),
        len(modes) * np.arange(len(mode) + 1),
    )
    return ExitMatrix(left, sparse.csr_array(entries, (len(mode), len(skeleton.points)))[:, decomposition.free])


def tallies(moments: Moments, steps: Integers, groups: list[Group]) -> list[Floats]:
    """The arrays that walks add to, for a checkpoint."""
    return [moments.table, steps, *(group.cardinal_sums for group in groups)]


def positions_of(labels: Integers, count: int) -> list[Integers]:
    """The positions that carry each label from 0 to `count` - 1."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count)))[:-1]
