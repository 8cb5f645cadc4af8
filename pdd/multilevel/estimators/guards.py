"""The guards of an estimate. Each looks for one way in which plain refinement would waste work or go wrong.

A guard takes the run and its present stage. If it finds nothing, it returns False and leaves the estimate as it is.
Otherwise it draws the samples that it needs, or ends the run by giving it a `cause`, and returns True. The stage is
then out of date. `base.py` lists which guards are asked when. Every array has an entry for each quantity.

A *stage* is the estimate from the samples so far. Its *scale* is the unit of each quantity's error, its *excess* is
the largest error in those units, and its *goal* is the excess at which to stop, or 0 if the budget is to be spent.
The estimate adds *corrections*, each a level's value less that of the level below, to the mean on its *first* level.
The *hierarchy* is the corrections sampled so far. An *event* is one of the rare samples that carry a variance. Costs
are counted in steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pdd.multilevel.errors.bias_check import check_bias
from pdd.multilevel.errors.rare_events import SEARCH
from pdd.multilevel.errors.rates import SIGNIFICANT
from pdd.multilevel.estimators.run import STARTING, Run
from pdd.multilevel.estimators.stage import MARGINS, Stage
from pdd.multilevel.levels import Level, Role

Guard = Callable[[Run, Stage], bool]

NOT_TOLD_FROM_ZERO = "cannot be told from zero, so no relative tolerance can be met; give a tolerance too"


@dataclass(frozen=True)
class _Thresholds:
    """When the guards act. The values were chosen by trial.

    `sunk_share`, `moving_budget_share`, `stalled_errors` and `most_relative_noise` may not change: a stored checkpoint
    resumes by repeating its run's decisions, and would lose its samples if those differed.
    """

    # The estimate moves to another first level only if that costs under this share. The costs are only estimates.
    moving_cost: float = 0.7
    # This share of the steps on the present first level counts against a move, which would give them up.
    sunk_share: float = 0.5
    # It does not move if the starting samples of the present first level cost more than this share of the budget.
    moving_budget_share: float = 1 / 8

    # A compiled model gets so many steps to show an event that it has foretold.
    blind_steps: float = 2e9
    # An estimate counts as zero only if its error rests on more events than this. Without it, runs on an event of
    # chance 8e-7 gave up, out by 2.5 tolerances.
    events_for_zero: int = 32

    # A model is said to diverge on the word of so many of its last corrections, at least and at most. Without the most,
    # a model that diverges only on finer levels asked for over 30 times the steps.
    fewest_stalled_levels: int = 6
    most_stalled_levels: int = 8
    # Their means must all be so many standard errors from zero...
    stalled_errors: float = 5
    # ...and their fitted order, with its standard error, must be below this. Without that, all 5 runs were stopped of a
    # model whose corrections rise before they fall.
    stalled_order: float = 0.2

    # A bias that is too large is believed once the noise of the last corrections is this share of the allowed error...
    believed_noise: float = 1 / 3
    # ...but that noise need not be below the first of these shares of their own size, and must be below the second.
    # Without the first, a run with too few levels took 4 times the steps to say so.
    least_relative_noise: float = 0.02
    most_relative_noise: float = 0.07
    # Before such a run ends, each level's standard error is brought down to this share of the bias. Without it, the
    # error of a run with too few levels was a quarter larger.
    noise_beside_bias: float = 1 / 8

    # A relative tolerance is vague while the most that it may be is over so many times the least.
    vague_ratio: float = 1.5
    # The samples grow by this factor until it is not.
    vague_growth: int = 4


_THRESHOLDS = _Thresholds()


def move_first_level(run: Run, stage: Stage) -> bool:
    """Start the estimate on another level, if that is much cheaper. If no correction pays, it is of a single level.

    An estimate with the sampling error e costs (sum of sqrt(V_l C_l))^2 / e^2, for its terms' variances V and costs C.
    Without this guard, Lorenz's equations took 6 times the steps.
    """
    if run.fixed_levels or run.method.estimator == "mc" or run.method.constants or run.independent:
        return False
    if not stage.rare.settled(stage.worst):
        return False
    finest = len(run.statistics.levels) - 1
    roots = _root_costs_by_first_level(run, stage)
    present = finest if run.single else run.first
    candidates = [number for number in roots if number not in run.abandoned]
    if run.method.richardson:  # whose weights need two corrections
        candidates = [number for number in candidates if number <= finest - 2]
    best = min([present, *candidates], key=lambda number: roots[number])

    sunk = _THRESHOLDS.sunk_share * stage.levels[0].steps * stage.goal**2
    if roots[best] ** 2 >= _THRESHOLDS.moving_cost * roots[present] ** 2 - sunk:
        return False
    if stage.levels[0].cost * STARTING.samples > _THRESHOLDS.moving_budget_share * run.budget:
        return False

    if not run.single:
        run.abandoned.add(present)
    run.first = best
    run.single = best == finest
    run.draw({run.statistics.level(best, Role.ALONE): run.starting_samples(best)})
    return True


def _root_costs_by_first_level(run: Run, stage: Stage) -> dict[int, float]:
    """Return, for each possible first level, the sum of sqrt(V_l C_l) of the worst quantity, in units of its scale."""
    statistics = run.statistics
    roots = {}
    of_corrections = np.zeros(statistics.quantities)  # the sum over the levels above `number`
    for number in reversed(range(statistics.lowest, len(statistics.levels))):
        term = stage.model.values[number]
        # A variance of zero, from a few samples, is no reason to move.
        variance = np.where(term.variance > 0, term.variance, stage.rare.variance)
        roots[number] = float(((np.sqrt(variance * term.cost) + of_corrections) / stage.scale).max())
        of_corrections = of_corrections + np.sqrt(statistics.level(number).spread.variance * statistics.cost(number))
    return roots


def stop_if_blind(run: Run, stage: Stage) -> bool:
    """End a long run that only an unseen event, or an estimate that cannot be told from zero, keeps from its tolerance.

    The event is one that the model has foretold and no sample has shown. A run with a budget spends that first.
    Without this guard, a mean of zero with a relative tolerance asked for over 30 times the steps.
    """
    if run.budget < math.inf:
        return False
    missed = stage.errors > stage.allowed
    near_zero = (np.abs(stage.values) < SIGNIFICANT * stage.errors) & (stage.rare.events > _THRESHOLDS.events_for_zero)
    lost = missed & near_zero & (run.tolerance.absolute is None)

    if run.statistics.sampler.black_box:
        patience = SEARCH.most_black_box_steps
    elif lost.any():
        patience = SEARCH.most_steps
    else:
        patience = _THRESHOLDS.blind_steps
    if run.statistics.steps < patience:
        return False

    by_samples_alone = run.assess(stage.goal, foretold=False)
    if (missed & ~lost & (by_samples_alone.errors > stage.allowed)).any():
        return False

    if lost.any():
        run.at_fault = int(lost.argmax())
        run.cause = NOT_TOLD_FROM_ZERO
    else:
        run.at_fault = int(missed.argmax())
        run.cause = (
            f"may hide a rare event that {stage.levels[0].samples:,} samples have not shown; to look further, "
            f"give a method.budget above {run.statistics.steps:.0e}"
        )
    return True


def stop_if_diverging(run: Run, stage: Stage) -> bool:
    """End the run if the bias is too large, and the last corrections all stand out of their noise and do not shrink.

    They must have one sign. After a change of sign, even those of a model that converges grow for some levels.
    Without this guard, a model that grows by 1 on each level went on to ask for over 1e7 steps.
    """
    recent = run.statistics.stable_corrections[-_THRESHOLDS.most_stalled_levels :]
    alpha = stage.model.alpha
    too_biased = stage.bias > MARGINS.bias * stage.goal * stage.scale
    if len(recent) < _THRESHOLDS.fewest_stalled_levels or alpha is None or not too_biased.any():
        return False
    stand_out = [level.mean**2 > _THRESHOLDS.stalled_errors**2 * level.squared_error for level in recent]
    of_one_sign = [level.mean * recent[-1].mean > 0 for level in recent]
    steady = np.all(stand_out, axis=0) & np.all(of_one_sign, axis=0)
    low_order = alpha.value + alpha.error < _THRESHOLDS.stalled_order
    diverging = np.flatnonzero(too_biased & steady & low_order)
    if len(diverging) == 0:
        return False
    run.cause = (
        f"the model does not converge: the corrections are not shrinking by level {recent[-1].number} "
        f"(alpha = {alpha.value[diverging[-1]]:.2f}). Check it with `pdd diagnose`"
    )
    return True


def stop_at_finest_level(run: Run, stage: Stage) -> bool:
    """End the run if the finest level allowed leaves a bias that is too large, and is most of the error.

    First the last corrections are sampled until that bias cannot be their noise. Then all levels are sampled until the
    estimate is about the best that they can give.
    Without this guard, runs with too few levels were still sampling after 6 times as long.
    """
    if stage.last < run.deepest:
        return False
    scaled_bias = stage.bias / stage.scale
    if scaled_bias.max() <= max(MARGINS.bias_at_finest * stage.goal, MARGINS.bias * stage.excess):
        return False
    quantity = int(scaled_bias.argmax())

    too_noisy = _corrections_that_blur_the_bias(run, stage, quantity)
    if not too_noisy:
        most_noise = _THRESHOLDS.noise_beside_bias * stage.bias[quantity]
        too_noisy = [level for level in stage.levels if level.squared_error[quantity] > most_noise**2]
    if too_noisy:
        run.draw({level: 2 * level.samples for level in too_noisy})
    else:
        finest = run.statistics.sampler.skipped + run.deepest
        run.cause = f"the bias is still too large on level {finest}, the finest allowed"
    return True


def _corrections_that_blur_the_bias(run: Run, stage: Stage, quantity: int) -> list[Level]:
    """Return those of the last two corrections that are too noisy for this quantity's bias to be believed."""
    model = stage.model
    blurring = []
    for number in list(model.noise)[-2:]:
        size = model.sizes[number].bound[quantity]
        believed = np.clip(
            _THRESHOLDS.believed_noise * stage.allowed[quantity],
            _THRESHOLDS.least_relative_noise * size,
            _THRESHOLDS.most_relative_noise * size,
        )
        if model.noise[number][quantity] > believed:
            blurring.append(run.statistics.level(number))
    return blurring


