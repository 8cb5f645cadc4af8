"""Tables on a uniform grid over the whole domain, which Euler walks read by bilinear interpolation.

The domain is in *local* coordinates, in which it has about unit size and its bounding box starts at the origin.
"""

import math
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.geometry.boxes import grid_lines
from solvers.geometry.shapes import Shape
from solvers.kernels import lanes
from solvers.kernels.jit import inline
from solvers.kernels.lanes import RECORD, Lanes

_FEWEST_CELLS = 16  # along either axis, so that even a thin domain is resolved across; chosen by trial

# A grid as kernels take it: the cells in a unit length along x and y, and the numbers of cells along x and y.
Layout = tuple[float, float, float, float]


@dataclass(frozen=True)
class Grid:
    """A grid of `shape` = (nx, ny) cells over the bounding box of a local domain, whose lower corner is the origin."""

    domain: Shape
    shape: tuple[int, int]

    @classmethod
    def with_cells(cls, domain: Shape, count: int) -> "Grid":
        """Return a grid of about `count` cells that are nearly square."""
        width, height = domain.bounds[1]
        along_x = int(np.clip(math.sqrt(count * width / height), _FEWEST_CELLS, count / _FEWEST_CELLS))
        return cls(domain, (along_x, count // along_x))

    @property
    def vertices(self) -> Floats:
        """The vertices, (nx + 1, ny + 1, 2), with those that are not inside the domain moved just into it."""
        lines = grid_lines(self.domain.bounds, self.shape)
        return self.pulled_in(np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1))

    def pulled_in(self, points: Floats) -> Floats:
        """Return a copy of `points` (..., 2) in which those that are not inside the domain are moved just into it."""
        outside = self.domain.distance(points) <= 0
        moved = points.copy()
        moved[outside] = self.domain.just_inside(points[outside])
        return moved

    @property
    def layout(self) -> Layout:
        density_x, density_y = self.shape / self.domain.bounds[1]
        return density_x, density_y, float(self.shape[0]), float(self.shape[1])


def bilinear_records(values: Floats) -> Floats:
    """Turn n quantities at the vertices, (nx + 1, ny + 1, n), into the table (planes, cells, RECORD) of `interpolate`.

    Each plane holds two quantities. A cell's row has the coefficients of 1, s, t and s t for the first, and then for
    the second, where s and t run from 0 to 1 across the cell.
    """
    values = np.pad(values, ((0, 0), (0, 0), (0, values.shape[2] % 2)))
    planes = values.shape[2] // 2
    change_x = np.diff(values, axis=0)
    change_y = np.diff(values, axis=1)
    twist = np.diff(change_x, axis=1)
    terms = np.stack([values[:-1, :-1], change_x[:, :-1], change_y[:-1], twist], axis=-1)
    return np.ascontiguousarray(terms.reshape(-1, planes, RECORD).transpose(1, 0, 2), dtype=np.float32)


@inline
def find_cells(layout: Layout, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the row of the cell nearest to each point, and the point's (s, t) in that cell, in single precision."""
    density_x, density_y, count_x, count_y = layout
    grid_x = x * density_x
    grid_y = y * density_y
    i = lanes.convert(lanes.minimum(lanes.maximum(grid_x, 0), count_x - 0.5), np.int32)
    j = lanes.convert(lanes.minimum(lanes.maximum(grid_y, 0), count_y - 0.5), np.int32)
    s = lanes.convert(grid_x, np.float32) - lanes.convert(i, np.float32)
    t = lanes.convert(grid_y, np.float32) - lanes.convert(j, np.float32)
    return i * int(count_y) + j, s, t


@inline
def interpolate(records: Floats, rows: Integers, s: Lanes, t: Lanes) -> tuple[Lanes, Lanes]:
    """Return the two quantities p and q of one plane of `records`, at (s, t) in the cells of the first WIDTH `rows`."""
    p, p_s, p_t, p_st, q, q_s, q_t, q_st = lanes.load_records(records, rows, 0)
    return p + s * p_s + t * (p_t + s * p_st), q + s * q_s + t * (q_t + s * q_st)
