"""The smooth part of a correction, on an even lattice of a few nodes to each subdomain: from walks, or directly.

Each takes the jump, tested with the lattice's functions in each own subdomain, and gives the correction at its nodes
there. All ranks make them together, and use them together.
"""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from pdd.decomposition.flux.tree_solve import Cuts, MatrixBlock, TreeSolve
from pdd.sampling.ownership import Halo
from solvers.arrays import Floats, Integers
from solvers.fem.hexahedra.lines import Line, element
from solvers.fem.hexahedra.separable import Separable
from solvers.interfaces.faces import NodeLattice
from solvers.interfaces.rbf import multiquadric
from solvers.problems.solid.layout import SolidLayout
from solvers.walks.box_walker import StepTables, walk_boxes
from solvers.walks.euler import TrappedWalks
from solvers.walks.patches import LITTLE_ABSORPTION

_CUTS = Cuts(leaf=8, dissected=True, halvings=1)
_WALKS = 128  # from each node
_OFF_FACE = 1e-3  # of a subdomain, where they start
_MOST_WITH_FACE_NODES = 600  # subdomains; with more, the walks start only at the cross points
_FRONT_WORK = 2e6  # for each subdomain, against the cube of the size of the first cut


def _lattice(layout: SolidLayout, intervals: int) -> NodeLattice:
    return NodeLattice(layout.grid, [[intervals] * count for count in layout.grid.shape])


class DirectCoarse:
    """The Galerkin system of the separable models on polynomials, solved by nested dissection. Their order is as high
    as keeps that in proportion to the other work."""

    steps = 0

    def __init__(
        self, halo: Halo, layout: SolidLayout, models: Mapping[int, Separable], lines: Mapping[int, Sequence[Line]]
    ) -> None:
        grid = layout.grid
        self._order = next((each for each in (4, 3, 2) if each**6 * len(grid) <= _FRONT_WORK), 1)
        lattice, reach, blocks = _lattice(layout, self._order), np.where(layout.held, -1, grid.reach(0)), []
        for number in halo.own:
            keys = lattice.keys(lattice.indices(number)).ravel()
            x, y, z = lattice.entities(keys)
            matrix = models[number].projected([self.functions(each)[1] for each in lines[number]])
            blocks.append([MatrixBlock(keys, reach[:, x, y, z], matrix, grid.places[number] + 0.0)])
        self._solve, self._count = TreeSolve(halo, grid.tree, blocks, _CUTS), len(halo.own)

    def functions(self, line: Line) -> tuple[Floats, Floats]:
        """At the line's nodes: those that test the jump, and those that interpolate the correction."""
        return (found := element(self._order).shapes(line.node_shares)), found

    def __call__(self, tested: Floats) -> tuple[Floats, Floats]:
        return self._solve(tested), np.zeros((self._count, 2))


