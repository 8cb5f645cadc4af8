"""Arrays of boxes, (..., 2, 2) with the lower corner first, and grids of points in them."""

from collections.abc import Sequence

import numpy as np

from solvers.arrays import Floats

# Lengths below this, in a domain of unit size, are rounding.
NEGLIGIBLE_LENGTH = 1e-11


def box_corners(boxes: Floats) -> Floats:
    """Anticlockwise from the lower one: (..., 2, 2) to (..., 4, 2)."""
    return boxes[..., [[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]]


def grid_lines(box: Floats, divisions: Sequence[int]) -> list[Floats]:
    """The x and the y of the lines that cut a box evenly."""
    return [np.linspace(low, high, count + 1) for low, high, count in zip(box[0], box[1], divisions, strict=True)]


def points_on_line(axis: Floats | int, level: Floats | float, positions: Floats) -> Floats:
    """The points at `positions` along `axis`, whose other coordinate is `level`. The three are broadcast together."""
    return np.stack([np.where(axis == k, positions, level) for k in (0, 1)], axis=-1)


def tensor_points(lines: Floats) -> Floats:
    """The grids with x from `lines[..., 0, :]` and y from `lines[..., 1, :]`: (..., 2, n) to (..., n, n, 2)."""
    return np.stack(np.broadcast_arrays(lines[..., 0, :, None], lines[..., 1, None, :]), axis=-1)


def lines_across(boxes: Floats, fractions: Floats) -> Floats:
    """The coordinates at `fractions` of the way across each box: (..., 2, 2) to (..., 2, n)."""
    return boxes[..., 0, :, None] + (boxes[..., 1, :, None] - boxes[..., 0, :, None]) * fractions
