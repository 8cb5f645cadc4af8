"""Times and lead times, which are plain numbers or dates in any calendar; and reading them from text and variables.

A date is held as the seconds since 1970-01-01 in its calendar. The calendars are those of the CF conventions, such as
"noleap" and "360_day". The library cftime knows them, and is imported only when it is needed.

A lead time is the time from a forecast's start to the time that it is for. A serial date is a spreadsheet's count of
days, such as 45322, and a compact date is a number such as 20240131.
"""

import dataclasses
import datetime
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pdd.forecast.inputs.names import SECONDS, time_unit, unit_in_name
from pdd.forecast.inputs.variables import Variable
from solvers.arrays import Floats, Integers
from solvers.errors import InputError

EPOCH = "seconds since 1970-01-01"
STANDARD = "proleptic_gregorian"
MINUTE = SECONDS["minute"]
HOUR = SECONDS["hour"]
DAY = SECONDS["day"]
# Since 1582 the standard calendars agree, and all count the seconds between two days alike.
_CALENDAR_SYNONYMS = {"standard": STANDARD, "gregorian": STANDARD, "365_day": "noleap", "366_day": "all_leap"}
# A spreadsheet writes a date as a serial number, which counts days. This is the number of 1970-01-01.
_SERIAL_OF_EPOCH = 25569
# The lengths of 20240131 alone, and with the hour, the minute and the second.
_COMPACT_LENGTHS = (8, 10, 12, 14)
# A message quotes no more characters than this of another library's error.
_QUOTED_CHARACTERS = 160

