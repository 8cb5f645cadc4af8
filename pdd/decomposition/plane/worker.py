"""One rank's part in the adaptive solve on triangles: its meshes, its share of the interface system, and its walks.

- A rank's *own* subdomains are those that it solves. Its *known* ones are those and their neighbours.
- A *panel* is a stretch of an interface with one interpolant through its nodes. A *skeleton* is a set of panels.
- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- A *patch* is the block of 2 x 2 subdomains round a node, within which that node's random walks stay.
- The *check* is the solution on the same mesh at a lower order. Their difference shows the error.
- A *stretched* element has a basis that is warped toward a corner at which u is singular.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np

from pdd.decomposition.core.walks import ON_REQUEST, Walked, walk_limits
from pdd.decomposition.plane.edges import InterfaceEdges
from pdd.decomposition.plane.exit_system import ExitSystem
from pdd.decomposition.plane.outputs import SubdomainOutputs, gradient_errors
from pdd.decomposition.plane.setup import PlaneSetup
from pdd.decomposition.plane.subdomains import TriangleWorker
from pdd.decomposition.plane.walks import HostedWalks, WalkCorrector
from pdd.decomposition.rounds.direct import DirectCorrector
from pdd.decomposition.rounds.system import LocalSystem
from pdd.decomposition.subdomains.worker import CHECK, SOLUTION, AdaptiveWorker, Iterate, State
from pdd.sampling.ranks.mail import Mailbox
from solvers.arrays import Floats
from solvers.fem.adaptivity.marking import ElementErrors, Marking
from solvers.fem.adaptivity.refinement import part_stretched
from solvers.fem.spaces import Contribution
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.interfaces.skeleton import Skeleton
from solvers.interfaces.two_orders import Masses
from solvers.kernels.jit import Kernel
from solvers.problems.outputs import Functional
from solvers.walks.patch_walker import walk_patch
from solvers.walks.patches import WALK_NODES

# For sharing the subdomains out; both are rough measurements. A subdomain costs as much as so many elements besides
# its own, and so many times more if its mesh must be factored.
_OVERHEAD_ELEMENTS = 20
_FACTORING_COST = 3
_WRAPPED = 1e-9  # a node this far below a cell has been moved across a periodic side


class PlaneWorker(TriangleWorker, AdaptiveWorker):
    """A rank's subdomains of triangles. It keeps each one's factors, and each patch's walks, while they hold.

    Attributes:
        edges: The mesh edges on the known interfaces.
        skeleton: The panels on those interfaces, whose nodes are the rank's unknowns. `factor` makes it.
        nodal_values: For each own subdomain, the solution so far at the nodes of its own skeleton.
        masses, errors, outputs: For each own subdomain, what the estimate has found on the present mesh.
    """

    skeleton: Skeleton

    def __init__(self, setup: PlaneSetup, mailbox: Mailbox) -> None:
        super().__init__(setup, mailbox)
        self.edges = InterfaceEdges(setup)
        self.nodal_values: dict[int, Floats] = {}
        self.masses: dict[int, Masses] = {}
        self.errors: dict[int, ElementErrors] = {}
        self.outputs: dict[int, SubdomainOutputs] = {}
        self._factored_elements: dict[int, int] = {}  # of each own subdomain's last factored mesh
        self._curves = setup.mesher.curves
        method = setup.request.method
        self._walks_are_free = method.walks == "free"
        limits = ON_REQUEST if self._walks_are_free else walk_limits(method)  # free walks are long by nature
        self._walks = HostedWalks(setup, limits.longest, self._walks_are_free)

    def kernels(self) -> list[Kernel]:
        if self.setup.request.method.control == "direct":
            return super().kernels()
        return [walk_patch, *super().kernels()]

    def neighbours(self) -> Callable[[int], list[int]] | None:
        """Return what lists a subdomain's neighbours, or None if walks may go anywhere, so that all must be known."""
        return None if self._walks_are_free else super().neighbours()

    # The interface system

    def match_edges(self) -> bool:
        """Make one pass toward meshes that agree on the interfaces. Return whether this rank needs another."""
        return self.edges.match(self.halo, self.meshes)

    def factor(self) -> None:
        """Factor the meshes that are new, and make the interface system. The solution so far is the first guess."""
        partition = self.setup.partition
        self.masses = {}
        self.errors = {}
        self.outputs = {}
        for number in self.halo.own:
            if not self._is_factored(number):
                self._factor_new_mesh(number)
            subdomain = self.subdomains[number]
            space, operator = subdomain.main
            guess = space.from_nodal_values(subdomain.with_data(self.nodal_values[number]))
            self.iterates[SOLUTION][number] = Iterate(space, operator, guess)
        self.skeleton = self.edges.skeleton(partition.interfaces_of(self.halo.known), self.edges.present)
        nodes = {number: self.skeleton.nodes_on(partition.interfaces_of([number])) for number in self.halo.known}
        operators = {number: self.subdomains[number].main.operator for number in self.halo.own}
        self.system = LocalSystem(self.halo, nodes, self.skeleton.free_nodes(self.setup.equation), operators)

    def _is_factored(self, number: int) -> bool:
        return number in self.subdomains and self.subdomains[number].mesh is self.meshes[number]

    def _factor_new_mesh(self, number: int) -> None:
        """Factor an own subdomain's mesh, and carry its nodal values over to the mesh's panels."""
        interfaces = self.setup.partition.interfaces_of([number])
        skeleton = self.edges.skeleton(interfaces, self.edges.present)
        elements = len(self.factor_subdomain(number, skeleton).mesh)
        # A mesh that is factored again after a restart or a move does not count, as the count must not depend on those.
        if elements != self._factored_elements.get(number):
            self.factorisations[number] += 1
        self._factored_elements[number] = elements
        values = self.nodal_values.get(number, np.zeros(len(skeleton.points)))
        if len(values) != len(skeleton.points):
            values = self.edges.skeleton(interfaces, self.edges.solved).carry(values, skeleton)
        self.nodal_values[number] = values

    def walk(self) -> Walked:
        """Make the walks that this rank's patches lack. Return their steps, or else why they were too long."""
        self._coarse = self.edges.skeleton(list(self.skeleton.panels), self.edges.present, WALK_NODES)
        return self._walks.update(self.halo, self._coarse, self.edges.changed())

    def use_walks(self) -> bool:
        """Take the corrections from the walks. Return whether they cannot serve, as none of them lost any weight."""
        partition = self.setup.partition
        coarse = self._coarse
        free = coarse.free_nodes(self.setup.equation)
        exits = ExitSystem(self.halo, partition, coarse, free, self._walks.by_patch, confined=not self._walks_are_free)
        walks = list(self._walks.by_patch.values())
        interfaces = {number: partition.interfaces_of([number]) for number in self.halo.known}
        corrector = WalkCorrector(self.system, self.skeleton, coarse, walks, exits, self.subdomains, interfaces)
        self.system.use(lambda: corrector)
        return exits.singular

    def use_direct(self) -> None:
        """Take the corrections from a direct solve."""
        partition = self.setup.partition
        self._walks.by_patch.clear()
        matrices = {number: self.subdomains[number].main.operator.schur for number in self.halo.own}
        centres = partition.cells.mean(axis=1)
        self.system.use(partial(DirectCorrector, self.system, self.skeleton.keys, matrices, partition.tree, centres))

    # The solution, and the next mesh

    def accept_solution(self) -> None:
        """Take the present solution as the solution so far, from which the next mesh starts."""
        self.edges.solved = dict(self.edges.present)
        for number in self.halo.own:
            self.nodal_values[number] = self.solution_at_nodes(number).copy()

    def solution_at_nodes(self, number: int) -> Floats:
        """Return the present solution at the nodes of an own subdomain's skeleton."""
        return self.subdomains[number].main.space.nodal_values(self.iterates[SOLUTION][number].values)

    def contributions(self, output: Functional) -> list[Contribution]:
        """Return each own subdomain's part in an `output`. The error must have been estimated on this mesh."""
        return [self.outputs[number].contribution(output) for number in self.halo.own]

    def gradient_errors(self, number: int, local_points: Floats) -> Floats:
        """Return the gradient's error, in the user's units, at points (n, 2) of an own subdomain's mesh.

        It is infinite if the error has not been estimated on this mesh.
        """
        if number not in self.errors:
            return super().gradient_errors(number, local_points)
        solution = self.function(SOLUTION, number)
        errors = gradient_errors(solution, self.function(CHECK, number), self.errors[number], local_points)
        return errors / self.setup.equation.frame.scale

    def beyond_grading(self, marking: Marking) -> Floats:
        """Return the singular points (n, 2) toward which grading falls short, so that stretching is called for."""
        points = [errors.beyond_grading(marking, self.setup.singular_points) for errors in self.errors.values()]
        return np.concatenate([np.empty((0, 2)), *points])

    def refine(self, marking: Marking, stretched: Floats, new: Floats) -> bool:
        """Refine the elements that the `marking` chooses. Return whether any own mesh has changed.

        Elements are to be stretched at the points `stretched` (n, 2), of which those in `new` were not before.
        """
        for number, errors in self.errors.items():
            self.meshes[number] = errors.refined(marking, self.setup.singular_points, spared=new)
        if len(new):
            self.stretch(stretched)
        return not all(map(self._is_factored, self.halo.own))

    def stretch(self, points: Floats) -> None:
        """Stretch the elements at these singular points (n, 2) too, in the own meshes and in any that come later."""
        self._curves = dataclasses.replace(self.setup.mesher.curves, stretches=self.setup.stretches(points))
        for number, mesh in self.meshes.items():
            stretched = dataclasses.replace(mesh, curves=self._curves)
            if (stretched.stretches != mesh.stretches).any():
                self.meshes[number] = part_stretched(stretched)

    def report_nodes(self) -> int:
        """Put the free nodes that this rank counts, and u there, into its `arrays`. Return their number."""
        equation = self.setup.equation
        own = self.halo.own
        points = self.skeleton.points[self.system.counted]
        values = np.concatenate([np.empty(0), *map(self.solution_at_nodes, own)])[self.system.counts]
        if len(self._curves.stretches):  # the nodes of stretched elements do not lie where they seem to
            hosts = np.repeat(own, [len(self.system.nodes[number]) for number in own])[self.system.counts]
            for number in np.unique(hosts).tolist():
                low, high = self.setup.partition.cells[number]
                hosted = points[hosts == number]
                values[hosts == number] = self.function(SOLUTION, number)(
                    np.where(hosted < low - _WRAPPED, high, hosted)
                )
        self.arrays = {"nodes": equation.frame.physical(points), "nodal_values": values + equation.offset}
        return len(points)

    # Checkpoints and moves

    def state(self, number: int) -> State:
        """Return the arrays that a checkpoint keeps of an own subdomain: its mesh, its edges and its nodal values."""
        mesh = self.meshes[number]
        return {
            "vertices": mesh.vertices,
            "triangles": mesh.triangles,
            "followers": mesh.followers,
            "positions": mesh.positions,
            "edges": self.edges.rows_of(number),
            "values": self.nodal_values.get(number, np.empty(0)),
            "factored_elements": np.array([self._factored_elements.get(number, 0)]),
        }

    def restore(self, number: int, state: State) -> None:
        """Take up a subdomain that has become this rank's own, from the arrays that `state` gave."""
        self.meshes[number] = SubdomainMesh(
            self._curves,
            self.setup.partition.cells[number],
            state["vertices"],
            state["triangles"].astype(int),
            state["followers"].astype(int),
            state["positions"],
        )
        self._factored_elements[number] = int(state["factored_elements"][0])
        if self._factored_elements[number]:  # else it has not been solved yet
            self.nodal_values[number] = state["values"]
            self.edges.restore(number, state["edges"])

    def release(self, number: int) -> None:
        super().release(number)
        self.edges.forget(number)
        for table in (self.meshes, self.subdomains, self.nodal_values, self._factored_elements):
            table.pop(number, None)

    def settle(self) -> None:
        """Tell the neighbours the edges on the interfaces, after a restart or a move. Every rank must call this."""
        self.edges.share(self.halo)

    def work(self, number: int) -> float:
        """Return about what an own subdomain's next mesh will cost, in units of one element that needs no factoring."""
        elements = len(self.meshes[number])
        if elements == self._factored_elements.get(number):
            return _OVERHEAD_ELEMENTS + elements
        return _FACTORING_COST * (_OVERHEAD_ELEMENTS + elements)
