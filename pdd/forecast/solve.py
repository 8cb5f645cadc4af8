"""Making a forecast: carry every sample's paths through the observation times, and score the ensemble on the way.

The times are taken in stretches, so that memory does not grow with their number. A batch is some consecutive samples
of one level. A leg is the work of carrying one batch through one stretch. Rank 0 keeps the batches between stretches.

Each level has half the time step of the one before. A sample of level 0 is one path, and a sample of a higher level is
a fine and a coarse path from the same noise. A `Hierarchy` is the model that starts and advances those paths. A stretch
is a run of consecutive observation times. The pilot is a short run that is timed to predict the cost.
"""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from pdd.forecast.ensemble import ADDED_SCORES, ScoreTask, Scoring, Uniforms, blank_scores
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

# The places of a sample's two paths in what `Hierarchy.advance` returns.
_FINE_PATH = 0
_COARSE_PATH = 1


@dataclass(frozen=True)
class _Batching:
    """The sizes of batches, chosen by trial. A checkpoint stores the batches, so it resumes only with the same sizes.

    Attributes:
        leg_steps: The fine steps of all the samples in one leg: enough to outweigh the cost of sending it to a rank.
        lanes: A batch's size is a multiple of this, so that it fills whole vectors. The pilot run has as many samples.
        least_sample_steps: A sample counts as at least this many steps, which bounds a batch when a stretch is short.
        pilot_steps: The steps of level 0 that each sample of the pilot run takes, roughly.
    """

    leg_steps: float = 2e6
    lanes: int = 64
    least_sample_steps: int = 30
    pilot_steps: int = 2000


_BATCHING = _Batching()


@dataclass(frozen=True)
class _Batch:
    """The samples of one `level` that start with the number `first`, and their present state."""

    level: int
    first: int
    carried: Carried


@dataclass(frozen=True)
class _Leg:
    """A batch that stands at `times[0]`. Level 0 takes `steps[k]` steps from `times[k]` to `times[k + 1]`."""

    batch: _Batch
    times: Floats
    steps: Integers


class _Arrival(NamedTuple):
    """The outcome of a leg: the quantity's `values` (times, paths, samples), and the batch's state at the end.

    The times are those of the leg without the first. The paths are the fine one and, above level 0, the coarse one.
    """

    level: int
    values: Floats
    carried: Carried


def _prepare(hierarchy: Hierarchy) -> None:
    """Compile and import all that a rank needs, so that this is not timed as part of the run."""
    compile_kernels([*hierarchy.kernels(), fill_states])
    scoring_rules()


def _advance(hierarchy: Hierarchy, leg: _Leg) -> _Arrival:
    """Carry a copy of the leg's batch through its times. Raise SampleError if a value is not finite."""
    batch = leg.batch
    carried = copy.deepcopy(batch.carried)  # rank 0's own must not move until the whole stretch is scored
    # `advance` takes the steps of the coarser path, and then the number of fine steps in each of them.
    if batch.level == 0:
        values = hierarchy.advance(carried, leg.times, leg.steps, 1)
    else:
        coarse_steps = leg.steps * 2 ** (batch.level - 1)
        values = hierarchy.advance(carried, leg.times, coarse_steps, 2)
    if not np.isfinite(values).all():
        time_index, _, sample = np.argwhere(~np.isfinite(values))[0]
        place = f"level {batch.level}, sample {batch.first + sample}, time {leg.times[time_index + 1]:g}"
        raise SampleError(f"{place}: a value is not finite. {hierarchy.advice()}, which here is forecast.coarsest_step")
    return _Arrival(batch.level, values, carried)


def _values_by_level(arrivals: list[_Arrival], levels: int) -> tuple[list[Floats], list[Floats]]:
    """Join the batches. Return the fine values of every level and the coarse ones from level 1 on, (times, samples)."""
    fine = []
    coarse = []
    for level in range(levels):
        values = np.concatenate([arrival.values for arrival in arrivals if arrival.level == level], axis=2)
        fine.append(values[:, _FINE_PATH])
        if level > 0:
            coarse.append(values[:, _COARSE_PATH])
    return fine, coarse


