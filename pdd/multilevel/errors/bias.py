"""The weak order, and the sizes of the corrections' true means, from which the bias is extrapolated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdd.multilevel.errors.rates import SIGNIFICANT, Rate, mean_rate, same_sign
from pdd.multilevel.levels import RARE, Level
from solvers.arrays import Floats, Mask
from solvers.models.sampler import LevelSampler

LOOK_BACK = 3  # levels whose means bound that of the last, which may be small by chance
_SLOWEST, _USUAL_SLOWEST, FASTEST = 0.2, 0.5, 4.0  # weak orders that an extrapolation may assume
_SHARP, _DECAYING = 0.2, 0.3  # the standard error of an order that is known; and the least order that shows a decay
_SETTLED, _TURNING_ORDER = 5, 0.25  # levels from the start, or a change of sign, until a decay need not be shown
_DRIFT = 0.3  # how far a mean may be from its prediction, as a share of that
_TRUST = 0.5, 1.5  # and in its own standard errors: once the means decay, and before
_FIRM = 1.5  # standard errors, less which a mean is surely there


@dataclass(frozen=True)
class Corrections:
    """Consecutive `levels`, and the standard errors of their means. `switching` marks quantities known to jump."""

    levels: Sequence[Level]
    noise: Sequence[Floats]
    beta: Rate
    switching: Mask
    sampler: LevelSampler

    @property
    def alpha(self) -> Rate:
        return mean_rate(self.levels, self.noise, self.sampler.refinement, len(self.switching)).pooled()

    def weak_order(self, alpha: Rate) -> Floats:
        """One standard error below the fitted one. If no mean stands out of the noise, the corrections are taken to
        shrink as their spread does. An order under a half needs the word of the finest levels."""
        value, error, theory = alpha.value, alpha.error, self.sampler.weak_order
        guess = np.clip(np.nan_to_num(self.beta.value) / 2, max(_USUAL_SLOWEST, (theory or 0) / 2), 2)
        least = np.where(error < _SHARP, _USUAL_SLOWEST, np.clip(value + error, _USUAL_SLOWEST, guess))
        least = np.where(alpha.current, np.clip(value + 2 * error, _SLOWEST, least), least)
        order = np.where(np.isnan(value), guess, np.maximum(value - error, least))
        if theory:
            order = np.maximum(order, self._latest_order())
        # After a change of sign the means grow before they decay, unless their spread leaves them no room to.
        turning = (same_sign(self.levels, self.noise, len(order)) < _SETTLED) & ~(value - error > _DECAYING)
        turning &= self._jumping() | ~self._fallen()
        room = np.clip(np.nan_to_num(self.beta.value - 1) / 2, _TURNING_ORDER, theory or FASTEST)
        return np.maximum(np.minimum(order, np.where(turning, room, self._fastest())), self.sampler.least_order)

    def richardson_order(self, alpha: Rate) -> Floats:
        """For extrapolating: the nearest multiple of a half."""
        unsure = self.sampler.weak_order or np.where(np.isnan(alpha.value), self.weak_order(alpha), alpha.value)
        order = np.where(alpha.error < _SHARP, alpha.value, np.minimum(unsure, self._fastest()))
        return np.clip(np.round(2 * order) / 2, _USUAL_SLOWEST, self.sampler.weak_order or FASTEST)

    def _jumping(self) -> Mask:
        return np.any([self.switching, *(each.spread.kurtosis > RARE for each in self.levels[-_SETTLED:])], axis=0)

    def _fastest(self) -> Floats:
        """Jumps of one sign add to the mean as they do to the variance, even while a faster term hides that."""
        shown = np.nan_to_num(self.beta.value - self.beta.error)
        least = np.where((shown > _TURNING_ORDER) | (len(self.levels) > 2 * _SETTLED), _USUAL_SLOWEST, _TURNING_ORDER)
        order = np.where(self._jumping(), np.maximum(shown, least), FASTEST)
        return np.minimum(order, self.sampler.weak_order or FASTEST)

    def _fallen(self) -> Mask:
        """Whether the last two means are both far below an earlier one, which a change of sign would not explain."""
        means = np.abs([each.mean for each in self.levels]).reshape(-1, len(self.switching))
        noise = np.reshape(self.noise, means.shape)
        recent = (means + noise)[-2:].max(axis=0, initial=0)
        return (means - noise)[:-2].max(axis=0, initial=0) > self.sampler.refinement**2 * recent

    def _latest_order(self) -> Floats:
        """The least that the finest mean which stands out of its noise, and the next, can have."""
        order = np.zeros(len(self.switching))
        for k in range(len(self.levels) - 1):
            mean, following = np.abs(self.levels[k].mean), np.abs(self.levels[k + 1].mean) + self.noise[k + 1]
            with np.errstate(all="ignore"):
                found = np.log((mean - self.noise[k]) / following) / np.log(self.sampler.refinement)
            order = np.where(mean > SIGNIFICANT * self.noise[k], found, order)
        return order

    def sizes(self, alpha: Rate, decay: Floats, first: int) -> dict[int, Floats]:
        """By level, two rows: a bound on the mean, and the part of that which stands out of the noise.

        By a Kalman filter, a mean that is lost in its noise is known from those below it. One that is far from its
        prediction stands alone. Levels up to the `first` are sampled no further, so their noise bounds no later mean.
        """
        sizes, mean, doubt = dict[int, Floats](), 0 * decay, 0 * decay
        for level, noise in zip(self.levels, self.noise, strict=True):
            trust = np.where((alpha.value - alpha.error > _DECAYING) | (len(sizes) >= _SETTLED), *_TRUST)
            mean = decay * mean
            doubt = decay**2 * doubt + (_DRIFT * mean) ** 2 + (trust * noise) ** 2
            predicted = ((level.mean - mean) ** 2 < SIGNIFICANT**2 * (doubt + noise**2)) & bool(sizes)
            gain = np.where(predicted, doubt / np.maximum(doubt + noise**2, 1e-300), 1)
            mean, doubt = mean + gain * (level.mean - mean), gain * noise**2
            bound = np.sqrt(np.maximum(mean**2 + doubt, level.mean**2 - (_FIRM * noise) ** 2))
            sizes[level.number] = np.array([bound, np.maximum(np.abs(mean) - _FIRM * np.sqrt(doubt), 0)])
        if sizes:
            last, recent = max(sizes), list(sizes)[-LOOK_BACK:]
            sizes[last] = np.max(
                [sizes[k][[int(k <= first and k < last), 1]] * decay ** (last - k) for k in recent], axis=0
            )
        return sizes
