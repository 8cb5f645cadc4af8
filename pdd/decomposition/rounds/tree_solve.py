"""A sparse direct solve, by nested dissection over the fixed tree of subdomains, spread over the ranks that own them.

A subdomain's position is its place in the order of that tree, and each branch of the tree is a run of positions. A
branch eliminates the unknowns that no subdomain outside it has, and passes the rest up.

The tree and the order of every sum follow from the partition alone, so no bit depends on the ranks. They only decide
where each branch is factored: a leaf with its first subdomain, and any other with the first of its second half. So a
rank has at most one branch that reaches beyond its own subdomains and their neighbours.

- A rank's *own* subdomains are those that it solves. Its *known* ones are those and their neighbours.
- The matrix is a sum of dense *blocks*. An unknown's *key* is a number that names it alike on every rank.
- A *front* is the dense matrix that one step of the dissection eliminates from.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pdd.sampling.ownership import Halo
from solvers.arrays import Floats, Integers
from solvers.fem.dissection import FrontalFactors, dissect
from solvers.geometry.block_tree import BlockTree

Address = tuple[int, int]  # of a message: the positions at which a branch starts and ends, or a leaf's start twice


@dataclass(frozen=True)
class Cuts:
    """How finely the tree is cut. Small blocks want few branches, and so few messages; large ones want small fronts.

    Attributes:
        leaf: The most subdomains in a leaf.
        dissected: Whether a leaf is dissected further, on its own rank.
        halvings: How often any other branch is halved to make its children.
    """

    leaf: int
    dissected: bool
    halvings: int


@dataclass(frozen=True)
class MatrixBlock:
    """A dense part of the matrix.

    Attributes:
        keys: Those of the unknowns of its columns. Its rows are for the first of these.
        reach: For each key, the first and the last position of any subdomain whose blocks have that unknown, (2, keys).
            It is -1 for a row and a column to leave out.
        matrix: The entries.
        centre: A point that stands for the block, which guides the order of elimination within a leaf.
    """

    keys: Integers
    reach: Integers
    matrix: Floats
    centre: Floats


class _Source(NamedTuple):
    """A rank that gives a branch some blocks and their loads, and gets their values, in messages with this address."""

    rank: int
    address: Address


class _LeafShare(NamedTuple):
    """The `entries` of this rank's loads that go to one leaf, on the rank `host`."""

    host: int
    address: Address
    entries: slice


class _Branch:
    """The subdomains at the positions from `start` to `end`, at this `depth` of the tree.

    It gets blocks from its `sources`, and passes what it cannot eliminate to the rank `parent`; the root has none.
    """

    def __init__(self, start: int, end: int, depth: int, sources: list[_Source], parent: int | None) -> None:
        self.start = start
        self.end = end
        self.depth = depth
        self.sources = sources
        self.parent = parent
        self.factors: FrontalFactors | None = None

    def factor(self, received: list[list[MatrixBlock]], dissected: bool) -> list[MatrixBlock]:
        """Factor the sum of the blocks `received` from each source. Return the Schur complement for the parent."""
        blocks = [block for from_source in received for block in from_source]
        lengths = [sum(len(block.keys) for block in from_source) for from_source in received]
        self._source_bounds = np.cumsum([0, *lengths]).tolist()

        # Number the distinct unknowns. Those that are left out share one spare place, after the others.
        reach = np.concatenate([np.empty((2, 0), int), *(block.reach for block in blocks)], axis=1)
        used = np.flatnonzero(reach[0] >= 0)
        all_keys = np.concatenate([block.keys for block in blocks]) if blocks else np.empty(0, np.int64)
        keys, firsts, places = np.unique(all_keys[used], return_index=True, return_inverse=True)
        self._spare = len(keys)
        self._places = np.full(len(all_keys), self._spare)
        self._places[used] = places
        reach = reach[:, used[firsts]]
        kept = (reach[0] < self.start) | (reach[1] >= self.end)
        self._kept = np.flatnonzero(kept)
        if not len(keys):
            return []

        numbers = np.where(self._places < self._spare, self._places, -1)
        block_bounds = np.cumsum([0, *(len(block.keys) for block in blocks)]).tolist()
        unknowns = [numbers[start:end] for start, end in pairwise(block_bounds)]
        centres = np.array([block.centre for block in blocks])
        fronts = dissect(unknowns, centres, kept) if dissected else dissect(unknowns, centres, kept, math.inf)
        self.factors = FrontalFactors(fronts, [block.matrix for block in blocks])
        remaining = self.factors.schur
        self.factors.schur = np.empty(0)  # the parent holds it from here on
        return [MatrixBlock(keys[kept], reach[:, kept], remaining, centres[0])]

    def forward(self, loads: list[Floats]) -> Floats:
        """Eliminate from the `loads` of each source. Return the load that is left on the kept unknowns."""
        self._values = np.bincount(self._places, np.concatenate(loads), self._spare + 1).astype(float, copy=False)
        if self.factors:
            self.factors.forward(self._values)
        return self._values[self._kept]

    def backward(self, kept_values: Floats) -> list[Floats]:
        """Finish the solve that `forward` began, given the values of the kept unknowns. Return each source's values."""
        self._values[self._kept] = kept_values
        self._values[self._spare] = 0
        if self.factors:
            self.factors.backward(self._values)
        values = self._values[self._places]
        return [values[start:end] for start, end in pairwise(self._source_bounds)]


