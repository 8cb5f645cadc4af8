"""The search for a variance, a quantile or a CVaR: centre, estimate by stages, and centre again if that was far off.

A statistic is found through the mean of an influence function Y, built about a centre for each quantity; see
`solvers/models/statistics/sampler.py`. The estimator finds the means of all Y, and after them those of their
companions. This driver turns the tolerances on the statistics into tolerances on those means, and the means back into
statistics.

A *centre* c is a guess of a quantity P's mean or quantile, and the *companion* is P - c. The CVaR is the mean beyond
a quantile, and the *tail* is the share of the samples on the rarer side of that quantile. A *stage* is one
tightening of the tolerance. A *reading* is one quantity's statistic and error, and its *gain* turns an error of E[Y]
into one of the statistic. An *assessment* is an estimate of the means together with its readings. Budgets are
counted in steps.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pdd.multilevel.distribution.bands import band
from pdd.multilevel.distribution.centring import LOOSE, Assessment, Centring
from pdd.multilevel.distribution.readings import Reading, companion_tolerance
from pdd.multilevel.errors.rare_events import SEARCH
from pdd.multilevel.errors.rates import SIGNIFICANT
from pdd.multilevel.estimators.base import Estimate
from pdd.multilevel.estimators.guards import NOT_TOLD_FROM_ZERO
from pdd.progress import Progress
from solvers.arrays import Floats, Integers, Mask
from solvers.models.statistics.floors import TINY_ERROR
from solvers.models.statistics.histograms import Distribution
from solvers.models.tolerance import Tolerance

_OFF_CENTRE = (
    "the samples are not well centred on the statistic, so its error may be understated; "
    "raise method.budget, or give a tolerance"
)
_IN_A_GAP = "lies in a gap of the distribution, where it is not well defined; ask for another level"


@dataclass(frozen=True)
class _Staging:
    """How the error is brought down, and when that is given up. The values were chosen by trial.

    `shortfall` and `most_foreseeing_share` may not change: a stored checkpoint resumes by repeating its run's
    decisions, and would lose its samples if those differed.
    """

    # The error falls by at most this factor in one stage, so that a bad centre is found before much is spent on it.
    tightening: float = 4
    # This only ends a run whose error never settles.
    most_stages: int = 60
    # After a last stage that fell short, the aim is cut to this share, and by as much again for each stall.
    shortfall: float = 0.95
    # A stage has stalled if it leaves the error above this share of the last.
    stalled_share: float = 0.8
    # A quantile is taken to lie in a gap after so many stalls in a row.
    stalls_in_a_gap: int = 3
    # A gap, or a statistic of zero, is believed once so many samples have fallen in the tail. Without it, a median in a
    # gap took over 30 times the steps to be given up.
    samples_in_tail: float = 1e6

    # To foresee the error that a budget will reach, each stage cuts the error by this factor...
    foreseeing_tightening: float = 2
    # ...and none is begun after this share of the budget.
    foreseeing_share: float = 1 / 40
    # If that has taken over this share of the budget, the rest could not replace its samples, and the centres stay.
    most_foreseeing_share: float = 1 / 2


_STAGING = _Staging()


class Findings(NamedTuple):
    """The `estimate` of the statistics themselves, and the `arrays` that their result stores beside the levels'."""

    estimate: Estimate
    arrays: dict[str, Floats]


def find_statistics(centring: Centring, progress: Progress) -> Findings:
    """Estimate the statistic of every quantity: with the given samples, to the tolerance, or within the budget."""
    if centring.method.samples is not None:
        means = centring.estimator.run()
    elif centring.tolerance:
        means = _means_to_tolerance(centring, progress)
    else:
        means = _means_within_budget(centring)
    arrays = _distribution_functions(centring, means) | centring.to_arrays()
    return Findings(_statistics_from(centring, means), arrays)


def planned_tolerance(centring: Centring) -> Tolerance:
    """Return the tolerance that the means of Y and of the companions must meet, as far as a first estimate tells."""
    assessment = centring.centred(centring.first_estimate())
    if not centring.tolerance:
        return Tolerance()
    return _tolerance_on_means(centring, assessment.readings, assessment.tolerances)


def _tolerance_on_means(centring: Centring, readings: list[Reading], aims: Floats) -> Tolerance:
    """Return the tolerance on Y and the companions that keeps the statistics' errors within these `aims`."""
    on_influences = []
    on_companions = []
    for reading, aim in zip(readings, aims, strict=True):
        on_influences.append(aim / max(reading.gain, TINY_ERROR))
        on_companions.append(companion_tolerance(centring.statistic, reading, aim))
    return Tolerance(np.clip(on_influences + on_companions, TINY_ERROR, LOOSE).tolist())


def _means_to_tolerance(centring: Centring, progress: Progress) -> Estimate:
    """Tighten the estimator's tolerance stage by stage, and judge the centres after each."""
    now = centring.centred(centring.first_estimate())
    confirmed = False  # whether the estimator has made its final checks about the present centres
    stalls = np.zeros(len(now.readings), dtype=np.int64)
    for _ in range(_STAGING.most_stages):
        missed = now.whole_errors > now.tolerances
        if now.estimate.cause or (confirmed and not missed.any()):
            return now.estimate
        given_up = _give_up_if_hopeless(centring, now, missed, stalls)
        if given_up is not None:
            return given_up
        worst = (now.whole_errors / now.tolerances).argmax()
        progress.line(
            f"error {now.whole_errors[worst]:.1e} "
            f"with {len(now.estimate.levels)} levels and {centring.statistics.steps:.1e} steps"
        )

        aims = np.maximum(now.tolerances, np.nan_to_num(now.errors, posinf=0) / _STAGING.tightening)
        if confirmed:
            aims = np.where(missed, aims * _STAGING.shortfall ** (1.0 + stalls), aims)
        is_last = bool((aims <= now.tolerances).all())
        tolerance = _tolerance_on_means(centring, now.readings, aims)
        reached = centring.estimator.finish(tolerance) if is_last else centring.estimator.toward(tolerance)

        before = now
        now = centring.centred(reached)
        centres_held = now.estimate is reached
        confirmed = is_last and centres_held
        stalled = missed & (now.errors > _STAGING.stalled_share * before.errors) & centres_held
        stalls = np.where(stalled, stalls + 1, 0)
    return replace(now.estimate, cause="its error did not settle; ask for a larger tolerance")


