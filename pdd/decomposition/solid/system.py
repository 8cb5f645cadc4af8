"""One rank's share of the interface system on a mesh of boxes, and the corrections of its rounds.

A box's *exposed* nodes are those on its interfaces and its Dirichlet walls. A box that is not separable also has
*private* unknowns inside it, which no other rank lists. See `BoxOperator`.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- A box's *model* is the separable operator nearest to its own, which fast diagonalisation can solve.
- A *round* is one iteration of the solve for the unknowns on the interfaces between the subdomains.
- The *jump* is the residual of the interface system: the mismatch of the flux across the interfaces.
- A rank's *own* subdomains are those that it solves. Its *known* ones are those and their neighbours.
- A node's *key* is a number that names it alike on every rank.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import cache

import numpy as np

from pdd.decomposition.rounds.system import CoarseCorrection, LocalSystem
from pdd.decomposition.solid.coarse import CoarseSolve
from pdd.sampling.ownership import Halo
from solvers.arrays import Floats, Integers, Mask
from solvers.fem.hexahedra.lines import to_front, transformed
from solvers.fem.hexahedra.marking import Mesh
from solvers.interfaces.faces import BoxOperator, NodeLattice, exposed_nodes
from solvers.interfaces.overlap import OverlapSolve
from solvers.problems.solid.layout import SolidLayout

_TWO_BOXES_AROUND = np.argwhere(np.ones((5, 5, 5))) - 2  # the steps from a box to those within two of it


class SolidSystem(LocalSystem):
    """The system on a `mesh` of the `layout`, whose own boxes have these operators. Its constructor is collective.

    Its vectors hold the exposed nodes of the known boxes, in the order of their keys, and then the private unknowns of
    the own boxes.

    Attributes:
        boxes: The operator of each own box.
        lattice: All the nodes of the mesh, which gives them their keys.
        models: The separable model of each known box.
        keys: Those of the exposed nodes.
        exposed: For each known box, the places of its exposed nodes in a vector.
    """

    def __init__(self, halo: Halo, layout: SolidLayout, mesh: Mesh, boxes: Mapping[int, BoxOperator]) -> None:
        self.layout = layout
        self.boxes = boxes
        self.lattice = NodeLattice(layout.grid, [[len(line) - 1 for line in lines] for lines in mesh])
        self.models = halo.exchange({number: box.model for number, box in boxes.items()})

        keys_by_box = []
        for number in halo.known:
            all_keys = self.lattice.keys(self.lattice.indices(number))
            keys_by_box.append(all_keys.flat[exposed_nodes(all_keys.shape, self.models[number])])
        self.keys, places = np.unique(np.concatenate([np.empty(0, int), *keys_by_box]), return_inverse=True)
        ends = np.cumsum([len(keys) for keys in keys_by_box], dtype=int)
        self.exposed = dict(zip(halo.known, np.split(places, ends), strict=False))

        nodes = dict(self.exposed)
        is_shared = [np.empty(0, bool)]
        size = len(self.keys)
        for number, box in boxes.items():
            nodes[number] = np.append(nodes[number], size + np.arange(box.private))
            is_shared.append(nodes[number] < len(self.keys))
            size += box.private
        free = np.ones(size, dtype=bool)
        free[: len(self.keys)] = ~layout.held[self.lattice.entities(self.keys)]
        super().__init__(halo, nodes, free, boxes, np.concatenate(is_shared))

    def counts_exposed(self) -> dict[int, Mask]:
        """Return, for each own box, whether each of its exposed nodes is a free one that this box counts in a sum."""
        counts = {}
        start = 0
        for number, box in self.boxes.items():
            counts[number] = self.counts[start : start + len(box.exposed)]
            start += len(box)
        return counts

    def summed(self, parts: Sequence[Floats]) -> Floats:
        """Return the sums at all the exposed nodes, from values at the exposed nodes of each own box."""
        padded = [np.append(part, np.zeros(box.private)) for part, box in zip(parts, self.boxes.values(), strict=True)]
        return self.assemble(padded)[: len(self.keys)]

    def ratios(self, numerators: Sequence[Floats], denominators: Sequence[Floats]) -> Floats:
        """Return the ratio of two sums over the boxes at each exposed node, or the first where the second is zero.

        The terms are tensors on all the nodes of each own box.
        """

        def total(tensors: Sequence[Floats]) -> Floats:
            return self.summed(
                [tensor.flat[box.exposed] for tensor, box in zip(tensors, self.boxes.values(), strict=True)]
            )

        numerator = total(numerators)
        denominator = total(denominators)
        return numerator / np.where(denominator != 0, denominator, 1)


class SolidCorrector:
    """The corrections of a `system`: first from a `coarse` solve, and then from a solve round each box.

    Both correct a box's private unknowns by a solve with its separable model.
    """

    def __init__(self, system: SolidSystem, coarse: CoarseSolve) -> None:
        self._system = system
        self._coarse = coarse
        self._counts = system.counts_exposed()
        functions = cache(coarse.functions)  # as all the boxes across an interval have one line
        self._functions = {
            number: [functions(line) for line in box.weak_form.lines] for number, box in system.boxes.items()
        }
        shared: dict[Hashable, OverlapSolve] = {}
        self._overlaps = {number: self._overlap_solve(number, shared) for number in system.boxes}
        self._planes = {number: self._plane_nodes(number, solve) for number, solve in self._overlaps.items()}
        # Where boxes meet, their local corrections are averaged with weights that favour the better conductor.
        self._weights = {number: box.model.a.trace() for number, box in system.boxes.items()}
        self._weight_sums = system.summed(
            [np.full(len(box.exposed), self._weights[number]) for number, box in system.boxes.items()]
        )

    def correct(self, jump: Floats) -> CoarseCorrection:
        """Return the correction that the coarse solve gives for a `jump`. Both are vectors of the system.

        Every rank must call this at the same time.
        """
        system = self._system
        tested = [np.empty(0)]
        for number, box in system.boxes.items():
            on_box = np.zeros(box.weak_form.shape)
            on_box.flat[box.exposed] = jump[system.exposed[number]] * self._counts[number]
            tested.append(transformed([functions.tests.T for functions in self._functions[number]], on_box).ravel())
        coarse = self._coarse.solve(np.concatenate(tested))

        parts = []
        across = self._coarse.intervals + 1
        for (number, box), values in zip(
            system.boxes.items(), coarse.values.reshape(-1, across, across, across), strict=True
        ):
            on_box = transformed([functions.bases for functions in self._functions[number]], values)
            # One box speaks for each node, as the others' values differ in their last bits.
            parts.append(on_box.flat[box.exposed] * self._counts[number])
        return CoarseCorrection(
            np.concatenate([system.summed(parts), *self._private_corrections(jump)]), coarse.variances
        )

    def smooth(self, jump: Floats) -> Floats:
        """Return the weighted mean of the solves round each box, for a `jump`. Both are vectors of the system.

        Every rank must call this at the same time.
        """
        system = self._system
        exposed_or_zero = np.append(jump[: len(system.keys)], 0)
        parts = []
        for number, box in system.boxes.items():
            solve = self._overlaps[number]
            on_faces = solve([exposed_or_zero[places] for places in self._planes[number]])
            parts.append(self._weights[number] * box.on_exposed(on_faces, solve.sides))
        return np.concatenate([system.summed(parts) / self._weight_sums, *self._private_corrections(jump)])

    def _private_corrections(self, jump: Floats) -> list[Floats]:
        """Return the corrections of the private unknowns, for each own box that has any."""
        corrections = []
        for number, box in self._system.boxes.items():
            if box.private:
                corrections.append(box.solve_inside(jump[self._system.nodes[number][len(box.exposed) :]]))
        return corrections

    def _overlap_solve(self, number: int, shared: dict[Hashable, OverlapSolve]) -> OverlapSolve:
        """Return the solve on an own box and its 26 neighbours. Boxes with the same surroundings have one, `shared`."""
        grid = self._system.layout.grid
        around = grid.number_at(grid.places[number] + _TWO_BOXES_AROUND).reshape(5, 5, 5)
        neighbours = around[1:-1, 1:-1, 1:-1]
        models = {place: self._system.models[box] for place, box in np.ndenumerate(neighbours) if box >= 0}
        # Along each axis, whether there is any box beyond the neighbours, on the low and on the high side.
        beyond = [to_front(around, axis)[[0, -1], 1:-1, 1:-1] for axis in range(3)]
        goes_on = np.array([(layers >= 0).any(axis=(1, 2)) for layers in beyond])
        surroundings = (goes_on.tobytes(), *((place, model.signature) for place, model in models.items()))
        if surroundings not in shared:
            shared[surroundings] = OverlapSolve(models, goes_on)
        return shared[surroundings]

    def _plane_nodes(self, number: int, solve: OverlapSolve) -> list[Integers]:
        """Return, for each axis, the places in a vector of the nodes on the planes that a `solve` takes its jump from.

        A node that is missing, or that a plane across an earlier axis has too, gets the place after the last.
        """
        system = self._system
        none = len(system.keys)
        own_indices = system.lattice.indices(number)
        spans = []  # along each axis: the indices in the lattice that the solve spans,
        cuts = []  # and those of its planes
        for axis, indices in enumerate(own_indices):
            spans.append(indices[0] - solve.before[axis] + np.arange(solve.shape[axis]))
            cuts.append(indices[-solve.planes[axis]])  # the low side, 0, is the first index; the high side, 1, the last
        by_axis = []
        for axis in range(3):
            keys = system.lattice.keys([*spans[:axis], cuts[axis], *spans[axis + 1 :]])
            places = system.keys.searchsorted(keys)
            places[system.keys.take(places, mode="clip") != keys] = none
            for earlier in range(axis):
                to_front(places, earlier)[cuts[earlier] - spans[earlier][0]] = none
            by_axis.append(to_front(places, axis).astype(np.int32))
        return by_axis
