"""Mail from rank to rank, within one order of rank 0. If a rank fails, those that wait for its mail are released."""

from collections import defaultdict, deque
from collections.abc import Hashable
from typing import Any

from pdd.sampling.ranks.transport import Message, Transport

_FAILED = "a rank has failed"
_RADIX = 8  # of the tree: a further child costs less than a further level


class Abandoned(BaseException):
    """Mail that a worker waits for may never come, as another rank has failed. No worker should catch this."""


def family(rank: int, size: int) -> tuple[int | None, list[int]]:
    """The parent and the children in a k-nomial tree, whose every branch is a run of ranks."""
    children, step = list[int](), 1
    while step < size and rank % (_RADIX * step) == 0:
        children += range(rank + step, min(rank + _RADIX * step, size), step)
        step *= _RADIX
    return rank - rank % (_RADIX * step) if rank else None, children


class Mailbox:
    """Mail with one key, from one rank to another, arrives in the order in which it was sent.

    The ranks form a tree, in which this one has a `parent` and `children`.
    """

    def __init__(self, transport: Transport) -> None:
        self._transport, self.rank, self.size = transport, transport.rank, transport.size
        self.parent, self.children = family(self.rank, self.size)
        self.clock = transport.clock
        self._order, self._failed = 0, -1  # the number of the present one, and of the last in which a rank failed
        self._inbox: defaultdict[tuple[int, Hashable, int], deque[Message]] = defaultdict(deque)
        self._direct: deque[Message] = deque()

    def send(self, rank: int, key: Hashable, value: object) -> None:
        """Returns at once. Arrays in the `value` must not change afterwards."""
        if rank == self.rank:
            self._inbox[self._order, key, rank].append(Message(rank, value, 0, 0))
        else:
            self._transport.send(rank, (self._order, key, value))

    def receive(self, rank: int, key: Hashable, in_any_case: bool = False) -> Any:
        """Raises Abandoned if a rank has failed, unless the mail is sent `in_any_case`."""
        queue = self._inbox[self._order, key, rank]

        def settled() -> bool:
            self._sort()
            return bool(queue) or (self._failed == self._order and not in_any_case)

        if not queue:
            self._transport.wait(settled)
        if not queue:
            raise Abandoned
        message = queue.popleft()
        return message.value if rank == self.rank else self._open(message)

    def _open(self, message: Message) -> Any:
        self.clock.follow(message.sent, message.cost)
        return message.value

    def _sort(self) -> None:
        """Take in all that has come."""
        while message := self._transport.poll():
            order, key, message.value = message.value
            if order is None:
                self._direct.append(message)
            elif key == _FAILED:
                self.fail(order)
            elif order >= self._order:
                self._inbox[order, key, message.source].append(message)

    def fail(self, order: int | None = None) -> None:
        """Spread the news of a failure, in the present order or the one with this number, along the tree."""
        if (order := self._order if order is None else order) > self._failed:
            self._failed = order
            for rank in self.children + ([] if self.parent is None else [self.parent]):
                self._transport.send(rank, (order, _FAILED, None))

    def next_order(self) -> None:
        """Call on every rank. Mail that was not taken is dropped."""
        self._order += 1
        for address in [each for each in self._inbox if each[0] < self._order]:
            del self._inbox[address]

    def send_direct(self, rank: int, value: object) -> None:
        """A task from rank 0 to one rank, or its reply. These belong to no order."""
        self._transport.send(rank, (None, None, value))

    def has_direct(self) -> bool:
        with self.clock.stopped():
            self._sort()
        return bool(self._direct)

    def receive_direct(self) -> tuple[int, Any]:
        """The sender too."""
        if not self._direct:
            self._transport.wait(self.has_direct)
        message = self._direct.popleft()
        return message.source, self._open(message)
