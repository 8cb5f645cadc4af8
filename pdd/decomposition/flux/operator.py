"""The interface operator: built once on the workers' meshes, then solved for any data from any first guess."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pdd.decomposition.flux.corrections import DirectCorrector, WalkCorrector
from pdd.decomposition.flux.exit_system import ExitSystem
from pdd.decomposition.flux.meshing import MeshWorker
from pdd.decomposition.flux.rounds import LocalSystem, Products, Round, RoundLoop, unit_for
from pdd.decomposition.settings import Setup
from pdd.sampling.pool import WorkerPool
from pdd.sampling.ranks.mail import Mailbox
from solvers.arrays import Floats
from solvers.geometry.partition import Patch
from solvers.interfaces.subdomain import Subdomain
from solvers.walks.euler import TrappedWalks
from solvers.walks.patches import LITTLE_ABSORPTION, WALK_NODES, PatchWalker, PatchWalks, starts_of

# For a subdomain and the nodal values of its last solve: its first guess, and its flux for that guess.
Pose = Callable[[Subdomain, Floats], tuple[Floats, Floats]]
# The mean steps of a walk, and the rounds in which the jump must fall tenfold, before walks are given up: soon where
# the direct solve may take over, and late where the user has asked for walks.
LONGEST_WALK = {False: 1500, True: 50_000}
_LONGEST_FREE_WALK = 50_000
PATIENCE = {False: 25, True: 150}
_MOST_DIRECTIONS = 240


class Walked(NamedTuple):
    """The new `steps`; or the `place`, in their order, of the first patch whose walks are too long, and the `cause`."""

    steps: int
    place: float = math.inf
    cause: str = ""

    @classmethod
    def of_all(cls, parts: list["Walked"]) -> "Walked":
        return min(parts, key=lambda each: each.place)._replace(steps=sum(each.steps for each in parts))


class OperatorWorker(MeshWorker):
    """A rank's part of the operator. It keeps the factors of each mesh, and each patch's walks, while they hold."""

    system: LocalSystem

    def __init__(self, setup: Setup, mailbox: Mailbox) -> None:
        super().__init__(setup, mailbox)
        longest = _LONGEST_FREE_WALK if setup.walks == "free" else LONGEST_WALK[setup.walks_required]
        self._walker = PatchWalker(setup.equation, setup.partition, setup.seed, longest)
        self._walks: dict[Patch, PatchWalks] = {}

    def factor_changed(self) -> None:
        """Factor the meshes that are new, and carry the nodal values over to their panels."""
        for number in self.halo.own:
            interfaces, mesh = self.interfaces[number], self.meshes[number]
            if number not in self.subdomains or self.subdomains[number].mesh is not mesh:
                skeleton = self.factor(number, self.skeleton(interfaces, self.edges)).skeleton
                self.factorisations[number] += len(mesh) != self.factored_elements[number]
                self.factored_elements[number] = len(mesh)
                if len(values := self.values.get(number, np.zeros(len(skeleton.keys)))) != len(skeleton.keys):
                    values = self.skeleton(interfaces, self.solved_edges).carry(values, skeleton)
                self.values[number] = values
        self._skeleton = whole = self.skeleton(self.setup.partition.interfaces_of(self.halo.known), self.edges)
        nodes = {number: whole.nodes_on(self.interfaces[number]) for number in self.halo.known}
        schur = {number: self.subdomains[number].main.schur for number in self.halo.own}
        sizes = [np.abs(each).sum(axis=1) for each in schur.values()]
        self.system = LocalSystem(self.halo, nodes, whole.free_nodes(self.setup.equation), schur, sizes)

    def walk(self) -> Walked:
        """Walk on the patches whose nodes are new, and whose first member, their host, is one of the own subdomains."""
        setup, partition, own, steps = self.setup, self.setup.partition, set(self.halo.own), 0
        self._coarse = coarse = self.skeleton(list(self._skeleton.panels), self.edges, WALK_NODES)
        self._free, (starts, gaps) = coarse.free_nodes(setup.equation), starts_of(coarse, setup.equation)
        free, hosts = np.flatnonzero(self._free), {}
        free = free[np.argsort(coarse.keys[free])]
        changed = {k for k, spans in self.edges.items() if len(spans) != len(self.solved_edges.get(k, ()))}
        if setup.fixed_panel_nodes and self.solved_edges:
            changed = set()
        for patch, places in partition.patches_around(coarse.points[free]).items():
            if (members := partition.members(patch))[0] in own:
                nodes, hosts[patch] = free[places], partition.tree.positions[members[0]]
                region = partition.whole if setup.walks == "free" else patch
                new = bool(changed) and (region != patch or not changed.isdisjoint(partition.interfaces_of(members)))
                if new or patch not in self._walks:
                    try:
                        self._walks[patch] = self._walker(region, coarse, nodes, starts[nodes], gaps[nodes])
                    except TrappedWalks as trapped:
                        return Walked(0, patch.first[1] * partition.shape[0] + patch.first[0], str(trapped))
                steps += self._walks[patch].steps * new  # old walks are made again after a restart, or a move
        self._walks = {patch: self._walks[patch] for patch in sorted(hosts, key=hosts.__getitem__)}
        return Walked(steps)

    def use_walks(self) -> bool:
        """Returns whether I - H is singular, as no walk lost any weight."""
        setup, skeletons = self.setup, {number: self.subdomains[number].skeleton for number in self.halo.own}
        exits = ExitSystem(self.halo, setup.partition, self._coarse, self._free, self._walks, setup.walks != "free")
        corrector = WalkCorrector(self._skeleton, self._coarse, list(self._walks.values()), exits)
        corrector.invert_blocks(self.system, skeletons, self.interfaces)
        self.system.use(corrector)
        return exits.singular

    def use_direct(self) -> None:
        self._walks.clear()
        self.system.use(DirectCorrector(self.system, self._skeleton.keys, self.setup.partition))

    def pose(self, pose: Pose) -> Products:
        posed, unit = [pose(self.subdomains[k], self.values[k]) for k in self.halo.own], unit_for(self.setup.tolerance)
        return self.system.begin(*([each[part] / unit for each in posed] for part in (0, 1)))

    def nodal_values(self, number: int) -> Floats:
        """An own subdomain's, as the last solve left them."""
        return self.system.values[self.system.nodes[number]] * unit_for(self.setup.tolerance)

    def report_nodes(self, stretched: bool) -> int:
        """Put the free nodes that this rank counts, and u there, in its `arrays`. Returns their number.

        The nodes of `stretched` elements do not lie where they seem to, so then the solution is evaluated.
        """
        equation, system, own = self.setup.equation, self.system, self.halo.own
        points = self._skeleton.points[system.counted]
        values = np.concatenate([np.empty(0), *(self.values[number] for number in own)])[system.counts]
        if stretched:
            hosts = np.repeat(own, [len(system.nodes[number]) for number in own])[system.counts]
            for number in np.unique(hosts).tolist():
                ours, cell = points[hosts == number], self.setup.partition.cells[number]
                values[hosts == number] = self.subdomains[number].solution(
                    np.where(ours < cell[0] - 1e-9, cell[1], ours)
                )
        self.arrays = {"nodes": equation.frame.physical(points), "nodal_values": values + equation.offset}
        return len(points)


