"""The figures of a scored forecast: its PIT histogram, a fan chart, and its scores by lead, station and threshold.

The PIT is the forecast's distribution function at the observation, and the CRPS is the continuous ranked probability
score. `details` are the summary's keys that belong to forecasts; docs/forecasts.md lists them.

The *lead* is the time from a forecast's start to the time that it is for. A *band* is a central interval of the
forecast, and its *coverage* is the share of the observations within it. A *hierarchy* is a forecast whose members
come from several levels of resolution. `arrays` are the result's, in which a *row* is one time, station and lead.
"""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdd.results.data import ResultData
from solvers.arrays import Floats, Integers


@dataclass(frozen=True)
class _Layout:
    """How large the figures are, and how much they show before they become unreadable. All was chosen by eye.

    Attributes:
        width: The width of most figures, in inches.
        height: The height of most figures, in inches.
        stations_margin: The inches of the stations' figure that its title, axis and legend take.
        station_height: The inches that each station adds to that.
        threshold_width: The inches of each threshold's panel in the reliability diagram.
        least_reliability_width: The inches that this diagram's title needs.
        reliability_height: The height of this diagram, in inches.
        fan_times: The most times in the fan chart.
        stations: The most stations that are drawn.
        thresholds: The most thresholds that are drawn.
        crowded_leads: From this many lead times on, their curves have no markers.
        name_length: The most characters of a name from the user's file.
    """

    width: float = 9
    height: float = 3.9
    stations_margin: float = 1.8
    station_height: float = 0.2
    threshold_width: float = 3.2
    least_reliability_width: float = 5
    reliability_height: float = 4.6
    fan_times: int = 200
    stations: int = 30
    thresholds: int = 6
    crowded_leads: int = 40
    name_length: int = 60


_LAYOUT = _Layout()
_CRPS_LABELS = {"crps": "CRPS", "fair_crps": "fair CRPS"}


def figures(data: ResultData) -> dict[str, Figure]:
    """Return the figures that apply to this result, by the names of their files."""
    details = data.summary.details
    drawn = {"pit": _histograms(details), "fan": _fan(details, data.arrays)}
    if details.get("leads"):
        drawn["leads"] = _leads(details)
    if details.get("stations"):
        drawn["stations"] = _stations(details)
    if details.get("reliability"):
        drawn["reliability"] = _reliability(details)
    return drawn


def _figure(width: float = _LAYOUT.width, height: float = _LAYOUT.height) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def _literal(name: str) -> str:
    """Return a name from the user's file as a label: short, printable, and no formula to matplotlib."""
    characters = [character if character.isprintable() else " " for character in name[: _LAYOUT.name_length]]
    return "".join(characters).replace("$", r"\$")


def _quantity_label(details: dict[str, Any]) -> str:
    return _literal(details.get("quantity", "quantity"))


def _band_label(interval: str) -> str:
    """Return "90% band" for the summary's key "0.9"."""
    return f"{float(interval):.0%} band"


def _histograms(details: dict[str, Any]) -> Figure:
    """Draw the ensemble's PIT histogram. A hierarchy also gets that of its finest level alone, for comparison."""
    figure = _figure()
    levels = details["hierarchy"]
    is_multilevel = len(levels) > 1
    panels = figure.subplots(1, 2 if is_multilevel else 1, sharey=True, squeeze=False)[0]
    title = "Multilevel ensemble" if is_multilevel else "Ensemble"
    _draw_histogram(panels[0], details["pit"], f"{title}: CRPS {details['crps']:.3g}", np.array(details["pit_bands"]))
    if is_multilevel:
        title = f"Finest level alone, {levels[-1]['samples']} members"
        _draw_histogram(panels[1], details["pit_finest"], f"{title}: CRPS {details['crps_finest']:.3g}")
    figure.legend(loc="outside lower center", frameon=False)
    figure.supylabel("fraction of the observations", fontsize="medium")
    figure.suptitle(f"{details['verdict'].capitalize()}: {details['reason']}")
    return figure


def _draw_histogram(axes: Axes, shares: list[float], title: str, bands: Floats | None = None) -> None:
    """Draw each bin's share, the share of a flat histogram, and the `bands` by which a bin may differ from flat."""
    edges = np.linspace(0, 1, len(shares) + 1)
    flat = edges[1]  # 1 / bins, which is both the width of a bin and its expected share
    axes.bar(edges[:-1], shares, np.diff(edges), align="edge", edgecolor="white", alpha=0.7)
    if bands is not None:
        centres = edges[:-1] + flat / 2
        below = np.minimum(bands, flat)  # no share is negative
        axes.errorbar(
            centres,
            np.full(len(bands), flat),
            (below, bands),
            label="range if calibrated",
            fmt="none",
            color="black",
            capsize=3,
            linewidth=1,
        )
    axes.axhline(flat, color="black", linewidth=1)
    axes.set(xlabel="PIT", xlim=(0, 1), title=title)


