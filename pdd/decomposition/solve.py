"""An elliptic job from end to end, on every rank."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

from pdd.decomposition.budget import Outcome
from pdd.decomposition.decomposition import Decomposition
from pdd.decomposition.published.rounds import PublishedRounds
from pdd.decomposition.published.worker import PublishedWorker
from pdd.decomposition.region import Region
from pdd.decomposition.residual.rounds import ResidualRounds
from pdd.decomposition.residual.worker import ResidualWorker
from pdd.decomposition.settings import Method, Setup, check_memory
from pdd.jobs import Context, Stopwatch
from pdd.progress import counted
from pdd.results.findings import Findings
from pdd.results.solution import Solution
from pdd.results.summary import Summary
from pdd.sampling import moments
from pdd.sampling.codecache import compile_kernels
from pdd.sampling.launch import launch
from pdd.sampling.pool import Mailbox, WorkerPool
from solvers.elliptic.surrogate import blend
from solvers.elliptic.walker import TrappedWalks, run_walks
from solvers.errors import InputError
from solvers.fem.element import sum_modes
from solvers.fem.functions import FEFunction, invert_maps
from solvers.geometry.domains import Ball, Box
from solvers.geometry.edges import nearest_edges
from solvers.kernels.random import fill_states
from solvers.problems.elliptic import Elliptic
from solvers.problems.jumps import JUMP_RADIUS
from solvers.walks.exits import bin_exits

Value = TypeVar("Value")
Rounds = ResidualRounds | PublishedRounds
KERNELS = (run_walks, blend, invert_maps, sum_modes, bin_exits, fill_states, *moments.KERNELS)


@dataclass(frozen=True)
class _RemotePieces:
    decomposition: Decomposition

    def __iter__(self) -> Iterator[FEFunction]:
        return self.decomposition.pieces()


def _compile(worker: Region) -> None:
    compile_kernels(KERNELS if isinstance(worker, ResidualWorker) else KERNELS[2:], turn=worker.mailbox.rank)


def _setup(worker: Region) -> Setup:
    return worker.setup


@dataclass(frozen=True)
class EllipticJob:
    """As the user gave it; `Setup` checks it."""

    problem: Elliptic
    tolerance: Any
    seed: Any
    probes: Any
    subdomains: Any
    method: Method

    def _make_worker(self, mailbox: Mailbox) -> Region:
        if not isinstance(self.problem.region(), Box | Ball):  # the set-up already searches the edges
            compile_kernels([nearest_edges])
        setup = Setup.of(self.problem, self.tolerance, self.seed, self.probes, self.subdomains, self.method)
        check_memory(len(setup.partition), mailbox.size)
        return (ResidualWorker if setup.residual else PublishedWorker)(setup, mailbox)

    def _start(self, pool: WorkerPool[Region], context: Context, watch: Stopwatch) -> tuple[Decomposition, Rounds]:
        setup = pool.own(_setup)
        decomposition = Decomposition(setup, pool)
        context.progress.line(
            f"elliptic problem on {counted(len(setup.partition), 'subdomain')} and {counted(pool.size, 'rank')}, "
            f"{'nodal ' * setup.nodal}tolerance {setup.tolerance:g}"
        )
        context.progress.advance(0, "loading compiled code")
        with watch.compiling():
            pool.each(_compile)
            rounds = (ResidualRounds if setup.residual else PublishedRounds)(decomposition, context.progress)
        return decomposition, rounds

    def plan(self, context: Context) -> dict[str, Any]:
        def drive(pool: WorkerPool[Region]) -> dict[str, Any]:
            decomposition, rounds = self._start(pool, context, Stopwatch(context))
            try:
                return {"kind": "elliptic", **rounds.plan()}
            except TrappedWalks:
                raise InputError("equation.b", str(Outcome.trapped(decomposition).cause)) from None

        return launch(self._make_worker, drive, context.comm, context.journal)

    def diagnose(self, *_: Any) -> NoReturn:
        raise InputError("kind", "an elliptic problem has no levels to diagnose; try `pdd plan`")

    def solve(self, context: Context, finish: Callable[[Findings], Value]) -> Value:
        def drive(pool: WorkerPool[Region]) -> Value:
            watch, before = Stopwatch(context), pool.shared_seconds
            decomposition, rounds = self._start(pool, context, watch)
            try:
                outcome = rounds.run()
            except TrappedWalks:
                outcome = Outcome.trapped(decomposition)
            seconds = watch.read()
            seconds["serial"] = seconds["solve"] + seconds["compile"] - pool.shared_seconds + before
            return finish(self._findings(decomposition, outcome, seconds))

        return launch(self._make_worker, drive, context.comm, context.journal)

    def _findings(self, decomposition: Decomposition, outcome: Outcome, seconds: dict[str, float]) -> Findings:
        setup, pool, skeleton = decomposition.setup, decomposition.pool, decomposition.skeleton
        equation = setup.equation
        nodes = equation.frame.physical(skeleton.points[skeleton.free])
        arrays = {"nodes": nodes, "nodal_values": decomposition.values[skeleton.free] + equation.offset}
        details = {
            "rounds": outcome.rounds,
            "names": [f"u({x:.12g}, {y:.12g})" for x, y in setup.probes],
            "probes": setup.probes.tolist(),
            "method": {"control": setup.method.control, "walks": setup.walks, "nodal": setup.nodal},
            "traffic": pool.traffic,
            "error_parts": outcome.budget.parts,
            **decomposition.sizes(),
            **outcome.details,
        }
        if len(jumps := setup.jumps.points):
            centres, radius = equation.frame.physical(jumps).tolist(), JUMP_RADIUS * equation.frame.scale
            details["excluded"] = {"centres": centres, "radius": radius}
            where = ", ".join(map(equation.frame.describe, jumps[:6])) + ", ..." * (len(jumps) > 6)
            details["warnings"] = [
                f"the boundary data jump, so the error leaves out a distance {radius:.3g} around {where}"
            ]
        if equation.exact is not None and setup.nodal:
            details["true_error"] = float(abs(equation.exact(nodes) - arrays["nodal_values"]).max())
        elif equation.exact is not None:
            details["true_error"] = max(pool.each(Region.true_error))
        summary = Summary(
            kind="elliptic",
            ranks=pool.size,
            converged=outcome.cause is None,
            estimate=(decomposition.evaluate(equation.frame.local(setup.probes)) + equation.offset).tolist(),
            error=outcome.budget.total,
            tolerance=setup.tolerance,
            seed=setup.seed,
            steps=outcome.steps,
            seconds=seconds,
            cause=outcome.cause,
            details=details,
        )
        solution = Solution(equation.region, setup.partition.shape, equation.offset, _RemotePieces(decomposition))
        return Findings(summary, solution, arrays)
