"""A rank's part in refinement: its meshes, the panels that it knows, and how neighbours come to agree on them.

Two meshes that meet have the same vertices on their interface, so the solution is continuous. Unless the user has
fixed the nodes, each edge there is one panel.
"""

import dataclasses
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from pdd.decomposition.settings import Setup
from pdd.decomposition.subdomains import SubdomainWorker
from pdd.sampling.ranks.mail import Mailbox
from solvers.arrays import Floats, Integers
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.geometry.meshing.spans import common_refinement
from solvers.interfaces.matching import first_edges, follow_edges, follow_mesh
from solvers.interfaces.skeleton import Skeleton

_FIXED_WORK, _FACTORING = 20, 3  # the elements that a subdomain costs besides its own; and the factor for a new mesh
Edges = dict[int, Floats]  # by interface: the spans (n, 2) of the mesh edges on it


@dataclass(frozen=True)
class SubdomainState:
    """All that a subdomain needs to go on after a restart: a mesh that has just been refined, and what came before.

    `edges` (n, 3) are the interface and the span of each edge of the last solve, and `values` its nodal values.
    `counts` are its factorisations so far, and the elements of the last.
    """

    vertices: Floats
    triangles: Floats
    followers: Floats
    positions: Floats
    edges: Floats
    values: Floats
    counts: Floats


class MeshWorker(SubdomainWorker):
    """`edges` are those on the sides of every known subdomain, and `solved_edges` those of the last solve."""

    def __init__(self, setup: Setup, mailbox: Mailbox) -> None:
        super().__init__(setup, mailbox)
        self.interfaces: dict[int, list[int]] = {}
        self.edges: Edges = {}
        self.solved_edges: Edges = {}
        self.values: dict[int, Floats] = {}  # of each own subdomain, at the nodes of the last solve
        self.factored_elements = defaultdict[int, int](int)
        self._matched: dict[int, tuple[int, int]] = {}

    def own(self, bounds: Integers) -> None:
        super().own(bounds)
        self.interfaces = {number: self.setup.partition.interfaces_of([number]) for number in self.halo.known}

    def skeleton(self, interfaces: list[int], edges: Edges, count: int | None = None) -> Skeleton:
        """The panels on some `interfaces`, with `count` nodes on each or else with those of the solution."""
        partition, fixed = self.setup.partition, self.setup.fixed_panel_nodes
        panels = {k: partition.interface(k).spans if fixed else edges[k] for k in interfaces}
        return Skeleton(partition, panels, count or fixed or self.setup.order + 1)

    def match_edges(self) -> bool:
        """One pass of the matching. Returns whether any own subdomain has changed, and so another is needed."""
        setup, proposals = self.setup, {}
        if not self.edges:
            for number in setup.partition.interfaces_of(self.halo.known):
                self.edges[number] = first_edges(setup.mesher, number, setup.fixed_panel_nodes, setup.order)
        for number in self.halo.own:
            if self._matched.get(number) != self._signature(number):
                sides = {side: k for side, k in enumerate(setup.partition.sides[number].tolist()) if k >= 0}
                mesh = follow_edges(self.meshes[number], {side: self.edges[k] for side, k in sides.items()})
                self.meshes[number], self._matched[number] = mesh, (len(mesh), self._signature(number)[1])
                proposals[number] = [(k, follow_mesh(self.edges[k], mesh, side)) for side, k in sides.items()]
        self._adopt(proposals)
        return bool(proposals)

    def _adopt(self, proposals: dict[int, list[tuple[int, Floats]]]) -> None:
        """Take up the edges that the own subdomains, and the other known ones, have on their interfaces."""
        for proposal in self.halo.exchange(proposals).values():
            for number, spans in proposal:
                known = self.edges.get(number, spans)
                self.edges[number] = known if np.array_equal(known, spans) else common_refinement(known, spans)

    def _signature(self, number: int) -> tuple[int, int]:
        """Meshes and edges are only ever refined, so their numbers tell whether they have changed."""
        return len(self.meshes[number]), sum(len(self.edges[k]) for k in self.interfaces[number])

    def state(self, number: int) -> SubdomainState:
        known = [k for k in self.interfaces[number] if k in self.solved_edges]
        edges = np.concatenate([np.empty((0, 3)), *(np.insert(self.solved_edges[k], 0, k, axis=1) for k in known)])
        mesh, counts = self.meshes[number], np.array([self.factorisations[number], self.factored_elements[number]])
        shape = mesh.vertices, mesh.triangles, mesh.followers, mesh.positions
        return SubdomainState(*shape, edges, self.values.get(number, np.empty(0)), counts)

    def restore(self, states: dict[int, SubdomainState]) -> None:
        """Take up these own subdomains. All ranks must then `share_edges`."""
        for number, state in states.items():
            self.meshes[number] = SubdomainMesh(
                self.setup.mesher.curves,
                self.setup.partition.cells[number],
                state.vertices.reshape(-1, 2),
                state.triangles.reshape(-1, 3).astype(int),
                state.followers.reshape(-1, 2).astype(int),
                state.positions.reshape(-1, 2),
            )
            self.factorisations[number], self.factored_elements[number] = state.counts.astype(int).tolist()
            if len(values := state.values) or self.factorisations[number]:
                self.values[number], rows = values, state.edges.reshape(-1, 3)
                stored = zip(self.interfaces[number], np.unique(rows[:, 0]), strict=True)  # only their order holds
                self.solved_edges |= {k: rows[rows[:, 0] == each, 1:] for k, each in stored}

    def share_edges(self) -> None:
        """Once the ranks have other subdomains: go on from the edges of the last solve."""
        known, self.edges = self.solved_edges, {}
        self._adopt(
            {number: [(k, known[k]) for k in self.interfaces[number] if k in known] for number in self.halo.own}
        )
        self.solved_edges = dict(self.edges)

    def work(self) -> Floats:
        """What the next solve will cost in each own subdomain, as a number of elements. Factoring counts too."""
        sizes = np.array([(len(self.meshes[k]), self.factored_elements[k]) for k in self.halo.own]).reshape(-1, 2)
        return ((_FIXED_WORK + sizes[:, 0]) * np.where(sizes[:, 0] == sizes[:, 1], 1, _FACTORING)).astype(np.float32)

    def move(self, bounds: Integers) -> None:
        """Hand over subdomains, and take others, so that the ranks' runs have these `bounds`."""
        before, mailbox = self.halo.ownership, self.mailbox
        after, leaving = dataclasses.replace(before, bounds=bounds), defaultdict[int, dict[int, SubdomainState]](dict)
        for number, rank in zip(self.halo.own, after.owners(self.halo.own), strict=True):
            if rank != mailbox.rank:
                leaving[rank][number] = self.state(number)
                for table in (self.meshes, self.subdomains, self.values, self.factorisations, self._matched):
                    table.pop(number, None)
        for rank, states in leaving.items():
            mailbox.send(rank, "states", states)
        self.own(bounds)
        for rank in sorted(set(before.owners(self.halo.own)) - {mailbox.rank}):
            self.restore(mailbox.receive(rank, "states"))
        self.share_edges()
