"""Is the answer within the tolerance, and is the reported error honest?"""

from collections.abc import Sequence

import numpy as np

import pdd
from benchmarks.problems import DISC, HARD, VARIABLE, WALLED, Manufactured, check_points, torsion
from benchmarks.report import run_case, table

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


def _sweep(known: Manufactured, tolerances: Sequence[float]) -> list[str]:
    runs = [(tolerance, known.solve(tolerance, seed=seed)) for tolerance in tolerances for seed in SEEDS]
    errors = np.array([known.error(result) for _, result in runs])
    shares = errors / [tolerance * known.size for tolerance, _ in runs]
    ratios = [result.error for _, result in runs] / errors
    seconds = np.median([result.summary["seconds"]["solve"] for _, result in runs[-len(SEEDS) :]])
    within = sum(result.converged and share <= 1 for (_, result), share in zip(runs, shares, strict=True))
    return [f"{within} of {len(runs)}", f"{shares.max():.2f}", f"{np.median(ratios):.1f}", f"{seconds:.1f}"]


_HEADER = ["Problem", "Within tolerance", "Worst error / tolerance", "Reported / true, median"]


def manufactured() -> str:
    return table([*_HEADER, "Seconds at 1e-6"], [[name, *_sweep(known, TOLERANCES)] for name, known in HARD.items()])


def walled() -> str:
    rows = []
    for name, known in WALLED.items():
        row, whole = _sweep(known, [1e-5]), known.solve(1e-5, subdomains=1)
        rows.append([name, *row, f"{whole.summary['seconds']['solve']:.2f} ({known.error(whole):.0e})"])
    return table([*_HEADER, "Seconds", "One global solve (its error)"], rows)


def published_answers() -> str:
    rows = []
    for name, exact in (("l-shape", 1.0267919261073), ("plate", 18.2537565), ("exit-time", 0.4359297)):
        summary = pdd.solve(name).summary
        figures = (summary["tolerance"], abs(summary["estimate"][0] - exact), summary["error"], summary["steps"])
        rows.append([f"`{name}`", *(f"{each:.1e}" for each in figures), f"{summary['seconds']['solve']:.1f}"])
    return table(["Problem", "Tolerance", "Error at the probe", "Reported", "Steps", "Seconds"], rows)
