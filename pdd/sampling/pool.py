"""Rank 0 runs a driver, as plain serial code, and has every rank's worker, its own included, do the work.

Workers never communicate themselves: they return replies and leave mail, and this module moves both. So an exception
in a worker cannot leave another rank waiting. It travels to rank 0 as a reply, and from there to all.
"""

import pickle
import time
import traceback
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, tee
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from pdd.sampling import signals
from pdd.sampling.journal import Journal
from pdd.sampling.transport import Tag, Transport
from solvers.arrays import Floats

Worker = TypeVar("Worker")
Task = TypeVar("Task")
Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")

_NOT_MADE = object()
_QUEUED = 3  # tasks at each other rank, so that none runs dry while rank 0 is in a task of its own
_LEAD = 16  # times the ranks: how far results may run ahead of the one that is due, which bounds memory


class Mailbox:
    """Mail from worker to worker. What one order sends is in the recipient's `received` when the next order starts."""

    def __init__(self, rank: int, size: int) -> None:
        self.rank, self.size = rank, size
        self.received: dict[Hashable, Any] = {}
        self.outgoing: defaultdict[int, dict[Hashable, Any]] = defaultdict(dict)

    def send(self, rank: int, key: Hashable, value: object) -> None:
        self.outgoing[rank][key] = value


@dataclass(frozen=True)
class _Order:
    """Take the mail of `senders`, unless that is None, then call `method` on the worker with each of `calls`."""

    method: Callable[..., Any]
    calls: list[tuple[Any, ...]]
    senders: list[int] | None = None


