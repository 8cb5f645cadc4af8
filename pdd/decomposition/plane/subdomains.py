"""The subdomains of triangles that one rank owns: their first meshes, their factors, and their solutions.

- A *worker* holds the subdomains of one MPI rank, which are that rank's *own*. Rank 0 directs all the workers.
- An *iterate* is a function that is being solved for, which the ranks hold under a name.
- A *panel* is a stretch of an interface with one interpolant through its nodes. A *skeleton* is a set of panels.
- *Local* coordinates and units are those in which the domain is scaled into the unit square.
- To *grade* a mesh is to refine it again and again toward a point.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pdd.decomposition.plane.setup import PlaneSetup
from pdd.decomposition.subdomains.worker import SOLUTION, ErrorSamples, FieldWorker
from pdd.sampling.ranks.mail import Mailbox
from solvers.arrays import Floats
from solvers.features.tracing import Untraceable
from solvers.fem.adaptivity.refinement import grade_by_size, most_elements, part_stretched
from solvers.fem.element import sum_modes, tabulate_modes
from solvers.fem.functions import FEFunction
from solvers.fem.maps import invert_maps
from solvers.geometry.boxes import grid_boxes
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.interfaces.skeleton import Skeleton
from solvers.interfaces.two_orders import Subdomain
from solvers.kernels.jit import Kernel
from solvers.problems.plane.survey import survey_subdomain


class NarrowData(NamedTuple):
    """What the first meshes of some subdomains have found in the data.

    Attributes:
        spots: The narrow places that they are graded toward: rows of x, y and a size.
        unresolved: A message for each feature that is too fine to follow, in the order of the subdomains.
    """

    spots: Floats
    unresolved: list[str]


class TriangleWorker(FieldWorker):
    """A rank's subdomains in the plane.

    Attributes:
        meshes: The mesh of each own subdomain.
        subdomains: Each as it was last factored. After a refinement its mesh is no longer the one in `meshes`.
    """

    setup: PlaneSetup

    def __init__(self, setup: PlaneSetup, mailbox: Mailbox) -> None:
        super().__init__(setup, mailbox)
        self.meshes: dict[int, SubdomainMesh] = {}
        self.subdomains: dict[int, Subdomain] = {}
        self._last_factored: Subdomain | None = None

    def kernels(self) -> list[Kernel]:
        return [tabulate_modes, invert_maps, sum_modes, *super().kernels()]

    def make_meshes(self) -> NarrowData:
        """Check the data in each own subdomain, and make its first mesh, which is graded toward their narrow places."""
        setup = self.setup
        limit = most_elements(setup.order)
        own = self.halo.own
        cells = setup.partition.cells
        sampled = {
            number: survey_subdomain(setup.equation, cells[number], setup.survey, setup.tolerance) for number in own
        }
        certain, unresolved = self._certain_spots()
        spots = [np.empty((0, 3))]
        for number in own:
            mesh = grade_by_size(part_stretched(setup.mesher.mesh(number)), certain[number], limit)
            if len(certain[number]) and len(mesh) >= limit:
                narrowest = certain[number][certain[number][:, 2].argmin(), :2]
                unresolved[number].append(setup.layout.too_fine(None, narrowest))
            self.meshes[number] = grade_by_size(mesh, sampled[number], limit)
            spots += [sampled[number], certain[number]]
        return NarrowData(np.concatenate(spots), [text for number in own for text in sorted(unresolved[number])])

    def _certain_spots(self) -> tuple[dict[int, Floats], dict[int, list[str]]]:
        """Return, for each own subdomain, the spots that interval bounds find, and messages for untraced ones."""
        setup = self.setup
        own = self.halo.own
        spots = {number: np.empty((0, 3)) for number in own}
        unresolved: dict[int, list[str]] = {number: [] for number in own}
        if not own:
            return spots, unresolved
        for field, finder in setup.layout.spot_finders:
            squares = grid_boxes(setup.partition.cells[own], setup.divisions)
            is_suspect = finder.suspects(squares.reshape(-1, 2, 2))[0].reshape(len(own), -1).any(axis=1)
            for place in np.flatnonzero(is_suspect):
                number = own[place]
                try:
                    spots[number] = np.concatenate([spots[number], finder.spots(squares[place])])
                except Untraceable as untraceable:
                    unresolved[number].append(setup.layout.too_fine(field, *untraceable.args))
        return spots, unresolved

    def factor_subdomain(self, number: int, skeleton: Skeleton) -> Subdomain:
        """Factor an own subdomain's mesh, with the panels of a `skeleton` round it.

        It shares elements' factors with its own last mesh. A first mesh shares them with the subdomain before it.
        """
        setup = self.setup
        earlier = self.subdomains.pop(number, None) or self._last_factored
        for iterates in self.iterates.values():  # which would keep the old factors alive
            iterates.pop(number, None)
        subdomain = Subdomain.factor(
            setup.equation,
            self.meshes[number],
            setup.order,
            skeleton,
            interfaces=setup.partition.sides[number],
            earlier=earlier,
            anchored=number == 0 and setup.floats,
        )
        self.subdomains[number] = subdomain
        self._last_factored = subdomain
        return subdomain

    def function(self, name: str, number: int) -> FEFunction:
        """Return the iterate with this `name` on an own subdomain."""
        iterate = self.iterates[name][number]
        function: FEFunction = iterate.space.function(iterate.values)
        return function

    def piece(self, number: int) -> FEFunction:
        """Return the solution on an own subdomain, with a copy of its maps that has cached nothing."""
        solution = self.function(SOLUTION, number)
        return FEFunction(dataclasses.replace(solution.maps), solution.values)

    def error_samples(self, number: int) -> Iterator[ErrorSamples]:
        """Yield the solution at the nodes and the quadrature points of an own subdomain, as (elements, points)."""
        solution = self.function(SOLUTION, number)
        exclusions = self.setup.exclusions
        points, values = solution.sample(np.vstack([solution.element.nodes, solution.element.quadrature_points]))
        x, y = np.moveaxis(self.setup.equation.frame.physical(points), -1, 0)
        yield ErrorSamples({"x": x, "y": y}, values, counted=exclusions.distance(points) > exclusions.radius)
