"""An elliptic job from end to end, on every rank."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, TypeVar

from pdd.decomposition.budget import Outcome
from pdd.decomposition.distributed import DistributedSolution
from pdd.decomposition.flux.adaptive import AdaptiveSolver
from pdd.decomposition.flux.estimates import AdaptiveWorker
from pdd.decomposition.notes import caveats
from pdd.decomposition.published.rounds import PublishedRounds
from pdd.decomposition.published.worker import PublishedWorker
from pdd.decomposition.settings import EllipticMethod, Setup, check_memory
from pdd.decomposition.subdomains import SubdomainWorker, largest_error
from pdd.jobs import Context, Stopwatch
from pdd.progress import Progress, counted
from pdd.results.data import ResultData
from pdd.results.solution import Solution
from pdd.results.summary import Summary
from pdd.results.tilings.triangles import TriangleTiling
from pdd.sampling import moments
from pdd.sampling.codecache import compile_kernels
from pdd.sampling.launch import launch
from pdd.sampling.pool import WorkerPool
from pdd.sampling.ranks.mail import Mailbox
from solvers.arrays import Floats
from solvers.errors import InputError
from solvers.fem.element import sum_modes, tabulate_modes
from solvers.fem.maps import invert_maps
from solvers.geometry.edges import nearest_edges
from solvers.geometry.meshing.arrangement import SEAM
from solvers.kernels import products
from solvers.kernels.jit import Kernel
from solvers.kernels.random import fill_states
from solvers.problems.elliptic import Elliptic
from solvers.walks.exits import bin_exits
from solvers.walks.patch_walker import walk_patch

Value = TypeVar("Value")
_ELEMENT_KERNELS = (tabulate_modes, invert_maps, sum_modes, *products.KERNELS)
_PUBLISHED_KERNELS = (bin_exits, fill_states, *moments.KERNELS)
KERNELS = (walk_patch, nearest_edges, *_ELEMENT_KERNELS, *_PUBLISHED_KERNELS)


def _compile(worker: SubdomainWorker) -> None:
    setup = worker.setup
    walking = _PUBLISHED_KERNELS if setup.published else () if setup.method.control == "direct" else (walk_patch,)
    compile_kernels([*walking, *_ELEMENT_KERNELS], turn=worker.mailbox.rank)


def _start(_: SubdomainWorker) -> None:
    """An order that makes every rank's worker, so that all set up at the same time."""


def _setup(worker: SubdomainWorker) -> Setup:
    return worker.setup


def common_details(solution: DistributedSolution, outcome: Outcome, sizes: dict[str, int]) -> dict[str, Any]:
    probes = solution.setup.probes
    return {
        "rounds": outcome.rounds,
        "names": [f"u({', '.join(f'{each:.12g}' for each in probe)})" for probe in probes],
        "probes": probes.tolist(),
        "traffic": solution.pool.traffic,
        "error_parts": outcome.budget.parts,
        "subdomains": len(solution.setup.partition),
        **sizes,
        **outcome.details,
    }


def summary_of(
    solution: DistributedSolution,
    outcome: Outcome,
    estimate: Floats,
    seconds: dict[str, float],
    details: dict[str, Any],
) -> Summary:
    return Summary(
        kind="elliptic",
        ranks=solution.pool.size,
        converged=outcome.cause is None,
        estimate=estimate.tolist(),
        error=outcome.budget.total,
        tolerance=solution.setup.tolerance,
        seed=solution.setup.seed,
        steps=outcome.steps,
        seconds=seconds,
        cause=outcome.cause,
        details=details,
    )


