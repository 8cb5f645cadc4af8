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
_OVERSAMPLING = 3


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
        weights, fit = np.linalg.solve(system, np.eye(len(system), count)), np.linalg.pinv(tail)
        # The flat basis sees only what a polynomial fit leaves, and so does its rounding. That rounding is frozen in a
        # Chebyshev series, so that two subdomains get the same smooth functions wherever they evaluate them.
        samples = chebyshev.chebpts2(_OVERSAMPLING * (count - 1) + 1)
        series = chebyshev.chebvander(samples, len(samples) - 1)
        basis = np.hstack([self._radial(samples), series[:, : self.degree + 1]])
        self._series = np.linalg.solve(series, basis @ weights) @ (np.eye(count) - tail @ fit)
        self._series[: self.degree + 1] += fit
        self.to_chebyshev = np.linalg.inv(chebyshev.chebvander(self.nodes, count - 1)).T

    def _radial(self, t: Floats) -> Floats:
        return np.sqrt(1 + (self.shape * (t[..., None] - self.nodes)) ** 2)

    def cardinal(self, t: Floats) -> Floats:
        """The functions psi_j(t) that are 1 at node j and 0 at the others, as (..., count)."""
        return np.cos(np.arccos(np.clip(t, -1, 1))[..., None] * np.arange(len(self._series))) @ self._series

    @cached_property
    def overshoot(self) -> float:
        """The largest value of the interpolant for nodal data within 1."""
        return float(np.abs(self.cardinal(chebyshev.chebpts2(40 * self.count))).sum(axis=1).max())


@cache
def multiquadric(count: int) -> Multiquadric:
    return Multiquadric(count)
