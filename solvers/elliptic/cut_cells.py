"""The mean of the residual over the inside of the cells that a reflecting wall cuts.

Walks dwell at such a wall, where the surrogate's residual is largest and nearly cancels its flux. What the tables get
wrong of its integral there acts as a source, the same in every round, and the rounds then contract slowly.
"""

import numpy as np
from numpy.polynomial import legendre

from solvers.arrays import Floats, Integers
from solvers.elliptic.surrogate import Surrogate
from solvers.geometry.boxes import NEGLIGIBLE_LENGTH
from solvers.geometry.domains import points_on_chords
from solvers.geometry.shapes import Shape
from solvers.problems.equation import Equation

_NODES, _WEIGHTS = legendre.leggauss(3)
_GAUSS = (1 + _NODES) / 2
_QUARTERS = np.array([(0, 0, 0), (0, 0, 1), (0, 1, 0), (0, 1, 1)])


def _parts(boxes: Floats, places: Integers, count: int) -> Floats:
    """The part at each of `places` (n, 2) when its box is cut `count` times each way."""
    return boxes[:, :1] + np.ptp(boxes, axis=1, keepdims=True) * (places[:, None] + [[0], [1]]) / count


class CutCells:
    """`index` picks them from an array (leaves, cells, cells). The tables' Gauss rule spans panels of 2 x 2 cells, so
    all the cells of a cut panel are taken."""

    def __init__(self, equation: Equation, boxes: Floats, cells: int) -> None:
        domain, reflects = equation.domain, equation.boundary.reflects_within
        assert isinstance(domain, Shape)
        shape = (len(boxes), cells // 2, cells // 2)
        panels = np.argwhere(np.broadcast_to((domain.cuts(boxes) & reflects(boxes))[:, None, None], shape))
        bounds = _parts(boxes[panels[:, 0]], panels[:, 1:], cells // 2)
        panels = panels[domain.cuts(bounds) & reflects(bounds)]
        places: Integers = (panels[:, None] * np.array([1, 2, 2]) + _QUARTERS).reshape(-1, 3)
        inside = domain.clip(_parts(boxes[places[:, 0]], places[:, 1:], cells))
        filled = np.ptp(inside, axis=1).min(axis=1) > NEGLIGIBLE_LENGTH
        places, inside = places[filled], inside[filled]

        # Lines that cross the wall steeply change their length least.
        along_x = np.abs(domain.nearest(inside.mean(axis=1)).normals).argmax(axis=1) == 0
        points = np.empty((len(places), len(_GAUSS), len(_GAUSS), 2))
        for axis, chosen in enumerate((along_x, ~along_x)):
            points[chosen] = points_on_chords(domain, inside[chosen], axis, _GAUSS, _GAUSS, longest=True)
        lengths = np.linalg.norm(points[:, :, -1] - points[:, :, 0], axis=-1) + np.finfo(float).tiny
        weights = (lengths * _WEIGHTS)[..., None] * _WEIGHTS

        self.index = tuple(places.T)
        self._points = points.reshape(-1, 2)
        self._weights = weights / weights.sum(axis=(1, 2), keepdims=True)
        self._data = equation.coefficients(self._points)

    def residuals(self, surrogate: Surrogate) -> Floats:
        jets = surrogate.at(np.repeat(self.index[0], len(_GAUSS) ** 2), self._points, 6)
        return (self._data.residual(jets).reshape(self._weights.shape) * self._weights).sum(axis=(1, 2))
