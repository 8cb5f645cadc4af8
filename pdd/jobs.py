"""What every kind of problem offers to the command line and the Python API.

A *job* is a problem with its settings. Its *driver* is the serial code that runs on rank 0, and gives work to a
*worker* on every rank through a pool. A *pilot* is a few first samples, from which variances and costs are
estimated. A *step* is the unit of counted work: one step of one path, or about one unknown of a small mesh.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from pdd.progress import Progress
from pdd.results.data import ResultData
from pdd.sampling.journal import Journal
from pdd.sampling.pool import WorkerPool
from solvers.arrays import Floats

Value = TypeVar("Value")


@dataclass(frozen=True)
class Context:
    """The circumstances in which a job runs.

    Attributes:
        comm: The mpi4py communicator. None stands for all ranks.
        progress: Takes the job's reports to the user.
        started: When the run began, on `time.perf_counter`.
        journal: Keeps the job's checkpoints, on rank 0, if it is to have any.
        earlier: The samples of a multilevel result that is to be continued.
    """

    comm: Any = None
    progress: Progress = field(default_factory=Progress)
    started: float = field(default_factory=time.perf_counter)
    journal: Journal | None = None
    earlier: dict[str, Floats] = field(default_factory=dict)


class Stopwatch:
    """Measures the `seconds` of a summary. Make it as the driver starts."""

    def __init__(self, context: Context, pool: WorkerPool[Any]) -> None:
        self._run_started = context.started
        self._pool = pool
        self._at_start = self._read_clocks()
        self._compiling = dict.fromkeys(self._at_start, 0.0)

    def _read_clocks(self) -> dict[str, float]:
        return {
            "solve": time.perf_counter(),
            "critical_path": self._pool.clock.now(),
            "serial": self._pool.serial_seconds,
        }

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Count the time of the block as compiling, and not as solving."""
        before = self._read_clocks()
        yield
        for clock, after in self._read_clocks().items():
            self._compiling[clock] += after - before[clock]

    def read(self) -> dict[str, float]:
        """Return the seconds so far.

        "total" is the wall time of the whole run, "compile" that of compiling, and "solve" the rest of the driver's.
        Of the solve, "critical_path" is the processor time along the longest chain of work and messages, and "serial"
        is rank 0's processor time outside its worker.
        """
        solving = {
            clock: now - self._at_start[clock] - self._compiling[clock] for clock, now in self._read_clocks().items()
        }
        return {"total": time.perf_counter() - self._run_started, "compile": self._compiling["solve"], **solving}


class Job(Protocol):
    """A problem and its settings, ready to run. Its methods are called on every rank, and return the same on all."""

    def solve(self, context: Context, finish: Callable[[ResultData], Value]) -> Value:
        """Solve the problem, and return what `finish` makes of the result.

        `finish` runs on rank 0 alone, while a solution can still be fetched from the other ranks.
        """
        ...

    def plan(self, context: Context) -> dict[str, Any]:
        """Predict from a pilot run the "steps", the "seconds" on one rank, and a table of "rounds" or "levels"."""
        ...

    def diagnose(
        self, context: Context, finish: Callable[[ResultData], Value], levels: int | None, samples: int | None
    ) -> Value:
        """Run the multilevel convergence test, with so many `samples` on each of so many `levels`, or the defaults."""
        ...
