"""The convergence test of a model's levels: its samples, its table, and what in that should worry the user.

The means of the corrections fall as h^alpha with the resolution h, their variances as h^beta, and their costs grow as
h^(-gamma). An event is one of the rare samples that carry a variance.

A *correction* is a level's fine value less its coarse value, from the same noise. A *quantity* is one of the values
in a sample. Costs are counted in *steps*. A *black box* is a user's own model.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdd.multilevel.errors.rates import SIGNIFICANT
from pdd.multilevel.levels import Level, Role
from pdd.multilevel.settings import FEWEST_LEVELS, FEWEST_SAMPLES
from pdd.multilevel.statistics import LevelStatistics
from solvers import checks
from solvers.models.statistics.floors import TINY


@dataclass(frozen=True)
class _Effort:
    """The default size of a diagnosis. The values were chosen by trial."""

    # It takes at least and at most so many levels...
    fewest_levels: int = 5
    most_levels: int = 9
    # ...and beyond the fewest, none whose samples cost over so many times those of level 0. Without it, a diagnosis
    # with the refinement 4 took over 100 times the steps.
    dearest_level: float = 400
    # Each level gets so many of the sampler's largest calls, within these limits on its samples.
    calls: int = 20
    fewest_samples: int = 200
    most_samples: int = 200_000
    # A user's model may be dear. Each level gets the cost of so many samples of level 0, and the limits are lower.
    black_box_steps: float = 1024
    black_box_dearest_level: float = 32
    black_box_fewest_samples: int = 8
    # This limit on the samples that a user asks for only catches slips.
    most_samples_asked: int = 10**12


@dataclass(frozen=True)
class _Worries:
    """What is warned of. The values were chosen by trial."""

    # The telescoping check needs so many events on both levels, for a standard error that it can rest on. Without it, 3
    # of 45 runs of a sound model were warned.
    testable_events: float = 4
    # It passes over a gap below this share of the values, which could be rounding. Without it, a constant with noise of
    # 5e-17 was warned in 1 of 3 runs.
    rounding: float = 1e-12
    # A kurtosis above this leaves the finest level's variance uncertain.
    kurtosis: float = 100
    # Corrections whose alpha or beta is below this hardly shrink.
    least_rate: float = 0.4
    # The finest levels take most of the work if gamma exceeds beta by this, which allows for the noise of the fits.
    # Without it, Euler's scheme, for which the two are equal, was warned in 5 of 10 runs.
    rate_margin: float = 0.3


_EFFORT = _Effort()
_WORRIES = _Worries()


def diagnosis_samples(statistics: LevelStatistics, levels: int | None, samples: int | None) -> list[int]:
    """Return the samples of each level of a diagnosis. None for `levels` or `samples` takes a default."""
    sampler = statistics.sampler
    if levels is None:
        levels = _default_levels(statistics)
    levels = checks.whole("levels", levels, FEWEST_LEVELS, sampler.finest + 1)
    if samples is not None:
        return [checks.whole("samples", samples, FEWEST_SAMPLES, _EFFORT.most_samples_asked)] * levels

    if sampler.black_box:
        steps = _EFFORT.black_box_steps
        fewest = _EFFORT.black_box_fewest_samples
    else:
        _, dearest_call = sampler.batch_cost
        steps = _EFFORT.calls * dearest_call
        fewest = _EFFORT.fewest_samples
    most = min(_EFFORT.most_samples, _EFFORT.calls * sampler.batch_samples)
    return [int(np.clip(steps / statistics.cost(number, Role.CHECK), fewest, most)) for number in range(levels)]


def _default_levels(statistics: LevelStatistics) -> int:
    """Return how many levels a diagnosis samples if the user does not say: fewer if their cost grows fast."""
    sampler = statistics.sampler
    most = min(_EFFORT.most_levels, sampler.finest + 1)
    dearest = _EFFORT.black_box_dearest_level if sampler.black_box else _EFFORT.dearest_level
    for number in range(_EFFORT.fewest_levels, most):
        if statistics.cost(number, Role.CHECK) > dearest * statistics.cost(0):
            return number
    return most


def level_table(levels: Sequence[Level], quantity: int, skipped: int) -> list[dict[str, Any]]:
    """Return the summary's row for each level, with the moments of one `quantity`.

    The user's level numbers are `skipped` above those of the `levels`. "cost" is the steps of one sample. "check" is
    the telescoping check over all quantities, which fails above 1.
    """
    return [
        {
            "level": skipped + level.number,
            "samples": level.samples,
            "mean": float(level.mean[quantity]),
            "variance": float(level.spread.variance[quantity]),
            "cost": level.cost,
            "fine_mean": float(level.fine.mean[:, quantity].mean()),
            "fine_variance": float(level.fine_spread.variance[quantity]),
            "kurtosis": float(level.spread.kurtosis[quantity]),
            "check": _telescoping_check(levels[row - 1], level) if row else 0.0,
            "error": math.sqrt(level.squared_error[quantity]),
        }
        for row, level in enumerate(levels)
    ]


def _telescoping_check(below: Level, level: Level) -> float:
    """Return the largest gap between the mean of a level's coarse values and that of the fine values `below` it.

    The two must agree for the sum to telescope. The gap is in units of what noise allows.
    """
    coarse_mean = level.fine.mean.mean(axis=0) - level.mean
    gap = np.abs(coarse_mean - below.fine.mean.mean(axis=0))
    spreads = (level.spread, level.fine_spread, below.fine_spread)
    noise = np.sum(np.sqrt([spread.guarded_variance / spread.samples for spread in spreads]), axis=0)
    allowed = SIGNIFICANT * noise + _WORRIES.rounding * np.abs(level.fine.mean).max(axis=0) + TINY

    enough_events = np.minimum(below.fine_spread.events, level.fine_spread.events) >= _WORRIES.testable_events
    constant = np.all([spread.variance == 0 for spread in spreads], axis=0)
    worst = np.where(enough_events | constant, gap / allowed, 0).max()
    # One of n normal errors passes sqrt(z^2 + 2 log n) about as often as a single one passes z.
    many_quantities = math.sqrt(1 + 2 * math.log(len(gap)) / SIGNIFICANT**2)
    return float(worst / many_quantities)


def warnings_on_the_estimate(levels: Sequence[Level], table: list[dict[str, Any]], bounded: bool) -> list[str]:
    """Return the warnings that bear on whether an estimate can be trusted.

    `table` is the `level_table`. If every quantity is `bounded`, a rare event cannot have gone uncounted.
    """
    warnings = []
    dropped = sum(level.dropped for level in levels)
    if dropped:
        where = ", ".join(f"{level.dropped:,} on level {level.number}" for level in levels if level.dropped)
        warnings.append(f"{dropped:,} failed samples were dropped ({where}). The error leaves out the bias from that")
    failing = [str(row["level"]) for row in table if row["check"] > 1]
    if failing:
        warnings.append(
            f"the telescoping check fails on level {', '.join(failing)}: the coarse values there do not have the mean "
            "of the fine values one level down, so the estimate is biased"
        )
    if not bounded and not any(level.fine_spread.variance.any() for level in levels):
        warnings.append(
            f"no sample differed from another, in {levels[0].samples:,}. A rarer event than that would be missed"
        )
    return warnings


def warnings_on_the_levels(table: list[dict[str, Any]], rates: Mapping[str, float | None]) -> list[str]:
    """Return a diagnosis's further warnings, on how well the levels suit the method. `table` is the `level_table`."""
    warnings = []
    kurtosis = table[-1]["kurtosis"]
    if kurtosis > _WORRIES.kurtosis:
        warnings.append(
            f"the kurtosis is {kurtosis:.0f} on the finest level: a few samples carry its variance, which "
            "is therefore uncertain. This is typical of a quantity that jumps; smoothing it helps"
        )
    alpha = rates["alpha"]
    beta = rates["beta"]
    gamma = rates["gamma"]
    if alpha is not None and alpha < _WORRIES.least_rate:
        warnings.append(f"the corrections hardly shrink (alpha = {alpha:.2f}): the model may not converge")
    if beta is not None and beta < _WORRIES.least_rate:
        warnings.append(f"the variances hardly shrink (beta = {beta:.2f}): do fine and coarse share their noise?")
    elif beta is not None and gamma is not None and beta < gamma - _WORRIES.rate_margin:
        warnings.append(
            "the cost grows faster than the variance falls, so the finest levels will take most of the work"
        )
    if table[1]["variance"] > table[1]["fine_variance"] > 0:
        warnings.append("the first correction varies more than the quantity itself: level 0 is too coarse to help")
    return warnings
