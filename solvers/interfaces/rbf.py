"""Interpolation by radial basis functions on one panel of an interface, in a coordinate t from -1 to 1.

With the nodes t_j, the interpolant is a sum of multiquadrics and a polynomial p, the *tail*:

    s(t) = sum_j lambda_j sqrt(1 + (shape (t - t_j))^2) + p(t),

where sum_j lambda_j q(t_j) = 0 for every polynomial q of the tail's degree. The *cardinal function* psi_j is the
interpolant that is 1 at node j, and 0 at the others.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import chebyshev

from solvers.arrays import Floats


@dataclass(frozen=True)
class MultiquadricPolicy:
    """How the interpolant is built. All values were chosen by trial."""

    # The multiquadrics carry this many degrees of freedom, and the tail has the rest. With a constant tail the
    # interpolant stalls near 1e-4, or is lost to rounding when the basis is flat.
    radial_freedom: int = 2
    # The flatter the basis, the more accurate, until rounding takes over. The shape is set so that about this share of
    # the multiquadrics' matrix is left, once the tail is taken out of both its rows and its columns.
    flatness: float = 1e-10
    # The cardinal functions are stored as Chebyshev series whose degree is so many times the number of gaps.
    oversampling: int = 3
    # The overshoot is looked for at so many points for each node.
    samples_per_node: int = 40


MULTIQUADRICS = MultiquadricPolicy()


class Multiquadric:
    """The interpolant on `count` Chebyshev nodes, the ends included.

    Attributes:
        nodes: The t_j, in increasing order.
        degree: That of the tail.
        shape: The shape parameter of the multiquadrics.
        to_chebyshev: Nodal values @ this = the Chebyshev coefficients of the plain polynomial through them.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self.nodes = chebyshev.chebpts2(count)
        self.degree = max(1, count - 1 - MULTIQUADRICS.radial_freedom)
        # The middle multiquadric has branch points at +-i / shape. They lie on the Bernstein ellipse rho for which
        # (rho - 1 / rho) / 2 = 1 / shape, so the tail leaves rho^-(degree + 1) of it. That is the root of the flatness.
        rho = MULTIQUADRICS.flatness ** (-0.5 / (self.degree + 1))
        self.shape = 2 / (rho - 1 / rho)
        self.to_chebyshev = np.linalg.inv(chebyshev.chebvander(self.nodes, count - 1)).T
        self._series = self._cardinal_series()

    def cardinal(self, t: Floats) -> Floats:
        """Return every cardinal function at the points `t`, as (..., count)."""
        angles = np.arccos(np.clip(t, -1, 1))
        chebyshev_polynomials = np.cos(angles[..., None] * np.arange(len(self._series)))
        return chebyshev_polynomials @ self._series

    @cached_property
    def overshoot(self) -> float:
        """The Lebesgue constant: the largest value of the interpolant for nodal values between -1 and 1."""
        samples = chebyshev.chebpts2(MULTIQUADRICS.samples_per_node * self.count)
        return float(np.abs(self.cardinal(samples)).sum(axis=1).max())

    def _multiquadrics(self, t: Floats) -> Floats:
        """Return the multiquadric of each node at the points `t`, as (..., count)."""
        return np.sqrt(1 + (self.shape * (t[..., None] - self.nodes)) ** 2)

    def _cardinal_series(self) -> Floats:
        """Return the Chebyshev coefficients of the cardinal functions, as (terms, count).

        So flat a basis has much rounding. A series freezes it, so that two subdomains get the same smooth functions
        wherever they evaluate them.
        """
        tail_terms = self.degree + 1
        tail = chebyshev.chebvander(self.nodes, self.degree)
        system = np.block([[self._multiquadrics(self.nodes), tail], [tail.T, np.zeros((tail_terms, tail_terms))]])
        weights = np.linalg.solve(system, np.eye(len(system), self.count))  # the lambda_j and p of each psi

        series_degree = MULTIQUADRICS.oversampling * (self.count - 1)
        samples = chebyshev.chebpts2(series_degree + 1)
        vandermonde = chebyshev.chebvander(samples, series_degree)
        basis = np.hstack([self._multiquadrics(samples), vandermonde[:, :tail_terms]])
        series = np.linalg.solve(vandermonde, basis @ weights)

        # The least-squares polynomial of the nodal values is taken directly. The flat basis, and its rounding, then
        # act only on what that fit leaves.
        fit = np.linalg.pinv(tail)
        series = series @ (np.eye(self.count) - tail @ fit)
        series[:tail_terms] += fit
        return series


@cache
def multiquadric(count: int) -> Multiquadric:
    """Return the interpolant on this many nodes, which is made only once."""
    return Multiquadric(count)
