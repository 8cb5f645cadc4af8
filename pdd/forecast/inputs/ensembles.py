"""Reading a forecast: choosing the variable that holds it and the dimensions of its members, and reading it in blocks.

A forecast is one ensemble, or a multilevel hierarchy with the variables fine_0, fine_1, coarse_1 and so on. A row is
one entry of all the dimensions but those of the members: one time, station and lead time, say.

A source is one file or object, as a list of variables, which are arrays with named dimensions. A variable's role says
what it is for, such as a time or a member. A row's keys are its time, lead time and station. A block is a range of rows
that is read at once, and a chunk is a piece in which the file stores an array.
"""

import fnmatch
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from pdd.forecast.inputs.keys import Keys, read_keys
from pdd.forecast.inputs.names import KEYS, Meaning
from pdd.forecast.inputs.observations import Observations
from pdd.forecast.inputs.settings import ForecastSettings, ObservationSettings
from pdd.forecast.inputs.sources import of_arrays, open_source
from pdd.forecast.inputs.tables.reading import forecast_table
from pdd.forecast.inputs.values import without_codes
from pdd.forecast.inputs.variables import MEMBER, ROW, DataSource, Variable, listed, listed_names
from solvers.arrays import Floats
from solvers.errors import InputError

# A block of rows has about this many fine values, 8 MiB of them, so that memory does not grow with the file.
_BLOCK_VALUES = 2**20
_LAYOUT = "'ensemble', or 'fine_0', 'fine_1', 'coarse_1' and so on, each (times, samples); and 'time' if it has one"


