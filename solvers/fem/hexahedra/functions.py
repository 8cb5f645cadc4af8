"""A finite element function on a box."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solvers.arrays import Floats
from solvers.fem.hexahedra.lines import Line, transformed


@dataclass(frozen=True)
class BoxFunction:
    """Its `values` are at the nodes of the product of three `lines`."""

    lines: Sequence[Line]
    values: Floats

    def _shapes(self, places: Sequence[Floats], derivative: int | None) -> list[Floats]:
        return [
            line.shapes(line.shares(each), k == derivative)
            for k, (line, each) in enumerate(zip(self.lines, places, strict=True))
        ]

    def on_grid(self, places: Sequence[Floats], derivative: int | None = None) -> Floats:
        """At all the points with these x, y and z: its values, or its derivative along an axis."""
        return transformed(self._shapes(places, derivative), self.values)

    def on_nodes(self, lines: Sequence[Line]) -> Floats:
        """Those of other lines across the same box."""
        return transformed(
            [own.shapes(each.node_shares) for own, each in zip(self.lines, lines, strict=True)], self.values
        )

    def at(self, points: Floats, derivative: int | None = None) -> Floats:
        """The same at (n, 3) points. Each is summed alone, so its bits do not depend on the others."""
        found, shapes = np.empty(len(points)), self._shapes(list(points.T), derivative)
        elements = np.array(
            [line.elements_at(line.shares(each)) for line, each in zip(self.lines, points.T, strict=True)]
        )
        codes = np.ravel_multi_index(tuple(elements), [len(each.orders) for each in self.lines])
        order = np.argsort(codes, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(points) else ():
            nodes = [
                slice(line.firsts[k], line.firsts[k] + line.orders[k] + 1)
                for line, k in zip(self.lines, elements[:, own[0]], strict=True)
            ]
            x, y, z = (each[own, part] for each, part in zip(shapes, nodes, strict=True))
            found[own] = np.einsum("pjk,pj,pk->p", np.einsum("pi,ijk->pjk", x, self.values[*nodes]), y, z)
        return found

    def gradient(self, points: Floats) -> Floats:
        return np.column_stack([self.at(points, axis) for axis in range(3)])