class InterfaceOperator:
    """Rank 0's handle on the operator. `factor` builds it, and one of `use_walks` and `use_direct` must follow.

    All three keep what a refinement has not touched. Later solves reuse the corrections of the earlier ones.
    """

    def __init__(self, pool: WorkerPool[OperatorWorker], setup: Setup) -> None:
        self._pool, self._patience, self._unit = pool, PATIENCE[setup.walks_required], unit_for(setup.tolerance)
        self._by_walks = False

    def factor(self) -> None:
        while self._pool.reduce(any, MeshWorker.match_edges):
            pass
        self._pool.run(OperatorWorker.factor_changed)

    def use_walks(self) -> int:
        """Returns the steps of the new walks. Raises TrappedWalks if they are too long."""
        if (walked := self._pool.reduce(Walked.of_all, OperatorWorker.walk)).cause:
            raise TrappedWalks(walked.cause)
        if self._pool.reduce(any, OperatorWorker.use_walks):
            raise TrappedWalks(LITTLE_ABSORPTION)
        self._by_walks = True
        return walked.steps

    def use_direct(self) -> int:
        """Returns its steps, which are none."""
        self._pool.run(OperatorWorker.use_direct)
        self._by_walks = False
        return 0

    def solve(self, pose: Pose, tolerance: float, share: float, reduction: float) -> Iterator[Round]:
        """The rounds on what `pose` gives. RoundLoop says when they end."""
        loop = RoundLoop(self._pool, self._unit, self._patience if self._by_walks else None, _MOST_DIRECTIONS)
        return loop(self._pool.reduce(Products.of_all, OperatorWorker.pose, pose), tolerance, share, reduction)
