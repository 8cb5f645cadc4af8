"""Pairing each row of a forecast with the observations of its time and its station."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from pdd.forecast.inputs.keys import Keys, Labels
from pdd.forecast.inputs.names import SECONDS
from pdd.forecast.inputs.settings import ObservationSettings
from pdd.forecast.inputs.times import DAY, STANDARD, Times
from pdd.forecast.inputs.variables import listed
from solvers.arrays import Floats, Integers
from solvers.errors import InputError

_SLACK = 1e-9, 0.01  # by which two times may differ: as a share of the range of plain numbers, and in seconds


@dataclass(frozen=True)
class Pairs:
    """The forecast's `rows` and the `observed` ones, in order of time, station and lead. `times` are the pairs',
    and `stations` those of all the forecast's rows. If `by_lead`, the observations had lead times to match as well.
    `inferred` are the dates that the observations' plain numbers were taken for, if no key said what they count."""

    rows: Integers
    observed: Integers
    times: Times
    stations: Labels | None
    by_lead: bool
    inferred: Times | None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def pair(forecast: Keys, observed: Keys, settings: ObservationSettings) -> Pairs:
    notes, warnings = list[str](), list[str]()
    inferred = _inferred_dates(observed.times, forecast.times, warnings) if settings.start is None else None
    clocks = (forecast.times, inferred) if inferred else _on_one_clock(forecast, observed, settings, notes)
    times = _codes(*clocks)
    leads = [_lead_codes(keys, forecast) for keys in (forecast, observed)]
    leads = list(np.split(np.unique(np.concatenate(leads), return_inverse=True)[1], [len(forecast)]))
    labels, stations, shared = _stations(forecast, observed, times, leads[0], warnings)
    if (repeated := _repeated(times[0], leads[0], labels.codes if labels else 0 * leads[0])) is not None:
        raise InputError(
            "forecast",
            f"has two rows for the time {forecast.times.describe(forecast.times.values[repeated])}. If a column tells "
            "them apart, name it with forecast.station_column, lead_column or member_columns",
        )
    by_lead = bool(forecast.leads and observed.leads and np.ptp(observed.leads.values))
    by_lead = by_lead and _repeated(times[1], stations[1]) is not None
    width, depth = max(each.max() for each in stations) + 1, max(each.max() for each in leads) + 1
    ours, theirs = ((t * width + s) * depth + by_lead * k for t, s, k in zip(times, stations, leads, strict=True))
    rows = np.lexsort((leads[0], labels.codes if labels else stations[0], times[0]))
    rows, order = rows[times[0][rows] >= 0], np.argsort(theirs, kind="stable")
    first, last = (np.searchsorted(theirs[order], ours[rows], side) for side in ("left", "right"))
    counts = last - first
    if not counts.any():
        raise InputError("observations", _why_none(forecast, observed, clocks, shared))
    places = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    shown = clocks[0] if observed.times.ordinal else clocks[1]
    if forecast.times.ordinal or observed.times.ordinal:
        shown = forecast.times if observed.times.ordinal else observed.times
    rows, seen = np.repeat(rows, counts), order[places]
    values = shown.values[rows if observed.times.ordinal else seen]
    order = np.argsort(values, kind="stable")
    return Pairs(rows[order], seen[order], shown.having(values[order]), labels, by_lead, inferred, notes, warnings)


def _repeated(times: Integers, *others: Integers) -> int | None:
    """A row that has the codes of another."""
    order = np.lexsort((*others, times))
    same = np.all([each[order][1:] == each[order][:-1] for each in (times, *others)], axis=0) & (times[order][1:] >= 0)
    return int(order[same.argmax()]) if same.any() else None


def _lead_codes(keys: Keys, forecast: Keys) -> Floats:
    if keys.leads is None or forecast.leads is None:
        return np.zeros(len(keys))
    units = keys.leads.unit, forecast.leads.unit
    return np.round(keys.leads.values * (SECONDS[units[0]] / SECONDS[units[1]] if units[0] and units[1] else 1), 6)


