"""A solid made of the cells of a grid in three dimensions, whose planes may be at any distances."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError
from solvers.geometry.block_tree import BlockTree
from solvers.geometry.domains import Box

USE_POINTS = 'kind = "points" gives u at the probes for other shapes'
FACES = [(axis, end) for axis in range(3) for end in (0, 1)]
_ON_BOUNDARY = 1e-8  # of the domain's size


def solid_box(shape: Any, key: str) -> Box:
    if not isinstance(shape, Box):
        raise InputError(key, f"a field in three dimensions takes only boxes; {USE_POINTS}")
    if len(shape.lower) != 3:
        raise InputError(f"{key}.box", "needs three coordinates for each corner, as the domain has")
    return shape


class CellGrid:
    """The cells between the planes at `lines`, of which those that are `filled` are numbered, and make the solid.

    Arrays over its *entities* have an entry for each vertex, edge, face and cell: along an axis, entry 2 i is for
    plane i, and entry 2 i + 1 for what lies between that and the next.
    """

    def __init__(self, lines: Sequence[Floats], filled: Mask, periodic: Sequence[int] = ()) -> None:
        self.lines, self.filled, self.periodic, self.shape = lines, filled, periodic, filled.shape
        self.bounds: Floats = np.array([[each[0] for each in lines], [each[-1] for each in lines]])
        self.size = float(np.ptp(self.bounds, axis=0).max())
        self.places: Integers = np.argwhere(filled)
        self.numbers = np.full(self.shape, -1)
        self.numbers[filled] = np.arange(len(self.places))

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def tree(self) -> BlockTree:
        return BlockTree(self.shape, self.places)

    @cached_property
    def cells(self) -> Floats:
        """(n, 2, 3): the lower and the upper corner of each."""
        return np.stack([each[self.places[:, [k]] + [0, 1]] for k, each in enumerate(self.lines)], axis=-1)

    def number_at(self, places: Integers) -> Integers:
        """Of the cells at (..., 3) places, or -1."""
        wrapped = np.where(np.isin(range(3), self.periodic), places % self.shape, places)
        inside = np.clip(wrapped, 0, np.array(self.shape) - 1)
        return np.where((inside == wrapped).all(axis=-1), self.numbers[*np.moveaxis(inside, -1, 0)], -1)

    @cached_property
    def neighbours(self) -> Integers:
        """(n, 3, 2): the cell beyond the low and the high face along each axis, or -1 at a wall."""
        steps = np.eye(3, dtype=int)[:, None] * [[-1], [1]]
        return self.number_at(self.places[:, None, None] + steps)

    def neighbourhood(self, number: int) -> list[int]:
        """The cell and those that touch it."""
        near = self.number_at(self.places[number] + np.argwhere(np.ones((3, 3, 3))) - 1)
        return sorted(set(near.tolist()) - {-1})

    def faces(self, chosen: Mask) -> Floats:
        """Those that are `chosen` (n, 3, 2), as flat boxes (m, 2, 3)."""
        numbers, axes, ends = np.nonzero(chosen)
        boxes = self.cells[numbers]
        boxes[np.arange(len(boxes)), :, axes] = self.cells[numbers, ends, axes][:, None]
        return boxes

    def entities_on(self, chosen: Mask) -> Mask:
        """Whether each entity lies on one of the `chosen` (n, 3, 2) faces."""
        found = np.zeros([2 * each + 1 for each in self.shape], dtype=bool)
        for offset in product(range(3), repeat=3):
            touched = [chosen[:, axis, each // 2] for axis, each in enumerate(offset) if each != 1]
            if touched:
                found[*(2 * self.places[np.any(touched, axis=0)] + offset).T] = True
        for along in (np.moveaxis(found, axis, 0) for axis in self.periodic):
            along[0] = along[-1] = along[0] | along[-1]
        return found

    def reach(self, distance: int) -> Integers:
        """(2, entities): the first and the last position in the tree, among the cells within so many of one that
        touches each entity."""

        def spread(outside: int, choose: Callable[..., Any]) -> Integers:
            found = np.where(self.filled, self.tree.positions[self.numbers], outside).astype(np.int32)
            for axis, count in enumerate(self.shape):
                sides = (np.arange(2 * count + 1) - np.array([[1], [0]])) // 2
                near = np.concatenate([sides + shift for shift in range(-distance, distance + 1)])
                found = choose(found.take(near, axis, mode="wrap" if axis in self.periodic else "clip"), axis=axis)
            return found

        return np.array([spread(len(self), np.min), spread(-1, np.max)])

    def locate(self, points: Floats) -> Integers:
        """The cell of each of (n, 3) points, or -1 outside the closed solid."""
        found, slack = np.full(len(points), -1), _ON_BOUNDARY * self.size + 2 * np.spacing(np.abs(self.bounds).max())
        for shift in product((0, -slack, slack), repeat=3):
            if not len(lost := np.flatnonzero(found < 0)):
                break
            places = np.column_stack(
                [each.searchsorted(points[lost, k] + shift[k]) - 1 for k, each in enumerate(self.lines)]
            )
            inside = ((places >= 0) & (places < self.shape)).all(axis=1)
            found[lost[inside]] = self.numbers[*places[inside].T]
        return found

    def pinch(self) -> Floats | None:
        """A point where two cells share an edge or a corner that no other cell has, if there is one."""
        for offset in (each for each in product((-1, 0, 1), repeat=3) if np.abs(each).sum() > 1):
            between = np.unique(np.argwhere(np.ones((2, 2, 2))) * offset, axis=0)
            alone = (self.number_at(self.places[:, None] + between) >= 0).sum(axis=1) == 2
            for cell in self.cells[alone & (self.number_at(self.places + offset) >= 0)]:
                return cell.mean(axis=0) + np.ptp(cell, axis=0) * offset / 2
        return None

    def describe(self, point: Floats) -> str:
        digits = 4 + max(0, int(np.ceil(np.log10(np.abs(self.bounds).max() / self.size))))
        shown = np.where(np.abs(point) < 1e-7 * self.size, 0, point)
        return f"({', '.join(f'{each:.{digits}g}' for each in shown)})"
