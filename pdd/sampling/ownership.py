"""Work that stays on its rank: who owns what, exchanges between neighbours, and sums in a fixed order.

The work is made of numbered *items*, such as subdomains. They stand in one fixed order, and an item's *position* is its
place in that order. Each rank owns the items of a run of consecutive positions.

A rank's *own* items are those that it owns. Its *known* items are those together with their neighbours.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from pdd.sampling.ranks.mail import Mailbox
from solvers.arrays import Floats, Integers, Mask

# Sums over branches of the binary tree whose leaves are the positions. The key (level, number) stands for the branch
# of the positions p with p >> level == number.
PartialSums: TypeAlias = dict[tuple[int, int], Floats]


@dataclass(frozen=True)
class _Balancing:
    """How `balanced` searches for the least load of the busiest rank. The values were chosen by trial."""

    # Moving items costs time, so the present largest load must exceed the new one by this factor.
    least_gain: float = 1.15
    # The search starts this factor above the load that no sharing can beat, which is seldom reached exactly,
    first_slack: float = 1.01
    # and raises the limit by this factor until all the work fits.
    step: float = 1.05


_BALANCING = _Balancing()


@dataclass(frozen=True)
class Ownership:
    """Which rank owns which items.

    Attributes:
        order: The item at each position.
        positions: The position of each item.
        bounds: Rank r owns the positions from `bounds[r]` up to, but not including, `bounds[r + 1]`.
    """

    order: Integers
    positions: Integers
    bounds: Integers

    @staticmethod
    def even_bounds(items: int, ranks: int) -> Integers:
        """Return the bounds that share out so many items as evenly as can be: ceil(r * items / ranks)."""
        return (np.arange(ranks + 1) * items + ranks - 1) // ranks

    def run(self, rank: int) -> range:
        """Return the positions that a rank owns."""
        return range(int(self.bounds[rank]), int(self.bounds[rank + 1]))

    def items(self, rank: int) -> list[int]:
        """Return the items that a rank owns, in the order of their positions."""
        return list(self.order[self.bounds[rank] : self.bounds[rank + 1]].tolist())

    def at(self, positions: Any) -> Any:
        """Return the rank that owns a position, or each of an array of positions."""
        return self.bounds.searchsorted(positions, "right") - 1

    def owners(self, items: Sequence[int] | Integers) -> list[int]:
        """Return the rank that owns each item."""
        return list(self.at(self.positions[np.asarray(items, dtype=int)]).tolist())


def balanced(work: Floats, bounds: Integers) -> Integers:
    """Return bounds that share out the `work` at each position: the present `bounds`, unless others are far better."""
    ranks = len(bounds) - 1
    work_before = np.append(0, np.cumsum(work))  # each position, and the end
    present_load = np.diff(work_before[bounds]).max()
    least_load = max(work_before[-1] / ranks, work.max())

    limit = _BALANCING.first_slack * least_load
    while _BALANCING.least_gain * limit < present_load:
        candidate = _greedy_bounds(work_before, ranks, limit)
        if candidate[-1] == len(work):
            return candidate
        limit *= _BALANCING.step
    return bounds


def _greedy_bounds(work_before: Floats, ranks: int, limit: float) -> Integers:
    """Let each rank in turn take as many positions as fit within the `limit`. Some may be left over at the end.

    `work_before[p]` is the work of all positions before p, and its last entry is the whole work.
    """
    end_from_start = (work_before.searchsorted(work_before + limit, "right") - 1).tolist()
    bounds = [0]
    for _ in range(ranks):
        bounds.append(end_from_start[bounds[-1]])
    return np.array(bounds)


class Halo:
    """Exchanges values between the owners of neighbouring items. All ranks must make each exchange together.

    Args:
        neighbours: Gives the neighbours of an item, with the item itself among them. The relation must be symmetric.
            None makes all items neighbours.

    Attributes:
        own: This rank's items, in the order of their positions.
        first: The position of the first of them.
        known: This rank's items and their neighbours, in the order of their positions.
    """

    def __init__(self, mailbox: Mailbox, ownership: Ownership, neighbours: Callable[[int], list[int]] | None) -> None:
        self.mailbox = mailbox
        self.ownership = ownership
        self.own = ownership.items(mailbox.rank)
        self.first = ownership.run(mailbox.rank).start

        # Each pair of an own item and a neighbour has the former's place in `own`, and the latter's position.
        neighbourhoods = [neighbours(item) if neighbours else ownership.order for item in self.own]
        own_places = np.repeat(np.arange(len(self.own)), [len(items) for items in neighbourhoods])
        positions = ownership.positions[np.concatenate([np.empty(0, int), *neighbourhoods])]
        self.known: list[int] = ownership.order[np.unique(positions)].tolist()

        # For each rank that owns a neighbour, this rank included, in order: the places in `own` that it needs.
        self._places_for: dict[int, list[int]] = defaultdict(list)
        pair_keys = ownership.at(positions) * len(self.own) + own_places
        for key in np.unique(pair_keys).tolist():
            rank, place = divmod(key, len(self.own))
            self._places_for[rank].append(place)

    def exchange(self, values: Mapping[int, Any]) -> dict[int, Any]:
        """Send the `values` of own items to the ranks that own a neighbour, and receive theirs.

        Both `values` and the result are by item. An own item may be left out of `values`. The result has each known
        item that was given a value, in the order of their positions.
        """
        for rank, places in self._places_for.items():
            items = [self.own[place] for place in places]
            self.mailbox.send(rank, "halo", {item: values[item] for item in items if item in values})
        known_values = {}
        for rank in self._places_for:
            known_values.update(self.mailbox.receive(rank, "halo"))
        return known_values

    def channel(self, lengths: Sequence[int] | Integers, shared: Mask | bool = True) -> Callable[[Floats], Floats]:
        """Return a faster `exchange` for flat arrays whose layout stays the same.

        The returned function takes the entries of the own items end to end, and returns those of the known items
        end to end. Every rank must call it at the same point.

        Args:
            lengths: The number of entries of each own item.
            shared: Whether each entry goes to other ranks. The result has only such entries of other ranks' items,
                but all entries of the own ones.
        """
        mailbox = self.mailbox
        place_of_entry = np.repeat(np.arange(len(self.own)), np.asarray(lengths, dtype=int))
        entries_for = {
            rank: np.flatnonzero(np.isin(place_of_entry, places) & shared)
            for rank, places in self._places_for.items()
            if rank != mailbox.rank
        }

        def exchange(values: Floats) -> Floats:
            if not entries_for:
                return values
            for rank, entries in entries_for.items():
                mailbox.send(rank, "array", values[entries].tobytes())
            parts = []
            for rank in self._places_for:
                if rank == mailbox.rank:
                    parts.append(values)
                else:
                    parts.append(np.frombuffer(mailbox.receive(rank, "array"), values.dtype))
            return np.concatenate(parts)

        return exchange


def partial_sums(rows: Floats, first: int) -> PartialSums:
    """Sum `rows`, which belong to the positions from `first` on, as far as they fill whole branches of the tree.

    This begins a sum whose bits do not depend on how the ranks share the positions: each rank calls this, the results
    are combined by `merged_sums`, and `total` ends it.
    """
    sums: PartialSums = {}
    level = 0
    while len(rows):
        # `rows` are now the sums of this level's branches from number `first` on. One at either end may lack its twin.
        if first % 2 == 1:
            sums[level, first] = rows[0]
            rows = rows[1:]
            first += 1
        if len(rows) % 2 == 1:
            sums[level, first + len(rows) - 1] = rows[-1]
            rows = rows[:-1]
        rows = rows[::2] + rows[1::2]
        first //= 2
        level += 1
    return sums


def merged_sums(parts: Iterable[PartialSums]) -> PartialSums:
    """Join partial sums, adding the two halves of a branch wherever both are there.

    For a run of n positions that leaves at most about 2 log2(n) sums.
    """
    sums: PartialSums = {}
    for part in parts:
        for (level, number), value in part.items():
            while (level, number ^ 1) in sums:  # the branch's twin
                value = value + sums.pop((level, number ^ 1))
                level += 1
                number //= 2
            sums[level, number] = value
    return sums


def total(sums: PartialSums) -> Floats:
    """Return the sum over all positions, from the merged sums of them all."""
    branches = [sums[key] for key in sorted(sums)]
    return sum(branches[1:], branches[0])
