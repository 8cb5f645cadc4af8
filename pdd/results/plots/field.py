"""The figure of an elliptic solution in the plane: contours, walls, materials, probes, and what the error leaves out.

Each function that adds something to the axes returns its entries for the legend.

A *probe* is a point at which u is reported. A *wall* is a part of the domain's boundary, a *seam* is a curve along
which the data change their formula, and a *cut* is an interface between subdomains. `bounds`, (2, 2), always holds
the lower and then the upper corner of the domain's bounding box.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke
from matplotlib.tri import Triangulation

from pdd.results.cells import Cells, triangulate_grid
from pdd.results.data import ResultData
from pdd.results.plots import contours
from pdd.results.solution import Solution
from pdd.results.summary import Summary
from pdd.results.tilings.triangles import TriangleTiling
from solvers.arrays import Floats
from solvers.geometry.boxes import grid_lines, points_on_line


@dataclass(frozen=True)
class _Detail:
    """How much the figure shows. The values were chosen by eye."""

    triangles: int = 60_000  # about as many as it can resolve
    divisions: tuple[int, int] = (2, 16)  # the fewest and the most triangles along an element's edge
    most_cuts: int = 32  # the cuts between subdomains are left out if there are more than this along an axis
    most_labels: int = 12  # the values at the probes are left out if there are more than this
    label_digits: tuple[int, int] = (2, 6)  # the fewest and the most
    label_size: tuple[float, float] = (0.15, 0.06)  # as shares of the width and the height; nearer labels are stacked
    label_turn: float = 0.7  # beyond this share of the width or the height, a label points back toward the middle


_DETAIL = _Detail()
_TINY = 1e-300  # keeps a ratio finite where the value or the error is zero

_WALLS: dict[str, Any] = {"label": "boundary", "color": "black", "linewidth": 1.3, "zorder": 2.9}
_SEAMS: dict[str, Any] = {
    "label": "change of material or data",
    "color": "black",
    "linewidth": 0.8,
    "path_effects": [withStroke(linewidth=1.8, foreground="white")],
    "zorder": 2.8,
}
_CUTS: dict[str, Any] = {
    "label": "cut between subdomains",
    "color": "0.6",
    "linewidth": 0.7,
    "linestyle": (0, (1, 3)),
    "zorder": 2.7,
}


def solution_figure(data: ResultData) -> Figure:
    summary = data.summary
    solution = data.solution
    assert solution is not None
    tiling = solution.tiling
    assert isinstance(tiling, TriangleTiling)
    bounds = tiling.domain.bounds
    width, height = np.ptp(bounds, axis=0)

    height_inches = float(np.clip(5 * height / width, 1.8, 6)) + 1.0  # the axes, and then the title and the legend
    if not summary.converged:
        height_inches += 0.6  # the banner
    figure = Figure(figsize=(6.8, height_inches), layout="constrained")
    axes = figure.add_subplot()

    _add_contours(axes, _sampled(data, solution, bounds), summary)
    entries = [
        *_add_segments(axes, tiling.domain.edges.drawn(), _WALLS),
        *_add_segments(axes, data.arrays.get("seams", []), _SEAMS),
        *_add_segments(axes, _cuts(tiling), _CUTS),
        *_add_excluded_discs(axes, summary),
        *_add_probes(axes, summary, bounds),
    ]
    figure.legend(handles=entries, loc="outside lower center", ncols=min(len(entries), 3), frameon=False, fontsize=8)

    axes.set(xlabel="x", ylabel="y", xlim=bounds[:, 0], ylim=bounds[:, 1])
    axes.set(**contours.scale_settings(f"u, {contours.error_text(summary)}", width, height))
    axes.spines[:].set_visible(False)  # a frame could be taken for a wall
    contours.add_banner_if_missed(figure, summary)
    return figure


def _sampled(data: ResultData, solution: Solution, bounds: Floats) -> Cells:
    """Return u on about as many triangles as the figure can show. A large result stores such a "preview" of u."""
    preview = data.arrays.get("preview")
    if preview is not None:
        x, y = (_midpoints(lines) for lines in grid_lines(bounds, preview.shape))
        return triangulate_grid(x, y, {"u": preview})

    triangles_per_element = _DETAIL.triangles / data.summary.details["elements"]
    divisions = int(np.clip(math.sqrt(triangles_per_element), *_DETAIL.divisions))
    points = []
    triangles = []
    values = []
    point_count = 0
    for cells in solution.cells(divisions):
        points.append(cells.points)
        triangles.append(cells.corners + point_count)
        values.append(cells.fields["u"])
        point_count += len(cells.points)
    return Cells(np.concatenate(points), np.concatenate(triangles), {"u": np.concatenate(values)})


def _midpoints(lines: Floats) -> Floats:
    return (lines[1:] + lines[:-1]) / 2


def _add_contours(axes: Axes, cells: Cells, summary: Summary) -> None:
    """Draw the field "u" of the `cells` and its colour bar, leaving out triangles where it is not finite."""
    points = cells.points
    values = cells.fields["u"]
    is_finite = np.isfinite(values)
    triangles = cells.corners[is_finite[cells.corners].all(axis=1)]
    if len(triangles) == 0:
        return

    sets_colours = is_finite.copy()
    excluded = summary.details.get("excluded", {})
    for centre in excluded.get("centres", ()):  # the colours are not spent on a source's peak
        sets_colours &= np.hypot(*(points - centre).T) > excluded["radius"] / 2
    if not sets_colours.any():
        sets_colours = is_finite
    levels = contours.contour_levels(values[sets_colours], summary)

    shown = contours.clipped_to(levels, np.nan_to_num(values))
    mesh = Triangulation(points[:, 0], points[:, 1], triangles)
    bands = axes.tricontourf(mesh, shown, levels, antialiased=False)
    axes.tricontour(mesh, shown, levels, **contours.CONTOUR_LINES)
    axes.figure.colorbar(bands, label="u")


def _cuts(tiling: TriangleTiling) -> Floats:
    """Return the interfaces between subdomains as segments (n, 2, 2), unless there are too many to show."""
    segments = [np.empty((0, 2, 2))]
    if max(tiling.grid) <= _DETAIL.most_cuts:
        for interface in tiling.partition.interfaces.values():
            ends = points_on_line(interface.axis, interface.level, interface.spans)
            segments.append(tiling.frame.physical(ends))
    return np.concatenate(segments)


def _add_segments(axes: Axes, segments: Any, style: dict[str, Any]) -> list[Line2D]:
    """Draw segments (n, 2 ends, 2 coordinates), if there are any. `style` holds keywords for matplotlib."""
    if len(segments) == 0:
        return []
    x, y = _broken_line(np.array(segments)).T
    axes.plot(x, y, **style, clip_on=False)
    return [Line2D([], [], **style)]


def _broken_line(segments: Floats) -> Floats:
    """Return segments (n, 2, 2) as the points of one line, with NaN where the pen lifts."""
    starts = segments[:, 0]
    ends = segments[:, 1]
    lifts_after = np.append((ends[:-1] != starts[1:]).any(axis=1), True)
    # Each segment gives its start. Where the next does not join it, it also gives its end and a NaN.
    candidates = np.stack([starts, ends, np.full(ends.shape, np.nan)], axis=1)
    return candidates[np.column_stack([np.ones_like(lifts_after), lifts_after, lifts_after])]


def _add_excluded_discs(axes: Axes, summary: Summary) -> list[Line2D]:
    """Draw each disc that the error leaves out to scale, within a ring that shows however small the disc is."""
    excluded = summary.details.get("excluded")
    if not excluded:
        return []
    for centre in excluded["centres"]:
        axes.add_patch(Circle(centre, excluded["radius"], color="magenta", linewidth=0, zorder=3, clip_on=False))
    return axes.plot(
        *np.transpose(excluded["centres"]),
        "o",
        label=f"left out of the error, radius {excluded['radius']:.2g}",
        markerfacecolor="none",
        markeredgecolor="magenta",
        markersize=9,
        zorder=3,
        clip_on=False,
    )


def _add_probes(axes: Axes, summary: Summary, bounds: Floats) -> list[Line2D]:
    probes = summary.details["probes"]
    if not probes:
        return []
    if len(probes) <= _DETAIL.most_labels:
        _label_probes(axes, summary, bounds)
    return axes.plot(*np.transpose(probes), "o", label="probe", zorder=4, **contours.PROBE_MARKS)


def _label_probes(axes: Axes, summary: Summary, bounds: Floats) -> None:
    """Write the value beside each probe, toward the middle of the domain, and clear of earlier labels near it."""
    lower, upper = bounds
    earlier_places: list[Floats] = []
    for probe, value in zip(summary.details["probes"], summary.estimate, strict=False):
        place = (np.array(probe) - lower) / (upper - lower)
        in_the_way = [other for other in earlier_places if (np.abs(place - other) < _DETAIL.label_size).all()]
        earlier_places.append(place)
        rightward, upward = (place < _DETAIL.label_turn).tolist()
        # In points: a small gap, and then a line of text for each label in the way.
        x_offset = 5
        y_offset = 4 + 10 * len(in_the_way)
        axes.annotate(
            _value_text(value, summary.error),
            probe,
            xytext=(x_offset if rightward else -x_offset, y_offset if upward else -y_offset),
            textcoords="offset points",
            ha="left" if rightward else "right",
            va="bottom" if upward else "top",
            fontsize=8,
            path_effects=[withStroke(linewidth=2.5, foreground="white")],
            annotation_clip=False,
            zorder=5,
        )


def _value_text(value: float | None, error: float) -> str:
    """Return a value with the digits that its error supports. A stored result has None for one that is not finite."""
    if value is None:
        return "nan"
    fewest, most = _DETAIL.label_digits
    supported = np.floor(np.log10((abs(value) + _TINY) / (error + _TINY) + 1)) + 1
    digits = int(np.nan_to_num(np.clip(supported, fewest, most), nan=fewest))
    return f"{value:.{digits}g}"
