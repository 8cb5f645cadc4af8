"""How fast the corrections shrink from level to level, and how fast their costs grow.

Level l has the resolution h = h_0 M^(-l), for the refinement M. The means of the corrections fall as h^alpha, their
variances as h^beta, and their costs grow as h^(-gamma). Each rate is fitted for each quantity, with a standard error.
`corrections` are always consecutive levels, coarsest first.

A *correction* is a level's fine value less its coarse value, from the same random inputs. An *event* is one of the
rare samples that carry a variance. `quantities` is the number of values in one sample.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdd.multilevel.levels import RARE_KURTOSIS, Level
from solvers.arrays import Floats, Mask
from solvers.models.statistics.floors import TINY

# A value stands out of its noise from so many standard errors on. Normal noise gets that far 0.3% of the time.
SIGNIFICANT = 3
# A correction below this share of the values is put down to rounding. It is about 50 times that of a double.
ROUNDING = 1e-14
# A line has two parameters, so a misfit shows only from the third point on.
_LINE_PARAMETERS = 2


@dataclass(frozen=True)
class _Fitting:
    """How rates are fitted. The values were chosen by trial.

    `levels`, `misfit`, `firm_noise`, `signed_errors` and `fewest_events` may not change: a stored checkpoint resumes by
    repeating its run's decisions, and would lose its samples if those differed.
    """

    # Only so many of the finest usable levels count, because coarse levels do not yet follow the power law.
    levels: int = 4
    # No power law holds exactly, so every logarithm is given this error beside its noise.
    misfit: float = 0.05
    # A rate is only noise if its standard error is above this, or above this share of a rate beyond 1.
    noise: float = 0.3
    # Among many quantities, one keeps its own rate only if the standard error of that is below this.
    firm_noise: float = 0.15
    # The median over the quantities is trusted once so many of them show a rate. Without it, a random Poisson problem
    # took 1.5 times the steps.
    pooled_quantities: int = 16
    # The sign of the last few means is heeded once together they are so many standard errors from zero.
    signed_errors: float = 1.2
    # A level is blind to the rare values of the level below if it can expect fewer of them than this.
    fewest_events: float = 3


_FITTING = _Fitting()


class ReportedRate(NamedTuple):
    """One quantity's rate and its standard error. Both are None if the rate is only noise."""

    value: float | None
    error: float | None


@dataclass(frozen=True)
class Rate:
    """A rate for each quantity.

    Attributes:
        value: The rate, or NaN where the levels do not show it.
        error: The standard error of the rate.
        current: Whether the rate rests on three levels or more, the finest among them.
    """

    value: Floats
    error: Floats
    current: Mask

    @classmethod
    def fit(cls, values: Floats, relative_errors: Floats, usable: Mask, refinement: int) -> "Rate":
        """Fit log(value) = constant - rate l log(M) to the `usable` entries, by weighted least squares.

        The three arrays are (levels, quantities). The error is raised if the points scatter more than they should.
        """
        usable_from_here_on = usable[::-1].cumsum(axis=0)[::-1]
        usable = usable & (usable_from_here_on <= _FITTING.levels)
        points = usable.sum(axis=0)
        with np.errstate(all="ignore"):
            weights = np.where(usable, 1 / (relative_errors**2 + _FITTING.misfit**2), 0)
            x = _centred(np.arange(len(values))[:, None] * math.log(refinement), weights)
            y = _centred(np.log(np.where(usable, values, 1)), weights)
            moment = (weights * x * x).sum(axis=0)
            slope = np.where(points >= _LINE_PARAMETERS, (weights * x * y).sum(axis=0) / moment, np.nan)
            misfit = (weights * (y - slope * x) ** 2).sum(axis=0) / np.maximum(points - _LINE_PARAMETERS, 1)
            error = np.sqrt(np.maximum(misfit, 1) / moment)
        finest_is_usable = usable[-1:].any(axis=0)
        return cls(value=-slope, error=error, current=(points > _LINE_PARAMETERS) & finest_is_usable)

    @property
    def shown(self) -> Mask:
        """Whether each quantity's rate is more than noise."""
        return self.error <= _FITTING.noise * np.maximum(np.abs(self.value), 1)

    def pooled(self) -> "Rate":
        """Give the median rate to each quantity that has not shown its own firmly, if there are many quantities.

        Among many, as in a field, some pass through zero and show any rate at all.
        """
        shown = self.shown
        if shown.sum() < _FITTING.pooled_quantities:
            return self
        firm = shown & self.current & (self.error < _FITTING.firm_noise)
        return Rate(
            value=np.where(firm, self.value, np.median(self.value[shown])),
            error=np.where(firm, self.error, np.median(self.error[shown])),
            current=firm,
        )

    def reported(self, quantity: int) -> ReportedRate:
        """Return one quantity's rate and its standard error, or None for both if the rate is only noise."""
        if not self.shown[quantity]:
            return ReportedRate(None, None)
        return ReportedRate(float(self.value[quantity]), float(self.error[quantity]))


