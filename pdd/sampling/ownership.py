"""Work that stays on its rank: who owns what, exchanges between neighbours, and sums in a fixed order."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from pdd.sampling.pool import Mailbox
from solvers.arrays import Floats

PartialSums = dict[tuple[int, int], Floats]  # by (level, number): the sum over the items whose `item >> level` is that


def owners_of(items: int, ranks: int) -> list[int]:
    """The rank that owns each item, for the whole run. Each rank gets a run of neighbours."""
    return ((2 * np.arange(items) + 1) * ranks // (2 * items)).tolist()


class Halo:
    """A rank's `own` items, and those `known` to it: its own and their `neighbours`. None makes all neighbours."""

    def __init__(self, mailbox: Mailbox, items: int, neighbours: Callable[[int], list[int]] | None) -> None:
        self._mailbox, owners = mailbox, owners_of(items, mailbox.size)
        self.own = [item for item, rank in enumerate(owners) if rank == mailbox.rank]
        self._wanted: dict[int, list[int]] = defaultdict(list)  # of our items, by each rank
        known = set(range(items) if neighbours is None and self.own else ())
        everyone = set(owners)
        for item in self.own:
            known.update(near := neighbours(item) if neighbours else ())
            for rank in {owners[each] for each in near} or everyone:
                self._wanted[rank].append(item)
        self.known = sorted(known)

    def send(self, name: str, values: Mapping[int, Any]) -> None:
        """Give what `values` holds for our items to the ranks that know them."""
        for rank, items in self._wanted.items():
            parcel = {item: values[item] for item in items if item in values}
            self._mailbox.send(rank, (name, self._mailbox.rank), parcel)

    def receive(self, name: str) -> dict[int, Any]:
        """What was sent under that name in an earlier call of the pool, in the order of the items."""
        parcels = (self._mailbox.received.pop((name, rank)) for rank in sorted(self._wanted))
        return {item: value for parcel in parcels for item, value in parcel.items()}


def partial_sums(rows: Floats, first: int) -> PartialSums:
    """Sum `rows`, which belong to the items from `first` on, as far as they fill branches of one binary tree."""
    sums, level = {}, 0
    while len(rows):
        if first % 2:
            sums[level, first], rows, first = rows[0], rows[1:], first + 1
        if len(rows) % 2:
            sums[level, first + len(rows) - 1], rows = rows[-1], rows[:-1]
        rows, first, level = rows[::2] + rows[1::2], first // 2, level + 1
    return sums


def total(parts: Iterable[PartialSums]) -> Floats:
    """The sum over all items. Its bits do not depend on how the ranks share them."""
    sums = {key: value for part in parts for key, value in part.items()}
    while len(sums) > 1:
        level, number = min(sums)
        value, sibling = sums.pop((level, number)), sums.pop((level, number ^ 1), None)
        sums[level + 1, number // 2] = value if sibling is None else value + sibling
    return sums.popitem()[1]
