"""A multilevel job from end to end, on every rank: a solve, a plan of its cost, or a diagnosis of its levels.

Every rank builds a sampler and a worker. Rank 0 then drives the job, and hands batches of samples to the workers.

A *level* is one resolution of the model, and a *sampler* draws the model's *quantities* on any level. A *step* is
the unit of counted work. A *statistic* is what is wanted of each quantity, whereas `statistics` is the record of all
levels' samples. A statistic other than the mean is sampled about a guess of it, its *centre*, which a `Centring`
manages.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from pdd.jobs import Context, Stopwatch
from pdd.multilevel.diagnostics import diagnosis_samples
from pdd.multilevel.distribution.centring import Centring
from pdd.multilevel.distribution.driver import find_statistics, planned_tolerance
from pdd.multilevel.estimators.base import Estimator
from pdd.multilevel.estimators.mlmc import Multilevel, Plan
from pdd.multilevel.estimators.mlqmc import REPLICATES, Quasi
from pdd.multilevel.migration import restore_loops
from pdd.multilevel.reporting import result_data
from pdd.multilevel.settings import FEWEST_LEVELS, MultilevelMethod
from pdd.multilevel.statistics import LevelStatistics
from pdd.multilevel.worker import LevelWorker
from pdd.progress import Progress, counted
from pdd.results.data import ResultData
from pdd.sampling.codecache import compile_kernels
from pdd.sampling.launch import launch
from pdd.sampling.pool import WorkerPool
from pdd.sampling.ranks.mail import Mailbox
from solvers import checks
from solvers.arrays import Floats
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
_PLAN_OF_PLAIN_SAMPLES = (
    "these are the figures of plain MLMC; Sobol' points need fewer, by a factor that only a run shows"
)


@dataclass(frozen=True)
class MultilevelJob:
    """What is to be estimated, and how. Every rank builds its sampler as `sampler_type(problem, **sampler_options)`."""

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

    def solve(self, context: Context, finish: Callable[[ResultData], Value]) -> Value:
        """Estimate the statistic of every quantity, and return what `finish` makes of the result on rank 0."""

        def drive(pool: Pool, watch: Stopwatch) -> Value:
            arrays: dict[str, Floats] = {}
            if self.statistic.name == "mean":
                statistics, estimator = self._begin(pool, self.method, context.progress, context.earlier)
                estimate = estimator.run()
            else:
                centring = self._centring(pool, self.method, context)
                estimate, arrays = find_statistics(centring, context.progress)
                statistics = centring.statistics
            data = result_data(self.kind, self.seed, self.method, statistics, estimate, watch)
            return finish(replace(data, arrays=data.arrays | arrays))

        self._require_a_goal()
        return self._launch(context, self.method, str(self.tolerance), drive)

    def diagnose(
        self, context: Context, finish: Callable[[ResultData], Value], levels: int | None, samples: int | None
    ) -> Value:
        """Run the convergence test: so many `samples` on each of so many `levels`. None is for a default."""
        # Any number of levels will do here. To give one keeps level 0 in the table even if it is unstable.
        fixed = MultilevelMethod(
            refinement=self.method.refinement, drop_failed=self.method.drop_failed, levels=FEWEST_LEVELS
        )

        def drive(pool: Pool, watch: Stopwatch) -> Value:
            statistics = self._new_statistics(pool, fixed, context.progress)
            method = replace(fixed, levels=None, samples=diagnosis_samples(statistics, levels, samples))
            estimate = Multilevel(statistics, method, Tolerance(), context.progress).run()
            return finish(result_data(self.kind, self.seed, None, statistics, estimate, watch))

        return self._launch(context, fixed, "", drive)

    def plan(self, context: Context) -> dict[str, Any]:
        """Predict the levels, samples and cost of `solve`. Sobol' points get the plan of plain ones, as a bound."""
        method = self.method
        if method.estimator == "mlqmc":
            method = replace(method, estimator="mlmc")

        def drive(pool: Pool, _: Stopwatch) -> dict[str, Any]:
            if self.statistic.name == "mean":
                tolerance = self.tolerance
                statistics = self._new_statistics(pool, method, context.progress)
            else:
                centring = self._centring(pool, method, context)
                tolerance = planned_tolerance(centring)
                statistics = centring.statistics
            plan = Multilevel(statistics, method, tolerance, context.progress).plan()
            return self._describe(plan, statistics)

        self._require_a_goal()
        return self._launch(context, method, str(self.tolerance), drive)

    def _describe(self, plan: Plan, statistics: LevelStatistics) -> dict[str, Any]:
        """Return a plan as the table that `pdd plan` shows, with its steps and its seconds on one rank."""
        samples = np.ceil(plan.samples)
        steps = float(samples @ plan.costs)
        rows = [
            {"level": statistics.sampler.skipped + number, "samples": int(count), "cost": float(cost)}
            for number, count, cost in zip(plan.numbers, samples, plan.costs, strict=True)
        ]
        description = {
            "kind": self.kind,
            "levels": rows,
            "pilot_steps": statistics.steps,
            "steps": steps,
            "seconds": statistics.seconds(steps),
        }
        if self.method.estimator == "mlqmc":
            description["note"] = _PLAN_OF_PLAIN_SAMPLES
        return description

    def _require_a_goal(self) -> None:
        if self.method.budget is None and self.method.samples is None and not self.tolerance:
            raise InputError("tolerance", "is missing; give a positive number, or a relative_tolerance")

    def _launch(
        self, context: Context, method: MultilevelMethod, goal: str, drive: Callable[[Pool, Stopwatch], Value]
    ) -> Value:
        """Set up the workers, compile their kernels, and call `drive` on rank 0. `goal` is words for the first line."""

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
            watch = Stopwatch(context, pool)
            self._check_estimator_suits(pool.own(lambda worker: worker.sampler))
            heading = f"{self.kind} problem on {counted(pool.size, 'rank')}"
            context.progress.line(f"{heading}, {goal}" if goal else heading)
            with watch.compiling():
                pool.each(LevelWorker.compile, method.estimator == "mlqmc")
            return drive(pool, watch)

        return launch(make_worker, start, context.comm, context.journal)

    def _check_estimator_suits(self, sampler: LevelSampler) -> None:
        if self.method.estimator != "mlqmc" or sampler.quasi:
            return
        if self.kind == "model":
            raise InputError("method.estimator", _NEEDS_POINTS)
        raise InputError("method.estimator", f'a problem of kind "{self.kind}" cannot take Sobol\' points; use "mlmc"')

    def _new_statistics(self, pool: Pool, method: MultilevelMethod, progress: Progress) -> LevelStatistics:
        """Return an empty record of the levels' samples, for the sampler that the workers hold."""
        replicates = REPLICATES if method.estimator == "mlqmc" else 0
        return LevelStatistics(pool, method, self.seed, replicates, progress)

    def _begin(
        self, pool: Pool, method: MultilevelMethod, progress: Progress, earlier: Mapping[str, Floats]
    ) -> tuple[LevelStatistics, Estimator]:
        """Return the records of the levels, with the samples of an `earlier` run if any, and an estimator for them."""
        statistics = self._new_statistics(pool, method, progress)
        if earlier:
            _continue_from(earlier, statistics, progress)
        estimator_type = Quasi if method.estimator == "mlqmc" else Multilevel
        if self.statistic.name == "mean":
            return statistics, estimator_type(statistics, method, self.tolerance, progress)
        # The driver of any other statistic sets the estimator's tolerances, and reports the errors itself.
        return statistics, estimator_type(statistics, method, Tolerance(), Progress())

    def _centring(self, pool: Pool, method: MultilevelMethod, context: Context) -> Centring:
        """Choose the first centres of a statistic other than the mean, and set the workers to sample about them."""

        def begin(earlier: Mapping[str, Floats]) -> tuple[LevelStatistics, Estimator]:
            return self._begin(pool, method, context.progress, earlier)

        return Centring(
            pool, self.statistic, method, self.tolerance, seed=self.seed, begin=begin, earlier=context.earlier
        )


def _continue_from(earlier: Mapping[str, Floats], statistics: LevelStatistics, progress: Progress) -> None:
    """Take over the samples of an earlier result, of an old checkpoint, or of both; or tell the user why not.

    `earlier` holds a result's arrays "ledger_*", or the arrays "loop_*" of a checkpoint of format 1 or 2, or both.
    """
    has_result = "ledger_levels" in earlier
    if has_result and np.any(statistics.sampler.fixed_bias):
        progress.warn("the smoothing follows the tolerance, so the earlier samples cannot be kept")
        return
    kept = True
    if has_result:
        kept = statistics.restore(earlier)
    if kept and "loop_keys" in earlier:
        kept = restore_loops(statistics, earlier)
    if kept:
        progress.line(f"continuing from the earlier samples, of {statistics.steps:.1e} steps")
    else:
        progress.warn("the earlier samples took other steps, so they cannot be kept")
