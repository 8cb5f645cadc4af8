"""A grid of subdomains over a plane domain, the interfaces between them, and the patches in which walks stay.

A *cell* is a rectangle of the grid, and its *place* is its column and row. A *subdomain* is the domain's part of a
cell. Subdomains are numbered row by row, and empty cells are left out. A *cross point* is a corner of cells.
The *sides* of a cell or a patch are numbered 0 to 3: low x, high x, low y, high y.

An *interface* is the side that two subdomains share. A *patch* is a block of cells, usually two by two, within which
the random walks from a point stay. A *rank* is an MPI process.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.block_tree import BlockTree
from solvers.geometry.boxes import NEGLIGIBLE_LENGTH, cells_met, grid_lines, points_on_line
from solvers.geometry.crossings import TOUCHING
from solvers.geometry.shapes import Shape

# A shorter stretch of interface, where a grid line grazes a curved boundary, is taken for part of the boundary.
_SHORTEST_INTERFACE = 100 * NEGLIGIBLE_LENGTH


@dataclass(frozen=True)
class Interface:
    """The common side of two subdomains. It runs along `axis`, and its other coordinate is `level`.

    `spans` (n, 2) are the ends, along the axis, of its stretches within the domain; holes and notches part them.
    `below` and `above` are the subdomains on the sides of the smaller and the larger coordinate. If it joins two
    periodic sides, `level` is that of the domain's upper side, and `above` lies at the lower one.
    """

    axis: int
    level: float
    spans: Floats
    below: int
    above: int


@dataclass(frozen=True)
class Patch:
    """The block of cells whose places run from `first` up to, but without, `last`."""

    first: tuple[int, int]
    last: tuple[int, int]


class Partition:
    """The subdomains that a uniform grid of `shape` (columns, rows) over its bounds cuts a `domain` into.

    Along a `periodic` axis, the two opposite sides of the bounds are joined by interfaces.
    Every rank holds the whole partition. So it keeps only a few numbers for each cell, and tests the domain only in
    cells near the boundary.

    Attributes:
        lines: The x and the y of the grid's lines.
        cell_size: The width and the height of a cell.
        places: The column and the row of each subdomain, (n, 2).
        cells: The lower and the upper corner of each subdomain's cell, (n, 2, 2).
        numbers: The subdomain at each place, or -1 where the cell is empty.
        sides: The interface on each side of each subdomain, (n, 4), or -1 where there is none. The interface on the
            high x side of subdomain k has the number k, and that on its high y side n + k. So some numbers are unused.
    """

    def __init__(self, domain: Shape, shape: tuple[int, int], periodic: Sequence[int] = ()) -> None:
        self.domain = domain
        self.shape = shape
        self.periodic = periodic
        self.lines = grid_lines(domain.bounds, shape)
        self.cell_size = np.ptp(domain.bounds, axis=0) / shape

        near_boundary = cells_met(self.lines, domain.edges.boxes, _SHORTEST_INTERFACE)
        rows, columns = np.nonzero(self._filled(near_boundary).T)
        self.places: Integers = np.column_stack([columns, rows])
        self.cells: Floats = self._block_bounds(self.places, self.places + 1)
        self.numbers = np.full(shape, -1)
        self.numbers[columns, rows] = np.arange(len(rows))

        self.sides = np.full((len(self), 4), -1)
        self._clipped_spans: dict[int, Floats] = {}  # of the interfaces near the boundary; the others are whole sides
        self._interface_cache: dict[int, Interface] = {}
        for normal in (0, 1):
            self._add_interfaces(normal, near_boundary[columns, rows])

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def tree(self) -> BlockTree:
        return BlockTree(self.shape, self.places)

    def _block_bounds(self, first: Integers, last: Integers) -> Floats:
        """Return the (..., 2, 2) bounds of the blocks of cells from the (..., 2) places `first` up to `last`."""
        bounds = np.empty((*first.shape[:-1], 2, 2))
        for axis, lines in enumerate(self.lines):
            bounds[..., 0, axis] = lines[first[..., axis]]
            bounds[..., 1, axis] = lines[last[..., axis]]
        return bounds

    def _filled(self, near_boundary: Mask) -> Mask:
        """Return a mask over the grid of the cells that hold part of the domain, given those `near_boundary`.

        Up a column, a stretch of cells away from the boundary is all inside or all outside. Only its first is tested.
        """
        is_tested = near_boundary.copy()
        is_tested[:, 0] = True
        is_tested[:, 1:] |= near_boundary[:, :-1]
        places = np.argwhere(is_tested)
        answers = self.domain.fills(self._block_bounds(places, places + 1), _SHORTEST_INTERFACE / 2)
        latest_test = np.cumsum(is_tested) - 1
        return answers[latest_test].reshape(self.shape)

    def _add_interfaces(self, normal: int, near_boundary: Mask) -> None:
        """Record the interfaces that are normal to one axis. `near_boundary` is a mask over the subdomains."""
        next_numbers = np.roll(self.numbers, -1, normal)
        if normal not in self.periodic:
            np.moveaxis(next_numbers, normal, 0)[-1] = -1
        above = next_numbers[*self.places.T]
        first_number = normal * len(self)

        clipped = self._clip_high_sides(np.flatnonzero((above >= 0) & near_boundary), normal)
        for subdomain, spans in clipped.items():
            self._clipped_spans[first_number + subdomain] = spans
        has_interface = (above >= 0) & ~near_boundary
        has_interface[list(clipped)] = True

        below = np.flatnonzero(has_interface)
        self.sides[below, 2 * normal + 1] = first_number + below
        self.sides[above[below], 2 * normal] = first_number + below

    def _clip_high_sides(self, subdomains: Integers, normal: int) -> dict[int, Floats]:
        """Clip the high side along the axis `normal` of each of the `subdomains` to the domain.

        Return the (n, 2) spans that are left, by subdomain. A subdomain that has none left is not listed.
        """
        axis = 1 - normal
        cells = self.cells[subdomains]
        whole_sides = cells[:, :, axis]
        owners, spans = self.domain.spans(axis, cells[:, 1, normal], whole_sides[:, 0], whole_sides[:, 1])

        # A periodic side lies on the boundary, so it was not found inside. It is an interface from end to end.
        periodic = np.flatnonzero(self.places[subdomains, normal] == self.shape[normal] - 1)
        owners = np.append(owners, periodic)
        spans = np.vstack([spans, whole_sides[periodic]])
        order = np.argsort(owners, kind="stable")
        owners = owners[order]
        spans = spans[order]

        for end in (0, 1):  # interfaces that meet at a cross point must agree on it to the bit
            cross_points = whole_sides[owners, end, None]
            spans = np.where(np.abs(spans - cross_points) < TOUCHING, cross_points, spans)
        is_long = spans[:, 1] - spans[:, 0] > _SHORTEST_INTERFACE
        spans = spans[is_long]
        listed, firsts = np.unique(subdomains[owners[is_long]], return_index=True)
        ranges = pairwise([*firsts.tolist(), len(spans)])
        return {subdomain: spans[start:end] for subdomain, (start, end) in zip(listed.tolist(), ranges, strict=True)}

    def interface(self, number: int) -> Interface:
        """Return the interface that has this `number` in `sides`."""
        if number not in self._interface_cache:
            normal, below = divmod(int(number), len(self))
            axis = 1 - normal
            cell = self.cells[below]
            place_above = self.places[below].tolist()
            place_above[normal] = (place_above[normal] + 1) % self.shape[normal]
            self._interface_cache[number] = Interface(
                axis=axis,
                level=float(cell[1, normal]),
                spans=self._clipped_spans.get(number, cell[None, :, axis].copy()),
                below=below,
                above=int(self.numbers[*place_above]),
            )
        return self._interface_cache[number]

    @property
    def interfaces(self) -> dict[int, Interface]:
        """Every interface, by its number."""
        return {number: self.interface(number) for number in self.interfaces_of(range(len(self)))}

    def interfaces_of(self, subdomains: Sequence[int]) -> list[int]:
        """Return the sorted numbers of the interfaces on any side of any of the `subdomains`."""
        return sorted(set(self.sides[list(subdomains)].ravel().tolist()) - {-1})

    def middles(self, interfaces: Sequence[int]) -> Floats:
        """Return the middle of each stretch of these `interfaces`, (n, 2). All lie inside the domain."""
        middles = []
        for number in interfaces:
            interface = self.interface(number)
            middles.append(points_on_line(interface.axis, interface.level, interface.spans.mean(axis=1)))
        return np.concatenate(middles)

    def locate(self, points: Floats) -> Integers:
        """Return the subdomain of each of (n, 2) `points`, which must lie in the domain or on its boundary."""
        # The boundary may run along a grid line, with the domain on one side only.
        points = self.domain.off_boundary(points)
        places = (points - self.domain.bounds[0]) // self.cell_size
        columns, rows = np.clip(places, 0, np.array(self.shape) - 1).astype(int).T
        subdomains = self.numbers[columns, rows]

        # A point of the boundary may still be just within an empty cell. It goes to the nearest subdomain.
        lost = np.flatnonzero(subdomains < 0)
        if len(lost):
            inside = self.domain.just_inside(points[lost])[:, None]
            nearest_in_cells = np.clip(inside, self.cells[:, 0], self.cells[:, 1])
            subdomains[lost] = np.abs(nearest_in_cells - inside).sum(axis=2).argmin(axis=1)
        return subdomains

    def neighbourhood(self, subdomain: int) -> list[int]:
        """Return the sorted numbers of a `subdomain` and of all whose cells share a side or a corner with its own."""
        nearby = []
        for axis, index in enumerate(self.places[subdomain].tolist()):
            count = self.shape[axis]
            if axis in self.periodic:
                nearby.append(np.arange(index - 1, index + 2) % count)
            else:
                nearby.append(np.arange(max(index - 1, 0), min(index + 2, count)))
        return sorted(set(self.numbers[np.ix_(*nearby)].ravel().tolist()) - {-1})

    def wrapped(self, points: Floats) -> Floats:
        """Return the (..., 2) `points`, with those on the upper of two periodic sides moved to the lower one."""
        lower, upper = self.domain.bounds
        is_periodic = np.isin([0, 1], self.periodic)
        return np.where(is_periodic & (points == upper), lower, points)

    @property
    def whole(self) -> Patch:
        """The patch of all cells."""
        return Patch((0, 0), self.shape)

    def bounds(self, patch: Patch) -> Floats:
        """Return the lower and the upper corner of a patch, (2, 2)."""
        return self._block_bounds(np.array(patch.first), np.array(patch.last))

    def _numbers_in(self, patch: Patch) -> Integers:
        return self.numbers[patch.first[0] : patch.last[0], patch.first[1] : patch.last[1]]

    def members(self, patch: Patch) -> list[int]:
        """Return the sorted numbers of the subdomains in a patch."""
        numbers = self._numbers_in(patch)
        return sorted(numbers[numbers >= 0].tolist())

    def rim(self, patch: Patch) -> list[tuple[int, int]]:
        """Return a (side, interface) pair for each interface on a patch's outline, by side and then along that side."""
        numbers = self._numbers_in(patch)
        along_sides = (numbers[0], numbers[-1], numbers[:, 0], numbers[:, -1])
        pairs = []
        for side, subdomains in enumerate(along_sides):
            for subdomain in subdomains.tolist():
                if subdomain >= 0 and self.sides[subdomain, side] >= 0:
                    pairs.append((side, int(self.sides[subdomain, side])))
        return pairs

    def patch_corners(self, points: Floats) -> Integers:
        """Return the `first` place, (n, 2), of the patch for each of (n, 2) `points`.

        That patch is the two by two cells about the nearest cross point. So the point lies at least half a cell from
        every side of its patch that is an interface.
        """
        cross_points = np.floor((points - self.domain.bounds[0]) / self.cell_size + 0.5).astype(int)
        return np.clip(cross_points - 1, 0, np.maximum(np.array(self.shape) - 2, 0))

    def patches_around(self, points: Floats) -> dict[Patch, Integers]:
        """Group (n, 2) `points` by their patches, as in `patch_corners`. Return the indices of the points of each."""
        columns, rows = self.shape
        first_columns, first_rows = self.patch_corners(points).T
        point_keys = first_rows * columns + first_columns
        keys, counts = np.unique(point_keys, return_counts=True)
        groups = np.split(np.argsort(point_keys, kind="stable"), np.cumsum(counts)[:-1])
        patches = {}
        for key, group in zip(keys.tolist(), groups, strict=False):
            row, column = divmod(key, columns)
            patches[Patch(first=(column, row), last=(min(column + 2, columns), min(row + 2, rows)))] = group
        return patches
