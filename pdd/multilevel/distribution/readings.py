"""From the mean of an influence function, and the histograms, to one quantity's statistic and its error.

The influence function Y of a quantity P is built about a centre c, and has the companion P - c; see
`solvers/models/statistics/sampler.py`. F is the distribution function of P, and q its quantile at the statistic's
level. The tail is the share of the samples on the rarer side of q. The length of the tail is that share over the
density at q.

Y is (P - c)^2 for a variance, the indicator of P <= c for a quantile, and max(P - c, 0) / (1 - p) for a CVaR. The
*statistic's level*, `level` in the code, is that probability p. Any other level is a resolution of the model. F is
the sum of that of the *first* level and of the *corrections*, each a level's F less that of the level below. It is
*sharp* if no indicator in it is smoothed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdd.multilevel.errors.rates import ROUNDING, SIGNIFICANT
from solvers.arrays import Floats
from solvers.models.statistics.floors import TINY
from solvers.models.statistics.histograms import FINE, Distribution
from solvers.models.statistics.sampler import Statistic
from solvers.models.statistics.smoothing import is_rough


@dataclass(frozen=True)
class _Inverting:
    """How a quantile and its error are read from F. The values were chosen by trial.

    `window_reaches`, `widest_span`, `gap_share` and `most_raised` may not change: a stored checkpoint resumes by
    repeating its run's decisions, and would lose its samples if those differed.
    """

    # Within so many of the companion's reaches from c, F is trusted more than far away.
    window_reaches: float = 4
    # The slope of the quantile function is a secant over so many errors of F to each side...
    secant_errors: float = 8
    # ...but over no more than this share of the tail.
    widest_span: float = 0.4
    # Beside a gap in the distribution, q moves further over so many errors of F than its slope explains...
    gap_errors: float = 2
    # ...and this share of that move then counts as its error.
    gap_share: float = 0.35
    # F is taken to be at most so many times noisier at q than at c.
    most_raised: float = 4
    # Probabilities are kept this far from 0 and 1, and the error of F above it, so that a secant has a span.
    least_probability: float = 1e-9


@dataclass(frozen=True)
class _Faults:
    """When a centre, its bins or its smoothing are at fault. The values were chosen by trial.

    `line_factor`, `least_change`, `binning_of_error` and `most_extra` may not change: a stored checkpoint resumes by
    repeating its run's decisions, and would lose its samples if those differed.
    """

    # Y at c stands for Y at q while F(c) is within this share of the tail from the level.
    near_share: float = 0.3
    # A centre that is further off is at fault for any tolerance below so many times its distance from q. Without it,
    # the error of a 99.9% quantile over 8 seeds was 1.7 tolerances, not 0.6.
    far_factor: float = 2
    # A line for the smoothed corrections errs by about (q - c)^2 / (2 length), times the share by which they change the
    # tail. The centre is at fault for any tolerance below 4 times that, which is this factor times (q - c)^2 / length.
    line_factor: float = 2
    # That share is taken to be at least this.
    least_change: float = 0.2
    # An atom may lie anywhere in its bin. The bins are too wide if that adds over this share of the tolerance...
    binning_of_tolerance: float = 0.25
    # ...and over this share of the other error.
    binning_of_error: float = 1 / 3
    # A variance's centre is off if that adds over this share to its error.
    most_extra: float = 0.1
    # The error of the companion's mean may take this share of a variance's tolerance.
    companion_share: float = 0.2
    # The sharp corrections contradict the smoothed ones if they differ by so many standard errors.
    contradicting_errors: float = 4


_INVERTING = _Inverting()
_FAULTS = _Faults()


@dataclass(frozen=True)
class Sampled:
    """What the samples of all levels say of one quantity.

    Attributes:
        mean: The estimate of E[Y], which has this `error`.
        companion: The estimate of the companion's mean, which has the `companion_error`.
        histograms: The three histograms of each level of the estimate, from its first.
        slope: The derivative of the smoothed corrections' sum with respect to c.
        centre: The centre c.
        unit: The length in which the histograms measure P - c.
        reach: The distance from c at which the companion is cut off.
        width: The distance from c over which the corrections' indicator is smoothed, or zero.
    """

    mean: float
    error: float
    companion: float
    companion_error: float
    histograms: Sequence[Floats]
    slope: float
    centre: float
    unit: float
    reach: float
    width: float

    @cached_property
    def sharp(self) -> Distribution:
        """F from the histograms of all levels, with no smoothing."""
        return Distribution.of(self.histograms)

    @cached_property
    def first(self) -> Distribution:
        """F on the first level alone."""
        return Distribution.of(self.histograms[:1])

    @property
    def smoothed(self) -> bool:
        """Whether there are corrections, and they take the smoothed indicator."""
        return self.width > 0 and len(self.histograms) > 1

    def smoothing_fails(self, allowed: float) -> bool:
        """Return whether smoothing has clearly changed F by more than is `allowed`, on one level or in their sum."""
        if not self.smoothed:
            return False
        if any(is_rough(counts[FINE], self.width / self.unit, allowed) for counts in self.histograms):
            return True
        corrections = self.histograms[1:]
        noise = _FAULTS.contradicting_errors * math.hypot(Distribution.of(corrections).error(0), self.error)
        return abs(self.sharp.at_centre - self.mean) > noise + allowed


@dataclass(frozen=True)
class Reading:
    """One quantity's statistic, and what it says of its centre.

    Attributes:
        value: The statistic.
        error: The part of its error that more samples would reduce.
        gain: The factor by which an error of E[Y] becomes one of the statistic. `error` may be more than that gives.
        binning: The part of its error that comes from the width of the histograms' bins.
        shift: How much further on the centre should be, give or take `shift_error`.
        astray: The tolerance below which the centre is too far off.
        scale: The deviation of one sample's influence on the right centre.
    """

    value: float
    error: float
    gain: float
    binning: float
    shift: float
    shift_error: float
    astray: float
    scale: float

    @property
    def whole_error(self) -> float:
        return math.hypot(self.error, self.binning)

    def needs_centring(self, tolerance: float) -> bool:
        """Return whether the bins are too wide, or the centre is too far off.

        The second counts only once the shift is known well enough to be worth making, or the run is near its end.
        """
        binning_limit = max(_FAULTS.binning_of_tolerance * tolerance, _FAULTS.binning_of_error * self.error)
        if self.binning > binning_limit:
            return True
        shift_is_known = abs(self.shift) > SIGNIFICANT * self.shift_error
        return self.astray > tolerance and (shift_is_known or self.error <= tolerance)


def read(statistic: Statistic, sampled: Sampled) -> Reading:
    """Return one quantity's statistic, its error, and how far off its centre is."""
    if statistic.name == "variance":
        return _read_variance(sampled)
    return _read_tail(statistic, sampled)


