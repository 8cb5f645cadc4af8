"""The two ways to a correction e of the nodal values: from the walks, and by solving S e = rho exactly.

All ranks make their correctors together, and use them together.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from pdd.decomposition.flux.exit_system import ExitSystem
from pdd.decomposition.flux.rounds import LocalSystem
from pdd.decomposition.flux.tree_solve import Cuts, MatrixBlock, TreeSolve
from solvers.arrays import Floats
from solvers.geometry.partition import Partition
from solvers.interfaces.skeleton import Skeleton
from solvers.kernels.products import rows_times_matrices
from solvers.walks.patches import PatchWalks


class WalkCorrector:
    """Solves (I - H) e = G rho on the `coarse` nodes of the walks, and interpolates e to all nodes.

    The walks blur what varies within a panel. That is left to `smooth`, a solve with each panel's own block of S.
    """

    smooths = True

    def __init__(self, skeleton: Skeleton, coarse: Skeleton, walks: Sequence[PatchWalks], exits: ExitSystem) -> None:
        self._skeleton, self._coarse, self._zeros = skeleton, coarse, np.zeros(len(skeleton.spans), dtype=int)
        self._exits = exits
        hats = [np.interp(skeleton.rbf.nodes, coarse.rbf.nodes, each) for each in np.eye(coarse.rbf.count)]
        self._hats = np.array(hats).T[None].copy()
        self._cardinals = coarse.rbf.cardinal(skeleton.rbf.nodes).T[None].copy()
        self._sharers = np.bincount(skeleton.panel_nodes.ravel())[skeleton.panel_nodes]
        slots = np.arange(coarse.panel_nodes.size).reshape(coarse.panel_nodes.shape)
        columns = [slots[coarse.panels_on(each.inner)].ravel() for each in walks]
        counts = [len(each.keys) for each in walks]
        entries = (
            np.concatenate([np.empty(0), *(each.green.ravel() for each in walks)]),
            np.concatenate([np.empty(0, int), *map(np.tile, columns, counts)]),
            np.cumsum([0, *np.repeat([len(each) for each in columns], counts)]),
        )
        self._green = sparse.csr_array(entries, (sum(counts), slots.size))

    def invert_blocks(
        self, system: LocalSystem, skeletons: Mapping[int, Skeleton], interfaces: Mapping[int, list[int]]
    ) -> None:
        """Those that `smooth` solves with. `skeletons` are the own subdomains', and `interfaces` the known ones'."""
        skeleton, size, halo = self._skeleton, self._skeleton.rbf.count - 2, system.halo
        inner = {number: each.panel_nodes[:, 1:-1] for number, each in skeletons.items()}
        own = [system.schur[number][each[..., None], each[:, None]].ravel() for number, each in inner.items()]
        parts = halo.channel([len(each) for each in own])(np.concatenate([np.empty(0), *own]))
        panels = skeleton.panels_on([each for number in halo.known for each in interfaces[number]])
        blocks = np.zeros((len(skeleton.spans), size, size))
        np.add.at(blocks, panels, parts.reshape(-1, size, size))
        self._inverses = np.linalg.inv(blocks).transpose(0, 2, 1).copy()
        self._diagonal = system.assemble(list(map(np.diag, system.schur.values())), masked=False)[: skeleton.end_count]

    def correct(self, jump: Floats) -> tuple[Floats, Floats]:
        by_panel = jump[self._skeleton.panel_nodes] / self._sharers
        answer, variances = self._exits(self._green @ rows_times_matrices(by_panel, self._hats, self._zeros).ravel())
        inner = rows_times_matrices(answer[self._coarse.panel_nodes], self._cardinals, self._zeros)[:, 1:-1]
        return np.concatenate([answer[: self._coarse.end_count], inner.ravel()]), variances

    def smooth(self, jump: Floats) -> Floats:
        ends, inner = jump[: self._skeleton.end_count], jump[self._skeleton.end_count :]
        inner = inner.reshape(self._inverses.shape[:2])
        solved = rows_times_matrices(inner, self._inverses, np.arange(len(inner)))
        return np.concatenate([ends / self._diagonal, solved.ravel()])


class DirectCorrector:
    """Solves S e = rho, at the nodes with these `keys`, by nested dissection."""

    smooths = False

    def __init__(self, system: LocalSystem, keys: Floats, partition: Partition) -> None:
        halo, self._system = system.halo, system
        reach = np.full((2, len(keys)), -1)
        for row, numbers in zip(reach, (halo.known[::-1], halo.known), strict=True):
            for number in numbers:
                row[system.nodes[number]] = partition.tree.positions[number]
        reach[:, ~system.free] = -1
        blocks = [
            [
                MatrixBlock(
                    keys[nodes := system.nodes[number]], reach[:, nodes], matrix, partition.cells[number].mean(axis=0)
                )
            ]
            for number, matrix in system.schur.items()
        ]
        self._solve = TreeSolve(halo, partition.tree, blocks, Cuts(leaf=16, dissected=True, halvings=1))

    def correct(self, jump: Floats) -> tuple[Floats, Floats]:
        system, correction = self._system, np.zeros(len(jump))
        correction[system.own_nodes] = self._solve(jump[system.own_nodes] * system.counts)
        return correction, np.zeros((len(system.halo.own), 2))

    def smooth(self, jump: Floats) -> Floats:
        return np.zeros_like(jump)