def _on_one_clock(
    forecast: Keys, observed: Keys, settings: ObservationSettings, notes: list[str]
) -> tuple[Times, Times]:
    ours, theirs = forecast.times, observed.times
    if ours.ordinal or theirs.ordinal:
        counts_up = theirs.ordinal and not ours.calendar and np.isin(theirs.values, ours.values).all()
        return (ours, theirs) if counts_up and not ours.ordinal else _in_order(forecast, observed, notes)
    if ours.calendar and theirs.calendar:
        if {ours.zoned, theirs.zoned} == {True, False}:
            raise InputError(
                "observations", "either their dates or the forecast's have a time zone; give one to both, or to neither"
            )
        if ours.calendar != theirs.calendar:
            notes.append(f"the calendars {ours.calendar} and {theirs.calendar} are matched by the names of their dates")
        return ours.in_calendar(theirs.calendar), theirs
    if ours.calendar:
        return ours, _dated(theirs, ours, "the observations", settings, notes)
    if theirs.calendar:
        return _dated(ours, theirs, "the forecast", settings, notes), theirs
    if ours.unit and theirs.unit:
        return ours.having(ours.values * SECONDS[ours.unit] / SECONDS[theirs.unit]), theirs
    return ours, theirs


def _inferred_dates(numbers: Times, dates: Times, warnings: list[str]) -> Times | None:
    """If the numbers are among those in which the forecast's file holds its dates, or count them from 0 or 1."""
    if numbers.calendar or numbers.ordinal or not dates.calendar or not np.isfinite(numbers.values).all():
        return None
    distinct, (counts, places) = (
        np.unique(dates.values[~np.isnan(dates.values)]),
        np.unique(numbers.values, return_inverse=True),
    )
    origin, length = dates.scale or (np.nan, np.nan)
    found = dates.having(origin + length * numbers.values, rounding=length * numbers.rounding)
    ours, theirs = _codes(dates, found)
    if not np.isin(theirs, ours).all() or (numbers.unit and SECONDS[numbers.unit] != length):
        if counts[0] not in (0, 1) or not np.array_equal(counts - counts[0], np.arange(len(distinct))):
            return None
        found = dates.having(distinct[places])
    warnings.append(
        f"the observations' times, {numbers.span}, are taken for the dates {found.span}; "
        "if they are not, set observations.start and observations.unit"
    )
    return found


def _in_order(forecast: Keys, observed: Keys, notes: list[str]) -> tuple[Times, Times]:
    """Where one side has no times: row by row, or else by the order in which the times first appear."""
    if len(forecast) == len(observed) and all(
        not each.times.ordinal or each.times.values.max() == len(each) for each in (forecast, observed)
    ):
        positions = [np.arange(len(forecast))] * 2
    else:
        found = (np.unique(each.times.values, return_index=True, return_inverse=True) for each in (forecast, observed))
        positions = [np.argsort(np.argsort(first))[places] for _, first, places in found]
        if positions[0].max() != positions[1].max() or any(
            len(each) > each.max() + 1 and not keys.stations and not keys.leads
            for each, keys in zip(positions, (forecast, observed), strict=True)
        ):
            raise InputError(
                "forecast",
                f"has {len(forecast):,} rows for {len(observed):,} observations; "
                "give it a row for each, or give both their times",
            )
    notes.append("for want of times, the rows are paired in their order")
    return Times(positions[0] + 0.0), Times(positions[1] + 0.0)


def _dated(numbers: Times, dates: Times, whose: str, settings: ObservationSettings, notes: list[str]) -> Times:
    """Plain numbers count from the start. If that would pair none, they may be dates in disguise."""
    unit, counted = numbers.unit or settings.unit, None
    if settings.start is not None and unit:
        length = SECONDS[unit]
        counted = dates.having(
            dates.origin(settings.start) + length * numbers.values, rounding=length * numbers.rounding
        )
        ours, theirs = _codes(counted, dates)
        if np.isin(ours, theirs).any():
            return counted
    if disguised := numbers.as_dates():
        notes.append(f"the times of {whose} are read as {disguised[1]}")
        return disguised[0].in_calendar(dates.calendar or STANDARD)
    if counted is None:
        raise InputError(
            "observations",
            f"the times of {whose} are plain numbers, {numbers.span}, and the others are dates. To say what the "
            'numbers count, set observations.start and observations.unit, as "2024-01-31" and "day"',
        )
    return counted


