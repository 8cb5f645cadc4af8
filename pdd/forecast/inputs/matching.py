"""Pairing each row of a forecast with the observations of its time and its station.

Each row's time, station and lead time get integer codes that both sides share. Rows whose codes agree form a pair. One
observation may serve several forecasts, such as those of different lead times, and one forecast several observations.

A row is one time, station and lead time of a forecast or of the observations, and `Keys` holds those for every row. The
two sides are the forecast (`ours`) and the observations (`theirs`). A naming is one way in which a side labels its
stations, such as by number or by position. `clocks` are both sides' times in a form in which equal values mean the same
time. A missing time has a negative code.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdd.forecast.inputs.clocks import Sides, infer_dates, on_one_clock, time_codes
from pdd.forecast.inputs.keys import LEAD_DECIMALS, Keys, Labels
from pdd.forecast.inputs.settings import ObservationSettings
from pdd.forecast.inputs.times import DAY, Times
from pdd.forecast.inputs.variables import listed
from solvers.arrays import Floats, Integers
from solvers.errors import InputError


@dataclass(frozen=True)
class Pairs:
    """The pairs of a forecast and an observation, in order of time, station and lead.

    Attributes:
        rows: Each pair's row of the forecast.
        observed: Each pair's row of the observations.
        times: Each pair's time.
        stations: The station of every row of the forecast, paired or not; or None if it names none.
        inferred: The dates that the observations' plain numbers were taken for, or None if none were inferred.
        notes: Sentences that say what the pairing took for granted.
        warnings: Sentences that say what the user should check.
    """

    rows: Integers
    observed: Integers
    times: Times
    stations: Labels | None
    inferred: Times | None
    notes: list[str]
    warnings: list[str]


class _Stations(NamedTuple):
    """How the stations of the two sides correspond.

    Attributes:
        labels: The forecast's naming of its stations, or None if it has none.
        codes: A code for each row of both sides. Only rows with the same code may be paired.
        any_shared: Whether the two sides have a code in common.
    """

    labels: Labels | None
    codes: Sides[Integers]
    any_shared: bool


def pair(forecast: Keys, observed: Keys, settings: ObservationSettings) -> Pairs:
    """Return all pairs of rows with the same time and station. Raise InputError, with the cause, if there is none."""
    notes: list[str] = []
    warnings: list[str] = []
    inferred = infer_dates(observed.times, forecast.times) if settings.start is None else None
    if inferred:
        clocks = Sides(forecast.times, inferred)
        warnings.append(
            f"the observations' times, {observed.times.span}, are taken for the dates {inferred.span}; "
            "if they are not, set observations.start and observations.unit"
        )
    else:
        clocks = on_one_clock(forecast, observed, settings, notes)

    times = Sides(*time_codes(clocks.forecast, clocks.observed))
    leads = _lead_codes(forecast, observed)
    stations = _match_stations(forecast, observed, times, leads.forecast, warnings)
    forecast_stations = stations.labels.codes if stations.labels else stations.codes.forecast
    repeated = _repeated_row(times.forecast, leads.forecast, forecast_stations)
    if repeated is not None:
        raise InputError(
            "forecast",
            f"has two rows for the time {forecast.times.describe(forecast.times.values[repeated])}. If a column tells "
            "them apart, name it with forecast.station_column, lead_column or member_columns",
        )

    codes = _combined(times, stations.codes)
    # Observations that were stored beside a forecast are repeated for each lead time. Each copy then serves its own.
    have_leads = forecast.leads and observed.leads and np.ptp(observed.leads.values) > 0
    if have_leads and _repeated_row(times.observed, stations.codes.observed) is not None:
        codes = _combined(codes, leads)

    ordered_rows = np.lexsort((leads.forecast, forecast_stations, times.forecast))
    ordered_rows = ordered_rows[times.forecast[ordered_rows] >= 0]
    rows = _join(ordered_rows, codes)
    if len(rows.forecast) == 0:
        raise InputError("observations", _why_no_pairs(forecast, observed, clocks, stations.any_shared))

    pair_times = _times_of_pairs(forecast, observed, clocks, rows)
    order = np.argsort(pair_times.values, kind="stable")
    return Pairs(
        rows=rows.forecast[order],
        observed=rows.observed[order],
        times=pair_times.having(pair_times.values[order]),
        stations=stations.labels,
        inferred=inferred,
        notes=notes,
        warnings=warnings,
    )


def _combined(major: Sides[Integers], minor: Sides[Integers]) -> Sides[Integers]:
    """Return one code for each row, such that two rows share it if they share both codes. `minor` is not negative."""
    count = max(minor.forecast.max(), minor.observed.max()) + 1
    return Sides(major.forecast * count + minor.forecast, major.observed * count + minor.observed)


def _join(forecast_rows: Integers, codes: Sides[Integers]) -> Sides[Integers]:
    """Return the two rows of each pair: each of the `forecast_rows` in turn, with every observation of its code."""
    observed_rows = np.argsort(codes.observed, kind="stable")
    sorted_codes = codes.observed[observed_rows]
    wanted_codes = codes.forecast[forecast_rows]
    starts = np.searchsorted(sorted_codes, wanted_codes, "left")
    counts = np.searchsorted(sorted_codes, wanted_codes, "right") - starts
    # The pairs of one forecast row are consecutive, and so are its observations among the sorted ones.
    first_pairs = np.cumsum(counts) - counts
    places = np.repeat(starts - first_pairs, counts) + np.arange(counts.sum())
    return Sides(np.repeat(forecast_rows, counts), observed_rows[places])


def _times_of_pairs(forecast: Keys, observed: Keys, clocks: Sides[Times], rows: Sides[Integers]) -> Times:
    """Return the times to report for the pairs with these `rows`: the observations', unless they have none."""
    if observed.times.ordinal:
        return forecast.times.having(forecast.times.values[rows.forecast])
    times = observed.times if forecast.times.ordinal else clocks.observed
    return times.having(times.values[rows.observed])


