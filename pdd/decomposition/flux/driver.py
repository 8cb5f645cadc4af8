"""What rank 0 does alike in two and three dimensions: choose the control, and keep and tell the rounds."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

from pdd.decomposition.budget import Budget
from pdd.decomposition.distributed import DistributedSolution
from pdd.decomposition.flux.rounds import StalledRounds
from pdd.progress import Progress, counted
from solvers.walks.euler import TrappedWalks

GAIN = 30  # by which a refinement cuts the error, at a guess


class Budgeted(Protocol):
    @property
    def budget(self) -> Budget: ...


Estimate = TypeVar("Estimate", bound=Budgeted)


@dataclass
class History:
    """Rank 0's own state: the `control` in use and the `reason` for it, the `rounds` so far, and the meshes done.

    `unresolved` tells of features that no mesh follows, and `excesses` are the outputs' largest error over its
    tolerance on each mesh that was refined for them alone. Grading fell short at the `stretched` points.
    """

    control: str
    reason: str | None = None
    rounds: list[dict[str, Any]] = field(default_factory=list)
    meshes: int = 0
    unresolved: list[str] = field(default_factory=list)
    excesses: list[float] = field(default_factory=list)
    stretched: list[list[float]] = field(default_factory=list)


class MeshDriver(ABC, Generic[Estimate]):
    def __init__(self, solution: DistributedSolution, progress: Progress) -> None:
        self._solution, self._setup, self._pool, self._progress = solution, solution.setup, solution.pool, progress
        self._history = History(self._setup.method.control or "residual")
        self._failure: str | None = None

    @abstractmethod
    def _estimates(self) -> Iterator[Estimate]:
        """One for each mesh."""

    @abstractmethod
    def _solve(self, by_walks: bool) -> Estimate:
        """On the present meshes. Walks may raise TrappedWalks or StalledRounds."""

    @abstractmethod
    def _unsolved(self) -> Estimate:
        """Leave the workers with the best solution that they have."""

    def _solve_or_change(self) -> Estimate:
        """Solve on the present meshes. If walks cannot serve, change to the direct solve or else give up."""
        history = self._history
        if history.control == "residual":
            try:
                if not (reason := self._setup.against_walks):
                    return self._solve(by_walks=True)
            except TrappedWalks as trapped:
                reason = f"the walks would be too long, as {trapped}"
            except StalledRounds:
                reason = f"the rounds on the walks stalled, after {len(history.rounds)} in all"
            if self._setup.walks_required:
                return self._give_up(f'{reason}; leave method.control out, or use "direct", which needs no walks')
            history.control, history.reason = "direct", reason
            self._progress.line(f'changing to control = "direct": {reason}')
        return self._solve(by_walks=False)

    def _give_up(self, cause: str) -> Estimate:
        self._failure = cause
        if not self._history.rounds:
            self._record(self._setup.tolerance, 0, math.inf, 0.0)
        return self._unsolved()

    def _method(self) -> dict[str, Any]:
        """For the summary."""
        history = self._history
        method = {"control": history.control, "walks": self._setup.walks if history.control == "residual" else None}
        return method | ({"reason": history.reason} if history.reason else {})

    def _steps(self) -> int:
        return sum(each["steps"] for each in self._history.rounds)

    def _record(self, tolerance: float, steps: int, error: float, variance: float) -> None:
        entries = {"tolerance": tolerance, "steps": steps, "variance": variance, "error": error}
        self._history.rounds.append(entries | {"mesh": self._history.meshes + 1})

    def _announce(self, error: float) -> None:
        """The last round on a mesh gets the whole error, where the others have only that of the nodes."""
        rounds, tolerance, sizes = self._history.rounds, self._setup.tolerance, self._solution.sizes()
        rounds[-1]["error"] = error
        walks = f" after {counted(len(rounds), 'round')}, {steps:.1e} steps" if (steps := self._steps()) else ""
        self._progress.line(f"mesh {self._history.meshes:2}: error {error:.1e}{walks}, {sizes['unknowns']:,} unknowns")
        first = max(each["error"] for each in rounds)
        done = math.log(first / error) / math.log(first / tolerance) if tolerance < error < first < math.inf else 0
        self._progress.advance(1 if error <= tolerance else done, f"error {error:.1e}")

    def plan(self) -> dict[str, Any]:
        """The first mesh is the pilot. Each further one is taken to cost as much, and to gain a fixed factor."""
        begun, error = time.perf_counter(), next(self._estimates()).budget.total
        seconds, steps, excess = time.perf_counter() - begun, self._steps(), max(error / self._setup.tolerance, 1)
        meshes = 1 + (math.ceil(math.log(excess, GAIN)) if math.isfinite(excess) else 0)
        note = "each row is the rounds on one mesh; refinement can add to this, several times over for sharp features"
        return {
            "rounds": [{"predicted_error": error / GAIN**k, "predicted_steps": steps} for k in range(meshes)],
            "pilot_steps": steps,
            "steps": steps * meshes,
            "seconds": seconds * meshes * self._pool.size,
            "note": self._failure or note,
        }
