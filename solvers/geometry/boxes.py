"""Boxes in the plane with their sides along the axes, and grids of points in them.

A box is a (2, 2) array: its lower corner, and then its upper corner. Arrays of boxes are (..., 2, 2).
"""

from collections.abc import Sequence

import numpy as np

from solvers.arrays import Floats, Integers, Mask

# In a domain of unit size, lengths below this are taken for rounding. It is some 50,000 roundings of a coordinate.
NEGLIGIBLE_LENGTH = 1e-11
# Up to this many pairs of points are compared one by one, which is quicker than importing and building a k-d tree.
_FEW_PAIRS = 300_000


def box_corners(boxes: Floats) -> Floats:
    """Return the four corners of each box, (..., 4, 2), anticlockwise from the lower one."""
    return boxes[..., [[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]]


def depth_in_box(points: Floats, boxes: Floats) -> Floats:
    """Return the distance from each of (n, 2) `points` to the nearest side of its box, or a negative one outside.

    `boxes` is one box for all the points, or a box for each.
    """
    return np.minimum(points - boxes[..., 0, :], boxes[..., 1, :] - points).min(axis=-1)


def grid_lines(box: Floats, divisions: Sequence[int]) -> list[Floats]:
    """Return the x and the y of the lines that cut a box into `divisions` equal parts, its own sides included."""
    return [np.linspace(low, high, count + 1) for low, high, count in zip(box[0], box[1], divisions, strict=True)]


def grid_indices(shape: Sequence[int] | Integers) -> Integers:
    """Return the indices of every entry of an array of this `shape`, one entry to a row, with the last axis fastest."""
    return np.argwhere(np.ones(shape))


def grid_boxes(boxes: Floats, divisions: Integers) -> Floats:
    """Cut each of (n, 2, 2) `boxes` into `divisions` equal parts along x and y. Return the cells, (n, cells, 2, 2)."""
    lower_indices = grid_indices(divisions)
    corner_indices = np.stack([lower_indices, lower_indices + 1], axis=1)
    lower = boxes[:, None, :1]
    upper = boxes[:, None, 1:]
    return lower + (upper - lower) * corner_indices / divisions


def cells_met(lines: Sequence[Floats], boxes: Floats, margin: float) -> Mask:
    """Return a mask over the cells of a grid: whether each comes within `margin` of any of the (n, 2, 2) `boxes`.

    `lines` are the x and the y of the grid's lines.
    """
    first_column, end_column = _cell_ranges(lines[0], boxes[:, :, 0], margin)
    first_row, end_row = _cell_ranges(lines[1], boxes[:, :, 1], margin)
    # Each box marks the four corners of its block of cells. Sums along both axes then count the boxes over each cell.
    marks = np.zeros((len(lines[0]), len(lines[1])), dtype=np.int32)
    np.add.at(marks, (first_column, first_row), 1)
    np.add.at(marks, (first_column, end_row), -1)
    np.add.at(marks, (end_column, first_row), -1)
    np.add.at(marks, (end_column, end_row), 1)
    counts = marks.cumsum(axis=0, dtype=np.int32).cumsum(axis=1, dtype=np.int32)
    return counts[:-1, :-1] > 0


def _cell_ranges(lines: Floats, intervals: Floats, margin: float) -> tuple[Integers, Integers]:
    """Return the first cell between the `lines` that is within `margin` of each (n, 2) interval, and the last + 1."""
    first = lines.searchsorted(intervals[:, 0] - margin) - 1
    end = lines.searchsorted(intervals[:, 1] + margin, "right")
    return np.maximum(first, 0), np.minimum(end, len(lines) - 1)


def points_on_line(axis: Floats | int, level: Floats | float, positions: Floats) -> Floats:
    """Return the (..., 2) points at `positions` along `axis`, whose other coordinate is `level`.

    The three arguments are broadcast together.
    """
    x = np.where(axis == 0, positions, level)
    y = np.where(axis == 1, positions, level)
    return np.stack([x, y], axis=-1)


def nearest_points(points: Floats, queries: Floats) -> tuple[Floats, Integers]:
    """Return the distance from each of (m, 2) `queries` to the nearest of (n, 2) `points`, and that point's index."""
    if len(points) * len(queries) > _FEW_PAIRS:
        from scipy.spatial import KDTree  # its import takes as long as a small solve

        return KDTree(points).query(queries)
    squares = (queries[:, :1] - points[:, 0]) ** 2 + (queries[:, 1:] - points[:, 1]) ** 2
    return np.sqrt(squares.min(axis=1)), squares.argmin(axis=1)


def lines_across(boxes: Floats, fractions: Floats) -> Floats:
    """Return the x and the y at n `fractions` of the way across each box, as (..., 2, n)."""
    lower = boxes[..., 0, :, None]
    upper = boxes[..., 1, :, None]
    return lower + (upper - lower) * fractions


def tensor_points(lines: Floats) -> Floats:
    """Return the (..., n, n, 2) grids of points whose x and y are `lines`, (..., 2, n), as from `lines_across`."""
    x = lines[..., 0, :, None]
    y = lines[..., 1, None, :]
    return np.stack(np.broadcast_arrays(x, y), axis=-1)
