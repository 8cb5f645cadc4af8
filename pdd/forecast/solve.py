"""A forecast from end to end: carry the hierarchy through the observation times, and score it as it goes."""

import copy
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NoReturn, TypeVar

import numpy as np

from pdd.cases.observations import Observations, read_observations
from pdd.forecast.calibration import summarise
from pdd.forecast.ensemble import ScoreTask, Scoring, blank_scores, score
from pdd.jobs import Context
from pdd.progress import counted
from pdd.results.findings import Findings
from pdd.results.summary import Summary
from pdd.sampling.batches import stream_number
from pdd.sampling.codecache import compile_kernels
from pdd.sampling.launch import launch
from pdd.sampling.team import Team
from solvers import checks
from solvers.arrays import Floats, Integers
from solvers.errors import InputError, SampleError
from solvers.kernels.random import fill_states
from solvers.models.hierarchy import Carried, Hierarchy, steps_between
from solvers.models.sampler import Noise

Value = TypeVar("Value")
_VALUES_AT_ONCE = 2**20  # of the hierarchy, on rank 0
_MEMBERS_AT_ONCE = 2**18  # in one task
_BATCH_STEPS, _BATCH_LANES = 2e6, 64
_MOST_SAMPLES = 10**7
_USUAL_SAMPLES = (128, 64, 32, 16, 8)


@dataclass(frozen=True)
class Forecast:
    """An ensemble forecast of the `model`'s quantity, from time 0, scored against `observations`.

    `model` is an SDE or a Dispersion. `observations` are a file, a pair (times, values), or a dictionary with the keys
    of a case's [observations] table. The hierarchy has `samples` on each level, or `levels` with a `budget` of steps
    for each. The ensemble has `members`; its `quantiles`, and its chances of exceeding `thresholds`, are reported.
    """

    model: Any
    observations: Any
    _: KW_ONLY
    coarsest_step: float | None = None
    samples: Sequence[int] | None = None
    levels: int | None = None
    budget: float | None = None
    members: int = 1024
    bins: int = 10
    quantiles: Sequence[float] = ()
    thresholds: Sequence[float] = ()


@dataclass(frozen=True)
class _Leg:
    level: int
    first: int
    carried: Carried
    times: Floats
    steps: Integers


def _prepare(hierarchy: Hierarchy) -> None:
    compile_kernels([*hierarchy.kernels(), fill_states])
    blank_scores(0, Scoring())  # imports the scores' library


