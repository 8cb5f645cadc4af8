"""Arrays with named dimensions, as in a NetCDF file: the one form that every source is brought to.

"CF" stands for the Climate and Forecast conventions, which say what the attributes of a NetCDF variable mean.

A source is one file or object that holds a forecast or observations. A variable's role says what it is for, such as a
time, a station or a member of the ensemble.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdd.forecast.inputs.names import Meaning, role_of
from solvers.errors import InputError

# The names of the two dimensions of a table, or of a plain array.
ROW = "row"
MEMBER = "member"
# A message shows no more characters than this of a name or a cell, which may be a whole line of a misread file.
SHOWN_CHARACTERS = 40
# The roles of the values that CF's attribute "standard_name" may have.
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
    """An array with named dimensions, whose values may still be on the disk.

    Attributes:
        name: Its name. In a NetCDF file with groups, this is a path such as "surface/t2m".
        numeric: Whether it holds numbers, and not text or dates.
        read: A function that takes a slice for each dimension, and returns those values. A missing number is NaN.
        role: What it is for, or None if that is not known.
        attributes: Its CF attributes, such as "units" and "calendar".
        chunks: The shape of the pieces in which the file stores it. This is empty if it is stored whole.
    """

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
        """Wrap a NumPy or HDF5 array (rows,) or (rows, members). Any further dimensions are named "0", "1", ..."""
        rank = len(values.shape)
        dimension_names = (ROW, MEMBER, *map(str, range(rank)))
        return cls(
            name=name,
            dimensions=dimension_names[:rank],
            shape=values.shape,
            numeric=values.dtype.kind in "fiub",
            read=values.__getitem__,
            role=role,
            attributes=attributes,
            chunks=getattr(values, "chunks", None) or (),
        )

    @property
    def values(self) -> np.ndarray:
        """All of its values, which are read anew each time."""
        return np.asarray(self.read((slice(None),) * len(self.shape)))

    @property
    def units(self) -> str:
        return str(self.attributes.get("units") or "").strip()

    @property
    def sizes(self) -> dict[str, int]:
        """The size of each dimension, by its name."""
        return dict(zip(self.dimensions, self.shape, strict=True))

    @property
    def is_axis(self) -> bool:
        """Whether it labels the entries of a dimension of the same name. CF calls that a coordinate variable."""
        return self.dimensions == (self.name,)


@dataclass(frozen=True)
class DataSource:
    """The variables of one file, or of one object in memory.

    Attributes:
        name: The file's path, or a word for the object, for messages.
        notes: Sentences that say what reading it took for granted.
        unused: The names of the columns that were left out.
        guessed: The names of the members, if only their values suggested that they are members. Otherwise it is empty.
    """

    name: str
    variables: list[Variable]
    notes: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    guessed: list[str] = field(default_factory=list)

    def find(self, name: str) -> Variable | None:
        """Return the variable with exactly this name, or else the first that has it in any letter case and group."""
        for variable in self.variables:
            if variable.name == name:
                return variable
        for variable in self.variables:
            if _without_group(variable.name).casefold() == name.casefold():
                return variable
        return None

    def require(self, key: str, name: str) -> Variable:
        """Return the variable that `find` gives for `name`. If there is none, raise an error about the user's `key`."""
        variable = self.find(name)
        if variable is None:
            raise InputError(key, f"{self.name} has no '{name}', only {listed_names(self.variables)}")
        return variable

    def with_roles(self, table: str, roles: Mapping[str, Meaning]) -> "DataSource":
        """Return the source with the `roles` that the user gave, by the variables' names.

        Any other variable that seemed to have one of those roles loses it. `table` is "forecast" or "observations": the
        table of the case that an error names, if a variable is not found.
        """
        given = {self.require(table, name).name: role for name, role in roles.items()}
        variables = []
        for variable in self.variables:
            role = variable.role
            if variable.name in given:
                role = given[variable.name]
            elif role in given.values():
                role = Meaning.OTHER
            variables.append(dataclasses.replace(variable, role=role))
        return dataclasses.replace(self, variables=variables)

    def role_of_dimension(self, dimension: str) -> Meaning | None:
        """Return the role of the variable that labels the dimension, or else the role that its name suggests."""
        axis_roles = (variable.role for variable in self.variables if variable.is_axis and variable.name == dimension)
        return next(axis_roles, None) or role_of(_without_group(dimension))

    def without_bounds(self) -> list[Variable]:
        """Return the variables, less those that only hold the ends of another's cells, by CF's attribute "bounds"."""
        bounds = {variable.attributes.get("bounds") for variable in self.variables}
        return [variable for variable in self.variables if variable.name not in bounds]


def _without_group(path: str) -> str:
    return path.rpartition("/")[2]


def role_by_convention(name: str, attributes: Mapping[str, Any]) -> Meaning | None:
    """Return the role of a variable, from its CF attributes or else from its name.

    A name that says which kind of time is meant outranks the attributes. That is because a sum, such as xarray's
    time + step, keeps the attributes of its parts.
    """
    named_role = role_of(_without_group(name))
    if named_role in (Meaning.VALID, Meaning.INITIAL):
        return named_role
    if str(attributes.get("cf_role")) in ("timeseries_id", "station_id"):
        return Meaning.STATION
    standard_name = str(attributes.get("standard_name"))
    if standard_name in _STANDARD_NAMES:
        return _STANDARD_NAMES[standard_name]
    holds_dates = " since " in str(attributes.get("units")) or str(attributes.get("axis")) == "T"
    if holds_dates and named_role in (None, Meaning.OTHER):
        return Meaning.TIME
    return named_role


def listed(names: Sequence[str], most: int = 8) -> str:
    """Return the names in quotes, for a message. If there are more than `most`, dots replace some before the last."""
    shown = [repr(name[:SHOWN_CHARACTERS]) for name in names]
    if len(shown) > most:
        shown = [*shown[: most - 1], "...", shown[-1]]
    return ", ".join(shown) or "none"


def listed_names(variables: Sequence[Variable]) -> str:
    return listed([variable.name for variable in variables])
