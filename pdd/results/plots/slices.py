"""The figure of an elliptic solution in space: its contours on three planes through one point.

It is drawn from the result's arrays alone. "slice_x", "slice_y" and "slice_z" hold u on the planes through
"slice_point" that are normal to those axes, on the grid whose lines are "x", "y" and "z". They are NaN
outside the domain.

A *probe* is a point at which u is reported. `normal` is always the number of an axis: 0, 1 or 2 for x, y or z.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.contour import QuadContourSet
from matplotlib.figure import Figure

from pdd.results.data import ResultData
from pdd.results.plots import contours
from solvers.arrays import Floats, Mask

_AXES = "xyz"
# Within so many radii of its excluded ball, a point source's peak would take most of the colours. Chosen by eye.
_PEAK_RADII = 4


def slices_figure(data: ResultData) -> Figure:
    summary = data.summary
    height_inches = 4.3 if summary.converged else 4.8  # with room for the banner
    figure = Figure(figsize=(11, height_inches), layout="constrained")
    panels = figure.subplots(1, 3)
    levels = _shared_levels(data)
    for axes, normal in zip(panels, "zyx", strict=True):
        bands = _draw_slice(axes, data, _AXES.index(normal), levels)
    figure.colorbar(bands, ax=panels, label=f"u, {contours.error_text(summary)}")
    contours.add_banner_if_missed(figure, summary)
    return figure


def _shared_levels(data: ResultData) -> Floats:
    """Return one set of contours for all three slices."""
    values_by_slice = []
    for normal, name in enumerate(_AXES):
        values = data.arrays[f"slice_{name}"]
        values_by_slice.append(values[np.isfinite(values) & _away_from_peaks(data, normal)])
    values = np.concatenate(values_by_slice)
    return contours.contour_levels(values if len(values) else np.zeros(1), data.summary)


def _away_from_peaks(data: ResultData, normal: int) -> Mask:
    """Return whether each point of the slice that is `normal` to this axis is away from all point sources."""
    arrays = data.arrays
    coordinates = [arrays[name] for name in _AXES]
    coordinates[normal] = arrays["slice_point"][[normal]]
    x, y, z = np.ix_(*coordinates)
    is_away = np.ones(arrays[f"slice_{_AXES[normal]}"].shape, dtype=bool)
    excluded = data.summary.details.get("excluded", {})
    for x0, y0, z0 in excluded.get("centres", ()):
        squared_distances = np.squeeze((x - x0) ** 2 + (y - y0) ** 2 + (z - z0) ** 2, normal)
        is_away &= squared_distances > (_PEAK_RADII * excluded["radius"]) ** 2
    return is_away


def _draw_slice(axes: Axes, data: ResultData, normal: int, levels: Floats) -> QuadContourSet:
    """Draw the slice that is `normal` to this axis, with the probes that lie in it. Return its bands of colour."""
    arrays = data.arrays
    normal_name = _AXES[normal]
    across_name, up_name = (name for name in _AXES if name != normal_name)
    across = arrays[across_name]
    up = arrays[up_name]
    position = arrays["slice_point"][normal]

    values = contours.clipped_to(levels, arrays[f"slice_{normal_name}"].T)
    bands = axes.contourf(across, up, values, levels, corner_mask=False)
    axes.contour(across, up, values, levels, corner_mask=False, **contours.CONTOUR_LINES)
    axes.set(xlabel=across_name, ylabel=up_name)
    axes.set(**contours.scale_settings(f"{normal_name} = {position:.6g}", np.ptp(across), np.ptp(up)))
    axes.spines[:].set_visible(False)

    probes = np.reshape(data.summary.details["probes"], (-1, 3))
    in_plane = probes[probes[:, normal] == position]
    if len(in_plane):
        axes.plot(*np.delete(in_plane, normal, axis=1).T, "o", **contours.PROBE_MARKS)
    return bands
