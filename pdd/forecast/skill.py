"""Mean scores over groups of times, such as those of one station; and the reliability of a threshold's chances.

In this file `arrays` holds what `ensemble.score` returns and the array "observed", each with a row for every time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdd.forecast.ensemble import FAN_LEVELS, INTERVALS, Scoring
from pdd.forecast.rules import scoring_rules
from solvers.arrays import Floats, Integers


@dataclass(frozen=True)
class _ReliabilityBins:
    """How the forecast chances are put into bins.

    Attributes:
        per_unit: A chance goes to the nearest multiple of 1 / `per_unit`. Tenths are customary.
        nudge: This sends a chance that lies midway between two bins to the upper one, whatever its rounding error.
    """

    per_unit: int = 10
    nudge: float = 1e-9


_BINS = _ReliabilityBins()


def mean_scores(arrays: dict[str, Floats], scoring: Scoring, groups: Integers, count: int) -> list[dict[str, Any]]:
    """Return the mean scores of each of `count` groups. `groups` gives each time's group, from 0.

    A mean is over the times that have an observation and that score. It is None if the group has no such time.

    "bias" and "rmse" are those of the ensemble's mean less the observation. A band is a central interval of the
    ensemble, and its probability, such as "0.9", is the key within the next three. "coverage" is the share of
    observations in the band, "calibrated_coverage" the share that a calibrated forecast would have, and "sharpness" the
    band's mean width. "brier" lists, for each threshold, the mean of (chance of exceeding - 1 or 0)^2.
    """
    observed = arrays["observed"]
    present = ~np.isnan(observed)

    def means(values: Floats) -> list[float | None]:
        kept = present & ~np.isnan(values)
        totals = np.bincount(groups[kept], values[kept], count)
        sizes = np.bincount(groups[kept], minlength=count)
        return [float(total / size) if size else None for total, size in zip(totals, sizes, strict=True)]

    # Each of the following lists has an entry for every group.
    observations = np.bincount(groups[present], minlength=count).tolist()
    crps = {name: means(arrays[name]) for name in ("crps", "fair_crps", "crps_finest", "fair_crps_finest")}
    errors = arrays["mean"] - observed
    bias = means(errors)
    rmse = [None if square is None else square**0.5 for square in means(errors**2)]

    coverage = {}
    calibrated_coverage = {}
    sharpness = {}
    median_column = len(FAN_LEVELS) // 2
    for index, interval in enumerate(INTERVALS):
        low = arrays["fan"][:, median_column - 1 - index]
        high = arrays["fan"][:, median_column + 1 + index]
        inside = (low <= observed) & (observed <= high)
        key = f"{interval:g}"
        coverage[key] = means(inside.astype(float))
        calibrated_coverage[key] = means(arrays["calibrated_coverage"][:, index])
        sharpness[key] = means(high - low)

    briers = []
    for threshold, chances in zip(scoring.thresholds, arrays["exceedance"].T, strict=True):
        exceeded = (observed > threshold).astype(float)
        briers.append(means(scoring_rules().brier_score(exceeded, np.nan_to_num(chances), backend="numpy")))

    return [
        {
            "observations": observations[group],
            **_of_group(crps, group),
            "bias": bias[group],
            "rmse": rmse[group],
            "coverage": _of_group(coverage, group),
            "calibrated_coverage": _of_group(calibrated_coverage, group),
            "sharpness": _of_group(sharpness, group),
            "brier": [brier[group] for brier in briers],
        }
        for group in range(count)
    ]


def _of_group(means: dict[str, list[float | None]], group: int) -> dict[str, float | None]:
    return {key: by_group[group] for key, by_group in means.items()}


def reliability(arrays: dict[str, Floats], scoring: Scoring) -> list[dict[str, Any]]:
    """Return the reliability curve of each threshold.

    The times are put into bins by the forecast chance of exceeding the threshold. For each bin that is not empty, the
    curve has the mean of those `chances`, the `frequencies` with which it was exceeded, and the `counts` of times.
    """
    present = ~np.isnan(arrays["observed"])
    curves = []
    for threshold, chances in zip(scoring.thresholds, arrays["exceedance"][present].T, strict=True):
        exceeded = arrays["observed"][present] > threshold
        nearest = np.floor(chances * _BINS.per_unit + 0.5 + _BINS.nudge)
        _, bins, counts = np.unique(nearest, return_inverse=True, return_counts=True)
        curves.append(
            {
                "threshold": threshold,
                "base_rate": float(exceeded.mean()),
                "chances": (np.bincount(bins, chances) / counts).tolist(),
                "frequencies": (np.bincount(bins, exceeded) / counts).tolist(),
                "counts": counts.tolist(),
            }
        )
    return curves
