"""The interface operator: built once on the workers' meshes, then solved for any data from any first guess."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from pdd.decomposition.flux.corrections import (
    Channel,
    DirectCorrector,
    DirectSolve,
    ExitLaw,
    ExitSolve,
    InterfaceSolve,
    SchurBlocks,
    WalkCorrector,
)
from pdd.decomposition.flux.meshing import MeshWorker
from pdd.decomposition.flux.rounds import LocalSystem, Round, rounds
from pdd.decomposition.settings import Setup
from pdd.sampling.pool import Mailbox, WorkerPool
from solvers.arrays import Floats
from solvers.geometry.partition import Patch
from solvers.interfaces.subdomain import Subdomain
from solvers.walks.euler import TrappedWalks
from solvers.walks.patches import WALK_NODES, PatchWalker, PatchWalks, starts_of

# For a subdomain and the nodal values of its last solve: its first guess, and its flux for that guess.
Pose = Callable[[Subdomain, Floats], tuple[Floats, Floats]]
# The mean steps of a walk, and the rounds in which the jump must fall tenfold, before walks are given up: soon where
# the direct solve may take over, and late where the user has asked for walks.
_LONGEST_WALK = {False: 1500, True: 50_000}
_LONGEST_FREE_WALK = 50_000
_PATIENCE = {False: 25, True: 150}


def _unit(setup: Setup) -> float:
    """In which the rounds count u, so that no square leaves the range of doubles. A power of two adds no rounding."""
    return 2.0 ** math.frexp(setup.tolerance)[1]


class StalledRounds(Exception):
    """The rounds on the walks' corrections have stopped contracting."""


class OperatorWorker(MeshWorker):
    """A rank's part of the operator. It keeps the factors of each mesh, and each patch's walks, while they hold."""

    system: LocalSystem

    def __init__(self, setup: Setup, mailbox: Mailbox) -> None:
        super().__init__(setup, mailbox)
        longest = _LONGEST_FREE_WALK if setup.walks == "free" else _LONGEST_WALK[setup.walks_required]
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
        self._schur = {number: self.subdomains[number].main.schur for number in self.halo.own}
        self.system = LocalSystem(self.halo, nodes, whole.free_nodes(self.setup.equation), self._schur)

    def walk(self) -> tuple[ExitLaw, int] | tuple[int, TrappedWalks]:
        """Walk on the own patches whose nodes are new. Returns H and those steps.

        If the walks are too long, it returns the place of the first such patch in their order, and why.
        """
        setup, partition, own, steps = self.setup, self.setup.partition, set(self.halo.own), 0
        coarse = self.skeleton(list(self._skeleton.panels), self.edges, WALK_NODES)
        free, (starts, gaps) = np.flatnonzero(coarse.free_nodes(setup.equation)), starts_of(coarse, setup.equation)
        free = free[np.argsort(coarse.keys[free])]
        changed = {k for k, spans in self.edges.items() if len(spans) != len(self.solved_edges.get(k, ()))}
        if setup.fixed_panel_nodes and self.solved_edges:
            changed = set()
        for patch, places in partition.patches_around(coarse.points[free]).items():
            if (members := partition.members(patch))[0] in own:
                nodes = free[places]
                region = partition.whole if setup.walks == "free" else patch
                new = bool(changed) and (region != patch or not changed.isdisjoint(partition.interfaces_of(members)))
                if new or patch not in self._walks:
                    try:
                        self._walks[patch] = self._walker(region, coarse, nodes, starts[nodes], gaps[nodes])
                    except TrappedWalks as trapped:
                        return patch.first[1] * partition.shape[0] + patch.first[0], trapped
                steps += self._walks[patch].steps * new  # after a restart, old walks are made again
        self._corrector = WalkCorrector(self._skeleton, coarse, list(self._walks.values()))
        skeletons = {number: self.subdomains[number].skeleton for number in self.halo.own}
        self._corrector.send_blocks(self.system, skeletons, self._schur)
        return self._corrector.exit_law, steps

    def use_walks(self) -> None:
        self._corrector.invert_blocks(self.system, self.interfaces)
        self.system.use(self._corrector)

    def use_direct(self) -> SchurBlocks:
        system, keys, own = self.system, self._skeleton.keys, self.halo.own
        system.use(DirectCorrector(system.counted))
        self._walks.clear()
        channel, centres = Channel(keys[system.counted], keys), self.setup.partition.cells[own].mean(axis=1)
        return SchurBlocks(channel, [keys[system.nodes[number]] for number in own], list(self._schur.values()), centres)

    def pose(self, pose: Pose) -> None:
        posed = {number: pose(self.subdomains[number], self.values[number]) for number in self.halo.own}
        self.system.pose(
            *({number: each[part] / _unit(self.setup) for number, each in posed.items()} for part in (0, 1))
        )

    def nodal_values(self, number: int) -> Floats:
        """An own subdomain's, as the last solve left them."""
        return self.system.values[self.system.nodes[number]] * _unit(self.setup)

    def free_nodes(self) -> tuple[Floats, Floats]:
        """The points and the `values` of those that this rank counts."""
        values = np.zeros(len(self._skeleton.keys))
        for number, each in self.values.items():
            values[self.system.nodes[number]] = each
        return self._skeleton.points[self.system.counted], values[self.system.counted]


