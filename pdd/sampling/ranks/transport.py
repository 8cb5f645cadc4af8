"""Python objects as messages between ranks, on MPI's non-blocking calls.

A message is pickled. A short one travels as a single *head*. For a long one the head only announces the *bulk* that
follows: the pickle, and then its large arrays, which are sent from their own memory without a copy.

Waiting sleeps here, since MPI's own blocking calls spin, and would starve the busy ranks of a full machine.

Each message carries the time on its sender's `PathClock`, which measures the *critical path*: the processor time
along the longest chain of work and messages.
"""

import functools
import os
import pickle
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from pdd.sampling.ranks.clock import PathClock
from pdd.sampling.ranks.world import ranks_for_each_core

Method = TypeVar("Method", bound=Callable[..., Any])
Found = TypeVar("Found")

_HEAD_TAG = 1
_BULK_TAG = 2
_PICKLE_PROTOCOL = 5  # the first that can leave buffers out of the pickle
_MOST_BYTES_IN_A_CALL = 2**30  # MPI's counts have 31 bits
_HEAD_BYTES_PER_BUFFER = 16  # a pickled size takes at most 10 bytes, and the rest leaves room for the framing


@dataclass(frozen=True)
class _Tuning:
    """None of this affects a result, and the values were chosen by trial. Times are in seconds."""

    # For this long a waiting rank only yields its core. Most replies come that soon, and a rank that wakes late puts
    # the next one to sleep.
    eager_wait: float = 4e-3
    # After that it naps, for the shortest nap plus a share of the time that it has waited, up to the longest nap. That
    # is multiplied by the ranks for each core, as each waking takes the core and its caches from a rank that has work.
    shortest_nap: float = 5e-5
    nap_share: float = 1 / 50
    longest_nap: float = 1e-3
    # With more ranks for each core than this, a host is crowded, and a waiting rank naps from the start.
    crowding: float = 2
    # The head of a broadcast has a fixed size, as the other ranks post its receive before they know what comes.
    broadcast_head_bytes: int = 4096
    # An array of this size travels as bulk, and so does a pickle that is longer.
    bulk_bytes: int = 2**16
    # Finished sends are looked for, and their buffers freed, whenever so many more have gathered.
    sends_between_tests: int = 64


_TUNING = _Tuning()
_any_rank_lost = False


class RankLost(BaseException):
    """Another rank has died, and the MPI library lets the rest live. No driver or worker should catch this."""


def _reporting_lost_ranks(method: Method) -> Method:
    """Make a method raise `RankLost` in place of the errors by which Open MPI's fault tolerance reports a death."""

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
    """A `value` that has come from the rank `source`.

    It was `sent` at this time on the sender's `PathClock`, and took `cost` seconds of processor time to receive.
    """

    source: int
    value: Any
    sent: float
    cost: float


@dataclass(frozen=True)
class _BulkFollows:
    """A head which says that buffers of these sizes follow: a pickle, and then the arrays that it leaves out."""

    sizes: list[int]


class _Listening(NamedTuple):
    """MPI's `request` for the next broadcast, and the buffer that will take its `head`."""

    request: Any
    head: bytearray


def _pack(value: object, longest_head: int) -> tuple[bytes, list[memoryview]]:
    """Return a value's head, of at most `longest_head` bytes, and the buffers of its bulk, if it needs any."""
    large_arrays: list[memoryview] = []

    def stays_in_pickle(buffer: pickle.PickleBuffer) -> bool:
        view = buffer.raw()
        if view.nbytes < _TUNING.bulk_bytes:
            return True
        large_arrays.append(view)
        return False

    data = pickle.dumps(value, _PICKLE_PROTOCOL, buffer_callback=stays_in_pickle)
    if not large_arrays and len(data) <= longest_head:
        return data, []
    if len(large_arrays) <= longest_head // _HEAD_BYTES_PER_BUFFER:
        bulk = [memoryview(data), *large_arrays]
    else:  # the head could not list them all, so they are copied into the pickle
        bulk = [memoryview(pickle.dumps(value, _PICKLE_PROTOCOL))]
    return pickle.dumps(_BulkFollows([buffer.nbytes for buffer in bulk])), bulk


