"""The pool through which a driver gives work to the ranks.

The *driver* is plain serial code that runs on rank 0. Every rank, rank 0 included, has a *worker*: any object, whose
methods the driver calls through the pool. An *order* is one such call. An order for all ranks goes out by MPI's
broadcast, and the replies are combined on their way up a tree, so neither costs rank 0 more than the logarithm of the
ranks. An exception in a worker travels to rank 0 as a reply, and from there to all.

The *journal* keeps a run's checkpoints. Before an order it may write one, or stop the run by raising `Stopped`.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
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


@dataclass(frozen=True)
class _Dealing:
    """How `WorkerPool.map` deals out tasks. None of this affects a result, and the values were chosen by trial."""

    # Each other rank holds this many tasks, so that none runs dry while rank 0 is busy with its own.
    tasks_queued: int = 3
    # Results may run this many tasks for each rank ahead of the one that is due. That bounds the memory for them.
    lead_per_rank: int = 16
    # With more ranks than this, rank 0 only deals, and takes no tasks itself.
    most_ranks_to_share: int = 64


_DEALING = _Dealing()


def joined(lists: list[list[Value]]) -> list[Value]:
    """Combine lists by joining them end to end."""
    return list(chain.from_iterable(lists))


def added(values: list[Any]) -> Any:
    """Combine integers, or arrays of them, by their sum. The bits of a sum of reals would depend on the ranks."""
    return sum(values)


def largest(values: list[Any]) -> Any:
    """Combine numbers by their maximum, and arrays by that of each entry. NaN outranks all."""
    return np.max(values, axis=0)


def _nothing(_: list[Any]) -> None:
    return None


def _in_a_list(worker: Any, method: Callable[..., Any], *arguments: Any) -> list[Any]:
    return [method(worker, *arguments)]


def _for_each(worker: Any, method: Callable[..., Any], tasks: list[Any]) -> list[Any]:
    return [method(worker, task) for task in tasks]


class WorkerPool(Generic[Worker]):
    """The driver's handle on the workers.

    Methods are passed unbound, as `Worker.method`, and their arguments by position. Any function of a worker will do,
    if it can be pickled. Workers may exchange mail within a method that all of them run.

    Attributes:
        journal: Keeps the run's checkpoints, if it has any. Through it any order may raise `Stopped`.
        size: The number of ranks.
        clock: Measures the critical path up to rank 0's present.
    """

    def __init__(self, server: RankServer, journal: Journal | None) -> None:
        self.journal = journal
        self.size = server.transport.size
        self.clock = server.transport.clock
        self._server = server
        self._transport = server.transport
        self._mailbox = server.mailbox
        self._signalled: str | None = None  # the name of a signal that any rank has reported
        self._replies_awaited = 0  # to orders for single ranks
        self._traffic_of_all = [0, 0]  # messages and bytes

    @property
    def serial_seconds(self) -> float:
        """Rank 0's processor time so far outside its worker's methods: the set-up, the driver, and its messages."""
        return self.clock.own() - self._server.working_seconds

    @property
    def traffic(self) -> dict[str, list[int]]:
        """The numbers of messages and of bytes sent: by rank 0 so far, and by all up to the last order for all."""
        return {
            "rank_0": [self._transport.messages_sent, self._transport.bytes_sent],
            "all": list(self._traffic_of_all),
        }

    def reduce(
        self,
        combine: Callable[[list[Value]], Value],
        method: Callable[Concatenate[Worker, Arguments], Value],
        *args: Arguments.args,
        **_: Arguments.kwargs,
    ) -> Value:
        """Call `method` once on every rank, and return the combination of the values.

        `combine` makes one value from the values of consecutive ranks, given in their order. It is applied to its own
        results too, so it must be associative.
        """
        self._collect_replies()
        self._check_journal()
        order = Order(method, args, combine)
        self._transport.broadcast(order)
        reply = self._server.execute_together(order)
        self._signalled = reply.signalled
        self._traffic_of_all = [reply.messages_sent, reply.bytes_sent]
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
        """Call `method` once on every rank, and return the values in order of rank."""
        return self.reduce(joined, _in_a_list, method, *args)

    def own(self, method: Callable[[Worker], Value]) -> Value:
        """Call `method` on rank 0's worker alone. Its value is not pickled."""
        value: Value = self._server.execute(Order(method, ())).unwrap()
        return value

    def at(self, ranks: Sequence[int], method: Callable[[Worker, Task], Value], tasks: Sequence[Task]) -> list[Value]:
        """Call `method` for each task on the rank given for it, and return the values in the order of the tasks."""
        self._collect_replies()
        self._check_journal()
        tasks_by_rank = defaultdict(list)
        for rank, task in zip(ranks, tasks, strict=True):
            tasks_by_rank[rank].append(task)
        for rank in tasks_by_rank.keys() - {0}:
            self._send(rank, Order(_for_each, (method, tasks_by_rank[rank])))
        replies = {0: self._server.execute(Order(_for_each, (method, tasks_by_rank[0])))}
        replies.update(self._collect_replies())
        values_by_rank = {rank: iter(replies[rank].unwrap()) for rank in sorted(replies)}
        return [next(values_by_rank[rank]) for rank in ranks]

    def map(self, method: Callable[[Worker, Task], Value], tasks: Iterable[Task]) -> Iterator[Value]:
        """Call `method` for each task on whichever rank is free, and yield the values in the order of the tasks."""
        self._collect_replies()
        undealt = iter(tasks)
        # Tasks are numbered from 0 as they are dealt.
        dealt_count = 0
        own_count = 0  # the tasks that rank 0 took itself
        due = 0  # the task whose value is yielded next
        queued = defaultdict[int, deque[int]](deque)  # the tasks that each other rank holds, oldest first
        free_places = deque(list(range(1, self.size)) * _DEALING.tasks_queued)  # a rank for each place in its queue
        finished: dict[int, Reply] = {}

        def deal() -> Order | None:
            """Return the order for the next task, unless there is none or it would run too far ahead."""
            nonlocal dealt_count
            if dealt_count >= due + _DEALING.lead_per_rank * self.size:
                return None
            try:
                task = next(undealt)
            except StopIteration:
                return None
            dealt_count += 1
            return Order(method, (task,))

        while True:
            self._check_journal()
            own_number = dealt_count
            own_order = deal() if self._may_take_a_task(own_count, dealt_count) else None
            while free_places:
                number = dealt_count
                order = deal()
                if order is None:
                    break
                rank = free_places.popleft()
                self._send(rank, order)
                queued[rank].append(number)

            if own_order is not None:
                finished[own_number] = self._server.execute(own_order)
                own_count += 1
            elif due == dealt_count:
                return

            must_wait = own_order is None and due not in finished
            while must_wait or self._mailbox.has_direct():
                rank, reply = self._receive()
                finished[queued[rank].popleft()] = reply
                free_places.append(rank)
                must_wait = False

            while due in finished:
                reply = finished.pop(due)
                due += 1
                yield reply.unwrap()

    def _may_take_a_task(self, own_count: int, dealt_count: int) -> bool:
        """Return whether rank 0 may do a task itself, when it has done `own_count` of those dealt so far.

        `dealt_count` counts the tasks that `map` has dealt to all ranks, rank 0 included.
        """
        if self.size > _DEALING.most_ranks_to_share:
            return False
        if self._transport.crowded:  # it would take far more than its share, while the others nap
            return own_count * self.size <= dealt_count
        return True

    def resumable(
        self, state: Sequence[Floats], request: Sequence[Any], items: Iterable[Task], added: Sequence[Floats] = ()
    ) -> Iterator[Task]:
        """Yield the items of a loop, less those that a checkpoint has done. All sampling comes this way or by `fold`.

        Args:
            state: Arrays that hold the loop's whole effect. The loop must change them in place, and only after an
                item's last call to the pool. On resuming they are filled from the checkpoint.
            request: Arrays that tell this loop from another: whatever its items follow from.
            items: All the items, from the first.
            added: More state, which the checkpoints of earlier releases lack. Those leave it as it is.
        """
        remaining, journal = self._begin_loop(state, request, items, added)
        for item in remaining:
            yield item
            if journal is not None:
                journal.advance()
        if journal is not None:
            journal.end()

    def fold(
        self,
        state: Sequence[Floats],
        request: Sequence[Any],
        method: Callable[[Worker, Task], Value],
        tasks: Iterable[Task],
        merge: Callable[[Task, Value], None],
    ) -> None:
        """Run a resumable `map`, and call `merge(task, value)` in the order of the tasks.

        `state` and `request` are as for `resumable`. Only `merge` may change the state.
        """
        remaining, journal = self._begin_loop(state, request, tasks)
        to_merge, to_run = tee(remaining)
        for value, task in zip(self.map(method, to_run), to_merge, strict=True):
            merge(task, value)
            if journal is not None:
                journal.advance()
        if journal is not None:
            journal.end()

    def _begin_loop(
        self, state: Sequence[Floats], request: Sequence[Any], items: Iterable[Task], added: Sequence[Floats] = ()
    ) -> tuple[Iterable[Task], Journal | None]:
        """Return the items that remain to be done, and the journal to record them in, if they are to be recorded."""
        if self.journal is None:
            return items, None
        if not self.journal.begin(state, request, added):
            return (), None
        return islice(items, self.journal.done, None), self.journal

    def lead(self, driver: Callable[["WorkerPool[Worker]"], Any]) -> Reply:
        """Run the driver, and return its value or error as a reply. Broadcasting that reply releases the others."""
        try:
            outcome = Reply(driver(self))
        except (Exception, SystemExit) as error:
            outcome = Reply(error=portable(error, self._transport))
        self._collect_replies()
        self._transport.broadcast(outcome)
        return outcome

    def _check_journal(self) -> None:
        if self.journal is not None:
            self.journal.check(self._signalled)

    def _send(self, rank: int, order: Order) -> None:
        self._mailbox.send_direct(rank, order)
        self._replies_awaited += 1

    def _receive(self) -> tuple[int, Reply]:
        """Wait for the next reply to an order for a single rank, and return that rank and the reply."""
        rank, reply = self._mailbox.receive_direct()
        self._replies_awaited -= 1
        self._signalled = self._signalled or reply.signalled
        return rank, reply

    def _collect_replies(self) -> dict[int, Reply]:
        """Wait for every reply that is due, those of an abandoned `map` included. Return each rank's last."""
        return dict(self._receive() for _ in range(self._replies_awaited))
