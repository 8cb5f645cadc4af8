"""Signals that ask a run to stop. The handler only takes note, and the job stops at its next safe point."""

import signal
from types import FrameType

_received: list[str] = []


def listen() -> None:
    """Catch the queue's warning (SIGUSR1), SIGTERM and Ctrl-C. A third Ctrl-C interrupts at once."""
    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, _note)


def received() -> str | None:
    """Return the name of the first signal that this process caught, if it caught any."""
    return _received[0] if _received else None


def user_insists() -> bool:
    """Return whether Ctrl-C has been pressed more than once."""
    return _received.count("SIGINT") > 1


def _note(number: int, _: FrameType | None) -> None:
    if number == signal.SIGINT and user_insists():
        raise KeyboardInterrupt
    _received.append(signal.Signals(number).name)