_YEAR_FIRST = re.compile(
    r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)((?P=mark)(?P<day>\d\d?))?"
    r"([T _]+(?P<hour>\d\d?)(?P<rest>.*?))?\s*(?P<utc>UTC|GMT)?"
)
_YEAR_LAST = re.compile(
    r"(?P<first>\d\d?|[a-z]+)[-/. ]+(?P<second>\d\d?|[a-z]+)[-/., ]+(?P<year>\d{4})(?P<rest>( .*)?)"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


@dataclass(frozen=True)
class _PlausibleDates:
    """Which numbers are believed to be dates.

    Attributes:
        first_serial: Serial dates lie above this, in 1941. Smaller numbers are likelier to count something else.
        last_serial: Serial dates lie below this, in 2105.
        serial_minutes: Serial dates that are all this near to whole minutes are rounded to them. A spreadsheet may
            write only four decimals, and half of 0.0001 days is 0.072 minutes.
        first_year: The first year of a date such as 20240131.
        end_year: The year after the last one of such a date.
        farthest_seconds: A date that is further from 1970, some 30,000 years, comes from a fault in its units.
    """

    first_serial: int = 15_000
    last_serial: int = 75_000
    serial_minutes: float = 0.08
    first_year: str = "1800"
    end_year: str = "2200"
    farthest_seconds: float = 1e12


_PLAUSIBLE = _PlausibleDates()


class TimeScale(NamedTuple):
    """How a file holds dates as numbers: n stands for the date `origin` + n `length`, where both are in seconds."""

    origin: float
    length: float


class DisguisedDates(NamedTuple):
    """The `dates` that some plain numbers seem to be, and the name of their `form`, for messages."""

    dates: "Times"
    form: str


@dataclass(frozen=True)
class Times:
    """An array of times or of lead times.

    Attributes:
        values: Plain numbers, or for dates the seconds since 1970. A missing time is NaN.
        calendar: The calendar of dates. It is None for plain numbers.
        zoned: Whether the dates stated a time zone. It is None if the format implies one, so that they suit either.
        unit: The unit of plain numbers, as a key of SECONDS, if it is known.
        ordinal: Whether the source has no times, so that the values only count 1, 2, 3 and so on.
        rounding: How far the values may be off, because the file held them in single precision.
        scale: How the file held the dates, if it held them as numbers.
    """

    values: Floats
    calendar: str | None = None
    zoned: bool | None = None
    unit: str | None = None
    ordinal: bool = False
    rounding: float = 0.0
    scale: TimeScale | None = None

    def having(self, values: Floats, **changes: Any) -> "Times":
        """Return a copy with other `values`, and with any `changes` to its other fields."""
        return dataclasses.replace(self, values=values, **changes)

    def distinct(self) -> Floats:
        """Return the distinct values that are not missing, in order."""
        return np.unique(self.values[~np.isnan(self.values)])

    def values_in(self, unit: str | None) -> Floats:
        """Return plain numbers in another `unit`. If either unit is not known, the two are taken to be the same."""
        if self.unit and unit:
            return self.values * (SECONDS[self.unit] / SECONDS[unit])
        return self.values

    def describe(self, value: float) -> str:
        """Return one value as text: a number, or an ISO date without a time of midnight or seconds that are zero."""
        if self.calendar is None:
            return f"{value:.12g}"
        text = str(_to_cftime(round(value), self.calendar).isoformat())
        return text.removesuffix("T00:00:00").removesuffix(":00")

    @property
    def span(self) -> str:
        """The range of the values in words, such as "from 1 to 40"."""
        first = self.describe(np.nanmin(self.values))
        last = self.describe(np.nanmax(self.values))
        return f"at {first}" if first == last else f"from {first} to {last}"

    def in_calendar(self, calendar: str) -> "Times":
        """Return the dates with the same year, month, day and time in another calendar. One that it lacks is NaN."""
        if self.calendar is None or self.calendar == calendar:
            return self
        distinct, places = np.unique(self.values, return_inverse=True)
        known = np.flatnonzero(np.isfinite(distinct))
        converted = np.full(len(distinct), np.nan)
        for index, date in zip(known, _to_cftime(distinct[known], self.calendar), strict=True):
            with suppress(ValueError):
                converted[index] = _to_seconds(date, calendar)
        return self.having(converted[places], calendar=calendar)

    def as_dates(self) -> DisguisedDates | None:
        """Return the dates that these plain numbers would be, if all look like serial dates or like 20240131.

        Otherwise return None, as also for values that are dates already.
        """
        values = self.values
        if self.calendar or self.ordinal or self.unit not in (None, "day") or not np.isfinite(values).all():
            return None
        if _PLAUSIBLE.first_serial < values.min() and values.max() < _PLAUSIBLE.last_serial:
            minutes = (values - _SERIAL_OF_EPOCH) * DAY / MINUTE
            whole_minutes = np.round(minutes)
            if (np.abs(minutes - whole_minutes) < _PLAUSIBLE.serial_minutes).all():
                minutes = whole_minutes
            return DisguisedDates(Times(MINUTE * minutes, STANDARD, zoned=False), "spreadsheet serial dates")
        distinct, places = np.unique(values, return_inverse=True)
        try:
            dates = of_dates([_parse_compact(number) for number in distinct], places)
        except ValueError:
            return None
        return DisguisedDates(dates, "dates of the form 20240131")

    def since(self, origin: float, unit: str) -> Floats:
        """Return the dates as numbers of `unit`s after the date `origin`."""
        return (self.values - origin) / SECONDS[unit]

    def origin(self, start: Any) -> float:
        """Return the user's key observations.start as seconds since 1970, in the calendar of these dates."""
        try:
            date = parse_date(str(start))
            seconds = _to_seconds(date, self.calendar or STANDARD)
        except ValueError:
            raise InputError(
                "observations.start", f"must be an ISO date, such as 2024-01-31T06:00; got {start}"
            ) from None
        start_is_zoned = date.tzinfo is not None
        if self.zoned not in (None, start_is_zoned):
            raise InputError(
                "observations.start", "either it or the dates have a time zone; give one to both, or to neither"
            )
        offset = date.utcoffset() or datetime.timedelta()
        return seconds - offset.total_seconds()


def parse_date(text: str) -> datetime.datetime:
    """Read a date in ISO 8601, or in another form that starts with the year and the month. Raise ValueError if not."""
    text = text.strip().upper()
    with suppress(ValueError):
        return datetime.datetime.fromisoformat(text)
    match = _YEAR_FIRST.fullmatch(text)
    if not match:
        raise ValueError(text)

    hour = int(match["hour"] or 0)
    rest = (match["rest"] or "").replace(" ", "")  # the minutes, the seconds and the zone
    if rest.endswith("AM"):
        hour = hour % 12
        rest = rest.removesuffix("AM")
    elif rest.endswith("PM"):
        hour = hour % 12 + 12
        rest = rest.removesuffix("PM")
    if match["utc"]:
        rest += "Z"
    day = f"{match['year']}-{match['month']:0>2}-{match['day'] or 1:0>2}"
    if hour == 24:
        return datetime.datetime.fromisoformat(f"{day}T00{rest}") + datetime.timedelta(days=1)
    return datetime.datetime.fromisoformat(f"{day}T{hour:02}{rest}")


def year_first(texts: list[str]) -> list[str]:
    """Rewrite dates such as 31.01.2024 or Jan 31, 2024 as year-month-day, with any time of day after it.

    That needs all of them to end in their year, and just one order of day and month to suit them all. A month's name or
    a day after the 12th settles the order. Otherwise the texts are returned as they are.
    """
    matches = []
    for text in texts:
        match = _YEAR_LAST.fullmatch(text.strip().casefold())
        if not match:
            return texts
        matches.append(match)
    day_first = _reordered(matches, day="first", month="second")
    month_first = _reordered(matches, day="second", month="first")
    readings = [reading for reading in (day_first, month_first) if reading is not None]
    return readings[0] if len(readings) == 1 else texts


def _reordered(matches: list[re.Match[str]], day: str, month: str) -> list[str] | None:
    """Return year-month-day for each match of `_YEAR_LAST`, or None if any match gives no day and month so.

    `day` and `month` name the groups to read them from: "first" or "second".
    """
    texts = []
    for match in matches:
        month_number = _month_number(match[month])
        if month_number is None or not match[day].isdecimal():
            return None
        texts.append(f"{match['year']}-{month_number}-{match[day]}{match['rest']}")
    return texts


def _month_number(text: str) -> int | None:
    """Return 1 to 12 for a month's number or its English name in lower case, and None for anything else."""
    if text[:3] in _MONTHS:
        return _MONTHS.index(text[:3]) + 1
    if text.isdecimal() and 1 <= int(text) <= len(_MONTHS):
        return int(text)
    return None


def _parse_compact(number: float) -> datetime.datetime:
    """Read a number such as 20240131 or 2024013106 as a date. Raise ValueError if it is none."""
    digits = f"{number:.0f}"
    is_whole = number % 1 == 0
    if not is_whole or len(digits) not in _COMPACT_LENGTHS or not _PLAUSIBLE.first_year < digits < _PLAUSIBLE.end_year:
        raise ValueError(digits)
    day = digits[:8]
    time_of_day = digits[8:] or "00"
    return datetime.datetime.fromisoformat(f"{day}T{time_of_day}")


def of_dates(dates: list[datetime.datetime], places: Integers) -> Times:
    """Return the times `dates[places]`. A date without a time zone is counted as if in UTC."""
    seconds = np.array([date.replace(tzinfo=date.tzinfo or datetime.UTC).timestamp() for date in dates])
    return Times(seconds[places], STANDARD, zoned=any(date.tzinfo is not None for date in dates))


def _to_cftime(seconds: Any, calendar: str) -> Any:
    """Return cftime's date for a number of seconds since 1970, or an array of dates for an array."""
    import cftime

    return cftime.num2date(seconds, EPOCH, calendar)


def _to_seconds(date: Any, calendar: str) -> float:
    """Return the seconds since 1970 of this year, month, day and time in the `calendar`, or raise ValueError."""
    import cftime

    in_calendar = cftime.datetime(
        date.year, date.month, date.day, date.hour, date.minute, date.second, date.microsecond, calendar=calendar
    )
    return float(cftime.date2num(in_calendar, EPOCH))


def _calendar_name(name: object) -> str:
    """Return the one name that is used here for a calendar that has several."""
    lowered = str(name or STANDARD).casefold()
    return _CALENDAR_SYNONYMS.get(lowered, lowered)


def decode_times(variable: Variable, source_name: str) -> Times:
    """Return the times or the lead times that a variable holds, in its shape."""
    values = variable.values
    units = variable.units
    try:
        if values.dtype.kind == "M":
            return Times((values - np.datetime64(0, "s")) / np.timedelta64(1, "s"), STANDARD)
        if values.dtype.kind == "m":
            return Times(values / np.timedelta64(1, "h"), unit="hour")
        if not variable.numeric:
            return _of_objects(values)
        rounding = 0.0
        if values.dtype == np.float32:
            rounding = float(np.spacing(np.nanmax(np.abs(values), initial=0)))
        if not re.search(r"\ssince\s", units, re.IGNORECASE):
            return Times(values.astype(float), unit=time_unit(units) or unit_in_name(variable.name), rounding=rounding)
        calendar = str(variable.attributes.get("calendar") or "standard").casefold()
        scale = _time_scale(units, calendar)
    except (ValueError, TypeError, OverflowError) as error:
        subject = f"its '{variable.name}', in {units!r}," if units else f"its '{variable.name}'"
        reason = f"{subject} cannot be read as times ({str(error)[:_QUOTED_CHARACTERS]})"
        raise InputError(source_name, f"{reason}; give dates, or units such as 'days since 2024-01-31'") from None

    seconds = scale.origin + scale.length * values.astype(float)
    if np.nanmax(np.abs(seconds), initial=0) > _PLAUSIBLE.farthest_seconds:
        raise InputError(
            source_name, f"its '{variable.name}' holds a time that is over 30,000 years away; check its units"
        )
    zoned = variable.attributes.get("zoned")  # which only the reader of tables sets
    return Times(seconds, _calendar_name(calendar), zoned, rounding=rounding * scale.length, scale=scale)


def _time_scale(units: str, calendar: str) -> TimeScale:
    """Return the scale that CF `units` such as "hours since 2024-01-31" state."""
    import cftime

    unit, start = re.split(r"\s+since\s+", units, maxsplit=1, flags=re.IGNORECASE)
    share_of_unit = 1.0
    if unit.casefold().startswith("nanosecond"):  # which cftime does not know
        unit = "seconds"
        share_of_unit = 1e-9
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        zero, one = cftime.num2date([0, 1], f"{unit} since {start}", calendar)
        origin = float(cftime.date2num(zero, EPOCH, calendar))
        return TimeScale(origin, length=(one - zero).total_seconds() * share_of_unit)


def _of_objects(values: np.ndarray) -> Times:
    """Return the times in an array of cftime's dates, of durations, or of the texts of numbers or of dates."""
    comparable = values.astype(str) if values.dtype.kind == "S" else values
    distinct, places = np.unique(comparable, return_inverse=True)
    places = places.reshape(values.shape)
    if calendar := getattr(distinct[0], "calendar", None):
        seconds = np.array([_to_seconds(date, calendar) for date in distinct])
        return Times(seconds[places], _calendar_name(calendar))
    if isinstance(distinct[0], datetime.timedelta):
        hours = np.array([duration.total_seconds() / HOUR for duration in distinct])
        return Times(hours[places], unit="hour")
    with suppress(ValueError, TypeError):
        return Times(values.astype(float))
    return of_dates([parse_date(str(date)) for date in distinct], places)
