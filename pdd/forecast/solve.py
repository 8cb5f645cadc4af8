"""A forecast from end to end: carry the hierarchy through the observation times, and score it as it goes."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn, TypeVar

import numpy as np

from pdd.forecast.ensemble import ADDED_SCORES, ScoreTask, Scoring, blank_scores
from pdd.forecast.problem import Design, Forecast
from pdd.forecast.rules import scoring_rules
from pdd.forecast.scoring import forecast_data, score_times, times_at_once
from pdd.jobs import Context, Stopwatch
from pdd.progress import Progress, counted
from pdd.results.data import ResultData
from pdd.sampling.batches import stream_number
from pdd.sampling.codecache import compile_kernels
from pdd.sampling.launch import launch, on_leader
from pdd.sampling.pool import WorkerPool
from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError, SampleError
from solvers.kernels.random import fill_states
from solvers.models.hierarchy import Carried, Hierarchy
from solvers.models.sampler import Noise

Value = TypeVar("Value")
_BATCH_STEPS, _BATCH_LANES = 2e6, 64
_PILOT_STEPS = 2000


@dataclass(frozen=True)
class _Batch:
    level: int
    first: int
    carried: Carried


@dataclass(frozen=True)
class _Leg:
    batch: _Batch
    times: Floats
    steps: Integers


def _prepare(hierarchy: Hierarchy) -> None:
    compile_kernels([*hierarchy.kernels(), fill_states])
    scoring_rules()


def _advance(hierarchy: Hierarchy, leg: _Leg) -> tuple[Floats, Carried]:
    split = 2 if leg.batch.level else 1
    carried = copy.deepcopy(leg.batch.carried)  # rank 0's own must not move until the whole stretch is scored
    values = hierarchy.advance(carried, leg.times, leg.steps * 2**leg.batch.level // split, split)
    if not np.isfinite(values).all():
        when, _, index = np.argwhere(~np.isfinite(values))[0]
        place = f"level {leg.batch.level}, sample {leg.batch.first + index}, time {leg.times[when + 1]:g}"
        raise SampleError(f"{place}: a value is not finite. {hierarchy.advice()}, which here is forecast.coarsest_step")
    return values, carried


@dataclass(frozen=True)
class ForecastJob:
    problem: Forecast
    make_hierarchy: Callable[[], Hierarchy]
    seed: int

    def solve(self, context: Context, finish: Callable[[ResultData], Value]) -> Value:
        problem, seed = self.problem, checks.seed(self.seed)
        scoring = Scoring(problem.members, problem.bins, problem.quantiles, problem.thresholds)

        def drive(pool: WorkerPool[Hierarchy]) -> Value:
            watch = Stopwatch(context, pool)
            with watch.compiling():
                pool.each(_prepare)
            design = pool.own(partial(Design.of, problem))
            context.progress.line(
                f"forecast at {counted(len(design.steps), 'time')} with {counted(len(design.samples), 'level')} "
                f"on {counted(pool.size, 'rank')}"
            )
            scores = self._carry_and_score(pool, design, scoring, context.progress)
            summary = {"ranks": pool.size, "seed": seed, "steps": design.total_steps, "seconds": watch.read()}
            observed, quantity = design.observed, pool.own(lambda hierarchy: hierarchy.quantity_name)
            details = {"hierarchy": design.levels, "quantity": quantity, "warnings": observed.warnings}
            arrays = {"time": observed.times, "observed": observed.values, **scores}
            return finish(forecast_data(arrays, scoring, details, **summary))

        return launch(lambda mailbox: self.make_hierarchy(), drive, context.comm, context.journal)

    def _carry_and_score(
        self, pool: WorkerPool[Hierarchy], design: Design, scoring: Scoring, progress: Progress
    ) -> dict[str, Floats]:
        """A stretch of times at once, so that memory does not grow with their number."""
        times, steps, samples = design.times, design.steps, design.samples
        stretch, scores = times_at_once(sum(samples)), blank_scores(len(steps), scoring)
        batches = pool.own(lambda hierarchy: self._start(hierarchy, samples, steps[:stretch].sum()))
        paths = [array for each in batches for array in (each.carried.states, each.carried.positions)]
        state = [*(each for name, each in scores.items() if name not in ADDED_SCORES), *paths]
        added, uniforms = (
            [scores[name] for name in ADDED_SCORES],
            np.random.default_rng(self.seed).random((2, len(steps))),
        )
        for start in pool.resumable(state, [times, steps, samples], range(0, len(steps), stretch), added):
            part = slice(start, start + stretch)
            legs = [_Leg(each, times[start : start + stretch + 1], steps[part]) for each in batches]
            results = list(zip(batches, pool.map(_advance, legs), strict=True))
            levels = [
                np.concatenate([values for batch, (values, _) in results if batch.level == level], axis=2)
                for level in range(len(samples))
            ]
            fine, coarse = [each[:, 0] for each in levels], [each[:, 1] for each in levels[1:]]
            task = ScoreTask(fine, coarse, design.observed.values[part], uniforms[:, part], scoring)
            score_times(pool, scores, np.arange(len(steps))[part], task)
            for batch, (_, moved) in results:
                batch.carried.states[:], batch.carried.positions[:] = moved.states, moved.positions
            progress.advance(min((start + stretch) / len(steps), 1), f"time {times[1:][part][-1]:g}")
        if (np.isnan(scores["fair_crps"]) != np.isnan(scores["crps"])).any():  # the checkpoint lacked the earlier times
            for each in added:
                each[:] = np.nan
        return scores

    def _start(self, hierarchy: Hierarchy, samples: list[int], steps: int) -> list[_Batch]:
        """`steps` are those of level 0 in one stretch of times."""
        batches = []
        for level, count in enumerate(samples):
            size = _BATCH_LANES * max(round(_BATCH_STEPS / max(steps * 2**level, 30) / _BATCH_LANES), 1)
            for first in range(0, count, size):
                noise = Noise(self.seed, stream_number(0, level), first, min(size, count - first))
                batches.append(_Batch(level, first, hierarchy.start(noise, level > 0)))
        return batches

    def plan(self, context: Context) -> dict[str, Any]:
        def pilot(hierarchy: Hierarchy) -> dict[str, Any]:
            _prepare(hierarchy)
            design = Design.of(self.problem, hierarchy)
            few = max(int(np.searchsorted(np.cumsum(design.steps), _PILOT_STEPS)), 1)
            batch = _Batch(0, 0, hierarchy.start(Noise(checks.seed(self.seed), 0, 0, _BATCH_LANES), False))
            begun = time.perf_counter()
            _advance(hierarchy, _Leg(batch, design.times[: few + 1], design.steps[:few]))
            pilot_steps = _BATCH_LANES * max(int(design.steps[:few].sum()), 1)
            return {
                "kind": "forecast",
                "levels": design.levels,
                "pilot_steps": pilot_steps,
                "steps": design.total_steps,
                "seconds": (time.perf_counter() - begun) * design.total_steps / pilot_steps,
                "note": "sorting and scoring add about 0.1 ms for each time and 1,000 members",
            }

        return on_leader(lambda: pilot(self.make_hierarchy()), context.comm)

    def diagnose(self, *_: Any) -> NoReturn:
        raise InputError(
            "kind", 'to test the levels of a forecast, diagnose its model as a case of kind "sde" or "dispersion"'
        )
