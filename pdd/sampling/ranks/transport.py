"""Messages between ranks. Waiting sleeps: MPI's own calls spin, and starve the busy ranks of a full machine."""

import functools
import os
import pickle
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np

from pdd.sampling.ranks.clock import PathClock
from pdd.sampling.ranks.world import ranks_for_each_core

Method = TypeVar("Method", bound=Callable[..., Any])
Found = TypeVar("Found")

# Until then it only yields its core. Most replies come this soon, and a rank that wakes late puts the next to sleep.
_EAGER_SECONDS = 4e-3
_SHORTEST_NAP, _LONGEST_NAP = 5e-5, 1e-3  # times the ranks for each core
_HEAD, _BULK = 1, 2  # tags
_HEAD_BYTES = 4096  # of a broadcast; a longer one takes a second
_IN_PLACE = 2**16  # bytes, from which an array travels from its own memory, beside the pickle
_PIECE = 2**30  # bytes in one call of MPI, whose counts have 31 bits
_UNTESTED_SENDS = 64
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


@dataclass(slots=True)
class Message:
    """It was `sent` at this time on the sender's clock, and took `cost` seconds to receive."""

    source: int
    value: Any
    sent: float
    cost: float


@dataclass(frozen=True)
class _Bulk:
    """Says that buffers of these sizes follow: a pickle, and then the arrays that it leaves out."""

    sizes: list[int]


def _packed(value: object, longest: int) -> tuple[bytes, list[memoryview]]:
    """A first message of no more than `longest` bytes, and the buffers that follow it."""
    arrays: list[memoryview] = []

    def in_band(buffer: pickle.PickleBuffer) -> bool:
        arrays.extend([view] if (view := buffer.raw()).nbytes >= _IN_PLACE else [])
        return view.nbytes < _IN_PLACE

    data = pickle.dumps(value, 5, buffer_callback=in_band)
    if not arrays and len(data) <= longest:
        return data, []
    if len(arrays) > longest // 16:
        arrays, data = [], pickle.dumps(value, 5)
    buffers = [memoryview(data), *arrays]
    return pickle.dumps(_Bulk([each.nbytes for each in buffers])), buffers


def _pieces(buffers: list[Any]) -> list[Any]:
    return [each[start : start + _PIECE] for each in buffers for start in range(0, len(each), _PIECE)]


