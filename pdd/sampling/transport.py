"""Messages between ranks. Waiting sleeps: MPI's own calls spin, and starve the busy ranks of a full machine."""

import functools
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])

# Until then it only yields its core. Most replies come this soon, and a rank that wakes late puts the next to sleep.
_EAGER_SECONDS = 4e-3
_LONGEST_NAP = 1e-3
_losses: list[int] = []  # the ranks that there were before each


class RankLost(BaseException):
    """Another rank has died, and the MPI library lets the rest live. No driver or worker should catch this."""


def _surviving(method: Method) -> Method:
    """Tell the death of a rank, as Open MPI's fault tolerance (ULFM) reports it, from other errors."""

    @functools.wraps(method)
    def guarded(*arguments: Any) -> Any:
        try:
            return method(*arguments)
        except RuntimeError as error:
            from mpi4py import MPI

            losses = (MPI.ERR_PROC_FAILED, MPI.ERR_PROC_FAILED_PENDING, MPI.ERR_REVOKED)
            if isinstance(error, MPI.Exception) and error.Get_error_class() in losses:
                raise RankLost from error
            raise

    return cast(Method, guarded)


class Tag(IntEnum):
    ORDER = 1
    REPLY = 2
    MAIL = 3


def _count(totals: dict[str, list[int]], tag: Tag, data: bytes | bytearray) -> None:
    totals[tag.name.lower()][0] += 1
    totals[tag.name.lower()][1] += len(data)


class Transport:
    """A private copy of a communicator, so that our messages cannot meet the user's. Takes None for one process."""

    def __init__(self, comm: Any) -> None:
        self._comm = None if comm is None else comm.Dup()
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        # Messages and bytes, by tag.
        self.sent, self.received = ({tag.name.lower(): [0, 0] for tag in Tag} for _ in range(2))
        self.idle = 0.0  # seconds
        self._broken: list[object] = []
        self._sending: list[tuple[Any, bytes]] = []

    @_surviving
    def send(self, rank: int, tag: Tag, message: object) -> None:
        """Returns at once; `flush` waits."""
        assert self._comm is not None
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self._sending.append((self._comm.Isend(data, rank, tag), data))
        _count(self.sent, tag, data)

    @_surviving
    def poll(self, tag: Tag, rank: int | None = None) -> tuple[int, Any] | None:
        """The sender and the message, if one has come."""
        if self._comm is None:
            return None
        from mpi4py import MPI

        status = MPI.Status()
        message = self._comm.Improbe(MPI.ANY_SOURCE if rank is None else rank, tag, status)
        if message is None:
            return None
        data = bytearray(status.Get_count())
        request = message.Irecv(data)
        next(None for _ in self._polls() if request.Test())
        _count(self.received, tag, data)
        return status.source, pickle.loads(data)

    def receive(self, tag: Tag, rank: int | None = None) -> tuple[int, Any]:
        self._forget_sent()
        return next(found for _ in self._polls() if (found := self.poll(tag, rank)))

    def _polls(self) -> Iterator[None]:
        start = time.perf_counter()
        while True:
            yield
            now = time.perf_counter()
            if now - start < _EAGER_SECONDS:
                os.sched_yield()
            else:
                time.sleep(min((now - start) / 50, _LONGEST_NAP))
            self.idle += time.perf_counter() - now

    def flush(self) -> None:
        next(None for _ in self._polls() if self._forget_sent())

    @_surviving
    def _forget_sent(self) -> bool:
        self._sending = [each for each in self._sending if not each[0].Test()]
        return not self._sending

    def shrink(self) -> bool:
        """Go on with the survivors, renumbered. Returns whether rank 0 is among them."""
        assert self._comm is not None
        _losses.append(self.size)
        self._comm.Revoke()
        broken, self._comm, self._sending = (self._comm, self._sending), self._comm.Shrink(), []
        self._broken.append(broken)  # MPI may still read the buffers of its sends
        leader_lives = bool(self._comm.bcast(self.rank == 0))
        self.rank, self.size = self._comm.rank, self._comm.size
        return leader_lives

    def close(self) -> None:
        if self._comm is not None:
            self.flush()
            self._comm.Free()

    def abort(self, status: int) -> None:
        """End every rank at once."""
        if self._comm is not None:
            self._comm.Abort(status)


def leave_if_broken(status: int) -> None:
    """Call as the process ends. After a loss, Open MPI's MPI_Finalize can wait for the dead rank for ever."""
    if _losses:
        for stream in filter(None, (sys.__stdout__, sys.__stderr__)):
            stream.flush()
        os._exit(status)
