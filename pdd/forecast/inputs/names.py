"""What the name of a column, a variable or a dimension says of its role, and of its unit of time.

A role is what the column holds, such as times, stations or observations. A wide table has a column for each member of
the ensemble, and a long table has a row for each.
"""

import re
from enum import StrEnum


class Meaning(StrEnum):
    """The role of a column, a variable or a dimension. The values appear in messages."""

    TIME = "time"  # beside a lead, this may be either of the next two
    VALID = "valid time"  # the time that is forecast
    INITIAL = "initial time"  # the time at which the forecast starts
    LEAD = "lead time"  # the valid time less the initial time
    MEMBER = "member"
    STATION = "station"
    LABEL = "label"  # this names a station, unless it differs in every row
    LATITUDE = "latitude"
    LONGITUDE = "longitude"
    OBSERVED = "observation"
    VALUE = "value"  # the observation in a wide table, and the forecast in a long one
    VARIABLE = "variable"  # in a long table: the name of the column that a row's value came from
    OTHER = "other"  # known to be neither a member nor a key


TIMES = (Meaning.VALID, Meaning.TIME, Meaning.INITIAL)
# The roles that tell one row from another.
KEYS = (*TIMES, Meaning.LEAD, Meaning.STATION, Meaning.LABEL, Meaning.LATITUDE, Meaning.LONGITUDE)
# The units of time that have a fixed length, and that length.
SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_SHORT_UNITS = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day"}

# The patterns match whole names in lower case, without spaces or punctuation. The first role that fits holds.
_WHEN = "(time|date|datetime)"
_UNIT = "(in)?(?P<unit>s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?)"
_SPELLINGS = {
    Meaning.VALID: [
        f"(valid|validity|verification|verifying|verif|target|obs|observation){_WHEN}(utc)?",
        "valid(at)?",
    ],
    Meaning.INITIAL: [
        f"(init|initial|initiali[sz]ation|issue|issued|base|run|start){_WHEN}(utc)?",
        f"(ref|reference|forecastreference|analysis){_WHEN}(utc)?",
        "init|initiali[sz]ation|issued(at)?|issue|cycle",
    ],
    Meaning.TIME: ["t", f"({_WHEN}s?|timestamp|datum)(utc|{_UNIT})?"],
    Meaning.LEAD: [
        f"(lead|leadtime|step|horizon|forecastperiod|forecaststep|forecasthorizon|predictiontimedelta)({_UNIT})?",
        "(forecast|fcst|f)(hours?|hr|days?)",
        "fxx|leadtimemonth|forecastmonth",
    ],
    Meaning.MEMBER: [
        "(ens|ensemble)?(members?|mem|reali[sz]ations?)(id|no|number|index)?",
        "(ens|ensemble)(id|no|number)?",
        "number|perturbation(number)?|samples?|draws?|traces?|scenarios?",
    ],
    Meaning.STATION: [
        "(stations?|stn|sites?|locations?|loc|gauges?|gage|catchment|basin|city|wmo|icao)(id|no|number|code|name)?",
        "sid|stid",
    ],
    Meaning.LABEL: ["id|name"],
    Meaning.LATITUDE: ["(station|nav)?(lat|latitude)"],
    Meaning.LONGITUDE: ["(station|nav)?(lon|long|lng|longitude)"],
    Meaning.OBSERVED: [
        "(obs|observations?|observed|measured|measurements?|actuals?|truth|verification|analysis)(values?)?",
        "[qy](obs|true)",
    ],
    Meaning.VALUE: ["values?"],
    Meaning.VARIABLE: ["variable|param|parameter|key"],
    Meaning.OTHER: [
        "",
        r"unnamed\d+|index|row",
        "(station)?(elev|elevation|alt|altitude|height)|level|depth",
        "year|month|day|hour|minute|doy",
        "units?|flag|qc|quality|notes?|comments?|count|weight",
        "clim|climatology|crps|error|bias",
        "(ens|ensemble)?(mean|avg|average|median|sd|std|stdev|stddev|spread|var|variance|min|max|minimum|maximum)",
    ],
}
_PATTERNS = {role: "|".join(spellings) for role, spellings in _SPELLINGS.items()}
# A name that fits no pattern is an observation's if it has one of these words, as "t2m_obs" does.
_OBSERVED_WORDS = {"obs", "observed", "observation", "observations", "measured"}
_CONTROL = "(ens|ensemble|member)?(control|ctrl|ctl|cf|(ge)?c0+)(member|run|forecast)?"
_NAME_WITH_UNIT = f"(leadtime|lead|time|step|horizon|forecast|fcst|f){_UNIT}"


def _words(name: str) -> list[str]:
    """Split a name at its spaces and punctuation, and put it in lower case."""
    return re.split(r"[\W_]+", name.casefold())


def _squeezed(name: str) -> str:
    return "".join(_words(name))


def role_of(name: str) -> Meaning | None:
    """Return the role that the name suggests, or None if it is not a known name."""
    squeezed = _squeezed(name)
    for role, pattern in _PATTERNS.items():
        if re.fullmatch(pattern, squeezed):
            return role
    if _OBSERVED_WORDS.intersection(_words(name)):
        return Meaning.OBSERVED
    return None


def is_control(name: str) -> bool:
    """Return whether the name is that of an ensemble's unperturbed member, such as "control" or "cf"."""
    return bool(re.fullmatch(_CONTROL, _squeezed(name)))


def time_unit(text: object) -> str | None:
    """Return the key of SECONDS that the text spells, such as "hour" for "Hrs"; or None if it spells none."""
    word = str(text).strip().casefold()
    for spelling in (word, word.removesuffix("s")):
        unit = _SHORT_UNITS.get(spelling, spelling)
        if unit in SECONDS:
            return unit
    return None


def unit_in_name(name: str) -> str | None:
    """Return the unit that the name of a time or a lead states, such as "hour" for "lead_hours"; or None."""
    squeezed = _squeezed(name)
    if squeezed == "fxx":  # a usual name for the forecast hour
        return "hour"
    match = re.fullmatch(_NAME_WITH_UNIT, squeezed)
    return time_unit(match["unit"]) if match else None
