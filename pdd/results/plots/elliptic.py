"""The figures of an elliptic result."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pdd.results.data import ResultData
from pdd.results.plots.axes import logarithmic
from pdd.results.plots.field import solution_figure
from pdd.results.plots.slices import slices_figure
from pdd.results.summary import Summary


def figures(data: ResultData) -> dict[str, Figure]:
    summary = data.summary
    drawn = {
        "solution": (slices_figure if "slice_point" in data.arrays else solution_figure)(data),
        "convergence": _convergence(summary),
    }
    if "speedup_curve" in summary.details.get("prediction", {}):
        drawn["speedup"] = _speedup(summary)
    return drawn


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
    if np.isinf(errors).all():
        axes.text(0.5, 0.75, "the error has no bound", transform=axes.transAxes, ha="center")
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
