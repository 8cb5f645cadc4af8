"""The mesh edges on the interfaces that one rank knows, and how neighbouring subdomains come to agree on them.

Two meshes that meet have the same vertices on their interface, so the solution is continuous. Unless the user has
fixed the number of nodes, each edge there is one panel of the skeleton.

- A *panel* is a stretch of an interface with one interpolant through its nodes. A *skeleton* is a set of panels.
- A rank's *own* subdomains are those that it solves. Its *known* ones are those and their neighbours.
"""

from typing import TypeAlias

import numpy as np

from pdd.decomposition.plane.setup import PlaneSetup
from pdd.sampling.ownership import Halo
from solvers.arrays import Floats
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.geometry.meshing.spans import common_refinement
from solvers.interfaces.matching import first_edges, follow_edges, follow_mesh
from solvers.interfaces.skeleton import Skeleton

Spans: TypeAlias = dict[int, Floats]  # by interface: where each of its edges starts and ends along it, (edges, 2)


def fixed_panel_nodes(setup: PlaneSetup) -> int | None:
    """Return the number of nodes on each interface, its ends included, if the user has fixed it; else None.

    It is None too with a nodal tolerance. The user's nodes then only say where u is reported, as fixed panels would
    pass their error on to the nodes.
    """
    count = setup.request.method.nodes_per_interface
    return count + 2 if count and not setup.request.nodal else None


class InterfaceEdges:
    """The edges on the sides of every subdomain that a rank knows. All ranks match and share them together.

    Attributes:
        present: The edges of the present meshes, as far as they have been matched.
        solved: Those of the last solve.
    """

    def __init__(self, setup: PlaneSetup) -> None:
        self._setup = setup
        self._fixed_nodes = fixed_panel_nodes(setup)
        self.present: Spans = {}
        self.solved: Spans = {}
        # For each own subdomain, its numbers of triangles and of interface edges when it was last matched. Both only
        # ever grow, so they tell whether it has changed.
        self._matched: dict[int, tuple[int, int]] = {}

    def skeleton(self, interfaces: list[int], spans: Spans, count: int | None = None) -> Skeleton:
        """Return the panels on some `interfaces`, which have these `spans`.

        Each panel has `count` nodes, or by default as many as the solution has.
        """
        partition = self._setup.partition
        if self._fixed_nodes:
            panels = {number: partition.interface(number).spans for number in interfaces}
        else:
            panels = {number: spans[number] for number in interfaces}
        return Skeleton(partition, panels, count or self._fixed_nodes or self._setup.order + 1)

    def changed(self) -> set[int]:
        """Return the interfaces whose panels are not those of the last solve."""
        if self._fixed_nodes and self.solved:
            return set()
        return {number for number, spans in self.present.items() if len(spans) != len(self.solved.get(number, ()))}

    def match(self, halo: Halo, meshes: dict[int, SubdomainMesh]) -> bool:
        """Make one pass of the matching: refine the own `meshes` in place to follow the edges, and then the reverse.

        Return whether any own subdomain had changed, in which case another pass is needed.
        """
        setup = self._setup
        if not self.present:
            for number in setup.partition.interfaces_of(halo.known):
                self.present[number] = first_edges(setup.mesher, number, self._fixed_nodes, setup.order)
        proposals = {}
        for number in halo.own:
            edge_count = sum(len(self.present[interface]) for interface in setup.partition.interfaces_of([number]))
            if self._matched.get(number) == (len(meshes[number]), edge_count):
                continue
            sides = {
                side: interface
                for side, interface in enumerate(setup.partition.sides[number].tolist())
                if interface >= 0
            }
            mesh = follow_edges(meshes[number], {side: self.present[interface] for side, interface in sides.items()})
            meshes[number] = mesh
            self._matched[number] = (len(mesh), edge_count)
            proposals[number] = [
                (interface, follow_mesh(self.present[interface], mesh, side)) for side, interface in sides.items()
            ]
        self._adopt(halo, proposals)
        return bool(proposals)

    def rows_of(self, number: int) -> Floats:
        """Return the solved edges round an own subdomain, as rows of the interface, the start and the end."""
        rows = [np.empty((0, 3))]
        for interface in self._setup.partition.interfaces_of([number]):
            if interface in self.solved:
                rows.append(np.insert(self.solved[interface], 0, interface, axis=1))
        return np.concatenate(rows)

    def restore(self, number: int, rows: Floats) -> None:
        """Take up the solved edges round a subdomain, from what `rows_of` gave. All ranks must then `share`."""
        if not len(rows):
            return
        # Format 3 numbered the interfaces in another way, but in the same order.
        stored_numbers = np.unique(rows[:, 0])
        for interface, stored in zip(self._setup.partition.interfaces_of([number]), stored_numbers, strict=True):
            self.solved[interface] = rows[rows[:, 0] == stored, 1:]

    def forget(self, number: int) -> None:
        """Forget a subdomain that another rank is taking over."""
        self._matched.pop(number, None)

    def share(self, halo: Halo) -> None:
        """Once the ranks have other subdomains, tell each other the solved edges, and go on from those."""
        proposals = {}
        for number in halo.own:
            interfaces = self._setup.partition.interfaces_of([number])
            proposals[number] = [
                (interface, self.solved[interface]) for interface in interfaces if interface in self.solved
            ]
        self.present = {}
        self._adopt(halo, proposals)
        self.solved = dict(self.present)

    def _adopt(self, halo: Halo, proposals: dict[int, list[tuple[int, Floats]]]) -> None:
        """Take up the edges that the own subdomains propose for their interfaces, and those of the other known ones."""
        for proposal in halo.exchange(proposals).values():
            for interface, spans in proposal:
                known = self.present.get(interface, spans)
                self.present[interface] = known if np.array_equal(known, spans) else common_refinement(known, spans)
