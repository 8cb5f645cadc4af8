"""Checkpoints, for every kind of job: a journal of what each loop of sampling found.

A driver's decisions follow from its samples alone. So to resume, it is simply run again, on any number of ranks, and
each of its loops is answered from the journal as far as that goes. What it computes between them, it computes again.
A driver whose time goes into that, and not into sampling, stores its whole state instead.
"""

import hashlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pdd.sampling import signals
from solvers.arrays import Floats

_WRITING_SHARE = 0.03  # of the run, at most, for the checkpoints after each loop
_SHORTEST_INTERVAL = 0.2  # seconds between those
_WORTH_KEEPING = 30  # seconds
_TIME_TO_LEAVE = 0.5  # seconds, for the ranks to end


class Stopped(Exception):
    """The job was stopped before its end, and can be resumed. The message says by what."""


@dataclass(frozen=True)
class JournalEntry:
    """The bytes of a loop's `state` after `done` of its items. `key` is a digest of what the loop was asked.

    More of the state may be in `parts`: files in the journal's folder, here with their sizes.
    """

    key: str
    done: int
    complete: bool
    state: bytes
    parts: dict[str, int] = field(default_factory=dict)


def _bytes(arrays: Sequence[Floats]) -> bytes:
    return b"".join(np.asarray(each).tobytes() for each in arrays)


def loop_key(shapes: Sequence[tuple[int, ...]], request: Sequence[Any]) -> str:
    """A digest of what a loop was asked, and of the shapes of its state."""
    return hashlib.sha256(repr(list(shapes)).encode() + _bytes(request)).hexdigest()[:32]


class Journal:
    """Lives on rank 0. It calls `write` at most `every` seconds apart, and stops the job by `deadline`, a time on
    the performance counter. It calls `diverged` if the entries turn out not to fit the run."""

    def __init__(
        self,
        entries: Sequence[JournalEntry] = (),
        write: Callable[[list[JournalEntry]], None] = lambda entries: None,
        every: float = math.inf,
        deadline: float = math.inf,
        diverged: Callable[[], None] = lambda: None,
        folder: Path = Path(),
    ) -> None:
        self._entries, self._write, self._every, self._deadline = list(entries), write, every, deadline
        self._diverged, self.folder = diverged, folder
        self._cursor, self._unsaved, self._sampled = 0, False, False
        self._live: tuple[str, Sequence[Floats]] | None = None
        self.closed = False  # once the job is past stopping
        self._opened = time.perf_counter()
        self.done = 0  # items of the loop under way
        self._written = self._checked = time.perf_counter()
        self._write_seconds = self._longest_wait = 0.0

    def begin(self, state: Sequence[Floats], request: Sequence[Floats], added: Sequence[Floats] = ()) -> bool:
        """Fill `state` and `done` as far as the loop has been run before, and `added` if the entry holds that too.
        Returns whether any of the loop is left."""
        key = loop_key([each.shape for each in state], request)
        state, self.done = [*state, *added], 0
        if self._cursor < len(self._entries) and self._entries[self._cursor].key != key:
            del self._entries[self._cursor :]
            self._diverged()
        if self._cursor < len(self._entries):
            entry, start = self._entries[self._cursor], 0
            for each in state:
                if start == len(entry.state):
                    break
                each[...] = np.frombuffer(entry.state, each.dtype, each.size, start).reshape(each.shape)
                start += each.nbytes
            if entry.complete:
                self._cursor += 1
                return False
            self.done = entry.done
        self._live = key, state
        return True

    def recall(self, key: str) -> JournalEntry | None:
        """What `remember` was last given under this key."""
        if self._entries and self._entries[0].key != key:
            self._entries.clear()
            self._diverged()
        return self._entries[0] if self._entries else None

    def remember(self, entry: JournalEntry) -> None:
        """For a driver that can state where it is, in place of being run again: one entry holds all of it."""
        self._entries = [entry]
        self.advance()
        if entry.parts:  # which are written already
            self.save()
        self._save_if_cheap()

    def advance(self) -> None:
        self._longest_wait *= self._sampled
        self.done, self._unsaved, self._sampled = self.done + 1, True, True

    def end(self) -> None:
        self._snapshot(complete=True)
        self._live, self._cursor = None, self._cursor + 1
        self._save_if_cheap()

    def _save_if_cheap(self) -> None:
        if time.perf_counter() - self._written > max(_SHORTEST_INTERVAL, self._write_seconds / _WRITING_SHARE):
            self.save()

    def _snapshot(self, complete: bool = False) -> None:
        if self._live is not None:
            self._entries[self._cursor :] = [JournalEntry(self._live[0], self.done, complete, _bytes(self._live[1]))]

    def save(self) -> None:
        """A loop's state is whole whenever its driver is inside a call to the pool, so this may be called then."""
        begun = time.perf_counter()
        if self._unsaved:
            self._snapshot()
            self._write(self._entries)
            self._unsaved, self._write_seconds = False, time.perf_counter() - begun
        self._written = time.perf_counter()

    @property
    def worth_keeping(self) -> bool:
        """Whether a run that failed has done enough to leave a checkpoint behind."""
        return time.perf_counter() - self._opened > _WORTH_KEEPING

    def rewind(self) -> None:
        """For a driver that starts again, after the loss of a rank."""
        self._snapshot()
        self._live, self._cursor = None, 0

    def check(self, signalled: str | None) -> None:
        """Write a checkpoint if one is due, and stop if asked to, or if the next check might come too late."""
        if self.closed:
            return
        now = time.perf_counter()
        self._longest_wait, self._checked = max(0.98 * self._longest_wait, now - self._checked), now
        cause = signalled or signals.received()
        # Until there is something new to save, a slow start (compiling, say) is no guide to the next wait.
        margin = _TIME_TO_LEAVE + (self._longest_wait + self._write_seconds) * self._sampled
        if not cause and now + margin > self._deadline:
            cause = "the time limit"
        if cause or now - self._written > self._every:
            self.save()
        if cause:
            raise Stopped(cause)
