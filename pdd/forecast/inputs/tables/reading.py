"""The variables of a table: of observations, or of a forecast, wide or long."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from pdd.forecast.inputs.names import KEYS, TIMES, Meaning, role_of
from pdd.forecast.inputs.settings import ForecastSettings, ObservationSettings
from pdd.forecast.inputs.tables.delimited import TextTable, column_name, read_table
from pdd.forecast.inputs.tables.members import named_members, recognise
from pdd.forecast.inputs.times import EPOCH, Times
from pdd.forecast.inputs.variables import DataSource, Variable, listed
from solvers.arrays import Floats, Integers
from solvers.errors import InputError

_CALENDAR_PARTS = ("year", "month", "day")
_FORECAST_NAMES = ("forecast", "fcst", "fc", "prediction", "predicted")


class _Columns:
    """A table whose columns have `roles`. `given` are those that the user's keys name."""

    def __init__(self, table: TextTable, given: Mapping[str, Meaning], key: str, decimal: str | None) -> None:
        self.table, self.header, self.notes, self._decimal = table, table.header, list[str](), decimal
        self._given = {self.require(name, key): name for name in given}
        taken = {given[name] for name in self._given.values()}
        self.roles = [Meaning.OTHER if (role := role_of(name)) in taken else role for name in self.header]
        for k, name in self._given.items():
            self.roles[k] = given[name]
        if sum(role in TIMES for role in self.roles) > 1 or set(_CALENDAR_PARTS) <= set(self.header):
            self.roles = [
                None if name == "t" and k not in self._given else self.roles[k] for k, name in enumerate(self.header)
            ]
        self.numbers = cache(self._numbers)

    def require(self, name: str, key: str) -> int:
        found = [k for k, each in enumerate(self.header) if each == column_name(name)]
        if len(found) != 1:
            count = "several columns" if found else "no column"
            raise InputError(key, f"{self.table.name} has {count} '{name}'; its columns are {listed(self.header)}")
        return found[0]

    def having(self, *roles: Meaning | None) -> list[int]:
        return [k for k, role in enumerate(self.roles) if role in roles]

    def unknown_numbers(self) -> list[int]:
        return [k for k in self.having(None) if self.table.is_numeric(k)]

    def _numbers(self, column: int) -> Floats:
        if self._decimal is None:
            measured = [
                k for k, role in enumerate(self.roles) if role not in (Meaning.STATION, Meaning.LABEL, Meaning.OTHER)
            ]
            self._decimal = self.table.decimal_mark([column, *measured], None)
        return self.table.numbers(column, self._decimal)

    def variable(self, column: int, role: Meaning | None, name: str | None = None) -> Variable:
        return Variable.of(name or self.header[column], self.numbers(column), role, units=self.table.units[column])

    def keys(self) -> list[Variable]:
        """The columns that tell the rows apart. A date may have its time of day in another."""
        table, columns, found = self.table, self.having(*KEYS), []
        dates = [k for k in columns if self.roles[k] in TIMES and "date" in self.header[k]]
        clocks = [k for k in self.having(*TIMES) if k not in dates and table.is_duration(k)]
        clocks += [k for k, name in enumerate(self.header) if name == "hour"]
        if not self.having(*TIMES) and set(_CALENDAR_PARTS) <= set(self.header):
            parts = (table.columns[self.header.index(name)] for name in _CALENDAR_PARTS)
            days = table.dates(["-".join(each) for each in zip(*parts, strict=True)])
            found.append(_dated("date", self._at_the_clock(days, clocks), Meaning.TIME))
        for k in (k for k in columns if not (len(dates) == 1 and k in clocks)):
            role, name = self.roles[k], self._given.get(k, self.header[k])
            if role in (Meaning.STATION, Meaning.LABEL) or (
                role in (Meaning.LATITUDE, Meaning.LONGITUDE) and not table.is_numeric(k)
            ):
                found.append(Variable.of(name, np.array(table.columns[k]), role))
            elif role in (Meaning.LATITUDE, Meaning.LONGITUDE):
                found.append(self.variable(k, role))
            else:
                found.append(self._time(k, name, clocks if dates == [k] else []))
        return found

    def _time(self, column: int, name: str, clocks: Sequence[int]) -> Variable:
        table, role = self.table, self.roles[column]
        if table.is_duration(column):
            return Variable.of(name, table.hours(column), role, units="hour")
        if role != Meaning.LEAD and table.is_dated(column):
            return _dated(name, self._at_the_clock(table.dates(table.columns[column]), clocks), role)
        for row in np.flatnonzero(np.isnan(self.numbers(column))).tolist():
            table.fail(row, f"the {role} is missing")
        if "dat" in self.header[column] and (dated := Times(self.numbers(column)).as_dates()):
            self.notes.append(f"'{name}' holds {dated[1]}")
            return _dated(name, self._at_the_clock(dated[0], clocks), role)
        return self.variable(column, role, name)

    def _at_the_clock(self, days: Times, clocks: Sequence[int]) -> Times:
        if not clocks or (days.values % 86400).any():
            return days
        hours = self.table.hours(clocks[0]) if self.table.is_duration(clocks[0]) else self.numbers(clocks[0])
        for row in np.flatnonzero(~((hours >= 0) & (hours <= 24))).tolist():
            self.table.fail(row, f"the column '{self.header[clocks[0]]}' holds no hour of the day; write it as 06:00")
        minutes = self.numbers(self.header.index("minute")) if "minute" in self.header else 0
        return days.having(days.values + 3600 * hours + 60 * minutes)

    def unused(self, used: Sequence[int]) -> list[str]:
        kept = {*used, *self.having(*KEYS)}
        parts = (*_CALENDAR_PARTS, "hour", "minute")
        return [name for k, name in enumerate(self.header) if k not in kept and name and name not in parts]


