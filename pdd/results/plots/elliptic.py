"""The figures of an elliptic result: its field, its error against its work, and any speed-up of a published method.

A *round* is one pass of estimating the *nodal values*, which are u at points on the interfaces, and solving the
subdomains. A *step* is one step of one random walk, and a *pilot* is a few first walks that estimate variances and
costs. *Plain PDD* is the published method without a control variate.
"""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pdd.results.data import ResultData
from pdd.results.plots.axes import PLAIN_SIZE, logarithmic
from pdd.results.plots.field import solution_figure
from pdd.results.plots.slices import slices_figure
from pdd.results.summary import Summary

_FIELD_FIGURES = {2: solution_figure, 3: slices_figure}  # by dimension


def figures(data: ResultData) -> dict[str, Figure]:
    """Return the figures that apply to this result, by the names of their files."""
    summary = data.summary
    assert data.solution is not None
    draw_field = _FIELD_FIGURES[data.solution.tiling.dimension]
    drawn = {"solution": draw_field(data), "convergence": _convergence(summary)}
    if "speedup_curve" in summary.details.get("prediction", {}):
        drawn["speedup"] = _speedup(summary)
    return drawn


def _convergence(summary: Summary) -> Figure:
    """Draw the estimated error after each round, against the work so far."""
    figure = Figure(figsize=PLAIN_SIZE, layout="constrained")
    axes = figure.add_subplot()
    rounds = summary.details["rounds"]
    errors = np.array([row["error"] for row in rounds], dtype=float)
    if "meshes" in summary.details:
        # An adaptive solve takes all of a mesh's walks before its first round, so the rounds measure the work.
        numbers = np.arange(1, len(rounds) + 1)
        meshes = np.array([row["mesh"] for row in rounds])
        ends_a_mesh = np.diff(meshes, append=0) != 0  # meshes are numbered from 1
        axes.plot(numbers, np.where(ends_a_mesh, np.nan, errors), ".-", label="estimated error of the nodal values")
        axes.plot(numbers[ends_a_mesh], errors[ends_a_mesh], "s", label="estimated whole error, on each mesh")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlabel("round")
        total_work = len(rounds)
    else:
        steps = np.array([row["steps"] for row in rounds])
        pilot_steps = summary.steps - steps.sum()
        axes.plot(pilot_steps + np.cumsum(steps), errors, "o-", label="estimated error after each round")
        axes.set_xlabel("path steps so far")
        total_work = summary.steps

    if np.isinf(errors).all():
        axes.text(0.5, 0.75, "the error has no bound", transform=axes.transAxes, ha="center")
    axes.axhline(summary.tolerance or 0, color="black", linestyle="--", linewidth=1, label="tolerance")
    if summary.details.get("true_error"):
        axes.plot(total_work, summary.details["true_error"], "*", markersize=11, label="true error")
    axes.set(ylabel="largest error", title="Error against work")
    logarithmic(axes)
    axes.set_xlim(left=0)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def _speedup(summary: Summary) -> Figure:
    """Draw the predicted gain of the pathwise control variate over plain PDD, and the gain that the run attained."""
    prediction = summary.details["prediction"]
    rounds = summary.details["rounds"]
    last = rounds[-1]
    figure = Figure(figsize=PLAIN_SIZE, layout="constrained")
    axes = figure.add_subplot()
    curve = prediction["speedup_curve"]
    axes.loglog(curve["tolerance"], curve["speedup"], label="predicted, for one plain round before the last")
    if len(rounds) > 1:
        # Work is counted in plain steps. A step of a round that has a control variate costs `control_cost` of them.
        control_cost = prediction["control_cost"]
        spent = sum(row["steps"] * (control_cost if row["correlation"] else 1) for row in rounds)
        plain_work = last["speedup"] * last["steps"] * control_cost
        label = f"attained, in {len(rounds)} rounds"
        axes.plot(rounds[-2]["tolerance"], plain_work / spent, "*", markersize=11, label=label)
    axes.set(xlabel="nodal tolerance of the round before the last", ylabel="speed-up over plain PDD, pilots apart")
    axes.set_title(f"Speed-up at nodal tolerance {last['tolerance']:.2g}")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
