"""The boundary in up to three dimensions, cut into cells that are small wherever its conditions or their data change.

A cell is a point, a segment or a triangle. The first cells are the pieces of the boundary: its edges, its triangles, or
a coarse tiling of a box or a ball. Each round halves the cells over which some formula of the conditions changes.
Interval bounds show when a cell may hold what its samples do not, so a patch is not missed for being small. That
holds unless a formula leaves thousands of cells in doubt at once; see `most_halved`.

A *patch* is all of the boundary on which one condition applies. A piece's *label* numbers its set of tags. The domain's
*thickness* is about the width of its bulk. A condition has the form u = v, or n . (a grad u) + k u = v, and its
formulas are v, k and the test of where it applies.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.expressions.expression import Expression
from solvers.geometry.domains import Ball, Box, Domain
from solvers.geometry.shapes import Shape
from solvers.geometry.surfaces.solid import Solid
from solvers.geometry.surfaces.tree_layout import TriangleTree
from solvers.geometry.surfaces.triangle_tree import nearest_triangles
from solvers.models.points.conditions import robin_coefficient, wall_value
from solvers.models.points.equation import PointEquation


@dataclass(frozen=True)
class CellTuning:
    """When a cell is halved, and when the halving stops. The values were chosen by trial."""

    change: float = 0.25  # a formula changes sharply in a cell that holds this share of its whole range
    rounding: float = 1e-12  # a change of this share of a formula's size is no change
    inset: float = 1e-5  # a cell is shrunk by this share, so a condition that ends at its edge is not within it
    sharpenings: int = 5  # the times that a small cell's size is halved, once a sharp change is seen in it
    small: float = 1 / 8  # the size of a small cell, as a share of the domain's thickness
    curved: float = 1e-2  # a cell that bulges by this share of its size is halved until it is small
    smallest: float = 1e-9  # no smaller cell is halved, as a share of the domain's thickness
    rounds: int = 70  # the most; a triangle needs two to halve its size, and so 60 to reach `smallest`
    most_halved: int = 3000  # cells in a round, for a formula's seen or its hidden changes; over that, none is


TUNING = CellTuning()


@dataclass(frozen=True)
class BoundaryCells:
    """Flat cells with these `corners` (cells, dimension, dimension), which tile the boundary.

    `centres` lie on the true boundary, and each cell's part of that lies in the box from `low` to `high`. `labels` are
    those of the cells' pieces, and `numbers` those of the conditions at the centres. A cell is `changing` if the
    conditions or their data change sharply within it.
    """

    corners: Floats
    centres: Floats
    low: Floats
    high: Floats
    labels: Integers
    changing: Mask
    numbers: Integers

    @classmethod
    def of(cls, equation: PointEquation, thickness: float) -> "BoundaryCells":
        """Cut the boundary of a domain of this `thickness`. Data that vary in time are taken half way to the end."""
        boundary = _pieces_of(equation.domain)
        time = (equation.end or 0) / 2
        formulas = [condition.applies for condition in equation.conditions]
        formulas += [wall_value(equation), robin_coefficient(equation)]
        watches = [_ChangeWatch(equation, formula, time) for formula in formulas if formula.constant is None]
        small = TUNING.small * thickness

        corners = boundary.corners
        pieces = np.arange(len(corners))
        sharp_cuts = np.zeros(len(corners), dtype=int)  # each cell's halvings since it was small and changing
        most_sharp_cuts = TUNING.sharpenings * (corners.shape[1] - 1)
        finished = []
        for round_number in range(TUNING.rounds + 1):
            cells = _SampledCells.of(corners, pieces, boundary)
            split = (cells.bulges > TUNING.curved * cells.sizes) & (cells.sizes > small)
            changing = np.zeros(len(corners), dtype=bool)
            for watch in watches:
                seen, hidden = watch.changes(cells)
                changing |= seen
                for wanted in (hidden, seen & (sharp_cuts < most_sharp_cuts)):
                    if wanted.sum() <= TUNING.most_halved:
                        split |= wanted
            split &= cells.sizes > TUNING.smallest * thickness
            if round_number == TUNING.rounds:
                split[:] = False

            fields = (corners, cells.centres, cells.low, cells.high, cells.labels, changing)
            finished.append([field[~split] for field in fields])
            if not split.any():
                break
            sharp_cuts[changing & (cells.sizes < small)] += 1
            corners = _halved(corners[split], pieces[split], boundary)
            pieces = np.tile(pieces[split], 2)
            sharp_cuts = np.tile(sharp_cuts[split], 2)

        corners, centres, low, high, labels, changing = map(np.concatenate, zip(*finished, strict=True))
        return cls(corners, centres, low, high, labels, changing, equation.condition_at(centres, time, labels))

    @cached_property
    def sizes(self) -> Floats:
        """The length of each cell's longest side."""
        return _side_lengths(self.corners).max(axis=1)

    @cached_property
    def patches(self) -> Floats:
        """The size of the whole patch that each cell's condition covers.

        That is the root of its area in space, its length in the plane, and infinite on a line.
        """
        edges = self.corners[:, 1:] - self.corners[:, :1]
        dimension = edges.shape[1]
        if dimension == 0:
            return np.full(len(edges), np.inf)
        if dimension == 1:
            measures = np.linalg.norm(edges[:, 0], axis=1)
        else:
            measures = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]) / 2, axis=1)
        return np.bincount(self.numbers, measures)[self.numbers] ** (1 / dimension)

    def clearances(self, equation: PointEquation, points: Floats) -> Floats:
        """Return the distance from each of the `points` to the nearest Dirichlet cell, to within a factor of two.

        The points are (n, dimension). The distances are infinite if no cell is Dirichlet.
        """
        dirichlet = equation.fixed[self.numbers]
        if not dirichlet.any():
            return np.full(len(points), math.inf)
        tree = TriangleTree.of(as_triangles(self.corners[dirichlet]))
        points_in_space = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        nearest = np.empty((len(points), 5))  # the distance, the triangle, and the three coordinates of the point
        nearest_triangles(tree.leaves, tree.nodes, points_in_space, 0, nearest)
        return nearest[:, 0]