def _codes(ours: Times, theirs: Times) -> list[Integers]:
    """Equal for times that agree but for rounding, in their order; negative for one that is missing."""
    both = np.concatenate([ours.values, theirs.values])
    known = np.isfinite(both)
    distinct, places = np.unique(both[known], return_inverse=True)
    slack = _SLACK[1] if ours.calendar else _SLACK[0] * np.ptp(distinct)
    if rounding := ours.rounding + theirs.rounding:
        gaps = (
            np.diff(np.unique(each.values[np.isfinite(each.values)])).min(initial=np.inf) for each in (ours, theirs)
        )
        slack = max(slack, min(rounding, min(gaps) / 3))
    codes = np.repeat([-1, -2], [len(ours.values), len(theirs.values)])
    codes[known] = np.cumsum(np.append(0, np.diff(distinct) > slack))[places]
    return np.split(codes, [len(ours.values)])


def _stations(
    forecast: Keys, observed: Keys, times: list[Integers], leads: Integers, warnings: list[str]
) -> tuple[Labels | None, list[Integers], bool]:
    """The forecast's labels; a code for each row of both sides; and whether they have any station in common."""
    alone = [np.zeros(len(each), dtype=np.int64) for each in (forecast, observed)]
    ways = [(ours, theirs) for ours in forecast.stations for theirs in observed.stations]
    common = [len(set(ours.spellings) & set(theirs.spellings)) for ours, theirs in ways]
    if any(common):
        ours, theirs = ways[int(np.argmax(common))]
        unmatched = [
            [name for name, spelling in zip(way.names, way.spellings, strict=True) if spelling not in others]
            for way, others in ((ours, set(theirs.spellings)), (theirs, set(ours.spellings)))
        ]
        if unmatched[0]:
            also = f", and no forecast for {listed(unmatched[1], 4)}" * bool(unmatched[1])
            warnings.append(f"there is no observation for the stations {listed(unmatched[0], 4)}{also}")
        known = {name: code for code, name in enumerate(ours.spellings)}
        return (
            ours,
            [ours.codes, np.array([known.get(name, len(known)) for name in theirs.spellings])[theirs.codes]],
            True,
        )
    labels, seen = (max(each.stations, key=lambda way: len(way.names), default=None) for each in (forecast, observed))
    several = labels is not None and len(labels.names) > 1 and _repeated(times[0], leads) is not None
    many = seen is not None and len(seen.names) > 1 and _repeated(times[1]) is not None
    if labels and seen and (several or many):
        return labels, [alone[0], alone[1] + 1], False
    if labels and several:
        raise InputError(
            "observations",
            f"name no station, and the forecast has {len(labels.names):,}: {listed(labels.names, 4)}. Give them a "
            "column 'station', or set observations.station_column",
        )
    if labels and seen:
        warnings.append(
            f"the forecast is for {listed(labels.names, 3)}, and the observations for {listed(seen.names, 3)}"
        )
    elif seen and many:
        warnings.append(f"the observations have {len(seen.names):,} stations, and all are scored against one forecast")
    return labels, alone, True


def _why_none(forecast: Keys, observed: Keys, clocks: tuple[Times, Times], shared: bool) -> str:
    if not shared:
        ours, theirs = (listed(each.stations[0].names, 4) for each in (forecast, observed))
        return f"their stations are {theirs}, and the forecast's are {ours}; give both the same names or positions"
    reason = f"none is at a time and a station of the forecast. They are {clocks[1].span}"
    with suppress(ValueError):
        reason += f", and it is {forecast.times.span if clocks[0].calendar is None else clocks[0].span}"
    for times in (times for times in (forecast.times, observed.times) if times.as_dates() and not clocks[0].calendar):
        reason += f". The times {times.span} look like {(times.as_dates() or ('', ''))[1]}; give both files dates"
    if forecast.presumed:
        reason += '. If its times are those of its start, set forecast.times to "initial"'
    if clocks[0].calendar and np.nanmin(np.abs(np.nanmin(clocks[0].values) - clocks[1].values)) < DAY:
        reason += ". Check their time of day"
    return reason