def companion_tolerance(statistic: Statistic, reading: Reading, tolerance: float) -> float:
    """Return the error that the companion's mean may have, if the statistic is to be within this `tolerance`.

    An error e of the companion's mean m adds 2 |m| e + e^2 to a variance's. That is set to its share of the tolerance.
    """
    if statistic.name != "variance":
        return tolerance
    distance = abs(reading.shift)
    return math.sqrt(distance**2 + _FAULTS.companion_share * tolerance) - distance + ROUNDING * distance


def _read_variance(sampled: Sampled) -> Reading:
    """Read the variance E[Y] - m^2, where m = E[P] - c is the companion's mean."""
    shift = sampled.companion
    shift_error = sampled.companion_error
    variance = max(sampled.mean - shift**2, 0)
    extra_error = 2 * abs(shift) * shift_error + shift_error**2
    astray = 0.0
    if extra_error > _FAULTS.most_extra * sampled.error and abs(shift) > SIGNIFICANT * shift_error:
        astray = extra_error / _FAULTS.most_extra
    most_extra_gain = _FAULTS.companion_share / (1 - _FAULTS.companion_share)
    return Reading(
        value=variance,
        error=sampled.error + extra_error,
        gain=1 + min(extra_error / max(sampled.error, TINY), most_extra_gain),
        binning=0,
        shift=shift,
        shift_error=shift_error,
        astray=astray,
        scale=math.sqrt(variance),
    )