def _longest_series(details: dict[str, Any], arrays: dict[str, Floats]) -> tuple[Integers, str]:
    """Return the rows of the station that has the most, and among those of the lead that has the most.

    Also return the words that name this choice in a title. A station or a lead is chosen only if it has several rows.
    """
    rows = np.arange(len(arrays["time"]))
    words = ""
    for name in ("station", "lead"):
        if name not in arrays:
            continue
        values, counts = np.unique(arrays[name][rows], return_counts=True)
        if counts.max() == 1:
            continue
        chosen = values[counts.argmax()]
        rows = rows[arrays[name][rows] == chosen]
        label = f"{chosen:g}"
        if name == "station" and "stations" in details:
            label = _literal(details["stations"][int(chosen)]["station"]) or label
        if name == "lead" and details.get("lead_unit"):
            label += f" {details['lead_unit']}s"
        words += f", {name} {label}"
    return rows, words


def _fan(details: dict[str, Any], arrays: dict[str, Floats]) -> Figure:
    """Draw the median, the bands and the observations against time, for one station and one lead."""
    figure = _figure()
    axes = figure.add_subplot()
    rows, series_words = _longest_series(details, arrays)
    shown = rows[: _LAYOUT.fan_times]
    times, span = _set_time_axis(axes, arrays["time"][shown], details.get("time_axis"))
    single_time = times[0] == times[-1]

    # The columns are quantiles: the median in the middle, and the ends of the k-th band k columns to either side.
    quantiles = arrays["fan"][shown]
    median_column = quantiles.shape[1] // 2
    for k, interval in enumerate(details["sharpness"], start=1):
        low = quantiles[:, median_column - k]
        high = quantiles[:, median_column + k]
        style: dict[str, Any] = {"color": "C0", "alpha": 0.45 / k, "label": _band_label(interval)}
        if single_time:
            axes.vlines(times, low, high, linewidth=12, **style)
        else:
            axes.fill_between(times, low, high, linewidth=0, **style)
    axes.plot(times, quantiles[:, median_column], "_" if single_time else "-", color="C0", label="median")
    axes.plot(times, arrays["observed"][shown], ".", color="black", markersize=4, label="observed")

    title = span + series_words
    if len(rows) > len(shown):
        title += f": the first {len(shown)} of {len(rows):,} times"
    elif len(rows) > 1:
        title += f": all {len(rows)} times"
    axes.set(ylabel=_quantity_label(details), title=title)
    axes.margins(x=0.005)
    figure.legend(loc="outside right upper")
    return figure


def _set_time_axis(axes: Axes, times: Floats, axis: dict[str, str] | None) -> tuple[np.ndarray, str]:
    """Label the time axis. Return the `times` as they are to be drawn, dates or numbers, and their range in words.

    `axis` has the "start", the "unit" and the "calendar" that the `times` count in, or is None for plain numbers.
    """
    # Matplotlib draws only Gregorian dates of the years 1 to 9999. The start's text begins with its year.
    if not axis or axis["calendar"] != "proleptic_gregorian" or not "0001" <= axis["start"] < "9000":
        axes.set_xlabel(f"{axis['unit']}s since {axis['start']}" if axis else "time")
        return times, f"Forecast from {times[0]:g} to {times[-1]:g}"
    unit_seconds = timedelta(**{f"{axis['unit']}s": 1}).total_seconds()
    moments = np.datetime64(axis["start"], "s") + np.round(times * unit_seconds).astype("timedelta64[s]")
    locator = dates.AutoDateLocator()
    axes.set_xlabel("valid time")
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return moments, f"Forecast from {_short_date(moments[0])} to {_short_date(moments[-1])}"


def _short_date(moment: np.datetime64) -> str:
    """Return the date and the time of day, without seconds that are zero, and without the time if it is midnight."""
    return str(moment).replace("T", " ").removesuffix(":00").removesuffix(" 00:00")


def _column(rows: list[dict[str, Any]], name: str, interval: str | None = None) -> Floats:
    """Return one score of every station or lead, with NaN for None. `interval` picks a band, if the score has bands."""
    scores = [row[name] for row in rows]
    if interval:
        scores = [by_interval[interval] for by_interval in scores]
    return np.array(scores, dtype=float)


