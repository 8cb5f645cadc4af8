"""The figures of a multilevel result: its answer, and the levels behind it."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from pdd.results.data import ResultData
from pdd.results.plots.axes import logarithmic
from pdd.results.summary import Summary
from solvers.arrays import Floats

_ROUNDING = 1e-13  # a difference this small, beside the quantity, would only stretch the axis
_MOST_ROWS, _MOST_CURVES = 8, 4  # estimates that each get a scale of their own; quantities drawn against the time
_LONGEST_NAME = 60


def figures(data: ResultData) -> dict[str, Figure]:
    summary, drawn = data.summary, {"levels": _levels(data.summary)}
    if summary.estimate and summary.details["method"]["estimator"] != "diagnosis":
        drawn["estimates"] = _estimates(summary)
    if "surface" in data.arrays and "estimates" in drawn:
        drawn["solution"] = _part(data)
    if "paths" in data.arrays:
        drawn["paths"] = _paths(data)
    if "examples" in data.arrays:
        drawn["histogram"] = _histograms(data)
    if "variance" in data.arrays:
        drawn["fields"] = _fields(data)
    return drawn


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}..."


def _estimates(summary: Summary) -> Figure:
    details, values = summary.details, np.array(summary.estimate)
    errors = np.array([math.inf if each is None else each for each in details["errors"]])
    times, names = details.get("times", [0]), list(map(_short, details["names"]))
    if len(times) > 2 and len(values) <= _MOST_CURVES * len(times):
        figure = Figure(figsize=(7.5, 1.6 + 1.9 * len(values) / len(times)), layout="constrained")
        columns = (each.reshape(len(times), -1).T for each in (values, errors, np.array(details["names"])))
        for axes, value, error, name in zip(
            figure.subplots(len(values) // len(times), squeeze=False).flat, *columns, strict=True
        ):
            axes.errorbar(times, value, 2 * error, marker="o", markersize=3, capsize=2)
            axes.set_title(_short(name[0].rpartition(" at t = ")[0]), parse_math=False, fontsize="medium")
            axes.grid(alpha=0.3)
        axes.set_xlabel("time")
    elif len(values) > _MOST_ROWS:
        figure = Figure(figsize=(7.5, 4.2), layout="constrained")
        axes = figure.add_subplot(xlabel="place in the estimate")
        axes.errorbar(np.arange(len(values)), values, 2 * errors, fmt="o", markersize=3, capsize=2)
        axes.set_title(f"{names[0]}\nto {names[-1]}", parse_math=False, fontsize="small")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
    else:
        figure = Figure(figsize=(7.5, 0.9 + 0.95 * len(values)), layout="constrained")
        tolerances = details.get("tolerances") or [summary.tolerance or 0] * len(values)
        for axes, name, value, error, tolerance in zip(
            figure.subplots(len(values), squeeze=False).flat, names, values, errors, tolerances, strict=True
        ):
            _estimate(axes, name, value, error, tolerance)
    missed = "" if summary.converged else "\nNOT within the tolerance"
    shaded = summary.tolerance and not axes.get_xlabel()
    title = f"With twice the RMS error{', and twice the tolerance shaded' if shaded else ''}{missed}"
    figure.suptitle(title, color="black" if summary.converged else "firebrick")
    return figure


def _estimate(axes: Axes, name: str, value: float, error: float, tolerance: float) -> None:
    known = error if math.isfinite(error) else 0
    axes.axvspan(value - 2 * tolerance, value + 2 * tolerance, color="0.9")
    axes.errorbar([value], [0], xerr=[2 * known], fmt="o", capsize=5)
    reach = max(3 * max(known, tolerance), 1e-12 * abs(value)) or 1
    digits = _digits(value, known)
    axes.set_title(f"{name} = {value:.{digits}g}, error {error:.1e}", parse_math=False, fontsize="medium", loc="left")
    axes.set(xlim=(value - reach, value + reach), yticks=[])
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.xaxis.set_major_locator(MaxNLocator(5))


def _part(data: ResultData) -> Figure:
    """A solid, seen through, with the values at its probes."""
    corners, values, details = data.arrays["surface"], np.array(data.summary.estimate), data.summary.details
    figure, probes = Figure(figsize=(8, 5.6), layout="constrained"), np.array(details["probes"])
    axes: Any = figure.add_subplot(projection="3d", computed_zorder=False, xlabel="x", ylabel="y", zlabel="z")
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    axes.add_collection3d(Poly3DCollection(corners, facecolors=(0.5, 0.6, 0.7, 0.12), edgecolors="0.6", linewidths=0.2))
    dots = axes.scatter(*probes.T, c=values, s=70, cmap="plasma", edgecolors="black", depthshade=False, zorder=3)
    for probe, value in zip(probes, values, strict=True) if len(values) <= 2 * _MOST_ROWS else ():
        axes.text(*probe, f"   {value:.{_digits(value, data.summary.error) - 1}g}", va="center", zorder=4)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set_box_aspect(high - low, zoom=0.95)
    axes.view_init(elev=45, azim=-70)
    for axis, width in zip((axes.xaxis, axes.yaxis, axes.zaxis), high - low, strict=True):
        axis.set_major_locator(MaxNLocator(max(round(5 * width / (high - low).max()), 2)))
    figure.colorbar(dots, shrink=0.7, label="u")
    figure.suptitle(f"u at the probes, with errors of up to {data.summary.error:.1e} in root mean square")
    return figure


def _digits(value: float, error: float) -> int:
    """Those of a value that are worth showing."""
    known = error and value and math.isfinite(error)
    return min(max(math.ceil(math.log10(abs(value) / error)) + 2, 2), 15) if known else 6


def _paths(data: ResultData) -> Figure:
    names = data.summary.details["drawn"]
    figure = Figure(figsize=(7.5, 1.4 + 1.9 * len(names)), layout="constrained")
    for k, axes in enumerate(figure.subplots(len(names), sharex=True, squeeze=False).flat):
        axes.plot(data.arrays["path_times"], data.arrays["paths"][:, k], linewidth=0.8)
        axes.set_ylabel(names[k], parse_math=False)
        axes.margins(x=0)
    axes.set_xlabel("time")
    figure.suptitle("Sample paths")
    return figure


def _histograms(data: ResultData) -> Figure:
    summary, examples = data.summary, data.arrays["examples"]
    columns = min(len(examples), 2)
    figure = Figure(figsize=(1.6 + 4.4 * columns, 0.6 + 3.2 * math.ceil(len(examples) / 2)), layout="constrained")
    for k, (values, name, mean) in enumerate(zip(examples, summary.details["names"], summary.estimate, strict=False)):
        axes, finite = figure.add_subplot(math.ceil(len(examples) / 2), columns, k + 1), values[np.isfinite(values)]
        low, high = finite.min(initial=mean), finite.max(initial=mean)
        margin = 0 if high - low > 1e-9 * abs(mean) else abs(mean) / 10 or 1
        counts = axes.hist(finite, int(np.clip(np.sqrt(len(finite)), 8, 40)), range=(low - margin, high + margin))[0]
        if np.max(counts) > 5 * np.sort(counts)[-2] > 0:  # an atom hides the rest
            logarithmic(axes)
        axes.axvline(mean, color="black", linestyle="--", linewidth=1, label="estimate")
        axes.set_title(_short(name), parse_math=False, fontsize="medium")
        axes.set_ylabel("samples")
        axes.legend()
    figure.suptitle(f"{examples.shape[1]:,} samples of what is averaged")
    return figure


def _level_errors(column: dict[str, Floats]) -> dict[str, Floats]:
    """Standard errors, by the key of the table."""
    samples = column["samples"]
    return {
        "mean": column.get("error", np.sqrt(column["variance"] / samples)),
        "variance": column["variance"] * np.sqrt(np.maximum(column["kurtosis"] - 1, 2) / samples),
    }


def _levels(summary: Summary) -> Figure:
    table, details = summary.details["levels"], summary.details
    column = {key: np.abs([row[key] for row in table]) for key in table[0]}
    figure, errors = Figure(figsize=(11, 6.2), layout="constrained"), _level_errors(column)
    panels = (
        ("|mean|", "mean", "alpha"),
        ("variance", "variance", "beta"),
        ("cost of a sample", "cost", "gamma"),
        ("samples", "samples", None),
        ("kurtosis", "kurtosis", None),
        ("telescoping check: under 1?", "check", None),
    )
    for axes, (title, key, rate) in zip(figure.subplots(2, 3).flat, panels, strict=True):
        levels, values = column["level"], column[key]
        if key in errors:
            shown = (values > _ROUNDING ** (1 + (key == "variance")) * column[f"fine_{key}"].max()) & (
                levels > levels[0]
            )
            axes.plot(levels, column[f"fine_{key}"], "s--", color="C1", label="fine value")
            bars = np.minimum(2 * errors[key], 0.97 * values)[shown], 2 * errors[key][shown]
            axes.errorbar(levels[shown], values[shown], bars, fmt="o-", capsize=2, label="correction, two errors")
            axes.legend()
        else:
            axes.plot(levels, values, "o-")
        if key == "check":
            axes.axhline(1, color="black", linestyle="--", linewidth=1)
            axes.set_ylim(bottom=0)
        elif values.any():
            logarithmic(axes)
        axes.set(xlabel="level", title=title + _rate(details, rate))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
    if names := details["names"]:
        figure.suptitle(names[0][:100], parse_math=False)
    return figure


def _rate(details: dict[str, Any], name: str | None) -> str:
    if name is None or details["rates"][name] is None:
        return ""
    error = details.get("rate_errors", {}).get(name) if name != "gamma" else None
    return f": {name} = {details['rates'][name]:.2f}" + (f" \N{PLUS-MINUS SIGN} {error:.2f}" if error else "")


def _fields(data: ResultData) -> Figure:
    figure, arrays = Figure(figsize=(10, 4.2), layout="constrained"), data.arrays
    for axes, name in zip(figure.subplots(1, 2), ("mean", "variance"), strict=True):
        figure.colorbar(axes.pcolormesh(arrays["x"], arrays["y"], arrays[name].T, shading="gouraud"))
        axes.set(xlabel="x", ylabel="y", title=f"{name} of u", aspect="equal")
    figure.suptitle(f"Each within {data.summary.error:.1e}, in root mean square")
    return figure