class TreeSolve:
    """The factors of a sum of blocks. Every rank must construct this, and call it, at the same time.

    `blocks` has a list for each of the halo's own subdomains. `singular` says whether this rank met a singular front.
    """

    def __init__(self, halo: Halo, tree: BlockTree, blocks: Sequence[Sequence[MatrixBlock]], cuts: Cuts) -> None:
        self._cuts = cuts
        self._mailbox = halo.mailbox
        self._ownership = halo.ownership
        self._tree = tree
        self._own_positions = range(halo.first, halo.first + len(halo.own))
        self._leaves: list[tuple[int, int]] = []  # the start and the end of each leaf that holds an own subdomain
        self._branches: list[_Branch] = []  # those that this rank factors
        self._visit(0, len(tree), parent=None, depth=0)
        self._branches.sort(key=lambda branch: -branch.depth)  # the deepest first on every rank, or ranks would wait

        load_bounds = np.cumsum([0, *(sum(len(block.keys) for block in own) for own in blocks)]).tolist()
        self._shares: list[_LeafShare] = []
        for start, end in self._leaves:
            first = max(start - halo.first, 0)
            last = min(end - halo.first, len(blocks))
            share = _LeafShare(self._host(start, end), (start, start), slice(load_bounds[first], load_bounds[last]))
            self._shares.append(share)
            self._mailbox.send(share.host, share.address, [block for own in blocks[first:last] for block in own])
        for branch in self._branches:
            dissected = cuts.dissected and self._is_leaf(branch.start, branch.end)
            self._pass_up(branch, branch.factor(self._receive(branch), dissected))
        self.singular = any(branch.factors.singular for branch in self._branches if branch.factors)

    def __call__(self, loads: Floats) -> Floats:
        """Return the solution for the sum of the blocks' `loads`. Both have an entry for each key of each own block."""
        mailbox = self._mailbox
        for share in self._shares:
            mailbox.send(share.host, share.address, loads[share.entries])
        for branch in self._branches:
            self._pass_up(branch, branch.forward(self._receive(branch)))
        for branch in reversed(self._branches):
            kept_values = np.empty(0)
            if branch.parent is not None:
                kept_values = mailbox.receive(branch.parent, ("down", branch.start, branch.end))
            for source, values in zip(branch.sources, branch.backward(kept_values), strict=True):
                mailbox.send(source.rank, ("down", *source.address), values)
        parts = [mailbox.receive(share.host, ("down", *share.address)) for share in self._shares]
        return np.concatenate([loads[:0], *parts])

    def _is_leaf(self, start: int, end: int) -> bool:
        return end - start <= self._cuts.leaf

    def _host(self, start: int, end: int) -> int:
        """Return the rank that factors the branch with these positions."""
        position = start if self._is_leaf(start, end) else self._tree.middle(start, end)
        return int(self._ownership.at(position))

    def _children(self, start: int, end: int) -> list[Address]:
        """Return the start and the end of each child of a branch that is no leaf."""
        bounds = {start, end}
        for _ in range(self._cuts.halvings):
            parts = pairwise(sorted(bounds))
            bounds |= {self._tree.middle(*part) for part in parts if not self._is_leaf(*part)}
        return list(pairwise(sorted(bounds)))

    def _visit(self, start: int, end: int, parent: int | None, depth: int) -> None:
        """Note this rank's leaves and branches within the branch at the positions from `start` to `end`."""
        if max(start, self._own_positions.start) >= min(end, self._own_positions.stop):
            return
        host = self._host(start, end)
        if self._is_leaf(start, end):
            self._leaves.append((start, end))
            owners = np.unique(self._ownership.at(np.arange(start, end))).tolist()
            sources = [_Source(owner, (start, start)) for owner in owners]
        else:
            children = self._children(start, end)
            sources = [_Source(self._host(*child), child) for child in children]
            for child in children:
                self._visit(*child, parent=host, depth=depth + 1)
        if host == self._mailbox.rank:
            self._branches.append(_Branch(start, end, depth, sources, parent))

    def _receive(self, branch: _Branch) -> list[Any]:
        """Return the next message from each of a branch's sources."""
        return [self._mailbox.receive(source.rank, source.address) for source in branch.sources]

    def _pass_up(self, branch: _Branch, message: object) -> None:
        if branch.parent is not None:
            self._mailbox.send(branch.parent, (branch.start, branch.end), message)