class WalkCoarse:
    """Solves (I - H) e = G rho at the cross points, and the middles of the edges and the faces. Across each face, e is
    the tensor product of two RBF interpolants.

    A node's walks stay on the 2 x 2 x 2 subdomains round its nearest cross point, and the first of those hosts them.
    For G the tested jump is spread over the volume near each node. Raises TrappedWalks, on some ranks alone.
    """

    def __init__(
        self, halo: Halo, layout: SolidLayout, models: Mapping[int, Separable], seed: int, longest: int
    ) -> None:
        self._halo, self._layout, grid = halo, layout, layout.grid
        self._intervals = count = 2 if len(grid) <= _MOST_WITH_FACE_NODES else 1
        self._lattice = lattice = _lattice(layout, count)
        self._free, self._reach = layout.on_interfaces & ~layout.held, grid.reach(1)
        keys = [lattice.keys(lattice.indices(number)).ravel() for number in halo.known]
        self._keys, self._places = np.unique(np.concatenate([np.empty(0, int), *keys]), return_inverse=True)
        shares = np.prod(np.where(np.argwhere(np.ones([count + 1] * 3)) % count == 0, 0.5, 1) / count, axis=1)
        self._volumes = np.bincount(
            self._places, np.outer(np.ptp(grid.cells[halo.known], axis=1).prod(axis=1), shares).ravel()
        )
        self._tables, self._models, self.steps = StepTables(grid, models), models, 0
        # A subdomain's first block has no rows, and only reads e at its nodes.
        self._blocks, self._greens = list[list[MatrixBlock]](), list[list[tuple[Integers, Floats]]]()
        for number in halo.own:
            own = lattice.keys(lattice.indices(number)).ravel()
            self._blocks.append([self._block(own, np.empty((0, len(own))), number)])
            self._greens.append([])
            for corner in self._hosted(number):
                self._walk(corner, number, seed, longest)

    def _hosted(self, number: int) -> list[Integers]:
        """The first cells of the patches whose first member it is."""
        grid, steps = self._layout.grid, np.argwhere(np.ones((2, 2, 2)))
        corners = np.unique(np.clip(grid.places[number] - steps, 0, np.maximum(np.array(grid.shape) - 2, 0)), axis=0)
        members = grid.number_at(corners[:, None] + steps)
        return list(corners[np.where(members >= 0, members, len(grid)).min(axis=1) == number])

    def _block(self, keys: Integers, matrix: Floats, number: int) -> MatrixBlock:
        x, y, z = self._lattice.entities(keys)
        return MatrixBlock(
            keys,
            np.where(self._free[x, y, z], self._reach[:, x, y, z], -1),
            matrix,
            self._layout.grid.places[number] + 0.0,
        )

    def _walk(self, corner: Integers, host: int, seed: int, longest: int) -> None:
        grid, count, lattice = self._layout.grid, self._intervals, self._lattice
        within = np.argwhere(np.ones(np.minimum(grid.shape, 2) * count + 1))
        keys = np.ravel_multi_index(tuple((count * corner + within).T), lattice.shape)
        patch_corners = np.clip(
            (2 * (count * corner + within) + count) // (2 * count) - 1, 0, np.maximum(np.array(grid.shape) - 2, 0)
        )
        free = self._free[lattice.entities(keys)] & np.isin(keys, self._keys)
        if not (ours := free & (patch_corners == corner).all(axis=1)).any():
            return
        # Of the subdomains that touch a node, its walks start in the best conductor.
        tried = within[ours, None] / count + _OFF_FACE * np.array(list(product((-1, 1), repeat=3)))
        numbers = grid.number_at(corner + np.floor(tried).astype(int))
        merits = [[self._models[k].a.trace() if k >= 0 else 0 for k in row] for row in numbers.tolist()]
        starts, (tables, unit) = tried[np.arange(len(tried)), np.argmax(merits, axis=1)], self._tables(corner)
        times, exits = np.zeros((2, len(starts), *[2 * count + 1] * 3))
        if (steps := walk_boxes(tables, starts, keys[ours], seed, _WALKS, longest * _WALKS, times, exits)) < 0:
            raise TrappedWalks(LITTLE_ABSORPTION)
        self.steps += steps
        rim = (((within == 0) & (corner > 0)) | ((within == 2 * count) & (corner + 2 < grid.shape))).any(axis=1)
        matrix = np.hstack([np.eye(len(starts)), -exits[:, *within[free & rim].T]])
        self._blocks[-1].append(self._block(np.append(keys[ours], keys[free & rim]), matrix, host))
        places = self._keys.searchsorted(keys[free & ~rim])
        self._greens[-1].append((places, unit * times[:, *within[free & ~rim].T] / self._volumes[places]))

    def factor(self) -> bool:
        """Returns whether I - H is singular, as no walk lost any weight."""
        halo = self._halo
        self._solve = TreeSolve(halo, self._layout.grid.tree, self._blocks, _CUTS)
        self._exchange = halo.channel([(self._intervals + 1) ** 3] * len(halo.own))
        return self._solve.singular

    def functions(self, line: Line) -> tuple[Floats, Floats]:
        """At the line's nodes: the hats that test the jump, and the RBF's cardinal functions."""
        hats = np.maximum(1 - np.abs(self._intervals * line.node_shares[:, None] - np.arange(self._intervals + 1)), 0)
        return hats, multiquadric(3).cardinal(2 * line.node_shares - 1) if self._intervals == 2 else hats

    def __call__(self, tested: Floats) -> tuple[Floats, Floats]:
        """With, for each own subdomain, the summed variance of e where its walks end, and their starts."""
        jump, loads = np.bincount(self._places, self._exchange(tested), len(self._keys)), [np.empty(0)]
        for (reader, *blocks), greens in zip(self._blocks, self._greens, strict=True):
            loads.append(np.zeros(len(reader.keys)))
            for block, (places, green) in zip(blocks, greens, strict=True):
                loads += [green @ jump[places], np.zeros(len(block.keys) - len(green))]
        values, found, variances, first = (
            self._solve(np.concatenate(loads)),
            [np.empty(0)],
            np.zeros((len(self._blocks), 2)),
            0,
        )
        for row, blocks in zip(variances, self._blocks, strict=True):
            for block in blocks:
                starts, own, first = len(block.matrix), values[first : first + len(block.keys)], first + len(block.keys)
                law, ends = -block.matrix[:, starts:], own[starts:]
                row += np.maximum(law @ ends**2 - (law @ ends) ** 2, 0).sum(), starts
                found += [own] * (block is blocks[0])
        return np.concatenate(found), variances
