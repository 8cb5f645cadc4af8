"""What `verify` read and what it skipped, in words and in numbers."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pdd.forecast.inputs.ensembles import Ensemble
from pdd.forecast.inputs.keys import Keys
from pdd.forecast.inputs.matching import Pairs
from pdd.forecast.inputs.observations import Observations, code_warnings
from pdd.forecast.inputs.variables import listed
from pdd.progress import counted
from solvers.arrays import Mask

_FEW_PAIRED = 0.25  # of the rows of each side


def account(
    ensemble: Ensemble, observed: Observations, pairs: Pairs, scored: Mask, missing_members: int
) -> dict[str, Any]:
    """`scored` marks the pairs whose forecast has any member."""
    source, samples = ensemble.source, ensemble.samples
    skipped = {
        "members": missing_members,
        "empty_forecasts": int((~scored).sum()),
        "forecasts": len(ensemble.keys) - len(np.unique(pairs.rows)),
        "observations": len(observed.keys) - len(np.unique(pairs.observed)),
    }
    size = counted(samples[0], "member") if len(samples) == 1 else f"levels of {', '.join(map(str, samples))} samples"
    named = len(samples) == 1 and ensemble.arrays[0].name not in ("ensemble", "forecast")
    name = f" of {quantity(ensemble, observed)!r}" * named
    unused = list(dict.fromkeys([*source.unused, *observed.source.unused]))
    phrases = [
        f"{counted(skipped['members'], 'missing member')}",
        f"{counted(skipped['empty_forecasts'], 'forecast')} with no member",
        f"{counted(skipped['forecasts'], 'forecast')} with no observation",
        f"{counted(skipped['observations'], 'observation')} with no forecast",
    ]
    phrases = [phrase for phrase, count in zip(phrases, skipped.values(), strict=True) if count]
    phrases += [f"the column{'s' * (len(unused) > 1)} {listed(unused)}"] * bool(unused)
    notes = [*source.notes, *ensemble.keys.notes, *observed.source.notes, *observed.keys.notes, *pairs.notes]
    units = f" in {observed.units}" * bool(observed.units)
    lines = [
        f"forecast: {source.name}, {size}{name}; {', '.join(_extent(ensemble.keys))}",
        f"observations: {observed.source.name}, {observed.name!r}{units}; {', '.join(_extent(observed.keys))}",
        *dict.fromkeys(notes),
        f"skipped: {'; '.join(phrases) or 'nothing'}",
    ]
    warnings = [*pairs.warnings, *code_warnings(ensemble.codes, source.name)]
    warnings += code_warnings(observed.codes, observed.source.name)
    if source.guessed:
        warnings.append(
            f"{listed(source.guessed)} are taken for members by their values alone; set forecast.member_columns"
        )
    if min(skipped["forecasts"] / len(ensemble.keys), skipped["observations"] / len(observed.keys)) > 1 - _FEW_PAIRED:
        warnings.append(
            "most forecasts have no observation, and most observations no forecast; check their times and stations"
        )
    return {"read": lines, "skipped": skipped | {"columns": unused}, "warnings": list(dict.fromkeys(warnings))}


def quantity(ensemble: Ensemble, observed: Observations) -> str:
    """The best name that either source gives it, with its unit."""
    first = ensemble.arrays[0]
    own = first.attributes.get("long_name") or (first.name if ensemble.levels == 1 else "")
    names = (
        str(each) for each in (own, observed.name) if each not in ("", "ensemble", "forecast", "observations", "value")
    )
    units = first.units or observed.units
    return next(names, "value") + f" ({units})" * bool(units)


def _extent(keys: Keys) -> Iterator[str]:
    times = keys.times
    count = len(np.unique(times.values[~np.isnan(times.values)]))
    yield counted(count, "row") if times.ordinal else f"{counted(count, 'time')} {times.span}"
    if keys.stations:
        yield counted(max(len(each.names) for each in keys.stations), "station")
    if keys.leads:
        unit = f" {keys.leads.unit}s" * bool(keys.leads.unit)
        yield f"{counted(len(np.unique(keys.leads.values)), 'lead time')} {keys.leads.span}{unit}"