def _give_up_if_hopeless(centring: Centring, now: Assessment, missed: Mask, stalls: Integers) -> Estimate | None:
    """Return the estimate with a cause, if no number of samples would bring a `missed` quantity within its tolerance.

    Otherwise return None, as always before a long search, and in a run that has a budget to spend. `stalls` counts for
    each quantity the stages in a row that have hardly cut its error.
    """
    statistics = centring.statistics
    patience = SEARCH.most_black_box_steps if centring.model.black_box else SEARCH.most_steps
    in_tail = max(level.samples for level in statistics.records) * centring.statistic.tail
    searched = statistics.steps >= patience or in_tail >= _STAGING.samples_in_tail
    if not searched or centring.method.budget:
        return None
    for quantity in np.flatnonzero(missed).tolist():
        reading = now.readings[quantity]
        if centring.tolerance.absolute is None and abs(reading.value) < SIGNIFICANT * reading.error:
            return replace(now.estimate, at_fault=quantity, cause=NOT_TOLD_FROM_ZERO)
        if centring.statistic.name == "quantile" and stalls[quantity] >= _STAGING.stalls_in_a_gap:
            return replace(now.estimate, at_fault=quantity, cause=_IN_A_GAP)
    return None


def _means_within_budget(centring: Centring) -> Estimate:
    """Settle the centres first, and then spend the rest of the budget about them."""
    assessment = centring.centred(centring.first_estimate())
    if centring.statistic.name == "quantile":
        assessment = _centre_for_budget(centring, assessment)
    estimate = centring.estimator.finish(Tolerance())
    if assessment.off_centre:
        return replace(estimate, warnings=[*estimate.warnings, _OFF_CENTRE])
    return estimate


def _centre_for_budget(centring: Centring, first: Assessment) -> Assessment:
    """Spend a small share of the budget to foresee the error that the rest will reach, and centre again for that.

    A quantile's centre and smoothing must suit that error, or they add one that is not counted. The `first` assessment
    is returned if the centres stay.
    """
    budget = centring.method.budget or 0
    steps_at_first = centring.statistics.steps
    estimate = _sharpened(centring, first.estimate, _STAGING.foreseeing_share * budget)
    steps = centring.statistics.steps
    if steps == steps_at_first or steps > _STAGING.most_foreseeing_share * budget:
        return first
    assessment = centring.assess(estimate)
    # The error falls at most as 1 / steps with Sobol' points, and otherwise as the root of that.
    rate = 1 if centring.method.estimator == "mlqmc" else 1 / 2
    foreseen = assessment.errors * ((steps - centring.spent) / (budget - steps)) ** rate
    foreseen = np.where(foreseen > 0, np.minimum(foreseen, assessment.tolerances), assessment.tolerances)
    return centring.centred_for(assessment, foreseen)


def _sharpened(centring: Centring, estimate: Estimate, most_steps: float) -> Estimate:
    """Cut the errors of Y, stage by stage, until the run has taken `most_steps` or a stage draws nothing."""
    for _ in range(_STAGING.most_stages):
        steps_before = centring.statistics.steps
        if steps_before > most_steps or estimate.cause:
            break
        errors, _ = estimate.errors.reshape(2, -1)
        aims = np.clip(errors / _STAGING.foreseeing_tightening, TINY_ERROR, LOOSE).tolist()
        on_companions = [LOOSE] * len(aims)
        estimate = centring.estimator.toward(Tolerance(aims + on_companions))
        if centring.statistics.steps == steps_before:
            break
    return estimate


def _statistics_from(centring: Centring, means: Estimate) -> Estimate:
    """Turn the estimate of the means of Y and of the companions into that of the statistics."""
    assessment = centring.assess(means)
    values = np.array([reading.value for reading in assessment.readings], dtype=float)
    vouched_for = np.isfinite(means.errors.reshape(2, -1)).all(axis=0)
    tolerance = centring.tolerance
    return replace(
        means,
        values=values,
        errors=np.where(vouched_for, assessment.whole_errors, np.inf),
        tolerances=tolerance.of(np.abs(values), centring.model.times) if tolerance else None,
        bias=assessment.gains * means.bias[: len(values)],
        at_fault=None if means.at_fault is None else means.at_fault % len(values),
    )


def _distribution_functions(centring: Centring, means: Estimate) -> dict[str, Floats]:
    """Return each quantity's distribution function, as arrays of the shape (quantities, points)."""
    finest_corrections = [level for level in centring.statistics.levels[-1:] if level.coupled]  # one, or none
    bands = []
    for quantity, sampled in enumerate(centring.sampled(means)):
        histograms = [centring.sampler.histograms(level.sums)[quantity] for level in finest_corrections]
        bands.append(band(sampled, Distribution.of(histograms)))
    return {
        "cdf_points": np.array([of_quantity.points for of_quantity in bands]),
        "cdf": np.array([of_quantity.values for of_quantity in bands]),
        "cdf_errors": np.array([of_quantity.errors for of_quantity in bands]),
    }
