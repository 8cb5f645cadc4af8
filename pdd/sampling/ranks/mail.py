"""Mail between the workers of different ranks, within one *order*: a call that rank 0 has given to all of them.

If a worker fails during an order, the news spreads along a tree of the ranks, and releases those that wait for mail.
*Direct* messages belong to no such order: they are the tasks that rank 0 gives to single ranks, and their replies.

On the transport each message is a plain triple (number of the order, key, value), whose first two entries are None
in a direct message.
"""

from collections import defaultdict, deque
from collections.abc import Hashable
from typing import Any, NamedTuple

from pdd.sampling.ranks.transport import Message, Transport

_FAILED = "a rank has failed"  # the key of that news
_RADIX = 8  # of the tree: a further child costs less than a further level. Chosen by trial


class Abandoned(BaseException):
    """Mail that a worker waits for may never come, as another rank has failed. No worker should catch this."""


class Family(NamedTuple):
    """A rank's neighbours in the tree. Rank 0 is the root, and has no parent."""

    parent: int | None
    children: list[int]


def family(rank: int, size: int) -> Family:
    """Return a rank's place in the k-nomial tree of `size` ranks, whose every branch is a run of consecutive ranks.

    In base `_RADIX`, a rank's parent is the rank with its lowest digit that is not zero set to zero.
    """
    children: list[int] = []
    digit_value = 1
    while digit_value < size and rank % (_RADIX * digit_value) == 0:
        children += range(rank + digit_value, min(rank + _RADIX * digit_value, size), digit_value)
        digit_value *= _RADIX
    parent = None if rank == 0 else rank - rank % (_RADIX * digit_value)
    return Family(parent, children)


class Mailbox:
    """One rank's mail. Mail with one key, from one rank to another, arrives in the order in which it was sent.

    Attributes:
        rank: This rank's number, among `size` ranks.
        parent: The rank above this one in the tree, or None on rank 0.
        children: The ranks just below this one in the tree.
        clock: Measures the critical path up to this rank's present.
    """

    def __init__(self, transport: Transport) -> None:
        self.rank = transport.rank
        self.size = transport.size
        self.parent, self.children = family(self.rank, self.size)
        self.clock = transport.clock
        self._transport = transport
        self._order = 0  # the number of the present order
        self._last_failed_order = -1
        # By the number of the order, the key and the sender. Another rank may be an order ahead of this one.
        self._inbox: defaultdict[tuple[int, Hashable, int], deque[Message]] = defaultdict(deque)
        self._direct: deque[Message] = deque()

    def send(self, rank: int, key: Hashable, value: object) -> None:
        """Send a value to any rank, this one included, and return at once. Its arrays must not change afterwards."""
        if rank == self.rank:
            self._inbox[self._order, key, rank].append(Message(rank, value, sent=0, cost=0))
        else:
            self._transport.send(rank, (self._order, key, value))

    def receive(self, rank: int, key: Hashable, in_any_case: bool = False) -> Any:
        """Wait for the next value that a rank sends with this key.

        Raises `Abandoned` if some rank fails first, unless the mail is known to be sent `in_any_case`.
        """
        queue = self._inbox[self._order, key, rank]

        def arrived_or_abandoned() -> bool:
            self._sort_arrivals()
            return bool(queue) or (self._last_failed_order == self._order and not in_any_case)

        if not queue:
            self._transport.wait(arrived_or_abandoned)
        if not queue:
            raise Abandoned
        message = queue.popleft()
        if rank != self.rank:
            self.clock.follow(message.sent, message.cost)
        return message.value

    def fail(self) -> None:
        """Tell the other ranks that this one has failed in the present order."""
        self._spread_failure(self._order)

    def next_order(self) -> None:
        """Begin the next order, as every rank must. Mail of earlier orders that was not taken is dropped."""
        self._order += 1
        for order, key, sender in list(self._inbox):
            if order < self._order:
                del self._inbox[order, key, sender]

    def send_direct(self, rank: int, value: object) -> None:
        """Send another rank a value that belongs to no order, and return at once."""
        self._transport.send(rank, (None, None, value))

    def has_direct(self) -> bool:
        """Return whether a direct message has come, without waiting."""
        with self.clock.stopped():
            self._sort_arrivals()
        return bool(self._direct)

    def receive_direct(self) -> tuple[int, Any]:
        """Wait for the next direct message, and return its sender and its value."""
        if not self._direct:
            self._transport.wait(self.has_direct)
        message = self._direct.popleft()
        self.clock.follow(message.sent, message.cost)
        return message.source, message.value

    def _sort_arrivals(self) -> None:
        """Take in all the messages that have come, and leave in each only the value that was sent."""
        while message := self._transport.poll():
            order, key, value = message.value
            message.value = value
            if order is None:
                self._direct.append(message)
            elif key == _FAILED:
                self._spread_failure(order)
            elif order >= self._order:
                self._inbox[order, key, message.source].append(message)

    def _spread_failure(self, order: int) -> None:
        """Pass the news that a rank failed in this order to the neighbours in the tree, unless it is known already."""
        if order <= self._last_failed_order:
            return
        self._last_failed_order = order
        for child in self.children:
            self._transport.send(child, (order, _FAILED, None))
        if self.parent is not None:
            self._transport.send(self.parent, (order, _FAILED, None))
