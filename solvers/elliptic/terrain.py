"""The tables of a patch's subdomains joined for the walker, and the way from a position to its row in them."""

from typing import Any, NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.elliptic.tables import CELL_BITS, CELLS, Tables
from solvers.elliptic.walls import BEYOND, FLUX, KIND, OFFSET, OFFSET_REST
from solvers.geometry.domains import Ball
from solvers.geometry.partition import Patch
from solvers.geometry.quadtree import Quadtree
from solvers.kernels import lanes
from solvers.kernels.jit import inline
from solvers.kernels.lanes import Lanes

_TOP_ENTRIES = 4096  # in the first table of the index, which should stay in the nearest cache
_SHIFT_BITS = 5


class Ground(NamedTuple):
    """Single precision, from the patch's lower corner. `radius` is zero if the patch meets no curved boundary."""

    width: float
    height: float
    centre_x: float
    centre_y: float
    radius: float
    scale_x: float  # to the integer coordinates of the finest cells
    scale_y: float
    last_x: float
    last_y: float
    top_shift: int  # from those to the first table of the index
    top_columns: int


class Terrain:
    """The `index` is a trie. An entry is a leaf's number, with the shift from the finest cells to its own in the low
    bits, or else minus the start of a 4 x 4 table that goes two levels deeper."""

    def __init__(self, tree: Quadtree, patch: Patch, tables: list[Tables], step_scale: float = 1.0) -> None:
        self.unit = max(each.unit for each in tables)
        shares = [np.float32(each.unit / self.unit) for each in tables]
        root = np.sqrt(step_scale)
        laws = [np.array([share, step_scale, *[root] * 3, *[step_scale] * 3], dtype=np.float32) for share in shares]
        self.records = np.concatenate(
            [each.records.reshape(-1, 8) * law for each, law in zip(tables, laws, strict=True)]
        )
        self.sides = np.concatenate([each.sides * share for each, share in zip(tables, shares, strict=True)])
        self.curve = np.concatenate([each.curve.ravel() * share for each, share in zip(tables, shares, strict=True)])

        first, roots = tree.roots * patch.first, tree.roots * np.subtract(patch.last, patch.first)
        leaves = np.array([leaf for each in tables for leaf in each.leaves])
        leaves[:, 1:] -= first << leaves[:, :1]
        deepest = int(leaves[:, 0].max())
        top = min(deepest, max(0, int(_TOP_ENTRIES // roots.prod()).bit_length() - 1) // 2)
        finest = deepest + (deepest - top) % 2
        self.index = _build_index(leaves, roots, top, finest, len(leaves) if len(tables[0].walls) else 0)

        domain, bounds = tree.partition.domain, tree.partition.bounds(patch)
        self.origin: Floats = bounds[0]
        self.walls = np.empty((0, 8), np.float32)
        if len(tables[0].walls):
            self._add_walls(tables, shares)
        curved = isinstance(domain, Ball) and domain.cuts(bounds)
        circle = (*(domain.center - self.origin), domain.radius) if isinstance(domain, Ball) and curved else (0, 0, 0)
        cells = 2 ** (finest + CELL_BITS)
        lengths = (*np.ptp(bounds, axis=0), *circle, *(cells / tree.root_size))
        last = np.nextafter((roots * cells).astype(np.float32), np.float32(0))
        counts = (np.int32(finest - top + CELL_BITS), np.int32(roots[1] << top))
        self.ground = Ground._make([*map(np.float32, lengths), *last, *counts])

    def _add_walls(self, tables: list[Tables], shares: list[np.float32]) -> None:
        """With one more leaf, of walls marked BEYOND, for all that lies outside the domain's leaves."""
        parts = [each.walls.reshape(-1, 8).copy() for each in tables]
        for part, share in zip(parts, shares, strict=True):
            part[:, FLUX] *= share
            part[:, OFFSET] = (part[:, OFFSET].astype(float) + part[:, OFFSET_REST]) - part[:, :2] @ self.origin
        beyond = np.zeros((CELLS**2, 8), np.float32)
        self.records = np.concatenate([self.records, beyond])
        self.sides = np.concatenate([self.sides, np.full((1, 4, CELLS), np.nan, np.float32)])
        self.curve = np.concatenate([self.curve, beyond[:, 0]])
        beyond[:, KIND] = BEYOND
        self.walls = np.concatenate([*parts, beyond])


def _build_index(leaves: Integers, roots: Integers, top: int, finest: int, outside: int) -> Integers:
    """Places outside the domain point at the leaf `outside`."""
    first = np.full(roots << top, outside << _SHIFT_BITS, dtype=np.int32)
    deeper: list[Integers] = []
    for number, (level, i, j) in enumerate(leaves.tolist()):
        table, reached, mask = first, top, -1
        while reached < level:
            place = (i >> level - reached) & mask, (j >> level - reached) & mask
            if table[place] >= 0:
                table[place] = -(first.size + 16 * len(deeper))
                deeper.append(np.full((4, 4), outside << _SHIFT_BITS, dtype=np.int32))
            table, reached, mask = deeper[(-table[place] - first.size) // 16], reached + 2, 3
        span = 1 << reached - level
        row, column = (i * span) & mask, (j * span) & mask
        table[row : row + span, column : column + span] = (number << _SHIFT_BITS) + finest - level
    return np.concatenate([first.ravel(), *(each.ravel() for each in deeper)])


@inline
def _row(entry: Any, i: Any, j: Any) -> Any:
    shift = entry & (2**_SHIFT_BITS - 1)
    return ((entry >> _SHIFT_BITS) * CELLS + ((i >> shift) & (CELLS - 1))) * CELLS + ((j >> shift) & (CELLS - 1))


@inline
def _deeper(entry: Any, i: Any, j: Any, shift: Any) -> Any:
    return ((i >> shift) & 3) * 4 + ((j >> shift) & 3) - entry


@inline
def find_rows(ground: Ground, index: Integers, x: Lanes, y: Lanes) -> Lanes:
    i = lanes.convert(lanes.minimum(lanes.maximum(x * ground.scale_x, 0), ground.last_x), np.int32)
    j = lanes.convert(lanes.minimum(lanes.maximum(y * ground.scale_y, 0), ground.last_y), np.int32)
    shift = ground.top_shift
    entry = lanes.gather(index, (i >> shift) * ground.top_columns + (j >> shift))
    while lanes.bits(entry < 0):
        shift -= 2
        entry = lanes.where(
            entry < 0, lanes.gather(index, lanes.where(entry < 0, _deeper(entry, i, j, shift), 0)), entry
        )
    return _row(entry, i, j)


@inline
def find_row(ground: Ground, index: Integers, x: float, y: float) -> int:
    i, j = int(min(max(x * ground.scale_x, 0), ground.last_x)), int(min(max(y * ground.scale_y, 0), ground.last_y))
    shift = ground.top_shift
    entry = index[(i >> shift) * ground.top_columns + (j >> shift)]
    while entry < 0:
        shift -= 2
        entry = index[_deeper(entry, i, j, shift)]
    return _row(entry, i, j)
