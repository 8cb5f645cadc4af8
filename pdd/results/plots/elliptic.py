"""The figures of an elliptic result."""

import math

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from pdd.results.findings import Findings
from pdd.results.plots.axes import logarithmic
from pdd.results.solution import Solution
from pdd.results.summary import Summary

_TRIANGLES = 60_000  # about as many as a figure can show
_FINEST_DIVISION = 16
_LONGEST_ASPECT = 6  # a thinner domain is stretched to be seen


def figures(findings: Findings) -> dict[str, Figure]:
    summary = findings.summary
    assert findings.solution is not None
    drawn = {"solution": solution_figure(summary, findings.solution), "convergence": _convergence(summary)}
    if "speedup_curve" in summary.details.get("prediction", {}):
        drawn["speedup"] = _speedup(summary)
    return drawn


def solution_figure(summary: Summary, solution: Solution) -> Figure:
    divisions = int(np.clip(math.sqrt(_TRIANGLES / summary.details["elements"]), 1, _FINEST_DIVISION))
    surfaces = list(solution.surfaces(divisions))
    starts = np.cumsum([0] + [len(each.points) for each in surfaces[:-1]])
    points = np.concatenate([each.points for each in surfaces])
    values = np.concatenate([each.fields["u"] for each in surfaces])
    triangles = np.concatenate([each.triangles + start for each, start in zip(surfaces, starts, strict=True)])
    width, height = np.ptp(solution.domain.bounds, axis=0)
    figure = Figure(figsize=(6.8, float(np.clip(5 * height / width, 1.8, 6)) + 0.6), layout="constrained")
    axes = figure.add_subplot()
    colours = axes.tripcolor(Triangulation(points[:, 0], points[:, 1], triangles), values, shading="gouraud")
    figure.colorbar(colours, label="u")

    partition = solution.partition
    ends = [
        np.column_stack([span, [each.level] * 2])[:, :: 1 - 2 * each.axis]
        for each in partition.interfaces
        for span in each.spans
    ]
    thickness = float(np.clip(8 / max(partition.shape), 0.2, 1))
    axes.add_collection(
        LineCollection([solution.frame.physical(each) for each in ends], colors="white", linewidths=thickness)
    )
    if probes := summary.details["probes"]:
        axes.scatter(
            [x for x, _ in probes], [y for _, y in probes], s=22, c="red", edgecolors="white", clip_on=False, zorder=3
        )
    count = len(partition)
    axes.set(
        xlabel="x", ylabel="y", title=f"Solution on {count:,} subdomain{'s' * (count > 1)}, error {summary.error:.1e}"
    )
    axes.set(xlim=solution.domain.bounds[:, 0], ylim=solution.domain.bounds[:, 1])
    if 1 / _LONGEST_ASPECT <= width / height <= _LONGEST_ASPECT:
        axes.set_aspect("equal")
    return figure


def _convergence(summary: Summary) -> Figure:
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.add_subplot()
    rounds = summary.details["rounds"]
    errors = np.array([each["error"] for each in rounds], dtype=float)
    if "meshes" in summary.details:  # the walks come first, so the rounds are the measure of work
        work, last = np.arange(1, len(rounds) + 1), np.diff([each["mesh"] for each in rounds], append=0) != 0
        axes.plot(work, np.where(last, np.nan, errors), ".-", label="estimated error of the nodal values")
        axes.plot(work[last], errors[last], "s", label="estimated whole error, on each mesh")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        end, measure = len(rounds), "round"
    else:
        work = np.cumsum([each["steps"] for each in rounds])
        axes.plot(work + summary.steps - work[-1:], errors, "o-", label="estimated error after each round")
        end, measure = summary.steps, "path steps so far"  # with the pilots
    axes.axhline(summary.tolerance or 0, color="black", linestyle="--", linewidth=1, label="tolerance")
    if summary.details.get("true_error"):
        axes.plot(end, summary.details["true_error"], "*", markersize=11, label="true error")
    axes.set(xlabel=measure, ylabel="largest error", title="Error against work")
    logarithmic(axes)
    axes.set_xlim(left=0)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def _speedup(summary: Summary) -> Figure:
    prediction, rounds = summary.details["prediction"], summary.details["rounds"]
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes, curve = figure.add_subplot(), prediction["speedup_curve"]
    axes.loglog(curve["tolerance"], curve["speedup"], label="predicted, for one plain round before the last")
    if len(rounds) > 1:
        last, cost = rounds[-1], prediction["control_cost"]
        spent = sum(each["steps"] * (cost if each["correlation"] else 1) for each in rounds)
        attained = last["speedup"] * last["steps"] * cost / spent
        axes.plot(rounds[-2]["tolerance"], attained, "*", markersize=11, label=f"attained, in {len(rounds)} rounds")
    axes.set(xlabel="nodal tolerance of the round before the last", ylabel="speed-up over plain PDD, pilots apart")
    axes.set_title(f"Speed-up at nodal tolerance {rounds[-1]['tolerance']:.2g}")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
