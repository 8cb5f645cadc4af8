"""Checkpoints for every kind of job, kept in a journal on rank 0. A driver uses the journal in one of two ways.

*By loops.* A sampling driver's decisions follow from its samples alone. So to resume, it is simply run again, on any
number of ranks, and each of its loops of sampling is answered from the journal as far as that goes. What it computes
between its loops, it computes again. `WorkerPool.resumable` and `WorkerPool.fold` do this, by `begin`, `advance` and
`end`.

*By states.* A driver whose time does not go into sampling stores its whole state in one entry. It calls `recall` as it
starts, and `keep` at each *resting point*: each place where it could store its whole state.

The *driver* is the serial code on rank 0 that directs a job, and gives *orders* to the ranks' workers through a
*pool*.
"""

import hashlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pdd.sampling.pacing import Pacing
from solvers.arrays import Floats

_KEY_DIGITS = 32  # hexadecimal digits of SHA-256 in a loop's key, as stored checkpoints have them


class Stopped(Exception):
    """The job was stopped before its end, and can be resumed. The message says by what."""


@dataclass(frozen=True)
class JournalEntry:
    """The state of one loop, or the whole state of a driver.

    Attributes:
        key: A digest of what was asked, which tells whether the entry fits the run that resumes.
        done: The items of the loop that are done. In a whole state, a count that starts from 0 and grows with each
            step of real progress.
        complete: Whether the loop has ended.
        state: The bytes of the state.
        parts: Any files that hold more of the state: their sizes in bytes, by their paths within the journal's folder.
    """

    key: str
    done: int
    complete: bool
    state: bytes
    parts: dict[str, int] = field(default_factory=dict)


class _Loop(NamedTuple):
    """The loop under way. The driver changes the arrays of its `state` in place."""

    key: str
    state: Sequence[Floats]


def loop_key(shapes: Sequence[tuple[int, ...]], request: Sequence[Any]) -> str:
    """Return a digest of the `shapes` of a loop's state, and of the arrays of the `request` that it was given."""
    return hashlib.sha256(repr(list(shapes)).encode() + _to_bytes(request)).hexdigest()[:_KEY_DIGITS]


def progress_digest(entries: Sequence[JournalEntry]) -> str:
    """Return a digest of how far these entries have come. Entries with nothing done count for nothing."""
    progress = [(entry.key, int(entry.done)) for entry in entries if entry.done > 0]
    return hashlib.sha256(repr(progress).encode()).hexdigest()


