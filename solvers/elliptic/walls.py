"""For each cell of a Shape's tables: the nearest wall, as a line, and the surrogate's error in flux there.

A walk so needs one more look-up for each step, however many edges the boundary has.
"""

import numpy as np

from solvers.arrays import Floats
from solvers.elliptic.surrogate import Surrogate
from solvers.geometry.shapes import Shape
from solvers.problems.equation import Equation

# The columns of a record, after the inward normal n. The wall is n . x = offset, and the offset comes in two parts so
# that a patch can shift it to its own corner without loss.
OFFSET, OFFSET_REST, KIND, COEFFICIENT, FLUX = range(2, 7)
ABSORBING, REFLECTING, BEYOND = range(3)
_REACH = 0.45  # of a leaf: a step that touches a wall ends nearer to it than this, and the surrogate is known that far


class Walls:
    def __init__(self, equation: Equation, centres: Floats, sizes: Floats) -> None:
        """`centres` (leaves, cells, cells, 2) are those of the cells, in leaves of these `sizes` (leaves, 2)."""
        shape = equation.domain
        assert isinstance(shape, Shape)
        near, numbers = shape.nearest(centres), equation.boundary.numbers(centres)
        reflecting, normals = ~equation.boundary.dirichlet[numbers], near.normals.astype(np.float32)
        offsets = (normals * near.points).sum(axis=-1)
        self._records = np.zeros((*offsets.shape, 8), np.float32)
        self._records[..., :2], self._records[..., OFFSET] = normals, offsets
        self._records[..., OFFSET_REST] = offsets - self._records[..., OFFSET]
        self._records[..., KIND] = np.where(reflecting, REFLECTING, ABSORBING)
        self._records[reflecting, COEFFICIENT] = equation.robin(near.points[reflecting], numbers[reflecting])[0]

        # The flux is averaged over two Gauss points along the wall, as one point would alias its oscillation.
        self._cells = (reflecting & (np.abs(near.distances) < _REACH * sizes.min(axis=1)[:, None, None])).nonzero()
        tangents = near.normals[self._cells][:, ::-1] * [1, -1]
        half = np.linalg.norm(tangents * sizes[self._cells[0]], axis=1, keepdims=True) / centres.shape[1] / np.sqrt(12)
        pairs = shape.nearest(near.points[self._cells] + np.array([-1, 1])[:, None, None] * half * tangents)
        alike = equation.boundary.numbers(pairs.points) == numbers[self._cells]
        edges = np.where(alike, pairs.edges, near.edges[self._cells])
        points = np.where(alike[..., None], pairs.points, near.points[self._cells])
        # At a corner the data may be two-valued, so take them from just within the edge whose normal is used.
        self._points = points + 1e-7 * (shape.edges.at(edges, np.full(edges.shape, 0.5)) - points)
        inward = shape.edges.normals(edges, self._points)
        data = equation.coefficients(self._points + 1e-9 * inward)
        self._conormal = -np.array(
            [
                data.a11 * inward[..., 0] + data.a12 * inward[..., 1],
                data.a12 * inward[..., 0] + data.a22 * inward[..., 1],
            ]
        )
        self._coefficient, self._value = equation.robin(self._points, numbers[self._cells])

    def fluxes(self, surrogate: Surrogate) -> Floats:
        """value - n . (a grad u~) - coefficient u~, in the cells near a wall that reflects."""
        jets = surrogate.at(np.tile(self._cells[0], 2), self._points.reshape(-1, 2), 6).reshape(6, 2, -1)
        return (self._value - (self._conormal * jets[1:3]).sum(axis=0) - self._coefficient * jets[0]).mean(axis=0)

    def records(self, fluxes: Floats) -> Floats:
        records = self._records.copy()
        records[(*self._cells, FLUX)] = fluxes
        return records