@dataclass(frozen=True)
class EllipticJob:
    """As the user gave it; `Setup` checks it."""

    problem: Elliptic
    tolerance: Any
    seed: Any
    probes: Any
    subdomains: Any
    method: EllipticMethod
    _set_up_kernels: ClassVar[tuple[Kernel, ...]] = (nearest_edges,)

    def _make_worker(self, mailbox: Mailbox) -> Any:
        with mailbox.clock.stopped():  # the set-up searches the edges, and loading that code is no part of solving
            compile_kernels(self._set_up_kernels)
        setup = Setup.of(self.problem, self.tolerance, self.seed, self.probes, self.subdomains, self.method)
        check_memory(len(setup.partition), mailbox.size)
        return (PublishedWorker if setup.published else AdaptiveWorker)(setup, mailbox)

    def _start(self, pool: WorkerPool[Any], context: Context, watch: Stopwatch) -> tuple[DistributedSolution, Any]:
        pool.run(_start)
        setup = pool.own(_setup)
        context.progress.line(
            f"elliptic problem on {counted(len(setup.partition), 'subdomain')} and {counted(pool.size, 'rank')}, "
            f"{'nodal ' * setup.nodal}tolerance {setup.tolerance:g}"
        )
        context.progress.advance(0, "loading compiled code")
        solution = DistributedSolution(setup, pool)
        return solution, self._driver(solution, context.progress, watch)

    def _driver(self, solution: DistributedSolution, progress: Progress, watch: Stopwatch) -> Any:
        with watch.compiling():
            solution.pool.run(_compile)
        return (
            PublishedRounds(solution, progress, watch)
            if solution.setup.published
            else AdaptiveSolver(solution, progress)
        )

    def plan(self, context: Context) -> dict[str, Any]:
        def drive(pool: WorkerPool[SubdomainWorker]) -> dict[str, Any]:
            return {"kind": "elliptic", **self._start(pool, context, Stopwatch(context, pool))[1].plan()}

        return launch(self._make_worker, drive, context.comm, context.journal)

    def diagnose(self, *_: Any) -> NoReturn:
        raise InputError("kind", "an elliptic problem has no levels to diagnose; try `pdd plan`")

    def solve(self, context: Context, finish: Callable[[ResultData], Value]) -> Value:
        def drive(pool: WorkerPool[SubdomainWorker]) -> Value:
            watch = Stopwatch(context, pool)
            with watch.compiling():
                compile_kernels(self._set_up_kernels)
            solution, driver = self._start(pool, context, watch)
            outcome, seconds = driver.run(), watch.read()
            return finish(self._data(solution, outcome, seconds))

        return launch(self._make_worker, drive, context.comm, context.journal)

    def _data(self, solution: DistributedSolution, outcome: Outcome, seconds: dict[str, float]) -> ResultData:
        setup, pool, equation = solution.setup, solution.pool, solution.setup.equation
        solution.finish()
        arrays, sizes = {}, solution.sizes()
        if outcome.nodes is not None and outcome.nodal_values is not None:
            arrays = {
                "nodes": equation.frame.physical(outcome.nodes),
                "nodal_values": outcome.nodal_values + equation.offset,
            }
        details = {
            "nodes": len(arrays.get("nodes", ())),
            "order": setup.order,
            **common_details(solution, outcome, sizes),
        }
        ran = outcome.details.get("method", {})
        details["method"] = {"control": setup.method.control, "walks": setup.walks, "nodal": setup.nodal, **ran}
        probes = equation.frame.local(setup.probes)
        details["gradients"] = (solution.evaluate(probes, SubdomainWorker.gradient) / equation.frame.scale).tolist()
        notes, warnings = caveats(setup)
        details |= notes
        if warnings := [*warnings, *details.pop("warnings", ())]:
            details["warnings"] = warnings
        if (edges := setup.layout.curves.edges)[seams := edges.labels == SEAM]:
            arrays["seams"] = equation.frame.physical(edges[seams].drawn())
        if equation.exact is not None and setup.nodal:
            nodal = arrays if "nodes" in arrays else solution.arrays()
            details["true_error"] = largest_error(nodal["nodal_values"], equation.exact(nodal["nodes"]))
        elif equation.exact is not None:
            details["true_error"] = pool.reduce(max, SubdomainWorker.true_error)
        summary = summary_of(solution, outcome, solution.evaluate(probes) + equation.offset, seconds, details)
        if large := solution.is_large(sizes["unknowns"]):
            arrays["preview"] = solution.preview()
        field = Solution(TriangleTiling(equation.region, setup.partition.shape), equation.offset, solution, large)
        return ResultData(summary, field, arrays)
