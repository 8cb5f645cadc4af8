"""A field in three dimensions, on three planes through one point."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdd.results.data import ResultData
from pdd.results.plots.field import banner, contour_levels, error_text
from solvers.arrays import Floats

_LONGEST_ASPECT = 6


def slices_figure(data: ResultData) -> Figure:
    summary, arrays = data.summary, data.arrays
    figure = Figure(figsize=(11, 4.3 + 0.5 * (not summary.converged)), layout="constrained")
    panels, point, slices = figure.subplots(1, 3), arrays["slice_point"], [arrays[f"slice_{name}"] for name in "xyz"]
    counted = np.concatenate([each[np.isfinite(each) & _outside(data, axis)] for axis, each in enumerate(slices)])
    levels = contour_levels(counted if len(counted) else np.zeros(1), summary)
    for axes, axis in zip(panels, (2, 1, 0), strict=True):
        across, up = (name for k, name in enumerate("xyz") if k != axis)
        inset = 1e-6 * (levels[1] - levels[0])
        values = np.clip(slices[axis].T, levels[0] + inset, levels[-1] - inset)
        bands = axes.contourf(arrays[across], arrays[up], values, levels, corner_mask=False)
        axes.contour(
            arrays[across],
            arrays[up],
            values,
            levels,
            colors="black",
            linewidths=0.3,
            alpha=0.5,
            linestyles="solid",
            corner_mask=False,
        )
        to_scale = 1 / _LONGEST_ASPECT <= np.ptp(arrays[across]) / np.ptp(arrays[up]) <= _LONGEST_ASPECT
        title = f"{'xyz'[axis]} = {point[axis]:.6g}" + " (not to scale)" * (not to_scale)
        axes.set(xlabel=across, ylabel=up, title=title, aspect="equal" if to_scale else "auto")
        axes.spines[:].set_visible(False)
        _probes(axes, np.reshape(summary.details["probes"], (-1, 3)), point, axis)
    figure.colorbar(bands, ax=panels, label=f"u, {error_text(summary)}")
    banner(figure, summary)
    return figure


def _outside(data: ResultData, axis: int) -> Floats:
    """Whether each point of a slice is away from the point sources. The colours are not spent on their peaks."""
    arrays, excluded, found = data.arrays, data.summary.details.get("excluded", {}), np.ones((1, 1), dtype=bool)
    lines = [arrays["slice_point"][[k]] if k == axis else arrays[name] for k, name in enumerate("xyz")]
    for centre in excluded.get("centres", ()):
        squares = sum(np.ix_(*((each - place) ** 2 for each, place in zip(lines, centre, strict=True))))
        found = found & (np.squeeze(squares, axis) > (4 * excluded["radius"]) ** 2)
    return found


def _probes(axes: Axes, probes: Floats, point: Floats, axis: int) -> None:
    if len(shown := np.delete(probes[probes[:, axis] == point[axis]], axis, axis=1)):
        axes.plot(*shown.T, "o", color="red", markeredgecolor="white", markersize=5, clip_on=False)