class Journal:
    """Holds a run's entries, writes them when a checkpoint is due, and stops the run when it must.

    Args:
        entries: The entries of the checkpoint that the run resumes from.
        write: Stores entries as the new checkpoint.
        every: The most seconds between two checkpoints.
        deadline: The time on `time.perf_counter` by which the process must have ended.
        diverged: Called if the entries turn out not to fit the run. Those that do not are dropped.
        folder: The folder that holds the entries' parts.
        stopping: Called just before `Stopped` is raised, as `stopping(cause, progressed)`: the name of a signal or
            the time limit, and the property `progressed`. It may raise another error in place of `Stopped`.

    Attributes:
        done: The items that are done of the loop under way.
    """

    def __init__(
        self,
        entries: Sequence[JournalEntry] = (),
        write: Callable[[list[JournalEntry]], None] = lambda entries: None,
        every: float = math.inf,
        deadline: float = math.inf,
        diverged: Callable[[], None] = lambda: None,
        folder: Path = Path(),
        stopping: Callable[[str, bool], None] = lambda cause, progressed: None,
    ) -> None:
        self.folder = folder
        self.done = 0
        self._entries = list(entries)
        self._write = write
        self._diverged = diverged
        self._stopping = stopping
        self._pacing = Pacing(every, deadline)
        self._cursor = 0  # the place among the entries of the loop under way, or else of the next loop
        self._loop: _Loop | None = None
        self._has_unsaved_work = False
        self._may_stop = True
        self._first_progress = progress_digest(entries)
        self._saved_entries = list(entries)

    # By loops

    def begin(self, state: Sequence[Floats], request: Sequence[Floats], added: Sequence[Floats] = ()) -> bool:
        """Start a loop, and return whether any of it is left to do.

        If the loop has been run before, the arrays of `state` are filled in place and `done` is set, as it left them.
        `WorkerPool.resumable` describes the arguments.
        """
        key = loop_key([array.shape for array in state], request)
        arrays = [*state, *added]
        self.done = 0
        entry = self._entry_at(self._cursor, key)
        if entry is not None:
            _fill(arrays, entry.state)
            if entry.complete:
                self._cursor += 1
                return False
            self.done = entry.done
        self._loop = _Loop(key, arrays)
        return True

    def advance(self) -> None:
        """Count one more item of the loop as done."""
        self.done += 1
        self._has_unsaved_work = True
        self._pacing.note_work()

    def end(self) -> None:
        """Close the loop under way."""
        self._record_loop(complete=True)
        self._loop = None
        self._cursor += 1
        if self._pacing.saving_is_cheap():
            self.save()

    def rewind(self) -> None:
        """Go back to the first entry, for a driver that starts again after the loss of a rank."""
        self._record_loop(complete=False)
        self._loop = None
        self._cursor = 0

    def _record_loop(self, complete: bool) -> None:
        """Make the present state of the loop under way, if there is one, the last entry. Nothing is written yet."""
        if self._loop is not None:
            entry = JournalEntry(self._loop.key, self.done, complete, _to_bytes(self._loop.state))
            self._entries[self._cursor :] = [entry]

    # By states

    def recall(self, key: str) -> JournalEntry | None:
        """Return the last whole state that was stored, or None if there is none. One with another key is dropped."""
        return self._entry_at(0, key)

    def due(self) -> bool:
        """Return whether a driver at a resting point should store its whole state now."""
        pacing = self._pacing
        if pacing.cause_to_stop() or pacing.work_is_at_risk() or pacing.is_overdue() or pacing.saving_is_cheap():
            return True
        return pacing.has_deadline and not self.progressed  # so that a run which can make a step always keeps one

    def keep(self, make_entry: Callable[[], JournalEntry]) -> None:
        """Mark a resting point. If a checkpoint is `due`, save `make_entry()`, and then stop the run if it must stop.

        `make_entry` may call on the workers and write parts. It is not interrupted, and its time counts as that of the
        checkpoint. Once a driver has called this, a signal lets it go on to its next resting point, if that comes
        within a few seconds.
        """
        if not self._may_stop:
            return
        self._pacing.note_work()
        self._pacing.note_resting_point()
        if not self.due():
            return
        begun = time.perf_counter()
        self._may_stop = False
        try:
            self._entries = [make_entry()]
        finally:
            self._may_stop = True
        self._write_entries(begun)
        cause = self._pacing.cause_to_stop()
        if cause:
            self._stop(cause)

    # Saving and stopping

    @property
    def progressed(self) -> bool:
        """Whether the checkpoint on the disk differs from that which the run began with, by some work done."""
        return progress_digest(self._saved_entries) != self._first_progress

    @property
    def worth_keeping(self) -> bool:
        """Whether a run that failed has done enough to leave a checkpoint behind."""
        return self._pacing.is_worth_keeping()

    def save(self) -> None:
        """Write a checkpoint, if there is anything new. A loop's state is whole whenever its driver calls the pool."""
        if self._has_unsaved_work:
            begun = time.perf_counter()
            self._record_loop(complete=False)
            self._write_entries(begun)

    def check(self, signalled: str | None) -> None:
        """Write a checkpoint if one is overdue, and raise `Stopped` after a signal or near the deadline.

        The pool calls this before each order. `signalled` names any signal that another rank has reported.
        """
        if not self._may_stop:
            return
        self._pacing.note_check(signalled)
        cause = self._pacing.cause_to_stop()
        if cause or self._pacing.is_overdue():
            self.save()
        if cause and not self._pacing.may_go_on_to_rest():
            self._stop(cause)

    def close(self) -> None:
        """Save what is new, and stop the run no more: it is about to write its result."""
        self.save()
        self._may_stop = False

    def _entry_at(self, place: int, key: str) -> JournalEntry | None:
        """Return the entry at this place, if any. If it has another key, drop it and all that follow it."""
        if place >= len(self._entries):
            return None
        if self._entries[place].key == key:
            return self._entries[place]
        del self._entries[place:]
        self._diverged()
        return None

    def _write_entries(self, begun: float) -> None:
        """Write the entries as a checkpoint, whose making was `begun` at this time on `time.perf_counter`."""
        self._write(self._entries)
        self._saved_entries = list(self._entries)
        self._has_unsaved_work = False
        self._pacing.note_save(begun)

    def _stop(self, cause: str) -> NoReturn:
        self._stopping(cause, self.progressed)
        raise Stopped(cause)


def _to_bytes(arrays: Sequence[Floats]) -> bytes:
    return b"".join(np.asarray(array).tobytes() for array in arrays)


def _fill(arrays: Sequence[Floats], data: bytes) -> None:
    """Undo `_to_bytes`, in place. Any last arrays for which there are no bytes are left as they are."""
    start = 0
    for array in arrays:
        if start == len(data):
            return
        array[...] = np.frombuffer(data, array.dtype, array.size, start).reshape(array.shape)
        start += array.nbytes
