"""Nested dissection over the fixed tree of subdomain blocks, spread over the ranks that own them.

The tree and the order of every sum follow from the partition alone, so no bit depends on the ranks. They only decide
where each front is factored: a leaf with its first subdomain, and any other with the first of its second half. So a
rank has at most one front that reaches beyond its own subdomains and their neighbours.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pdd.sampling.ownership import Halo
from solvers.arrays import Floats, Integers
from solvers.fem.dissection import FrontalFactors, dissect
from solvers.geometry.block_tree import BlockTree


@dataclass(frozen=True)
class Cuts:
    """A `leaf` has at most so many subdomains, and is `dissected` further or not. Any other node is parted by so many
    `halvings`. Small blocks want few nodes, and few messages; large ones want small fronts."""

    leaf: int
    dissected: bool
    halvings: int


@dataclass(frozen=True)
class MatrixBlock:
    """A dense part of the matrix. Its columns are the unknowns with these `keys`, and its rows the first of those.

    `reach` (2, keys) holds the first and the last position of any subdomain whose blocks have the unknown, or -1 for
    a row and a column to leave out.
    """

    keys: Floats
    reach: Integers
    matrix: Floats
    centre: Floats


class _Node:
    """The subdomains at the positions from `start` to `end`. Each of its `sources`, a rank and an address there, gives
    it blocks and their loads, and gets their values. It is itself a source for the rank `parent`."""

    def __init__(self, start: int, end: int, sources: list[tuple[int, tuple[int, int]]], parent: int | None) -> None:
        self.start, self.end, self.sources, self.parent = start, end, sources, parent

    def factor(self, shares: list[list[MatrixBlock]], dissected: bool) -> list[MatrixBlock]:
        """Eliminates the unknowns that no other subdomain has. Returns what remains."""
        blocks = [each for share in shares for each in share]
        self._shares = list(
            pairwise(np.cumsum([0, *(sum(len(each.keys) for each in share) for share in shares)]).tolist())
        )
        reach = np.concatenate([np.empty((2, 0), int), *(each.reach for each in blocks)], axis=1)
        used = np.flatnonzero(reach[0] >= 0)
        keys = np.concatenate([np.empty(0, complex), *(each.keys for each in blocks)])[used]
        keys, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        self._places, self._size = np.full(reach.shape[1], len(keys)), len(keys) + 1  # the spare one is for the rest
        self._places[used], reach = places, reach[:, used[firsts]]
        self._kept = np.flatnonzero(kept := (reach[0] < self.start) | (reach[1] >= self.end))
        self.factors: FrontalFactors | None = None
        if not len(keys):
            return []
        numbers = np.where(self._places < len(keys), self._places, -1)
        ends, centres = (
            np.cumsum([0, *(len(each.keys) for each in blocks)]).tolist(),
            np.array([each.centre for each in blocks]),
        )
        fronts = dissect([numbers[a:b] for a, b in pairwise(ends)], centres, kept, *[math.inf] * (not dissected))
        self.factors = FrontalFactors(fronts, [each.matrix for each in blocks])
        remaining, self.factors.schur = self.factors.schur, np.empty(0)
        return [MatrixBlock(keys[kept], reach[:, kept], remaining, centres[0])]

    def forward(self, loads: list[Floats]) -> Floats:
        self._values = np.bincount(self._places, np.concatenate(loads), self._size).astype(float, copy=False)
        if self.factors:
            self.factors.forward(self._values)
        return self._values[self._kept]

    def backward(self, kept: Floats) -> list[Floats]:
        self._values[self._kept], self._values[-1] = kept, 0
        if self.factors:
            self.factors.backward(self._values)
        found = self._values[self._places]
        return [found[start:end] for start, end in self._shares]


class TreeSolve:
    """The factors of a sum of `blocks`, of which each own subdomain has any number. All ranks make it, and solve with
    it, together."""

    def __init__(self, halo: Halo, tree: BlockTree, blocks: Sequence[Sequence[MatrixBlock]], cuts: Cuts) -> None:
        self._cuts = cuts
        self._mailbox, self._ownership, self._tree = halo.mailbox, halo.ownership, tree
        self._run, self._leaves = range(halo.first, halo.first + len(halo.own)), list[tuple[int, int, int]]()
        found = sorted(self._visit(0, len(tree), None, 0), key=lambda each: -each[0])
        self._nodes = [node for _, node in found]  # the deepest first, on every rank
        ends = np.cumsum([0, *(sum(len(each.keys) for each in own) for own in blocks)]).tolist()
        self._shares = []  # of the leaves: the rank, the address, and the part of the own loads
        for rank, start, end in self._leaves:
            first, last = max(start - halo.first, 0), min(end - halo.first, len(blocks))
            self._shares.append((rank, (start, start), slice(ends[first], ends[last])))
            self._mailbox.send(rank, (start, start), [each for own in blocks[first:last] for each in own])
        for node in self._nodes:
            self._pass_up(
                node, node.factor(self._gathered(node), cuts.dissected and node.end - node.start <= cuts.leaf)
            )
        self.singular = any(node.factors.singular for node in self._nodes if node.factors)

    def _host(self, start: int, end: int) -> int:
        return int(self._ownership.at(start if end - start <= self._cuts.leaf else self._tree.middle(start, end)))

    def _visit(self, start: int, end: int, parent: int | None, depth: int) -> Iterator[tuple[int, _Node]]:
        """This rank's nodes in a branch, with their depths."""
        if max(start, self._run.start) >= min(end, self._run.stop):
            return
        host = self._host(start, end)
        if end - start <= self._cuts.leaf:
            self._leaves.append((host, start, end))
            sources = [(rank, (start, start)) for rank in np.unique(self._ownership.at(np.arange(start, end))).tolist()]
        else:
            ends = {start, end}
            for _ in range(self._cuts.halvings):
                ends |= {self._tree.middle(a, b) for a, b in pairwise(sorted(ends)) if b - a > self._cuts.leaf}
            branches = list(pairwise(sorted(ends)))
            sources = [(self._host(*each), each) for each in branches]
            for each in branches:
                yield from self._visit(*each, host, depth + 1)
        if host == self._mailbox.rank:
            yield depth, _Node(start, end, sources, parent)

    def _gathered(self, node: _Node) -> list[Any]:
        return [self._mailbox.receive(*each) for each in node.sources]

    def _pass_up(self, node: _Node, value: object) -> None:
        if node.parent is not None:
            self._mailbox.send(node.parent, (node.start, node.end), value)

    def __call__(self, loads: Floats) -> Floats:
        """The solution for the sum of the blocks' `loads`. Both have an entry for each key of each own block."""
        mailbox = self._mailbox
        for rank, address, part in self._shares:
            mailbox.send(rank, address, loads[part])
        for node in self._nodes:
            self._pass_up(node, node.forward(self._gathered(node)))
        for node in reversed(self._nodes):
            kept = np.empty(0) if node.parent is None else mailbox.receive(node.parent, ("down", node.start, node.end))
            for (rank, address), values in zip(node.sources, node.backward(kept), strict=True):
                mailbox.send(rank, ("down", *address), values)
        return np.concatenate([loads[:0], *(mailbox.receive(rank, ("down", *key)) for rank, key, _ in self._shares)])
