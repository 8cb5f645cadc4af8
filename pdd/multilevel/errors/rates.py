"""How fast the corrections shrink from level to level, and their costs grow: fitted, with standard errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdd.multilevel.levels import RARE, Level
from solvers.arrays import Floats, Mask

SIGNIFICANT = 3  # standard errors, for a mean that can be fitted
_SIGNED = 1.2  # and for the last few together, whose sign is then heeded
_MANY = 16  # quantities, whose rates can be pooled
_FITTED = 4  # the finest levels that a rate is fitted to
_MISFIT = 0.05  # of a logarithm: no power law holds exactly
_NOISE = 0.3  # the standard error of a rate of 1 or less, beyond which it is not reported


@dataclass(frozen=True)
class Rate:
    """For each quantity. Where the levels do not show it, the value is NaN. It is `current` if it rests on three
    levels or more, the finest among them."""

    value: Floats
    error: Floats
    current: Mask

    @classmethod
    def fit(cls, values: Floats, spreads: Floats, usable: Mask, refinement: int) -> "Rate":
        """Of the decay of `values` (levels, quantities) with these relative errors, by weighted least squares."""
        usable = usable & (usable[::-1].cumsum(axis=0)[::-1] <= _FITTED)
        with np.errstate(all="ignore"):
            weights, logs = np.where(usable, 1 / (spreads**2 + _MISFIT**2), 0), np.log(np.where(usable, values, 1))
            numbers = np.arange(len(values))[:, None] * math.log(refinement)
            x, y = (each - (weights * each).sum(axis=0) / weights.sum(axis=0) for each in (numbers, logs))
            moment, points = (weights * x * x).sum(axis=0), usable.sum(axis=0)
            slope = np.where(points > 1, (weights * x * y).sum(axis=0) / moment, np.nan)
            misfit = (weights * (y - slope * x) ** 2).sum(axis=0) / np.maximum(points - 2, 1)
            return cls(-slope, np.sqrt(np.maximum(misfit, 1) / moment), (points > 2) & usable[-1:].any(axis=0))

    def pooled(self) -> "Rate":
        """Among many quantities, as in a field, some pass through zero and show any rate at all. So one that has not
        shown its own firmly takes the median of them all."""
        shown = self.error <= _NOISE * np.maximum(np.abs(self.value), 1)
        if shown.sum() < _MANY:
            return self
        own, value, error = shown & self.current & (self.error < _NOISE / 2), self.value[shown], self.error[shown]
        return Rate(np.where(own, self.value, np.median(value)), np.where(own, self.error, np.median(error)), own)

    def reported(self, quantity: int) -> tuple[float | None, float | None]:
        """With its error, unless it is only noise."""
        value, error = float(self.value[quantity]), float(self.error[quantity])
        return (value, error) if error <= _NOISE * max(abs(value), 1) else (None, None)


def mean_rate(corrections: Sequence[Level], errors: Sequence[Floats], refinement: int, quantities: int) -> Rate:
    """alpha in |mean| ~ h^alpha, where the means have these standard errors. Only those since their last change of sign
    count: before it, another term of the bias prevailed.
    """
    means, noise = _table([np.abs(each.mean) for each in corrections], quantities), _table(errors, quantities)
    usable = means > SIGNIFICANT * noise + _rounding(corrections, quantities)
    usable &= np.arange(len(means))[:, None] >= len(means) - same_sign(corrections, errors, quantities)
    return Rate.fit(means, noise / np.where(usable, means, 1), usable, refinement)


def same_sign(corrections: Sequence[Level], errors: Sequence[Floats], quantities: int) -> Floats:
    """How many corrections have come since their means last changed sign; infinite if they never have."""
    means = _table([each.mean for each in corrections], quantities)
    ratios = means / (_table(errors, quantities) + _rounding(corrections, quantities) + 1e-300)
    counts, latest = np.full(quantities, np.inf), np.zeros(quantities)
    for count, ratio in enumerate(ratios[::-1]):
        counts = np.where(np.isinf(counts) & (ratio * latest < -SIGNIFICANT), count, counts)
        together = ratios[len(ratios) - count - 1 :].sum(axis=0) / math.sqrt(count + 1)
        latest = np.where((latest == 0) & (np.abs(together) > _SIGNED), np.sign(together), latest)
    return counts


def variance_rate(corrections: Sequence[Level], refinement: int, quantities: int) -> Rate:
    """beta in variance ~ h^beta. A level with too few samples to meet the rare values of the last is left out."""
    variances = _table([each.spread.variance for each in corrections], quantities)
    events, period = np.zeros(variances.shape), np.zeros(quantities)
    for row, level in zip(events, corrections, strict=True):
        blind = (period > RARE) & (level.samples < SIGNIFICANT * period)
        row[:], period = level.spread.events * ~blind, np.maximum(level.spread.kurtosis, period * blind)
    usable = (variances > _rounding(corrections, quantities) ** 2) & (events > 0)
    return Rate.fit(variances, np.where(usable, events, 1) ** -0.5, usable, refinement)


def cost_rate(corrections: Sequence[Level], refinement: int) -> Rate:
    """gamma in cost ~ h^-gamma."""
    costs = _table([np.array(each.cost) for each in corrections], 1)
    return Rate.fit(1 / costs, 0 * costs, costs > 0, refinement)


def _table(rows: Sequence[Floats], quantities: int) -> Floats:
    return np.array(rows, dtype=float).reshape(-1, quantities)


def _rounding(corrections: Sequence[Level], quantities: int) -> Floats:
    return 1e-14 * _table(
        [np.abs(each.fine.mean[0]) + each.fine_spread.variance**0.5 for each in corrections], quantities
    )
