"""Telling when a run can make no progress within its time limit, so that it is not requeued for ever.

An attempt is *fruitless* if its time ran out, by --max-time or by the queue's warning signal, and its checkpoint holds
nothing beyond what it began with. One such attempt proves little, as its start may have been slow by chance. So they
are counted in a small file beside the checkpoint, and the run gives up when too many have come in a row.

Ctrl-C and SIGTERM say nothing about the time limit, and are never counted.
"""

import hashlib
import json
import time
from dataclasses import dataclass
from pathlib import Path

from pdd.progress import Progress, counted
from pdd.results.files import names
from pdd.results.files.checkpoint import Checkpoint
from pdd.results.files.folder import replacing
from pdd.sampling.codecache import DiskStore, cache_folder
from pdd.sampling.journal import progress_digest
from pdd.sampling.pacing import TIME_LIMIT

_QUEUE_WARNING = "SIGUSR1"  # the signal that the job scripts ask for
_FIX = "give it a longer time limit, or more ranks"


@dataclass(frozen=True)
class _Patience:
    """How many fruitless attempts in a row end the run. The values are a judgement, and were not measured."""

    # One more than the first, which may have met a cold file system.
    attempts: int = 2
    # An attempt has an excuse if it compiled kernels, which the next can load, or if it may have been pre-empted. The
    # count is still bounded, since each attempt may start on a new host with an empty cache.
    attempts_with_excuse: int = 5
    # A queue can send its warning signal for a pre-emption too. One within so many seconds of the start is taken so.
    early_signal: float = 60


_PATIENCE = _Patience()


class NoProgress(Exception):
    """The run was stopped, and the same command would only be stopped at the same place again."""


class Attempt:
    """One attempt at a run, on rank 0.

    Args:
        folder: The run's output folder.
        start: The checkpoint that the attempt begins with.
        started: When the process began, on `time.perf_counter`.
        progress: Takes the warning about a fruitless attempt.
    """

    def __init__(self, folder: Path, start: Checkpoint, started: float, progress: Progress) -> None:
        self._folder = folder
        self._started = started
        self._progress = progress
        self._kernels = DiskStore(cache_folder())
        self._kernels_at_start = self._kernels.count()
        # A count holds only for the case and the checkpoint that it was made with.
        place = json.dumps(start.case, sort_keys=True) + progress_digest(start.entries)
        self._place = hashlib.sha256(place.encode()).hexdigest()
        self._fruitless_before = self._read_count()

    def judge_stop(self, cause: str, progressed: bool) -> None:
        """Count this attempt if it was fruitless, and raise `NoProgress` if there have been too many.

        `cause` is the name of the signal that stopped the run, or `TIME_LIMIT`. `progressed` says whether the
        checkpoint holds more than it did at the start.
        """
        if progressed:
            (self._folder / names.ATTEMPTS).unlink(missing_ok=True)
            return
        if cause not in (TIME_LIMIT, _QUEUE_WARNING):
            return
        count = self._fruitless_before + 1
        self._write_count(count)

        seconds = time.perf_counter() - self._started
        compiled = self._kernels.count() > self._kernels_at_start
        maybe_preempted = cause == _QUEUE_WARNING and seconds < _PATIENCE.early_signal
        limit = _PATIENCE.attempts_with_excuse if compiled or maybe_preempted else _PATIENCE.attempts
        if count >= limit:
            raise NoProgress(
                f"stopped by {cause} after {seconds:,.0f} s, with no progress in {counted(count, 'attempt')} in a row. "
                f"The same command would make none either; {_FIX}. Any checkpoint in {self._folder} is kept"
            )
        if not maybe_preempted:
            self._progress.warn(f"this attempt made no progress in {seconds:,.0f} s; if the next makes none, {_FIX}")

    def _read_count(self) -> int:
        """Return the fruitless attempts in a row so far, or 0 if none are recorded for this case and checkpoint."""
        try:
            note = json.loads((self._folder / names.ATTEMPTS).read_bytes())
            return int(note["fruitless"]) if note["place"] == self._place else 0
        except (OSError, ValueError, KeyError, TypeError):
            return 0

    def _write_count(self, count: int) -> None:
        with replacing(self._folder / names.ATTEMPTS) as draft:
            draft.write_text(json.dumps({"place": self._place, "fruitless": count}), encoding="ascii")
