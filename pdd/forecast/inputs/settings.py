"""The user's keys that say how a forecast and its observations are to be read.

A key is one setting of a case, such as observations.unit. A role says what a variable or a column is for, such as a
time or a member; see `names.Meaning`.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from pdd.forecast.inputs.names import SECONDS, Meaning, time_unit
from solvers import checks
from solvers.errors import InputError


def _checked_unit(key: str, given: Any) -> str | None:
    """Return the unit of time that the user's `key` spells, or None if the key is not set."""
    if given is None:
        return None
    return checks.choice(key, time_unit(given) or given, list(SECONDS))


def _roles_by_name(names: dict[Meaning, str | None]) -> dict[str, Meaning]:
    """Turn the name given for each role into the role of each name. A role whose name is None is left out."""
    return {str(name): role for role, name in names.items() if name}


@dataclass(frozen=True)
class ObservationSettings:
    """The keys of [observations]. `decimal` and `missing` hold for the forecast's file too, as do `start` and `unit`.

    Attributes:
        file: A path, or the observations themselves. None means that the forecast's source holds them.
        variable: The name of the variable or the column that holds the values.
        time_column: The name of the times, if it is not recognised.
        value_column: Another name for the key `variable`.
        station_column: The name of the stations, if it is not recognised.
        start: The date from which times that are plain numbers count.
        unit: The unit in which they count, such as "day".
        decimal: The decimal mark of a table, "." or ",".
        missing: The number that stands for a missing value. NaN means that none does, and None that it is not known.
    """

    file: str | os.PathLike[str] | Any = None
    variable: str | None = None
    time_column: str | None = None
    value_column: str | None = None
    station_column: str | None = None
    start: Any = None
    unit: str | None = None
    decimal: str | None = None
    missing: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "unit", _checked_unit("observations.unit", self.unit))
        if self.decimal is not None:
            checks.choice("observations.decimal", self.decimal, (".", ","))
        is_nan = self.missing != self.missing  # unlike math.isnan, this takes a value of any type
        if self.missing is not None and not is_nan:
            checks.finite("observations.missing", self.missing)

    @classmethod
    def of(cls, source: Any) -> "ObservationSettings":
        """Make the settings from a dictionary of the keys. Anything else is taken for the key `file`."""
        if not isinstance(source, dict):
            return cls(file=source)
        known = [field.name for field in fields(cls)]
        if source.keys() - known:
            raise InputError("observations", f"takes the keys {', '.join(known)}; got {', '.join(map(str, source))}")
        return cls(**source)

    @property
    def values_name(self) -> str | None:
        """The name that the user gave for the observed values, under either key."""
        return self.variable or self.value_column

    @property
    def roles(self) -> dict[str, Meaning]:
        """The roles that the user gave to columns or variables, by their names."""
        return _roles_by_name({Meaning.TIME: self.time_column, Meaning.STATION: self.station_column})


@dataclass(frozen=True)
class ForecastSettings:
    """The keys of [forecast] that concern reading.

    Attributes:
        variable: The name of the quantity to score, if there are several.
        member_columns: The members' columns, or the column or dimension that tells the members apart. The names may be
            patterns, such as "ens*". One text with commas, as the command line gives it, is split into a list.
        time_column: The name of the times, if it is not recognised.
        station_column: The name of the stations, if it is not recognised.
        lead_column: The name of the lead times, if it is not recognised.
        lead_unit: The unit of lead times that state none, such as "hour".
        times: "initial" if the times are those of the forecast's start, "valid" if they are those that it forecasts.
    """

    variable: str | None = None
    member_columns: Sequence[str] = ()
    time_column: str | None = None
    station_column: str | None = None
    lead_column: str | None = None
    lead_unit: str | None = None
    times: str | None = None

    def __post_init__(self) -> None:
        names = self.member_columns
        if isinstance(names, str):
            names = re.sub(r"^\[(.*)\]$", r"\1", names).split(",")  # "[a,b]" or "a,b"
        elif not checks.is_list(names):
            raise InputError("forecast.member_columns", 'must be a list of names, or a pattern such as "ens*"')
        object.__setattr__(self, "member_columns", [str(name).strip() for name in names])
        object.__setattr__(self, "lead_unit", _checked_unit("forecast.lead_unit", self.lead_unit))
        if self.times is not None:
            checks.choice("forecast.times", self.times, ("valid", "initial"))

    @property
    def roles(self) -> dict[str, Meaning]:
        """The roles that the user gave to columns or variables, by their names."""
        return _roles_by_name(
            {Meaning.TIME: self.time_column, Meaning.STATION: self.station_column, Meaning.LEAD: self.lead_column}
        )
