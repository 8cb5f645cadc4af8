"""Looking in the values themselves for signs that a forecast or its observations were misread.

The readers take some things for granted, such as that a column "time" holds the valid times. Here the other reading is
tried too, and the run is refused if that one fits the observations clearly better.

A forecast starts at its initial time, and is for its valid time, a lead time later. A row is one time, station and lead
time of a forecast or of the observations. A pair is a row of each that match.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pdd.forecast.inputs.ensembles import Ensemble
from pdd.forecast.inputs.keys import Keys, add_leads
from pdd.forecast.inputs.matching import Pairs, pair
from pdd.forecast.inputs.observations import Observations
from pdd.forecast.inputs.settings import ObservationSettings
from pdd.forecast.inputs.times import Times
from solvers.arrays import Floats
from solvers.errors import InputError


@dataclass(frozen=True)
class _Evidence:
    """How strong a sign of misreading must be. The values were chosen by trial.

    Attributes:
        fewest_pairs: Nothing is concluded from fewer pairs of a forecast and an observation.
        gain_share: Another reading must lower the mean absolute error by more than this share of it.
        gain_errors: It must also lower it by more than this many standard errors.
        far_apart: The units are doubted if the means of the forecast and the observations differ by more than this
            many times the sum of their standard deviations.
        size_ratio: They are also doubted if one side's mean magnitude is more than this many times the other's.
        differing_share: Two copies of an observation differ if their gap exceeds this share of the observations'
            standard deviation. That lets a rounded copy pass.
    """

    fewest_pairs: int = 3
    gain_share: float = 0.05
    gain_errors: float = 2.5
    far_apart: float = 5
    size_ratio: float = 30
    differing_share: float = 0.05


_EVIDENCE = _Evidence()


@dataclass(frozen=True)
class Fit:
    """A forecast beside its observations, as they were read.

    Attributes:
        keys: The time, lead and station of each row of the forecast.
        pairs: The rows of the forecast and of the observations that belong together.
        means: The ensemble's mean for each of the `pairs`.
    """

    keys: Keys
    observed: Observations
    settings: ObservationSettings
    pairs: Pairs
    means: Floats

    def is_better_at(self, times: Times) -> bool:
        """Return whether the ensemble's mean would be clearly nearer the observations if its rows had these `times`.

        Only the rows whose time changes, and which have an observation both before and after, are compared.
        """
        row_means = np.full(len(self.keys), np.nan)
        row_means[self.pairs.rows] = self.means
        row_errors = np.full(len(self.keys), np.nan)
        row_errors[self.pairs.rows] = np.abs(self.means - self.observed.values[self.pairs.observed])
        try:
            other_pairs = pair(dataclasses.replace(self.keys, times=times), self.observed.keys, self.settings)
        except InputError:
            return False

        rows = other_pairs.rows
        errors = row_errors[rows]
        other_errors = np.abs(row_means[rows] - self.observed.values[other_pairs.observed])
        gains = errors - other_errors
        moved = (times.values != self.keys.times.values)[rows]
        compared = ~np.isnan(gains) & moved
        count = compared.sum()
        if count < _EVIDENCE.fewest_pairs:
            return False
        worthwhile = _EVIDENCE.gain_share * errors[compared].mean()
        significant = _EVIDENCE.gain_errors * gains[compared].std(ddof=1) / np.sqrt(count)
        return bool(gains[compared].mean() > max(worthwhile, significant))


def refuse_observed_members(ensemble: Ensemble, pairs: Pairs, observed: Floats) -> None:
    """Raise InputError if a column that was taken for a member by its values alone equals the observations.

    `observed` (pairs,) is the observed value of each of the `pairs`, or NaN. Constant observations prove nothing.
    """
    if not ensemble.source.guessed or np.nanmin(observed) == np.nanmax(observed):
        return
    all_rows = range(len(ensemble.keys))
    members = ensemble.read(all_rows)[0][pairs.rows]
    present = ~np.isnan(observed)
    equal = np.isclose(members[present], observed[present, None], atol=0).all(axis=0)
    if equal.any():
        reason = f"its column '{ensemble.source.guessed[equal.argmax()]}' equals the observations, so it is no member"
        raise InputError(ensemble.source.name, f"{reason}; name the members with forecast.member_columns")


def refuse_initial_times(fit: Fit, source_name: str) -> None:
    """Refuse times that were presumed to be valid times, if the forecast fits clearly better a lead time later."""
    keys = fit.keys
    leads = keys.leads
    if not keys.presumed or leads is None or fit.observed.keys.leads:
        return
    units = [leads.unit]
    if keys.times.calendar and not leads.unit:
        units = ["hour", "day"]  # a lead cannot be added to a date without a unit, so try the usual ones
    for unit in units:
        later_times = add_leads(keys.times, dataclasses.replace(leads, unit=unit), source_name)
        if fit.is_better_at(later_times):
            raise InputError(
                "forecast.times",
                "the forecast fits the observations better if its times are those of its start, and the lead is added. "
                'Set this key to "initial" if so, and to "valid" if not',
            )


def refuse_inferred_dates(fit: Fit) -> None:
    """Refuse dates that were inferred from the observations' plain numbers, if a shift fits clearly better.

    The shift is the least gap between the forecast's times, in either direction.
    """
    times = fit.keys.times
    inferred = fit.pairs.inferred
    gaps = np.diff(times.distinct())
    if inferred is None or len(gaps) == 0:
        return
    dated_keys = dataclasses.replace(fit.observed.keys, times=inferred)
    dated_fit = dataclasses.replace(fit, observed=dataclasses.replace(fit.observed, keys=dated_keys))
    for shift in (-gaps.min(), gaps.min()):
        if dated_fit.is_better_at(times.having(times.values + shift)):
            raise InputError(
                "observations",
                f"their times, {fit.observed.keys.times.span}, do not fit as the dates {inferred.span}. To say what "
                "the numbers count, set observations.start and observations.unit",
            )


def copy_warnings(embedded: Observations, given: Observations, settings: ObservationSettings) -> list[str]:
    """Return a warning if the observations `embedded` in the forecast's file differ from those `given` separately."""
    try:
        pairs = pair(dataclasses.replace(embedded.keys, presumed=False), given.keys, settings)
    except InputError:
        return []
    gaps = np.abs(embedded.values[pairs.rows] - given.values[pairs.observed])
    if (gaps > _EVIDENCE.differing_share * np.nanstd(given.values)).any():
        return [f"'{embedded.name}' in {embedded.source.name} differs from {given.source.name}, which is used"]
    return []


def unit_warnings(observed: Floats, quantiles: Floats) -> list[str]:
    """Return a warning if `observed` (times,) and the forecast's `quantiles` (times, any) seem in unlike units."""
    present = ~np.isnan(observed)
    observed = observed[present]
    forecast = quantiles[present]
    sizes = (np.abs(observed).mean(), np.abs(forecast).mean())
    other_scale = min(sizes) > 0 and max(sizes) > _EVIDENCE.size_ratio * min(sizes)
    far_apart = abs(observed.mean() - forecast.mean()) > _EVIDENCE.far_apart * (observed.std() + forecast.std())
    if len(observed) >= _EVIDENCE.fewest_pairs and (far_apart or other_scale):
        comparison = f"the forecast is about {forecast.mean():.4g}, and the observations {observed.mean():.4g}"
        return [f"{comparison}; check their units"]
    return []
