"""Times and lead times: plain numbers, or dates in any calendar."""

import dataclasses
import datetime
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdd.forecast.inputs.names import SECONDS, time_unit, unit_in_name
from pdd.forecast.inputs.variables import Variable
from solvers.arrays import Floats
from solvers.errors import InputError

EPOCH = "seconds since 1970-01-01"
STANDARD = "proleptic_gregorian"
DAY = SECONDS["day"]
_SERIAL_EPOCH, _SERIALS = 25569, (15_000, 75_000)  # 1970 as a spreadsheet counts days; and 1941 to 2105
_DATE = re.compile(
    r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)(\2(?P<day>\d\d?))?"
    r"([T _]+(?P<hour>\d\d?)(?P<rest>.*?))?\s*(?P<utc>UTC|GMT)?"
)
_YEAR_LAST = re.compile(
    r"(?P<first>\d\d?|[a-z]+)[-/. ]+(?P<second>\d\d?|[a-z]+)[-/., ]+(?P<year>\d{4})(?P<rest>( .*)?)"
)
_MONTHS = {name: k for k, name in enumerate(re.findall("...", "janfebmaraprmayjunjulaugsepoctnovdec"), 1)}


@dataclass(frozen=True)
class Times:
    """Dates are seconds from 1970 in their `calendar`, and `zoned` says whether they gave a time zone; it is None if
    their format implies one. Plain numbers have no calendar, and may have a `unit`. Where a source has no times, they
    are `ordinal`: 1, 2, 3 and so on. The values may be off by `rounding`. Dates that a file holds as numbers have
    the `scale` of those: the date that they count from, and the length of their unit."""

    values: Floats
    calendar: str | None = None
    zoned: bool | None = None
    unit: str | None = None
    ordinal: bool = False
    rounding: float = 0.0
    scale: tuple[float, float] | None = None

    def having(self, values: Floats, **changes: Any) -> "Times":
        return dataclasses.replace(self, values=values, **changes)

    def describe(self, value: float) -> str:
        if self.calendar is None:
            return f"{value:.12g}"
        return str(_dates(round(value), self.calendar).isoformat()).removesuffix("T00:00:00").removesuffix(":00")

    @property
    def span(self) -> str:
        first, last = (self.describe(each) for each in (np.nanmin(self.values), np.nanmax(self.values)))
        return f"at {first}" if first == last else f"from {first} to {last}"

    def in_calendar(self, calendar: str) -> "Times":
        """The dates of the same names. One that this calendar does not have becomes NaN."""
        if self.calendar is None or self.calendar == calendar:
            return self
        distinct, places = np.unique(self.values, return_inverse=True)
        found, known = np.full(len(distinct), np.nan), np.flatnonzero(np.isfinite(distinct))
        for place, date in zip(known, _dates(distinct[known], self.calendar), strict=True):
            with suppress(ValueError):
                found[place] = _seconds(date, calendar)
        return self.having(found[places], calendar=calendar)

    def as_dates(self) -> tuple["Times", str] | None:
        """The dates that plain numbers would be, if they look like such, and the name of that form."""
        values = self.values
        if self.calendar or self.ordinal or self.unit not in (None, "day") or not np.isfinite(values).all():
            return None
        if _SERIALS[0] < values.min() and values.max() < _SERIALS[1]:
            minutes = (values - _SERIAL_EPOCH) * DAY / 60  # which a spreadsheet writes with as few as four decimals
            seconds = 60 * np.round(minutes) if (np.abs(minutes - np.round(minutes)) < 0.08).all() else 60 * minutes
            return Times(seconds, STANDARD, False), "spreadsheet serial dates"
        distinct, places = np.unique(values, return_inverse=True)
        with suppress(ValueError):
            return of_dates([_compact(each) for each in distinct], places), "dates of the form 20240131"
        return None

    def since(self, origin: float, unit: str) -> Floats:
        """Dates as so many `unit`s from another."""
        return (self.values - origin) / SECONDS[unit]

    def origin(self, start: Any) -> float:
        """The user's `start`, as one of these dates."""
        try:
            date = parse_date(str(start))
            seconds = _seconds(date, self.calendar or STANDARD)
        except ValueError:
            raise InputError(
                "observations.start", f"must be an ISO date, such as 2024-01-31T06:00; got {start}"
            ) from None
        if self.zoned not in (None, date.tzinfo is not None):
            raise InputError(
                "observations.start", "either it or the dates have a time zone; give one to both, or to neither"
            )
        return seconds - (date.utcoffset() or datetime.timedelta()).total_seconds()


def parse_date(text: str) -> datetime.datetime:
    """ISO 8601, or any other form that starts with the year and the month."""
    text = text.strip().upper()
    with suppress(ValueError):
        return datetime.datetime.fromisoformat(text)
    if not (found := _DATE.fullmatch(text)):
        raise ValueError(text)
    hour, rest = int(found["hour"] or 0), (found["rest"] or "").replace(" ", "")
    if rest.endswith(("AM", "PM")):
        hour, rest = hour % 12 + 12 * rest.endswith("PM"), rest[:-2]
    day = f"{found['year']}-{found['month']:0>2}-{found['day'] or 1:0>2}"
    date = datetime.datetime.fromisoformat(f"{day}T{hour * (hour != 24):02}{rest}{'Z' * bool(found['utc'])}")
    return date + datetime.timedelta(days=hour == 24)


