"""How far the quadrature of data with jumps or kinks can move the solution.

Such an error is the same in every round, so the rounds cannot see it. It is bounded from the data instead.
"""

import numpy as np
from numpy.polynomial import chebyshev

from solvers.arrays import Floats
from solvers.geometry.domains import points_on_chords
from solvers.problems.equation import Equation

_POINTS = 25  # on a line across a leaf
_LINES = (np.arange(10) + 0.5) / 10
# Just inside the leaf: a jump along its edge does no harm.
_FRACTIONS = (1 + (1 - 1e-7) * chebyshev.chebpts2(_POINTS)) / 2
# A jump anywhere on the line gives these coefficients about the size of the largest error that the leaf's Gauss rule
# can make of it. Data that the surrogate resolves give them nothing.
_HIGHEST = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(_POINTS), _POINTS - 1))[-6:-1].T
# The Green's function of the Laplacian is about this, averaged over a curve that passes near its pole.
_GREEN = 0.25


class Roughness:
    def __init__(self, equation: Equation, boxes: Floats) -> None:
        domain = equation.domain
        boxes = domain.clip(boxes)
        points = np.stack(
            [points_on_chords(domain, boxes, axis, _LINES, _FRACTIONS, longest=True) for axis in (0, 1)], axis=1
        )
        data = equation.coefficients(points)
        diffusion = np.broadcast_to(np.sqrt(data.a11 * data.a22 - data.a12**2), points.shape[:-1]).mean(axis=(1, 2, 3))
        self._bounds = np.zeros((4, len(boxes)))
        for bound, values in zip(self._bounds, (data.f, data.c, data.b1, data.b2), strict=True):
            if np.ndim(values):
                highest = np.sqrt(((values @ _HIGHEST) ** 2).mean(axis=3)) - 1e-14 * np.abs(values).max(axis=3)
                bound[:] = np.maximum(highest, 0).mean(axis=2).max(axis=1)
        self._bounds *= _GREEN * np.ptp(boxes, axis=1).prod(axis=1) / diffusion

    def __call__(self, sizes: Floats) -> Floats:
        """For each leaf, given the sizes (3, leaves) of u, u_x and u_y in it."""
        return self._bounds[0] + (self._bounds[1:] * sizes).sum(axis=0)
