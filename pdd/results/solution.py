"""A solution over a whole domain, held subdomain by subdomain."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from pdd.results.pieces import AT_ONCE, Pieces
from pdd.results.vtu import Surface
from pdd.sampling.codecache import compile_kernels
from solvers.arrays import Floats, Integers
from solvers.fem.element import sum_modes, tabulate_modes
from solvers.fem.functions import FEFunction
from solvers.fem.maps import Location, invert_maps
from solvers.geometry.edges import nearest_edges
from solvers.geometry.frame import Frame
from solvers.geometry.partition import Partition
from solvers.geometry.shapes import Shape

_POINTS_AT_ONCE = 100_000  # point location takes some hundred bytes for each


@dataclass(frozen=True)
class Solution:
    """u - `offset` in the local coordinates of the domain's frame. The `pieces` are fetched as they are needed.

    If it is `large`, it is not gathered on one rank unasked.
    """

    domain: Shape
    grid: tuple[int, int]
    offset: float
    pieces: Pieces
    large: bool = False

    @cached_property
    def _fetched(self) -> dict[int, FEFunction]:
        return {}

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.domain.bounds)

    @cached_property
    def partition(self) -> Partition:
        return Partition(self.domain.rescaled(self.frame.origin, self.frame.scale), self.grid)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """NaN outside the domain."""
        return self._at(x, y, FEFunction.at, ()) + self.offset

    def gradient(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """du/dx and du/dy, along a last axis."""
        return self._at(x, y, FEFunction.gradient_at, (2,)) / self.frame.scale

    def _at(
        self, x: ArrayLike, y: ArrayLike, find: Callable[[FEFunction, Location], Floats], shape: tuple[int, ...]
    ) -> Floats:
        compile_kernels([tabulate_modes, sum_modes, invert_maps, nearest_edges])
        points = np.stack(np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float)), axis=-1)
        inside = self.frame.contains(self.partition.domain, points)
        local = self.frame.local(points[inside])
        found, known = self.partition.locate(local), np.empty((len(local), *shape))
        order, (numbers, counts) = np.argsort(found, kind="stable"), np.unique(found, return_counts=True)
        missing = sorted(set(numbers.tolist()) - self._fetched.keys(), key=self.pieces.holders.__getitem__)
        for some in (missing[start : start + AT_ONCE] for start in range(0, len(missing), AT_ONCE)):
            self._fetched.update(zip(some, self.pieces.fetch(some), strict=True))
        for number, chosen in zip(numbers.tolist(), np.split(order, np.cumsum(counts)), strict=False):
            for start in range(0, len(chosen), _POINTS_AT_ONCE):
                part, piece = chosen[start : start + _POINTS_AT_ONCE], self._fetched[number]
                known[part] = find(piece, piece.maps.locate(local[part]))
        values = np.full((*inside.shape, *shape), np.nan)
        values[inside] = known
        return values[()]

    def surfaces(self, divisions: int | None = None) -> Iterator[Surface]:
        return (surface(each, number, self.frame, self.offset, divisions) for number, each in enumerate(self.pieces))


def surface(piece: FEFunction, number: int, frame: Frame, offset: float, divisions: int | None = None) -> Surface:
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
    return Surface(frame.physical(points.reshape(-1, 2)), cells.reshape(-1, 3), fields, number)


@cache
def _lattice(divisions: int) -> tuple[Floats, Integers]:
    places = [(i, j) for i in range(divisions + 1) for j in range(divisions + 1 - i)]
    number = {place: k for k, place in enumerate(places)}
    upright = [((i, j), (i + 1, j), (i, j + 1)) for i, j in places if i + j < divisions]
    inverted = [((i + 1, j), (i + 1, j + 1), (i, j + 1)) for i, j in places if i + j < divisions - 1]
    return np.array(places) / divisions, np.array([[number[each] for each in three] for three in upright + inverted])
