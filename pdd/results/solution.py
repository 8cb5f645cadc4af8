"""A solution over a whole domain, held subdomain by subdomain."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from pdd.results.files.vtu import Cells
from pdd.results.pieces import FetchedPieces, LocalSolutions
from pdd.sampling.codecache import compile_kernels
from solvers.arrays import Floats, Integers
from solvers.fem.element import sum_modes, tabulate_modes
from solvers.fem.functions import FEFunction
from solvers.fem.maps import Location, invert_maps
from solvers.geometry.edges import nearest_edges
from solvers.geometry.frame import Frame
from solvers.geometry.partition import Partition
from solvers.geometry.shapes import Shape


@dataclass(frozen=True)
class Solution:
    """u - `offset` in the local coordinates of the domain's frame. The `pieces` are fetched as they are needed.

    If it is `large`, it is not gathered on one rank unasked.
    """

    domain: Shape
    grid: tuple[int, int]
    offset: float
    pieces: LocalSolutions
    large: bool = False

    @cached_property
    def _fetched(self) -> FetchedPieces:
        return FetchedPieces(self.pieces)

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.domain.bounds)

    @cached_property
    def partition(self) -> Partition:
        compile_kernels([nearest_edges])
        return Partition(self.domain.rescaled(self.frame.origin, self.frame.scale), self.grid)

    def __call__(self, *coordinates: ArrayLike) -> Floats:
        """NaN outside the domain."""
        return self._at(coordinates, FEFunction.at, ()) + self.offset

    def gradient(self, *coordinates: ArrayLike) -> Floats:
        """du/dx and du/dy, along a last axis."""
        return self._at(coordinates, FEFunction.gradient_at, (2,)) / self.frame.scale

    def _at(
        self, coordinates: tuple[ArrayLike, ...], find: Callable[[FEFunction, Location], Floats], shape: tuple[int, ...]
    ) -> Floats:
        if len(coordinates) != 2:
            raise TypeError("this field has two dimensions; give x and y")
        compile_kernels([tabulate_modes, sum_modes, invert_maps, nearest_edges])
        points = np.stack(np.broadcast_arrays(*(np.asarray(each, dtype=float) for each in coordinates)), axis=-1)
        inside = self.frame.contains(self.partition.domain, points)
        local = self.frame.local(points[inside])
        values = np.full((*inside.shape, *shape), np.nan)
        values[inside] = self._fetched.evaluate(
            self.partition.locate(local), local, lambda piece, own: find(piece, piece.maps.locate(own)), shape
        )
        return values[()]

    @property
    def drawing(self) -> Callable[[FEFunction, int], Cells]:
        """Gives the cells for a piece and its number, on any rank."""
        return partial(_triangles, frame=self.frame, offset=self.offset)

    def surfaces(self, divisions: int | None = None) -> Iterator[Cells]:
        return (_triangles(each, number, self.frame, self.offset, divisions) for number, each in enumerate(self.pieces))


def _triangles(piece: FEFunction, number: int, frame: Frame, offset: float, divisions: int | None = None) -> Cells:
    """Of the subdomain with this `number`, with each edge of each element cut into `divisions`, or by its order."""
    compile_kernels([tabulate_modes])
    reference, triangles = _lattice(divisions or piece.element.order)
    points, values = piece.sample(reference)
    (dx1, dy1), (dx2, dy2) = (piece.maps.corners[:, 1:] - piece.maps.corners[:, :1]).transpose(1, 2, 0)
    anticlockwise = np.where((dx1 * dy2 > dx2 * dy1)[:, None, None], triangles, triangles[:, ::-1])
    cells = anticlockwise + len(reference) * np.arange(len(values))[:, None, None]
    # Just inside each element, as the map of one at a cusp is singular at its tip.
    slopes = piece.gradients(reference + 1e-9 * (1 / 3 - reference)).reshape(-1, 2) / frame.scale
    fields = {"u": values.ravel() + offset, "gradient": np.column_stack([slopes, np.zeros(len(slopes))])}
    return Cells(frame.physical(points.reshape(-1, 2)), cells.reshape(-1, 3), fields, number)


@cache
def _lattice(divisions: int) -> tuple[Floats, Integers]:
    places = [(i, j) for i in range(divisions + 1) for j in range(divisions + 1 - i)]
    number = {place: k for k, place in enumerate(places)}
    upright = [((i, j), (i + 1, j), (i, j + 1)) for i, j in places if i + j < divisions]
    inverted = [((i + 1, j), (i + 1, j + 1), (i, j + 1)) for i, j in places if i + j < divisions - 1]
    return np.array(places) / divisions, np.array([[number[each] for each in three] for three in upright + inverted])
