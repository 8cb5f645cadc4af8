"""Data that stay on their rank after a job, and that any rank may ask for at any time, on its own."""

import atexit
import os
import queue
import sys
import threading
import time
import weakref
from collections import defaultdict, deque
from collections.abc import Callable
from functools import cache
from typing import Any

from pdd.sampling.ranks.transport import Transport, any_rank_lost

_MOST_AT_ONCE = 32  # each has a thread and a communicator
_NAPS = 2e-4, 2e-2  # seconds: just after a message, and at most
_services: set["_Service"] = set()


def can_lend() -> bool:
    """Not under mpi4py's runner, which must be free to end all ranks at once when one exits with an error."""
    from mpi4py import MPI

    usable = MPI.Query_thread() == MPI.THREAD_MULTIPLE and "mpi4py.run" not in sys.modules
    return usable and not any_rank_lost() and len(_services) < _MOST_AT_ONCE


class Loan:
    """Make it on every rank together. A thread gives the others `answer(question)`, until all have dropped theirs."""

    def __init__(self, comm: Any, answer: Callable[[Any], Any]) -> None:
        self._service, self._process = _Service(Transport(comm), answer), os.getpid()
        _end_before_mpi()
        _services.add(self._service)
        self._service.start()
        weakref.finalize(self, self._service.released.set)

    def ask(self, questions: dict[int, Any]) -> list[Any]:
        """The answers of these ranks."""
        if self._service.released.is_set() or os.getpid() != self._process:
            raise RuntimeError("this result is spread over ranks that are out of reach; save it first, and load that")
        replies = [queue.SimpleQueue[Any]() for _ in questions]
        for (rank, question), reply in zip(questions.items(), replies, strict=True):
            self._service.questions.put((rank, question, reply))
        return [each.get() for each in replies]


class _Service(threading.Thread):
    """It alone calls MPI on its transport."""

    def __init__(self, transport: Transport, answer: Callable[[Any], Any]) -> None:
        super().__init__(daemon=True)
        self._transport, self._answer = transport, answer
        # Not a SimpleQueue: in Python 3.11 its `get` can wait for ever, if the time is up just as it begins to wait.
        self.questions: queue.Queue[tuple[int, Any, queue.SimpleQueue[Any]]] = queue.Queue()
        self.released = threading.Event()

    def run(self) -> None:
        transport, waiting = self._transport, defaultdict[int, deque[queue.SimpleQueue[Any]]](deque)
        all_released, active = None, time.monotonic()
        while not (all_released and all_released()):
            if self.released.is_set() and not all_released:
                all_released = transport.barrier()
            while message := transport.poll():
                (asks, value), active = message.value, time.monotonic()
                if asks:
                    transport.send(message.source, (False, self._answer(value)))
                else:
                    waiting[message.source].popleft().put(value)
            try:
                nap = min(max((time.monotonic() - active) / 50, _NAPS[0]), _NAPS[1])
                (rank, question, reply), active = self.questions.get(timeout=nap), time.monotonic()
            except queue.Empty:
                continue
            if rank == transport.rank:
                reply.put(self._answer(question))
            else:
                waiting[rank].append(reply)
                transport.send(rank, (True, question))
        transport.close()
        _services.discard(self)


def _end_all(*_: object) -> None:
    for each in list(_services):
        each.released.set()
    for each in list(_services):
        each.join()


@cache
def _end_before_mpi() -> None:
    """Whether the user calls MPI_Finalize, which first deletes COMM_SELF's attributes, or leaves that to mpi4py."""
    from mpi4py import MPI

    MPI.COMM_SELF.Set_attr(key := MPI.Comm.Create_keyval(delete_fn=_end_all), True)

    @atexit.register
    def end() -> None:
        if not MPI.Is_finalized():
            MPI.COMM_SELF.Delete_attr(key)
