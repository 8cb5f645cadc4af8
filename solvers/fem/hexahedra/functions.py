"""A finite element function on a box, and its values and derivatives at any points of the box.

A *box* is one subdomain of a solid: a cell of a grid. Its mesh is the product of three *lines* of 1D elements.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats
from solvers.fem.hexahedra.lines import Line, transformed


@dataclass(frozen=True)
class BoxFunction:
    """The function with these `values` (x nodes, y nodes, z nodes) on the product of three `lines`.

    Coordinates are in the user's units. A method that is given an axis as `derivative` returns the derivative along
    that axis in place of the value.
    """

    lines: Sequence[Line]
    values: Floats

    def on_grid(self, places: Sequence[Floats], derivative: int | None = None) -> Floats:
        """Return the values on the grid `places[0]` x `places[1]` x `places[2]`."""
        return transformed(self._shapes(places, derivative), self.values)

    def on_nodes(self, lines: Sequence[Line]) -> Floats:
        """Return the values at the nodes of three other lines across the same box."""
        matrices = [source.shapes(target.node_shares) for source, target in zip(self.lines, lines, strict=True)]
        return transformed(matrices, self.values)

    def at(self, points: Floats, derivative: int | None = None) -> Floats:
        """Return the values at (n, 3) points. Each is summed alone, so its bits do not depend on the other points."""
        values = np.empty(len(points))
        if not len(points):
            return values
        shapes = self._shapes(list(points.T), derivative)
        elements = [line.elements_at(line.shares(places)) for line, places in zip(self.lines, points.T, strict=True)]
        keys = np.ravel_multi_index(tuple(elements), [len(line.orders) for line in self.lines])
        by_element = np.argsort(keys, kind="stable")
        for group in np.split(by_element, np.flatnonzero(np.diff(keys[by_element])) + 1):
            nodes = [line.nodes_of(numbers[group[0]]) for line, numbers in zip(self.lines, elements, strict=True)]
            x_shapes, y_shapes, z_shapes = (shapes[axis][group, nodes[axis]] for axis in range(3))
            summed_over_x = np.einsum("pi,ijk->pjk", x_shapes, self.values[*nodes])
            values[group] = np.einsum("pjk,pj,pk->p", summed_over_x, y_shapes, z_shapes)
        return values

    def gradient(self, points: Floats) -> Floats:
        """Return the gradients (n, 3) at (n, 3) points."""
        return np.column_stack([self.at(points, axis) for axis in range(3)])

    def _shapes(self, places: Sequence[Floats], derivative: int | None) -> list[Floats]:
        """Return for each axis the matrix from the line's nodes to the places along it."""
        return [line.shapes(line.shares(places[axis]), axis == derivative) for axis, line in enumerate(self.lines)]
