"""Making one ensemble from a multilevel hierarchy, and scoring it against the observation at each time.

A hierarchy has samples on levels 0 to L. A sample of level 0 is one fine value. A sample of a higher level is a fine
value and a coarse one, from the same noise. A hierarchy of one level is an ensemble as it stands.

The PIT (probability integral transform) is the forecast's distribution function at the observation. The CRPS is the
continuous ranked probability score. A band is a central interval of the ensemble, such as that from 5% to 95%.

"Level" has two senses: a resolution of the hierarchy, and the probability, from 0 to 1, at which a quantile is taken. M
is the number of members.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdd.forecast.rules import scoring_rules
from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError

# The probabilities of the bands, for which coverage and sharpness are reported.
INTERVALS = (0.5, 0.9)
# The levels of the quantiles in the fan chart: the median in the middle, and around it the ends of the INTERVALS.
FAN_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
# The scores that checkpoints before format 3 lack.
ADDED_SCORES = ("fair_crps", "fair_crps_finest", "calibrated_coverage")


@dataclass(frozen=True)
class _Limits:
    """The largest settings that are accepted. They are round numbers, meant to catch a slip of the keyboard."""

    members: int = 10**6
    bins: int = 1000


_LIMITS = _Limits()


@dataclass(frozen=True)
class Scoring:
    """The user's choices of how to make and score the ensemble.

    Attributes:
        members: The size of the ensemble that is drawn from a hierarchy of several levels.
        bins: The number of bins in the PIT histogram.
        quantiles: Levels between 0 and 1, whose quantiles are reported for every time.
        thresholds: Values whose chances of being exceeded are reported for every time.
    """

    members: int = 1024
    bins: int = 10
    quantiles: Sequence[float] = ()
    thresholds: Sequence[float] = ()

    def __post_init__(self) -> None:
        checks.whole("forecast.members", self.members, 2, _LIMITS.members)
        checks.whole("forecast.bins", self.bins, 2, _LIMITS.bins)
        object.__setattr__(self, "quantiles", _finite_numbers("forecast.quantiles", self.quantiles))
        object.__setattr__(self, "thresholds", _finite_numbers("forecast.thresholds", self.thresholds))
        if not all(0 <= level <= 1 for level in self.quantiles):
            raise InputError("forecast.quantiles", "must lie between 0 and 1")


def _finite_numbers(key: str, given: Sequence[float]) -> list[float]:
    if not checks.is_list(given):
        raise InputError(key, "must be a list of numbers")
    return [checks.finite(key, number) for number in given]


class Uniforms(NamedTuple):
    """The two random numbers in [0, 1) that the scoring of each time needs.

    Attributes:
        shifts: (times,) The offset of the evenly spaced quantile levels at which the members are drawn.
        tie_breaks: (times,) The place of the PIT within the range that the observation's rank and ties allow.
    """

    shifts: Floats
    tie_breaks: Floats

    @classmethod
    def draw(cls, seed: int, times: int) -> "Uniforms":
        shifts, tie_breaks = np.random.default_rng(seed).random((2, times))
        return cls(shifts, tie_breaks)

    def part(self, rows: slice | Integers) -> "Uniforms":
        return Uniforms(self.shifts[rows], self.tie_breaks[rows])


@dataclass(frozen=True)
class ScoreTask:
    """A hierarchy at some times, with all that is needed to score it. A missing sample or observation is NaN.

    Attributes:
        fine: The fine values of levels 0 to L, each (times, samples).
        coarse: The coarse values of levels 1 to L, each in the shape of that level's fine values.
        observed: (times,) The observations.
    """

    fine: list[Floats]
    coarse: list[Floats]
    observed: Floats
    uniforms: Uniforms
    scoring: Scoring

    def part(self, rows: slice | Integers) -> "ScoreTask":
        """Return the task for these of its times."""
        fine = [values[rows] for values in self.fine]
        coarse = [values[rows] for values in self.coarse]
        return ScoreTask(fine, coarse, self.observed[rows], self.uniforms.part(rows), self.scoring)


def members(fine: Sequence[Floats], coarse: Sequence[Floats], uniforms: Floats) -> Floats:
    """Return the multilevel quantile function at the probabilities `uniforms` (times, members), sorted in each row.

    At the probability u it is F_0[N_0 u] + sum over l >= 1 of (F_l[N_l u] - C_l[N_l u]). F_l and C_l are the N_l fine
    and coarse values of level l, each sorted on its own, and the index is rounded down. The sum need not increase with
    u, which is why it is sorted. `fine` has levels 0 to L and `coarse` levels 1 to L, each (times, N_l).
    """
    total = np.zeros(uniforms.shape)
    for level, fine_values in enumerate(fine):
        terms = np.sort(fine_values, axis=1)
        if level > 0:
            terms = terms - np.sort(coarse[level - 1], axis=1)
        samples = fine_values.shape[1]
        ranks = np.minimum(uniforms * samples, samples - 1).astype(int)
        total += np.take_along_axis(terms, ranks, axis=1)
    return np.sort(total, axis=1)


def transform(ensemble: Floats, observed: Floats, tie_breaks: Floats) -> Floats:
    """Return the randomised PIT of each observation in the `ensemble` (times, M), or NaN for a missing observation.

    It is (B + v (T + 1)) / (M + 1), where B members lie below the observation, T equal it, and v is the tie break.
    That is uniform on (0, 1) for a calibrated ensemble of any size.
    """
    below = (ensemble < observed[:, None]).sum(axis=1)
    ties = (ensemble == observed[:, None]).sum(axis=1)
    pit = (below + tie_breaks * (ties + 1)) / (ensemble.shape[1] + 1)
    return np.where(np.isnan(observed), np.nan, pit)


def _interpolate(low: Floats, high: Floats, share: float) -> Floats:
    """Return the value `share` of the way from `low` to `high`. Where they are equal, as on dry days, it is exact."""
    return low + share * (high - low)


def _quantiles(ordered: Floats, levels: Sequence[float]) -> Floats:
    """Return the quantiles (times, levels), interpolated linearly between the sorted members (times, M)."""
    last = ordered.shape[1] - 1
    quantiles = np.empty((len(ordered), len(levels)))
    for column, level in enumerate(levels):
        share, whole = math.modf(last * level)
        rank = int(whole)
        quantiles[:, column] = _interpolate(ordered[:, rank], ordered[:, min(rank + 1, last)], share)
    return quantiles


def calibrated_coverage(ordered: Floats, observed: Floats) -> Floats:
    """Return the chance (times, INTERVALS) that each band holds the observation, if that is like one more member.

    Then any of the M + 1 values, the M members and the observation, could have been the observation. So the chance is
    the share of them that lie in the band of the M others. This holds for any distribution, ties included, and is near
    p (M - 1) / (M + 1) for a band of probability p. It is NaN where the observation is missing.

    `ordered` (times, M) holds the sorted members, and `observed` is (times,).
    """
    size = ordered.shape[1]
    pooled = np.sort(np.column_stack([ordered, observed]), axis=1)
    outside = np.zeros((len(pooled), len(INTERVALS)))
    for column, interval in enumerate(INTERVALS):
        share, whole = math.modf((size - 1) * (1 - interval) / 2)
        rank = int(whole)
        needed = rank + 3  # the values of ranks 0 to rank + 2, from either end
        outside[:, column] += _count_below_band(pooled[:, :needed], rank, share)
        outside[:, column] += _count_below_band(-pooled[:, ::-1][:, :needed], rank, share)
    return np.where(np.isnan(observed)[:, None], np.nan, 1 - outside / (size + 1))


def _count_below_band(lowest: Floats, rank: int, share: float) -> Integers:
    """Count, in each row, the values that lie below the band of the other values.

    The band starts `share` of the way from the value of this `rank` among the others to the next one. `lowest` holds
    the sorted values of ranks 0 to `rank + 2`, or all of them if there are fewer. No higher value can lie below.
    """
    following = lowest[:, -1]
    # Leaving out a value of rank <= `rank` moves both of the band's neighbours up by one place.
    start_without_lower = _interpolate(lowest[:, rank + 1], following, share)
    count: Integers = (lowest[:, : rank + 1] < start_without_lower[:, None]).sum(axis=1)
    # Leaving out the value of rank `rank + 1` moves only the upper neighbour.
    start_without_next = _interpolate(lowest[:, rank], following, share)
    count[lowest[:, rank + 1] < start_without_next] += 1
    return count


def score(_worker: object, task: ScoreTask) -> dict[str, Floats]:
    """Return the arrays of `_score_complete`, from the samples that each time has.

    A fine value counts only together with its coarse one. Where a level has no sample left, every array is NaN.

    The first argument is the rank's own state, which the pool of ranks passes to every task. It is not used.
    """
    missing = [np.isnan(task.fine[0])]
    for fine, coarse in zip(task.fine[1:], task.coarse, strict=True):
        missing.append(np.isnan(fine) | np.isnan(coarse))
    if not any(mask.any() for mask in missing):
        return _score_complete(task)

    # Times that have the same number of samples on each level form a group, and are scored together.
    present_first = [np.argsort(mask, axis=1, kind="stable") for mask in missing]
    present_counts = [(~mask).sum(axis=1) for mask in missing]
    group_counts, groups = np.unique(present_counts, axis=1, return_inverse=True)  # (levels, groups) and (times,)
    scores = blank_scores(len(task.observed), task.scoring)
    for group in np.flatnonzero(group_counts.all(axis=0)):
        rows = np.flatnonzero(groups.ravel() == group)
        kept = [order[rows, :count] for order, count in zip(present_first, group_counts[:, group], strict=True)]
        for name, values in _score_complete(_with_samples(task.part(rows), kept)).items():
            scores[name][rows] = values
    return scores


def _with_samples(task: ScoreTask, kept: list[Integers]) -> ScoreTask:
    """Return the task with only some of its samples. `kept` holds their columns (times, samples) for each level."""
    fine = [np.take_along_axis(values, columns, 1) for values, columns in zip(task.fine, kept, strict=True)]
    coarse = [np.take_along_axis(values, columns, 1) for values, columns in zip(task.coarse, kept[1:], strict=True)]
    return ScoreTask(fine, coarse, task.observed, task.uniforms, task.scoring)


def _score_complete(task: ScoreTask) -> dict[str, Floats]:
    """Return the statistics and scores of a task with no missing sample, as arrays with a row for each time.

    The names that end in "_finest" score the finest level's fine values alone. A score is NaN where the observation is
    missing. Checkpoints store the arrays in this order. Each is (times,), unless its columns are named here:

    - "mean" is the ensemble's. "multilevel_mean" is the telescoping sum's, and has the "standard_error".
    - "fan" has a column for each of the FAN_LEVELS, and "quantiles" for each of the user's.
    - "cdf" and "exceedance" have a column for each threshold: the share of members at or below it, and above it.
    - "pit", "crps" and "fair_crps" are those of `_pit_and_crps`.
    - "calibrated_coverage" has a column for each of the INTERVALS.
    """
    scoring = task.scoring
    observed = task.observed
    finest = np.sort(task.fine[-1], axis=1)
    finest_scores = _pit_and_crps(finest, observed, task.uniforms.tie_breaks)
    if task.coarse:
        # Evenly spaced levels, with one random shift for each time, keep the mean and add next to no noise.
        levels = (np.arange(scoring.members) + task.uniforms.shifts[:, None]) / scoring.members
        ensemble = members(task.fine, task.coarse, levels)
        ensemble_scores = _pit_and_crps(ensemble, observed, task.uniforms.tie_breaks)
    else:
        ensemble = finest
        ensemble_scores = finest_scores

    terms = [task.fine[0]]  # of the telescoping sum
    terms += [fine - coarse for fine, coarse in zip(task.fine[1:], task.coarse, strict=True)]
    shares_below = [(ensemble <= threshold).mean(axis=1) for threshold in scoring.thresholds]
    cdf = np.array(shares_below).reshape(-1, len(observed)).T
    return {
        "mean": ensemble.mean(axis=1),
        "multilevel_mean": np.sum([term.mean(axis=1) for term in terms], axis=0),
        "standard_error": np.sqrt(np.sum([_variance_of_mean(term) for term in terms], axis=0)),
        "fan": _quantiles(ensemble, FAN_LEVELS),
        "quantiles": _quantiles(ensemble, scoring.quantiles),
        "cdf": cdf,
        "exceedance": 1 - cdf,
        **ensemble_scores,
        **{f"{name}_finest": values for name, values in finest_scores.items()},
        "calibrated_coverage": calibrated_coverage(ensemble, observed),
    }


def _variance_of_mean(samples: Floats) -> Floats:
    """Return the unbiased estimate of the variance of each row's mean, or NaN if a row has only one sample."""
    times, count = samples.shape
    if count == 1:
        return np.full(times, np.nan)
    return samples.var(axis=1) / (count - 1)