def _dated(name: str, times: Times, role: Meaning | None) -> Variable:
    return Variable.of(name, times.values, role, units=EPOCH, calendar=times.calendar, zoned=times.zoned)


def _names_a_time(header: list[str], given: str | None) -> bool:
    if given:
        return column_name(given) in header
    return any(role_of(name) in (*TIMES, Meaning.LEAD) for name in header) or set(_CALENDAR_PARTS) <= set(header)


def observation_table(settings: ObservationSettings, quantity: str, name: str, text: str) -> DataSource:
    """`quantity` is the name of the forecast's variable, which the column of values may share."""
    wanted = (
        f"the columns '{settings.time_column or 'time'}' and '{settings.values_name or 'value'}'. "
        "Add one, or set observations.time_column and value_column"
    )
    table = read_table(
        name, text, lambda row: sum(map(bool, row)) > 1 and _names_a_time(row, settings.time_column), wanted
    )
    given = settings.roles | ({settings.values_name: Meaning.OBSERVED} if settings.values_name else {})
    columns = _Columns(table, given, "observations", settings.decimal)
    found = (
        columns.having(Meaning.OBSERVED)
        if settings.values_name or (columns.having(Meaning.MEMBER) and columns.having(Meaning.OBSERVED))
        else columns.having(Meaning.OBSERVED, Meaning.VALUE)
    )
    found = (
        found
        or [k for k in columns.having(None) if table.header[k] == quantity.casefold()]
        or columns.unknown_numbers()
    )
    if len(found) > 1:
        names = listed([table.header[k] for k in found])
        raise InputError(
            name, f"the columns {names} could both be meant; rename them, or set observations.value_column"
        )
    if not found:
        raise InputError(name, f"has no column of values among {listed(table.header)}; set observations.value_column")
    for k in (k for k in columns.having(Meaning.VARIABLE, Meaning.MEMBER) if len(set(table.columns[k])) > 1):
        raise InputError(
            name, f"its column '{table.header[k]}' varies, so it mixes several series; keep the rows of one"
        )
    values = columns.variable(found[0], Meaning.OBSERVED, settings.values_name)
    return DataSource(name, [*columns.keys(), values], columns.notes, columns.unused(found))


