"""The length of the critical path, which does not depend on how many ranks share a core."""

import time


class PathClock:
    """The processor time, in seconds, along the longest chain of work and messages that leads to this rank's present.

    It runs with the rank's own thread, stands still while that waits, and jumps ahead to any later time that a message
    brings. The time that messages spend on the way is not in it.
    """

    def __init__(self) -> None:
        self._origin = time.thread_time()  # moved forward by each stop, so that stops do not count
        self._jumps = 0.0
        self._stop_depth = 0  # stops may be nested
        self._stopped_at = 0.0

    def own(self) -> float:
        """Return the time that this rank itself has worked."""
        thread_time = self._stopped_at if self._stop_depth else time.thread_time()
        return thread_time - self._origin

    def now(self) -> float:
        """Return the length of the critical path so far: this rank's own time, and the jumps that messages made."""
        return self.own() + self._jumps

    def follow(self, sent: float, cost: float) -> None:
        """Take up a message that was `sent` at this time on its sender's clock, and took `cost` seconds to receive."""
        self._jumps += max(sent - self.now(), 0)
        self._origin -= cost

    def stopped(self) -> "PathClock":
        """Return a context manager within which the clock stands still."""
        return self

    def __enter__(self) -> None:
        if self._stop_depth == 0:
            self._stopped_at = time.thread_time()
        self._stop_depth += 1

    def __exit__(self, *_: object) -> None:
        self._stop_depth -= 1
        if self._stop_depth == 0:
            self._origin += time.thread_time() - self._stopped_at
