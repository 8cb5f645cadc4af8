"""A multilevel job from end to end, on every rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain, repeat
from typing import Any, TypeVar

import numpy as np

from pdd.jobs import Context, Stopwatch
from pdd.multilevel.distribution.driver import StatisticDriver
from pdd.multilevel.estimators.base import Estimator
from pdd.multilevel.estimators.mlmc import Multilevel
from pdd.multilevel.estimators.mlqmc import REPLICATES, Quasi
from pdd.multilevel.levels import Role
from pdd.multilevel.migration import restore_loops
from pdd.multilevel.reporting import result_data
from pdd.multilevel.settings import MultilevelMethod
from pdd.multilevel.statistics import LevelStatistics
from pdd.multilevel.worker import LevelWorker
from pdd.progress import Progress, counted
from pdd.results.data import ResultData
from pdd.sampling.codecache import compile_kernels
from pdd.sampling.launch import launch
from pdd.sampling.pool import WorkerPool
from pdd.sampling.ranks.mail import Mailbox
from solvers import checks
from solvers.errors import InputError
from solvers.models.sampler import LevelSampler
from solvers.models.statistics.sampler import Statistic
from solvers.models.tolerance import Tolerance

Value = TypeVar("Value")
Pool = WorkerPool[LevelWorker]
_NEEDS_POINTS = (
    '"mlqmc" needs a sampler that takes points: give model.dimension, and write it as sampler(level, points), for an '
    "array (count, dimension) in the unit cube"
)
_DIAGNOSIS_LEVELS, _DIAGNOSIS_SAMPLES = (5, 9), (200, 200_000)  # the fewest and the most
_DIAGNOSIS_COST = 400  # times that of level 0, beyond which it takes no more levels than the fewest
_DIAGNOSIS_BATCHES = 20  # of the largest size, on each level, within those limits
_DIAGNOSIS_UNITS, _DIAGNOSIS_FEWEST = 1024, 8  # for a user's model: each level costs as many samples of level 0


@dataclass(frozen=True)
class MultilevelJob:
    """Every rank builds its own sampler, as `sampler_type(problem, **sampler_options)`."""

    kind: str
    sampler_type: type[LevelSampler]
    problem: Any
    sampler_options: dict[str, Any]
    tolerance: Tolerance
    seed: Any
    method: MultilevelMethod
    statistic: Statistic

    def __post_init__(self) -> None:
        checks.seed(self.seed)
        if self.statistic.name != "mean" and self.method.richardson:
            raise InputError("method.richardson", 'serves only statistic = "mean"; remove it')

    def _require_a_goal(self) -> None:
        if self.method.budget is None and self.method.samples is None and not self.tolerance:
            raise InputError("tolerance", "is missing; give a positive number, or a relative_tolerance")

    def _launch(
        self, context: Context, method: MultilevelMethod, goal: str, drive: Callable[[Pool, Stopwatch], Value]
    ) -> Value:
        def make_worker(mailbox: Mailbox) -> LevelWorker:
            with mailbox.clock.stopped():
                compile_kernels(self.sampler_type.set_up_kernels(self.problem), turn=mailbox.rank)
            construct: Callable[..., LevelSampler] = self.sampler_type
            sampler = construct(self.problem, **self.sampler_options)
            if self.statistic.name != "mean":
                sampler.take_true_samples()
            sampler.check()
            return LevelWorker(sampler, method.drop_failed, mailbox)

        def start(pool: Pool) -> Value:
            watch, sampler = Stopwatch(context, pool), pool.own(lambda worker: worker.sampler)
            if self.method.estimator == "mlqmc" and not sampler.quasi:
                reason = f'a problem of kind "{self.kind}" cannot take Sobol\' points; use "mlmc"'
                raise InputError("method.estimator", _NEEDS_POINTS if self.kind == "model" else reason)
            context.progress.line(f"{self.kind} problem on {counted(pool.size, 'rank')}{f', {goal}' * bool(goal)}")
            with watch.compiling():
                pool.each(LevelWorker.compile, method.estimator == "mlqmc")
            return drive(pool, watch)

        return launch(make_worker, start, context.comm, context.journal)

    def _levels(self, pool: Pool, method: MultilevelMethod, context: Context) -> LevelStatistics:
        return LevelStatistics(pool, method, self.seed, REPLICATES * (method.estimator == "mlqmc"), context.progress)

    def _begin(self, pool: Pool, method: MultilevelMethod, context: Context) -> tuple[LevelStatistics, Estimator]:
        """With the samples of an earlier run, if there are any. For a statistic, its driver sets the estimator's
        tolerances and reports the errors."""
        statistics = self._levels(pool, method, context)
        if context.earlier:
            _continue(statistics, context)
        goal = (self.tolerance, context.progress) if self.statistic.name == "mean" else (Tolerance(), Progress())
        return statistics, (Quasi if method.estimator == "mlqmc" else Multilevel)(statistics, method, *goal)

    def _driver(self, pool: Pool, method: MultilevelMethod, context: Context) -> StatisticDriver:
        contexts = chain([context], repeat(replace(context, earlier={})))

        def begin() -> tuple[LevelStatistics, Estimator]:
            return self._begin(pool, method, next(contexts))

        driver = StatisticDriver(pool, self.statistic, method, self.tolerance, self.seed, begin, context.progress)
        driver.start(context.earlier)
        return driver

    def solve(self, context: Context, finish: Callable[[ResultData], Value]) -> Value:
        def drive(pool: Pool, watch: Stopwatch) -> Value:
            if self.statistic.name == "mean":
                statistics, estimator = self._begin(pool, self.method, context)
                found, arrays = estimator.run(), {}
            else:
                found = (driver := self._driver(pool, self.method, context)).run()
                statistics, arrays = driver.statistics, driver.arrays()
            data = result_data(self.kind, self.seed, self.method, statistics, found, watch)
            return finish(replace(data, arrays=data.arrays | arrays))

        self._require_a_goal()
        return self._launch(context, self.method, str(self.tolerance), drive)

    def diagnose(
        self, context: Context, finish: Callable[[ResultData], Value], levels: int | None, samples: int | None
    ) -> Value:
        """The convergence test: many samples on every level."""
        settings = MultilevelMethod(refinement=self.method.refinement, drop_failed=self.method.drop_failed, levels=3)

        def drive(pool: Pool, watch: Stopwatch) -> Value:
            statistics = self._levels(pool, settings, context)
            method = replace(settings, levels=None, samples=_diagnosis(statistics, levels, samples))
            found = Multilevel(statistics, method, Tolerance(), context.progress).run()
            return finish(result_data(self.kind, self.seed, None, statistics, found, watch))

        return self._launch(context, settings, "", drive)

    def plan(self, context: Context) -> dict[str, Any]:
        """That of Sobol' points is the plan of plain ones, which bounds their cost."""
        method = replace(self.method, estimator=self.method.estimator.replace("mlqmc", "mlmc"))

        def drive(pool: Pool, _: Stopwatch) -> dict[str, Any]:
            if self.statistic.name == "mean":
                goal, statistics = self.tolerance, self._levels(pool, method, context)
            else:
                goal, statistics = (driver := self._driver(pool, method, context)).plan_goal(), driver.statistics
            numbers, counts, costs = Multilevel(statistics, method, goal, context.progress).plan()
            steps = float(np.ceil(counts) @ costs)
            rows = [
                {"level": statistics.sampler.skipped + k, "samples": int(np.ceil(n)), "cost": float(c)}
                for k, n, c in zip(numbers, counts, costs, strict=True)
            ]
            plan = {
                "kind": self.kind,
                "levels": rows,
                "pilot_steps": statistics.steps,
                "steps": steps,
                "seconds": statistics.seconds(steps),
            }
            if self.method.estimator == "mlqmc":
                plan["note"] = (
                    "these are the figures of plain MLMC; Sobol' points need fewer, by a factor that only a run shows"
                )
            return plan

        self._require_a_goal()
        return self._launch(context, method, str(self.tolerance), drive)