def _segments(buffers: list[Any]) -> list[Any]:
    """Cut buffers of bytes into views that are each short enough for one call of MPI."""
    segments = []
    for buffer in buffers:
        for start in range(0, len(buffer), _MOST_BYTES_IN_A_CALL):
            segments.append(buffer[start : start + _MOST_BYTES_IN_A_CALL])
    return segments


class Transport:
    """Sends and receives on a private copy of a communicator, so that our messages cannot meet the user's.

    Args:
        comm: An mpi4py communicator, or None for a single process. Each of its ranks must call this constructor.

    Attributes:
        rank: This rank's number, among `size` ranks.
        clock: Measures the critical path up to this rank's present.
        crowded: Whether this host has several ranks for each core.
        messages_sent: How many messages this rank has sent, of `bytes_sent` in all. A broadcast counts once.
    """

    def __init__(self, comm: Any) -> None:
        self._comm: Any = None
        self.rank: int = 0
        self.size: int = 1
        if comm is not None:
            from mpi4py import MPI

            self._comm = comm.Dup()
            self.rank = comm.rank
            self.size = comm.size
            self._any_source = MPI.ANY_SOURCE
            self._status = MPI.Status()
        self.clock = PathClock()
        self._ranks_per_core = ranks_for_each_core()
        self.crowded = self._ranks_per_core > _TUNING.crowding
        self.messages_sent = 0
        self.bytes_sent = 0
        self._open_sends: list[Any] = []
        self._listening: _Listening | None = None
        self._abandoned: list[object] = []  # what a lost rank left unfinished; MPI may still use its buffers

    @_reporting_lost_ranks
    def send(self, rank: int, value: object) -> None:
        """Send a value to another rank, and return at once. Large arrays in it must not change afterwards."""
        head, bulk = _pack((self.clock.now(), value), _TUNING.bulk_bytes)
        # A synchronous send ends only once it is received, which is how `close` knows that no message is under way.
        self._open_sends.append(self._comm.Issend(head, rank, _HEAD_TAG))
        for segment in _segments(bulk):
            self._open_sends.append(self._comm.Isend(segment, rank, _BULK_TAG))
        self._count_sent(head, bulk)
        if len(self._open_sends) % _TUNING.sends_between_tests == 0:
            self._drop_finished_sends()

    @_reporting_lost_ranks
    def poll(self) -> Message | None:
        """Return a message from any rank, or None if none has come. Call this with the clock stopped, as in `wait`."""
        if self._comm is None:
            return None
        begun = time.thread_time()
        probed = self._comm.Improbe(self._any_source, _HEAD_TAG, self._status)
        if probed is None:
            return None
        source = self._status.source
        head = bytearray(self._status.Get_count())
        waited = self._complete(probed.Irecv(head))
        return self._unpack(source, head, lambda segment: self._comm.Irecv(segment, source, _BULK_TAG), begun + waited)

    @_reporting_lost_ranks
    def broadcast(self, value: object) -> None:
        """Send a value from rank 0 to all the others, which get it from `heard`."""
        if self._comm is None:
            return
        head, bulk = _pack((self.clock.now(), value), _TUNING.broadcast_head_bytes)
        for segment in (head.ljust(_TUNING.broadcast_head_bytes), *_segments(bulk)):
            self._complete(self._comm.Ibcast(segment))
        self._count_sent(head, bulk)

    @_reporting_lost_ranks
    def heard(self) -> Message | None:
        """Return rank 0's next broadcast, or None if it has not come yet."""
        if self._listening is None:
            head = bytearray(_TUNING.broadcast_head_bytes)
            self._listening = _Listening(self._comm.Ibcast(head), head)
        begun = time.thread_time()
        request, head = self._listening
        if not request.Test():
            return None
        self._listening = None
        return self._unpack(0, head, self._comm.Ibcast, begun)

    @_reporting_lost_ranks
    def wait(self, ready: Callable[[], Found | None]) -> Found:
        """Call `ready` until it returns something true, and return that. The clock stands still meanwhile."""
        with self.clock.stopped():
            start = time.perf_counter()
            while True:
                found = ready()
                if found:
                    return found
                waited = time.perf_counter() - start
                if waited < _TUNING.eager_wait and not self.crowded:
                    self._drop_finished_sends()
                    os.sched_yield()
                else:
                    nap = min(_TUNING.shortest_nap + _TUNING.nap_share * waited, _TUNING.longest_nap)
                    time.sleep(nap * self._ranks_per_core)

    @_reporting_lost_ranks
    def barrier(self) -> Callable[[], bool]:
        """Return at once, with a test of whether every rank has called this."""
        test: Callable[[], bool] = self._comm.Ibarrier().Test
        return test

    def shrink(self) -> bool:
        """Go on after `RankLost` with the survivors, renumbered. Return whether the former rank 0 is among them."""
        self._abandon_communicator()
        self._comm = self._comm.Shrink()
        self._open_sends = []
        self._listening = None
        leader_lives = bool(self._comm.bcast(self.rank == 0))
        self.rank = self._comm.rank
        self.size = self._comm.size
        return leader_lives

    def close(self) -> None:
        """Free the communicator, on every rank together. What an error has left under way is received and dropped."""
        if self._comm is None:
            return
        try:
            self.wait(lambda: not self.poll() and self._all_sent())
            all_have_sent = self.barrier()
            self.wait(lambda: not self.poll() and all_have_sent())
        except RankLost:  # the job is done all the same
            self._abandon_communicator()
        else:
            self._comm.Free()

    def abort(self, status: int) -> None:
        """End every rank at once, with this exit status."""
        if self._comm is not None:
            self._comm.Abort(status)

    def _unpack(self, source: int, head: Any, receive: Callable[[Any], Any], begun: float) -> Message:
        """Make a message from its `head`, and receive any bulk that the head announces.

        `receive(buffer)` starts to receive one segment of the bulk, and returns MPI's request. The cost of the
        message is the processor time since `begun`, on `time.thread_time`, less that spent in waiting here.
        """
        content = pickle.loads(head)
        if isinstance(content, _BulkFollows):
            bulk = [np.empty(size, np.uint8) for size in content.sizes]
            requests = [receive(segment) for segment in _segments(bulk)]
            for request in requests:
                begun += self._complete(request)
            data, *large_arrays = bulk
            content = pickle.loads(data.data, buffers=large_arrays)
        sent, value = content
        return Message(source, value, sent, cost=time.thread_time() - begun)

    def _complete(self, request: Any) -> float:
        """Wait for one of MPI's requests, and return the processor time that went into waiting."""
        if request.Test():
            return 0.0
        begun = time.thread_time()
        self.wait(request.Test)
        return time.thread_time() - begun

    def _count_sent(self, head: bytes, bulk: list[memoryview]) -> None:
        self.messages_sent += 1
        self.bytes_sent += len(head) + sum(map(len, bulk))

    def _drop_finished_sends(self) -> None:
        self._open_sends = [request for request in self._open_sends if not request.Test()]

    def _all_sent(self) -> bool:
        self._drop_finished_sends()
        return not self._open_sends

    def _abandon_communicator(self) -> None:
        """Record a loss, and make every other survivor's calls fail too."""
        global _any_rank_lost
        _any_rank_lost = True
        self._abandoned.append((self._comm, self._open_sends, self._listening))
        self._comm.Revoke()


def any_rank_lost() -> bool:
    """Return whether this process has outlived another rank."""
    return _any_rank_lost


def leave_if_broken(status: int) -> None:
    """End the process at once with this status if a rank was lost, for which MPI_Finalize could wait for ever."""
    if not _any_rank_lost:
        return
    for stream in (sys.__stdout__, sys.__stderr__):
        if stream is not None:
            stream.flush()
    os._exit(status)