def as_triangles(corners: Floats) -> Floats:
    """Turn points, segments or triangles, (n, corners, dimension), into triangles in space, (n, 3, 3).

    The last corner is repeated as needed, and the missing coordinates are zero.
    """
    _, count, dimension = corners.shape
    return np.pad(corners[:, np.minimum([0, 1, 2], count - 1)], ((0, 0), (0, 0), (0, 3 - dimension)))


class _Pieces(NamedTuple):
    """The first cells, by their `corners` and `labels`.

    `onto(points, pieces)` moves points of flat cells, which are parts of these pieces, onto the true boundary.
    """

    corners: Floats
    labels: Integers
    onto: Callable[[Floats, Integers], Floats]


def _pieces_of(domain: Domain | Solid) -> _Pieces:
    """Return the first cells of a domain's boundary."""
    if isinstance(domain, Solid):
        return _Pieces(domain.corners, domain.labels, lambda points, _: points)
    if isinstance(domain, Shape):
        edges = domain.edges

        def onto_edges(points: Floats, pieces: Integers) -> Floats:
            on_arcs = edges.at(pieces, edges.shares(pieces, points))
            return np.where(edges.radii[pieces, None] != 0, on_arcs, points)

        return _Pieces(np.stack([edges.starts, edges.ends], axis=1), edges.labels, onto_edges)

    dimension = domain.bounds.shape[1]
    if isinstance(domain, Ball):
        # There is one cell in each orthant, with its corners on the axes.
        signs = np.array(list(itertools.product((-1, 1), repeat=dimension)))
        corners = domain.center + domain.radius * signs[:, :, None] * np.eye(dimension)
        return _Pieces(corners, np.zeros(len(corners), dtype=int), lambda points, _: domain.project(points))

    # The paths along a box's edges from its lower corner to its upper, less their first or last corner, tile its faces.
    assert isinstance(domain, Box)
    staircase = np.tri(dimension + 1, dimension, -1, dtype=bool)
    paths = np.array([staircase[:, order] for order in itertools.permutations(range(dimension))])
    corners = np.where(np.concatenate([paths[:, 1:], paths[:, :-1]]), domain.upper, domain.lower)
    return _Pieces(corners, np.zeros(len(corners), dtype=int), lambda points, _: points)


