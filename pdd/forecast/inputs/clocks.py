"""Putting the times of a forecast and of its observations on one clock, so that they can be compared.

Either side may have dates, plain numbers, or no times at all. Two arrays are on one clock if equal values in them mean
the same time.

The two sides are the forecast (`ours`) and the observations (`theirs`). A row is one time, station and lead time of a
side, and its `Keys` hold those for every row. Times are `ordinal` if the side has none, so that they only count 1, 2,
3. Their `calendar` is None for plain numbers, and dates are held as seconds since 1970.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pdd.forecast.inputs.keys import Keys
from pdd.forecast.inputs.names import SECONDS
from pdd.forecast.inputs.settings import ObservationSettings
from pdd.forecast.inputs.times import STANDARD, Times, TimeScale
from solvers.arrays import Integers
from solvers.errors import InputError

Value = TypeVar("Value")

# The codes of a missing time in the first and in the second array. They differ, so that missing times never match.
_MISSING_CODES = (-1, -2)


@dataclass(frozen=True)
class _Slack:
    """How far two times may differ and still be the same.

    Attributes:
        seconds: The slack of dates. It is far above their rounding error, and far below any forecast's time step.
        share_of_range: The slack of plain numbers, as a share of their range. It forgives the rounding of a sum.
        parts_of_gap: Times from single precision have their rounding error as the slack, but at most the least gap
            between one side's times over this. With more than 2, a time cannot match both of its neighbours.
    """

    seconds: float = 0.01
    share_of_range: float = 1e-9
    parts_of_gap: int = 3


_SLACK = _Slack()


class Sides(NamedTuple, Generic[Value]):
    """Something of the forecast, and the like of the observations."""

    forecast: Value
    observed: Value


def time_codes(first: Times, second: Times) -> tuple[Integers, Integers]:
    """Return an integer for each time of two arrays on one clock.

    Times that agree but for rounding share a code, and later times have larger ones. A missing time's is negative.
    """
    both = np.concatenate([first.values, second.values])
    known = np.isfinite(both)
    distinct, places = np.unique(both[known], return_inverse=True)
    slack = _SLACK.seconds if first.calendar else _SLACK.share_of_range * np.ptp(distinct)
    if rounding := first.rounding + second.rounding:
        least_gap = min(_least_gap(first), _least_gap(second))
        slack = max(slack, min(rounding, least_gap / _SLACK.parts_of_gap))
    starts_new_code = np.diff(distinct) > slack
    distinct_codes = np.append(0, np.cumsum(starts_new_code))

    first_count = len(first.values)
    codes = np.repeat(_MISSING_CODES, [first_count, len(second.values)])
    codes[known] = distinct_codes[places]
    return codes[:first_count], codes[first_count:]


def _least_gap(times: Times) -> float:
    """Return the least gap between two distinct times, which is infinite if there are no two."""
    distinct = np.unique(times.values[np.isfinite(times.values)])
    return float(np.diff(distinct).min(initial=np.inf))


def infer_dates(numbers: Times, dates: Times) -> Times | None:
    """Return the forecast's `dates` that the observations' plain `numbers` seem to stand for, or None.

    The numbers may be among those by which the forecast's file holds its dates. Or they may count all of its distinct
    dates, from 0 or from 1.
    """
    if numbers.calendar or numbers.ordinal or not dates.calendar or not np.isfinite(numbers.values).all():
        return None
    scale = dates.scale
    if scale is not None and (not numbers.unit or SECONDS[numbers.unit] == scale.length):
        on_file_scale = _on_scale(numbers, scale, dates)
        date_codes, number_codes = time_codes(dates, on_file_scale)
        if np.isin(number_codes, date_codes).all():
            return on_file_scale
    distinct_dates = dates.distinct()
    counts, places = np.unique(numbers.values, return_inverse=True)
    if counts[0] in (0, 1) and np.array_equal(counts - counts[0], np.arange(len(distinct_dates))):
        return dates.having(distinct_dates[places])
    return None


def _on_scale(numbers: Times, scale: TimeScale, dates: Times) -> Times:
    """Return the dates that the `numbers` are on this `scale`, in the calendar of the other `dates`."""
    return dates.having(scale.origin + scale.length * numbers.values, rounding=scale.length * numbers.rounding)


def on_one_clock(forecast: Keys, observed: Keys, settings: ObservationSettings, notes: list[str]) -> Sides[Times]:
    """Return the times of both sides' rows on one clock. What is taken for granted is added to the `notes`."""
    ours = forecast.times
    theirs = observed.times
    if ours.ordinal or theirs.ordinal:
        # Observations without times count 1, 2, 3 and so on. Those may be the forecast's times as they stand.
        has_plain_numbers = not ours.ordinal and not ours.calendar
        if has_plain_numbers and np.isin(theirs.values, ours.values).all():
            return Sides(ours, theirs)
        notes.append("for want of times, the rows are paired in their order")
        return _by_order(forecast, observed)

    if ours.calendar and theirs.calendar:
        if {ours.zoned, theirs.zoned} == {True, False}:
            raise InputError(
                "observations", "either their dates or the forecast's have a time zone; give one to both, or to neither"
            )
        if ours.calendar != theirs.calendar:
            notes.append(f"the calendars {ours.calendar} and {theirs.calendar} are matched by the names of their dates")
        return Sides(ours.in_calendar(theirs.calendar), theirs)
    if ours.calendar:
        return Sides(ours, _to_dates(theirs, ours, "the observations", settings, notes))
    if theirs.calendar:
        return Sides(_to_dates(ours, theirs, "the forecast", settings, notes), theirs)
    if ours.unit and theirs.unit:
        return Sides(ours.having(ours.values * SECONDS[ours.unit] / SECONDS[theirs.unit]), theirs)
    return Sides(ours, theirs)


