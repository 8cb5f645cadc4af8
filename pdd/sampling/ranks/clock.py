"""The length of the critical path, which does not depend on how many ranks share a core."""

import time


class PathClock:
    """The processor time along the longest chain of work and messages that leads to this rank's present.

    It runs with the rank's own thread, stands still while that waits, and jumps ahead to any later time that a message
    brings. The time that messages spend on the way is not in it. `own` is the part that ran on this rank.
    """

    def __init__(self) -> None:
        self._origin, self._jumps, self._stops, self._stopped_at = time.thread_time(), 0.0, 0, 0.0

    def own(self) -> float:
        return (self._stopped_at if self._stops else time.thread_time()) - self._origin

    def now(self) -> float:
        return self.own() + self._jumps

    def follow(self, sent: float, cost: float) -> None:
        """Take up a message that was `sent` at this time, and whose receipt had this `cost`."""
        self._jumps += max(sent - self.now(), 0)
        self._origin -= cost

    def stopped(self) -> "PathClock":
        """For a `with` statement."""
        return self

    def __enter__(self) -> None:
        if not self._stops:
            self._stopped_at = time.thread_time()
        self._stops += 1

    def __exit__(self, *_: object) -> None:
        self._stops -= 1
        if not self._stops:
            self._origin += time.thread_time() - self._stopped_at
