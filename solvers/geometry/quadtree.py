"""A balanced quadtree over a partition. It sets the local resolution of the surrogate, the walks and the meshes."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.geometry.boxes import NEGLIGIBLE_LENGTH
from solvers.geometry.partition import Partition

# Walks hold their positions in single precision, where a step in a smaller leaf would be lost to rounding.
_DEPTH = 16
# A subdomain that is longer than this many times its width gets stretched leaves.
_MOST_ROOTS = 64
_AROUND = [(di, dj) for di in (-1, 0, 1) for dj in (-1, 0, 1) if di or dj]


class Leaf(NamedTuple):
    """Square (i, j) of the grid that halves the roots `level` times."""

    level: int
    i: int
    j: int

    def ancestor(self, level: int) -> "Leaf":
        return Leaf(level, self.i >> (self.level - level), self.j >> (self.level - level))

    def children(self) -> list["Leaf"]:
        return [Leaf(self.level + 1, 2 * self.i + di, 2 * self.j + dj) for di in (0, 1) for dj in (0, 1)]


class Quadtree:
    """Each subdomain is tiled by nearly square roots. Leaves that touch differ by at most one level.

    `splits` counts the changes. The number of leaves does not: a leaf on the boundary may have just one child.
    """

    def __init__(self, partition: Partition) -> None:
        self.partition = partition
        size = partition.cell_size
        self.roots: Integers = np.minimum(np.rint(size / size.min()), _MOST_ROOTS).astype(int)  # in each subdomain
        self.root_size: Floats = size / self.roots
        self.depth = _DEPTH - int(self.roots.max() - 1).bit_length()
        self.splits = 0
        self._leaves: list[set[Leaf]] = [set() for _ in range(len(partition))]
        self._homes: dict[Leaf, int] = {}
        for subdomain, (i, j) in enumerate((partition.places * self.roots).tolist()):
            self._add([Leaf(0, i + di, j + dj) for di, dj in np.ndindex(*self.roots)], subdomain)

    def __len__(self) -> int:
        return len(self._homes)

    def leaves(self, subdomain: int) -> list[Leaf]:
        return sorted(self._leaves[subdomain])

    def can_split(self, leaf: Leaf, most_leaves: int) -> bool:
        """Whether it is still a leaf, above the deepest level, in a subdomain with fewer than `most_leaves`."""
        return leaf in self._homes and leaf.level < self.depth and len(self._leaves[self._homes[leaf]]) < most_leaves

    def boxes(self, leaves: list[Leaf]) -> Floats:
        """Their bounds, (n, 2, 2)."""
        keys = np.array(leaves).reshape(-1, 1, 3)
        corners = (keys[..., 1:] + np.array([[0], [1]])) * 0.5 ** keys[..., :1]
        return self.partition.domain.bounds[0] + corners * self.root_size

    def split(self, leaves: Iterable[Leaf]) -> set[int]:
        """Split these, and the neighbours that balance calls for. Returns the subdomains that changed."""
        changed = set()
        for leaf in leaves:
            if leaf in self._homes and leaf.level < self.depth:
                changed |= self.split([other for other in self.neighbours(leaf) if other.level < leaf.level])
                subdomain = self._homes.pop(leaf)
                self._leaves[subdomain].remove(leaf)
                self._add(leaf.children(), subdomain)
                changed.add(subdomain)
                self.splits += 1
        return changed

    def neighbours(self, leaf: Leaf) -> list[Leaf]:
        return sorted({other for di, dj in _AROUND for other in self._toward(leaf, di, dj)})

    def _toward(self, leaf: Leaf, di: int, dj: int) -> Iterator[Leaf]:
        beside = Leaf(leaf.level, leaf.i + di, leaf.j + dj)
        if beside in self._homes:
            yield beside
        elif leaf.level and (parent := beside.ancestor(leaf.level - 1)) in self._homes:
            yield parent
        else:
            for child in beside.children():
                if -1 <= child.i - 2 * leaf.i <= 2 and -1 <= child.j - 2 * leaf.j <= 2 and child in self._homes:
                    yield child

    def containing(self, points: Floats) -> list[Leaf]:
        """The leaf of each point, (n, 2), of the closed domain."""
        subdomains = self.partition.locate(points)
        first = self.partition.places[subdomains] * self.roots << self.depth
        finest = (points - self.partition.domain.bounds[0]) / self.root_size * 2**self.depth
        finest = np.clip(finest.astype(int), first, first + (self.roots << self.depth) - 1)
        found = []
        for point, subdomain, (i, j) in zip(points, subdomains, finest.tolist(), strict=True):
            lineage = (Leaf(level, i >> self.depth - level, j >> self.depth - level) for level in range(self.depth + 1))
            found.append(
                next((leaf for leaf in lineage if leaf in self._homes), None) or self._nearest(point, subdomain)
            )
        return found

    def _nearest(self, point: Floats, subdomain: int) -> Leaf:
        leaves = self.leaves(subdomain)
        boxes = self.boxes(leaves)
        point = self.partition.domain.just_inside(point[None])
        return leaves[np.abs(np.clip(point, boxes[:, 0], boxes[:, 1]) - point).sum(axis=1).argmin()]

    def sizes_at(self, points: Floats) -> Floats:
        """The longer side of the leaf at each point."""
        return self.root_size.max() * 0.5 ** np.array([leaf.level for leaf in self.containing(points)])

    def _add(self, leaves: list[Leaf], subdomain: int) -> None:
        filled = np.ptp(self.partition.domain.clip(self.boxes(leaves)), axis=1).min(axis=1) > NEGLIGIBLE_LENGTH
        kept = [leaf for leaf, keep in zip(leaves, filled, strict=True) if keep]
        self._leaves[subdomain].update(kept)
        self._homes.update(dict.fromkeys(kept, subdomain))
