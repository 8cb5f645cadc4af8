"""The figures that only a dispersion result has: some particles' heights in time, and the profile of concentration."""

import numpy as np
from matplotlib.figure import Figure

from pdd.results.data import ResultData
from pdd.results.plots.axes import ERROR_BARS, PLAIN_SIZE
from pdd.results.summary import Summary


def figures(data: ResultData) -> dict[str, Figure]:
    """Return the figures that apply to this result, by the names of their files."""
    drawn = {"trajectories": _trajectories(data)}
    bins = len(data.summary.details["edges"]) - 1
    if bins > 1:
        drawn["profile"] = _profile(data.summary)
    return drawn


def _trajectories(data: ResultData) -> Figure:
    figure = Figure(figsize=PLAIN_SIZE, layout="constrained")
    axes = figure.add_subplot()
    axes.plot(data.arrays["trajectory_times"], data.arrays["trajectories"], linewidth=1)
    axes.set(xlabel="time", ylabel="height", title="Sample trajectories")
    axes.set_ylim(bottom=0)
    axes.margins(x=0)
    return figure


def _profile(summary: Summary) -> Figure:
    """Draw the density of particles against height. The estimate holds each bin's share of them, time after time."""
    edges = np.array(summary.details["edges"])
    depths = np.diff(edges)
    middles = (edges[1:] + edges[:-1]) / 2
    densities = np.reshape(summary.estimate, (-1, len(depths))) / depths
    errors = np.reshape(summary.details["errors"], (-1, len(depths))) / depths

    figure = Figure(figsize=(5.2, 5.2), layout="constrained")
    axes = figure.add_subplot()
    for time, density, error in zip(summary.details["times"], densities, errors, strict=True):
        label = f"t = {time:g}"
        axes.errorbar(density, middles, xerr=ERROR_BARS * error, marker="o", markersize=3, capsize=2, label=label)
    axes.set(xlabel="fraction of the particles in unit height", ylabel="height", ylim=(edges[0], edges[-1]))
    axes.set_title("Concentration, with twice the RMS error")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
