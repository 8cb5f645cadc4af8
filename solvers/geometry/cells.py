"""A solid made of cells of a rectilinear grid in three dimensions, whose planes may be unevenly spaced.

A cell's *place* is its three indices in the grid. Its *number* counts only the cells that are part of the solid.
An array over faces is (cells, 3, 2): by cell, by the axis normal to the face, and by low or high end.

The *entities* of the grid are its vertices, edges, faces and cells. An array over them has 2 n + 1 entries along
an axis of n cells: entry 2 i is for plane i, and entry 2 i + 1 for what lies between that plane and the next.

A *wall* is a face with no cell beyond it.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.errors import InputError
from solvers.geometry.block_tree import BlockTree
from solvers.geometry.boxes import grid_indices
from solvers.geometry.domains import Box
from solvers.geometry.frame import ON_WALL, SHOWN_DECIMALS, format_point

USE_POINTS = 'kind = "points" gives u at the probes for other shapes'
FACES = [(axis, end) for axis in range(3) for end in (0, 1)]


def solid_box(shape: Any, key: str) -> Box:
    """Return `shape` if it is a box in three dimensions. Otherwise raise InputError for the `key`."""
    if not isinstance(shape, Box):
        raise InputError(key, f"a field in three dimensions takes only boxes; {USE_POINTS}")
    if len(shape.lower) != 3:
        raise InputError(f"{key}.box", "needs three coordinates for each corner, as the domain has")
    return shape


class CellGrid:
    """The solid of the `filled` cells between the planes at `lines`, which has an array for each axis.

    Along a `periodic` axis the last cell is a neighbour of the first. `places` (n, 3) has the place of each numbered
    cell, and `numbers` the number at each place, or -1 where it is empty. `size` is the longest side of `bounds`.
    """

    def __init__(self, lines: Sequence[Floats], filled: Mask, periodic: Sequence[int] = ()) -> None:
        self.lines = lines
        self.filled = filled
        self.periodic = periodic
        self.shape = filled.shape
        self.bounds: Floats = np.array([[planes[0] for planes in lines], [planes[-1] for planes in lines]])
        self.size = float(np.ptp(self.bounds, axis=0).max())
        self.places: Integers = np.argwhere(filled)
        self.numbers = np.full(self.shape, -1)
        self.numbers[filled] = np.arange(len(self.places))

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def tree(self) -> BlockTree:
        """The tree of halved blocks, whose order is that in which the cells are shared out among the processes."""
        return BlockTree(self.shape, self.places)

    @cached_property
    def cells(self) -> Floats:
        """The lower and the upper corner of each cell, (n, 2, 3)."""
        corner_places = np.stack([self.places, self.places + 1], axis=1)
        return np.stack([planes[corner_places[..., axis]] for axis, planes in enumerate(self.lines)], axis=-1)

    def number_at(self, places: Integers) -> Integers:
        """Return the numbers of the cells at (..., 3) `places`, with -1 for a place that is empty or off the grid."""
        wrapped = np.where(np.isin(range(3), self.periodic), places % self.shape, places)
        clipped = np.clip(wrapped, 0, np.array(self.shape) - 1)
        on_grid = (clipped == wrapped).all(axis=-1)
        return np.where(on_grid, self.numbers[*np.moveaxis(clipped, -1, 0)], -1)

    @cached_property
    def neighbours(self) -> Integers:
        """The number of the cell beyond each face, (n, 3, 2), or -1 where the face is a wall."""
        unit_steps = np.eye(3, dtype=int)
        steps = np.stack([-unit_steps, unit_steps], axis=1)
        return self.number_at(self.places[:, None, None] + steps)

    def neighbourhood(self, number: int) -> list[int]:
        """Return the sorted numbers of a cell and of all cells that share a face, an edge or a corner with it."""
        steps = grid_indices((3, 3, 3)) - 1
        nearby = self.number_at(self.places[number] + steps)
        return sorted(set(nearby.tolist()) - {-1})

    def faces(self, chosen: Mask) -> Floats:
        """Return the faces that the (n, 3, 2) mask `chosen` marks, as boxes of no thickness, (m, 2, 3)."""
        numbers, axes, ends = np.nonzero(chosen)
        levels = self.cells[numbers, ends, axes]
        boxes = self.cells[numbers]
        boxes[np.arange(len(boxes)), :, axes] = levels[:, None]
        return boxes

    def entities_on(self, chosen: Mask) -> Mask:
        """Return a mask over the entities: whether each lies on a face that the (n, 3, 2) mask `chosen` marks."""
        on_faces = np.zeros([2 * count + 1 for count in self.shape], dtype=bool)
        # A cell has 27 entities. Along each axis, step 0 is on its low face, 2 on its high face, and 1 between.
        for steps in product(range(3), repeat=3):
            holding_faces = [chosen[:, axis, step // 2] for axis, step in enumerate(steps) if step != 1]
            if holding_faces:
                places = self.places[np.any(holding_faces, axis=0)]
                on_faces[*(2 * places + steps).T] = True
        for axis in self.periodic:
            planes = np.moveaxis(on_faces, axis, 0)
            planes[0] |= planes[-1]
            planes[-1] = planes[0]
        return on_faces

    def reach(self, distance: int) -> Integers:
        """Return the least and the greatest position in `tree` of the cells near each entity, as (2, *entities).

        A cell is near if, along every axis, it is within `distance` cells of one that touches the entity.
        """
        least = self._extreme_positions(distance, np.min, if_empty=len(self))
        greatest = self._extreme_positions(distance, np.max, if_empty=-1)
        return np.array([least, greatest])

    def _extreme_positions(self, distance: int, extreme: Callable[..., Any], if_empty: int) -> Integers:
        """Return one half of `reach`, taking the `extreme` along one axis after another."""
        positions = np.where(self.filled, self.tree.positions[self.numbers], if_empty).astype(np.int32)
        for axis, count in enumerate(self.shape):
            entities = np.arange(2 * count + 1)
            touching = np.array([(entities - 1) // 2, entities // 2])  # the cell on either side of each
            nearby = np.concatenate([touching + shift for shift in range(-distance, distance + 1)])
            mode = "wrap" if axis in self.periodic else "clip"
            positions = extreme(positions.take(nearby, axis, mode=mode), axis=axis)  # type: ignore[call-overload]
        return positions

    def locate(self, points: Floats) -> Integers:
        """Return the number of the cell that holds each of (n, 3) `points`, or -1 outside the closed solid."""
        numbers = np.full(len(points), -1)
        slack = ON_WALL * self.size + 2 * np.spacing(np.abs(self.bounds).max())
        # A point on a wall may fall in the empty cell beside it, and is then tried a little way off in each direction.
        for shift in product((0, -slack, slack), repeat=3):
            lost = np.flatnonzero(numbers < 0)
            if not len(lost):
                break
            shifted = points[lost] + shift
            places = np.column_stack([self.lines[axis].searchsorted(shifted[:, axis]) - 1 for axis in range(3)])
            on_grid = ((places >= 0) & (places < self.shape)).all(axis=1)
            numbers[lost[on_grid]] = self.numbers[*places[on_grid].T]
        return numbers

    def pinch(self) -> Floats | None:
        """Return a point where two cells share an edge or a corner that no other cell has, or None if none do."""
        for step in product((-1, 0, 1), repeat=3):
            if np.count_nonzero(step) < 2:
                continue  # this step crosses a face, and not an edge or a corner
            steps_around = np.unique(grid_indices((2, 2, 2)) * step, axis=0)
            cells_around = (self.number_at(self.places[:, None] + steps_around) >= 0).sum(axis=1)
            is_pinched = (cells_around == 2) & (self.number_at(self.places + step) >= 0)
            if is_pinched.any():
                cell = self.cells[is_pinched.argmax()]
                return cell.mean(axis=0) + np.ptp(cell, axis=0) * step / 2
        return None

    def describe(self, point: Floats) -> str:
        """Return a point as text for a message, with enough digits to find it in the solid."""
        is_zero = np.abs(point) < 10.0**-SHOWN_DECIMALS * self.size
        return format_point(np.where(is_zero, 0, point), self.bounds, self.size)