def _leads(details: dict[str, Any]) -> Figure:
    """Draw the scores, and the coverage of each band, against the lead time."""
    figure = _figure()
    score_axes, coverage_axes = figure.subplots(1, 2)
    rows = details["leads"]
    leads = _column(rows, "lead")
    marker = "o" if len(rows) < _LAYOUT.crowded_leads else ""

    score_labels = _CRPS_LABELS | {"rmse": "RMS error of the mean"}
    for name, label in score_labels.items():
        score_axes.plot(leads, _column(rows, name), marker=marker, markersize=4, label=label)
    score_axes.set(ylabel=_quantity_label(details), ylim=(0, None), title="Scores")

    for colour_number, interval in enumerate(details["coverage"], start=len(score_labels)):
        style = {"color": f"C{colour_number}", "markersize": 4}
        coverage = _column(rows, "coverage", interval)
        calibrated = _column(rows, "calibrated_coverage", interval)
        coverage_axes.plot(leads, coverage, marker=marker, label=_band_label(interval), **style)
        coverage_axes.plot(leads, calibrated, "--", label="if calibrated", **style)
    coverage_axes.set(ylabel="share of the observations", ylim=(0, 1), title="Coverage")

    unit = details.get("lead_unit")
    for axes in (score_axes, coverage_axes):
        axes.set_xlabel(f"lead time, {unit}s" if unit else "lead time")
        axes.legend(frameon=False, fontsize="small")
    return figure


def _stations(details: dict[str, Any]) -> Figure:
    """Draw each station's CRPS and bias, with the worst station on top."""
    observed_stations = [row for row in details["stations"] if row["observations"]]
    rows = sorted(observed_stations, key=lambda row: row["crps"])[-_LAYOUT.stations :]
    title = "Each station"
    if len(rows) < len(observed_stations):
        title = f"The worst {len(rows)} of {len(observed_stations):,} stations"
    figure = _figure(height=_LAYOUT.stations_margin + _LAYOUT.station_height * len(rows))
    score_axes, bias_axes = figure.subplots(1, 2, sharey=True)
    places = np.arange(len(rows))

    for name, label in _CRPS_LABELS.items():
        score_axes.plot(_column(rows, name), places, "o", markersize=5, label=label)
    score_axes.axvline(details["crps"], color="C0", linewidth=1, linestyle="--", label="pooled CRPS")
    worst = rows[-1]["crps"]
    right_end = 1.1 * worst if worst else 1  # a margin keeps the worst station's marker whole
    score_axes.set(xlabel=f"CRPS of {_quantity_label(details)}", xlim=(0, right_end))
    score_axes.set_yticks(places, [_literal(row["station"]) for row in rows])

    bias_axes.barh(places, _column(rows, "bias"), color="C2")
    bias_axes.axvline(0, color="black", linewidth=1)
    bias_axes.set_xlabel("mean of the forecast less the observation")

    for axes in (score_axes, bias_axes):
        axes.locator_params("x", nbins=4)
    figure.suptitle(title)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _reliability(details: dict[str, Any]) -> Figure:
    """Draw each threshold's reliability curve, and below it the number of forecasts in each of its bins."""
    curves = details["reliability"][: _LAYOUT.thresholds]
    width = max(_LAYOUT.threshold_width * len(curves), _LAYOUT.least_reliability_width)
    figure = _figure(width, _LAYOUT.reliability_height)
    curve_panels, count_panels = figure.subplots(2, len(curves), sharex=True, height_ratios=(3, 1), squeeze=False)
    for index, curve in enumerate(curves):
        _draw_reliability_curve(curve_panels[index], curve, details["brier"][index])
        count_panels[index].bar(curve["chances"], curve["counts"], width=0.05, log=True)
        count_panels[index].set(xlabel="forecast chance", ylim=(0.7, None))  # below 1, so that a count of 1 shows
    curve_panels[0].set_ylabel("observed frequency")
    curve_panels[0].legend(frameon=False, fontsize="small", loc="upper left")
    count_panels[0].set_ylabel("forecasts")
    figure.suptitle(f"Reliability for {_quantity_label(details)}")
    return figure


def _draw_reliability_curve(axes: Axes, curve: dict[str, Any], brier: float) -> None:
    """Draw the observed frequencies against the forecast chances p, and bars of 2 sqrt(p (1 - p) / n) for n times."""
    chances = np.array(curve["chances"])
    errors = 2 * np.sqrt(np.maximum(chances * (1 - chances), 0) / np.array(curve["counts"]))
    axes.plot([0, 1], [0, 1], color="black", linewidth=1)
    axes.errorbar(
        chances, chances, errors, fmt="none", color="grey", capsize=2, linewidth=1, label="two standard errors"
    )
    axes.axhline(curve["base_rate"], color="grey", linewidth=1, linestyle=":", label="base rate")
    axes.plot(chances, curve["frequencies"], "o-", markersize=4)
    limits = (-0.04, 1.04)  # a margin keeps the markers at 0 and 1 whole
    axes.set(xlim=limits, ylim=limits, title=f"Above {curve['threshold']:g}: Brier {brier:.3g}")
