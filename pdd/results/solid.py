"""A solution in three dimensions, held box by box."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdd.results.files.vtu import Cells
from pdd.results.pieces import FetchedPieces, LocalSolutions
from solvers.arrays import Floats
from solvers.fem.hexahedra.functions import BoxFunction
from solvers.geometry.cells import CellGrid

_CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]  # in VTK's order
_THINNEST = 2e-3  # of a box, for a cell of the picture


@dataclass(frozen=True)
class SolidSolution:
    """u - `offset` on the cells of a `grid`. The rest is as for `Solution`."""

    grid: CellGrid
    offset: float
    pieces: LocalSolutions
    large: bool = False

    @cached_property
    def _fetched(self) -> FetchedPieces:
        return FetchedPieces(self.pieces)

    def __call__(self, *coordinates: ArrayLike) -> Floats:
        return self._at(coordinates, BoxFunction.at, ()) + self.offset

    def gradient(self, *coordinates: ArrayLike) -> Floats:
        return self._at(coordinates, BoxFunction.gradient, (3,))

    def _at(
        self, coordinates: tuple[ArrayLike, ...], find: Callable[[Any, Floats], Floats], shape: tuple[int, ...]
    ) -> Floats:
        if len(coordinates) != 3:
            raise TypeError("this field has three dimensions; give x, y and z")
        points = np.stack(np.broadcast_arrays(*(np.asarray(each, dtype=float) for each in coordinates)), axis=-1)
        numbers, values = (
            self.grid.locate(points.reshape(-1, 3)).reshape(points.shape[:-1]),
            np.full((*points.shape[:-1], *shape), np.nan),
        )
        values[numbers >= 0] = self._fetched.evaluate(numbers[numbers >= 0], points[numbers >= 0], find, shape)
        return values[()]

    @property
    def drawing(self) -> Callable[[BoxFunction, int], Cells]:
        """Gives the cells for a piece and its number, on any rank."""
        return partial(_hexahedra, self.offset)

    def surfaces(self) -> Iterator[Cells]:
        return (self.drawing(each, number) for number, each in enumerate(self.pieces))


def _hexahedra(offset: float, piece: BoxFunction, number: int) -> Cells:
    """Between the nodes, less those that crowd toward an edge."""
    places = []
    for line in piece.lines:
        firsts = np.unique(np.floor(line.node_shares[:-1] / _THINNEST), return_index=True)[1]
        places.append(np.append(line.nodes[firsts], line.high))
    points = np.stack(np.meshgrid(*places, indexing="ij"), axis=-1)
    numbers, (x, y, z) = np.arange(points.size // 3).reshape(points.shape[:3]), (len(each) - 1 for each in places)
    cells = np.stack([numbers[i : i + x, j : j + y, k : k + z].ravel() for i, j, k in _CORNERS], axis=-1)
    gradient = np.column_stack([piece.on_grid(places, axis).ravel() for axis in range(3)])
    return Cells(
        points.reshape(-1, 3), cells, {"u": piece.on_grid(places).ravel() + offset, "gradient": gradient}, number
    )
