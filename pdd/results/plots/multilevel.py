"""The figures of a multilevel result. Those of its samples are drawn here; its answer and its levels have own files."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdd.results.data import ResultData
from pdd.results.plots.axes import logarithmic, panels_in_pairs, shortened
from pdd.results.plots.contours import FLAT
from pdd.results.plots.estimates import estimates_figure, solid_figure
from pdd.results.plots.levels import levels_figure
from solvers.arrays import Floats


@dataclass(frozen=True)
class _Histogram:
    """How a histogram is scaled. The values were chosen by eye."""

    bins: tuple[int, int] = (8, 40)  # the fewest and the most; between them, the square root of the samples
    atom: float = 5  # a bin this many times as full as any other would hide the rest, so the scale is logarithmic
    flat_margin: float = 0.1  # where all samples are equal, the axis reaches this share of their value to either side


_HISTOGRAM = _Histogram()


def figures(data: ResultData) -> dict[str, Figure]:
    """Return the figures that apply to this result, by the names of their files."""
    summary = data.summary
    drawn = {"levels": levels_figure(summary)}
    if summary.estimate and summary.details["method"]["estimator"] != "diagnosis":
        drawn["estimates"] = estimates_figure(summary)
        if "surface" in data.arrays:
            drawn["solution"] = solid_figure(data)
    if "paths" in data.arrays:
        drawn["paths"] = _paths(data)
    if "examples" in data.arrays:
        drawn["histogram"] = _histograms(data)
    if "variance" in data.arrays:
        drawn["fields"] = _fields(data)
    return drawn


def _paths(data: ResultData) -> Figure:
    """Draw a few sample paths of an SDE, with a panel for each component that the result kept."""
    names = data.summary.details["drawn"]
    figure = Figure(figsize=(7.5, 1.4 + 1.9 * len(names)), layout="constrained")
    for component, axes in enumerate(figure.subplots(len(names), sharex=True, squeeze=False).flat):
        axes.plot(data.arrays["path_times"], data.arrays["paths"][:, component], linewidth=0.8)
        axes.set_ylabel(names[component], parse_math=False)
        axes.margins(x=0)
    figure.axes[-1].set_xlabel("time")
    figure.suptitle("Sample paths")
    return figure


def _histograms(data: ResultData) -> Figure:
    """Draw the samples that the result kept of its first quantities, which are the rows of the array "examples"."""
    summary = data.summary
    examples = data.arrays["examples"]
    figure, panels = panels_in_pairs(len(examples), panel_width=4.4, panel_height=3.2)
    for axes, samples, name, estimate in zip(
        panels, examples, summary.details["names"], summary.estimate, strict=False
    ):
        _draw_histogram(axes, samples[np.isfinite(samples)], estimate)
        axes.set_title(shortened(name), parse_math=False, fontsize="medium")
    figure.suptitle(f"{examples.shape[1]:,} samples of what is averaged")
    return figure


def _draw_histogram(axes: Axes, samples: Floats, estimate: float) -> None:
    low = samples.min(initial=estimate)
    high = samples.max(initial=estimate)
    varies = high - low > FLAT * abs(estimate)
    margin = 0 if varies else (_HISTOGRAM.flat_margin * abs(estimate) or 1)
    bins = int(np.clip(np.sqrt(len(samples)), *_HISTOGRAM.bins))
    counts, _, _ = axes.hist(samples, bins, range=(low - margin, high + margin))
    *_, second_fullest, fullest = np.sort(counts)
    if fullest > _HISTOGRAM.atom * second_fullest > 0:
        logarithmic(axes)
    axes.axvline(estimate, color="black", linestyle="--", linewidth=1, label="estimate")
    axes.set_ylabel("samples")
    axes.legend()


def _fields(data: ResultData) -> Figure:
    """Draw the mean and the variance of a random Poisson problem's solution, on its grid."""
    arrays = data.arrays
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    for axes, name in zip(figure.subplots(ncols=2), ("mean", "variance"), strict=True):
        figure.colorbar(axes.pcolormesh(arrays["x"], arrays["y"], arrays[name].T, shading="gouraud"))
        axes.set(xlabel="x", ylabel="y", title=f"{name} of u", aspect="equal")
    figure.suptitle(f"Each within {data.summary.error:.1e}, in root mean square")
    return figure
