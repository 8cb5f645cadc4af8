"""The two ways to a correction e of the nodal values: from the walks, and by solving S e = rho exactly.

Each has a part on every rank, which is a Corrector, and an interface solve on rank 0.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pdd.decomposition.flux.rounds import LocalSystem
from solvers.arrays import Floats, Integers
from solvers.factors import factor
from solvers.fem.dissection import FrontalFactors, dissect
from solvers.interfaces.skeleton import Skeleton
from solvers.kernels.products import rows_times_matrices
from solvers.walks.euler import TrappedWalks
from solvers.walks.patches import LITTLE_ABSORPTION, PatchWalks


@dataclass(frozen=True)
class Channel:
    """The keys of the nodes at which a rank gives the interface solve its right-hand side, and takes its answer."""

    gives: Floats
    takes: Floats


class InterfaceSolve:
    """On rank 0. Its unknowns are in the order of their keys, so that nothing depends on the ranks."""

    variance = 0.0  # of the last answer, as the walks sample it

    def __init__(self, channels: Sequence[Channel]) -> None:
        given = np.concatenate([each.gives for each in channels])
        self._order = np.argsort(given)
        self._keys = given[self._order]
        self._takes = [self._find(each.takes) for each in channels]

    def _find(self, keys: Floats) -> Integers:
        """The unknown with each key, or -1."""
        places = np.searchsorted(self._keys, keys)
        return np.where(np.append(self._keys, np.nan)[places] == keys, places, -1)

    def _solve(self, right: Floats) -> Floats:
        raise NotImplementedError

    def __call__(self, parts: list[Floats]) -> list[Floats]:
        answer = np.append(self._solve(np.concatenate(parts)[self._order]), 0)
        return [answer[each] for each in self._takes]


@dataclass(frozen=True)
class ExitLaw:
    """A rank's rows of H: entry k is `values[k]`, in its row number `rows[k]`, for the node with `columns[k]`."""

    channel: Channel
    rows: Integers
    columns: Floats
    values: Floats


class WalkCorrector:
    """Sends G rho from the walks of a rank's patches, and interpolates the answer from the walks' nodes to all.

    The walks blur what varies within a panel. That is left to `smooth`, a solve with each panel's own block of S.
    """

    def __init__(self, skeleton: Skeleton, coarse: Skeleton, walks: Sequence[PatchWalks]) -> None:
        self._skeleton, self._coarse, self._zeros = skeleton, coarse, np.zeros(len(skeleton.spans), dtype=int)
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
        rows, columns, values = [np.empty(0, int)], [np.empty(0, complex)], [np.empty(0)]
        for first, each in zip(np.cumsum([0, *counts]), walks, strict=False):
            row, column = each.exits.nonzero()
            rows.append(first + row)
            columns.append(each.exit_keys[column])
            values.append(each.exits[row, column])
        channel = Channel(np.concatenate([np.empty(0, complex), *(each.keys for each in walks)]), coarse.keys)
        self.exit_law = ExitLaw(channel, *map(np.concatenate, (rows, columns, values)))

    def send_blocks(self, system: LocalSystem, skeletons: Mapping[int, Skeleton], schur: Mapping[int, Floats]) -> None:
        """Give the neighbours each subdomain's part of the blocks that `smooth` solves with."""
        inner = {number: each.panel_nodes[:, 1:-1] for number, each in skeletons.items()}
        system.halo.send("blocks", {k: schur[k][each[..., None], each[:, None]] for k, each in inner.items()})
        system.halo.send("diagonals", {number: np.diag(each) for number, each in schur.items()})

    def invert_blocks(self, system: LocalSystem, interfaces: Mapping[int, list[int]]) -> None:
        """Sum and invert what `send_blocks` sent. `interfaces` are those of each known subdomain."""
        skeleton, size = self._skeleton, self._skeleton.rbf.count - 2
        blocks = np.zeros((len(skeleton.spans), size, size))
        for number, own in system.halo.receive("blocks").items():
            blocks[skeleton.panels_on(interfaces[number])] += own
        self._inverses = np.linalg.inv(blocks).transpose(0, 2, 1).copy()
        self._diagonal = system.assemble(system.halo.receive("diagonals"), masked=False)[: skeleton.end_count]

    def restrict(self, jump: Floats) -> Floats:
        by_panel = jump[self._skeleton.panel_nodes] / self._sharers
        return self._green @ rows_times_matrices(by_panel, self._hats, self._zeros).ravel()

    def prolong(self, answer: Floats) -> Floats:
        inner = rows_times_matrices(answer[self._coarse.panel_nodes], self._cardinals, self._zeros)[:, 1:-1]
        return np.concatenate([answer[: self._coarse.end_count], inner.ravel()])

    def smooth(self, jump: Floats) -> Floats:
        ends, inner = np.split(jump, [self._skeleton.end_count])
        inner = inner.reshape(self._inverses.shape[:2])
        solved = rows_times_matrices(inner, self._inverses, np.arange(len(inner)))
        return np.concatenate([ends / self._diagonal, solved.ravel()])


class ExitSolve(InterfaceSolve):
    """Solves (I - H) e = G rho."""

    def __init__(self, laws: Sequence[ExitLaw]) -> None:
        super().__init__([each.channel for each in laws])
        rows = np.concatenate([self._find(each.channel.gives)[each.rows] for each in laws])
        columns = self._find(np.concatenate([each.columns for each in laws]))
        values, free, size = np.concatenate([each.values for each in laws]), columns >= 0, len(self._keys)
        self._exits = sparse.csc_array((values[free], (rows[free], columns[free])), (size, size))
        try:
            self._factors = factor(sparse.eye_array(size, format="csc") - self._exits)
        except RuntimeError:  # exactly singular: no walk lost any weight
            raise TrappedWalks(LITTLE_ABSORPTION) from None

    def _solve(self, right: Floats) -> Floats:
        answer = self._factors.solve(right)
        variances = np.maximum(self._exits @ answer**2 - (answer - right) ** 2, 0)
        self.variance = float(variances.mean()) if len(answer) else 0.0
        return answer


@dataclass(frozen=True)
class SchurBlocks:
    """A rank's subdomains, each with the keys of its nodes, its part of S, and its centre."""

    channel: Channel
    keys: list[Floats]
    matrices: list[Floats]
    centres: Floats


@dataclass(frozen=True)
class DirectCorrector:
    """Sends rho at the nodes that the rank `counts`, and takes the answer as it is."""

    counts: Integers

    def restrict(self, jump: Floats) -> Floats:
        return jump[self.counts]

    def prolong(self, answer: Floats) -> Floats:
        return answer

    def smooth(self, jump: Floats) -> Floats:
        return np.zeros_like(jump)


class DirectSolve(InterfaceSolve):
    """Solves S e = rho by nested dissection over the subdomains."""

    def __init__(self, parts: Sequence[SchurBlocks]) -> None:
        super().__init__([each.channel for each in parts])
        blocks = [self._find(keys) for each in parts for keys in each.keys]
        fronts = dissect(blocks, np.concatenate([each.centres for each in parts]), np.zeros(len(self._keys), bool))
        self._factors = FrontalFactors(fronts, [matrix for each in parts for matrix in each.matrices])

    def _solve(self, right: Floats) -> Floats:
        self._factors.forward(right)
        self._factors.backward(right)
        return right
