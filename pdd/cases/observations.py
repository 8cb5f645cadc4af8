"""Observations, from a file or from arrays."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pdd.cases.tables import Format, column_name, read_table
from solvers.arrays import Floats, Integers
from solvers.errors import InputError

TIME_NAMES = ("time", "t", "date", "datetime", "timestamp")
_VALUE_NAMES = ("value", "observation", "observed")
_KEYS = ("file", "time_column", "value_column", "start", "unit", "decimal", "missing")


@dataclass(frozen=True)
class Observations:
    """In order of time; `order` has the row that each came from. A missing value is NaN."""

    times: Floats
    values: Floats
    order: Integers
    format: Format


def read_observations(source: Any) -> Observations:
    """`source` is a file, the keys of an [observations] table, a pair (times, values), or the values alone."""
    source = {"file": source} if isinstance(source, str | os.PathLike) else source
    keys: dict[str, Any] = dict(source) if isinstance(source, Mapping) else {}
    if keys.keys() - _KEYS or (keys and "file" not in keys):
        raise InputError("observations", f"needs a file, and takes the keys {', '.join(_KEYS)}; got {', '.join(keys)}")
    layout = Format(*(keys.get(name) for name in _KEYS[3:]))
    times, values = _from_file(keys, layout) if keys else _from_arrays(source)
    values = np.where(values == layout.missing, np.nan, values)
    if np.isnan(values).all():
        raise InputError("observations", "every value is missing")
    order = np.lexsort((values, times))
    return Observations(times[order], values[order], order, layout)


def _from_file(keys: dict[str, Any], layout: Format) -> tuple[Floats, Floats]:
    choices = [
        (column_name(keys[key]),) if keys.get(key) else usual
        for key, usual in (("time_column", TIME_NAMES), ("value_column", _VALUE_NAMES))
    ]
    wanted = (
        f"the columns '{choices[0][0]}' and '{choices[1][0]}'. "
        "Add one, or set observations.time_column and value_column"
    )
    table = read_table(Path(keys["file"]), lambda header: all(set(each) & set(header) for each in choices), wanted)
    columns = []
    for key, names in zip(("time_column", "value_column"), choices, strict=True):
        found = [k for k, name in enumerate(table.header) if name in names]
        if len(found) > 1:
            named = " and ".join(f"'{table.header[k]}'" for k in found)
            raise InputError(
                table.name, f"the columns {named} could both be meant; merge or rename them, or set observations.{key}"
            )
        columns += found
    decimal = table.decimal_mark(columns, layout.decimal)
    return table.times(columns[0], decimal, layout), table.numbers(columns[1], decimal)


def _from_arrays(source: Any) -> tuple[Floats, Floats]:
    try:
        given = np.array(source, dtype=float)
        times, values = (np.arange(1.0, len(given) + 1), given) if given.ndim == 1 else given
    except (TypeError, ValueError):
        times = values = np.array(np.nan)
    if values.ndim != 1 or not np.isfinite(times).all() or np.isinf(values).any():
        raise InputError(
            "observations", "give a file, or (times, values) as two arrays of one length, with NaN for a missing value"
        )
    return times, values
