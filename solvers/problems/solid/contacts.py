"""Good conductors that touch only along an edge or at a corner. There u goes as a power of the distance near zero.

In a plane checkerboard whose two conductivities have the ratio R, that power is (4 / pi) atan(R^-1/2). A solid is
given the power of the checkerboard that has its worst *contrast*. The contrast of two cells round an edge or a vertex
is the lesser of their conductivities, over the least conductivity on the best path that joins them through faces.

The *cells* are the boxes that the solid is cut into. A *wall* is a face of a cell that lies on the boundary.
"""

import math

import numpy as np

from solvers.arrays import Floats, Mask
from solvers.problems.solid.layout import SolidLayout

# The eight cells round a vertex: along each axis, 0 for the cell below it and 1 for that above.
_OCTANTS = np.argwhere(np.ones((2, 2, 2)))
# Marks the pairs of those that are the same or share a face.
_ARE_NEIGHBOURS = np.abs(_OCTANTS[:, None] - _OCTANTS).sum(axis=2) <= 1
# The Dirichlet walls count as one more cell, of this number, which is a perfect conductor.
_WALL = len(_OCTANTS)
# A wall is a mirror, which halves the power. For a large R the power goes as R^-1/2, so that is a contrast of 4 R.
_MIRROR_FACTOR = 4


def least_power(layout: SolidLayout, conductivities: Floats) -> float:
    """Estimate the least power, at most 1, at any edge or vertex. `conductivities` has one for each cell."""
    if np.ptp(conductivities) == 0:
        return 1.0
    grid = layout.grid
    vertices = np.argwhere(np.ones(np.add(grid.shape, 1)))
    cells = grid.number_at(vertices[:, None] + _OCTANTS - 1)  # (vertices, 8), and -1 outside the solid
    around = np.where(cells >= 0, conductivities[cells], 0)
    # (vertices, 8, 3): whether each cell's face through the vertex, across each axis, is a Dirichlet wall.
    is_fixed = layout.dirichlet[cells[..., None], np.arange(3), 1 - _OCTANTS]

    contrasts = [1.0, _worst_contrast(around, is_fixed)]
    for axis in range(3):  # the edge that leaves each vertex upward along this axis
        around_edge = np.where(_OCTANTS[:, axis] == 1, around, 0)
        is_fixed_along_edge = np.delete(is_fixed, axis, axis=2)
        contrasts.append(_worst_contrast(around_edge, is_fixed_along_edge))
    return 4 / math.pi * math.atan(max(contrasts) ** -0.5)


def _worst_contrast(conductivities: Floats, is_fixed: Mask) -> float:
    """Return the largest contrast between two cells round any of n places, or between one and a Dirichlet wall.

    `conductivities` (n, 8) are 0 for the cells that are absent. `is_fixed` (n, 8, faces) marks the Dirichlet walls
    among each cell's faces that touch the place.
    """
    shape = (len(conductivities), _WALL + 1, _WALL + 1)
    lesser = np.zeros(shape)
    lesser[:, :_WALL, :_WALL] = np.minimum(conductivities[:, None], conductivities[..., None])
    lesser[:, _WALL, :_WALL] = conductivities

    # best[:, i, j] becomes the least conductivity on the best path from i to j, by the method of Floyd and Warshall.
    best = np.zeros(shape)
    best[:, :_WALL, :_WALL] = np.where(_ARE_NEIGHBOURS, lesser[:, :_WALL, :_WALL], 0)
    best[:, _WALL, :_WALL] = best[:, :_WALL, _WALL] = np.where(is_fixed.any(axis=2), conductivities, 0)
    for via in range(_WALL + 1):
        best = np.maximum(best, np.minimum(best[:, :, via, None], best[:, None, via]))

    contrasts = np.divide(lesser, best, out=np.zeros(shape), where=best > 0)
    return max(contrasts[:, :_WALL].max(), _MIRROR_FACTOR * contrasts[:, _WALL].max())
