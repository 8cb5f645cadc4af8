"""Requests to stop. A handler only takes note; the job stops at its next safe point."""

import signal
from types import FrameType

_received: list[str] = []


def _note(number: int, _: FrameType | None) -> None:
    if number == signal.SIGINT and _received.count("SIGINT") >= 2:  # a user who will not wait
        raise KeyboardInterrupt
    _received.append(signal.Signals(number).name)


def listen() -> None:
    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, _note)


def received() -> str | None:
    return _received[0] if _received else None
