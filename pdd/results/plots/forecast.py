"""The figures of a forecast."""

from datetime import timedelta
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdd.results.data import ResultData

_FAN_TIMES = 200
_MOST_STATIONS, _MOST_THRESHOLDS = 30, 6


def figures(data: ResultData) -> dict[str, Figure]:
    details, found = data.summary.details, {"pit": _histograms(data), "fan": _fan(data)}
    drawn = {"leads": _leads, "stations": _stations, "reliability": _reliability}
    return found | {name: draw(details) for name, draw in drawn.items() if details.get(name)}


def _literal(text: str) -> str:
    """A name from a file, which matplotlib is not to take for a formula."""
    return "".join(each if each.isprintable() else " " for each in text[:60]).replace("$", r"\$")


def _quantity(details: dict[str, Any]) -> str:
    return _literal(details.get("quantity", "quantity"))


def _lead_unit(details: dict[str, Any]) -> str:
    return f" {details['lead_unit']}s" if details.get("lead_unit") else ""


def _histograms(data: ResultData) -> Figure:
    details, figure = data.summary.details, Figure(figsize=(9, 3.9), layout="constrained")
    edges = np.linspace(0, 1, len(details["pit"]) + 1)
    bands, hierarchy = np.array(details["pit_bands"]), details["hierarchy"]
    titles = {"": "Multilevel ensemble", "_finest": f"Finest level alone, {hierarchy[-1]['samples']} members"}
    titles = titles if len(hierarchy) > 1 else {"": "Ensemble"}
    for axes, (suffix, title) in zip(
        figure.subplots(1, len(titles), sharey=True, squeeze=False).flat, titles.items(), strict=True
    ):
        axes.bar(edges[:-1], details[f"pit{suffix}"], np.diff(edges), align="edge", edgecolor="white", alpha=0.7)
        if not suffix:
            errors = np.minimum(bands, edges[1]), bands
            centres, style = edges[:-1] + edges[1] / 2, {"fmt": "none", "color": "black", "capsize": 3, "linewidth": 1}
            axes.errorbar(centres, np.full(len(bands), edges[1]), errors, label="range if calibrated", **style)
            figure.legend(loc="outside lower center", frameon=False)
        axes.axhline(edges[1], color="black", linewidth=1)
        axes.set(xlabel="PIT", xlim=(0, 1), title=f"{title}: CRPS {details[f'crps{suffix}']:.3g}")
    figure.supylabel("fraction of the observations", fontsize="medium")
    figure.suptitle(f"{details['verdict'].capitalize()}: {details['reason']}")
    return figure


def _fan(data: ResultData) -> Figure:
    """Of one series: the station and the lead that have the most times."""
    details, arrays, figure = data.summary.details, data.arrays, Figure(figsize=(9, 3.9), layout="constrained")
    rows, axes, which = np.arange(len(arrays["time"])), figure.add_subplot(), ""
    for name in (name for name in ("station", "lead") if name in arrays):
        values, counts = np.unique(arrays[name][rows], return_counts=True)
        if counts.max() > 1:
            chosen = values[counts.argmax()]
            rows = rows[arrays[name][rows] == chosen]
            named = details["stations"][int(chosen)]["station"] if name == "station" and "stations" in details else None
            which += f", {name} {_literal(named or f'{chosen:g}')}" + _lead_unit(details) * (name == "lead")
    times, fan, observed = (arrays[name][rows[:_FAN_TIMES]] for name in ("time", "fan", "observed"))
    times, span = _time_axis(axes, times, details.get("time_axis"))
    middle = fan.shape[1] // 2
    for k, interval in enumerate(details["sharpness"], 1):
        band = fan[:, middle - k], fan[:, middle + k]
        style: dict[str, Any] = {"color": "C0", "alpha": 0.45 / k}
        if times[0] == times[-1]:
            axes.vlines(times, *band, linewidth=12, label=f"{float(interval):.0%} band", **style)
        else:
            axes.fill_between(times, *band, linewidth=0, label=f"{float(interval):.0%} band", **style)
    axes.plot(times, fan[:, middle], "_" if times[0] == times[-1] else "-", color="C0", label="median")
    axes.plot(times, observed, ".", color="black", markersize=4, label="observed")
    count = f"the first {_FAN_TIMES} of {len(rows):,} times" if len(rows) > _FAN_TIMES else f"all {len(rows)} times"
    axes.set(ylabel=_quantity(details), title=f"{span}{which}: {count}" if len(rows) > 1 else span + which)
    axes.margins(x=0.005)
    figure.legend(loc="outside right upper")
    return figure


