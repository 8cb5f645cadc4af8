"""The figures of a quantity's distribution function, and of the mean and the deviation of a random elliptic field.

The *deviation* is the standard deviation. The CVaR is the mean of a quantity beyond one of its quantiles. The
result's arrays "cdf_points", "cdf" and "cdf_errors" are (quantities, points). Its "mean" and "deviation" hold a
value for each of the "points" of its "triangles".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from pdd.results.data import ResultData
from pdd.results.plots import contours
from pdd.results.plots.axes import ERROR_BARS, LONGEST_NAME, panels_in_pairs, verdict_colour
from solvers.arrays import Floats, Integers


@dataclass(frozen=True)
class _Detail:
    """How much the figures show. The values were chosen by eye."""

    distributions: int = 4  # only the first quantities are drawn
    bands: int = 20  # the most of colour in a field
    clipped_area: float = 1e-4  # the share of the domain, at each end of the range, that may lie beyond the colours
    stacked_aspect: float = 1.6  # two fields of a domain wider than this stand one above the other
    tallest_aspect: float = 1.5  # the figure grows no taller for a domain whose height over its width exceeds this


_DETAIL = _Detail()


def figures(data: ResultData) -> dict[str, Figure]:
    """Return the figures that apply to this result, by the names of their files. There may be none."""
    drawn = {}
    if "cdf" in data.arrays:
        drawn["distribution"] = _distributions(data)
    if "deviation" in data.arrays:
        drawn["fields"] = _fields(data)
    return drawn


def _distributions(data: ResultData) -> Figure:
    count = min(len(data.arrays["cdf"]), _DETAIL.distributions)
    figure, panels = panels_in_pairs(count, panel_width=4.6, panel_height=3.5)
    for quantity, axes in enumerate(panels):
        _draw_distribution(axes, data, quantity)
    title = "The distribution function"
    if len(data.summary.estimate) > count:
        title += f", for the first {count} quantities"
    figure.suptitle(title)
    return figure


def _draw_distribution(axes: Axes, data: ResultData, quantity: int) -> None:
    """Draw the distribution function of the quantity at this place in the estimate, and mark any quantile or CVaR."""
    details = data.summary.details
    points = data.arrays["cdf_points"][quantity]
    chances = data.arrays["cdf"][quantity]
    spread = ERROR_BARS * data.arrays["cdf_errors"][quantity]
    lower = np.clip(chances - spread, 0, 1)
    upper = np.clip(chances + spread, 0, 1)
    axes.fill_between(points, lower, upper, alpha=0.35, linewidth=0, label="twice the error")
    axes.plot(points, chances, linewidth=1.2)

    # A name reads like "Q_0.95[100 - S]", or "Q_0.95[100 - S] at t = 1".
    statistic, _, rest = details["names"][quantity].partition("[")
    expression = rest.replace("] at t", " at t").removesuffix("]")
    if "level" in details:
        value = data.summary.estimate[quantity]
        axes.axvline(value, color="black", linestyle="--", linewidth=1, label=f"{statistic} = {value:.5g}")
        axes.axhline(details["level"], color="0.5", linestyle=":", linewidth=1)
    axes.set_xlabel(expression[:LONGEST_NAME], parse_math=False)
    axes.set(ylabel="chance of no more", ylim=(-0.02, 1.02))
    axes.xaxis.set_major_locator(MaxNLocator(nbins=6))
    axes.grid(alpha=0.3)
    axes.legend(loc="best", fontsize=8)


def _fields(data: ResultData) -> Figure:
    """Draw the mean and the deviation of u in two panels, with the boundary, the seams of the data and the probes."""
    arrays = data.arrays
    summary = data.summary
    points = arrays["points"]
    mesh = Triangulation(points[:, 0], points[:, 1], arrays["triangles"])
    weights = _area_weights(points, mesh.triangles)
    width, height = np.ptp(points, axis=0)

    figure, panels = _two_panels(width, height)
    fields = (("mean", "mean of u", "viridis"), ("deviation", "standard deviation of u", "magma"))
    for axes, (name, title, colours) in zip(panels, fields, strict=True):
        levels = _levels(arrays[name], weights)
        values = contours.clipped_to(levels, arrays[name])
        figure.colorbar(axes.tricontourf(mesh, values, levels, cmap=colours, antialiased=False))
        axes.add_collection(LineCollection(list(arrays["walls"]), colors="black", linewidths=1.2, clip_on=False))
        axes.add_collection(LineCollection(list(arrays.get("seams", ())), colors="white", linewidths=0.7))
        if summary.details["probes"]:
            axes.plot(*np.transpose(summary.details["probes"]), "o", **contours.PROBE_MARKS)
        axes.set(xlabel="x", ylabel="y", **contours.scale_settings(title, width, height))
        axes.spines[:].set_visible(False)

    heading = "The tolerance is on the probes and the outputs" if summary.estimate else "The tolerance is on the mean"
    if not summary.converged:
        heading += "; it was MISSED"
    figure.suptitle(heading, color=verdict_colour(summary.converged), fontsize="medium")
    return figure


def _two_panels(width: float, height: float) -> tuple[Figure, Any]:
    """Return a figure for two pictures of a domain of this size, and their axes."""
    aspect = float(np.clip(height / width, 1 / contours.LONGEST_ASPECT, _DETAIL.tallest_aspect))
    if width > _DETAIL.stacked_aspect * height:
        figure = Figure(figsize=(8.5, 1.6 + 13 * aspect), layout="constrained")
        return figure, figure.subplots(nrows=2)
    figure = Figure(figsize=(10.5, 1.1 + 3.7 * aspect), layout="constrained")
    return figure, figure.subplots(ncols=2)


def _area_weights(points: Floats, triangles: Integers) -> Floats:
    """Return for each point a weight in proportion to the area of the triangles around it."""
    sides = points[triangles[:, 1:]] - points[triangles[:, :1]]
    doubled_areas = np.abs(np.linalg.det(sides))
    return np.bincount(triangles.ravel(), weights=np.repeat(doubled_areas, 3), minlength=len(points))


def _levels(values: Floats, weights: Floats) -> Floats:
    """Return contours for the values, leaving out extremes of very little area, such as a source's peak.

    `weights` gives the area that each value stands for, up to a common factor.
    """
    shares = [_DETAIL.clipped_area, 1 - _DETAIL.clipped_area]
    low, high = np.quantile(values, shares, weights=weights, method="inverted_cdf")
    rounding = contours.FLAT * abs(high)
    if high - low > rounding:
        return contours.round_levels(low, high, _DETAIL.bands)
    margin = rounding or 1  # a flat field still needs a range
    return contours.round_levels(low - margin, high + margin, _DETAIL.bands)