def _advance(hierarchy: Hierarchy, leg: _Leg) -> tuple[Floats, Carried]:
    split = 2 if leg.level else 1
    carried = copy.deepcopy(leg.carried)  # rank 0's own must not move until the whole stretch is scored
    values = hierarchy.advance(carried, leg.times, leg.steps * 2**leg.level // split, split)
    if not np.isfinite(values).all():
        when, _, index = np.argwhere(~np.isfinite(values))[0]
        place = f"level {leg.level}, sample {leg.first + index}, time {leg.times[when + 1]:g}"
        raise SampleError(f"{place}: a value is not finite. {hierarchy.advice()}, which here is forecast.coarsest_step")
    return values, carried


def score_times(team: Team[Any], scores: dict[str, Floats], whole: ScoreTask) -> None:
    """Score a stretch of times on all ranks, into their rows of `scores`."""
    width = max(whole.scoring.members, *(each.shape[1] for each in whole.fine))
    size = max(_MEMBERS_AT_ONCE // width, 1)
    parts = [slice(start, start + size) for start in range(0, len(whole.observed), size)]
    tasks = [
        ScoreTask(
            whole.first + part.start,
            [each[part] for each in whole.fine],
            [each[part] for each in whole.coarse],
            whole.observed[part],
            whole.scoring,
            whole.seed,
        )
        for part in parts
    ]
    for task, found in zip(tasks, team.map(score, tasks), strict=True):
        for name, values in found.items():
            scores[name][task.first : task.first + len(values)] = values


def forecast_findings(
    observed: Observations, scores: dict[str, Floats], scoring: Scoring, details: dict[str, Any], **summary: Any
) -> Findings:
    details = {
        "names": [f"mean at t = {observed.times[-1]:g}"],
        **summarise(scores, observed.values, scoring.bins),
        "quantiles": scoring.quantiles,
        "thresholds": scoring.thresholds,
        **details,
    }
    estimate, error = [float(scores["multilevel_mean"][-1])], float(scores["standard_error"][-1])
    found = Summary(
        "forecast", converged=True, estimate=estimate, error=error, tolerance=None, details=details, **summary
    )
    return Findings(found, arrays={"time": observed.times, "observed": observed.values, **scores})


@dataclass(frozen=True)
class ForecastJob:
    problem: Forecast
    make_hierarchy: Callable[[], Hierarchy]
    seed: int

    def _design(self, team: Team[Hierarchy]) -> tuple[Observations, Floats, Integers, list[int]]:
        """The observations, the times from 0, the steps of level 0 between them, and each level's samples."""
        problem, observed = self.problem, read_observations(self.problem.observations)
        if observed.times[0] < 0 or observed.times[-1] <= 0:
            raise InputError(
                "observations", f"the forecast starts at time 0, and the first of them is at {observed.times[0]:g}"
            )
        times = np.append(0.0, observed.times)
        given = (
            None if problem.coarsest_step is None else checks.positive("forecast.coarsest_step", problem.coarsest_step)
        )
        steps = steps_between(times, team.own(lambda hierarchy: hierarchy.coarsest_step(given, times[-1])))
        if problem.samples is not None and (problem.budget is not None or problem.levels is not None):
            raise InputError("forecast.samples", "give either samples, or levels with a budget")
        if problem.budget is None:
            levels = checks.whole("forecast.levels", problem.levels or len(_USUAL_SAMPLES), 1, 20)
            samples = (
                problem.samples
                if problem.samples is not None
                else [_USUAL_SAMPLES[-1] * 2**k for k in reversed(range(levels))]
            )
        else:
            levels = checks.whole("forecast.levels", problem.levels or len(_USUAL_SAMPLES), 1, 20)
            most = 2 / 3 * checks.positive("forecast.budget", problem.budget) / steps.sum()
            samples = [math.ceil(most / 2**level * (1 - 1e-12)) for level in range(levels)]
            if samples[-1] < 2:
                raise InputError(
                    "forecast.budget", f"leaves level {levels - 1} under two samples; raise it, or use fewer levels"
                )
        if not checks.is_list(samples) or not 0 < len(samples) <= 20:
            raise InputError("forecast.samples", "give a count for each level, such as [128, 64, 32]")
        return observed, times, steps, [checks.whole("forecast.samples", each, 2, _MOST_SAMPLES) for each in samples]

    def solve(self, context: Context, finish: Callable[[Findings], Value]) -> Value:
        problem, seed = self.problem, checks.seed(self.seed)
        scoring = Scoring(problem.members, problem.bins, problem.quantiles, problem.thresholds)

        def drive(team: Team[Hierarchy]) -> Value:
            begun = time.perf_counter()
            observed, times, steps, samples = self._design(team)
            context.progress.line(
                f"forecast at {counted(len(steps), 'time')} with {counted(len(samples), 'level')} "
                f"on {counted(team.size, 'rank')}"
            )
            compiling = time.perf_counter()
            team.each(_prepare)
            compiling = time.perf_counter() - compiling
            stretch = max(_VALUES_AT_ONCE // (2 * sum(samples)), 1)
            batches = team.own(lambda hierarchy: self._start(hierarchy, samples, steps[:stretch].sum()))
            scores = blank_scores(len(steps), scoring)
            state = [*scores.values(), *(array for _, _, each in batches for array in (each.states, each.positions))]
            for start in team.resumable(state, [times, steps, samples], range(0, len(steps), stretch)):
                part = slice(start, start + stretch)
                legs = [_Leg(*each, times[start : start + stretch + 1], steps[part]) for each in batches]
                values: list[list[Floats]] = [[] for _ in samples]
                results = list(team.map(_advance, legs))
                for leg, (found, _) in zip(legs, results, strict=True):
                    values[leg.level].append(found)
                levels = [np.concatenate(each, axis=2) for each in values]
                fine, coarse = [each[:, 0] for each in levels], [each[:, 1] for each in levels[1:]]
                score_times(team, scores, ScoreTask(start, fine, coarse, observed.values[part], scoring, seed))
                for leg, (_, moved) in zip(legs, results, strict=True):
                    leg.carried.states[:], leg.carried.positions[:] = moved.states, moved.positions
                context.progress.advance(min((start + stretch) / len(steps), 1), f"time {times[1:][part][-1]:g}")
            now, plan = time.perf_counter(), _levels(samples, int(steps.sum()))
            seconds = {"total": now - context.started, "compile": compiling, "solve": now - begun - compiling}
            total = sum(row["samples"] * row["cost"] for row in plan)
            return finish(
                forecast_findings(
                    observed,
                    scores,
                    scoring,
                    {"hierarchy": plan},
                    ranks=team.size,
                    seed=seed,
                    steps=total,
                    seconds=seconds,
                )
            )

        return launch(lambda post: self.make_hierarchy(), drive, context.comm, context.journal)

    def _start(self, hierarchy: Hierarchy, samples: list[int], steps: int) -> list[tuple[int, int, Carried]]:
        """Each batch's level, first sample and paths. `steps` are those of level 0 in one stretch of times."""
        batches = []
        for level, count in enumerate(samples):
            size = _BATCH_LANES * max(round(_BATCH_STEPS / max(steps * 2**level, 30) / _BATCH_LANES), 1)
            for first in range(0, count, size):
                noise = Noise(self.seed, stream_number(0, level), first, min(size, count - first))
                batches.append((level, first, hierarchy.start(noise, level > 0)))
        return batches

    def plan(self, context: Context) -> dict[str, Any]:
        def drive(team: Team[Hierarchy]) -> dict[str, Any]:
            _, times, steps, samples = self._design(team)
            rows, few = _levels(samples, int(steps.sum())), max(int(np.searchsorted(np.cumsum(steps), 2000)), 1)
            team.own(_prepare)
            carried = team.own(lambda hierarchy: hierarchy.start(Noise(self.seed, 0, 0, _BATCH_LANES), False))
            begun = time.perf_counter()
            team.own(lambda hierarchy: _advance(hierarchy, _Leg(0, 0, carried, times[: few + 1], steps[:few])))
            pilot, total = (
                _BATCH_LANES * max(int(steps[:few].sum()), 1),
                sum(row["samples"] * row["cost"] for row in rows),
            )
            seconds = (time.perf_counter() - begun) * total / pilot
            note = "sorting and scoring add about 0.1 ms for each time and 1,000 members"
            return {
                "kind": "forecast",
                "levels": rows,
                "pilot_steps": pilot,
                "steps": total,
                "seconds": seconds,
                "note": note,
            }

        return launch(lambda post: self.make_hierarchy(), drive, context.comm, context.journal)

    def diagnose(self, *_: Any) -> NoReturn:
        raise InputError(
            "kind", 'to test the levels of a forecast, diagnose its model as a case of kind "sde" or "dispersion"'
        )


def _levels(samples: list[int], steps: int) -> list[dict[str, int]]:
    return [
        {"level": k, "samples": count, "cost": steps * 2**k * (3 if k else 2) // 2} for k, count in enumerate(samples)
    ]
