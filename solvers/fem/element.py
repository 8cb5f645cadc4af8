"""Lagrange triangles of any order, for scikit-fem, whose own stop at order four."""

from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from skfem.element import ElementH1
from skfem.quadrature import get_quadrature_tri
from skfem.refdom import RefTri

from solvers.arrays import Floats
from solvers.kernels.jit import inline, kernel

ORDER = 8  # of the solutions; at 1e-6 it needs a tenth of the unknowns of order 4
_COMPLEX_STEP = 1e-30


def fill_modes(order: int, x: Floats, y: Floats, modes: Floats) -> None:
    """Dubiner's orthogonal polynomials on the reference triangle, at one point or at arrays of them."""
    s, narrowing, t = 2 * x + y - 1, (1 - y) * (1 - y), 2 * y - 1
    along, along_before = 1 + 0 * x, 0 * x
    k = 0
    for m in range(order + 1):
        across, across_before = along, 0 * x
        alpha = 2 * m + 1
        for n in range(order - m + 1):
            modes[k] = across
            k += 1
            d = 2 * n + alpha
            linear = (d + 1) * ((d + 2) * d * t + alpha * alpha) * across
            following = (linear - 2 * (n + alpha) * n * (d + 2) * across_before) * (
                0.5 / ((n + 1) * (n + alpha + 1) * d)
            )
            across, across_before = following, across
        along, along_before = ((2 * m + 1) * s * along - m * narrowing * along_before) * (1 / (m + 1)), along


fill_modes_compiled = inline(fill_modes)


@kernel("f8[::1](f8[:, ::1], i8[::1], f8[:, ::1])")
def sum_modes(coefficients: Floats, elements: Floats, reference: Floats) -> Floats:
    """Expansions of order ORDER, one row of `coefficients` for each element, at reference points (n, 2)."""
    result, modes = np.empty(len(elements)), np.empty(coefficients.shape[1])
    for point in range(len(elements)):
        fill_modes_compiled(ORDER, reference[point, 0], reference[point, 1], modes)
        total = 0.0
        for k in range(len(modes)):
            total += coefficients[elements[point], k] * modes[k]
        result[point] = total
    return result


class LagrangeTriangle(ElementH1):
    """Nodes are Lobatto points on the edges and Blyth and Pozrikidis's inside, which keeps interpolation stable."""

    nodal_dofs = 1
    refdom = RefTri

    def __init__(self, order: int) -> None:
        self.maxdeg = order
        self.facet_dofs = order - 1
        self.interior_dofs = (order - 1) * (order - 2) // 2
        self.dofnames = ["u"] * (1 + self.facet_dofs + self.interior_dofs)
        roots = np.sort(legendre.Legendre.basis(order).deriv().roots().real)
        v = np.concatenate([[0], (1 + (roots - roots[::-1]) / 2) / 2, [1]])
        inner = range(1, order)
        indices = [(0, 0), (order, 0), (0, order)]
        indices += [(k, 0) for k in inner] + [(order - k, k) for k in inner] + [(0, k) for k in inner]
        indices += [(i, j) for i in inner for j in range(1, order - i)]
        i, j = np.array(indices).T
        k = order - i - j
        self.doflocs = np.stack([1 + 2 * v[i] - v[j] - v[k], 1 + 2 * v[j] - v[i] - v[k]], axis=1) / 3
        self.doflocs[np.stack([i, j], axis=1) == 0] = 0
        self.outer = 3 * order  # the number of nodes on the edges, which come first
        self.to_modes = np.linalg.inv(self._modes(self.doflocs).T).T  # nodal values @ this = modal coefficients

    def _modes(self, points: Floats) -> Floats:
        modes = np.empty((len(self.doflocs), len(points)), dtype=points.dtype)
        fill_modes(self.maxdeg, points[:, 0], points[:, 1], modes)
        return modes

    def values(self, points: Floats) -> Floats:
        """Of every basis function at reference points (n, 2): (basis, n)."""
        return self.to_modes @ self._modes(points)

    def gradients(self, points: Floats) -> Floats:
        """(2, basis, n)."""
        steps = 1j * _COMPLEX_STEP * np.eye(2)
        return np.stack([self.values(points + step).imag / _COMPLEX_STEP for step in steps])

    def lbasis(self, X: Floats, i: int) -> tuple[Floats, Floats]:
        points = X.reshape(2, -1).T
        return self.values(points)[i].reshape(X.shape[1:]), self.gradients(points)[:, i].reshape(X.shape)

    @cached_property
    def quadrature(self) -> tuple[Floats, Floats]:
        """Points (n, 2) and weights, exact two degrees beyond the mass matrix."""
        points, weights = get_quadrature_tri(2 * self.maxdeg + 2)
        return points.T, weights

    @cached_property
    def jets(self) -> Floats:
        """d/dx, d/dy and the value of every basis function at the quadrature points: (3, basis, n)."""
        points = self.quadrature[0]
        return np.concatenate([self.gradients(points), self.values(points)[None]])


@cache
def lagrange(order: int) -> LagrangeTriangle:
    return LagrangeTriangle(order)


@cache
def transfer(source: int, target: int) -> Floats:
    """Nodal values of order `source` @ this = their polynomial at the nodes of order `target`."""
    return lagrange(source).values(lagrange(target).doflocs)
