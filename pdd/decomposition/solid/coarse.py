"""The smooth part of a correction on boxes, which carries it across the whole domain, and its direct solve.

It lives on a *coarse lattice*, which cuts each box evenly into a few intervals along each axis. The jump of the flux is
tested with the lattice's functions in each own box, and the answer is the correction at the lattice's nodes there.
`coarse_walks.py` finds the same by random walks.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- A box's *model* is the separable operator nearest to its own, which fast diagonalisation can solve.
- The *jump* is the residual of the interface system: the mismatch of the flux across the interfaces.
- A *correction* is a guess at the error of the interface unknowns. A rank's *own* boxes are those that it solves.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pdd.decomposition.rounds.system import CoarseCorrection
from pdd.decomposition.rounds.tree_solve import Cuts, MatrixBlock, TreeSolve
from pdd.sampling.ownership import Halo
from solvers.arrays import Floats
from solvers.fem.hexahedra.lines import Line, element
from solvers.fem.hexahedra.separable import Separable
from solvers.geometry.cells import CellGrid
from solvers.interfaces.faces import NodeLattice
from solvers.problems.solid.layout import SolidLayout

CUTS = Cuts(leaf=8, dissected=True, halvings=1)  # chosen by trial; a leaf is a block of 2 x 2 x 2 boxes

# With n boxes in a cube and polynomials of order p, the first cut has p^2 n^(2/3) unknowns. Its dense factors so cost
# p^6 n for each box. The order is the highest for which that is within this budget, which is about the box's own work.
_WORK_PER_BOX = 2e6
_HIGHEST_ORDER = 4


class LineFunctions(NamedTuple):
    """The lattice's functions along one side of a box, at the nodes of its line. Each is (nodes, functions).

    Attributes:
        tests: Those that the jump is tested with.
        bases: Those that interpolate the correction.
    """

    tests: Floats
    bases: Floats


class CoarseSolve(Protocol):
    """A solve on a coarse lattice, with so many `intervals` along each side of a box."""

    intervals: int

    def functions(self, line: Line) -> LineFunctions: ...

    def solve(self, tested: Floats) -> CoarseCorrection:
        """Return the correction for the `tested` jump. All ranks call this together.

        Both have an entry for each node of the lattice in each own box in turn, with z running fastest.
        """
        ...


def coarse_lattice(grid: CellGrid, intervals: int) -> NodeLattice:
    """Return the lattice with so many `intervals` along each side of each cell of a `grid`."""
    return NodeLattice(grid, [[intervals] * cells for cells in grid.shape])


class DirectCoarse:
    """The Galerkin system of the boxes' separable `models` on polynomials, factored by nested dissection.

    `lines` are the three of each own box. Every rank must construct this at the same time.
    """

    def __init__(
        self, halo: Halo, layout: SolidLayout, models: Mapping[int, Separable], lines: Mapping[int, Sequence[Line]]
    ) -> None:
        grid = layout.grid
        affordable = [order for order in range(1, _HIGHEST_ORDER + 1) if order**6 * len(grid) <= _WORK_PER_BOX]
        self.intervals = max(affordable, default=1)
        lattice = coarse_lattice(grid, self.intervals)
        reach = np.where(layout.held, -1, grid.reach(0))
        blocks = []
        for number in halo.own:
            keys = lattice.keys(lattice.indices(number)).ravel()
            x, y, z = lattice.entities(keys)
            matrix = models[number].projected([self.functions(line).bases for line in lines[number]])
            blocks.append([MatrixBlock(keys, reach[:, x, y, z], matrix, centre=grid.places[number].astype(float))])
        self._factors = TreeSolve(halo, grid.tree, blocks, CUTS)
        self._no_variances = np.zeros((len(halo.own), 2))

    def functions(self, line: Line) -> LineFunctions:
        """Return the Lagrange polynomials of the lattice at the nodes of a `line`, as both the tests and the bases."""
        polynomials = element(self.intervals).shapes(line.node_shares)
        return LineFunctions(tests=polynomials, bases=polynomials)

    def solve(self, tested: Floats) -> CoarseCorrection:
        """Return the correction for the `tested` jump. Both have an entry for each lattice node of each own box."""
        return CoarseCorrection(self._factors(tested), self._no_variances)
