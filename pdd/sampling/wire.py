"""Messages between ranks. Waiting sleeps: MPI's own calls spin, and starve the busy ranks of a full machine."""

import os
import pickle
import time
from collections.abc import Iterator
from enum import IntEnum
from typing import Any

_EAGER_SECONDS = 300e-6  # most replies come this soon, and a sleep would only delay them
_LONGEST_NAP = 2e-3


class Tag(IntEnum):
    ORDER = 1
    REPLY = 2
    MAIL = 3


def _polls() -> Iterator[None]:
    start = time.perf_counter()
    while True:
        yield
        waited = time.perf_counter() - start
        if waited < _EAGER_SECONDS:
            os.sched_yield()
        else:
            time.sleep(min(waited / 20, _LONGEST_NAP))


class Wire:
    """A private copy of a communicator, so that our messages cannot meet the user's. Takes None for one process."""

    def __init__(self, comm: Any) -> None:
        self._comm = None if comm is None else comm.Dup()
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.messages = self.bytes = 0  # sent from this rank
        self._sending: list[tuple[Any, bytes]] = []

    def send(self, rank: int, tag: Tag, message: object) -> None:
        """Returns at once; `flush` waits."""
        assert self._comm is not None
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self._sending.append((self._comm.Isend(data, rank, tag), data))
        self.messages += 1
        self.bytes += len(data)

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
        next(None for _ in _polls() if request.Test())
        return status.source, pickle.loads(data)

    def receive(self, tag: Tag, rank: int | None = None) -> tuple[int, Any]:
        self._forget_sent()
        return next(found for _ in _polls() if (found := self.poll(tag, rank)))

    def flush(self) -> None:
        next(None for _ in _polls() if self._forget_sent())

    def _forget_sent(self) -> bool:
        self._sending = [each for each in self._sending if not each[0].Test()]
        return not self._sending

    def close(self) -> None:
        if self._comm is not None:
            self.flush()
            self._comm.Free()

    def abort(self, status: int) -> None:
        """End every rank at once."""
        if self._comm is not None:
            self._comm.Abort(status)
