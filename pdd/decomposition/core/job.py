"""A field from end to end, on every rank: the set-up, the solve, and the result, by any method in any dimension.

- A *field* is the solution u of an elliptic problem, on a domain that is cut into subdomains.
- A *worker* holds the subdomains of one MPI rank, which are that rank's *own*. Rank 0 directs all the workers.
- A *driver* is rank 0's side of a method. A *pilot* is a small first part of a run, from which its cost is forecast.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, Protocol, TypeVar

from pdd.decomposition.core.summary import Outcome, field_result
from pdd.decomposition.subdomains.distributed import DistributedField
from pdd.decomposition.subdomains.memory import available_memory, shortfall
from pdd.decomposition.subdomains.request import FieldRequest
from pdd.decomposition.subdomains.setup import FieldSetup
from pdd.decomposition.subdomains.worker import FieldWorker
from pdd.jobs import Context, Stopwatch
from pdd.progress import Progress, counted
from pdd.results.data import ResultData
from pdd.sampling.codecache import compile_kernels
from pdd.sampling.launch import launch
from pdd.sampling.pool import WorkerPool
from pdd.sampling.ranks.mail import Mailbox
from solvers.errors import InputError
from solvers.kernels.jit import Kernel

Value = TypeVar("Value")


class Driver(Protocol):
    """Rank 0's side of a method."""

    def run(self) -> Outcome:
        """Solve the field, and leave its solution with the workers."""
        ...

    def plan(self) -> dict[str, Any]:
        """Return the `rounds`, the `steps` and the `seconds` on one rank that a run would take, from a pilot alone."""
        ...


@dataclass(frozen=True)
class FieldMethod:
    """One way to solve a field.

    Attributes:
        setup_kernels: The compiled code that the set-up needs.
        make_setup: Checks a request, and cuts its domain into subdomains. Every rank calls it.
        make_worker: Makes a rank's worker from that set-up.
        make_driver: Makes rank 0's driver, once the workers have their subdomains and their compiled code.
    """

    setup_kernels: Sequence[Kernel]
    make_setup: Callable[[FieldRequest], FieldSetup]
    make_worker: Callable[[Any, Mailbox], FieldWorker]
    make_driver: Callable[[DistributedField, Progress, Stopwatch], Driver]


@dataclass(frozen=True)
class FieldJob:
    """The `Job` that solves a `request` by a `method`."""

    request: FieldRequest
    method: FieldMethod

    def solve(self, context: Context, finish: Callable[[ResultData], Value]) -> Value:
        """Solve the field, and return what `finish` makes of the result. Every rank must call this.

        `finish` runs on rank 0, while the workers still hold the solution.
        """

        def drive(pool: WorkerPool[FieldWorker]) -> Value:
            watch = Stopwatch(context, pool)
            field = self._start(pool, context.progress, watch)
            outcome = self.method.make_driver(field, context.progress, watch).run()
            return finish(field_result(field, outcome, watch.read()))

        return launch(self._make_worker, drive, context.comm, context.journal)

    def plan(self, context: Context) -> dict[str, Any]:
        """Return the forecast of a run, as `Driver.plan` gives it. Every rank must call this."""

        def drive(pool: WorkerPool[FieldWorker]) -> dict[str, Any]:
            watch = Stopwatch(context, pool)
            field = self._start(pool, context.progress, watch)
            return {"kind": "elliptic", **self.method.make_driver(field, context.progress, watch).plan()}

        return launch(self._make_worker, drive, context.comm, context.journal)

    def diagnose(self, *_: Any) -> NoReturn:
        raise InputError("kind", "an elliptic problem has no levels to diagnose; try `pdd plan`")

    def _make_worker(self, mailbox: Mailbox) -> FieldWorker:
        with mailbox.clock.stopped():  # loading code is no part of solving
            compile_kernels(self.method.setup_kernels)
        return self.method.make_worker(self.method.make_setup(self.request), mailbox)

    def _start(self, pool: WorkerPool[FieldWorker], progress: Progress, watch: Stopwatch) -> DistributedField:
        """Set up on every rank, refuse what cannot fit in memory, share the subdomains out, and load the code."""
        with watch.compiling():
            compile_kernels(self.method.setup_kernels)
        available = available_memory(pool)  # as the first order for all, this has every rank set up at the same time
        setup = pool.own(_setup)
        subdomains = counted(len(setup.partition), "subdomain")
        lack = shortfall(setup.least_memory, available)
        if lack:
            key = "tolerance" if self.request.subdomains is None else "domain.subdomains"
            advice = "use more nodes, a larger tolerance, or a smaller part of the domain"
            raise InputError(key, f"takes {subdomains}, whose first mesh needs {lack}; {advice}")
        tolerance = "nodal tolerance" if self.request.nodal else "tolerance"
        progress.line(
            f"elliptic problem on {subdomains} and {counted(pool.size, 'rank')}, {tolerance} {setup.tolerance:g}"
        )
        progress.advance(0, "loading compiled code")
        field = DistributedField(setup, pool)
        with watch.compiling():
            pool.run(_compile)
        return field


def _setup(worker: FieldWorker) -> FieldSetup:
    return worker.setup


def _compile(worker: FieldWorker) -> None:
    compile_kernels(worker.kernels(), turn=worker.mailbox.rank)
