"""Rank 0 runs a driver, as plain serial code, and has every rank's worker, its own included, do the work.

An order goes to all by MPI's broadcast, and the replies are combined on their way up a tree, so neither costs rank 0
more than the logarithm of the ranks. An exception in a worker travels to rank 0 as a reply, and from there to all.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice, tee
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import numpy as np

from pdd.sampling.journal import Journal
from pdd.sampling.server import Order, RankServer, Reply, portable
from solvers.arrays import Floats

Worker = TypeVar("Worker")
Task = TypeVar("Task")
Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")

_QUEUED = 3  # tasks at each other rank, so that none runs dry while rank 0 is busy
_LEAD = 16  # times the ranks: how far results may run ahead of the one that is due, which bounds memory
_FULL_TIME = 64  # ranks, beyond which rank 0 only hands tasks out


def joined(lists: list[list[Value]]) -> list[Value]:
    return list(chain.from_iterable(lists))


def added(values: list[Any]) -> Any:
    """Of integers, or arrays of them. A sum of reals would depend on the ranks."""
    return sum(values)


def largest(values: list[Any]) -> Any:
    """Of numbers, or of each entry of arrays. NaN outranks all."""
    return np.max(values, axis=0)


def _in_a_list(worker: Any, method: Callable[..., Any], *arguments: Any) -> list[Any]:
    return [method(worker, *arguments)]


def _for_each(worker: Any, method: Callable[..., Any], tasks: list[Any]) -> list[Any]:
    return [method(worker, each) for each in tasks]


def _nothing(_: list[Any]) -> None:
    return None


class WorkerPool(Generic[Worker]):
    """The driver's handle on the workers. Methods are passed unbound, as `Worker.method`.

    Workers may exchange mail in a method that all of them run.
    """

    def __init__(self, server: RankServer, journal: Journal | None) -> None:
        self.journal = journal
        self._signalled: str | None = None
        self._server, self._transport, self._mailbox = server, server.transport, server.mailbox
        self.size, self.clock = self._transport.size, self._transport.clock
        self._awaited = 0
        self._sent_by_all: Sequence[int] = 0, 0

    @property
    def serial_seconds(self) -> float:
        """Rank 0's processor time so far outside its worker's methods: the set-up, the driver, and its messages."""
        return self.clock.own() - self._server.working

    @property
    def traffic(self) -> dict[str, list[int]]:
        """Messages and bytes so far: from rank 0, and from all ranks."""
        return {"rank_0": list(self._transport.sent), "all": list(self._sent_by_all)}

    def reduce(
        self,
        combine: Callable[[list[Value]], Value],
        method: Callable[Concatenate[Worker, Arguments], Value],
        *args: Arguments.args,
        **_: Arguments.kwargs,
    ) -> Value:
        """Call `method` once on every rank. `combine` makes one value of those of a run of ranks, in their order. It
        gets its own results too, and must not depend on how the runs are cut."""
        self._drain()
        self._check()
        self._transport.broadcast(order := Order(method, args, combine))
        reply = self._server.execute_together(order)
        self._signalled, self._sent_by_all = reply.signalled, reply.sent
        value: Value = reply.unwrap()
        return value

    def run(
        self, method: Callable[Concatenate[Worker, Arguments], Any], *args: Arguments.args, **named: Arguments.kwargs
    ) -> None:
        """Call `method` once on every rank, for its effect."""
        self.reduce(_nothing, method, *args, **named)

    def each(
        self, method: Callable[Concatenate[Worker, Arguments], Value], *args: Arguments.args, **_: Arguments.kwargs
    ) -> list[Value]:
        """Call `method` once on every rank. The results are in order of rank."""
        return self.reduce(joined, _in_a_list, method, *args)

    def own(self, method: Callable[[Worker], Value]) -> Value:
        """Call `method` on rank 0's worker alone. Its value need not be fit to travel."""
        value: Value = self._server.execute(Order(method, ())).unwrap()
        return value

    def at(self, ranks: Sequence[int], method: Callable[[Worker, Task], Value], tasks: Sequence[Task]) -> list[Value]:
        """Run each task on the rank given for it. The results are in the order of the tasks."""
        self._drain()
        self._check()
        shares = defaultdict(list)
        for rank, task in zip(ranks, tasks, strict=True):
            shares[rank].append(task)
        for rank in shares.keys() - {0}:
            self._send(rank, Order(_for_each, (method, shares[rank])))
        replies = {0: self._server.execute(Order(_for_each, (method, shares[0]))), **self._drain()}
        results = {rank: iter(replies[rank].unwrap()) for rank in sorted(replies)}
        return [next(results[rank]) for rank in ranks]

    def map(self, method: Callable[[Worker, Task], Value], tasks: Iterable[Task]) -> Iterator[Value]:
        """Run each task on whichever rank is free. The results come in the order of the tasks."""
        self._drain()
        waiting, queues, done = iter(tasks), defaultdict[int, deque[int]](deque), dict[int, Reply]()
        free = deque([*range(1, self.size)] * _QUEUED)  # a rank for each task that it may still be given
        # On a crowded host rank 0 would else take far more than its share, while the others nap.
        crowded, given, due, taken = self._transport.crowded, 0, 0, 0

        def take() -> Order | None:
            nonlocal given
            for task in waiting if given < due + _LEAD * self.size else ():
                given += 1
                return Order(method, (task,))
            return None

        while True:
            self._check()
            works = self.size <= _FULL_TIME and (taken * self.size <= given or not crowded)
            own, number = take() if works else None, given - 1
            while free and (order := take()):
                self._send(rank := free.popleft(), order)
                queues[rank].append(given - 1)
            if own:
                done[number], taken = self._server.execute(own), taken + 1
            elif due == given:
                return
            idle = not own and due not in done
            while idle or self._mailbox.has_direct():
                (rank, reply), idle = self._receive(), False
                done[queues[rank].popleft()] = reply
                free.append(rank)
            while due in done:
                due += 1
                yield done.pop(due - 1).unwrap()

    def resumable(
        self, state: Sequence[Floats], request: Sequence[Any], items: Iterable[Task], added: Sequence[Floats] = ()
    ) -> Iterator[Task]:
        """The items of a loop, less those that a checkpoint has done. All sampling comes this way, or through `fold`.

        The loop's whole effect must be on the arrays of `state`, in place, after an item's last call to the pool.
        The arrays of `request` tell this loop from another: they are whatever its items follow from.
        `added` is more state, which the checkpoints of earlier releases lack; those leave it as it is.
        """
        for item in self._left(state, request, items, added):
            yield item
            self._advance()
        self._end()

    def fold(
        self,
        state: Sequence[Floats],
        request: Sequence[Any],
        method: Callable[[Worker, Task], Value],
        tasks: Iterable[Task],
        merge: Callable[[Task, Value], None],
    ) -> None:
        """A resumable `map`, which gives each result to `merge` in the order of the tasks."""
        mine, theirs = tee(self._left(state, request, tasks))
        for value, task in zip(self.map(method, theirs), mine, strict=True):
            merge(task, value)
            self._advance()
        self._end()

    def _left(
        self, state: Sequence[Floats], request: Sequence[Any], items: Iterable[Task], added: Sequence[Floats] = ()
    ) -> Iterable[Task]:
        if self.journal is None:
            return items
        self._recording = self.journal.begin(state, request, added)
        return islice(items, self.journal.done, None) if self._recording else ()

    def _advance(self) -> None:
        if self.journal:
            self.journal.advance()

    def _end(self) -> None:
        if self.journal and self._recording:
            self.journal.end()

    def _check(self) -> None:
        if self.journal:
            self.journal.check(self._signalled)

    def _send(self, rank: int, order: Order) -> None:
        self._mailbox.send_direct(rank, order)
        self._awaited += 1

    def _receive(self) -> tuple[int, Reply]:
        rank, reply = self._mailbox.receive_direct()
        self._awaited, self._signalled = self._awaited - 1, self._signalled or reply.signalled
        return rank, reply

    def _drain(self) -> dict[int, Reply]:
        """Wait for every reply that is due, those of an abandoned `map` included."""
        return dict(self._receive() for _ in range(self._awaited))

    def lead(self, driver: Callable[["WorkerPool[Worker]"], Any]) -> Reply:
        try:
            outcome = Reply(driver(self))
        except (Exception, SystemExit) as error:
            outcome = Reply(error=portable(error, self._transport))
        self._drain()
        self._transport.broadcast(outcome)
        return outcome