class InterfaceOperator:
    """Rank 0's handle on the operator. `factor` builds it, and one of `use_walks` and `use_direct` must follow.

    All three keep what a refinement has not touched. Later solves reuse the corrections of the earlier ones.
    """

    def __init__(self, pool: WorkerPool[OperatorWorker], setup: Setup) -> None:
        self._pool, self._patience, self._unit = pool, _PATIENCE[setup.walks_required], _unit(setup)
        self._interface_solve: InterfaceSolve

    @property
    def variance(self) -> float:
        """Of the last correction, where the walks from a node end: the mean over the nodes."""
        return self._interface_solve.variance * self._unit * self._unit

    def factor(self) -> None:
        while any(self._pool.each(MeshWorker.propose_edges)):
            self._pool.each(MeshWorker.adopt_edges)
        self._pool.each(OperatorWorker.factor_changed)

    def use_walks(self) -> int:
        """Returns the steps of the new walks. Raises TrappedWalks if they are too long."""
        reports: list[Any] = self._pool.each(OperatorWorker.walk)
        if failures := [each for each in reports if isinstance(each[1], TrappedWalks)]:
            raise min(failures, key=lambda each: each[0])[1]
        self._pool.each(OperatorWorker.use_walks)
        self._interface_solve = ExitSolve([law for law, _ in reports])
        return sum(steps for _, steps in reports)

    def use_direct(self) -> None:
        self._interface_solve = DirectSolve(self._pool.each(OperatorWorker.use_direct))

    def solve(self, pose: Pose, tolerance: float, share: float, reduction: float) -> Iterator[Round]:
        """The rounds, until the error is under `tolerance` or under this `share` of the largest value, and the jump
        has fallen by `reduction`. The workers then hold the nodal values. Raises StalledRounds if walks do not serve.
        """
        self._pool.each(OperatorWorker.pose, pose)
        by_walks, jumps = isinstance(self._interface_solve, ExitSolve), list[float]()
        # The first direct correction is exact, and the second measures its rounding.
        for scaled in islice(rounds(self._pool, self._interface_solve, smooth=by_walks), 0 if by_walks else 1, None):
            yield (each := Round(self._unit * scaled.error, scaled.jump, self._unit * scaled.size))
            jumps.append(each.jump)
            allowed = max(tolerance, share * each.size)
            trusted = each.jump <= reduction * jumps[0] or each.error <= reduction * allowed
            if not by_walks or (each.error <= allowed and trusted):
                return
            stalled = len(jumps) > self._patience and each.jump >= 0.1 * jumps[-1 - self._patience]
            if stalled or math.isinf(each.jump):
                raise StalledRounds
