"""The loop that all estimators share: assess the samples, ask the guards, and then draw more or stop.

Each pass is a stage. Its samples sharpen the variances and the bias that the next stage is designed by, at a small
share of that stage's cost. The estimators differ only in how they draw the samples of a stage on several levels.

A *guard* looks for one way in which plain refinement would waste work or go wrong. It *acts* by drawing samples of
its own, or by giving the run a *cause* to stop short. A *pilot* is the first samples of the first levels. The *goal*
is the error at which to stop, in tolerances, or 0 if the budget is to be spent. Costs and budgets are counted in
*steps*.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdd.multilevel.estimators import guards
from pdd.multilevel.estimators.guards import Guard
from pdd.multilevel.estimators.run import Run
from pdd.multilevel.estimators.single_level import SingleLevelPlanner
from pdd.multilevel.estimators.stage import Stage
from pdd.multilevel.levels import Level
from pdd.multilevel.settings import MultilevelMethod
from pdd.multilevel.statistics import LevelStatistics
from pdd.progress import Progress
from solvers.arrays import Floats
from solvers.models.tolerance import Tolerance

# The guards of a list are asked in their order, and the first that acts ends the stage.
BEFORE_REFINING: Sequence[Guard] = (
    guards.move_first_level,
    guards.stop_if_blind,
    guards.stop_if_diverging,
)
BEFORE_REFINING_SEVERAL_LEVELS: Sequence[Guard] = (*BEFORE_REFINING, guards.stop_at_finest_level)
BEFORE_REFINING_ONE_LEVEL: Sequence[Guard] = (*BEFORE_REFINING, guards.sharpen_relative_tolerance)
BEFORE_AN_INTERIM_ESTIMATE: Sequence[Guard] = (guards.search_for_rare_events,)
BEFORE_THE_FINAL_ESTIMATE: Sequence[Guard] = (guards.search_for_rare_events, guards.check_finer_levels)

# This only ends a run whose error never settles. Chosen by trial.
_MOST_STAGES = 400


@dataclass(frozen=True)
class Estimate:
    """What a run found. Every array has an entry for each quantity.

    Attributes:
        errors: The root-mean-square errors. One that the samples cannot vouch for is infinite.
        tolerances: The user's tolerances for these values, or None if there are none.
        bias: The estimated bias. It is part of the errors, unless the user fixed the levels.
        levels: The terms that add up to the `values`.
        cause: Why sampling stopped short of its goal, if it did.
        at_fault: The quantity that `cause` is about, if it is about one. `cause` then reads on from its name.
    """

    values: Floats
    errors: Floats
    tolerances: Floats | None
    bias: Floats
    levels: list[Level]
    cause: str | None
    at_fault: int | None
    warnings: list[str]


class Estimator(ABC):
    """Draws samples into `statistics` until the `tolerance` is met, or the budget of the `method` is spent."""

    def __init__(
        self, statistics: LevelStatistics, method: MultilevelMethod, tolerance: Tolerance, progress: Progress
    ) -> None:
        self._run = Run(statistics, method, tolerance, progress)
        self._single_level = SingleLevelPlanner(self._run, self._run.budget)

    def run(self) -> Estimate:
        """Return the final estimate, to the tolerance that the estimator was made with."""
        goal = 1.0 if self._run.tolerance else 0.0
        self._improve(goal, BEFORE_THE_FINAL_ESTIMATE)
        return self._estimate()

    def finish(self, tolerance: Tolerance) -> Estimate:
        """Return the final estimate, to this tolerance."""
        self._run.tolerance = tolerance
        return self.run()

    def toward(self, tolerance: Tolerance, levels: int = 0) -> Estimate:
        """Return an interim estimate, from at least so many `levels`. Its bias is not checked on finer ones."""
        run = self._run
        run.tolerance = tolerance
        if levels:
            run.complete_pilot()
            run.start_levels(range(len(run.statistics.levels), levels))
        self._improve(1.0, BEFORE_AN_INTERIM_ESTIMATE)
        return self._estimate()

    def _improve(self, goal: float, before_stopping: Sequence[Guard], most_steps: float = math.inf) -> None:
        """Sample until the errors are within `goal` tolerances and no guard of `before_stopping` objects.

        The loop also ends once the run has a cause to stop short, or has taken `most_steps`.
        """
        run = self._run
        for _ in range(_MOST_STAGES):
            if run.cause or run.statistics.steps > most_steps:
                return
            if run.pilot():
                continue
            stage = run.assess(goal)
            if stage.excess > goal:
                self._refine(stage)
            elif not _any_acts(before_stopping, run, stage):
                return
        run.cause = "the variances kept growing as samples were added; the quantity may have none that is finite"

    def _refine(self, stage: Stage) -> None:
        """Draw the samples of the next stage, unless a guard has something to do first."""
        run = self._run
        if run.single:
            if not _any_acts(BEFORE_REFINING_ONE_LEVEL, run, stage):
                self._single_level.refine(stage)
        elif not _any_acts(BEFORE_REFINING_SEVERAL_LEVELS, run, stage):
            self._refine_levels(stage)

    @abstractmethod
    def _refine_levels(self, stage: Stage) -> None:
        """Draw the samples of the next stage of an estimate on several levels."""

    def _estimate(self) -> Estimate:
        """Return the estimate from the samples so far, with an infinite error wherever they cannot vouch for one."""
        run = self._run
        run.skip_unstable_levels()
        stage = run.assess(goal=0)

        errors = stage.errors
        if run.needed > stage.model.sampled:  # the budget ran out before the level that contradicted the bias
            errors = errors + math.inf
        doubtful = stage.rare.doubtful(run.errors_that_matter(stage))
        if run.tolerance and doubtful.any():
            errors = np.where(doubtful, math.inf, errors)
            advice = run.cause or "if it is a constant, leave it out, or give method.samples in place of a tolerance"
            run.at_fault = int(doubtful.argmax())
            run.cause = f"{stage.rare.explain(run.at_fault)}; {advice}"

        has_corrections = len(run.statistics.levels) > 1
        return Estimate(
            values=stage.values,
            errors=errors,
            tolerances=run.tolerances(np.abs(stage.values)) if run.tolerance else None,
            bias=stage.model.bias(stage.last) if has_corrections else stage.bias,
            levels=stage.levels,
            cause=run.cause,
            at_fault=run.at_fault,
            warnings=run.warnings,
        )


def _any_acts(listed: Sequence[Guard], run: Run, stage: Stage) -> bool:
    """Ask the guards in their order until one acts, and return whether one did."""
    return any(guard(run, stage) for guard in listed)
