"""The weak order, and the sizes of the corrections' true means, from which the bias is extrapolated.

The weak order is alpha in |E[P_l - P_(l-1)]| ~ M^(-alpha l), for the refinement M. So the means fall by the decay
M^(-alpha) from one level to the next. Their variances fall as M^(-beta l). Every array has an entry for each quantity.

P_l is the model's value on level l, and P_l - P_(l-1) is a *correction*. The *noise* of a mean is its standard
error. A quantity *jumps* if its fine and coarse values now and then differ by much, as an indicator's do. The means
are *turning* just after a change of sign. A fitted rate is *current* if it rests on three levels or more, the finest
among them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdd.multilevel.errors.rates import SIGNIFICANT, Rate, levels_since_sign_change, mean_rate
from pdd.multilevel.levels import RARE_KURTOSIS, Level
from solvers.arrays import Floats, Mask
from solvers.models.sampler import LevelSampler
from solvers.models.statistics.floors import TINY


@dataclass(frozen=True)
class _Orders:
    """The weak orders that an extrapolation may assume. The values were chosen by trial, unless a source is given.

    `fastest_guess`, `sharp_error`, `current_errors` and `settled_jumping_levels` may not change: a stored checkpoint
    resumes by repeating its run's decisions, and would lose its samples if those differed.
    """

    # No order is taken to be lower than this, at which the bias is already 7 times the last correction for M = 2. With
    # a floor of 0.5, a bias of 0.88^l left an error of 2.5 tolerances, not 1.5.
    slowest: float = 0.2
    # A lower order needs the word of the finest levels. This is the order of a barrier watched only at the steps.
    usual_slowest: float = 0.5
    # No order is taken to be higher than this, unless theory gives the sampler a limit of its own.
    fastest: float = 4.0
    # An order that is only guessed from the variances is at most this.
    fastest_guess: float = 2
    # This order is assumed while the means may still be growing, as they do after a change of sign. Without it, the
    # error on such a model over 84 seeds was 1.85 tolerances, not 0.84.
    turning: float = 0.25
    # A fitted order is known if its standard error is below this.
    sharp_error: float = 0.2
    # The current levels may lower the least order to so many standard errors above the fitted one.
    current_errors: float = 2
    # The means have shown that they decay if their order, less its standard error, is above this.
    decaying: float = 0.3
    # After so many levels from the start, or from a change of sign, a decay is assumed without being shown.
    settled_levels: int = 5
    # After so many levels, even a quantity that jumps is taken to have the usual order.
    settled_jumping_levels: int = 10


@dataclass(frozen=True)
class _Filtering:
    """How the true means of the corrections are found from their noisy estimates. The values were chosen by trial.

    `drift`, `slack_before_decaying` and `look_back` may not change: a stored checkpoint resumes by repeating its run's
    decisions, and would lose its samples if those differed.
    """

    # A true mean may be off its prediction from the level below by this share of the prediction...
    drift: float = 0.3
    # ...and by so many of its own standard errors: few once the means are known to decay, and more before.
    slack_once_decaying: float = 0.5
    slack_before_decaying: float = 1.5
    # What is left of a mean after taking off so many standard errors is surely there.
    firm_errors: float = 1.5
    # The last mean may be small by chance, so the means of so many levels bound it.
    look_back: int = 3


ORDERS = _Orders()
FILTERING = _Filtering()


class MeanSize(NamedTuple):
    """The size of the true mean of a correction: a `bound`, and the `firm` part, which stands out of the noise."""

    bound: Floats
    firm: Floats

    def times(self, factor: Floats) -> "MeanSize":
        return MeanSize(self.bound * factor, self.firm * factor)


@dataclass(frozen=True)
class Corrections:
    """The corrections that have been sampled, and what they say of the bias.

    Attributes:
        levels: Consecutive corrections, coarsest first.
        noise: The standard errors of their means.
        beta: The rate at which their variances fall.
        switching: Which quantities the model knows to jump.
    """

    levels: Sequence[Level]
    noise: Sequence[Floats]
    beta: Rate
    switching: Mask
    sampler: LevelSampler

    @property
    def _quantities(self) -> int:
        return len(self.switching)

    def fit_alpha(self) -> Rate:
        """Fit the weak order to the means of the corrections. It is NaN where they do not show one."""
        return mean_rate(self.levels, self.noise, self.sampler.refinement, self._quantities).pooled()

    def weak_order(self, alpha: Rate) -> Floats:
        """Return the order by which to extrapolate the bias: the fitted `alpha` less a standard error, within bounds.

        If no mean stands out of the noise, the means are taken to shrink as the corrections' deviations do.
        """
        theory = self.sampler.weak_order
        least_guess = max(ORDERS.usual_slowest, (theory or 0) / 2)
        guess = np.clip(np.nan_to_num(self.beta.value) / 2, least_guess, ORDERS.fastest_guess)

        # A vague fit is raised toward the guess. Only a fit to the finest levels can go below the usual order.
        least_if_vague = np.clip(alpha.value + alpha.error, ORDERS.usual_slowest, guess)
        least = np.where(alpha.error < ORDERS.sharp_error, ORDERS.usual_slowest, least_if_vague)
        least_if_current = np.clip(alpha.value + ORDERS.current_errors * alpha.error, ORDERS.slowest, least)
        least = np.where(alpha.current, least_if_current, least)

        order = np.where(np.isnan(alpha.value), guess, np.maximum(alpha.value - alpha.error, least))
        if theory:
            order = np.maximum(order, self._latest_order())

        # Even while the means turn, a variance that falls fast leaves them no room to grow.
        most_if_turning = np.clip(np.nan_to_num(self.beta.value - 1) / 2, ORDERS.turning, theory or ORDERS.fastest)
        most = np.where(self._turning(alpha), most_if_turning, self._fastest_order())
        return np.maximum(np.minimum(order, most), self.sampler.least_order)

    def richardson_order(self, alpha: Rate) -> Floats:
        """Return the order whose terms Richardson-Romberg weights are to cancel: the nearest multiple of a half."""
        theory = self.sampler.weak_order
        if_vague = theory or np.where(np.isnan(alpha.value), self.weak_order(alpha), alpha.value)
        order = np.where(alpha.error < ORDERS.sharp_error, alpha.value, np.minimum(if_vague, self._fastest_order()))
        return np.clip(np.round(2 * order) / 2, ORDERS.usual_slowest, theory or ORDERS.fastest)

    def _turning(self, alpha: Rate) -> Mask:
        """Return whether the means have lately changed sign. They are then small, and will grow before they decay."""
        since_change = levels_since_sign_change(self.levels, self.noise, self._quantities)
        unsettled = (since_change < ORDERS.settled_levels) & ~_decaying(alpha)
        return unsettled & (self._jumping() | ~self._fallen())

    def _jumping(self) -> Mask:
        """Return whether a quantity jumps, by the model's word or by the kurtosis of its last corrections."""
        rare = [level.spread.kurtosis > RARE_KURTOSIS for level in self.levels[-ORDERS.settled_levels :]]
        return np.any([self.switching, *rare], axis=0)

    def _fastest_order(self) -> Floats:
        """Return the most that the weak order can be.

        For a quantity that jumps, that is beta. Jumps of one sign add to the mean as they do to the variance, even
        while a faster term of the mean hides that.
        """
        beta = np.nan_to_num(self.beta.value - self.beta.error)
        settled = (beta > ORDERS.turning) | (len(self.levels) > ORDERS.settled_jumping_levels)
        least = np.where(settled, ORDERS.usual_slowest, ORDERS.turning)
        order = np.where(self._jumping(), np.maximum(beta, least), ORDERS.fastest)
        return np.minimum(order, self.sampler.weak_order or ORDERS.fastest)

    def _fallen(self) -> Mask:
        """Return whether the last two means are M^2 times below an earlier one. A change of sign would not do that."""
        means = np.abs([level.mean for level in self.levels]).reshape(-1, self._quantities)
        noise = np.reshape(self.noise, means.shape)
        recent_at_most = (means + noise)[-2:].max(axis=0, initial=0)
        earlier_at_least = (means - noise)[:-2].max(axis=0, initial=0)
        return earlier_at_least > self.sampler.refinement**2 * recent_at_most

    def _latest_order(self) -> Floats:
        """Return the least order between the finest mean that stands out of its noise and the next; or zero if none."""
        order = np.zeros(self._quantities)
        for k in range(len(self.levels) - 1):
            mean = np.abs(self.levels[k].mean)
            next_at_most = np.abs(self.levels[k + 1].mean) + self.noise[k + 1]
            with np.errstate(all="ignore"):
                order_here = np.log((mean - self.noise[k]) / next_at_most) / np.log(self.sampler.refinement)
            order = np.where(mean > SIGNIFICANT * self.noise[k], order_here, order)
        return order

    def sizes(self, alpha: Rate, decay: Floats, first: int) -> dict[int, MeanSize]:
        """Return the size of each correction's true mean, by level number, for an estimate that starts on `first`.

        A Kalman filter runs up the levels, and predicts each mean as `decay` times the last. So a mean that is lost in
        its noise is known from those below it. A mean that is far from its prediction stands alone.
        """
        sizes: dict[int, MeanSize] = {}
        mean = np.zeros_like(decay)
        variance = np.zeros_like(decay)  # that of the filter's `mean`
        for below, (level, noise) in enumerate(zip(self.levels, self.noise, strict=True)):
            decaying = _decaying(alpha) | (below >= ORDERS.settled_levels)
            slack = np.where(decaying, FILTERING.slack_once_decaying, FILTERING.slack_before_decaying)
            mean = decay * mean
            variance = decay**2 * variance + (FILTERING.drift * mean) ** 2 + (slack * noise) ** 2

            innovation = level.mean - mean
            as_predicted = (innovation**2 < SIGNIFICANT**2 * (variance + noise**2)) & (below > 0)
            gain = np.where(as_predicted, variance / np.maximum(variance + noise**2, TINY), 1)
            mean = mean + gain * innovation
            variance = gain * noise**2

            unfiltered_square = level.mean**2 - (FILTERING.firm_errors * noise) ** 2
            sizes[level.number] = MeanSize(
                bound=np.sqrt(np.maximum(mean**2 + variance, unfiltered_square)),
                firm=np.maximum(np.abs(mean) - FILTERING.firm_errors * np.sqrt(variance), 0),
            )
        if sizes:
            sizes[max(sizes)] = _last_size(sizes, decay, first)
        return sizes


def _decaying(alpha: Rate) -> Mask:
    """Return whether the fitted order `alpha` shows, beyond its standard error, that the means fall."""
    return alpha.value - alpha.error > ORDERS.decaying


def _last_size(sizes: dict[int, MeanSize], decay: Floats, first: int) -> MeanSize:
    """Return the largest size that the last few levels predict for the finest.

    Levels up to the `first` of the estimate are sampled no further. Their noise would never fall, so only their firm
    parts bound a later mean.
    """
    last = max(sizes)
    predictions = []
    for number in list(sizes)[-FILTERING.look_back :]:
        size = sizes[number]
        if number <= first and number < last:
            size = MeanSize(bound=size.firm, firm=size.firm)
        predictions.append(size.times(decay ** (last - number)))
    return MeanSize(*np.max(predictions, axis=0))
