"""What every kind of problem offers to the command line and the Python API."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from pdd.progress import Progress
from pdd.results.data import ResultData
from pdd.sampling.journal import Journal
from pdd.sampling.pool import WorkerPool
from solvers.arrays import Floats

Value = TypeVar("Value")


@dataclass(frozen=True)
class Context:
    """`journal` checkpoints the job. `earlier` are the samples of a multilevel result that is to be continued."""

    comm: Any = None
    progress: Progress = field(default_factory=Progress)
    started: float = field(default_factory=time.perf_counter)
    journal: Journal | None = None
    earlier: dict[str, Floats] = field(default_factory=dict)


class Stopwatch:
    """For the `seconds` of a summary. It starts with the driver, and keeps compiling apart from solving."""

    def __init__(self, context: Context, pool: WorkerPool[Any]) -> None:
        self._started, self._pool, self._compiling = context.started, pool, np.zeros(3)
        self._begun = self._times()

    def _times(self) -> Floats:
        return np.array([time.perf_counter(), self._pool.clock.now(), self._pool.serial_seconds])

    @contextmanager
    def compiling(self) -> Iterator[None]:
        begun = self._times()
        yield
        self._compiling += self._times() - begun

    def read(self) -> dict[str, float]:
        solving = dict(
            zip(
                ("solve", "critical_path", "serial"),
                (self._times() - self._begun - self._compiling).tolist(),
                strict=True,
            )
        )
        return {"total": time.perf_counter() - self._started, "compile": float(self._compiling[0]), **solving}


class Job(Protocol):
    """Its methods are called on every rank, and return the same on all."""

    def solve(self, context: Context, finish: Callable[[ResultData], Value]) -> Value:
        """`finish` runs on rank 0, while a solution can still be fetched from the others."""
        ...

    def plan(self, context: Context) -> dict[str, Any]:
        """From a pilot alone: `steps`, `seconds` on one rank, and a table of `rounds` or `levels`."""
        ...

    def diagnose(
        self, context: Context, finish: Callable[[ResultData], Value], levels: int | None, samples: int | None
    ) -> Value:
        """The multilevel convergence test."""
        ...
