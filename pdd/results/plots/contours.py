"""What the contour plots of fields share, in the plane and on slices through space.

*Levels* are the values at which contours are drawn, in increasing order. A *band* is the colour between two of them.
"""

import math
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pdd.results.summary import Summary
from solvers.arrays import Floats

LONGEST_ASPECT = 6  # a domain whose sides differ by more than this factor is stretched, to be seen
FLAT = 1e-9  # a range below this share of the values is taken for rounding
CONTOUR_LINES: dict[str, Any] = {"colors": "black", "linewidths": 0.3, "alpha": 0.5, "linestyles": "solid"}
PROBE_MARKS: dict[str, Any] = {"color": "red", "markeredgecolor": "white", "markersize": 5, "clip_on": False}


@dataclass(frozen=True)
class _Bands:
    """How the bands of colour between contours are chosen. The values were chosen by eye."""

    most: int = 14
    # The range of a field gives way by its error at each end, but by at most this share. Otherwise the error alone
    # could open one more band, beyond a round value.
    largest_margin: float = 1e-3
    # The bands together span at least so many errors, so that a flat field shows no noise.
    least_errors: float = 20
    # Values are kept this share of a band inside the outermost contours, on which they would be left unfilled.
    inset: float = 1e-6


_BANDS = _Bands()
_LEAST_RANGE = 1e-300  # for a field that is zero, with no error


def round_levels(low: float, high: float, most_bands: int) -> Floats:
    """Return evenly spaced round values that cover the range from `low` to `high`."""
    return np.asarray(MaxNLocator(most_bands, steps=(1, 2, 2.5, 5, 10)).tick_values(low, high))


def contour_levels(values: Floats, summary: Summary) -> Floats:
    """Return the contours for finite `values` of a solution, whose error and tolerance are in its `summary`."""
    low = values.min()
    high = values.max()
    margin = min(summary.error, _BANDS.largest_margin * (high - low))
    noise = min(summary.error, summary.tolerance or 0)
    least_range = max(_BANDS.least_errors * noise, FLAT * max(abs(low), abs(high)), _LEAST_RANGE)
    half_range = max(high - low - 2 * margin, least_range) / 2
    middle = (low + high) / 2
    bottom = middle - half_range
    top = middle + half_range

    # Only the levels that bound a band within that range are kept.
    levels = round_levels(bottom, top, _BANDS.most)
    next_above = np.append(levels[1:], np.inf)
    next_below = np.append(-np.inf, levels[:-1])
    return levels[(next_above > bottom) & (next_below < top)]


def clipped_to(levels: Floats, values: Floats) -> Floats:
    """Return the values, with any beyond the outermost levels moved just inside them."""
    inset = _BANDS.inset * (levels[1] - levels[0])
    return np.clip(values, levels[0] + inset, levels[-1] - inset)


def scale_settings(title: str, width: float, height: float) -> dict[str, str]:
    """Return the `title` and the `aspect` for axes that show a domain: to scale, unless it is too thin for that."""
    if 1 / LONGEST_ASPECT <= width / height <= LONGEST_ASPECT:
        return {"title": title, "aspect": "equal"}
    return {"title": f"{title} (not to scale)", "aspect": "auto"}


def error_text(summary: Summary) -> str:
    return f"estimated error {summary.error:.1e}" if math.isfinite(summary.error) else "error without bound"


def add_banner_if_missed(figure: Figure, summary: Summary) -> None:
    """Say on the figure itself, in about three lines at most, why the tolerance was missed, if it was."""
    if summary.converged:
        return
    text = textwrap.fill(textwrap.shorten(f"TOLERANCE MISSED: {summary.cause}", width=250), width=85)
    box = {"facecolor": "#b00020", "edgecolor": "none", "pad": 5}
    figure.suptitle(text, color="white", fontsize=8.5, fontweight="bold", bbox=box, parse_math=False)
