"""A grid of subdomains, the interfaces between them, and the patches in which walks stay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from solvers.arrays import Floats, Integers, Mask
from solvers.geometry.block_tree import BlockTree
from solvers.geometry.boxes import NEGLIGIBLE_LENGTH, cells_met, grid_lines, points_on_line
from solvers.geometry.shapes import Shape

# Interfaces shorter than this, where a grid line grazes a curved boundary, are taken for part of the boundary.
_SHORTEST_INTERFACE = 100 * NEGLIGIBLE_LENGTH


@dataclass(frozen=True)
class Interface:
    """The stretches `spans` (n, 2) along `axis`, with the other coordinate at `level`. Holes and notches part them.

    `below` and `above` are the subdomains on the sides of smaller and larger `level`. On a periodic side, `level`
    is that of the domain's far side, and `above` lies at the near one.
    """

    axis: int
    level: float
    spans: Floats
    below: int
    above: int


@dataclass(frozen=True)
class Patch:
    """The block of grid cells from `first` up to, but without, `last`."""

    first: tuple[int, int]
    last: tuple[int, int]


class Partition:
    """The cells of a uniform grid over the domain's bounds, each cut to the domain. Empty cells are left out.

    The sides of a cell or a patch are numbered 0 to 3: low x, high x, low y, high y. Along a `periodic`
    axis, the two opposite sides of the bounds are one interface. Interfaces are numbered with gaps.

    Every rank has the partition. So it keeps only a few numbers for each cell, and looks at the domain only along its
    boundary.
    """

    def __init__(self, domain: Shape, shape: tuple[int, int], periodic: Sequence[int] = ()) -> None:
        self.domain, self.periodic = domain, periodic
        self.shape = shape
        self.lines = grid_lines(domain.bounds, shape)
        self.cell_size = np.ptp(domain.bounds, axis=0) / shape
        met = cells_met(self.lines, domain.edges.boxes, _SHORTEST_INTERFACE)
        rows, columns = np.nonzero(self._filled(met).T)
        self.places: Integers = np.column_stack([columns, rows])
        self.cells: Floats = self._bounds(self.places, self.places + 1)
        self.numbers = np.full(shape, -1)
        self.numbers[columns, rows] = np.arange(len(rows))
        self._interfaces: dict[int, Interface] = {}
        self._cut: dict[int, Floats] = {}  # the spans of those that the boundary comes near
        self.sides = np.full((len(self), 4), -1)  # the interface on each side of each subdomain
        for normal in (0, 1):
            self._add_interfaces(normal, met[columns, rows])

    def _filled(self, met: Mask) -> Mask:
        """A run of cells that the boundary does not meet lies inside, or outside, as its first does."""
        tested = met | np.pad(met, ((0, 0), (1, 0)), constant_values=True)[:, :-1]
        places = np.argwhere(tested)
        found = self.domain.fills(self._bounds(places, places + 1), _SHORTEST_INTERFACE / 2)
        return found[np.cumsum(tested) - 1].reshape(self.shape)

    @cached_property
    def tree(self) -> BlockTree:
        return BlockTree(self.shape, self.places)

    def __len__(self) -> int:
        return len(self.places)

    def _bounds(self, first: Integers, last: Integers) -> Floats:
        bounds = np.empty((*first.shape[:-1], 2, 2))
        for axis, lines in enumerate(self.lines):
            bounds[..., 0, axis], bounds[..., 1, axis] = lines[first[..., axis]], lines[last[..., axis]]
        return bounds

    def _add_interfaces(self, normal: int, met: Mask) -> None:
        """Each has the number of the subdomain below it, plus that of all subdomains if its `normal` is along y."""
        axis, beyond = 1 - normal, np.roll(self.numbers, -1, normal)
        if normal not in self.periodic:
            np.moveaxis(beyond, normal, 0)[-1] = -1
        others = beyond[tuple(self.places.T)]
        pairs = np.flatnonzero((others >= 0) & met)
        cells = self.cells[pairs]
        lines, spans = self.domain.spans(axis, cells[:, 1, normal], cells[:, 0, axis], cells[:, 1, axis])
        wrapping = np.flatnonzero(self.places[pairs, normal] == self.shape[normal] - 1)
        lines, spans = np.append(lines, wrapping), np.vstack([spans, cells[wrapping, :, axis]])
        lines, spans = np.sort(lines), spans[np.argsort(lines, kind="stable")]
        for corner in cells[lines, :, axis].T:  # interfaces that meet at a cross point must agree on it to the bit
            spans = np.where(np.abs(spans - corner[:, None]) < 10 * NEGLIGIBLE_LENGTH, corner[:, None], spans)
        long = spans[:, 1] - spans[:, 0] > _SHORTEST_INTERFACE
        (found, firsts), spans = np.unique(lines[long], return_index=True), spans[long]
        parts = (spans[start:end] for start, end in pairwise([*firsts.tolist(), len(spans)]))
        self._cut.update(zip((normal * len(self) + pairs[found]).tolist(), parts, strict=True))
        below = np.concatenate([np.flatnonzero((others >= 0) & ~met), pairs[found]])
        self.sides[below, 2 * normal + 1] = self.sides[others[below], 2 * normal] = normal * len(self) + below

    def interface(self, number: int) -> Interface:
        if number not in self._interfaces:
            normal, below = divmod(int(number), len(self))
            cell, place = self.cells[below], self.places[below].tolist()
            place[normal] = (place[normal] + 1) % self.shape[normal]
            spans = self._cut.get(number, cell[None, :, 1 - normal].copy())
            self._interfaces[number] = Interface(
                1 - normal, float(cell[1, normal]), spans, below, int(self.numbers[*place])
            )
        return self._interfaces[number]

    @property
    def interfaces(self) -> dict[int, Interface]:
        """All of them, by number."""
        return {number: self.interface(number) for number in self.interfaces_of(range(len(self)))}

    def locate(self, points: Floats) -> Integers:
        """The subdomain of each point, (n, 2), of the closed domain."""
        points = self.domain.off_boundary(points)  # which may run along a grid line, with the domain on one side only
        places = np.clip((points - self.domain.bounds[0]) // self.cell_size, 0, np.array(self.shape) - 1).astype(int)
        found = self.numbers[places[:, 0], places[:, 1]]
        lost = np.flatnonzero(found < 0)  # points of the boundary, on the side of an empty cell or just past it
        if len(lost):
            inward = self.domain.just_inside(points[lost])[:, None]
            found[lost] = (
                np.abs(np.clip(inward, self.cells[:, 0], self.cells[:, 1]) - inward).sum(axis=2).argmin(axis=1)
            )
        return found

    def members(self, patch: Patch) -> list[int]:
        block = self.numbers[patch.first[0] : patch.last[0], patch.first[1] : patch.last[1]]
        return sorted(block[block >= 0].tolist())

    def interfaces_of(self, subdomains: Sequence[int]) -> list[int]:
        """Those on any side of any of these, in order."""
        return sorted(set(self.sides[list(subdomains)].ravel().tolist()) - {-1})

    def middles(self, interfaces: Sequence[int]) -> Floats:
        """The middle of each stretch of these interfaces, (n, 2). All lie inside the domain."""
        chosen = map(self.interface, interfaces)
        return np.concatenate([points_on_line(each.axis, each.level, each.spans.mean(axis=1)) for each in chosen])

    def neighbourhood(self, subdomain: int) -> list[int]:
        """The subdomain and those that touch it."""
        near = [
            np.arange(place - 1, place + 2) % count
            if axis in self.periodic
            else range(max(place - 1, 0), min(place + 2, count))
            for axis, (place, count) in enumerate(zip(self.places[subdomain].tolist(), self.shape, strict=True))
        ]
        return sorted(set(self.numbers[np.ix_(*near)].ravel().tolist()) - {-1})

    def wrapped(self, points: Floats) -> Floats:
        """With those on the far one of two periodic sides moved to the near one."""
        return np.where(
            np.isin([0, 1], self.periodic) & (points == self.domain.bounds[1]), self.domain.bounds[0], points
        )

    def bounds(self, patch: Patch) -> Floats:
        return self._bounds(np.array(patch.first), np.array(patch.last))

    @property
    def whole(self) -> Patch:
        return Patch((0, 0), self.shape)

    def patch_corners(self, points: Floats) -> Integers:
        """The first cell, (n, 2), of the block of two by two about the cross point nearest to each of the `points`.

        A point lies at least half a cell from every side of its block that is an interface.
        """
        corner = np.floor((points - self.domain.bounds[0]) / self.cell_size + 0.5).astype(int) - 1
        return np.clip(corner, 0, np.maximum(np.array(self.shape) - 2, 0))

    def patches_around(self, points: Floats) -> dict[Patch, Integers]:
        """Those blocks, each with its points' numbers."""
        first = self.patch_corners(points)
        codes, which = np.unique(first[:, 1] * self.shape[0] + first[:, 0], return_inverse=True)
        firsts = [divmod(code, self.shape[0])[::-1] for code in codes.tolist()]
        patches = (Patch((i, j), (min(i + 2, self.shape[0]), min(j + 2, self.shape[1]))) for i, j in firsts)
        return dict(
            zip(patches, np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))), strict=False)
        )

    def rim(self, patch: Patch) -> list[tuple[int, int]]:
        """The (side, interface) pairs on the edge of a patch, by side and then by position along it."""
        block = self.numbers[patch.first[0] : patch.last[0], patch.first[1] : patch.last[1]]
        edges = (block[0], block[-1], block[:, 0], block[:, -1])
        pairs = [(side, int(self.sides[k, side])) for side, edge in enumerate(edges) for k in edge if k >= 0]
        return [pair for pair in pairs if pair[1] >= 0]


def grid_for(count: int, extent: Floats) -> tuple[int, int]:
    """The grid of `count` cells whose cells are nearest to square."""
    grids = [(count // rows, rows) for rows in range(1, count + 1) if count % rows == 0]
    return min(grids, key=lambda grid: round(abs(math.log(extent[0] * grid[1] / (extent[1] * grid[0]))), 9))
