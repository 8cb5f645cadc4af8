"""Interfaces cut into panels, the nodes on them, and the RBF interpolant between the nodes."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.boxes import NEGLIGIBLE_LENGTH, points_on_line
from solvers.geometry.meshing.spans import halve
from solvers.geometry.partition import Partition
from solvers.interfaces.rbf import multiquadric
from solvers.problems.equation import Equation
from solvers.problems.exclusions import Exclusions

_SIGNIFICANT = 3.5  # standard deviations


class Skeleton:
    """Some whole interfaces, each cut into the `panels` (n, 2) given under its number, with `count` nodes on a panel.

    Panel p covers `spans[p]` of the interface `interfaces[p]`, and its nodes are `points[panel_nodes[p]]`. Panels
    share their end nodes, at cross points too; those are the first `end_count`. A node is known by its place: any
    two skeletons that have it give it the same `key`.
    """

    def __init__(self, partition: Partition, panels: Mapping[int, Floats], count: int) -> None:
        self._partition, self.rbf, numbers = partition, multiquadric(count), sorted(panels)
        counts = [len(panels[each]) for each in numbers]
        self.interfaces: Integers = np.repeat(np.array(numbers, dtype=int), counts)
        self.spans: Floats = np.concatenate([np.empty((0, 2)), *(panels[each] for each in numbers)])
        self.axes: Integers = np.repeat(np.array([partition.interface(k).axis for k in numbers], dtype=int), counts)
        self.levels: Floats = np.repeat([partition.interface(k).level for k in numbers], counts)
        self.positions: Floats = self.spans[:, :1] + self.lengths[:, None] * (1 + self.rbf.nodes) / 2
        self.positions[:, -1] = self.spans[:, 1]
        keys = partition.wrapped(points_on_line(self.axes[:, None], self.levels[:, None], self.positions))
        keys = keys.view(complex)[..., 0]
        ends, end_nodes = np.unique(keys[:, [0, -1]], return_inverse=True)
        self.keys, self.end_count = np.concatenate([ends, keys[:, 1:-1].ravel()]), len(ends)
        self.points: Floats = self.keys.view(float).reshape(-1, 2)
        self.panel_nodes = np.empty(keys.shape, dtype=int)
        self.panel_nodes[:, [0, -1]] = end_nodes.reshape(-1, 2)
        self.panel_nodes[:, 1:-1] = np.arange(len(ends), len(self.keys)).reshape(len(keys), count - 2)

    @classmethod
    def whole(cls, partition: Partition, count: int) -> "Skeleton":
        """Every interface, with one panel on each of its stretches."""
        return cls(partition, {number: each.spans for number, each in partition.interfaces.items()}, count)

    @property
    def lengths(self) -> Floats:
        return self.spans[:, 1] - self.spans[:, 0]

    @cached_property
    def panels(self) -> dict[int, Integers]:
        """The numbers of the panels on each interface."""
        numbers, firsts = np.unique(self.interfaces, return_index=True)
        return dict(zip(numbers.tolist(), np.split(np.arange(len(self.spans)), firsts[1:]), strict=False))

    def panels_on(self, interfaces: Sequence[int]) -> Integers:
        return np.concatenate([np.empty(0, int), *(self.panels[each] for each in interfaces)])

    def nodes_on(self, interfaces: Sequence[int]) -> Integers:
        """The nodes of some of the interfaces, in the order that a skeleton of just those would give them."""
        nodes = self.panel_nodes[self.panels_on(interfaces)]
        return np.concatenate([np.unique(nodes[:, [0, -1]]), nodes[:, 1:-1].ravel()])

    def fixed_nodes(self, data: Equation) -> tuple[Integers, Floats]:
        """The nodes that lie on a Dirichlet boundary, and their values."""
        conditions = data.boundary.dirichlet_numbers(self.points[: self.end_count])
        if not len(fixed := np.flatnonzero(conditions >= 0)):
            return fixed, np.empty(0)
        return fixed, data.boundary_values(data.domain.project(self.points[fixed]), conditions[fixed])

    def free_nodes(self, equation: Equation) -> Mask:
        """Whether each node is an unknown, as all are but those."""
        free = np.ones(len(self.keys), dtype=bool)
        free[: self.end_count] = equation.boundary.dirichlet_numbers(self.points[: self.end_count]) < 0
        return free

    def weights(self, exclusions: Exclusions) -> Floats:
        """How much of an error on each panel shows outside the excluded discs."""
        return exclusions.weights(points_on_line(self.axes[:, None], self.levels[:, None], self.spans))

    def halved(self, marked: Mask) -> "Skeleton":
        """With each marked panel in two."""
        panels = {number: halve(self.spans[each], marked[each]) for number, each in self.panels.items()}
        return Skeleton(self._partition, panels, self.rbf.count)

    def interpolation(self, interfaces: Integers, points: Floats) -> sparse.csr_array:
        """The matrix from the nodal values to the interpolant at `points` (n, 2), each on one of `interfaces`."""
        panels, positions = np.empty(len(points), dtype=int), np.empty(len(points))
        for number, own in self.panels.items():
            chosen, spans = interfaces == number, self.spans[own]
            positions[chosen] = points[chosen, self.axes[own[0]]]
            panels[chosen] = own[np.searchsorted((spans[1:, 0] + spans[:-1, 1]) / 2, positions[chosen])]
        lengths = self.lengths[panels]
        weights = self.rbf.cardinal(t := 2 * (positions - self.spans[panels, 0]) / lengths - 1)
        at_end = 1 - np.abs(t) < np.minimum(20 * NEGLIGIBLE_LENGTH / lengths, 1e-3)  # where panels must agree exactly
        weights[at_end] = np.sign(t[at_end, None]) == self.rbf.nodes
        entries = weights.ravel(), self.panel_nodes[panels].ravel(), self.rbf.count * np.arange(len(points) + 1)
        return sparse.csr_array(entries, (len(points), len(self.keys)))

    def carry(self, values: Floats, finer: "Skeleton") -> Floats:
        """The interpolant of `values` at the nodes of another skeleton on the same interfaces."""
        interfaces = np.empty(len(finer.keys), dtype=int)
        interfaces[finer.panel_nodes] = finer.interfaces[:, None]
        positions = np.empty(len(finer.keys))
        positions[finer.panel_nodes] = finer.positions
        return self.interpolation(interfaces, np.c_[positions, positions]) @ values

    def interpolation_errors(self, values: Floats, deviations: Floats) -> Floats:
        """For each panel, from the last Chebyshev coefficients of its values.

        What noise of these standard `deviations` could explain is left out. Coefficients that fall quickly overstate
        the error, and slow ones, as at a singularity, understate it.
        """
        modes = np.abs(values[self.panel_nodes] @ self.rbf.to_chebyshev)
        noise = np.sqrt(deviations[self.panel_nodes] ** 2 @ self.rbf.to_chebyshev[:, -2:] ** 2)
        last = np.maximum(modes[:, -2:] - _SIGNIFICANT * noise, 0).sum(axis=1)
        decay = last / np.maximum(modes[:, -4:-2].sum(axis=1), np.finfo(float).tiny)
        return last * np.clip(8 * decay, 0.5, 4)
