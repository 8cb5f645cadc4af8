"""Rank 0 runs a driver, as plain serial code, and has every rank's worker, its own included, do the work.

Workers never communicate themselves: they return replies and leave mail, and this module moves both. So an exception
in a worker cannot leave another rank waiting. It travels to rank 0 as a reply, and from there to all.
"""

import gc
import pickle
import sys
import time
import traceback
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import tee
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from threadpoolctl import threadpool_limits

from pdd.sampling.wire import Tag, Wire
from pdd.sampling.world import world
from solvers.arrays import Floats

Worker = TypeVar("Worker")
Task = TypeVar("Task")
Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")

_NOT_HIRED = object()
_QUEUED = 3  # tasks at each other rank, so that none runs dry while rank 0 is in a task of its own
_LEAD = 16  # times the ranks: how far results may run ahead of the one that is due, which bounds memory


class Post:
    """Mail from worker to worker. What one order sends is in the recipient's `box` when the next order starts."""

    def __init__(self, rank: int, size: int) -> None:
        self.rank, self.size = rank, size
        self.box: dict[Hashable, Any] = {}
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
class _Outcome:
    value: Any = None
    error: BaseException | None = None
    recipients: tuple[int, ...] = ()
    mailed: tuple[int, ...] = (0, 0)

    def unwrap(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


def _portable(error: BaseException, wire: Wire) -> BaseException:
    """The error with its traceback as a note, in a form that survives the trip to another rank."""
    if wire.size == 1:
        return error
    if not any(note.startswith("On rank") for note in getattr(error, "__notes__", ())):
        error.add_note(f"On rank {wire.rank}:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError("".join(traceback.format_exception_only(error)))
    return error


class _Member:
    """One rank's worker and its mail."""

    def __init__(self, wire: Wire, hire: Callable[[Post], Any]) -> None:
        self.wire, self.post, self._hire = wire, Post(wire.rank, wire.size), hire
        self._worker: Any = _NOT_HIRED
        self.working = 0.0  # seconds

    def obey(self, order: _Order) -> _Outcome:
        if order.senders is not None:
            self._deliver(order.senders)
        try:
            if self._worker is _NOT_HIRED:
                self._worker = self._hire(self.post)
            begun = time.perf_counter()
            values = [order.method(self._worker, *arguments) for arguments in order.calls]
            self.working += time.perf_counter() - begun
        except (Exception, SystemExit) as error:
            self.post.outgoing.clear()
            return _Outcome(error=_portable(error, self.wire))
        return _Outcome(values, recipients=tuple(self.post.outgoing), mailed=tuple(self.wire.sent["mail"]))

    def _deliver(self, senders: list[int]) -> None:
        self.post.box.update(self.post.outgoing.pop(self.wire.rank, {}))
        while self.post.outgoing:
            rank, mail = self.post.outgoing.popitem()
            self.wire.send(rank, Tag.MAIL, mail)
        for rank in senders:
            self.post.box.update(self.wire.receive(Tag.MAIL, rank)[1])
        self.wire.flush()

    def serve(self) -> _Outcome:
        while isinstance(order := self.wire.receive(Tag.ORDER, 0)[1], _Order):
            self.wire.send(0, Tag.REPLY, self.obey(order))
        return order


class Team(Generic[Worker]):
    """The driver's handle on the workers. Methods are passed unbound, as `Worker.method`."""

    def __init__(self, member: _Member) -> None:
        self._member, self._wire = member, member.wire
        self.size = self._wire.size
        self._recipients: list[tuple[int, ...]] = []  # of each rank's waiting mail
        self._awaited = 0
        self._mailed = [0, 0]

    @property
    def shared_seconds(self) -> float:
        """Rank 0's time so far in its worker, or waiting for the others. In the rest of its time, they wait for it."""
        return self._member.working + self._wire.idle

    @property
    def traffic(self) -> dict[str, list[int]]:
        """Messages and bytes so far: from rank 0, to it, and between workers."""
        return {
            "orders": list(self._wire.sent["order"]),
            "replies": list(self._wire.received["reply"]),
            "mail": self._mailed,
        }

    def each(
        self, method: Callable[Concatenate[Worker, Arguments], Value], *args: Arguments.args, **_: Arguments.kwargs
    ) -> list[Value]:
        """Call `method` once on every rank. The results are in order of rank."""
        return [values[0] for values in self._everywhere(method, [[args]] * self.size)]

    def own(self, method: Callable[[Worker], Value]) -> Value:
        """Call `method` on rank 0's worker alone. Its value need not be fit to travel."""
        value: Value = self._member.obey(_Order(method, [()])).unwrap()[0]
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
        done: dict[int, _Outcome] = {}
        given = due = 0

        def take() -> _Order | None:
            nonlocal given
            for task in waiting if given < due + _LEAD * self.size else ():
                given += 1
                return _Order(method, [(task,)])
            return None

        while True:
            own, number = take(), given - 1
            for rank in (rank for depth in range(_QUEUED) for rank in queues if len(queues[rank]) == depth):
                if order := take():
                    self._send(rank, order)
                    queues[rank].append(given - 1)
            if own:
                done[number] = self._member.obey(own)
            elif due == given:
                return
            reply = self._wire.poll(Tag.REPLY) if due in done or own else self._wire.receive(Tag.REPLY)
            while reply:
                self._awaited -= 1
                done[queues[reply[0]].popleft()] = reply[1]
                reply = self._wire.poll(Tag.REPLY)
            while due in done:
                due += 1
                yield done.pop(due - 1).unwrap()[0]

    def resumable(self, state: Sequence[Floats], items: Iterable[Task]) -> Iterator[Task]:
        """The items of a loop whose whole effect is on the arrays of `state`, in place."""
        yield from items

    def fold(
        self,
        state: Sequence[Floats],
        method: Callable[[Worker, Task], Value],
        tasks: Iterable[Task],
        merge: Callable[[Task, Value], None],
        ranks: Sequence[int] | None = None,
    ) -> None:
        """Run the tasks, on `ranks` if given, and `merge` each result in their order. All sampling comes this way.

        `merge` may change the arrays of `state`, in place, and nothing else that a decision rests on.
        """
        mine, theirs = tee(tasks)
        results = self.map(method, theirs) if ranks is None else self.at(ranks, method, list(theirs))
        for value, task in zip(results, mine, strict=True):
            merge(task, value)

    def _send(self, rank: int, order: _Order) -> None:
        self._wire.send(rank, Tag.ORDER, order)
        self._awaited += 1

    def _everywhere(self, method: Callable[..., Any], calls: list[list[tuple[Any, ...]]]) -> list[list[Any]]:
        self._drain()
        senders: list[list[int]] = [[] for _ in range(self.size)]
        for sender, recipients in enumerate(self._recipients):
            for rank in set(recipients) - {sender}:
                senders[rank].append(sender)
        for rank in range(1, self.size):
            self._send(rank, _Order(method, calls[rank], senders[rank]))
        outcomes = {0: self._member.obey(_Order(method, calls[0], senders[0])), **self._drain()}
        self._mailed = [sum(each.mailed[k] for each in outcomes.values()) for k in (0, 1)]
        self._recipients = [outcomes[rank].recipients for rank in range(self.size)]
        return [outcomes[rank].unwrap() for rank in range(self.size)]

    def _drain(self) -> dict[int, _Outcome]:
        """Wait for every reply that is due, those of an abandoned `map` included."""
        awaited, self._awaited = self._awaited, 0
        return dict(self._wire.receive(Tag.REPLY) for _ in range(awaited))

    def lead(self, driver: Callable[["Team[Worker]"], Any]) -> _Outcome:
        try:
            outcome = _Outcome(driver(self))
        except (Exception, SystemExit) as error:
            outcome = _Outcome(error=_portable(error, self._wire))
        self._drain()
        for rank in range(1, self.size):
            self._wire.send(rank, Tag.ORDER, outcome)
        return outcome


@contextmanager
def _frozen_heap() -> Iterator[None]:
    """Spare the collector numba's million objects: a pause on one rank is a wait on all the others."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def launch(hire: Callable[[Post], Worker], driver: Callable[[Team[Worker]], Value], comm: Any = None) -> Value:
    """Call on every rank. All of them return the driver's value, or raise the first error of any rank."""
    wire = Wire(world(comm))
    member = _Member(wire, hire)
    try:
        # Threaded BLAS would crowd the other ranks, and its sums depend on the number of threads.
        with threadpool_limits(1), _frozen_heap():
            outcome = Team[Worker](member).lead(driver) if wire.rank == 0 else member.serve()
    except KeyboardInterrupt:
        wire.abort(130)
        raise
    except BaseException:  # the exchange of messages itself broke, so the others cannot be told
        if wire.size > 1:
            traceback.print_exc(file=sys.__stderr__)
        wire.abort(1)
        raise
    wire.close()
    value: Value = outcome.unwrap()
    return value


def on_leader(function: Callable[[], Value], comm: Any = None) -> Value:
    """Call on every rank. Rank 0 alone runs `function`; all get its value or its error."""
    return launch(lambda post: post, lambda team: function(), comm)