def mean_rate(corrections: Sequence[Level], errors: Sequence[Floats], refinement: int, quantities: int) -> Rate:
    """Fit alpha in |mean| ~ h^alpha, where the means of the corrections have these standard `errors`.

    Only means that stand out of their noise count, and only those since the last change of sign. Before that change,
    another term of the bias prevailed.
    """
    means = _table([np.abs(level.mean) for level in corrections], quantities)
    noise = _table(errors, quantities)
    significant = means > SIGNIFICANT * noise + _rounding(corrections, quantities)
    first_of_this_sign = len(means) - levels_since_sign_change(corrections, errors, quantities)
    usable = significant & (np.arange(len(means))[:, None] >= first_of_this_sign)
    return Rate.fit(means, noise / np.where(usable, means, 1), usable, refinement)


def levels_since_sign_change(corrections: Sequence[Level], errors: Sequence[Floats], quantities: int) -> Floats:
    """Count, for each quantity, the corrections above the last one whose mean clearly has the other sign.

    The count is infinite if there is none. `errors` are the standard errors of the means.
    """
    means = _table([level.mean for level in corrections], quantities)
    scores = means / (_table(errors, quantities) + _rounding(corrections, quantities) + TINY)
    counts = np.full(quantities, np.inf)
    latest_sign = np.zeros(quantities)  # which stays zero until the finest levels together show one
    for above, row in enumerate(reversed(range(len(scores)))):
        opposed = scores[row] * latest_sign < -SIGNIFICANT
        counts = np.where(np.isinf(counts) & opposed, above, counts)
        joint_score = scores[row:].sum(axis=0) / math.sqrt(above + 1)
        newly_signed = (latest_sign == 0) & (np.abs(joint_score) > _FITTING.signed_errors)
        latest_sign = np.where(newly_signed, np.sign(joint_score), latest_sign)
    return counts


def variance_rate(corrections: Sequence[Level], refinement: int, quantities: int) -> Rate:
    """Fit beta in variance ~ h^beta. A level with too few samples to meet the rare values below it is left out."""
    variances = _table([level.spread.variance for level in corrections], quantities)
    events = np.zeros(variances.shape)
    period = np.zeros(quantities)  # the samples for each event, as the levels so far have shown it
    for row, level in enumerate(corrections):
        blind = (period > RARE_KURTOSIS) & (level.samples < _FITTING.fewest_events * period)
        events[row] = np.where(blind, 0, level.spread.events)
        period = np.maximum(level.spread.kurtosis, np.where(blind, period, 0))
    usable = (variances > _rounding(corrections, quantities) ** 2) & (events > 0)
    relative_errors = np.where(usable, events, 1) ** -0.5
    return Rate.fit(variances, relative_errors, usable, refinement)


def cost_rate(corrections: Sequence[Level], refinement: int) -> Rate:
    """Fit gamma in cost ~ h^-gamma. The result has one entry, which holds for all quantities."""
    costs = _table([np.array(level.cost) for level in corrections], 1)
    return Rate.fit(1 / costs, np.zeros_like(costs), costs > 0, refinement)


def _centred(values: Floats, weights: Floats) -> Floats:
    """Subtract the weighted mean over the levels."""
    return values - (weights * values).sum(axis=0) / weights.sum(axis=0)


def _table(rows: Sequence[Floats], quantities: int) -> Floats:
    """Stack the rows to (levels, quantities), even if there are none."""
    return np.array(rows, dtype=float).reshape(-1, quantities)


def _rounding(corrections: Sequence[Level], quantities: int) -> Floats:
    """Return the size, (levels, quantities), below which a correction may be only the rounding of the values."""
    sizes = [np.abs(level.fine.mean[0]) + level.fine_spread.variance**0.5 for level in corrections]
    return ROUNDING * _table(sizes, quantities)
