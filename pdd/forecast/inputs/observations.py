"""Observations, from a file, from the forecast's own file, or from arrays."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from pdd.forecast.inputs.keys import Keys, read_keys
from pdd.forecast.inputs.names import TIMES, Meaning
from pdd.forecast.inputs.settings import ForecastSettings, ObservationSettings
from pdd.forecast.inputs.sources import of_arrays, open_source
from pdd.forecast.inputs.tables.reading import observation_table
from pdd.forecast.inputs.times import DAY
from pdd.forecast.inputs.values import without_codes
from pdd.forecast.inputs.variables import DataSource, Variable, listed
from solvers.arrays import Floats
from solvers.errors import InputError

_NEAR_START = 3660 * DAY  # within which numbers that look like dates are not believed to count from the start
_ARRAYS = "give a file, or (times, values) as two arrays of one length, with NaN for a missing value"


@dataclass(frozen=True)
class Observations:
    """In the order of their source. A missing value is NaN, and `codes` are the numbers taken to mean that."""

    source: DataSource
    name: str
    units: str
    keys: Keys
    values: Floats
    codes: set[float] = field(default_factory=set)

    @classmethod
    def of(
        cls, source: DataSource, data: Variable, settings: ObservationSettings, forecast: ForecastSettings
    ) -> "Observations":
        if not data.numeric:
            raise InputError(source.name, f"its '{data.name}' does not hold numbers; set observations.variable")
        sizes, codes = dict(zip(data.dimensions, data.shape, strict=True)), set[float]()
        keys = read_keys(source, data, sizes, "observations", forecast.lead_unit, forecast.times)
        values = without_codes(data.values.astype(float).ravel(), settings.missing, codes)
        if np.isinf(values).any():
            raise InputError(source.name, f"a value of '{data.name}' is infinite; write NaN for one that is missing")
        if np.isnan(values).all():
            raise InputError("observations", "every value is missing")
        return cls(source, data.name, data.units, keys, values, codes)


def read_observations(settings: ObservationSettings, forecast: ForecastSettings, quantity: str = "") -> Observations:
    """`quantity` is the name of the forecast's variable, which the observations may share."""
    with ExitStack() as stack:
        source = open_source(settings.file, "observations", partial(observation_table, settings, quantity), stack)
        source = (source or _of_arrays(settings.file)).with_roles("observations", settings.roles)
        return Observations.of(source, _choose(source, settings, quantity), settings, forecast)


def _choose(source: DataSource, settings: ObservationSettings, quantity: str) -> Variable:
    if settings.values_name:
        return source.require("observations.variable", settings.values_name)
    members = {
        name
        for each in source.variables
        for name, size in zip(each.dimensions, each.shape, strict=True)
        if size > 1 and source.role_of_dimension(name) == Meaning.MEMBER
    }
    bounds = {each.attributes.get("bounds") for each in source.variables}
    timed = {name for each in source.variables if each.role in TIMES for name in each.dimensions}
    usable = [
        each
        for each in source.variables
        if each.numeric and each.shape and each.name not in bounds and not members & set(each.dimensions)
    ]
    found = (
        [each for each in usable if each.role in (Meaning.OBSERVED, Meaning.VALUE)]
        or [each for each in usable if each is source.find(quantity)]
        or [
            each
            for each in usable
            if not each.role and each.dimensions != (each.name,) and timed <= set(each.dimensions)
        ]
    )
    if len(found) != 1:
        names = listed([each.name for each in found or source.variables])
        raise InputError(source.name, f"which of {names} holds the observations? Set observations.variable")
    return found[0]


def _of_arrays(given: Any) -> DataSource:
    try:
        pair = len(given) == 2 and np.ndim(given[0]) == 1
        values = np.ma.filled(np.ma.asarray(given[1] if pair else given).astype(float), np.nan)
        arrays = {"value": values} | ({"time": np.asarray(given[0])} if pair else {})
    except (TypeError, ValueError, KeyError):
        raise InputError("observations", _ARRAYS) from None
    if values.ndim != 1 or arrays.get("time", values).shape != values.shape:
        raise InputError("observations", _ARRAYS)
    return of_arrays(arrays, "observations")


@dataclass(frozen=True)
class TimeSeries:
    """Observations in order of time, which is a number from the start of a forecast of our own."""

    times: Floats
    values: Floats
    warnings: list[str]


def read_series(given: Any) -> TimeSeries:
    """`given` is a file, the keys of an [observations] table, a pair (times, values), or the values alone."""
    settings = ObservationSettings.of(given)
    found = read_observations(settings, ForecastSettings())
    times, name, warnings = found.keys.times, found.source.name, code_warnings(found.codes, found.source.name)
    if np.isnan(times.values).any():
        raise InputError(name, "one of its times is missing")
    if times.calendar and (settings.start is None or settings.unit is None):
        raise InputError(
            name, 'the times are dates, so set observations.start and observations.unit, as "2024-01-31" and "day"'
        )
    if dated := times.as_dates():
        doubt = f"the times, {times.span}, look like {dated[1]}"
        advice = "if they are, name their column 'date', and set observations.start and observations.unit"
        if settings.start is not None and np.abs(dated[0].values - dated[0].origin(settings.start)).min() < _NEAR_START:
            raise InputError(name, f"{doubt}; {advice}. If not, leave observations.start out")
        warnings += [f"{name}: {doubt}; {advice}"] * bool(np.ptp(times.values) < times.values.min() / 4)
    if (stations := max((len(each.names) for each in found.keys.stations), default=1)) > 1:
        warnings.append(f"{name} has {stations:,} stations, and all are scored against the one forecast")
    counted = times.since(times.origin(settings.start), str(settings.unit)) if times.calendar else times.values
    order = np.lexsort((found.values, counted))
    return TimeSeries(counted[order], found.values[order], warnings)


def code_warnings(codes: set[float], source: str) -> list[str]:
    advice = "to say which number means that, set observations.missing, or set it to nan for none"
    return [f"{source}: {code:g} is taken to mean a missing value; {advice}" for code in sorted(codes)]