def year_first(texts: list[str]) -> list[str]:
    """Dates that end in their year, turned round, if a month's name or a day after the 12th settles their order."""
    found = [match for text in texts if (match := _YEAR_LAST.fullmatch(text.strip().casefold()))]
    if len(found) < len(texts):
        return texts
    readings = []
    for day, month in (("first", "second"), ("second", "first")):
        months = [_MONTHS.get(each[month][:3]) or (each[month].isdecimal() and int(each[month])) for each in found]
        if all(1 <= number <= 12 and each[day].isdecimal() for each, number in zip(found, months, strict=True)):
            readings.append(
                [f"{each['year']}-{k}-{each[day]}{each['rest']}" for each, k in zip(found, months, strict=True)]
            )
    return readings[0] if len(readings) == 1 else texts


def _compact(number: float) -> datetime.datetime:
    digits = f"{number:.0f}"
    if number % 1 or len(digits) not in (8, 10, 12, 14) or not "1800" < digits < "2200":
        raise ValueError(digits)
    return datetime.datetime.fromisoformat(f"{digits[:8]}T{digits[8:] or '00'}")


def of_dates(dates: list[datetime.datetime], places: Any = slice(None)) -> Times:
    """A date without a time zone is counted as if in UTC."""
    seconds = np.array([each.replace(tzinfo=each.tzinfo or datetime.UTC).timestamp() for each in dates])
    return Times(seconds[places], STANDARD, any(each.tzinfo is not None for each in dates))


def _dates(seconds: Any, calendar: str) -> Any:
    import cftime

    return cftime.num2date(seconds, EPOCH, calendar)


def _seconds(date: Any, calendar: str) -> float:
    """Of the date with this name in the `calendar`."""
    import cftime

    clock = date.hour, date.minute, date.second, date.microsecond
    return float(cftime.date2num(cftime.datetime(date.year, date.month, date.day, *clock, calendar=calendar), EPOCH))


def _calendar(name: object) -> str:
    """Since 1582 the standard calendars agree, and all count the seconds between two days alike."""
    name = str(name or STANDARD).casefold()
    return {"standard": STANDARD, "gregorian": STANDARD, "365_day": "noleap", "366_day": "all_leap"}.get(name, name)


def decode_times(variable: Variable, source: str) -> Times:
    """In the variable's shape. A time that is missing is NaN."""
    values, units = variable.values, variable.units
    try:
        if values.dtype.kind == "M":
            return Times((values - np.datetime64(0, "s")) / np.timedelta64(1, "s"), STANDARD)
        if values.dtype.kind == "m":
            return Times(values / np.timedelta64(1, "h"), unit="hour")
        if not variable.numeric:
            return _of_objects(values)
        coarse = values.dtype == np.float32
        rounding = float(np.spacing(np.nanmax(np.abs(values), initial=0))) * coarse
        if not re.search(r"\ssince\s", units, re.IGNORECASE):
            return Times(values.astype(float), unit=time_unit(units) or unit_in_name(variable.name), rounding=rounding)
        calendar = str(variable.attributes.get("calendar") or "standard").casefold()
        origin, length = _linear(units, calendar)
    except (ValueError, TypeError, OverflowError) as error:
        reason = f"its '{variable.name}'{f', in {units!r},' * bool(units)} cannot be read as times ({str(error)[:160]})"
        raise InputError(source, f"{reason}; give dates, or units such as 'days since 2024-01-31'") from None
    seconds = origin + length * values.astype(float)
    if np.nanmax(np.abs(seconds), initial=0) > 1e12:
        raise InputError(source, f"its '{variable.name}' holds a time that is over 30,000 years away; check its units")
    zoned = variable.attributes.get("zoned")
    return Times(seconds, _calendar(calendar), zoned, rounding=rounding * length, scale=(origin, length))


def _linear(units: str, calendar: str) -> tuple[float, float]:
    """The date that the `units` count from, and their length, in seconds."""
    import cftime

    unit, since = re.split(r"\s+since\s+", units, maxsplit=1, flags=re.IGNORECASE)
    nano = unit.casefold().startswith("nanosecond")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        zero, one = cftime.num2date([0, 1], f"{'seconds' if nano else unit} since {since}", calendar)
        return float(cftime.date2num(zero, EPOCH, calendar)), (one - zero).total_seconds() * (1e-9 if nano else 1)


def _of_objects(values: np.ndarray) -> Times:
    distinct, places = np.unique(values.astype(str) if values.dtype.kind == "S" else values, return_inverse=True)
    if calendar := getattr(distinct[0], "calendar", None):
        seconds = np.array([_seconds(each, calendar) for each in distinct])
        return Times(seconds[places].reshape(values.shape), _calendar(calendar))
    if isinstance(distinct[0], datetime.timedelta):
        return Times(np.array([each.total_seconds() / 3600 for each in distinct])[places], unit="hour")
    with suppress(ValueError, TypeError):
        return Times(values.astype(float))
    return of_dates([parse_date(str(each)) for each in distinct], places.reshape(values.shape))