class _Quantile(NamedTuple):
    """The `shift` q - c with its `error`, and the `slope` of the quantile function there, which is 1 / density."""

    shift: float
    error: float
    slope: float


def _read_tail(statistic: Statistic, sampled: Sampled) -> Reading:
    """Read a quantile, or a CVaR, which is c + E[Y] + the integral of (F - level) / (1 - level) from c to q."""
    level = statistic.probability
    unit = sampled.unit
    distribution = sampled.sharp
    if sampled.smoothed:
        distribution = distribution.mended(sampled.first, sampled.mean, sampled.slope * unit, sampled.width / unit)
    quantile = _invert(statistic, sampled, distribution)
    place = quantile.shift / unit

    if statistic.name == "quantile":
        offset = quantile.shift
        error = quantile.error
        gain = quantile.slope
        bins = distribution.bins_between(place, place)
        lumped_share = min(bins.lumps[0] / max(abs(bins.shares[0]), TINY), 1)
        binning = float(bins.widths[0] * lumped_share)
    else:
        offset = sampled.mean + unit * distribution.excess(place, level) / (1 - level)
        error = sampled.error
        gain = 1
        # A lump may be half a bin from where the integral takes it to be.
        bins = distribution.bins_between(0, place)
        binning = float(bins.widths @ bins.lumps) / 2 / (1 - level)
    if 0 < sampled.error < math.inf:
        gain = max(gain, min(error / sampled.error, _INVERTING.most_raised * gain))

    return Reading(
        value=sampled.centre + offset,
        error=max(error, sampled.companion_error),
        gain=gain,
        binning=unit * binning,
        shift=quantile.shift,
        shift_error=max(quantile.error, sampled.companion_error),
        astray=_astray(statistic, sampled, quantile),
        scale=quantile.slope * math.sqrt(level * (1 - level)),
    )


def _invert(statistic: Statistic, sampled: Sampled, distribution: Distribution) -> _Quantile:
    """Find q on this `distribution`. It errs by the error of F times the slope of the quantile function."""
    level = statistic.probability
    unit = sampled.unit
    window = sampled.width if sampled.smoothed else _INVERTING.window_reaches * sampled.reach

    def shift_at(probability: float) -> float:
        inside = float(np.clip(probability, _INVERTING.least_probability, 1 - _INVERTING.least_probability))
        return unit * distribution.quantile(inside, window / unit)

    shift = shift_at(level)
    if statistic.name == "quantile":
        # The estimator's error of F(c) has the bias, and the gain of Sobol' points. Histograms only carry it to q.
        guide = sampled.first if sampled.smoothed else distribution
        raised = guide.error(shift / unit) / max(guide.error(0), TINY)
        noise = sampled.error * float(np.clip(raised, 1, _INVERTING.most_raised))
    else:
        noise = distribution.error(shift / unit)
    noise = max(noise, _INVERTING.least_probability)

    widest_span = _INVERTING.widest_span * statistic.tail
    span = min(_INVERTING.secant_errors * noise, widest_span)
    slope = (shift_at(level + span) - shift_at(level - span)) / (2 * span)

    span = min(_INVERTING.gap_errors * noise, widest_span)
    move = max(abs(shift_at(level - span) - shift), abs(shift_at(level + span) - shift))
    return _Quantile(shift, error=max(slope * noise, _INVERTING.gap_share * move), slope=slope)


def _astray(statistic: Statistic, sampled: Sampled, quantile: _Quantile) -> float:
    """Return the tolerance below which the centre is too far from the quantile."""
    distance = abs(quantile.shift)
    astray = 0.0
    if distance > _FAULTS.near_share * statistic.tail * quantile.slope:
        astray = _FAULTS.far_factor * distance
    if not sampled.smoothed:
        return astray
    # The corrections change the tail's share, and the density, by these shares of themselves.
    change_of_tail = abs(sampled.mean - sampled.first.at_centre) / statistic.tail
    change_of_density = abs(sampled.slope) * quantile.slope
    change = float(np.clip(max(change_of_tail, change_of_density), _FAULTS.least_change, 1))
    length = max(statistic.tail * quantile.slope, distance, TINY)
    return max(astray, _FAULTS.line_factor * change * distance**2 / length)
