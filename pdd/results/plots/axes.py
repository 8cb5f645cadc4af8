"""What the figures of several kinds share: their axes, their grids of panels, and their names."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

PLAIN_SIZE = (6.4, 4.2)  # in inches, of a figure with one graph
ERROR_BARS = 2  # standard errors to either side, which hold about 95% of a normal law
LONGEST_NAME = 60  # characters that fit above one graph
_NARROW_RANGE = 100  # a logarithmic axis that spans less than this factor would have too few powers of ten to read


def logarithmic(axes: Axes) -> None:
    """Make the y axis logarithmic, once all is plotted.

    It gets no minor ticks and no typeset powers, which would take most of the time of a short run.
    """
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    multiples = (1, 2, 5) if high < _NARROW_RANGE * low else (1,)
    axes.yaxis.set_major_locator(LogLocator(subs=multiples, numticks=8))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(NullLocator())


def panels_in_pairs(count: int, panel_width: float, panel_height: float) -> tuple[Figure, list[Axes]]:
    """Return a figure with so many panels, two to a row, and their axes. The sizes are in inches."""
    columns = min(count, 2)
    rows = math.ceil(count / 2)
    figure = Figure(figsize=(1.6 + panel_width * columns, 0.6 + panel_height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def shortened(name: str) -> str:
    """Return a quantity's name, cut to `LONGEST_NAME` characters."""
    if len(name) <= LONGEST_NAME:
        return name
    return name[: LONGEST_NAME - len("...")] + "..."


def verdict_colour(converged: bool) -> str:
    """Return the colour of a title that says whether the tolerance was met."""
    return "black" if converged else "firebrick"
