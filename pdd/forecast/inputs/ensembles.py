"""An ensemble or a hierarchy from any source: which variable and which dimensions hold it, and reading it in blocks."""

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
from pdd.forecast.inputs.variables import MEMBER, DataSource, Variable, listed
from solvers.arrays import Floats
from solvers.errors import InputError

_BLOCK_VALUES = 2**20
_LAYOUT = "'ensemble', or 'fine_0', 'fine_1', 'coarse_1' and so on, each (times, samples); and 'time' if it has one"


@dataclass(frozen=True)
class Ensemble:
    """`arrays` are the fine values on every level, and then the coarse ones from level 1 on. A row is an entry of the
    dimensions with these `sizes`, and each other dimension is of the members."""

    source: DataSource
    arrays: list[Variable]
    sizes: dict[str, int]
    keys: Keys
    missing: float | None
    codes: set[float] = field(default_factory=set)  # that were taken for missing values, in the blocks so far

    @property
    def levels(self) -> int:
        return (len(self.arrays) + 1) // 2

    @property
    def samples(self) -> list[int]:
        return [math.prod(each.shape) // len(self.keys) for each in self.arrays[: self.levels]]

    def blocks(self) -> Iterator[range]:
        """Of rows. Each holds whole chunks of the file, so that none is unpacked twice."""
        if not self.sizes:
            yield range(1)
            return
        (name, size), first = next(iter(self.sizes.items())), self.arrays[0]
        inner, chunk = len(self.keys) // size, first.chunks[first.dimensions.index(name)] if first.chunks else 1
        length = chunk * max(_BLOCK_VALUES // (chunk * inner * sum(self.samples)), 1)
        for start in range(0, size, length):
            yield range(start * inner, min(start + length, size) * inner)

    def read(self, block: range) -> list[Floats]:
        """Of each array: (rows, samples), with NaN for a missing member."""
        found, leading = [], next(iter(self.sizes), None)
        inner = len(self.keys) // self.sizes[leading] if leading else 1
        for each in self.arrays:
            part = slice(block.start // inner, block.stop // inner)
            values = np.asarray(each.read(tuple(part if name == leading else slice(None) for name in each.dimensions)))
            rows = [each.dimensions.index(name) for name in self.sizes]
            values = np.moveaxis(values, rows, range(len(rows))).astype(float, order="C", copy=False)
            if np.isinf(values).any():
                row = block.start + np.isinf(values.reshape(len(block), -1)).any(axis=1).argmax()
                raise InputError(self.source.name, f"its row {row + 1} has a member that is infinite")
            found.append(without_codes(values.reshape(len(block), -1), self.missing, self.codes))
        return found

    def observations(self, settings: ObservationSettings, forecast: ForecastSettings) -> Observations | None:
        """Those in the same source, if it has any."""
        members = set(self.arrays[0].dimensions) - set(self.sizes)
        found = [
            each
            for each in self.source.variables
            if each.role in (Meaning.OBSERVED, Meaning.VALUE) and each.numeric and not members & set(each.dimensions)
        ]
        if settings.values_name and settings.file is None:
            found = [self.source.require("observations.variable", settings.values_name)]
        if len(found) > 1 and settings.file is None:
            names = listed([each.name for each in found])
            raise InputError(self.source.name, f"{names} could each be the observations; set observations.variable")
        if len(found) != 1 or (settings.file is not None and np.isnan(found[0].values).all()):
            return None
        return Observations.of(self.source, found[0], settings, forecast)


def open_ensemble(given: Any, settings: ForecastSettings, shared: ObservationSettings, stack: ExitStack) -> Ensemble:
    """A file that is read as needed stays open until the `stack` closes."""
    source = open_source(given, "forecast", partial(forecast_table, settings, shared), stack)
    source = (source or of_arrays({"ensemble": given}, "forecast")).with_roles("forecast", settings.roles)
    arrays = _hierarchy(source) or [_variable(source, settings)]
    members = _member_dimensions(source, arrays[0], settings.member_columns, certain=True)
    sizes = {
        name: size for name, size in zip(arrays[0].dimensions, arrays[0].shape, strict=True) if name not in members
    }
    for each, partner in zip(arrays, [*arrays[: (len(arrays) + 1) // 2], *arrays[1:]], strict=False):
        own = dict(zip(each.dimensions, each.shape, strict=True))
        samples = math.prod(size for name, size in own.items() if name not in sizes)
        if not each.numeric or not sizes.items() <= own.items() or samples < 2 or each.shape != partner.shape:
            raise InputError(
                source.name,
                f"'{each.name}' has the shape {each.shape}; "
                "it needs a row of two or more numbers for each time, as many fine as coarse",
            )
    keys = read_keys(source, arrays[0], sizes, "forecast", settings.lead_unit, settings.times)
    return Ensemble(source, arrays, sizes, keys, shared.missing)


def _hierarchy(source: DataSource) -> list[Variable]:
    levels = sum(bool(re.fullmatch(r"fine_\d+", each.name.casefold())) for each in source.variables)
    names = [f"fine_{k}" for k in range(levels)] + [f"coarse_{k}" for k in range(1, levels)]
    for name in (name for name in names if not source.find(name)):
        raise InputError(source.name, f"has no array '{name}'. It needs {_LAYOUT}")
    return [source.require("forecast", name) for name in names]


def _variable(source: DataSource, settings: ForecastSettings) -> Variable:
    if settings.variable:
        return source.require("forecast.variable", settings.variable)
    bounds = {each.attributes.get("bounds") for each in source.variables}
    data = [
        each
        for each in source.variables
        if each.role not in (*KEYS, Meaning.OBSERVED) or (each.name.casefold() == "t" and len(each.shape) > 1)
        if each.name not in bounds and each.dimensions != (each.name,) and each.shape
    ]
    found = [each for each in data if each.name.casefold() == "ensemble" and len(each.shape) > 1] or [
        each for each in data if each.numeric and _member_dimensions(source, each, settings.member_columns)
    ]
    found = [each for each in found if len(each.shape) > 1] or found or [each for each in data if len(each.shape) > 1]
    if len(found) > 1:
        names = listed([each.name for each in found])
        raise InputError(source.name, f"has several variables, {names}; choose one with forecast.variable")
    if not found:
        names = listed([f"{each.name} {each.shape}" for each in source.variables])
        raise InputError(
            source.name, f"has no variable with times and members, only {names}. As arrays it needs {_LAYOUT}"
        )
    return found[0]


def _member_dimensions(
    source: DataSource, variable: Variable, named: Sequence[str], certain: bool = False
) -> list[str]:
    """If it is `certain` that the variable has members, it is an error to find none."""
    dimensions = variable.dimensions
    if dimensions[:2] == ("row", MEMBER) and len(dimensions) > 2:
        raise InputError(source.name, f"'{variable.name}' has the shape {variable.shape}; it needs {_LAYOUT}")
    if named and dimensions[:2] != ("row", MEMBER):
        found = [
            each for each in dimensions if any(fnmatch.fnmatch(each.casefold(), name.casefold()) for name in named)
        ]
    else:
        along = {each.dimensions for each in source.variables if each.role == Meaning.MEMBER}
        found = [each for each in dimensions if source.role_of_dimension(each) == Meaning.MEMBER or (each,) in along]
        found = [each for each in found if variable.shape[dimensions.index(each)] > 1] or found
        # These say by their name, or by being all that was given, that they are (times, members).
        plain = re.fullmatch(r"ensemble|fine_\d+", variable.name.casefold()) or dimensions[1:] == ("dim_1",)
        if not found and plain and len(dimensions) == 2:
            keyed = {each.dimensions for each in source.variables if each.role in KEYS}
            found = [each for each in dimensions if not source.role_of_dimension(each) and (each,) not in keyed][-1:]
    if certain and not found:
        raise InputError(
            source.name,
            f"'{variable.name}' has the dimensions {listed(dimensions)}, and none is known to be that of the members; "
            "name it with forecast.member_columns",
        )
    return found
