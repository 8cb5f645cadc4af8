"""Reading a forecast from a long table, which has a row for each member, by turning it into a wide one.

One or more label columns say which member a row is for. A group is the rows that agree in all their keys, such as the
time and the station. Each group becomes one row of the wide table, and each distinct label one column.

A wide table has a column for each member. A role says what a column holds; see `names.Meaning`. Columns are given by
their numbers, from 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdd.forecast.inputs.names import Meaning, role_of
from pdd.forecast.inputs.settings import ForecastSettings
from pdd.forecast.inputs.tables.columns import Columns
from pdd.forecast.inputs.tables.members import Members, member_variables, recognise
from pdd.forecast.inputs.variables import DataSource, Variable, listed
from solvers.arrays import Floats, Integers
from solvers.errors import InputError

# The names, besides "value", that the column of the forecast's values may have.
_FORECAST_NAMES = ("forecast", "fcst", "fc", "prediction", "predicted")
# A wide table with more cells than this for each value is nearly empty, so it is no ensemble. It is a round number.
_MOST_CELLS_PER_VALUE = 20


class _Groups(NamedTuple):
    """The groups of the rows that hold the forecast.

    Attributes:
        rows: Those rows of the long table.
        numbers: The number of each one's group, from 0.
        first_rows: The first row of each group, in the long table.
    """

    rows: Integers
    numbers: Integers
    first_rows: Integers


def read_long(columns: Columns, label_columns: list[int], settings: ForecastSettings) -> DataSource:
    """Return the ensemble of a long table, with its keys and any observations, each with a row for every group."""
    table = columns.table
    labels_are_members = bool(settings.member_columns) or columns.roles[label_columns[0]] == Meaning.MEMBER
    columns.set_role(label_columns, Meaning.MEMBER)
    rows, value_column = _forecast_cells(columns, settings.variable)
    keys = [key for key in columns.key_variables() if not _is_row_label(key)]
    groups = _group(rows, keys)
    labels, wide = _widen(columns, groups, label_columns, value_column)

    # From here on, a place is the number of a column of the wide table.
    roles = [role_of(label) if label else None for label in labels]
    observed_places = [place for place, role in enumerate(roles) if role in (Meaning.OBSERVED, Meaning.VALUE)]
    if labels_are_members:
        no_members = (Meaning.OBSERVED, Meaning.VALUE, Meaning.OTHER)
        members = Members([place for place, role in enumerate(roles) if role not in no_members], guessed=False)
    else:
        candidates = {place: labels[place] for place, role in enumerate(roles) if role is None}
        members = recognise(candidates, lambda place: wide[:, place], settings.variable, table.name)

    value_name = columns.header[value_column]
    ensemble_name = settings.variable or ("ensemble" if columns.roles[value_column] else value_name)
    member_values = [(labels[place], wide[:, place]) for place in members.columns]
    variables = member_variables(member_values, ensemble_name, table.units[value_column])
    variables += [Variable.of(key.name, key.values[groups.first_rows], key.role, **key.attributes) for key in keys]
    variables += [Variable.of(labels[place], wide[:, place], Meaning.OBSERVED) for place in observed_places]
    variables += [_observation_of_groups(columns, column, groups) for column in columns.having(Meaning.OBSERVED)]

    unused = columns.unused([*label_columns, value_column, *columns.having(Meaning.OBSERVED, Meaning.VARIABLE)])
    used_places = {*members.columns, *observed_places}
    unused += [label for place, label in enumerate(labels) if place not in used_places]
    return DataSource(
        name=table.name,
        variables=variables,
        notes=[f"the column '{columns.header[label_columns[0]]}' names the members of '{value_name}'", *columns.notes],
        unused=unused,
        guessed=[labels[place] for place in members.columns] if members.guessed else [],
    )


def _forecast_cells(columns: Columns, quantity: str | None) -> tuple[Integers, int]:
    """Return the rows and the column that hold the forecast.

    `quantity` is the user's key forecast.variable. It chooses rows by their cell in a column such as "variable", or
    else it names the column of values.
    """
    table = columns.table
    rows = np.arange(len(table.lines))
    for column in columns.having(Meaning.VARIABLE):
        cells = np.array([cell.casefold() for cell in table.columns[column]])
        if quantity and quantity.casefold() in cells:
            rows = np.flatnonzero(cells == quantity.casefold())
            quantity = None  # it has been used
            continue
        quantities = np.unique(cells).tolist()
        if len(quantities) > 1:
            raise InputError(
                table.name, f"has several variables, {listed(quantities)}; choose one with forecast.variable"
            )
    if quantity:
        return rows, columns.require(quantity, "forecast.variable")

    by_name = columns.having(Meaning.VALUE) + columns.named(*_FORECAST_NAMES)
    candidates = by_name or columns.unknown_numbers()
    if len(candidates) != 1:
        names = listed(columns.names(candidates) or table.header)
        raise InputError(table.name, f"which of {names} holds the forecast? Set forecast.variable")
    return rows, candidates[0]


def _is_row_label(key: Variable) -> bool:
    """Return whether the key is a column such as "id" that differs in every row, and so names no station."""
    return key.role == Meaning.LABEL and len(np.unique(key.values)) == len(key.values)


def _group(rows: Integers, keys: Sequence[Variable]) -> _Groups:
    """Group these `rows` of the long table by their `keys`. The groups are numbered in the order of the keys."""
    numbers = np.zeros(len(rows), dtype=np.int64)
    for key in keys:
        _, key_codes = np.unique(key.values[rows], return_inverse=True)
        _, numbers = np.unique(numbers * len(rows) + key_codes, return_inverse=True)
    _, firsts = np.unique(numbers, return_index=True)
    return _Groups(rows, numbers, first_rows=rows[firsts])


def _widen(columns: Columns, groups: _Groups, label_columns: list[int], value_column: int) -> tuple[list[str], Floats]:
    """Return the distinct labels, and the wide table (groups, labels) of the values, with NaN where there is none."""
    table = columns.table
    label_cells = [table.columns[column] for column in label_columns]
    row_labels = np.array([" ".join(cells).casefold() for cells in zip(*label_cells, strict=True)])
    labels, label_numbers = np.unique(row_labels[groups.rows], return_inverse=True)

    wide_cells = groups.numbers * len(labels) + label_numbers
    _, first_in_cell = np.unique(wide_cells, return_index=True)
    repeats = np.setdiff1d(np.arange(len(groups.rows)), first_in_cell)
    if len(repeats) > 0:
        row = groups.rows[repeats[0]]
        table.fail(
            row,
            f"the member '{row_labels[row]}' has two rows for this time. If another column tells them "
            "apart, name it with forecast.station_column, lead_column or member_columns",
        )
    group_count = len(groups.first_rows)
    if group_count * len(labels) > _MOST_CELLS_PER_VALUE * len(groups.rows):
        raise InputError(
            table.name,
            f"few rows share their '{table.header[label_columns[0]]}' or their time, so they are no ensemble; "
            "set forecast.member_columns",
        )

    wide = np.full((group_count, len(labels)), np.nan)
    wide[groups.numbers, label_numbers] = columns.numbers(value_column)[groups.rows]
    return labels.tolist(), wide


def _observation_of_groups(columns: Columns, column: int, groups: _Groups) -> Variable:
    """Return each group's observation, from a column that repeats it in some or all of the group's rows."""
    name = columns.header[column]
    values = columns.numbers(column)[groups.rows]
    present = ~np.isnan(values)
    observed = np.full(len(groups.first_rows), np.nan)
    observed[groups.numbers[present]] = values[present]
    differs = present & (values != observed[groups.numbers])
    if differs.any():
        reason = f"'{name}' differs between the members of one time, so it is no observation; rename it"
        columns.table.fail(groups.rows[differs.argmax()], reason)
    return Variable.of(name, observed, Meaning.OBSERVED, units=columns.table.units[column])
