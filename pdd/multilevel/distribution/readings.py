"""From the means of the influence function, and the histograms, to each statistic and its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.arrays import Floats, Integers
from solvers.models.statistics.histograms import EDGES, Distribution
from solvers.models.statistics.sampler import Statistic
from solvers.models.statistics.smoothing import is_rough

_SECANT, _WIDEST = 8, 0.4  # half the span of the quantile function's slope: in errors of F, and of the tail at most
_GAP = 0.35  # of the change in a quantile over two errors of F, which counts if it is more than the slope explains
_MOST_RAISED = 4  # the factor by which F may be noisier at q than at c
_CONTRADICTS = 4  # standard errors
# A line for the corrections errs by about shift^2 / (2 length), times the share by which they change the tail.
_STRAIGHT, _LEAST_CHANGE = 2, 0.2
_CDF_POINTS, _WEIGHTS = 65, np.array([1, 2, 3, 2, 1]) / 9
_WINDOW = 4  # reaches, within which F is trusted more than far away
_NEAR = 0.3  # of the tail: how far F(c) may be from the level, for Y at c to stand for Y at q
_MOST_EXTRA, _MOST_BINNING = 0.1, 0.25  # of the error or the tolerance: for a centre that is off, and for an atom
_COMPANION = 0.2  # of the tolerance, for what the mean's error adds to a variance's


@dataclass(frozen=True)
class Sampled:
    """For one quantity: the estimates of E[Y] and of the companion's mean, each with its error; each level's three
    `histograms`; the `slope` of the smoothed corrections; and its entries of the Centres."""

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
        return Distribution.of(self.histograms)

    @cached_property
    def first(self) -> Distribution:
        return Distribution.of(self.histograms[:1])

    def smoothing_fails(self, allowed: float) -> bool:
        """Whether some level's F is not smooth over the width, or the sharp corrections contradict the smooth ones, by
        more than is `allowed`."""
        if not self.width or len(self.histograms) == 1:
            return False
        corrections, samples = Distribution.of(self.histograms[1:]), [each[0].sum() for each in self.histograms[1:]]
        noise = _CONTRADICTS * math.hypot(corrections.error(0), self.error) + sum(2 / max(each, 1) for each in samples)
        rough = (is_rough(each[0], self.width / self.unit, allowed) for each in self.histograms)
        return any(rough) or abs(float(np.interp(0, EDGES, self.sharp.values)) - self.mean) > noise + allowed


@dataclass(frozen=True)
class Reading:
    """A statistic's `value`. Its `error` is `gain` times that of E[Y], or more, and apart from that it has an error of
    `binning`. The centre should be `shift` further on, give or take `shift_error`; it is `astray` if that matters.
    `scale` is the deviation of one sample's influence on the centre."""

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
        """Once the shift is known well enough to be worth making, or the run is near its end."""
        if self.binning > _MOST_BINNING * tolerance and self.binning > self.error / 3:
            return True
        return self.astray > tolerance and (abs(self.shift) > 3 * self.shift_error or self.error <= tolerance)


def read(statistic: Statistic, sampled: Sampled) -> Reading:
    """`astray` is the tolerance below which the centre is too far off."""
    return _variance(sampled) if statistic.name == "variance" else _beyond(statistic, sampled)


def companion_tolerance(statistic: Statistic, reading: Reading, tolerance: float) -> float:
    if statistic.name != "variance":
        return tolerance
    return math.sqrt(reading.shift**2 + _COMPANION * tolerance) - abs(reading.shift) + 1e-14 * abs(reading.shift)


def _variance(sampled: Sampled) -> Reading:
    shift, doubt = sampled.companion, sampled.companion_error
    value, extra = max(sampled.mean - shift**2, 0), 2 * abs(shift) * doubt + doubt**2
    off = extra > _MOST_EXTRA * sampled.error and abs(shift) > 3 * doubt
    gain = 1 + min(extra / max(sampled.error, 1e-300), _COMPANION / (1 - _COMPANION))
    return Reading(value, sampled.error + extra, gain, 0, shift, doubt, off * extra / _MOST_EXTRA, math.sqrt(value))


