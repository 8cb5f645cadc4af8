"""Is the answer within the tolerance, and is the reported error honest?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import pdd
from benchmarks.report import run_case, table
from tests.references.everyday import EVERYDAY
from tests.references.manufactured import (
    DISC,
    HARD,
    VARIABLE,
    WALLED,
    Manufactured,
    check_points,
    random_problem,
    torsion,
)

SEEDS = range(5)
TOLERANCES = (1e-3, 1e-6)


def references() -> str:
    rows = []
    for name, known, tolerance in (("variable", VARIABLE, 1e-6), ("torsion", None, 1e-6), ("disc", DISC, 1e-5)):
        if known:
            result = known.solve(tolerance)
            error = known.error(result)
        else:
            result, (x, y) = pdd.solve(name), check_points(pdd.Box((-1, -1), (1, 1))).T
            error = np.abs(result(x, y) - torsion(x, y)).max()
        summary, memory = result.summary, run_case(name, 2)["megabytes"]
        figures = (tolerance, error, result.error, summary["steps"])
        rows.append([f"`{name}`", *(f"{each:.1e}" for each in figures), len(summary["rounds"]), f"{memory:.0f}"])
    return table(["Problem", "Tolerance", "True error", "Reported", "Steps", "Rounds", "MB a rank, on 2"], rows)


@dataclass(frozen=True)
class _Run:
    """The true error as a `share` of the tolerance, and the reported error as a `ratio` to it."""

    share: float
    ratio: float
    summary: dict[str, Any]

    @classmethod
    def of(cls, known: Manufactured, tolerance: float, **options: Any) -> "_Run":
        error = known.error(result := known.solve(tolerance, **options))
        return cls(error / (tolerance * known.size), result.error / error, result.summary)


def _columns(runs: Sequence[_Run], direct: Sequence[_Run]) -> list[str]:
    def within(some: Sequence[_Run]) -> str:
        return f"{sum(each.summary['converged'] and each.share <= 1 for each in some)} of {len(some)}"

    def seconds(some: Sequence[_Run]) -> str:
        return f"{np.median([each.summary['seconds']['solve'] for each in some]):.2f}"

    by_walks = sum(each.summary["method"]["control"] == "residual" for each in runs)
    worst, ratio = max(each.share for each in [*runs, *direct]), np.median([each.ratio for each in runs])
    return [within(runs), str(by_walks), within(direct), f"{worst:.2g}", f"{ratio:.1f}", seconds(runs), seconds(direct)]


def _sweep(known: Manufactured, tolerances: Sequence[float]) -> list[str]:
    """The direct solve draws no random numbers, so it needs no seeds."""
    runs = [_Run.of(known, tolerance, seed=seed) for tolerance in tolerances for seed in SEEDS]
    return _columns(runs, [_Run.of(known, tolerance, control="direct") for tolerance in tolerances])


_HEADER = [
    "Problem",
    "Within tolerance",
    "By walks",
    "`direct` within",
    "Worst error / tolerance",
    "Reported / true",
    "Seconds",
    "`direct`",
]


def manufactured() -> str:
    return table(_HEADER, [[name, *_sweep(known, TOLERANCES)] for name, known in HARD.items()])


def walled() -> str:
    return table(_HEADER, [[name, *_sweep(known, [1e-5])] for name, known in WALLED.items()])


def random_problems() -> str:
    problems = [random_problem(seed) for seed in range(200)]
    runs = ([_Run.of(*each, control=control) for each in problems] for control in (None, "direct"))
    return table(_HEADER, [["200 random problems", *_columns(*runs)]])


def everyday() -> str:
    rows = []
    for name, known in EVERYDAY.items():
        result, whole = known.solve(), known.solve(subdomains=1)
        shares = (f"{each / known.tolerance:.2g}" for each in (known.error(result), result.error))
        seconds = (f"{each.summary['seconds']['solve']:.2f}" for each in (result, whole))
        rows.append([name, result.summary["method"]["control"], *shares, *seconds])
    return table(["Problem", "Control", "Error / tolerance", "Reported", "Seconds", "On one subdomain"], rows)


def published_answers() -> str:
    rows = []
    for name, exact in (("l-shape", 1.0267919261073), ("plate", 18.2537565), ("exit-time", 0.4359297)):
        summary = pdd.solve(name).summary
        figures = (summary["tolerance"], abs(summary["estimate"][0] - exact), summary["error"], summary["steps"])
        rows.append([f"`{name}`", *(f"{each:.1e}" for each in figures), f"{summary['seconds']['solve']:.1f}"])
    return table(["Problem", "Tolerance", "Error at the probe", "Reported", "Steps", "Seconds"], rows)