def _time_axis(axes: Axes, times: np.ndarray, axis: dict[str, str] | None) -> tuple[np.ndarray, str]:
    """The times as they are to be drawn, and their range in words."""
    axes.set_xlabel(f"{axis['unit']}s since {axis['start']}" if axis else "time")
    if not axis or axis["calendar"] != "proleptic_gregorian" or not "0001" <= axis["start"] < "9000":
        return times, f"Forecast from {times[0]:g} to {times[-1]:g}"
    length = timedelta(**{f"{axis['unit']}s": 1}).total_seconds()
    moments = np.datetime64(axis["start"], "s") + np.round(times * length).astype("timedelta64[s]")
    axes.set_xlabel("valid time")
    axes.xaxis.set_major_locator(locator := dates.AutoDateLocator())
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    first, last = (str(each).replace("T", " ").removesuffix(":00").removesuffix(" 00:00") for each in moments[[0, -1]])
    return moments, f"Forecast from {first} to {last}"


def _column(rows: list[dict[str, Any]], name: str, interval: str | None = None) -> np.ndarray:
    return np.array([row[name][interval] if interval else row[name] for row in rows], dtype=float)


def _leads(details: dict[str, Any]) -> Figure:
    figure, rows = Figure(figsize=(9, 3.9), layout="constrained"), details["leads"]
    (scores, coverage), leads, marker = figure.subplots(1, 2), _column(rows, "lead"), "o" if len(rows) < 40 else ""
    for name, label in (("crps", "CRPS"), ("fair_crps", "fair CRPS"), ("rmse", "RMS error of the mean")):
        scores.plot(leads, _column(rows, name), marker=marker, markersize=4, label=label)
    scores.set(ylabel=_quantity(details), ylim=(0, None), title="Scores")
    for k, interval in enumerate(details["coverage"]):
        style = {"color": f"C{k + 3}", "markersize": 4}
        coverage.plot(
            leads, _column(rows, "coverage", interval), marker=marker, label=f"{float(interval):.0%} band", **style
        )
        coverage.plot(leads, _column(rows, "calibrated_coverage", interval), "--", label="if calibrated", **style)
    coverage.set(ylabel="share of the observations", ylim=(0, 1), title="Coverage")
    for axes in (scores, coverage):
        axes.set_xlabel("lead time" + ("," + _lead_unit(details)) * bool(_lead_unit(details)))
        axes.legend(frameon=False, fontsize="small")
    return figure


def _stations(details: dict[str, Any]) -> Figure:
    rows = sorted((row for row in details["stations"] if row["observations"]), key=lambda row: row["crps"])
    title = f"The worst {_MOST_STATIONS} of {len(rows):,} stations" if len(rows) > _MOST_STATIONS else "Each station"
    rows = rows[-_MOST_STATIONS:]
    figure, places = Figure(figsize=(9, 1.8 + 0.2 * len(rows)), layout="constrained"), np.arange(len(rows))
    scores, bias = figure.subplots(1, 2, sharey=True)
    for name, label in (("crps", "CRPS"), ("fair_crps", "fair CRPS")):
        scores.plot(_column(rows, name), places, "o", markersize=5, label=label)
    scores.axvline(details["crps"], color="C0", linewidth=1, linestyle="--", label="pooled CRPS")
    scores.set(xlabel=f"CRPS of {_quantity(details)}", xlim=(0, 1.1 * rows[-1]["crps"] or 1))
    scores.set_yticks(places, [_literal(row["station"]) for row in rows])
    bias.barh(places, _column(rows, "bias"), color="C2")
    bias.axvline(0, color="black", linewidth=1)
    bias.set_xlabel("mean of the forecast less the observation")
    for axes in (scores, bias):
        axes.locator_params("x", nbins=4)
    figure.suptitle(title)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _reliability(details: dict[str, Any]) -> Figure:
    events = details["reliability"][:_MOST_THRESHOLDS]
    figure = Figure(figsize=(max(3.2 * len(events), 5), 4.6), layout="constrained")
    grid = figure.subplots(2, len(events), sharex=True, height_ratios=(3, 1), squeeze=False)
    for event, brier, (axes, counts) in zip(events, details["brier"], grid.T, strict=False):
        chances, sizes = np.array(event["chances"]), np.array(event["counts"])
        errors = 2 * np.sqrt(np.maximum(chances * (1 - chances), 0) / sizes)
        axes.plot([0, 1], [0, 1], color="black", linewidth=1)
        axes.errorbar(
            chances, chances, errors, fmt="none", color="grey", capsize=2, linewidth=1, label="two standard errors"
        )
        axes.axhline(event["base_rate"], color="grey", linewidth=1, linestyle=":", label="base rate")
        axes.plot(chances, event["frequencies"], "o-", markersize=4)
        axes.set(xlim=(-0.04, 1.04), ylim=(-0.04, 1.04), title=f"Above {event['threshold']:g}: Brier {brier:.3g}")
        counts.bar(chances, sizes, 0.05, log=True)
        counts.set(xlabel="forecast chance", ylim=(0.7, None))
    grid[0, 0].set_ylabel("observed frequency")
    grid[0, 0].legend(frameon=False, fontsize="small", loc="upper left")
    grid[1, 0].set_ylabel("forecasts")
    figure.suptitle(f"Reliability for {_quantity(details)}")
    return figure