def _repeated_row(times: Integers, *other_codes: Integers) -> int | None:
    """Return a row that has the same time and `other_codes` as another, or None. Rows without a time do not count."""
    order = np.lexsort((*other_codes, times))
    same_as_next = times[order][1:] >= 0
    for codes in (times, *other_codes):
        ordered = codes[order]
        same_as_next &= ordered[1:] == ordered[:-1]
    if not same_as_next.any():
        return None
    return int(order[same_as_next.argmax()])


def _lead_codes(forecast: Keys, observed: Keys) -> Sides[Integers]:
    """Return a code for each row's lead time, larger for a longer lead. A side without lead times counts as lead 0.

    If the forecast has none, both sides do.
    """

    def in_forecast_unit(keys: Keys) -> Floats:
        if keys.leads is None or forecast.leads is None:
            return np.zeros(len(keys))
        return np.round(keys.leads.values_in(forecast.leads.unit), LEAD_DECIMALS)

    both = np.concatenate([in_forecast_unit(forecast), in_forecast_unit(observed)])
    _, codes = np.unique(both, return_inverse=True)
    return Sides(codes[: len(forecast)], codes[len(forecast) :])


def _match_stations(
    forecast: Keys, observed: Keys, times: Sides[Integers], forecast_leads: Integers, warnings: list[str]
) -> _Stations:
    """Match the stations by the two namings that share the most names. Doubts are added to the `warnings`.

    If no name is shared, the names are ignored, as long as no side needs them to tell its rows apart. `times` and
    `forecast_leads` are the rows' codes.
    """
    namings = [Sides(ours, theirs) for ours in forecast.stations for theirs in observed.stations]
    shared_counts = [len(set(ours.spellings) & set(theirs.spellings)) for ours, theirs in namings]
    if any(shared_counts):
        return _match_by_name(namings[int(np.argmax(shared_counts))], warnings)

    ours = _finest_naming(forecast)
    theirs = _finest_naming(observed)
    forecast_needs_names = forecast.station_count > 1 and _repeated_row(times.forecast, forecast_leads) is not None
    observed_need_names = observed.station_count > 1 and _repeated_row(times.observed) is not None
    zeros = Sides(np.zeros(len(forecast), dtype=np.int64), np.zeros(len(observed), dtype=np.int64))
    if ours and theirs and (forecast_needs_names or observed_need_names):
        return _Stations(ours, Sides(zeros.forecast, zeros.observed + 1), any_shared=False)
    if ours and forecast_needs_names:
        raise InputError(
            "observations",
            f"name no station, and the forecast has {len(ours.names):,}: {listed(ours.names, most=4)}. Give them a "
            "column 'station', or set observations.station_column",
        )
    if ours and theirs:
        warnings.append(
            f"the forecast is for {listed(ours.names, most=3)}, and the observations for {listed(theirs.names, most=3)}"
        )
    elif observed_need_names:
        warnings.append(
            f"the observations have {observed.station_count:,} stations, and all are scored against one forecast"
        )
    return _Stations(ours, zeros, any_shared=True)


def _finest_naming(keys: Keys) -> Labels | None:
    """Return the naming that tells the most stations apart, or None if the side names none."""
    return max(keys.stations, key=lambda naming: len(naming.names), default=None)


def _match_by_name(naming: Sides[Labels], warnings: list[str]) -> _Stations:
    """Give each observation the code of the forecast's station of that name, or else a code that no station has."""
    ours, theirs = naming
    if unobserved := _names_missing_from(theirs, ours):
        warning = f"there is no observation for the stations {listed(unobserved, most=4)}"
        if unforecast := _names_missing_from(ours, theirs):
            warning += f", and no forecast for {listed(unforecast, most=4)}"
        warnings.append(warning)
    code_of = {spelling: code for code, spelling in enumerate(ours.spellings)}
    no_station = len(code_of)
    translated = np.array([code_of.get(spelling, no_station) for spelling in theirs.spellings])
    return _Stations(ours, Sides(ours.codes, translated[theirs.codes]), any_shared=True)


def _names_missing_from(searched: Labels, wanted: Labels) -> list[str]:
    """Return the names of `wanted` that `searched` does not have."""
    present = set(searched.spellings)
    return [name for name, spelling in zip(wanted.names, wanted.spellings, strict=True) if spelling not in present]


def _why_no_pairs(forecast: Keys, observed: Keys, clocks: Sides[Times], share_a_station: bool) -> str:
    """Return the message for observations that match no forecast, with the likely causes."""
    if not share_a_station:
        ours = listed(forecast.stations[0].names, most=4)
        theirs = listed(observed.stations[0].names, most=4)
        return f"their stations are {theirs}, and the forecast's are {ours}; give both the same names or positions"

    are_dates = clocks.forecast.calendar is not None
    reason = f"none is at a time and a station of the forecast. They are {clocks.observed.span}"
    with suppress(ValueError):  # the observations' calendar may have none of the forecast's dates
        reason += f", and it is {clocks.forecast.span if are_dates else forecast.times.span}"
    if not are_dates:
        for times in (forecast.times, observed.times):
            if disguised := times.as_dates():
                reason += f". The times {times.span} look like {disguised.form}; give both files dates"
    if forecast.presumed:
        reason += '. If its times are those of its start, set forecast.times to "initial"'
    if are_dates:
        first_date = np.nanmin(clocks.forecast.values)
        if np.nanmin(np.abs(first_date - clocks.observed.values)) < DAY:
            reason += ". Check their time of day"
    return reason
