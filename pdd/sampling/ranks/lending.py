"""Data that stay on their rank after a job, and that any rank may ask for at any time, on its own.

Each rank runs a *service* for each such *loan*: a thread that answers the other ranks' questions, and passes on those
of its own rank. The services of a loan end together, once every rank has dropped it.
"""

import atexit
import os
import queue
import sys
import threading
import time
import weakref
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from pdd.sampling.ranks.transport import Transport, any_rank_lost


@dataclass(frozen=True)
class _Naps:
    """How long a service sleeps between two looks for messages, in seconds. The values were chosen by trial."""

    share_of_idle_time: float = 1 / 50  # the longer nothing has happened, the less a late answer matters
    shortest: float = 2e-4  # just after a message, when more are likely
    longest: float = 2e-2


_NAPS = _Naps()
_MOST_LOANS = 32  # at a time; each takes a thread and a communicator, and MPI has only so many of those
_services: set["_Service"] = set()


def can_lend() -> bool:
    """Return whether another `Loan` can be made."""
    from mpi4py import MPI

    if MPI.Query_thread() != MPI.THREAD_MULTIPLE:
        return False
    if "mpi4py.run" in sys.modules:  # that runner must be free to end all ranks at once when one exits with an error
        return False
    return not any_rank_lost() and len(_services) < _MOST_LOANS


class Loan:
    """Lets any rank have `answer(question)` called on any other. Make it on every rank of `comm` together."""

    def __init__(self, comm: Any, answer: Callable[[Any], Any]) -> None:
        self._service = _Service(Transport(comm), answer)
        self._process = os.getpid()  # a forked child has no service thread
        _end_services_before_mpi()
        _services.add(self._service)
        self._service.start()
        weakref.finalize(self, self._service.released.set)

    def ask(self, questions: dict[int, Any]) -> list[Any]:
        """Put a question to each of some ranks, and return their answers in the same order."""
        if self._service.released.is_set() or os.getpid() != self._process:
            raise RuntimeError("this result is spread over ranks that are out of reach; save it first, and load that")
        requests = [_Request(rank, question, queue.SimpleQueue()) for rank, question in questions.items()]
        for request in requests:
            self._service.requests.put(request)
        return [request.answer.get() for request in requests]


class _Request(NamedTuple):
    """A `question` of this rank's for a `rank`. The asking thread waits at the queue `answer`."""

    rank: int
    question: Any
    answer: queue.SimpleQueue[Any]


class _Letter(NamedTuple):
    """What one service sends to another: a question, or the answer to the oldest question still open."""

    is_question: bool
    content: Any


class _Service(threading.Thread):
    """The thread that serves one loan on one rank. No other thread calls MPI on its transport.

    Attributes:
        requests: This rank's questions, to be passed on.
        released: Set once this rank has dropped the loan.
    """

    def __init__(self, transport: Transport, answer: Callable[[Any], Any]) -> None:
        super().__init__(daemon=True)
        self._transport = transport
        self._answer = answer
        self._open_requests = defaultdict[int, deque[_Request]](deque)  # by the rank that was asked
        # Not a SimpleQueue: in Python 3.11 its `get` can wait for ever, if the time is up just as it begins to wait.
        self.requests: queue.Queue[_Request] = queue.Queue()
        self.released = threading.Event()

    def run(self) -> None:
        """Answer and pass on questions until every rank has released the loan, and then close the transport."""
        all_have_released: Callable[[], bool] | None = None
        last_active = time.monotonic()
        while all_have_released is None or not all_have_released():
            if all_have_released is None and self.released.is_set():
                all_have_released = self._transport.barrier()
            while message := self._transport.poll():
                last_active = time.monotonic()
                self._take_letter(message.source, message.value)
            nap = _NAPS.share_of_idle_time * (time.monotonic() - last_active)
            try:
                request = self.requests.get(timeout=min(max(nap, _NAPS.shortest), _NAPS.longest))
            except queue.Empty:
                continue
            last_active = time.monotonic()
            self._pass_on(request)
        self._transport.close()
        _services.discard(self)

    def _take_letter(self, sender: int, letter: _Letter) -> None:
        """Answer another rank's question, or hand its answer to the thread that waits for it."""
        if letter.is_question:
            self._transport.send(sender, _Letter(is_question=False, content=self._answer(letter.content)))
        else:
            self._open_requests[sender].popleft().answer.put(letter.content)

    def _pass_on(self, request: _Request) -> None:
        """Send a question of this rank's to the rank that it is for, or answer it here if that is this one."""
        if request.rank == self._transport.rank:
            request.answer.put(self._answer(request.question))
        else:
            self._open_requests[request.rank].append(request)
            self._transport.send(request.rank, _Letter(is_question=True, content=request.question))


def _end_all(*_: object) -> None:
    """Release all of this rank's loans, and go on serving until the other ranks have released them too."""
    for service in list(_services):
        service.released.set()
    for service in list(_services):
        service.join()


@cache
def _end_services_before_mpi() -> None:
    """Arrange, once, that the services end before MPI does.

    MPI_Finalize first deletes the attributes of COMM_SELF, so one of those ends them if the user calls it. If the user
    leaves that to mpi4py, the attribute is deleted at exit, while Python can still run threads.
    """
    from mpi4py import MPI

    key = MPI.Comm.Create_keyval(delete_fn=_end_all)
    MPI.COMM_SELF.Set_attr(key, True)

    @atexit.register
    def end() -> None:
        if not MPI.Is_finalized():
            MPI.COMM_SELF.Delete_attr(key)
