"""Spreading the scoring over the ranks, and making a result of the scores.

The forecasts that pdd makes (`solve.py`) and those from elsewhere (`verify.py`) both come this way.
A rank is one MPI process. A hierarchy has samples on several levels of resolution, and a sample above level 0 is a fine
and a coarse value. `scores` are the arrays of `ensemble.score`, by name, each with a row for every time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdd.forecast.calibration import summarise
from pdd.forecast.ensemble import ScoreTask, Scoring, score
from pdd.forecast.skill import mean_scores, reliability
from pdd.results.data import ResultData
from pdd.results.summary import Summary
from pdd.sampling.pool import WorkerPool
from solvers.arrays import Floats, Integers


@dataclass(frozen=True)
class _WorkSizes:
    """Round sizes that keep memory from growing with the number of times.

    Attributes:
        values_at_once: The fine and coarse values that rank 0 holds, 8 MiB of them. A checkpoint counts in such
            stretches of times, so it resumes only with the same value.
        members_in_task: The members or samples of one level in a task, 2 MiB of them.
    """

    values_at_once: int = 2**20
    members_in_task: int = 2**18


_SIZES = _WorkSizes()


def times_at_once(samples: int) -> int:
    """Return how many times to hold in memory, of a hierarchy with this many `samples` on all its levels together."""
    values_per_time = 2 * samples  # a fine and a coarse one
    return max(_SIZES.values_at_once // values_per_time, 1)


def score_times(pool: WorkerPool[Any], scores: dict[str, Floats], rows: Integers, task: ScoreTask) -> None:
    """Score the times of the `task` on all ranks, and write the results into these `rows` of the `scores`."""
    widest = max(values.shape[1] for values in task.fine)
    if task.coarse:
        widest = max(widest, task.scoring.members)
    times_in_part = max(_SIZES.members_in_task // widest, 1)
    parts = [slice(start, start + times_in_part) for start in range(0, len(rows), times_in_part)]
    for part, part_scores in zip(parts, pool.map(score, map(task.part, parts)), strict=True):
        for name, values in part_scores.items():
            scores[name][rows[part]] = values


def forecast_data(
    arrays: dict[str, Floats],
    scoring: Scoring,
    details: dict[str, Any],
    *,
    ranks: int,
    seed: int,
    steps: int,
    seconds: dict[str, float],
) -> ResultData:
    """Return the result of a scored forecast. Its estimate and its error are those of the mean at the last time.

    Args:
        arrays: What `ensemble.score` returns, and the arrays "time" and "observed", all in order of time.
        details: More keys for the summary, which override those made here. "hierarchy" must list the levels, each
            with its number of "samples".
        steps: The time steps of all the paths together, or 0 for a forecast from elsewhere.
        seconds: The run's timings, by name.
    """
    levels = details["hierarchy"]
    one_group = np.zeros(len(arrays["time"]), dtype=np.int64)
    (pooled_scores,) = mean_scores(arrays, scoring, one_group, count=1)
    all_details = {
        "names": [f"mean at t = {arrays['time'][-1]:g}"],
        "members": scoring.members if len(levels) > 1 else levels[0]["samples"],
        **pooled_scores,
        **summarise(arrays, scoring.bins),
        "quantiles": scoring.quantiles,
        "thresholds": scoring.thresholds,
        "reliability": reliability(arrays, scoring),
        **details,
    }
    summary = Summary(
        kind="forecast",
        ranks=ranks,
        converged=True,
        estimate=[float(arrays["multilevel_mean"][-1])],
        error=float(arrays["standard_error"][-1]),
        tolerance=None,
        seed=seed,
        steps=steps,
        seconds=seconds,
        details=all_details,
    )
    return ResultData(summary, arrays=arrays)
