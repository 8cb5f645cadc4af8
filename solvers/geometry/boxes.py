"""Arrays of boxes, (..., 2, 2) with the lower corner first, and grids of points in them."""

from collections.abc import Sequence

import numpy as np

from solvers.arrays import Floats, Integers, Mask

# Lengths below this, in a domain of unit size, are rounding.
NEGLIGIBLE_LENGTH = 1e-11
_FEW_PAIRS = 300_000  # of points, which are quicker to compare than to put in a tree


def box_corners(boxes: Floats) -> Floats:
    """Anticlockwise from the lower one: (..., 2, 2) to (..., 4, 2)."""
    return boxes[..., [[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]]


def grid_lines(box: Floats, divisions: Sequence[int]) -> list[Floats]:
    """The x and the y of the lines that cut a box evenly."""
    return [np.linspace(low, high, count + 1) for low, high, count in zip(box[0], box[1], divisions, strict=True)]


def grid_boxes(boxes: Floats, divisions: Integers) -> Floats:
    """The cells of an even grid over each of (n, 2, 2) boxes: (n, cells, 2, 2)."""
    places = np.argwhere(np.ones(divisions))[:, None] + [[0], [1]]
    return boxes[:, None, :1] + (boxes[:, None, 1:] - boxes[:, None, :1]) * places / divisions


def cells_met(lines: Sequence[Floats], boxes: Floats, margin: float) -> Mask:
    """Which cells of the grid with these `lines` come within the `margin` of any of (n, 2, 2) boxes."""
    marks = np.zeros([len(each) for each in lines], dtype=np.int32)
    first = [np.maximum(each.searchsorted(boxes[:, 0, k] - margin) - 1, 0) for k, each in enumerate(lines)]
    last = [
        np.minimum(each.searchsorted(boxes[:, 1, k] + margin, "right"), len(each) - 1) for k, each in enumerate(lines)
    ]
    for x, y, sign in ((first, first, 1), (first, last, -1), (last, first, -1), (last, last, 1)):
        np.add.at(marks, (x[0], y[1]), sign)
    return marks.cumsum(axis=0, dtype=np.int32).cumsum(axis=1, dtype=np.int32)[:-1, :-1] > 0


def points_on_line(axis: Floats | int, level: Floats | float, positions: Floats) -> Floats:
    """The points at `positions` along `axis`, whose other coordinate is `level`. The three are broadcast together."""
    return np.stack([np.where(axis == k, positions, level) for k in (0, 1)], axis=-1)


def nearest_points(points: Floats, queries: Floats) -> tuple[Floats, Integers]:
    """For each of (m, 2) `queries`, the distance to the nearest of (n, 2) `points`, and its number."""
    if len(points) * len(queries) > _FEW_PAIRS:
        from scipy.spatial import KDTree  # its import takes as long as a small solve

        return KDTree(points).query(queries)
    squares = (queries[:, :1] - points[:, 0]) ** 2 + (queries[:, 1:] - points[:, 1]) ** 2
    return np.sqrt(squares.min(axis=1)), squares.argmin(axis=1)


def tensor_points(lines: Floats) -> Floats:
    """The grids with x from `lines[..., 0, :]` and y from `lines[..., 1, :]`: (..., 2, n) to (..., n, n, 2)."""
    return np.stack(np.broadcast_arrays(lines[..., 0, :, None], lines[..., 1, None, :]), axis=-1)


def lines_across(boxes: Floats, fractions: Floats) -> Floats:
    """The coordinates at `fractions` of the way across each box: (..., 2, 2) to (..., 2, n)."""
    return boxes[..., 0, :, None] + (boxes[..., 1, :, None] - boxes[..., 0, :, None]) * fractions