def _pit_and_crps(ordered: Floats, observed: Floats, tie_breaks: Floats) -> dict[str, Floats]:
    """Return the PIT, the CRPS and the fair CRPS of the sorted members (times, M) at each time.

    For the observation y the CRPS is mean |x - y| - sum |x - x'| / (2 M^2), over members x and x'. The fair one has
    M (M - 1) in place of M^2, and is NaN for a single member.
    """
    errors = ordered - observed[:, None]  # scoring these against 0 loses no digit to a large common part
    zeros = 0 * observed  # NaN where the observation is missing

    def crps(estimator: str) -> Floats:
        return scoring_rules().crps_ensemble(zeros, errors, sorted_ensemble=True, estimator=estimator, backend="numpy")

    # The library's estimators "qd" and "pwm" give the two formulas from sorted members, without the double sum.
    fair_crps = crps("pwm") if ordered.shape[1] > 1 else np.full(len(observed), np.nan)
    return {"pit": transform(ordered, observed, tie_breaks), "crps": crps("qd"), "fair_crps": fair_crps}


def blank_scores(times: int, scoring: Scoring) -> dict[str, Floats]:
    """Return arrays of NaN with the names and shapes that `score` returns for this many times."""
    zero = np.zeros(1)
    task = ScoreTask(fine=[np.zeros((1, 2))], coarse=[], observed=zero, uniforms=Uniforms(zero, zero), scoring=scoring)
    return {name: np.full((times, *values.shape[1:]), np.nan) for name, values in _score_complete(task).items()}
