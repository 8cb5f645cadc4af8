"""Reading observations: choosing the variable that holds them, in a file, an object or plain arrays.

A source is one file or object, as a list of variables, which are arrays with named dimensions. A variable's role says
what it is for, such as a time or an observation. The keys of a value are its time, lead time and station.
"""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pdd.forecast.inputs.keys import Keys, read_keys
from pdd.forecast.inputs.names import TIMES, Meaning
from pdd.forecast.inputs.settings import ForecastSettings, ObservationSettings
from pdd.forecast.inputs.sources import masked_as_nan, of_arrays, open_source
from pdd.forecast.inputs.tables.reading import observation_table
from pdd.forecast.inputs.values import without_codes
from pdd.forecast.inputs.variables import DataSource, Variable, listed_names
from solvers.arrays import Floats
from solvers.errors import InputError


@dataclass(frozen=True)
class Observations:
    """Observed values, in the order of their source.

    Attributes:
        name: The name of their variable or column.
        units: Their unit as the source states it, or "".
        keys: The time and the station of each.
        values: (rows,) The values, with NaN for a missing one.
        missing_codes: The numbers, such as -999, that were taken to mean a missing value without being told.
    """

    source: DataSource
    name: str
    units: str
    keys: Keys
    values: Floats
    missing_codes: set[float]

    @classmethod
    def of(
        cls, source: DataSource, data: Variable, settings: ObservationSettings, forecast: ForecastSettings
    ) -> "Observations":
        """Read the variable `data` of the `source`. The `forecast`'s settings say how to read any lead times."""
        if not data.numeric:
            raise InputError(source.name, f"its '{data.name}' does not hold numbers; set observations.variable")
        keys = read_keys(source, data, data.sizes, "observations", forecast)
        missing_codes: set[float] = set()
        values = without_codes(data.values.astype(float).ravel(), settings.missing, missing_codes)
        if np.isinf(values).any():
            raise InputError(source.name, f"a value of '{data.name}' is infinite; write NaN for one that is missing")
        if np.isnan(values).all():
            raise InputError("observations", "every value is missing")
        return cls(source, data.name, data.units, keys, values, missing_codes)


def read_observations(settings: ObservationSettings, forecast: ForecastSettings, quantity: str = "") -> Observations:
    """Read the observations in `settings.file`. `quantity` is the forecast variable's name, which they may share."""
    with ExitStack() as open_files:
        read_table = partial(observation_table, settings, quantity)
        source = open_source(settings.file, "observations", read_table, open_files)
        if source is None:
            source = _of_plain_arrays(settings.file)
        source = source.with_roles("observations", settings.roles)
        return Observations.of(source, _choose_variable(source, settings, quantity), settings, forecast)


def _choose_variable(source: DataSource, settings: ObservationSettings, quantity: str) -> Variable:
    """Return the variable that holds the observations. Raise InputError unless exactly one is the likeliest.

    In order of preference, that is the one that the user named; one with a name such as "obs" or "value"; one with the
    forecast's name, `quantity`; or one of no known role that varies with the times.
    """
    if settings.values_name:
        return source.require("observations.variable", settings.values_name)

    member_dimensions = set()
    time_dimensions: set[str] = set()
    for variable in source.variables:
        for name, size in zip(variable.dimensions, variable.shape, strict=True):
            if size > 1 and source.role_of_dimension(name) == Meaning.MEMBER:
                member_dimensions.add(name)
        if variable.role in TIMES:
            time_dimensions.update(variable.dimensions)
    usable = [
        variable
        for variable in source.without_bounds()
        if variable.numeric and variable.shape and member_dimensions.isdisjoint(variable.dimensions)
    ]

    namesake = source.find(quantity)
    by_role = [variable for variable in usable if variable.role in (Meaning.OBSERVED, Meaning.VALUE)]
    by_name = [variable for variable in usable if variable is namesake]
    by_shape = [
        variable
        for variable in usable
        if variable.role is None and not variable.is_axis and time_dimensions <= set(variable.dimensions)
    ]
    candidates = by_role or by_name or by_shape
    if len(candidates) != 1:
        names = listed_names(candidates or source.variables)
        raise InputError(source.name, f"which of {names} holds the observations? Set observations.variable")
    return candidates[0]


def _of_plain_arrays(given: Any) -> DataSource:
    """Return the source for a pair of arrays (times, values), or for the values alone."""
    advice = "give a file, or (times, values) as two arrays of one length, with NaN for a missing value"
    try:
        if len(given) == 2 and np.ndim(given[0]) == 1:
            arrays = {"value": masked_as_nan(given[1]), "time": np.asarray(given[0])}
        else:
            arrays = {"value": masked_as_nan(given)}
    except (TypeError, ValueError, KeyError):
        raise InputError("observations", advice) from None
    values = arrays["value"]
    if values.ndim != 1 or any(array.shape != values.shape for array in arrays.values()):
        raise InputError("observations", advice)
    return of_arrays(arrays, "observations")