def forecast_table(settings: ForecastSettings, shared: ObservationSettings, name: str, text: str) -> DataSource:
    wanted = (
        "a column 'time', and one for each member or the two 'member' and 'value'. Add one, or set forecast.time_column"
    )
    table = read_table(
        name, text, lambda row: sum(map(bool, row)) > 2 and _names_a_time(row, settings.time_column), wanted
    )
    own = {shared.values_name: Meaning.OBSERVED} if shared.values_name and shared.file is None else {}
    columns = _Columns(table, settings.roles | own, "forecast", shared.decimal)
    named = named_members(table.header, settings.member_columns, name)
    if named:
        labels = named if len(named) == 1 or not all(map(table.is_numeric, named)) else []
    else:
        labels = [
            k
            for k in columns.having(Meaning.MEMBER) or columns.having(Meaning.VARIABLE)
            if len(set(table.columns[k])) > 1
        ]
    source = _long(columns, labels, settings) if labels else _wide(columns, named, settings)
    renamed = {column_name(each): each for each in own}
    variables = [dataclasses.replace(each, name=renamed.get(each.name, each.name)) for each in source.variables]
    return dataclasses.replace(source, variables=variables)


def _arrays(members: Sequence[tuple[str, Floats]], name: str, units: str) -> list[Variable]:
    """The ensemble; or the arrays of a hierarchy, whose members' names start with theirs."""
    arrays: dict[str, list[Floats]] = {}
    for label, values in members:
        part = re.match(r"(fine|coarse)_\d+", label)
        arrays.setdefault(part[0] if part else name, []).append(values)
    return [Variable.of(key, np.column_stack(each), None, units=units) for key, each in arrays.items()]


def _wide(columns: _Columns, named: list[int], settings: ForecastSettings) -> DataSource:
    table, guessed = columns.table, False
    if not named:
        unknown = {k: table.header[k] for k in columns.unknown_numbers()}
        if len(unknown) < 2 and (columns.having(Meaning.VALUE) or unknown):
            raise InputError(
                table.name,
                f"has no members among {listed(table.header)}. If it has a row for each, name the column that tells "
                "them apart with forecast.member_columns",
            )
        named, guessed = recognise(unknown, columns.numbers, settings.variable, table.name)
    columns.roles = [None if k in named else role for k, role in enumerate(columns.roles)]
    names, units = [table.header[k] for k in named], {table.units[k] for k in named} - {""}
    if len(set(names)) < len(names) and len(set(names)) > 1:
        raise InputError(table.name, f"has two columns '{max(names, key=names.count)}'; remove or rename one")
    members = [(table.header[k], columns.numbers(k)) for k in named]
    observed = columns.having(Meaning.OBSERVED) or columns.having(Meaning.VALUE)
    variables = _arrays(members, settings.variable or "ensemble", units.pop() if len(units) == 1 else "")
    variables += [*columns.keys(), *(columns.variable(k, Meaning.OBSERVED) for k in observed if table.is_numeric(k))]
    notes = [f"the members are the columns {listed(names, 3)}", *columns.notes]
    return DataSource(table.name, variables, notes, columns.unused([*named, *observed]), names * guessed)


def _groups(arrays: Sequence[np.ndarray], count: int) -> tuple[Integers, Integers]:
    """The first row of each group of rows that agree in all the arrays, and each row's group."""
    groups = np.zeros(count, dtype=np.int64)
    for each in arrays:
        groups = np.unique(groups * count + np.unique(each, return_inverse=True)[1], return_inverse=True)[1]
    return np.unique(groups, return_index=True)[1], groups


