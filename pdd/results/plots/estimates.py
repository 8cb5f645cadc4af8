"""The figures of a multilevel result's answer: its estimates with their errors, and those at the probes of a solid.

A *probe* is a point at which u is reported. `values` and `errors` hold each estimate and its root-mean-square (RMS)
error, which is infinite if it has no bound.
"""

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from pdd.results.data import ResultData
from pdd.results.plots.axes import ERROR_BARS, shortened, verdict_colour
from pdd.results.summary import Summary
from solvers.arrays import Floats


@dataclass(frozen=True)
class _Detail:
    """How much the figures show. The values were chosen by eye."""

    least_times: int = 3  # with so many output times, quantities are drawn as curves against the time,
    most_curves: int = 4  # unless there are more quantities than this
    most_scales: int = 8  # otherwise, up to so many estimates each get a scale of their own
    scale_reach: float = 3  # which reaches so many errors, or tolerances, to either side,
    least_reach: float = 1e-12  # and at least this share of the value, so that its ticks differ
    most_labels: int = 16  # the values at a solid's probes are written only up to this number
    default_digits: int = 6  # of a value whose error says nothing


_DETAIL = _Detail()


def estimates_figure(summary: Summary) -> Figure:
    """Draw each estimate with its error, in the layout that suits their number."""
    values = np.array(summary.estimate)
    errors = np.array([math.inf if error is None else error for error in summary.details["errors"]])
    times = summary.details.get("times", ())
    title = "With twice the RMS error"
    if len(times) >= _DETAIL.least_times and len(values) <= _DETAIL.most_curves * len(times):
        figure = _against_time(summary, values, errors)
    elif len(values) > _DETAIL.most_scales:
        figure = _against_place(summary, values, errors)
    else:
        figure = _on_own_scales(summary, values, errors)
        if summary.tolerance:
            title += ", and twice the tolerance shaded"
    if not summary.converged:
        title += "\nNOT within the tolerance"
    figure.suptitle(title, color=verdict_colour(summary.converged))
    return figure


def _against_time(summary: Summary, values: Floats, errors: Floats) -> Figure:
    """Draw a curve for each quantity. The `values` hold all quantities at the first time, then all at the next."""
    times = summary.details["times"]
    count = len(values) // len(times)
    figure = Figure(figsize=(7.5, 1.6 + 1.9 * len(values) / len(times)), layout="constrained")
    for quantity, axes in enumerate(figure.subplots(count, squeeze=False).flat):
        at_all_times = slice(quantity, None, count)
        bars = ERROR_BARS * errors[at_all_times]
        axes.errorbar(times, values[at_all_times], yerr=bars, marker="o", markersize=3, capsize=2)
        name, _, _time = summary.details["names"][quantity].rpartition(" at t = ")
        axes.set_title(shortened(name), parse_math=False, fontsize="medium")
        axes.grid(alpha=0.3)
    figure.axes[-1].set_xlabel("time")
    return figure


def _against_place(summary: Summary, values: Floats, errors: Floats) -> Figure:
    """Draw all the estimates on one scale, in their order."""
    names = summary.details["names"]
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.add_subplot(xlabel="place in the estimate")
    axes.errorbar(np.arange(len(values)), values, yerr=ERROR_BARS * errors, fmt="o", markersize=3, capsize=2)
    axes.set_title(f"{shortened(names[0])}\nto {shortened(names[-1])}", parse_math=False, fontsize="small")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    return figure


def _on_own_scales(summary: Summary, values: Floats, errors: Floats) -> Figure:
    """Draw each estimate on a scale of its own, with its tolerance shaded."""
    names = summary.details["names"]
    tolerances = summary.details.get("tolerances") or [summary.tolerance or 0] * len(values)
    figure = Figure(figsize=(7.5, 0.9 + 0.95 * len(values)), layout="constrained")
    panels = figure.subplots(len(values), squeeze=False).flat
    for axes, name, value, error, tolerance in zip(panels, names, values, errors, tolerances, strict=True):
        _draw_estimate(axes, shortened(name), value, error, tolerance)
    return figure


def _draw_estimate(axes: Axes, name: str, value: float, error: float, tolerance: float) -> None:
    """Draw one value with its error bar, unless that is infinite. A `tolerance` of zero stands for none."""
    drawn_error = error if math.isfinite(error) else 0
    axes.axvspan(value - ERROR_BARS * tolerance, value + ERROR_BARS * tolerance, color="0.9")
    axes.errorbar([value], [0], xerr=[ERROR_BARS * drawn_error], fmt="o", capsize=5)
    title = f"{name} = {value:.{_digits(value, error)}g}, error {error:.1e}"
    axes.set_title(title, parse_math=False, fontsize="medium", loc="left")
    reach = max(_DETAIL.scale_reach * max(drawn_error, tolerance), _DETAIL.least_reach * abs(value)) or 1
    axes.set(xlim=(value - reach, value + reach), yticks=[])
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.xaxis.set_major_locator(MaxNLocator(nbins=5))


def solid_figure(data: ResultData) -> Figure:
    """Draw a solid's surface, seen through, with the estimates at its probes."""
    summary = data.summary
    triangles = data.arrays["surface"]  # (n, 3 corners, 3 coordinates)
    probes = np.array(summary.details["probes"])
    values = np.array(summary.estimate)

    figure = Figure(figsize=(8, 5.6), layout="constrained")
    axes: Any = figure.add_subplot(projection="3d", computed_zorder=False, xlabel="x", ylabel="y", zlabel="z")
    surface = Poly3DCollection(triangles, facecolors=(0.5, 0.6, 0.7, 0.12), edgecolors="0.6", linewidths=0.2)
    axes.add_collection3d(surface)
    dots = axes.scatter(*probes.T, c=values, s=70, cmap="plasma", edgecolors="black", depthshade=False, zorder=3)
    if len(values) <= _DETAIL.most_labels:
        for probe, value in zip(probes, values, strict=True):
            digits = _digits(value, summary.error) - 1
            axes.text(*probe, f"   {value:.{digits}g}", va="center", zorder=4)

    low = triangles.min(axis=(0, 1))
    high = triangles.max(axis=(0, 1))
    widths = high - low
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set_box_aspect(widths, zoom=0.95)
    axes.view_init(elev=45, azim=-70)
    for axis, width in zip((axes.xaxis, axes.yaxis, axes.zaxis), widths, strict=True):
        axis.set_major_locator(MaxNLocator(nbins=max(round(5 * width / widths.max()), 2)))
    figure.colorbar(dots, shrink=0.7, label="u")
    figure.suptitle(f"u at the probes, with errors of up to {summary.error:.1e} in root mean square")
    return figure


def _digits(value: float, error: float) -> int:
    """Return how many significant digits of a value to show: those that its error leaves sure, and two more."""
    if value == 0 or error == 0 or not math.isfinite(error):
        return _DETAIL.default_digits
    sure_digits = max(math.ceil(math.log10(abs(value) / error)), 0)
    return min(sure_digits + 2, sys.float_info.dig)
