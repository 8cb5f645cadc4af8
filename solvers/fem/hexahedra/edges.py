"""The edges of a layout at which u may go as r^alpha with alpha < 1, where r is the distance from the edge.

Four cells lie round an edge of the grid, and some of them may be holes. The edge is *singular* in three cases:

- Just one cell is a hole, so that the edge is re-entrant.
- Two cells lie on a flat wall, and just one of them has Dirichlet data there.
- No cell is a hole, and their conductivities are not a function of one coordinate times a function of the other.

- A *layout* is the grid of boxes that make up a solid, with the boundary condition on each of their walls.
- A *wall* is a part of the domain's boundary.
- A *hole* is a cell of the grid that lies outside the domain.
"""

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.fem.hexahedra.lines import others
from solvers.problems.solid.layout import SolidLayout

_SAME_PRODUCT = 1e-9  # two products of conductivities that differ by this share differ only by rounding


def planes_of_singular_edges(layout: SolidLayout, conductivities: Floats, axis: int) -> Floats:
    """Return the places of the planes across an axis that hold a singular edge, given each cell's conductivity."""
    holds_one = np.zeros(len(layout.grid.lines[axis]), dtype=bool)
    for second_axis in others(range(3), axis):
        singular = _singular_edges(layout, conductivities, axis, second_axis)
        holds_one |= singular.any(axis=others(range(3), axis))
    return layout.grid.lines[axis][holds_one]


def _singular_edges(layout: SolidLayout, conductivities: Floats, first_axis: int, second_axis: int) -> Mask:
    """Return whether each edge is singular, of those in which planes across these two axes meet.

    The result's index is the number of the plane along these two axes, and that of the interval along the third.
    """
    grid = layout.grid
    steps = np.eye(3, dtype=int)
    shape = grid.shape + steps[first_axis] + steps[second_axis]
    places = np.argwhere(np.ones(shape))
    # cells[i, j] lies below (0) or above (1) the edge along the first and the second axis. It is -1 for a hole.
    cells = np.empty((2, 2, len(places)), dtype=int)
    for i, j in np.ndindex(2, 2):
        cells[i, j] = grid.number_at(places + (i - 1) * steps[first_axis] + (j - 1) * steps[second_axis])
    filled = cells >= 0
    filled_count = filled.sum(axis=(0, 1))

    is_reentrant = filled_count == 3

    dirichlet_walls = np.zeros(len(places), dtype=int)  # among the faces that meet at the edge
    for i, j in np.ndindex(2, 2):
        dirichlet_walls += filled[i, j] & layout.dirichlet[cells[i, j], first_axis, 1 - i]
        dirichlet_walls += filled[i, j] & layout.dirichlet[cells[i, j], second_axis, 1 - j]
    condition_switches = (filled_count == 2) & (dirichlet_walls == 1)

    k = conductivities[cells]
    is_separable = np.isclose(k[0, 0] / k[0, 1], k[1, 0] / k[1, 1], rtol=_SAME_PRODUCT, atol=0)
    materials_meet = (filled_count == 4) & ~is_separable

    return (is_reentrant | condition_switches | materials_meet).reshape(shape)
