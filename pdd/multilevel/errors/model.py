"""What the samples so far say of the bias and of the sampling error, on their own levels and on finer ones.

An estimate from the levels `first` to `last` adds up the mean of P_first and the means of the corrections
P_l - P_(l-1) above it. Each level is M times finer than the last. Every array has an entry for each quantity, unless
its shape is given.

A *term* is one of those means. Its squared error from N samples is V / N + W / N^2, where V is the variance and the
*lump* W allows for rare events. A level is *unstable* if its samples are not all finite. The size of a correction's
true mean has a *bound*, and a *firm* part that stands out of the noise. The *weak order* alpha is the rate at which
the bias falls, as M^(-alpha l). Costs are counted in steps.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pdd.multilevel.errors import richardson
from pdd.multilevel.errors.bias import ORDERS, Corrections, MeanSize
from pdd.multilevel.errors.rare_events import RareEvents
from pdd.multilevel.errors.rates import Rate, variance_rate
from pdd.multilevel.errors.terms import Term, correction_terms, value_terms
from pdd.multilevel.levels import Level
from pdd.multilevel.statistics import LevelStatistics
from solvers.arrays import Floats

# The model is extrapolated to so many levels above the samples. It must reach as far as the check of the bias does,
# which is 8 levels for M = 2. The rest was chosen by trial.
_LEVELS_AHEAD = 12
# A term that does not vary needs no samples. This floor keeps its count, and the square of that, fit to divide by.
_LEAST_COUNT = 1e-30


@dataclass(frozen=True)
class ErrorModel:
    """Predicts the errors of estimates from any levels and samples.

    The dictionaries are by level number. They leave out unstable levels, and all but `noise` go on above the samples.

    Attributes:
        sizes: The sizes of the corrections' true means.
        noise: The standard errors of the corrections' sample means.
        corrections: The sampling errors and costs of the corrections.
        values: The sampling errors and costs of the values P_l alone.
        decay: The factor M^(-alpha) by which the bias falls from one level to the next.
        fixed_bias: The bias that no level removes.
        sampled: The number of the finest level whose corrections have been sampled.
        alpha: The weak order as it was fitted, or None if the user gave it.
        weighted_bias: The bias of the Richardson-Romberg estimate up to level `sampled`, or None for the plain one.
    """

    sizes: dict[int, MeanSize]
    noise: dict[int, Floats]
    corrections: dict[int, Term]
    values: dict[int, Term]
    decay: Floats
    fixed_bias: Floats | float
    sampled: int
    alpha: Rate | None = None
    weighted_bias: Floats | None = None

    @classmethod
    def of(
        cls, statistics: LevelStatistics, first: int, deepest: int, rare: RareEvents, weighted: bool
    ) -> "ErrorModel":
        """Fit the model to the samples, for an estimate that starts on level `first` and ends on `deepest` at most.

        If `weighted`, the estimate is that of Richardson and Romberg.
        """
        sampler = statistics.sampler
        refinement = float(sampler.refinement)
        usable = statistics.stable_corrections
        sampled = max(len(statistics.levels) - 1, 0)

        beta = variance_rate(usable, sampler.refinement, statistics.quantities).pooled()
        shrink = refinement ** -np.clip(np.nan_to_num(beta.value), 0, 2 * ORDERS.fastest)
        corrections = correction_terms(statistics, usable, first, shrink, rare)
        noise = {level.number: np.sqrt(corrections[level.number].squared_error(level)) for level in usable}

        means = Corrections(usable, list(noise.values()), beta, switching=rare.switching_lump > 0, sampler=sampler)
        alpha = means.fit_alpha()
        order = means.richardson_order(alpha) if weighted else means.weak_order(alpha)
        decay = refinement**-order
        sizes = means.sizes(alpha, decay, first)
        if not sizes:
            unknown = np.full(len(decay), np.inf)
            sizes = {sampled: MeanSize(bound=unknown, firm=unknown)}

        last = min(max(sampled + _LEVELS_AHEAD, first), deepest)
        for number in range(sampled + 1, last + 1):
            sizes[number] = sizes[number - 1].times(decay)
            below = corrections.get(number - 1)
            if below is not None:
                lump = np.maximum(below.lump * shrink, rare.switching_lump)
                corrections[number] = Term(below.variance * shrink, lump, statistics.cost(number))
        values = value_terms(statistics, first, last, rare)

        weighted_bias = None
        if weighted and sampled > first:
            weighted_bias = richardson.weighted_bias(statistics.terms(first, sampled), decay)
        return cls(
            sizes=sizes,
            noise=noise,
            corrections=corrections,
            values=values,
            decay=decay,
            fixed_bias=sampler.fixed_bias,
            sampled=sampled,
            alpha=alpha,
            weighted_bias=weighted_bias,
        )

    @classmethod
    def given(cls, constants: Mapping[str, float], statistics: LevelStatistics, deepest: int) -> "ErrorModel":
        """Make the model of the levels up to `deepest` from the user's `constants`.

        The bias of level L is bias M^(-alpha L). The variances are V_0 = variance and V_l = level_variance M^(-beta l).
        """
        sampler = statistics.sampler
        refinement = float(sampler.refinement)
        decay = np.full(statistics.quantities, refinement ** -constants["alpha"])
        shrink = np.full(statistics.quantities, refinement ** -constants["beta"])
        no_lump = np.zeros(statistics.quantities)
        sizes = {}
        corrections = {}
        for number in range(deepest + 1):
            mean = constants["bias"] * decay**number * (1 / decay - 1)
            sizes[number] = MeanSize(bound=mean, firm=mean)
            variance = constants["level_variance"] * shrink**number
            corrections[number] = Term(variance, no_lump, sampler.cost(number, True))
        first_variance = np.full(statistics.quantities, float(constants["variance"]))
        return cls(
            sizes=sizes,
            noise={},
            corrections=corrections,
            values={0: Term(first_variance, no_lump, sampler.cost(0, False))},
            decay=decay,
            fixed_bias=sampler.fixed_bias,
            sampled=0,
        )

    def bias(self, last: int, noise_share: Floats | float = 1.0) -> Floats:
        """Return the bias of an estimate that ends on level `last`: the sum of the sizes of all finer corrections.

        Those sizes are partly noise. A `noise_share` below 1 gives the bias as it will seem once more samples have left
        only that share of the noise.
        """
        if self.weighted_bias is not None:
            return self.weighted_bias * self.decay ** (2 * (last - self.sampled)) + self.fixed_bias
        # Above the samples the sizes are a geometric series.
        finest = self.sizes[max(last, self.sampled)]
        bound = finest.bound * self.decay / (1 - self.decay)
        firm = finest.firm * self.decay / (1 - self.decay)
        for number in range(last + 1, self.sampled + 1):
            bound = bound + self.sizes[number].bound
            firm = firm + self.sizes[number].firm
        if np.all(noise_share == 1):
            return bound + self.fixed_bias
        return noise_share * bound + (1 - noise_share) * firm + self.fixed_bias

    def terms(self, first: int, last: int) -> list[Term]:
        """Return the terms of an estimate: the value on level `first`, and the corrections above it up to `last`."""
        return [self.values[first], *(self.corrections[number] for number in range(first + 1, last + 1))]

    def costs(self, first: int, last: int) -> Floats:
        """Return the steps of one sample of each term."""
        return np.array([term.cost for term in self.terms(first, last)])

    def weights(self, count: int) -> Floats:
        """Return the weights of an estimate's `count` terms, in a shape that broadcasts to (terms, quantities)."""
        if self.weighted_bias is None:
            return np.ones((count, 1))
        return richardson.romberg_weights(count, self.decay)

    def squared_errors(self, levels: Sequence[Level]) -> Floats:
        """Return what each level adds to the squared sampling error of their estimate, as (levels, quantities)."""
        terms = self.terms(levels[0].number, levels[-1].number)
        unweighted = [term.squared_error(level) for term, level in zip(terms, levels, strict=True)]
        return self.weights(len(levels)) ** 2 * unweighted

    def allocation(self, first: int, last: int, allowed: Floats) -> Floats:
        """Return nearly the cheapest samples N_l of each term that keep the squared sampling errors within `allowed`.

        The squared error is the sum of V_l / N_l + W_l / N_l^2, for the variances V and the lumps W. With the costs C,
        the variances alone would call for N_l ~ (V_l / C_l)^(1/2), and the lumps alone for N_l ~ (W_l / C_l)^(1/3). The
        larger of the two are scaled to meet both together. Each level then takes the most that any quantity needs.
        """
        terms = self.terms(first, last)
        costs = self.costs(first, last)[:, None]
        squared_weights = self.weights(len(terms)) ** 2
        variances = squared_weights * [term.variance for term in terms] / allowed
        lumps = squared_weights * [term.lump for term in terms] / allowed

        by_variance = np.sqrt(variances / costs)
        by_variance = by_variance * (by_variance * costs).sum(axis=0)
        by_lump = np.cbrt(lumps / costs)
        by_lump = by_lump * np.sqrt((by_lump * costs).sum(axis=0))
        counts = np.maximum(np.maximum(by_variance, by_lump), _LEAST_COUNT)

        # Scale the counts by the root s of linear / s + quadratic / s^2 = 1.
        linear = (variances / counts).sum(axis=0)
        quadratic = (lumps / counts**2).sum(axis=0)
        scaled = counts * (linear + np.sqrt(linear**2 + 4 * quadratic)) / 2
        return scaled.max(axis=1)
