"""Mean scores, of all the times together or of each station or lead; and the reliability of a threshold's chances."""

from typing import Any

import numpy as np

from pdd.forecast.ensemble import BOUNDS, INTERVALS, Scoring
from pdd.forecast.rules import scoring_rules
from solvers.arrays import Floats, Integers

_RELIABILITY_BINS = 10


def mean_scores(arrays: dict[str, Floats], scoring: Scoring, groups: Integers, count: int) -> list[dict[str, Any]]:
    """For each of so many groups of times, over those that have the score. It is None if none has."""
    observed, fan, middle = arrays["observed"], arrays["fan"], len(BOUNDS) // 2
    present = ~np.isnan(observed)

    def means(values: Floats) -> list[float | None]:
        kept = present & ~np.isnan(values)
        sums, counts = np.bincount(groups[kept], values[kept], count), np.bincount(groups[kept], minlength=count)
        return [float(total / size) if size else None for total, size in zip(sums, counts, strict=True)]

    def by_interval(columns: list[Floats]) -> list[dict[str, float | None]]:
        names = [f"{each:g}" for each in INTERVALS]
        return [dict(zip(names, row, strict=True)) for row in zip(*map(means, columns), strict=True)]

    bands = [(fan[:, middle - k], fan[:, middle + k]) for k in range(1, len(INTERVALS) + 1)]
    briers = [
        means(scoring_rules().brier_score(1.0 * (observed > threshold), np.nan_to_num(chances), backend="numpy"))
        for threshold, chances in zip(scoring.thresholds, arrays["exceedance"].T, strict=True)
    ]
    columns: dict[str, list[Any]] = {
        "observations": np.bincount(groups[present], minlength=count).tolist(),
        **{name: means(arrays[name]) for name in ("crps", "fair_crps", "crps_finest", "fair_crps_finest")},
        "bias": means(arrays["mean"] - observed),
        "rmse": [None if each is None else each**0.5 for each in means((arrays["mean"] - observed) ** 2)],
        "coverage": by_interval([1.0 * ((low <= observed) & (observed <= high)) for low, high in bands]),
        "calibrated_coverage": by_interval(list(arrays["calibrated_coverage"].T)),
        "sharpness": by_interval([high - low for low, high in bands]),
        "brier": [[each[group] for each in briers] for group in range(count)],
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def reliability(arrays: dict[str, Floats], scoring: Scoring) -> list[dict[str, Any]]:
    """For each threshold, by bins of the forecast `chances` of exceeding it: the `frequencies` with which it was."""
    present, found = ~np.isnan(arrays["observed"]), []
    for threshold, chances in zip(scoring.thresholds, arrays["exceedance"][present].T, strict=True):
        events = arrays["observed"][present] > threshold
        _, bins, counts = np.unique(
            np.floor(chances * _RELIABILITY_BINS + 0.5 + 1e-9), return_inverse=True, return_counts=True
        )
        found.append(
            {
                "threshold": threshold,
                "base_rate": float(events.mean()),
                "chances": (np.bincount(bins, chances) / counts).tolist(),
                "frequencies": (np.bincount(bins, events) / counts).tolist(),
                "counts": counts.tolist(),
            }
        )
    return found