def _long(columns: _Columns, labels: list[int], settings: ForecastSettings) -> DataSource:
    """A row for each member. Its `labels` say which."""
    table, sure = columns.table, bool(settings.member_columns) or columns.roles[labels[0]] == Meaning.MEMBER
    columns.roles = [Meaning.MEMBER if k in labels else role for k, role in enumerate(columns.roles)]
    kept, value = _long_values(columns, settings.variable)
    keys = columns.keys()
    keys = [each for each in keys if each.role != Meaning.LABEL or len(np.unique(each.values)) < len(table.lines)]
    first, rows = _groups([each.values[kept] for each in keys], len(kept))
    cells = np.array([" ".join(each).casefold() for each in zip(*(table.columns[k] for k in labels), strict=True)])
    names, members = np.unique(cells[kept], return_inverse=True)
    places = rows * len(names) + members
    if len(repeated := np.setdiff1d(np.arange(len(kept)), np.unique(places, return_index=True)[1])):
        table.fail(
            kept[repeated[0]],
            f"the member '{names[members[repeated[0]]]}' has two rows for this time. If another column tells them "
            "apart, name it with forecast.station_column, lead_column or member_columns",
        )
    if len(first) * len(names) > 20 * len(kept):
        raise InputError(
            table.name,
            f"few rows share their '{table.header[labels[0]]}' or their time, so they are no ensemble; "
            "set forecast.member_columns",
        )
    wide = np.full((len(first), len(names)), np.nan)
    wide[rows, members] = columns.numbers(value)[kept]
    roles = [role_of(name) if name else None for name in names.tolist()]
    chosen, guessed = (
        {
            k: str(name)
            for k, name in enumerate(names)
            if roles[k] not in (Meaning.OBSERVED, Meaning.VALUE, Meaning.OTHER)
        },
        False,
    )
    if not sure:
        found, guessed = recognise(
            {k: name for k, name in chosen.items() if not roles[k]}, lambda k: wide[:, k], settings.variable, table.name
        )
        chosen = {k: chosen[k] for k in found}
    name = settings.variable or ("ensemble" if columns.roles[value] else table.header[value])
    variables = _arrays([(label, wide[:, k]) for k, label in chosen.items()], name, table.units[value])
    variables += [Variable.of(each.name, each.values[kept][first], each.role, **each.attributes) for each in keys]
    observed = [k for k, role in enumerate(roles) if role in (Meaning.OBSERVED, Meaning.VALUE)]
    variables += [Variable.of(str(names[k]), wide[:, k], Meaning.OBSERVED) for k in observed]
    variables += [_one_for_each_group(columns, k, kept, rows) for k in columns.having(Meaning.OBSERVED)]
    notes = [f"the column '{table.header[labels[0]]}' names the members of '{table.header[value]}'", *columns.notes]
    unused = columns.unused([*labels, value, *columns.having(Meaning.OBSERVED, Meaning.VARIABLE)])
    unused += [str(name) for k, name in enumerate(names) if k not in chosen and k not in observed]
    return DataSource(table.name, variables, notes, unused, list(chosen.values()) * guessed)


def _long_values(columns: _Columns, variable: str | None) -> tuple[Integers, int]:
    """The rows and the column that hold the forecast."""
    table, kept = columns.table, np.arange(len(columns.table.lines))
    for k in columns.having(Meaning.VARIABLE):
        cells = np.array([cell.casefold() for cell in table.columns[k]])
        if variable and variable.casefold() in cells:
            kept, variable = np.flatnonzero(cells == variable.casefold()), None
        elif len(quantities := np.unique(cells).tolist()) > 1:
            raise InputError(
                table.name, f"has several variables, {listed(quantities)}; choose one with forecast.variable"
            )
    if variable:
        return kept, columns.require(variable, "forecast.variable")
    found = columns.having(Meaning.VALUE) + [k for k, name in enumerate(table.header) if name in _FORECAST_NAMES]
    if len(found := found or columns.unknown_numbers()) != 1:
        names = listed([table.header[k] for k in found] or table.header)
        raise InputError(table.name, f"which of {names} holds the forecast? Set forecast.variable")
    return kept, found[0]


def _one_for_each_group(columns: _Columns, column: int, kept: Integers, groups: Integers) -> Variable:
    """An observation, which each member's row may repeat."""
    values, found = columns.numbers(column)[kept], np.full(groups.max() + 1, np.nan)
    present = ~np.isnan(values)
    found[groups[present]] = values[present]
    for row in kept[present & (values != found[groups])].tolist():
        columns.table.fail(
            row,
            f"'{columns.header[column]}' differs between the members of one time, so it is no observation; rename it",
        )
    return Variable.of(columns.header[column], found, Meaning.OBSERVED, units=columns.table.units[column])