class _SampledCells(NamedTuple):
    """The cells of one round. `centres`, `low`, `high` and `labels` are as in BoundaryCells.

    `samples` has the centres, and then points of the boundary beside each corner. `bulges` are twice the distances
    from the flat cells' centroids to the true boundary.
    """

    centres: Floats
    low: Floats
    high: Floats
    labels: Integers
    samples: list[Floats]
    sizes: Floats
    bulges: Floats

    @classmethod
    def of(cls, corners: Floats, pieces: Integers, boundary: _Pieces) -> "_SampledCells":
        """Sample the cells with these `corners`. `pieces` numbers the first cell of which each is a part."""
        centroids = corners[:, 0] + (corners - corners[:, :1]).mean(axis=1)  # exact in a coordinate that all share
        centres = boundary.onto(centroids, pieces)
        bulges = 2 * np.linalg.norm(centres - centroids, axis=1)
        shrunk = centroids[:, None] + (1 - TUNING.inset) * (corners - centroids[:, None])
        beside_corners = [boundary.onto(shrunk[:, corner], pieces) for corner in range(corners.shape[1])]
        return cls(
            centres=centres,
            low=shrunk.min(axis=1) - bulges[:, None],
            high=shrunk.max(axis=1) + bulges[:, None],
            labels=boundary.labels[pieces],
            samples=[centres, *beside_corners],
            sizes=_side_lengths(corners).max(axis=1),
            bulges=bulges,
        )


class _ChangeWatch:
    """Finds the cells in which one formula changes sharply, against the range of all its samples so far."""

    def __init__(self, equation: PointEquation, formula: Expression, time: float) -> None:
        self._equation = equation
        self._formula = formula
        self._time = time
        self._least = math.inf
        self._most = -math.inf

    def changes(self, cells: _SampledCells) -> tuple[Mask, Mask]:
        """Return the cells whose samples show a sharp change, and the others whose interval bounds allow one."""
        equation = self._equation
        values = np.array([equation.evaluate(self._formula, at, self._time, cells.labels) for at in cells.samples])
        at_centres = np.nan_to_num(values[0], posinf=0, neginf=0)
        values = np.where(np.isfinite(values), values, at_centres)
        least = values.min(axis=0)
        most = values.max(axis=0)
        self._least = min(self._least, least.min())
        self._most = max(self._most, most.max())

        size = max(abs(self._least), abs(self._most))
        allowed = TUNING.change * (self._most - self._least) + TUNING.rounding * size
        seen = most - least > allowed
        below, above = equation.enclose(self._formula, cells.low, cells.high, (self._time, self._time), cells.labels)
        hidden = ~seen & (np.maximum(above - most, least - below) > allowed)
        return seen, hidden


def _side_lengths(corners: Floats) -> Floats:
    """Return the length of the side from each corner of each cell to its next, (cells, corners)."""
    return np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)


def _halved(corners: Floats, pieces: Integers, boundary: _Pieces) -> Floats:
    """Cut each cell across its longest side, and return the corners of all first halves and then of all second ones."""
    cells = np.arange(len(corners))
    start = _side_lengths(corners).argmax(axis=1)
    end = (start + 1) % corners.shape[1]
    middles = boundary.onto((corners[cells, start] + corners[cells, end]) / 2, pieces)
    first_halves = corners.copy()
    first_halves[cells, start] = middles
    second_halves = corners.copy()
    second_halves[cells, end] = middles
    return np.concatenate([first_halves, second_halves])
