"""The random walks of the plane's rounds, and the correction that they give.

A *patch* is a block of 2 x 2 subdomains. Walks start at a few *coarse* nodes on each panel, and stop at the rim of
their node's patch. They estimate the patch's Green's function G and its exit law H. The error e of the nodal values
then solves (I - H) e = G rho, where rho is the jump of the flux. The first member of a patch *hosts* its walks.

- A *panel* is a stretch of an interface with one interpolant through its nodes. A *skeleton* is a set of panels.
- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- S is the matrix of the system for the unknowns on the interfaces: the sum of the subdomains' Schur complements.
- A rank's *own* subdomains are those that it solves. Its *known* ones are those and their neighbours.
- Row i of H has the weights with which the walks from node i end at the nodes on the rim.
- A node is *free* if it is an unknown, as it lies on no Dirichlet wall.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from pdd.decomposition.core.walks import Walked
from pdd.decomposition.plane.exit_system import ExitSystem
from pdd.decomposition.plane.setup import PlaneSetup
from pdd.decomposition.rounds.system import CoarseCorrection, LocalSystem
from pdd.sampling.ownership import Halo
from solvers.arrays import Floats
from solvers.geometry.partition import Patch
from solvers.interfaces.skeleton import Skeleton
from solvers.interfaces.two_orders import Subdomain
from solvers.kernels.products import rows_times_matrices
from solvers.walks.endings import TrappedWalks
from solvers.walks.patches import PatchWalker, PatchWalks, node_gaps


class HostedWalks:
    """The walks of the patches that one rank hosts. A patch keeps its walks for as long as its panels stay.

    The walks from a node may take `longest` steps on average. With `ignores_rims` they go on past the rims of
    their patches to the domain's boundary, which the user asks for by walks = "free".

    Attributes:
        by_patch: The walks, in the order of their hosts.
    """

    def __init__(self, setup: PlaneSetup, longest: int, ignores_rims: bool) -> None:
        self._setup = setup
        self._ignores_rims = ignores_rims
        self._walker = PatchWalker(setup.equation, setup.partition, setup.seed, longest)
        self.by_patch: dict[Patch, PatchWalks] = {}

    def update(self, halo: Halo, coarse: Skeleton, changed: set[int]) -> Walked:
        """Walk from the free nodes of a `coarse` skeleton, wherever walks are missing or their panels have changed.

        `changed` holds the interfaces that have new panels. Return the number of steps of the walks that those call
        for. Walks that were only missing do not count, as they had been made before a restart, or on another rank. If a
        patch's walks are too long, stop there, and return the cause and the patch's place in the grid instead.
        """
        partition = self._setup.partition
        own = set(halo.own)
        gaps = node_gaps(coarse)
        free_nodes = np.flatnonzero(coarse.free_nodes(self._setup.equation))
        free_nodes = free_nodes[np.argsort(coarse.keys[free_nodes])]
        host_positions = {}
        steps = 0
        for patch, places in partition.patches_around(coarse.points[free_nodes]).items():
            members = partition.members(patch)
            if members[0] not in own:
                continue
            host_positions[patch] = partition.tree.positions[members[0]]
            region = partition.whole if self._ignores_rims else patch
            changed_in_reach = changed  # walks that leave their patch may reach any panel
            if region == patch:
                changed_in_reach = changed.intersection(partition.interfaces_of(members))
            is_new = bool(changed_in_reach)
            if is_new or patch not in self.by_patch:
                nodes = free_nodes[places]
                try:
                    self.by_patch[patch] = self._walker(region, coarse, nodes, gaps[nodes])
                except TrappedWalks as trapped:
                    column, row = patch.first
                    return Walked(steps=0, place=row * partition.shape[0] + column, trap=str(trapped))
            if is_new:
                steps += self.by_patch[patch].steps
        in_order = sorted(host_positions, key=lambda patch: host_positions[patch])
        self.by_patch = {patch: self.by_patch[patch] for patch in in_order}
        return Walked(steps, place=math.inf)


class WalkCorrector:
    """Solves (I - H) e = G rho at the coarse nodes, and interpolates e to all the nodes of a `skeleton`.

    The walks blur what varies within a panel. That is left to `smooth`, a solve with each panel's own block of S.
    Every rank must construct this at the same time.

    Args:
        system: The rank's share of the interface system.
        skeleton: The panels round the subdomains that the rank knows.
        coarse: The same panels, with the nodes of the walks.
        walks: The walks that the rank hosts.
        exits: The factors of I - H.
        subdomains: The own subdomains.
        interfaces: The numbers of the interfaces of each known subdomain.
    """

    def __init__(
        self,
        system: LocalSystem,
        skeleton: Skeleton,
        coarse: Skeleton,
        walks: Sequence[PatchWalks],
        exits: ExitSystem,
        subdomains: Mapping[int, Subdomain],
        interfaces: Mapping[int, list[int]],
    ) -> None:
        self._skeleton = skeleton
        self._coarse = coarse
        self._exits = exits
        # On one panel: from the nodes to the coarse nodes' hat functions, and from the coarse nodes to the nodes.
        hats = [np.interp(skeleton.rbf.nodes, coarse.rbf.nodes, unit) for unit in np.eye(coarse.rbf.count)]
        self._restriction = np.array(hats).T[None].copy()
        self._prolongation = coarse.rbf.cardinal(skeleton.rbf.nodes).T[None].copy()
        # `rows_times_matrices` takes a stack of matrices, and the index of one for each row. Here all panels use one.
        self._same_matrix = np.zeros(len(skeleton.spans), dtype=int)
        self._panels_at_node = np.bincount(skeleton.panel_nodes.ravel())[skeleton.panel_nodes]
        self._green = _green_matrix(coarse, walks)

        own = [subdomains[number] for number in system.halo.own]
        self._block_inverses = _inverse_panel_blocks(system.halo, skeleton, own, interfaces)
        diagonal = system.assemble([np.diag(subdomain.main.operator.schur) for subdomain in own])
        self._end_diagonal = diagonal[: skeleton.end_count]

    def correct(self, jump: Floats) -> CoarseCorrection:
        """Return the error e that the walks find for the `jump` rho, with the variances of the walks.

        Both rho and e have an entry for each node of the skeleton. Every rank must call this at the same time.
        """
        by_panel = jump[self._skeleton.panel_nodes] / self._panels_at_node
        tested = rows_times_matrices(by_panel, self._restriction, self._same_matrix)
        coarse = self._exits.solve(self._green @ tested.ravel())
        on_panels = rows_times_matrices(coarse.values[self._coarse.panel_nodes], self._prolongation, self._same_matrix)
        values = np.concatenate([coarse.values[: self._coarse.end_count], on_panels[:, 1:-1].ravel()])
        return CoarseCorrection(values, coarse.variances)

    def smooth(self, jump: Floats) -> Floats:
        """Return the block Jacobi correction for a `jump`. Both have an entry for each node of the skeleton.

        The inner nodes of each panel form one block of S, and each end node is a block of its own.
        """
        at_ends = jump[: self._skeleton.end_count]
        within = jump[self._skeleton.end_count :].reshape(self._block_inverses.shape[:2])
        solved = rows_times_matrices(within, self._block_inverses, np.arange(len(within)))
        return np.concatenate([at_ends / self._end_diagonal, solved.ravel()])


def _green_matrix(coarse: Skeleton, walks: Sequence[PatchWalks]) -> sparse.csr_array:
    """Return G, with a row for each start of the `walks`, and a column for each coarse node of each panel in turn."""
    slots = np.arange(coarse.panel_nodes.size).reshape(coarse.panel_nodes.shape)
    entries = [np.empty(0)]
    columns = [np.empty(0, int)]
    row_lengths = [0]
    for patch in walks:
        patch_columns = slots[coarse.panels_on(patch.inner)].ravel()
        entries.append(patch.green.ravel())
        columns.append(np.tile(patch_columns, len(patch.keys)))
        row_lengths += [len(patch_columns)] * len(patch.keys)
    arrays = (np.concatenate(entries), np.concatenate(columns), np.cumsum(row_lengths))
    return sparse.csr_array(arrays, shape=(len(row_lengths) - 1, slots.size))


def _inverse_panel_blocks(
    halo: Halo, skeleton: Skeleton, own: Sequence[Subdomain], interfaces: Mapping[int, list[int]]
) -> Floats:
    """Return the inverse of the block of S on each panel's inner nodes, as (panels, inner nodes, inner nodes).

    Each inverse is transposed, as `smooth` multiplies it by a row from the left. `interfaces` lists those of each known
    subdomain. Every rank must call this at the same time.
    """
    size = skeleton.rbf.count - 2
    own_parts = []
    for subdomain in own:
        inner = subdomain.skeleton.panel_nodes[:, 1:-1]
        own_parts.append(subdomain.main.operator.schur[inner[..., None], inner[:, None]].ravel())
    exchange = halo.channel([len(part) for part in own_parts])
    known_parts = exchange(np.concatenate([np.empty(0), *own_parts]))
    panels = skeleton.panels_on([interface for number in halo.known for interface in interfaces[number]])
    blocks = np.zeros((len(skeleton.spans), size, size))
    np.add.at(blocks, panels, known_parts.reshape(-1, size, size))
    return np.linalg.inv(blocks).transpose(0, 2, 1).copy()
