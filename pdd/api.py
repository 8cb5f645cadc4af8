"""The functions that users call. Under MPI, call them on every rank."""

import dataclasses
import os
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pdd.cases.reading import read_case
from pdd.decomposition.settings import EllipticJob, Method
from pdd.decomposition.solve import solve_elliptic
from pdd.progress import Lines, Progress
from pdd.results.result import Result
from pdd.results.solution import Solution
from pdd.results.summary import Summary
from pdd.running import run_case
from pdd.sampling.team import on_leader
from pdd.sampling.world import is_leader
from solvers.elliptic.problem import Elliptic
from solvers.errors import InputError


def solve(
    problem: Elliptic,
    tolerance: float,
    *,
    seed: int = 0,
    probes: Sequence[Sequence[float]] = (),
    subdomains: int | tuple[int, int] | None = None,
    control: str = "residual",
    walks: str | None = None,
    nodes_per_interface: int | None = None,
    comm: Any = None,
    verbose: bool = False,
) -> Result:
    """Solve so that, with 95% confidence, the error is nowhere above `tolerance`.

    The options are the case keys of the same names. `comm` is an mpi4py communicator; the default is all ranks.
    Bad input raises InputError. A tolerance that cannot be met does not: see `Result.converged`.
    """
    if not isinstance(problem, Elliptic):
        raise InputError("problem", f"expected a pdd.Elliptic; got {problem!r}. To solve a case file, use pdd.run")
    job = EllipticJob(problem, tolerance, seed, probes, subdomains, Method(control, walks, nodes_per_interface))
    summary, solution = solve_elliptic(job, _gather, comm, Lines() if verbose else Progress(), time.perf_counter())
    return Result(summary, _describe(job), solution, is_leader(comm))


def run(
    case: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None, *, comm: Any = None, verbose: bool = False
) -> Result:
    """Solve a case file or a bundled example. `overrides` has dotted keys, as in {"equation.c": -1}."""
    started = time.perf_counter()
    read = on_leader(lambda: read_case(case, overrides or {}), comm)
    summary, solution = run_case(read, _gather, comm, Lines() if verbose else Progress(), started)
    return Result(summary, read.table, solution, is_leader(comm))


def _gather(summary: Summary, solution: Solution) -> tuple[Summary, Solution]:
    return summary, dataclasses.replace(solution, pieces=list(solution.pieces))


def _describe(value: Any) -> Any:
    """A job as plain data, for the record. A function is known by its name only."""
    if dataclasses.is_dataclass(value):
        return {each.name: _describe(getattr(value, each.name)) for each in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: _describe(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _describe(value.tolist())
    if isinstance(value, list | tuple):
        return [_describe(each) for each in value]
    return value if isinstance(value, int | float | str | None) else f"<{getattr(value, '__qualname__', value)}>"
