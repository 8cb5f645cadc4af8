"""The bilinear form of a box times a function, by sum factorisation. No matrix is stored.

    A(u, v) = int a grad u . grad v - (b . grad u + c u) v  +  int_walls kappa u v

The solver integrates it by Lobatto's rule on the nodes, as in spectral elements. With a full mass matrix, the error at
a singular point would ring along the thin elements that a tensor-product mesh has there, far into the domain. A finer
rule of Gauss serves only to measure the error of that.

- A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
- A *wall* is a part of the domain's boundary.
- A line's *sites* are the nodes of each element in turn, so that a node which two elements share comes twice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats
from solvers.fem.hexahedra.lines import GaussRule, Line, along, face_of, others, transformed

Face = tuple[int, int]  # an axis, and 0 for its low end or 1 for its high end


class Coefficients(NamedTuple):
    """The coefficients of A at the points of a rule: the matrix `a`, the vector `b`, `c`, and kappa on each Robin wall.

    Each entry is a tensor that broadcasts to the grid of points. Along an axis on which it is constant its size is 1.
    """

    a: list[list[Floats]]
    b: list[Floats]
    c: Floats
    robin: dict[Face, Floats]

    def varying(self) -> "Coefficients":
        """Return the same coefficients, with zero in place of each one that is constant."""

        def kept(values: Floats) -> Floats:
            return values if values.size > 1 else np.zeros_like(values)

        return Coefficients(
            a=[list(map(kept, row)) for row in self.a],
            b=list(map(kept, self.b)),
            c=kept(self.c),
            robin={face: kappa for face, kappa in self.robin.items() if kappa.size > 1},
        )

    def are_zero(self) -> bool:
        entries = [*self.a[0], *self.a[1], *self.a[2], *self.b, self.c, *self.robin.values()]
        return all(map(is_zero, entries))


def is_zero(values: Floats) -> bool:
    """Return whether a coefficient is the constant zero, so that its term can be skipped."""
    return values.size == 1 and not values.any()


class LobattoRule:
    """Lobatto's rule on the nodes of the product of three lines."""

    def __init__(self, lines: Sequence[Line]) -> None:
        self._lines = lines
        self._masses = np.ix_(*(line.masses for line in lines))

    def areas(self, axis: int) -> Floats:
        """Return the integral of each basis function over a face across this axis. Its size along the axis is 1."""
        first, second = others(self._masses, axis)
        return first * second

    def volumes(self) -> Floats:
        """Return the integral of each basis function over the box."""
        return self._masses[0] * self.areas(0)

    def integrals(self, values: Floats) -> Floats:
        """Return the integral over the box of each basis function times the data with these values at the nodes."""
        return values * self._masses[0] * self.areas(0)

    def product(self, coefficients: Coefficients, u: Floats) -> Floats:
        """Return A(u, v) for each basis function v, given u and the coefficients at the nodes.

        The gradient is formed first. So rounding enters as an error in the gradient, and makes no source.
        """
        a, b, c, robin = coefficients
        slopes = {}  # the derivatives of u at the nodes, along the axes where a term needs them
        for axis, line in enumerate(self._lines):
            first_row, second_row = others(a, axis)
            if not (is_zero(b[axis]) and is_zero(first_row[axis]) and is_zero(second_row[axis])):
                slopes[axis] = along(line.node_slopes, u, axis)

        product = np.zeros(u.shape)
        for axis in range(3):
            product += self._diffusion(axis, a[axis], u, slopes)

        lower_terms = [b[axis] * slopes[axis] for axis in range(3) if not is_zero(b[axis])]
        if not is_zero(c):
            lower_terms.append(c * u)
        if lower_terms:
            product -= sum(lower_terms) * self.volumes()

        for (axis, end), kappa in robin.items():
            wall = face_of(axis, end)
            product[wall] += kappa * self.areas(axis) * u[wall]
        return product

    def _diffusion(self, axis: int, row: Sequence[Floats], u: Floats, slopes: dict[int, Floats]) -> Floats:
        """Return the integral of (row . grad u) times the derivative along this axis of each basis function.

        The flux jumps between elements, so along this axis it is formed at the sites.
        """
        line = self._lines[axis]
        diagonal = row[axis]
        if diagonal.shape[axis] > 1:
            diagonal = diagonal.take(line.sites, axis)
        flux = along(line.site_slopes, u, axis)
        flux *= diagonal
        cross_terms = [row[k] * slopes[k] for k in range(3) if k != axis and not is_zero(row[k])]
        if cross_terms:
            flux += np.take(sum(cross_terms), line.sites, axis)
        tested = along(line.site_tests, flux, axis)
        tested *= self.areas(axis)
        return tested


def gauss_integrals(
    lines: Sequence[Line], rules: Sequence[GaussRule], values: Floats, face: Face | None = None
) -> Floats:
    """Return the integral of each basis function times some data, over the box or over one face.

    `values` are the data at the points of the `rules`, one for each line, and have size 1 along any axis on which they
    are constant. The result for a face has size 1 across it.
    """
    matrices = []
    for axis, (line, rule) in enumerate(zip(lines, rules, strict=True)):
        if face is not None and axis == face[0]:
            matrices.append(np.ones((1, 1)))
        elif values.shape[axis] == 1:
            matrices.append(line.masses[:, None])
        else:
            matrices.append(rule.values.T * rule.weights)
    return transformed(matrices, values)


def gauss_product(lines: Sequence[Line], rules: Sequence[GaussRule], coefficients: Coefficients, u: Floats) -> Floats:
    """Return A(u, v) for each basis function v by these `rules`, given the coefficients at their points."""
    a, b, c, robin = coefficients
    to_values = [rule.values for rule in rules]

    def to_slopes(axis: int) -> list[Floats]:
        return [rule.slopes if k == axis else rule.values for k, rule in enumerate(rules)]

    slopes = {}
    for axis in range(3):
        if not (is_zero(b[axis]) and all(is_zero(row[axis]) for row in a)):
            slopes[axis] = transformed(to_slopes(axis), u)

    product = np.zeros(u.shape)
    for axis, row in enumerate(a):
        flux_terms = [row[k] * slopes[k] for k in range(3) if not is_zero(row[k])]
        if flux_terms:
            tests = [matrix.T * rule.weights for matrix, rule in zip(to_slopes(axis), rules, strict=True)]
            product += transformed(tests, np.asarray(sum(flux_terms)))

    lower_terms = [b[axis] * slopes[axis] for axis in range(3) if not is_zero(b[axis])]
    if not is_zero(c):
        lower_terms.append(c * transformed(to_values, u))
    if lower_terms:
        product -= gauss_integrals(lines, rules, np.asarray(sum(lower_terms)))

    for (axis, end), kappa in robin.items():
        wall = face_of(axis, end)
        to_wall_points = list(to_values)
        to_wall_points[axis] = np.ones((1, 1))
        product[wall] += gauss_integrals(lines, rules, kappa * transformed(to_wall_points, u[wall]), (axis, end))
    return product
