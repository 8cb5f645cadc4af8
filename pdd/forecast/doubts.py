"""Signs, in the values themselves, that a forecast or its observations were misread."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from pdd.forecast.inputs.ensembles import Ensemble
from pdd.forecast.inputs.keys import Keys, later
from pdd.forecast.inputs.matching import Pairs, pair
from pdd.forecast.inputs.observations import Observations
from pdd.forecast.inputs.settings import ObservationSettings
from pdd.forecast.inputs.times import Times
from solvers.arrays import Floats
from solvers.errors import InputError

_BETTER, _ERRORS = 0.05, 2.5  # how much better another reading must fit: as a share, and in standard errors
_FAR, _OTHER_SCALE = 5, 30  # deviations between the two sets of values; and the ratio of their sizes


def refuse_observed_members(ensemble: Ensemble, pairs: Pairs, observed: Floats) -> None:
    """Of columns that were taken for members by their values alone."""
    if not ensemble.source.guessed or np.nanmin(observed) == np.nanmax(observed):
        return
    members, present = ensemble.read(range(len(ensemble.keys)))[0][pairs.rows], ~np.isnan(observed)
    for k in np.flatnonzero(np.isclose(members[present], observed[present, None], atol=0).all(axis=0)):
        reason = f"its column '{ensemble.source.guessed[k]}' equals the observations, so it is no member"
        raise InputError(ensemble.source.name, f"{reason}; name the members with forecast.member_columns")


def refuse_initial_times(
    ensemble: Ensemble, observed: Observations, settings: ObservationSettings, pairs: Pairs, means: Floats
) -> None:
    """Times that were presumed valid, if the pairs' `means` fit the observations a lead later clearly better."""
    keys, leads = ensemble.keys, ensemble.keys.leads
    if not keys.presumed or leads is None or observed.keys.leads:
        return
    for unit in [leads.unit] if leads.unit or not keys.times.calendar else ["hour", "day"]:
        times = later(keys.times, leads.having(leads.values, unit=unit), ensemble.source.name)
        if _fits_better(keys, times, observed, settings, pairs, means):
            raise InputError(
                "forecast.times",
                "the forecast fits the observations better if its times are those of its start, and the lead is added. "
                'Set this key to "initial" if so, and to "valid" if not',
            )


def refuse_inferred_dates(
    ensemble: Ensemble, observed: Observations, settings: ObservationSettings, pairs: Pairs, means: Floats
) -> None:
    """If the pairs' `means` fit the observations clearly better one time earlier or later."""
    keys = ensemble.keys
    gaps = np.diff(np.unique(keys.times.values[~np.isnan(keys.times.values)]))
    if pairs.inferred is None or not len(gaps):
        return
    dated = dataclasses.replace(observed, keys=dataclasses.replace(observed.keys, times=pairs.inferred))
    for shift in (-gaps.min(), gaps.min()):
        if _fits_better(keys, keys.times.having(keys.times.values + shift), dated, settings, pairs, means):
            raise InputError(
                "observations",
                f"their times, {observed.keys.times.span}, do not fit as the dates {pairs.inferred.span}. To say what "
                "the numbers count, set observations.start and observations.unit",
            )


def _fits_better(
    keys: Keys, times: Times, observed: Observations, settings: ObservationSettings, pairs: Pairs, means: Floats
) -> bool:
    """Whether the forecast would, if its rows had these `times`."""
    mean, errors = np.full(len(keys), np.nan), np.full(len(keys), np.nan)
    mean[pairs.rows], errors[pairs.rows] = means, np.abs(means - observed.values[pairs.observed])
    try:
        other = pair(dataclasses.replace(keys, times=times), observed.keys, settings)
    except InputError:
        return False
    gains = errors[other.rows] - np.abs(mean[other.rows] - observed.values[other.observed])
    kept = ~np.isnan(gains) & (times.values != keys.times.values)[other.rows]
    return kept.sum() > 2 and gains[kept].mean() > max(
        _BETTER * errors[other.rows][kept].mean(), _ERRORS * gains[kept].std(ddof=1) / np.sqrt(kept.sum())
    )


def unit_warnings(arrays: dict[str, Floats]) -> Iterator[str]:
    present = ~np.isnan(arrays["observed"])
    observed, fan = arrays["observed"][present], arrays["fan"][present]
    sizes = np.abs(observed).mean(), np.abs(fan).mean()
    apart = abs(observed.mean() - fan.mean()) > _FAR * (observed.std() + fan.std())
    if len(observed) > 2 and (apart or max(sizes) > _OTHER_SCALE * min(sizes) > 0):
        yield f"the forecast is about {fan.mean():.4g}, and the observations {observed.mean():.4g}; check their units"
