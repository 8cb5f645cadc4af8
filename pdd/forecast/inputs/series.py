"""The observations for a forecast that pdd makes itself, whose times are plain numbers that count from its start."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdd.forecast.inputs.observations import read_observations
from pdd.forecast.inputs.settings import ForecastSettings, ObservationSettings
from pdd.forecast.inputs.times import DAY, Times
from pdd.forecast.inputs.values import code_warnings
from solvers.arrays import Floats
from solvers.errors import InputError


@dataclass(frozen=True)
class _DateDoubts:
    """When plain numbers that look like dates, such as 45300, are doubted as times. The values were chosen by trial.

    Attributes:
        near_start: They are refused if, as dates, one is within this many seconds of the user's start: ten years.
        narrow_range: They get a warning if their range is under this share of the least of them. Times that count from
            the forecast's start seldom begin so late.
    """

    near_start: float = 3660 * DAY
    narrow_range: float = 0.25


_DOUBTS = _DateDoubts()


@dataclass(frozen=True)
class TimeSeries:
    """Observed `values` in order of their `times`, with NaN for a missing value; and `warnings` for the user."""

    times: Floats
    values: Floats
    warnings: list[str]


def read_series(given: Any) -> TimeSeries:
    """Read a file, a dictionary with the keys of an [observations] table, a pair (times, values), or values alone.

    Dates are returned as numbers of observations.unit since observations.start. Plain numbers stay as they are.
    """
    settings = ObservationSettings.of(given)
    observed = read_observations(settings, ForecastSettings())
    times = observed.keys.times
    name = observed.source.name
    if np.isnan(times.values).any():
        raise InputError(name, "one of its times is missing")

    warnings = code_warnings(observed.missing_codes, name)
    if times.calendar:
        if settings.start is None or settings.unit is None:
            raise InputError(
                name, 'the times are dates, so set observations.start and observations.unit, as "2024-01-31" and "day"'
            )
        elapsed = times.since(times.origin(settings.start), settings.unit)
    else:
        warnings += _doubt_disguised_dates(times, settings.start, name)
        elapsed = times.values
    stations = observed.keys.station_count
    if stations > 1:
        warnings.append(f"{name} has {stations:,} stations, and all are scored against the one forecast")

    order = np.lexsort((observed.values, elapsed))  # by value within one time, so that the file's order has no effect
    return TimeSeries(elapsed[order], observed.values[order], warnings)


def _doubt_disguised_dates(numbers: Times, start: Any, source_name: str) -> list[str]:
    """Return a warning if the plain `numbers` may be dates. Refuse them if, as dates, they are near the `start`.

    `start` is the user's observations.start, or None if that is not set.
    """
    disguised = numbers.as_dates()
    if disguised is None:
        return []
    doubt = f"the times, {numbers.span}, look like {disguised.form}"
    advice = "if they are, name their column 'date', and set observations.start and observations.unit"
    if start is not None:
        dates = disguised.dates
        if np.abs(dates.values - dates.origin(start)).min() < _DOUBTS.near_start:
            raise InputError(source_name, f"{doubt}; {advice}. If not, leave observations.start out")
    if np.ptp(numbers.values) < _DOUBTS.narrow_range * numbers.values.min():
        return [f"{source_name}: {doubt}; {advice}"]
    return []
