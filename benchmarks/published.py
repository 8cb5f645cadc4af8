"""Plain PDD and iterPDD as published, on `disc` with four strips and six nodes on each interface."""

from typing import Any

import numpy as np

import pdd
from benchmarks.report import run_case, table
from solvers.arrays import Floats
from solvers.walks.endings import SHIFT
from tests.references.manufactured import DISC
from tests.references.published import STEP_SIZES, biases, nodal_errors, order, solve


def weak_order() -> str:
    found = {"with the shift": biases(SHIFT, 10**6), "without": biases(0, 10**6)}
    rows = [[name, *(f"{each:.4f}" for each in errors), f"{order(errors):.2f}"] for name, errors in found.items()]
    return table(["Bias", *(f"h = {each:g}" for each in STEP_SIZES), "Order"], rows)


def coverage() -> str:
    rows = []
    for control, tolerance, seeds in (
        ("none", 0.1, 60),
        ("none", 0.04, 20),
        ("pathwise", 0.04, 60),
        ("pathwise", 0.01, 30),
    ):
        errors = np.array([nodal_errors(DISC, solve(control, tolerance, seed=seed)) for seed in range(seeds)])
        rows.append(
            [control, tolerance, errors.size, f"{np.mean(errors <= tolerance):.1%}", f"{errors.max() / tolerance:.2f}"]
        )
    return table(["Control", "Nodal tolerance", "Errors", "Within it", "Worst / tolerance"], rows)


def work() -> str:
    rows = []
    for tolerance in (0.04, 0.02, 0.01, 1e-3, 1e-4):
        row, figures = [f"{tolerance:g}"], []
        for control, finest in (("none", 0.01), ("pathwise", 1e-3), ("residual", 0)):
            # Six nodes would limit the residual method, and to a lesser degree the pathwise one, below 0.01.
            nodes = {"nodes_per_interface": 6} if tolerance >= 0.01 and control != "residual" else {}
            options = {"control": control, "nodal_tolerance": tolerance, **nodes}
            if tolerance >= finest:
                summary = run_case("disc", 2, *(f"method.{key}={value}" for key, value in options.items()))
                figures.append((summary["steps"], summary["seconds"]["solve"]))
                row.append(f"{summary['steps']:.1e} ({summary['seconds']['solve']:.1f} s)")
            else:
                row.append(f"*{pdd.plan('disc', **options)['steps']:.0e} (predicted)*")
        ratios = (
            [f"{plain / iterated:.0f}" for plain, iterated in zip(*figures[:2], strict=True)]
            if tolerance >= 0.01
            else ["", ""]
        )
        rows.append(row + ratios)
    return table(["Nodal tolerance", "none", "pathwise", "residual", "none / pathwise: steps", "time"], rows)


def schedule() -> str:
    def costs(**options: Any) -> tuple[Floats, float]:
        """Means over seeds of the predicted and the attained cost, in plain steps; and a typical coarse tolerance."""
        summaries = [solve("pathwise", 0.01, seed=seed, **options).summary for seed in range(3)]
        weight = summaries[0]["prediction"]["control_cost"]
        totals = [
            [
                sum(each[key] * (weight if each["correlation"] else 1) for each in summary["rounds"])
                for summary in summaries
            ]
            for key in ("predicted_steps", "steps")
        ]
        return np.mean(totals, axis=1), np.median([summary["rounds"][-2:][0]["tolerance"] for summary in summaries])

    found = {f"{coarse:g}": costs(schedule=[coarse, 0.01])[0] for coarse in (0.04, 0.06, 0.09, 0.13, 0.2, 0.4, 0.8)}
    best = min(attained for _, attained in found.values())
    scheduled, coarse = costs()
    found[f"{coarse:.3f}, the scheduler's choice"] = costs(schedule=[coarse, 0.01])[0]
    found["its whole schedule"] = scheduled
    found["the exact solution as control"] = costs(approximation=DISC.solution)[0]
    rows = [[name, f"{each[0]:.1e}", f"{each[1]:.1e}", f"{each[1] / best:.2f}"] for name, each in found.items()]
    return table(["Coarse tolerance", "Predicted cost", "Attained", "Over the best of the sweep"], rows)