def _beyond(statistic: Statistic, sampled: Sampled) -> Reading:
    """A quantile errs by the error of F, times the slope of the quantile function."""
    level, distribution, unit, window = statistic.probability, sampled.sharp, sampled.unit, _WINDOW * sampled.reach
    if smooth := sampled.width > 0 and len(sampled.histograms) > 1:
        window = sampled.width
        distribution = distribution.mended(sampled.first, sampled.mean, sampled.slope * unit, window / unit)

    def quantile(at: float) -> float:
        return unit * distribution.quantile(float(np.clip(at, 1e-9, 1 - 1e-9)), window / unit)

    shift = quantile(level)
    noise = distribution.error(shift / unit)
    if statistic.name == "quantile":  # the estimator's error has the bias, and the gain of Sobol' points
        own = sampled.first if smooth else distribution
        noise = sampled.error * float(np.clip(own.error(shift / unit) / max(own.error(0), 1e-300), 1, _MOST_RAISED))
    doubt = max(noise, 1e-9)
    span = min(_SECANT * doubt, _WIDEST * statistic.tail)
    slope = (quantile(level + span) - quantile(level - span)) / (2 * span)
    span = min(2 * doubt, _WIDEST * statistic.tail)
    shift_error = max(slope * doubt, _GAP * max(abs(quantile(level + side * span) - shift) for side in (-1, 1)))
    if statistic.name == "quantile":
        widths, shares, lumps = distribution.lumps(shift / unit, shift / unit)
        value, error, binning = shift, shift_error, float(widths[0] * min(lumps[0] / max(abs(shares[0]), 1e-300), 1))
    else:
        widths, _, lumps = distribution.lumps(0, shift / unit)
        value = sampled.mean + unit * distribution.excess(shift / unit, level) / (1 - level)
        error, binning = sampled.error, float(widths @ lumps) / 2 / (1 - level)
    gain = slope if statistic.name == "quantile" else 1
    gain = max(gain, min(error / sampled.error, _MOST_RAISED * gain)) if 0 < sampled.error < math.inf else gain
    astray = 2 * abs(shift) * (abs(shift) > _NEAR * statistic.tail * slope)
    if smooth:
        change = abs(sampled.mean - float(np.interp(0, EDGES, sampled.first.values))) / statistic.tail
        curved = float(np.clip(max(change, abs(sampled.slope) * slope), _LEAST_CHANGE, 1))
        astray = max(astray, _STRAIGHT * curved * shift**2 / max(statistic.tail * slope, abs(shift), 1e-300))
    error, scale = max(error, sampled.companion_error), slope * math.sqrt(level * (1 - level))
    return Reading(
        sampled.centre + value,
        error,
        gain,
        unit * binning,
        shift,
        max(shift_error, sampled.companion_error),
        astray,
        scale,
    )


def banded(sampled: Sampled, last: Distribution) -> tuple[Integers, Floats, Floats]:
    """Some of the EDGES, F there, and its error, in which the `last` correction stands for the bias.

    The few samples of a fine level make spikes, so each correction is averaged over the next points to either side.
    """
    sharp, first, edges = sampled.sharp, sampled.first, sampled.sharp.spread_edges(_CDF_POINTS)

    def averaged(values: Floats) -> Floats:
        return np.convolve(np.pad(values[edges], len(_WEIGHTS) // 2, mode="edge"), _WEIGHTS, "valid")

    corrections = (sharp.values - first.values)[edges]
    noise = averaged(sharp.variances - first.variances)
    smooth = averaged(sharp.values - first.values)
    corrections = np.where((smooth - corrections) ** 2 <= 4 * noise, smooth, corrections)  # an atom's stays sharp
    squares = first.variances[edges] + noise + averaged(last.values) ** 2 + sampled.histograms[0][0].sum() ** -2
    return edges, np.sort(np.clip(first.values[edges] + corrections, 0, 1)), np.sqrt(squares)
