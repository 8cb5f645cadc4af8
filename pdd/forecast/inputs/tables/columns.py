"""The roles of a table's columns, and the variables that they make: numbers, and the keys that tell the rows apart.

A role says what a column holds; see `names.Meaning`. A variable is an array with a name, a role and a unit. The keys of
a row are its times, lead time and station. An argument `key` is something else: the setting of the case that an error
names. A clock column holds the time of day for a column of dates.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pdd.forecast.inputs.names import KEYS, TIMES, Meaning, role_of
from pdd.forecast.inputs.tables.cells import TextTable
from pdd.forecast.inputs.tables.delimited import column_name
from pdd.forecast.inputs.times import DAY, EPOCH, HOUR, MINUTE, Times
from pdd.forecast.inputs.variables import Variable, listed
from solvers.arrays import Floats
from solvers.errors import InputError

# The names of columns that hold a date between them.
_DATE_PARTS = ("year", "month", "day")
_CLOCK_PARTS = ("hour", "minute")


def has_date_parts(header: Sequence[str]) -> bool:
    """Return whether there are columns for the year, the month and the day."""
    return set(_DATE_PARTS) <= set(header)


class Columns:
    """A table with a role for each column. Columns are given by their numbers, from 0.

    Args:
        given_roles: The roles that the user gave, by the columns' names. Any other column's role comes from its name.
        key: "forecast" or "observations", whichever the table holds, for messages.
        decimal: The user's decimal mark. If it is None, the mark is worked out when numbers are first read.

    Attributes:
        roles: Each column's role, or None if that is not known.
        notes: Sentences that say what reading the keys took for granted.
    """

    def __init__(self, table: TextTable, given_roles: Mapping[str, Meaning], key: str, decimal: str | None) -> None:
        self.table = table
        self.header = table.header
        self.notes: list[str] = []
        self._decimal = decimal
        self._numbers: dict[int, Floats] = {}
        self._given_names = {self.require(name, key): name for name in given_roles}
        self.roles = self._first_roles({column: given_roles[name] for column, name in self._given_names.items()})

    def _first_roles(self, given: dict[int, Meaning]) -> list[Meaning | None]:
        """Return each column's role. A role that the user has `given` to one column is taken from all the others."""
        roles: list[Meaning | None] = []
        for column, name in enumerate(self.header):
            role = role_of(name)
            if column in given:
                role = given[column]
            elif role in given.values():
                role = Meaning.OTHER
            roles.append(role)
        # Beside another time, "t" is likelier to be a temperature.
        time_count = len([role for role in roles if role in TIMES])
        if time_count > 1 or has_date_parts(self.header):
            for column, name in enumerate(self.header):
                if name == "t" and column not in given:
                    roles[column] = None
        return roles

    def require(self, name: str, key: str) -> int:
        """Return the one column with this name. If there is none or several, raise an error about the user's `key`."""
        columns = self.named(column_name(name))
        if len(columns) != 1:
            count = "several columns" if columns else "no column"
            raise InputError(key, f"{self.table.name} has {count} '{name}'; its columns are {listed(self.header)}")
        return columns[0]

    def named(self, *names: str) -> list[int]:
        """Return the columns that have any of these names, which are in lower case."""
        return [column for column, name in enumerate(self.header) if name in names]

    def names(self, columns: Sequence[int]) -> list[str]:
        return [self.header[column] for column in columns]

    def having(self, *roles: Meaning | None) -> list[int]:
        """Return the columns that have any of these roles."""
        return [column for column, role in enumerate(self.roles) if role in roles]

    def set_role(self, columns: Sequence[int], role: Meaning | None) -> None:
        for column in columns:
            self.roles[column] = role

    def unknown_numbers(self) -> list[int]:
        """Return the columns that hold numbers and have no known role."""
        return [column for column in self.having(None) if self.table.is_numeric(column)]

    def unused(self, used: Sequence[int]) -> list[str]:
        """Return the names of the columns that are neither `used`, nor keys, nor parts of a date."""
        kept = {*used, *self.having(*KEYS)}
        unreported = ("", *_DATE_PARTS, *_CLOCK_PARTS)
        return [name for column, name in enumerate(self.header) if column not in kept and name not in unreported]

    def numbers(self, column: int) -> Floats:
        """Return the column's numbers, with NaN for a missing one. The whole table has one decimal mark."""
        if self._decimal is None:
            # A station's code, such as 6.260, says nothing of the decimal mark.
            no_evidence = (Meaning.STATION, Meaning.LABEL, Meaning.OTHER)
            measured = [other for other, role in enumerate(self.roles) if role not in no_evidence]
            self._decimal = self.table.decimal_mark([column, *measured])
        if column not in self._numbers:
            self._numbers[column] = self.table.numbers(column, self._decimal)
        return self._numbers[column]

    def variable(self, column: int, role: Meaning | None, name: str | None = None) -> Variable:
        """Return the column's numbers as a variable, with the column's name unless another is given."""
        return Variable.of(name or self.header[column], self.numbers(column), role, units=self.table.units[column])

    def key_variables(self) -> list[Variable]:
        """Return a variable for each column that tells the rows apart: times, leads, stations and positions.

        A date may be spread over the columns year, month and day. If just one column of times has "date" in its name,
        another column may hold its time of day.
        """
        table = self.table
        time_columns = self.having(*TIMES)
        date_columns = [column for column in time_columns if "date" in self.header[column]]
        clock_columns = [column for column in time_columns if column not in date_columns and table.is_duration(column)]
        clock_columns += self.named("hour")

        variables = []
        if not time_columns and has_date_parts(self.header):
            parts = [table.columns[self.header.index(name)] for name in _DATE_PARTS]
            days = table.dates(["-".join(cells) for cells in zip(*parts, strict=True)])
            variables.append(_date_variable("date", self._with_time_of_day(days, clock_columns), Meaning.TIME))

        for column in self.having(*KEYS):
            if len(date_columns) == 1 and column in clock_columns:
                continue
            role = self.roles[column]
            name = self._given_names.get(column, self.header[column])
            is_position = role in (Meaning.LATITUDE, Meaning.LONGITUDE)
            if is_position and table.is_numeric(column):
                variables.append(self.variable(column, role))
            elif is_position or role in (Meaning.STATION, Meaning.LABEL):
                variables.append(Variable.of(name, np.array(table.columns[column]), role))
            else:
                variables.append(self._time_variable(column, name, clock_columns if date_columns == [column] else []))
        return variables

    def _time_variable(self, column: int, name: str, clock_columns: Sequence[int]) -> Variable:
        """Return a column of times or lead times, which holds durations, dates, or plain numbers."""
        table = self.table
        role = self.roles[column]
        if table.is_duration(column):
            return Variable.of(name, table.hours(column), role, units="hour")
        if role != Meaning.LEAD and table.is_dated(column):
            dates = table.dates(table.columns[column])
            return _date_variable(name, self._with_time_of_day(dates, clock_columns), role)

        numbers = self.numbers(column)
        missing = np.isnan(numbers)
        if missing.any():
            table.fail(int(missing.argmax()), f"the {role} is missing")
        # Numbers such as 20240131 are dates in a column whose name says so, as "date" and "datum" do.
        disguised = Times(numbers).as_dates() if "dat" in self.header[column] else None
        if disguised:
            self.notes.append(f"'{name}' holds {disguised.form}")
            return _date_variable(name, self._with_time_of_day(disguised.dates, clock_columns), role)
        return self.variable(column, role, name)

    def _with_time_of_day(self, dates: Times, clock_columns: Sequence[int]) -> Times:
        """Add the hours in the first of the `clock_columns`, and any column "minute", if all dates are midnight."""
        if not clock_columns or (dates.values % DAY).any():
            return dates
        clock = clock_columns[0]
        hours = self.table.hours(clock) if self.table.is_duration(clock) else self.numbers(clock)
        within_day = (hours >= 0) & (hours <= 24)
        if not within_day.all():
            reason = f"the column '{self.header[clock]}' holds no hour of the day; write it as 06:00"
            self.table.fail(int(within_day.argmin()), reason)
        minutes = self.numbers(self.header.index("minute")) if "minute" in self.header else 0
        return dates.having(dates.values + HOUR * hours + MINUTE * minutes)


def _date_variable(name: str, dates: Times, role: Meaning | None) -> Variable:
    """Return the dates as a variable like one of a NetCDF file, with the further attribute "zoned"."""
    return Variable.of(name, dates.values, role, units=EPOCH, calendar=dates.calendar, zoned=dates.zoned)
