"""What every kind of problem offers to the command line and the Python API."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from pdd.progress import Progress
from pdd.results.findings import Findings
from pdd.sampling.journal import Journal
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


class Job(Protocol):
    """Its methods are called on every rank, and return the same on all."""

    def solve(self, context: Context, finish: Callable[[Findings], Value]) -> Value:
        """`finish` runs on rank 0, while a solution can still be fetched from the others."""
        ...

    def plan(self, context: Context) -> dict[str, Any]:
        """From a pilot alone: `steps`, `seconds` on one rank, and a table of `rounds` or `levels`."""
        ...

    def diagnose(
        self, context: Context, finish: Callable[[Findings], Value], levels: int | None, samples: int | None
    ) -> Value:
        """The multilevel convergence test."""
        ...