@dataclass(frozen=True)
class ForecastJob:
    """The job of making and scoring a forecast. Each rank calls `make_hierarchy` for its own copy of the model."""

    problem: Forecast
    make_hierarchy: Callable[[], Hierarchy]
    seed: int

    def solve(self, context: Context, finish: Callable[[ResultData], Value]) -> Value:
        """Run the forecast on all ranks. Call `finish` with the result on rank 0, and return what that returns."""
        problem = self.problem
        seed = checks.seed(self.seed)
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
            seconds = watch.read()
            arrays = {"time": design.observed.times, "observed": design.observed.values, **scores}
            details = {
                "hierarchy": design.levels,
                "quantity": pool.own(lambda hierarchy: hierarchy.quantity_name),
                "warnings": design.observed.warnings,
            }
            data = forecast_data(
                arrays, scoring, details, ranks=pool.size, seed=seed, steps=design.total_steps, seconds=seconds
            )
            return finish(data)

        return launch(lambda mailbox: self.make_hierarchy(), drive, context.comm, context.journal)

    def _carry_and_score(
        self, pool: WorkerPool[Hierarchy], design: Design, scoring: Scoring, progress: Progress
    ) -> dict[str, Floats]:
        """Return the arrays of `ensemble.score`, with a row for every observation. Each stretch can be resumed."""
        time_count = len(design.steps)
        stretch = times_at_once(sum(design.samples))
        scores = blank_scores(time_count, scoring)
        uniforms = Uniforms.draw(self.seed, time_count)
        stretch_steps = design.steps[:stretch].sum()
        batches = pool.own(lambda hierarchy: self._start(hierarchy, design.samples, stretch_steps))

        # A checkpoint stores these arrays, and fills them in place when the run resumes.
        state = [values for name, values in scores.items() if name not in ADDED_SCORES]
        for batch in batches:
            state += [batch.carried.states, batch.carried.positions]
        added_state = [scores[name] for name in ADDED_SCORES]
        request = [design.times, design.steps, design.samples]

        for start in pool.resumable(state, request, range(0, time_count, stretch), added_state):
            stop = min(start + stretch, time_count)
            part = slice(start, stop)
            legs = [_Leg(batch, design.times[start : stop + 1], design.steps[part]) for batch in batches]
            arrivals = list(pool.map(_advance, legs))
            fine, coarse = _values_by_level(arrivals, len(design.samples))
            task = ScoreTask(fine, coarse, design.observed.values[part], uniforms.part(part), scoring)
            score_times(pool, scores, np.arange(start, stop), task)
            for batch, arrival in zip(batches, arrivals, strict=True):
                batch.carried.states[:] = arrival.carried.states
                batch.carried.positions[:] = arrival.carried.positions
            progress.advance(stop / time_count, f"time {design.times[stop]:g}")

        # After resuming from an older checkpoint, the added scores lack the earlier times. Their means would mislead.
        if (np.isnan(scores["fair_crps"]) != np.isnan(scores["crps"])).any():
            for values in added_state:
                values[:] = np.nan
        return scores

    def _start(self, hierarchy: Hierarchy, samples: list[int], stretch_steps: int) -> list[_Batch]:
        """Return the batches of all levels at time 0. Level 0 takes `stretch_steps` steps in the first stretch."""
        batches = []
        for level, count in enumerate(samples):
            sample_steps = max(stretch_steps * 2**level, _BATCHING.least_sample_steps)
            vectors = max(round(_BATCHING.leg_steps / sample_steps / _BATCHING.lanes), 1)
            size = _BATCHING.lanes * vectors
            for first in range(0, count, size):
                noise = Noise(self.seed, stream_number(0, level), first, min(size, count - first))
                batches.append(_Batch(level, first, hierarchy.start(noise, level > 0)))
        return batches

    def plan(self, context: Context) -> dict[str, Any]:
        """Return the levels and steps of the forecast, and the seconds that a pilot run predicts for one rank."""
        return on_leader(lambda: self._pilot(self.make_hierarchy()), context.comm)

    def _pilot(self, hierarchy: Hierarchy) -> dict[str, Any]:
        """Time one small batch of level 0 over the first few times, and scale that to the whole forecast."""
        _prepare(hierarchy)
        design = Design.of(self.problem, hierarchy)
        time_count = max(int(np.searchsorted(np.cumsum(design.steps), _BATCHING.pilot_steps)), 1)
        noise = Noise(checks.seed(self.seed), stream=0, first=0, count=_BATCHING.lanes)
        batch = _Batch(level=0, first=0, carried=hierarchy.start(noise, False))
        leg = _Leg(batch, design.times[: time_count + 1], design.steps[:time_count])
        begun = time.perf_counter()
        _advance(hierarchy, leg)
        pilot_seconds = time.perf_counter() - begun
        pilot_steps = _BATCHING.lanes * max(int(leg.steps.sum()), 1)
        return {
            "kind": "forecast",
            "levels": design.levels,
            "pilot_steps": pilot_steps,
            "steps": design.total_steps,
            "seconds": pilot_seconds * design.total_steps / pilot_steps,
            "note": "sorting and scoring add about 0.1 ms for each time and 1,000 members",
        }

    def diagnose(self, *_: Any) -> NoReturn:
        """Raise InputError, since a forecast has no convergence test of its own."""
        raise InputError(
            "kind", 'to test the levels of a forecast, diagnose its model as a case of kind "sde" or "dispersion"'
        )
