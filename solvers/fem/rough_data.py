"""How much of the load the quadrature may get wrong, where the data have jumps, kinks or narrow peaks.

Two orders can make the same such error, so it is bounded from the data. A jump on a line gives the last Chebyshev
coefficients there about the size of that error; those of smooth data fall far below it.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from solvers.arrays import Floats, Integers
from solvers.fem.assembly import RobinEdges
from solvers.fem.maps import ElementMaps, determinants
from solvers.problems.equation import Equation

_POINTS = chebyshev.chebpts2(25)  # on a line
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1)).T
_ERROR = 1.7  # of the quadrature of a jump, over those coefficients
_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
_STARTS, _ENDS = np.tile(_CORNERS, (2, 1)), np.vstack([np.roll(_CORNERS, 1, axis=0), (1 - _CORNERS) / 2])
# The edges and the medians of the reference triangle, as offsets from its centre.
_LINES = (_STARTS[:, None] + (1 + _POINTS[:, None]) / 2 * (_ENDS - _STARTS)[:, None] - 1 / 3).reshape(-1, 2)
# They are drawn just inside it, as a jump along its edge does no harm. Where the data still grow there, as toward a
# pole on the boundary, they are taken from as far in as the quadrature goes.
_NEAR_EDGE, _LESS_NEAR, _QUADRATURE_INSET, _GROWING = 1e-7, 1e-6, 1e-2, 1.2


class QuadratureErrors:
    """Bounds for each element: on the integral of f - b . grad u - c u, and of value - kappa u on its `robin` edges."""

    def __init__(self, equation: Equation, maps: ElementMaps, robin: RobinEdges | None) -> None:
        def inside(elements: Integers, inset: float) -> list[Floats]:
            points = maps.select(elements).points(1 / 3 + (1 - inset) * _LINES)
            fields = [equation.source(points)]
            if not equation.constant_coefficients:
                data = equation.coefficients(points, weak=True)
                fields += [data.c, data.b1, data.b2]
            return [np.broadcast_to(each, points.shape[:2]) for each in fields]

        def on_walls(edges: Integers, inset: float) -> list[Floats]:
            assert robin
            points = robin.points_at(maps, (1 + (1 - inset) * _POINTS) / 2)[edges]
            return list(equation.robin(points, robin.conditions[edges])[::-1])

        self._maps, self._bounds = maps, np.zeros((4, len(maps)))
        if equation.data.fields:
            sizes = _sampled_roughness(inside, len(maps))
            self._bounds[: len(sizes)] = _ERROR * sizes * np.abs(determinants(maps.axes)) / 2
        if robin:
            sizes = _ERROR * _sampled_roughness(on_walls, len(robin.elements)) * robin.lengths.sum(axis=1)
            np.add.at(self._bounds[:2].T, robin.elements, sizes.T)

    def __call__(self, values: Floats) -> Floats:
        """For the solution with these nodal values."""
        source, absorption, *drifts = self._bounds
        slopes = np.ptp(values, axis=1) / np.linalg.norm(self._maps.axes, axis=2).min(axis=1)
        return source + absorption * np.abs(values).max(axis=1) + np.hypot(*drifts) * slopes


def _sampled_roughness(sample: Callable[[Integers, float], list[Floats]], count: int) -> Floats:
    """(fields, count). `sample` gives each field on the lines of some of `count` elements, drawn in by some share."""
    values = np.array(sample(np.arange(count), _NEAR_EDGE))
    sizes = _roughness(values)
    if len(rough := np.flatnonzero((sizes > 1e-3 * np.abs(values).max(axis=2)).any(axis=0))):
        near = values[:, rough]
        if (growing := np.abs(near) > _GROWING * np.abs(sample(rough, _LESS_NEAR))).any():
            sizes[:, rough] = _roughness(np.where(growing, sample(rough, _QUADRATURE_INSET), near))
    return sizes


def _roughness(values: Floats) -> Floats:
    """The largest over each element's lines of their last Chebyshev coefficients, less if those are falling fast."""
    lines = values.reshape(-1, len(_POINTS))
    sizes = np.abs(lines @ _TO_CHEBYSHEV)
    last, middle = sizes[:, -6:-1].mean(axis=1), sizes[:, 10:15].mean(axis=1)
    last = np.maximum(last - 1e-14 * np.abs(lines).max(axis=1), 0)
    last *= np.minimum(4 * last / (middle + last + np.finfo(float).tiny), 1) ** 2
    return last.reshape(*values.shape[:2], -1).max(axis=2)
