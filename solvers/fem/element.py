"""Lagrange triangles of any order. Those of scikit-fem stop at order four."""

import math
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from solvers.arrays import Floats, Integers
from solvers.geometry.meshing.meshes import LOCAL_EDGES
from solvers.kernels.jit import inline, kernel

_COMPLEX_STEP = 1e-30


@inline
def fill_modes(order: int, x: float, y: float, modes: Floats) -> None:
    """Write Dubiner's orthogonal polynomials at the point (x, y) of the reference triangle into `modes`."""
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


@kernel("void(i8, c16[:, ::1], c16[:, ::1])")
def tabulate_modes(order: int, points: Floats, modes: Floats) -> None:
    """A row of `modes` for each point. The points are complex, so that a complex step gives derivatives."""
    for k in range(len(points)):
        fill_modes(order, points[k, 0], points[k, 1], modes[k])


@kernel("f8[::1](i8, f8[:, ::1], i8[::1], f8[:, ::1])")
def sum_modes(order: int, coefficients: Floats, elements: Integers, reference: Floats) -> Floats:
    """Evaluate expansions, one row of `coefficients` for each element, at reference points (n, 2) of `elements`."""
    result, modes = np.empty(len(elements)), np.empty(coefficients.shape[1])
    for point in range(len(elements)):
        fill_modes(order, reference[point, 0], reference[point, 1], modes)
        total = 0.0
        for k in range(len(modes)):
            total += coefficients[elements[point], k] * modes[k]
        result[point] = total
    return result


class LagrangeTriangle:
    """The nodal basis of one `order` on the triangle (0, 0), (1, 0), (0, 1).

    The `nodes` are the corners, then Lobatto points on each edge, then Blyth and Pozrikidis's points inside, which
    keep interpolation stable. The first `outer` of them lie on the edges, and `edge_nodes[k]` run along edge k.
    """

    def __init__(self, order: int) -> None:
        self.order, self.outer = order, 3 * order
        roots = np.sort(legendre.Legendre.basis(order).deriv().roots().real)
        self.lobatto = v = np.concatenate([[0], (1 + (roots - roots[::-1]) / 2) / 2, [1]])
        inner = range(1, order)
        indices = [(0, 0), (order, 0), (0, order)]
        indices += [(k, 0) for k in inner] + [(order - k, k) for k in inner] + [(0, k) for k in inner]
        indices += [(i, j) for i in inner for j in range(1, order - i)]
        i, j = np.array(indices).T
        k = order - i - j
        self.nodes = np.stack([1 + 2 * v[i] - v[j] - v[k], 1 + 2 * v[j] - v[i] - v[k]], axis=1) / 3
        self.nodes[np.stack([i, j], axis=1) == 0] = 0
        self.edge_nodes = np.insert(LOCAL_EDGES, [1] * (order - 1), np.arange(3, self.outer).reshape(3, -1), axis=1)
        self.degrees = np.array([m + n for m in range(order + 1) for n in range(order - m + 1)])  # of the modes
        self.from_modes = self._modes(self.nodes).real.copy()  # modal coefficients @ this = nodal values
        self.to_modes = np.linalg.inv(self.from_modes.T).T

    def _modes(self, points: Floats) -> Floats:
        modes = np.empty((len(points), len(self.nodes)), dtype=complex)
        tabulate_modes(self.order, np.array(points, dtype=complex, order="C"), modes)
        return modes.T

    def values(self, points: Floats) -> Floats:
        """Every basis function at reference points (n, 2), as (basis, n)."""
        return self.to_modes @ self._modes(points).real.copy()

    def gradients(self, points: Floats) -> Floats:
        """Their two derivatives, as (2, basis, n)."""
        steps = 1j * _COMPLEX_STEP * np.eye(2)
        return np.stack([self.to_modes @ (self._modes(points + step).imag / _COMPLEX_STEP) for step in steps])

    @cached_property
    def gauss(self) -> tuple[Floats, Floats]:
        """The points and weights on (0, 1) of the rule for an edge."""
        points, weights = legendre.leggauss(self.order + 2)
        return (1 + points) / 2, weights / 2

    @cached_property
    def quadrature(self) -> tuple[Floats, Floats]:
        """Points (n, 2) and weights of a collapsed Gauss rule, which is exact two degrees beyond the mass matrix."""
        t, weights = self.gauss
        points = np.column_stack([np.outer(1 - t, t).ravel(), np.repeat(t, len(t))])
        return points, np.outer(weights * (1 - t), weights).ravel()

    def jets_at(self, points: Floats) -> Floats:
        """d/ds, d/dt and the value of every basis function at reference points, as (points, 3, basis)."""
        return np.concatenate([self.gradients(points), self.values(points)[None]]).transpose(2, 0, 1).copy()

    @cached_property
    def jets(self) -> Floats:
        """At the points of the quadrature."""
        return self.jets_at(self.quadrature[0])

    @cached_property
    def tests(self) -> Floats:
        """Values at the quadrature points @ this = their integrals against each basis function."""
        return self.jets[:, 2] * self.quadrature[1][:, None]

    @cached_property
    def jet_products(self) -> Floats:
        """The integrals of each entry of a test function's jet times each of a trial function's: (9, basis^2)."""
        jets, size = self.jets.reshape(len(self.jets), -1), len(self.nodes)
        products = (jets.T * self.quadrature[1]) @ jets
        return products.reshape(3, size, 3, size).transpose(0, 2, 1, 3).reshape(9, -1)


def interpolation(nodes: Floats, points: Floats) -> Floats:
    """The matrix from the values of a polynomial at `nodes` of (0, 1) to those at `points`."""
    known, wanted = (legendre.legvander(2 * each - 1, len(nodes) - 1) for each in (nodes, points))
    return np.linalg.solve(known.T, wanted.T).T


@cache
def lagrange(order: int) -> LagrangeTriangle:
    return LagrangeTriangle(order)


def element_with(nodes: int) -> LagrangeTriangle:
    """The element that has this many nodes."""
    return lagrange((math.isqrt(8 * nodes + 1) - 3) // 2)
