"""Arrays with named dimensions: the one form that every source is brought to."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdd.forecast.inputs.names import Meaning, role_of
from solvers.errors import InputError

ROW, MEMBER = "row", "member"  # the dimensions of a table, and of plain arrays
_STANDARD_NAMES = {
    "time": Meaning.TIME,
    "forecast_reference_time": Meaning.INITIAL,
    "forecast_period": Meaning.LEAD,
    "realization": Meaning.MEMBER,
    "latitude": Meaning.LATITUDE,
    "longitude": Meaning.LONGITUDE,
}


@dataclass(frozen=True)
class Variable:
    """`read` takes a slice for each dimension, and gives NaN where a number is missing. `attributes` are those of
    the CF conventions. The file holds the values in `chunks` of this shape, if it is not empty."""

    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    numeric: bool
    read: Callable[[tuple[slice, ...]], Any]
    role: Meaning | None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    chunks: tuple[int, ...] = ()

    @classmethod
    def of(cls, name: str, values: Any, role: Meaning | None, **attributes: Any) -> "Variable":
        """From an array (rows,) or (rows, members), which may be on the disk."""
        dimensions = (ROW, MEMBER, *map(str, range(len(values.shape))))[: len(values.shape)]
        numeric, chunks = values.dtype.kind in "fiub", getattr(values, "chunks", None) or ()
        return cls(name, dimensions, values.shape, numeric, values.__getitem__, role, attributes, chunks)

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self.read((slice(None),) * len(self.shape)))

    @property
    def units(self) -> str:
        return str(self.attributes.get("units") or "").strip()


@dataclass(frozen=True)
class DataSource:
    """The variables of one file, or of one object in memory. `notes` say what reading them took for granted, and
    `unused` names the columns that were left out. If `guessed`, the members were told by their values alone."""

    name: str
    variables: list[Variable]
    notes: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    guessed: list[str] = field(default_factory=list)

    def find(self, name: str) -> Variable | None:
        """By its whole name, or else in any letter case and any group."""
        loose = (each for each in self.variables if name.casefold() == each.name.rpartition("/")[2].casefold())
        return next((each for each in self.variables if each.name == name), None) or next(loose, None)

    def require(self, key: str, name: str) -> Variable:
        if found := self.find(name):
            return found
        raise InputError(key, f"{self.name} has no '{name}', only {listed([each.name for each in self.variables])}")

    def with_roles(self, table: str, roles: Mapping[str, Meaning]) -> "DataSource":
        """As the user's keys in this `table` name them. A variable that only seemed to have such a role loses it."""
        chosen = {self.require(table, name).name: role for name, role in roles.items()}
        variables = [
            dataclasses.replace(
                each, role=chosen.get(each.name, Meaning.OTHER if each.role in chosen.values() else each.role)
            )
            for each in self.variables
        ]
        return dataclasses.replace(self, variables=variables)

    def role_of_dimension(self, dimension: str) -> Meaning | None:
        own = (each.role for each in self.variables if each.dimensions == (dimension,) and each.name == dimension)
        return next(own, None) or role_of(dimension.rpartition("/")[2])


def role_by_convention(name: str, attributes: Mapping[str, Any]) -> Meaning | None:
    """The CF attributes outrank the name, unless it tells which kind of time is meant: a sum such as xarray's
    time + step keeps the attributes of its parts."""
    named, standard = role_of(name.rpartition("/")[2]), _STANDARD_NAMES.get(str(attributes.get("standard_name")))
    if named in (Meaning.VALID, Meaning.INITIAL):
        return named
    if str(attributes.get("cf_role")) in ("timeseries_id", "station_id"):
        return Meaning.STATION
    dated = " since " in str(attributes.get("units")) or str(attributes.get("axis")) == "T"
    return standard or (Meaning.TIME if dated and named in (None, Meaning.OTHER) else named)


def listed(names: Sequence[str], most: int = 8) -> str:
    """In quotes, for a message."""
    shown = [repr(each[:40]) for each in names]
    return ", ".join(shown if len(shown) <= most else [*shown[: most - 1], "...", shown[-1]]) or "none"
