"""Lagrange triangles of any order. Those of scikit-fem stop at order four.

The *reference triangle* has the corners (0, 0), (1, 0) and (0, 1), and the coordinates (s, t). A polynomial on it is
held either by its values at the element's *nodes*, or by its coefficients in the *modes*, which are Dubiner's
orthogonal polynomials. The *jet* of a function at a point is the triple (d/ds, d/dt, value).
"""

import math
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from solvers.arrays import Floats, Integers
from solvers.geometry.meshing.meshes import LOCAL_EDGES
from solvers.kernels.jit import inline, kernel

REFERENCE_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
REFERENCE_CENTRE = np.full(2, 1 / 3)
# The h in f'(x) = Im f(x + ih) / h + O(h^2). Nothing cancels there, so any h whose square is below rounding will do.
_COMPLEX_STEP = 1e-30


@inline
def fill_modes(order: int, s: float, t: float, modes: Floats) -> None:
    """Write the modes up to the degree `order`, at the reference point (s, t), into `modes`.

    Mode (m, n) is  (1 - t)^m P_m((2s + t - 1) / (1 - t)) P_n^(2m + 1, 0)(2t - 1),  with the polynomials of Legendre
    and Jacobi, each from its three-term recurrence. The modes are ordered by m, and then by n.
    """
    across = 2 * s + t - 1
    width_squared = (1 - t) * (1 - t)
    height = 2 * t - 1
    zero = 0 * s  # real or complex, as s is
    first_mode = 1 + zero  # mode (m, 0)
    previous_first_mode = zero
    position = 0
    for m in range(order + 1):
        mode = first_mode
        previous_mode = zero
        alpha = 2 * m + 1
        for n in range(order - m + 1):
            modes[position] = mode
            position += 1
            d = 2 * n + alpha
            leading = (d + 1) * ((d + 2) * d * height + alpha * alpha) * mode
            trailing = 2 * (n + alpha) * n * (d + 2) * previous_mode
            previous_mode = mode
            mode = (leading - trailing) * (0.5 / ((n + 1) * (n + alpha + 1) * d))
        following = ((2 * m + 1) * across * first_mode - m * width_squared * previous_first_mode) * (1 / (m + 1))
        previous_first_mode = first_mode
        first_mode = following


@kernel("void(i8, c16[:, ::1], c16[:, ::1])")
def tabulate_modes(order: int, points: Floats, modes: Floats) -> None:
    """Write the modes at each of the reference `points` (n, 2) into a row of `modes`.

    The points are complex, so that a complex step gives derivatives.
    """
    for k in range(len(points)):
        fill_modes(order, points[k, 0], points[k, 1], modes[k])


@kernel("f8[::1](i8, f8[:, ::1], i8[::1], f8[:, ::1])")
def sum_modes(order: int, coefficients: Floats, elements: Integers, reference: Floats) -> Floats:
    """Return, for each k, the polynomial with the modal `coefficients[elements[k]]` at the point `reference[k]`."""
    values = np.empty(len(elements))
    modes = np.empty(coefficients.shape[1])
    for point in range(len(elements)):
        fill_modes(order, reference[point, 0], reference[point, 1], modes)
        total = 0.0
        for k in range(len(modes)):
            total += coefficients[elements[point], k] * modes[k]
        values[point] = total
    return values


