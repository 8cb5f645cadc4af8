"""What the name of a column, a variable or a dimension says of its role."""

import re
from enum import StrEnum


class Meaning(StrEnum):
    TIME = "time"  # beside a lead, this may be either of the next two
    VALID = "valid time"
    INITIAL = "initial time"
    LEAD = "lead time"
    MEMBER = "member"
    STATION = "station"
    LABEL = "label"  # of a station, unless it differs in every row
    LATITUDE = "latitude"
    LONGITUDE = "longitude"
    OBSERVED = "observation"
    VALUE = "value"  # the observation in a wide table, and the forecast in a long one
    VARIABLE = "variable"  # in a long table: the name of the column that a row's value came from
    OTHER = "other"  # known to be neither a member nor a key


TIMES = (Meaning.VALID, Meaning.TIME, Meaning.INITIAL)
KEYS = (*TIMES, Meaning.LEAD, Meaning.STATION, Meaning.LABEL, Meaning.LATITUDE, Meaning.LONGITUDE)
SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_SHORT_UNITS = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day"}
_WHEN = "(time|date|datetime)"
_UNIT = "(in)?(s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?)"
# Of names in lower case, without spaces or punctuation. The first that fits holds.
_PATTERNS = {
    Meaning.VALID: f"(valid|validity|verification|verifying|verif|target|obs|observation){_WHEN}(utc)?|valid(at)?",
    Meaning.INITIAL: f"(init|initial|initiali[sz]ation|issue|issued|base|run|start|ref|reference|forecastreference|"
    f"analysis){_WHEN}(utc)?|init|initiali[sz]ation|issued(at)?|issue|cycle",
    Meaning.TIME: f"t|({_WHEN}s?|timestamp|datum)(utc|{_UNIT})?",
    Meaning.LEAD: f"(lead|leadtime|step|horizon|forecastperiod|forecaststep|forecasthorizon|predictiontimedelta)"
    f"({_UNIT})?|(forecast|fcst|f)(hours?|hr|days?)|fxx|leadtimemonth|forecastmonth",
    Meaning.MEMBER: "(ens|ensemble)?(members?|mem|reali[sz]ations?)(id|no|number|index)?|(ens|ensemble)(id|no|number)?"
    "|number|perturbation(number)?|samples?|draws?|traces?|scenarios?",
    Meaning.STATION: "(stations?|stn|sites?|locations?|loc|gauges?|gage|catchment|basin|city|wmo|icao)"
    "(id|no|number|code|name)?|sid|stid",
    Meaning.LABEL: "id|name",
    Meaning.LATITUDE: "(station|nav)?(lat|latitude)",
    Meaning.LONGITUDE: "(station|nav)?(lon|long|lng|longitude)",
    Meaning.OBSERVED: "(obs|observations?|observed|measured|measurements?|actuals?|truth|verification|analysis)"
    "(values?)?|[qy](obs|true)",
    Meaning.VALUE: "values?",
    Meaning.VARIABLE: "variable|param|parameter|key",
    Meaning.OTHER: r"|unnamed\d+|index|row|(station)?(elev|elevation|alt|altitude|height)|level|depth|year|month|day|"
    "hour|minute|doy|units?|flag|qc|quality|notes?|comments?|count|weight|clim|climatology|crps|error|bias|"
    "(ens|ensemble)?(mean|avg|average|median|sd|std|stdev|stddev|spread|var|variance|min|max|minimum|maximum)",
}
_OBSERVED_WORDS = {"obs", "observed", "observation", "observations", "measured"}
_CONTROL = re.compile("(ens|ensemble|member)?(control|ctrl|ctl|cf|(ge)?c0+)(member|run|forecast)?")


def _squeezed(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def role_of(name: str) -> Meaning | None:
    squeezed = _squeezed(name)
    role = next((role for role, pattern in _PATTERNS.items() if re.fullmatch(pattern, squeezed)), None)
    return role or (Meaning.OBSERVED if _OBSERVED_WORDS & set(re.split(r"[\W_]+", name.casefold())) else None)


def is_control(name: str) -> bool:
    """Whether it names the unperturbed member."""
    return bool(_CONTROL.fullmatch(_squeezed(name)))


def time_unit(text: object) -> str | None:
    """One of SECONDS, if the text spells it."""
    word = str(text).strip().casefold()
    spellings = (_SHORT_UNITS.get(each, each) for each in (word, word.removesuffix("s")))
    return next((each for each in spellings if each in SECONDS), None)


def unit_in_name(name: str) -> str | None:
    """Of a time or a lead that is named like lead_hours."""
    found = re.fullmatch(f"(leadtime|lead|time|step|horizon|forecast|fcst|f){_UNIT}", _squeezed(name))
    return time_unit(found[3]) if found else "hour" if _squeezed(name) == "fxx" else None