class Transport:
    """A private copy of a communicator, so that our messages cannot meet the user's. Takes None for one process."""

    def __init__(self, comm: Any) -> None:
        self._comm: Any = None if comm is None else comm.Dup()
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.clock, self._crowding = PathClock(), ranks_for_each_core()
        self.crowded = self._crowding > 2
        self.sent = [0, 0]  # messages and bytes
        self._broken: list[object] = []
        self._sending: list[Any] = []
        self._listening: tuple[Any, bytearray] | None = None
        if comm is not None:
            from mpi4py import MPI

            self._anyone, self._status = MPI.ANY_SOURCE, MPI.Status()

    @_surviving
    def send(self, rank: int, value: object) -> None:
        """Returns at once. Large arrays in the `value` must not change afterwards."""
        head, bulk = _packed((self.clock.now(), value), _IN_PLACE)
        # A synchronous send ends only once it is received, which is how `close` knows that no message is under way.
        self._sending.append(self._comm.Issend(head, rank, _HEAD))
        self._sending += [self._comm.Isend(each, rank, _BULK) for each in _pieces(bulk)] if bulk else ()
        self._count(head, bulk)
        if len(self._sending) % _UNTESTED_SENDS == 0:
            self._all_sent()

    def _count(self, head: bytes, bulk: list[memoryview]) -> None:
        self.sent[0] += 1
        self.sent[1] += len(head) + sum(map(len, bulk))

    @_surviving
    def poll(self) -> Message | None:
        """A message from any rank, if one has come. Call this while the clock is stopped, as in `wait`."""
        if self._comm is None:
            return None
        begun, found = time.thread_time(), self._comm.Improbe(self._anyone, _HEAD, self._status)
        if found is None:
            return None
        source, head = self._status.source, bytearray(self._status.Get_count())
        waited = self._complete(found.Irecv(head))
        return self._unpacked(source, head, lambda each: self._comm.Irecv(each, source, _BULK), begun + waited)

    def _unpacked(self, source: int, head: Any, receive: Callable[[Any], Any], begun: float) -> Message:
        found = pickle.loads(head)
        if isinstance(found, _Bulk):
            buffers = [np.empty(size, np.uint8) for size in found.sizes]
            for request in [receive(each) for each in _pieces(buffers)]:
                begun += self._complete(request)
            found = pickle.loads(buffers[0].data, buffers=buffers[1:])
        return Message(source, found[1], found[0], time.thread_time() - begun)

    def _complete(self, request: Any) -> float:
        """Returns the processor time that went into waiting."""
        if request.Test():
            return 0.0
        begun = time.thread_time()
        self.wait(request.Test)
        return time.thread_time() - begun

    @_surviving
    def broadcast(self, value: object) -> None:
        """From rank 0. The others get it from `heard`."""
        if self._comm is not None:
            head, bulk = _packed((self.clock.now(), value), _HEAD_BYTES)
            for each in (head.ljust(_HEAD_BYTES), *_pieces(bulk)):
                self._complete(self._comm.Ibcast(each))
            self._count(head, bulk)

    @_surviving
    def heard(self) -> Message | None:
        """Rank 0's next broadcast, if it has come."""
        if self._listening is None:
            self._listening = self._comm.Ibcast(head := bytearray(_HEAD_BYTES)), head
        begun, (request, head) = time.thread_time(), self._listening
        if not request.Test():
            return None
        self._listening = None
        return self._unpacked(0, head, self._comm.Ibcast, begun)

    @_surviving
    def wait(self, ready: Callable[[], Found | None]) -> Found:
        """Until `ready` finds something. The clock stands still meanwhile."""
        with self.clock.stopped():
            start = time.perf_counter()
            while not (found := ready()):
                waited = time.perf_counter() - start
                if waited < _EAGER_SECONDS and not self.crowded:
                    self._all_sent()
                    os.sched_yield()
                else:  # each waking takes the core, and its caches, from a rank that has work
                    time.sleep(min(waited / 50 + _SHORTEST_NAP, _LONGEST_NAP) * self._crowding)
        return found

    def _all_sent(self) -> bool:
        self._sending = [each for each in self._sending if not each.Test()]
        return not self._sending

    def shrink(self) -> bool:
        """Go on with the survivors, renumbered. Returns whether rank 0 is among them."""
        self._give_up()
        self._comm, self._sending, self._listening = self._comm.Shrink(), [], None
        leader_lives = bool(self._comm.bcast(self.rank == 0))
        self.rank, self.size = self._comm.rank, self._comm.size
        return leader_lives

    def _give_up(self) -> None:
        _losses.append(self.size)
        self._broken.append((self._comm, self._sending, self._listening))  # MPI may still use their buffers
        self._comm.Revoke()

    @_surviving
    def barrier(self) -> Callable[[], bool]:
        """Returns at once, with a test of whether every rank has called this."""
        test: Callable[[], bool] = self._comm.Ibarrier().Test
        return test

    def close(self) -> None:
        """Call on every rank. What an error has left under way is received and dropped."""
        if self._comm is None:
            return
        try:
            self.wait(lambda: not self.poll() and self._all_sent())
            all_there = self.barrier()
            self.wait(lambda: not self.poll() and all_there())
        except RankLost:  # the job is done all the same
            self._give_up()
        else:
            self._comm.Free()

    def abort(self, status: int) -> None:
        """End every rank at once."""
        if self._comm is not None:
            self._comm.Abort(status)


def any_rank_lost() -> bool:
    return bool(_losses)


def leave_if_broken(status: int) -> None:
    """Call as the process ends. After a loss, Open MPI's MPI_Finalize can wait for the dead rank for ever."""
    if _losses:
        for stream in filter(None, (sys.__stdout__, sys.__stderr__)):
            stream.flush()
        os._exit(status)
