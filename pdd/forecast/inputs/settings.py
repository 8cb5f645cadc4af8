"""The keys that say how a forecast and its observations are to be read."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from pdd.forecast.inputs.names import SECONDS, Meaning, time_unit
from solvers import checks
from solvers.errors import InputError

_COLUMNS = {"time_column": Meaning.TIME, "station_column": Meaning.STATION, "lead_column": Meaning.LEAD}


def _unit(key: str, given: Any) -> str | None:
    return None if given is None else checks.choice(key, time_unit(given) or given, list(SECONDS))


def _named_roles(settings: Any) -> dict[str, Meaning]:
    named = ((getattr(settings, key, None), role) for key, role in _COLUMNS.items())
    return {str(name): role for name, role in named if name}


@dataclass(frozen=True)
class ObservationSettings:
    """The keys of [observations]. `start`, `unit`, `decimal` and `missing` hold for the forecast's file too."""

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
        object.__setattr__(self, "unit", _unit("observations.unit", self.unit))
        if self.decimal is not None:
            checks.choice("observations.decimal", self.decimal, (".", ","))
        if self.missing is not None and self.missing == self.missing:
            checks.finite("observations.missing", self.missing)

    @classmethod
    def of(cls, source: Any) -> "ObservationSettings":
        """From a dictionary of the keys, or from the observations themselves."""
        if not isinstance(source, dict):
            return cls(source)
        known = [each.name for each in fields(cls)]
        if source.keys() - known:
            raise InputError("observations", f"takes the keys {', '.join(known)}; got {', '.join(map(str, source))}")
        return cls(**source)

    @property
    def values_name(self) -> str | None:
        return self.variable or self.value_column

    @property
    def roles(self) -> dict[str, Meaning]:
        return _named_roles(self)


@dataclass(frozen=True)
class ForecastSettings:
    """The keys of [forecast] that concern reading. `member_columns` may hold patterns, such as "ens*"."""

    variable: str | None = None
    member_columns: Sequence[str] = ()
    time_column: str | None = None
    station_column: str | None = None
    lead_column: str | None = None
    lead_unit: str | None = None
    times: str | None = None

    def __post_init__(self) -> None:
        names = self.member_columns
        if not isinstance(names, str) and not checks.is_list(names):
            raise InputError("forecast.member_columns", 'must be a list of names, or a pattern such as "ens*"')
        names = re.sub(r"^\[(.*)\]$", r"\1", names).split(",") if isinstance(names, str) else names
        object.__setattr__(self, "member_columns", [str(each).strip() for each in names])
        object.__setattr__(self, "lead_unit", _unit("forecast.lead_unit", self.lead_unit))
        if self.times is not None:
            checks.choice("forecast.times", self.times, ("valid", "initial"))

    @property
    def roles(self) -> dict[str, Meaning]:
        return _named_roles(self)
