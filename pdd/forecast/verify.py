"""Scoring an ensemble or a hierarchy that came from elsewhere."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pdd.cases.ensembles import Stored, open_forecast
from pdd.cases.observations import Observations, read_observations
from pdd.forecast.ensemble import ScoreTask, Scoring, blank_scores
from pdd.forecast.solve import forecast_findings, score_times
from pdd.jobs import Context
from pdd.results.findings import Findings
from pdd.sampling.launch import launch
from pdd.sampling.team import Team
from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError

Value = TypeVar("Value")
_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Verification:
    forecast: Any
    observations: Any
    scoring: Scoring
    seed: int

    def solve(self, context: Context, finish: Callable[[Findings], Value]) -> Value:
        def drive(team: Team[None]) -> Value:
            begun, observed = time.perf_counter(), read_observations(self.observations)
            scores = blank_scores(len(observed.times), self.scoring)
            with ExitStack() as stack:
                stored = open_forecast(self.forecast, observed.format, stack)
                rows = _rows(stored, observed)
                stretch = max(_VALUES_AT_ONCE // (2 * sum(each.shape[1] for each in stored.fine)), 1)
                for start in range(0, len(rows), stretch):
                    part = slice(start, start + stretch)
                    fine, coarse = (
                        [_take(each, rows[part]) for each in arrays] for arrays in (stored.fine, stored.coarse)
                    )
                    score_times(
                        team,
                        scores,
                        ScoreTask(start, fine, coarse, observed.values[part], self.scoring, checks.seed(self.seed)),
                    )
            now = time.perf_counter()
            seconds = {"total": now - context.started, "compile": 0.0, "solve": now - begun}
            details = {"hierarchy": [{"level": k, "samples": each.shape[1]} for k, each in enumerate(fine)]}
            return finish(
                forecast_findings(
                    observed, scores, self.scoring, details, ranks=team.size, seed=self.seed, steps=0, seconds=seconds
                )
            )

        return launch(lambda post: None, drive, context.comm, context.journal)


def _rows(stored: Stored, observed: Observations) -> Integers:
    """The forecast's row for each observation: by time if it has times, and else in the order given."""
    count = stored.fine[0].shape[0]
    if stored.times is None:
        if count != len(observed.times):
            raise InputError(
                "forecast",
                f"has {count:,} rows for {len(observed.times):,} observations; give it a row for each, or times",
            )
        return observed.order
    order, slack = np.argsort(stored.times), 1e-9 * max(np.ptp(stored.times), 1e-300)
    if (repeated := np.diff(stored.times[order]) <= slack).any():
        raise InputError("forecast", f"has two rows for the time {stored.times[order][1:][repeated][0]:g}")
    rows = order[np.minimum(np.searchsorted(stored.times[order], observed.times - slack), count - 1)]
    if (unmatched := np.abs(stored.times[rows] - observed.times) > slack).any():
        raise InputError(
            "observations",
            f"the forecast has no row for the time {observed.times[unmatched][0]:.12g}; remove that observation",
        )
    return rows


def _take(array: Any, rows: Integers) -> Floats:
    """An HDF5 data set is read only in the rows asked for, which it wants in increasing order."""
    wanted, places = np.unique(rows, return_inverse=True)
    contiguous = wanted[-1] - wanted[0] + 1 == len(wanted)
    values = np.asarray(array[wanted[0] : wanted[-1] + 1] if contiguous else array[wanted], dtype=float)[places]
    if not (finite := np.isfinite(values).all(axis=1)).all():
        raise InputError("forecast", f"its row {rows[~finite][0] + 1} has a member that is missing or not finite")
    return values
