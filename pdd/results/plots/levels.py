"""The figure of a multilevel result's levels: six panels that show how its corrections decay, and what they cost.

The *correction* on a level is the difference between a sample's fine value and its coarse value. The figure is drawn
from the summary's table of levels, whose columns are taken in absolute value.

The means of the corrections fall at the rate alpha, their variances at beta, and their costs grow at gamma. The
*telescoping check* compares the mean of a level's coarse values with that of the fine values one level down, and
fails above 1. `columns` holds the table's columns by name, each with an entry for each level.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pdd.results.plots.axes import ERROR_BARS, logarithmic
from pdd.results.summary import Summary
from solvers.arrays import Floats

_ROUNDING = 1e-13  # a correction below this share of the fine value is rounding, and would only stretch the axis
_LONGEST_BAR = 0.97  # the share of a value that its lower error bar may take: a logarithmic axis cannot reach zero
_NORMAL_KURTOSIS = 3
_LONGEST_TITLE = 100  # characters that fit across the figure


def levels_figure(summary: Summary) -> Figure:
    details = summary.details
    table = details["levels"]
    columns: dict[str, Floats] = {}
    for key in table[0]:
        columns[key] = np.abs([row[key] for row in table])
    levels = columns["level"]

    figure = Figure(figsize=(11, 6.2), layout="constrained")
    titles = {
        "mean": "|mean|" + _rate_text(details, "alpha"),
        "variance": "variance" + _rate_text(details, "beta"),
        "cost": "cost of a sample" + _rate_text(details, "gamma"),
        "samples": "samples",
        "kurtosis": "kurtosis",
        "check": "telescoping check: under 1?",
    }
    for axes, (key, title) in zip(figure.subplots(nrows=2, ncols=3).flat, titles.items(), strict=True):
        if key == "mean":
            _draw_decay(axes, columns, key, _errors_of_means(columns), rounding=_ROUNDING)
        elif key == "variance":
            _draw_decay(axes, columns, key, _errors_of_variances(columns), rounding=_ROUNDING**2)
        else:
            axes.plot(levels, columns[key], "o-")

        if key == "check":
            axes.axhline(1, color="black", linestyle="--", linewidth=1)
            axes.set_ylim(bottom=0)
        elif columns[key].any():
            logarithmic(axes)
        axes.set(xlabel="level", title=title)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
    if details["names"]:
        figure.suptitle(details["names"][0][:_LONGEST_TITLE], parse_math=False)
    return figure


def _errors_of_means(columns: dict[str, Floats]) -> Floats:
    """Return the standard error of each level's mean. Some stored results have no column for it."""
    if "error" in columns:
        return columns["error"]
    return np.sqrt(columns["variance"] / columns["samples"])


def _errors_of_variances(columns: dict[str, Floats]) -> Floats:
    """Return V sqrt((kurtosis - 1) / N), the standard error of each variance V, but no less than a normal law's."""
    kurtosis = np.maximum(columns["kurtosis"], _NORMAL_KURTOSIS)
    return columns["variance"] * np.sqrt((kurtosis - 1) / columns["samples"])


def _draw_decay(axes: Axes, columns: dict[str, Floats], key: str, errors: Floats, rounding: float) -> None:
    """Draw the "mean" or the "variance" of the fine values, and that of the corrections with their `errors`.

    The first level has no correction. Corrections below the share `rounding` of the fine values are left out too.
    """
    levels = columns["level"]
    corrections = columns[key]
    fine_values = columns[f"fine_{key}"]
    shown = (corrections > rounding * fine_values.max()) & (levels > levels[0])
    above = ERROR_BARS * errors[shown]
    below = np.minimum(above, _LONGEST_BAR * corrections[shown])
    axes.plot(levels, fine_values, "s--", color="C1", label="fine value")
    axes.errorbar(
        levels[shown], corrections[shown], yerr=(below, above), fmt="o-", capsize=2, label="correction, two errors"
    )
    axes.legend()


def _rate_text(details: dict[str, Any], name: str) -> str:
    """Return the end of a title that gives the fitted rate with this name, or nothing if the rate is only noise."""
    rate = details["rates"][name]
    if rate is None:
        return ""
    text = f": {name} = {rate:.2f}"
    error = details.get("rate_errors", {}).get(name)
    if error and name != "gamma":  # the costs are counted, so their rate has no sampling error
        text += f" \N{PLUS-MINUS SIGN} {error:.2f}"
    return text