class LagrangeTriangle:
    """The nodal basis of one `order` on the reference triangle.

    Attributes:
        lobatto: The order + 1 Gauss-Lobatto points of [0, 1], which space the nodes along each edge.
        nodes: Their reference coordinates, (basis, 2): the corners, the rest of each edge in turn, and the inside.
        outer: The number of nodes on the edges, corners included. They come first.
        edge_nodes: Row k lists the nodes along edge k of LOCAL_EDGES, from its first corner to its second.
        degrees: The total degree of each mode.
        from_modes, to_modes: Modal coefficients @ from_modes = nodal values, and nodal values @ to_modes = those.
    """

    def __init__(self, order: int) -> None:
        self.order = order
        self.outer = 3 * order
        self.lobatto = _lobatto_points(order)
        self.nodes = _nodes(self.lobatto)
        between_corners = np.arange(3, self.outer).reshape(3, -1)
        self.edge_nodes = np.hstack([LOCAL_EDGES[:, :1], between_corners, LOCAL_EDGES[:, 1:]])
        self.degrees = np.array([m + n for m in range(order + 1) for n in range(order - m + 1)])
        self.from_modes = self._modes(self.nodes).real.copy()
        self.to_modes = np.linalg.inv(self.from_modes.T).T

    def _modes(self, points: Floats) -> Floats:
        """Return every mode at the reference `points` (n, 2), which may be complex, as (modes, n)."""
        modes = np.empty((len(points), len(self.nodes)), dtype=complex)
        tabulate_modes(self.order, np.array(points, dtype=complex, order="C"), modes)
        return modes.T

    def values(self, points: Floats) -> Floats:
        """Return every basis function at the reference `points` (n, 2), as (basis, n)."""
        return self.to_modes @ self._modes(points).real.copy()

    def gradients(self, points: Floats) -> Floats:
        """Return d/ds and d/dt of every basis function at the reference `points` (n, 2), as (2, basis, n)."""
        steps = 1j * _COMPLEX_STEP * np.eye(2)
        return np.stack([self.to_modes @ (self._modes(points + step).imag / _COMPLEX_STEP) for step in steps])

    def jets_at(self, points: Floats) -> Floats:
        """Return the jet of every basis function at the reference `points` (n, 2), as (n, 3, basis)."""
        return np.concatenate([self.gradients(points), self.values(points)[None]]).transpose(2, 0, 1).copy()

    @cached_property
    def gauss(self) -> tuple[Floats, Floats]:
        """The points and weights on (0, 1) of the Gauss rule for an edge. It is exact to the degree 2 order + 3."""
        points, weights = legendre.leggauss(self.order + 2)
        return (1 + points) / 2, weights / 2

    @cached_property
    def quadrature(self) -> tuple[Floats, Floats]:
        """The points (n, 2) and weights of the rule on the reference triangle, exact to the degree 2 order + 2.

        It is the product of two Gauss rules on a square whose top side is collapsed into the corner (0, 1).
        """
        shares, weights = self.gauss
        s = np.outer(1 - shares, shares).ravel()
        t = np.repeat(shares, len(shares))
        return np.column_stack([s, t]), np.outer(weights * (1 - shares), weights).ravel()

    @property
    def quadrature_points(self) -> Floats:
        return self.quadrature[0]

    @property
    def quadrature_weights(self) -> Floats:
        return self.quadrature[1]

    @cached_property
    def jets(self) -> Floats:
        """The jet of every basis function at the points of the quadrature, (points, 3, basis)."""
        return self.jets_at(self.quadrature_points)

    @cached_property
    def tests(self) -> Floats:
        """The matrix (points, basis) from f at the quadrature's points to its integrals against each basis function."""
        return self.jets[:, 2] * self.quadrature_weights[:, None]

    @cached_property
    def jet_products(self) -> Floats:
        """The integrals of entry a of basis function i's jet times entry b of j's, at [3 a + b, i * basis + j]."""
        size = len(self.nodes)
        jets = self.jets.reshape(len(self.jets), -1)
        products = (jets.T * self.quadrature_weights) @ jets
        return products.reshape(3, size, 3, size).transpose(0, 2, 1, 3).reshape(9, -1)


def _lobatto_points(order: int) -> Floats:
    """Return 0, 1 and, between them, the extrema of the Legendre polynomial of this `order` on (0, 1)."""
    extrema = np.sort(legendre.Legendre.basis(order).deriv().roots().real)
    symmetric = (extrema - extrema[::-1]) / 2
    return np.concatenate([[0], (1 + symmetric) / 2, [1]])


def _nodes(lobatto: Floats) -> Floats:
    """Return Blyth and Pozrikidis's nodes (n, 2) of the reference triangle, which keep interpolation stable.

    With the `lobatto` points v, the node for the indices i + j + k = order is
    s = (1 + 2 v_i - v_j - v_k) / 3,  t = (1 + 2 v_j - v_i - v_k) / 3.
    """
    order = len(lobatto) - 1
    between = range(1, order)
    corners = [(0, 0), (order, 0), (0, order)]
    on_edges = [(k, 0) for k in between] + [(order - k, k) for k in between] + [(0, k) for k in between]
    inside = [(i, j) for i in between for j in range(1, order - i)]
    indices = np.array(corners + on_edges + inside)
    i, j = indices.T
    k = order - i - j
    s = (1 + 2 * lobatto[i] - lobatto[j] - lobatto[k]) / 3
    t = (1 + 2 * lobatto[j] - lobatto[i] - lobatto[k]) / 3
    nodes = np.column_stack([s, t])
    nodes[indices == 0] = 0  # exactly on the edge, in spite of rounding
    return nodes


def barycentric(reference: Floats) -> Floats:
    """Return the barycentric coordinates (n, 3) of `reference` points (n, 2). Coordinate k is 1 at corner k."""
    return np.column_stack([1 - reference.sum(axis=1), reference])


def interpolation(nodes: Floats, points: Floats) -> Floats:
    """Return the matrix from the values of a polynomial at `nodes` of (0, 1) to its values at `points`."""
    degree = len(nodes) - 1
    at_nodes = legendre.legvander(2 * nodes - 1, degree)
    at_points = legendre.legvander(2 * points - 1, degree)
    return np.linalg.solve(at_nodes.T, at_points.T).T


@cache
def lagrange(order: int) -> LagrangeTriangle:
    """Return the element of this order, which is made only once."""
    return LagrangeTriangle(order)


def element_with(nodes: int) -> LagrangeTriangle:
    """Return the element that has this many nodes: at the order p there are (p + 1)(p + 2) / 2."""
    return lagrange((math.isqrt(8 * nodes + 1) - 3) // 2)
