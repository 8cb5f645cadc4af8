"""The boundary in up to three dimensions, cut into cells that are small wherever its conditions or their data change.

Interval bounds show when a cell may hold what its samples do not, so a patch is not missed for being small.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.domains import Ball, Box, Domain
from solvers.geometry.shapes import Shape
from solvers.geometry.surfaces.solid import Solid
from solvers.geometry.surfaces.triangle_tree import TriangleTree, nearest_triangles
from solvers.models.points.equation import PointEquation

_ROUNDS, _MOST_SPLIT = 70, 3000  # of halving; and the cells that one formula may have halved in a round, for one reason
_CHANGE = 0.25  # of a formula's whole range: what a cell may hold of it
_SHARPENED = 5  # times that a cell's size is halved, once it is seen to hold a change
_INSET = 1e-5  # of a cell: a condition that ends at its edge is not within it
_CURVED = 1 / 8  # of the domain's thickness: the largest cell on a curved wall, or that counts as sharpened


@dataclass(frozen=True)
class BoundaryCells:
    """Points, segments or triangles, by their `corners` (cells, dimension, dimension). `centres` are on the boundary,
    and the boxes from `low` to `high` hold its piece. A cell is `changing` if the conditions or their data change
    sharply within it. `numbers` are those of the conditions at the centres."""

    corners: Floats
    centres: Floats
    low: Floats
    high: Floats
    labels: Integers
    changing: Mask
    numbers: Integers

    @classmethod
    def of(cls, equation: PointEquation, thickness: float) -> "BoundaryCells":
        corners, labels, onto = _first_cells(equation.domain)
        size, time = corners.shape[1], (equation.end or 0) / 2
        parts = [equation.by_condition(lambda each: each.value), equation.by_condition(lambda e: e.coefficient or 0)]
        formulas = [each for each in [*(each.applies for each in equation.conditions), *parts] if each.constant is None]
        pieces, ages, done = np.arange(len(corners)), np.zeros(len(corners)), []
        ranges, inset = np.tile([np.inf, -np.inf], (len(formulas), 1)), 1 - _INSET
        for round_ in range(_ROUNDS + 1):
            flat = corners[:, 0] + (corners - corners[:, :1]).mean(axis=1)
            centres, sizes = onto(flat, pieces), _sizes(corners)
            inner = flat[:, None] + inset * (corners - flat[:, None])
            bulges = 2 * np.linalg.norm(centres - flat, axis=1, keepdims=True)
            low, high = inner.min(axis=1) - bulges, inner.max(axis=1) + bulges
            samples = [centres, *(onto(inner[:, k], pieces) for k in range(size))]
            split = (bulges[:, 0] > 1e-2 * sizes) & (sizes > _CURVED * thickness)
            changing = np.zeros(len(corners), dtype=bool)
            for formula, known in zip(formulas, ranges, strict=True):
                values = np.array([equation.evaluate(formula, each, time, labels[pieces]) for each in samples])
                values = np.where(np.isfinite(values), values, np.nan_to_num(values[0], posinf=0, neginf=0))
                least, most = values.min(axis=0), values.max(axis=0)
                known[:] = min(known[0], least.min()), max(known[1], most.max())
                below, above = equation.enclose(formula, low, high, (time, time), labels[pieces])
                allowed = _CHANGE * np.ptp(known) + 1e-12 * np.abs(known).max()
                seen = most - least > allowed
                hidden = ~seen & (np.maximum(above - most, least - below) > allowed)
                changing |= seen
                for wanted in (hidden, seen & (ages < _SHARPENED * (size - 1))):
                    split |= wanted & (wanted.sum() <= _MOST_SPLIT)
            split &= (round_ < _ROUNDS) & (sizes > 1e-9 * thickness)
            done.append([each[~split] for each in (corners, centres, low, high, labels[pieces], changing)])
            if not split.any():
                break
            ages = np.tile((ages + (changing & (sizes < _CURVED * thickness)))[split], 2)
            corners, pieces = _halved(corners[split], pieces[split], onto), np.tile(pieces[split], 2)
        corners, centres, low, high, labels, changing = map(np.concatenate, zip(*done, strict=True))
        return cls(corners, centres, low, high, labels, changing, equation.condition_at(centres, time, labels))

    @cached_property
    def sizes(self) -> Floats:
        return _sizes(self.corners)

    @cached_property
    def patches(self) -> Floats:
        """For each cell, the side of a square of the area that its condition covers; in the plane, that length."""
        edges = self.corners[:, 1:] - self.corners[:, :1]
        if not (dimension := edges.shape[1]):
            return np.full(len(edges), np.inf)
        areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]) / 2 if dimension == 2 else edges[:, 0], axis=1)
        return np.bincount(self.numbers, areas)[self.numbers] ** (1 / dimension)

    def triangles(self, chosen: Mask) -> Floats:
        """Their corners as those of triangles in space: (cells, 3, 3)."""
        size = self.corners.shape[1]
        return np.pad(self.corners[chosen][:, np.minimum([0, 1, 2], size - 1)], ((0, 0), (0, 0), (0, 3 - size)))

    def clearances(self, equation: PointEquation, points: Floats) -> Floats:
        """About the distances to the Dirichlet parts."""
        if not (fixed := equation.fixed[self.numbers]).any():
            return np.full(len(points), math.inf)
        found, tree = np.empty((len(points), 5)), TriangleTree.of(self.triangles(fixed))
        nearest_triangles(tree.leaves, tree.nodes, np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), 0, found)
        return found[:, 0]


Onto = Callable[[Floats, Integers], Floats]  # from points of flat cells, and their pieces, to the boundary


def _first_cells(domain: Domain | Solid) -> tuple[Floats, Integers, Onto]:
    """The corners and the label of each piece."""
    if isinstance(domain, Solid):
        return domain.corners, domain.labels, lambda points, _: points
    if isinstance(domain, Shape):
        edges = domain.edges

        def onto_edges(points: Floats, which: Integers) -> Floats:
            return np.where(edges.radii[which, None] != 0, edges.at(which, edges.shares(which, points)), points)

        return np.stack([edges.starts, edges.ends], axis=1), edges.labels, onto_edges
    size = domain.bounds.shape[1]
    if isinstance(domain, Ball):
        signs = np.array(list(itertools.product((-1, 1), repeat=size)))
        corners = domain.center + domain.radius * signs[:, :, None] * np.eye(size)
        return corners, np.zeros(len(corners), dtype=int), lambda points, _: domain.project(points)
    assert isinstance(domain, Box)
    # The paths along edges from one corner to the opposite one, less their first or last corner, tile the faces.
    paths = np.array(
        [np.tri(size + 1, size, -1)[:, order] for order in itertools.permutations(range(size))], dtype=bool
    )
    corners = np.where(np.concatenate([paths[:, 1:], paths[:, :-1]]), domain.upper, domain.lower)
    return corners, np.zeros(len(corners), dtype=int), lambda points, _: points


def _sides(corners: Floats) -> Floats:
    """The length of that from each corner to the next."""
    return np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)


def _sizes(corners: Floats) -> Floats:
    return _sides(corners).max(axis=1)


def _halved(corners: Floats, pieces: Integers, onto: Onto) -> Floats:
    """Across their longest sides: all the first halves, and then the second."""
    cells, start = np.arange(len(corners)), _sides(corners).argmax(axis=1)
    end, halves = (start + 1) % corners.shape[1], np.array([corners, corners])
    halves[0, cells, start] = halves[1, cells, end] = onto((corners[cells, start] + corners[cells, end]) / 2, pieces)
    return np.concatenate(halves)