@dataclass(frozen=True)
class Reply:
    value: Any = None
    error: BaseException | None = None
    recipients: tuple[int, ...] = ()
    signalled: str | None = None
    mailed: tuple[int, ...] = (0, 0)

    def unwrap(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


def _portable(error: BaseException, transport: Transport) -> BaseException:
    """The error with its traceback as a note, in a form that survives the trip to another rank."""
    if transport.size == 1:
        return error
    if not any(note.startswith("On rank") for note in getattr(error, "__notes__", ())):
        error.add_note(f"On rank {transport.rank}:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError("".join(traceback.format_exception_only(error)))
    return error


class RankServer:
    """One rank's worker and its mail."""

    def __init__(self, transport: Transport, make_worker: Callable[[Mailbox], Any]) -> None:
        self.transport, self.mailbox, self._make_worker = (
            transport,
            Mailbox(transport.rank, transport.size),
            make_worker,
        )
        self._worker: Any = _NOT_MADE
        self.working = 0.0  # seconds

    def execute(self, order: _Order) -> Reply:
        if order.senders is not None:
            self._deliver(order.senders)
        try:
            if self._worker is _NOT_MADE:
                self._worker = self._make_worker(self.mailbox)
            begun = time.perf_counter()
            values = [order.method(self._worker, *arguments) for arguments in order.calls]
            self.working += time.perf_counter() - begun
        except (Exception, SystemExit) as error:
            self.mailbox.outgoing.clear()
            return Reply(error=_portable(error, self.transport))
        return Reply(
            values,
            recipients=tuple(self.mailbox.outgoing),
            signalled=signals.received(),
            mailed=tuple(self.transport.sent["mail"]),
        )

    def _deliver(self, senders: list[int]) -> None:
        self.mailbox.received.update(self.mailbox.outgoing.pop(self.transport.rank, {}))
        while self.mailbox.outgoing:
            rank, mail = self.mailbox.outgoing.popitem()
            self.transport.send(rank, Tag.MAIL, mail)
        for rank in senders:
            self.mailbox.received.update(self.transport.receive(Tag.MAIL, rank)[1])
        self.transport.flush()

    def serve(self) -> Reply:
        while isinstance(order := self.transport.receive(Tag.ORDER, 0)[1], _Order):
            self.transport.send(0, Tag.REPLY, self.execute(order))
        return order


class WorkerPool(Generic[Worker]):
    """The driver's handle on the workers. Methods are passed unbound, as `Worker.method`."""

    def __init__(self, server: RankServer, journal: Journal | None) -> None:
        self._journal = journal
        self._signalled: str | None = None
        self._server, self._transport = server, server.transport
        self.size = self._transport.size
        self._recipients: list[tuple[int, ...]] = []  # of each rank's waiting mail
        self._awaited = 0
        self._mailed = [0, 0]

    @property
    def shared_seconds(self) -> float:
        """Rank 0's time so far in its worker, or waiting for the others. In the rest of its time, they wait for it."""
        return self._server.working + self._transport.idle

    @property
    def traffic(self) -> dict[str, list[int]]:
        """Messages and bytes so far: from rank 0, to it, and between workers."""
        return {
            "orders": list(self._transport.sent["order"]),
            "replies": list(self._transport.received["reply"]),
            "mail": self._mailed,
        }

    def each(
        self, method: Callable[Concatenate[Worker, Arguments], Value], *args: Arguments.args, **_: Arguments.kwargs
    ) -> list[Value]:
        """Call `method` once on every rank. The results are in order of rank."""
        return [values[0] for values in self._everywhere(method, [[args]] * self.size)]

    def own(self, method: Callable[[Worker], Value]) -> Value:
        """Call `method` on rank 0's worker alone. Its value need not be fit to travel."""
        value: Value = self._server.execute(_Order(method, [()])).unwrap()[0]
        return value

    def at(self, ranks: Sequence[int], method: Callable[[Worker, Task], Value], tasks: Sequence[Task]) -> list[Value]:
        """Run each task on the rank given for it. The results are in the order of the tasks."""
        calls: list[list[tuple[Any, ...]]] = [[] for _ in range(self.size)]
        for rank, task in zip(ranks, tasks, strict=True):
            calls[rank].append((task,))
        results = [iter(values) for values in self._everywhere(method, calls)]
        return [next(results[rank]) for rank in ranks]

    def map(self, method: Callable[[Worker, Task], Value], tasks: Iterable[Task]) -> Iterator[Value]:
        """Run each task on whichever rank is free. The results come in the order of the tasks. Tasks leave no mail."""
        if any(self._recipients):
            self._everywhere(method, [[]] * self.size)
        self._drain()
        waiting = iter(tasks)
        queues: dict[int, deque[int]] = {rank: deque() for rank in range(1, self.size)}
        done: dict[int, Reply] = {}
        given = due = 0

        def take() -> _Order | None:
            nonlocal given
            for task in waiting if given < due + _LEAD * self.size else ():
                given += 1
                return _Order(method, [(task,)])
            return None

        while True:
            self._check()
            own, number = take(), given - 1
            for rank in (rank for depth in range(_QUEUED) for rank in queues if len(queues[rank]) == depth):
                if order := take():
                    self._send(rank, order)
                    queues[rank].append(given - 1)
            if own:
                done[number] = self._server.execute(own)
            elif due == given:
                return
            reply = self._transport.poll(Tag.REPLY) if due in done or own else self._transport.receive(Tag.REPLY)
            while reply:
                self._awaited -= 1
                done[queues[reply[0]].popleft()], self._signalled = reply[1], self._signalled or reply[1].signalled
                reply = self._transport.poll(Tag.REPLY)
            while due in done:
                due += 1
                yield done.pop(due - 1).unwrap()[0]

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

    def recall(self, key: str) -> bytes | None:
        """The state that a checkpoint holds under this key, for a driver that stores its own with `remember`."""
        return self._journal.recall(key) if self._journal else None

    def remember(self, key: str, done: int, state: Callable[[], bytes]) -> None:
        """Replace that state, after `done` stages of the job. It is made only if there are checkpoints."""
        if self._journal:
            self._journal.remember(key, done, state())

    def _left(
        self, state: Sequence[Floats], request: Sequence[Any], items: Iterable[Task], added: Sequence[Floats] = ()
    ) -> Iterable[Task]:
        if self._journal is None:
            return items
        self._recording = self._journal.begin(state, request, added)
        return islice(items, self._journal.done, None) if self._recording else ()

    def _advance(self) -> None:
        if self._journal:
            self._journal.advance()

    def _end(self) -> None:
        if self._journal and self._recording:
            self._journal.end()

    def _check(self) -> None:
        if self._journal:
            self._journal.check(self._signalled)

    def _send(self, rank: int, order: _Order) -> None:
        self._transport.send(rank, Tag.ORDER, order)
        self._awaited += 1

    def _everywhere(self, method: Callable[..., Any], calls: list[list[tuple[Any, ...]]]) -> list[list[Any]]:
        self._drain()
        self._check()
        senders: list[list[int]] = [[] for _ in range(self.size)]
        for sender, recipients in enumerate(self._recipients):
            for rank in set(recipients) - {sender}:
                senders[rank].append(sender)
        for rank in range(1, self.size):
            self._send(rank, _Order(method, calls[rank], senders[rank]))
        outcomes = {0: self._server.execute(_Order(method, calls[0], senders[0])), **self._drain()}
        self._signalled = next(filter(None, (each.signalled for each in outcomes.values())), None)
        self._mailed = [sum(each.mailed[k] for each in outcomes.values()) for k in (0, 1)]
        self._recipients = [outcomes[rank].recipients for rank in range(self.size)]
        return [outcomes[rank].unwrap() for rank in range(self.size)]

    def _drain(self) -> dict[int, Reply]:
        """Wait for every reply that is due, those of an abandoned `map` included."""
        awaited, self._awaited = self._awaited, 0
        return dict(self._transport.receive(Tag.REPLY) for _ in range(awaited))

    def lead(self, driver: Callable[["WorkerPool[Worker]"], Any]) -> Reply:
        try:
            outcome = Reply(driver(self))
        except (Exception, SystemExit) as error:
            outcome = Reply(error=_portable(error, self._transport))
        self._drain()
        for rank in range(1, self.size):
            self._transport.send(rank, Tag.ORDER, outcome)
        return outcome
