"""When a run writes a checkpoint, and when it stops. This is all that the journal knows of the clock.

A *check* happens whenever the driver gives the workers an order; the run can stop there. A *resting point* is a place
where a driver that stores its whole state could do so, such as between two rounds.

The *driver* is the serial code on rank 0 that directs a run, and an *order* is one of its calls on the ranks'
workers. A *wait* is the time between two checks, and a *leg* is the time between two resting points.
"""

import math
import time
from dataclasses import dataclass

from pdd.sampling import signals

TIME_LIMIT = "the time limit"  # the cause of a stop that no signal asked for


@dataclass(frozen=True)
class _Policy:
    """Times are in seconds. None of these affects a result, and the values were chosen by trial."""

    # Checkpoints that nothing demands may take this share of the run,
    saving_share: float = 0.03
    # and are at least this far apart, so that a very short run writes none.
    shortest_interval: float = 0.2
    # A run that fails after this long leaves a checkpoint. A shorter one is as quickly repeated.
    worth_keeping: float = 30
    # The ranks need this long to end.
    time_to_leave: float = 0.5
    # At each check the longest wait between checks fades by this factor, so one slow step is forgotten in time.
    wait_decay: float = 0.98
    # The way to the next resting point may take this many times the longest so far, as meshes grow.
    leg_growth: float = 2
    # After a signal a driver has this long to reach a resting point. SLURM kills 30 s after SIGTERM by default.
    grace: float = 10


_POLICY = _Policy()


class Pacing:
    """Times a run's steps and checkpoints, and decides from them.

    Args:
        every: The most seconds between two checkpoints.
        deadline: The time on `time.perf_counter` by which the process must have ended, or infinity if there is none.
    """

    def __init__(self, every: float, deadline: float) -> None:
        now = time.perf_counter()
        self._every = every
        self._deadline = deadline
        self._opened_at = now

        self._saved_at = now
        self._save_seconds = 0.0  # what the last checkpoint took

        self._checked_at = now
        self._longest_wait = 0.0  # between two checks
        self._past_start_up = False

        self._rested_at = now
        self._longest_leg: float | None = None  # between two resting points; None if the driver has come to none

        self._signal: str | None = None
        self._signalled_at = math.inf

    @property
    def has_deadline(self) -> bool:
        return math.isfinite(self._deadline)

    def note_work(self) -> None:
        """Record that there is something new to save.

        The first call forgets the waits so far. Those of starting up, as for compiling, are no guide to later ones.
        """
        if not self._past_start_up:
            self._past_start_up = True
            self._longest_wait = 0.0

    def note_check(self, signal_elsewhere: str | None) -> None:
        """Record a check, and the name of any signal that another rank has reported."""
        now = time.perf_counter()
        self._longest_wait = max(_POLICY.wait_decay * self._longest_wait, now - self._checked_at)
        self._checked_at = now
        if self._signal is None:
            self._signal = signal_elsewhere or signals.received()
            self._signalled_at = now

    def note_resting_point(self) -> None:
        now = time.perf_counter()
        self._longest_leg = max(self._longest_leg or 0.0, now - self._rested_at)
        self._rested_at = now

    def note_save(self, begun: float) -> None:
        """Record a checkpoint that was `begun` at this time on `time.perf_counter`, and is now written."""
        now = time.perf_counter()
        self._save_seconds = now - begun
        self._saved_at = now
        # The margin before the deadline allows for a checkpoint separately, so it is no part of a wait or a leg.
        self._checked_at += self._save_seconds
        self._rested_at += self._save_seconds

    def is_overdue(self) -> bool:
        """Return whether the last checkpoint is more than `every` seconds old."""
        return self._unsaved_seconds() > self._every

    def saving_is_cheap(self) -> bool:
        """Return whether a checkpoint would cost little against the time since the last one."""
        return self._unsaved_seconds() > max(_POLICY.shortest_interval, self._save_seconds / _POLICY.saving_share)

    def work_is_at_risk(self) -> bool:
        """Return whether the next resting point might come too late, and more would be lost than saving costs."""
        if self._longest_leg is None:
            return False
        next_leg = _POLICY.leg_growth * self._longest_leg
        return self._seconds_left() < next_leg and self._unsaved_seconds() >= self._save_seconds

    def is_worth_keeping(self) -> bool:
        """Return whether a run that fails now has done enough to leave a checkpoint behind."""
        return time.perf_counter() - self._opened_at > _POLICY.worth_keeping

    def cause_to_stop(self) -> str | None:
        """Return the name of a signal, or TIME_LIMIT if the next check might come too late, or else None."""
        signal = self._signal or signals.received()
        if signal:
            return signal
        if self._seconds_left() < 0:
            return TIME_LIMIT
        return None

    def may_go_on_to_rest(self) -> bool:
        """Return whether a driver that has been told to stop may first go on to its next resting point."""
        if self._longest_leg is None or self._signal is None or signals.user_insists():
            return False
        return self._seconds_left() > 0 and time.perf_counter() - self._signalled_at < _POLICY.grace

    def _unsaved_seconds(self) -> float:
        return time.perf_counter() - self._saved_at

    def _seconds_left(self) -> float:
        """Return the time until the deadline, less that for one more wait, a checkpoint, and ending the ranks."""
        margin = _POLICY.time_to_leave
        if self._past_start_up:
            margin += self._longest_wait + self._save_seconds
        return self._deadline - time.perf_counter() - margin
