"""An elliptic solve from end to end, on every rank."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from pdd.decomposition.decomposition import Decomposition
from pdd.decomposition.region import Region
from pdd.decomposition.residual import run_rounds
from pdd.decomposition.residual_worker import ResidualWorker
from pdd.decomposition.settings import EllipticJob, Setup
from pdd.progress import Progress
from pdd.results.solution import Solution
from pdd.results.summary import Summary
from pdd.sampling.codecache import compile_kernels
from pdd.sampling.team import Team, launch
from solvers.elliptic.element import sum_modes
from solvers.elliptic.exits import bin_exits
from solvers.elliptic.pieces import Piece, invert_maps
from solvers.elliptic.surrogate import blend
from solvers.elliptic.walker import run_walks
from solvers.kernels.random import fill_states

Value = TypeVar("Value")
KERNELS = (run_walks, blend, invert_maps, sum_modes, bin_exits, fill_states)


@dataclass(frozen=True)
class _RemotePieces:
    decomposition: Decomposition

    def __iter__(self) -> Iterator[Piece]:
        return self.decomposition.pieces()


def _compile(worker: Region) -> None:
    compile_kernels(KERNELS, turn=worker.post.rank)


def _setup(worker: Region) -> Setup:
    return worker.setup


def solve_elliptic(
    job: EllipticJob, finish: Callable[[Summary, Solution], Value], comm: Any, progress: Progress, started: float
) -> Value:
    """`finish` runs on rank 0, while the solution can still be fetched from the others. All return its value."""

    def drive(team: Team[ResidualWorker]) -> Value:
        begun = time.perf_counter()
        setup = team.own(_setup)
        decomposition = Decomposition(setup, team)
        count = len(setup.partition)
        progress.line(
            f"elliptic problem on {count:,} subdomain{'s' * (count > 1)} and {team.size} rank{'s' * (team.size > 1)}, "
            f"tolerance {setup.tolerance:g}"
        )
        progress.advance(0, "loading compiled code")
        compiling = time.perf_counter()
        team.each(_compile)
        compiling = time.perf_counter() - compiling

        outcome = run_rounds(decomposition, progress)
        equation = setup.equation
        estimate = decomposition.evaluate(equation.frame.local(setup.probes)) + equation.offset
        solving = time.perf_counter() - begun - compiling
        details = {
            "probes": setup.probes.tolist(),
            "method": dataclasses.asdict(setup.method),
            "error_parts": outcome.budget.parts,
            **decomposition.sizes(),
        }
        if equation.exact is not None:
            details["true_error"] = max(team.each(Region.true_error))
        summary = Summary(
            kind="elliptic",
            ranks=team.size,
            converged=outcome.cause is None,
            estimate=estimate.tolist(),
            error=outcome.budget.total,
            tolerance=setup.tolerance,
            seed=setup.seed,
            steps=sum(each.steps for each in outcome.rounds),
            seconds={"total": time.perf_counter() - started, "compile": compiling, "solve": solving},
            cause=outcome.cause,
            rounds=outcome.rounds,
            details=details,
        )
        pieces = _RemotePieces(decomposition)
        return finish(summary, Solution(job.problem.domain, setup.partition.shape, equation.offset, pieces))

    return launch(lambda post: ResidualWorker(Setup.of(job), post), drive, comm)