def _by_order(forecast: Keys, observed: Keys) -> Sides[Times]:
    """Return stand-in times for two sides of which one has none, or raise InputError if their counts disagree.

    If the rows can be paired one by one, each gets its own number. Otherwise each gets the number of its time, in the
    order in which the times first appear.
    """
    if len(forecast) == len(observed) and _may_pair_by_row(forecast) and _may_pair_by_row(observed):
        row_numbers = Times(np.arange(len(forecast), dtype=float))
        return Sides(row_numbers, row_numbers)
    ours = _order_of_appearance(forecast.times)
    theirs = _order_of_appearance(observed.times)
    if ours.max() != theirs.max() or _repeats_without_cause(forecast, ours) or _repeats_without_cause(observed, theirs):
        raise InputError(
            "forecast",
            f"has {len(forecast):,} rows for {len(observed):,} observations; "
            "give it a row for each, or give both their times",
        )
    return Sides(Times(ours.astype(float)), Times(theirs.astype(float)))


def _may_pair_by_row(keys: Keys) -> bool:
    """Return whether a side has times, or else only the one dimension along which its rows are counted."""
    return not keys.times.ordinal or bool(keys.times.values.max() == len(keys))


def _order_of_appearance(times: Times) -> Integers:
    """Return the number of each row's time, where the distinct times are numbered from 0 as they first appear."""
    _, first_rows, places = np.unique(times.values, return_index=True, return_inverse=True)
    ranks = np.argsort(np.argsort(first_rows))
    return ranks[places]


def _repeats_without_cause(keys: Keys, time_numbers: Integers) -> bool:
    """Return whether some rows share a time, although the side has no stations or leads to tell them apart."""
    return len(time_numbers) > time_numbers.max() + 1 and not keys.stations and not keys.leads


def _to_dates(numbers: Times, dates: Times, whose: str, settings: ObservationSettings, notes: list[str]) -> Times:
    """Return one side's plain `numbers` as dates like the other side's `dates`. `whose` names the first side.

    The numbers count from the user's start. If there is none, or if none of them would then be among the `dates`, they
    may be dates in disguise, such as 20240131.
    """
    unit = numbers.unit or settings.unit
    from_start = None
    if settings.start is not None and unit:
        from_start = _on_scale(numbers, TimeScale(dates.origin(settings.start), SECONDS[unit]), dates)
        number_codes, date_codes = time_codes(from_start, dates)
        if np.isin(number_codes, date_codes).any():
            return from_start
    if disguised := numbers.as_dates():
        notes.append(f"the times of {whose} are read as {disguised.form}")
        return disguised.dates.in_calendar(dates.calendar or STANDARD)
    if from_start is None:
        raise InputError(
            "observations",
            f"the times of {whose} are plain numbers, {numbers.span}, and the others are dates. To say what the "
            'numbers count, set observations.start and observations.unit, as "2024-01-31" and "day"',
        )
    return from_start
