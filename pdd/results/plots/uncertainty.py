"""The figures of a distribution function, and of the mean and the deviation of a field."""

import math
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from pdd.results.data import ResultData

_MOST_DRAWN, _LEVELS = 4, 20
_LONGEST_ASPECT = 6  # a thinner domain is stretched to be seen
_CLIPPED = 1e-4  # the share of the area, at each end, that a source's peak may take beyond the colours


def figures(data: ResultData) -> dict[str, Figure]:
    drawn = {"cdf": ("distribution", _distributions), "deviation": ("fields", _fields)}
    return {name: draw(data) for key, (name, draw) in drawn.items() if key in data.arrays}


def _distributions(data: ResultData) -> Figure:
    summary, details = data.summary, data.summary.details
    rows = list(zip(*(data.arrays[name] for name in ("cdf_points", "cdf", "cdf_errors")), strict=True))[:_MOST_DRAWN]
    columns = min(len(rows), 2)
    figure = Figure(figsize=(1.6 + 4.6 * columns, 0.6 + 3.5 * math.ceil(len(rows) / 2)), layout="constrained")
    for k, (points, values, errors) in enumerate(rows):
        axes, name = figure.add_subplot(math.ceil(len(rows) / 2), columns, k + 1), details["names"][k]
        band = np.clip([values - 2 * errors, values + 2 * errors], 0, 1)
        axes.fill_between(points, band[0], band[1], alpha=0.35, linewidth=0, label="twice the error")
        axes.plot(points, values, linewidth=1.2)
        if "level" in details:
            label = f"{name.partition('[')[0]} = {summary.estimate[k]:.5g}"
            axes.axvline(summary.estimate[k], color="black", linestyle="--", linewidth=1, label=label)
            axes.axhline(details["level"], color="0.5", linestyle=":", linewidth=1)
        axes.set_xlabel(name.partition("[")[2].replace("] at t", " at t").removesuffix("]")[:60], parse_math=False)
        axes.set(ylabel="chance of no more", ylim=(-0.02, 1.02))
        axes.xaxis.set_major_locator(MaxNLocator(6))
        axes.grid(alpha=0.3)
        axes.legend(loc="best", fontsize=8)
    more = f", for the first {len(rows)} quantities" * (len(summary.estimate) > len(rows))
    figure.suptitle(f"The distribution function{more}")
    return figure


def _fields(data: ResultData) -> Figure:
    arrays, summary, points = data.arrays, data.summary, data.arrays["points"]
    mesh, (width, height) = Triangulation(points[:, 0], points[:, 1], arrays["triangles"]), np.ptp(points, axis=0)
    stacked, stretched = width > 1.6 * height, not 1 / _LONGEST_ASPECT <= width / height <= _LONGEST_ASPECT
    ratio = float(np.clip(height / width, 1 / _LONGEST_ASPECT, 1.5))
    size = (8.5, 1.6 + 13 * ratio) if stacked else (10.5, 1.1 + 3.7 * ratio)
    figure = Figure(figsize=size, layout="constrained")
    sides = points[mesh.triangles[:, 1:]] - points[mesh.triangles[:, :1]]
    areas = np.bincount(mesh.triangles.ravel(), np.repeat(np.abs(np.linalg.det(sides)), 3), len(points))
    panels: Any = figure.subplots(*((2, 1) if stacked else (1, 2)))
    for axes, name, colours in zip(panels, ("mean", "deviation"), ("viridis", "magma"), strict=True):
        low, high = np.quantile(arrays[name], [_CLIPPED, 1 - _CLIPPED], weights=areas, method="inverted_cdf")
        margin = 0 if high - low > 1e-9 * abs(high) else 1e-9 * abs(high) or 1
        levels = MaxNLocator(_LEVELS, steps=(1, 2, 2.5, 5, 10)).tick_values(low - margin, high + margin)
        inset = 1e-6 * (levels[1] - levels[0])
        values = np.clip(arrays[name], levels[0] + inset, levels[-1] - inset)
        figure.colorbar(axes.tricontourf(mesh, values, levels, cmap=colours, antialiased=False))
        axes.add_collection(LineCollection(list(arrays["walls"]), colors="black", linewidths=1.2, clip_on=False))
        axes.add_collection(LineCollection(list(arrays.get("seams", ())), colors="white", linewidths=0.7))
        if probes := summary.details["probes"]:
            axes.plot(*np.transpose(probes), "o", color="red", markeredgecolor="white", markersize=5, clip_on=False)
        title = f"{'standard ' * (name != 'mean')}{name} of u" + " (not to scale)" * stretched
        axes.set(xlabel="x", ylabel="y", title=title, aspect="auto" if stretched else "equal")
        axes.spines[:].set_visible(False)
    scope = "The tolerance is on the probes and the outputs" if summary.estimate else "The tolerance is on the mean"
    figure.suptitle(
        scope + "; it was MISSED" * (not summary.converged),
        color="black" if summary.converged else "firebrick",
        fontsize="medium",
    )
    return figure
