"""Testing whether a forecast is calibrated: the PIT histogram, its bands, and a verdict in words.

The PIT (probability integral transform) is the forecast's distribution function at the observation. It is uniform on
(0, 1) if the forecast is calibrated. Three tests look for a departure: in its mean, its spread and its histogram.
Observations are correlated, so each test counts n / tau of the n observations, where tau is the correlation time.
A band is how far the height of one bin may stray by chance. Throughout, `pit` (n,) is in order of time, and `times`
(n,) numbers each entry's time from 0.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from solvers.arrays import Floats, Integers

# The standard deviation of U, which is uniform on (0, 1).
_UNIFORM_DEVIATION = math.sqrt(1 / 12)
# The standard deviation of 12 (U - 1/2)^2, whose mean is 1 and whose mean square is 144 / 80.
_SPREAD_DEVIATION = math.sqrt(0.8)
# The three tests have two tails each.
_TAILS = 6


@dataclass(frozen=True)
class _CalibrationTests:
    """When a forecast is called miscalibrated.

    A finite ensemble is never quite calibrated, and a long record would show that. So a departure must be significant,
    and also more than slight. The values are choices, and are not derived.

    Attributes:
        false_alarms: The chance that a calibrated forecast fails any test. The tails share it equally.
        slight_shift: A departure of the PIT's mean from 1/2 that is too small to matter.
        slight_spread: A relative departure of its variance from 1/12 that is too small to matter.
        slight_bin: A relative departure of one bin's height that is too small to matter.
        fewest_effective: With fewer independent observations, passing the tests proves too little.
        constant_variance: A series with no more variance than this is constant but for rounding.
    """

    false_alarms: float = 0.01
    slight_shift: float = 0.015
    slight_spread: float = 0.05
    slight_bin: float = 0.15
    fewest_effective: int = 20
    constant_variance: float = 1e-12


_TESTS = _CalibrationTests()


class _Verdict(NamedTuple):
    word: str
    reason: str


def correlation_time(series: Floats, times: Integers) -> float:
    """Return how many entries of the `series` are worth one independent entry.

    `times` numbers the entries' times from 0, in order. Several stations or leads share a time. They may move together,
    and each with its own past, so their sums at each time are tried as a series too, and the larger answer is taken.
    """
    centred = series - series.mean()
    entry_by_entry = _autocorrelation_time(series)
    sums = np.bincount(times, centred)
    if len(sums) == len(series) or not centred.any():
        return entry_by_entry
    variance_ratio = float(sums @ sums / (centred @ centred))  # 1 if the entries of one time are independent
    return max(entry_by_entry, _autocorrelation_time(sums) * variance_ratio)


def _autocorrelation_time(series: Floats) -> float:
    """Return tau = 1 + 2 (rho_1 + rho_2 + ...), and at least 1, where rho_k is the autocorrelation at lag k.

    The sum is Geyer's initial positive sequence: it ends before the first rho_2j + rho_2j+1 that is not positive.
    """
    padded_length = fft.next_fast_len(2 * len(series), real=True)
    spectrum = np.abs(fft.rfft(series - series.mean(), padded_length)) ** 2
    even_length = len(series) // 2 * 2
    lagged_sums = fft.irfft(spectrum, padded_length)[:even_length]
    if even_length == 0 or lagged_sums[0] <= _TESTS.constant_variance * len(series):
        return 1.0
    pair_sums = (lagged_sums[::2] + lagged_sums[1::2]) / lagged_sums[0]
    positive_count = np.argmin(np.append(pair_sums, 0) > 0)
    return max(2 * float(pair_sums[:positive_count].sum()) - 1, 1.0)


def _histogram(pit: Floats, bins: int) -> Floats:
    """Return the share of the values in each of `bins` equal parts of [0, 1]."""
    counts, _ = np.histogram(pit, bins, (0, 1))
    return counts / len(pit)


def _bands(pit: Floats, times: Integers, bins: int) -> Floats:
    """Return how far each bin's share may lie from p = 1 / `bins` by chance, if the forecast is calibrated.

    That is z sqrt(p (1 - p) tau / n), for n values and the correlation time tau of falling into that bin. The normal
    quantile z shares the test's false alarms among the bins.
    """
    bin_numbers = np.minimum(pit * bins, bins - 1).astype(int)
    taus = np.array([correlation_time((bin_numbers == number).astype(float), times) for number in range(bins)])
    # A bin that was seldom hit shows little correlation, however much a calibrated forecast's would have. So it takes
    # the correlation time of its mirror image, or the median one, if that is longer.
    taus = np.maximum(np.maximum(taus, taus[::-1]), np.median(taus))
    share = 1 / bins
    quantile = NormalDist().inv_cdf(1 - _TESTS.false_alarms / _TAILS / bins)
    return quantile * np.sqrt(share * (1 - share) * taus / len(pit))


def _departure(series: Floats, times: Integers, *, mean: float, deviation: float, slight: float) -> int:
    """Return 1 if the mean of the `series` is clearly above `mean`, -1 if it is clearly below, and otherwise 0.

    `deviation` is the standard deviation of one entry, for a calibrated forecast. A gap up to `slight` does not count.
    """
    gap = series.mean() - mean
    standard_error = deviation * math.sqrt(correlation_time(series, times) / len(series))
    quantile = NormalDist().inv_cdf(1 - _TESTS.false_alarms / _TAILS)
    if abs(gap) > max(quantile * standard_error, slight):
        return int(np.sign(gap))
    return 0


def _verdict(pit: Floats, times: Integers, histogram: Floats, bands: Floats, effective: float) -> _Verdict:
    """Test the PIT's mean, then its spread, then its histogram. `effective` counts the independent observations."""
    shift = _departure(pit, times, mean=0.5, deviation=_UNIFORM_DEVIATION, slight=_TESTS.slight_shift)
    centre = pit.mean() if shift else 0.5
    squares = 12 * (pit - centre) ** 2
    # A forecast that is too narrow puts the PIT near 0 and 1, so that the PIT's spread is too large.
    spread = _departure(squares, times, mean=1, deviation=_SPREAD_DEVIATION, slight=_TESTS.slight_spread)
    if shift:
        reason = "the forecast is too low" if shift > 0 else "the forecast is too high"
        if spread > 0:
            reason += ", and its spread is too narrow as well"
        return _Verdict("biased", reason)
    if spread > 0:
        return _Verdict("underdispersed", "the forecast's spread is too narrow")
    if spread < 0:
        return _Verdict("overdispersed", "the forecast's spread is too wide")
    if effective < _TESTS.fewest_effective:
        return _Verdict("undecided", "there are too few independent observations to tell")
    bins = len(histogram)
    allowed = np.maximum(bands, _TESTS.slight_bin / bins)
    if (np.abs(histogram - 1 / bins) > allowed).any():
        return _Verdict("miscalibrated", "the centre and the spread are right, but the shape is not")
    return _Verdict("calibrated", "the observations are consistent with the forecast")


def summarise(arrays: dict[str, Floats], bins: int) -> dict[str, Any]:
    """Return the summary's keys on calibration: the histograms with this many `bins`, the bands and the verdict.

    `arrays` has "time", "observed", "pit" and "pit_finest", each (entries,) in order of time. The last is the PIT in
    the finest level's samples alone. An entry whose observation is NaN is left out, and counted as "missing".
    """
    present = ~np.isnan(arrays["observed"])
    pit = arrays["pit"][present]
    _, times = np.unique(arrays["time"][present], return_inverse=True)
    histogram = _histogram(pit, bins)
    bands = _bands(pit, times, bins)
    effective = len(pit) / correlation_time(pit, times)
    verdict = _verdict(pit, times, histogram, bands, effective)
    return {
        "pit": histogram.tolist(),
        "pit_finest": _histogram(arrays["pit_finest"][present], bins).tolist(),
        "pit_bands": bands.tolist(),
        "verdict": verdict.word,
        "reason": verdict.reason,
        "missing": int((~present).sum()),
        "effective_observations": effective,
    }
