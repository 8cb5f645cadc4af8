"""A solution over a whole domain, in any dimension, held as one finite element function (a *piece*) a subdomain."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pdd.results.cells import Cells
from pdd.results.pieces import LocalSolution, LocalSolutions, PieceCache
from pdd.results.tilings.base import Tiling
from solvers.arrays import Floats

_WRONG_COORDINATES = {
    2: "this field has two dimensions; give x and y",
    3: "this field has three dimensions; give x, y and z",
}


@dataclass(frozen=True)
class Solution:
    """The field u, which can be evaluated at the user's points and drawn.

    Attributes:
        tiling: Places the pieces in the domain, and knows their kind of element.
        offset: A constant that was taken out of u to spare it rounding: the pieces hold u - `offset`.
        pieces: The function on each subdomain. Each is fetched when it is first needed.
        large: Whether the pieces are too many to gather on one rank unless the user asks for them.
    """

    tiling: Tiling
    offset: float
    pieces: LocalSolutions
    large: bool = False

    def __call__(self, *coordinates: ArrayLike) -> Floats:
        """Return u at the points whose x, y and any z broadcast together. It is NaN outside the domain."""
        return self._evaluate(self.tiling.values, coordinates, value_shape=()) + self.offset

    def gradient(self, *coordinates: ArrayLike) -> Floats:
        """Return the gradient of u at the points, along a last axis. It is NaN outside the domain."""
        return self._evaluate(self.tiling.gradients, coordinates, value_shape=(self.tiling.dimension,))

    def cells(self, divisions: int | None = None) -> Iterator[Cells]:
        """Yield u and its gradient on linear cells, for one subdomain after another. See `draw_piece`."""
        for number, piece in enumerate(self.pieces):
            yield draw_piece(self.tiling, self.offset, piece, number, divisions)

    @cached_property
    def _cache(self) -> PieceCache:
        return PieceCache(self.pieces)

    def _evaluate(
        self,
        function: Callable[[LocalSolution, Floats], Floats],
        coordinates: tuple[ArrayLike, ...],
        value_shape: tuple[int, ...],
    ) -> Floats:
        """Apply `function(piece, local_points)` at each point. The result has the points' shape, then `value_shape`.

        `function` takes m points, (m, dimension), in the piece's own coordinates, and returns (m, *value_shape).
        Points outside the domain get NaN.
        """
        dimension = self.tiling.dimension
        if len(coordinates) != dimension:
            raise TypeError(_WRONG_COORDINATES[dimension])
        broadcast = np.broadcast_arrays(*(np.asarray(coordinate, dtype=float) for coordinate in coordinates))
        points = np.stack(broadcast, axis=-1).reshape(-1, dimension)
        located = self.tiling.locate(points)
        values = np.full((len(points), *value_shape), np.nan)
        values[located.inside] = self._cache.evaluate(function, located.subdomains, located.local_points, value_shape)
        values = values.reshape(broadcast[0].shape + value_shape)
        return values[()]  # which makes a scalar of an array without axes


def draw_piece(tiling: Tiling, offset: float, piece: LocalSolution, number: int, divisions: int | None = None) -> Cells:
    """Return u = `piece` + `offset` and its gradient on linear cells that cover the subdomain with this `number`.

    `divisions` is a wish for the number of cells along an element's edge. By default the order decides.
    """
    cells = tiling.cells(piece, divisions)
    fields = cells.fields | {"u": cells.fields["u"] + offset}
    return dataclasses.replace(cells, fields=fields, subdomain=number)
