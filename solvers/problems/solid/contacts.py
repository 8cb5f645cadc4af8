"""Good conductors that touch only along an edge or at a corner. There u goes as a power of the distance near zero."""

import math

import numpy as np

from solvers.arrays import Floats
from solvers.problems.solid.layout import SolidLayout

_CORNERS = np.argwhere(np.ones((2, 2, 2)))
_SHARE_A_FACE = np.abs(_CORNERS[:, None] - _CORNERS).sum(axis=2) <= 1


def least_power(layout: SolidLayout, conductivities: Floats) -> float:
    """About the least power, from the `conductivities` of the cells. It is that of a checkerboard whose contrast is the
    largest, round any edge or vertex, between two cells and the best path that joins them through faces.

    A Dirichlet wall is a ninth cell, and a perfect conductor. As a mirror, it halves the power.
    """
    grid, contrast = layout.grid, 1.0
    if np.ptp(conductivities) == 0:
        return 1.0
    numbers = grid.number_at(np.argwhere(np.ones(np.add(grid.shape, 1)))[:, None] + _CORNERS - 1)
    given = layout.dirichlet[numbers[..., None], np.arange(3), 1 - _CORNERS]
    for along in (0, 1, 2, None):  # the edges that leave each vertex, and the vertex itself
        own = np.where((numbers >= 0) & (along is None or _CORNERS[:, along] == 1), conductivities[numbers], 0)
        wanted, paths = np.zeros((2, len(own), 9, 9))
        wanted[:, :8, :8], wanted[:, 8, :8] = np.minimum(own[:, None], own[..., None]), own
        paths[:, :8, :8] = wanted[:, :8, :8] * _SHARE_A_FACE
        paths[:, 8, :8] = paths[:, :8, 8] = own * given[..., [k for k in range(3) if k != along]].any(axis=2)
        for k in range(9):
            paths = np.maximum(paths, np.minimum(paths[:, :, k, None], paths[:, None, k]))
        ratios = np.divide(wanted, paths, out=np.zeros_like(paths), where=paths > 0)
        contrast = max(contrast, ratios[:, :8].max(), 4 * ratios[:, 8].max())
    return 4 / math.pi * math.atan(contrast**-0.5)
