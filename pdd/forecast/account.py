"""The account that `verify` gives of its inputs: what it read, what it skipped, and what the user should check.

A row is one time, station and lead time of a forecast or of the observations, and its keys are those three. A pair is a
row of the forecast and a row of the observations that match. A source is the file or object that either came from. The
summary is the result's table of figures, as in its JSON.
"""

from typing import Any, NamedTuple

import numpy as np

from pdd.forecast.inputs.ensembles import Ensemble
from pdd.forecast.inputs.keys import Keys
from pdd.forecast.inputs.matching import Pairs
from pdd.forecast.inputs.observations import Observations
from pdd.forecast.inputs.values import code_warnings
from pdd.forecast.inputs.variables import listed
from pdd.progress import counted
from solvers.arrays import Mask

# The user is warned if more than this share of the forecasts, and of the observations too, is in no pair.
# It is a round number.
_MOST_UNPAIRED = 0.75
# The names that stand for any quantity, and so tell the user nothing.
_GENERIC_FORECAST_NAMES = ("ensemble", "forecast")
_GENERIC_NAMES = ("", *_GENERIC_FORECAST_NAMES, "observations", "value")


class _Skipped(NamedTuple):
    """The counts of what was not scored. The fields' names are keys of the summary.

    Attributes:
        members: The missing members of the forecasts that have an observation.
        empty_forecasts: The pairs whose forecast has no member at all.
        forecasts: The forecast's rows that have no observation.
        observations: The observations that have no forecast.
    """

    members: int
    empty_forecasts: int
    forecasts: int
    observations: int


def account(
    ensemble: Ensemble, observed: Observations, pairs: Pairs, scored: Mask, missing_members: int
) -> dict[str, Any]:
    """Return the summary's keys "read", "skipped" and "warnings".

    `scored` marks the `pairs` whose forecast has a member, and `missing_members` counts the NaN members of all
    the pairs. "read" is a list of lines for the user.
    """
    skipped = _Skipped(
        members=missing_members,
        empty_forecasts=int((~scored).sum()),
        forecasts=len(ensemble.keys) - len(np.unique(pairs.rows)),
        observations=len(observed.keys) - len(np.unique(pairs.observed)),
    )
    unused_columns = _without_repeats([*ensemble.source.unused, *observed.source.unused])
    notes = [*ensemble.source.notes, *ensemble.keys.notes, *observed.source.notes, *observed.keys.notes, *pairs.notes]
    lines = [
        _forecast_line(ensemble, observed),
        _observations_line(observed),
        *_without_repeats(notes),
        _skipped_line(skipped, unused_columns),
    ]
    return {
        "read": lines,
        "skipped": {**skipped._asdict(), "columns": unused_columns},
        "warnings": _without_repeats(_warnings(ensemble, observed, pairs, skipped)),
    }


def quantity(ensemble: Ensemble, observed: Observations) -> str:
    """Return the most telling name that either source gives the quantity, with its unit: "t2m (K)", say."""
    variable = ensemble.arrays[0]
    variable_name = variable.name if ensemble.levels == 1 else ""
    candidates = [variable.attributes.get("long_name") or variable_name, observed.name]
    telling = [str(name) for name in candidates if name not in _GENERIC_NAMES]
    name = telling[0] if telling else "value"
    units = variable.units or observed.units
    return f"{name} ({units})" if units else name


def _without_repeats(texts: list[str]) -> list[str]:
    return list(dict.fromkeys(texts))


def _forecast_line(ensemble: Ensemble, observed: Observations) -> str:
    """Return a line with the forecast's source, its members or levels, and its times, stations and leads."""
    if ensemble.levels > 1:
        contents = f"levels of {', '.join(map(str, ensemble.samples))} samples"
    else:
        contents = counted(ensemble.samples[0], "member")
        if ensemble.arrays[0].name not in _GENERIC_FORECAST_NAMES:
            contents += f" of {quantity(ensemble, observed)!r}"
    return f"forecast: {ensemble.source.name}, {contents}; {_extent(ensemble.keys)}"


def _observations_line(observed: Observations) -> str:
    """Return a line with the observations' source, name and unit, and their times, stations and leads."""
    contents = repr(observed.name)
    if observed.units:
        contents += f" in {observed.units}"
    return f"observations: {observed.source.name}, {contents}; {_extent(observed.keys)}"


def _extent(keys: Keys) -> str:
    """Return the counts and the ranges of a source's times, stations and lead times, in words."""
    time_count = len(keys.times.distinct())
    if keys.times.ordinal:
        phrases = [counted(time_count, "row")]
    else:
        phrases = [f"{counted(time_count, 'time')} {keys.times.span}"]
    if keys.stations:
        phrases.append(counted(keys.station_count, "station"))
    if keys.leads:
        lead_count = len(np.unique(keys.leads.values))
        unit = f" {keys.leads.unit}s" if keys.leads.unit else ""
        phrases.append(f"{counted(lead_count, 'lead time')} {keys.leads.span}{unit}")
    return ", ".join(phrases)


def _skipped_line(skipped: _Skipped, unused_columns: list[str]) -> str:
    phrases = []
    if skipped.members:
        phrases.append(counted(skipped.members, "missing member"))
    if skipped.empty_forecasts:
        phrases.append(f"{counted(skipped.empty_forecasts, 'forecast')} with no member")
    if skipped.forecasts:
        phrases.append(f"{counted(skipped.forecasts, 'forecast')} with no observation")
    if skipped.observations:
        phrases.append(f"{counted(skipped.observations, 'observation')} with no forecast")
    if unused_columns:
        noun = "column" if len(unused_columns) == 1 else "columns"
        phrases.append(f"the {noun} {listed(unused_columns)}")
    return f"skipped: {'; '.join(phrases) or 'nothing'}"


def _warnings(ensemble: Ensemble, observed: Observations, pairs: Pairs, skipped: _Skipped) -> list[str]:
    """Return the warnings about the pairing, codes for missing values, guessed members, and too few pairs."""
    warnings = [
        *pairs.warnings,
        *code_warnings(ensemble.missing_codes, ensemble.source.name),
        *code_warnings(observed.missing_codes, observed.source.name),
    ]
    if guessed := ensemble.source.guessed:
        warnings.append(f"{listed(guessed)} are taken for members by their values alone; set forecast.member_columns")
    unpaired_forecasts = skipped.forecasts / len(ensemble.keys)
    unpaired_observations = skipped.observations / len(observed.keys)
    if min(unpaired_forecasts, unpaired_observations) > _MOST_UNPAIRED:
        warnings.append(
            "most forecasts have no observation, and most observations no forecast; check their times and stations"
        )
    return warnings
