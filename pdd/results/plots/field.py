"""The figure of an elliptic solution: contours, walls, materials, probes, and what the error leaves out."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from pdd.results.cells import Cells, triangulate_grid
from pdd.results.data import ResultData
from pdd.results.summary import Summary
from pdd.results.tilings.triangles import TriangleTiling
from solvers.arrays import Floats
from solvers.geometry.boxes import grid_lines, points_on_line

_TRIANGLES = 60_000  # about as many as a figure can show
_FINEST_DIVISION = 16
_LONGEST_ASPECT = 6  # a thinner domain is stretched to be seen
_LEVELS, _MOST_LABELS, _MOST_CUTS = 14, 12, 32
_HALO = [withStroke(linewidth=2.5, foreground="white")]
_STYLES: dict[str, dict[str, Any]] = {
    "boundary": {"color": "black", "linewidth": 1.3},
    "change of material or data": {
        "color": "black",
        "linewidth": 0.8,
        "path_effects": [withStroke(linewidth=1.8, foreground="white")],
    },
    "cut between subdomains": {"color": "0.6", "linewidth": 0.7, "linestyle": (0, (1, 3))},
}


def solution_figure(data: ResultData) -> Figure:
    assert data.solution
    summary, solution = data.summary, data.solution.tiling
    assert isinstance(solution, TriangleTiling)
    width, height = np.ptp(solution.domain.bounds, axis=0)
    size = 6.8, float(np.clip(5 * height / width, 1.8, 6)) + 1.0 + 0.6 * (not summary.converged)
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.add_subplot()
    _contours(axes, data, solution)
    keys = [*_lines(axes, data), *_discs(axes, summary), *_probes(axes, summary, solution)]
    figure.legend(handles=keys, loc="outside lower center", ncols=min(len(keys), 3), frameon=False, fontsize=8)

    stretched = not 1 / _LONGEST_ASPECT <= width / height <= _LONGEST_ASPECT
    axes.set(xlabel="x", ylabel="y", title=f"u, {error_text(summary)}" + " (not to scale)" * stretched)
    axes.set(
        xlim=solution.domain.bounds[:, 0], ylim=solution.domain.bounds[:, 1], aspect="auto" if stretched else "equal"
    )
    axes.spines[:].set_visible(False)  # a frame could be taken for a wall
    banner(figure, summary)
    return figure


def error_text(summary: Summary) -> str:
    return f"estimated error {summary.error:.1e}" if math.isfinite(summary.error) else "error without bound"


def banner(figure: Figure, summary: Summary) -> None:
    """Say on the figure itself if the tolerance was missed."""
    if not summary.converged:
        text = textwrap.fill(textwrap.shorten(f"TOLERANCE MISSED: {summary.cause}", 250), 85)
        box = {"facecolor": "#b00020", "edgecolor": "none", "pad": 5}
        figure.suptitle(text, color="white", fontsize=8.5, fontweight="bold", bbox=box, parse_math=False)


def _sampled(data: ResultData, solution: TriangleTiling) -> Cells:
    """The solution on about as many triangles as a figure can show."""
    if (preview := data.arrays.get("preview")) is not None:
        x, y = ((each[1:] + each[:-1]) / 2 for each in grid_lines(solution.domain.bounds, preview.shape))
        return triangulate_grid(x, y, {"u": preview})
    divisions = int(np.clip(math.sqrt(_TRIANGLES / data.summary.details["elements"]), 2, _FINEST_DIVISION))
    assert data.solution
    surfaces = list(data.solution.cells(divisions))
    starts = np.cumsum([0] + [len(each.points) for each in surfaces[:-1]])
    triangles = np.concatenate([each.corners + start for each, start in zip(surfaces, starts, strict=True)])
    values = np.concatenate([each.fields["u"] for each in surfaces])
    return Cells(np.concatenate([each.points for each in surfaces]), triangles, {"u": values})


def contour_levels(values: Floats, summary: Summary) -> Floats:
    low, high = values.min(), values.max()
    # The ends give way a little, or the error alone would open a band beyond a round value, or a flat field show noise.
    margin = min(summary.error, 1e-3 * (high - low))
    least = max(20 * min(summary.error, summary.tolerance or 0), 1e-9 * max(abs(low), abs(high)), 1e-300)
    middle, half = (low + high) / 2, max(high - low - 2 * margin, least) / 2
    levels = MaxNLocator(_LEVELS, steps=(1, 2, 2.5, 5, 10)).tick_values(middle - half, middle + half)
    return levels[(np.append(levels[1:], np.inf) > middle - half) & (np.append(-np.inf, levels[:-1]) < middle + half)]


def _contours(axes: Axes, data: ResultData, solution: TriangleTiling) -> None:
    summary, surface = data.summary, _sampled(data, solution)
    points, triangles, values = surface.points, surface.corners, surface.fields["u"]
    counted = np.isfinite(values)
    if not (whole := counted[triangles].all(axis=1)).any():
        return
    excluded = summary.details.get("excluded", {})
    for centre in excluded.get("centres", ()):  # the colours are not spent on a source's peak
        counted &= np.hypot(*(points - centre).T) > excluded["radius"] / 2
    levels = contour_levels(values[counted if counted.any() else np.isfinite(values)], summary)
    inset = 1e-6 * (levels[1] - levels[0])
    values = np.clip(np.nan_to_num(values), levels[0] + inset, levels[-1] - inset)
    mesh = Triangulation(points[:, 0], points[:, 1], triangles[whole])
    bands = axes.tricontourf(mesh, values, levels, antialiased=False)
    axes.tricontour(mesh, values, levels, colors="black", linewidths=0.3, alpha=0.5, linestyles="solid")
    axes.figure.colorbar(bands, label="u")


def _lines(axes: Axes, data: ResultData) -> list[Line2D]:
    assert data.solution
    solution = data.solution.tiling
    assert isinstance(solution, TriangleTiling)
    interfaces = solution.partition.interfaces.values() if max(solution.grid) <= _MOST_CUTS else []
    cuts = [solution.frame.physical(points_on_line(each.axis, each.level, each.spans)) for each in interfaces]
    found: tuple[Any, ...] = (
        solution.domain.edges.drawn(),
        data.arrays.get("seams", []),
        np.concatenate(cuts) if cuts else [],
    )
    keys = []
    for depth, ((label, style), segments) in enumerate(zip(_STYLES.items(), found, strict=True)):
        if len(segments):
            axes.plot(*_broken_line(np.array(segments)).T, **style, zorder=2.9 - depth / 10, clip_on=False)
            keys.append(Line2D([], [], label=label, **style))
    return keys


def _broken_line(segments: Floats) -> Floats:
    """Segments (n, 2, 2) as the points of one line, with NaN where the pen lifts."""
    apart = np.append((segments[:-1, 1] != segments[1:, 0]).any(axis=1), True)
    points = np.concatenate([segments, np.full((len(segments), 1, 2), np.nan)], axis=1)
    return points[np.c_[np.ones_like(apart), apart, apart]]


def _discs(axes: Axes, summary: Summary) -> list[Line2D]:
    """Each is drawn to scale, within a ring that shows however small it is."""
    if not (excluded := summary.details.get("excluded")):
        return []
    for centre in excluded["centres"]:
        axes.add_patch(Circle(centre, excluded["radius"], color="magenta", linewidth=0, zorder=3, clip_on=False))
    label = f"left out of the error, radius {excluded['radius']:.2g}"
    ring: dict[str, Any] = {
        "markerfacecolor": "none",
        "markeredgecolor": "magenta",
        "markersize": 9,
        "zorder": 3,
        "clip_on": False,
    }
    return axes.plot(*np.transpose(excluded["centres"]), "o", label=label, **ring)


def _probes(axes: Axes, summary: Summary, solution: TriangleTiling) -> list[Line2D]:
    """Their values are written toward the middle of the domain, each clear of the last at the same place."""
    if not (probes := summary.details["probes"]):
        return []
    bounds, taken = solution.domain.bounds, list[Floats]()
    for point, value in zip(probes[: _MOST_LABELS * (len(probes) <= _MOST_LABELS)], summary.estimate, strict=False):
        place = (np.array(point) - bounds[0]) / (bounds[1] - bounds[0])
        crowd = sum((np.abs(place - each) < [0.15, 0.06]).all() for each in taken)
        across, up = np.where(place < 0.7, 1, -1).tolist()
        taken.append(place)
        digits = np.clip(np.floor(np.log10((abs(value or 0) + 1e-300) / (summary.error + 1e-300) + 1)) + 1, 2, 6)
        axes.annotate(
            f"{math.nan if value is None else value:.{int(np.nan_to_num(digits, nan=2))}g}",
            point,
            (5 * across, (4 + 10 * crowd) * up),
            textcoords="offset points",
            ha="left" if across > 0 else "right",
            va="bottom" if up > 0 else "top",
            fontsize=8,
            path_effects=_HALO,
            annotation_clip=False,
            zorder=5,
        )
    style: dict[str, Any] = {"color": "red", "markeredgecolor": "white", "markersize": 5, "zorder": 4, "clip_on": False}
    return axes.plot(*np.transpose(probes), "o", label="probe", **style)