def sharpen_relative_tolerance(run: Run, stage: Stage) -> bool:
    """Sample a single level further while its sampling error leaves a relative tolerance vague.

    A relative tolerance is taken of the least size that the estimate may have, so a vague one is far too small. It is
    then too early to choose a level by the tolerance, or to measure the bias against it.
    Without this guard, 3 of 12 runs for a concentration gave up.
    """
    if not stage.goal:
        return False
    largest_scale = MARGINS.used * run.tolerances(np.abs(stage.values) + stage.errors)
    vague = largest_scale > _THRESHOLDS.vague_ratio * stage.scale
    mostly_noise = (stage.bias < MARGINS.bias * stage.errors) & np.isfinite(stage.errors)
    if not (vague & mostly_noise & (stage.errors > stage.allowed)).any():
        return False
    level = stage.levels[0]
    run.draw({level: _THRESHOLDS.vague_growth * level.samples})
    return True


def search_for_rare_events(run: Run, stage: Stage) -> bool:
    """Sample further while a quantity has varied too seldom to rule out a rare event that matters.

    Without this guard, all 8 runs on an event of chance 5e-5 gave up after their pilots.
    """
    samples = stage.rare.search(run.errors_that_matter(stage))
    if not samples:
        return False
    run.draw(samples)
    return True


def check_finer_levels(run: Run, stage: Stage) -> bool:
    """Try a few samples of much finer levels. If one contradicts the extrapolated bias, extend the hierarchy to it.

    Without this guard, a model that changes only on level 6 was out by 33 tolerances, with no warning.
    """
    if run.fixed_levels or not run.tolerance:
        return False
    last = max(stage.last, stage.model.sampled)
    verdict = check_bias(run.statistics, stage.model, last, stage.scale, run.steps_left)
    if verdict.warning and verdict.warning not in run.warnings:
        run.warnings.append(verdict.warning)
    if verdict.surprising_level is None:
        return False
    run.progress.line(f"level {verdict.surprising_level} differs from the coarser ones by more than they foretold")
    run.start_levels(range(stage.model.sampled + 1, verdict.surprising_level + 1))
    run.needed = verdict.surprising_level
    return True
