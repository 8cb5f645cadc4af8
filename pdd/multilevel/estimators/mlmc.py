"""Multilevel Monte Carlo: adaptive, a priori, to a budget, or with given samples; and the plan of a run.

A design is an array with the samples of each level, from the estimate's first level on. A target is an error to design
for, in units of a stage's scale, so 1 is the tolerance. Costs are counted in steps.

A *stage* is one pass of assessing the samples and drawing more. Its *scale* is the unit of each quantity's error:
nearly the tolerance, or 1 if there is none. Its *excess* is the largest error in those units, and its *goal* is the
excess at which to stop, or 0 if the budget is to be spent. A *correction* is a level's value less that of the level
below. A *pilot* is a few first samples. An argument `errors` has an entry for each quantity.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdd.multilevel.errors.bias import FILTERING
from pdd.multilevel.errors.model import ErrorModel
from pdd.multilevel.estimators import guards
from pdd.multilevel.estimators.base import BEFORE_AN_INTERIM_ESTIMATE, Estimate, Estimator
from pdd.multilevel.estimators.run import STARTING
from pdd.multilevel.estimators.stage import MARGINS, Stage
from pdd.multilevel.levels import Role
from pdd.multilevel.settings import FEWEST_LEVELS, FEWEST_SAMPLES
from solvers.arrays import Floats


@dataclass(frozen=True)
class _Designing:
    """How the samples of a stage, or of a plan, are chosen. The values were chosen by trial.

    `vigilant_samples`, `vigilant_share`, `last_stage_share`, `stretched_from`, `a_priori_aim` and `a_priori_pilot` may
    not change: a stored checkpoint resumes by repeating its run's decisions, and would lose its samples if those
    differed.
    """

    # The error falls by at most this factor in one stage, so that no large design rests on a small sample.
    tightening: float = 2.5
    # A level is added only if the bias that stands out of the noise is above this share of the stage's target. Without
    # it, 2 of 11 runs of a digital option took over 30 times the steps.
    firm_bias: float = 0.4
    # In case corrections can jump, each level gets so many samples for each target error in the quantity's deviation...
    vigilant_samples: float = 20
    # ...as far as this share of the design's cost, spread evenly over the levels, pays for them.
    vigilant_share: float = 0.6

    # A stage that would bring the run above this share of its budget is the last that the budget can pay for.
    last_stage_share: float = 1 / 3
    # A target is raised by this factor at a time, until the budget can pay for it.
    relaxing: float = 1.03
    # A last stage that takes over this share of the budget is stretched to just beyond it, so that the run then ends.
    stretched_from: float = 0.9
    stretched_to: float = 1.001

    # An a priori design has no later stage to mend it, so it aims lower, and its pilot is so many times the usual.
    a_priori_aim: float = 0.92
    a_priori_pilot: float = 16

    # A plan's pilot ends at so many tolerances, so many of the sampler's dearest calls, or this share of the budget.
    # Without the second, a plan for Lorenz's equations took 7 times the steps.
    plan_goal: float = 5
    plan_calls: float = 15
    plan_budget_share: float = 1 / 25
    # With only a budget, a plan starts from a target so many times below its pilot's error, and relaxes that.
    plan_gain: float = 1e3
    # A plan may always take so many times the steps of its pilot, so that relaxing comes to an end. Without it, a plan
    # for a budget of 50 steps did not end.
    plan_pilots: float = 2


_DESIGNING = _Designing()


class Plan(NamedTuple):
    """The levels that a run would use, their samples, and the steps of one sample on each."""

    numbers: range
    samples: Floats
    costs: Floats


class Multilevel(Estimator):
    """The estimators "mlmc" and "mc". The second stays on a single level, which the base class refines."""

    def run(self) -> Estimate:
        """Return the final estimate: from the user's own sample counts, or else by stages after any a priori design."""
        method = self._run.method
        statistics = self._run.statistics
        if method.samples is not None:
            statistics.draw({statistics.level(number): count for number, count in enumerate(method.samples)})
            return self._estimate()
        if method.allocation == "a-priori":
            self._a_priori()
        return super().run()

    def _refine_levels(self, stage: Stage) -> None:
        """Draw the cheapest design that brings the error closer to the goal, with at most one more level."""
        run = self._run
        model = stage.model
        final_steps = math.inf
        if stage.goal:
            final_steps = self._total_steps(model, self._design(model, stage.allowed, run.deepest))
        run.statistics.expect(min(final_steps, run.budget))

        target = max(MARGINS.aim * stage.goal, stage.excess / _DESIGNING.tightening)
        counts = self._design(model, target * stage.scale, model.sampled + 1)
        if _adds_a_level_for_noise(stage, counts, target):
            counts = self._design(model, target * stage.scale, model.sampled)
            for k in range(1, len(stage.levels))[-FILTERING.look_back :]:
                counts[k] = max(counts[k], 2 * stage.levels[k].samples)

        drawn = np.array([level.samples for level in stage.levels])
        if len(counts) == len(drawn) and (counts < MARGINS.least_growth * drawn).all():
            # The design asks for next to nothing, so the bias has not fallen as it foresaw.
            counts = MARGINS.least_growth**2 * drawn
        counts = self._within_budget(stage, counts, target)

        error = stage.errors[stage.worst]
        run.progress.line(f"error {error:.1e} with {len(stage.levels)} levels and {run.statistics.steps:.1e} steps")
        self._draw_design(counts)

    def _within_budget(self, stage: Stage, counts: Floats, target: float) -> Floats:
        """Return the design `counts` for this `target`; or, for a budget's last stage, the best that it can pay for."""
        model = stage.model
        budget = self._run.budget
        steps = self._total_steps(model, counts)
        if steps <= _DESIGNING.last_stage_share * budget:
            return counts
        while steps > budget and target < stage.excess:
            target *= _DESIGNING.relaxing
            counts = self._design(model, target * stage.scale, model.sampled + 1)
            steps = self._total_steps(model, counts)
        if target > MARGINS.aim * stage.goal and steps > _DESIGNING.stretched_from * budget:
            return counts * _DESIGNING.stretched_to * budget / min(steps, budget)
        return counts

    def _design(self, model: ErrorModel, errors: Floats, deepest: int) -> Floats:
        """Return the design of least cost that reaches these `errors`, and ends on level `deepest` at most.

        Each last level splits the errors differently between bias and variance. If none leaves a small enough bias, the
        design is for the finest. No level gets fewer samples than it has.
        """
        run = self._run
        coarsest_last = run.deepest if run.fixed_levels else max(model.sampled, run.first)
        finest_last = min(deepest, max(model.sizes))
        floors = np.array([self._fewest_samples(number) for number in range(run.first, finest_last + 1)])
        noise_share = self._noise_left(model, errors)

        best = None
        least_cost = math.inf
        for last in range(coarsest_last, finest_last + 1):
            bias = run.counted_bias(model, last, noise_share)
            bias_share = MARGINS.bias_at_finest if last == run.deepest else MARGINS.bias
            small_enough = bias <= bias_share * errors
            is_last_resort = best is None and last == finest_last
            if not (small_enough.all() or is_last_resort):
                continue
            planned_bias = np.where(small_enough, bias, MARGINS.bias * errors)
            counts = model.allocation(run.first, last, errors**2 - planned_bias**2)
            counts = np.maximum(counts, floors[: len(counts)])
            counts = self._with_vigilance(model, counts, errors)
            cost = float(counts @ model.costs(run.first, last))
            if cost >= least_cost:
                break
            best = counts
            least_cost = cost
        assert best is not None
        return best

    def _fewest_samples(self, number: int) -> float:
        """Return the least that a design may give a level: the samples that it has, or else those to start it with."""
        run = self._run
        record = run.statistics.find(number, Role.CORRECTION if number > run.first else Role.ALONE)
        return max(record.samples if record else 0, run.starting_samples(number))

    def _noise_left(self, model: ErrorModel, errors: Floats) -> Floats | float:
        """Return the share of the present sampling error, and of the bias's noise, left by a design for `errors`."""
        if not model.noise:
            return 1.0
        run = self._run
        present = np.sqrt(model.squared_errors(run.statistics.terms(run.first, model.sampled)).sum(axis=0))
        planned = errors * MARGINS.bias  # with half of the squared error for each, the noise is as large as the bias
        return planned / np.maximum(present, planned)

    def _with_vigilance(self, model: ErrorModel, counts: Floats, errors: Floats) -> Floats:
        """Raise the design `counts`, if it is not known whether the corrections can jump.

        A jump as large as the quantity's deviation matters if its chance is above error / deviation. Each level gets
        the samples to meet such a jump, as far as a share of the design's cost allows.
        """
        run = self._run
        if run.statistics.extremes.jumps is not None or not model.noise:
            return counts
        costs = model.costs(run.first, run.first + len(counts) - 1)
        deviations = np.sqrt(model.values[run.first].variance)
        enough = min(_DESIGNING.vigilant_samples * (deviations / errors).max(), counts[0])
        affordable = _DESIGNING.vigilant_share * (counts @ costs) / len(costs) / costs
        return np.maximum(counts, np.minimum(affordable, enough))

    def _total_steps(self, model: ErrorModel, counts: Floats) -> float:
        """Return the steps of the whole run, once its levels have the samples of this design."""
        first = self._run.first
        statistics = self._run.statistics
        last = first + len(counts) - 1
        last_drawn = min(last, max(model.sampled, first))
        drawn_for_design = sum(level.steps for level in statistics.terms(first, last_drawn))
        return statistics.steps - drawn_for_design + float(counts @ model.costs(first, last))

    def _draw_design(self, counts: Floats) -> None:
        run = self._run
        levels = run.statistics.terms(run.first, run.first + len(counts) - 1)
        run.draw(dict(zip(levels, counts, strict=True)))

    def _a_priori(self) -> None:
        """Draw a whole design at once, as Lemaire and Pages do, from constants that are given or that a pilot finds."""
        run = self._run
        given = run.method.constants is not None
        if not given or run.tolerance.relative is not None:
            run.complete_pilot(effort=1 if given else _DESIGNING.a_priori_pilot)
            guards.move_first_level(run, run.assess(goal=1))
        if not run.tolerance or run.single:
            return
        model, scale = self._model_and_scale()
        counts = self._design(model, _DESIGNING.a_priori_aim * scale, run.deepest)
        if not run.fixed_levels and len(counts) < FEWEST_LEVELS:  # too few to check the bias with
            counts = np.append(counts, np.full(FEWEST_LEVELS - len(counts), STARTING.samples))
        self._draw_design(counts)

    def _model_and_scale(self) -> tuple[ErrorModel, Floats]:
        """Return the model to design a whole run by, which may be the user's, and the scale of the errors."""
        run = self._run
        if run.method.constants is None:
            stage = run.assess(goal=0)
            return stage.model, stage.scale
        model = ErrorModel.given(run.method.constants, run.statistics, run.deepest)
        if run.statistics.levels:
            return model, run.assess(goal=0).scale
        unknown = np.zeros(run.statistics.quantities)
        return model, run.scale(values=unknown, errors=unknown)

    def plan(self) -> Plan:
        """Predict the samples of a whole run from a pilot. The estimator is of no further use after this."""
        run = self._run
        statistics = run.statistics
        if run.method.samples is not None:
            return self._plan_of_given_samples(np.array(run.method.samples))

        budget = run.budget
        run.budget = math.inf  # which limits the plan, and not its pilot
        run.complete_pilot()
        _, dearest_call = statistics.sampler.batch_cost
        most_steps = min(_DESIGNING.plan_calls * dearest_call, _DESIGNING.plan_budget_share * budget)
        goal = _DESIGNING.plan_goal if run.tolerance else 0
        self._improve(goal, BEFORE_AN_INTERIM_ESTIMATE, most_steps)

        model, scale = self._model_and_scale()
        target = MARGINS.aim if run.tolerance else run.assess(goal=0).excess / _DESIGNING.plan_gain
        while True:
            plan = self._cheapest_plan(model, target * scale)
            if plan.samples @ plan.costs <= max(budget, _DESIGNING.plan_pilots * statistics.steps):
                return plan._replace(samples=np.maximum(plan.samples, FEWEST_SAMPLES))
            target *= _DESIGNING.relaxing

    def _cheapest_plan(self, model: ErrorModel, errors: Floats) -> Plan:
        """Return the levels and samples that reach these `errors` at least cost, on one level or on several."""
        run = self._run
        if run.single:
            chosen = self._single_level.cheapest(model, run.first, errors)
            first = chosen.number
            counts = np.array([chosen.samples])
        else:
            first = run.first
            counts = self._design(model, errors, run.deepest)
        numbers = range(first, first + len(counts))
        return Plan(numbers, counts, model.costs(first, numbers[-1]))

    def _plan_of_given_samples(self, samples: Floats) -> Plan:
        """Return the user's own design, after timing a few samples of each level."""
        statistics = self._run.statistics
        levels = [statistics.level(number) for number in range(len(samples))]
        draws = {}
        for level, given in zip(levels, samples, strict=True):
            few: float = STARTING.samples
            if statistics.sampler.black_box:  # which may be dear, so each level gets the same steps
                few = max(STARTING.samples * levels[0].cost // level.cost, FEWEST_SAMPLES)
            draws[level] = int(min(given, few))
        statistics.draw(draws)
        return Plan(range(len(levels)), samples, np.array([level.cost for level in levels]))


def _adds_a_level_for_noise(stage: Stage, counts: Floats, target: float) -> bool:
    """Return whether the design `counts` adds a level only because of the noise in the last corrections.

    Those are then better sampled further. The new level's own noise would call for yet another.
    """
    if len(counts) == len(stage.levels) or len(stage.levels) == 1:
        return False
    noise_share = MARGINS.noise_kept * min(target / stage.excess, 1)
    firm_bias = stage.model.bias(stage.last, noise_share)
    return bool((firm_bias <= _DESIGNING.firm_bias * target * stage.scale).all())
