"""Making a `DataSource` of delimited text that holds observations, or a forecast.

A forecast's table is wide if it has a column for each member, and long if it has a row for each.

A `DataSource` is a list of named arrays. A role says what a column holds; see `names.Meaning`. A row's keys are its
times, lead time and station. Columns are given by their numbers, from 0.
"""

import dataclasses

from pdd.forecast.inputs.names import TIMES, Meaning, role_of
from pdd.forecast.inputs.settings import ForecastSettings, ObservationSettings
from pdd.forecast.inputs.tables.columns import Columns, has_date_parts
from pdd.forecast.inputs.tables.delimited import column_name, read_table
from pdd.forecast.inputs.tables.long import read_long
from pdd.forecast.inputs.tables.members import Members, member_variables, named_members, recognise
from pdd.forecast.inputs.variables import DataSource, listed
from solvers.errors import InputError


def _is_header(names: list[str], time_column: str | None, fewest_names: int) -> bool:
    """Return whether a line has enough column `names`, and one for the time: the user's `time_column`, if given."""
    if len(names) - names.count("") < fewest_names:
        return False
    if time_column:
        return column_name(time_column) in names
    return any(role_of(name) in (*TIMES, Meaning.LEAD) for name in names) or has_date_parts(names)


def observation_table(settings: ObservationSettings, quantity: str, name: str, text: str) -> DataSource:
    """Return the keys and the values of the observations in the `text` of the file `name`.

    `quantity` is the name of the forecast's variable, which the column of values may share.
    """
    wanted = (
        f"the columns '{settings.time_column or 'time'}' and '{settings.values_name or 'value'}'. "
        "Add one, or set observations.time_column and value_column"
    )
    table = read_table(name, text, lambda names: _is_header(names, settings.time_column, fewest_names=2), wanted)
    given_roles = settings.roles
    if settings.values_name:
        given_roles[settings.values_name] = Meaning.OBSERVED
    columns = Columns(table, given_roles, "observations", settings.decimal)

    value_column = _observed_column(columns, settings, quantity)
    for column in columns.having(Meaning.VARIABLE, Meaning.MEMBER):
        if table.varies(column):
            raise InputError(
                name, f"its column '{table.header[column]}' varies, so it mixes several series; keep the rows of one"
            )
    values = columns.variable(value_column, Meaning.OBSERVED, settings.values_name)
    keys = columns.key_variables()
    return DataSource(name, [*keys, values], notes=columns.notes, unused=columns.unused([value_column]))


def _observed_column(columns: Columns, settings: ObservationSettings, quantity: str) -> int:
    """Return the column of the observed values. Raise InputError unless exactly one is the likeliest.

    In order of preference, that is the one that the user named; one with a name such as "obs" or "value"; one with the
    forecast's name, `quantity`; or one of numbers with no known role.
    """
    candidates = columns.having(Meaning.OBSERVED)
    value_is_forecast = candidates and columns.having(Meaning.MEMBER)  # as in a long table that holds both
    if not settings.values_name and not value_is_forecast:
        candidates = columns.having(Meaning.OBSERVED, Meaning.VALUE)
    if not candidates:
        namesakes = [column for column in columns.named(quantity.casefold()) if columns.roles[column] is None]
        candidates = namesakes or columns.unknown_numbers()

    name = columns.table.name
    if len(candidates) > 1:
        names = listed(columns.names(candidates))
        raise InputError(
            name, f"the columns {names} could both be meant; rename them, or set observations.value_column"
        )
    if not candidates:
        raise InputError(name, f"has no column of values among {listed(columns.header)}; set observations.value_column")
    return candidates[0]


def forecast_table(
    settings: ForecastSettings, observation_settings: ObservationSettings, name: str, text: str
) -> DataSource:
    """Return the ensemble in the `text` of the file `name`, with its keys and any observations that stand beside it."""
    wanted = (
        "a column 'time', and one for each member or the two 'member' and 'value'. Add one, or set forecast.time_column"
    )
    table = read_table(name, text, lambda names: _is_header(names, settings.time_column, fewest_names=3), wanted)
    observed_name = observation_settings.values_name if observation_settings.file is None else None
    given_roles = settings.roles
    if observed_name:
        given_roles[observed_name] = Meaning.OBSERVED
    columns = Columns(table, given_roles, "forecast", observation_settings.decimal)

    named = named_members(table.header, settings.member_columns, name)
    if label_columns := _label_columns(columns, named):
        source = read_long(columns, label_columns, settings)
    else:
        source = _read_wide(columns, named, settings)
    if observed_name:
        # The observations are later looked up by the user's spelling, which may have a unit in brackets.
        return _renamed(source, column_name(observed_name), observed_name)
    return source


def _renamed(source: DataSource, old_name: str, new_name: str) -> DataSource:
    variables = [
        dataclasses.replace(variable, name=new_name) if variable.name == old_name else variable
        for variable in source.variables
    ]
    return dataclasses.replace(source, variables=variables)


def _label_columns(columns: Columns, named: list[int]) -> list[int]:
    """Return the columns that say which member a row is for, or none if the table is wide.

    `named` are the columns of the user's key member_columns. If those are several, and all numeric, they are members.
    """
    table = columns.table
    if named:
        are_members = len(named) > 1 and all(map(table.is_numeric, named))
        return [] if are_members else named
    candidates = columns.having(Meaning.MEMBER) or columns.having(Meaning.VARIABLE)
    return [column for column in candidates if table.varies(column)]


def _read_wide(columns: Columns, named: list[int], settings: ForecastSettings) -> DataSource:
    """Return the variables of a wide table. `named` are the members' columns, if the user named them."""
    table = columns.table
    members = Members(named, guessed=False) if named else _find_members(columns, settings.variable)
    columns.set_role(members.columns, None)
    names = columns.names(members.columns)
    # All members may share one name, as under a merged header cell. Any other repeat is a slip.
    if 1 < len(set(names)) < len(names):
        raise InputError(table.name, f"has two columns '{max(names, key=names.count)}'; remove or rename one")

    stated_units = {table.units[column] for column in members.columns} - {""}
    units = stated_units.pop() if len(stated_units) == 1 else ""
    member_values = [(table.header[column], columns.numbers(column)) for column in members.columns]
    variables = member_variables(member_values, settings.variable or "ensemble", units)
    variables += columns.key_variables()
    observed_columns = columns.having(Meaning.OBSERVED) or columns.having(Meaning.VALUE)
    variables += [columns.variable(column, Meaning.OBSERVED) for column in observed_columns if table.is_numeric(column)]
    return DataSource(
        name=table.name,
        variables=variables,
        notes=[f"the members are the columns {listed(names, most=3)}", *columns.notes],
        unused=columns.unused([*members.columns, *observed_columns]),
        guessed=names if members.guessed else [],
    )


def _find_members(columns: Columns, quantity: str | None) -> Members:
    """Return the members of a wide table, among its numeric columns of no known role."""
    table = columns.table
    candidates = {column: table.header[column] for column in columns.unknown_numbers()}
    may_be_long = len(candidates) == 1 or (not candidates and columns.having(Meaning.VALUE))
    if may_be_long:
        raise InputError(
            table.name,
            f"has no members among {listed(table.header)}. If it has a row for each, name the column that tells "
            "them apart with forecast.member_columns",
        )
    return recognise(candidates, columns.numbers, quantity, table.name)
