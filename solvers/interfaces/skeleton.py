"""The *skeleton*: interfaces cut into panels, the nodes on those, and the interpolant between the nodes.

An *interface* is the part of the domain on the line between two neighbouring subdomains. It runs along x or along y,
and holes may break it into several *stretches*. A *panel* is a piece of a stretch with an interpolant of its own, by
radial basis functions on Chebyshev nodes. A *position* on an interface is the coordinate that varies along it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.boxes import NEGLIGIBLE_LENGTH, points_on_line
from solvers.geometry.meshing.spans import halve
from solvers.geometry.partition import Partition
from solvers.geometry.vectors import distinct_rows
from solvers.interfaces.rbf import multiquadric
from solvers.problems.plane.equation import PlaneEquation
from solvers.problems.plane.exclusions import Exclusions


@dataclass(frozen=True)
class PanelPolicy:
    """How panels are evaluated, and how their error is estimated. All values were chosen by trial."""

    # A point counts as a panel's end if it is within this length of it, and within this share of half the panel.
    end_length: float = 10 * NEGLIGIBLE_LENGTH
    end_share: float = 1e-3
    # A Chebyshev coefficient counts only as far as it exceeds so many standard deviations of its noise.
    significance: float = 3.5
    # The last two coefficients overstate the error where they fall quickly, and understate it where they fall slowly,
    # as at a singularity. So they are scaled by this number times their ratio to the two before, within two limits.
    scale_per_decay: float = 8
    least_scale: float = 0.5
    greatest_scale: float = 4


PANELS = PanelPolicy()

_ENDS = [0, -1]  # among the nodes of a panel
_KEY_BITS = 62  # a key is the sum of two counts of so many bits, and so fits a signed 64-bit integer


class Skeleton:
    """Some whole interfaces, cut into panels. The panels are numbered by their interface, and then by position.

    Panels share their end nodes, also where interfaces cross. Those nodes are numbered first, by x and then by y,
    and then come the inner nodes of each panel in turn. Checkpoints store nodal values in that order.

    Attributes:
        rbf: The interpolant on one panel.
        interfaces: The number of each panel's interface.
        axes: The axis along which each panel runs: 0 for x, 1 for y.
        levels: The other coordinate of each panel.
        spans: The positions at which each panel starts and ends, (panels, 2).
        positions: The positions of each panel's nodes, (panels, count).
        panel_nodes: The numbers of each panel's nodes, (panels, count).
        end_count: The number of end nodes.
        points: The place of each node, (nodes, 2). Of two periodic sides, it is on the lower.
    """

    def __init__(self, partition: Partition, panels: Mapping[int, Floats], count: int) -> None:
        """Take the spans (n, 2) of the `panels` under the number of each interface, and `count` nodes on a panel."""
        self._partition = partition
        self.rbf = multiquadric(count)

        numbers = sorted(panels)
        lines = [partition.interface(number) for number in numbers]
        panel_counts = [len(panels[number]) for number in numbers]
        self.interfaces: Integers = np.repeat(np.array(numbers, dtype=int), panel_counts)
        self.axes: Integers = np.repeat(np.array([line.axis for line in lines], dtype=int), panel_counts)
        self.levels: Floats = np.repeat([line.level for line in lines], panel_counts)
        self.spans: Floats = np.concatenate([np.empty((0, 2)), *(panels[number] for number in numbers)])
        self.positions: Floats = self.spans[:, :1] + self.lengths[:, None] * (1 + self.rbf.nodes) / 2
        self.positions[:, -1] = self.spans[:, 1]  # to the last bit, so that the next panel has the same node

        panel_points = partition.wrapped(self._points_at(self.positions))
        end_points = panel_points[:, _ENDS].reshape(-1, 2)
        inner_points = panel_points[:, 1:-1].reshape(-1, 2)
        ends = distinct_rows(end_points[:, ::-1])  # it sorts by the last column first
        self.end_count = len(ends.firsts)
        self.points: Floats = np.concatenate([end_points[ends.firsts], inner_points])
        self.panel_nodes = np.empty(self.positions.shape, dtype=int)
        self.panel_nodes[:, _ENDS] = ends.keys.reshape(-1, 2)
        self.panel_nodes[:, 1:-1] = np.arange(self.end_count, len(self.points)).reshape(len(self.spans), count - 2)

    @classmethod
    def whole(cls, partition: Partition, count: int) -> "Skeleton":
        """Return the skeleton of every interface, with one panel of `count` nodes on each stretch."""
        return cls(partition, {number: interface.spans for number, interface in partition.interfaces.items()}, count)

    def halved(self, marked: Mask) -> "Skeleton":
        """Return the skeleton that has each `marked` panel cut in two."""
        spans = {number: halve(self.spans[panels], marked[panels]) for number, panels in self.panels.items()}
        return Skeleton(self._partition, spans, self.rbf.count)

    @property
    def lengths(self) -> Floats:
        """The length of each panel."""
        return self.spans[:, 1] - self.spans[:, 0]

    @cached_property
    def keys(self) -> Integers:
        """The key of each node, which is the same in every skeleton. So the ranks need agree on no numbering."""
        return node_keys(self._partition, self.points)

    @cached_property
    def panels(self) -> dict[int, Integers]:
        """The numbers of the panels on each interface, under its number."""
        numbers, first_panels = np.unique(self.interfaces, return_index=True)
        groups = np.split(np.arange(len(self.spans)), first_panels[1:])
        return dict(zip(numbers.tolist(), groups, strict=False))  # with no panels there is still one, empty, group

    def panels_on(self, interfaces: Sequence[int]) -> Integers:
        """Return the numbers of the panels on these `interfaces`, one interface after another."""
        return np.concatenate([np.empty(0, int), *(self.panels[number] for number in interfaces)])

    def nodes_on(self, interfaces: Sequence[int]) -> Integers:
        """Return the nodes of these sorted `interfaces`, in the order that a skeleton of just those would give them."""
        nodes = self.panel_nodes[self.panels_on(interfaces)]
        return np.concatenate([np.unique(nodes[:, _ENDS]), nodes[:, 1:-1].ravel()])

    def fixed_nodes(self, data: PlaneEquation) -> tuple[Integers, Floats]:
        """Return the nodes that lie on a Dirichlet wall, and the values that the equation `data` gives them."""
        conditions = self._dirichlet_conditions(data)
        fixed = np.flatnonzero(conditions >= 0)
        if not len(fixed):
            return fixed, np.empty(0)
        return fixed, data.boundary_values(data.domain.project(self.points[fixed]), conditions[fixed])

    def free_nodes(self, equation: PlaneEquation) -> Mask:
        """Return whether each node is an unknown. All are, but for those on a Dirichlet wall."""
        free = np.ones(len(self.points), dtype=bool)
        free[: self.end_count] = self._dirichlet_conditions(equation) < 0
        return free

    def interpolation(self, interfaces: Integers, points: Floats) -> sparse.csr_array:
        """Return the matrix from the nodal values to the interpolant at the `points` (n, 2).

        Point k must lie on the interface numbered `interfaces[k]`. Only its position along that is read.
        """
        panels = np.empty(len(points), dtype=int)
        positions = np.empty(len(points))
        for number, its_panels in self.panels.items():
            chosen = interfaces == number
            spans = self.spans[its_panels]
            borders = (spans[1:, 0] + spans[:-1, 1]) / 2  # where two panels meet, or the middle of a hole between them
            positions[chosen] = points[chosen, self.axes[its_panels[0]]]
            panels[chosen] = its_panels[np.searchsorted(borders, positions[chosen])]

        lengths = self.lengths[panels]
        t = 2 * (positions - self.spans[panels, 0]) / lengths - 1
        weights = self.rbf.cardinal(t)
        # At its ends a panel must agree exactly with its neighbours, so there the end node has all of the weight.
        at_end = 1 - np.abs(t) < np.minimum(2 * PANELS.end_length / lengths, PANELS.end_share)
        weights[at_end] = np.where(self.rbf.nodes == np.sign(t[at_end, None]), 1.0, 0.0)

        columns = self.panel_nodes[panels].ravel()
        row_starts = self.rbf.count * np.arange(len(points) + 1)
        return sparse.csr_array((weights.ravel(), columns, row_starts), shape=(len(points), len(self.points)))

    def carry(self, values: Floats, finer: "Skeleton") -> Floats:
        """Return the interpolant of the nodal `values` at the nodes of another skeleton on the same interfaces."""
        interfaces = np.empty(len(finer.points), dtype=int)
        interfaces[finer.panel_nodes] = finer.interfaces[:, None]
        # These differ from `finer.points` at a periodic side, where each must stay on the interface chosen for it.
        points = np.empty((len(finer.points), 2))
        points[finer.panel_nodes] = finer._points_at(finer.positions)
        return self.interpolation(interfaces, points) @ values

    def interpolation_errors(self, values: Floats, deviations: Floats) -> Floats:
        """Estimate each panel's error of interpolation, from the last Chebyshev coefficients of the nodal `values`.

        What independent noise in those, with these standard `deviations`, could explain is left out.
        """
        coefficients = np.abs(values[self.panel_nodes] @ self.rbf.to_chebyshev)
        noise = np.sqrt(deviations[self.panel_nodes] ** 2 @ self.rbf.to_chebyshev[:, -2:] ** 2)
        # They are taken in pairs, as every other one vanishes where the values are even or odd.
        last_pair = np.maximum(coefficients[:, -2:] - PANELS.significance * noise, 0).sum(axis=1)
        pair_before = coefficients[:, -4:-2].sum(axis=1)
        decay = last_pair / np.maximum(pair_before, np.finfo(float).tiny)
        return last_pair * np.clip(PANELS.scale_per_decay * decay, PANELS.least_scale, PANELS.greatest_scale)

    def weights(self, exclusions: Exclusions) -> Floats:
        """Return the share of an error on each panel that shows outside the discs which the tolerance leaves out."""
        return exclusions.weights(self._points_at(self.spans))

    def _points_at(self, positions: Floats) -> Floats:
        """Return the points (panels, n, 2) at a row of n `positions` for each panel."""
        return points_on_line(self.axes[:, None], self.levels[:, None], positions)

    def _dirichlet_conditions(self, equation: PlaneEquation) -> Integers:
        """Return the number of the Dirichlet condition at each end node, or -1. No other node can be on a wall."""
        return equation.boundary.dirichlet_numbers(self.points[: self.end_count])


def node_keys(partition: Partition, points: Floats) -> Integers:
    """Return a 64-bit key for each of the `points` (n, 2). The keys rise with x, and for one x with y.

    The points must lie on the lines of the partition's grid, in local coordinates, so that x is between 0 and 1.
    Each line is divided into tiny equal *ticks*, and a point's key is the number of ticks, on all lines, that come
    before its own in that order.

    A tick is as short as 64 bits allow: 2^-59 on a grid of 4 x 4, and 2^-45, or 3e-14, with the 2^16 cells that a grid
    may have all in one row or column. The nodes on a line are some 1e-12 apart at least, so no two share a key. Points
    of two horizontal lines whose x fall in the same tick are ordered by y.
    """
    x, y = points.T
    vertical_lines, horizontal_lines = partition.lines
    ticks_per_vertical = 2 ** (_KEY_BITS - len(vertical_lines).bit_length())
    ticks_per_horizontal = 2 ** (_KEY_BITS - len(horizontal_lines).bit_length())

    # To the left of a point are some whole vertical lines, and a part of each horizontal line.
    verticals_to_left = np.searchsorted(vertical_lines, x)
    x_ticks = (x * ticks_per_horizontal).astype(np.int64)
    to_left = verticals_to_left * ticks_per_vertical + x_ticks * len(horizontal_lines)

    # Below it is a part of its vertical line if it is on one, and otherwise one tick of each lower horizontal line.
    is_on_vertical = vertical_lines.take(verticals_to_left, mode="clip") == x
    share_of_height = (y - horizontal_lines[0]) / np.ptp(horizontal_lines)
    y_ticks = (share_of_height * ticks_per_vertical).astype(np.int64)
    below = np.where(is_on_vertical, y_ticks, np.searchsorted(horizontal_lines, y))
    return to_left + below
