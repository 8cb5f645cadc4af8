"""Multiquadric interpolation on one panel of an interface, in the coordinate t from -1 to 1."""

from functools import cache, cached_property

import numpy as np
from numpy.polynomial import chebyshev

from solvers.arrays import Floats

# The multiquadrics carry this many degrees of freedom; the polynomial tail has the rest. With a constant tail the
# interpolant stalls near 1e-4, or is lost to rounding when the basis is flat.
_RADIAL_FREEDOM = 2
# The flatter the basis, the more accurate. The shape is set so that the tail leaves this share of a multiquadric.
_FLATNESS = 1e-10


class Multiquadric:
    """sqrt(1 + (shape (t - t_j))^2) on `count` Chebyshev nodes t_j, the ends included, with a polynomial tail."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.nodes = chebyshev.chebpts2(count)
        self.degree = max(1, count - 1 - _RADIAL_FREEDOM)
        ellipse = _FLATNESS ** (-0.5 / (self.degree + 1))
        self.shape = 2 / (ellipse - 1 / ellipse)
        tail = chebyshev.chebvander(self.nodes, self.degree)
        system = np.block([[self._radial(self.nodes), tail], [tail.T, np.zeros((self.degree + 1,) * 2)]])
        self._weights = np.linalg.solve(system, np.eye(len(system), count))
        self._fit = np.linalg.pinv(tail)
        self._remainder = np.eye(count) - tail @ self._fit
        self.to_chebyshev = np.linalg.inv(chebyshev.chebvander(self.nodes, count - 1)).T

    def _radial(self, t: Floats) -> Floats:
        return np.sqrt(1 + (self.shape * (t[..., None] - self.nodes)) ** 2)

    def cardinal(self, t: Floats) -> Floats:
        """H_j(t), (..., count). The flat basis sees only what a polynomial fit leaves, and so does its rounding."""
        tail = np.cos(np.arccos(np.clip(t, -1, 1))[..., None] * np.arange(self.degree + 1))
        basis = np.concatenate([self._radial(t), tail], axis=-1)
        return tail @ self._fit + (basis @ self._weights) @ self._remainder

    @cached_property
    def overshoot(self) -> float:
        """The largest value of the interpolant for nodal data within 1."""
        return float(np.abs(self.cardinal(chebyshev.chebpts2(40 * self.count))).sum(axis=1).max())


@cache
def multiquadric(count: int) -> Multiquadric:
    return Multiquadric(count)
