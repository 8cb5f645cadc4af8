"""What the figures share."""

from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullLocator


def logarithmic(axes: Axes) -> None:
    """Call after plotting. Minor ticks and typeset powers would take most of the time of a short run."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=8))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(NullLocator())
