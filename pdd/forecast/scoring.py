"""Scoring on all ranks, and the result that the scores make. Forecasts of our own and from elsewhere share it."""

from typing import Any

import numpy as np

from pdd.forecast.calibration import summarise
from pdd.forecast.ensemble import ScoreTask, Scoring, score
from pdd.forecast.skill import mean_scores, reliability
from pdd.results.data import ResultData
from pdd.results.summary import Summary
from pdd.sampling.pool import WorkerPool
from solvers.arrays import Floats, Integers

_VALUES_AT_ONCE = 2**20  # of a hierarchy, on rank 0
_MEMBERS_AT_ONCE = 2**18  # in one task


def times_at_once(samples: int) -> int:
    """For a hierarchy with this many samples in all."""
    return max(_VALUES_AT_ONCE // (2 * samples), 1)


def score_times(pool: WorkerPool[Any], scores: dict[str, Floats], rows: Integers, whole: ScoreTask) -> None:
    """Score some times on all ranks, into these `rows` of `scores`."""
    width = max(whole.scoring.members * bool(whole.coarse), *(each.shape[1] for each in whole.fine))
    size = max(_MEMBERS_AT_ONCE // width, 1)
    parts = [slice(start, start + size) for start in range(0, len(rows), size)]
    for part, found in zip(parts, pool.map(score, map(whole.part, parts)), strict=True):
        for name, values in found.items():
            scores[name][rows[part]] = values


def forecast_data(arrays: dict[str, Floats], scoring: Scoring, details: dict[str, Any], **summary: Any) -> ResultData:
    """`arrays` are the scores, with the `time` of each and what was `observed`, in order of time."""
    hierarchy = details["hierarchy"]
    details = {
        "names": [f"mean at t = {arrays['time'][-1]:g}"],
        "members": scoring.members if hierarchy[1:] else hierarchy[0]["samples"],
        **mean_scores(arrays, scoring, np.zeros(len(arrays["time"]), dtype=np.int64), 1)[0],
        **summarise(arrays, scoring.bins),
        "quantiles": scoring.quantiles,
        "thresholds": scoring.thresholds,
        "reliability": reliability(arrays, scoring),
        **details,
    }
    estimate, error = [float(arrays["multilevel_mean"][-1])], float(arrays["standard_error"][-1])
    found = Summary(
        "forecast", converged=True, estimate=estimate, error=error, tolerance=None, details=details, **summary
    )
    return ResultData(found, arrays=arrays)