@dataclass(frozen=True)
class Ensemble:
    """A forecast whose values are read as they are needed.

    Attributes:
        arrays: The fine values of every level, and then the coarse ones from level 1 on. One ensemble is one level.
        sizes: The sizes of the dimensions that make up the rows. All other dimensions are the members'.
        keys: The time, lead and station of each row.
        missing: The number that the user gave for a missing value. NaN means that none is, and None that it is unknown.
        missing_codes: The numbers, such as -999, that `read` has so far taken for missing values without being told.
    """

    source: DataSource
    arrays: list[Variable]
    sizes: dict[str, int]
    keys: Keys
    missing: float | None
    missing_codes: set[float] = field(default_factory=set)

    @property
    def levels(self) -> int:
        return _level_count(self.arrays)

    @property
    def samples(self) -> list[int]:
        """The number of samples, or members, that a row has on each level."""
        return [math.prod(fine.shape) // len(self.keys) for fine in self.arrays[: self.levels]]

    def blocks(self) -> Iterator[range]:
        """Yield the rows in blocks, by cutting the first dimension of the rows.

        The cuts fall between the file's chunks, so that no chunk is unpacked twice.
        """
        if not self.sizes:
            yield range(1)
            return
        dimension, size = next(iter(self.sizes.items()))
        rows_per_entry = len(self.keys) // size
        variable = self.arrays[0]
        chunk_length = variable.chunks[variable.dimensions.index(dimension)] if variable.chunks else 1
        chunk_values = chunk_length * rows_per_entry * sum(self.samples)
        block_length = chunk_length * max(_BLOCK_VALUES // chunk_values, 1)
        for start in range(0, size, block_length):
            stop = min(start + block_length, size)
            yield range(start * rows_per_entry, stop * rows_per_entry)

    def read(self, block: range) -> list[Floats]:
        """Return the values (rows, samples) of each of the `arrays`, with NaN for a missing one.

        `block` is one of the `blocks`, or all the rows.
        """
        cuts = {}
        if self.sizes:
            dimension, size = next(iter(self.sizes.items()))
            rows_per_entry = len(self.keys) // size
            cuts[dimension] = slice(block.start // rows_per_entry, block.stop // rows_per_entry)

        arrays = []
        for variable in self.arrays:
            stored = np.asarray(variable.read(tuple(cuts.get(name, slice(None)) for name in variable.dimensions)))
            row_axes = [variable.dimensions.index(name) for name in self.sizes]
            rows_first = np.moveaxis(stored, row_axes, range(len(row_axes)))
            values = rows_first.astype(float, order="C", copy=False).reshape(len(block), -1)
            if np.isinf(values).any():
                row = block.start + np.isinf(values).any(axis=1).argmax()
                raise InputError(self.source.name, f"its row {row + 1} has a member that is infinite")
            arrays.append(without_codes(values, self.missing, self.missing_codes))
        return arrays

    def observations(self, settings: ObservationSettings, forecast: ForecastSettings) -> Observations | None:
        """Return the observations that the forecast's own source holds, or None if it holds none.

        If the user gave others, in `settings.file`, then doubtful or empty ones here are ignored and not refused.
        """
        member_dimensions = set(self.arrays[0].dimensions) - set(self.sizes)
        candidates = [
            variable
            for variable in self.source.variables
            if variable.role in (Meaning.OBSERVED, Meaning.VALUE)
            and variable.numeric
            and member_dimensions.isdisjoint(variable.dimensions)
        ]
        if settings.file is not None:
            if len(candidates) != 1 or np.isnan(candidates[0].values).all():
                return None
        elif settings.values_name:
            candidates = [self.source.require("observations.variable", settings.values_name)]
        elif len(candidates) > 1:
            names = listed_names(candidates)
            raise InputError(self.source.name, f"{names} could each be the observations; set observations.variable")
        elif not candidates:
            return None
        return Observations.of(self.source, candidates[0], settings, forecast)


def open_ensemble(
    given: Any, settings: ForecastSettings, observation_settings: ObservationSettings, open_files: ExitStack
) -> Ensemble:
    """Open the forecast that is `given`: a file, an xarray or pandas object, a dictionary, or an array (rows, members).

    Its values can be read until `open_files` closes. Some of the `observation_settings` hold for the forecast too.
    """
    read_table = partial(forecast_table, settings, observation_settings)
    source = open_source(given, "forecast", read_table, open_files)
    if source is None:
        source = of_arrays({"ensemble": given}, "forecast")
    source = source.with_roles("forecast", settings.roles)

    arrays = _hierarchy_variables(source) or [_choose_variable(source, settings)]
    first = arrays[0]
    member_dimensions = _member_dimensions(source, first, settings.member_columns)
    if not member_dimensions:
        raise InputError(
            source.name,
            f"'{first.name}' has the dimensions {listed(first.dimensions)}, and none is known to be that of the "
            "members; name it with forecast.member_columns",
        )
    sizes = {name: size for name, size in first.sizes.items() if name not in member_dimensions}
    _check_shapes(arrays, sizes, source.name)
    keys = read_keys(source, first, sizes, "forecast", settings)
    return Ensemble(source, arrays, sizes, keys, observation_settings.missing)


def _level_count(arrays: Sequence[Variable]) -> int:
    """Return the number of levels whose fine and coarse arrays these are. Level 0 has no coarse one."""
    return (len(arrays) + 1) // 2


def _check_shapes(arrays: list[Variable], row_sizes: dict[str, int], source_name: str) -> None:
    """Raise InputError unless each array is numeric, has all the rows, and has two or more samples in each row.

    A coarse array must also have the shape of its level's fine one. `row_sizes` are the sizes of the rows' dimensions.
    """
    fine_arrays = arrays[: _level_count(arrays)]
    fine_of_same_level = fine_arrays + fine_arrays[1:]
    for variable, fine in zip(arrays, fine_of_same_level, strict=True):
        has_the_rows = row_sizes.items() <= variable.sizes.items()
        samples = math.prod(size for name, size in variable.sizes.items() if name not in row_sizes)
        if not variable.numeric or not has_the_rows or samples < 2 or variable.shape != fine.shape:
            raise InputError(
                source_name,
                f"'{variable.name}' has the shape {variable.shape}; "
                "it needs a row of two or more numbers for each time, as many fine as coarse",
            )


def _hierarchy_variables(source: DataSource) -> list[Variable]:
    """Return fine_0, fine_1, ... and then coarse_1, ...; or an empty list if the source is no hierarchy."""
    levels = len([variable for variable in source.variables if re.fullmatch(r"fine_\d+", variable.name.casefold())])
    names = [f"fine_{level}" for level in range(levels)]
    names += [f"coarse_{level}" for level in range(1, levels)]
    variables = []
    for name in names:
        variable = source.find(name)
        if variable is None:
            raise InputError(source.name, f"has no array '{name}'. It needs {_LAYOUT}")
        variables.append(variable)
    return variables


def _choose_variable(source: DataSource, settings: ForecastSettings) -> Variable:
    """Return the variable that holds the ensemble. Raise InputError unless exactly one is the likeliest.

    In order of preference, that is the one that the user named; one named "ensemble"; one with members and other
    dimensions; one with members alone; or any with several dimensions.
    """
    if settings.variable:
        return source.require("forecast.variable", settings.variable)

    def of_several_dimensions(variables: list[Variable]) -> list[Variable]:
        return [variable for variable in variables if len(variable.shape) > 1]

    possible = [variable for variable in source.without_bounds() if _may_be_forecast(variable)]
    candidates = [variable for variable in of_several_dimensions(possible) if variable.name.casefold() == "ensemble"]
    if not candidates:
        with_members = [
            variable
            for variable in possible
            if variable.numeric and _member_dimensions(source, variable, settings.member_columns)
        ]
        candidates = of_several_dimensions(with_members) or with_members or of_several_dimensions(possible)
    if len(candidates) > 1:
        names = listed_names(candidates)
        raise InputError(source.name, f"has several variables, {names}; choose one with forecast.variable")
    if not candidates:
        names = listed([f"{variable.name} {variable.shape}" for variable in source.variables])
        raise InputError(
            source.name, f"has no variable with times and members, only {names}. As arrays it needs {_LAYOUT}"
        )
    return candidates[0]


def _may_be_forecast(variable: Variable) -> bool:
    """Return whether the variable is an array that holds neither keys nor observations."""
    if variable.is_axis or not variable.shape:
        return False
    is_temperature = variable.name.casefold() == "t" and len(variable.shape) > 1  # and no time, despite its name
    return is_temperature or variable.role not in (*KEYS, Meaning.OBSERVED)


def _member_dimensions(source: DataSource, variable: Variable, patterns: Sequence[str]) -> list[str]:
    """Return the dimensions of the variable's members, if any are known. `patterns` is the user's member_columns."""
    dimensions = variable.dimensions
    is_table_or_array = dimensions[:2] == (ROW, MEMBER)
    if is_table_or_array and len(dimensions) > 2:
        raise InputError(source.name, f"'{variable.name}' has the shape {variable.shape}; it needs {_LAYOUT}")
    if patterns and not is_table_or_array:
        return [name for name in dimensions if _fits_any(name, patterns)]

    labelled_as_members = _dimensions_labelled_as(source, [Meaning.MEMBER])
    by_role = [
        name for name in dimensions if source.role_of_dimension(name) == Meaning.MEMBER or name in labelled_as_members
    ]
    if by_role:
        return [name for name in by_role if variable.sizes[name] > 1] or by_role

    # Two dimensions are (times, members) if the variable's name says so, or if xarray had to name them itself. The
    # members' is then the last that has no other role.
    has_plain_name = re.fullmatch(r"ensemble|fine_\d+", variable.name.casefold())
    if len(dimensions) == 2 and (has_plain_name or dimensions[1] == "dim_1"):
        labelled_as_keys = _dimensions_labelled_as(source, KEYS)
        free = [name for name in dimensions if not source.role_of_dimension(name) and name not in labelled_as_keys]
        return free[-1:]
    return []


def _fits_any(name: str, patterns: Sequence[str]) -> bool:
    return any(fnmatch.fnmatch(name.casefold(), pattern.casefold()) for pattern in patterns)


def _dimensions_labelled_as(source: DataSource, roles: Sequence[Meaning]) -> set[str]:
    """Return the dimensions along which lies a variable that has one of these `roles`, and no other dimension."""
    return {
        variable.dimensions[0]
        for variable in source.variables
        if variable.role in roles and len(variable.dimensions) == 1
    }
