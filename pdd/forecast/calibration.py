"""From the scores at each time to the PIT histogram, its bands, and a verdict in words."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy import fft

from solvers.arrays import Floats, Integers

_FALSE_ALARMS = 0.01  # the chance that a calibrated forecast fails one of the tests
# A finite ensemble is never quite calibrated, and a long record would show that. These are too small to matter:
_SLIGHT_SHIFT, _SLIGHT_SPREAD, _SLIGHT_BIN = 0.015, 0.05, 0.15
_FEWEST_EFFECTIVE = 20


def correlation_time(series: Floats, times: Integers) -> float:
    """The observations that are worth one independent one. Those of several stations or leads share a number among
    the `times`; they may move together, and each with its own past, so their sums are tried as a series too."""
    centred, alone = series - series.mean(), _of_series(series)
    sums = np.bincount(times, centred)
    if len(sums) == len(series) or not centred.any():
        return alone
    return max(alone, _of_series(sums) * float(sums @ sums / (centred @ centred)))


def _of_series(series: Floats) -> float:
    """By Geyer's initial positive sequence."""
    length = fft.next_fast_len(2 * len(series), real=True)
    spectrum = np.abs(fft.rfft(series - series.mean(), length)) ** 2
    covariances = fft.irfft(spectrum, length)[: len(series) // 2 * 2]
    if not len(covariances) or covariances[0] <= 1e-12 * len(series):
        return 1.0
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    return max(2 * float(pairs[: np.argmin(np.append(pairs, 0) > 0)].sum()) - 1, 1.0)


def _histogram(pit: Floats, bins: int) -> Floats:
    return np.histogram(pit, bins, (0, 1))[0] / len(pit)


def _verdict(pit: Floats, times: Integers, histogram: Floats, bands: Floats) -> tuple[str, str]:
    deviations = NormalDist().inv_cdf(1 - _FALSE_ALARMS / 6)

    def beyond(series: Floats, expected: float, deviation: float, slight: float) -> int:
        gap, error = series.mean() - expected, deviation * math.sqrt(correlation_time(series, times) / len(series))
        return int(np.sign(gap)) if abs(gap) > max(deviations * error, slight) else 0

    shift = beyond(pit, 0.5, math.sqrt(1 / 12), _SLIGHT_SHIFT)
    spread = beyond(12 * (pit - pit.mean() * abs(shift) - 0.5 * (not shift)) ** 2, 1, math.sqrt(0.8), _SLIGHT_SPREAD)
    width = {1: ("underdispersed", "narrow"), -1: ("overdispersed", "wide")}.get(spread)
    if shift:
        also = ", and its spread is too narrow as well" * (spread > 0)
        return "biased", f"the forecast is too {'low' if shift > 0 else 'high'}{also}"
    if width:
        return width[0], f"the forecast's spread is too {width[1]}"
    if len(pit) / correlation_time(pit, times) < _FEWEST_EFFECTIVE:
        return "undecided", "there are too few independent observations to tell"
    if (np.abs(histogram - 1 / len(bands)) > np.maximum(bands, _SLIGHT_BIN / len(bands))).any():
        return "miscalibrated", "the centre and the spread are right, but the shape is not"
    return "calibrated", "the observations are consistent with the forecast"


def summarise(arrays: dict[str, Floats], bins: int) -> dict[str, Any]:
    present = ~np.isnan(arrays["observed"])
    pit, share, times = arrays["pit"][present], 1 / bins, np.unique(arrays["time"][present], return_inverse=True)[1]
    places = np.minimum(pit * bins, bins - 1).astype(int)
    worth = np.array([correlation_time((places == number).astype(float), times) for number in range(bins)])
    # A bin that was seldom hit shows little correlation, however much a calibrated forecast's would have.
    worth = np.maximum(np.maximum(worth, worth[::-1]), np.median(worth))
    bands = NormalDist().inv_cdf(1 - _FALSE_ALARMS / 6 / bins) * np.sqrt(share * (1 - share) * worth / len(pit))
    verdict, reason = _verdict(pit, times, _histogram(pit, bins), bands)
    return {
        "pit": _histogram(pit, bins).tolist(),
        "pit_finest": _histogram(arrays["pit_finest"][present], bins).tolist(),
        "pit_bands": bands.tolist(),
        "verdict": verdict,
        "reason": reason,
        "missing": int((~present).sum()),
        "effective_observations": len(pit) / correlation_time(pit, times),
    }
