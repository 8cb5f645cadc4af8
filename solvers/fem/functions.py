"""A finite element function on the triangles of one subdomain: its values and gradients at any points.

Points and gradients are in the coordinates (x, y) of the mesh. `reference` points are in the coordinates (s, t) of the
reference triangle. In a *stretched* element, at a singular point, the function is a polynomial of warped reference
coordinates; see `stretching.py`.

`maps.stretches` (elements, 3) has a column for each corner: the stretch, over 1, at a singular corner, and else 1. A
name such as `xs` or `ut` is a derivative: dx/ds, du/dt.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.fem.element import LagrangeTriangle, element_with, sum_modes
from solvers.fem.maps import ElementMaps, Location
from solvers.fem.stretching import chain_rule, warped


@dataclass(frozen=True)
class FEFunction:
    """The function that has these `values` (elements, nodes) at the nodes of each element of `maps`."""

    maps: ElementMaps
    values: Floats

    @property
    def element(self) -> LagrangeTriangle:
        return element_with(self.values.shape[1])

    def select(self, elements: Integers) -> "FEFunction":
        """Return the function on just these `elements`, numbered in the order given."""
        return FEFunction(self.maps.select(elements), self.values[elements])

    def __call__(self, points: Floats) -> Floats:
        """Return the values (n,) at the `points` (n, 2).

        A point outside the mesh is not refused: the polynomial of a nearby element is extrapolated to it.
        """
        return self.at(self.maps.locate(points))

    def at(self, location: Location) -> Floats:
        """Return the values (n,) at n points that have been located in the mesh."""
        return sum_modes(self.element.order, self._modal, location.elements, self._polynomial_arguments(location))

    def gradient_at(self, location: Location) -> Floats:
        """Return the gradients (n, 2) at n points that have been located in the mesh."""
        elements, rows = np.unique(location.elements, return_inverse=True)
        maps = self.maps.select(elements)
        element = self.element
        to_derivative_modes = element.gradients(element.nodes) @ element.to_modes

        def reference_slopes(nodal_values: Floats, reference: Floats) -> Floats:
            """Return d/ds and d/dt, (2, n), of the polynomials that have these values in each of the `elements`."""
            derivatives = [nodal_values @ matrix for matrix in to_derivative_modes]
            return np.array([sum_modes(element.order, modal, rows, reference) for modal in derivatives])

        # Both x and u are taken relative to the first corner, or a small element would lose their slopes to rounding.
        maps_at_origin = dataclasses.replace(maps, corners=maps.corners - maps.corners[:, :1])
        node_offsets = maps_at_origin.points(element.nodes)
        xs, xt = reference_slopes(node_offsets[..., 0], location.reference)
        ys, yt = reference_slopes(node_offsets[..., 1], location.reference)
        rises = self.values[elements] - self.values[elements, :1]
        polynomial_slopes = reference_slopes(rises, self._polynomial_arguments(location))
        us, ut = chain_rule(maps.stretches[rows], location.reference, polynomial_slopes.T).T
        return _gradient(us, ut, xs, xt, ys, yt)

    def sample(self, reference: Floats) -> tuple[Floats, Floats]:
        """Return the points (elements, q, 2) and values (elements, q) at `reference` (q, 2) in every element."""
        values = self.values @ self.element.values(reference)
        stretched = self.maps.stretched
        if len(stretched):
            values[stretched] = self.at(_in_each(stretched, reference)).reshape(len(stretched), -1)
        return self.maps.points(reference), values

    def gradients(self, reference: Floats) -> Floats:
        """Return the gradients (elements, q, 2) at the `reference` points (q, 2) in every element."""
        # The element's gradients are (s or t, nodes, q), and the Jacobians (elements, q or 1, s or t, x or y).
        us, ut = (self.values - self.values[:, :1]) @ self.element.gradients(reference)
        (xs, ys), (xt, yt) = self.maps.jacobians(reference).transpose(2, 3, 0, 1)
        gradients = _gradient(us, ut, xs, xt, ys, yt)
        stretched = self.maps.stretched
        if len(stretched):
            gradients[stretched] = self.gradient_at(_in_each(stretched, reference)).reshape(len(stretched), -1, 2)
        return gradients

    @cached_property
    def _modal(self) -> Floats:
        """The coefficients of each element's polynomial in the orthogonal modes, (elements, modes)."""
        return self.values @ self.element.to_modes

    def _polynomial_arguments(self, location: Location) -> Floats:
        """Return the points (n, 2) at which to evaluate the polynomials: the reference ones, warped if stretched."""
        if not len(self.maps.stretched):
            return location.reference
        stretches = self.maps.stretches[location.elements]
        is_stretched = stretches.max(axis=1, keepdims=True) > 1
        return np.where(is_stretched, warped(stretches, location.reference), location.reference)


def _in_each(elements: Integers, reference: Floats) -> Location:
    """Return the location of the same `reference` points (q, 2) in each of the `elements` in turn."""
    return Location(np.repeat(elements, len(reference)), np.tile(reference, (len(elements), 1)))


def _gradient(us: Floats, ut: Floats, xs: Floats, xt: Floats, ys: Floats, yt: Floats) -> Floats:
    """Return (du/dx, du/dy) along a new last axis, from the derivatives of u, x and y by s and by t."""
    with np.errstate(divide="ignore", invalid="ignore"):  # the map of a cusp is singular at its tip
        return np.stack([us * yt - ut * ys, ut * xs - us * xt], axis=-1) / (xs * yt - ys * xt)[..., None]
