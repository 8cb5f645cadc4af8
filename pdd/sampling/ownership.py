"""Work that stays on its rank: who owns what, exchanges between neighbours, and sums in a fixed order."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdd.sampling.ranks.mail import Mailbox
from solvers.arrays import Floats, Integers, Mask

PartialSums = dict[tuple[int, int], Floats]  # by (level, number): the sum over the positions whose `>> level` is that
_WORTH_MOVING = 1.15  # the gain in the largest share


@dataclass(frozen=True)
class Ownership:
    """Items stand in a fixed `order`, each at one of the `positions`. Rank r has those from `bounds[r]` on."""

    order: Integers
    positions: Integers
    bounds: Integers

    @staticmethod
    def even_bounds(items: int, ranks: int) -> Integers:
        return (np.arange(ranks + 1) * items + ranks - 1) // ranks

    def run(self, rank: int) -> range:
        return range(*self.bounds[rank : rank + 2].tolist())

    def items(self, rank: int) -> list[int]:
        return list(self.order[self.bounds[rank] : self.bounds[rank + 1]].tolist())

    def at(self, positions: Any) -> Any:
        """The owner of each."""
        return self.bounds.searchsorted(positions, "right") - 1

    def owners(self, items: Sequence[int] | Integers) -> list[int]:
        return list(self.at(self.positions[np.asarray(items, dtype=int)]).tolist())


def balanced(work: Floats, bounds: Integers) -> Integers:
    """Bounds that share out the `work` at each position. They are the present ones, unless others are far better."""
    ends, count = np.append(0, np.cumsum(work)), len(bounds) - 1
    present, least = np.diff(ends[bounds]).max(), max(ends[-1] / count, work.max())

    def filled(limit: float) -> Integers:
        """Each rank in turn takes as much as fits."""
        reach, found = (ends.searchsorted(ends + limit, "right") - 1).tolist(), [0]
        for _ in range(count):
            found.append(reach[found[-1]])
        return np.array(found)

    limit = 1.01 * least
    while _WORTH_MOVING * limit < present:
        if (found := filled(limit))[-1] == len(work):
            return found
        limit *= 1.05
    return bounds


class Halo:
    """A rank's `own` items, and those `known` to it: its own and their `neighbours`. None makes all neighbours.

    Both are in the order of their positions, of which `first` is the rank's own first. All ranks exchange together.
    """

    def __init__(self, mailbox: Mailbox, ownership: Ownership, neighbours: Callable[[int], list[int]] | None) -> None:
        self.mailbox, self.ownership = mailbox, ownership
        self.own, self.first = ownership.items(mailbox.rank), ownership.run(mailbox.rank).start
        near = [neighbours(item) if neighbours else ownership.order for item in self.own]
        positions = ownership.positions[np.concatenate([np.empty(0, int), *near])]
        ours = np.repeat(np.arange(len(near)), [len(each) for each in near])
        self.known: list[int] = ownership.order[np.unique(positions)].tolist()
        self._wanted: dict[int, list[int]] = defaultdict(list)  # which of our items, by each rank in order
        for pair in np.unique(ownership.at(positions) * len(near) + ours).tolist():
            self._wanted[pair // len(near)].append(pair % len(near))

    def exchange(self, values: Mapping[int, Any]) -> dict[int, Any]:
        """From the `values` of some own items, those of the known ones, in order."""
        for rank, places in self._wanted.items():
            self.mailbox.send(rank, "halo", {item: values[item] for k in places if (item := self.own[k]) in values})
        return {item: value for rank in self._wanted for item, value in self.mailbox.receive(rank, "halo").items()}

    def channel(self, lengths: Sequence[int] | Integers, shared: Mask | bool = True) -> Callable[[Floats], Floats]:
        """The same exchange for arrays, of these `lengths` for the own items, that lie end to end. Other ranks get only
        the entries that are `shared`."""
        mailbox, items = self.mailbox, np.repeat(np.arange(len(self.own)), np.asarray(lengths, dtype=int))
        rows = {
            rank: np.flatnonzero(np.isin(items, k) & shared) for rank, k in self._wanted.items() if rank != mailbox.rank
        }

        def exchange(values: Floats) -> Floats:
            if not rows:
                return values
            for rank, chosen in rows.items():
                mailbox.send(rank, "array", values[chosen].tobytes())
            parts = (
                np.frombuffer(mailbox.receive(k, "array"), values.dtype) if k in rows else values for k in self._wanted
            )
            return np.concatenate(list(parts))

        return exchange


def partial_sums(rows: Floats, first: int) -> PartialSums:
    """Sum `rows`, which belong to the positions from `first` on, as far as they fill branches of one binary tree."""
    sums, level = {}, 0
    while len(rows):
        if first % 2:
            sums[level, first], rows, first = rows[0], rows[1:], first + 1
        if len(rows) % 2:
            sums[level, first + len(rows) - 1], rows = rows[-1], rows[:-1]
        rows, first, level = rows[::2] + rows[1::2], first // 2, level + 1
    return sums


def merged_sums(parts: Iterable[PartialSums]) -> PartialSums:
    """With each two halves of a branch added. Those of a run of positions stay as few as its logarithm."""
    sums: PartialSums = {}
    for (level, number), value in (each for part in parts for each in part.items()):
        while (sibling := sums.pop((level, number ^ 1), None)) is not None:
            level, number, value = level + 1, number // 2, value + sibling
        sums[level, number] = value
    return sums


def total(sums: PartialSums) -> Floats:
    """Of the merged sums of all positions. Its bits do not depend on how the ranks share them."""
    branches = [sums[key] for key in sorted(sums)]
    return sum(branches[1:], branches[0])
