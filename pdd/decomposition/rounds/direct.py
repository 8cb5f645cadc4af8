"""The exact correction: a solve of the interface system S e = rho by nested dissection over the subdomains.

- S is the matrix of the system for the unknowns on the interfaces: the sum of the subdomains' Schur complements.
- The *jump* is the residual of the interface system: the mismatch of the flux across the interfaces.
- A rank's *own* subdomains are those that it solves. Its *known* ones are those and their neighbours.
- A subdomain's *position* is its place in the fixed order of the *tree*, which halves the subdomains repeatedly.
- rho stands for the jump, and e for the error of the interface unknowns.
"""

from collections.abc import Mapping

import numpy as np

from pdd.decomposition.rounds.system import CoarseCorrection, LocalSystem
from pdd.decomposition.rounds.tree_solve import Cuts, MatrixBlock, TreeSolve
from solvers.arrays import Floats, Integers
from solvers.geometry.block_tree import BlockTree

# Chosen by trial. The blocks are large, so the leaves are dissected further to keep their fronts small.
_CUTS = Cuts(leaf=16, dissected=True, halvings=1)


class DirectCorrector:
    """The factors of S, for subdomains whose parts of S are dense. Every rank must construct this at the same time.

    Args:
        system: The rank's share of the system.
        keys: A key for each of the system's nodes, by which all ranks know that node.
        matrices: Each own subdomain's part of S.
        tree: The tree of all the subdomains.
        centres: The centre of each subdomain, (subdomains, dimension), which guides the order of elimination.
    """

    def __init__(
        self, system: LocalSystem, keys: Integers, matrices: Mapping[int, Floats], tree: BlockTree, centres: Floats
    ) -> None:
        self._system = system
        halo = system.halo
        # For each node, the first and the last position in the tree of a subdomain that has it.
        reach = np.full((2, len(keys)), -1)
        for number in reversed(halo.known):
            reach[0, system.nodes[number]] = tree.positions[number]
        for number in halo.known:
            reach[1, system.nodes[number]] = tree.positions[number]
        reach[:, ~system.free] = -1  # which leaves the nodes that are no unknowns out of the solve
        blocks = []
        for number in halo.own:
            nodes = system.nodes[number]
            blocks.append([MatrixBlock(keys[nodes], reach[:, nodes], matrices[number], centres[number])])
        self._solve = TreeSolve(halo, tree, blocks, _CUTS)

    def correct(self, jump: Floats) -> CoarseCorrection:
        """Return the solution e of S e = `jump`."""
        system = self._system
        correction = np.zeros(len(jump))
        correction[system.own_nodes] = self._solve(jump[system.own_nodes] * system.counts)
        return CoarseCorrection(correction, variances=np.zeros((len(system.halo.own), 2)))

    def smooth(self, jump: Floats) -> None:
        """Return no second correction, as the first is exact."""