def _continue(statistics: LevelStatistics, context: Context) -> None:
    earlier = context.earlier
    if "ledger_levels" in earlier and np.any(statistics.sampler.fixed_bias):
        context.progress.warn("the smoothing follows the tolerance, so the earlier samples cannot be kept")
    elif ("ledger_levels" not in earlier or statistics.restore(earlier)) and (
        "loop_keys" not in earlier or restore_loops(statistics, earlier)
    ):
        context.progress.line(f"continuing from the earlier samples, of {statistics.steps:.1e} steps")
    else:
        context.progress.warn("the earlier samples took other steps, so they cannot be kept")


def _diagnosis(statistics: LevelStatistics, levels: int | None, samples: int | None) -> list[int]:
    """The samples on each level."""
    sampler = statistics.sampler
    fewest, deepest = (min(each, sampler.finest + 1) for each in _DIAGNOSIS_LEVELS)
    dearest = _DIAGNOSIS_UNITS / 4 / _DIAGNOSIS_FEWEST if sampler.black_box else _DIAGNOSIS_COST
    dear = (
        number
        for number in range(fewest, deepest)
        if statistics.cost(number, Role.CHECK) > dearest * statistics.cost(0)
    )
    count = checks.whole("levels", next(dear, deepest) if levels is None else levels, 3, sampler.finest + 1)
    if samples is not None:
        return [checks.whole("samples", samples, 2, 10**12)] * count
    steps, least = _DIAGNOSIS_BATCHES * sampler.batch_cost[1], _DIAGNOSIS_SAMPLES[0]
    if sampler.black_box:
        steps, least = _DIAGNOSIS_UNITS, _DIAGNOSIS_FEWEST
    most = min(_DIAGNOSIS_SAMPLES[1], _DIAGNOSIS_BATCHES * sampler.batch_samples)
    return [int(np.clip(steps / statistics.cost(number, Role.CHECK), least, most)) for number in range(count)]
