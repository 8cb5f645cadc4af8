"""The subdomains that one rank owns, with their meshes, factors and solutions."""

import dataclasses
from collections import defaultdict
from typing import Any

import numpy as np

from pdd.decomposition.settings import Setup
from pdd.results.pieces import Share
from pdd.sampling.ownership import Halo, Ownership
from pdd.sampling.ranks.mail import Mailbox
from solvers.arrays import Floats, Integers
from solvers.features.tracing import Untraceable
from solvers.fem.adaptivity.refinement import grade_by_size, most_elements, part_stretched
from solvers.fem.functions import FEFunction
from solvers.geometry.boxes import grid_boxes, grid_lines
from solvers.geometry.meshing.meshes import SubdomainMesh
from solvers.interfaces.skeleton import Skeleton
from solvers.interfaces.subdomain import Subdomain
from solvers.problems import survey


class SubdomainWorker:
    """`meshes` may be ahead of `subdomains`, which are as they were last factored. Both are by subdomain number."""

    def __init__(self, setup: Setup, mailbox: Mailbox) -> None:
        self.setup, self.mailbox = setup, mailbox
        self.meshes: dict[int, SubdomainMesh] = {}
        self.subdomains: dict[int, Subdomain] = {}
        self.factorisations = defaultdict[int, int](int)
        self.arrays: dict[str, Floats] = {}  # this rank's rows of the result's
        self._latest: Subdomain | None = None
        self._share: Share | None = None

    def own(self, bounds: Integers) -> None:
        """Take this rank's run of subdomains. This comes before all else."""
        partition, everywhere = self.setup.partition, self.setup.walks == "free" and not self.setup.published
        ownership = Ownership(partition.tree.order, partition.tree.positions, bounds)
        self.halo = Halo(self.mailbox, ownership, None if everywhere else partition.neighbourhood)

    def make_meshes(self) -> list[str]:
        """Check the data, and make meshes that are graded toward their `spots`. Returns what could not be resolved."""
        setup, limit, unresolved = self.setup, most_elements(self.setup.order), list[tuple[int, str]]()
        cells = {number: setup.partition.cells[number] for number in self.halo.own}
        spots = {
            k: [survey.survey_subdomain(setup.equation, each, setup.survey, setup.tolerance)]
            for k, each in cells.items()
        }
        for field, finder in setup.layout.spot_finders if cells else ():
            boxes = grid_boxes(np.array(list(cells.values())), setup.divisions)
            suspect = finder.suspects(boxes.reshape(-1, 2, 2))[0].reshape(len(cells), -1).any(axis=1)
            for number, own in zip(np.array(self.halo.own)[suspect].tolist(), boxes[suspect], strict=True):
                try:
                    spots[number].append(finder.spots(own))
                except Untraceable as error:
                    unresolved.append((number, setup.layout.too_fine(field, *error.args)))
        for number, (sampled, *certain) in spots.items():
            mesh = grade_by_size(
                part_stretched(setup.mesher.mesh(number)), found := np.concatenate([sampled[:0], *certain]), limit
            )
            if len(found) and len(mesh) >= limit:
                unresolved.append((number, setup.layout.too_fine(None, found[found[:, 2].argmin(), :2])))
            self.meshes[number] = grade_by_size(mesh, sampled, limit)
        self.spots = np.concatenate([np.empty((0, 3)), *(each for found in spots.values() for each in found)])
        return [
            each for _, each in sorted(unresolved, key=lambda each: (setup.partition.tree.positions[each[0]], each[1]))
        ]

    def factor(self, number: int, skeleton: Skeleton) -> Subdomain:
        """Factor a subdomain's mesh, with these panels round it. A first mesh may have elements like the last one's."""
        setup, earlier = self.setup, self.subdomains.pop(number, None) or self._latest
        sides = setup.partition.sides[number]
        mesh, anchored = self.meshes[number], number == 0 and setup.layout.floats
        self.subdomains[number] = Subdomain(setup.equation, mesh, setup.order, skeleton, sides, earlier, anchored)
        self._latest = self.subdomains[number]
        return self._latest

    def sizes(self) -> Integers:
        """The elements, the unknowns and the factorisations."""
        counts = [(len(each.mesh), each.main.substructure.unknowns) for each in self.subdomains.values()]
        return np.append(np.reshape(counts, (-1, 2)).sum(axis=0, dtype=int), sum(self.factorisations.values())).astype(
            int
        )

    def share(self) -> Share:
        """The solution, without what it has cached. Call this once the solve has ended."""
        if self._share is None:
            pairs = ((number, self.subdomains[number]) for number in self.halo.own)
            pieces = {k: FEFunction(dataclasses.replace(each.maps), each.solution.values) for k, each in pairs}
            self._share = Share(pieces, self.arrays)
        return self._share

    def preview(self, shape: tuple[int, int]) -> list[tuple[Integers, Floats]]:
        """The flat indices of the cells of this grid whose centres are in the own subdomains, and the values there."""
        domain, places, values = self.setup.partition.domain, [np.empty(0, int)], [np.empty(0)]
        lines = [(each[1:] + each[:-1]) / 2 for each in grid_lines(domain.bounds, shape)]
        for number in self.halo.own:
            ends = (each.searchsorted(self.setup.partition.cells[number, :, k]) for k, each in enumerate(lines))
            i, j = (each.ravel() for each in np.meshgrid(*(np.arange(*each) for each in ends)))
            points = np.column_stack([lines[0][i], lines[1][j]])
            if len(points) and (inside := domain.distance(points) > 0).any():
                places.append((i * shape[1] + j)[inside])
                values.append(self.subdomains[number].solution(points[inside]))
        return [(np.concatenate(places).astype(np.int32), np.concatenate(values))]

    def evaluate(self, task: tuple[int, Floats]) -> Floats:
        return self.subdomains[task[0]].solution(task[1])

    def gradient(self, task: tuple[int, Floats]) -> Floats:
        solution = self.subdomains[task[0]].solution
        return solution.gradient_at(solution.maps.locate(task[1]))

    def true_error(self) -> float:
        """Against the user's `exact`, at the nodes and the quadrature points of every element. For the report only."""
        equation, worst = self.setup.equation, 0.0
        assert equation.exact is not None
        for solution in (each.solution for each in self.subdomains.values()):
            points, values = solution.sample(np.vstack([solution.element.nodes, solution.element.quadrature[0]]))
            exact = equation.exact(equation.frame.physical(points)) - equation.offset
            worst = max(
                worst,
                largest_error(values, exact, self.setup.exclusions.distance(points) > self.setup.exclusions.radius),
            )
        return worst


def largest_error(values: Floats, exact: Floats, counted: Any = True) -> float:
    """Infinite if a value is not finite. A formula may fail at a few points, as sin(r)/r does, but not at most."""
    defined = np.broadcast_to(np.isfinite(exact), values.shape)
    if not np.isfinite(values).all() or defined.sum() < defined.size / 2:
        return np.inf
    return float(np.abs(values - exact)[defined & counted].max(initial=0))
