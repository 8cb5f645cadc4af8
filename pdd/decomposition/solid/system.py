"""A rank's share of the interface system on one mesh in three dimensions, and the corrections of its rounds."""

from collections.abc import Mapping, Sequence

import numpy as np

from pdd.decomposition.flux.rounds import LocalSystem
from pdd.decomposition.solid.coarse import DirectCoarse, WalkCoarse
from pdd.sampling.ownership import Halo
from solvers.arrays import Floats, Integers, Mask
from solvers.fem.hexahedra.lines import to_front, transformed
from solvers.fem.hexahedra.marking import Mesh
from solvers.interfaces.faces import BoxSubdomain, NodeLattice, exposed_nodes
from solvers.interfaces.overlap import OverlapSolve
from solvers.problems.solid.layout import SolidLayout


class SolidSystem(LocalSystem):
    """Its vectors hold the exposed nodes of the known subdomains, in the order of their `keys`, and then the private
    unknowns of the own `subdomains`. `models` are those of all that are known."""

    def __init__(self, halo: Halo, layout: SolidLayout, mesh: Mesh, subdomains: Mapping[int, BoxSubdomain]) -> None:
        self.layout, self.subdomains = layout, subdomains
        self.lattice = lattice = NodeLattice(layout.grid, [[len(each) - 1 for each in lines] for lines in mesh])
        self.models, found = halo.exchange({number: each.model for number, each in subdomains.items()}), []
        for number in halo.known:
            keys, ends = (
                lattice.keys(lattice.indices(number)),
                np.array([each.ends for each in self.models[number].axes]),
            )
            found.append(keys.flat[exposed_nodes(keys.shape, ends)])
        self.keys, places = np.unique(np.concatenate([np.empty(0, int), *found]), return_inverse=True)
        self.exposed = dict(zip(halo.known, np.split(places, np.cumsum([len(each) for each in found])), strict=False))
        nodes, count, shared = dict(self.exposed), len(self.keys), [np.empty(0, bool)]
        for number, each in subdomains.items():
            nodes[number] = np.append(nodes[number], count + np.arange(each.private))
            shared.append(nodes[number] < len(self.keys))
            count += each.private
        free = np.append(~layout.held[lattice.entities(self.keys)], np.ones(count - len(self.keys), dtype=bool))
        sizes = [each.sizes() for each in subdomains.values()]
        super().__init__(halo, nodes, free, subdomains, sizes, np.concatenate(shared))

    def counts_exposed(self) -> list[Mask]:
        """For each own subdomain, whether it counts each of its exposed nodes."""
        counts = np.split(self.counts, np.cumsum([len(each) for each in self.subdomains.values()]))
        return [own[: len(each.exposed)] for own, each in zip(counts, self.subdomains.values(), strict=False)]

    def summed(self, parts: Sequence[Floats]) -> Floats:
        """From values at the exposed nodes of each own subdomain, their sums at all the exposed nodes."""
        padded = [
            np.append(part, np.zeros(each.private)) for part, each in zip(parts, self.subdomains.values(), strict=True)
        ]
        return self.assemble(padded, masked=False)[: len(self.keys)]

    def ratios(self, pairs: Sequence[tuple[Floats, Floats]]) -> Floats:
        """From two arrays on all the nodes of each own subdomain: the ratio of their sums at the exposed nodes."""
        above, below = (
            self.summed(
                [pair[k].flat[each.exposed] for pair, each in zip(pairs, self.subdomains.values(), strict=True)]
            )
            for k in (0, 1)
        )
        return above / np.where(below != 0, below, 1)


class SolidCorrector:
    """The `coarse` correction, and then a solve round each subdomain. Both solve each one's model for its private
    unknowns."""

    smooths = True

    def __init__(self, system: SolidSystem, coarse: DirectCoarse | WalkCoarse) -> None:
        self._system, self._coarse, subdomains = system, coarse, system.subdomains
        self._functions = [
            list(zip(*map(coarse.functions, each.form.lines), strict=True)) for each in subdomains.values()
        ]
        self._counts = system.counts_exposed()
        self._solves = list(map(self._overlap, subdomains))
        self._planes = [self._planes_of(number, each) for number, each in zip(subdomains, self._solves, strict=True)]
        self._weights = [each.model.a.trace() for each in subdomains.values()]
        self._totals = system.summed(
            [
                np.full(len(each.exposed), weight)
                for each, weight in zip(subdomains.values(), self._weights, strict=True)
            ]
        )

    def _overlap(self, number: int) -> OverlapSolve:
        grid, models = self._system.layout.grid, self._system.models
        near = grid.number_at(grid.places[number] + np.argwhere(np.ones((5, 5, 5))) - 2).reshape(5, 5, 5)
        goes_on = np.array([(to_front(near, axis)[::4, 1:4, 1:4] >= 0).any(axis=(1, 2)) for axis in range(3)])
        return OverlapSolve({place: models[k] for place, k in np.ndenumerate(near[1:4, 1:4, 1:4]) if k >= 0}, goes_on)

    def _privately(self, jump: Floats) -> list[Floats]:
        """The corrections of the private unknowns."""
        system = self._system
        return [
            each.solve_inside(jump[system.nodes[k][len(each.exposed) :]])
            for k, each in system.subdomains.items()
            if each.private
        ]

    def _planes_of(self, number: int, solve: OverlapSolve) -> list[Integers]:
        """The nodes that the solve takes its jump from. A missing one, or a repeat, is one past the last."""
        system, own, found = self._system, self._system.lattice.indices(number), []
        spans = [
            each[0] - before + np.arange(size)
            for each, before, size in zip(own, solve.before, solve.shape, strict=True)
        ]
        cuts = [each[-sides] for each, sides in zip(own, solve.planes, strict=True)]
        for axis in range(3):
            keys = system.lattice.keys([cuts[k] if k == axis else spans[k] for k in range(3)])
            places = system.keys.searchsorted(keys)
            places[system.keys.take(places, mode="clip") != keys] = len(system.keys)
            for earlier in range(axis):
                np.moveaxis(places, earlier, 0)[cuts[earlier] - spans[earlier][0]] = len(system.keys)
            found.append(np.moveaxis(places, axis, 0).astype(np.int32))
        return found

    def correct(self, jump: Floats) -> tuple[Floats, Floats]:
        system, tested = self._system, [np.empty(0)]
        for (number, each), (tests, _), counts in zip(
            system.subdomains.items(), self._functions, self._counts, strict=True
        ):
            own = np.zeros(each.form.shape)
            own.flat[each.exposed] = jump[system.exposed[number]] * counts
            tested.append(transformed([test.T for test in tests], own).ravel())
        values, variances = self._coarse(np.concatenate(tested))
        # One subdomain speaks for each node, as the others' values differ in their last bits.
        parts = [
            transformed(bases, own.reshape([bases[0].shape[1]] * 3)).flat[each.exposed] * counts
            for each, (_, bases), counts, own in zip(
                system.subdomains.values(),
                self._functions,
                self._counts,
                np.split(values, max(len(self._counts), 1)),
                strict=False,
            )
        ]
        return np.concatenate([system.summed(parts), *self._privately(jump)]), variances

    def smooth(self, jump: Floats) -> Floats:
        system, parts = self._system, []
        padded = np.append(jump[: len(system.keys)], 0)
        for each, solve, planes, weight in zip(
            system.subdomains.values(), self._solves, self._planes, self._weights, strict=True
        ):
            parts.append(weight * each.on_exposed(solve([padded[places] for places in planes]), solve.sides))
        return np.concatenate([system.summed(parts) / self._totals, *self._privately(jump)])
